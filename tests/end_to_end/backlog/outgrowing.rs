//! Queues that are several times as large as `maxmemory`.

use hawker_tests::{Contents, Frame, wait_until};
use tempfile::TempDir;

use super::{LIST, Queue, SPILLING, STREAM, hawker, json_job, spill_files};
use crate::persistence::wait_for_rewrite;
use crate::replication::{catch_up, replica_of};

const JOBS: usize = 1400;

#[test]
fn jobs_come_out_in_order_and_no_key_is_evicted_for_them() {
    for (threads, io, policy) in [(1, "auto", "noeviction"), (3, "epoll", "allkeys-lru")] {
        let folder = TempDir::new().unwrap();
        let server = hawker(threads, &folder).flags(SPILLING).flags(["--io", io, "--maxmemory-policy", policy]).start();
        let mut client = server.client();
        client.run("DEBUG POPULATE 1000");
        let queues = [LIST, STREAM, Queue { key: "json", job: json_job, ..LIST }];
        for round in 0..3 {
            queues.iter().for_each(|queue| queue.push(&mut client, round * JOBS..(round + 1) * JOBS));
            queues.iter().for_each(|queue| queue.expect(&mut client, round * JOBS / 2..(round + 1) * JOBS / 2));
        }
        assert!(client.info_number("queue_spilled_bytes") > (JOBS * 3 * 4096) as u64);
        assert!(client.info_number("used_memory_peak") < 6 << 20, "{}", client.info("used_memory_peak"));
        assert_eq!((spill_files(&folder).len(), client.info("queue_spill_status")), (1, "ok".into()));
        queues.iter().for_each(|queue| queue.expect(&mut client, 3 * JOBS / 2..3 * JOBS));
        assert_eq!((client.run("DBSIZE"), client.info_number("evicted_keys")), ("1001".into(), 0));
        assert_eq!(client.run("XTRIM events MAXLEN 0"), (3 * JOBS).to_string());
        wait_until("the spill file is removed", || spill_files(&folder).is_empty());
    }
}

#[test]
fn many_queues_that_are_each_short_are_spilled_too() {
    let folder = TempDir::new().unwrap();
    let server = hawker(2, &folder).flags(SPILLING).start();
    let mut client = server.client();
    let queues = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"].map(|key| Queue { key, ..LIST });
    queues.iter().for_each(|queue| queue.push(&mut client, 0..200));
    queues.iter().for_each(|queue| queue.expect(&mut client, 0..200));
}

#[test]
fn a_queue_that_is_always_on_loan_is_spilled() {
    let folder = TempDir::new().unwrap();
    let server = hawker(4, &folder).flags(SPILLING).start();
    let mut client = server.client();
    LIST.push(&mut client, 0..JOBS);
    for source in ["jobs", "a", "b"].windows(2) {
        let moves = vec![format!("LMOVE {} {} RIGHT LEFT", source[0], source[1]); 100];
        (0..JOBS / 100)
            .flat_map(|_| client.pipeline(&moves))
            .for_each(|it| assert!(matches!(it, Frame::Bulk(_)), "{it:?}"));
    }
    Queue { key: "b", ..LIST }.expect(&mut client, 0..JOBS);
}

#[test]
fn one_command_may_change_every_chunk() {
    const JOBS: usize = 10_000;
    let (folder, bytes_max) = (TempDir::new().unwrap(), (JOBS * 4096 / 2) as u64);
    let launch = hawker(2, &folder).flags(SPILLING).flags(["--appendonly=yes", "--auto-aof-rewrite-percentage=0"]);
    let server = launch.start();
    let mut client = server.client();
    for start in (0..JOBS).step_by(10) {
        LIST.push(&mut client, start..start + 10);
        client.run("LPUSH jobs cancelled");
    }
    STREAM.push(&mut client, 0..JOBS);
    let doomed = (0..JOBS).rev().step_by(10).map(|number| format!("{}-1", number + 1)).collect::<Vec<_>>().join(" ");
    let script = "local n = 0 while redis.call('LMOVE', KEYS[1], KEYS[2], 'RIGHT', 'LEFT') do n = n + 1 end return n";
    for (request, count) in [
        (vec!["LREM", "jobs", "0", "cancelled"], JOBS / 10),
        (["XDEL", "events"].into_iter().chain(doomed.split(' ')).collect(), JOBS / 10),
        (vec!["EVAL", script, "2", "jobs", "moved"], JOBS),
    ] {
        let before_bytes = server.process().peak_resident_bytes();
        assert_eq!(client.call(&request), Frame::Integer(count as i64));
        let grown_bytes = server.process().peak_resident_bytes().saturating_sub(before_bytes);
        assert!(grown_bytes < bytes_max, "{} took {grown_bytes} bytes", request[0]);
    }
    // In the log, the script is one long transaction.
    let peak_bytes = server.process().peak_resident_bytes();
    drop(server);
    let server = launch.start();
    let mut client = server.client();
    client.wait_for_info("loading", 0);
    assert!(client.info_number("used_memory_peak") < bytes_max, "{}", client.info("used_memory_peak"));
    // Loading takes about 30 MB for its own buffers.
    assert!(server.process().peak_resident_bytes() < peak_bytes + 3 * bytes_max);
    Queue { key: "moved", ..LIST }.expect(&mut client, 0..JOBS);
    for start in (0..JOBS).step_by(10) {
        STREAM.expect(&mut client, start..start + 9);
    }
}

#[test]
fn snapshots_the_log_and_replicas_hold_it_all_within_their_own_limits() {
    let [folder, replicas_folder] = [(); 2].map(|()| TempDir::new().unwrap());
    let launch = |threads, folder| hawker(threads, folder).flags(SPILLING).flags(["--repl-diskless-sync-delay", "0"]);
    let check = |client: &mut hawker_tests::Client, digest: &str| {
        client.wait_for_info("loading", 0);
        assert_eq!(client.run("DEBUG DIGEST"), digest);
        assert!(client.info_number("queue_spilled_bytes") > (JOBS * 4096) as u64);
        assert!(client.info_number("used_memory") < 8 << 20, "{}", client.info("used_memory"));
    };
    let server = launch(2, &folder).start();
    let mut client = server.client();
    [LIST, STREAM].iter().for_each(|queue| queue.push(&mut client, 0..JOBS));
    let digest = client.run("DEBUG DIGEST");
    assert_eq!(client.run("SAVE"), "+OK");
    drop(server);
    assert_eq!(spill_files(&folder).len(), 1);
    let abandoned = spill_files(&folder);

    let server = launch(3, &folder).start();
    let mut client = server.client();
    check(&mut client, &digest);
    assert!(!abandoned[0].exists());
    assert_eq!(client.run("CONFIG SET appendonly yes"), "+OK");
    let replica = replica_of(&server, launch(1, &replicas_folder));
    catch_up(&replica, &server);
    check(&mut replica.client(), &digest);
    wait_for_rewrite(&mut client);
    LIST.push(&mut client, JOBS..2 * JOBS);
    LIST.expect(&mut client, 0..100);
    let digest = client.run("DEBUG DIGEST");
    catch_up(&replica, &server);
    check(&mut replica.client(), &digest);
    drop(server);

    let mut server = launch(1, &folder).flags(["--appendonly", "yes"]).start();
    let mut client = server.client();
    check(&mut client, &digest);
    LIST.expect(&mut client, 100..200);
    client.send(&[["SHUTDOWN", "NOSAVE"]]);
    assert!(server.wait_for_exit().success());
    assert!(spill_files(&folder).is_empty());
}

#[test]
fn redis_loads_what_was_spilled_and_the_other_way_round() {
    let folder = TempDir::new().unwrap();
    let server = hawker(1, &folder).flags(SPILLING).start();
    let mut client = server.client();
    [LIST, STREAM].iter().for_each(|queue| queue.push(&mut client, 0..600));
    let contents = Contents::of(&mut client);
    assert_eq!(client.run("SAVE"), "+OK");
    drop(server);
    let redis = hawker_tests::Launch::redis().in_folder(&folder).start();
    assert_eq!(redis.client().run("SAVE"), "+OK");
    drop(redis);
    let server = hawker(2, &folder).flags(SPILLING).start();
    Contents::of(&mut server.client()).assert_same(&contents, "after Redis");
}
