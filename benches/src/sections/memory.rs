//! Resident bytes per item.

use hawker_tests::Server;

use super::Section;
use crate::Bench;
use crate::contenders::{Field, Role};
use crate::load;
use crate::rounds::Better;
use crate::table::{Row, Table, hundredths, verdict};

pub const SECTION: Section = Section { name: "memory", cases: || CASES.iter().map(|case| case.name).collect(), run };

/// A key of 16 bytes and a value of 32.
pub const SET: &str = "SET key:__rand_int__ 0123456789abcdefghij__rand_int__";

struct Case {
    name: &'static str,
    title: &'static str,
    item_count: u64,
    fill: fn(&Server, u64),
    /// The most, as a share of Redis's.
    target: f64,
}

const MILLION: u64 = 1_000_000;
const CASES: &[Case] = &[
    Case {
        name: "strings",
        title: "1M strings, 16-byte key, 32-byte value",
        item_count: MILLION,
        fill: |server, count| _ = load::fill(server, SET, 0..count),
        target: 0.55,
    },
    Case {
        name: "ttl",
        title: "The same with a TTL",
        item_count: MILLION,
        fill: |server, count| _ = load::fill(server, &format!("{SET} EX 3600"), 0..count),
        target: 0.5,
    },
    Case {
        name: "lists",
        title: "1M jobs of 64 bytes in 100 lists",
        item_count: MILLION,
        fill: |server, count| {
            let job = format!("{}__rand_int__", "j".repeat(52));
            load::fill(server, &format!("LPUSH queue:__rand_int__ {job}"), (0..count).map(|job| job % 100));
        },
        target: 0.9,
    },
    Case {
        name: "hashes",
        title: "200,000 hashes of 5 short fields",
        item_count: 200_000,
        fill: |server, count| {
            let fields =
                "name user-__rand_int__ email __rand_int__@example.com city Springfield plan standard visits 42";
            load::fill(server, &format!("HSET key:__rand_int__ {fields}"), 0..count);
        },
        target: 0.8,
    },
    Case {
        name: "sorted-sets",
        title: "1M members of 16 bytes in 10 sorted sets",
        item_count: MILLION,
        fill: |server, count| {
            for set in 0..10 {
                let mut scores: Vec<_> = (0..count / 10).collect();
                fastrand::Rng::with_seed(set).shuffle(&mut scores);
                load::fill(server, &format!("ZADD board:{set} __rand_int__ mem:__rand_int__"), scores);
            }
        },
        target: 0.6,
    },
];

/// What `work` adds to the server's resident memory.
pub fn added_bytes(server: &Server, work: impl FnOnce()) -> f64 {
    let before_bytes = server.process().resident_bytes();
    work();
    server.process().resident_bytes() as f64 - before_bytes as f64
}

fn run(bench: &Bench) -> Vec<Table> {
    let mut table = Table::new("memory");
    for case in CASES.iter().filter(|case| bench.wants(case.name)) {
        // I/O threads do not change how a peer stores its data.
        let contenders = bench.contenders().filter(|one| one.threads == 1 || one.role == Role::Hawker);
        let rounds = Field::pinned(bench, contenders)
            .rounds(1, |server| added_bytes(server, || (case.fill)(server, case.item_count)));
        let per_item = rounds.figure(|bytes| bytes / case.item_count as f64);
        let (_, redis) = per_item.spreads().find(|(one, _)| one.role == Role::Redis).expect("it was measured");
        for shards in per_item.shard_counts() {
            let bytes = per_item.compare(shards, Better::Lower);
            let share = hundredths(bytes.hawker / redis.median);
            let row = Row::new("Bytes per item", case.title).cell("Shards", shards).medians(&bytes);
            table.push(
                row.cell("Share of Redis's", format!("{share:.2}"))
                    .cell("Target", verdict(case.target, share <= case.target)),
            );
        }
    }
    vec![table]
}
