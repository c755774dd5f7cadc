//! How many keys of each type a database has in each power of two of size, for INFO's `keysizes`.

use hawker_collections::{Entry, Value};

/// INFO's names for the types that are counted.
const KINDS: [&str; 5] = ["strings_sizes", "lists_items", "sets_items", "zsets_items", "hashes_items"];
/// The last one takes the other types.
const COLUMNS: usize = KINDS.len() + 1;

/// A string's bytes, or a collection's elements.
#[derive(Clone, Copy)]
pub(crate) struct KeySize {
    kind: usize,
    pub len: usize,
}

impl KeySize {
    /// `value` is the entry's object, which the caller has at hand.
    #[inline(always)]
    pub fn of(entry: &Entry, value: Option<Value>) -> KeySize {
        let (kind, len) = match value {
            None => (0, entry.as_string().map_or(0, <[u8]>::len)),
            Some(Value::List(list)) => (1, list.len()),
            Some(Value::Set(set)) => (2, set.len()),
            Some(Value::SortedSet(set)) => (3, set.len()),
            Some(Value::Hash(hash)) => (4, hash.len()),
            Some(Value::Stream(stream)) => (KINDS.len(), stream.len()),
            Some(_) => (KINDS.len(), 0),
        };
        KeySize { kind, len }
    }

    #[inline(always)]
    fn index(self) -> usize {
        (usize::BITS - self.len.leading_zeros()) as usize * COLUMNS + self.kind
    }
}

/// A row of counts for each number of bits that a size has, as far as sizes have gone.
#[derive(Clone, Debug, Default)]
pub struct KeySizes(Vec<usize>);

impl KeySizes {
    #[inline(always)]
    pub(crate) fn add(&mut self, size: KeySize) {
        match self.0.get_mut(size.index()) {
            Some(count) => *count += 1,
            None => self.add_largest(size.index()),
        }
    }

    #[cold]
    fn add_largest(&mut self, index: usize) {
        self.0.resize(index, 0);
        self.0.push(1);
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, size: KeySize) {
        self.0[size.index()] -= 1;
    }

    #[inline(always)]
    pub(crate) fn change(&mut self, before: KeySize, after: KeySize) {
        // The highest bits differ just if the bits that differ outweigh those in common.
        if before.len ^ after.len > before.len & after.len || before.kind != after.kind {
            self.remove(before);
            self.add(after);
        }
    }

    pub fn merge(&mut self, other: &KeySizes) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(sum, count)| *sum += count);
    }

    /// Each type's name, with the least size and the number of keys of each class that has any.
    pub fn by_type(&self) -> impl Iterator<Item = (&'static str, Vec<(u64, usize)>)> {
        KINDS.into_iter().enumerate().map(|(kind, name)| {
            let classes = self.0.iter().skip(kind).step_by(COLUMNS).enumerate().filter(|(_, count)| **count > 0);
            (name, classes.map(|(bits, &count)| ((1 << bits) / 2, count)).collect())
        })
    }
}
