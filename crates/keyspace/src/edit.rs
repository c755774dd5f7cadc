//! An object opened for writing.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use hawker_collections::{Entry, Object};

use crate::database::Footprint;
use crate::{EffectWords, EventClasses, KeyHandle, QueueUse, jobs_in};

/// Reads as a `T`. Any mutable use counts as a change, unless the command takes it back with [`Edit::unchanged`].
///
/// Dropping it records the change, and removes an object that is now empty, with a `del` event.
pub struct Edit<'a, T: Object> {
    handle: KeyHandle<'a>,
    before: Footprint,
    changed: bool,
    /// The object was made for this edit, and nobody has been told of it yet.
    unannounced: bool,
    is_new: bool,
    queue_use: QueueUse,
    object: PhantomData<T>,
}

impl<'a, T: Object> Edit<'a, T> {
    #[inline]
    pub(crate) fn new(handle: KeyHandle<'a>, created: bool) -> Self {
        handle.database.preserve(handle.hash, handle.position.expect("the key exists"));
        let entry = handle.entry().expect("the key exists");
        let (before, queue_use) = (Footprint::of(entry), QueueUse::Other);
        let (changed, object) = (false, PhantomData);
        Edit { handle, before, changed, unannounced: created, is_new: created, queue_use, object }
    }

    /// Tells the register of queues where jobs have come or gone.
    #[inline]
    pub fn used_as(&mut self, queue_use: QueueUse) {
        self.queue_use = queue_use;
    }

    /// Says that the mutable uses so far changed nothing that a watcher or a cache would see.
    #[inline]
    pub fn unchanged(&mut self) {
        self.changed = false;
    }

    /// Tries a change that leaves the object as it was if it fails.
    #[inline]
    pub fn attempt<R, E>(&mut self, change: impl FnOnce(&mut T) -> Result<R, E>) -> Result<R, E> {
        let had_changed = self.changed;
        change(self).inspect_err(|_| self.changed = had_changed)
    }

    /// Says that something changed that has to be saved, though no watcher or cache would see it.
    pub fn changed_quietly(&mut self) {
        self.handle.count_change();
    }

    /// As [`KeyHandle::log`]. `rest` also gets the object.
    #[inline]
    pub fn log(
        &mut self,
        name: &str,
        rest: impl for<'w, 'b> FnOnce(&'w mut EffectWords<'b>, &T) -> &'w mut EffectWords<'b>,
    ) {
        let KeyHandle { database, journal, db, key, position, .. } = &mut self.handle;
        journal.effects.log(*db, |effect| {
            let object = position.and_then(|position| database.table.at(position).as_object()).and_then(T::of);
            rest(effect.words(name.split(' ')).word(key), object.expect("the key holds such an object"));
        });
    }

    /// Sends a keyspace event for this key, if its class is switched on.
    #[inline]
    pub fn notify(&mut self, class: EventClasses, name: &'static str) {
        self.announce();
        self.handle.notify(class, name);
    }

    /// Sends an event about these fields of a hash.
    #[inline]
    pub fn notify_fields<'f>(&mut self, name: &'static str, fields: impl IntoIterator<Item = &'f [u8]>) {
        self.announce();
        self.handle.journal.field_event(name, self.handle.db, self.handle.key, fields);
    }

    /// Ends an edit that has changed these fields of a hash, or takes it back if there are none.
    #[inline]
    pub fn conclude_fields(mut self, name: &'static str, fields: &[&[u8]]) {
        if fields.is_empty() { self.unchanged() } else { self.notify_fields(name, fields.iter().copied()) }
    }

    /// Ends an edit that may have come to nothing: sends the event if it `changed` something, or else takes it back.
    #[inline]
    pub fn conclude(mut self, changed: bool, class: EventClasses, name: &'static str) {
        if changed { self.notify(class, name) } else { self.unchanged() }
    }

    #[inline]
    fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.handle.notify(EventClasses::NEW, "new");
        }
    }
}

impl<T: Object> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.handle.entry().and_then(Entry::object_ref).expect("the type was checked")
    }
}

impl<T: Object> DerefMut for Edit<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.changed = true;
        self.handle.entry_mut().object_mut().expect("the type was checked")
    }
}

impl<T: Object> Drop for Edit<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let position = self.handle.position.expect("the key exists");
        if self.is_new {
            self.handle.entry_mut().embed();
        }
        self.handle.database.changed(self.handle.hash, position, self.before);
        let value = T::as_value(self);
        let len = jobs_in(value);
        let is_spent = !T::OUTLIVES_ITS_ELEMENTS && len.map_or_else(|| value.is_empty(), |len| len == 0);
        if self.unannounced && (is_spent || !self.changed) {
            self.handle.database.remove(self.handle.hash, position);
            return;
        }
        if let Some(len) = len {
            self.handle.note_queue_use(self.queue_use, self.before.size.len as u64, len, T::OUTLIVES_ITS_ELEMENTS);
        }
        if is_spent {
            self.handle.remove();
            self.handle.notify(EventClasses::GENERIC, "del");
        } else if self.changed {
            self.announce();
            self.handle.record_change(true);
        }
    }
}
