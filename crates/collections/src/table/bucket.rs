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

/// A set of slot numbers: the top bit of one byte for each.
pub(super) struct Slots([u64; 2]);

impl Slots {
    /// Slots `0..count`.
    const fn first(count: usize) -> Slots {
        let bits = u128::from_ne_bytes([0x80; 16]) >> (8 * (16 - count));
        Slots([bits as u64, (bits >> 64) as u64])
    }
}

impl Iterator for Slots {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let (word, first_slot) = match &mut self.0 {
            [0, 0] => return None,
            [0, high] => (high, 8),
            [low, _] => (low, 0),
        };
        let slot = first_slot + word.trailing_zeros() as usize / 8;
        *word &= *word - 1;
        Some(slot)
    }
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
    const ALL: Slots = Slots::first(SLOTS);

    pub(super) fn new() -> Self {
        Self { tags: [EMPTY; SLOTS], overflow: 0, slots: [const { MaybeUninit::uninit() }; SLOTS] }
    }

    #[inline]
    fn tagged(&self, byte: u8) -> Slots {
        const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
        const { assert!(SLOTS < 16) };
        let mut words = [0u64; 2];
        // SAFETY: the bucket starts with its tags and the overflow count, which fit. With the count, seven tags are one load.
        unsafe { std::ptr::copy_nonoverlapping((&raw const *self).cast::<u8>(), words.as_mut_ptr().cast(), SLOTS + 1) };
        let equal = |word: u64| {
            let difference = u64::from_le(word) ^ u64::from_ne_bytes([byte; 8]);
            !(((difference & LOW_BITS) + LOW_BITS) | difference)
        };
        Slots([equal(words[0]) & Self::ALL.0[0], equal(words[1]) & Self::ALL.0[1]])
    }

    #[inline]
    pub(super) fn matching(&self, tag: Tag) -> impl Iterator<Item = (usize, &T)> {
        // SAFETY: `tagged` yields slots below SLOTS that carry this tag, and a `Tag` is never EMPTY.
        self.tagged(tag.0).map(|slot| (slot, unsafe { self.slots.get_unchecked(slot).assume_init_ref() }))
    }

    #[inline]
    pub(super) fn occupied(&self) -> Slots {
        let Slots([low, high]) = self.tagged(EMPTY);
        Slots([low ^ Self::ALL.0[0], high ^ Self::ALL.0[1]])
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
