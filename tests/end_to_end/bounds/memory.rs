//! What requests can make the server keep: keys beyond `maxmemory`, registrations, queued commands and scripts.

use hawker_tests::{Frame, render};

use super::{MB, assert_peak_within, run_with_value, words};
use crate::at_each_shard_count;

/// Each is short, and takes 2 MB.
const AMPLIFIERS: [&[&str]; 5] = [
    &["SETBIT k# 16000000 1"],
    &["SETRANGE k# 2000000 x"],
    &["COPY source k#", "SETRANGE k# 0 y"],
    &["EVAL return(redis.call('SETBIT',KEYS[1],16000000,1)) 1 k#"],
    &["MULTI", "SETBIT k# 16000000 1", "INCR other#", "EXEC"],
];

#[test]
fn a_pipeline_of_short_requests_stays_near_maxmemory() {
    for policy in ["noeviction", "allkeys-lru", "volatile-lru"] {
        at_each_shard_count(&["--maxmemory", "20mb", "--maxmemory-policy", policy], |server| {
            let mut client = server.client();
            for commands in AMPLIFIERS {
                client.run("FLUSHALL");
                run_with_value(&mut client, "SET source", 2 * MB);
                let numbered = |n: usize| commands.iter().map(move |command| command.replace('#', &n.to_string()));
                let replies = client.pipeline(&(0..60).flat_map(numbered).collect::<Vec<_>>());
                let is_refused = |reply: &Frame| matches!(reply, Frame::Error(text) if text.contains("OOM"));
                assert_eq!(replies.iter().any(is_refused), policy != "allkeys-lru", "{policy}: {commands:?}");
                let peak_mb = client.info_number("used_memory_peak") >> 20;
                assert!(peak_mb < 40, "{policy}: {commands:?} took {peak_mb} MB");
            }
        });
    }
}

#[test]
fn memory_that_a_pipeline_frees_is_there_for_its_next_command() {
    at_each_shard_count(&["--maxmemory", "20mb"], |server| {
        let replies = server.client().pipeline(&["SETBIT k 16000000 1", "DEL k"].repeat(40));
        assert!(replies.iter().all(|reply| matches!(reply, Frame::Integer(_))), "{replies:?}");
    });
}

#[test]
fn spent_watches_and_waits_do_not_pile_up() {
    at_each_shard_count(&[], |server| {
        let (mut client, filling) = (server.client(), "x".repeat(2000));
        let keys = |turn: usize| (0..100).map(|n| format!(" {{t}}{turn}:{n}{filling}")).collect::<String>();
        assert_peak_within(server, 40, || {
            for turn in 0..400 {
                client.pipeline(&[format!("WATCH{}", keys(turn)), "UNWATCH".into()]);
                client.run(&format!("BLPOP{} 0.001", keys(turn)));
            }
        });
    });
}

#[test]
fn registrations_count_as_their_clients_memory() {
    at_each_shard_count(&[], |server| {
        let mut observer = server.client();
        for command in ["WATCH", "SUBSCRIBE", "CLIENT TRACKING ON BCAST PREFIX"] {
            let mut client = server.client();
            run_with_value(&mut client, command, MB);
            client.run("PING");
            assert!(observer.info_number("mem_clients_normal") > MB as u64, "{command}");
            drop(client);
            observer.wait_for_info("connected_clients", 1);
        }
    });
}

#[test]
fn tiny_queued_commands_count_what_they_take() {
    at_each_shard_count(&["--client-query-buffer-limit", "1mb"], |server| {
        let mut client = server.client();
        client.send_bytes(format!("MULTI\n{}", "PING\n".repeat(20_000)).as_bytes());
        assert!(client.read_until_closed().len() < 15_000);
        assert_eq!(server.client().info_number("client_query_buffer_limit_disconnections"), 1);
    });
}

#[test]
fn scripts_from_eval_are_evicted_unless_they_are_used_or_loaded() {
    at_each_shard_count(&["--maxmemory", "16mb"], |server| {
        let mut client = server.client();
        let mut load = |body: &str| render(&client.call(&["SCRIPT", "LOAD", body])).replace('"', "");
        let [used, idle] = ["return(1)", "return(2)"].map(&mut load);
        client.pipeline(&["SCRIPT FLUSH", "EVAL return(1) 0", "EVAL return(2) 0", "EVAL return(3) 0"]);
        let loaded = client.run("SCRIPT LOAD return(3)").replace('"', "");
        for n in 0..300 {
            client.call(&[words("EVAL"), vec![format!("return {n} --{}", "x".repeat(50_000)), "0".into()]].concat());
            assert_eq!(client.run(&format!("EVALSHA {used} 0")), "1");
        }
        assert_eq!(client.run(&format!("SCRIPT EXISTS {used} {idle} {loaded}")), "[1 0 1]");
        assert!(
            client.info_number("used_memory_scripts") < 3 * MB as u64 && client.info_number("evicted_scripts") > 200
        );
        (0..4).for_each(|_| assert_eq!(server.client().run(&format!("EVALSHA {loaded} 0")), "3"));
    });
}
