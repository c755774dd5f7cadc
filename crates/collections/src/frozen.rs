//! A key as it was at one moment, which a snapshot writes on another thread while the live one changes.

use crate::entry::FrozenString;
use crate::hash_value::FrozenHash;
use crate::set::FrozenSet;
use crate::sorted_set::FrozenSortedSet;
use crate::{Entry, Features, Hash, Keyed, List, Set, SortedSet};

/// Making one costs a pointer for each chunk of the value at most, and so does the next write.
pub enum Frozen {
    /// A copy of a small value, or a string, list or stream that shares its memory with the live one.
    Whole(Entry),
    Contents(Box<Contents>),
}

/// What a snapshot needs of a large value, without the indexes that commands need.
pub struct Contents {
    key: Box<[u8]>,
    deadline_ms: Option<u64>,
    pub value: FrozenValue,
    heap_bytes: usize,
}

pub enum FrozenValue {
    String(FrozenString),
    Set(FrozenSet),
    Hash(FrozenHash),
    SortedSet(FrozenSortedSet),
}

impl Frozen {
    /// A value up to this size is quicker to copy than to share.
    pub const COPIED_BYTES_MAX: usize = 64 * 1024;

    pub fn key(&self) -> &[u8] {
        match self {
            Frozen::Whole(entry) => entry.key(),
            Frozen::Contents(contents) => &contents.key,
        }
    }

    pub fn deadline_ms(&self) -> Option<u64> {
        match self {
            Frozen::Whole(entry) => entry.deadline_ms(),
            Frozen::Contents(contents) => contents.deadline_ms,
        }
    }

    pub fn features(&self) -> Features {
        match self {
            Frozen::Whole(entry) => entry.features(),
            Frozen::Contents(contents) => match &contents.value {
                FrozenValue::Hash(hash) if hash.next_deadline_ms.is_some() => Features::FIELD_DEADLINES,
                _ => Features::empty(),
            },
        }
    }

    /// How much memory this keeps alive, if the live value goes.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Frozen::Whole(entry) => entry.heap_bytes(),
            Frozen::Contents(contents) => contents.heap_bytes,
        }
    }
}

impl Entry {
    pub fn freeze(&mut self) -> Frozen {
        let (heap_bytes, deadline_ms) = (self.heap_bytes(), self.deadline_ms());
        if heap_bytes > Frozen::COPIED_BYTES_MAX {
            if let Some(list) = self.object_mut().map(List::share) {
                return Frozen::Whole(Entry::object(self.key(), list, deadline_ms));
            } else if let Some(entry) = self.share_value_type() {
                return Frozen::Whole(entry);
            } else if let Some(value) = self.freeze_contents() {
                return Frozen::Contents(Box::new(Contents { key: self.key().into(), deadline_ms, value, heap_bytes }));
            }
        }
        Frozen::Whole(self.copied(self.key()))
    }

    /// There are none for a small form, or for a stream, whose copies share everything.
    fn freeze_contents(&mut self) -> Option<FrozenValue> {
        (self.freeze_string().map(FrozenValue::String))
            .or_else(|| self.object_mut().and_then(Set::freeze).map(FrozenValue::Set))
            .or_else(|| self.object_mut().and_then(Hash::freeze).map(FrozenValue::Hash))
            .or_else(|| self.object_mut().and_then(SortedSet::freeze).map(FrozenValue::SortedSet))
    }
}
