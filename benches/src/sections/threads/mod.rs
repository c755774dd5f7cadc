//! What further threads gain: the share of the limit at two, and the bound at sixteen.

mod client;
mod loads;

use std::time::Duration;

use hawker_tests::{Launch, Server};

use self::client::Client;
use self::loads::{LOADS, Load};
use super::Section;
use crate::Bench;
use crate::rounds::Spread;
use crate::table::{Row, Table, number};

pub const SECTION: Section = Section { name: "threads", cases: || LOADS.iter().map(|load| load.name).collect(), run };

/// Long enough for the threads to spread, and for keys and connections to move.
const WARM_UP: Duration = Duration::from_millis(1500);
const ROUND_MS: u64 = 1000;

/// Some servers that share one load.
struct Side {
    servers: Vec<Server>,
    client: Client,
}

/// One round, for each request.
struct Sample {
    wall_ns: f64,
    cpu_ns: f64,
    busiest_thread_ns: f64,
}

impl Side {
    fn start(bench: &Bench, load: &Load, threads: &[usize], flags: &[&str], connections: usize) -> Side {
        // Separate servers have separate limits.
        let limit = load.maxmemory_mb.map(|mb| ["--maxmemory".into(), format!("{}mb", mb / threads.len())]);
        let launch = |threads| {
            let launch = Launch::hawker(threads).flags(["--save", ""]).flags(load.flags).flags(flags);
            launch.flags(limit.iter().flatten()).flags(&bench.flags)
        };
        let servers: Vec<_> = threads.iter().map(|&threads| launch(threads).start()).collect();
        let mut client = Client::connect(&servers, load, connections);
        client.run(WARM_UP);
        Side { servers, client }
    }

    fn measure(&mut self, duration: Duration) -> Sample {
        let read =
            |servers: &[Server]| -> Vec<_> { servers.iter().map(|it| it.process().cpu_ns_by_thread()).collect() };
        // The threads have been packed while the other side ran.
        self.client.run(duration / 3);
        let before = read(&self.servers);
        let (requests, elapsed) = self.client.run(duration);
        let used: Vec<f64> = (read(&self.servers).iter().zip(&before))
            .flat_map(|(after, before)| after.iter().map(|(thread, ns)| ns - before.get(thread).unwrap_or(&0)))
            .map(|used_ns| used_ns as f64 / requests as f64)
            .collect();
        Sample {
            wall_ns: elapsed.as_nanos() as f64 / requests as f64,
            cpu_ns: used.iter().sum(),
            busiest_thread_ns: used.into_iter().fold(0.0, f64::max),
        }
    }
}

/// Measures both sides in each round, and takes turns at going first.
fn compare(bench: &Bench, mut sides: [Side; 2]) -> Vec<[Sample; 2]> {
    let duration = Duration::from_millis(bench.scaled(ROUND_MS));
    let round = |round: usize| {
        let mut samples = [0, 1].map(|turn| sides[(round + turn) % 2].measure(duration));
        samples.rotate_left(round % 2);
        samples
    };
    (0..bench.rounds(5)).map(round).collect()
}

fn run(bench: &Bench) -> Vec<Table> {
    let mut table = Table::new("threads");
    for load in LOADS.iter().filter(|load| bench.wants(load.name)) {
        let side =
            |threads: &[usize], flags: &[&str], connections| Side::start(bench, load, threads, flags, connections);
        let two = compare(bench, [side(&[1, 1], &[], 32), side(&[2], &[], 32)]);
        let sixteen = compare(bench, [side(&[1], &[], 128), side(&[16], &["--thread-packing", "never"], 128)]);
        let over = |rounds: &[[Sample; 2]], figure: fn(&[Sample; 2]) -> f64| Spread::of(rounds.iter().map(figure));
        let ratio = |Spread { median, least, most }| format!("{median:.2} ({least:.2}–{most:.2})");
        table.push(
            Row::new("Load", load.title)
                .cell("Requests/s, 2 threads", number(over(&two, |[_, one]| 1e9 / one.wall_ns).median))
                .cell("Share of the limit", ratio(over(&two, |[apart, one]| apart.wall_ns / one.wall_ns)))
                .cell("CPU ns, 1 thread", number(over(&sixteen, |[one, _]| one.cpu_ns).median))
                .cell("CPU ns, 16 threads", number(over(&sixteen, |[_, many]| many.cpu_ns).median))
                .cell("Bound at 16", ratio(over(&sixteen, |[one, many]| one.cpu_ns / many.busiest_thread_ns))),
        );
    }
    vec![table]
}
