//! Server CPU for loads of several commands or several parts: transactions, messages and large jobs.

use std::time::Duration;

use hawker_tests::Server;

use super::Section;
use crate::Bench;
use crate::contenders::Field;
use crate::load::CLIENT_COUNT;
use crate::lockstep::{Connection, cpu_ns_per_turn};
use crate::rounds::Better;
use crate::table::{Row, Table};

pub const SECTION: Section = Section { name: "flows", cases: || CASES.iter().map(|case| case.name).collect(), run };

const ROUND_MS: u64 = 500;

struct Case {
    name: &'static str,
    title: &'static str,
    /// Gives the connections, and how many requests a turn of them counts for.
    connect: fn(&Server) -> (Vec<Connection>, usize),
}

const CASES: &[Case] = &[
    Case { name: "exec", title: "MULTI, SET, GET, EXEC; 8 to a pipeline", connect: transactions },
    Case { name: "publish", title: "PUBLISH to 100 subscribers, pipeline 16", connect: messages },
    Case { name: "jobs-1k", title: "A job of 1 KB through BRPOP", connect: |server| jobs(server, 1 << 10) },
    Case { name: "jobs-256k", title: "A job of 256 KB through BRPOP", connect: |server| jobs(server, 256 << 10) },
];

fn transactions(server: &Server) -> (Vec<Connection>, usize) {
    const PIPELINE: usize = 8;
    let rng = &mut fastrand::Rng::with_seed(0);
    let mut transaction = || {
        let [written, read] = [(); 2].map(|()| format!("key:{:012}", rng.u32(..100_000)));
        ["MULTI".into(), format!("SET {written} xxx"), format!("GET {read}"), "EXEC".into()]
    };
    let mut pipeline = || (0..PIPELINE).flat_map(|_| transaction()).collect();
    let connect = |_| Connection::sending(server, &(0..100).map(|_| pipeline()).collect::<Vec<_>>());
    ((0..CLIENT_COUNT).map(connect).collect(), CLIENT_COUNT * PIPELINE)
}

fn messages(server: &Server) -> (Vec<Connection>, usize) {
    const PUBLISHERS: usize = 4;
    const PIPELINE: usize = 16;
    let subscribe = |_| {
        let mut client = server.client();
        client.run("SUBSCRIBE news");
        Connection::listening(client, PUBLISHERS * PIPELINE)
    };
    let pipeline = [vec![format!("PUBLISH news {}", "m".repeat(64)); PIPELINE]];
    let publishers = (0..PUBLISHERS).map(|_| Connection::sending(server, &pipeline));
    (publishers.chain((0..100).map(subscribe)).collect(), PUBLISHERS * PIPELINE)
}

/// The workers send first, so that they are blocked when the jobs come.
fn jobs(server: &Server, job_bytes: usize) -> (Vec<Connection>, usize) {
    const PAIRS: usize = 10;
    let commands = ["BRPOP jobs 0".into(), format!("LPUSH jobs {}", "j".repeat(job_bytes))];
    let side = |command| {
        let pipeline = [vec![command]];
        (0..PAIRS).map(move |_| Connection::sending(server, &pipeline))
    };
    (commands.into_iter().flat_map(side).collect(), PAIRS)
}

fn run(bench: &Bench) -> Vec<Table> {
    let (mut table, duration) = (Table::new("flows"), Duration::from_millis(bench.scaled(ROUND_MS)));
    for case in CASES.iter().filter(|case| bench.wants(case.name)) {
        let rounds = Field::pinned(bench, bench.contenders()).rounds(bench.rounds(5), |server| {
            let (mut connections, requests) = (case.connect)(server);
            let cpu_ns = bench.cpus.as_client(|| cpu_ns_per_turn(server, &mut connections, duration));
            drop(connections);
            server.client().wait_for_info("connected_clients", 1);
            cpu_ns.unwrap_or_else(|error| panic!("{}: {error}", case.name)) / requests as f64
        });
        let cpu = rounds.figure(|&cpu_ns| cpu_ns);
        for shards in cpu.shard_counts() {
            let (row, cpu) =
                (Row::new("CPU ns for", case.title).cell("Shards", shards), cpu.compare(shards, Better::Lower));
            table.push(row.ratio(&cpu));
        }
    }
    vec![table]
}
