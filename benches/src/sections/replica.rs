//! What one replica costs its primary, and how far it lags at the primary's full rate, beside Redis.

use std::thread;
use std::time::{Duration, Instant};

use hawker_tests::{Client, Server, wait_until};

use super::Section;
use super::memory::SET;
use crate::Bench;
use crate::contenders::{Contender, Role};
use crate::load::{self, CLIENT_COUNT, with_cpu_ns};
use crate::rounds::Rounds;
use crate::table::{Row, Table};

pub const SECTION: Section = Section { name: "replica", cases: || CASES.map(|(name, ..)| name).into(), run };

/// Each case's name, pipeline and number of requests.
const CASES: [(&str, u32, u64); 2] = [("pipelined", 32, 600_000), ("unpipelined", 1, 50_000)];
const KEY_COUNT: u64 = 100_000;
const PROBE_PAUSE: Duration = Duration::from_millis(10);
const POLL_PAUSE: Duration = Duration::from_micros(200);

struct Sample {
    alone_ns: f64,
    primary_ns: f64,
    replica_ns: f64,
    requests_per_s: f64,
    /// In ascending order.
    lags_ms: Vec<f64>,
    last_lag_ms: f64,
}

/// The time from the reply to a write until the replica shows it.
fn probe(primary: &mut Client, replica: &mut Client) -> f64 {
    let expected = format!("\"{}\"", primary.run("INCR probe"));
    let start = Instant::now();
    while replica.run("GET probe") != expected {
        assert!(start.elapsed() < hawker_tests::PATIENCE, "the replica has stopped");
        thread::sleep(POLL_PAUSE);
    }
    start.elapsed().as_secs_f64() * 1000.0
}

fn measure(contender: &Contender, pipeline: u32, count: u64) -> Sample {
    let delay = ["--repl-diskless-sync-delay", "0"].into_iter().filter(|_| contender.role == Role::Redis);
    let launch = contender.launch.clone().flags(delay);
    let write = |server: &Server| {
        let arguments = format!("-c {CLIENT_COUNT} -P {pipeline} -r {KEY_COUNT} -n {count} {SET}");
        load::requests_per_s(load::aim(std::process::Command::new("redis-benchmark"), server, &arguments))
    };
    let primary = launch.start();
    load::fill(&primary, SET, 0..KEY_COUNT);
    let (_, alone_ns) = with_cpu_ns(&primary, || write(&primary));

    let replica = launch.flags(["--replicaof", "127.0.0.1", &primary.port.to_string()]).start();
    let (mut above, mut below) = (primary.client(), replica.client());
    wait_until("the link is up", || below.info("master_link_status") == "up");
    probe(&mut above, &mut below);
    let mut lags_ms = Vec::new();
    let run = || {
        thread::scope(|scope| {
            let writers = scope.spawn(|| write(&primary));
            while lags_ms.is_empty() || !writers.is_finished() {
                lags_ms.push(probe(&mut above, &mut below));
                thread::sleep(PROBE_PAUSE);
            }
            (writers.join().expect("the load has failed"), probe(&mut above, &mut below))
        })
    };
    let (((requests_per_s, last_lag_ms), primary_ns), replica_ns) =
        with_cpu_ns(&replica, || with_cpu_ns(&primary, run));
    assert_eq!(above.info("sync_full"), "1", "the replica was dropped");
    lags_ms.sort_by(f64::total_cmp);
    let [alone_ns, primary_ns, replica_ns] = [alone_ns, primary_ns, replica_ns].map(|ns| ns / count as f64);
    Sample { alone_ns, primary_ns, replica_ns, requests_per_s, lags_ms, last_lag_ms }
}

fn run(bench: &Bench) -> Vec<Table> {
    let (contenders, mut table) = (bench.redis_and_hawker().collect::<Vec<_>>(), Table::new("replica"));
    for (_, pipeline, count) in CASES.into_iter().filter(|(name, ..)| bench.wants(name)) {
        let rounds = Rounds::take(&contenders, bench.rounds(3), |index| {
            measure(&contenders[index], pipeline, bench.scaled(count))
        });
        let mut add = |title, of: fn(&Sample) -> f64| {
            table.push(Row::new("Figure", title).cell("Pipeline", pipeline).spreads(&rounds.figure(of)));
        };
        add("Primary alone, CPU ns", |sample| sample.alone_ns);
        add("Primary with a replica, CPU ns", |sample| sample.primary_ns);
        add("Replica, CPU ns", |sample| sample.replica_ns);
        add("Requests/s with a replica", |sample| sample.requests_per_s);
        add("Median lag, ms", |sample| sample.lags_ms[sample.lags_ms.len() / 2]);
        add("Longest lag, ms", |sample| sample.lags_ms[sample.lags_ms.len() - 1]);
        add("Lag when the load ends, ms", |sample| sample.last_lag_ms);
    }
    vec![table]
}
