//! Whole clusters on one thread, with virtual time. `docs/testing.md` says what is done to them, and what is checked.
//!
//! `CLUSTER_SEEDS=n` runs so many seeds of small clusters, and `CLUSTER_SEED=n` replays one with its trace.

// The seeds are chosen by the environment.
#![allow(clippy::disallowed_methods)]

mod checks;
mod directed;
mod machine;
mod network;
mod operator;
mod world;

use std::env;

fn number(name: &str) -> Option<u64> {
    env::var(name).ok().map(|text| text.parse().expect("it must be a number"))
}

/// The seed gives the size too, so that it alone replays a run.
fn node_count(seed: u64) -> usize {
    match seed % 1000 {
        999 => 100,
        990.. => 20 + (seed % 10) as usize * 5,
        _ => 3 + (seed % 13) as usize,
    }
}

fn run(seeds: impl Iterator<Item = u64>) {
    let (mut runs, mut elections) = (0, 0);
    for seed in seeds {
        (runs, elections) = (runs + 1, elections + operator::run(seed, node_count(seed), false));
    }
    println!("{runs} runs had {elections} elections");
    assert!(elections >= runs / 2, "the faults hardly cause elections");
}

#[test]
fn small_clusters_survive_their_faults() {
    match number("CLUSTER_SEED") {
        Some(seed) => _ = operator::run(seed, node_count(seed), true),
        None => run(0..number("CLUSTER_SEEDS").unwrap_or(100)),
    }
}

#[test]
fn large_clusters_survive_their_faults() {
    run([992, 999].into_iter());
}

#[test]
fn two_winners_of_one_epoch_come_to_agree() {
    run([360, 1199].into_iter());
}
