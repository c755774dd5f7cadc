//! Every family of commands on a small value and on a large one, beside the peers, on one shard.

mod families;

use std::time::Duration;

use hawker_tests::{Frame, Server, render};

use self::families::{FAMILIES, Family, SCRIPTS};
use super::Section;
use crate::Bench;
use crate::contenders::{Field, Role};
use crate::lockstep::{Connection, cpu_ns_per_turn};
use crate::rounds::Better;
use crate::table::{Row, Table, number, ratio};

pub const SECTION: Section =
    Section { name: "sweep", cases: || FAMILIES.iter().map(|family| family.name).collect(), run };

const SIZES: [(usize, &str); 2] = [(100, "100"), (100_000, "100,000")];
const ROUND_MS: u64 = 40;
const CONNECTIONS: usize = 2;
const PIPELINE: usize = 100;
/// A row with this mark takes time by the size of its value. It is sent singly, and its large value is a tenth as large.
const LINEAR: char = '*';

/// The commands of a row, with their placeholders filled in for element `n` of `size`.
fn commands(row: &str, n: usize, size: usize) -> impl Iterator<Item = String> {
    let text = (row.trim_start_matches(LINEAR).replace(" NAME", &format!(" name:{n:011}")))
        .replace(" PLACE", &format!(" {} {}", 13.0 + (n % 317) as f64 / 100.0, 38.0 + (n / 317) as f64 / 100.0))
        .replace("SIZE", &size.to_string())
        .replace('#', &(n + 1).to_string());
    text.split("; ").map(String::from).collect::<Vec<_>>().into_iter()
}

fn prepare(server: &Server, family: &Family, size: usize) {
    let mut client = server.client();
    client.run("FLUSHALL SYNC");
    let fill: Vec<_> = (0..size).flat_map(|n| commands(family.fill, n, size)).collect();
    fill.chunks(1000).for_each(|commands| _ = client.pipeline(commands));
    client.pipeline(family.finish);
}

/// CPU time for the row's commands together. It is infinite on a server that lacks one of them.
fn measure(bench: &Bench, server: &Server, row: &str, size: usize) -> f64 {
    let (mut row, rng) = (row.to_owned(), &mut fastrand::Rng::with_seed(0));
    if let Some((name, script)) = SCRIPTS.iter().find(|(name, _)| row.contains(name)) {
        let sha @ Frame::Bulk(_) = server.client().call(&["SCRIPT", "LOAD", script]) else {
            panic!("{name} is refused")
        };
        row = row.replace(name, render(&sha).trim_matches('"'));
    }
    let (length, count) = if row.starts_with(LINEAR) && size > SIZES[0].0 { (1, 50) } else { (PIPELINE, 20) };
    let mut pipeline = || (0..length).flat_map(|_| commands(&row, rng.usize(..size), size)).collect();
    let connect = |_| Connection::sending(server, &(0..count).map(|_| pipeline()).collect::<Vec<_>>());
    let (mut connections, duration) = ((0..CONNECTIONS).map(connect).collect::<Vec<_>>(), bench.scaled(ROUND_MS));
    match bench.cpus.as_client(|| cpu_ns_per_turn(server, &mut connections, Duration::from_millis(duration))) {
        Ok(cpu_ns) => cpu_ns / (CONNECTIONS * length) as f64,
        Err(error) if error.contains("unknown command") => f64::INFINITY,
        Err(error) => panic!("{row}: {error}"),
    }
}

fn run(bench: &Bench) -> Vec<Table> {
    let mut table = Table::new("sweep");
    if !bench.contenders().any(|one| one.role == Role::Hawker && one.threads == 1) {
        return vec![table];
    }
    let field = Field::pinned(bench, bench.contenders().filter(|one| one.threads == 1));
    for family in FAMILIES.iter().filter(|family| bench.wants(family.name)) {
        let title = |row: &str| {
            format!("`{}`{}", row.trim_start_matches(LINEAR), if row.starts_with(LINEAR) { " †" } else { "" })
        };
        let mut rows: Vec<_> =
            family.rows.iter().map(|row| Row::new("CPU ns for", &title(row)).cell("Family", family.name)).collect();
        for (full_size, heading) in SIZES {
            let mut prepared_size = 0;
            for (commands, row) in family.rows.iter().zip(&mut rows) {
                let size = if commands.starts_with(LINEAR) { SIZES[0].0.max(full_size / 10) } else { full_size };
                if std::mem::replace(&mut prepared_size, size) != size {
                    field.servers.iter().for_each(|server| prepare(server, family, size));
                }
                let rounds = field.rounds(bench.rounds(3), |server| measure(bench, server, commands, size));
                let cpu = rounds.figure(|&cpu_ns| cpu_ns).compare(1, Better::Lower);
                assert!(cpu.hawker.is_finite(), "Hawker does not know {commands}");
                *row = std::mem::take(row)
                    .cell(&format!("Hawker, {heading}"), number(cpu.hawker))
                    .cell("Ratio", ratio(&cpu));
            }
        }
        rows.into_iter().for_each(|row| table.push(row));
    }
    vec![table]
}
