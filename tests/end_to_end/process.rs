//! Starting, configuring and stopping the process.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use hawker_tests::{Client, Launch, Server, hawker_binary, wait_until};
use nix::sys::signal::Signal;

use crate::{available_drivers, on_each_driver};

#[track_caller]
fn assert_refused(launch: &Launch, explanation: &str) {
    let (status, output) = launch.try_start().expect_err("the server started");
    assert_eq!((status.code(), output.lines().count()), (Some(1), 1), "{output}");
    assert!(output.contains(explanation), "{output}");
}

fn setting(client: &mut Client, name: &str) -> String {
    let reply = client.run(&format!("CONFIG GET {name}"));
    reply.split('"').nth(3).unwrap_or_else(|| panic!("{name}: {reply}")).to_owned()
}

#[test]
fn flags_override_the_file_which_overrides_the_defaults() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "databases 3\nloglevel nothing\nshard-by-hashtag no\n").unwrap();
    let flags = ["--loglevel", "verbose", "--multi-exec-squash=false", "--pipeline_squash", "yes"];
    let server = Launch::hawker(2).config_file(file.path()).flags(flags).start();
    let mut client = server.client();
    let names = ["databases", "loglevel", "shard-by-hashtag", "multi_exec_squash", "pipeline_squash", "tcp-keepalive"];
    assert_eq!(names.map(|name| setting(&mut client, name)), ["3", "verbose", "no", "no", "yes", "300"]);
    assert_eq!([client.run("SELECT 2"), client.run("SELECT 3")], ["+OK", "-ERR DB index is out of range"]);
    assert_eq!(client.info("config_file"), file.path().to_str().unwrap());
}

#[test]
fn the_example_file_starts_a_server() {
    let server = Launch::hawker(1).config_file(concat!(env!("CARGO_MANIFEST_DIR"), "/../config/hawker.conf")).start();
    assert_eq!(server.client().run("PING"), "+PONG");
}

#[test]
fn help_and_version_print_and_succeed() {
    let print = |flags: &str| {
        let output = Command::new(hawker_binary()).args(flags.split(' ')).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert_eq!(print("--version"), format!("hawker {}\n", env!("CARGO_PKG_VERSION")));
    let help = print("--help");
    assert!(help.contains("--multi_exec_squash") && help.contains("--save"), "{help}");
    assert!(help.lines().count() <= 50 && help.lines().all(|line| line.len() <= 110), "{help}");
    for flags in ["--help-all", "--generate man", "--generate bash", "--generate zsh", "--generate fish"] {
        let text = print(flags).replace("\\-", "-");
        for setting in hawker_config::SETTINGS.iter().filter(|setting| setting.has_effect()) {
            assert!(text.contains(setting.name), "{flags} lacks {}", setting.name);
        }
    }
}

#[test]
fn the_log_begins_with_the_shards_the_driver_the_folder_and_the_address() {
    let folder = tempfile::tempdir().unwrap();
    let server = Launch::hawker(2).in_folder(&folder).flags(["--io", "epoll"]).start();
    let (log, address) = (server.log(), format!("connections on 127.0.0.1:{}", server.port));
    let facts = ["with 2 shards, on epoll", folder.path().to_str().unwrap(), "HAWKER_REQUIREPASS", &address];
    assert!(facts.iter().all(|fact| log.contains(fact)) && log.lines().count() <= 5, "{log}");
}

#[test]
fn a_bad_start_is_explained_in_one_line_that_says_what_to_do() {
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let in_use = format!("cannot listen on 127.0.0.1:{port}: Address already in use (os error 98). Stop the server");
    assert_refused(&Launch::hawker(2).flags(["--port", &port]), &in_use);
    for (flags, explanation) in [
        ("--databases 0", "must be between 1 and 65536 inclusive. Correct that"),
        ("--treads 2", "did you mean 'threads'? Correct that"),
        ("--dir /no/such", "or name another with --dir"),
        ("--logfile /no/such/log", "Create its folder"),
        ("--aclfile /no/such", "Correct the aclfile"),
        ("--tls-port 1", "TLS needs tls-cert-file and tls-key-file. Correct the tls-* settings"),
        ("--bind 192.0.2.1", "one of this machine's addresses"),
        ("--unixsocket /no/such/socket", "Give --unixsocket a short, unused name"),
        ("--unixsocket /tmp", "Give --unixsocket a short, unused name"),
        ("--port 7 --http-port 7", "two of port, tls-port and http-port are 7. Give each its own"),
        ("--port 0", "Give --port or --unixsocket"),
    ] {
        assert_refused(&Launch::hawker(2).flags(flags.split(' ')), explanation);
    }

    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "# A comment\nprot 1\n").unwrap();
    assert_refused(&Launch::hawker(2).config_file(file.path()), "line 2: unknown setting 'prot'");
    let (folder, name) = (file.path().parent().unwrap(), file.path().file_name().unwrap().to_str().unwrap());
    let damaged = Launch::hawker(2).in_folder(folder).flags(["--loglevel=warning", "--io=epoll", "--dbfilename", name]);
    assert_refused(&damaged, "it is not an RDB file. The file is untouched. Repair or restore it");
}

#[test]
fn it_listens_on_each_bound_address_and_no_other() {
    let server = Launch::hawker(1).flags(["--bind", "127.0.0.2", "127.0.0.3"]).start();
    let is_listening = |last| TcpStream::connect((Ipv4Addr::new(127, 0, 0, last), server.port)).is_ok();
    assert_eq!([2, 3, 4].map(is_listening), [true, true, false]);
}

#[test]
fn the_default_thread_count_follows_the_affinity_mask() {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap();
    let first_cpu = allowed.trim().split(['-', ',']).next().unwrap();
    let threads = |launch: Launch| setting(&mut launch.start().client(), "threads");
    assert_eq!(threads(Launch::hawker(0).under(["taskset", "-c", first_cpu])), "1");
    assert_eq!(threads(Launch::hawker(0)), thread::available_parallelism().unwrap().to_string());
}

#[test]
fn a_signal_stops_it_cleanly_even_with_blocked_clients() {
    for driver in available_drivers() {
        for (signal, threads) in [(Signal::SIGTERM, 1), (Signal::SIGINT, 3), (Signal::SIGTERM, 16)] {
            let mut server = Launch::hawker(threads).flags(["--io", driver]).start();
            let mut waiter = server.client();
            waiter.send(&[["BLPOP", "a", "b", "0"]]);
            server.client().wait_for_info("blocked_clients", 1);
            server.signal(signal);
            assert!(server.wait_for_exit().success());
            assert!(waiter.read_until_closed().is_empty());
            assert!(server.log().contains("Shutting down"));
        }
    }
}

#[test]
fn a_hang_up_signal_is_ignored() {
    let mut server = Server::start(1);
    server.signal(Signal::SIGHUP);
    assert_eq!(server.client().run("PING"), "+PONG");
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success());
}

#[test]
fn the_shutdown_command_stops_it_cleanly() {
    let mut server = Server::start(2);
    let mut client = server.client();
    client.send(&[["SHUTDOWN"]]);
    assert!(client.read_until_closed().is_empty());
    assert!(server.wait_for_exit().success());
}

#[test]
fn the_log_level_changes_while_it_runs() {
    let server = Server::start(1);
    assert_eq!(server.client().run("CONFIG SET loglevel verbose"), "+OK");
    assert!(!server.log().contains("Accepted"));
    assert_eq!(server.client().run("PING"), "+PONG");
    assert!(server.log().contains("Accepted 127.0.0.1:"));
}

#[test]
fn an_idle_server_stays_asleep() {
    on_each_driver(&[], |server| {
        let mut waiters: Vec<_> = (0..50).map(|_| server.client()).collect();
        waiters.iter_mut().for_each(|waiter| waiter.send(&[["BLPOP", "a", "b", "c", "0"]]));
        server.client().wait_for_info("blocked_clients", 50);
        wait_until("no thread runs for a while", || {
            let before_ns = server.process().cpu_ns();
            thread::sleep(Duration::from_millis(250));
            server.process().cpu_ns() == before_ns
        });
    });
}

#[test]
fn connections_are_spread_evenly_over_the_cores() {
    let server = Launch::hawker(3).flags(["--loglevel", "verbose"]).start();
    let accepted = || [0, 1, 2].map(|core| server.log().matches(&format!(" hawker-{core} Accepted")).count());
    let connect = |_| {
        let mut client = server.client();
        assert_eq!(client.run("PING"), "+PONG");
        client
    };
    let mut clients: Vec<_> = (0..12).map(connect).collect();
    assert_eq!(accepted(), [4, 4, 4]);

    // Every third one is the second core's, which then gets all the new ones.
    for index in [10, 7, 4, 1] {
        clients.remove(index);
    }
    clients[0].wait_for_info("connected_clients", 8);
    clients.extend((0..3).map(connect));
    assert_eq!(accepted(), [4, 7, 4]);
}

#[test]
fn running_out_of_descriptors_turns_new_clients_away_and_passes() {
    for driver in available_drivers() {
        let server = Launch::hawker(2).flags(["--io", driver]).under(["prlimit", "--nofile=64"]).start();
        let mut clients: Vec<_> = (0..80).map(|_| server.client()).collect();
        assert_eq!(clients[79].read_until_closed(), ["-ERR max number of clients reached"]);
        assert_eq!(clients[0].run("SET a 1"), "+OK");
        clients.truncate(1);
        clients[0].wait_for_info("connected_clients", 1);
        wait_until("the descriptors are free", || server.process().descriptor_count() < 50);
        assert_eq!(server.client().run("GET a"), "\"1\"");
    }
}

#[test]
fn a_probe_finds_the_server_by_its_settings_and_tells_whether_it_is_ready() {
    let folder = tempfile::tempdir().unwrap();
    let place = folder.path().to_str().unwrap();
    let server =
        Launch::hawker(1).in_folder(place).flags(["--requirepass", "secret", "--unixsocket", "socket"]).start();
    let probe = |flags: String| {
        let output = Command::new(hawker_binary()).arg("--probe").args(flags.split(' ')).output().unwrap();
        if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stderr).unwrap()) }
    };
    let ways = [format!("--port {}", server.port), format!("--port 0 --dir {place} --unixsocket socket")];
    for flags in &ways {
        assert_eq!([probe(flags.clone()), probe(format!("{flags} --requirepass secret"))], [Ok(()), Ok(())]);
    }
    let stale = format!("REPLICAOF 127.0.0.1 {}", hawker_tests::free_port());
    server.client().pipeline(&["AUTH secret", "CONFIG SET replica-serve-stale-data no", &stale]);
    assert!(probe(format!("{} --requirepass secret", ways[0])).unwrap_err().contains("-MASTERDOWN"));
    drop(server);
    assert!(ways.into_iter().all(|flags| probe(flags).unwrap_err().contains("not ready")));
}
