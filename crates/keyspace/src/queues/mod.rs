//! The register of the keys that are used as queues.
//!
//! Every write to a list, sorted set or stream passes here. A key's record lies beside its table, so that it outlasts the
//! key, and goes along when the key is lent or moved. No command's outcome depends on it.

mod arrivals;
mod history;
mod record;
mod register;
mod rules;
mod waits;

use hawker_collections::{End, Entry, Keyed, Value, hash};

pub use self::history::Counts;
pub use self::record::QueueRecord;
pub(crate) use self::register::{Register, Usage};
pub use self::rules::QueueRules;
pub use self::waits::WaitSummary;
use crate::database::Database;
use crate::{DbIndex, Destinations, Expiry, Journal, KeyHandle, Keyspace};

/// What a command has done to a key. How many jobs came or went follows from its length.
#[derive(Clone, Copy, Debug)]
pub enum QueueUse {
    Other,
    Push(End),
    Pop(End),
    /// A job has come from another list. `client` is 0 if no client of this server has moved it.
    Move {
        to: End,
        client: u64,
    },
    /// One job has come, and has this index.
    Insert(u64),
    /// Jobs have been removed, the first of them behind so many others.
    Remove {
        from: End,
        skipped: u64,
    },
    /// So many jobs were cut from the front, and the rest from the back.
    Trim {
        front: u64,
    },
    /// A group has got new entries, the first of which was added at this time.
    Deliver {
        since_ms: u64,
        count: u32,
    },
    /// A client has begun to wait.
    Wait,
    /// The key has been removed, or given a whole value.
    Replace,
}

/// The length of a value that could be a queue.
#[inline(always)]
pub fn jobs_in(value: Value) -> Option<u64> {
    match value {
        Value::List(list) => Some(list.len() as u64),
        Value::SortedSet(set) => Some(set.len() as u64),
        Value::Stream(stream) => Some(stream.len() as u64),
        _ => None,
    }
}

/// The uses of a script that may yet be taken back.
#[derive(Default)]
pub struct HeldUses {
    /// Each with where its key ends in `names`.
    uses: Vec<(DbIndex, usize, Usage)>,
    names: Vec<u8>,
}

impl HeldUses {
    #[inline(never)]
    fn hold(&mut self, db: DbIndex, key: &[u8], usage: Usage) {
        self.names.extend_from_slice(key);
        self.uses.push((db, self.names.len(), usage));
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&self.uses[..]) + self.names.len()
    }

    pub fn clear(&mut self) {
        const KEPT: usize = 256;
        self.uses.clear();
        self.uses.shrink_to(KEPT);
        self.names.clear();
        self.names.shrink_to(64 * KEPT);
    }
}

impl KeyHandle<'_> {
    /// Call it when a list, sorted set or stream has been edited in place.
    #[inline(never)]
    pub(crate) fn note_queue_use(&mut self, how: QueueUse, len_before: u64, len: u64, is_stream: bool) {
        let usage = Usage { hash: self.hash, how, len_before, len, now_ms: self.now_ms, is_from_log: false };
        let is_plain = !(self.journal.is_held || is_stream || self.is_replaying_log());
        let queues = &mut self.database.queues;
        if !is_plain || (!queues.note(usage) && queues.may_admit(usage)) {
            self.note_usage(usage);
        }
    }

    /// A primary's commands are replayed too, but they go on to the file.
    #[inline(always)]
    fn is_replaying_log(&self) -> bool {
        self.journal.expiry == Expiry::Ignore && self.journal.effects.withheld.contains(Destinations::FILE)
    }

    /// Call it when the key has been removed or given a whole value, if that or the old one is an object.
    #[inline(never)]
    pub(crate) fn note_replacement(&mut self) {
        let len = self.entry().and_then(Entry::as_object).and_then(jobs_in);
        if len.is_some() || self.journal.is_held || self.database.queues.peek(self.hash).is_some() {
            let (how, len) = (QueueUse::Replace, len.unwrap_or(0));
            self.note_usage(Usage {
                hash: self.hash,
                how,
                len_before: 0,
                len,
                now_ms: self.now_ms,
                is_from_log: false,
            });
        }
    }

    #[inline(never)]
    fn note_usage(&mut self, usage: Usage) {
        let usage = Usage { is_from_log: self.is_replaying_log(), ..usage };
        if self.journal.is_held {
            return self.journal.held_uses.hold(self.db, self.key, usage);
        }
        let Database { table, queues, .. } = &mut *self.database;
        let value = self.position.and_then(|position| table.at(position).as_object());
        queues.note_any(self.key, value, usage, &self.journal.queue_rules);
    }
}

impl Database {
    /// Notes a use that adds and removes nothing.
    fn note_state(&mut self, key: &[u8], how: QueueUse, now_ms: u64, rules: &QueueRules) {
        let hash = hash(key);
        let value = self.table.get(hash, key).and_then(Entry::as_object);
        let len = value.and_then(jobs_in).unwrap_or(0);
        let len_before = if matches!(how, QueueUse::Replace) { 0 } else { len };
        self.queues.note_any(key, value, Usage { hash, how, len_before, len, now_ms, is_from_log: false }, rules);
    }
}

impl Keyspace {
    /// A client has begun to wait for this key.
    pub fn note_wait(&mut self, db: DbIndex, key: &[u8], now_ms: u64, rules: &QueueRules) {
        self.databases[db.index()].note_state(key, QueueUse::Wait, now_ms, rules);
    }

    /// Call it with an entry from a file, before that is [loaded](Keyspace::load).
    #[inline]
    pub fn note_loaded(&mut self, db: DbIndex, hash: u64, entry: &Entry, now_ms: u64, rules: &QueueRules) {
        if let Some(len) = entry.as_object().and_then(jobs_in) {
            let usage = Usage { hash, how: QueueUse::Replace, len_before: 0, len, now_ms, is_from_log: false };
            self.databases[db.index()].queues.note_any(entry.key(), entry.as_object(), usage, rules);
        }
    }

    /// Notes what a script has done, now that it stands.
    pub fn note_held_uses(&mut self, journal: &mut Journal) {
        let (HeldUses { uses, names }, mut start) = (&journal.held_uses, 0);
        for &(db, end, usage) in uses {
            let (Database { table, queues, .. }, key) = (&mut self.databases[db.index()], &names[start..end]);
            start = end;
            // Only a stream is followed by its value, which is the one that the whole script has left.
            let is_plain = matches!(usage.how, QueueUse::Push(_) | QueueUse::Pop(_) | QueueUse::Move { .. });
            if usage.is_from_log || !(is_plain && queues.note(usage)) {
                let value = table.get(usage.hash, key).and_then(Entry::as_object);
                queues.note_any(key, value.filter(|it| jobs_in(*it).is_some()), usage, &journal.queue_rules);
            }
        }
        journal.held_uses.clear();
    }

    /// Takes out the record of a key that goes to another shard.
    #[inline]
    pub fn take_queue_record(&mut self, db: DbIndex, key: &[u8]) -> Option<Box<QueueRecord>> {
        self.databases[db.index()].queues.take(hash(key))
    }

    #[inline]
    pub fn put_queue_record(&mut self, db: DbIndex, record: Box<QueueRecord>) {
        let (hash, worth, used_ms) = (hash(record.name()), record.worth(), record.used_ms());
        self.databases[db.index()].queues.insert(hash, record, worth, used_ms);
    }

    /// Call it before the records are read. `is_own` tells which keys belong to this shard.
    pub fn refresh_queue_records(
        &mut self,
        now_ms: u64,
        rules: &QueueRules,
        is_own: impl Fn(&crate::Placement, &[u8]) -> bool,
        has_waiters: impl Fn(DbIndex, &[u8]) -> bool,
    ) {
        for (db, database) in (0..).map(DbIndex).zip(&mut self.databases) {
            for name in rules.names().filter(|name| is_own(&self.placement, name)) {
                if database.queues.peek(hash(name)).is_none() {
                    database.note_state(name, QueueUse::Replace, now_ms, rules);
                }
            }
            let Database { table, queues, .. } = database;
            queues.refresh(now_ms, rules, |hash, key| table.get(hash, key), |key| has_waiters(db, key));
        }
    }

    pub fn queue_records(&self) -> impl Iterator<Item = (DbIndex, &QueueRecord)> {
        let databases = (0..).map(DbIndex).zip(&self.databases);
        databases.flat_map(|(db, database)| database.queues.iter().map(move |record| (db, record)))
    }

    pub fn queue_record(&self, db: DbIndex, key: &[u8]) -> Option<&QueueRecord> {
        self.databases[db.index()].queues.peek(hash(key))
    }
}

#[cfg(test)]
mod tests;
