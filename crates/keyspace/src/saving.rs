//! A snapshot of one shard as it was at one moment, taken while writes go on.
//!
//! A cursor walks each table in hash order. A key ahead of the cursor is copied before its first change, and marked so
//! that the walk skips it. So is a key that is created or borrowed there. The walk clears the marks as it passes.

use std::sync::Arc;

use hawker_collections::{CURSOR_BITS, Entry, Frozen, Keyed, Position, Table, hash};

use crate::database::Database;
use crate::{DbIndex, Keyspace};

/// One database's part in the snapshot. It stays with the keys through SWAPDB.
pub(crate) struct Saving {
    db: DbIndex,
    cursor: u64,
    /// Copies made before a change: one for each key at most.
    preserved: Vec<Frozen>,
}

/// A piece of a snapshot.
pub enum Saved<'a> {
    Small(&'a Entry),
    Detached(Detached),
}

/// Keys of a snapshot that no longer need their shard, and are written on another thread.
pub enum Detached {
    Large(Frozen),
    Flushed(Flushed),
}

/// A table that was flushed before the walk had come to its end.
pub struct Flushed {
    table: Arc<Table<Entry>>,
    cursor: u64,
    heap_bytes: usize,
}

impl Flushed {
    /// The keys that the snapshot still lacks.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.table.iter().filter(|entry| is_ahead(self.cursor, hash(entry.key())) && !entry.is_marked())
    }
}

impl Detached {
    /// How much memory it may keep alive.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Detached::Large(frozen) => frozen.heap_bytes(),
            Detached::Flushed(flushed) => flushed.heap_bytes,
        }
    }
}

fn is_ahead(cursor: u64, hash: u64) -> bool {
    hash >> (64 - CURSOR_BITS) >= cursor
}

impl Database {
    /// Call this before an entry is changed or removed.
    #[inline]
    pub(crate) fn preserve(&mut self, hash: u64, position: Position) {
        if let Some(saving) = &mut self.saving {
            saving.preserve(hash, self.table.at_mut(position));
        }
    }

    /// Call this when an entry has been added or changed.
    #[inline]
    pub(crate) fn exempt(&mut self, hash: u64, position: Position) {
        if let Some(saving) = &self.saving {
            self.table.at_mut(position).set_marked(is_ahead(saving.cursor, hash));
        }
    }

    /// Walks on for about `budget` bytes, and tells whether the database is done.
    fn save_some(&mut self, budget: &mut usize, emit: &mut impl FnMut(DbIndex, Saved)) -> bool {
        let Some(saving) = &mut self.saving else { return true };
        saving.hand_over(budget, emit);
        let mut to_touch = Vec::new();
        while *budget > 0 {
            saving.cursor = self.table.scan(saving.cursor, |entry| {
                let heap_bytes = entry.heap_bytes();
                if entry.is_marked() || heap_bytes > Frozen::COPIED_BYTES_MAX || entry.has_cold_chunks() {
                    to_touch.push(entry.key().to_vec());
                } else {
                    emit(saving.db, Saved::Small(entry));
                }
                *budget = budget.saturating_sub(if entry.is_marked() { 0 } else { heap_bytes });
            });
            *budget = budget.saturating_sub(16);
            for key in to_touch.drain(..) {
                let entry = self.table.at_mut(self.table.find(hash(&key), &key).expect("the key was just seen"));
                if !entry.is_marked() {
                    emit(saving.db, Saved::Detached(Detached::Large(entry.freeze())));
                }
                entry.set_marked(false);
            }
            if saving.cursor == 0 {
                self.saving = None;
                return true;
            }
        }
        false
    }
}

impl Saving {
    #[inline(never)]
    fn preserve(&mut self, hash: u64, entry: &mut Entry) {
        if is_ahead(self.cursor, hash) && !entry.is_marked() {
            self.preserved.push(entry.freeze());
            entry.set_marked(true);
        }
    }

    /// Gives about `budget` bytes of the copies. None is left unless the budget is spent.
    fn hand_over(&mut self, budget: &mut usize, emit: &mut impl FnMut(DbIndex, Saved)) {
        while *budget > 0
            && let Some(frozen) = self.preserved.pop()
        {
            *budget = budget.saturating_sub(frozen.heap_bytes());
            match frozen {
                Frozen::Whole(entry) if entry.heap_bytes() <= Frozen::COPIED_BYTES_MAX && !entry.has_cold_chunks() => {
                    emit(self.db, Saved::Small(&entry))
                }
                large => emit(self.db, Saved::Detached(Detached::Large(large))),
            }
        }
    }

    /// What is left to save of a database that is being flushed.
    pub(crate) fn flushed(self, table: Arc<Table<Entry>>, entry_bytes: usize) -> (Saving, Flushed) {
        let flushed = Flushed { cursor: self.cursor, heap_bytes: entry_bytes + table.heap_bytes(), table };
        (self, flushed)
    }
}

impl Keyspace {
    /// Starts a snapshot. The last one must have been walked to its end.
    pub fn begin_snapshot(&mut self) {
        for (db, database) in (0..).zip(&mut self.databases).filter(|(_, database)| !database.table.is_empty()) {
            let earlier =
                database.saving.replace(Box::new(Saving { db: DbIndex(db), cursor: 0, preserved: Vec::new() }));
            assert!(earlier.is_none(), "one snapshot is taken at a time");
        }
    }

    /// Gives about `budget` bytes more of the snapshot, and tells whether that was the last of it.
    pub fn save_some(&mut self, mut budget: usize, mut emit: impl FnMut(DbIndex, Saved)) -> bool {
        while let Some((saving, _)) = self.flushed_while_saving.last_mut() {
            saving.hand_over(&mut budget, &mut emit);
            let Some((saving, flushed)) = self.flushed_while_saving.pop_if(|_| budget > 0) else { return false };
            budget = budget.saturating_sub(flushed.heap_bytes);
            emit(saving.db, Saved::Detached(Detached::Flushed(flushed)));
        }
        self.databases
            .iter_mut()
            .map(|database| database.save_some(&mut budget, &mut emit))
            .filter(|is_done| !is_done)
            .count()
            == 0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use hawker_collections::{End, List, Value};

    use super::*;
    use crate::{Journal, View};

    fn contents(entry: &Entry) -> Vec<u8> {
        match entry.as_object() {
            Some(Value::List(list)) => {
                let mut firsts = Vec::new();
                list.for_each(|element| firsts.push(element[0])).unwrap();
                firsts
            }
            _ => entry.as_string().unwrap().to_vec(),
        }
    }

    fn write_at_random(keyspace: &mut Keyspace, rng: &mut fastrand::Rng) {
        let (db, key, byte) = (DbIndex(rng.u32(..2)), rng.u16(..300).to_le_bytes(), rng.u8(..));
        if rng.u32(..20) == 0 {
            return keyspace.lend(db, &key).into_iter().for_each(|entry| keyspace.receive(db, entry));
        }
        let journal = &mut Journal::default();
        let mut view = View::new(std::slice::from_mut(keyspace), journal, db, 0);
        match rng.u32(..1000) {
            0 => view.flush(db),
            1..4 => view.swap(DbIndex(0), DbIndex(1)),
            4..300 => _ = view.handle(&key).remove(),
            300..700 => view.handle(&key).set_string(&[byte], None),
            700..850 => _ = view.write_or_create::<List>(&key[1..]).map(|mut list| list.push(End::Back, &[byte; 3000])),
            850..900 => {
                _ = view.write::<List>(&key[1..]).map(|list| list.map(|mut list| list.pop(End::Front, |_| ()).unwrap()))
            }
            _ => _ = view.handle(&key).edit_string(2, Some(1..2), |bytes| bytes[1] = byte),
        }
    }

    #[test]
    fn a_snapshot_shows_one_moment_whatever_is_written_meanwhile() {
        let (rng, mut keyspace) = (&mut fastrand::Rng::with_seed(1), Keyspace::new(2));
        for round in 0..40 {
            (0..500).for_each(|_| write_at_random(&mut keyspace, rng));
            let databases = (0..).zip(&keyspace.databases);
            let expected: BTreeMap<_, _> = databases
                .flat_map(|(db, database)| {
                    database.table.iter().map(move |entry| ((db, entry.key().to_vec()), contents(entry)))
                })
                .collect();
            let (mut found, mut detached) = (BTreeMap::new(), Vec::new());
            let mut note = |db: DbIndex, entry: &Entry| {
                assert!(found.insert((db.0, entry.key().to_vec()), contents(entry)).is_none())
            };
            keyspace.begin_snapshot();
            while !keyspace.save_some(400, |db, saved| match saved {
                Saved::Small(entry) => note(db, entry),
                Saved::Detached(keys) => detached.push((db, keys)),
            }) {
                (0..20).for_each(|_| write_at_random(&mut keyspace, rng));
            }
            (0..100).for_each(|_| write_at_random(&mut keyspace, rng));
            for (db, keys) in &detached {
                match keys {
                    Detached::Large(Frozen::Whole(entry)) => note(*db, entry),
                    Detached::Large(Frozen::Contents(_)) => panic!("only lists are large here"),
                    Detached::Flushed(flushed) => flushed.entries().for_each(|entry| note(*db, entry)),
                }
            }
            assert!(found == expected, "round {round}");
        }
    }
}
