//! What a stream remembers of its producers, so that an entry which is sent twice is added once.

use std::sync::Arc;

use super::StreamId;
use crate::{OrderedMap, Relocate, Relocation};

/// How long a producer's ids are remembered, and how many of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdempotenceLimits {
    pub duration_s: u32,
    pub ids: u32,
}

impl IdempotenceLimits {
    pub const DEFAULT: IdempotenceLimits = IdempotenceLimits { duration_s: 100, ids: 100 };
    pub const MAX: IdempotenceLimits = IdempotenceLimits { duration_s: 86_400, ids: 10_000 };
}

type Name = Arc<[u8]>;

/// It has at least one id.
#[derive(Clone, Debug, Default)]
pub struct Producer {
    /// For each of its ids, the turn at which that was recorded.
    turns: OrderedMap<Name, u64>,
    records: OrderedMap<u64, (Name, StreamId)>,
}

impl Producer {
    /// Its ids with their entries, oldest first.
    pub fn records(&self) -> impl Iterator<Item = (&[u8], StreamId)> + Clone {
        self.records.values().map(|(name, id)| (&**name, *id))
    }

    /// The time of its oldest record's entry, and that record's turn.
    fn oldest(&self) -> Option<(u64, u64)> {
        self.records.first().map(|&(turn, (_, id))| (id.ms, turn))
    }
}

#[derive(Clone, Debug)]
pub struct Idempotence {
    limits: IdempotenceLimits,
    producers: OrderedMap<Name, Producer>,
    /// The producers, in the order in which they have something to forget.
    by_age: OrderedMap<(u64, u64), Name>,
    len: usize,
    name_bytes: usize,
    next_turn: u64,
    /// Nothing expires before this.
    pub kept_until_ms: u64,
    /// How many ids were ever recorded, and how many entries were refused as duplicates.
    pub added: u64,
    pub duplicates: u64,
}

impl Idempotence {
    pub fn new(limits: IdempotenceLimits) -> Idempotence {
        let (producers, by_age) = Default::default();
        Idempotence {
            limits,
            producers,
            by_age,
            len: 0,
            name_bytes: 0,
            next_turn: 0,
            kept_until_ms: 0,
            added: 0,
            duplicates: 0,
        }
    }

    pub fn limits(&self) -> IdempotenceLimits {
        self.limits
    }

    /// This forgets all ids.
    pub fn set_limits(&mut self, limits: IdempotenceLimits) {
        *self = Idempotence { added: self.added, duplicates: self.duplicates, ..Idempotence::new(limits) };
    }

    pub fn producers(&self) -> &OrderedMap<Name, Producer> {
        &self.producers
    }

    pub fn id_count(&self) -> usize {
        self.len
    }

    pub(super) fn heap_bytes(&self) -> usize {
        const RECORD_BYTES: usize = 100;
        size_of::<Self>() + (self.len + 2 * self.producers.len()) * RECORD_BYTES + self.name_bytes
    }

    /// The entry that a producer added under its own id `name`.
    pub fn find(&self, producer: &[u8], name: &[u8]) -> Option<StreamId> {
        let producer = self.producers.get(producer)?;
        producer.records.get(producer.turns.get(name)?).map(|&(_, id)| id)
    }

    /// Records an entry, in place of any other under this `name`. Beyond the limit, the producer's oldest id goes.
    pub fn record(&mut self, producer: &[u8], name: &[u8], id: StreamId) {
        let (turn, name, limit) = (self.next_turn, Name::from(name), self.limits.ids as usize);
        self.next_turn += 1;
        self.len += 1;
        self.name_bytes += name.len();
        self.change(producer, |producer| {
            producer.records.insert(turn, (name.clone(), id));
            let replaced = producer.turns.insert(name, turn);
            replaced
                .and_then(|turn| producer.records.remove(&turn))
                .map(|(name, _)| name)
                .or_else(|| if producer.records.len() > limit { forget_oldest(producer) } else { None })
        });
    }

    /// The last Unix millisecond in which nothing is to be forgotten.
    #[inline]
    pub fn next_deadline_ms(&self) -> Option<u64> {
        let &((oldest_ms, _), _) = self.by_age.first()?;
        Some(oldest_ms.saturating_add(u64::from(self.limits.duration_s) * 1000 - 1).max(self.kept_until_ms))
    }

    /// Forgets up to `limit` ids whose entries are older than the duration.
    pub fn forget_expired(&mut self, now_ms: u64, limit: usize) {
        for _ in 0..limit {
            let due = self.by_age.first().filter(|_| self.next_deadline_ms().is_some_and(|ms| ms < now_ms));
            let Some((_, producer)) = due.cloned() else { return };
            self.change(&producer, forget_oldest);
        }
    }

    /// `change` gives the id that it removed, if any.
    fn change(&mut self, name: &[u8], change: impl FnOnce(&mut Producer) -> Option<Name>) {
        if self.producers.get(name).is_none() {
            self.producers.insert(name.into(), Producer::default());
            self.name_bytes += name.len();
        }
        let producer = self.producers.get_mut(name).expect("the producer is there");
        let (before, removed, after) = (producer.oldest(), change(producer), producer.oldest());
        if let Some(removed) = removed {
            self.len -= 1;
            self.name_bytes -= removed.len();
        }
        if before != after {
            let listed = before.and_then(|before| self.by_age.remove(&before));
            if let Some(after) = after {
                self.by_age.insert(after, listed.unwrap_or_else(|| name.into()));
            } else {
                self.producers.remove(name);
                self.name_bytes -= name.len();
            }
        }
    }
}

fn forget_oldest(producer: &mut Producer) -> Option<Name> {
    let (name, _) = producer.records.remove(&producer.oldest()?.1)?;
    producer.turns.remove(&name);
    Some(name)
}

/// Its records last for minutes, and so hold no page for long.
impl Relocate for Idempotence {
    fn relocate(&mut self, _: &mut Relocation) {}
}
