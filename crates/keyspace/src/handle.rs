//! One key's place in a database. Every write goes through here.

use std::ops::Range;

use hawker_collections::stream::Stream;
use hawker_collections::{Entry, Frozen, Hash, Keyed, Object, Position, Value};
use hawker_resp::OwnedArgs;

use crate::database::{Database, Footprint, next_expiry_ms};
use crate::{AccessClock, DbIndex, Edit, EffectWords, EventClasses, Expiry, Journal, KeyStats, WrongType, jobs_in};

/// How many of a hash's expired fields one lookup frees. The others are hidden until later lookups, or the sweep's.
pub(crate) const FIELDS_FREED_AT_ONCE: usize = 32;
/// Likewise for the ids of a stream's producers, which still tell duplicates until then.
const IDS_FORGOTTEN_AT_ONCE: usize = 256;

/// A key that has been looked up once, present or not. An expired key has already been removed.
///
/// Each method that writes records the change. The command adds only its keyspace event, with [`KeyHandle::notify`].
pub struct KeyHandle<'a> {
    pub(crate) database: &'a mut Database,
    pub(crate) journal: &'a mut Journal,
    pub(crate) stats: &'a mut KeyStats,
    pub(crate) db: DbIndex,
    pub(crate) key: &'a [u8],
    pub(crate) hash: u64,
    pub(crate) position: Option<Position>,
    pub(crate) now_ms: u64,
}

impl<'a> KeyHandle<'a> {
    #[inline(always)]
    pub(crate) fn expire_if_due(&mut self) {
        if self.database.volatile > 0 && self.is_due() {
            self.expire();
        }
    }

    #[inline]
    fn is_due(&self) -> bool {
        self.entry().and_then(next_expiry_ms).is_some_and(|ms| ms < self.now_ms)
    }

    /// Deals with the key or, if its own time has not come, with the parts of its value that are due.
    #[cold]
    fn expire(&mut self) {
        let is_due = |deadline_ms: Option<u64>| deadline_ms.is_some_and(|deadline_ms| deadline_ms < self.now_ms);
        let hash = self.entry().and_then(Entry::as_object).and_then(Hash::of);
        match self.journal.expiry {
            Expiry::HideKeys | Expiry::Hide if is_due(self.deadline_ms()) => self.position = None,
            Expiry::Hide if is_due(hash.and_then(Hash::last_deadline_ms)) => self.position = None,
            // Each server forgets them by its own clock. A log says itself which entries were duplicates.
            _ if !is_due(self.deadline_ms()) && hash.is_none() => self.forget_producer_ids(),
            Expiry::Hide | Expiry::Ignore => {}
            Expiry::Remove | Expiry::HideKeys => {
                // This is not the doing of the command that looked.
                let command = self.journal.effects.command;
                self.remove_due();
                self.journal.effects.command = command;
            }
        }
    }

    fn forget_producer_ids(&mut self) {
        let now_ms = self.now_ms;
        self.change_quietly(|entry| {
            let state = entry.object_mut::<Stream>().and_then(|stream| stream.idempotence.as_mut());
            state.expect("only a hash or a stream expires in part").forget_expired(now_ms, IDS_FORGOTTEN_AT_ONCE);
        });
    }

    fn remove_due(&mut self) {
        let now_ms = self.now_ms;
        if self.deadline_ms().is_some_and(|deadline_ms| deadline_ms < now_ms) {
            self.remove_and_log();
            self.stats.expired += 1;
            return self.notify(EventClasses::EXPIRED, "expired");
        }
        let hash = self.entry().and_then(Entry::as_object).and_then(Hash::of).expect("it is a hash");
        let due: OwnedArgs = hash.expired_fields(now_ms).take_while(|_| self.journal.wants_fields()).collect();
        if hash.last_deadline_ms().is_some_and(|deadline_ms| deadline_ms < now_ms) {
            // Removed whole, a large hash is freed off the shard's thread.
            self.stats.expired_fields += hash.len() as u64;
            self.remove_and_log();
            self.journal.field_event("hexpired", self.db, self.key, due.args());
            return self.notify(EventClasses::GENERIC, "del");
        }
        let position = self.position.expect("the key exists");
        let hash = self.database.table.at(position).as_object().and_then(Hash::of).expect("it is a hash");
        if hash.expired_fields(now_ms).next().is_some() {
            self.journal
                .effects
                .log(self.db, |effect| _ = effect.word("HDEL").word(self.key).words(hash.expired_fields(now_ms)));
        }
        let removed = self.change_quietly(|entry| {
            let hash = entry.object_mut::<Hash>().expect("it is a hash");
            let removed = hash.remove_expired(now_ms);
            hash.free_expired(FIELDS_FREED_AT_ONCE);
            removed
        });
        if removed > 0 {
            self.record_change(false);
            self.stats.expired_fields += removed as u64;
            self.journal.field_event("hexpired", self.db, self.key, due.args());
        }
    }

    #[inline(always)]
    pub(crate) fn touch(&mut self) {
        if let Some(position) = self.position {
            let entry = self.database.table.at_mut(position);
            let access = self.journal.access_clock.used(entry.access(), self.now_ms);
            // A read of a hot key then leaves its cache line clean.
            if entry.access() != access {
                entry.set_access(access);
            }
        }
    }

    #[inline]
    pub(crate) fn record_change(&mut self, may_wake: bool) {
        self.count_change();
        self.journal.changed(self.db, self.key, may_wake);
        if let AccessClock::Modification = self.journal.access_clock {
            self.set_usage(None, None);
        }
    }

    #[inline]
    pub(crate) fn count_change(&mut self) {
        self.stats.changes += 1;
        self.journal.effects.note_change(Some(self.hash));
    }

    /// Logs what the running command did as the command `name` on this key, in place of the command as it was sent.
    #[inline]
    pub fn log(
        &mut self,
        name: &str,
        rest: impl for<'w, 'b> FnOnce(&'w mut EffectWords<'b>) -> &'w mut EffectWords<'b>,
    ) {
        self.journal.effects.log(self.db, |effect| _ = rest(effect.word(name).word(self.key)));
    }

    /// Removes the key, if it exists, with a DEL in the log.
    pub fn remove_and_log(&mut self) -> bool {
        let existed = self.remove();
        if existed {
            self.log("DEL", |effect| effect);
        }
        existed
    }

    /// Removes the key just as DEL would, for a command that does so by the way.
    pub fn delete(&mut self) {
        if self.remove_and_log() {
            self.notify(EventClasses::GENERIC, "del");
        }
    }

    /// Whether a deadline that is being set has come already.
    pub fn has_passed(&self, deadline_ms: i64) -> bool {
        self.journal.has_passed(deadline_ms, self.now_ms)
    }

    /// Makes the key as idle, or as often used, as it was on another server.
    pub fn set_usage(&mut self, idle_s: Option<u64>, frequency: Option<u8>) {
        if let Some(position) = self.position {
            self.database.table.at_mut(position).set_access(self.journal.access_clock.restored(
                idle_s,
                frequency,
                self.now_ms,
            ));
        }
    }

    #[inline]
    pub(crate) fn into_entry(self) -> Option<&'a Entry> {
        self.position.map(|position| self.database.table.at(position))
    }

    #[inline]
    pub fn entry(&self) -> Option<&Entry> {
        self.position.map(|position| self.database.table.at(position))
    }

    #[inline]
    pub fn key(&self) -> &'a [u8] {
        self.key
    }

    #[inline]
    pub fn exists(&self) -> bool {
        self.position.is_some()
    }

    #[inline]
    pub fn deadline_ms(&self) -> Option<u64> {
        self.entry().and_then(Entry::deadline_ms)
    }

    #[inline]
    pub fn string(&self) -> Result<Option<&[u8]>, WrongType> {
        self.entry().map(|entry| entry.as_string().ok_or(WrongType)).transpose()
    }

    /// Counts the lookup as a read, for commands such as GETSET that both read and write.
    #[inline]
    pub fn count_read(&mut self) {
        if self.exists() {
            self.stats.hits += 1;
        } else {
            self.stats.misses += 1;
            self.notify(EventClasses::KEY_MISS, "keymiss");
        }
    }

    /// Sends a keyspace event for this key, if its class is switched on.
    #[inline]
    pub fn notify(&mut self, class: EventClasses, name: &'static str) {
        self.journal.event(class, name, self.db, self.key);
    }

    /// Sends the events for a value of this type that is about to take the place of the key's own, if it has one.
    #[inline]
    pub fn notify_replacement(&mut self, type_name: &str) {
        if self.journal.wants_events.intersects(EventClasses::REPLACEMENTS)
            && let Some(old) = self.entry().map(Entry::type_name)
        {
            self.journal.replacement(self.db, self.key, old != type_name);
        }
    }

    /// Makes the key a string, whatever it was. Pass `self.deadline_ms()` to keep the deadline.
    #[inline(always)]
    pub fn set_string(&mut self, value: &[u8], deadline_ms: Option<u64>) {
        if let Some(position) = self.position.filter(|_| deadline_ms.is_none() && self.database.saving.is_none())
            && self.database.table.at_mut(position).try_overwrite(value)
        {
            return self.record_change(false);
        }
        self.replace_with_string(value, deadline_ms);
    }

    fn replace_with_string(&mut self, value: &[u8], deadline_ms: Option<u64>) {
        if self.string().is_ok_and(|old| old.is_some()) {
            self.change_in_place(|entry| entry.set_string(value, deadline_ms));
        } else {
            self.put(Entry::string(self.key, value, deadline_ms));
        }
    }

    /// Edits a string in place after cutting it to `len` bytes or padding it with zeros. Creates a missing one.
    ///
    /// Of the bytes that were there, `edit` may change only those in the `touched` ranges.
    pub fn edit_string<R>(
        &mut self,
        len: usize,
        touched: impl IntoIterator<Item = Range<usize>>,
        edit: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R, WrongType> {
        if self.string()?.is_none() {
            self.store(Entry::string(self.key, b"", None));
        }
        Ok(self.change_in_place(|entry| entry.edit_string(len, touched, edit)))
    }

    /// Makes the key this object, with no deadline, whatever it was. The object must not be empty.
    pub fn set_object(&mut self, object: impl Object) {
        let entry = Entry::object(self.key, object, None);
        self.notify_replacement(entry.type_name());
        self.put(entry);
    }

    /// Sets or clears the deadline of a key that exists.
    pub fn set_deadline_ms(&mut self, deadline_ms: Option<u64>) {
        self.change_in_place(|entry| entry.set_deadline_ms(deadline_ms));
    }

    /// Stores an entry made for this key, in place of whatever was there.
    #[inline]
    pub fn put(&mut self, entry: Entry) {
        let may_wake = entry.as_object().is_some() || self.holds_object();
        self.store(entry);
        self.record_change(may_wake);
        if may_wake {
            self.note_replacement();
        }
    }

    /// A copy of the entry as it is now, which shares its memory.
    pub fn freeze(&mut self) -> Option<Frozen> {
        self.exists().then(|| self.change_quietly(Entry::freeze))
    }

    /// Removes the key and gives its entry.
    pub fn take(&mut self) -> Option<Entry> {
        let entry = self.database.remove(self.hash, self.position.take()?);
        // Removing a stream ends the waits of its consumer groups.
        self.record_change(entry.as_object().is_some());
        // An edit that has emptied its key has told the register.
        if entry.as_object().is_some_and(|value| matches!(value, Value::Stream(_)) || jobs_in(value) > Some(0)) {
            self.note_replacement();
        }
        Some(entry)
    }

    /// Removes the key, and tells whether it existed.
    pub fn remove(&mut self) -> bool {
        self.take().map(|entry| self.journal.discard(entry)).is_some()
    }

    /// Removes a key that exists, to free its memory.
    pub fn evict(&mut self) {
        self.remove_and_log();
        self.stats.evicted += 1;
        self.notify(EventClasses::EVICTED, "evicted");
    }

    /// Opens the key's object for writing, if there is one.
    #[inline]
    pub fn edit<T: Object>(self) -> Result<Option<Edit<'a, T>>, WrongType> {
        match self.entry() {
            None => Ok(None),
            Some(entry) if entry.as_object().and_then(T::of).is_some() => Ok(Some(Edit::new(self, false))),
            Some(_) => Err(WrongType),
        }
    }

    /// Opens the key's object for writing. A missing one is created, and lasts only if something is put in it.
    #[inline]
    pub fn edit_or_create<T: Object>(mut self) -> Result<Edit<'a, T>, WrongType> {
        if self.exists() {
            return Ok(self.edit()?.expect("the key exists"));
        }
        let mut entry = Entry::object(self.key, T::default(), None);
        entry.set_access(self.journal.access_clock.first(self.now_ms));
        self.position = Some(self.database.insert(self.hash, entry));
        Ok(Edit::new(self, true))
    }

    #[inline]
    fn holds_object(&self) -> bool {
        self.entry().and_then(Entry::as_object).is_some()
    }

    #[inline]
    fn store(&mut self, mut entry: Entry) {
        debug_assert_eq!(entry.key(), self.key);
        // The lookup has counted this use, and a key keeps its history when its value is replaced.
        entry.set_access(self.entry().map_or_else(|| self.journal.access_clock.first(self.now_ms), Entry::access));
        if let Some(position) = self.position {
            self.database.preserve(self.hash, position);
            let old = std::mem::replace(self.database.table.at_mut(position), entry);
            self.database.changed(self.hash, position, Footprint::of(&old));
            self.database.note_large(position, true);
            self.journal.discard(old);
        } else {
            self.position = Some(self.database.insert(self.hash, entry));
            self.notify(EventClasses::NEW, "new");
        }
    }

    #[inline]
    fn change_in_place<R>(&mut self, change: impl FnOnce(&mut Entry) -> R) -> R {
        let result = self.change_quietly(change);
        self.record_change(false);
        result
    }

    #[inline]
    fn change_quietly<R>(&mut self, change: impl FnOnce(&mut Entry) -> R) -> R {
        let position = self.position.expect("the key exists");
        self.database.preserve(self.hash, position);
        let entry = self.database.table.at_mut(position);
        let before = Footprint::of(entry);
        let result = change(entry);
        self.database.changed(self.hash, position, before);
        result
    }

    #[inline]
    pub(crate) fn entry_mut(&mut self) -> &mut Entry {
        self.database.table.at_mut(self.position.expect("the key exists"))
    }
}
