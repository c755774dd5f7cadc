//! The one word that a hash takes in its entry. Its two lowest bits tell what the others are.
//!
//! | Tag | The rest |
//! |---|---|
//! | `OWNED` | The length of the pairs (17 bits), and the address of their allocation |
//! | `EMBEDDED` | The length of the pairs (14 bits), and then the pairs themselves, which run on past the word |
//! | `FULL` | The address of a [`Full`] |

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::slice;

use super::Full;
use super::pairs::Pairs;
use crate::short_pointer::expose;
use crate::{Relocate, Relocation};

const TAG_BITS: u32 = 2;
const TAG: u64 = (1 << TAG_BITS) - 1;
const OWNED: u64 = 0;
const EMBEDDED: u64 = 1;
const FULL: u64 = 2;

const LEN_BITS: u32 = 17;
/// The allocation is aligned, so that its address needs three bits fewer.
const ALIGN: usize = 8;
const EMBEDDED_HEADER_BYTES: usize = size_of::<u16>();
/// Beyond this the saving is small, and the first change would have much to copy.
const EMBEDDED_BYTES_MAX: usize = 1000;

/// Bytes with no spare room, in a little-endian word. An embedded one is only ever seen through a shared reference.
#[derive(Default)]
#[repr(transparent)]
pub(super) struct ThinBytes(u64);

fn layout(len: usize) -> Layout {
    assert!(len < 1 << LEN_BITS, "a small hash has outgrown its word");
    Layout::from_size_align(len, ALIGN).expect("it is small")
}

impl ThinBytes {
    #[inline]
    fn word(&self) -> u64 {
        u64::from_le(self.0)
    }

    /// The allocation and its length. There is none if that is zero.
    #[inline]
    fn owned(&self) -> (*mut u8, usize) {
        let rest = self.word() >> TAG_BITS;
        (ptr::with_exposed_provenance_mut((rest >> LEN_BITS) as usize * ALIGN), rest as usize % (1 << LEN_BITS))
    }

    #[inline]
    fn set_owned(&mut self, start: NonNull<u8>, len: usize) {
        self.0 = ((((expose(start) / ALIGN as u64) << LEN_BITS) | len as u64) << TAG_BITS).to_le();
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        if self.word() & TAG == OWNED { self.owned().1 } else { 0 }
    }

    #[inline]
    pub(super) fn as_mut(&mut self) -> &mut [u8] {
        match self.owned() {
            (_, 0) => &mut [],
            // SAFETY: a word that can be changed is not embedded, so it owns these bytes.
            (start, len) => unsafe { slice::from_raw_parts_mut(start, len) },
        }
    }

    /// New bytes are zero. The allocator resizes in place within a size class, so growth is amortised.
    #[inline]
    pub(super) fn resize(&mut self, len: usize) {
        let (old, old_len) = self.owned();
        if len == 0 {
            return *self = ThinBytes::default();
        }
        let new = layout(len);
        // SAFETY: `old` was allocated with the layout of its length, and the zeros lie within the new length.
        unsafe {
            let start = if old_len == 0 { alloc::alloc(new) } else { alloc::realloc(old, layout(old_len), len) };
            let start = NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(new));
            if len > old_len {
                start.add(old_len).write_bytes(0, len - old_len);
            }
            self.set_owned(start, len);
        }
    }
}

impl Deref for ThinBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let (start, len) = if self.word() & TAG == EMBEDDED {
            let start = ptr::with_exposed_provenance_mut(ptr::from_ref(self).addr() + EMBEDDED_HEADER_BYTES);
            (start, usize::from(self.word() as u16 >> TAG_BITS))
        } else {
            self.owned()
        };
        // SAFETY: the bytes are this word's own, or lie with it in an entry, whose address is exposed.
        if len == 0 { &[] } else { unsafe { slice::from_raw_parts(start, len) } }
    }
}

impl Clone for ThinBytes {
    fn clone(&self) -> ThinBytes {
        let mut copy = ThinBytes::default();
        copy.resize(self.len());
        copy.as_mut().copy_from_slice(self);
        copy
    }
}

impl Drop for ThinBytes {
    #[inline]
    fn drop(&mut self) {
        if self.heap_bytes() > 0 {
            let (start, len) = self.owned();
            // SAFETY: it was allocated with this layout.
            unsafe { alloc::dealloc(start, layout(len)) }
        }
    }
}

impl Relocate for ThinBytes {
    fn relocate(&mut self, relocation: &mut Relocation) {
        if let (start, len @ 1..) = (self.owned().0, self.heap_bytes()) {
            // SAFETY: it was allocated with this layout, and the word is the only pointer to it.
            self.set_owned(unsafe { relocation.allocation(NonNull::new_unchecked(start), layout(len)) }, len);
        }
    }
}

pub(super) enum Form<P, F> {
    /// Small, with no deadlines.
    Bare(P),
    Full(F),
}

/// Either [`Pairs`] or a boxed [`Full`].
#[derive(Default)]
#[repr(transparent)]
pub(super) struct Word(ManuallyDrop<Pairs>);

impl Word {
    pub(super) fn bare(pairs: Pairs) -> Word {
        Word(ManuallyDrop::new(pairs))
    }

    pub(super) fn full(full: Box<Full>) -> Word {
        Word::bare(Pairs(ThinBytes((expose(NonNull::from(Box::leak(full)).cast()) | FULL).to_le())))
    }

    #[inline]
    fn full_pointer(&self) -> Option<*mut Full> {
        let word = self.0.0.word();
        (word & TAG == FULL).then(|| ptr::with_exposed_provenance_mut((word & !TAG) as usize))
    }

    #[inline]
    pub(super) fn get(&self) -> Form<&Pairs, &Full> {
        // SAFETY: the word owns the box.
        self.full_pointer().map_or(Form::Bare(&self.0), |full| Form::Full(unsafe { &*full }))
    }

    #[inline]
    pub(super) fn get_mut(&mut self) -> Form<&mut Pairs, &mut Full> {
        // SAFETY: the word owns the box, and is exclusive.
        self.full_pointer().map_or(Form::Bare(&mut self.0), |full| Form::Full(unsafe { &mut *full }))
    }

    #[inline]
    pub(super) fn is_embedded(&self) -> bool {
        self.0.0.word() & TAG == EMBEDDED
    }

    /// The room that it would take in an entry, if it can go there and is not there yet.
    #[inline]
    pub(super) fn embedded_size(&self) -> Option<usize> {
        let len = self.0.0.heap_bytes();
        (1..=EMBEDDED_BYTES_MAX).contains(&len).then(|| (EMBEDDED_HEADER_BYTES + len).next_multiple_of(ALIGN))
    }

    /// # Safety
    /// `place` must be aligned room of [`Word::embedded_size`] in an exposed allocation. The word that it then holds
    /// may be moved only with all of that room, and must not be changed.
    pub(super) unsafe fn embed_at(&self, place: *mut u8) {
        let pairs: &[u8] = &self.0.0;
        // SAFETY: the room is a word at least, and takes the header and the pairs.
        unsafe {
            place.cast::<u64>().write(((pairs.len() as u64) << TAG_BITS | EMBEDDED).to_le());
            ptr::copy_nonoverlapping(pairs.as_ptr(), place.add(EMBEDDED_HEADER_BYTES), pairs.len());
        }
    }
}

impl Clone for Word {
    fn clone(&self) -> Word {
        match self.get() {
            Form::Bare(pairs) => Word::bare(pairs.clone()),
            Form::Full(full) => Word::full(Box::new(full.clone())),
        }
    }
}

impl Drop for Word {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the word owns what its tag says, and is not used again.
        unsafe {
            match self.full_pointer() {
                Some(full) => drop(Box::from_raw(full)),
                None => ManuallyDrop::drop(&mut self.0),
            }
        }
    }
}

impl Relocate for Word {
    fn relocate(&mut self, relocation: &mut Relocation) {
        let Some(full) = self.full_pointer() else { return self.0.0.relocate(relocation) };
        // SAFETY: the word owns the box, and takes it back below without dropping what it held.
        let mut full = unsafe { Box::from_raw(full) };
        full.relocate(relocation);
        std::mem::forget(std::mem::replace(self, Word::full(full)));
    }
}
