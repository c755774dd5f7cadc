//! Real clusters, of Hawkers alone and mixed with the peers.

mod failover;
mod follower;
mod membership;
mod operator_tool;
mod partitions;
mod resharding;
mod routing;

use hawker_tests::{Launch, Peer};

/// Redis 7.0, and the current peers that are installed.
fn every_peer() -> impl Iterator<Item = Launch> {
    std::iter::once(Launch::redis()).chain(Peer::each().map(|(_, launch)| launch))
}

/// Runs a test for each peer, side by side, since most of its time goes into waiting for the peers' timers.
fn with_every_peer(test: impl Fn(&Launch) + Sync) {
    let peers: Vec<_> = every_peer().collect();
    std::thread::scope(|scope| peers.iter().for_each(|peer| _ = scope.spawn(|| test(peer))));
}
