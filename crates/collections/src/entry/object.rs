//! The object in an entry. It takes only its own type's size, because the header tells which type that is.
//!
//! While a snapshot shares it, its place holds an `Arc` of it instead.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::{alloc, ptr};

use bytes::Bytes;

use super::large_string::LargeString;
use super::{ALIGN, Entry, HEADER_BYTES, Header};
use crate::stream::Stream;
use crate::value::with_type;
use crate::{Hash, Keyed, List, Object, Set, SortedSet, Value};

/// An object has no string length, and uses those bits for its size (16), its kind (8) and a flag.
impl Header {
    const KIND_SHIFT: u32 = 16;
    const IS_SHARED: u64 = 1 << 24;
    /// The place holds a [`LargeString`], which has no kind.
    const IS_LARGE_STRING: u64 = 1 << 25;

    fn of<T: Object>() -> Header {
        const { assert!(align_of::<T>() == ALIGN && size_of::<Arc<T>>() <= size_of::<T>() && size_of::<T>() < 1 << 16) };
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

    /// What the object or large string has allocated.
    #[inline]
    pub(super) fn object_heap_bytes(&self) -> usize {
        if !self.header().has(Header::IS_OBJECT) {
            return 0;
        }
        self.as_object().map_or_else(|| self.large_string().map_or(0, LargeString::heap_bytes), Value::heap_bytes)
    }

    #[inline]
    fn place<T>(&self) -> *mut T {
        self.0.as_ptr().wrapping_add(HEADER_BYTES).cast()
    }

    #[inline]
    pub fn as_object(&self) -> Option<Value<'_>> {
        let is_shared = self.header().has(Header::IS_SHARED);
        // SAFETY: the header says what the place holds.
        Some(with_type!(self.header().kind()?, T => unsafe {
            T::as_value(if is_shared { &*self.place::<Arc<T>>() } else { &*self.place::<T>() })
        }))
    }

    /// The object, if it has this type. A shared one is copied first, unless its other owner has gone.
    #[inline]
    pub fn object_mut<T: Object>(&mut self) -> Option<&mut T> {
        if self.header().kind() != Some(T::KIND as u8) {
            return None;
        }
        // SAFETY: the kind is `T`'s, the place holds the object itself once it is unshared, and `self` is exclusive.
        unsafe {
            if self.header().has(Header::IS_SHARED) {
                self.unshare::<T>();
            }
            Some(&mut *self.place::<T>())
        }
    }

    /// # Safety
    /// The place must hold an `Arc<T>`.
    #[cold]
    unsafe fn unshare<T: Object>(&mut self) {
        // SAFETY: the `Arc` is moved out only after all that can panic, and the flag follows the place.
        unsafe {
            let object = std::mem::take(Arc::make_mut(&mut *self.place::<Arc<T>>()));
            let emptied = self.place::<Arc<T>>().read();
            self.place::<T>().write(object);
            self.set_header(self.header().with(Header::IS_SHARED, false));
            drop(emptied);
        }
    }

    /// A copy that shares the object's memory. A later change to a list copies only the chunk that it touches. A change
    /// to another object copies all of it, if the copy still lives.
    pub fn share(&mut self) -> Entry {
        if let Some(list) = self.object_mut::<List>().map(List::share) {
            return Entry::object(self.key(), list, self.deadline_ms());
        }
        let Some(kind) = self.header().kind() else { return self.copied(self.key()) };
        // SAFETY: the header says what the place holds, and the flag is set in each entry whose place gets an `Arc`.
        with_type!(kind, T => unsafe {
            if !self.header().has(Header::IS_SHARED) {
                self.place::<Arc<T>>().write(Arc::new(self.place::<T>().read()));
                self.set_header(self.header().with(Header::IS_SHARED, true));
            }
            let copy = Entry::allocate(Header::of::<T>().with(Header::IS_SHARED, true), self.key(), self.deadline_ms());
            copy.place::<Arc<T>>().write(Arc::clone(&*self.place::<Arc<T>>()));
            copy
        })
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
            alloc::dealloc(old.0.as_ptr(), header.layout(old.key_len()));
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

    /// # Safety
    /// The object, if there is one, must not be used again.
    pub(super) unsafe fn drop_object(&mut self) {
        if self.header().is_large_string() {
            // SAFETY: the header says what the place holds.
            return unsafe { self.place::<LargeString>().drop_in_place() };
        }
        let Some(kind) = self.header().kind() else { return };
        // SAFETY: the header says what the place holds.
        with_type!(kind, T => unsafe {
            match self.header().has(Header::IS_SHARED) {
                true => self.place::<Arc<T>>().drop_in_place(),
                false => self.place::<T>().drop_in_place(),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::End;

    /// Checks an entry, and every copy that was shared from it, against the length that each should have.
    fn matches_a_count<T: Object>(add: fn(&mut T, &[u8]), len: fn(&T) -> usize) {
        let rng = &mut fastrand::Rng::with_seed(T::KIND as u64);
        let (mut key, mut deadline_ms, mut count) = (b"key".to_vec(), None, 0);
        let (mut entry, mut shared) = (Entry::object(&key, T::default(), None), Vec::new());
        for step in 0..2000 {
            match rng.u8(..8) {
                0 => shared.push((entry.share(), count)),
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
    fn objects_survive_deadlines_renames_copies_and_sharing() {
        matches_a_count(|list: &mut List, element| list.push(End::Back, element), List::len);
        matches_a_count(|set: &mut Set, member| _ = set.insert(member), Set::len);
        matches_a_count(|hash: &mut Hash, field| _ = hash.insert(field, b"value"), Hash::len);
        matches_a_count(|set: &mut SortedSet, member| _ = set.insert(member, 1.0), SortedSet::len);
    }
}
