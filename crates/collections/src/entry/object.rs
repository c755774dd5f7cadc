//! The object in an entry. It takes only its own type's size, because the header tells which type that is.

use std::mem::ManuallyDrop;
use std::{alloc, ptr};

use bytes::Bytes;

use super::large_string::LargeString;
use super::{ALIGN, Entry, HEADER_BYTES, Header};
use crate::value::{Kind, with_type};
use crate::{Object, Relocate, Relocation, Value};

/// An object has no string length, and uses those bits for its size (16), its kind (8) and a flag.
impl Header {
    const KIND_SHIFT: u32 = 16;
    /// The place holds a [`LargeString`], which has no kind.
    const IS_LARGE_STRING: u64 = 1 << 24;

    pub(super) fn of<T: Object>() -> Header {
        const { assert!(align_of::<T>() == ALIGN && size_of::<T>() < 1 << 16) };
        Header(Self::IS_OBJECT | (T::KIND as u64) << Self::KIND_SHIFT | size_of::<T>() as u64)
    }

    #[inline]
    pub(super) fn object_bytes(self) -> usize {
        if self.has(Self::IS_OBJECT) { usize::from(self.0 as u16) } else { 0 }
    }

    #[inline]
    fn kind(self) -> Option<u8> {
        (self.0 & (Self::IS_OBJECT | Self::IS_LARGE_STRING) == Self::IS_OBJECT)
            .then_some((self.0 >> Self::KIND_SHIFT) as u8)
    }

    /// A small string's length never reaches this bit.
    #[inline]
    fn is_large_string(self) -> bool {
        const { assert!(Entry::LARGE_STRING_BYTES as u64 <= Self::IS_LARGE_STRING) };
        self.has(Self::IS_LARGE_STRING)
    }
}

impl Entry {
    #[inline]
    pub fn object<T: Object>(key: &[u8], object: T, deadline_ms: Option<u64>) -> Entry {
        let entry = Entry::allocate(Header::of::<T>(), key, deadline_ms);
        // SAFETY: the header has made room for an aligned `T`.
        unsafe { entry.place::<T>().write(object) };
        entry
    }

    pub(super) fn large(key: &[u8], value: Bytes, deadline_ms: Option<u64>) -> Entry {
        let header = Header(Header::IS_OBJECT | Header::IS_LARGE_STRING | size_of::<LargeString>() as u64);
        let entry = Entry::allocate(header, key, deadline_ms);
        // SAFETY: the header has made room for an aligned `LargeString`.
        unsafe { entry.place::<LargeString>().write(LargeString::new(value)) };
        entry
    }

    #[inline]
    pub(super) fn large_string(&self) -> Option<&LargeString> {
        // SAFETY: the header says what the place holds.
        self.header().is_large_string().then(|| unsafe { &*self.place() })
    }

    pub(super) fn large_string_mut(&mut self) -> Option<&mut LargeString> {
        // SAFETY: the header says what the place holds, and `self` is exclusive.
        self.header().is_large_string().then(|| unsafe { &mut *self.place() })
    }

    /// As [`Entry::heap_bytes`], for a caller that has the entry's object at hand.
    #[inline(always)]
    pub fn heap_bytes_with(&self, value: Value) -> usize {
        self.header().layout(self.key_len()).size() + value.heap_bytes()
    }

    /// What the object or large string has allocated.
    #[inline]
    pub(super) fn object_heap_bytes(&self) -> usize {
        if !self.header().has(Header::IS_OBJECT) {
            return 0;
        }
        self.as_object().map_or_else(|| self.large_string().map_or(0, LargeString::heap_bytes), Value::heap_bytes)
    }

    #[inline]
    pub(super) fn place<T>(&self) -> *mut T {
        self.0.get().as_ptr().wrapping_add(HEADER_BYTES).cast()
    }

    /// The object, if it has this type.
    #[inline(always)]
    pub fn object_ref<T: Object>(&self) -> Option<&T> {
        // SAFETY: the kind is `T`'s.
        (self.header().kind() == Some(T::KIND as u8)).then(|| unsafe { &*self.place::<T>() })
    }

    #[inline]
    pub fn as_object(&self) -> Option<Value<'_>> {
        // SAFETY: the header says what the place holds.
        Some(with_type!(self.header().kind()?, T => unsafe { T::as_value(&*self.place::<T>()) }))
    }

    /// The object, if it has this type.
    #[inline]
    pub fn object_mut<T: Object>(&mut self) -> Option<&mut T> {
        if T::KIND as u8 == Kind::Hash as u8 {
            self.detach_hash();
        }
        // SAFETY: the kind is `T`'s, and `self` is exclusive.
        (self.header().kind() == Some(T::KIND as u8)).then(|| unsafe { &mut *self.place::<T>() })
    }

    /// The same value and deadline under another key.
    pub fn renamed(self, key: &[u8]) -> Entry {
        let header = self.header();
        if !header.has(Header::IS_OBJECT) {
            return self.copied(key);
        }
        let renamed =
            Entry::allocate(Header(header.0 & (Header::IS_OBJECT | Header::STRING_LEN)), key, self.deadline_ms());
        let old = ManuallyDrop::new(self);
        // SAFETY: both headers describe the same place. Its contents move, so the old allocation is freed without them.
        unsafe {
            ptr::copy_nonoverlapping(old.place::<u8>(), renamed.place(), header.object_bytes());
            alloc::dealloc(old.0.get().as_ptr(), header.layout(old.key_len()));
        }
        renamed
    }

    /// A copy of the value and deadline under another key.
    pub fn copied(&self, key: &[u8]) -> Entry {
        if let Some(bytes) = self.shared_string() {
            return Entry::large(key, bytes, self.deadline_ms());
        }
        let Some((kind, value)) = self.header().kind().zip(self.as_object()) else {
            return Entry::string(key, self.as_string().unwrap_or_default(), self.deadline_ms());
        };
        with_type!(kind, T => Entry::object(key, T::of(value).expect("it is of this kind").clone(), self.deadline_ms()))
    }

    pub(super) fn relocate_object(&mut self, relocation: &mut Relocation) {
        match self.header().kind() {
            // SAFETY: the header says what the place holds. An embedded hash has no allocation, and so does not change.
            Some(kind) => with_type!(kind, T => unsafe { (*self.place::<T>()).relocate(relocation) }),
            None => self.large_string_mut().into_iter().for_each(|string| string.relocate(relocation)),
        }
    }

    /// # Safety
    /// The object, if there is one, must not be used again.
    pub(super) unsafe fn drop_object(&mut self) {
        if self.header().is_large_string() {
            // SAFETY: the header says what the place holds.
            return unsafe { self.place::<LargeString>().drop_in_place() };
        }
        let Some(kind) = self.header().kind() else { return };
        // SAFETY: the header says what the place holds.
        with_type!(kind, T => unsafe { self.place::<T>().drop_in_place() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stream::Stream;
    use crate::{End, Hash, Keyed, List, Set, SortedSet};

    /// Checks an entry, and every copy that was made of it, against the length that each should have.
    fn matches_a_count<T: Object>(add: fn(&mut T, &[u8]), len: fn(&T) -> usize) {
        let rng = &mut fastrand::Rng::with_seed(T::KIND as u64);
        let (mut key, mut deadline_ms, mut count) = (b"key".to_vec(), None, 0);
        let (mut entry, mut shared) = (Entry::object(&key, T::default(), None), Vec::new());
        for step in 0..600 {
            match rng.u8(..8) {
                0 => shared.push((entry.copied(&key), count)),
                1 => shared.clear(),
                2 => {
                    deadline_ms = rng.bool().then(|| rng.u64(..));
                    entry.set_deadline_ms(deadline_ms);
                }
                3 => {
                    key = vec![b'k'; rng.usize(..200)];
                    entry = if rng.u8(..8) == 0 { entry.copied(&key) } else { entry.renamed(&key) };
                }
                _ => {
                    add(entry.object_mut().unwrap(), format!("element {step}").as_bytes());
                    count += 1;
                }
            }
            assert_eq!((entry.key(), entry.as_string(), entry.deadline_ms()), (&key[..], None, deadline_ms));
            assert!(entry.object_mut::<Stream>().is_none());
            for (entry, count) in shared.iter().map(|(copy, count)| (copy, *count)).chain([(&entry, count)]) {
                assert_eq!(entry.as_object().and_then(T::of).map(len), Some(count));
            }
        }
    }

    #[test]
    fn objects_survive_deadlines_renames_and_copies() {
        matches_a_count(|list: &mut List, element| list.push(End::Back, element), List::len);
        matches_a_count(|set: &mut Set, member| _ = set.insert(member), Set::len);
        matches_a_count(|hash: &mut Hash, field| _ = hash.insert(field, b"value"), Hash::len);
        matches_a_count(|set: &mut SortedSet, member| _ = set.insert(member, 1.0), SortedSet::len);
    }
}
