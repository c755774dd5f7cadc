//! The same data at both ends, whoever the two are.

use hawker_tests::{Contents, Frame, Launch, Server, render};
use tempfile::TempDir;

use super::load::{FLEETING, under_load};
use super::{assert_same_data, catch_up, follow, redis, replica_of, resyncs, wait_for_link};
use crate::persistence::{fill, wait_for_rewrite};
use crate::tools::{expect, redis_cli};

const LARGE_BACKLOG: [&str; 2] = ["--repl-backlog-size", "100mb"];

/// A replica joins under the load, has its link cut from either end, and resumes both times.
fn replicates(primary: Launch, replica: Launch) {
    let primary = primary.flags(LARGE_BACKLOG).start();
    fill(&mut primary.client(), 2000);
    let replica = replica.start();
    assert_eq!(replica.client().run("SET stale 1"), "+OK");
    under_load(&primary, |load| {
        follow(&replica, &primary);
        for (resumed, (cutter, class)) in (1..).zip([(&primary, "replica"), (&replica, "master")]) {
            load.go_on();
            assert_eq!(cutter.client().run(&format!("CLIENT KILL TYPE {class}")), "1");
            primary.client().wait_for_info("sync_partial_ok", resumed);
            wait_for_link(&replica, &primary);
        }
        let library = "#!lua name=later\nredis.register_function('later', function() return 1 end)";
        let mut client = primary.client();
        client.call(&["FUNCTION", "LOAD", library]);
        let Frame::Bulk(libraries) = client.call(&["FUNCTION", "DUMP"]) else { panic!("a payload is a string") };
        expect(&mut client, "FUNCTION FLUSH => +OK");
        assert_eq!(render(&client.call(&[&b"FUNCTION"[..], b"RESTORE", &libraries])), "+OK");
        expect(&mut client, "FUNCTION DELETE jobs => +OK");
    });
    assert_same_data(&primary, &[&replica]);
    assert_eq!(resyncs(&primary), [1, 2]);
    // A key that was only hidden would still be counted.
    expect(&mut replica.client(), &format!("SELECT {FLEETING} => +OK \n DBSIZE => 0"));
    assert!(primary.client().info_number("expired_keys") > 0);
}

#[test]
fn from_redis_to_hawker() {
    replicates(redis(), Launch::hawker(3));
    replicates(redis().flags(["--repl-diskless-sync", "no"]), Launch::hawker(1));
}

#[test]
fn from_hawker_to_redis() {
    replicates(Launch::hawker(3), redis());
    replicates(Launch::hawker(1), redis().flags(["--repl-diskless-load", "swapdb"]));
}

#[test]
fn from_hawker_to_hawker() {
    replicates(Launch::hawker(3), Launch::hawker(2));
    replicates(Launch::hawker(1), Launch::hawker(4));
    replicates(Launch::hawker(2).flags(["--appendonly", "yes"]), Launch::hawker(1));
}

#[test]
fn down_a_chain_that_grows_under_load() {
    let primary = Launch::hawker(2).start();
    let mut chain: Vec<Server> = Vec::new();
    under_load(&primary, |load| {
        for launch in [Launch::hawker(3), redis(), Launch::hawker(2), Launch::hawker(1)] {
            chain.push(replica_of(chain.last().unwrap_or(&primary), launch));
            load.go_on();
        }
    });
    assert_same_data(&primary, &chain.iter().collect::<Vec<_>>());

    // The stream names a database only when that changes, so the snapshot has to say which is selected.
    let mut client = primary.client();
    expect(&mut client, "SELECT 5 => +OK \n SET before 1 => +OK");
    catch_up(&chain[0], &primary);
    let late = [Launch::hawker(1), redis()].map(|launch| replica_of(&chain[0], launch));
    expect(&mut client, "SET after 1 => +OK");
    assert_same_data(&primary, &late.each_ref());
}

#[test]
fn a_replica_keeps_what_it_gets_in_its_own_files() {
    for (threads, flags) in [(3, ["--appendonly", "yes"]), (1, ["--save", "3600 1"])] {
        let (primary, folder) = (Launch::hawker(2).start(), TempDir::new().unwrap());
        let launch = Launch::hawker(threads).in_folder(&folder).flags(flags);
        let replica = launch.start();
        assert_eq!(replica.client().run("SET stale 1"), "+OK");
        fill(&mut primary.client(), 200);
        if flags[0] == "--save" {
            follow(&replica, &primary);
            replica.client().wait_for_info("rdb_saves", 1);
        } else {
            under_load(&primary, |_| follow(&replica, &primary));
            catch_up(&replica, &primary);
            wait_for_rewrite(&mut replica.client());
        }
        drop(replica);
        Contents::of(&mut primary.client()).assert_same(&Contents::of(&mut launch.start().client()), "after a crash");
    }
}

#[test]
fn after_a_clean_shutdown_either_end_comes_back_as_a_replica_without_a_snapshot() {
    let folders = [(); 2].map(|()| TempDir::new().unwrap());
    let [first, second] = [0, 1].map(|n| Launch::hawker(n + 2).in_folder(&folders[n]).flags(LARGE_BACKLOG));
    let restart = |mut server: Server, launch: &Launch, primary: &Server| {
        server.client().send(&[["SHUTDOWN", "SAVE"]]);
        assert!(server.wait_for_exit().success());
        expect(&mut primary.client(), "REPLICAOF NO ONE => +OK \n SET meanwhile 1 => +OK");
        let server = launch.clone().flags(["--replicaof", "127.0.0.1", &primary.port.to_string()]).start();
        wait_for_link(&server, primary);
        server
    };
    let primary = first.start();
    let replica = replica_of(&primary, second.clone());
    let replica = under_load(&primary, |_| restart(replica, &second, &primary));
    assert_same_data(&primary, &[&replica]);
    assert_eq!(resyncs(&primary), [1, 1]);
    let demoted = restart(primary, &first, &replica);
    assert_same_data(&replica, &[&demoted]);
    assert_eq!(resyncs(&replica), [0, 1]);
}

#[test]
fn a_transaction_is_atomic_on_a_replica_with_other_shards() {
    let primary = Launch::hawker(2).start();
    let replica = replica_of(&primary, Launch::hawker(4));
    let keys = crate::key_per_shard(4);
    let transaction =
        ["MULTI".into()].into_iter().chain(keys.iter().map(|key| format!("INCR {key}"))).chain(["EXEC".into()]);
    let (mut writer, mut reader, transaction) = (primary.client(), replica.client(), transaction.collect::<Vec<_>>());
    let mut read_count = || {
        let seen = reader.run(&format!("MGET {}", keys.join(" ")));
        let values: Vec<_> = seen.trim_matches(['[', ']']).split(' ').collect();
        assert!(values.iter().all(|value| *value == values[0]), "{seen}");
        values[0].to_owned()
    };
    let batch = vec![transaction; 10].concat();
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| (0..200).for_each(|_| drop(writer.pipeline(&batch))));
        while !writing.is_finished() {
            read_count();
        }
    });
    hawker_tests::wait_until("the replica has the last", || read_count() == "\"2000\"");
}

#[test]
fn a_replica_takes_what_it_would_refuse_from_a_client() {
    let primary = redis().flags(["--stream-node-max-entries", "1"]).start();
    let replicas =
        [1, 3].map(|threads| replica_of(&primary, Launch::hawker(threads).flags(["--proto-max-bulk-len", "1mb"])));
    expect(
        &mut primary.client(),
        r#"XADD jobs MAXLEN ~ 9 LIMIT 9 1 a b => "1-0"
        XADD jobs MINID ~ 0 LIMIT 9 2 a b => "2-0"
        XADD jobs 3 a b => "3-0"
        XTRIM jobs MAXLEN ~ 0 LIMIT 1 => 1
        XDEL jobs 3 => 1
        XSETID jobs 2-5 => ...
        XADD jobs 2-6 a b => ...
        SETRANGE text 1100000 x => 1100001
        APPEND text y => 1100002
        SETBIT bits 9000000 1 => 0"#,
    );
    assert_same_data(&primary, &replicas.each_ref());
}

#[test]
fn a_stored_sort_with_ties_is_the_same_on_every_replica() {
    let primary = Launch::hawker(2).start();
    let replicas = [Launch::hawker(1), redis()].map(|launch| replica_of(&primary, launch));
    let mut client = primary.client();
    client.pipeline(&(0..1000).map(|n| format!("SADD members member:{n}")).collect::<Vec<_>>());
    expect(&mut client, "SET chosen old => +OK \n SORT members BY missing:* ALPHA LIMIT 0 5 STORE chosen => 5");
    assert_same_data(&primary, &replicas.each_ref());
}

#[test]
fn large_values_and_transactions_get_through() {
    let primary = Launch::hawker(2).start();
    let replica = replica_of(&primary, Launch::hawker(3));
    let mut client = primary.client();
    client.call(&["SET", "large", &"0123456789".repeat(1_000_000)]);
    client.call(&["EVAL", "for n = 1, 40000 do redis.call('RPUSH', 'list:' .. n % 7, n) end", "0"]);
    assert_eq!(client.run("WAIT 1 0"), "1");
    assert_same_data(&primary, &[&replica]);
}

#[test]
fn redis_cli_fetches_a_snapshot() {
    let (primary, folder) = (Launch::hawker(3).start(), TempDir::new().unwrap());
    fill(&mut primary.client(), 500);
    let fetch = |option| {
        let output = redis_cli(&format!("-p {} {option} {}/dump.rdb", primary.port, folder.path().display()));
        assert!(output.contains("Transfer finished with success"), "{output}");
        Contents::of(&mut Launch::redis().in_folder(&folder).start().client())
    };
    Contents::of(&mut primary.client()).assert_same(&fetch("--rdb"), "the backup");
    assert_eq!(fetch("--functions-rdb").key_count(), 1);
    assert_eq!(primary.client().info("repl_backlog_active"), "0");
}
