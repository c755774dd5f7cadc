//! Sets: sorted integers or one packed buffer while small, a table when large.

mod integers;

use std::ops::Deref;

use either::Either::{Left, Right};

use self::integers::Integers;
use crate::arena::{FrozenItems, Item};
use crate::item_table::ItemTable;
use crate::{Packed, Relocate, Relocation};

// Redis's default limits. Users see them, in the order of a small set's members.
const MAX_INTEGERS: usize = 512;
const MAX_SMALL_LEN: usize = 128;
const MAX_SMALL_MEMBER_BYTES: usize = 64;

const MAX_INTEGER_BYTES: usize = 20;

#[derive(Clone)]
pub struct Set(Repr);

#[derive(Clone)]
enum Repr {
    Integers(Integers),
    /// In the order of insertion.
    Small(Packed),
    Large(Box<ItemTable<0>>),
}

/// A member of a set, which derefs to its bytes.
#[derive(Clone, Copy)]
pub enum Member<'a> {
    Bytes(&'a [u8]),
    Digits([u8; MAX_INTEGER_BYTES], u8),
}

impl Member<'_> {
    #[inline]
    fn of_integer(integer: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; MAX_INTEGER_BYTES]);
        let text = buffer.format(integer).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Member::Digits(digits, text.len() as u8)
    }
}

impl Deref for Member<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Member::Bytes(bytes) => bytes,
            Member::Digits(digits, len) => &digits[..usize::from(*len)],
        }
    }
}

impl PartialEq for Member<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Member<'_> {}

impl std::hash::Hash for Member<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

/// The integer that prints as exactly these bytes.
#[inline]
fn as_integer(member: &[u8]) -> Option<i64> {
    let is_canonical = matches!(member, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    if !is_canonical || member.len() > MAX_INTEGER_BYTES {
        return None;
    }
    let (digits, is_negative) = member.strip_prefix(b"-").map_or((member, false), |digits| (digits, true));
    // It is summed below zero, where there is room for one more.
    let append = |sum: i64, byte: &u8| sum.checked_mul(10)?.checked_sub(char::from(*byte).to_digit(10)?.into());
    digits.iter().try_fold(0, append).and_then(|sum| if is_negative { Some(sum) } else { sum.checked_neg() })
}

#[inline]
fn offset_in(packed: &Packed, member: &[u8]) -> Option<usize> {
    let mut members = packed.iter();
    members.any(|other| other == member).then(|| members.offset() - Packed::encoded_len(member.len()))
}

impl Default for Set {
    fn default() -> Self {
        Set(Repr::Integers(Integers::default()))
    }
}

impl Set {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Integers(integers) => integers.len(),
            Repr::Small(packed) => packed.len(),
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
            Repr::Integers(integers) => integers.heap_bytes(),
            Repr::Small(packed) => packed.heap_bytes(),
            Repr::Large(large) => size_of::<ItemTable<0>>() + large.heap_bytes(),
        }
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Integers(_) => "intset",
            Repr::Small(_) => "listpack",
            Repr::Large(_) => "hashtable",
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Repr::Integers(integers) => as_integer(member).is_some_and(|n| integers.search(n).is_ok()),
            Repr::Small(packed) => offset_in(packed, member).is_some(),
            Repr::Large(large) => large.get(member).is_some(),
        }
    }

    /// Adds a member, and tells whether it is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Large(large) => return large.insert(Item::new(member, b"")),
            Repr::Integers(integers) => match as_integer(member).map(|n| (n, integers.search(n))) {
                Some((_, Ok(_))) => return false,
                Some((integer, Err(index))) if integers.len() < MAX_INTEGERS => integers.insert(index, integer),
                _ => self.outgrow(member),
            },
            Repr::Small(packed) if offset_in(packed, member).is_some() => return false,
            Repr::Small(packed) if Self::fits_small(packed.len(), member) => packed.push_back(member),
            Repr::Small(_) => self.outgrow(member),
        }
        true
    }

    fn fits_small(len: usize, new_member: &[u8]) -> bool {
        len < MAX_SMALL_LEN && new_member.len() <= MAX_SMALL_MEMBER_BYTES
    }

    /// Moves to the next form that can hold a new member, and adds it.
    fn outgrow(&mut self, new_member: &[u8]) {
        let form = if Self::fits_small(self.len(), new_member) {
            Repr::Small(Packed::default())
        } else {
            Repr::Large(Box::default())
        };
        let old = std::mem::replace(self, Set(form));
        self.extend(old.iter().chain([Member::Bytes(new_member)]));
    }

    /// Removes a member, and tells whether it was there.
    #[inline]
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Integers(integers) => {
                let Some(Ok(index)) = as_integer(member).map(|n| integers.search(n)) else { return false };
                integers.remove(index);
                true
            }
            Repr::Small(packed) => offset_in(packed, member).map(|offset| packed.remove(offset, 1)).is_some(),
            Repr::Large(large) => large.remove(member),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        match &self.0 {
            Repr::Integers(integers) => Left(Left(integers.iter().map(Member::of_integer))),
            Repr::Small(packed) => Left(Right(packed.iter().map(Member::Bytes))),
            Repr::Large(large) => Right(large.iter().map(|item| Member::Bytes(item.name))),
        }
    }

    /// One step of [`Table::scan`](crate::Table::scan). A small set is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Member<'a>)) -> u64 {
        if let Repr::Large(large) = &self.0 {
            return large.scan(cursor, |item| visit(Member::Bytes(item.name)));
        }
        self.iter().for_each(visit);
        0
    }

    /// A uniformly chosen member of a set that is not empty.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Member<'_> {
        match &self.0 {
            Repr::Integers(integers) => Some(Member::of_integer(integers.get(rng.usize(..integers.len())))),
            Repr::Small(packed) => packed.iter().nth(rng.usize(..packed.len())).map(Member::Bytes),
            Repr::Large(large) => large.random(rng).map(|item| Member::Bytes(item.name)),
        }
        .expect("the set is not empty")
    }

    /// The members of all of some sets, if every one is a small set of integers. None is printed or parsed for that.
    pub fn intersection_of_integers(sets: &[&Set]) -> Option<Set> {
        let as_integers = |set: &&'_ Set| matches!(set.0, Repr::Integers(_));
        let all =
            sets.iter().filter_map(|set| if let Repr::Integers(integers) = &set.0 { Some(integers) } else { None });
        let smallest = all.clone().min_by_key(|integers| integers.len()).filter(|_| sets.iter().all(as_integers))?;
        let others = all.filter(|&other| !std::ptr::eq(other, smallest));
        let common: Vec<_> = smallest.iter().filter(|&n| others.clone().all(|other| other.search(n).is_ok())).collect();
        Some(Set(Repr::Integers(Integers::of_sorted(&common))))
    }

    pub(crate) fn freeze(&mut self) -> Option<FrozenSet> {
        if let Repr::Large(large) = &mut self.0 { Some(FrozenSet(large.freeze())) } else { None }
    }
}

/// What a large set held at one moment.
pub struct FrozenSet(FrozenItems<0>);

impl FrozenSet {
    /// How many members there are, and the members.
    pub fn members(&self) -> (usize, impl Iterator<Item = &[u8]>) {
        (self.0.len, self.0.iter().map(|item| item.name))
    }
}

impl<M: Deref<Target = [u8]>> Extend<M> for Set {
    fn extend<I: IntoIterator<Item = M>>(&mut self, members: I) {
        for member in members {
            self.insert(&member);
        }
    }
}

impl<M: Deref<Target = [u8]>> FromIterator<M> for Set {
    fn from_iter<I: IntoIterator<Item = M>>(members: I) -> Set {
        let mut set = Set::default();
        set.extend(members);
        set
    }
}

impl Relocate for Set {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match &mut self.0 {
            Repr::Integers(integers) => integers.relocate(relocation),
            Repr::Small(packed) => packed.relocate(relocation),
            Repr::Large(large) => large.relocate(relocation),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn integers_are_read_only_in_their_one_spelling_and_range() {
        let texts =
            ["0", "-7", "9223372036854775807", "-9223372036854775808", "9223372036854775808", "-0", "07", "1x", "-"];
        for text in texts {
            assert_eq!(
                as_integer(text.as_bytes()),
                text.parse().ok().filter(|n: &i64| n.to_string() == text),
                "{text}"
            );
        }
    }

    #[test]
    fn sets_of_integers_intersect_as_any_do() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for spread in [3, 100, 200, 40_000] {
            let mut draw =
                |len| (0..len).map(|_| (rng.i64(-20..20) * spread).to_string().into_bytes()).collect::<Set>();
            let (a, b, c) = (draw(60), draw(20), draw(90));
            let common = Set::intersection_of_integers(&[&a, &b, &c, &b]).unwrap();
            assert!(common.iter().eq(a.iter().filter(|member| b.contains(member) && c.contains(member))));
            assert!(Set::intersection_of_integers(&[&a, &Set::from_iter([&b"word"[..]])]).is_none());
        }
    }

    #[test]
    fn behaves_like_a_btree_set() {
        for seed in 0..24 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut set, mut model) = (Set::default(), BTreeSet::new());
            let spread = [10, 200, 2000][seed as usize % 3];
            for step in 0..2000 {
                let prefix = if seed % 2 == 0 && step > 50 { ["", "0", "+", "m"][rng.usize(..4)] } else { "" };
                let member = format!("{prefix}{}", rng.i64(-spread..spread)).into_bytes();
                assert_eq!(set.contains(&member), model.contains(&member), "seed {seed}");
                if rng.u8(..3) > 0 {
                    assert_eq!(set.insert(&member), model.insert(member), "seed {seed}");
                    assert!(model.contains(&*set.random(rng)));
                } else {
                    assert_eq!(set.remove(&member), model.remove(&member), "seed {seed}");
                }
                assert_eq!(set.len(), model.len());
            }
            assert_eq!(set.clone().iter().map(|member| member.to_vec()).collect::<BTreeSet<_>>(), model);
        }
    }

    #[test]
    fn small_sets_keep_the_order_of_redis() {
        let order = |members: &str| {
            let set: Set = members.split(' ').map(str::as_bytes).collect();
            set.iter().map(|member| member.escape_ascii().to_string()).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(order("10 -9223372036854775808 9"), "-9223372036854775808 9 10");
        assert_eq!(order("10 9 b -0 a 1"), "9 10 b -0 a 1");
    }
}
