//! Tests of the real binary, over real sockets. `docs/testing.md` says what each module checks.

mod access;
mod backlog;
mod bounds;
mod clients;
mod cluster;
mod command_docs;
mod configuration;
mod confirmed_queue;
mod containers;
mod defragmentation;
mod differential;
mod docs;
mod drivers;
mod examples;
mod hot_keys;
mod http;
mod large_values;
mod layers;
mod limits;
mod log_lines;
mod memory;
mod migration;
mod mixed_transactions;
mod module_types;
mod monitoring;
mod package;
mod packing;
mod peers;
mod persistence;
mod process;
mod protocol;
mod queues;
mod races;
mod replication;
mod scenarios;
mod scripts;
mod sharding;
mod slow_clients;
mod soak;
mod squashing;
mod threads;
mod tls;
mod tools;
mod units;
mod valkey;

use hawker_keyspace::{Placement, ShardId};
use hawker_tests::{Launch, Server};

/// The checkout.
const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const DRIVERS: [&str; 2] = ["uring", "epoll"];

/// A server on each driver, at one shard and at several.
fn on_each_driver(flags: &[&str], test: impl Fn(&Server)) {
    for driver in available_drivers() {
        for threads in [1, 3] {
            println!("{driver}, {threads} threads");
            test(&Launch::hawker(threads).flags(flags).flags(["--io", driver]).start());
        }
    }
}

/// A server at one shard, and one at several.
fn at_each_shard_count(flags: &[&str], test: impl Fn(&Server)) {
    for threads in [1, 3] {
        println!("{threads} threads");
        test(&Launch::hawker(threads).flags(flags).start());
    }
}

/// Both, unless `HAWKER_TEST_IO` names one, as it must where io_uring is refused.
fn available_drivers() -> impl Iterator<Item = &'static str> {
    let only = std::env::var("HAWKER_TEST_IO").ok();
    DRIVERS.into_iter().filter(move |driver| only.as_ref().is_none_or(|only| only == driver))
}

/// One key on each shard.
fn key_per_shard(shard_count: usize) -> Vec<String> {
    let placement = Placement::new(&hawker_config::Config { threads: shard_count, ..Default::default() });
    let key_on =
        |shard: ShardId| (0..).map(|n| format!("key:{n}")).find(|key| placement.shard_of(key.as_bytes()) == shard);
    placement.shards().filter_map(key_on).collect()
}
