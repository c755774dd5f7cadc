//! The longest that a client waits while much data comes or goes, and the memory that is left afterwards.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use hawker_tests::{Client, Frame, Server};

use super::Section;
use super::memory::SET;
use crate::Bench;
use crate::contenders::Field;
use crate::load;
use crate::rounds::Rounds;
use crate::table::{Row, Table};

pub const SECTION: Section = Section { name: "pauses", cases: || CASES.iter().map(|case| case.0).collect(), run };

/// Does its work on an empty server, and returns the longest wait, or nothing if the server lacks a command.
type Work = fn(&Server) -> Option<Duration>;

const CASES: &[(&str, &str, Work)] = &[
    ("table", GROWTH, |server| Some(load::fill(server, SET, 0..5 * COUNT))),
    ("expiry", "1M keys expire at once", |server| {
        load::fill(server, SET, 0..COUNT);
        expire(server, "PEXPIREAT key:__rand_int__ WHEN")
    }),
    ("fields", "1M fields of one hash expire at once", |server| {
        let is_known = !matches!(server.client().call(&["HTTL", "hash", "FIELDS", "1", "f"]), Frame::Error(_));
        is_known.then(|| load::fill(server, "HSET hash __rand_int__ value", 0..COUNT))?;
        expire(server, "HPEXPIREAT hash WHEN FIELDS 1 __rand_int__")
    }),
    ("flushall", "FLUSHALL of 1M keys", |server| {
        load::fill(server, SET, 0..COUNT);
        remove(server, "FLUSHALL")
    }),
    ("del-keys", "DEL of 1M keys, 250 at a time", |server| {
        load::fill(server, SET, 0..COUNT);
        Some(load::fill(server, "DEL key:__rand_int__", 0..COUNT))
    }),
    ("del-large", "DEL of a sorted set of 1M members", |server| {
        load::fill(server, "ZADD board __rand_int__ mem:__rand_int__", 0..COUNT);
        remove(server, "DEL board")
    }),
];
const GROWTH: &str = "The table grows to 5M keys, 250 at a time";
const COUNT: u64 = 1_000_000;
/// How long a server is left alone before its memory is read.
const REST: Duration = Duration::from_secs(3);

fn run(bench: &Bench) -> Vec<Table> {
    let mut table = Table::new("pauses");
    for &(_, title, work) in CASES.iter().filter(|case| bench.wants(case.0)) {
        let field = Field::pinned(bench, bench.redis_and_hawker());
        let empty: Vec<_> = field.servers.iter().map(|server| server.process().resident_bytes()).collect();
        let waits = field.rounds(1, |server| bench.cpus.as_client(|| work(server)));
        let mut add = |figure, what| table.push(Row::new("Event", title).cell("Figure", what).spreads(&figure));
        add(waits.figure(|wait| wait.map_or(f64::NAN, |wait| wait.as_secs_f64() * 1e3)), "Longest wait, ms");
        if title != GROWTH {
            sleep(REST);
            let kept = Rounds::take(&field.contenders, 1, |index| {
                let process = field.servers[index].process();
                [process.resident_bytes(), process.peak_resident_bytes()]
                    .map(|bytes| bytes.saturating_sub(empty[index]))
            });
            // A server that lacks the command was never filled.
            let percent =
                |&[now, peak]: &[u64; 2]| if peak < COUNT * 8 { f64::NAN } else { 100.0 * now as f64 / peak as f64 };
            add(kept.figure(percent), "Memory kept, %");
        }
    }
    vec![table]
}

/// Runs a command for each item, with one deadline in place of `WHEN`, and watches until the items are gone.
fn expire(server: &Server, command: &str) -> Option<Duration> {
    let at = |time: SystemTime| {
        let unix_ms = time.duration_since(SystemTime::UNIX_EPOCH).expect("the clock is set").as_millis();
        command.replace("WHEN", &unix_ms.to_string())
    };
    // A rehearsal with a distant deadline shows how near the real one can be.
    let start = Instant::now();
    load::fill(server, &at(SystemTime::now() + Duration::from_secs(3600)), 0..COUNT / 10);
    let deadline = SystemTime::now() + 15 * start.elapsed();
    load::fill(server, &at(deadline), 0..COUNT);
    sleep(deadline.duration_since(SystemTime::now()).unwrap_or_default().saturating_sub(Duration::from_millis(10)));
    Some(watch(&mut server.client()))
}

fn remove(server: &Server, command: &str) -> Option<Duration> {
    let (mut client, sent) = (server.client(), Instant::now());
    assert!(!client.run(command).starts_with('-'), "{command} failed");
    Some(sent.elapsed().max(watch(&mut client)))
}

/// Asks every shard for its size, until there have been no keys for long enough to free them.
fn watch(client: &mut Client) -> Duration {
    let (start, mut longest) = (Instant::now(), Duration::ZERO);
    let mut last_key_seen = start;
    while last_key_seen.elapsed() < Duration::from_millis(500) {
        assert!(start.elapsed() < 2 * hawker_tests::PATIENCE, "the keys did not go");
        let sent = Instant::now();
        if client.run("DBSIZE") != "0" {
            last_key_seen = sent;
        }
        longest = longest.max(sent.elapsed());
        sleep(Duration::from_micros(200));
    }
    longest
}
