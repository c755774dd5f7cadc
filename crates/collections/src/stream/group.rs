//! A consumer group: how far it has read, and which consumer owes an acknowledgement for what.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Log, StreamId, tree_slot_bytes};

#[derive(Clone, Debug, Default)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries the stream had been given up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: BTreeMap<StreamId, Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
    name_bytes: usize,
}

/// An entry that was delivered and is not yet acknowledged.
#[derive(Clone, Debug)]
pub struct Pending {
    pub consumer: Arc<[u8]>,
    pub delivered_ms: u64,
    pub deliveries: u64,
}

#[derive(Clone, Debug)]
pub struct Consumer {
    name: Arc<[u8]>,
    /// When it last tried to read or claim.
    pub seen_ms: u64,
    /// When it last got an entry.
    pub active_ms: Option<u64>,
    pending: BTreeSet<StreamId>,
}

impl Pending {
    pub fn idle_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.delivered_ms)
    }
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Group {
        Group { last_delivered, entries_read, ..Group::default() }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        tree_slot_bytes::<Group>()
            + self.pending.len() * tree_slot_bytes::<(StreamId, Pending, StreamId)>()
            + self.consumers.len() * tree_slot_bytes::<(Arc<[u8]>, Consumer)>()
            + self.name_bytes
    }

    pub fn pending(&self) -> &BTreeMap<StreamId, Pending> {
        &self.pending
    }

    /// The consumers, in the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// Notes that a consumer, who must exist, got an entry.
    pub fn mark_active(&mut self, name: &[u8], now_ms: u64) {
        self.consumers.get_mut(name).expect("a consumer is added before it gets entries").active_ms = Some(now_ms);
    }

    /// Notes that a consumer was seen, adding it if need be. Returns whether it is new.
    pub fn see_consumer(&mut self, name: &[u8], now_ms: u64) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.seen_ms = now_ms;
            return false;
        }
        self.name_bytes += name.len();
        let consumer = Consumer { name: name.into(), seen_ms: now_ms, active_ms: None, pending: BTreeSet::new() };
        self.consumers.insert(consumer.name.clone(), consumer);
        true
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.name_bytes -= name.len();
        consumer.pending.iter().for_each(|id| drop(self.pending.remove(id)));
        Some(consumer.pending.len())
    }

    /// Makes `id` pending for `consumer`, who must exist, taking it from whoever had it.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivered_ms: u64, deliveries: u64) {
        let owner = self.consumers.get_mut(consumer).expect("a consumer is added before it gets entries");
        let changes_hands = owner.pending.insert(id);
        let previous = self.pending.insert(id, Pending { consumer: owner.name.clone(), delivered_ms, deliveries });
        if let Some(previous) = previous.filter(|_| changes_hands) {
            self.release(id, &previous);
        }
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).inspect(|pending| self.release(id, pending)).is_some()
    }

    /// Moves the group's position to `id`, the entry of `log` that follows it.
    pub fn advance(&mut self, log: &Log, id: StreamId) {
        self.entries_read = match self.entries_read {
            Some(read) if !log.has_gap_from(id) => Some(read.wrapping_add(1)),
            _ => log.added_through(id),
        };
        self.last_delivered = id;
    }

    /// How many entries were added after the group's position, unless deletions hide that.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        let read = match self.entries_read {
            Some(read) if log.entries_added > 0 && !log.has_gap_from(self.last_delivered) => read,
            _ => log.added_through(self.last_delivered)?,
        };
        Some(log.entries_added.wrapping_sub(read) as i64)
    }

    fn release(&mut self, id: StreamId, pending: &Pending) {
        self.consumers.get_mut(&pending.consumer).expect("a pending entry has a consumer").pending.remove(&id);
    }
}
