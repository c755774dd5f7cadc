//! A queue that has backed up: compressed, beside the peers, and spilled to disk.

use std::io::Write;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use hawker_resp::{Frame, encode_request};
use hawker_tests::{Client, Launch, Server};
use tempfile::TempDir;

use super::Section;
use crate::Bench;
use crate::contenders::{Contender, Role};
use crate::load::with_cpu_ns;
use crate::rounds::{Better, Rounds, Spread};
use crate::table::{Row, Table, hundredths, number};

pub const SECTION: Section = Section { name: "backlog", cases: || vec!["compressed", "spilled", "tenfold"], run };

const JSON_JOBS: u64 = 1_000_000;
/// A gigabyte of them.
const RANDOM_JOBS: u64 = 262_144;
/// So many pops are timed one by one, taking turns with those of a queue in memory.
const TIMED_POPS: u64 = 40_000;
const TIMED_TURNS: u64 = 5;
const PIPELINE: usize = 32;

type Job = fn(u64) -> Vec<u8>;

/// About 250 bytes, as Sidekiq writes them.
fn json_job(number: u64) -> Vec<u8> {
    let rng = &mut Rng::with_seed(number);
    let (user, id, created_s) =
        (rng.u32(..10_000_000), rng.u128(..) >> 32, 1_766_600_000.0 + number as f64 * 0.000_371);
    let class = "ActiveJob::QueueAdapters::SidekiqAdapter::JobWrapper";
    format!(
        r#"{{"retry":true,"queue":"default","class":"{class}","wrapped":"SendWelcomeMailToNewUserJob","args":[{user}],"jid":"{id:024x}","created_at":{created_s:.6},"enqueued_at":{:.6}}}"#,
        created_s + rng.f64() * 0.0001
    )
    .into()
}

fn random_job(number: u64) -> Vec<u8> {
    let mut job = vec![0; 4096];
    Rng::with_seed(number).fill(&mut job);
    job
}

fn in_pipelines(numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    numbers.clone().step_by(PIPELINE).map(move |first| first..numbers.end.min(first + PIPELINE as u64))
}

fn push(client: &mut Client, job: Job, numbers: Range<u64>) {
    let mut requests = Vec::new();
    for numbers in in_pipelines(numbers) {
        requests.clear();
        numbers.clone().for_each(|number| encode_request(&mut requests, [&b"LPUSH"[..], b"jobs", &job(number)]));
        client.socket.write_all(&requests).expect("cannot send");
        numbers.for_each(|number| assert!(matches!(client.read(), Frame::Integer(_)), "job {number} was refused"));
    }
}

fn pop(client: &mut Client, job: Job, numbers: Range<u64>) {
    for numbers in in_pipelines(numbers) {
        client.send(&numbers.clone().map(|_| ["RPOP", "jobs"]).collect::<Vec<_>>());
        numbers.for_each(|number| assert!(client.read() == Frame::Bulk(job(number)), "job {number} is not next"));
    }
}

fn pop_p99_us(client: &mut Client, numbers: Range<u64>) -> f64 {
    let time = |number| {
        let (expected, sent) = (Frame::Bulk(random_job(number)), Instant::now());
        assert!(client.call(&["RPOP", "jobs"]) == expected, "job {number} is not next");
        sent.elapsed()
    };
    let mut times: Vec<_> = numbers.map(time).collect();
    times.sort_unstable();
    times[times.len() * 99 / 100].as_secs_f64() * 1e6
}

fn run(bench: &Bench) -> Vec<Table> {
    let mut tables = [Table::new("backlog"), Table::new("spilling")];
    if bench.wants("compressed") {
        compressed(bench, &mut tables[0]);
    }
    for hawker in bench.contenders().filter(|one| one.role == Role::Hawker) {
        let mut add = |title: &str, figure: f64| {
            let row = Row::new("Figure", title).cell("Shards", hawker.threads);
            tables[1].push(row.cell("Hawker", number(figure)));
        };
        for (_, gigabytes) in [("spilled", 1), ("tenfold", 10)].into_iter().filter(|(case, _)| bench.wants(case)) {
            spilled(bench, &hawker, gigabytes, &mut add);
        }
    }
    tables.into()
}

fn compressed(bench: &Bench, table: &mut Table) {
    let jobs = bench.scaled(JSON_JOBS);
    // I/O threads do not change how a peer stores its data.
    let contenders: Vec<_> = bench.contenders().filter(|one| one.threads == 1 || one.role == Role::Hawker).collect();
    let rounds = Rounds::take(&contenders, bench.rounds(3), |index| {
        let Contender { launch, threads, .. } = contenders[index].clone();
        let server = launch.under(bench.cpus.for_server(threads)).start();
        let mut client = server.client();
        let ((), push_ns) = with_cpu_ns(&server, || bench.cpus.as_client(|| push(&mut client, json_job, 0..jobs)));
        thread::sleep(Duration::from_secs(2));
        let resident_mb = server.process().resident_bytes() as f64 / 1e6;
        let ((), pop_ns) = with_cpu_ns(&server, || bench.cpus.as_client(|| pop(&mut client, json_job, 0..jobs)));
        (resident_mb, (push_ns + pop_ns) / jobs as f64)
    });
    let (memory, cpu) = (rounds.figure(|sample| sample.0), rounds.figure(|sample| sample.1));
    for shards in memory.shard_counts() {
        for (title, figure) in [("Resident MB", &memory), ("CPU ns to push and pop", &cpu)] {
            let comparison = figure.compare(shards, Better::Lower);
            let share = hundredths(comparison.hawker / comparison.best_peer);
            let row = Row::new("Figure", title).cell("Shards", shards).medians(&comparison);
            table.push(row.cell("Share of the better peer's", format!("{share:.2}")));
        }
    }
}

/// A step takes longer than the tests' patience.
fn patient(server: &Server) -> Client {
    let client = server.client();
    client.socket.set_read_timeout(Some(Duration::from_secs(600))).expect("a socket takes a timeout");
    client
}

fn wait_for(client: &mut Client, field: &str, value: &str) {
    let start = Instant::now();
    while client.info(field) != value {
        assert!(start.elapsed() < Duration::from_secs(600), "{field} never becomes {value}");
        thread::sleep(Duration::from_millis(50));
    }
}

fn spilled(bench: &Bench, hawker: &Contender, gigabytes: u64, add: &mut impl FnMut(&str, f64)) {
    let (jobs, limit) = (bench.scaled(RANDOM_JOBS) * gigabytes, format!("{}gb", 2 + 2 * gigabytes));
    let launch = hawker.launch.clone().flags(["--maxmemory", "64mb", "--queue-spill-limit", &limit]);
    let folder = TempDir::new().expect("there is a folder for temporary files");
    let peak_mb = |server: &Server| server.process().peak_resident_bytes() as f64 / 1e6;
    let mut server = launch.clone().in_folder(&folder).start();
    let ((), push_ns) = with_cpu_ns(&server, || push(&mut patient(&server), random_job, 0..jobs));
    if gigabytes == 1 {
        let (start, mut client) = (Instant::now(), patient(&server));
        assert_eq!(client.run("SAVE"), "+OK");
        add("1 GB: seconds for SAVE", start.elapsed().as_secs_f64());
        add("1 GB: peak MB through the pushes and SAVE", peak_mb(&server));
        drop(server);
        server = restart(&launch, &folder, &[]);
        let mut client = patient(&server);
        assert_eq!(client.run("CONFIG SET appendonly yes"), "+OK");
        ["aof_rewrite_scheduled", "aof_rewrite_in_progress"].iter().for_each(|it| wait_for(&mut client, it, "0"));
        std::fs::remove_file(folder.path().join("dump.rdb")).expect("SAVE has written it");
        add("1 GB: peak MB through a restart and a rewrite", peak_mb(&server));
        drop(server);
        server = restart(&launch, &folder, &["--appendonly", "yes"]);
        assert_eq!(patient(&server).run("CONFIG SET appendonly no"), "+OK");
        std::fs::remove_dir_all(folder.path().join("appendonlydir")).expect("the rewrite has made it");
        let replica = launch.clone().flags(["--replicaof", "127.0.0.1", &server.port.to_string()]).start();
        wait_for(&mut patient(&replica), "master_link_status", "up");
        assert_eq!(replica.client().run("LLEN jobs"), jobs.to_string());
        add("1 GB: peak MB of a replica through its full sync", peak_mb(&replica));
    }
    let (mut client, timed) = (patient(&server), bench.scaled(TIMED_POPS).min(jobs / 4));
    let (first_timed, untimed) = (jobs / 2, jobs - timed);
    let ((), first_ns) = with_cpu_ns(&server, || pop(&mut client, random_job, 0..first_timed));
    let waits = client.info_number("queue_spill_waits");
    let in_memory = hawker.launch.start();
    push(&mut in_memory.client(), random_job, 0..timed);
    let mut turn = |turn| {
        let [start, end] = [turn, turn + 1].map(|turn| turn * timed / TIMED_TURNS);
        [
            pop_p99_us(&mut client, first_timed + start..first_timed + end),
            pop_p99_us(&mut in_memory.client(), start..end),
        ]
    };
    let turns: Vec<_> = (0..TIMED_TURNS).map(&mut turn).collect();
    let waits = client.info_number("queue_spill_waits") - waits;
    let ((), rest_ns) = with_cpu_ns(&server, || pop(&mut client, random_job, first_timed + timed..jobs));
    let title = |figure: &str| format!("{gigabytes} GB: {figure}");
    add(&title("CPU ns to push a job"), push_ns / jobs as f64);
    add(&title("CPU ns to pop a job"), (first_ns + rest_ns) / untimed as f64);
    add(&title("peak MB up to the last pop"), peak_mb(&server));
    let median = |figure: fn(&[f64; 2]) -> f64| Spread::of(turns.iter().map(figure)).median;
    add(&title("p99 of a pop, µs"), median(|[spilled, _]| *spilled));
    add(&title("that over the p99 of a queue in memory"), median(|[spilled, in_memory]| spilled / in_memory));
    add(&title("timed pops that waited for the disk"), waits as f64);
}

fn restart(launch: &Launch, folder: &TempDir, flags: &[&str]) -> Server {
    launch.clone().in_folder(folder).flags(flags).start()
}
