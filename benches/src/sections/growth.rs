//! Cost per request and memory per item, as keys and connections grow tenfold.

use hawker_tests::{Client, Server};

use super::cases::{Case, GET_P32};
use super::memory::{SET, added_bytes};
use super::{Section, commands};
use crate::Bench;
use crate::contenders::Field;
use crate::load::{self, CLIENT_COUNT};
use crate::rounds::{Figure, Rounds};
use crate::table::{Row, Table};

pub const SECTION: Section = Section { name: "growth", cases: || vec!["keys", "connections"], run };

const REQUESTS: u64 = 30_000;

fn run(bench: &Bench) -> Vec<Table> {
    let mut table = Table::new("growth");
    let mut add =
        |figure: Figure, what: &str, size: &str| table.push(Row::new("Figure", what).cell("At", size).spreads(&figure));
    if bench.wants("keys") {
        let field = Field::pinned(bench, bench.redis_and_hawker());
        let mut bytes = vec![0.0; field.servers.len()];
        for (from, key_count, size) in [(0, 1_000_000, "1M keys"), (1_000_000, 10_000_000, "10M keys")] {
            let filled = Rounds::take(&field.contenders, 1, |index| {
                let server = &field.servers[index];
                bytes[index] += added_bytes(server, || _ = load::fill(server, SET, from..key_count));
                bytes[index] / key_count as f64
            });
            add(filled.figure(|&bytes| bytes), "Bytes per key", size);
            let case = Case { key_count, ..GET_P32 };
            let rounds = field.rounds(bench.rounds(3), |server| commands::measure(bench, server, &case));
            add(rounds.figure(|sample| sample.cpu_ns_per_request), "CPU ns per GET, pipeline 32", size);
        }
    }
    if bench.wants("connections") {
        for (count, size) in [(1000, "1,000 connections"), (10_000, "10,000 connections")] {
            // One server at a time, because of the limit on descriptors.
            let contenders: Vec<_> =
                bench.redis_and_hawker().map(|one| one.flags(&["--maxclients", "10100"])).collect();
            let rounds = Rounds::take(&contenders, bench.rounds(3), |index| {
                let field = Field::pinned(bench, [contenders[index].clone()]);
                bench.cpus.as_client(|| measure_connections(&field.servers[0], count, bench.scaled(REQUESTS)))
            });
            add(rounds.figure(|&(bytes, _)| bytes), "Bytes per connection", size);
            add(rounds.figure(|&(_, cpu_ns)| cpu_ns), "CPU ns per GET, no pipeline", size);
        }
    }
    vec![table]
}

/// Bytes per connection and CPU per request. The connections take turns, so that equally many are busy at any count.
fn measure_connections(server: &Server, count: usize, requests: u64) -> (f64, f64) {
    fn get(clients: &mut [Client], turn: usize) {
        for (index, client) in clients.iter_mut().enumerate() {
            client.send(&[["GET", &format!("key:{:012}", (turn * CLIENT_COUNT + index) % 997)]]);
        }
        clients.iter_mut().for_each(|client| assert!(matches!(client.read(), hawker_tests::Frame::Bulk(_))));
    }
    load::fill(server, SET, 0..997);
    let mut groups = Vec::new();
    let bytes = added_bytes(server, || {
        for turn in 0..count / CLIENT_COUNT {
            groups.push((0..CLIENT_COUNT).map(|_| server.client()).collect::<Vec<_>>());
            get(&mut groups[turn], turn);
        }
    });
    let (turn_count, group_count) = ((requests as usize).div_ceil(CLIENT_COUNT), groups.len());
    let ((), cpu_ns) =
        load::with_cpu_ns(server, || (0..turn_count).for_each(|turn| get(&mut groups[turn % group_count], turn)));
    (bytes / count as f64, cpu_ns / (turn_count * CLIENT_COUNT) as f64)
}
