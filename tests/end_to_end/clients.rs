//! What one connection does to another, and what transcripts cannot say: ids, counters and limits.

use hawker_resp::Frame;
use hawker_tests::{Client, Launch, Server, render};

use crate::key_per_shard;

fn at_one_shard_and_several(test: impl Fn(&Server)) {
    [1, 3].into_iter().for_each(|threads| test(&Server::start(threads)));
}

fn blocked_client(server: &Server, observer: &mut Client) -> (Client, String) {
    let mut client = server.client();
    let id = client.run("CLIENT ID");
    client.send(&[["BLPOP", "a", "b", "c", "0"]]);
    observer.wait_for_info("blocked_clients", 1);
    (client, id)
}

#[test]
fn client_unblock_ends_a_wait_once() {
    at_one_shard_and_several(|server| {
        let mut admin = server.client();
        for (reason, reply) in [("TIMEOUT", "nil-array"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")] {
            let (mut waiter, id) = blocked_client(server, &mut admin);
            assert_eq!(admin.run(&format!("CLIENT UNBLOCK {id} {reason}")), "1");
            assert_eq!(admin.run(&format!("CLIENT UNBLOCK {id} {reason}")), "0");
            assert_eq!(render(&waiter.read()), reply);
        }
        let (mut waiter, id) = blocked_client(server, &mut admin);
        let replies = admin.pipeline(&["RPUSH b job".into(), format!("CLIENT UNBLOCK {id}")]);
        assert_eq!(replies, [Frame::Integer(1), Frame::Integer(0)]);
        assert_eq!(render(&waiter.read()), r#"["b" "job"]"#);
    });
}

#[test]
fn a_killed_waiter_takes_nothing() {
    at_one_shard_and_several(|server| {
        let mut admin = server.client();
        let (mut waiter, id) = blocked_client(server, &mut admin);
        assert!(admin.run(&format!("CLIENT LIST ID {id}")).contains(" flags=b "));
        let replies = admin.pipeline(&[format!("CLIENT KILL ID {id}"), "RPUSH a job".into(), "LLEN a".into()]);
        assert_eq!(replies, [1, 1, 1].map(Frame::Integer));
        assert_eq!(waiter.read_until_closed(), [""; 0]);
    });
}

#[test]
fn a_stuck_subscriber_is_cut_off_and_the_others_miss_nothing() {
    for threads in [1, 3] {
        let server = Launch::hawker(threads).flags(["--client-output-buffer-limit", "pubsub 1mb 0 0"]).start();
        let [mut stuck, mut reader, mut publisher] = [(); 3].map(|()| server.client());
        stuck.run("SUBSCRIBE news");
        reader.run("SUBSCRIBE news");
        let padding = "x".repeat(64 * 1024);
        let cut_off = (0..2000).find(|number| {
            let payload = format!("{number}{padding}");
            let receivers = publisher.call(&["PUBLISH", "news", &payload]);
            assert!(matches!(reader.read(), Frame::Array(words) if words[2] == Frame::Bulk(payload.into())));
            receivers == Frame::Integer(1)
        });
        assert!(cut_off.is_some());
        assert_eq!(publisher.info_number("client_output_buffer_limit_disconnections"), 1);
    }
}

#[test]
fn invalidations_follow_a_redirect() {
    at_one_shard_and_several(|server| {
        let [mut listener, mut cacher, mut writer] = [(); 3].map(|()| server.client());
        let id = listener.run("CLIENT ID");
        listener.run("SUBSCRIBE __redis__:invalidate");
        assert_eq!(cacher.run(&format!("CLIENT TRACKING ON REDIRECT {id}")), "+OK");
        for key in key_per_shard(3) {
            cacher.run(&format!("GET {key}"));
            writer.run(&format!("SET {key} new"));
            assert_eq!(render(&listener.read()), format!(r#"["message" "__redis__:invalidate" ["{key}"]]"#));
        }
        assert_eq!(
            cacher.run("CLIENT TRACKING ON REDIRECT 9999"),
            "-ERR The client ID you want redirect to does not exist"
        );
    });
}

#[test]
fn keys_expire_without_being_touched() {
    at_one_shard_and_several(|server| {
        let mut client = server.client();
        client.pipeline(&(0..5000).map(|n| format!("SET key:{n} value PX {}", 1 + n % 50)).collect::<Vec<_>>());
        client.wait_for_info("expired_keys", 5000);
        assert_eq!(client.run("DBSIZE"), "0");
    });
}

#[test]
fn info_adds_up_the_commands_of_all_shards() {
    at_one_shard_and_several(|server| {
        let mut client = server.client();
        let keys = key_per_shard(3);
        keys.iter().for_each(|key| _ = client.run(&format!("LPUSH {key} job")));
        client.pipeline(&[format!("MGET {}", keys.join(" ")), format!("GET {}", keys[2]), "GET".into()]);
        assert!(client.info("cmdstat_lpush").starts_with("calls=3,"));
        assert!(client.info("cmdstat_mget").starts_with("calls=1,"));
        assert!(client.info("cmdstat_get").ends_with("rejected_calls=1,failed_calls=1"));
        assert!(client.info("latency_percentiles_usec_lpush").starts_with("p50="));
        assert_eq!(
            (client.info("errorstat_WRONGTYPE"), client.info("db0")),
            ("count=1".into(), "keys=3,expires=0,avg_ttl=0,subexpiry=0".into())
        );
        client.run("CONFIG RESETSTAT");
        assert_eq!((client.info_number("total_error_replies"), client.info_number("keyspace_hits")), (0, 0));
    });
}

#[test]
fn command_docs_describes_every_command() {
    let server = Server::start(1);
    let mut client = server.client();
    let Frame::Array(docs) = client.call(&["COMMAND", "DOCS"]) else { panic!("COMMAND DOCS gives an array") };
    assert_eq!((docs.len() / 2).to_string(), client.run("COMMAND COUNT"));
    assert!(
        hawker_engine::command_table().rows().iter().all(|row| row.summary.ends_with('.') && !row.since.is_empty())
    );
}
