//! Server CPU per request, under the loads of [`cases`].

use std::process::Command;

use hawker_tests::{Server, free_port};

use super::Section;
use super::cases::{self, Access, BULLMQ, Case, Fill};
use crate::Bench;
use crate::contenders::{Contender, Field, Role};
use crate::load::{self, Background, CLIENT_COUNT};
use crate::rounds::Better;
use crate::table::{Row, Table, number};

pub const LOADS: Section = Section {
    name: "loads",
    cases: || names(cases::LOADS),
    run: |bench| vec![compare(bench, "loads", cases::LOADS, bench.rounds(5))],
};
pub const VALUES: Section = Section {
    name: "values",
    cases: || names(cases::VALUES),
    run: |bench| vec![compare(bench, "values", cases::VALUES, bench.rounds(5))],
};
pub const ACCESS: Section = Section {
    name: "access",
    cases: || names(cases::ACCESS),
    run: |bench| vec![compare(bench, "access", cases::ACCESS, bench.rounds(5))],
};
pub const SPREAD: Section = Section {
    name: "spread",
    cases: || names(cases::SPREAD),
    run: |bench| vec![compare(bench, "spread", cases::SPREAD, bench.rounds(3))],
};
pub const SCRIPTS: Section = Section {
    name: "scripts",
    cases: || [names(cases::SCRIPTS), vec![BESIDE]].concat(),
    run: |bench| vec![compare(bench, "scripts", cases::SCRIPTS, bench.rounds(3)), beside_scripts(bench)],
};
pub const AOF: Section = Section {
    name: "aof",
    cases: || names(cases::AOF),
    run: |bench| vec![compare(bench, "aof", cases::AOF, bench.rounds(3))],
};

const BESIDE: &str = "beside";
/// The clients that run scripts beside the measured ones.
const BYSTANDER_COUNT: usize = 5;

pub struct Sample {
    pub requests_per_s: f64,
    pub cpu_ns_per_request: f64,
    /// Those that have used at least a fifth as much CPU as the busiest.
    busy_threads: usize,
}

fn names(cases: &[Case]) -> Vec<&'static str> {
    cases.iter().map(|case| case.name).collect()
}

fn compare(bench: &Bench, name: &'static str, cases: &[Case], round_count: usize) -> Table {
    let mut table = Table::new(name);
    let cases: Vec<_> = cases.iter().filter(|case| bench.wants(case.name)).collect();
    for cases in cases.chunk_by(|a, b| a.flags == b.flags) {
        let configure = |one: Contender| match one.role {
            Role::Hawker if !cases[0].is_spread => Some(one),
            Role::Hawker => (one.threads > 1).then(|| one.flags(&["--thread-packing", "never"])),
            Role::Redis | Role::OtherPeer => Some(one),
        };
        let field = Field::pinned(bench, bench.contenders().filter_map(configure).map(|one| one.flags(cases[0].flags)));
        for (index, case) in cases.iter().enumerate() {
            let fill = match case.fill {
                Fill::Keys(_) | Fill::Strings(_) if cases[..index].iter().any(|earlier| earlier.fill == case.fill) => {
                    None
                }
                Fill::Keys(command) => Some((command.into(), case.key_count)),
                Fill::Strings(bytes) => Some((format!("SET key:__rand_int__ {}", "x".repeat(bytes)), case.key_count)),
                Fill::Elements(command) => Some((command.into(), requests(bench, case) * (round_count as u64 + 1))),
                Fill::Nothing => None,
            };
            if let Some((command, count)) = fill {
                let numbers = (0..count).map(|number| number % case.key_count);
                field.servers.iter().for_each(|server| _ = load::fill(server, &command, numbers.clone()));
            }
            let rounds = field.rounds(round_count, |server| measure(bench, server, case));
            let (cpu, rate) = (rounds.figure(|one| one.cpu_ns_per_request), rounds.figure(|one| one.requests_per_s));
            for shards in cpu.shard_counts() {
                let (cpu, rate) = (cpu.compare(shards, Better::Lower), rate.compare(shards, Better::Higher));
                let row = Row::new("CPU ns per request", case.title).cell("Shards", shards).ratio(&cpu);
                let threads = rounds.figure(|one| one.busy_threads as f64).compare(shards, Better::Lower).hawker;
                table.push(
                    row.cell("Best peer, requests/s", number(rate.best_peer))
                        .cell("Hawker, requests/s", number(rate.hawker))
                        .cell("Hawker's busy threads", threads),
                );
            }
        }
    }
    table
}

/// The share of their GETs a second that clients keep while others run a script with undeclared keys.
fn beside_scripts(bench: &Bench) -> Table {
    let mut table = Table::new("beside-scripts");
    if !bench.wants(BESIDE) {
        return table;
    }
    let (gets, scripts) =
        (&Case { key_count: 1000, ..cases::GET_P1 }, &Case { pipeline: 1, requests: 3_000_000, ..cases::UNDECLARED });
    let field = Field::pinned(bench, bench.contenders());
    field.servers.iter().for_each(|server| _ = load::fill(server, cases::SET, 0..gets.key_count));
    let rounds = field.rounds(bench.rounds(3), |server| {
        let alone = measure(bench, server, gets);
        let bystanders = Background::start(redis_benchmark(bench, server, scripts, BYSTANDER_COUNT));
        let beside = measure(bench, server, gets);
        bystanders.stop();
        beside.requests_per_s / alone.requests_per_s
    });
    let kept = rounds.figure(|&share| share);
    for shards in kept.shard_counts() {
        table.push(
            Row::new("Share kept", gets.title).cell("Shards", shards).ratio(&kept.compare(shards, Better::Higher)),
        );
    }
    table
}

pub fn measure(bench: &Bench, server: &Server, case: &Case) -> Sample {
    let (requests, before) = (requests(bench, case), server.process().cpu_ns_by_thread());
    let (requests_per_s, cpu_ns) = if case.command == BULLMQ {
        let mut node = bench.cpus.client_program("node");
        node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/clients/node/bullmq-load.js"));
        node.env("PORT", server.port.to_string()).env("JOBS", requests.to_string());
        let (seconds, cpu_ns) = load::with_cpu_ns(server, || load::output(&mut node));
        (requests as f64 / seconds.trim().parse::<f64>().expect("the load prints its seconds"), cpu_ns)
    } else {
        let benchmark = redis_benchmark(bench, server, case, CLIENT_COUNT);
        load::with_cpu_ns(server, || load::requests_per_s(benchmark))
    };
    let after = server.process().cpu_ns_by_thread();
    let used_ns = after.iter().map(|(thread, ns)| ns - before.get(thread).unwrap_or(&0));
    let most_ns = used_ns.clone().max().unwrap_or(0);
    let busy_threads = used_ns.filter(|&ns| 5 * ns >= most_ns).count();
    Sample { requests_per_s, cpu_ns_per_request: cpu_ns / requests as f64, busy_threads }
}

/// redis-benchmark sends whole pipelines.
fn requests(bench: &Bench, case: &Case) -> u64 {
    bench.scaled(case.requests).next_multiple_of(case.pipeline)
}

fn redis_benchmark(bench: &Bench, server: &Server, case: &Case, client_count: usize) -> Command {
    let sha = case.script.map(|script| hawker_tests::render(&server.client().call(&["SCRIPT", "LOAD", script])));
    let command = case.command.replace("__sha__", sha.unwrap_or_default().trim_matches('"'));
    let access = open_access(server, case.access);
    let arguments = format!(
        "{access}-c {client_count} -r {} -P {} -n {} {command}",
        case.key_count,
        case.pipeline,
        requests(bench, case)
    );
    load::aim(bench.cpus.client_program("redis-benchmark"), server, &arguments)
}

/// Sets the server up, and gives the arguments that redis-benchmark needs.
fn open_access(server: &Server, access: Access) -> String {
    let configure = |command: &str| assert_eq!(server.client().run(command), "+OK", "{command}");
    match access {
        Access::Open => String::new(),
        Access::Rules => {
            configure("ACL SETUSER app reset on >secret ~cache:* ~key:* +@all -@dangerous +config|get");
            "--user app -a secret ".into()
        }
        Access::Tls => {
            let (folder, port) = (tempfile::tempdir().expect("cannot make a folder"), free_port());
            let request =
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench -keyout key -out crt";
            load::output(Command::new("openssl").args(request.split(' ')).current_dir(&folder));
            let path = folder.path().display();
            configure(&format!(
                "CONFIG SET tls-auth-clients no tls-cert-file {path}/crt tls-key-file {path}/key tls-port {port}"
            ));
            format!("--tls --insecure -p {port} ")
        }
    }
}
