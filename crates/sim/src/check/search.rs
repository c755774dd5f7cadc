//! The search for a serial order that explains a history: Wing and Gong's, remembering the states already tried.

use std::collections::HashSet;

use super::Verdict;
use super::invariants::unblocks_of;
use super::model::blocking_keys;
use super::waking::{Event, Fate, State, Waiter, Waking};
use crate::history::{Answer, Ending, Form, History, NEVER, Operation, Session};
use crate::plan::Plan;
use crate::script::UNUSED;

const STATES_MAX: usize = 300_000;
const NS_PER_MS: u64 = 1_000_000;

struct Search<'a> {
    plan: &'a Plan,
    events: &'a [Event<'a>],
    /// By client, the index after its last event.
    ends: Vec<usize>,
}

pub fn linearize(plan: &Plan, history: &History) -> Result<Verdict, String> {
    // Nothing runs behind a command that was still blocked when its client left.
    let ran = |session: &Session| match session.operations.iter().position(|operation| operation.reply.is_none()) {
        Some(first) if session.ending == Ending::Shutdown => {
            first + usize::from(session.operations[first].request.timeout_ns().is_some())
        }
        _ => session.operations.len(),
    };
    let starts: Vec<usize> =
        history.sessions.iter().scan(0, |end, session| Some(std::mem::replace(end, *end + ran(session)))).collect();
    let ends = starts.iter().zip(&history.sessions).map(|(start, session)| start + ran(session)).collect();
    let mut events = Vec::new();
    for (client, session) in history.sessions.iter().enumerate() {
        for operation in &session.operations[..ran(session)] {
            let is_closed_on =
                operation.reply.is_none() && session.ending == Ending::Shutdown && !session.was_served_after_leaving();
            let due_ns = if is_closed_on { session.closed_ns } else { operation.answered_ns() };
            events.push(Event {
                client,
                db: session.db,
                operation,
                fate: fate(history, &starts, client, operation),
                due_ns,
            });
        }
    }
    assert!(events.len() <= 128, "a set of events fits in 128 bits");

    let search = Search { plan, events: &events, ends };
    let start = State { watched: vec![Default::default(); starts.len()], next: starts, ..State::default() };
    let (mut tried, hasher) = (HashSet::new(), ahash::RandomState::with_seeds(1, 2, 3, 4));
    let (mut furthest, mut stack) = (start.clone(), vec![start]);
    while let Some(state) = stack.pop() {
        if !tried.insert(hasher.hash_one(&state)) {
            continue;
        }
        if search.is_complete(&state) {
            return Ok(Verdict::Linearizable);
        }
        if tried.len() > STATES_MAX {
            return Ok(Verdict::Undecided);
        }
        search.add_successors(&state, &mut stack);
        if state.next.iter().sum::<usize>() > furthest.next.iter().sum() {
            furthest = state;
        }
    }
    let describe = |event: &Event| {
        format!("\n  client {}: {} => {:?}", event.client + 1, event.operation.request, event.operation.answer())
    };
    let stuck: String = search.next_events(&furthest).map(|index| describe(&events[index])).collect();
    let waiting: String = furthest.waiters.iter().map(|waiter| describe(&events[waiter.event])).collect();
    Err(format!(
        "no serial order explains the replies. The longest that fits ends with {:?},\nthese waiters:{waiting}\nand none of these next:{stuck}",
        furthest.data.keys
    ))
}

fn fate(history: &History, starts: &[usize], client: usize, operation: &Operation) -> Fate {
    let session = &history.sessions[client];
    let deadline_ns = operation.sent_ns.saturating_add(operation.request.timeout_ns().unwrap_or(NEVER));
    match operation.answer() {
        None if session.ending == Ending::Reset => Fate::Unknown,
        None => Fate::Empty { earliest_ns: session.ended_ns, not_before: None },
        Some(Answer::Nil) => Fate::Empty { earliest_ns: deadline_ns, not_before: None },
        Some(Answer::Unblocked) => {
            let overlaps = |unblock: &Operation| {
                unblock.answered_ns() > operation.sent_ns && unblock.sent_ns < operation.answered_ns()
            };
            let causes: Vec<_> = unblocks_of(history, client).filter(|(_, unblock)| overlaps(unblock)).collect();
            let not_before = (causes.len() == 1).then(|| {
                let (by, unblock) = causes[0];
                let place = history.sessions[by].operations.iter().position(|other| std::ptr::eq(other, unblock));
                (starts[by], starts[by] + place.expect("it is that client's"))
            });
            Fate::Empty {
                earliest_ns: causes.iter().map(|(_, unblock)| unblock.sent_ns).min().unwrap_or(NEVER),
                not_before,
            }
        }
        Some(_) => Fate::Served,
    }
}

/// Replies whose order the server may choose are compared in sorted order.
fn is_same(command: &[&str], observed: &Answer, expected: &Answer) -> bool {
    let mut members = observed.members().to_vec();
    members.sort();
    observed == expected || (matches!(command[0], "KEYS" | "SMEMBERS") && Answer::Array(members) == *expected)
}

impl Search<'_> {
    fn next_events<'s>(&'s self, state: &'s State) -> impl Iterator<Item = usize> {
        state.next.iter().zip(&self.ends).filter(|(next, end)| next < end).map(|(&next, _)| next)
    }

    /// The waiters that the history says were served.
    fn to_be_served<'s>(&'s self, state: &'s State) -> impl Iterator<Item = &'s Event<'s>> {
        state.waiters.iter().map(|waiter| &self.events[waiter.event]).filter(|event| matches!(event.fate, Fate::Served))
    }

    fn is_complete(&self, state: &State) -> bool {
        self.horizon_ns(state) == NEVER
    }

    /// The earliest time by which something that has not happened yet had happened. Nothing later may come first.
    fn horizon_ns(&self, state: &State) -> u64 {
        let events = self.next_events(state).map(|index| &self.events[index]).chain(self.to_be_served(state));
        events
            .map(|event| event.due_ns)
            .chain(state.deferred.values().flatten().map(|hold| hold.due_ns))
            .min()
            .unwrap_or(NEVER)
    }

    /// The likeliest successor is added last, and so tried first.
    fn add_successors(&self, state: &State, successors: &mut Vec<State>) {
        let horizon_ns = self.horizon_ns(state);
        let mut candidates: Vec<usize> =
            self.next_events(state).filter(|&index| self.events[index].operation.sent_ns <= horizon_ns).collect();
        candidates.retain(|&index| self.to_be_served(state).all(|waiting| waiting.client != self.events[index].client));
        candidates.sort_unstable_by_key(|&index| std::cmp::Reverse(self.events[index].due_ns));

        // The clock matters only where it passes a deadline.
        let commands = candidates.iter().flat_map(|&index| &self.events[index].operation.request.commands);
        let asked_ms =
            commands.filter(|command| command[0] == "PEXPIREAT").filter_map(|command| command[2].parse().ok());
        for now_ms in state.data.keys.values().filter_map(|value| Some(value.deadline_ms? + 1)).chain(asked_ms) {
            if now_ms > state.data.now_ms && now_ms <= horizon_ns / NS_PER_MS {
                let mut later = state.clone();
                later.data.advance(now_ms);
                later.take_written();
                successors.push(later);
            }
        }
        for &key in state.deferred.keys() {
            successors.extend(self.waking(None).outcomes(state.clone(), Some(key)));
        }
        for index in candidates {
            if let Some(after) = self.apply(state.clone(), index) {
                successors.extend(self.waking(Some(index)).outcomes(after, None));
            }
        }
    }

    fn waking(&self, writer: Option<usize>) -> Waking<'_> {
        let is_exec = writer.is_some_and(|writer| self.events[writer].operation.request.form == Form::Exec);
        let swaps =
            writer.is_some_and(|writer| self.events[writer].operation.request.alone().first() == Some(&"SWAPDB"));
        Waking {
            events: self.events,
            writer,
            is_sharded: !self.plan.is_exact(),
            is_squashed: swaps || (is_exec && self.plan.config.multi_exec_squash),
        }
    }

    /// Runs an event's commands, if their replies are those observed.
    fn apply(&self, mut state: State, index: usize) -> Option<State> {
        let Event { client, db, operation, ref fate, .. } = self.events[index];
        let (request, observed) = (&operation.request, operation.answer());
        state.next[client] += 1;
        state.waiters.retain(|waiter| {
            !(self.events[waiter.event].client == client && matches!(self.events[waiter.event].fate, Fate::Unknown))
        });
        state.data.advance(operation.sent_ns / NS_PER_MS);
        state.take_written();

        if let ["WATCH", names @ ..] = request.alone() {
            state.watched[client].0.extend(names.iter().map(|&name| (db, name)));
        } else if request.form == Form::Single {
            let command = request.alone();
            let expected = state.data.run(db, command);
            if request.timeout_ns().is_some() && expected == Some(Answer::Nil) {
                let keys = blocking_keys(command)
                    .iter()
                    .map(|&name| ((db, name), state.data.stream_len((db, name))))
                    .collect();
                state.waiters.push(Waiter { event: index, keys, passed_over: None });
            } else if let Some(expected) = expected {
                observed
                    .map_or(matches!(fate, Fate::Unknown), |observed| is_same(command, observed, &expected))
                    .then_some(())?;
            }
        } else if request.form == Form::Exec && std::mem::take(&mut state.watched[client]).1 {
            observed.is_none_or(|observed| *observed == Answer::Nil).then_some(())?;
        } else {
            observed.is_none_or(|observed| observed.members().len() == request.commands.len()).then_some(())?;
            for (place, command) in request.commands.iter().enumerate() {
                if let Some((expected, observed)) = state.data.run(db, command).zip(observed) {
                    let observed = &observed.members()[place];
                    (observed.as_text() == Some(UNUSED) || is_same(command, observed, &expected)).then_some(())?;
                }
            }
        }
        Some(state)
    }
}
