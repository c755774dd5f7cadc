//! The register stays exact wherever the keys go.

use hawker_tests::{Launch, Server, wait_until};

use super::{fields, keys, number, rows};
use crate::key_per_shard;
use crate::tools::expect;

const COUNTS: &str = "length backlog jobs-in jobs-out";

#[test]
fn counts_go_along_with_loans_and_moves() {
    let (server, names) = (Server::start(3), key_per_shard(3));
    let (client, mut jobs) = (&mut server.client(), 0);
    let [a, b, c] = [0, 1, 2].map(|shard| &names[shard]);
    let turn = [format!("LPUSH {a} 1"), format!("LMOVE {a} {b} RIGHT LEFT"), format!("LMOVE {b} {c} RIGHT LEFT")];
    wait_until("a key has moved", || {
        client.pipeline(&turn.iter().cycle().take(300).collect::<Vec<_>>());
        jobs += 100;
        client.info_number("key_moves") > 0
    });
    assert!(client.info_number("loans") > 0);
    let passed = format!("0 0 {jobs} {jobs}");
    assert_eq!(
        [a, b, c].map(|key| fields(client, key, COUNTS)),
        [passed.clone(), passed, format!("{jobs} {jobs} {jobs} 0")]
    );
}

#[test]
fn a_script_that_is_undone_counts_once() {
    let (server, names) = (Server::start(3), key_per_shard(3));
    let (client, queue) = (&mut server.client(), &names[0]);
    client.run(&format!("RPUSH {queue}{}", " a-job-that-is-long-enough".repeat(200)));
    let script = "redis.call('RPUSH', KEYS[1], 1, 2) redis.call('LPOP', KEYS[1]) return redis.call('INCR', ARGV[1])";
    client.call(&["EVAL", script, "1", queue, &format!("{{{queue}}}near")]);
    client.call(&["EVAL", script, "1", queue, &names[1]]);
    assert_eq!(["scripts_on_one_shard", "scripts_strayed"].map(|name| client.info_number(name)), [1, 1]);
    assert_eq!(fields(client, queue, COUNTS), "202 202 204 2");
}

#[test]
fn the_register_follows_any_writes() {
    for shards in [1, 3] {
        let (server, rng) = (Server::start(shards), &mut fastrand::Rng::with_seed(shards as u64));
        let client = &mut server.client();
        let forms = "RPUSH A 1 2 3|LPUSH A 2|LPUSH A 1 3|LPOP A|RPOP A 2|LMOVE A B LEFT RIGHT|LREM A 0 2|LREM A -1 3|LTRIM A 1 -2\
            |LINSERT A AFTER 1 2|ZADD A 1 a 2 b 3 c|ZPOPMIN A|ZREM A b|ZUNIONSTORE A 1 B|SORT A ALPHA STORE B|RENAME A B\
            |COPY A B REPLACE|MOVE A 1|SWAPDB 0 1|DEL A|SET A 1|PEXPIREAT A 1|LMPOP 2 A B LEFT COUNT 2";
        let (forms, mut checked) = (forms.split('|').collect::<Vec<_>>(), 0);
        for _ in 0..100 {
            let command = |_| {
                let form = forms[rng.usize(..forms.len())];
                let word = |word| if let "A" | "B" = word { format!("k{}", rng.u8(..6)) } else { word.into() };
                form.split(' ').map(word).collect::<Vec<String>>().join(" ")
            };
            client.pipeline(&(0..20).map(command).collect::<Vec<_>>());
            for row in rows(client, "QUEUES 100") {
                assert_eq!(row["backlog"], row["length"], "{row:?}");
                assert_eq!(row["oldest-ms"] == "nil", row["length"] == "0", "{row:?}");
                checked += 1;
            }
        }
        assert!(checked > 200);
    }
}

#[test]
fn what_the_log_replays_is_not_counted_as_new() {
    let folder = tempfile::tempdir().unwrap();
    let launch = Launch::hawker(3).in_folder(folder.path()).flags(["--appendonly", "yes", "--appendfsync", "always"]);
    launch.start().client().pipeline(&["RPUSH list 1 2 3", "LPOP list", "ZADD due 1 a 2 b", "ZPOPMIN due"]);
    let restarted = launch.start();
    let client = &mut restarted.client();
    client.wait_for_info("loading", 0);
    assert_eq!(keys(client, "QUEUES"), "list due");
    let names = "backlog jobs-in jobs-out waited-count last-pop-ms oldest-is-minimum";
    assert_eq!(fields(client, "list", names), "2 0 0 0 nil 1");
    client.run("LPOP list");
    assert_eq!(fields(client, "list", COUNTS), "1 1 0 1");
}

#[test]
fn a_spilled_queue_is_described_without_reading_it() {
    let server = Launch::hawker(2).flags(["--queue-spill-limit", "1gb", "--queue-spill-everything", "yes"]).start();
    let client = &mut server.client();
    client.run(&format!("RPUSH list{}", " job".repeat(500)));
    client.pipeline(&["XADD stream * a 1"; 500]);
    client.run("XGROUP CREATE stream g 0");
    wait_until("both are spilled", || ["list", "stream"].iter().all(|key| number(client, key, "spilled-bytes") > 0));
    assert_eq!([fields(client, "list", COUNTS), fields(client, "stream", "backlog")], ["500 500 500 0", "500"]);
    assert!(number(client, "stream", "oldest-ms") < 600_000);
    assert_eq!(client.info_number("queue_spill_reads"), 0);
}

#[test]
fn a_replica_and_a_restarted_server_know_the_queues() {
    let folder = tempfile::tempdir().unwrap();
    let launch = Launch::hawker(3).in_folder(folder.path());
    let mut primary = launch.start();
    let client = &mut primary.client();
    client.pipeline(&["RPUSH list 1 2 3", "XADD stream * a 1", "XADD stream * a 2", "XGROUP CREATE stream g 0"]);
    client.pipeline(&["ZADD bull:mail:prioritized 1 a", "ZADD board 1 a"]);
    let replica = Launch::hawker(2).flags(["--replicaof", "127.0.0.1", &primary.port.to_string()]).start();
    let copy = &mut replica.client();
    wait_until("the replica follows", || copy.info("master_link_status") == "up");
    client.pipeline(&[
        "RPUSH list 4 5",
        "BLMOVE list working LEFT LEFT 0",
        "XREADGROUP GROUP g c COUNT 1 STREAMS stream >",
    ]);
    expect(client, "WAIT 1 0 => 1");
    assert_eq!(keys(copy, "QUEUES"), "list stream bull:mail:prioritized working");
    assert_eq!([fields(copy, "list", COUNTS), fields(copy, "stream", COUNTS)], ["4 4 2 1", "2 1 0 1"]);
    assert_eq!(fields(copy, "working", "working-list abandoned"), "1 0");

    client.send(&[["SHUTDOWN", "SAVE"]]);
    primary.wait_for_exit();
    let restarted = launch.start();
    let client = &mut restarted.client();
    client.wait_for_info("loading", 0);
    assert_eq!(keys(client, "QUEUES"), "list stream bull:mail:prioritized working");
    assert_eq!(fields(client, "list", "backlog oldest-is-minimum"), "4 1");
    assert_eq!(fields(client, "stream", "backlog oldest-is-minimum"), "1 0");
}
