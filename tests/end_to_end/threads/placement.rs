//! Keys that are used together come to share a shard, and a connection comes to the core of its keys.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use hawker_tests::{Client, Frame, render, wait_until};

use super::{SHARDS, start};
use crate::tools::expect;
use crate::{available_drivers, key_per_shard};

/// Passes some jobs through a queue and a working list. Gives how many keys were lent and how many commands hopped.
fn work(worker: &mut Client, observer: &mut Client, queue: &str, working: &str) -> [u64; 2] {
    let counts = |observer: &mut Client| ["loans", "hops"].map(|field| observer.info_number(field));
    let before = counts(observer);
    let job =
        [format!("LPUSH {queue} job"), format!("LMOVE {queue} {working} LEFT LEFT"), format!("LREM {working} 1 job")];
    for _ in 0..5 {
        let replies = worker.pipeline(&job.iter().cycle().take(60).collect::<Vec<_>>());
        assert!(replies.chunks(3).all(|replies| render(&replies[1]) == r#""job""# && replies[2] == Frame::Integer(1)));
    }
    let after = counts(observer);
    [after[0] - before[0], after[1] - before[1]]
}

#[test]
fn a_worker_its_queue_and_its_working_list_end_up_together_and_again_when_the_load_changes() {
    for driver in available_drivers() {
        let (server, keys) = (start(&["--io", driver]), key_per_shard(SHARDS));
        let (mut worker, mut observer) = (server.client(), server.client());
        let id = worker.run("CLIENT ID");
        expect(&mut worker, "CLIENT SETNAME worker => +OK \n SELECT 2 => +OK");
        for working in [&keys[1], "{a}working", "{b}working", "{c}working"] {
            wait_until("nothing is lent or hops", || work(&mut worker, &mut observer, &keys[0], working) == [0, 0]);
        }
        assert!((2..=8).contains(&observer.info_number("key_moves")));
        assert!((1..=8).contains(&observer.info_number("connection_moves")));
        assert_eq!(worker.run("CLIENT ID"), id);
        assert!(observer.run(&format!("CLIENT LIST ID {id}")).contains("name=worker"));
        assert!(worker.run("CLIENT INFO").contains(" db=2 "));
    }
}

#[test]
fn nothing_moves_when_the_settings_say_so() {
    let (server, keys) = (start(&["--move-keys", "no", "--move-connections", "no"]), key_per_shard(SHARDS));
    let (mut worker, mut observer) = (server.client(), server.client());
    let started_ms = observer.info_number("server_time_usec") / 1000;
    wait_until("there has been time for it", || {
        assert!(work(&mut worker, &mut observer, &keys[1], &keys[2])[0] > 0);
        observer.info_number("server_time_usec") / 1000 > started_ms + 400
    });
    assert_eq!(["key_moves", "connection_moves"].map(|field| observer.info_number(field)), [0, 0]);
}

#[test]
fn a_key_moves_in_every_database_with_its_deadline_waiters_and_watchers_and_goes_home_for_a_load() {
    let (server, keys) = (start(&[]), key_per_shard(SHARDS));
    let [mut worker, mut observer, mut waiter, mut watcher] = [(); 4].map(|()| server.client());
    let (tagged, moved) = (format!("{{{}}}queue", keys[0]), &keys[1]);
    expect(&mut observer, &format!("SELECT 1 => +OK \n SET {moved} kept EX 1000 => +OK"));
    expect(&mut watcher, &format!("SELECT 2 => +OK \n WATCH {moved} => +OK"));
    waiter.send(&[&["SELECT", "3"][..], &["BLPOP", moved, "0"]]);
    observer.wait_for_info("blocked_clients", 1);
    wait_until("the key has moved", || work(&mut worker, &mut observer, &tagged, moved)[0] == 0);
    assert_eq!(observer.info_number("keys_away_from_home"), 1);

    expect(
        &mut worker,
        &format!("SELECT 2 => +OK \n SET {moved} 1 => +OK \n SELECT 3 => +OK \n RPUSH {moved} job => 1"),
    );
    assert_eq!(render(&[waiter.read(), waiter.read()][1]), format!(r#"["{moved}" "job"]"#));
    expect(&mut watcher, "MULTI => +OK \n EXEC => nil-array");
    let check = format!("GET {moved} => \"kept\" \n KEYS * => [\"{moved}\"] \n EXPIRE {moved} 2000 XX => 1");
    expect(&mut observer, &format!("{check} \n DEBUG RELOAD => +OK \n {check}"));
}

#[test]
fn a_connection_that_keeps_moving_loses_nothing_and_is_always_found() {
    for driver in available_drivers() {
        let (server, keys) = (start(&["--io", driver]), key_per_shard(SHARDS));
        let (is_over, mut observer) = (AtomicBool::new(false), server.client());
        let workers = [(); 8].map(|()| server.client());
        observer.wait_for_info("connected_clients", 9);
        thread::scope(|scope| {
            for (number, mut worker) in workers.into_iter().enumerate() {
                let (is_over, keys) = (&is_over, &keys);
                scope.spawn(move || {
                    let (mut counts, value) = ([0; SHARDS], "x".repeat(100_000));
                    // Its replies are still being written when it moves.
                    for turn in (0..4000).take_while(|_| !is_over.load(Relaxed)) {
                        let (count, key) =
                            (&mut counts[turn / 3 % SHARDS], format!("{{{}}}{number}", keys[turn / 3 % SHARDS]));
                        (0..40).for_each(|_| worker.send(&[&["INCR", &key][..]]));
                        worker.send(&[["ECHO", &value]]);
                        assert!((0..40).all(|step| worker.read() == Frame::Integer(*count + step + 1)));
                        assert!(matches!(worker.read(), Frame::Bulk(echo) if echo == value.as_bytes()));
                        *count += 40;
                    }
                });
            }
            let mut listed = Vec::new();
            wait_until("connections have moved often", || {
                listed.push(observer.run("CLIENT LIST").matches(" addr=").count());
                observer.info_number("connection_moves") >= 30
            });
            is_over.store(true, Relaxed);
            assert!(listed.iter().all(|&count| count == 9), "{listed:?}");
        });
        observer.wait_for_info("connected_clients", 1);
    }
}
