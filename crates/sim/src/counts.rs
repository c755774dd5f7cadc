//! What a request costs in messages, hops, uses of the shared counter and instructions, at 1 to 64 shards.
//!
//! The engines talk through the real mesh, in lockstep: all read their clients and their mail, then all send.

mod watch;

use std::process::Command;

use fastrand::Rng;
use hawker_config::Config;
use hawker_engine::{Batch, ConnectionId, CoreId, Message, Peer};
use hawker_mesh::{Delivery, Port};
use hawker_resp::{encode_request, frame_len};

use crate::cluster::{Cluster, Core};

const SHARD_COUNTS: [usize; 5] = [1, 2, 4, 16, 64];
const CLIENTS_PER_SHARD: usize = 25;
const KEY_COUNT: u32 = 1000;
const HOT_KEY_COUNT: u32 = 8;
/// At least so many are counted, after a warm-up of as many.
const REQUESTS: usize = 10_000;
const LONE_REQUESTS: usize = 500;
const TICK_NS: u64 = 10_000;

struct Load {
    title: &'static str,
    /// One request's commands. `KEY` and `HOT` become random keys.
    commands: &'static [&'static str],
    pipeline: usize,
}

const LOADS: &[Load] = &[
    Load { title: "GET", commands: &["GET KEY"], pipeline: 1 },
    Load { title: "GET, pipeline 32", commands: &["GET KEY"], pipeline: 32 },
    Load {
        title: "MSET of 10 keys",
        commands: &["MSET KEY v KEY v KEY v KEY v KEY v KEY v KEY v KEY v KEY v KEY v"],
        pipeline: 1,
    },
    Load { title: "MULTI, SADD, LPUSH, EXEC", commands: &["MULTI", "SADD set v", "LPUSH HOT v", "EXEC"], pipeline: 1 },
    Load { title: "LMOVE among 8 hot keys", commands: &["LMOVE HOT HOT LEFT RIGHT"], pipeline: 1 },
];

#[derive(Default)]
struct Tally {
    requests: usize,
    /// Batches and messages from one core to another.
    messages: usize,
    /// Ticks in which any were sent.
    crossings: usize,
    counter_writes: usize,
    counter_reads: usize,
}

struct Client {
    core: usize,
    connection: ConnectionId,
    input: Vec<u8>,
    awaited_replies: usize,
}

struct Machine {
    cores: Vec<Core>,
    ports: Vec<Port<Message, Box<Batch>>>,
    /// Core by core, in the order in which they connected.
    clients: Vec<Client>,
    round: Vec<(CoreId, Box<Batch>)>,
    now_ns: u64,
    rng: Rng,
    tally: Tally,
}

impl Machine {
    fn new(shards: usize) -> Machine {
        // These are the costs before anything has moved, or where moving cannot help.
        let config = Config { threads: shards, move_keys: false, move_connections: false, ..Config::default() };
        let mut cores = Cluster::new(config, 0, 0, None).cores;
        let connect = |index| {
            let core: usize = index / CLIENTS_PER_SHARD;
            let connection = cores[core].engine.handle_connect(Peer::default());
            Client { core, connection, input: Vec::new(), awaited_replies: 0 }
        };
        let clients = (0..shards * CLIENTS_PER_SHARD).map(connect).collect();
        let (ports, rng) = (hawker_mesh::connect(shards), Rng::with_seed(0));
        let mut machine = Machine { cores, ports, clients, round: Vec::new(), now_ns: 0, rng, tally: Tally::default() };
        let strings = (0..KEY_COUNT).map(|key| format!("SET key:{key:012} v"));
        let lists = (0..HOT_KEY_COUNT).map(|key| format!("LPUSH hot:{key}{}", " v".repeat(1000)));
        strings.chain(lists).for_each(|command| machine.send(0, &command));
        machine.finish(Machine::tick);
        machine
    }

    fn send(&mut self, client: usize, command: &str) {
        let word = |word: &str| match word {
            "KEY" => format!("key:{:012}", self.rng.u32(..KEY_COUNT)),
            "HOT" => format!("hot:{}", self.rng.u32(..HOT_KEY_COUNT)),
            _ => word.into(),
        };
        encode_request(&mut self.clients[client].input, command.split(' ').map(word).collect::<Vec<_>>());
        self.clients[client].awaited_replies += 1;
    }

    fn request(&mut self, client: usize, load: &Load) {
        load.commands.iter().for_each(|command| self.send(client, command));
        self.tally.requests += 1;
    }

    /// Keeps every client busy, until each has had several turns.
    fn run(&mut self, load: &Load, tick: fn(&mut Machine)) -> Tally {
        self.tally = Tally::default();
        while self.tally.requests < REQUESTS.max(2 * self.clients.len() * load.pipeline) {
            for client in 0..self.clients.len() {
                // Clients that were all in step would fill half of the rounds and leave the others empty.
                if self.clients[client].awaited_replies == 0 && self.rng.bool() {
                    (0..load.pipeline).for_each(|_| self.request(client, load));
                }
            }
            tick(self);
            self.read_replies();
        }
        self.finish(tick);
        std::mem::take(&mut self.tally)
    }

    /// The round trips between cores, one after another, that a request waits for on an idle server.
    fn hops(&mut self, load: &Load) -> f64 {
        let mut crossings = 0;
        for _ in 0..LONE_REQUESTS {
            let client = self.rng.usize(..self.clients.len());
            self.tally = Tally::default();
            self.request(client, load);
            crossings += self.finish(Machine::tick);
            // Keys on loan go home.
            (0..2).for_each(|_| self.tick());
        }
        crossings as f64 / 2.0 / LONE_REQUESTS as f64
    }

    /// Runs until all is answered, and returns the crossings before the tick that gave the last reply.
    fn finish(&mut self, tick: fn(&mut Machine)) -> usize {
        for _ in 0..100_000 {
            let crossings = self.tally.crossings;
            tick(self);
            self.read_replies();
            if self.clients.iter().all(|client| client.awaited_replies == 0) {
                return crossings;
            }
        }
        panic!("a request is never answered");
    }

    /// The function whose instructions callgrind counts.
    #[inline(never)]
    fn counted_tick(&mut self) {
        self.tick();
        // Keeps the call above from becoming a jump, and this function from being merged with that one.
        std::hint::black_box(self);
    }

    fn tick(&mut self) {
        self.now_ns += TICK_NS;
        let (tally, is_shared) = (&mut self.tally, usize::from(self.cores.len() > 1));
        for (core, port) in self.cores.iter_mut().zip(&mut self.ports) {
            core.tell_time(self.now_ns);
            tally.counter_reads += is_shared;
            port.receive(self.now_ns, |delivery| match delivery {
                Delivery::Message(message) => core.engine.handle_message(message),
                Delivery::Batch { number, batch } => core.engine.handle_batch(number, batch),
            });
        }
        for client in self.clients.iter_mut().filter(|client| !client.input.is_empty()) {
            self.cores[client.core].engine.handle_input(client.connection, &client.input);
            client.input.clear();
        }
        let messages_before = tally.messages;
        for (index, (Core { engine, .. }, port)) in self.cores.iter_mut().zip(&mut self.ports).enumerate() {
            engine.poll_round(&mut self.round);
            if !self.round.is_empty() {
                tally.counter_writes += is_shared;
                tally.messages += self.round.iter().filter(|(to, _)| to.index() != index).count();
                port.publish(self.round.drain(..).map(|(to, batch)| (to.index(), batch)), self.now_ns);
            }
            while let Some((to, message)) = engine.poll_message() {
                tally.messages += 1;
                port.send(to.index(), message);
            }
            port.signal_recipients(|_| unreachable!("no core sleeps"));
        }
        tally.crossings += usize::from(tally.messages > messages_before);
    }

    fn read_replies(&mut self) {
        for (Core { engine, .. }, clients) in self.cores.iter_mut().zip(self.clients.chunks_mut(CLIENTS_PER_SHARD)) {
            while let Some(output) = engine.poll_output() {
                let client = clients.iter_mut().find(|client| client.connection == output.connection);
                let (client, mut bytes) =
                    (client.expect("the connection is open"), output.bytes.as_contiguous().expect("replies are small"));
                while let Some(len) = frame_len(bytes) {
                    assert!(bytes[0] != b'-', "{}", bytes.escape_ascii());
                    (bytes, client.awaited_replies) = (&bytes[len..], client.awaited_replies - 1);
                }
                engine.handle_written(output.connection, output.bytes);
            }
        }
    }
}

/// Those of the table, and then those that are only watched.
fn all_loads() -> impl Iterator<Item = &'static Load> {
    LOADS.iter().chain(watch::LOADS)
}

fn count(load: &Load, shards: usize) -> (Machine, Tally) {
    let mut machine = Machine::new(shards);
    machine.run(load, Machine::tick);
    let tally = machine.run(load, Machine::counted_tick);
    (machine, tally)
}

/// Runs this program under callgrind, if that is installed, for one row.
fn instructions(load: usize, shards: usize) -> Option<usize> {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=callgrind", "--callgrind-out-file=/dev/null", "--toggle-collect=*counted_tick*"]);
    valgrind.arg(std::env::current_exe().ok()?).args(["counts", &load.to_string(), &shards.to_string()]);
    let output = valgrind.output().ok().filter(|output| output.status.success())?;
    String::from_utf8_lossy(&output.stderr).lines().find_map(|line| line.split_once("Collected : ")?.1.parse().ok())
}

/// Prints the table. Given a load's index and a shard count it runs that row alone, and prints nothing.
pub fn main(arguments: &[String]) -> Result<(), String> {
    match arguments.iter().map(|word| word.parse()).collect::<Vec<Result<usize, _>>>()[..] {
        [] => {}
        [Ok(load), Ok(shards @ 1..=64)] if load < all_loads().count() => {
            count(all_loads().nth(load).expect("there are so many"), shards);
            return Ok(());
        }
        _ if arguments == ["check"] => return watch::check(),
        _ => return Err("the only argument of `counts` is `check`".into()),
    }
    println!("| For each request | Shards | Hops | Messages | Counter writes | Counter reads | Instructions |");
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (index, load) in LOADS.iter().enumerate() {
        for shards in SHARD_COUNTS {
            let (mut machine, tally) = count(load, shards);
            let each = |total: usize| total as f64 / tally.requests as f64;
            let [messages, writes, reads] = [tally.messages, tally.counter_writes, tally.counter_reads].map(each);
            let instructions =
                instructions(index, shards).map(|total| format!("{:.0}", each(total))).unwrap_or_default();
            let (title, hops) = (load.title, machine.hops(load));
            println!("| {title} | {shards} | {hops:.2} | {messages:.2} | {writes:.3} | {reads:.3} | {instructions} |");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_get_takes_a_hop_only_to_another_shard() {
        let (mut alone, tally) = count(&LOADS[0], 1);
        assert_eq!((alone.hops(&LOADS[0]), tally.messages, tally.counter_writes), (0.0, 0, 0));
        let (mut four, tally) = count(&LOADS[0], 4);
        assert!((0.65..0.85).contains(&four.hops(&LOADS[0])));
        // One number and one batch serve many requests.
        assert!((1..tally.requests / 4).contains(&tally.counter_writes) && tally.messages < tally.requests);
    }
}
