//! The large form of a set, hash or sorted set.

use crate::{Entry, Keyed, Table, hash};

/// Names with values, each pair in one allocation, and a running total of their sizes.
#[derive(Default)]
pub(crate) struct EntryTable {
    table: Table<Entry>,
    entry_bytes: usize,
}

/// The value beside a name.
#[inline]
pub(crate) fn value_of(entry: &Entry) -> &[u8] {
    entry.as_string().expect("a collection's entries are strings")
}

impl EntryTable {
    /// Everything that only reads.
    #[inline]
    pub(crate) fn table(&self) -> &Table<Entry> {
        &self.table
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.table.heap_bytes() + self.entry_bytes
    }

    #[inline]
    pub(crate) fn get(&self, name: &[u8]) -> Option<&Entry> {
        self.table.get(hash(name), name)
    }

    /// Adds a name or replaces its value, and tells whether it is new.
    #[inline]
    pub(crate) fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        let hash = hash(name);
        if let Some(entry) = self.table.get_mut(hash, name) {
            self.entry_bytes -= entry.heap_bytes();
            entry.set_string(value, None);
            self.entry_bytes += entry.heap_bytes();
            return false;
        }
        self.entry_bytes += self.table.insert_new(hash, Entry::string(name, value, None)).heap_bytes();
        true
    }

    /// Adds an entry whose name is absent. Its allocation stays where it is until it is removed or replaced.
    #[inline]
    pub(crate) fn insert_new(&mut self, entry: Entry) {
        self.entry_bytes += entry.heap_bytes();
        self.table.insert_new(hash(entry.key()), entry);
    }

    #[inline]
    pub(crate) fn remove(&mut self, name: &[u8]) -> Option<Entry> {
        self.table.remove(hash(name), name).inspect(|entry| self.entry_bytes -= entry.heap_bytes())
    }
}

impl Clone for EntryTable {
    fn clone(&self) -> Self {
        let mut copy = EntryTable::default();
        self.table.iter().for_each(|entry| copy.insert_new(entry.copied(entry.key())));
        copy
    }
}
