//! Measures what a command costs, and what an element takes, as a collection grows. `docs/benchmarks.md` gives the method.

use std::time::Duration;

use hawker_commands::{CommandTable, Context, Environment, FAMILIES, NoServer};
use hawker_config::Config;
use hawker_keyspace::{DbIndex, Journal, Keyspace, View};
use hawker_resp::{OwnedArgs, Protocol, Reply};
use nix::time::ClockId;

const LENGTHS: [usize; 3] = [100, 100_000, 1_000_000];
const ROUNDS: usize = 5;
const STEPS_PER_ROUND: usize = 20_000;

/// In a command, `$n` is an element's number, `$name` its 16 bytes, `$score` a random number, and `$len` the length.
struct Kind {
    name: &'static str,
    /// Run for every number in turn.
    fill: &'static str,
    /// Each is run for random numbers, and leaves the length as it was.
    steps: &'static [&'static str],
}

const KINDS: &[Kind] = &[
    Kind { name: "list", fill: "RPUSH k $name", steps: &["RPUSH k $name; LPOP k", "LRANGE k 0 9", "LINDEX k $n"] },
    Kind {
        name: "hash",
        fill: "HSET k $name $name",
        steps: &[
            "HGET k $name",
            "HSET k $name $name",
            "HDEL k $name; HSET k $name $name",
            "HEXPIRE k $score FIELDS 1 $name",
        ],
    },
    Kind {
        name: "set",
        fill: "SADD k $name",
        steps: &["SISMEMBER k $name", "SREM k $name; SADD k $name", "SRANDMEMBER k"],
    },
    Kind {
        name: "sorted set",
        fill: "ZADD k $score $name",
        steps: &[
            "ZSCORE k $name",
            "ZRANK k $name",
            "ZADD k $score $name",
            "ZREM k $name; ZADD k $score $name",
            "ZRANGE k $score inf BYSCORE LIMIT 0 10",
        ],
    },
    Kind {
        name: "stream",
        fill: "XADD k $n-1 f $name",
        steps: &["XRANGE k $n + COUNT 1", "XREVRANGE k + - COUNT 10", "XADD k MAXLEN $len * f $name"],
    },
];

/// One collection, in a keyspace of its own.
struct Subject {
    keyspace: [Keyspace; 1],
    len: usize,
    rng: fastrand::Rng,
    config: Config,
}

impl Subject {
    fn filled(table: &CommandTable, kind: &Kind, len: usize) -> Subject {
        let mut subject =
            Subject { keyspace: [Keyspace::new(1)], len, rng: fastrand::Rng::with_seed(1), config: Config::default() };
        for n in 0..len {
            let request = subject.request(kind.fill, n);
            subject.run(table, &[request]);
        }
        subject
    }

    fn request(&mut self, template: &str, n: usize) -> OwnedArgs {
        let text = template.replace("$name", &format!("name:{n:011}")).replace("$n", &n.to_string());
        let text = text.replace("$score", &self.rng.u32(1000..1 << 30).to_string());
        text.replace("$len", &self.len.to_string()).split_whitespace().collect()
    }

    fn run(&mut self, table: &CommandTable, requests: &[OwnedArgs]) {
        const NOW_MS: u64 = 1_800_000_000_000;
        let (mut journal, mut out) = (Journal::default(), Vec::new());
        let view = View::new(&mut self.keyspace, &mut journal, DbIndex(0), NOW_MS);
        let environment = Environment {
            client: 0,
            network: &NoServer,
            memory: &NoServer,
            logs: false,
            rng: &mut self.rng,
            subscriptions: &NoServer,
            config: &self.config,
            now_us: NOW_MS * 1000,
            can_block: false,
            tracks_reads: false,
        };
        let mut context = Context::new(view, environment);
        for args in requests.iter().map(OwnedArgs::args) {
            out.clear();
            let row = table.find(args).expect("the command exists");
            assert_eq!(context.execute(row, args, &mut Reply::new(&mut out, Protocol::Resp2)), None, "{args:?}");
        }
    }

    fn bytes_per_element(&self) -> f64 {
        self.keyspace[0].sizes().map(|size| size.entry_bytes).sum::<usize>() as f64 / self.len as f64
    }

    /// One round's nanoseconds for each command.
    fn time(&mut self, table: &CommandTable, step: &str) -> f64 {
        let mut requests = Vec::new();
        for _ in 0..STEPS_PER_ROUND {
            let n = self.rng.usize(..self.len);
            requests.extend(step.split(';').map(|template| self.request(template, n)));
        }
        let start = cpu_time();
        self.run(table, &requests);
        (cpu_time() - start).as_nanos() as f64 / requests.len() as f64
    }
}

/// Unlike the wall clock, this does not count the time that other processes take.
fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().expect("Linux has this clock").into()
}

fn print_row(kind: &str, measure: &str, figures: [f64; LENGTHS.len()]) {
    println!("| {kind:10} | {measure:46} |{}", figures.map(|figure| format!(" {figure:9.0} |")).concat());
}

fn main() {
    let rows = FAMILIES.iter().flat_map(|family| family.commands.iter().map(|&row| (family.name, family.acl, row)));
    let table = CommandTable::new(rows);
    println!("CPU nanoseconds for each command: medians of {ROUNDS} interleaved rounds.\n");
    print_row("Type", "Elements", LENGTHS.map(|len| len as f64));
    println!("|---|---|{}", "--:|".repeat(LENGTHS.len()));
    for kind in KINDS {
        let mut subjects = LENGTHS.map(|len| Subject::filled(&table, kind, len));
        print_row(kind.name, "Bytes for each element", subjects.each_ref().map(Subject::bytes_per_element));
        for step in kind.steps {
            let rounds = [(); ROUNDS].map(|()| subjects.each_mut().map(|subject| subject.time(&table, step)));
            let medians = std::array::from_fn(|column| {
                let mut samples = rounds.map(|round| round[column]);
                samples.sort_by(f64::total_cmp);
                samples[ROUNDS / 2]
            });
            print_row(kind.name, &format!("`{}`", step.replace('$', "")), medians);
        }
    }
}
