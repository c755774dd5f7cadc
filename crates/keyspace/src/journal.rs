//! The record of what commands did. Wake-ups, WATCH, client tracking and notifications all read it.

use std::ops::Range;
use std::sync::Arc;

use hawker_collections::{Entry, Table};

use crate::{AccessClock, DbIndex, Effects, EventClasses, HeldUses, QueueRules, subkeys};

/// An object that takes more memory than this is freed off the shard's thread.
const LARGE_VALUE_BYTES: usize = 64 * 1024;

/// One thing that happened. A range points to [`Journal::bytes`].
pub enum Record {
    /// A key was created, changed or removed. `may_wake` is false where no blocked client could care.
    Changed { db: DbIndex, key: Range<usize>, may_wake: bool },
    /// A key was read for a client that caches it.
    Read { key: Range<usize> },
    /// A keyspace notification of a class that is switched on.
    Event { db: DbIndex, key: Range<usize>, name: &'static str },
    /// A message was published, by a client or else as a keyspace event.
    Message { channel: Range<usize>, payload: Range<usize>, sharded: bool, is_from_client: bool },
    /// One shard's part of a database was emptied, and these were its entries.
    Flushed { db: DbIndex, entries: Arc<Table<Entry>> },
    /// One shard's parts of two databases changed places.
    Swapped(DbIndex, DbIndex),
}

/// What a lookup does with a key, or a field of a hash, whose time is up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expiry {
    #[default]
    Remove,
    /// The key looks missing, but stays stored. Fields are removed. Only for a command that writes nothing.
    HideKeys,
    /// The same on a replica, which removes no field either. A hash looks missing once all its fields are due.
    Hide,
    /// The command comes from a log or from a primary, which says itself when something has expired.
    Ignore,
}

#[derive(Default)]
pub struct Journal {
    pub expiry: Expiry,
    /// Whether anybody reads [`Record::Changed`]. While nobody does, a write costs nothing here.
    pub wants_changes: bool,
    pub wants_events: EventClasses,
    /// The changes may yet be taken back, so nobody is to read the records.
    pub is_held: bool,
    /// What the register of queues is to hear of, if the changes stand.
    pub held_uses: HeldUses,
    pub queue_rules: QueueRules,
    /// How the use of a key is recorded in its entry.
    pub access_clock: AccessClock,
    pub records: Vec<Record>,
    /// Large values that were removed, for the engine to have freed elsewhere.
    pub garbage: Vec<Entry>,
    pub effects: Effects,
    bytes: Vec<u8>,
}

impl Journal {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.garbage.is_empty()
    }

    pub fn bytes(&self, range: &Range<usize>) -> &[u8] {
        &self.bytes[range.clone()]
    }

    /// Forgets all records, and with them the bytes that their ranges point to.
    pub fn clear(&mut self) {
        const KEPT: usize = 4096;
        self.records.clear();
        self.records.shrink_to(KEPT);
        self.bytes.clear();
        self.bytes.shrink_to(16 * KEPT);
    }

    pub(crate) fn has_passed(&self, deadline_ms: i64, now_ms: u64) -> bool {
        deadline_ms <= if self.expiry == Expiry::Ignore { 0 } else { now_ms as i64 }
    }

    fn keep(&mut self, key: &[u8]) -> Range<usize> {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        start..self.bytes.len()
    }

    #[inline]
    pub(crate) fn changed(&mut self, db: DbIndex, key: &[u8], may_wake: bool) {
        if self.wants_changes {
            let key = self.keep(key);
            self.records.push(Record::Changed { db, key, may_wake });
        }
    }

    pub(crate) fn read(&mut self, key: &[u8]) {
        let key = self.keep(key);
        self.records.push(Record::Read { key });
    }

    pub(crate) fn message(&mut self, channel: &[u8], payload: &[u8], sharded: bool, is_from_client: bool) {
        let (channel, payload) = (self.keep(channel), self.keep(payload));
        self.records.push(Record::Message { channel, payload, sharded, is_from_client });
    }

    #[inline]
    pub(crate) fn event(&mut self, class: EventClasses, name: &'static str, db: DbIndex, key: &[u8]) {
        if self.wants_events.intersects(class) {
            let key = self.keep(key);
            self.records.push(Record::Event { db, key, name });
        }
    }

    #[cold]
    pub(crate) fn replacement(&mut self, db: DbIndex, key: &[u8], changes_type: bool) {
        self.event(EventClasses::OVERWRITTEN, "overwritten", db, key);
        if changes_type {
            self.event(EventClasses::TYPE_CHANGED, "type_changed", db, key);
        }
    }

    /// Whether anybody is told which fields an event of a hash is about.
    #[inline]
    pub(crate) fn wants_fields(&self) -> bool {
        self.wants_events.intersects(EventClasses::SUBKEY_CHANNELS) && self.wants_events.contains(EventClasses::HASH)
    }

    #[inline]
    pub(crate) fn field_event<'f>(
        &mut self,
        name: &'static str,
        db: DbIndex,
        key: &[u8],
        fields: impl IntoIterator<Item = &'f [u8]>,
    ) {
        self.event(EventClasses::HASH, name, db, key);
        if self.wants_fields() {
            let (classes, fields) = (self.wants_events, fields.into_iter().collect::<Vec<_>>());
            subkeys::publish(classes, name, db, key, &fields, |channel, payload| {
                self.message(channel, payload, false, false)
            });
        }
    }

    #[inline]
    pub(crate) fn discard(&mut self, entry: Entry) {
        if entry.as_object().is_some() && entry.heap_bytes() > LARGE_VALUE_BYTES {
            self.garbage.push(entry);
        }
    }
}
