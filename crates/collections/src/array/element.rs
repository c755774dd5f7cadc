//! An array's element in one word. Integers, decimals and short strings need nothing more.

use std::alloc::{self, Layout};
use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::num::NonZero;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::slice;

use triomphe::ThinArc;

use crate::{Relocate, Relocation};

/// The low three bits of a word. An odd word is an integer, in its upper 63 bits.
mod tag {
    pub const MASK: usize = 7;
    /// It points to a `u16` length, which the bytes follow.
    pub const OWNED: usize = 0;
    /// It points to a [`Shared`](super::Shared).
    pub const SHARED: usize = 2;
    /// Its low byte also has the length, and the other seven are the string.
    pub const SHORT: usize = 4;
    /// Its upper 60 bits are a character in every four, by [`DECIMAL_CHARACTERS`](super::DECIMAL_CHARACTERS).
    pub const DECIMAL: usize = 6;
}

const SHORT_BYTES_MAX: usize = 7;
const DECIMAL_BYTES_MAX: usize = 15;
/// The code 0 ends the text.
const DECIMAL_CHARACTERS: &[u8] = b"\0-./0123456789:";
/// A copy of an element shares a string of this length or more.
const SHARED_BYTES_MIN: usize = 1024;
const LEN_BYTES: usize = size_of::<u16>();

type Shared = ThinArc<(), u8>;

/// Its alignment lets it stand beside a `u16` with no padding.
#[repr(C, packed(2))]
pub struct Element(NonNull<u8>);

// SAFETY: it owns its bytes, or shares them through an atomic count.
unsafe impl Send for Element {}
// SAFETY: its bytes never change.
unsafe impl Sync for Element {}

/// An element's bytes.
pub enum Text<'a> {
    Stored(&'a [u8]),
    Unpacked([u8; 20], u8),
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Text::Stored(bytes) => bytes,
            Text::Unpacked(bytes, len) => &bytes[..usize::from(*len)],
        }
    }
}

fn owned_layout(len: usize) -> Layout {
    Layout::from_size_align((LEN_BYTES + len).next_multiple_of(8), 8).expect("it is short")
}

/// The integer that prints as exactly these bytes, if it fits a word beside its tag.
#[inline]
fn small_integer(bytes: &[u8]) -> Option<i64> {
    let digits = bytes.strip_prefix(b"-").unwrap_or(bytes);
    if !(matches!(digits, [b'1'..=b'9', ..]) && digits.len() <= 19 || bytes == b"0") {
        return None;
    }
    let append = |sum: u64, digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + u64::from(digit - b'0'));
    let magnitude = digits.iter().try_fold(0, append).filter(|magnitude| magnitude >> 62 == 0)? as i64;
    Some(if digits.len() < bytes.len() { -magnitude } else { magnitude })
}

#[inline]
fn packed_decimal(bytes: &[u8]) -> Option<usize> {
    let push = |word: usize, byte: &u8| (b'-'..=b':').contains(byte).then(|| (word | usize::from(byte - b',')) << 4);
    if bytes.len() > DECIMAL_BYTES_MAX { None } else { bytes.iter().rev().try_fold(0, push) }
}

impl Element {
    #[inline]
    pub fn new(bytes: &[u8]) -> Element {
        const { assert!(usize::BITS == 64) };
        let immediate = |word| Element(NonNull::without_provenance(NonZero::new(word).expect("its tag is not 0")));
        if let Some(value) = small_integer(bytes) {
            immediate((value << 1) as usize | 1)
        } else if bytes.len() <= SHORT_BYTES_MAX {
            let word = bytes.iter().rev().fold(0, |word, &byte| (word | usize::from(byte)) << 8);
            immediate(word | bytes.len() << 3 | tag::SHORT)
        } else if let Some(word) = packed_decimal(bytes) {
            immediate(word | tag::DECIMAL)
        } else if bytes.len() < SHARED_BYTES_MIN {
            Element::owned(bytes)
        } else {
            Element::shared(Shared::from_header_and_slice((), bytes))
        }
    }

    fn owned(bytes: &[u8]) -> Element {
        let layout = owned_layout(bytes.len());
        // SAFETY: the layout is not empty, and has room for the length and the bytes. Its alignment makes the tag.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout)).unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast::<u16>().write(bytes.len() as u16);
            ptr::copy_nonoverlapping(bytes.as_ptr(), start.add(LEN_BYTES).as_ptr(), bytes.len());
            Element(start)
        }
    }

    /// The count at the start of its allocation leaves the low bits of the address free.
    fn shared(string: Shared) -> Element {
        let start = NonNull::new(string.into_raw().cast::<u8>().cast_mut()).expect("it is allocated");
        Element(start.map_addr(|address| address | tag::SHARED))
    }

    #[inline]
    fn word(&self) -> usize {
        { self.0 }.addr().get()
    }

    /// The element's own reference, which is not to be dropped while the element lives.
    #[inline]
    fn as_shared(&self) -> Option<ManuallyDrop<Shared>> {
        let start = { self.0 }.as_ptr().map_addr(|address| address & !tag::MASK).cast::<c_void>();
        // SAFETY: the tag says that the pointer came from `into_raw`, and its reference is still held.
        (self.word() & tag::MASK == tag::SHARED).then(|| ManuallyDrop::new(unsafe { Shared::from_raw(start) }))
    }

    #[inline]
    fn as_owned(&self) -> Option<&[u8]> {
        let start = self.0;
        // SAFETY: the tag says that `owned` wrote the length and the bytes, which live as long as the element.
        (self.word() & tag::MASK == tag::OWNED).then(|| unsafe {
            slice::from_raw_parts(start.add(LEN_BYTES).as_ptr().cast_const(), start.cast::<u16>().read().into())
        })
    }

    /// Its value, if it is an integer in its usual spelling, and below 2^62 in size.
    #[inline]
    pub fn as_integer(&self) -> Option<i64> {
        (self.word() & 1 == 1).then_some(self.word() as i64 >> 1)
    }

    #[inline]
    pub fn text(&self) -> Text<'_> {
        let (word, mut bytes) = (self.word(), [0; 20]);
        let len = if let Some(stored) = self.as_owned() {
            return Text::Stored(stored);
        } else if let Some(shared) = self.as_shared() {
            // SAFETY: the element's reference keeps the bytes alive.
            return Text::Stored(unsafe { &*ptr::from_ref(&shared.slice) });
        } else if let Some(value) = self.as_integer() {
            let mut buffer = itoa::Buffer::new();
            let digits = buffer.format(value).as_bytes();
            bytes[..digits.len()].copy_from_slice(digits);
            digits.len()
        } else if word & tag::MASK == tag::SHORT {
            bytes[..8].copy_from_slice(&(word >> 8).to_le_bytes());
            word >> 3 & SHORT_BYTES_MAX
        } else {
            let len = (usize::BITS - word.leading_zeros()).div_ceil(4) as usize - 1;
            (0..len).for_each(|index| bytes[index] = DECIMAL_CHARACTERS[word >> (4 + 4 * index) & 15]);
            len
        };
        Text::Unpacked(bytes, len as u8)
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        match self.as_owned() {
            Some(bytes) => owned_layout(bytes.len()).size(),
            None => self.as_shared().map_or(0, |shared| 2 * size_of::<usize>() + shared.slice.len()),
        }
    }
}

impl Clone for Element {
    #[inline]
    fn clone(&self) -> Element {
        match (self.as_owned(), self.as_shared()) {
            (Some(bytes), _) => Element::owned(bytes),
            (_, Some(shared)) => Element::shared(Shared::clone(&shared)),
            _ => Element(self.0),
        }
    }
}

impl Drop for Element {
    #[inline]
    fn drop(&mut self) {
        if let Some(len) = self.as_owned().map(<[u8]>::len) {
            // SAFETY: `owned` allocated it with this layout.
            unsafe { alloc::dealloc({ self.0 }.as_ptr(), owned_layout(len)) };
        } else {
            drop(self.as_shared().map(ManuallyDrop::into_inner));
        }
    }
}

impl Relocate for Element {
    fn relocate(&mut self, relocation: &mut Relocation) {
        if let Some(layout) = self.as_owned().map(|bytes| owned_layout(bytes.len())) {
            // SAFETY: `owned` allocated it with this layout, and the element is the only pointer to it.
            self.0 = unsafe { relocation.allocation(self.0, layout) };
        } else if let Some(shared) = self.as_shared().filter(|shared| Shared::strong_count(shared) == 1) {
            let len = shared.slice.len();
            relocation.renew(self.word(), 2 * size_of::<usize>() + len, || {
                *self = Element::new(&self.text());
                self.word()
            });
        }
    }
}
