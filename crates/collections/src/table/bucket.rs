//! One cache line of a table: a tag for each slot, an overflow count, and the slots.

use std::mem::MaybeUninit;

const EMPTY: u8 = 0;

/// Asks the processor to start loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and reads nothing that the program can see; SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and reads nothing that the program can see.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Eight bits of a hash, never [`EMPTY`].
#[derive(Clone, Copy)]
pub(super) struct Tag(u8);

impl Tag {
    /// Uses bits below the forty that place an item, and above those that a caller may use to choose a shard.
    #[inline]
    pub(super) fn of(hash: u64) -> Self {
        Self(((hash >> 16) as u8).max(1))
    }
}

/// A set of slot numbers, as a bit for each.
pub(super) struct Slots(u32);

impl Iterator for Slots {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let slot = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(slot)
    }
}

/// A bit for each of the bytes that equals `byte`.
#[inline(always)]
#[cfg(target_arch = "x86_64")]
fn equal_bytes(words: [u64; 2], byte: u8) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set_epi64x, _mm_set1_epi8};
    // SAFETY: SSE2 is part of x86-64.
    unsafe {
        let bytes = _mm_set_epi64x(words[1] as i64, words[0] as i64);
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8))) as u32
    }
}

#[cfg(not(target_arch = "x86_64"))]
use equal_bytes_in_words as equal_bytes;

#[inline(always)]
#[cfg(any(test, not(target_arch = "x86_64")))]
fn equal_bytes_in_words(words: [u64; 2], byte: u8) -> u32 {
    const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    /// Multiplying by it brings the top bits of all bytes together in the highest.
    const GATHER: u64 = 0x0002_0408_1020_4081;
    let [low, high] = words.map(|word| {
        let difference = u64::from_le(word) ^ u64::from_ne_bytes([byte; 8]);
        let equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        (equal.wrapping_mul(GATHER) >> 56) as u32
    });
    low | high << 8
}

/// Invariant: a slot is initialised exactly when its tag is not [`EMPTY`].
#[repr(C, align(64))]
pub(super) struct Bucket<T, const SLOTS: usize> {
    tags: [u8; SLOTS],
    /// The number of items that found this bucket full and went further.
    overflow: u8,
    slots: [MaybeUninit<T>; SLOTS],
}

impl<T, const SLOTS: usize> Bucket<T, SLOTS> {
    const ALL: u32 = (1 << SLOTS) - 1;

    pub(super) fn new() -> Self {
        Self { tags: [EMPTY; SLOTS], overflow: 0, slots: [const { MaybeUninit::uninit() }; SLOTS] }
    }

    #[inline]
    fn tagged(&self, byte: u8) -> Slots {
        const { assert!(SLOTS < 16) };
        let mut words = [0u64; 2];
        // SAFETY: the bucket starts with its tags and the overflow count, which fit.
        unsafe { std::ptr::copy_nonoverlapping((&raw const *self).cast::<u8>(), words.as_mut_ptr().cast(), SLOTS + 1) };
        Slots(equal_bytes(words, byte) & Self::ALL)
    }

    #[inline]
    pub(super) fn matching(&self, tag: Tag) -> impl Iterator<Item = (usize, &T)> {
        // SAFETY: `tagged` yields slots below SLOTS that carry this tag, and a `Tag` is never EMPTY.
        self.tagged(tag.0).map(|slot| (slot, unsafe { self.slots.get_unchecked(slot).assume_init_ref() }))
    }

    #[inline]
    pub(super) fn occupied(&self) -> Slots {
        Slots(self.tagged(EMPTY).0 ^ Self::ALL)
    }

    pub(super) fn items(&self) -> impl Iterator<Item = &T> {
        self.occupied().filter_map(|slot| self.get(slot))
    }

    #[inline]
    pub(super) fn vacancy(&self) -> Option<usize> {
        self.tagged(EMPTY).next()
    }

    #[inline]
    pub(super) fn get(&self, slot: usize) -> Option<&T> {
        let item = &self.slots[slot];
        // SAFETY: the slot has a tag, so it is initialised.
        (self.tags[slot] != EMPTY).then(|| unsafe { item.assume_init_ref() })
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut T> {
        let item = &mut self.slots[slot];
        // SAFETY: the slot has a tag, so it is initialised.
        (self.tags[slot] != EMPTY).then(|| unsafe { item.assume_init_mut() })
    }

    /// Fills a slot that [`Self::vacancy`] named.
    #[inline]
    pub(super) fn put(&mut self, slot: usize, tag: Tag, item: T) {
        self.slots[slot].write(item);
        self.tags[slot] = tag.0;
    }

    #[inline]
    pub(super) fn take(&mut self, slot: usize) -> Option<T> {
        let item = &self.slots[slot];
        // SAFETY: the slot had a tag, so it is initialised; with the tag cleared it is never read again.
        (std::mem::replace(&mut self.tags[slot], EMPTY) != EMPTY).then(|| unsafe { item.assume_init_read() })
    }

    #[inline]
    pub(super) fn has_overflow(&self) -> bool {
        self.overflow != 0
    }

    #[inline]
    pub(super) fn add_overflow(&mut self) {
        self.overflow = self.overflow.saturating_add(1);
    }

    /// A count that has saturated is no longer exact, so it stays until the segment is rebuilt.
    #[inline]
    pub(super) fn remove_overflow(&mut self) {
        if self.overflow != u8::MAX {
            self.overflow -= 1;
        }
    }
}

impl<T: Clone, const SLOTS: usize> Clone for Bucket<T, SLOTS> {
    fn clone(&self) -> Self {
        let mut copy = Self::new();
        for slot in self.occupied() {
            copy.put(slot, Tag(self.tags[slot]), self.get(slot).expect("the slot is occupied").clone());
        }
        copy.overflow = self.overflow;
        copy
    }
}

impl<T, const SLOTS: usize> Drop for Bucket<T, SLOTS> {
    fn drop(&mut self) {
        for slot in self.occupied() {
            self.take(slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_of_comparing_find_the_equal_bytes() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut draw = || [0, 1, 0x7f, 0x80, 0x81, 0xff][rng.usize(..6)];
            let (bytes, byte): ([[u8; 8]; 2], u8) = ([(); 2].map(|()| [(); 8].map(|()| draw())), draw());
            let expected =
                bytes.as_flattened().iter().rev().fold(0, |bits, &other| bits << 1 | u32::from(other == byte));
            let words = bytes.map(u64::from_ne_bytes);
            assert_eq!([equal_bytes(words, byte), equal_bytes_in_words(words, byte)], [expected; 2]);
        }
    }
}
