//! Drives real client libraries against Hawker. `make test-clients` installs them first.
//!
//! Every workload gets a server of its own. Each of its jobs adds 1 to its own field of the hash `done`, and what is
//! checked here is that this hash ends with exactly the expected jobs, each done once.

mod cluster;
mod incidents;
mod redis_rs;
mod redis_rs_cluster;

use std::process::{Command, ExitCode};
use std::time::Instant;
use std::{env, thread};

use hawker_tests::{Frame, Launch, Peer, number_from_env};

const SHARDS: usize = 3;
const JOBS: usize = 120;
const TIMEOUT_S: u64 = 120;

enum Driver {
    /// A program in this folder, which finds `PORT` and `JOBS` in its environment.
    Program(&'static str),
    /// The same, against `--cluster-mode emulated`.
    ClusterProgram(&'static str),
    /// The same, with this peer on `PEER_PORT`.
    Move(&'static str, Peer),
    /// A test with its own server and its own checks.
    Own(fn()),
    Rust(fn(u16, usize) -> redis::RedisResult<()>),
    /// A program that also finds `TAGS`, or else redis-rs, in a real cluster that this function changes.
    Changing(Option<&'static str>, fn(cluster::Workload) -> Option<usize>),
}

const WORKLOADS: &[(&str, Driver)] = &[
    ("BullMQ", Driver::Program("node node/bullmq.js")),
    ("BullMQ-queues", Driver::Program("node node/bullmq-queues.js")),
    ("incidents", Driver::Own(incidents::check)),
    ("ioredis", Driver::Program("node node/ioredis.js")),
    ("node-redis", Driver::Program("node node/node-redis.js")),
    ("RQ", Driver::Program("python python/with_rq.py")),
    ("Celery", Driver::Program("python python/with_celery.py")),
    ("redis-py", Driver::Program("python python/with_redis_py.py")),
    ("node-redis-types", Driver::Program("node node/node-redis-types.js")),
    ("redis-py-types", Driver::Program("python python/with_redis_py_types.py")),
    ("ioredis-cluster", Driver::ClusterProgram("node node/ioredis-cluster.js")),
    ("redis-py-cluster", Driver::ClusterProgram("python python/with_redis_py_cluster.py")),
    ("Sidekiq", Driver::Program("ruby ruby/with_sidekiq.rb")),
    ("move-from-redis", Driver::Move("node node/bullmq-move.js", Peer::Redis)),
    ("move-from-valkey", Driver::Move("node node/bullmq-move.js", Peer::Valkey)),
    ("redis-rs", Driver::Rust(redis_rs::run)),
    ("cluster-from-redis", Driver::Changing(Some("node node/bullmq-changing.js"), cluster::move_to_one_hawker)),
    ("cluster-to-redis", Driver::Changing(Some("node node/bullmq-changing.js"), cluster::move_back_to_redis)),
    ("ioredis-changing", Driver::Changing(Some("node node/ioredis-changing.js"), cluster::reshard_and_fail_over)),
    (
        "redis-py-changing",
        Driver::Changing(Some("python python/with_redis_py_changing.py"), cluster::reshard_and_fail_over),
    ),
    ("redis-rs-changing", Driver::Changing(None, cluster::reshard_and_fail_over)),
];

/// The arguments choose workloads by name. With none, all run.
fn main() -> ExitCode {
    let names: Vec<String> = env::args().skip(1).collect();
    if let Some(name) = names.iter().find(|name| WORKLOADS.iter().all(|(known, _)| known != name)) {
        eprintln!("{name} is none of: {:?}", WORKLOADS.iter().map(|(name, _)| name).collect::<Vec<_>>());
        return ExitCode::FAILURE;
    }
    let chosen: Vec<_> =
        WORKLOADS.iter().filter(|(name, _)| names.is_empty() || names.iter().any(|n| n == name)).collect();
    let mut failures = 0;
    // They mostly wait, for their own start or for a delayed job.
    for group in chosen.chunks(5) {
        let threads: Vec<_> = group.iter().map(|&(name, driver)| thread::spawn(move || check(name, driver))).collect();
        failures += threads.into_iter().filter_map(|thread| thread.join().err()).count();
    }
    println!("{} passed, {failures} failed", chosen.len() - failures);
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn check_in_cluster(name: &str, command: Option<&str>, change: fn(cluster::Workload) -> Option<usize>) {
    let start = Instant::now();
    let workload = |port: u16, tags: &[String]| match command {
        Some(command) => run_program(name, command, port, Some(("TAGS", tags.join(" ")))),
        None => redis_rs_cluster::run(port, tags),
    };
    if let Some(jobs) = change(&workload) {
        println!("{name:16} {jobs} jobs, each once, in {:.1} s", start.elapsed().as_secs_f64());
    }
}

fn check(name: &str, driver: &Driver) {
    match *driver {
        Driver::Changing(command, change) => return check_in_cluster(name, command, change),
        Driver::Own(check) => return check(),
        _ => {}
    }
    let mode = matches!(driver, Driver::ClusterProgram(_)).then_some("--cluster-mode=emulated");
    let (server, start) = (Launch::hawker(SHARDS).flags(mode).start(), Instant::now());
    match driver {
        Driver::Program(command) | Driver::ClusterProgram(command) => run_program(name, command, server.port, None),
        Driver::Move(command, peer) => {
            let Some(peer) = peer.launch() else { return };
            let peer = peer.flags(["--repl-diskless-sync-delay", "0"]).start();
            run_program(name, command, server.port, Some(("PEER_PORT", peer.port.to_string())));
        }
        Driver::Changing(..) | Driver::Own(_) => unreachable!("it has its own servers"),
        Driver::Rust(run) => run(server.port, JOBS).unwrap_or_else(|error| panic!("{name}: {error}")),
    }
    let mut client = server.client();
    let jobs: Vec<String> = (0..JOBS).map(|job| job.to_string()).collect();
    let Frame::Array(counts) = client.call(&[&["HMGET".into(), "done".into()], &jobs[..]].concat()) else {
        panic!("{name}: `done` is no hash")
    };
    let wrong: Vec<_> = counts.iter().enumerate().filter(|(_, count)| **count != Frame::Bulk(b"1".into())).collect();
    assert!(wrong.is_empty(), "{name}: these jobs were not done exactly once: {wrong:?}");
    assert_eq!(client.run("HLEN done"), JOBS.to_string(), "{name}: jobs were done that nobody asked for");
    let scripts =
        ["declared_keys", "one_shard", "all_shards"].map(|way| client.info_number(&format!("scripts_on_{way}")));
    let errors = client.run("INFO errorstats");
    println!(
        "{name:16} {JOBS} jobs, each once, in {:.1} s. Scripts: {} on their keys, {} on one shard, {} on all shards. Errors: {:?}",
        start.elapsed().as_secs_f64(),
        scripts[0],
        scripts[1],
        scripts[2],
        errors.lines().filter_map(|line| line.strip_prefix("errorstat_")).collect::<Vec<_>>(),
    );
}

fn program(command: &str, port: u16) -> Command {
    let mut program = Command::new("timeout");
    program
        .args(["--kill-after=5", &number_from_env("HAWKER_TEST_TIMEOUT", TIMEOUT_S).to_string()])
        .args(command.split(' '))
        .current_dir(env!("CARGO_MANIFEST_DIR"));
    program.env("PORT", port.to_string()).env("JOBS", JOBS.to_string());
    program
}

fn run_program(name: &str, command: &str, port: u16, variable: Option<(&str, String)>) {
    let output = program(command, port).envs(variable).output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{name} failed ({}):\n{out}{err}", output.status);
}
