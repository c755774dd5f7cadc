//! Sorted sets: one packed buffer while small, a table and a B-tree with ranks when large.

mod large;
mod small;
#[cfg(test)]
mod tests;
mod tree;

use std::cmp::Ordering;
use std::ops::Range;

use either::Either::{Left, Right};
use large::{Large, SCORE_BYTES, Unordered};
use small::Small;

use crate::arena::FrozenItems;
use crate::{End, Relocate, Relocation};

const NEVER_NAN: &str = "a score is never NaN";

/// A member and its score, which is never NaN.
pub type Scored<'a> = (&'a [u8], f64);

/// Members in the order of their scores, and of their bytes where scores are equal.
///
/// Every kind of range is first turned into ranks, with [`SortedSet::count_by_score`] or
/// [`SortedSet::count_by_member`]. A range of ranks must lie within the set.
#[derive(Clone)]
pub struct SortedSet(Repr);

#[derive(Clone)]
enum Repr {
    Small(Small),
    Large(Box<Large>),
}

#[inline]
fn precedes<'a>(score: f64, member: impl FnOnce() -> &'a [u8], other: Scored) -> bool {
    score < other.1 || (score == other.1 && member() < other.0)
}

impl Default for SortedSet {
    fn default() -> Self {
        SortedSet(Repr::Small(Small::default()))
    }
}

impl SortedSet {
    /// Of elements whose members all differ, so that none has to be looked for. It is fastest if they are in order.
    pub fn of_distinct<'a>(elements: impl Iterator<Item = Scored<'a>> + Clone) -> SortedSet {
        if !elements.clone().enumerate().all(|(len, (member, _))| Small::fits(len, member)) {
            return SortedSet(Repr::Large(Box::new(elements.collect::<Unordered>().sort())));
        }
        let mut small = Small::default();
        elements.for_each(|element| small.insert_new(element));
        SortedSet(Repr::Small(small))
    }

    /// The order of a sorted set's elements.
    #[inline]
    pub fn compare(a: Scored, b: Scored) -> Ordering {
        a.1.partial_cmp(&b.1).expect(NEVER_NAN).then_with(|| a.0.cmp(b.0))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Small(small) => small.0.len(),
            Repr::Large(large) => large.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Repr::Small(small) => small.0.heap_bytes(),
            Repr::Large(large) => large.heap_bytes(),
        }
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Small(_) => "listpack",
            Repr::Large(_) => "skiplist",
        }
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Repr::Small(small) => small.find(member).map(|(_, score)| score),
            Repr::Large(large) => large.score(member),
        }
    }

    /// A member's rank and score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Repr::Small(small) => small.find(member),
            Repr::Large(large) => large.score(member).map(|score| (large.rank_of((member, score)), score)),
        }
    }

    /// The lowest score, in constant time.
    #[inline]
    pub(crate) fn first_score(&self) -> Option<f64> {
        match &self.0 {
            Repr::Small(small) => small.scores().next(),
            Repr::Large(large) => large.first_score(),
        }
    }

    pub fn peek(&self, end: End) -> Option<Scored<'_>> {
        match end {
            End::Front => self.range(0..self.len().min(1)).next(),
            End::Back => self.range(self.len().saturating_sub(1)..self.len()).next(),
        }
    }

    /// Adds a member or changes its score, and tells whether it is new.
    pub fn insert(&mut self, member: &[u8], score: f64) -> bool {
        self.update(member, |_| Some(score)).is_none()
    }

    /// Gives a member the score that `choose` makes of its old one, if it makes any. Returns the old one.
    #[inline]
    pub fn update(&mut self, member: &[u8], choose: impl FnOnce(Option<f64>) -> Option<f64>) -> Option<f64> {
        let choose = |old| {
            choose(old).filter(|&score| Some(score) != old).inspect(|score| assert!(!score.is_nan(), "{NEVER_NAN}"))
        };
        let small = match &mut self.0 {
            Repr::Small(small) => small,
            Repr::Large(large) => return large.update(member, choose),
        };
        let (rank, old) = small.find(member).unzip();
        let Some(score) = choose(old) else { return old };
        if let Some(rank) = rank {
            small.remove_range(rank..rank + 1);
        }
        if Small::fits(small.0.len(), member) {
            small.insert_new((member, score));
        } else {
            self.0 = Repr::Large(Box::new(small.iter().chain([(member, score)]).collect::<Unordered>().sort()));
        }
        old
    }

    /// Removes a member, and tells whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Small(small) => small.find(member).map(|(rank, _)| small.remove_range(rank..rank + 1)).is_some(),
            Repr::Large(large) => large.remove(member),
        }
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Repr::Small(small) => small.remove_range(ranks),
            Repr::Large(large) => large.remove_range(ranks),
        }
    }

    /// How many elements at the front have a score that satisfies `is_before`.
    pub fn count_by_score(&self, is_before: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            // A range is often open at the top.
            Repr::Small(small) if small.scores().next_back().is_some_and(&is_before) => small.0.len(),
            Repr::Small(small) => small.scores().take_while(|&score| is_before(score)).count(),
            Repr::Large(large) => large.count_by_score(is_before),
        }
    }

    /// How many members at the front satisfy `is_before`. It has a meaning only if all scores are equal.
    pub fn count_by_member(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Repr::Small(small) => small.iter().take_while(|(member, _)| is_before(member)).count(),
            Repr::Large(large) => large.count_by_member(is_before),
        }
    }

    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        match &self.0 {
            Repr::Small(small) => Left(small.range(ranks)),
            Repr::Large(large) => Right(large.range(ranks)),
        }
    }

    /// The elements with these ranks, starting from one end of the range.
    pub fn range_from(&self, end: End, ranks: Range<usize>) -> impl Iterator<Item = Scored<'_>> {
        let elements = self.range(ranks);
        if end == End::Front { Left(elements) } else { Right(elements.rev()) }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        self.range(0..self.len())
    }

    /// One step of [`Table::scan`](crate::Table::scan). A small sorted set is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Scored<'a>)) -> u64 {
        if let Repr::Large(large) = &self.0 {
            return large.table().scan(cursor, |item| visit(large::scored(item)));
        }
        self.iter().for_each(visit);
        0
    }

    /// A uniformly chosen element of a sorted set that is not empty.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Scored<'_> {
        match &self.0 {
            Repr::Small(small) => small.iter().nth(rng.usize(..self.len())),
            Repr::Large(large) => large.table().random(rng).map(large::scored),
        }
        .expect("the sorted set is not empty")
    }

    pub(crate) fn freeze(&mut self) -> Option<FrozenSortedSet> {
        if let Repr::Large(large) = &mut self.0 { Some(FrozenSortedSet(large.freeze())) } else { None }
    }
}

/// What a large sorted set held at one moment.
pub struct FrozenSortedSet(FrozenItems<SCORE_BYTES>);

impl FrozenSortedSet {
    /// How many elements there are, and the elements in no useful order.
    pub fn elements(&self) -> (usize, impl Iterator<Item = Scored<'_>>) {
        (self.0.len, self.0.iter().map(large::scored))
    }
}

/// Builds a sorted set from elements in any order, faster and more densely than inserting them would.
#[derive(Default)]
pub struct SortedSetBuilder {
    small: Small,
    large: Option<Unordered>,
}

impl SortedSetBuilder {
    /// Returns false, and changes nothing, if the member is there already.
    pub fn add(&mut self, member: &[u8], score: f64) -> bool {
        assert!(!score.is_nan(), "{NEVER_NAN}");
        if self.large.is_some() || !Small::fits(self.small.0.len(), member) {
            return self.large.get_or_insert_with(|| self.small.iter().collect()).add((member, score));
        }
        self.small.find(member).is_none().then(|| self.small.insert_new((member, score))).is_some()
    }

    pub fn finish(self) -> SortedSet {
        SortedSet(self.large.map_or(Repr::Small(self.small), |large| Repr::Large(Box::new(large.sort()))))
    }
}

/// It is fastest, and packs the tree best, when the elements come in order.
impl<'a> FromIterator<Scored<'a>> for SortedSet {
    fn from_iter<I: IntoIterator<Item = Scored<'a>>>(elements: I) -> SortedSet {
        let mut set = SortedSet::default();
        for (member, score) in elements {
            set.insert(member, score);
        }
        set
    }
}

impl Relocate for SortedSet {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match &mut self.0 {
            Repr::Small(small) => small.0.relocate(relocation),
            Repr::Large(large) => large.relocate(relocation),
        }
    }
}
