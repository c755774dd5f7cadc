//! Moving slots with SETSLOT and MIGRATE while they are in use.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use hawker_tests::cluster::{Cluster, Node};
use hawker_tests::cluster_tool::{reshard, tag_of};
use hawker_tests::{Contents, Frame, Launch, Peer, render, wait_until};

use super::follower::Follower;
use crate::tools::expect;

const FINISH: &str = "redis.call('LREM', KEYS[1], 1, ARGV[1]) return redis.call('HINCRBY', KEYS[2], ARGV[1], 1)";

/// Sends a queue's slot there and back a few times, under two producers and two workers.
fn move_a_busy_queue(other: &Launch, tool: Option<Peer>) {
    let cluster = Cluster::start(&[&Launch::hawker(3), other], &[]);
    let (hawker, other) = (&cluster[0], &cluster[1]);
    let [waiting, active, done] = &["waiting", "active", "done"].map(|name| tag_of(0) + name);
    let (added, finished, is_over) = (AtomicUsize::new(0), AtomicUsize::new(0), AtomicBool::new(false));
    let produce = || {
        let mut client = Follower::new(hawker);
        while !is_over.load(Relaxed) {
            wait_until("the workers catch up", || added.load(Relaxed) < finished.load(Relaxed) + 20);
            let job = added.fetch_add(1, Relaxed).to_string();
            assert!(matches!(client.call(&["RPUSH", waiting, &job]), Frame::Integer(_)));
        }
    };
    let work = || {
        let mut client = Follower::new(other);
        loop {
            let job = render(&client.call(&["BLMOVE", waiting, active, "LEFT", "RIGHT", "0"]));
            if job == "\"stop\"" {
                return;
            }
            assert_eq!(render(&client.call(&["EVAL", FINISH, "2", active, done, job.trim_matches('"')])), "1");
            finished.fetch_add(1, Relaxed);
        }
    };
    let mut client = Follower::new(hawker);
    (0..100).for_each(|number| _ = client.run(&format!("SET {}{number} ballast", tag_of(0))));
    thread::scope(|scope| {
        let producers = [(); 2].map(|()| scope.spawn(produce));
        (0..2).for_each(|_| _ = scope.spawn(work));
        for (source, target) in [(hawker, other), (other, hawker)].repeat(3) {
            let before = finished.load(Relaxed);
            wait_until("jobs are done", || finished.load(Relaxed) > before + 50);
            reshard(tool, source, target, 1);
        }
        is_over.store(true, Relaxed);
        producers.into_iter().for_each(|producer| producer.join().unwrap());
        client.run(&format!("RPUSH {waiting} stop stop"));
    });
    assert_eq!(client.run(&format!("HLEN {done}")), added.into_inner().to_string());
    assert_eq!([hawker, other].map(|node| node.run("DBSIZE")), ["102", "0"]);
}

#[test]
fn a_busy_queue_moves_between_hawkers() {
    move_a_busy_queue(&Launch::hawker(1), None);
}

#[test]
fn a_busy_queue_moves_to_each_peer_and_back() {
    thread::scope(|scope| {
        scope.spawn(|| move_a_busy_queue(&Launch::redis(), None));
        Peer::each().for_each(|(peer, launch)| _ = scope.spawn(move || move_a_busy_queue(&launch, Some(peer))));
    });
}

fn move_there_and_back(other: &Launch, writes: &[&str]) {
    let cluster = Cluster::start(&[&Launch::hawker(3), other], &[]);
    let (hawker, other) = (&cluster[0], &cluster[1]);
    for write in writes {
        let reply = hawker.run(&write.replace('@', &tag_of(0)));
        assert!(!reply.starts_with('-'), "{write}: {reply}");
    }
    let contents = Contents::of(&mut hawker.client());
    for (source, target) in [(hawker, other), (other, hawker)] {
        reshard(None, source, target, 1);
        assert_eq!([source, target].map(|node| node.run("DBSIZE")), ["0".into(), writes.len().to_string()]);
    }
    Contents::of(&mut hawker.client()).assert_same(&contents, "the keys that have come back");
}

#[test]
fn every_type_moves_with_its_slot() {
    let common = [
        "SET @string 1",
        "RPUSH @list a b",
        "SADD @set a",
        "ZADD @sorted 1 a",
        "HSET @hash a 1",
        "XADD @stream 1-1 a 1",
    ];
    let (fields, array) = ("HSETEX @fields PXAT 9999999999999 FIELDS 1 a 1", "ARSET @array 7 a");
    let modules = [r#"JSON.SET @document $ {"a":[1,2]}"#, "BF.ADD @filter a"];
    let cases = [
        (Some(Launch::hawker(1)), [&common[..], &[fields, array], &modules].concat()),
        (Some(Launch::redis()), common.to_vec()),
        (Peer::Redis.launch(), [&common[..], &[fields, array]].concat()),
        (Peer::Valkey.launch(), common.to_vec()),
    ];
    thread::scope(|scope| {
        for (launch, writes) in &cases {
            launch.iter().for_each(|launch| _ = scope.spawn(|| move_there_and_back(launch, writes)));
        }
    });
}

#[test]
fn other_keys_are_served_while_a_long_queue_is_on_its_way() {
    let cluster = Cluster::start(&[&Launch::hawker(2), &Launch::hawker(2)], &[]);
    let (source, target) = (&cluster[0], &cluster[1]);
    let ([mut mover, mut pusher, mut other], mut admin) = ([(); 3].map(|()| source.client()), target.client());
    let (moving, staying) = (tag_of(0), tag_of(1));
    let queue = format!("{moving}queue");
    other.pipeline(&vec![format!("RPUSH {queue}{}", " a-job-of-some-length".repeat(1000)); 200]);
    other.run(&format!("SET {moving}neighbour 1"));
    expect(&mut admin, &format!("CLUSTER SETSLOT 0 IMPORTING {} => +OK \n CLIENT PAUSE 60000 WRITE => +OK", source.id));
    expect(&mut other, &format!("CLUSTER SETSLOT 0 MIGRATING {} => +OK", target.id));
    mover.send(&[["MIGRATE", "127.0.0.1", &target.port().to_string(), &queue, "0", "60000"]]);
    admin.wait_for_info("blocked_clients", 1);

    pusher.send(&[["RPUSH", &queue, "late"]]);
    let transcript = format!(
        r#"LLEN {queue} => 200000
        INCR {moving}neighbour => 2
        EVAL "return redis.call('RPUSH', KEYS[1] .. 'undeclared', 1)" 1 {staying}queue => 1
        EVAL "return redis.call('RPUSH', '{queue}', 1)" 1 {staying}queue => -ERR Unable to execute command 'rpush'..."#
    );
    expect(&mut other, &transcript);
    admin.run("CLIENT UNPAUSE");
    assert_eq!(render(&mover.read()), "+OK");
    assert_eq!(render(&pusher.read()), format!("-ASK 0 127.0.0.1:{}", target.port()));
    expect(&mut admin, &format!("ASKING => +OK \n LLEN {queue} => 200000"));
}

#[test]
fn atomic_slot_migration_is_refused_by_name() {
    let node = Node::start(&Launch::hawker(1));
    for command in ["MIGRATION IMPORT 0 1", "MIGRATESLOTS SLOTSRANGE 0 1 NODE x", "SYNCSLOTS SYNC x 0 1"] {
        let reply = node.run(&format!("CLUSTER {command}"));
        assert!(reply.starts_with("-ERR") && reply.contains("Hawker does not have atomic slot migration"), "{reply}");
    }
}
