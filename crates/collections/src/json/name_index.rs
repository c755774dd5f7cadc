//! Which run of a large object has the member with a name.

use hashbrown::HashTable;

use super::run::Run;

/// A part of a name's hash, and the id of the run that has it. The names themselves are only in the runs.
type Entry = (u32, u32);

#[derive(Clone, Default)]
pub(super) struct NameIndex {
    entries: HashTable<Entry>,
    /// The position of each run, by its id. The ids of runs that have gone are not used again.
    positions: Vec<u32>,
}

#[inline]
fn short_hash(name: &[u8]) -> u32 {
    crate::hash(name) as u32
}

#[inline]
fn table_hash(short_hash: u32) -> u64 {
    u64::from(short_hash) * 0x1_0000_0001
}

impl NameIndex {
    /// An estimate of its memory for each member, which is the same for a copy.
    pub const BYTES_PER_NAME: usize = 14;

    /// Gives the runs their ids.
    pub fn of(runs: &mut [Run], len: usize) -> NameIndex {
        let mut index =
            NameIndex { entries: HashTable::with_capacity(len), positions: (0..runs.len() as u32).collect() };
        for (id, run) in (0..).zip(runs) {
            run.id = id;
            run.names().for_each(|name| index.insert(name, id));
        }
        index
    }

    /// The positions of the runs that may have this name.
    #[inline]
    pub fn candidates(&self, name: &[u8]) -> impl Iterator<Item = usize> {
        let hash = short_hash(name);
        let entries = self.entries.iter_hash(table_hash(hash)).filter(move |entry| entry.0 == hash);
        entries.map(|&(_, id)| self.positions[id as usize] as usize)
    }

    pub fn insert(&mut self, name: &[u8], id: u32) {
        let hash = short_hash(name);
        self.entries.insert_unique(table_hash(hash), (hash, id), |entry| table_hash(entry.0));
    }

    pub fn remove(&mut self, name: &[u8], id: u32) {
        let hash = short_hash(name);
        self.entries.find_entry(table_hash(hash), |&entry| entry == (hash, id)).expect("it is indexed").remove();
    }

    /// Gives an id to a run that has been split off the run `old_id`.
    pub fn split_off(&mut self, run: &mut Run, old_id: u32) {
        let id = self.positions.len() as u32;
        self.positions.push(0);
        for name in run.names() {
            self.remove(name, old_id);
            self.insert(name, id);
        }
        run.id = id;
    }

    pub fn place(&mut self, id: u32, position: usize) {
        self.positions[id as usize] = position as u32;
    }

    /// Whether so much has gone that it is worth building anew.
    pub fn is_oversized(&self, run_count: usize) -> bool {
        self.entries.capacity() > 8 * self.entries.len() || self.positions.len() > 4 * run_count + self.entries.len()
    }
}
