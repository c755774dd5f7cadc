//! Streams: an append-only [`Log`] of entries, and the consumer [`Group`]s that read it.

mod block;
mod group;
mod idempotence;
mod log;
mod run;

use std::sync::Arc;

pub use block::{Fields, StreamEntry};
pub use group::{Consumer, Group, Pending};
pub use idempotence::{Idempotence, IdempotenceLimits, Producer};
pub use log::{BlockLimits, Log, Threshold, Trim, Trimmed};

use crate::{Features, OrderedMap, Relocate, Relocation};

/// Names an entry: the time at which it was added, and its number within that millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub const MIN: StreamId = StreamId { ms: 0, seq: 0 };
    pub const MAX: StreamId = StreamId { ms: u64::MAX, seq: u64::MAX };

    /// The bounds of all ids.
    pub const ALL: (StreamId, StreamId) = (StreamId::MIN, StreamId::MAX);

    /// When its entry was added, unless the client has chosen an id that is plainly no time in the past.
    pub fn time_ms(self, now_ms: u64) -> Option<u64> {
        const CLOCK_SKEW_MS: u64 = 60_000;
        (now_ms / 2..=now_ms + CLOCK_SKEW_MS).contains(&self.ms).then_some(self.ms)
    }

    pub fn successor(self) -> Option<StreamId> {
        match self.seq.checked_add(1) {
            Some(seq) => Some(StreamId { seq, ..self }),
            None => Some(StreamId { ms: self.ms.checked_add(1)?, seq: 0 }),
        }
    }

    pub fn predecessor(self) -> Option<StreamId> {
        match self.seq.checked_sub(1) {
            Some(seq) => Some(StreamId { seq, ..self }),
            None => Some(StreamId { ms: self.ms.checked_sub(1)?, seq: u64::MAX }),
        }
    }
}

/// A copy takes constant time, and shares all that neither changes.
#[derive(Clone, Debug, Default)]
pub struct Stream {
    pub log: Log,
    /// There is none until a command has asked for it.
    pub idempotence: Option<Box<Idempotence>>,
    groups: OrderedMap<Arc<[u8]>, Group>,
    group_bytes: usize,
    released_len: usize,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.log.len()
    }

    /// Unlike other collections, an empty stream keeps its key.
    pub fn is_empty(&self) -> bool {
        self.log.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        let idempotence_bytes = self.idempotence.as_deref().map_or(0, Idempotence::heap_bytes);
        self.log.heap_bytes() + self.groups.heap_bytes() + self.group_bytes + idempotence_bytes
    }

    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    #[inline]
    pub fn features(&self) -> Features {
        let matters = |state: &Idempotence| state.id_count() > 0 || state.limits() != IdempotenceLimits::DEFAULT;
        let mut features = Features::empty();
        features.set(Features::IDEMPOTENCE, self.idempotence.as_deref().is_some_and(matters));
        features.set(Features::RELEASED_ENTRIES, self.released_len > 0);
        features
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }

    /// The groups, in the order of their names.
    pub fn groups(&self) -> impl Iterator<Item = (&[u8], &Group)> {
        self.groups.iter().map(|(name, group)| (&**name, group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.get(name)
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        if self.group(name).is_some() {
            return false;
        }
        self.group_bytes += name.len() + group.heap_bytes();
        self.released_len += group.released_len();
        self.groups.insert(name.into(), group);
        true
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let Some(group) = self.groups.remove(name) else { return false };
        self.group_bytes -= name.len() + group.heap_bytes();
        self.released_len -= group.released_len();
        true
    }

    /// Lets `change` work on a group, if there is one of that name, with the entries at hand.
    pub fn change_group<R>(&mut self, name: &[u8], change: impl FnOnce(&Log, &mut Group) -> R) -> Option<R> {
        let group = self.groups.get_mut(name)?;
        self.group_bytes -= group.heap_bytes();
        self.released_len -= group.released_len();
        let result = change(&self.log, group);
        self.group_bytes += group.heap_bytes();
        self.released_len += group.released_len();
        Some(result)
    }

    /// How many entries the group that is furthest behind has yet to read.
    pub fn backlog(&self) -> u64 {
        self.groups.values().map(|group| group.backlog(&self.log)).max().unwrap_or(0)
    }

    /// Whether any group has yet to read an entry, or to acknowledge it.
    pub fn is_needed(&self, id: StreamId) -> bool {
        self.groups.values().any(|group| group.needs(id))
    }

    /// Trims only entries that no group [needs](Self::is_needed). Gives how many, and the last of them.
    pub fn trim_acknowledged(&mut self, threshold: Threshold, trim: Trim) -> (Trimmed, StreamId) {
        let read_by_all = self.groups.values().map(|group| group.last_delivered).min().unwrap_or(StreamId::MAX);
        let mut last = StreamId::MIN;
        let removed = self.log.trim_where(threshold, trim, read_by_all, |id| {
            let may_go = !self.groups.values().any(|group| group.needs(id));
            last = if may_go { id } else { last };
            may_go
        });
        (removed, last)
    }
}

#[cfg(test)]
mod tests;

impl Relocate for Stream {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.log.relocate(relocation);
        self.groups.relocate(relocation);
        self.idempotence.relocate(relocation);
    }
}

impl Relocate for StreamId {
    fn relocate(&mut self, _: &mut Relocation) {}
}
