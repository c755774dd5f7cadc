//! Sets of hash slots.

use std::fmt;
use std::ops::RangeInclusive;

pub type Slot = u16;

pub const SLOT_COUNT: usize = 16384;
pub(crate) const BITMAP_BYTES: usize = SLOT_COUNT / 8;
const WORDS: usize = SLOT_COUNT / 64;

/// A bitmap that knows its size. An empty one, as most nodes of a large cluster have, takes no memory.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct SlotSet {
    len: usize,
    words: Option<Box<[u64; WORDS]>>,
}

impl SlotSet {
    pub fn all() -> SlotSet {
        SlotSet::from_words([u64::MAX; WORDS])
    }

    fn from_words(words: [u64; WORDS]) -> SlotSet {
        let len = words.iter().filter(|&&word| word != 0).map(|word| word.count_ones() as usize).sum();
        SlotSet { len, words: (len > 0).then(|| Box::new(words)) }
    }

    /// From the bus's form, in which slot 0 is the lowest bit of the first byte.
    pub(crate) fn from_bitmap(bitmap: &[u8; BITMAP_BYTES]) -> SlotSet {
        let (chunks, _) = bitmap.as_chunks();
        SlotSet::from_words(std::array::from_fn(|index| u64::from_le_bytes(chunks[index])))
    }

    pub(crate) fn write_bitmap(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.words().map(u64::to_le_bytes).as_flattened());
    }

    fn words(&self) -> &[u64; WORDS] {
        self.words.as_deref().unwrap_or(&[0; WORDS])
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.words()[usize::from(slot) / 64] >> (slot % 64) & 1 == 1
    }

    /// Tells whether the slot is new.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let is_new = !self.contains(slot);
        self.words.get_or_insert_with(|| Box::new([0; WORDS]))[usize::from(slot) / 64] |= 1 << (slot % 64);
        self.len += usize::from(is_new);
        is_new
    }

    fn combine(&self, other: &SlotSet, combine: impl Fn(u64, u64) -> u64) -> SlotSet {
        let (ours, theirs) = (self.words(), other.words());
        SlotSet::from_words(std::array::from_fn(|index| combine(ours[index], theirs[index])))
    }

    pub fn union(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |ours, theirs| ours | theirs)
    }

    pub fn intersection(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |ours, theirs| ours & theirs)
    }

    pub fn difference(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |ours, theirs| ours & !theirs)
    }

    pub fn overlaps(&self, other: &SlotSet) -> bool {
        !self.is_empty() && self.words().iter().zip(other.words()).any(|(ours, theirs)| ours & theirs != 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.ranges().flatten()
    }

    /// The runs of consecutive slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> {
        let mut from = if self.is_empty() { SLOT_COUNT } else { 0 };
        std::iter::from_fn(move || {
            let start = self.find(from, 0)?;
            from = self.find(start, u64::MAX).unwrap_or(SLOT_COUNT);
            Some(start as Slot..=(from - 1) as Slot)
        })
    }

    /// The first slot from this one on whose bit differs from those of `skipped`.
    fn find(&self, from: usize, skipped: u64) -> Option<usize> {
        (from / 64..WORDS).find_map(|index| {
            let mask = if index == from / 64 { u64::MAX << (from % 64) } else { u64::MAX };
            let word = (self.words()[index] ^ skipped) & mask;
            (word != 0).then(|| index * 64 + word.trailing_zeros() as usize)
        })
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> SlotSet {
        let mut set = SlotSet::default();
        slots.into_iter().for_each(|slot| _ = set.insert(slot));
        set
    }
}

/// As in CLUSTER NODES, with a space before each range.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.ranges().try_for_each(|range| match range.into_inner() {
            (start, end) if start == end => write!(f, " {start}"),
            (start, end) => write!(f, " {start}-{end}"),
        })
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "[{self} ]")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_behaves_as_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let [a, b] = [(); 2].map(|()| {
                let runs = (0..rng.usize(..6)).map(|_| (rng.u16(..16500).saturating_sub(60), rng.u16(..200)));
                runs.flat_map(|(start, len)| start..(start + len).min(16384)).collect::<BTreeSet<Slot>>()
            });
            let [x, y] = [&a, &b].map(|set| set.iter().copied().collect::<SlotSet>());
            assert!(x.union(&y).iter().eq(a.union(&b).copied()));
            assert!(x.difference(&y).iter().eq(a.difference(&b).copied()));
            assert_eq!(x.intersection(&y), a.intersection(&b).copied().collect());
            assert_eq!((x.len(), x.overlaps(&y)), (a.len(), !a.is_disjoint(&b)));
        }
        assert_eq!(SlotSet::all().difference(&[1, 16382].into_iter().collect()).to_string(), " 0 2-16381 16383");
    }
}
