//! A small sorted set: one packed item an element, in order.
//!
//! An item is the member, the leading bytes of the score, and how many those are. The bytes left out are zero,
//! as most are in a whole number.

use std::ops::Range;

use super::{Scored, precedes};
use crate::Packed;

// Redis's default limits.
const MAX_LEN: usize = 128;
const MAX_MEMBER_BYTES: usize = 64;

#[derive(Clone, Default)]
pub(super) struct Small(pub(super) Packed);

#[inline]
fn member_of(item: &[u8]) -> &[u8] {
    &item[..item.len() - 1 - usize::from(item[item.len() - 1])]
}

#[inline]
fn score_of(item: &[u8]) -> f64 {
    let (&score_len, rest) = item.split_last().expect("an item ends with its score's length");
    // One load, whatever the score's length: the shift drops what it took of the member.
    let tail = match rest.last_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => rest.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)),
    };
    f64::from_bits(tail.unbounded_shl(64 - 8 * u32::from(score_len)))
}

#[inline]
fn decode(item: &[u8]) -> Scored<'_> {
    (member_of(item), score_of(item))
}

impl Small {
    /// Whether a small sorted set that holds `len` others can take this member.
    pub(super) fn fits(len: usize, member: &[u8]) -> bool {
        len < MAX_LEN && member.len() <= MAX_MEMBER_BYTES
    }

    /// The rank and score of a member.
    #[inline]
    pub(super) fn find(&self, member: &[u8]) -> Option<(usize, f64)> {
        let is_wanted = |other: &[u8]| other.last() == member.last() && other == member;
        let (rank, item) = self.0.iter().enumerate().find(|(_, item)| is_wanted(member_of(item)))?;
        Some((rank, score_of(item)))
    }

    pub(super) fn scores(&self) -> impl DoubleEndedIterator<Item = f64> {
        self.0.iter().map(score_of)
    }

    /// Adds a member that is absent and fits. The search starts at the back, where most new scores belong.
    pub(super) fn insert_new(&mut self, element @ (member, score): Scored) {
        let later = self.0.iter().rev().take_while(|item| !precedes(score_of(item), || member_of(item), element));
        let offset = self.0.byte_len() - later.map(|item| Packed::encoded_len(item.len())).sum::<usize>();

        // Redis keeps a whole number here as an integer, which has no negative zero.
        let score = score + 0.0;
        let score_len = 8 - score.to_bits().trailing_zeros() as usize / 8;
        let mut item = [0; MAX_MEMBER_BYTES + 9];
        item[..member.len()].copy_from_slice(member);
        item[member.len()..][..8].copy_from_slice(&score.to_be_bytes());
        item[member.len() + score_len] = score_len as u8;
        self.0.insert(offset, &[&item[..=member.len() + score_len]]);
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        self.0.remove(self.0.offset_of(ranks.start), ranks.len());
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        let mut items = self.0.iter_from(self.0.offset_of(ranks.start));
        items.by_ref().rev().take(self.0.len() - ranks.end).for_each(drop);
        items.map(decode)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.0.iter().map(decode)
    }
}
