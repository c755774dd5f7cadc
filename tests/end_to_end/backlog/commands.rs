//! Commands that reach into the part of a queue that is on disk.

use hawker_tests::{Client, Frame, Launch};
use tempfile::TempDir;

use super::{SPILL_EVERYTHING, hawker, wait_for_spilling};

fn fill(client: &mut Client) {
    let element = |n: usize| format!("{}{}", n % 700, "0".repeat(60));
    let pushes = (0..2000).map(|n| format!("RPUSH list {}", element(n)));
    let adds = (1..=1000).map(|n| format!("XADD stream {n}-1 job {}", element(n)));
    let groups = ["XGROUP CREATE stream g 0", "XREADGROUP GROUP g ann COUNT 400 STREAMS stream >"].map(String::from);
    client.pipeline(&pushes.chain(adds).chain(groups).collect::<Vec<_>>());
}

/// Each runs as one pipeline, with `#` for sixty zeros.
const REQUESTS: &[&str] = &[
    "LINDEX list 1000",
    "LRANGE list 300 900",
    "LPOS list 650# RANK -2",
    "LPOS list 5# COUNT 0 MAXLEN 1500",
    "LSET list 1200 new",
    "LINSERT list AFTER 500# new",
    "LREM list 2 400#",
    "LREM list 0 300#",
    "SORT list ALPHA LIMIT 5 5",
    "SORT list BY nosort LIMIT 900 3 DESC",
    "RPOP list 300",
    "LMPOP 2 none list LEFT COUNT 150",
    "BLMOVE list other RIGHT LEFT 0",
    "MULTI | LINDEX list 700 | LPOP list 100 | LPOP list 100 | RPUSH other x | EXEC",
    "WATCH other | MULTI | BRPOP list other 0 | LRANGE list 500 510 | EXEC",
    "LTRIM list 130 -130",
    "COPY list copy | RENAME copy moved | LRANGE moved 0 -1",
    "DUMP list",
    "XRANGE stream 450 620",
    "XREVRANGE stream 800 - COUNT 200",
    "XREAD COUNT 100 STREAMS stream 700",
    "XREADGROUP GROUP g bob COUNT 150 STREAMS stream >",
    "XREADGROUP GROUP g ann COUNT 5 STREAMS stream 200",
    "XCLAIM stream g bob 0 20-1 300-1",
    "XAUTOCLAIM stream g cat 0 100 COUNT 120",
    "XDEL stream 333-1 666-1",
    "XAUTOCLAIM stream g dan 0 0 COUNT 400 JUSTID",
    "XACKDEL stream g IDS 2 150-1 250-1",
    "XTRIM stream MINID ~ 180",
    "XADD stream MAXLEN 600 2000-1 job last",
    "XTRIM stream MAXLEN 450 DELREF",
    "XINFO STREAM stream",
];

#[test]
fn every_command_gives_the_same_reply_and_none_holds_its_shard() {
    for threads in [1, 3] {
        let folder = TempDir::new().unwrap();
        let servers = [hawker(threads, &folder).flags(SPILL_EVERYTHING).start(), Launch::hawker(1).start()];
        let [mut spilled, mut plain] = servers.each_ref().map(|server| server.client());
        [&mut spilled, &mut plain].into_iter().for_each(fill);
        assert_eq!(spilled.run("CONFIG RESETSTAT"), "+OK");
        for requests in REQUESTS {
            wait_for_spilling(&mut spilled);
            let pipeline: Vec<_> = requests.split(" | ").map(|it| it.replace('#', &"0".repeat(60))).collect();
            let replies = plain.pipeline(&pipeline);
            assert!(!replies.iter().any(|reply| matches!(reply, Frame::Error(_))), "{requests}: {replies:?}");
            assert!(spilled.pipeline(&pipeline) == replies, "{requests}");
            assert_eq!(spilled.info_number("queue_spill_blocking_reads"), 0, "{requests}");
        }
        // A chunk that was just read, or read ahead, is still at hand.
        assert!(spilled.info_number("queue_spill_waits") >= REQUESTS.len() as u64 / 2);

        wait_for_spilling(&mut spilled);
        let script = ["EVAL", "return redis.call('LRANGE', KEYS[1], 0, -1)", "1", "list"];
        assert!(spilled.call(&script) == plain.call(&script));
        assert!(spilled.info_number("queue_spill_blocking_reads") > 0);
    }
}

#[test]
fn blocked_clients_are_served_from_a_queue_that_arrives_spilled() {
    let folder = TempDir::new().unwrap();
    let server = hawker(3, &folder).flags(SPILL_EVERYTHING).start();
    let [mut client, mut mover, mut popper] = [(); 3].map(|()| server.client());
    client.run("RPUSH waiting a b c");
    mover.send(&[["BLMOVE", "jobs", "working", "LEFT", "LEFT", "0"]]);
    client.wait_for_info("blocked_clients", 1);
    popper.send(&[["BLPOP", "jobs", "0"]]);
    client.wait_for_info("blocked_clients", 2);
    wait_for_spilling(&mut client);
    assert_eq!(client.run("RENAME waiting jobs"), "+OK");
    let replies = [mover.read(), popper.read()].map(|reply| hawker_tests::render(&reply));
    assert_eq!(replies, [r#""a""#, r#"["jobs" "b"]"#]);
}

#[test]
fn a_command_on_keys_that_it_does_not_name_keeps_its_place_behind_one_that_waits_for_the_disk() {
    const SCRIPT: &str = "EVAL return(redis.call('DEL','jo'..'bs')) 0";
    for threads in [1, 3] {
        let server = hawker_tests::Launch::hawker(threads).flags(super::SPILL_EVERYTHING).start();
        let mut client = server.client();
        for later in [&["FLUSHALL"][..], &["SWAPDB 0 1"], &[SCRIPT], &["MULTI", "FLUSHDB", "INFO server", "EXEC"]] {
            client.pipeline(&["FLUSHALL", "RPUSH jobs a b c"]);
            super::wait_for_spilling(&mut client);
            let replies = client.pipeline(&[&["LPOP jobs"], later, &["EXISTS jobs"]].concat());
            let ends = [&replies[0], &replies[replies.len() - 1]].map(hawker_tests::render);
            assert_eq!(ends, [r#""a""#, "0"], "{later:?} on {threads} threads");
        }
    }
}
