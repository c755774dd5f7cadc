//! What the server's log says of refused commands, and of the states in which it refuses writes.

use hawker_tests::{Launch, Server, wait_until};

use crate::at_each_shard_count;
use crate::tools::expect;

#[track_caller]
fn wait_for_line(server: &Server, part: &str) {
    wait_until(&format!("the log has {part}"), || server.log().contains(part));
}

#[test]
fn a_refused_command_is_named_once_with_its_client_and_without_its_arguments() {
    at_each_shard_count(&[], |server| {
        let client = &mut server.client();
        client.pipeline(&["CLIENT SETNAME mailer", "ACL SETUSER default -keys"]);
        client.pipeline(&["FROB\nNICATE sesame"; 100]);
        client.pipeline(&["CLIENT FROB sesame", "KEYS sesame"]);
        let who = format!(
            "from client id={} addr={} name=mailer user=default",
            client.run("CLIENT ID"),
            client.socket.local_addr().unwrap()
        );
        wait_for_line(server, &format!(r#"Refused "keys" {who} lib-name=: "NOPERM "#));
        let log = server.log();
        assert_eq!(
            log.matches(&format!(r#"Refused "frob\nnicate" {who} lib-name=: "ERR unknown command""#)).count(),
            1
        );
        assert!(log.contains(r#"Refused "client|frob" "#) && !log.contains("sesame"), "{log}");
    });
}

#[test]
fn entering_and_leaving_oom_are_logged_once() {
    at_each_shard_count(&["--maxmemory", "2mb"], |server| {
        let (client, value) = (&mut server.client(), "x".repeat(100_000));
        let mut keys = 0..;
        wait_until("memory is full", || {
            client.run(&format!("SET {} {value}", keys.next().unwrap())).starts_with("-OOM")
        });
        client.pipeline(&["LPUSH q job"; 20]);
        wait_for_line(server, "maxmemory is 2097152, and maxmemory-policy noeviction frees nothing");
        assert_eq!(client.info("oom_refusing_writes"), "1");
        client.run("FLUSHALL");
        wait_for_line(server, "Writes no longer get -OOM");
        assert_eq!(
            (server.log().matches("Writes now get -OOM").count(), &*client.info("oom_refusing_writes")),
            (1, "0")
        );
    });
}

#[test]
fn entering_and_leaving_misconf_are_logged_with_the_reason() {
    let folder = tempfile::tempdir().unwrap();
    let server = Launch::hawker(2).in_folder(folder.path()).flags(["--save", "3600 1"]).start();
    let client = &mut server.client();
    std::fs::create_dir_all(folder.path().join("dump.rdb/in-the-way")).unwrap();
    expect(client, "BGSAVE => +Background saving started");
    wait_for_line(&server, "Writes now get -MISCONF: ");
    assert!(server.log().lines().any(|line| line.contains("-MISCONF: ") && line.contains("dump.rdb")));
    std::fs::remove_dir_all(folder.path().join("dump.rdb")).unwrap();
    expect(client, "SAVE => +OK");
    wait_for_line(&server, "Writes no longer get -MISCONF");
}

#[test]
fn a_failed_sync_and_its_end_are_logged() {
    let primary = Launch::hawker(1).flags(["--requirepass", "sesame"]).start();
    let replica = Launch::hawker(2).flags(["--replicaof", "127.0.0.1", &primary.port.to_string()]).start();
    wait_for_line(&replica, "No link to the primary");
    wait_until("INFO has the reason", || replica.client().run("INFO replication").contains("master_link_down_reason:"));
    assert!(replica.log().contains("NOAUTH") && replica.client().info("master_link_down_reason").contains("NOAUTH"));
    expect(&mut replica.client(), "CONFIG SET masterauth sesame => +OK");
    wait_for_line(&replica, "Following 127.0.0.1:");
}
