//! Commands whose replies nobody reads: from a log, from a primary, and under CLIENT REPLY OFF.

use hawker_tests::{Client, Launch, render};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{MB, assert_peak_within, run_with_value, words};
use crate::replication::{catch_up, replica_of};

/// None of these may touch a replay.
const LIMITS: [&str; 6] = [
    "--client-output-buffer-limit",
    "normal 2mb 1mb 1",
    "--maxmemory-clients",
    "4mb",
    "--client-query-buffer-limit",
    "1mb",
];

/// Gives moves of large jobs, whose replies would take 200 MB.
fn large_moves(client: &mut Client) -> Vec<Vec<String>> {
    (0..8).for_each(|n| run_with_value(client, &format!("RPUSH q{n}"), MB / 4));
    (0..800).map(|n| words(&format!("LMOVE q{0} q{0} LEFT RIGHT", n % 8))).collect()
}

fn run_muted(client: &mut Client, commands: Vec<Vec<String>>) {
    client.send(&[vec![words("CLIENT REPLY OFF")], commands, vec![words("CLIENT REPLY ON")]].concat());
    assert_eq!(render(&client.read()), "+OK");
}

#[test]
fn a_muted_client_holds_no_replies_and_its_log_loads() {
    for (threads, limits) in [(1, &LIMITS[..]), (4, &LIMITS[..]), (4, &[])] {
        let folder = TempDir::new().unwrap();
        let launch = Launch::hawker(threads).in_folder(&folder).flags(["--appendonly", "yes"]).flags(limits);
        let server = launch.start();
        let mut client = server.client();
        let moves = large_moves(&mut client);
        assert_peak_within(&server, 48, || run_muted(&mut client, moves));
        drop(server);
        assert_eq!(launch.start().client().run("DBSIZE"), "8");
    }
}

#[test]
fn a_replica_with_limits_and_a_pause_catches_up() {
    for threads in [1, 4] {
        let primary = Launch::hawker(4).flags(["--repl-diskless-sync-delay", "0"]).start();
        let replica = replica_of(&primary, Launch::hawker(threads).flags(LIMITS));
        let mut client = primary.client();
        let moves = large_moves(&mut client);
        assert_eq!(replica.client().run("CLIENT PAUSE 100000 WRITE"), "+OK");
        replica.signal(Signal::SIGSTOP);
        // The transaction is larger than the replica lets a client queue.
        let push = [words("RPUSH q0"), vec!["x".repeat(MB / 2)]].concat();
        run_muted(&mut client, [moves, vec![words("MULTI")], vec![push; 4], vec![words("EXEC")]].concat());
        replica.signal(Signal::SIGCONT);
        catch_up(&replica, &primary);
        assert_eq!(replica.client().run("LLEN q0"), "5");
    }
}
