//! JSON documents and Bloom filters. The peers are built without those modules, so `tests/modules` has what the real ones
//! saved: Redis 8.8.0 with RedisJSON and RedisBloom 8.8.0, and Valkey 9.1.0 with valkey-json.

use std::fs;

use hawker_tests::{Client, Contents, Frame, Launch, Peer, Server, render, wait_until};
use tempfile::TempDir;

use crate::replication::{catch_up, replica_of};
use crate::{ROOT, at_each_shard_count};

fn start_from(file: &str, flags: &[&str]) -> Result<(Server, TempDir), String> {
    let folder = TempDir::new().unwrap();
    fs::copy(format!("{ROOT}/tests/modules/{file}"), folder.path().join("dump.rdb")).unwrap();
    let server = Launch::hawker(3).in_folder(&folder).flags(flags).try_start().map_err(|(_, log)| log)?;
    Ok((server, folder))
}

fn bytes(reply: Frame) -> Vec<u8> {
    if let Frame::Bulk(bytes) = reply { bytes } else { panic!("a string was expected, not {reply:?}") }
}

fn with_items(command: &str, count: usize) -> Vec<String> {
    command.split(' ').map(String::from).chain((0..count).map(|n| format!("item:{n}"))).collect()
}

/// Each file also has every document as a string, in the text that it was set to.
#[test]
fn the_documents_of_both_peers_load() {
    for file in ["redis-8.8.0.rdb", "valkey-9.1.0.rdb"] {
        let (server, _folder) = start_from(file, &["--rdb-skip-unknown-modules", "yes"]).unwrap();
        let mut client = server.client();
        for name in ["mixed", "numbers", "wide", "deep", "scalar"] {
            let text = bytes(client.call(&["GET", &format!("text:{name}")]));
            assert!(bytes(client.call(&["JSON.GET", &format!("json:{name}")])) == text, "{name} in {file}");
        }
    }
}

#[test]
fn a_filter_is_bit_for_bit_that_of_redis() {
    let (server, _folder) = start_from("redis-8.8.0.rdb", &["--rdb-skip-unknown-modules", "yes"]).unwrap();
    let mut client = server.client();
    for (key, options) in [("scaling", "CAPACITY 50 ERROR 0.001"), ("fixed", "CAPACITY 1000 ERROR 0.125 NONSCALING")] {
        assert!(!render(&client.call(&with_items(&format!("BF.MEXISTS bloom:{key}"), 500))).contains('0'));
        client.call(&with_items(&format!("BF.INSERT own:{key} {options} ITEMS"), 500));
        assert_eq!(client.call(&["DUMP", &format!("own:{key}")]), client.call(&["DUMP", &format!("bloom:{key}")]));
        let header = client.call(&["GET", &format!("header:{key}")]);
        assert_eq!(
            client.call(&["BF.SCANDUMP", &format!("own:{key}"), "0"]),
            Frame::Array(vec![Frame::Integer(1), header])
        );
    }
}

#[test]
fn the_keys_of_other_modules_are_refused_or_skipped_and_listed() {
    let log = start_from("redis-8.8.0.rdb", &[]).expect_err("it must not start");
    assert!(log.contains("a value of the module type MBbloomCF in the key \"cuckoo\""), "{log}");
    let (server, _folder) = start_from("redis-8.8.0.rdb", &["--rdb-skip-unknown-modules", "yes"]).unwrap();
    assert!(server.log().contains("Skipped the key \"cuckoo\" in database 0, of the module type MBbloomCF"));
    assert_eq!(server.client().run("DBSIZE"), "14");

    let Some(redis) = Peer::Redis.launch() else { return };
    let primary = redis.flags(["--repl-diskless-sync-delay", "0"]).start();
    primary.client().pipeline(&["SELECT 2", "VADD points VALUES 2 1 0 a", "EXPIRE points 1000", "SET kept 1"]);
    let replica = replica_of(&primary, Launch::hawker(2).flags(["--rdb-skip-unknown-modules", "yes"]));
    catch_up(&replica, &primary);
    assert_eq!(
        replica.log().matches("Skipped the key \"points\" in database 2, of the module type vectorset").count(),
        1
    );
    assert_eq!(replica.client().pipeline(&["SELECT 2", "DBSIZE", "TTL kept"])[1..], [1, -1].map(Frame::Integer));
}

#[test]
fn they_reach_a_replica_with_other_settings_and_another_server() {
    let (primary, target) = (Server::start(3), Server::start(2));
    let mut client = primary.client();
    client.pipeline(&["JSON.SET early $ [1]", "BF.ADD first a"]);
    let replica =
        replica_of(&primary, Launch::hawker(2).flags(["--bf-initial-size", "7", "--bf-expansion-factor", "0"]));
    client.pipeline(&[
        "CONFIG SET bf-error-rate 0.05",
        "BF.RESERVE reserved 0.1 3",
        "JSON.SET early $[0] [0.12345] FPHA FP16",
    ]);
    client.call(&with_items("BF.MADD second", 300));
    client.pipeline(&["HELLO 3", "JSON.ARRAPPEND early $ 2 3", "JSON.ARRPOP early FORMAT EXPAND $", "HELLO 2"]);
    catch_up(&replica, &primary);
    let expected = Contents::of(&mut client);
    expected.assert_same(&Contents::of(&mut replica.client()), "the replica");
    assert_eq!(
        client.run(&format!("MIGRATE 127.0.0.1 {}  0 5000 KEYS early first second reserved", target.port)),
        "+OK"
    );
    expected.assert_same(&Contents::of(&mut target.client()), "after MIGRATE");
    assert_eq!(target.client().run("JSON.GET early"), r#""[[0.1235],2]""#);
}

#[test]
fn a_filter_must_fit_under_maxmemory_before_it_is_made() {
    at_each_shard_count(&["--maxmemory", "10mb"], |server| {
        let mut client = server.client();
        let is_refused = |reply: String| reply.contains("-OOM");
        assert!(is_refused(client.run("BF.RESERVE huge 0.01 10000000")) && client.run("EXISTS huge") == "0");
        let script = "for n = 1, 9 do redis.call('BF.RESERVE', KEYS[1] .. n, 0.01, 3000000) end";
        assert!(is_refused(render(&client.call(&["EVAL", script, "1", "part"]))) && client.run("DBSIZE") == "2");
        assert!(client.run("MEMORY USAGE part1").parse::<u64>().unwrap() > 4_000_000);

        client.run("BF.RESERVE growing 0.001 100 EXPANSION 32768");
        assert!(is_refused(render(&client.call(&with_items("BF.MADD growing", 101)))));
        assert_eq!([client.run("BF.CARD growing"), client.run("BF.INFO growing FILTERS")], ["100", "[1]"]);

        client.run("CONFIG SET maxmemory-policy allkeys-lru");
        assert!(is_refused(client.run("BF.RESERVE huge 0.01 10000000")));
        assert_eq!(client.run("BF.RESERVE third 0.01 3000000"), "+OK");
        wait_until("a filter is evicted", || client.run("EXISTS part1 part2 third") != "3");

        client.pipeline(&["FLUSHALL", "CONFIG SET maxmemory-policy volatile-lru"]);
        assert!(is_refused(render(&client.call(&["EVAL", script, "1", "part"]))) && client.run("DBSIZE") == "3");
        client.run("CONFIG SET maxmemory 0");
        assert_eq!(client.run("BF.RESERVE huge 1e-100 1000000000"), "-ERR Insufficient memory to create filter");
    });
}

fn set_json(client: &mut Client, key: &str, json: &str) -> String {
    render(&client.call(&["JSON.SET", key, "$", json]))
}

#[test]
fn what_passes_a_limit_of_a_document_changes_nothing() {
    at_each_shard_count(&["--proto-max-bulk-len", "1mb"], |server| {
        let (mut client, nested) = (server.client(), |depth| "[".repeat(depth) + &"]".repeat(depth));
        assert!(set_json(&mut client, "deep", &nested(128)).starts_with("-recursion limit exceeded"));
        assert_eq!(set_json(&mut client, "deep", &nested(127)), "+OK");
        assert_eq!(set_json(&mut client, "wide", &format!("[{}0]", "0,".repeat(20_000))), "+OK");
        let before = Contents::of(&mut client);
        let descents = format!("${}[?", "[0]".repeat(120)).repeat(60) + "@" + &"]".repeat(60);
        for (command, error) in [
            (format!("JSON.SET deep $[0] {}", nested(127)), "recursion limit exceeded"),
            ("JSON.ARRAPPEND deep $..* []".into(), "recursion limit exceeded"),
            (format!("JSON.DEL deep {descents}"), "the path is nested too deeply"),
            (format!("JSON.DEL deep ${}.x", "..*".repeat(9)), "the path takes too much work"),
            (format!("JSON.SET wide $[*] {}", nested(40)), "the document would be longer than 1048576 bytes"),
            (format!("JSON.MSET deep $ 1 wide $[*] {}", nested(40)), "the document would be longer"),
        ] {
            let reply = client.run(&command);
            assert!(reply.starts_with(&format!("-ERR {error}")), "{reply}");
        }
        client.run("CONFIG SET proto-max-bulk-len 512mb maxmemory 8mb");
        assert!(client.run(&format!("JSON.SET wide $[*] \"{}\"", "x".repeat(1000))).starts_with("-OOM"));
        before.assert_same(&Contents::of(&mut client), "after the errors");
    });
}

#[test]
fn a_cache_hears_of_changes_and_rules_go_by_category() {
    at_each_shard_count(&[], |server| {
        let (mut reader, mut writer) = (server.client(), server.client());
        writer.run("ACL SETUSER reader on nopass ~* +@connection +@json +@bloom +@array -@write");
        reader.pipeline(&["HELLO 3 AUTH reader any", "CLIENT TRACKING on"]);
        for (read, write) in
            [("JSON.MGET a j $", "JSON.SET j $ 1"), ("BF.EXISTS f x", "BF.ADD f x"), ("ARLEN r", "ARSET r 0 x")]
        {
            assert!(!reader.run(read).starts_with('-') && reader.run(write).starts_with("-NOPERM"));
            writer.run(write);
            let key = write.split(' ').nth(1).unwrap();
            assert_eq!(render(&reader.read()), format!(r#"["invalidate" ["{key}"]]"#));
        }
        let modules = writer.run("MODULE LIST");
        assert!(
            modules.starts_with(r#"[["name" "ReJSON" "ver" 80800 "#) && modules.contains(r#"["name" "bf" "#),
            "{modules}"
        );
        assert!(writer.run("INFO modules").contains("module:name=bf,") && writer.run("HELLO").contains(&modules));
        assert!(writer.run("COMMAND LIST FILTERBY MODULE bf").starts_with(r#"["bf."#));
    });
}
