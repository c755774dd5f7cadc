//! Saving and loading five million keys, beside Redis.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use hawker_tests::{Launch, Server};
use tempfile::TempDir;

use crate::cases::CLIENT_COUNT;
use crate::cpus::Cpus;
use crate::{load, median};

pub const NAME: &str = "snapshot-5m";
const KEY_COUNT: u64 = 5_000_000;
const SET: &str = "SET key:__rand_int__ 0123456789abcdefghij__rand_int__";
const ROUNDS_MAX: u32 = 3;

struct Sample {
    save_s: f64,
    extra_memory_percent: f64,
    p99_ms: f64,
    load_s: f64,
}

/// A write load that ends when it is dropped.
struct Writers(Child);

impl Writers {
    fn start(server: &Server, cpus: &Cpus) -> Writers {
        let [program, pinning @ ..] = cpus.for_client();
        let options =
            format!("redis-benchmark -q -p {} -c {CLIENT_COUNT} -r {KEY_COUNT} -n 20000000 {SET}", server.port);
        Writers(
            Command::new(program)
                .args(pinning)
                .args(options.split(' '))
                .stdout(Stdio::null())
                .spawn()
                .expect("cannot run taskset"),
        )
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn measure(launch: &Launch, server: &mut Option<Server>, cpus: &Cpus) -> Sample {
    let running = server.take().expect("the server runs");
    let (writers, mut client) = (Writers::start(&running, cpus), running.client());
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
    drop((writers, running));

    let start = Instant::now();
    let restarted = server.insert(launch.start());
    let load_s = start.elapsed().as_secs_f64();
    assert_eq!(restarted.client().run("DBSIZE"), KEY_COUNT.to_string());
    Sample { save_s, extra_memory_percent, p99_ms: latencies_ms[latencies_ms.len() * 99 / 100], load_s }
}

pub fn compare(rounds: u32, flags: &[&str], cpus: &Cpus) {
    let hawker = |shards| Launch::hawker(shards).flags(["--save", ""]).flags(flags).under(cpus.for_server(2));
    // Redis gets two CPUs as well, for its child.
    let launches = [
        ("Redis", Launch::redis().under(cpus.for_server(2))),
        ("Hawker, 1 shard", hawker(1)),
        ("Hawker, 2 shards", hawker(2)),
    ];
    let mut sides = launches.map(|(name, launch)| {
        let folder = TempDir::new().expect("cannot make a folder");
        let launch = launch.in_folder(&folder);
        let server = launch.start();
        load::fill(&server, SET, KEY_COUNT);
        (name, launch, Some(server), Vec::new(), folder)
    });
    for _ in 0..rounds.min(ROUNDS_MAX) {
        sides.iter_mut().for_each(|(_, launch, server, samples, _)| samples.push(measure(launch, server, cpus)));
    }
    println!("\n| {NAME:20} | Save s | Extra memory | p99 while saving, ms | Load s |");
    println!("|----------------------|-------:|-------------:|---------------------:|-------:|");
    for (name, _, _, samples, _) in &sides {
        let of = |figure: fn(&Sample) -> f64| median(samples.iter().map(figure));
        let (save_s, extra, p99_ms) =
            (of(|sample| sample.save_s), of(|sample| sample.extra_memory_percent), of(|sample| sample.p99_ms));
        println!("| {name:20} | {save_s:6.2} | {extra:11.1}% | {p99_ms:20.2} | {:6.2} |", of(|sample| sample.load_s));
    }
}
