//! A small open-addressed table for the hashes that share a prefix.

use super::Keys;
use super::bucket::{Bucket, Tag};
use crate::hash;

pub(super) const MAX_BUCKET_BITS: u8 = 7;

/// Where an item is in its segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) home: u8,
    pub(super) bucket: u8,
    pub(super) slot: u8,
}

#[derive(Clone)]
pub(super) struct Segment<T, const SLOTS: usize> {
    pub(super) buckets: Box<[Bucket<T, SLOTS>]>,
    /// The top `depth` bits of every hash in here.
    pub(super) prefix: u32,
    pub(super) len: u16,
    pub(super) depth: u8,
    pub(super) bucket_bits: u8,
}

/// The top `count` bits of `hash`, for a count below 64.
#[inline]
pub(super) fn top_bits(hash: u64, count: u8) -> usize {
    (hash >> 1 >> (63 - count)) as usize
}

/// Compares keys of the usual lengths without a call.
#[inline(always)]
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    match a.len() {
        len if len != b.len() => false,
        8..=16 => a.first_chunk::<8>() == b.first_chunk() && a.last_chunk::<8>() == b.last_chunk(),
        17..=32 => a.first_chunk::<16>() == b.first_chunk() && a.last_chunk::<16>() == b.last_chunk(),
        _ => a == b,
    }
}

impl<T, const SLOTS: usize> Segment<T, SLOTS> {
    /// How many items `1 << bucket_bits` buckets take: seven eighths of their slots, rounded up.
    pub(super) const fn capacity(bucket_bits: u8) -> usize {
        let slots = SLOTS << bucket_bits;
        slots - slots / 8
    }

    pub(super) fn new(prefix: u32, depth: u8, bucket_bits: u8) -> Self {
        Self { buckets: (0..1 << bucket_bits).map(|_| Bucket::new()).collect(), prefix, len: 0, depth, bucket_bits }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        usize::from(self.len) >= Self::capacity(self.bucket_bits)
    }

    #[inline]
    pub(super) fn home(&self, hash: u64) -> usize {
        top_bits(hash << self.depth, self.bucket_bits)
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        (bucket + 1) & (self.buckets.len() - 1)
    }

    #[inline(always)]
    pub(super) fn find(&self, keys: &impl Keys<T>, hash: u64, key: &[u8]) -> Option<(Place, &T)> {
        let (home, tag) = (self.home(hash), Tag::of(hash));
        let mut index = home;
        loop {
            let bucket = &self.buckets[index];
            for (slot, item) in bucket.matching(tag) {
                if are_equal(keys.key(item), key) {
                    return Some((Place { home: home as u8, bucket: index as u8, slot: slot as u8 }, item));
                }
            }
            index = self.after(index);
            if !bucket.has_overflow() || index == home {
                return None;
            }
        }
    }

    /// Visits the buckets that can hold an item whose home is `home`.
    #[inline]
    pub(super) fn probe<'a>(&'a self, home: usize, mut visit: impl FnMut(&'a Bucket<T, SLOTS>) -> Probe) {
        let mut index = home;
        loop {
            let bucket = &self.buckets[index];
            index = self.after(index);
            if visit(bucket) == Probe::Stop || !bucket.has_overflow() || index == home {
                return;
            }
        }
    }

    /// Adds an item to a segment that is not full.
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, item: T) -> Place {
        let home = self.home(hash);
        let mut index = home;
        loop {
            let bucket = &mut self.buckets[index];
            if let Some(slot) = bucket.vacancy() {
                bucket.put(slot, Tag::of(hash), item);
                self.len += 1;
                return Place { home: home as u8, bucket: index as u8, slot: slot as u8 };
            }
            bucket.add_overflow();
            index = self.after(index);
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, place: Place) -> Option<T> {
        let item = self.buckets[usize::from(place.bucket)].take(place.slot.into())?;
        let mut index = usize::from(place.home);
        while index != usize::from(place.bucket) {
            self.buckets[index].remove_overflow();
            index = self.after(index);
        }
        self.len -= 1;
        Some(item)
    }

    /// Hands over every item with its hash, loading keys a few buckets ahead.
    pub(super) fn rehash(mut self, keys: &impl Keys<T>, mut each: impl FnMut(u64, T)) {
        const AHEAD: usize = 3;
        self.buckets.iter().take(AHEAD).flat_map(Bucket::items).for_each(|item| keys.prefetch(item));
        for index in 0..self.buckets.len() {
            if let Some(later) = self.buckets.get(index + AHEAD) {
                later.items().for_each(|item| keys.prefetch(item));
            }
            let bucket = &mut self.buckets[index];
            for item in bucket.occupied().filter_map(|slot| bucket.take(slot)) {
                each(hash(keys.key(&item)), item);
            }
        }
    }

    pub(super) fn absorb(&mut self, keys: &impl Keys<T>, other: Self) {
        other.rehash(keys, |hash, item| {
            self.insert(hash, item);
        });
    }
}

#[derive(PartialEq)]
pub(super) enum Probe {
    Continue,
    Stop,
}
