//! Streams: an append-only [`Log`] of entries, and the consumer [`Group`]s that read it.

mod block;
mod group;
mod log;

use std::collections::BTreeMap;

pub use block::{Fields, StreamEntry};
pub use group::{Consumer, Group, Pending};
pub use log::{BlockLimits, Log, Threshold, Trim};

/// Names an entry: the time at which it was added, and its number within that millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub const MIN: StreamId = StreamId { ms: 0, seq: 0 };
    pub const MAX: StreamId = StreamId { ms: u64::MAX, seq: u64::MAX };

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

#[derive(Clone, Debug, Default)]
pub struct Stream {
    pub log: Log,
    groups: BTreeMap<Box<[u8]>, Group>,
    group_bytes: usize,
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
        self.log.heap_bytes() + self.group_bytes
    }

    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    /// The groups, in the order of their names.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.groups.iter().map(|(name, group)| (&**name, group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.get(name)
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        if self.groups.contains_key(name) {
            return false;
        }
        self.group_bytes += name.len() + group.heap_bytes();
        self.groups.insert(name.into(), group);
        true
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let removed = self.groups.remove(name);
        removed.inspect(|group| self.group_bytes -= name.len() + group.heap_bytes()).is_some()
    }

    /// Lets `change` work on a group, if there is one of that name, with the entries at hand.
    pub fn change_group<R>(&mut self, name: &[u8], change: impl FnOnce(&Log, &mut Group) -> R) -> Option<R> {
        let group = self.groups.get_mut(name)?;
        self.group_bytes -= group.heap_bytes();
        let result = change(&self.log, group);
        self.group_bytes += group.heap_bytes();
        Some(result)
    }
}

/// An estimate of what one element costs in a standard B-tree, whose nodes are on average two thirds full.
const fn tree_slot_bytes<T>() -> usize {
    size_of::<T>() * 3 / 2
}

#[cfg(test)]
mod tests;
