//! Passing on what the journal recorded: to watchers, waiters, subscribers and caching clients.

use std::sync::Arc;

use bytes::Bytes;
use hawker_cluster::wire::Publication;
use hawker_collections::{Entry, Table, hash};
use hawker_keyspace::{DbIndex, EventClasses, Record, ShardId};

use super::step::{AvailableKeys, Step};
use crate::base::ids::{ClientId, CoreId};
use crate::base::key::{Key, KeyRef};
use crate::protocol::event::CoreEvent;
use crate::state::core_state::CoreState;

/// A flushed table with more keys than this is freed off the shard's thread.
const SMALL_TABLE_KEYS: usize = 64;

impl Step<'_> {
    /// `by` is the client whose command made the records, and `coordinator` is its core.
    #[inline]
    pub fn read_journal(&mut self, by: ClientId, coordinator: CoreId) {
        if !(self.core.journal.is_empty() || self.core.journal.is_held) {
            self.read_records(by, coordinator);
        }
    }

    fn read_records(&mut self, by: ClientId, coordinator: CoreId) {
        let mut journal = std::mem::take(&mut self.core.journal);
        let mut records = std::mem::take(&mut journal.records);
        let mut has_flushed = false;
        for record in records.drain(..) {
            match record {
                Record::Changed { db, key, may_wake } => {
                    self.changed(KeyRef { db, name: journal.bytes(&key) }, may_wake, by);
                }
                Record::Read { key } => {
                    self.core.gauges.cached_keys.add(journal.bytes(&key), coordinator);
                    self.core
                        .round
                        .post(coordinator, CoreEvent::Read { key: Bytes::copy_from_slice(journal.bytes(&key)), by });
                }
                Record::Event { db, key, name } => notify(self.core, db, journal.bytes(&key), name),
                Record::Message { channel, payload, sharded, is_from_client } => {
                    let (channel, payload) = (journal.bytes(&channel), journal.bytes(&payload));
                    publish(self.core, channel, payload, sharded);
                    // Keyspace events stay on their node, as in Redis.
                    if let Some(node) = self.core.host.cluster_node().filter(|_| is_from_client) {
                        let [channel, payload] = [channel, payload].map(Bytes::copy_from_slice);
                        node.publish(Publication { channel, payload, is_sharded: sharded });
                    }
                }
                Record::Flushed { db, entries } => {
                    self.flushed(db, entries);
                    has_flushed = true;
                }
                Record::Swapped(a, b) => self.swapped([a, b]),
            }
        }
        // Every shard is flushed at the same ticket, and one of them tells the caches.
        if has_flushed && matches!(self.available, AvailableKeys::FreeKeys(ShardId(0), _) | AvailableKeys::Everything) {
            self.core.subscriptions.trackers.cores().for_each(|to| self.core.round.post(to, CoreEvent::Flushed));
        }
        if !journal.garbage.is_empty() {
            self.core.discard(journal.garbage.len(), std::mem::take(&mut journal.garbage));
        }
        journal.records = records;
        journal.clear();
        self.core.journal = journal;
    }

    #[inline]
    fn changed(&mut self, key: KeyRef, may_wake: bool, by: ClientId) {
        self.waiters_of(key.name).disturb_watchers(key);
        if may_wake {
            self.mark_ready(key);
        }
        if !self.core.subscriptions.trackers.is_empty() {
            tell_of_change(self.core, key.name, by);
        }
    }

    fn flushed(&mut self, db: DbIndex, entries: Arc<Table<Entry>>) {
        self.replaced(&[db], |_, key| entries.get(hash(key), key).is_some());
        if entries.len() > SMALL_TABLE_KEYS {
            self.core.discard(entries.len(), Box::new(entries));
        }
    }

    fn swapped(&mut self, dbs: [DbIndex; 2]) {
        self.replaced(&dbs, |step, key| {
            step.keyspaces.iter().any(|keyspace| dbs.iter().any(|&db| keyspace.contains(db, key)))
        });
    }

    /// Treats as changed each key of these databases that has waiters or watchers and `is_affected`.
    fn replaced(&mut self, dbs: &[DbIndex], is_affected: impl Fn(&Step, &[u8]) -> bool) {
        let keys = self.waiters.iter().flat_map(|waiters| waiters.blocked.keys().chain(waiters.watchers.keys()));
        let keys: Vec<Key> =
            keys.filter(|key| dbs.contains(&key.db) && is_affected(self, &key.name)).cloned().collect();
        for key in keys {
            self.waiters_of(&key.name).disturb_watchers(key.borrow());
            self.mark_ready(key.borrow());
        }
    }
}

fn tell_of_change(core: &mut CoreState, key: &[u8], by: ClientId) {
    let broadcasts = &core.subscriptions.broadcast_trackers;
    let readers = core.gauges.cached_keys.cores(key).filter(|&reader| !broadcasts.cores().any(|other| other == reader));
    let mut name = None;
    for to in readers.chain(broadcasts.cores()) {
        core.round
            .post(to, CoreEvent::Changed { key: name.get_or_insert_with(|| Bytes::copy_from_slice(key)).clone(), by });
    }
}

fn publish(core: &mut CoreState, channel: &[u8], payload: &[u8], sharded: bool) {
    let cores = core.subscriptions.cores(channel, sharded);
    if !cores.is_empty() {
        let (channel, payload) = (Bytes::copy_from_slice(channel), Bytes::copy_from_slice(payload));
        let event = CoreEvent::Published { channel, payload, sharded };
        cores.into_iter().for_each(|to| core.round.post(to, event.clone()));
    }
}

fn notify(core: &mut CoreState, db: DbIndex, key: &[u8], event: &str) {
    let (classes, event) = (core.config.notify_keyspace_events, event.as_bytes());
    if classes.contains(EventClasses::KEYSPACE) {
        publish(core, &[format!("__keyspace@{}__:", db.0).as_bytes(), key].concat(), event, false);
    }
    if classes.contains(EventClasses::KEYEVENT) {
        publish(core, &[format!("__keyevent@{}__:", db.0).as_bytes(), event].concat(), key, false);
    }
}
