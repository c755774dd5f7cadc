//! One key with its value and deadline, in one allocation behind a thin pointer.
//!
//! ```text
//! header | object (if any) | key length (long keys only) | key | string bytes | deadline (if any)
//! ```
//!
//! A large string takes the place of an object, and points to its bytes. A small hash may lie there whole.

mod embedded_hash;
mod large_string;
mod object;

use std::alloc::{self, Layout};
use std::fmt;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::slice;

use bytes::Bytes;

pub use self::large_string::FrozenString;
use crate::short_pointer::ShortPointer;
use crate::table::prefetch;
use crate::{Keyed, Relocate, Relocation, Value};

const HEADER_BYTES: usize = size_of::<Header>();
const DEADLINE_BYTES: usize = size_of::<u64>();
const ALIGN: usize = 8;
/// How much of an entry is loaded ahead without a look at it, and the most of its value after one.
const PREFETCHED_BYTES: usize = 40;
const PREFETCHED_VALUE_BYTES_MAX: usize = 1100;

/// A key length that stands for "the real length follows as a `u32`".
const LONG_KEY: usize = 127;

/// Bit fields: string length (30), key length (7), four flags, access clock (23).
#[derive(Clone, Copy)]
struct Header(u64);

impl Header {
    const STRING_LEN: u64 = (1 << 30) - 1;
    const KEY_LEN_SHIFT: u32 = 30;
    const HAS_DEADLINE: u64 = 1 << 37;
    const IS_OBJECT: u64 = 1 << 38;
    /// The string was edited in place, so its allocation has room to grow.
    const IS_ROOMY: u64 = 1 << 39;
    const IS_MARKED: u64 = 1 << 40;
    const ACCESS_SHIFT: u32 = 41;

    fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    fn with(self, flag: u64, on: bool) -> Header {
        Header(if on { self.0 | flag } else { self.0 & !flag })
    }

    fn string_len(self) -> usize {
        if self.has(Self::IS_OBJECT) { 0 } else { (self.0 & Self::STRING_LEN) as usize }
    }

    fn with_string_len(self, len: usize) -> Header {
        assert!(len <= Entry::MAX_STRING_BYTES, "a string of {len} bytes does not fit an entry");
        Header(self.0 & !Self::STRING_LEN | len as u64)
    }

    fn short_key_len(self) -> usize {
        (self.0 >> Self::KEY_LEN_SHIFT) as usize & LONG_KEY
    }

    fn key_len_offset(self) -> usize {
        HEADER_BYTES + self.object_bytes()
    }

    fn key_offset(self) -> usize {
        self.key_len_offset() + if self.short_key_len() == LONG_KEY { size_of::<u32>() } else { 0 }
    }

    fn deadline_offset(self, key_len: usize) -> usize {
        self.key_offset() + key_len + self.string_len()
    }

    /// The size follows from the header alone, so no capacity is stored.
    fn layout(self, key_len: usize) -> Layout {
        let used = self.deadline_offset(key_len) + if self.has(Self::HAS_DEADLINE) { DEADLINE_BYTES } else { 0 };
        let step = if self.has(Self::IS_ROOMY) { (used.next_power_of_two() / 8).max(ALIGN) } else { ALIGN };
        Layout::from_size_align((used + step - 1) & !(step - 1), ALIGN).expect("an entry is far below isize::MAX")
    }
}

/// A key, its string or object, its deadline and its access clock. It owns its allocation, and any object in it,
/// which is `Send` and `Sync`.
pub struct Entry(ShortPointer);

impl Entry {
    /// The longest string that an entry holds.
    pub const MAX_STRING_BYTES: usize = Header::STRING_LEN as usize;
    /// A string of this length or more can be [shared](Self::shared_string).
    pub const LARGE_STRING_BYTES: usize = 16 * 1024;
    /// The access clock wraps at this value.
    pub const ACCESS_MODULUS: u32 = 1 << 23;

    #[inline]
    pub fn string(key: &[u8], value: &[u8], deadline_ms: Option<u64>) -> Entry {
        if value.len() >= Entry::LARGE_STRING_BYTES {
            return Entry::large(key, Bytes::copy_from_slice(value), deadline_ms);
        }
        let entry = Entry::allocate(Header(0).with_string_len(value.len()), key, deadline_ms);
        // SAFETY: the layout has room for `value.len()` bytes after the key.
        unsafe { ptr::copy_nonoverlapping(value.as_ptr(), entry.string_start(), value.len()) };
        entry
    }

    /// As [`Entry::string`], but a large `value` is kept and not copied. It should fill its allocation, since only its
    /// length counts as memory in use.
    pub fn from_bytes(key: &[u8], value: Bytes, deadline_ms: Option<u64>) -> Entry {
        match value.len() {
            Entry::LARGE_STRING_BYTES.. => Entry::large(key, value, deadline_ms),
            _ => Entry::string(key, &value, deadline_ms),
        }
    }

    /// Writes everything but the value, which the caller writes before the entry is used or dropped.
    #[inline]
    fn allocate(header: Header, key: &[u8], deadline_ms: Option<u64>) -> Entry {
        let long_key_len = u32::try_from(key.len()).expect("a key is shorter than the query buffer");
        let header = Header(header.0 | (key.len().min(LONG_KEY) as u64) << Header::KEY_LEN_SHIFT)
            .with(Header::HAS_DEADLINE, deadline_ms.is_some());
        let layout = header.layout(key.len());
        // SAFETY: the layout is not empty, and every offset written comes from the header that sized it.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout)).unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast::<Header>().write(header);
            if key.len() >= LONG_KEY {
                start.add(header.key_len_offset()).cast::<u32>().write(long_key_len);
            }
            ptr::copy_nonoverlapping(key.as_ptr(), start.add(header.key_offset()).as_ptr(), key.len());
            if let Some(deadline_ms) = deadline_ms {
                start.add(header.deadline_offset(key.len())).cast::<u64>().write_unaligned(deadline_ms);
            }
            Entry(ShortPointer::new(start))
        }
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: every allocation starts with an aligned header.
        unsafe { self.0.get().cast::<Header>().read() }
    }

    #[inline]
    fn key_len(&self) -> usize {
        let header = self.header();
        match header.short_key_len() {
            // SAFETY: `allocate` wrote the length there, at a multiple of eight.
            LONG_KEY => unsafe { self.0.get().add(header.key_len_offset()).cast::<u32>().read() as usize },
            len => len,
        }
    }

    #[inline]
    fn string_start(&self) -> *mut u8 {
        self.0.get().as_ptr().wrapping_add(self.header().key_offset() + self.key_len())
    }

    /// # Safety
    /// The header must describe the allocation and what is in it.
    #[inline]
    unsafe fn set_header(&mut self, header: Header) {
        // SAFETY: every allocation starts with an aligned header, which is ours to write.
        unsafe { self.0.get().cast::<Header>().write(header) }
    }

    /// Resizes the allocation for `header`, which differs only in its string length and flags.
    /// String bytes beyond the old length are left for the caller to write.
    #[inline]
    fn reshape(&mut self, header: Header, deadline_ms: Option<u64>) {
        let key_len = self.key_len();
        let header = header.with(Header::HAS_DEADLINE, deadline_ms.is_some());
        let (old, new) = (self.header().layout(key_len), header.layout(key_len));
        // SAFETY: `old` is the allocation's layout, and the writes lie inside `new`. An object may be moved bytewise.
        unsafe {
            if old != new {
                let moved = alloc::realloc(self.0.get().as_ptr(), old, new.size());
                self.0 = ShortPointer::new(NonNull::new(moved).unwrap_or_else(|| alloc::handle_alloc_error(new)));
            }
            self.set_header(header);
            if let Some(deadline_ms) = deadline_ms {
                self.0.get().add(header.deadline_offset(key_len)).cast::<u64>().write_unaligned(deadline_ms);
            }
        }
    }

    #[inline]
    pub fn as_string(&self) -> Option<&[u8]> {
        let header = self.header();
        if header.has(Header::IS_OBJECT) {
            return self.large_string().map(|string| &string.bytes()[..]);
        }
        // SAFETY: a small string's bytes follow the key and are initialised.
        Some(unsafe { slice::from_raw_parts(self.string_start(), header.string_len()) })
    }

    /// A handle to a large string, which copies nothing and keeps these bytes whatever happens to the entry.
    /// There is none for a string below [`Entry::LARGE_STRING_BYTES`], or for another type.
    #[inline]
    pub fn shared_string(&self) -> Option<Bytes> {
        self.large_string().map(|string| string.bytes().clone())
    }

    /// Replaces a string, in place where the size allows. Panics on an object.
    #[inline]
    pub fn set_string(&mut self, value: &[u8], deadline_ms: Option<u64>) {
        if self.header().has(Header::IS_OBJECT) || value.len() >= Entry::LARGE_STRING_BYTES {
            return self.replace_string(Entry::string(self.key(), value, deadline_ms));
        }
        self.reshape(self.header().with_string_len(value.len()).with(Header::IS_ROOMY, false), deadline_ms);
        // SAFETY: `reshape` made room for `value.len()` bytes, and `value` cannot borrow from `self`.
        unsafe { ptr::copy_nonoverlapping(value.as_ptr(), self.string_start(), value.len()) };
    }

    /// Replaces a small string by one of its length, if neither has a deadline. Nothing but the bytes changes then.
    #[inline(always)]
    pub fn try_overwrite(&mut self, value: &[u8]) -> bool {
        const SHAPE: u64 = Header::STRING_LEN | Header::HAS_DEADLINE | Header::IS_OBJECT | Header::IS_ROOMY;
        let fits = self.header().0 & SHAPE == value.len() as u64 && value.len() < Entry::LARGE_STRING_BYTES;
        if fits {
            // SAFETY: the string has that length, and `value` cannot borrow from `self`.
            unsafe { ptr::copy_nonoverlapping(value.as_ptr(), self.string_start(), value.len()) };
        }
        fits
    }

    /// Starts loading the rest of an entry whose start is at hand.
    #[inline]
    pub fn prefetch_value(&self) {
        const LINE_BYTES: usize = 64;
        let header = self.header();
        let len =
            (header.key_len_offset() + header.short_key_len() + header.string_len()).min(PREFETCHED_VALUE_BYTES_MAX);
        let mut offset = PREFETCHED_BYTES;
        while offset < len {
            offset = len.min(offset + LINE_BYTES);
            prefetch(self.0.get().as_ptr().wrapping_add(offset - 1));
        }
    }

    fn replace_string(&mut self, mut new: Entry) {
        assert!(self.as_string().is_some(), "the entry holds an object");
        new.set_access(self.access());
        new.set_marked(self.is_marked());
        *self = new;
    }

    /// Cuts a string to `len` bytes or pads it with zeros, and lets `edit` change it. That takes amortised constant
    /// time for each byte added, unless a [handle](Self::shared_string) to the string lives. Panics on an object.
    ///
    /// `edit` may change only the new bytes and those in the `touched` ranges: a running snapshot keeps just those.
    pub fn edit_string<R>(
        &mut self,
        len: usize,
        touched: impl IntoIterator<Item = Range<usize>>,
        edit: impl FnOnce(&mut [u8]) -> R,
    ) -> R {
        let old = self.as_string().expect("the entry holds an object");
        let (old_len, is_large, deadline_ms) = (old.len(), len >= Entry::LARGE_STRING_BYTES, self.deadline_ms());
        match (self.large_string().is_some(), is_large) {
            (false, true) => self.replace_string(Entry::large(self.key(), Bytes::copy_from_slice(old), deadline_ms)),
            (true, false) => self.replace_string(Entry::string(self.key(), &old[..len], deadline_ms)),
            _ => {}
        }
        if is_large {
            self.reshape(self.header().with(Header::IS_ROOMY, true), deadline_ms);
            return self.large_string_mut().expect("the string is large").edit(len, touched, edit);
        }
        self.reshape(self.header().with_string_len(len).with(Header::IS_ROOMY, true), deadline_ms);
        // SAFETY: `reshape` made room for `len` bytes, and those beyond `old_len` are zeroed before they are read.
        edit(unsafe {
            if len > old_len {
                self.string_start().add(old_len).write_bytes(0, len - old_len);
            }
            slice::from_raw_parts_mut(self.string_start(), len)
        })
    }

    pub(crate) fn freeze_string(&mut self) -> Option<FrozenString> {
        self.large_string_mut().map(large_string::LargeString::freeze)
    }

    /// Whether the string has been edited in place, which Redis reports as the `raw` encoding.
    pub fn is_edited_string(&self) -> bool {
        self.header().has(Header::IS_ROOMY)
    }

    /// The last Unix millisecond in which the key is alive.
    #[inline]
    pub fn deadline_ms(&self) -> Option<u64> {
        let header = self.header();
        // SAFETY: the flag says that a deadline stands at this offset.
        header
            .has(Header::HAS_DEADLINE)
            .then(|| unsafe { self.0.get().add(header.deadline_offset(self.key_len())).cast::<u64>().read_unaligned() })
    }

    pub fn set_deadline_ms(&mut self, deadline_ms: Option<u64>) {
        self.reshape(self.header(), deadline_ms);
    }

    /// When the key was last used, in a unit that the keyspace chooses.
    #[inline]
    pub fn access(&self) -> u32 {
        (self.header().0 >> Header::ACCESS_SHIFT) as u32
    }

    #[inline]
    pub fn set_access(&mut self, access: u32) {
        let rest = self.header().0 & ((1 << Header::ACCESS_SHIFT) - 1);
        // SAFETY: the header's layout fields stay as they are.
        unsafe { self.set_header(Header(rest | u64::from(access) << Header::ACCESS_SHIFT)) };
    }

    /// A flag for the keyspace's own use.
    #[inline]
    pub fn is_marked(&self) -> bool {
        self.header().has(Header::IS_MARKED)
    }

    #[inline]
    pub fn set_marked(&mut self, is_marked: bool) {
        // SAFETY: the header's layout fields stay as they are.
        unsafe { self.set_header(self.header().with(Header::IS_MARKED, is_marked)) };
    }

    /// The name that TYPE gives.
    pub fn type_name(&self) -> &'static str {
        self.as_object().map_or("string", Value::type_name)
    }

    /// Bytes allocated for the key and its value, in constant time.
    #[inline(always)]
    pub fn heap_bytes(&self) -> usize {
        self.header().layout(self.key_len()).size() + self.object_heap_bytes()
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        // SAFETY: `allocate` copied the key to this offset.
        unsafe { slice::from_raw_parts(self.0.get().add(self.header().key_offset()).as_ptr(), self.key_len()) }
    }

    #[inline]
    fn prefetch(&self) {
        // A short key with its value often lies across two cache lines.
        prefetch(self.0.get().as_ptr());
        prefetch(self.0.get().as_ptr().wrapping_add(PREFETCHED_BYTES - 1));
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let layout = self.header().layout(self.key_len());
        // SAFETY: the value is dropped once, and the allocation was made or last resized with this layout.
        unsafe {
            if self.header().has(Header::IS_OBJECT) {
                self.drop_object();
            }
            alloc::dealloc(self.0.get().as_ptr(), layout);
        }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.key().escape_ascii(), self.type_name())
    }
}

impl Relocate for Entry {
    fn relocate(&mut self, relocation: &mut Relocation) {
        let layout = self.header().layout(self.key_len());
        // SAFETY: the allocation has this layout, and the entry is the only pointer to it.
        self.0 = ShortPointer::new(unsafe { relocation.allocation(self.0.get(), layout) });
        if self.header().has(Header::IS_OBJECT) {
            self.relocate_object(relocation);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(rng: &mut fastrand::Rng) -> Vec<u8> {
        let len = [rng.usize(..20), rng.usize(120..135), rng.usize(..2000), rng.usize(16_380..16_390)][rng.usize(..4)];
        let mut bytes = vec![0; len];
        rng.fill(&mut bytes);
        bytes
    }

    #[test]
    fn a_string_entry_matches_a_plain_model() {
        for seed in 0..200 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut key, mut value, mut deadline_ms, mut access) = (bytes(rng), bytes(rng), None, 0);
            let mut entry = Entry::string(&key, &value, deadline_ms);
            for _ in 0..40 {
                match rng.u8(..5) {
                    0 => {
                        (value, deadline_ms) = (bytes(rng), rng.bool().then(|| rng.u64(..)));
                        entry.set_string(&value, deadline_ms);
                    }
                    1 => {
                        let (handle, old) = (entry.shared_string().filter(|_| rng.bool()), value.clone());
                        value.resize([rng.usize(1..3000), rng.usize(16_000..20_000)][rng.usize(..2)], 0);
                        value[0] = rng.u8(..);
                        entry.edit_string(value.len(), Some(0..1), |string| string[0] = value[0]);
                        assert!(entry.is_edited_string() && handle.is_none_or(|handle| handle == old));
                    }
                    2 => {
                        deadline_ms = rng.bool().then(|| rng.u64(..));
                        entry.set_deadline_ms(deadline_ms);
                    }
                    3 => {
                        access = rng.u32(..Entry::ACCESS_MODULUS);
                        entry.set_access(access);
                    }
                    _ => {
                        (key, access) = (bytes(rng), 0);
                        entry = entry.renamed(&key);
                    }
                }
                let seen = (entry.key(), entry.as_string(), entry.deadline_ms(), entry.access());
                assert_eq!(seen, (&key[..], Some(&value[..]), deadline_ms, access), "seed {seed}");
                assert_eq!(entry.shared_string().is_some(), value.len() >= Entry::LARGE_STRING_BYTES);
                assert!(entry.as_object().is_none() && entry.heap_bytes() > key.len() + value.len());
            }
        }
    }

    #[test]
    fn a_large_string_is_shared_and_appended_to_without_copies() {
        let mut entry = Entry::string(b"key", &[7; Entry::LARGE_STRING_BYTES], None);
        let place = |entry: &Entry| entry.as_string().unwrap().as_ptr();
        assert_eq!(place(&entry.copied(b"copy")), place(&entry));
        let mut moves = 0;
        for len in Entry::LARGE_STRING_BYTES..2 * Entry::LARGE_STRING_BYTES {
            let before = entry.shared_string().unwrap().as_ptr();
            assert_eq!(before, place(&entry));
            entry.edit_string(len + 1, None, |string| string[len] = 1);
            moves += usize::from(before != place(&entry));
        }
        assert!(moves <= 7, "it moved {moves} times");
    }
}
