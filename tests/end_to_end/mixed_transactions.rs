//! Transactions that hold server commands, with other clients at work. The scenarios have the cases with one client.

use std::thread;

use hawker_tests::{Launch, Peer, Server, render};

#[test]
fn info_sees_the_keys_as_they_are_at_its_place() {
    for launch in [1, 3].map(Launch::hawker).into_iter().chain(Peer::Redis.launch()) {
        let server = launch.start();
        let mut client = server.client();
        for watch in ["PING", "WATCH a"] {
            let commands =
                [watch, "MULTI", "MSET a 1 b 2", "INFO keyspace", "SET c 3", "INFO keyspace", "DEL a b c", "EXEC"];
            let reply = render(&client.pipeline(&commands)[7]);
            let counts: Vec<_> = reply.split("db0:keys=").skip(1).map(|rest| &rest[..2]).collect();
            assert_eq!(counts, ["2,", "3,"], "{reply}");
        }
    }
}

#[test]
fn a_function_is_known_from_its_load_to_its_deletion() {
    for launch in [1, 3].map(Launch::hawker).into_iter().chain(Peer::Redis.launch()) {
        let server = launch.start();
        let mut client = server.client();
        let library =
            "#!lua name=mid\nredis.register_function('mid', function(keys) return redis.call('incr', keys[1]) end)";
        client.pipeline(&["WATCH a", "MULTI", "INCR a", "FCALL mid 1 b"]);
        client.call(&["FUNCTION", "LOAD", library]);
        client.pipeline(&["FCALL mid 1 b", "FUNCTION DELETE mid", "FCALL mid 1 b"]);
        assert_eq!(client.run("EXEC"), r#"[1 -ERR Function not found "mid" 1 +OK -ERR Function not found]"#);
    }
}

#[test]
fn the_protocol_and_the_script_cache_change_at_their_place() {
    for launch in [1, 3].map(Launch::hawker).into_iter().chain(Peer::Redis.launch()) {
        let server = launch.start();
        let mut client = server.client();
        let sha = render(&client.call(&["SCRIPT", "LOAD", "return"])).replace('"', "");
        let [run, exists] = [format!("EVALSHA {sha} 0"), format!("SCRIPT EXISTS {sha}")];
        client.pipeline(&[
            "WATCH w",
            "MULTI",
            &run,
            "SCRIPT FLUSH",
            &run,
            &exists,
            "EVAL return 0",
            "HELLO 3",
            "GET w",
        ]);
        let reply = client.run("EXEC");
        assert!(
            reply.starts_with("[nil +OK -NOSCRIPT") && reply.contains(" [0] nil [") && reply.ends_with(" null]"),
            "{reply}"
        );
    }
}

#[test]
fn watch_guards_a_transaction_that_changes_settings() {
    for shards in [1, 3] {
        let server = Server::start(shards);
        let add = |(watched, other): (&str, &str)| {
            let (mut client, mut added) = (server.client(), 0);
            while added < 100 {
                let seen =
                    client.pipeline(&[&format!("WATCH {watched}"), &format!("INCRBY {watched}:copy 0")]).remove(1);
                let next = render(&seen).parse::<u32>().unwrap() + 1;
                let [set, copy, touch] =
                    [format!("SET {watched} {next}"), format!("SET {watched}:copy {next}"), format!("INCR {other}")];
                let replies =
                    client.pipeline(&["MULTI", &set, "CONFIG SET slowlog-max-len 100", &copy, &touch, "EXEC"]);
                added += u32::from(render(&replies[5]) != "nil-array");
            }
        };
        thread::scope(|scope| {
            [("a", "b"), ("a", "b"), ("b", "a"), ("b", "a")].map(|keys| _ = scope.spawn(move || add(keys)))
        });
        assert_eq!(server.client().run("MGET a:copy b:copy"), r#"["200" "200"]"#);
    }
}
