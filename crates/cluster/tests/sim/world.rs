//! The machines and the network, driven by one queue of events. It is each node's host.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use hawker_cluster::{Action, ReplicationStatus};
use hawker_config::Config;

use crate::checks::{self, Ledger};
use crate::machine::{Machine, ip_of, machine_at};
use crate::network::{EndId, Network, Segment};

const TICK_MS: u64 = 100;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Tick(usize),
    Arrival(EndId),
}

pub struct World {
    pub rng: fastrand::Rng,
    pub now_ms: u64,
    pub machines: Vec<Machine>,
    pub network: Network,
    pub ledger: Ledger,
    pub timeout_ms: u64,
    /// When a machine or the network last changed, or a stall ends.
    pub disturbed_ms: u64,
    /// One in so many voters is killed and started again as soon as its vote has left. 0 is none.
    pub voter_crash_odds: u32,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    pub name: String,
    is_traced: bool,
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{} has failed at {} ms", self.name, self.now_ms);
            for (index, machine) in self.machines.iter().enumerate().filter(|_| self.is_traced) {
                println!("The file of machine {index}:\n{}", machine.file);
            }
        }
    }
}

impl World {
    pub fn new(seed: u64, count: usize, config: Config, is_traced: bool) -> World {
        let (mut rng, config) = (fastrand::Rng::with_seed(seed), Arc::new(config));
        let machines = (0..count).map(|_| Machine::new(config.clone(), rng.u64(..), rng.u64(..300))).collect();
        let events = (0..count).map(|index| Reverse((rng.u64(1..TICK_MS), Event::Tick(index)))).collect();
        World {
            rng,
            now_ms: 0,
            machines,
            network: Network { ends: Vec::new(), sides: vec![0; count], delay_max_ms: 5 },
            ledger: Ledger::default(),
            timeout_ms: config.cluster_node_timeout,
            disturbed_ms: 0,
            voter_crash_odds: 0,
            events,
            name: format!("CLUSTER_SEED={seed}, with {count} nodes,"),
            is_traced,
        }
    }

    pub fn trace(&self, what: std::fmt::Arguments) {
        if self.is_traced {
            println!("{:>7} {what}", self.now_ms);
        }
    }

    pub fn run_for(&mut self, duration_ms: u64) {
        let end_ms = self.now_ms + duration_ms;
        while self.events.peek().is_some_and(|Reverse((due_ms, _))| *due_ms <= end_ms) {
            let Reverse((due_ms, event)) = self.events.pop().unwrap();
            self.now_ms = due_ms;
            match event {
                Event::Tick(index) => self.tick(index),
                Event::Arrival(end) => self.arrive(end),
            }
        }
        self.now_ms = end_ms;
    }

    /// Fails with the last objection, unless there is none within so many node timeouts.
    #[track_caller]
    pub fn run_until(&mut self, timeouts: u64, mut objection: impl FnMut(&mut World) -> Result<(), String>) {
        let end_ms = self.now_ms + timeouts * self.timeout_ms;
        while let Err(reason) = objection(self) {
            assert!(self.now_ms < end_ms, "{reason}");
            self.run_for(self.timeout_ms / 4);
        }
    }

    pub fn command(&mut self, index: usize, line: &str) -> Result<String, String> {
        let outcome = self.machines[index].command(line, self.now_ms);
        self.trace(format_args!("machine {index}: CLUSTER {line} => {outcome:?}"));
        self.serve(index, !line.ends_with("TAKEOVER"));
        outcome
    }

    /// After a power cut the other ends hear nothing, until they send something.
    pub fn crash(&mut self, index: usize, is_power_cut: bool) {
        self.trace(format_args!("machine {index} {}", if is_power_cut { "loses power" } else { "is killed" }));
        (self.machines[index].node, self.disturbed_ms) = (None, self.disturbed_ms.max(self.now_ms));
        for end in std::mem::take(&mut self.machines[index].links).into_values() {
            self.network.ends[end.0].link = None;
            if !is_power_cut {
                self.send(end.other(), Segment::Close);
            }
        }
    }

    pub fn restart(&mut self, index: usize) {
        self.trace(format_args!("machine {index} starts"));
        self.machines[index].restart(self.rng.u64(..), self.now_ms);
        self.disturbed_ms = self.disturbed_ms.max(self.now_ms);
    }

    pub fn stall(&mut self, index: usize, duration_ms: u64) {
        self.trace(format_args!("machine {index} stalls for {duration_ms} ms"));
        self.machines[index].stalled_until_ms = self.now_ms + duration_ms;
        self.disturbed_ms = self.disturbed_ms.max(self.now_ms + duration_ms);
    }

    /// What was held up arrives late, and in no order between connections.
    pub fn set_sides(&mut self, sides: Vec<u8>) {
        self.trace(format_args!("the sides are {sides:?}"));
        (self.network.sides, self.disturbed_ms) = (sides, self.disturbed_ms.max(self.now_ms));
        for end in (0..self.network.ends.len()).map(EndId) {
            let retransmit_ms = self.now_ms + self.rng.u64(..self.timeout_ms / 2);
            self.schedule(end, retransmit_ms);
        }
    }

    /// Resets one of a machine's connections, at both ends.
    pub fn reset_link(&mut self, index: usize) {
        if let Some(&end) = self.rng.choice(self.machines[index].links.values()) {
            [end, end.other()].into_iter().for_each(|end| self.send(end, Segment::Close));
        }
    }

    fn send(&mut self, to: EndId, segment: Segment) {
        let due_ms = self.now_ms + self.rng.u64(..=self.network.delay_max_ms);
        self.network.ends[to.0].incoming.push_back((due_ms, segment));
        self.schedule(to, self.now_ms);
    }

    fn schedule(&mut self, id: EndId, earliest_ms: u64) {
        let is_cut = self.network.is_cut(id);
        let end = &mut self.network.ends[id.0];
        if let Some((due_ms, _)) = end.incoming.front().filter(|_| !end.is_scheduled && !is_cut) {
            end.is_scheduled = true;
            self.events.push(Reverse((earliest_ms.max(*due_ms), Event::Arrival(id))));
        }
    }

    fn arrive(&mut self, id: EndId) {
        self.network.ends[id.0].is_scheduled = false;
        let (index, from) = (self.network.ends[id.0].machine, self.network.ends[id.other().0].machine);
        let stalled_until_ms = self.machines[index].stalled_until_ms;
        if self.network.is_cut(id) || self.now_ms < stalled_until_ms {
            return self.schedule(id, stalled_until_ms);
        }
        let end = &mut self.network.ends[id.0];
        let ((_, segment), machine) = (end.incoming.pop_front().unwrap(), &mut self.machines[index]);
        match (segment, machine.node_at(self.now_ms), end.link) {
            (Segment::Open, Some(node), _) => {
                end.link = node.handle_accepted(ip_of(index), ip_of(from));
                machine.links.extend(end.link.map(|link| (link, id)));
                let answer = if end.link.is_some() { Segment::Accepted } else { Segment::Close };
                self.send(id.other(), answer);
            }
            (Segment::Accepted, Some(node), Some(link)) => node.handle_connected(link),
            (Segment::Data(bytes), Some(node), Some(link)) => {
                let cut = if self.rng.u8(..8) == 0 { self.rng.usize(..bytes.len()) } else { 0 };
                [&bytes[..cut], &bytes[cut..]]
                    .iter()
                    .filter(|it| !it.is_empty())
                    .for_each(|it| node.handle_input(link, it));
            }
            (Segment::Close, Some(node), Some(link)) => node.handle_closed(link),
            (Segment::Close, ..) => {}
            _ => self.send(id.other(), Segment::Close),
        }
        self.schedule(id, self.now_ms);
        self.serve(index, true);
    }

    fn tick(&mut self, index: usize) {
        self.events.push(Reverse((self.now_ms + TICK_MS, Event::Tick(index))));
        if self.machines[index].node.is_none() || self.now_ms < self.machines[index].stalled_until_ms {
            return;
        }
        self.replicate(index);
        self.machines[index].node_at(self.now_ms).unwrap().handle_timeout();
        self.serve(index, true);
        checks::a_minority_takes_no_writes(self, index);
    }

    /// A primary takes a write at each tick. A replica that reaches its primary catches up at some.
    fn replicate(&mut self, index: usize) {
        let is_there = |&other: &usize| self.machines[other].node.is_some() && self.network.reaches(index, other);
        if let Some(upstream) = self.machines[index].upstream().filter(is_there).filter(|_| self.rng.u8(..3) == 0) {
            (self.machines[index].offset, self.machines[index].synced) =
                (self.machines[upstream].offset, Some((upstream, self.now_ms)));
        }
        let machine = &mut self.machines[index];
        machine.offset += u64::from(machine.takes_writes());
        let synced_with = machine
            .synced
            .map(|(from, then_ms)| ((ip_of(from).to_string(), machine.config.port), self.now_ms - then_ms));
        machine.node.as_mut().unwrap().set_replication(ReplicationStatus { offset: machine.offset, synced_with });
    }

    /// Does what a node asks, in the order that its real host does.
    fn serve(&mut self, index: usize, needs_votes: bool) {
        let machine = &mut self.machines[index];
        let Some(node) = machine.node.as_mut() else { return };
        let (mut is_promoted, mut has_voted) = (false, false);
        if std::mem::replace(&mut machine.version, node.version()) != node.version() {
            let old = std::mem::replace(&mut machine.routing, node.routing());
            is_promoted = old.my_primary.is_some() && machine.routing.nodes.contains_key(&old.my_id);
            if machine.routing.is_paused {
                node.handle_paused(machine.offset);
            }
        }
        let actions: Vec<_> = std::iter::from_fn(|| node.poll_action()).collect();
        node.poll_file().into_iter().for_each(|text| machine.file = text);
        if is_promoted && needs_votes {
            checks::note_win(self, index);
        }
        for action in actions {
            match action {
                Action::Connect { link, host, .. } => {
                    let end = self.network.connect(index, link, machine_at(&host).expect("only machines are dialled"));
                    self.machines[index].links.insert(link, end);
                    self.send(end.other(), Segment::Open);
                }
                Action::Send(link, bytes) => {
                    let to = self.machines[index].links[&link].other();
                    self.machines[index].node.as_mut().unwrap().handle_written(link, bytes.len());
                    has_voted |= checks::note_vote(self, index, self.network.ends[to.0].machine, &bytes);
                    self.send(to, Segment::Data(bytes));
                }
                Action::Close(link) => {
                    let end = self.machines[index].links.remove(&link).expect("a link is closed once");
                    self.network.ends[end.0].link = None;
                    self.send(end.other(), Segment::Close);
                }
                Action::Deliver(_) => unreachable!("nothing is published"),
            }
        }
        if has_voted && self.voter_crash_odds > 0 && self.rng.u32(..self.voter_crash_odds) == 0 {
            self.crash(index, false);
            self.restart(index);
        }
    }
}
