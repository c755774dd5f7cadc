//! What clients of a primary and of a replica are told.

use hawker_tests::{Client, Launch, Server, free_port, render, wait_until};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{catch_up, redis, replica_of, wait_for_text};
use crate::at_each_shard_count;
use crate::tools::expect;

const READ_ONLY: &str = "-READONLY You can't write against a read only replica.";

/// Redis runs each transcript too, which shows that it is right.
fn on_pairs(test: impl Fn(&Server, &Server)) {
    for launch in [redis(), Launch::hawker(1), Launch::hawker(3)] {
        println!("{launch:?}");
        let primary = launch.start();
        test(&primary, &replica_of(&primary, launch));
    }
}

#[test]
fn a_replica_refuses_writes_and_describes_itself() {
    on_pairs(|primary, replica| {
        let (port, own_port) = (primary.port, replica.port);
        expect(&mut primary.client(), "SET a 1 => +OK \n WAIT 1 0 => 1");
        let transcript = format!(
            r##"GET a => "1"
            SET a 2 => {READ_ONLY}
            BLPOP list 0 => {READ_ONLY}
            FUNCTION FLUSH => {READ_ONLY}
            MULTI => +OK
            DEL a => {READ_ONLY}
            EXEC => -EXECABORT...
            EVAL "return redis.call('get', 'a')" 0 => "1"
            EVAL "return redis.call('set', 'a', 2)" 0 => {READ_ONLY}...
            EVAL "#!lua\nreturn 1" 0 => -READONLY...
            EVAL "#!lua flags=no-writes\nreturn 1" 0 => 1
            PUBLISH here 1 => 0
            WAIT 1 0 => -ERR WAIT cannot be used with replica instances...
            ROLE => ["slave" "127.0.0.1" {port} "connected" ...
            CONFIG GET replicaof => ["replicaof" "127.0.0.1 {port}"]
            CONFIG SET replicaof "no one" => -ERR CONFIG SET failed (possibly related to argument 'replicaof') - can't set immutable config
            REPLICAOF 127.0.0.1 {port} => +OK Already connected to specified master
            REPLICAOF 127.0.0.1 65536 => -ERR Invalid master port
            FAILOVER => -ERR FAILOVER is not valid when server is a replica.
            PSYNC other 1 FAILOVER => -ERR PSYNC FAILOVER replid must match my replid.
            CONFIG SET replica-read-only no => +OK
            SET local 1 => +OK"##
        );
        let mut client = replica.client();
        expect(&mut client, &transcript);
        assert!(client.run("HELLO").contains(r#""role" "replica""#));
        assert!(client.run("CLIENT LIST TYPE master").contains(" flags=M "));

        let mut client = primary.client();
        assert!(client.run("ROLE").contains(&format!(r#"[["127.0.0.1" "{own_port}" ""#)));
        assert!(client.run("CLIENT LIST TYPE replica").contains(" flags=S "));
        assert_eq!(client.info("sync_full"), "1");
        expect(
            &mut client,
            "REPLCONF a => -ERR syntax error
            REPLCONF a b => -ERR Unrecognized REPLCONF option: a
            REPLCONF rdb-only 2 => -ERR value is out of range...
            PSYNC a 1 FAILOVER => -ERR PSYNC FAILOVER can't be sent to a master.
            WAIT a 0 => -ERR value is not an integer or out of range
            WAIT 1 -1 => -ERR timeout is negative
            FAILOVER ABORT => -ERR No failover in progress.
            FAILOVER TIMEOUT 0 => -ERR FAILOVER timeout must be greater than 0
            FAILOVER FORCE => -ERR FAILOVER with force option requires both a timeout and target HOST and IP.
            FAILOVER TO 127.0.0.1 0 => -ERR FAILOVER target HOST and PORT is not a replica.
            FAILOVER TO 127.0.0.1 => -ERR syntax error
            REPLICAOF NO ONE => +OK",
        );
    });
}

#[test]
fn messages_and_chosen_writes_reach_the_replica() {
    on_pairs(|primary, replica| {
        let (mut subscriber, mut reader) = (replica.client(), replica.client());
        subscriber.pipeline(&["SUBSCRIBE news", "SSUBSCRIBE local"]);
        reader.send(&[["XREAD", "BLOCK", "0", "STREAMS", "stream", "0"]]);
        replica.client().wait_for_info("blocked_clients", 1);
        expect(
            &mut primary.client(),
            r#"PUBLISH news 1 => 0
            SPUBLISH local 2 => 0
            XADD stream 1-1 a b => "1-1"
            EVAL "for key, to in pairs{a = 0, b = 1, c = 2, d = 3} do redis.set_repl(to) redis.call('set', key, 1) end" 0 => nil
            WAIT 1 0 => 1"#,
        );
        let heard = [subscriber.read(), subscriber.read(), reader.read()].map(|reply| render(&reply));
        assert_eq!(
            heard,
            [r#"["message" "news" "1"]"#, r#"["smessage" "local" "2"]"#, r#"[["stream" [["1-1" ["a" "b"]]]]]"#]
        );
        assert_eq!(reader.run("MGET a b c d"), r#"[nil nil "1" "1"]"#);
        expect(&mut reader, "MONITOR => +OK");
        expect(&mut primary.client(), "SET shown 1 => +OK");
        wait_until("the monitor sees it", || render(&reader.read()).ends_with(r#""SET" "shown" "1""#));
    });
}

#[test]
fn a_replica_hides_expired_keys_and_leaves_their_removal_to_the_primary() {
    for threads in [1, 3] {
        let primary = Launch::hawker(threads).flags(["--enable-debug-command", "yes"]).start();
        let replica = replica_of(&primary, Launch::hawker(threads));
        let (mut writer, mut reader) = (primary.client(), replica.client());
        writer.pipeline(&[
            "DEBUG SET-ACTIVE-EXPIRE 0",
            "MULTI",
            "SET a 1 PX 1",
            "HSET h f 1",
            "HPEXPIRE h 1 FIELDS 1 f",
            "EXEC",
            "WAIT 1 0",
        ]);
        wait_until("they look missing", || reader.run("EXISTS a h") == "0");
        expect(&mut reader, "WATCH a => +OK \n RANDOMKEY => ... \n GET a => nil \n HGETALL h => [] \n DBSIZE => 2");
        expect(&mut writer, "EXISTS a h => 0 \n WAIT 1 0 => 1");
        expect(&mut reader, "DBSIZE => 0");

        writer.pipeline(&["SET b 1 PX 1", "WAIT 1 0"]);
        expect(&mut reader, "DBSIZE => 1 \n REPLICAOF NO ONE => +OK");
        wait_until("the new primary expires it", || reader.run("DBSIZE") == "0");
    }
}

#[test]
fn a_replica_gives_an_expired_field_no_time() {
    for threads in [1, 3] {
        let primary = Launch::hawker(threads).flags(["--enable-debug-command", "yes"]).start();
        let replica = replica_of(&primary, Launch::hawker(threads));
        let expiring = ["DEBUG SET-ACTIVE-EXPIRE 0", "HSET h f 1 g 2", "HPEXPIRE h 1 FIELDS 1 f", "SET a 1 PX 5"];
        primary.client().pipeline(&[&expiring[..], &["WAIT 1 0"]].concat());
        let mut reader = replica.client();
        wait_until("the later deadline has passed", || reader.run("EXISTS a") == "0");
        expect(&mut reader, "HPTTL h FIELDS 2 f g => [0 -1] \n HTTL h FIELDS 1 f => [0]");
    }
}

#[test]
fn wait_counts_only_replicas_that_have_the_write() {
    on_pairs(|primary, replica| {
        let (mut client, mut other) = (primary.client(), primary.client());
        expect(&mut client, "SET a 1 => +OK \n WAIT 1 0 => 1 \n WAIT 2 20 => 1");
        replica.signal(Signal::SIGSTOP);
        expect(&mut client, "SET a 2 => +OK \n WAIT 1 50 => 0 \n MULTI => +OK \n WAIT 1 0 => +QUEUED \n EXEC => [0]");
        let id = client.run("CLIENT ID");
        client.send(&[["WAIT", "1", "0"]]);
        other.wait_for_info("blocked_clients", 1);
        assert_eq!(other.run(&format!("CLIENT UNBLOCK {id} ERROR")), "1");
        assert!(render(&client.read()).starts_with("-UNBLOCKED"));

        let mut leaver = primary.client();
        leaver.send(&[["SET", "b", "1"], ["WAIT", "1", "0"]]);
        client.send(&[["WAIT", "1", "0"]]);
        other.wait_for_info("blocked_clients", 2);
        drop(leaver);
        other.wait_for_info("blocked_clients", 1);
        replica.signal(Signal::SIGCONT);
        assert_eq!(render(&client.read()), "1");
        assert_eq!(replica.client().run("GET a"), r#""2""#);
    });
}

#[test]
fn wait_covers_the_pop_of_a_client_that_was_blocked() {
    at_each_shard_count(&[], |primary| {
        let replica = replica_of(primary, Launch::hawker(2));
        let (mut worker, mut producer, mut reader) = (primary.client(), primary.client(), replica.client());
        for count in 1..=50 {
            let (queue, active) = (format!("queue:{count}"), format!("active:{count}"));
            worker.send(&[&["BLMOVE", &queue, &active, "LEFT", "LEFT", "0"][..], &["WAIT", "1", "0"]]);
            producer.wait_for_info("blocked_clients", 1);
            producer.call(&["LPUSH", &queue, "job"]);
            assert_eq!([worker.read(), worker.read()].map(|reply| render(&reply)), [r#""job""#, "1"]);
            assert_eq!(reader.run(&format!("LLEN {active}")), "1");
        }
        expect(
            &mut worker,
            r#"EVAL "return redis.call('wait', 1, 0)" 0 => 1
            EVAL "redis.call('set', 'a', 1) return redis.call('waitaof', 0, 1, 0)" 0 => [0 0]"#,
        );
    });
}

#[test]
fn waitaof_counts_only_synced_files() {
    at_each_shard_count(&[], |primary| {
        let (plain, mut client) = (replica_of(primary, Launch::hawker(1)), primary.client());
        let logging = replica_of(primary, Launch::hawker(2).flags(["--appendonly", "yes"]));
        expect(
            &mut client,
            "WAITAOF 1 0 0 => -ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.
            WAITAOF 2 0 0 => -ERR value is out of range, value must between 0 and 1
            WAITAOF 0 -1 0 => -ERR value is out of range, must be positive
            SET a 1 => +OK
            WAITAOF 0 1 0 => [0 1]
            WAITAOF 0 2 50 => [0 1]
            CONFIG SET appendonly yes => +OK
            SET a 2 => +OK
            WAITAOF 1 1 0 => [1 1]
            CONFIG SET appendfsync no => +OK",
        );
        expect(&mut logging.client(), "CONFIG SET appendfsync no => +OK");
        expect(&mut client, "SET a 3 => +OK \n WAIT 2 0 => 2 \n WAITAOF 1 1 100 => [0 0]");
        expect(&mut plain.client(), "WAITAOF 0 0 0 => -ERR WAITAOF cannot be used with replica instances...");
        client.send(&[["WAITAOF", "1", "0", "0"]]);
        primary.client().wait_for_info("blocked_clients", 1);
        expect(&mut primary.client(), "CONFIG SET appendonly no => +OK");
        assert!(render(&client.read()).contains("appendonly is disabled"));
    });
}

#[test]
fn writes_need_enough_good_replicas() {
    at_each_shard_count(&["--min-replicas-to-write", "1", "--min-replicas-max-lag", "1"], |primary| {
        let mut client = primary.client();
        expect(
            &mut client,
            r#"SET a 1 => -NOREPLICAS Not enough good replicas to write.
            EVAL "return redis.call('set', 'a', 1)" 0 => -NOREPLICAS...
            GET a => nil"#,
        );
        let replica = replica_of(primary, Launch::hawker(1));
        wait_until("writes are taken", || client.run("SET a 1") == "+OK");
        replica.signal(Signal::SIGSTOP);
        wait_until("writes are refused", || client.run("SET a 1").starts_with("-NOREPLICAS"));
        expect(&mut client, "CONFIG SET min-replicas-to-write 0 => +OK \n SET a 1 => +OK");
    });
}

#[test]
fn a_replica_without_a_link_can_refuse_stale_data() {
    for launch in [redis(), Launch::hawker(1), Launch::hawker(3)] {
        // It listens, and never answers.
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let port = silent.local_addr().unwrap().port().to_string();
        let replica = launch.flags(["--replica-serve-stale-data", "no", "--replicaof", "127.0.0.1", &port]).start();
        expect(
            &mut replica.client(),
            r##"GET a => -MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.
            PING => -MASTERDOWN...
            EVAL "return 1" 0 => -MASTERDOWN...
            EVAL "#!lua flags=no-writes,allow-stale\nreturn redis.call('echo', 1)" 0 => "1"
            EVAL "#!lua flags=no-writes,allow-stale\nreturn redis.call('get', 'a')" 0 => -ERR Can not execute the command on a stale...
            CONFIG SET replica-serve-stale-data yes => +OK
            GET a => nil
            SYNC => -NOMASTERLINK Can't SYNC while not connected with my master"##,
        );
        assert_eq!(replica.client().info("master_link_down_since_seconds"), "-1");
    }
}

#[test]
fn a_replica_logs_in_and_announces_itself() {
    for launch in [redis(), Launch::hawker(2)] {
        let (primary, replica) = (launch.start(), Launch::hawker(2).start());
        let (mut above, mut below, announced) = (primary.client(), replica.client(), free_port());
        above.pipeline(&[
            "ACL SETUSER copier on >secret +psync +replconf",
            "CONFIG SET requirepass other",
            "AUTH other",
            "SET a 1",
        ]);
        below.run(&format!(
            "CONFIG SET masterauth secret replica-announce-ip localhost replica-announce-port {announced}"
        ));
        below.run(&format!("REPLICAOF localhost {}", primary.port));
        wait_until("the refusal is logged", || replica.log().contains("WRONGPASS"));
        below.run("CONFIG SET masteruser copier");
        wait_for_text(&mut below, "master_link_status", "up");
        assert_eq!(below.run("GET a"), r#""1""#);
        assert!(above.info("slave0").starts_with(&format!("ip=localhost,port={announced},")));
        assert!(!replica.log().contains("secret"));
    }
}

#[test]
fn the_role_is_kept_in_the_configuration_file() {
    let (primary, folder) = (Launch::hawker(1).start(), TempDir::new().unwrap());
    let path = folder.path().join("hawker.conf");
    std::fs::write(&path, "").unwrap();
    let launch = Launch::hawker(2).config_file(&path).in_folder(&folder);
    expect(&mut replica_of(&primary, launch.clone()).client(), "CONFIG REWRITE => +OK");
    expect(&mut primary.client(), "SET a 1 => +OK");
    let replica = launch.start();
    catch_up(&replica, &primary);
    let (mut client, mut bystander): (Client, Client) = (replica.client(), replica.client());
    assert_eq!(bystander.run("GET a"), r#""1""#);
    // As Sentinel sends it.
    let replies = client.pipeline(&["MULTI", "SLAVEOF NO ONE", "CONFIG REWRITE", "CLIENT KILL TYPE normal", "EXEC"]);
    assert!(render(&replies[4]).starts_with("[+OK +OK "));
    assert!(bystander.read_until_closed().is_empty());
    assert!(!std::fs::read_to_string(&path).unwrap().contains("replicaof"));
}
