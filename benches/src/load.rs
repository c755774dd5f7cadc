//! One run of redis-benchmark against one server.

use std::process::Command;

use hawker_tests::{Frame, Server};

use crate::cases::{CLIENT_COUNT, Case, KEY_COUNT};
use crate::cpus::Cpus;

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
    let [program, pinning @ ..] = cpus.for_client();
    let options = format!("--csv -p {} -c {CLIENT_COUNT} -r {KEY_COUNT}", server.port);
    let load = format!("-P {} -n {} {}", case.pipeline, case.requests, case.command);
    let mut benchmark = Command::new(program);
    benchmark.args(pinning).arg("redis-benchmark").args(options.split(' ')).args(load.split(' '));

    let before_ns = server.process().cpu_ns();
    let output = benchmark.output().expect("cannot run taskset");
    let cpu_ns = server.process().cpu_ns() - before_ns;
    assert!(output.status.success(), "redis-benchmark failed: {}", String::from_utf8_lossy(&output.stderr));

    let csv = String::from_utf8_lossy(&output.stdout);
    let column = |name| csv_number(&csv, name).unwrap_or_else(|| panic!("redis-benchmark gave no {name}: {csv}"));
    Sample {
        requests_per_s: column("rps"),
        p50_ms: column("p50_latency_ms"),
        p99_ms: column("p99_latency_ms"),
        cpu_ns_per_request: cpu_ns as f64 / case.requests as f64,
    }
}

fn csv_number(csv: &str, column: &str) -> Option<f64> {
    let mut rows = csv.lines().map(|row| row.trim_matches('"').split("\",\""));
    rows.next()?.zip(rows.next()?).find(|&(name, _)| name == column)?.1.parse().ok()
}
