//! The model's own wake-ups: first come first served, keys in first-push order, and the two freedoms that shards have.
//!
//! The history says how each wait ended. So a waiter that a key could serve must have got exactly what that key gives
//! it, or else must have an excuse for being passed over.

use std::collections::BTreeMap;

use super::model::{Data, Key};
use crate::history::{Answer, NEVER, Operation};

/// How a blocked command ended.
#[derive(Clone, Debug)]
pub enum Fate {
    Served,
    /// It got nothing. It ended no earlier than this, and not before the given operations of one client.
    Empty {
        earliest_ns: u64,
        not_before: Option<(usize, usize)>,
    },
    /// Its connection was reset, so it may have been served or not.
    Unknown,
}

/// One operation of the history.
pub struct Event<'a> {
    pub client: usize,
    pub db: usize,
    pub operation: &'a Operation,
    pub fate: Fate,
    /// It had taken effect by then.
    pub due_ns: u64,
}

/// Events are known by their index. One client's are consecutive.
#[derive(Clone, Debug, Hash)]
pub struct Waiter {
    pub event: usize,
    /// The keys on which it is still in line, and how much of each it has seen if it is a stream.
    pub keys: Vec<(Key, usize)>,
    /// A writer that passed it over because another key was serving it, and when that writer was answered.
    pub passed_over: Option<(u64, Option<usize>)>,
}

/// A writer's claim on a deferred move: it is done by then, for the sake of these waiting events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hold {
    pub due_ns: u64,
    waiters: u128,
}

#[derive(Clone, Debug, Default, Hash)]
pub struct State {
    pub data: Data,
    /// In the order in which they blocked.
    pub waiters: Vec<Waiter>,
    pub deferred: BTreeMap<Key, Vec<Hold>>,
    /// By client: its next event, the keys that it watches, and whether one has changed.
    pub next: Vec<usize>,
    pub watched: Vec<(Vec<Key>, bool)>,
}

impl State {
    /// Tells the watchers of the keys just written, and gives those keys.
    pub fn take_written(&mut self) -> Vec<Key> {
        let written = std::mem::take(&mut self.data.written);
        for (keys, is_dirty) in &mut self.watched {
            *is_dirty |= keys.iter().any(|key| written.contains(key));
        }
        written
    }
}

/// The step whose wake-ups these are: a client's request, or a deferred move.
pub struct Waking<'a> {
    pub events: &'a [Event<'a>],
    pub writer: Option<usize>,
    /// Whether waiters may be served from any key pushed in parallel, and moves may be deferred.
    pub is_sharded: bool,
    pub is_squashed: bool,
}

/// A wake-up half done.
#[derive(Clone)]
pub struct Progress {
    state: State,
    ready: Vec<Key>,
    holds: Vec<Hold>,
    /// The holds of served movers, which count for their targets and whatever those feed.
    by_target: Vec<(Key, Hold)>,
    /// A deferred move holds its first target, so it cannot be deferred again.
    must_move: bool,
}

impl Waking<'_> {
    /// All the states in which the step can end. A deferred move names its key.
    pub fn outcomes(&self, mut state: State, resumed: Option<Key>) -> Vec<State> {
        let holds = match self.writer {
            Some(writer) => vec![self.hold(&state, writer)],
            None => resumed.and_then(|key| state.deferred.remove(&key)).unwrap_or_default(),
        };
        let mut progress = Progress {
            state,
            ready: resumed.into_iter().collect(),
            holds,
            by_target: Vec::new(),
            must_move: resumed.is_some(),
        };
        progress.note_written();
        let mut outcomes = Vec::new();
        self.next_key(progress, &mut outcomes);
        outcomes
    }

    fn hold(&self, state: &State, event: usize) -> Hold {
        Hold { due_ns: self.events[event].due_ns, waiters: state.waiters.iter().map(|waiter| 1 << waiter.event).sum() }
    }

    fn next_key(&self, mut progress: Progress, outcomes: &mut Vec<State>) {
        if progress.ready.is_empty() {
            progress.state.data.has_swapped = false;
            return outcomes.push(progress.state);
        }
        for index in 1..if progress.state.data.has_swapped { progress.ready.len() } else { 0 } {
            let mut other = progress.clone();
            other.ready[..=index].rotate_right(1);
            self.next_waiter(other, 0, outcomes);
        }
        self.next_waiter(progress, 0, outcomes);
    }

    /// Offers the first ready key to the waiters from index `from` on.
    fn next_waiter(&self, mut progress: Progress, from: usize, outcomes: &mut Vec<State>) {
        let key = progress.ready[0];
        let command_of = |waiter: &Waiter| self.events[waiter.event].operation.request.alone();
        let found = progress.state.waiters.iter().enumerate().skip(from).find_map(|(index, waiter)| {
            let &(_, seen) = waiter.keys.iter().find(|(waited, _)| *waited == key)?;
            progress.state.data.is_ready(command_of(waiter), key, seen).then_some((index, seen))
        });
        let Some((index, seen)) = found else {
            progress.ready.remove(0);
            return self.next_key(progress, outcomes);
        };
        let waiter = progress.state.waiters[index].clone();
        let (event, command) = (&self.events[waiter.event], command_of(&waiter));
        let target = (command[0] == "BLMOVE").then(|| (key.0, command[2]));
        let due_ns = progress.holds_for(key, waiter.event).map(|hold| hold.due_ns).min().unwrap_or(NEVER);

        if self.is_sharded && !progress.must_move && target.is_some_and(|target| target != key) {
            let mut deferred = progress.clone();
            let holds: Vec<Hold> = deferred.holds_for(key, waiter.event).collect();
            let all = deferred.state.deferred.entry(key).or_default();
            all.extend(holds);
            all.sort_unstable();
            all.dedup();
            deferred.ready.remove(0);
            self.next_key(deferred, outcomes);
        }

        let has_ended = match event.fate {
            Fate::Served => false,
            Fate::Unknown => true,
            Fate::Empty { earliest_ns, not_before } => {
                earliest_ns <= due_ns
                    && !not_before.zip(self.writer).is_some_and(|((first, end), writer)| (first..end).contains(&writer))
            }
        };
        if has_ended {
            let mut passed = progress.clone();
            passed.state.waiters.remove(index);
            self.next_waiter(passed, index, outcomes);
        }
        if self.is_sharded && waiter.keys.len() > 1 && !matches!(event.fate, Fate::Empty { .. }) {
            let mut passed = progress.clone();
            let waiter = &mut passed.state.waiters[index];
            waiter.keys.retain(|(waited, _)| *waited != key);
            waiter.passed_over = waiter.passed_over.into_iter().chain([(due_ns, self.writer)]).min();
            self.next_waiter(passed, index + 1, outcomes);
        }

        let is_parallel = |(passed_ns, by): (u64, Option<usize>)| {
            self.writer.is_none_or(|writer| {
                self.events[writer].operation.sent_ns < passed_ns && (by != Some(writer) || self.is_squashed)
            })
        };
        if matches!(event.fate, Fate::Empty { .. }) || !waiter.passed_over.is_none_or(is_parallel) {
            return;
        }
        let answer: Answer = progress.state.data.serve(command, key, seen);
        if event.operation.answer().is_none_or(|observed| *observed == answer) {
            progress.state.waiters.remove(index);
            if let Some(target) = target {
                // The earlier writers that wait for this key's move wait for what it feeds, too.
                let earlier = progress.state.deferred.get(&key).cloned().unwrap_or_default();
                progress.holds.extend(earlier);
                progress.by_target.push((target, self.hold(&progress.state, waiter.event)));
            }
            progress.must_move &= target.is_none();
            progress.note_written();
            self.next_waiter(progress, index, outcomes);
        }
    }
}

impl Progress {
    fn note_written(&mut self) {
        for key in self.state.take_written() {
            if !self.ready.contains(&key)
                && self.state.waiters.iter().any(|waiter| waiter.keys.iter().any(|(waited, _)| *waited == key))
            {
                self.ready.push(key);
            }
        }
    }

    /// The holds of those who may not be answered before this key has served this waiting event.
    fn holds_for(&self, key: Key, event: usize) -> impl Iterator<Item = Hold> {
        let movers = self.by_target.iter().filter(move |(target, _)| *target == key).map(|(_, hold)| hold);
        self.holds.iter().chain(movers).copied().filter(move |hold| hold.waiters & (1 << event) != 0)
    }
}
