//! The first thing that a newcomer does: no flags, nothing pinned, and redis-benchmark's default tests.

use std::process::Command;

use hawker_tests::{Launch, hawker_binary};

use super::Section;
use crate::Bench;
use crate::contenders::{Contender, Field};
use crate::load::{self, CLIENT_COUNT};
use crate::rounds::Better;
use crate::table::{Row, Table};

pub const SECTION: Section = Section { name: "newcomer", cases: || TESTS.iter().map(|test| test.0).collect(), run };

/// In redis-benchmark's order, since the pops take what the pushes left, each with its requests in a round.
const TESTS: &[(&str, u64)] = &[
    ("ping_inline", 15_000),
    ("ping_mbulk", 15_000),
    ("set", 15_000),
    ("get", 15_000),
    ("incr", 15_000),
    ("lpush", 15_000),
    ("rpush", 15_000),
    ("lpop", 15_000),
    ("rpop", 15_000),
    ("sadd", 15_000),
    ("hset", 15_000),
    ("spop", 15_000),
    ("zadd", 15_000),
    ("zpopmin", 15_000),
    ("lrange_100", 8000),
    ("lrange_300", 4000),
    ("lrange_500", 3000),
    ("lrange_600", 3000),
    ("mset", 15_000),
];
/// An LRANGE test first pushes as many elements as it makes requests, and reads up to this many.
const REQUESTS_MIN: u64 = 600;

fn run(bench: &Bench) -> Vec<Table> {
    let redis = bench.contenders().next().expect("Redis is the first");
    let hawker =
        Contender { launch: Launch::program(hawker_binary()).flags(&bench.flags), ..Contender::hawker(1, &[]) };
    let contenders = vec![Contender { launch: Launch::program("redis-server"), ..redis }, hawker];
    let mut table = Table::new("newcomer");
    for (client_count, divisor) in [(CLIENT_COUNT, 1), (1, 3)] {
        let field = Field::unpinned(contenders.clone());
        for (test, requests) in TESTS.iter().filter(|(test, _)| bench.wants(test)) {
            let arguments =
                format!("-c {client_count} -t {test} -n {}", bench.scaled(requests / divisor).max(REQUESTS_MIN));
            let rounds = field.rounds(bench.rounds(5), |server| {
                load::requests_per_s(load::aim(Command::new("redis-benchmark"), server, &arguments))
            });
            let rate = rounds.figure(|&rate| rate).compare(1, Better::Higher);
            let row = Row::new("Requests/s", &test.to_uppercase()).cell("Connections", client_count);
            table.push(row.ratio(&rate));
        }
    }
    vec![table]
}
