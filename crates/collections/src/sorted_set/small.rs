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
fn split(item: &[u8]) -> (&[u8], &[u8]) {
    let (&score_len, rest) = item.split_last().expect("an item ends with its score's length");
    rest.split_at(rest.len() - usize::from(score_len))
}

#[inline]
fn decode_score(bytes: &[u8]) -> f64 {
    f64::from_bits(bytes.iter().rev().fold(0, |bits, &byte| bits >> 8 | u64::from(byte) << 56))
}

#[inline]
fn decode(item: &[u8]) -> Scored<'_> {
    let (member, score) = split(item);
    (member, decode_score(score))
}

impl Small {
    /// Whether a small sorted set that holds `len` others can take this member.
    pub(super) fn fits(len: usize, member: &[u8]) -> bool {
        len < MAX_LEN && member.len() <= MAX_MEMBER_BYTES
    }

    /// The rank and score of a member.
    #[inline]
    pub(super) fn find(&self, member: &[u8]) -> Option<(usize, f64)> {
        let mut items = self.0.iter().map(split).enumerate();
        let (rank, (_, score)) = items.find(|(_, (other, _))| other.last() == member.last() && *other == member)?;
        Some((rank, decode_score(score)))
    }

    /// Adds a member that is absent and fits. The search starts at the back, where most new scores belong.
    pub(super) fn insert_new(&mut self, element @ (member, score): Scored) {
        let later = self.0.iter().rev().take_while(|item| {
            let (other, other_score) = decode(item);
            !precedes(other_score, || other, element)
        });
        let offset = self.0.byte_len() - later.map(|item| Packed::encoded_len(item.len())).sum::<usize>();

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
