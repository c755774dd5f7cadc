//! The lists and streams that are long enough to have a middle, which is made cold between commands.

use hawker_collections::cold::Cooling;
use hawker_collections::{Entry, Hashing, Keyed, Position, hash};
use indexmap::IndexSet;

use crate::Keyspace;
use crate::database::Database;

/// A smaller value has no chunk that is worth making cold.
pub(crate) const LONG_BYTES_MIN: usize = 4096;
/// A key that is passed from shard to shard may never rest, so this much of it is made cold at each loan.
const LOAN_BUDGET_BYTES: usize = 1 << 20;

type Names = IndexSet<Box<[u8]>, Hashing>;

/// Both sets may name keys that have gone.
#[derive(Default)]
pub(crate) struct LongQueues {
    known: Names,
    /// Those that may have work.
    grown: Names,
    /// The keys that have gone are cleared out whenever the number has doubled.
    cleared_len: usize,
}

impl LongQueues {
    #[inline(never)]
    fn note(&mut self, key: &[u8]) {
        for names in [&mut self.known, &mut self.grown] {
            if !names.contains(key) {
                names.insert(key.into());
            }
        }
    }
}

impl Database {
    /// Call this when a large entry has been added, or else changed.
    #[inline]
    pub(crate) fn note_large(&mut self, position: Position, is_new: bool) {
        let entry = self.table.at_mut(position);
        if entry.take_growth() || (is_new && entry.is_long_queue()) {
            self.long_queues.note(entry.key());
        }
    }

    /// Tells whether the budget was enough.
    fn cool(&mut self, key: &[u8], cooling: &Cooling, budget: &mut usize) -> bool {
        let hash = hash(key);
        let Some(position) = self.table.find(hash, key) else { return true };
        // The contents stay the same, so a snapshot need not hear of it.
        let entry = self.table.at_mut(position);
        let before = entry.heap_bytes();
        let is_done = entry.cool(cooling, budget);
        self.entry_bytes = self.entry_bytes + entry.heap_bytes() - before;
        is_done
    }

    fn cool_grown(&mut self, cooling: &Cooling, budget: &mut usize) -> bool {
        while let Some(key) = self.long_queues.grown.pop() {
            *budget = budget.saturating_sub(256);
            if !self.cool(&key, cooling, budget) || *budget == 0 {
                self.long_queues.grown.insert(key);
                return false;
            }
        }
        let (LongQueues { known, grown, cleared_len }, table) = (&mut self.long_queues, &self.table);
        if known.len() > 2 * *cleared_len + 64 {
            known.retain(|key| table.get(hash(key), key).is_some_and(Entry::is_long_queue));
            *cleared_len = known.len();
            [known, grown].into_iter().for_each(Names::shrink_to_fit);
        }
        true
    }
}

impl Keyspace {
    /// Says which chunks are made cold from now on, and has all long queues looked at again.
    pub fn set_cooling(&mut self, cooling: Cooling) {
        self.cooling = Some(cooling);
        for LongQueues { known, grown, .. } in self.databases.iter_mut().map(|database| &mut database.long_queues) {
            grown.clone_from(known);
        }
    }

    pub fn cooling(&self) -> Option<&Cooling> {
        self.cooling.as_ref()
    }

    pub fn has_long_queues(&self) -> bool {
        self.databases.iter().any(|database| !database.long_queues.known.is_empty())
    }

    /// Whether [`Keyspace::cool_some`] may have work.
    pub fn has_grown_queues(&self) -> bool {
        self.databases.iter().any(|database| !database.long_queues.grown.is_empty())
    }

    /// Makes about `budget` bytes cold, and tells whether that was all.
    pub fn cool_some(&mut self, mut budget: usize) -> bool {
        let Some(cooling) = &self.cooling else { return true };
        self.databases.iter_mut().all(|database| database.cool_grown(cooling, &mut budget))
    }

    /// Makes every chunk of every list and stream cold that `cooling` allows, however short they are.
    pub fn cool_everything(&mut self, cooling: &Cooling) {
        for database in &mut self.databases {
            let objects = database.table.iter().filter(|entry| entry.as_object().is_some());
            for key in objects.map(|entry| entry.key().to_vec()).collect::<Vec<_>>() {
                database.cool(&key, cooling, &mut { usize::MAX });
            }
        }
    }

    pub(crate) fn cool_for_loan(&self, entry: &mut Entry) {
        if let Some(cooling) = self.cooling.as_ref().filter(|_| entry.is_long_queue()) {
            entry.cool(cooling, &mut { LOAN_BUDGET_BYTES });
        }
    }
}
