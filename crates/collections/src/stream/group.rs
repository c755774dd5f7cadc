//! A consumer group: how far it has read, and which consumer owes an acknowledgement for what.

use std::sync::Arc;

use either::Either::{Left, Right};

use super::{Log, StreamId};
use crate::{OrderedMap, Relocate, Relocation};

/// Fewer pending entries are sorted whenever they are asked for by idleness.
const INDEXED_LEN_MIN: usize = 32;
/// A group that never asks is spared the upkeep of an index, until making one later would be a long pause.
const UNINDEXED_LEN_MAX: usize = if cfg!(test) { 600 } else { 32 * 1024 };

#[derive(Clone, Debug, Default)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries the stream had been given up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: OrderedMap<StreamId, Pending>,
    /// All pending entries, or none.
    by_idleness: OrderedMap<Idleness, StreamId>,
    released_len: usize,
    next_turn: u64,
    consumers: OrderedMap<Arc<[u8]>, Consumer>,
    name_bytes: usize,
}

/// An entry that was delivered and is not yet acknowledged.
#[derive(Clone, Debug)]
pub struct Pending {
    /// There is none once the entry has been released.
    pub consumer: Option<Arc<[u8]>>,
    /// Zero once the entry has been released.
    pub delivered_ms: u64,
    pub deliveries: u64,
    turn: u64,
}

/// Released entries come first, and then the others by their time of delivery. Ties go by the order of events.
type Idleness = (u64, u64);

#[derive(Clone, Debug)]
pub struct Consumer {
    name: Arc<[u8]>,
    /// When it last tried to read or claim.
    pub seen_ms: u64,
    /// When it last got an entry.
    pub active_ms: Option<u64>,
    pending: OrderedMap<StreamId, ()>,
}

impl Pending {
    pub fn idle_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.delivered_ms)
    }

    /// A released entry is idle enough for anything.
    pub fn is_idle_for(&self, duration_ms: u64, now_ms: u64) -> bool {
        self.consumer.is_none() || self.idle_ms(now_ms) >= duration_ms
    }

    /// The consumer's name, which is empty if there is none.
    pub fn owner(&self) -> &[u8] {
        self.consumer.as_deref().unwrap_or_default()
    }

    fn idleness(&self) -> Idleness {
        (self.delivered_ms.saturating_add(self.consumer.is_some().into()), self.turn)
    }
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> &OrderedMap<StreamId, ()> {
        &self.pending
    }
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Group {
        Group { last_delivered, entries_read, ..Group::default() }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let owned_bytes = (self.pending.len() - self.released_len) * size_of::<StreamId>();
        self.pending.heap_bytes()
            + self.by_idleness.heap_bytes()
            + self.consumers.heap_bytes()
            + owned_bytes
            + self.name_bytes
    }

    pub fn pending(&self) -> &OrderedMap<StreamId, Pending> {
        &self.pending
    }

    /// How many pending entries belong to no consumer.
    pub fn released_len(&self) -> usize {
        self.released_len
    }

    /// The pending entries that were delivered at or before this time, longest idle first. Released ones come first.
    pub fn idle_since(&self, latest_ms: u64) -> impl Iterator<Item = StreamId> {
        let is_idle = move |&(order, _): &(Idleness, StreamId)| order.0 <= latest_ms.saturating_add(1);
        let entries = if self.by_idleness.is_empty() {
            let mut idle: Vec<_> =
                self.pending.iter().map(|(id, pending)| (pending.idleness(), *id)).filter(is_idle).collect();
            idle.sort_unstable();
            Left(idle.into_iter())
        } else {
            Right(self.by_idleness.iter().copied().take_while(is_idle))
        };
        entries.map(|(_, id)| id)
    }

    /// Makes [`Group::idle_since`] cheap, for as long as many entries are pending.
    pub fn index_by_idleness(&mut self) {
        if self.by_idleness.is_empty() && self.pending.len() >= INDEXED_LEN_MIN {
            self.pending.iter().for_each(|(id, pending)| _ = self.by_idleness.insert(pending.idleness(), *id));
        }
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    /// The consumers, in the order of their names.
    pub fn consumers(&self) -> impl Iterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    fn consumer_mut(&mut self, name: &[u8]) -> &mut Consumer {
        self.consumers.get_mut(name).expect("a consumer is added before it gets entries")
    }

    /// Notes that a consumer, who must exist, got an entry.
    pub fn mark_active(&mut self, name: &[u8], now_ms: u64) {
        self.consumer_mut(name).active_ms = Some(now_ms);
    }

    /// Notes that a consumer was seen, adding it if need be. Returns whether it is new.
    pub fn see_consumer(&mut self, name: &[u8], now_ms: u64) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.seen_ms = now_ms;
            return false;
        }
        self.name_bytes += name.len();
        let consumer = Consumer { name: name.into(), seen_ms: now_ms, active_ms: None, pending: OrderedMap::default() };
        self.consumers.insert(consumer.name.clone(), consumer);
        true
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let pending = self.consumer(name)?.pending.clone();
        pending.keys().for_each(|&id| _ = self.acknowledge(id));
        self.consumers.remove(name);
        self.name_bytes -= name.len();
        Some(pending.len())
    }

    /// Makes `id` pending for `consumer`, who must exist, taking it from whoever had it.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivered_ms: u64, deliveries: u64) {
        let owner = self.consumer_mut(consumer);
        let (changes_hands, consumer) = (owner.pending.insert(id, ()).is_none(), Some(owner.name.clone()));
        if let Some(previous) = self.put(id, consumer, delivered_ms, deliveries).filter(|_| changes_hands) {
            self.disown(id, &previous);
        }
    }

    /// Makes `id` pending for nobody, so that any consumer can claim it at once.
    pub fn release(&mut self, id: StreamId, deliveries: u64) {
        self.released_len += 1;
        if let Some(previous) = self.put(id, None, 0, deliveries) {
            self.disown(id, &previous);
        }
    }

    fn put(
        &mut self,
        id: StreamId,
        consumer: Option<Arc<[u8]>>,
        delivered_ms: u64,
        deliveries: u64,
    ) -> Option<Pending> {
        let pending = Pending { consumer, delivered_ms, deliveries, turn: self.next_turn };
        self.next_turn += 1;
        let (idleness, previous) = (pending.idleness(), self.pending.insert(id, pending));
        if !self.by_idleness.is_empty() {
            self.by_idleness.insert(idleness, id);
            previous.iter().for_each(|previous| _ = self.by_idleness.remove(&previous.idleness()));
        } else if self.pending.len() > UNINDEXED_LEN_MAX {
            self.index_by_idleness();
        }
        previous
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(&id) else { return false };
        self.disown(id, &pending);
        if self.pending.len() < INDEXED_LEN_MIN / 4 {
            self.by_idleness = OrderedMap::default();
        }
        self.by_idleness.remove(&pending.idleness());
        true
    }

    fn disown(&mut self, id: StreamId, pending: &Pending) {
        match &pending.consumer {
            Some(name) => _ = self.consumer_mut(name).pending.remove(&id),
            None => self.released_len -= 1,
        }
    }

    /// Whether the group has yet to read an entry, or to acknowledge it.
    pub fn needs(&self, id: StreamId) -> bool {
        self.last_delivered < id || self.pending.get(&id).is_some()
    }

    /// Moves the group's position to `id`, the entry of `log` that follows it.
    pub fn advance(&mut self, log: &Log, id: StreamId) {
        self.entries_read = match self.entries_read {
            Some(read) if self.last_delivered >= log.first_id() && !log.has_gap_from(self.last_delivered) => {
                Some(read.wrapping_add(1))
            }
            _ => log.added_through(id),
        };
        self.last_delivered = id;
    }

    /// The same as [`Group::lag`], or an estimate where there is none.
    pub fn backlog(&self, log: &Log) -> u64 {
        let estimate = || log.estimate_after(self.last_delivered);
        self.lag(log).map_or_else(estimate, |lag| lag.max(0) as u64).min(log.len() as u64)
    }

    /// How many entries the group has yet to read, unless deletions hide that.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        if log.is_empty() || self.last_delivered.max(log.max_deleted_id) < log.first_id() {
            return Some(log.len() as i64);
        }
        let counted = self.entries_read.filter(|_| !log.has_gap_from(self.last_delivered));
        let read = counted.or_else(|| log.added_through(self.last_delivered))?;
        Some(log.entries_added.wrapping_sub(read) as i64)
    }
}

impl Relocate for Group {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.pending.relocate(relocation);
        self.by_idleness.relocate(relocation);
        self.consumers.relocate(relocation);
    }
}

impl Relocate for Consumer {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.pending.relocate(relocation);
    }
}

/// The name is shared with its consumer.
impl Relocate for Pending {
    fn relocate(&mut self, _: &mut Relocation) {}
}
