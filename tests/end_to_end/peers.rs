//! The harness itself: that the peers are the releases that the manual names, and that a skip shows.

use std::process::Command;
use std::{env, fs};

use hawker_tests::Peer;

#[test]
fn the_peers_are_the_releases_that_the_manual_names() {
    for (peer, launch) in Peer::each() {
        let version = launch.start().client().info(&format!("{}_version", peer.name()));
        assert_eq!(version, if peer == Peer::Redis { "8.8.0" } else { "9.1.0" });
    }
}

#[test]
fn a_skip_is_reported_or_fails_where_it_is_forbidden() {
    const TEST: &str = "peers::the_peers_are_the_releases_that_the_manual_names";
    let empty = tempfile::tempdir().unwrap();
    let passes_with = |skips: &str| {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", TEST]).env("HAWKER_TEST_PEERS", empty.path()).env("HAWKER_TEST_SKIPS", skips);
        command.output().unwrap().status.success()
    };
    let report = empty.path().join("skips");
    assert!(passes_with(report.to_str().unwrap()));
    assert!(fs::read_to_string(report).unwrap().starts_with(&format!("SKIPPED {TEST}: there is no ")));
    assert!(!passes_with("forbid"));
}
