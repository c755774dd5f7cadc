//! A string in a reference-counted allocation of its own, which replies and snapshots hold without copying it.
//!
//! Commands need a string in one piece, so it cannot be shared by chunk. An edit during a snapshot is made in place all
//! the same, and first gives the snapshot the old contents of the pages that it touches.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};

use bytes::{Bytes, BytesMut};

use crate::{Relocate, Relocation};

const PAGE_BYTES: usize = 256;
const NO_PANIC: &str = "a panic stops the process";

pub(super) struct LargeString {
    bytes: Bytes,
    /// The size of the allocation, which `Bytes` does not tell.
    capacity: usize,
    frozen: Weak<Mutex<Pages>>,
}

/// What a large string held at one moment.
pub struct FrozenString {
    /// The lock is held for one edit, or for the copying of one part.
    pages: Arc<Mutex<Pages>>,
    len: usize,
}

struct Pages {
    /// The string as its last edit left it.
    live: Bytes,
    /// The old contents of the pages that have been touched, by their numbers.
    preserved: BTreeMap<usize, Box<[u8]>>,
    len: usize,
}

impl Pages {
    fn numbers(&self, bytes: Range<usize>) -> Range<usize> {
        let end = bytes.end.min(self.len);
        if bytes.start < end { bytes.start / PAGE_BYTES..end.div_ceil(PAGE_BYTES) } else { 0..0 }
    }

    fn extent(&self, number: usize) -> Range<usize> {
        number * PAGE_BYTES..self.len.min((number + 1) * PAGE_BYTES)
    }

    fn preserve(&mut self, bytes: Range<usize>) {
        for number in self.numbers(bytes) {
            let extent = self.extent(number);
            self.preserved.entry(number).or_insert_with(|| self.live[extent].into());
        }
    }
}

impl FrozenString {
    /// It is never zero.
    pub fn byte_len(&self) -> usize {
        self.len
    }

    /// Appends a part of the string to `out`.
    pub fn read(&self, part: Range<usize>, out: &mut Vec<u8>) {
        let pages = self.pages.lock().expect(NO_PANIC);
        let mut next = part.start;
        for (&number, page) in pages.preserved.range(pages.numbers(part.clone())) {
            let extent = pages.extent(number);
            let (start, end) = (extent.start.max(next), extent.end.min(part.end));
            out.extend_from_slice(if next < start { &pages.live[next..start] } else { &[] });
            out.extend_from_slice(&page[start - extent.start..end - extent.start]);
            next = end;
        }
        out.extend_from_slice(if next < part.end { &pages.live[next..part.end] } else { &[] });
    }
}

impl LargeString {
    pub(super) fn new(bytes: Bytes) -> LargeString {
        LargeString { capacity: bytes.len(), bytes, frozen: Weak::new() }
    }

    #[inline]
    pub(super) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.capacity
    }

    pub(super) fn freeze(&mut self) -> FrozenString {
        let len = self.bytes.len();
        let pages = Arc::new(Mutex::new(Pages { live: self.bytes.clone(), preserved: BTreeMap::new(), len }));
        self.frozen = Arc::downgrade(&pages);
        FrozenString { pages, len }
    }

    /// As [`Entry::edit_string`](super::Entry::edit_string).
    pub(super) fn edit<R>(
        &mut self,
        len: usize,
        touched: impl IntoIterator<Item = Range<usize>>,
        edit: impl FnOnce(&mut [u8]) -> R,
    ) -> R {
        let Some(pages) = self.frozen.upgrade() else { return self.edit_in_place(len, edit) };
        let mut pages = pages.lock().expect(NO_PANIC);
        let cut_off = len..self.bytes.len();
        touched.into_iter().chain([cut_off]).for_each(|bytes| pages.preserve(bytes));
        // The snapshot lets go for the moment, or the edit would find the string shared.
        pages.live = Bytes::new();
        let result = self.edit_in_place(len, edit);
        pages.live = self.bytes.clone();
        result
    }

    /// The string is copied only if it is shared, or has outgrown its allocation.
    fn edit_in_place<R>(&mut self, len: usize, edit: impl FnOnce(&mut [u8]) -> R) -> R {
        let moved = |old: &[u8]| {
            let mut buffer = BytesMut::with_capacity(if len > old.len() { len + len / 8 } else { len });
            buffer.extend_from_slice(&old[..len.min(old.len())]);
            buffer
        };
        let mut buffer = match std::mem::take(&mut self.bytes).try_into_mut() {
            Ok(buffer) if len <= buffer.capacity() => buffer,
            Ok(outgrown) => moved(&outgrown),
            Err(shared) => moved(&shared),
        };
        buffer.resize(len, 0);
        let result = edit(&mut buffer);
        (self.capacity, self.bytes) = (buffer.capacity(), buffer.freeze());
        result
    }
}

impl Relocate for LargeString {
    fn relocate(&mut self, relocation: &mut Relocation) {
        if self.bytes.is_unique() {
            relocation.renew(self.bytes.as_ptr().addr(), self.capacity, || {
                let mut buffer = BytesMut::with_capacity(self.capacity);
                buffer.extend_from_slice(&self.bytes);
                self.bytes = buffer.freeze();
                self.bytes.as_ptr().addr()
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frozen_string_stays_as_it_was() {
        for seed in 0..40 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut model: Vec<u8> = (0..rng.usize(1..9000)).map(|_| rng.u8(..)).collect();
            let mut string = LargeString::new(model.clone().into());
            let mut frozen = vec![(string.freeze(), model.clone())];
            for _ in 0..30 {
                model.resize(if rng.u8(..6) == 0 { rng.usize(1..9000) } else { model.len() }, 0);
                let start = rng.usize(..model.len());
                let (touched, byte) = (start..model.len().min(start + rng.usize(..1500)), rng.u8(..));
                model[touched.clone()].fill(byte);
                string.edit(model.len(), Some(touched.clone()), |bytes| bytes[touched].fill(byte));
                assert_eq!(string.bytes()[..], model);
                if rng.u8(..20) == 0 {
                    frozen.push((string.freeze(), model.clone()));
                }
                for (frozen, model) in &frozen {
                    let (middle, mut seen) = (rng.usize(..=model.len()), Vec::new());
                    [0..middle, middle..frozen.byte_len()].into_iter().for_each(|part| frozen.read(part, &mut seen));
                    assert_eq!(&seen, model, "seed {seed}");
                }
            }
        }
    }
}
