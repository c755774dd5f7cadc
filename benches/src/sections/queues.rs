//! Job queues: CPU in a closed loop, and latency in an open one.

use std::net::Ipv4Addr;
use std::num::NonZeroU32;
use std::time::Duration;

use hawker_bench::queue::{Load, Pace, Workload};
use hawker_tests::Server;

use super::Section;
use crate::Bench;
use crate::contenders::{Contender, Field, Role};
use crate::load::{self, CLIENT_COUNT};
use crate::rounds::Better;
use crate::table::{Row, Table};

pub const SECTION: Section = Section { name: "queues", cases: || CASES.iter().map(|case| case.name).collect(), run };

struct Case {
    name: &'static str,
    title: &'static str,
    workload: Workload,
    hawker_flags: &'static [&'static str],
}

const fn case(workload: Workload, title: &'static str) -> Case {
    Case { name: workload.name(), title, workload, hawker_flags: &[] }
}

const fn spread(name: &'static str, workload: Workload, title: &'static str) -> Case {
    Case { name, title, workload, hawker_flags: &["--thread-packing", "never"] }
}

const CASES: &[Case] = &[
    case(Workload::Single, "One queue, 100 workers"),
    case(Workload::Wide, "4,000 workers on the same 20 queues"),
    case(Workload::Reliable, "BLMOVE, then LREM"),
    case(Workload::Transaction, "MULTI, SADD, LPUSH, EXEC"),
    Case {
        name: "unsquashed",
        hawker_flags: &["--multi_exec_squash=false"],
        ..case(Workload::Transaction, "MULTI, SADD, LPUSH, EXEC, not squashed")
    },
    spread("spread-single", Workload::Single, "One queue, a thread for each shard"),
    spread("spread-wide", Workload::Wide, "4,000 workers, a thread for each shard"),
    spread("spread-reliable", Workload::Reliable, "BLMOVE, then LREM, a thread for each shard"),
    spread("spread-transaction", Workload::Transaction, "MULTI, SADD, LPUSH, EXEC, a thread for each shard"),
];
const CLOSED_MS: u64 = 1000;
const OPEN_JOBS: u64 = 4000;
const OPEN: Pace = Pace::Open { jobs_per_s: NonZeroU32::new(5000).unwrap() };

struct Sample {
    jobs_per_cpu_s: f64,
    p99_us: f64,
}

fn run(bench: &Bench) -> Vec<Table> {
    let (mut cpu_table, mut latency_table) = (Table::new("queues"), Table::new("queue-latency"));
    for case in CASES.iter().filter(|case| bench.wants(case.name)) {
        let configure = |one: Contender| if one.role == Role::Hawker { one.flags(case.hawker_flags) } else { one };
        let field = Field::pinned(bench, bench.contenders().map(configure));
        let rounds = field.rounds(bench.rounds(5), |server| {
            let sample = bench.cpus.as_client(|| measure(bench, server, case.workload));
            // The next contender should not share its CPU with this one's closing of sockets.
            server.client().wait_for_info("connected_clients", 1);
            sample.unwrap_or_else(|error| panic!("{}: {error}", case.name))
        });
        let (cpu, p99) = (rounds.figure(|sample| sample.jobs_per_cpu_s), rounds.figure(|sample| sample.p99_us));
        for shards in cpu.shard_counts().filter(|&shards| shards > 1 || !case.name.starts_with("spread")) {
            let row = |heading| Row::new(heading, case.title).cell("Shards", shards);
            let (cpu, p99) = (cpu.compare(shards, Better::Higher), p99.compare(shards, Better::Lower));
            cpu_table.push(row("Jobs per CPU-second").ratio(&cpu));
            latency_table.push(row("p99, µs").ratio(&p99));
        }
    }
    vec![cpu_table, latency_table]
}

fn measure(bench: &Bench, server: &Server, workload: Workload) -> std::io::Result<Sample> {
    let address = (Ipv4Addr::LOCALHOST, server.port).into();
    let mut queues = Load::connect(address, workload, CLIENT_COUNT, workload.default_worker_count())?;
    let limit = Duration::from_millis(bench.scaled(CLOSED_MS));
    let (closed, cpu_ns) = load::with_cpu_ns(server, || queues.run(usize::MAX, Pace::Closed { limit }));
    let job_count = closed?.job_count;
    let open = queues.run(bench.scaled(OPEN_JOBS) as usize, OPEN)?;
    queues.finish()?;
    let p99_us = open.latencies_ns.value_at_quantile(0.99) as f64 / 1e3;
    Ok(Sample { jobs_per_cpu_s: job_count as f64 * 1e9 / cpu_ns, p99_us })
}
