//! How often a full cache has the key, under a skewed load.

use std::time::{Duration, Instant};

use fastrand::Rng;
use hawker_tests::{Frame, Server};

use super::Section;
use crate::Bench;
use crate::contenders::{Contender, Field, Role};
use crate::table::{Row, Table};

pub const SECTION: Section = Section { name: "hit-rate", cases: || POLICIES.into(), run };

const POLICIES: [&str; 2] = ["allkeys-lru", "allkeys-lfu"];
const KEYS: f64 = 1e6;
const CACHED_KEYS: usize = 20_000;
const VALUE_BYTES: usize = 500;
/// The clock of LRU counts seconds, so every server gets the same requests at the same pace.
const READS_PER_MS: usize = 20;
const PIPELINE: usize = 200;
const READS: u64 = 400_000;

/// Gives the hits among the second half of the reads, in percent. A miss is followed by a write.
fn measure(server: &Server, reads: usize) -> f64 {
    let (mut client, value, rng) = (server.client(), "x".repeat(VALUE_BYTES), &mut Rng::with_seed(1));
    // Each server gets the memory that it needs for the same number of keys.
    for first in (1..=CACHED_KEYS).step_by(PIPELINE) {
        client.pipeline(&(first..first + PIPELINE).map(|n| format!("SET old:{n} {value}")).collect::<Vec<_>>());
    }
    let used_bytes = client.info_number("used_memory");
    client.run(&format!("CONFIG SET maxmemory {used_bytes}"));
    let (start, mut hits) = (Instant::now(), 0);
    for done in (0..reads).step_by(PIPELINE) {
        std::thread::sleep(Duration::from_millis((done / READS_PER_MS) as u64).saturating_sub(start.elapsed()));
        // Zipf's law, with an exponent of 1.
        let keys: Vec<_> = (0..PIPELINE).map(|_| KEYS.powf(rng.f64()) as u64).collect();
        let replies = client.pipeline(&keys.iter().map(|key| format!("STRLEN key:{key}")).collect::<Vec<_>>());
        let missed = keys.iter().zip(replies).filter(|(_, reply)| *reply == Frame::Integer(0));
        let writes: Vec<_> = missed.map(|(key, _)| format!("SET key:{key} {value}")).collect();
        client.pipeline(&writes);
        hits += if done >= reads / 2 { PIPELINE - writes.len() } else { 0 };
    }
    100.0 * hits as f64 / (reads / 2) as f64
}

fn run(bench: &Bench) -> Vec<Table> {
    let mut table = Table::new("hit-rate");
    for policy in POLICIES.into_iter().filter(|policy| bench.wants(policy)) {
        let redis = bench.contenders().filter(|contender| contender.role == Role::Redis);
        let contenders = redis.chain([1, 16].map(|shards| Contender::hawker(shards, &bench.flags)));
        let field = Field::unpinned(contenders.map(|one| one.flags(&["--maxmemory-policy", policy])).collect());
        // They mostly wait, so they run side by side.
        let rates: Vec<_> = std::thread::scope(|scope| {
            let start = |server| scope.spawn(move || measure(server, bench.scaled(READS) as usize));
            let threads: Vec<_> = field.servers.iter().map(start).collect();
            threads.into_iter().map(|thread| thread.join().expect("the server answers")).collect()
        });
        let cell = |row: Row, (contender, rate): (&Contender, f64)| row.cell(&contender.name, format!("{rate:.1}"));
        table.push(field.contenders.iter().zip(rates).fold(Row::new("Hits, %", &format!("`{policy}`")), cell));
    }
    vec![table]
}
