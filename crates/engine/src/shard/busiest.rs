//! Finding a shard's busiest queues, for QUEUES.

use hawker_collections::{Entry, Keyed, Value};
use hawker_keyspace::Population;

use super::Shard;
use crate::base::ids::ReplyTo;
use crate::base::key::{Key, KeyRef, Set};
use crate::protocol::query_result::{QueryResult, QueueState};
use crate::protocol::transaction::TicketTime;
use crate::state::core_state::CoreState;

/// Nothing keeps track of long queues, since writes would pay for that. A report looks at this many keys, and at the
/// queues that the last one found.
const SAMPLE_KEYS: usize = 10_000;

fn queue_length(entry: &Entry) -> Option<usize> {
    match entry.as_object()? {
        Value::List(list) => Some(list.len()),
        Value::SortedSet(set) => Some(set.len()),
        Value::Stream(stream) => Some(stream.len()),
        _ => None,
    }
}

impl Shard {
    pub(crate) fn report_queues(&mut self, core: &mut CoreState, when: TicketTime, reply_to: ReplyTo, count: usize) {
        let mut keys: Set<Key> = self.long_queues.drain(..).chain(self.waiters.blocked.keys().cloned()).collect();
        self.keyspace.sample(Population::AllKeys, SAMPLE_KEYS, &mut core.rng, |db, entry| {
            keys.extend(queue_length(entry).map(|_| KeyRef { db, name: entry.key() }.into()));
        });
        let now_ms = when.unix_us() / 1000;
        let describe = |key: Key| {
            let entry = self.keyspace.get(key.db, &key.name);
            let entry = entry.filter(|entry| entry.deadline_ms().is_none_or(|deadline_ms| deadline_ms >= now_ms));
            let waits = || self.waiters.blocked.get(&key).into_iter().flat_map(|waiters| waiters.queue.live());
            let oldest_ns = waits().next().map_or(when.ticket.number, |wait| wait.ticket.number);
            QueueState {
                type_name: entry.map_or("none", Entry::type_name),
                length: entry.and_then(queue_length).unwrap_or(0),
                waiters: waits().count(),
                longest_wait_ms: when.ticket.number.saturating_sub(oldest_ns) / 1_000_000,
                shard: self.id,
                key,
            }
        };
        let queues = QueueState::busiest(keys.into_iter().map(describe).collect(), count);
        self.long_queues = queues.iter().filter(|queue| queue.length > 0).map(|queue| queue.key.clone()).collect();
        core.outbox.send_result(reply_to, QueryResult::Queues(queues));
        core.lap_ns();
    }
}
