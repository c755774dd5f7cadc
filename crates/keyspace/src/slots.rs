//! The keys of each Redis Cluster slot. Only a node of a cluster keeps this index, and only for database 0.

use hashbrown::HashTable;
use hawker_collections::{CURSOR_BITS, Keyed, hash};

use crate::database::Database;
use crate::{Keyspace, SLOT_COUNT, hash_slot};

/// It holds the keys' hashes, which lead to them in the main table and stay valid wherever an entry moves in memory.
pub(crate) struct SlotIndex {
    /// Two keys with the same hash stand here twice.
    slots: Box<[HashTable<u64>]>,
    table_bytes: usize,
}

impl SlotIndex {
    pub(crate) fn new() -> Box<SlotIndex> {
        Box::new(SlotIndex { slots: (0..SLOT_COUNT).map(|_| HashTable::new()).collect(), table_bytes: 0 })
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.table_bytes + size_of_val(&*self.slots)
    }

    #[inline(never)]
    pub(crate) fn add(&mut self, key: &[u8], hash: u64) {
        self.change(key, |hashes| _ = hashes.insert_unique(hash, hash, |&hash| hash));
    }

    #[inline(never)]
    pub(crate) fn remove(&mut self, key: &[u8], hash: u64) {
        self.change(key, |hashes| {
            hashes.find_entry(hash, |&other| other == hash).expect("every key is indexed").remove();
            // The smallest tables stay, for the key that comes and goes.
            if hashes.capacity() > 8 * hashes.len().max(1) {
                hashes.shrink_to(2 * hashes.len(), |&hash| hash);
            }
        });
    }

    #[inline]
    fn change(&mut self, key: &[u8], change: impl FnOnce(&mut HashTable<u64>)) {
        let hashes = &mut self.slots[hash_slot(key)];
        self.table_bytes -= hashes.allocation_size();
        change(hashes);
        self.table_bytes += hashes.allocation_size();
    }
}

impl Database {
    pub(crate) fn count_keys_in_slot(&self, slot: usize) -> Option<usize> {
        self.slots.as_ref().map(|index| index.slots[slot].len())
    }

    pub(crate) fn keys_in_slot(&self, slot: usize, count: usize) -> Option<Vec<&[u8]>> {
        let mut hashes: Vec<u64> = self.slots.as_ref()?.slots[slot].iter().copied().take(count).collect();
        hashes.sort_unstable();
        hashes.dedup();
        let mut keys = Vec::with_capacity(hashes.len());
        for wanted in hashes {
            self.table.scan(wanted >> (64 - CURSOR_BITS), |entry| {
                keys.extend(Some(entry.key()).filter(|key| hash(key) == wanted && hash_slot(key) == slot));
            });
        }
        keys.truncate(count);
        Some(keys)
    }
}

impl Keyspace {
    /// Starts the index. Call it while there are no keys.
    pub fn index_slots(&mut self) {
        assert!(self.databases[0].table.is_empty(), "keys that are there already would not be indexed");
        self.databases[0].slots = Some(SlotIndex::new());
    }

    /// It counts the keys that have expired but are not yet removed. Without the index it is 0.
    pub fn count_keys_in_slot(&self, slot: usize) -> usize {
        self.databases[0].count_keys_in_slot(slot).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use crate::{DbIndex, Journal, Keyspace, View, hash_slot};

    #[test]
    fn the_index_follows_writes_loans_and_flushes() {
        let (mut keyspaces, mut journal) = ([Keyspace::new(1)], Journal::default());
        keyspaces[0].index_slots();
        let (mut rng, mut model) = (fastrand::Rng::with_seed(1), BTreeSet::new());
        for step in 0..6000 {
            let key = format!("{{{}}}{}", rng.u8(..3), rng.u16(..400)).into_bytes();
            if let Some(entry) = keyspaces[0].lend(DbIndex(0), &key) {
                keyspaces[0].receive(DbIndex(0), entry);
            }
            let mut view = View::new(&mut keyspaces, &mut journal, DbIndex(0), 0);
            if step == 1000 {
                view.flush_all();
                model.clear();
            } else if rng.u32(..6000) > step {
                view.handle(&key).set_string(b"value", None);
                model.insert(key.clone());
            } else {
                assert_eq!(view.handle(&key).remove(), model.remove(&key));
            }
            if step % 50 == 0 {
                let slot = hash_slot(&key);
                let expected: Vec<&[u8]> =
                    model.iter().map(|key| &key[..]).filter(|key| hash_slot(key) == slot).collect();
                assert_eq!(view.count_keys_in_slot(slot), expected.len());
                assert_eq!(view.keys_in_slot(slot, 5).len(), expected.len().min(5));
                let mut found = view.keys_in_slot(slot, usize::MAX);
                found.sort_unstable();
                assert_eq!(found, expected);
            }
        }
    }
}
