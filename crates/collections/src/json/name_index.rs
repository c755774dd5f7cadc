//! Which run of a large object has the member with a name.

use either::Either;
use hashbrown::HashTable;

use super::run::Run;

/// Up to this many names are kept in order, which takes a third of a table's memory.
const SORTED_LEN_MAX: usize = 4096;

/// Each is a part of a name's hash, and the id of the run that has it. The names themselves are only in the runs.
#[derive(Clone)]
enum Entries {
    Sorted(Vec<(u16, u16)>),
    Table(HashTable<(u32, u32)>),
}

#[derive(Clone)]
pub(super) struct NameIndex {
    entries: Entries,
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

fn sorted_entry(name: &[u8], id: u32) -> (u16, u16) {
    (short_hash(name) as u16, id.try_into().expect("the index is built anew long before its ids run out"))
}

impl NameIndex {
    /// Gives the runs their ids.
    pub fn of(runs: &mut [Run], len: usize) -> NameIndex {
        (0..).zip(&mut *runs).for_each(|(id, run)| run.id = id);
        let names = runs.iter().flat_map(|run| run.names().map(|name| (name, run.id)));
        let positions = (0..runs.len() as u32).collect();
        if len > SORTED_LEN_MAX {
            let mut index = NameIndex { entries: Entries::Table(HashTable::with_capacity(len)), positions };
            names.for_each(|(name, id)| index.insert(name, id));
            return index;
        }
        let mut entries = Vec::with_capacity(len);
        entries.extend(names.map(|(name, id)| sorted_entry(name, id)));
        entries.sort_unstable_by_key(|&(hash, _)| hash);
        NameIndex { entries: Entries::Sorted(entries), positions }
    }

    /// An estimate of its memory, which is the same for a copy.
    pub fn heap_bytes(&self) -> usize {
        match &self.entries {
            Entries::Sorted(entries) => 5 * entries.len(),
            Entries::Table(entries) => 14 * entries.len(),
        }
    }

    /// The positions of the runs that may have this name.
    #[inline]
    pub fn candidates(&self, name: &[u8]) -> impl Iterator<Item = usize> {
        let hash = short_hash(name);
        let ids = match &self.entries {
            Entries::Sorted(entries) => {
                let rest = &entries[entries.partition_point(|entry| entry.0 < hash as u16)..];
                Either::Left(rest.iter().take_while(move |entry| entry.0 == hash as u16).map(|entry| entry.1.into()))
            }
            Entries::Table(entries) => Either::Right(
                entries.iter_hash(table_hash(hash)).filter(move |entry| entry.0 == hash).map(|entry| entry.1 as usize),
            ),
        };
        ids.map(|id: usize| self.positions[id] as usize)
    }

    pub fn insert(&mut self, name: &[u8], id: u32) {
        match &mut self.entries {
            Entries::Sorted(entries) => {
                let entry = sorted_entry(name, id);
                if entries.len() == entries.capacity() {
                    entries.reserve_exact(entries.len() / 4);
                }
                entries.insert(entries.partition_point(|other| other.0 < entry.0), entry);
            }
            Entries::Table(entries) => {
                let hash = short_hash(name);
                entries.insert_unique(table_hash(hash), (hash, id), |entry| table_hash(entry.0));
            }
        }
    }

    pub fn remove(&mut self, name: &[u8], id: u32) {
        match &mut self.entries {
            Entries::Sorted(entries) => {
                let entry = sorted_entry(name, id);
                let start = entries.partition_point(|other| other.0 < entry.0);
                entries.remove(start + entries[start..].iter().position(|&it| it == entry).expect("it is indexed"));
            }
            Entries::Table(entries) => {
                let hash = short_hash(name);
                entries.find_entry(table_hash(hash), |&entry| entry == (hash, id)).expect("it is indexed").remove();
            }
        }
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

    /// Whether so much has come or gone that it is worth building anew.
    pub fn is_outgrown(&self, run_count: usize) -> bool {
        let (len, capacity) = match &self.entries {
            Entries::Sorted(entries) if entries.len() > SORTED_LEN_MAX => return true,
            Entries::Sorted(entries) => (entries.len(), entries.capacity()),
            Entries::Table(entries) => (entries.len(), entries.capacity()),
        };
        capacity > 8 * len || self.positions.len() > 4 * run_count + len
    }
}
