//! Replicas that replace their primaries, by election and on request.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use hawker_tests::cluster::Cluster;
use hawker_tests::{Client, Frame, Launch, wait_until};
use nix::sys::signal::Signal;

use super::with_every_peer;

/// Its slot is the first primary's, of up to three.
const KEY: &str = "b";

/// The first primary dies, its replica takes over with the confirmed write, and it comes back as that one's replica.
fn replace_a_dead_primary(primary: &Launch, replica: &Launch) {
    let mut cluster = Cluster::start(&[primary, primary, replica], &[replica]);
    let mut client = cluster[0].client();
    assert_eq!([client.run(&format!("RPUSH {KEY} job")), client.run("WAIT 1 0")], ["1", "1"]);
    cluster[0].kill();
    cluster.configure("cluster-node-timeout", "1000");
    cluster[3].wait_until_primary();
    cluster.configure("cluster-node-timeout", "10000");
    cluster.wait_until_agreed();
    assert_eq!(cluster[3].run(&format!("RPUSH {KEY} next")), "2");
    assert!(cluster[1].view_of(&cluster[0]).unwrap().is("fail"));

    cluster[0].restart(primary);
    cluster[0].wait_until_following(&cluster[3]);
    cluster.wait_until_agreed();
    assert_eq!(cluster[0].run("DBSIZE"), "1");
}

#[test]
fn hawker_takes_over_from_a_dead_peer() {
    with_every_peer(|peer| replace_a_dead_primary(peer, &Launch::hawker(3)));
}

#[test]
fn a_peer_takes_over_from_a_dead_hawker() {
    with_every_peer(|peer| replace_a_dead_primary(&Launch::hawker(1), peer));
}

/// Counts up on whichever node owns the key, and checks that each answer is the one after the last.
fn count(port: u16, counted: &AtomicU64, is_done: &AtomicBool) {
    let mut client = Client::connect(port);
    while !is_done.load(SeqCst) {
        match client.call(&["INCR", KEY]) {
            Frame::Integer(value) => assert_eq!(value as u64, counted.fetch_add(1, SeqCst) + 1),
            Frame::Error(error) if error.starts_with("MOVED") => {
                client = Client::connect(error.rsplit(':').next().unwrap().parse().unwrap());
            }
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn a_manual_failover_loses_no_write_in_either_direction() {
    let there_and_back = |other: &Launch| {
        let mut cluster = Cluster::start(&[other], &[&Launch::hawker(3)]);
        let (port, counted, is_done) = (cluster[0].port(), AtomicU64::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            let counter = scope.spawn(|| count(port, &counted, &is_done));
            let _stop = Raise(&is_done);
            let see_progress = || {
                let start = counted.load(SeqCst);
                wait_until("writes are taken", || counted.load(SeqCst) > start + 50 || counter.is_finished());
            };
            for (replica, primary) in [(1, 0), (0, 1)] {
                see_progress();
                cluster.fail_over(replica);
                cluster[primary].wait_until_following(&cluster[replica]);
            }
            see_progress();
        });
        // The former primaries resumed, since the pause left them nothing that their successors lacked.
        assert_eq!(cluster[1].client().info_number("sync_full"), 0);
    };
    there_and_back(&Launch::hawker(1));
    with_every_peer(there_and_back);
}

/// Ends the writer even if the test fails.
struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn force_needs_a_majority_and_takeover_needs_nobody() {
    let hawker = Launch::hawker(1);
    let mut cluster = Cluster::start(&[&hawker; 3], &[&hawker; 2]);
    cluster[0].kill();
    let refusal = "-ERR Master is down or failed, please use CLUSTER FAILOVER FORCE";
    wait_until("the link is down", || !cluster[3].view_of(&cluster[0]).unwrap().is_connected);
    assert_eq!(cluster[3].run("CLUSTER FAILOVER"), refusal);
    cluster[3].ok("CLUSTER FAILOVER FORCE");
    cluster[3].wait_until_primary();
    cluster.wait_until_agreed();

    [1, 2].into_iter().for_each(|index| cluster[index].kill());
    cluster[4].ok("CONFIG SET cluster-manual-failover-timeout 200");
    cluster[4].ok("CLUSTER FAILOVER FORCE");
    wait_until("the attempt ends", || cluster[4].server.log().contains("Manual failover timed out"));
    assert!(cluster[4].run("ROLE").starts_with(r#"["slave""#));
    cluster[4].ok("CLUSTER FAILOVER TAKEOVER");
    assert!(cluster[4].run("ROLE").starts_with(r#"["master""#));
    wait_until("the other hears of it", || cluster[3].view_of(&cluster[4]).unwrap().slots == "5461-10921");
}

#[test]
fn a_primary_takes_writes_again_if_its_replica_never_finishes() {
    let hawker = Launch::hawker(2).flags(["--cluster-manual-failover-timeout", "200"]);
    let mut cluster = Cluster::start(&[&hawker; 2], &[&hawker]);
    // Without the second primary there is no majority.
    cluster[1].kill();
    cluster[2].ok("CLUSTER FAILOVER");
    wait_until("the primary pauses", || cluster[0].server.log().contains("Pausing writes"));
    wait_until("it gives up", || cluster[0].server.log().contains("Manual failover timed out"));
    assert_eq!(cluster[0].run(&format!("INCR {KEY}")), "1");
}

#[test]
fn a_primary_without_a_majority_stops_taking_writes() {
    let hawker = Launch::hawker(2).flags(["--cluster-require-full-coverage", "no"]);
    let mut cluster = Cluster::start(&[&hawker; 3], &[]);
    assert_eq!(cluster[0].run(&format!("INCR {KEY}")), "1");
    [1, 2].into_iter().for_each(|index| cluster[index].server.signal(Signal::SIGSTOP));
    cluster[0].ok("CONFIG SET cluster-node-timeout 500");
    wait_until("the cluster is down", || cluster[0].cluster_info("cluster_state") == "fail");
    assert_eq!(cluster[0].run(&format!("INCR {KEY}")), "-CLUSTERDOWN The cluster is down");
    cluster[0].ok("CONFIG SET cluster-node-timeout 10000");
    [1, 2].into_iter().for_each(|index| cluster[index].server.signal(Signal::SIGCONT));
    cluster.wait_until_agreed();
    assert_eq!(cluster[0].run(&format!("INCR {KEY}")), "2");
}

#[test]
fn a_node_answers_pings_while_a_script_holds_its_cores() {
    let hawker = Launch::hawker(1).flags(["--busy-reply-threshold", "10"]);
    let cluster = Cluster::start(&[&hawker; 2], &[]);
    let mut runner = cluster[0].client();
    runner.send(&[["EVAL", "while true do end", "0"]]);
    wait_until("the script runs", || cluster[0].run("PING").starts_with("-BUSY"));
    let pongs = || cluster[1].cluster_info("cluster_stats_messages_pong_received").parse::<u64>().unwrap();
    let before = pongs();
    wait_until("pongs keep coming", || pongs() > before + 2);
    cluster[0].ok("SCRIPT KILL");
}
