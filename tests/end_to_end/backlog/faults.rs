//! A spill file that is full, that fails or that is damaged, and servers that are killed.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use hawker_tests::{Client, Frame, wait_until};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{LIST, SPILLING, STREAM, hawker, spill_files};
use crate::persistence::limit_files;

/// Pushes from this number on, and gives that of the first job to be refused.
fn push_until_refused(client: &mut Client, first: usize) -> usize {
    let refusal = |number| match client.call(&LIST.push_request(number)) {
        Frame::Error(error) => Some((number, error)),
        _ => None,
    };
    let (number, error) = (first..first + 10_000).find_map(refusal).expect("the limit is reached");
    assert!(error.starts_with("OOM "), "{error}");
    number
}

#[test]
fn at_the_limit_pushes_are_refused_and_pops_make_room() {
    let folder = TempDir::new().unwrap();
    let server = hawker(2, &folder).flags(SPILLING).flags(["--queue-spill-limit", "4mb"]).start();
    let mut client = server.client();
    let len = push_until_refused(&mut client, 0);
    assert!((1700..2100).contains(&len), "{len}");
    assert_eq!(client.info("queue_spill_status"), "full");
    assert!(spill_files(&folder)[0].metadata().unwrap().len() <= 4 << 20);
    LIST.expect(&mut client, 0..len - 200);
    LIST.push(&mut client, len..len + 1000);
    let len = push_until_refused(&mut client, len + 1000);
    assert!(spill_files(&folder)[0].metadata().unwrap().len() <= 4 << 20);
    assert_eq!(client.run("CONFIG SET queue-spill-limit 1gb"), "+OK");
    LIST.push(&mut client, len..len + 1000);
    let left: usize = client.run("LLEN jobs").parse().unwrap();
    LIST.expect(&mut client, len + 1000 - left..len + 1000);
}

#[test]
fn on_a_full_disk_pushes_are_refused_until_it_has_room() {
    for io in ["auto", "epoll"] {
        let folder = TempDir::new().unwrap();
        let server = hawker(1, &folder).flags(SPILLING).flags(["--io", io]).start();
        let mut client = server.client();
        limit_files(&server, "2097152");
        let len = push_until_refused(&mut client, 0);
        assert!(len > 1200 && client.info_number("queue_spill_write_errors") > 0, "{len}");
        assert_eq!(client.info("queue_spill_status"), "failing");
        assert!(server.log().contains("Cannot write to the spill file"));
        LIST.expect(&mut client, 0..50);
        limit_files(&server, "unlimited");
        wait_until("the disk is tried again", || client.info("queue_spill_status") == "ok");
        LIST.push(&mut client, len..len + 1500);
        LIST.expect(&mut client, 50..len + 1500);
    }
}

#[test]
fn a_damaged_chunk_is_an_error_and_no_job_is_skipped() {
    const JOBS: usize = 2000;
    for (threads, queue) in [(1, LIST), (3, STREAM)] {
        let folder = TempDir::new().unwrap();
        let server = hawker(threads, &folder).flags(SPILLING).flags(["--appendonly", "yes"]).start();
        let mut client = server.client();
        queue.push(&mut client, 0..JOBS);
        wait_until("memory has room", || client.info_number("used_memory") < 3_300_000);
        // Nothing more is written while the file is damaged and mended.
        assert_eq!(client.run("CONFIG SET maxmemory 0"), "+OK");
        let file = File::options().read(true).write(true).open(&spill_files(&folder)[0]).unwrap();
        let flip = || {
            let mut byte = [0];
            file.read_exact_at(&mut byte, 100).unwrap();
            file.write_all_at(&[!byte[0]], 100).and_then(|()| file.sync_all()).unwrap();
        };
        flip();
        assert!(client.run("SAVE").starts_with("-ERR"));
        assert!(server.log().contains("its checksum is wrong"), "{}", server.log());
        assert_eq!(client.run("CONFIG SET stop-writes-on-bgsave-error no"), "+OK");
        let mut next = 0;
        let error = loop {
            match queue.take(&mut client, 7) {
                Ok(jobs) => assert!(jobs.into_iter().eq((next..next + 7).map(queue.job))),
                Err(error) => break error,
            }
            next += 7;
        };
        assert!(error.starts_with("IOERR a chunk of 16 elements") && error.ends_with("checksum is wrong"), "{error}");
        assert_eq!(queue.take(&mut client, 7), Err(error));
        assert!(client.info_number("queue_spill_read_errors") > 0);
        flip();
        queue.expect(&mut client, next..next + 70);
        // The log has only what was done.
        assert_eq!(client.run("DEBUG LOADAOF"), "+OK");
        queue.expect(&mut client, next + 70..JOBS);
    }
}

#[test]
fn a_kill_under_load_loses_nothing_that_was_acknowledged() {
    let folder = TempDir::new().unwrap();
    let launch = |threads| hawker(threads, &folder).flags(SPILLING).flags(["--appendonly", "yes"]).start();
    let (mut first, mut end) = (0, 1200);
    LIST.push(&mut launch(1).client(), first..end);
    for threads in [2, 1, 3] {
        let server = launch(threads);
        let (pushed, popped) = (AtomicUsize::new(end), AtomicUsize::new(first));
        let answer = |client: &mut Client, request: &[Vec<u8>]| {
            let mut bytes = Vec::new();
            hawker_resp::encode_request(&mut bytes, request);
            client.try_send_bytes(&bytes).ok().and_then(|()| client.try_read().ok().flatten())
        };
        server.client().wait_for_info("loading", 0);
        let [mut producer, mut consumer, mut operator] = [(); 3].map(|()| server.client());
        thread::scope(|scope| {
            scope.spawn(|| {
                while let Some(reply) = answer(&mut producer, &LIST.push_request(pushed.load(SeqCst))) {
                    assert!(matches!(reply, Frame::Integer(_)), "{reply:?}");
                    pushed.fetch_add(1, SeqCst);
                }
            });
            wait_until("there is a backlog", || pushed.load(SeqCst) > end + 100);
            scope.spawn(|| {
                // It stays behind, so that there is a backlog at every kill.
                while popped.load(SeqCst) < first + 100
                    && let Some(reply) = answer(&mut consumer, &["RPOP".into(), "jobs".into()])
                {
                    assert!(reply == Frame::Bulk((LIST.job)(popped.fetch_add(1, SeqCst))));
                }
            });
            wait_until("it is being drained", || popped.load(SeqCst) > first + 50);
            assert!(operator.info_number("queue_spilled_bytes") > 0);
            operator.run("BGREWRITEAOF");
            server.signal(Signal::SIGKILL);
        });
        drop(server);

        let server = launch(1);
        let mut client = server.client();
        let (pushed, popped) = (pushed.into_inner(), popped.into_inner());
        client.wait_for_info("loading", 0);
        let Frame::Array(jobs) = client.call(&["LRANGE", "jobs", "0", "-1"]) else { panic!("it is a list") };
        // The push and the pop that were under way may or may not have happened.
        first = popped + usize::from(jobs[jobs.len() - 1] != Frame::Bulk((LIST.job)(popped)));
        end = first + jobs.len();
        assert!((pushed..=pushed + 1).contains(&end), "{pushed} were pushed, and {end} are there");
        assert!(jobs.into_iter().rev().eq((first..end).map(|number| Frame::Bulk((LIST.job)(number)))));
        assert!(spill_files(&folder).len() <= 1);
    }
}
