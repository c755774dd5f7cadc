//! Drawing keys at random, for eviction to choose from.

use hawker_collections::{CURSOR_BITS, Entry, Keyed, hash};

use crate::database::{Database, next_expiry_ms};
use crate::{DbIndex, Keyspace};

/// The keys to draw from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Population {
    AllKeys,
    WithDeadline,
}

impl Keyspace {
    pub fn count(&self, population: Population) -> usize {
        self.databases.iter().map(|database| database.count(population)).sum()
    }

    /// Visits about `count` keys, from each database in proportion to its size.
    pub fn sample(
        &mut self,
        population: Population,
        count: usize,
        rng: &mut fastrand::Rng,
        mut visit: impl FnMut(DbIndex, &Entry),
    ) {
        let total = self.count(population);
        for (db, database) in (0..).map(DbIndex).zip(&mut self.databases) {
            let len = database.count(population);
            match (population, (count * len).div_ceil(total.max(1)).min(len)) {
                (_, 0) => {}
                (Population::AllKeys, count) => database.sample_any(count, rng, |entry| visit(db, entry)),
                (Population::WithDeadline, count) => database.sample_volatile(count, rng, |entry| visit(db, entry)),
            }
        }
    }
}

/// Neighbours in hash space have nothing else in common, so a run of them is a fair sample.
impl Database {
    fn count(&self, population: Population) -> usize {
        match population {
            Population::AllKeys => self.table.len(),
            Population::WithDeadline => self.keys_with_deadline,
        }
    }

    fn sample_any(&self, count: usize, rng: &mut fastrand::Rng, mut visit: impl FnMut(&Entry)) {
        if count == self.table.len() {
            return self.table.iter().for_each(visit);
        }
        let (mut cursor, mut seen) = (rng.u64(..1 << CURSOR_BITS), 0);
        while seen < count {
            cursor = self.table.scan(cursor, |entry| {
                seen += 1;
                visit(entry);
            });
        }
    }

    /// Keys with a deadline may be rare, so this skips the regions that have none, and corrects the others' bounds.
    fn sample_volatile(&mut self, count: usize, rng: &mut fastrand::Rng, mut visit: impl FnMut(&Entry)) {
        let Database { table, deadlines, .. } = self;
        deadlines.fit(table.len());
        let (regions, mut seen) = (deadlines.region_count(), 0);
        let first = rng.usize(..regions);
        for region in (first..regions).chain(0..first) {
            let Some(cursors) = deadlines.take_if_due(region, u64::MAX) else { continue };
            table.scan_range(cursors, |entry| {
                if let Some(expiry_ms) = next_expiry_ms(entry) {
                    deadlines.note(hash(entry.key()), expiry_ms, table.len());
                }
                if entry.deadline_ms().is_some() {
                    seen += 1;
                    visit(entry);
                }
            });
            if seen >= count {
                break;
            }
        }
    }
}
