//! Saving and loading five million keys, beside Redis.

use std::time::{Duration, Instant};

use hawker_tests::{Launch, Server};
use tempfile::TempDir;

use super::Section;
use super::memory::SET;
use crate::Bench;
use crate::load::{self, Background, CLIENT_COUNT};
use crate::rounds::Rounds;
use crate::table::{Row, Table};

pub const SECTION: Section = Section { name: "snapshots", cases: || vec!["5m"], run };

const KEY_COUNT: u64 = 5_000_000;

struct Sample {
    save_s: f64,
    extra_memory_percent: f64,
    p99_ms: f64,
    load_s: f64,
}

fn measure(bench: &Bench, launch: &Launch, server: &mut Option<Server>) -> Sample {
    let running = server.take().expect("the server runs");
    let arguments = format!("-c {CLIENT_COUNT} -r {KEY_COUNT} -n 20000000 {SET}");
    let writers = Background::start(load::aim(bench.cpus.client_program("redis-benchmark"), &running, &arguments));
    let mut client = running.client();
    std::thread::sleep(Duration::from_millis(300));
    let (before_bytes, start) = (running.process().resident_bytes(), Instant::now());
    let (mut peak_bytes, mut latencies_ms) = (before_bytes, Vec::new());
    assert_eq!(client.run("BGSAVE"), "+Background saving started");
    while latencies_ms.len() % 16 != 0 || client.info_number("rdb_bgsave_in_progress") == 1 {
        let sent = Instant::now();
        client.run("SET key:000000000000 probe");
        latencies_ms.push(sent.elapsed().as_secs_f64() * 1000.0);
        peak_bytes = peak_bytes.max(running.process().resident_bytes());
        std::thread::sleep(Duration::from_millis(1));
    }
    let save_s = start.elapsed().as_secs_f64();
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    // Redis's extra memory is the pages that it and its child no longer share.
    let copied = client
        .run("INFO persistence")
        .lines()
        .find_map(|line| line.strip_prefix("rdb_last_cow_size:")?.parse::<u64>().ok());
    let extra_memory_percent = 100.0 * (peak_bytes - before_bytes + copied.unwrap_or(0)) as f64 / before_bytes as f64;
    latencies_ms.sort_by(f64::total_cmp);
    writers.stop();
    drop(running);

    let start = Instant::now();
    let restarted = server.insert(launch.start());
    let load_s = start.elapsed().as_secs_f64();
    assert_eq!(restarted.client().run("DBSIZE"), KEY_COUNT.to_string());
    Sample { save_s, extra_memory_percent, p99_ms: latencies_ms[latencies_ms.len() * 99 / 100], load_s }
}

fn run(bench: &Bench) -> Vec<Table> {
    let contenders: Vec<_> = bench.redis_and_hawker().collect();
    let mut sides = Vec::new();
    for contender in &contenders {
        let folder = TempDir::new().expect("cannot make a folder");
        // Redis gets two CPUs as well, for its child.
        let launch = contender.launch.clone().under(bench.cpus.for_server(contender.threads.max(2))).in_folder(&folder);
        let server = launch.start();
        load::fill(&server, SET, 0..KEY_COUNT);
        sides.push((launch, Some(server), folder));
    }
    let rounds = Rounds::take(&contenders, bench.rounds(3), |index| {
        let (launch, server, _) = &mut sides[index];
        measure(bench, launch, server)
    });
    let mut table = Table::new("snapshots");
    let mut add = |title, unit, of: fn(&Sample) -> f64| {
        table.push(Row::new("Figure", title).cell("Unit", unit).spreads(&rounds.figure(of)));
    };
    add("Saving", "s", |sample| sample.save_s);
    add("Extra memory", "%", |sample| sample.extra_memory_percent);
    add("p99 while saving", "ms", |sample| sample.p99_ms);
    add("Loading", "s", |sample| sample.load_s);
    vec![table]
}
