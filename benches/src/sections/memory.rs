//! Resident bytes per item after a bulk load, and what defragmentation gives back.

use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use hawker_resp::encode_request;
use hawker_tests::Server;

use super::Section;
use crate::Bench;
use crate::contenders::{Field, Role};
use crate::rounds::Better;
use crate::table::{Row, Table, hundredths, number};

pub const SECTION: Section =
    Section { name: "memory", cases: || CASES.iter().map(|case| case.name).chain([DEFRAGMENTATION]).collect(), run };

/// A key of 16 bytes and a value of 32.
pub const SET: &str = "SET key:__rand_int__ 0123456789abcdefghij__rand_int__";

const DEFRAGMENTATION: &str = "defragmentation";
/// From the end of a load to its measurement.
const SETTLE: Duration = Duration::from_secs(3);

struct Case {
    name: &'static str,
    title: &'static str,
    item_count: u64,
    /// The command that adds the nth item.
    command: fn(u64, &mut Rng) -> String,
}

fn text(rng: &mut Rng, len: usize) -> String {
    (0..len).map(|_| rng.alphanumeric()).collect()
}

const MILLION: u64 = 1_000_000;
const CASES: &[Case] = &[
    Case {
        name: "strings",
        title: "2M strings, 16-byte key, 32-byte value",
        item_count: 2 * MILLION,
        command: |n, rng| format!("SET key:{n:012} {}", text(rng, 32)),
    },
    Case {
        name: "ttl",
        title: "The same with a TTL",
        item_count: 2 * MILLION,
        command: |n, rng| format!("SET key:{n:012} {} EX 3600", text(rng, 32)),
    },
    Case {
        name: "small-hashes",
        title: "500,000 hashes of 5 short fields",
        item_count: MILLION / 2,
        command: |n, rng| {
            let [name, email, city, plan] = [12, 20, 8, 6].map(|len| text(rng, len));
            format!("HSET key:{n:012} name {name} email {email} city {city} plan {plan} visits {}", rng.u32(..1000))
        },
    },
    Case {
        name: "large-hashes",
        title: "2M fields and values of 16 bytes in 10 hashes",
        item_count: 2 * MILLION,
        command: |n, rng| format!("HSET key:{} {} {}", n % 10, text(rng, 16), text(rng, 16)),
    },
    Case {
        name: "large-sets",
        title: "2M members of 16 bytes in 10 sets",
        item_count: 2 * MILLION,
        command: |n, rng| format!("SADD key:{} {}", n % 10, text(rng, 16)),
    },
    Case {
        name: "integer-sets",
        title: "2M integers below a million, in sets of 250",
        item_count: 2 * MILLION,
        command: |n, rng| format!("SADD key:{:012} {}", n / 250, rng.u64(..MILLION)),
    },
    Case {
        name: "sorted-sets",
        title: "2M members of 16 bytes in 10 sorted sets",
        item_count: 2 * MILLION,
        command: |n, rng| format!("ZADD key:{} {} {}", n % 10, rng.u32(..), text(rng, 16)),
    },
    Case {
        name: "streams",
        title: "2M entries with the same 3 fields in 10 streams",
        item_count: 2 * MILLION,
        command: |n, rng| {
            let [sensor, status] = [8, 12].map(|len| text(rng, len));
            format!("XADD key:{} * sensor {sensor} status {status} temperature {}", n % 10, rng.u32(..1000))
        },
    },
    Case {
        name: "lists",
        title: "2M jobs of 64 bytes in 100 lists",
        item_count: 2 * MILLION,
        command: |n, rng| format!("LPUSH key:{} {}", n % 100, text(rng, 64)),
    },
];

/// What `work` adds to the server's resident memory.
pub fn added_bytes(server: &Server, work: impl FnOnce()) -> f64 {
    let before_bytes = server.process().resident_bytes();
    work();
    server.process().resident_bytes() as f64 - before_bytes as f64
}

/// Sends the commands by `redis-cli --pipe`, and lets the server settle.
fn load_in_bulk(server: &Server, commands: impl Iterator<Item = String>) {
    let mut cli = Command::new("redis-cli");
    cli.args(["--pipe", "-p", &server.port.to_string()]).stdin(Stdio::piped()).stdout(Stdio::null());
    let (mut cli, mut request) = (cli.spawn().expect("cannot run redis-cli"), Vec::new());
    let mut input = BufWriter::with_capacity(1 << 20, cli.stdin.take().expect("it is a pipe"));
    for command in commands {
        request.clear();
        encode_request(&mut request, command.split(' '));
        input.write_all(&request).expect("redis-cli has stopped");
    }
    drop(input);
    assert!(cli.wait().is_ok_and(|status| status.success()), "a command was refused");
    thread::sleep(SETTLE);
}

fn run(bench: &Bench) -> Vec<Table> {
    let mut table = Table::new("memory");
    for case in CASES.iter().filter(|case| bench.wants(case.name)) {
        // I/O threads do not change how a peer stores its data.
        let contenders = bench.contenders().filter(|one| one.threads == 1 || one.role == Role::Hawker);
        let rounds = Field::pinned(bench, contenders).rounds(1, |server| {
            let rng = &mut Rng::with_seed(0);
            added_bytes(server, || load_in_bulk(server, (0..case.item_count).map(|n| (case.command)(n, rng))))
        });
        let per_item = rounds.figure(|bytes| bytes / case.item_count as f64);
        for shards in per_item.shard_counts() {
            let bytes = per_item.compare(shards, Better::Lower);
            let share = hundredths(bytes.hawker / bytes.best_peer);
            let row = Row::new("Bytes per item", case.title).cell("Shards", shards).medians(&bytes);
            table.push(row.cell("Share of the better peer's", format!("{share:.2}")));
        }
    }
    vec![table, defragmentation(bench)]
}

/// Deletes fifteen keys in sixteen at random, and turns `activedefrag` on.
fn defragmentation(bench: &Bench) -> Table {
    const KEYS: u64 = 4 * MILLION;
    /// The wait ends once resident memory is this many times the data.
    const SETTLED: f64 = 1.3;
    let mut table = Table::new("defragmentation");
    for hawker in bench.contenders().filter(|one| one.role == Role::Hawker && bench.wants(DEFRAGMENTATION)) {
        let (server, rng) = (hawker.launch.start(), &mut Rng::with_seed(0));
        let value = text(rng, 300);
        load_in_bulk(&server, (0..KEYS).map(|n| format!("SET key:{n:012} {}", &value[..rng.usize(100..300)])));
        load_in_bulk(&server, (0..KEYS).filter(|_| rng.u8(..16) > 0).map(|n| format!("DEL key:{n:012}")));
        let (mut client, resident_mb) = (server.client(), || server.process().resident_bytes() as f64 / 1e6);
        let (data_mb, before_mb) = (client.info_number("used_memory") as f64 / 1e6, resident_mb());
        assert_eq!(client.run("CONFIG SET activedefrag yes"), "+OK");
        let (start, mut longest) = (Instant::now(), Duration::ZERO);
        while resident_mb() > SETTLED * data_mb && start.elapsed() < 10 * SETTLE {
            let sent = Instant::now();
            client.run("GET key");
            longest = longest.max(sent.elapsed());
            thread::sleep(Duration::from_millis(1));
        }
        let seconds = start.elapsed().as_secs_f64();
        thread::sleep(SETTLE);
        let share = hundredths(resident_mb() / data_mb);
        table.push(
            Row::new("Data, MB", &number(data_mb))
                .cell("Shards", hawker.threads)
                .cell("Resident before, MB", number(before_mb))
                .cell("After, MB", number(resident_mb()))
                .cell("Times the data", format!("{share:.2}"))
                .cell("Seconds", number(seconds))
                .cell("Longest wait, ms", number(longest.as_secs_f64() * 1e3)),
        );
    }
    table
}
