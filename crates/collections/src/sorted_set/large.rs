//! A large sorted set: a table finds a member's score, and a tree keeps the order. Both use one copy of the member.

use std::mem::ManuallyDrop;
use std::ops::Range;

use super::tree::RankTree;
use super::{Scored, precedes};
use crate::entry_table::{EntryTable, value_of};
use crate::{Entry, Keyed, Table};

/// A score, and a borrowed pointer to the table's entry.
///
/// It is valid while the entry is in the table: every method here takes an item out of the tree before it drops
/// or changes the entry.
struct Ranked {
    score: f64,
    entry: ManuallyDrop<Entry>,
}

impl Ranked {
    fn of(entry: &Entry, score: f64) -> Ranked {
        // SAFETY: the copy is never dropped or written through, and is read only while the original is alive.
        Ranked { score, entry: ManuallyDrop::new(unsafe { std::ptr::read(entry) }) }
    }
}

impl Clone for Ranked {
    fn clone(&self) -> Ranked {
        Ranked::of(&self.entry, self.score)
    }
}

#[derive(Default)]
pub(super) struct Large {
    scores: EntryTable,
    order: RankTree<Ranked>,
}

#[inline]
pub(super) fn scored(entry: &Entry) -> Scored<'_> {
    (entry.key(), f64::from_ne_bytes(value_of(entry).try_into().expect("a score is eight bytes")))
}

impl Large {
    /// From distinct members in order.
    pub(super) fn from_sorted<'a>(elements: impl Iterator<Item = Scored<'a>>) -> Large {
        let mut large = Large::default();
        elements.enumerate().for_each(|(rank, element)| large.insert_at(rank, element));
        large
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_of::<Large>() + self.scores.heap_bytes() + self.order.heap_bytes()
    }

    pub(super) fn table(&self) -> &Table<Entry> {
        self.scores.table()
    }

    #[inline]
    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.scores.get(member).map(|entry| scored(entry).1)
    }

    #[inline]
    pub(super) fn first_score(&self) -> Option<f64> {
        self.order.first().map(|item| item.score)
    }

    pub(super) fn count_by_score(&self, is_before: impl Fn(f64) -> bool) -> usize {
        self.order.partition_point(|item| is_before(item.score))
    }

    pub(super) fn count_by_member(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.order.partition_point(|item| is_before(item.entry.key()))
    }

    /// The rank that an element has or would have. Members are loaded only where scores tie.
    pub(super) fn rank_of(&self, element: Scored) -> usize {
        self.order.partition_point(|item| precedes(item.score, || item.entry.key(), element))
    }

    fn insert_at(&mut self, rank: usize, (member, score): Scored) {
        let entry = Entry::string(member, &score.to_ne_bytes(), None);
        self.order.insert(rank, Ranked::of(&entry, score));
        self.scores.insert_new(entry);
    }

    /// Adds a member that is absent.
    pub(super) fn insert_new(&mut self, element: Scored) {
        self.insert_at(self.rank_of(element), element);
    }

    /// Changes the score of an element that is present.
    pub(super) fn rescore(&mut self, element @ (member, _): Scored, score: f64) {
        self.unlink(element);
        let rank = self.rank_of((member, score));
        self.scores.insert(member, &score.to_ne_bytes());
        self.order.insert(rank, Ranked::of(self.scores.get(member).expect("the member is present"), score));
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let Some(entry) = self.scores.remove(member) else { return false };
        self.unlink(scored(&entry));
        true
    }

    /// Takes an element out of the tree. Taking the wrong one would leave a pointer dangling.
    fn unlink(&mut self, element: Scored) {
        let item = self.order.remove(self.rank_of(element));
        assert!(item.entry.key() == element.0, "the tree and the table of a sorted set disagree");
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        for rank in ranks.rev() {
            let item = self.order.remove(rank);
            // The entry is dropped only after the lookup by its own key is over.
            let entry = self.scores.remove(item.entry.key());
            drop(entry);
        }
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        let runs = self.order.runs(ranks).inspect(|run| run.iter().for_each(|item| item.entry.prefetch()));
        runs.flatten().map(|item| (item.entry.key(), item.score))
    }
}

impl Clone for Large {
    fn clone(&self) -> Large {
        Large::from_sorted(self.range(0..self.len()))
    }
}
