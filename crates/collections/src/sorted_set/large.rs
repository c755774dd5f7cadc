//! A large sorted set: a table finds a member's score, and a tree keeps the order. Both use one copy of the member.

use std::ops::Range;

use super::tree::RankTree;
use super::{Scored, SortedSet, precedes};
use crate::arena::{Address, Arena, FrozenItems, Item, Write};
use crate::item_table::ItemTable;
use crate::table::Position;
use crate::{Relocate, Relocation};

pub(super) const SCORE_BYTES: usize = size_of::<f64>();

/// A score, and where its member is. It has no alignment, and so no padding.
#[derive(Clone, Copy)]
struct Ranked {
    score: [u8; SCORE_BYTES],
    address: Address,
}

impl Ranked {
    #[inline]
    fn score(&self) -> f64 {
        f64::from_ne_bytes(self.score)
    }
}

#[derive(Clone, Default)]
pub(super) struct Large {
    scores: ItemTable<SCORE_BYTES>,
    order: RankTree<Ranked>,
}

#[inline]
pub(super) fn scored(item: Item<'_>) -> Scored<'_> {
    (item.name, f64::from_ne_bytes(item.value.try_into().expect("a score is eight bytes")))
}

/// The rank that an element has or would have. Members are loaded only where scores tie.
#[inline]
fn rank_in(order: &RankTree<Ranked>, arena: &Arena<SCORE_BYTES>, element: Scored) -> usize {
    order.partition_point(|item| precedes(item.score(), || arena.name(item.address), element))
}

impl Large {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_of::<Large>() + self.scores.heap_bytes() + self.order.heap_bytes()
    }

    pub(super) fn table(&self) -> &ItemTable<SCORE_BYTES> {
        &self.scores
    }

    /// The members and scores alone. A snapshot needs neither the table nor the order.
    pub(super) fn freeze(&mut self) -> FrozenItems<SCORE_BYTES> {
        self.scores.freeze()
    }

    #[inline]
    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.scores.get(member).map(|item| scored(item).1)
    }

    #[inline]
    pub(super) fn first_score(&self) -> Option<f64> {
        self.order.first().map(Ranked::score)
    }

    pub(super) fn count_by_score(&self, is_before: impl Fn(f64) -> bool) -> usize {
        self.order.partition_point(|item| is_before(item.score()))
    }

    pub(super) fn count_by_member(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.order.partition_point(|item| is_before(self.scores.arena().name(item.address)))
    }

    pub(super) fn rank_of(&self, element: Scored) -> usize {
        rank_in(&self.order, self.scores.arena(), element)
    }

    /// As [`SortedSet::update`], but `choose` gives only a score that differs.
    #[inline]
    pub(super) fn update(&mut self, member: &[u8], choose: impl FnOnce(Option<f64>) -> Option<f64>) -> Option<f64> {
        let found = self.scores.find(member);
        let old = found.ok().map(|position| scored(self.scores.at(position)).1);
        let Some(new) = choose(old) else { return old };
        let score = new.to_ne_bytes();
        let address = match found {
            Ok(position) => {
                self.unlink(position);
                self.scores.replace_at(position, Item::new(member, &score))
            }
            Err(hash) => self.scores.insert_new(hash, Item::new(member, &score)),
        };
        self.order.insert(self.rank_of((member, new)), Ranked { score, address });
        self.compact(Write::Insertion);
        old
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let Ok(position) = self.scores.find(member) else { return false };
        self.unlink(position);
        self.scores.remove_at(position);
        self.compact(Write::Removal);
        true
    }

    /// Takes an element out of the tree.
    fn unlink(&mut self, position: Position) {
        let element = scored(self.scores.at(position));
        let item = self.order.remove(self.rank_of(element));
        assert!(self.scores.arena().name(item.address) == element.0, "the tree and the table of a sorted set disagree");
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        for rank in ranks.clone().rev() {
            let member = self.scores.arena().name(self.order.remove(rank).address);
            self.scores.remove_at(self.scores.find(member).expect("every member in the tree is in the table"));
        }
        // Only now, so that no member is moved just before it is removed.
        ranks.for_each(|_| self.compact(Write::Removal));
    }

    #[inline]
    fn compact(&mut self, write: Write) {
        self.scores.compact(write, |arena, address| {
            let element = scored(arena.get(address));
            let rank = rank_in(&self.order, arena, element);
            self.order.replace(rank, Ranked { score: element.1.to_ne_bytes(), address });
        });
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        let arena = self.scores.arena();
        let runs = self.order.runs(ranks).inspect(|run| run.iter().for_each(|item| arena.prefetch(item.address)));
        runs.flatten().map(|item| (arena.name(item.address), item.score()))
    }
}

/// Elements in any order, which are sorted once when all have come.
#[derive(Default)]
pub(super) struct Unordered {
    scores: ItemTable<SCORE_BYTES>,
    items: Vec<Ranked>,
}

impl Unordered {
    /// Returns false, and changes nothing, if the member is there already.
    pub(super) fn add(&mut self, (member, score): Scored) -> bool {
        let Err(hash) = self.scores.find(member) else { return false };
        let score = score.to_ne_bytes();
        self.items.push(Ranked { score, address: self.scores.insert_new(hash, Item::new(member, &score)) });
        true
    }

    pub(super) fn sort(self) -> Large {
        let Unordered { scores, mut items } = self;
        let element = |item: &Ranked| (scores.arena().name(item.address), item.score());
        items.sort_unstable_by(|a, b| match a.score().partial_cmp(&b.score()) {
            Some(order) if order.is_ne() => order,
            _ => SortedSet::compare(element(a), element(b)),
        });
        let mut order = RankTree::default();
        items.into_iter().enumerate().for_each(|(rank, item)| order.insert(rank, item));
        Large { scores, order }
    }
}

impl<'a> FromIterator<Scored<'a>> for Unordered {
    fn from_iter<I: IntoIterator<Item = Scored<'a>>>(elements: I) -> Unordered {
        let mut unordered = Unordered::default();
        elements.into_iter().for_each(|element| _ = unordered.add(element));
        unordered
    }
}

impl Relocate for Large {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.scores.relocate(relocation);
        self.order.relocate(relocation);
    }
}
