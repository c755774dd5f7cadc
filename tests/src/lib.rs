//! The harness of the end-to-end tests and the benchmarks: real servers on loopback, and a small client.
//!
//! Everything here panics on the unexpected, which fails the test that called it.

mod binary;
mod client;
pub mod cluster;
pub mod cluster_tool;
mod contents;
mod peer;
mod process;
pub mod scenario;
mod server;
mod skip;

use std::time::{Duration, Instant};

pub use binary::hawker_binary;
pub use client::{Client, render};
pub use contents::Contents;
pub use hawker_resp::Frame;
pub use peer::Peer;
pub use process::Process;
pub use server::{Launch, Server, free_port};
pub use skip::has_or_skips;

/// How long anything may take before it counts as hung. It is generous, since no test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// A number from the environment, by which a test is made longer or shorter.
pub fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}
