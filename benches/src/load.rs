//! One run of a load against one server.

use std::process::{Command, Output, Stdio};

use hawker_tests::{Frame, Server};

use crate::cases::{BULLMQ, CLIENT_COUNT, Case, KEY_COUNT};
use crate::cpus::Cpus;

/// The clients that run a case beside the measured one.
const BYSTANDER_COUNT: usize = 5;

#[derive(Clone, Copy)]
pub struct Sample {
    pub requests_per_s: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub cpu_ns_per_request: f64,
}

/// Runs `command` with each of the first `count` numbers in place of `__rand_int__`.
pub fn fill(server: &Server, command: &str, count: u64) {
    const PIPELINE: u64 = 1000;
    let mut client = server.client();
    for first in (0..count).step_by(PIPELINE as usize) {
        let numbers = first..count.min(first + PIPELINE);
        let commands: Vec<_> =
            numbers.map(|number| command.replace("__rand_int__", &format!("{number:012}"))).collect();
        let error = client.pipeline(&commands).into_iter().find(|reply| matches!(reply, Frame::Error(_)));
        assert_eq!(error, None, "{command}");
    }
}

pub fn measure(server: &Server, case: &Case, cpus: &Cpus) -> Sample {
    if case.command == BULLMQ {
        return measure_bullmq(server, case, cpus);
    }
    let (csv, cpu_ns) = run(server, &mut redis_benchmark(server, case, CLIENT_COUNT, cpus));
    let column = |name| csv_number(&csv, name).unwrap_or_else(|| panic!("redis-benchmark gave no {name}: {csv}"));
    Sample {
        requests_per_s: column("rps"),
        p50_ms: column("p50_latency_ms"),
        p99_ms: column("p99_latency_ms"),
        cpu_ns_per_request: cpu_ns as f64 / case.requests as f64,
    }
}

/// As [`measure`], while a few other clients run `other`. They stop by themselves if this process dies.
pub fn measure_beside(server: &Server, case: &Case, other: &Case, cpus: &Cpus) -> Sample {
    let other = Case { requests: 100 * case.requests, ..*other };
    let mut bystanders = redis_benchmark(server, &other, BYSTANDER_COUNT, cpus);
    let mut bystanders = bystanders.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("cannot run taskset");
    let sample = measure(server, case, cpus);
    assert!(bystanders.try_wait().is_ok_and(|status| status.is_none()), "the other clients stopped early");
    bystanders.kill().and_then(|()| bystanders.wait()).expect("cannot stop redis-benchmark");
    sample
}

/// The library reports no latencies.
fn measure_bullmq(server: &Server, case: &Case, cpus: &Cpus) -> Sample {
    let mut node = client("node", cpus);
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/clients/node/bullmq-load.js"));
    let (seconds, cpu_ns) =
        run(server, node.env("PORT", server.port.to_string()).env("JOBS", case.requests.to_string()));
    Sample {
        requests_per_s: case.requests as f64 / seconds.trim().parse::<f64>().expect("the load prints its seconds"),
        p50_ms: f64::NAN,
        p99_ms: f64::NAN,
        cpu_ns_per_request: cpu_ns as f64 / case.requests as f64,
    }
}

fn client(name: &str, cpus: &Cpus) -> Command {
    let [program, pinning @ ..] = cpus.for_client();
    let mut command = Command::new(program);
    command.args(pinning).arg(name);
    command
}

fn redis_benchmark(server: &Server, case: &Case, client_count: usize, cpus: &Cpus) -> Command {
    let sha = case.script.map(|script| hawker_tests::render(&server.client().call(&["SCRIPT", "LOAD", script])));
    let command = case.command.replace("__sha__", sha.unwrap_or_default().trim_matches('"'));
    let options = format!("--csv -p {} -c {client_count} -r {KEY_COUNT}", server.port);
    let load = format!("-P {} -n {} {command}", case.pipeline, case.requests);
    let mut benchmark = client("redis-benchmark", cpus);
    benchmark.args(options.split(' ')).args(load.split(' '));
    benchmark
}

/// What the client printed, and the server's CPU time meanwhile.
fn run(server: &Server, client: &mut Command) -> (String, u64) {
    let before_ns = server.process().cpu_ns();
    let Output { status, stdout, stderr } = client.output().expect("cannot run taskset");
    let cpu_ns = server.process().cpu_ns() - before_ns;
    assert!(status.success(), "{client:?} failed: {}", String::from_utf8_lossy(&stderr));
    (String::from_utf8_lossy(&stdout).into(), cpu_ns)
}

fn csv_number(csv: &str, column: &str) -> Option<f64> {
    let mut rows = csv.lines().map(|row| row.trim_matches('"').split("\",\""));
    rows.next()?.zip(rows.next()?).find(|&(name, _)| name == column)?.1.parse().ok()
}
