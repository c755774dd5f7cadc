//! What a command sees: the keys of one database at one moment, wherever they live.

use std::sync::Arc;

use hawker_collections::{Entry, Keyed, Object, hash};

use hawker_resp::Args;

use crate::database::{Database, next_expiry_ms};
use crate::handle::FIELDS_FREED_AT_ONCE;
use crate::slots::SlotIndex;
use crate::{DbIndex, EventClasses, Expiry, Journal, KeyHandle, Keyspace, Record, hash_slot};

/// The key holds another type than the command works on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrongType;

pub struct View<'a> {
    /// One keyspace that holds every key the command names, or the keyspaces of all shards in order.
    keyspaces: &'a mut [Keyspace],
    journal: &'a mut Journal,
    db: DbIndex,
    now_ms: u64,
    touches: bool,
}

#[inline]
fn object_of<T: Object>(entry: Option<&Entry>) -> Result<Option<&T>, WrongType> {
    entry.map(|entry| entry.as_object().and_then(T::of).ok_or(WrongType)).transpose()
}

impl<'a> View<'a> {
    #[inline]
    pub fn new(keyspaces: &'a mut [Keyspace], journal: &'a mut Journal, db: DbIndex, now_ms: u64) -> View<'a> {
        View { keyspaces, journal, db, now_ms, touches: true }
    }

    /// The command's Unix time. It stands still while the command, transaction or script runs.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    pub fn db(&self) -> DbIndex {
        self.db
    }

    /// The database with this number, if the server has one.
    pub fn database(&self, number: i64) -> Option<DbIndex> {
        DbIndex::checked(number, self.keyspaces[0].databases.len())
    }

    /// Turns to another database, for the rest of this command.
    pub fn select(&mut self, db: DbIndex) {
        self.db = db;
    }

    /// Whether lookups renew a key's access clock.
    pub fn touches(&self) -> bool {
        self.touches
    }

    pub fn set_touches(&mut self, touches: bool) {
        self.touches = touches;
    }

    #[inline]
    fn keyspace_index(&self, key: &[u8]) -> usize {
        if self.keyspaces.len() == 1 { 0 } else { self.keyspaces[0].placement.shard_of(key).index() }
    }

    #[inline(always)]
    fn find<'s>(&'s mut self, key: &'s [u8]) -> KeyHandle<'s> {
        let Keyspace { databases, stats, .. } = &mut self.keyspaces[self.keyspace_index(key)];
        let (database, hash) = (&mut databases[self.db.index()], hash(key));
        let position = database.table.find(hash, key);
        let mut handle =
            KeyHandle { database, journal: self.journal, stats, db: self.db, key, hash, position, now_ms: self.now_ms };
        handle.expire_if_due();
        handle
    }

    /// Looks a key up in order to write it.
    #[inline(always)]
    pub fn handle<'s>(&'s mut self, key: &'s [u8]) -> KeyHandle<'s> {
        let touches = self.touches;
        let mut handle = self.find(key);
        if touches {
            handle.touch();
        }
        handle
    }

    /// Opens an object for writing, if the key exists.
    #[inline]
    pub fn write<'s, T: Object>(&'s mut self, key: &'s [u8]) -> Result<Option<crate::Edit<'s, T>>, WrongType> {
        self.handle(key).edit()
    }

    /// Opens an object for writing. A missing one is created, and lasts only if something is put in it.
    #[inline]
    pub fn write_or_create<'s, T: Object>(&'s mut self, key: &'s [u8]) -> Result<crate::Edit<'s, T>, WrongType> {
        self.handle(key).edit_or_create()
    }

    /// Reads a key of any type, and counts a hit or a miss.
    #[inline(always)]
    pub fn lookup<'s>(&'s mut self, key: &'s [u8]) -> Option<&'s Entry> {
        let mut handle = self.handle(key);
        handle.count_read();
        handle.into_entry()
    }

    /// As [`View::lookup`], but leaves the access clock alone: for TYPE, TTL, EXISTS and OBJECT.
    pub fn inspect<'s>(&'s mut self, key: &'s [u8]) -> Option<&'s Entry> {
        let mut handle = self.find(key);
        handle.count_read();
        handle.into_entry()
    }

    /// Reads a key without counting or touching it: for the checks that come before a write.
    #[inline]
    pub fn peek<'s>(&'s mut self, key: &'s [u8]) -> Option<&'s Entry> {
        self.find(key).into_entry()
    }

    #[inline]
    pub fn peek_object<'s, T: Object>(&'s mut self, key: &'s [u8]) -> Result<Option<&'s T>, WrongType> {
        object_of(self.peek(key))
    }

    #[inline]
    pub fn read<'s, T: Object>(&'s mut self, key: &'s [u8]) -> Result<Option<&'s T>, WrongType> {
        object_of(self.lookup(key))
    }

    #[inline]
    pub fn read_string<'s>(&'s mut self, key: &'s [u8]) -> Result<Option<&'s [u8]>, WrongType> {
        self.lookup(key).map(|entry| entry.as_string().ok_or(WrongType)).transpose()
    }

    /// Reads several keys at once.
    pub fn lookup_all<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]> + Clone) -> Vec<Option<&Entry>> {
        let alive: Vec<_> = keys.map(|key| self.lookup(key).map(|_| key)).collect();
        let get = |key| self.keyspaces[self.keyspace_index(key)].databases[self.db.index()].table.get(hash(key), key);
        alive.into_iter().map(|key| key.and_then(get)).collect()
    }

    /// Reads several objects of one type at once.
    pub fn read_all<'k, T: Object>(
        &mut self,
        keys: impl Iterator<Item = &'k [u8]> + Clone,
    ) -> Result<Vec<Option<&T>>, WrongType> {
        self.lookup_all(keys).into_iter().map(object_of).collect()
    }

    /// Seconds since an entry with this [`Entry::access`] clock was last used, unless the policy is LFU.
    pub fn idle_seconds(&self, access: u32) -> Option<u32> {
        self.journal.access_clock.idle_seconds(access, self.now_ms)
    }

    /// The LFU counter of an entry with this [`Entry::access`] clock, if the policy is LFU.
    pub fn frequency(&self, access: u32) -> Option<u8> {
        self.journal.access_clock.frequency(access, self.now_ms)
    }

    /// Sends a keyspace event, if its class is switched on.
    pub fn notify(&mut self, class: EventClasses, name: &'static str, key: &[u8]) {
        self.journal.event(class, name, self.db, key);
    }

    /// Sends the events for a key whose value of the type `old`, if it had one, has been replaced.
    pub fn notify_replaced(&mut self, key: &[u8], old: Option<&str>, new: &str) {
        if let Some(old) = old {
            self.journal.replacement(self.db, key, old != new);
        }
    }

    /// Records a message for subscribers, in its place among the keyspace events.
    pub fn publish(&mut self, channel: &[u8], payload: &[u8], sharded: bool) {
        self.journal.message(channel, payload, sharded, true);
    }

    /// Whether a deadline that is being set has come already.
    pub fn has_passed(&self, deadline_ms: i64) -> bool {
        self.journal.has_passed(deadline_ms, self.now_ms)
    }

    /// Whether the command comes from a log or a primary. It has run once, so no limit here may refuse it.
    pub fn is_replaying(&self) -> bool {
        self.journal.expiry == crate::Expiry::Ignore
    }

    #[inline]
    pub fn wants_effects(&self) -> bool {
        self.journal.effects.are_logged()
    }

    /// Call this before a command whose effects are wanted.
    pub fn begin_command(&mut self) {
        self.journal.effects.command = Default::default();
    }

    /// Logs the command as it was sent, if it changed something and has not said what.
    pub fn log_if_changed(&mut self, args: Args) {
        let command = self.journal.effects.command;
        if command.has_changed && !command.has_logged {
            self.journal.effects.log_verbatim(self.db, args);
        }
    }

    /// Passes a command that changes no data on to the replicas.
    pub fn log_for_replicas<const N: usize>(&mut self, words: [&[u8]; N]) {
        self.journal.effects.log_for_replicas(self.db, |effect| _ = effect.words(words));
    }

    /// By how much these shards have grown since the server's count of memory last heard of them.
    pub fn unreported_bytes(&self) -> i64 {
        let grown =
            |it: &Keyspace| it.heap_bytes() as i64 + it.reported_size.lent_bytes - it.reported_size.reported_bytes;
        self.keyspaces.iter().map(grown).sum()
    }

    /// Records that a caching client has read this key.
    pub fn record_read(&mut self, key: &[u8]) {
        self.journal.read(key);
    }
}

/// Whole databases. These see one shard's part: such a command runs once a shard, and its replies are merged.
impl View<'_> {
    /// How many shards this view spans.
    pub fn shards_in_view(&self) -> usize {
        self.keyspaces.len()
    }

    /// How many shards the server has.
    pub fn shard_count(&self) -> usize {
        self.keyspaces[0].placement.shard_count
    }

    /// A view of the nth shard in this view.
    pub fn shard(&mut self, n: usize) -> View<'_> {
        View { keyspaces: &mut self.keyspaces[n..=n], journal: self.journal, ..*self }
    }

    fn databases(&mut self) -> &mut [Database] {
        let [keyspace] = self.keyspaces else { panic!("a whole-database command runs on one shard at a time") };
        &mut keyspace.databases
    }

    fn current(&mut self) -> &mut Database {
        let db = self.db;
        &mut self.databases()[db.index()]
    }

    /// The number of keys, with those that have expired but are not yet removed.
    pub fn key_count(&mut self) -> usize {
        self.current().table.len()
    }

    /// The keys that are alive.
    pub fn entries(&mut self) -> impl Iterator<Item = &Entry> {
        let now_ms = self.now_ms;
        self.current().table.iter().filter(move |entry| entry.deadline_ms().is_none_or(|ms| ms >= now_ms))
    }

    /// Without an index of slots this walks all keys. With one it also counts those that have expired but are not yet removed.
    pub fn count_keys_in_slot(&mut self, slot: usize) -> usize {
        let indexed = self.current().count_keys_in_slot(slot);
        indexed.unwrap_or_else(|| self.entries().filter(|entry| hash_slot(entry.key()) == slot).count())
    }

    /// Up to `count` of the keys that [`View::count_keys_in_slot`] counts.
    pub fn keys_in_slot(&mut self, slot: usize, count: usize) -> Vec<&[u8]> {
        if self.current().slots.is_some() {
            return self.current().keys_in_slot(slot, count).unwrap_or_default();
        }
        self.entries().map(Keyed::key).filter(|key| hash_slot(key) == slot).take(count).collect()
    }

    /// One step of `Table::scan`. It visits expired keys too: [`View::peek`] removes those.
    pub fn scan(&mut self, cursor: u64, visit: impl FnMut(&Entry)) -> u64 {
        self.current().table.scan(cursor, visit)
    }

    /// A random key that is alive.
    pub fn random_key(&mut self, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
        loop {
            let key = self.current().table.random(rng)?.key().to_vec();
            if self.peek(&key).is_some() {
                return Some(key);
            }
            if self.journal.expiry != Expiry::Remove {
                // Drawing again might never end.
                return self.entries().next().map(|entry| entry.key().to_vec());
            }
        }
    }

    /// As [`Keyspace::is_from_valkey`].
    pub fn is_from_valkey(&self) -> bool {
        self.keyspaces[0].is_from_valkey
    }

    pub fn set_from_valkey(&mut self, is_from_valkey: bool) {
        self.keyspaces[0].is_from_valkey = is_from_valkey;
    }

    /// Empties one database.
    pub fn flush(&mut self, db: DbIndex) {
        let Database { table, saving, entry_bytes, slots, .. } = std::mem::take(&mut self.databases()[db.index()]);
        self.databases()[db.index()].slots = slots.map(|_| SlotIndex::new());
        let entries = Arc::new(table);
        self.keyspaces[0]
            .flushed_while_saving
            .extend(saving.map(|saving| saving.flushed(entries.clone(), entry_bytes)));
        self.journal.effects.note_change(None);
        self.keyspaces[0].stats.changes += entries.len() as u64;
        self.journal.records.push(Record::Flushed { db, entries });
    }

    pub fn flush_all(&mut self) {
        for db in 0..self.databases().len() as u32 {
            self.flush(DbIndex(db));
        }
    }

    pub fn swap(&mut self, a: DbIndex, b: DbIndex) {
        if a != b {
            self.databases().swap(a.index(), b.index());
            self.keyspaces[0].stats.changes += 1;
            self.journal.effects.note_change(None);
            self.journal.records.push(Record::Swapped(a, b));
        }
    }

    /// Removes expired keys, looking at about `budget` entries, which the databases share.
    /// Returns true if it ran out of budget while many were expired, so that it is worth calling again soon.
    pub fn expire_some(&mut self, budget: usize, is_spared: &dyn Fn(DbIndex, &[u8]) -> bool) -> bool {
        let budget = budget.div_ceil(self.databases().iter().filter(|database| database.volatile > 0).count().max(1));
        let mut is_behind = false;
        for db in 0..self.databases().len() as u32 {
            self.db = DbIndex(db);
            is_behind |= self.expire_some_here(budget, is_spared);
        }
        is_behind
    }

    fn expire_some_here(&mut self, budget: usize, is_spared: &dyn Fn(DbIndex, &[u8]) -> bool) -> bool {
        let (db, now_ms) = (self.db, self.now_ms);
        let Database { table, deadlines, volatile, .. } = self.current();
        if *volatile == 0 {
            *deadlines = Default::default();
            return false;
        }
        deadlines.fit(table.len());
        let (mut seen, mut seen_alive, mut due) = (0, 0, Vec::new());
        let mut regions_left = deadlines.region_count();
        while let Some(cursors) = deadlines.take_next_due(now_ms, &mut regions_left) {
            table.scan_range(cursors, |entry| {
                seen += 1;
                match next_expiry_ms(entry) {
                    Some(expiry_ms) if expiry_ms < now_ms && !is_spared(db, entry.key()) => {
                        due.push(entry.key().to_vec())
                    }
                    Some(expiry_ms) => {
                        seen_alive += 1;
                        deadlines.note(hash(entry.key()), expiry_ms, table.len());
                    }
                    None => {}
                }
            });
            if seen >= budget {
                break;
            }
        }
        let (mut freed_fields, mut has_fields_left) = (0, false);
        for key in &due {
            while self.find(key).entry().and_then(next_expiry_ms).is_some_and(|expiry_ms| expiry_ms < now_ms) {
                freed_fields += FIELDS_FREED_AT_ONCE;
                if freed_fields >= budget {
                    has_fields_left = true;
                    break;
                }
            }
        }
        has_fields_left || (seen >= budget && due.len() * 10 >= seen_alive)
    }
}
