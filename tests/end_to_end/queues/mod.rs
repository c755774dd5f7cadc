//! The register of queues, as QUEUES shows it.

mod exactness;
mod prometheus;

use std::collections::BTreeMap;

use hawker_tests::{Client, Frame, render, wait_until};

use crate::at_each_shard_count;
use crate::tools::expect;

/// One queue's fields, as they are rendered.
type Row = BTreeMap<String, String>;

fn rows(client: &mut Client, command: &str) -> Vec<Row> {
    let items = |frame| if let Frame::Array(items) = frame { items } else { panic!("{} is no array", render(&frame)) };
    let text = |frame: &Frame| render(frame).trim_matches('"').to_owned();
    let row = |frame| items(frame).chunks(2).map(|pair| (text(&pair[0]), text(&pair[1]))).collect();
    items(client.call(&command.split(' ').collect::<Vec<_>>())).into_iter().map(row).collect()
}

fn keys(client: &mut Client, command: &str) -> String {
    rows(client, command).iter().map(|row| &*row["key"]).collect::<Vec<_>>().join(" ")
}

/// The named fields of one queue.
#[track_caller]
fn fields(client: &mut Client, key: &str, names: &str) -> String {
    let row = rows(client, &format!("QUEUES MATCH {key}")).pop().unwrap_or_else(|| panic!("{key} is not shown"));
    names.split(' ').map(|name| &*row[name]).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn number(client: &mut Client, key: &str, name: &str) -> u64 {
    fields(client, key, name).parse().unwrap()
}

#[test]
fn a_queue_is_a_key_that_is_used_as_one() {
    at_each_shard_count(&[], |server| {
        let (mut client, mut worker) = (server.client(), server.client());
        client.pipeline(&["RPUSH grows 1 2 3 4 5", "ZADD popped 1 a 2 b 3 c 4 d 5 e", "ZPOPMIN popped"]);
        client.pipeline(&[
            "XADD read * a 1",
            "XGROUP CREATE read g 0",
            "RPUSH emptied 1 2",
            "LPOP emptied",
            "LPOP emptied",
        ]);
        client.pipeline(&["ZADD board 1 a 2 b", "XADD audit * a 1", "LPUSH log 1 2 3", "LTRIM log 0 1"]);
        client.pipeline(&["LPUSH ends 1", "RPUSH ends 2", "RPUSH reply 1", "LPOP reply"]);
        worker.send(&[["BLPOP", "awaited", "0"]]);
        client.wait_for_info("blocked_clients", 1);
        assert_eq!(keys(&mut client, "QUEUES"), "awaited grows popped read emptied");

        expect(&mut client, r#"CONFIG SET queue-keys "board late:* -gr* -awaited" => +OK"#);
        client.run("ZADD late:1 1 a 2 b 3 c");
        assert_eq!(keys(&mut client, "QUEUES ORDER length"), "popped late:1 board read emptied");
        assert_eq!(keys(&mut client, "QUEUES 1 MATCH *e[ad]* ORDER length"), "popped");
        expect(
            &mut client,
            "QUEUES 0 => -ERR count should be greater than 0
             QUEUES many => -ERR count should be greater than 0
             QUEUES 1 2 => -ERR syntax error
             QUEUES ORDER => -ERR syntax error
             QUEUES ORDER size => -ERR syntax error
             FLUSHALL => +OK
             QUEUES => []",
        );
    });
}

#[test]
fn ages_and_waits_follow_the_jobs() {
    at_each_shard_count(&["--queue-stall-seconds", "1"], |server| {
        let client = &mut server.client();
        client.pipeline(&["LPUSH q first old", "RPOP q"]);
        wait_until("the queue has stalled", || fields(client, "q", "problems") == r#"["no-worker"]"#);
        client.run("LPUSH q new newer");
        assert!(number(client, "q", "oldest-ms") >= 1000 && number(client, "q", "last-pop-ms") >= 1000);
        // Taking the newest, or one from the middle, leaves the oldest as it is.
        client.pipeline(&["LPOP q", "LPUSH q newest", "LREM q 1 new"]);
        let oldest_ms = number(client, "q", "oldest-ms");
        assert!(oldest_ms >= 1000);
        client.run("RPOP q");
        assert!(number(client, "q", "waited-max-ms") >= oldest_ms);
        let names = "length backlog jobs-in jobs-out waited-count oldest-is-minimum";
        assert_eq!(fields(client, "q", names), "1 1 5 4 4 0");
        assert!(fields(client, "q", "in-per-second").parse::<f64>().unwrap() > 0.0);
        client.pipeline(&["RPOP q", "LPUSH q a b", "DEL q"]);
        assert_eq!(
            fields(client, "q", "type length jobs-in jobs-out oldest-ms drain-ms problems"),
            "none 0 7 7 nil 0 []"
        );
    });
}

#[test]
fn a_stream_shows_each_groups_lag_and_the_consumers_that_have_gone_quiet() {
    at_each_shard_count(&["--queue-stall-seconds", "1"], |server| {
        let (client, mut worker) = (&mut server.client(), server.client());
        client.pipeline(&["XGROUP CREATE s fast $ MKSTREAM", "XGROUP CREATE s slow $"]);
        client.pipeline(&["XADD s * a 1"; 5]);
        client.pipeline(&[
            "XREADGROUP GROUP fast alive NOACK STREAMS s >",
            "XREADGROUP GROUP slow dead COUNT 2 STREAMS s >",
        ]);
        worker.send(&[["XREADGROUP", "GROUP", "fast", "alive", "BLOCK", "0", "STREAMS", "s", ">"]]);
        client.wait_for_info("blocked_clients", 1);
        wait_until("both show", || fields(client, "s", "problems") == r#"["no-worker" "quiet-consumer"]"#);
        assert_eq!(fields(client, "s", "length backlog jobs-in jobs-out waited-count waiters"), "5 3 5 2 7 1");
        let groups = fields(client, "s", "groups");
        for part in [
            r#"[["name" "slow" "lag" 3 "pending" 2 "consumers" 1 "#,
            r#""quiet-pending" 2 "holders" [["name" "dead" "pending" 2 "#,
            r#"["name" "fast" "lag" 0 "pending" 0 "consumers" 1 "oldest-ms" nil "no-worker-ms" 0 "#,
        ] {
            assert!(groups.contains(part), "{part} is not in {groups}");
        }
    });
}

#[test]
fn a_cancelled_job_neither_hides_a_backlog_nor_inflates_one() {
    for threads in [1, 3] {
        let server = hawker_tests::Server::start(threads);
        let mut client = server.client();
        client.run("XGROUP CREATE events g 0 MKSTREAM");
        let pushes = (1..=5000).flat_map(|n| [format!("RPUSH jobs {n}"), format!("XADD events {n}-0 job {n}")]);
        client.pipeline(&pushes.collect::<Vec<_>>());
        client.pipeline(&["LREM jobs 1 78", "LPUSH jobs urgent", "XDEL events 4999-0"]);
        assert_eq!(number(&mut client, "jobs", "backlog"), 5000);
        client.run("XREADGROUP GROUP g c COUNT 500 NOACK STREAMS events >");
        assert!(number(&mut client, "events", "backlog").abs_diff(4499) < 10);
        client.run("XREADGROUP GROUP g c COUNT 4490 NOACK STREAMS events >");
        assert_eq!(number(&mut client, "events", "backlog"), 9);
    }
}

#[test]
fn a_read_with_noack_counts_as_a_pop() {
    at_each_shard_count(&[], |server| {
        let client = &mut server.client();
        client.pipeline(&["XGROUP CREATE s g $ MKSTREAM", "XADD s * a 1"]);
        assert_eq!(fields(client, "s", "last-pop-ms"), "nil");
        client.run("XREADGROUP GROUP g c NOACK STREAMS s >");
        assert!(number(client, "s", "last-pop-ms") < 600_000);
    });
}

#[test]
fn a_working_list_shows_the_jobs_whose_mover_has_gone() {
    at_each_shard_count(&[], |server| {
        let (client, mut dead, mut alive) = (&mut server.client(), server.client(), server.client());
        dead.send(&[["BLMOVE", "q", "working", "RIGHT", "LEFT", "0"]]);
        client.wait_for_info("blocked_clients", 1);
        client.run("LPUSH q a b c");
        assert_eq!(render(&dead.read()), r#""a""#);
        alive.pipeline(&["BLMOVE q working RIGHT LEFT 0", "BLMOVE q working RIGHT LEFT 0", "LREM working -1 b"]);
        assert_eq!(fields(client, "working", "length working-list abandoned problems"), "2 1 0 []");
        drop(dead);
        client.wait_for_info("connected_clients", 2);
        assert_eq!(fields(client, "working", "abandoned problems"), r#"1 ["abandoned"]"#);
        client.run("LREM working 0 a");
        assert_eq!(fields(client, "working", "length abandoned"), "1 0");
    });
}

#[test]
fn reply_lists_hide_no_queue() {
    at_each_shard_count(&[], |server| {
        let client = &mut server.client();
        client.pipeline(&["RPUSH served 1 2", "LPOP served", "LPOP served"]);
        for start in (0..10_000).step_by(500) {
            let requests =
                (start..start + 500).flat_map(|n| [format!("RPUSH reply:{n} 1"), format!("BLPOP reply:{n} 0")]);
            client.pipeline(&requests.collect::<Vec<_>>());
        }
        client.pipeline(&["RPUSH late 1"; 20]);
        assert_eq!(keys(client, "QUEUES 100"), "late served");
    });
}

#[test]
fn a_user_is_shown_only_the_keys_that_it_may_read() {
    at_each_shard_count(&[], |server| {
        let client = &mut server.client();
        client.pipeline(&["RPUSH secret 1 2 3", "RPUSH written 1 2", "RPUSH own 1"]);
        client.pipeline(&["ACL SETUSER u on nopass +queues %R~own %W~written", "AUTH u any"]);
        assert_eq!(keys(client, "QUEUES 1"), "own");
    });
}
