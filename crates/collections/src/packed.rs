//! A sequence of byte strings in one buffer.
//!
//! An item is its length as a varint, its bytes, and the same varint reversed, so the buffer can be walked from
//! either end. Items are addressed by *offset*: bytes from the first item, as [`Iter::offset`] reports it.

mod needle;

use std::ops::Range;

pub(crate) use needle::Needle;

use crate::shared::Unshare;
use crate::{Relocate, Relocation};

/// Byte strings packed into one allocation, for collections small enough to search linearly.
#[derive(Clone, Default)]
pub struct Packed {
    /// The items fill `buffer[start..]`. The gap before them makes work at the front O(1).
    buffer: Vec<u8>,
    start: u32,
    len: u32,
}

/// One end of a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl Unshare for Packed {
    fn placeholder() -> Packed {
        Packed::default()
    }

    /// It keeps the capacity, which a list has counted.
    fn copy(&self) -> Packed {
        let mut buffer = Vec::with_capacity(self.buffer.capacity());
        buffer.extend_from_slice(&self.buffer);
        Packed { buffer, ..*self }
    }
}

impl Packed {
    pub(crate) fn with_capacity(capacity: usize) -> Packed {
        Packed::from_bytes(Vec::with_capacity(capacity), 0)
    }

    /// Takes the [`bytes`](Self::bytes) of `len` items.
    pub(crate) fn from_bytes(buffer: Vec<u8>, len: usize) -> Packed {
        Packed { buffer, start: 0, len: len as u32 }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[self.start as usize..]
    }

    /// The bytes that an item of `item_len` bytes takes in the buffer.
    #[inline]
    pub(crate) fn encoded_len(item_len: usize) -> usize {
        item_len + 2 * varint_len(item_len as u64)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The bytes that the items take, which is also the offset just past the last one.
    #[inline]
    pub(crate) fn byte_len(&self) -> usize {
        self.buffer.len() - self.start as usize
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.buffer.capacity()
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        self.iter_from(0)
    }

    /// The items from the one at `offset` on.
    #[inline]
    pub(crate) fn iter_from(&self, offset: usize) -> Iter<'_> {
        Iter { bytes: &self.buffer[self.start as usize + offset..], offset }
    }

    /// The offset of item number `index`, found from the nearer end. `len()` gives `byte_len()`.
    pub(crate) fn offset_of(&self, index: usize) -> usize {
        let mut items = self.iter();
        if index <= self.len() / 2 {
            items.by_ref().take(index).for_each(drop);
            items.offset()
        } else {
            items.by_ref().rev().take(self.len() - index).for_each(drop);
            items.end_offset()
        }
    }

    #[inline]
    pub(crate) fn peek(&self, end: End) -> Option<&[u8]> {
        match end {
            End::Front => self.iter().next(),
            End::Back => self.iter().next_back(),
        }
    }

    #[inline]
    pub fn push_back(&mut self, item: &[u8]) {
        self.push_back_with(item.len(), |buffer| buffer.extend_from_slice(item));
    }

    /// Adds the item that `write` appends to the buffer, which must be `len` bytes long.
    #[inline]
    pub(crate) fn push_back_with(&mut self, len: usize, write: impl FnOnce(&mut Vec<u8>)) {
        self.grow_by(Self::encoded_len(len));
        let end = self.buffer.len() + Self::encoded_len(len);
        if len < 0x80 {
            self.buffer.push(len as u8);
            write(&mut self.buffer);
            self.buffer.push(len as u8);
        } else {
            write_varint(|byte| self.buffer.push(byte), len as u64);
            write(&mut self.buffer);
            let trailer = self.buffer.len();
            write_varint(|byte| self.buffer.push(byte), len as u64);
            self.buffer[trailer..].reverse();
        }
        debug_assert_eq!(self.buffer.len(), end);
        self.len += 1;
    }

    /// Adds an item at one end. At the front this moves the other items, unless there is [`room`](Self::room).
    #[inline]
    pub(crate) fn push(&mut self, end: End, item: &[u8]) {
        if end == End::Back {
            return self.push_back(item);
        }
        let start = self.start as usize;
        let Some(new_start) = start.checked_sub(Self::encoded_len(item.len())) else {
            return self.insert(0, &[item]);
        };
        encode(&mut self.buffer[new_start..start], item);
        self.start = new_start as u32;
        self.len += 1;
    }

    /// Removes the item at one end in O(1), and shows it to `read`.
    #[inline]
    pub(crate) fn pop<R>(&mut self, end: End, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        let item = self.peek(end)?;
        let size = Self::encoded_len(item.len());
        let result = read(item);
        match end {
            End::Front => self.start += size as u32,
            End::Back => self.buffer.truncate(self.buffer.len() - size),
        }
        self.len -= 1;
        Some(result)
    }

    /// Its only item, in the buffer that it has.
    pub(crate) fn into_only_item(self) -> bytes::Bytes {
        assert!(self.len == 1);
        let len = self.peek(End::Front).map_or(0, <[u8]>::len);
        let start = self.start as usize + varint_len(len as u64);
        bytes::Bytes::from(self.buffer).slice(start..start + len)
    }

    /// Inserts `items` before the item at `offset`.
    pub(crate) fn insert(&mut self, offset: usize, items: &[&[u8]]) {
        self.splice(offset, 0, items);
    }

    /// Removes `count` items, starting with the one at `offset`.
    pub(crate) fn remove(&mut self, offset: usize, count: usize) {
        self.splice(offset, count, &[]);
    }

    /// Replaces `count` items, starting with the one at `offset`, by `items`.
    pub(crate) fn splice(&mut self, offset: usize, count: usize, items: &[&[u8]]) {
        let mut old = self.iter_from(offset);
        assert_eq!(old.by_ref().take(count).count(), count, "splice past the last item");
        let old_size = old.offset() - offset;
        let new_size: usize = items.iter().map(|item| Self::encoded_len(item.len())).sum();
        let mut at = self.resize_span(offset..offset + old_size, new_size);
        for item in items {
            let size = Self::encoded_len(item.len());
            encode(&mut self.buffer[at..at + size], item);
            at += size;
        }
        self.len = (self.len() - count + items.len()) as u32;
        if new_size < old_size && self.byte_len() < self.buffer.capacity() / 4 {
            self.shrink_to_fit();
        }
    }

    /// Moves the items from `offset` on into a new buffer.
    pub(crate) fn split_off(&mut self, offset: usize) -> Packed {
        let len = self.iter_from(offset).count() as u32;
        self.len -= len;
        Packed { buffer: self.buffer.split_off(self.start as usize + offset), start: 0, len }
    }

    /// Copies the items of `other` to the back.
    pub(crate) fn append(&mut self, other: &Packed) {
        self.grow_by(other.byte_len());
        self.buffer.extend_from_slice(other.iter().bytes);
        self.len += other.len;
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.lay_out(0, self.byte_len());
    }

    /// Removes all items, and keeps the buffer.
    pub(crate) fn clear(&mut self) {
        self.buffer.clear();
        (self.start, self.len) = (0, 0);
    }

    /// The bytes that can be pushed at `end` without moving anything.
    #[inline]
    pub(crate) fn room(&self, end: End) -> usize {
        match end {
            End::Front => self.start as usize,
            End::Back => self.buffer.capacity() - self.buffer.len(),
        }
    }

    /// Places the items `front_room` bytes into a buffer of `capacity` bytes.
    pub(crate) fn lay_out(&mut self, front_room: usize, capacity: usize) {
        let items = self.start as usize..self.buffer.len();
        let end = front_room + items.len();
        debug_assert!(end <= capacity);
        if capacity == self.buffer.capacity() {
            self.buffer.resize(end.max(items.end), 0);
            self.buffer.copy_within(items, front_room);
            self.buffer.truncate(end);
        } else {
            let mut buffer = Vec::with_capacity(capacity);
            buffer.resize(front_room, 0);
            buffer.extend_from_slice(&self.buffer[items]);
            self.buffer = buffer;
        }
        self.start = front_room as u32;
    }

    /// Makes the bytes at offsets `span` take `new_size` instead, and returns their place in the buffer.
    fn resize_span(&mut self, span: Range<usize>, new_size: usize) -> usize {
        if span.start == 0 && new_size <= span.len() {
            self.start += (span.len() - new_size) as u32;
        } else if new_size != span.len() {
            self.grow_by(new_size.saturating_sub(span.len()));
            let (start, old_end) = (self.start as usize, self.buffer.len());
            let new_end = old_end - span.len() + new_size;
            self.buffer.resize(new_end.max(old_end), 0);
            self.buffer.copy_within(start + span.end..old_end, start + span.start + new_size);
            self.buffer.truncate(new_end);
        }
        self.start as usize + span.start
    }

    /// Small collections are numerous, so they grow by an eighth, not by doubling.
    #[inline]
    fn grow_by(&mut self, extra: usize) {
        if self.room(End::Back) < extra {
            let size = self.byte_len();
            self.lay_out(0, (size + extra.max(size / 8)).next_multiple_of(16));
        }
    }
}

impl<'a> FromIterator<&'a [u8]> for Packed {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(items: I) -> Self {
        let mut packed = Packed::default();
        items.into_iter().for_each(|item| packed.push_back(item));
        packed
    }
}

impl std::fmt::Debug for Packed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.iter().map(String::from_utf8_lossy)).finish()
    }
}

/// The items of a [`Packed`], from either end.
#[derive(Clone, Default)]
pub struct Iter<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Iter<'a> {
    /// Takes the [`bytes`](Packed::bytes) of some items.
    pub(crate) fn over(bytes: &'a [u8]) -> Iter<'a> {
        Iter { bytes, offset: 0 }
    }

    pub(crate) fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// Moves past the first items for which `is_before` holds.
    #[inline]
    pub(crate) fn skip_leading(&mut self, is_before: impl Fn(&[u8]) -> bool) {
        let mut ahead = self.clone();
        while ahead.next().is_some_and(&is_before) {
            *self = ahead.clone();
        }
    }

    /// Moves past the last item for which `is_before` holds, which it looks for from the back.
    #[inline]
    pub(crate) fn skip_through_last(&mut self, is_before: impl Fn(&[u8]) -> bool) {
        let mut behind = self.clone();
        if let Some(item) = behind.rfind(|item| is_before(item)) {
            let passed = behind.bytes.len() + Packed::encoded_len(item.len());
            *self = Iter { bytes: &self.bytes[passed..], offset: self.offset + passed };
        }
    }

    /// The offset of the item that `next` would return.
    #[inline]
    pub(crate) fn offset(&self) -> usize {
        self.offset
    }

    /// The offset of the item that `next_back` last returned.
    #[inline]
    pub(crate) fn end_offset(&self) -> usize {
        self.offset + self.bytes.len()
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, header) = match *self.bytes.first()? {
            short @ ..0x80 => (u64::from(short), 1),
            _ => read_varint(self.bytes.iter()),
        };
        let (item, rest) = self.bytes.split_at(len as usize + 2 * header);
        self.bytes = rest;
        self.offset += item.len();
        Some(&item[header..header + len as usize])
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a [u8]> {
        let (len, header) = match *self.bytes.last()? {
            short @ ..0x80 => (u64::from(short), 1),
            _ => read_varint(self.bytes.iter().rev()),
        };
        let (rest, item) = self.bytes.split_at(self.bytes.len() - len as usize - 2 * header);
        self.bytes = rest;
        Some(&item[header..header + len as usize])
    }
}

/// Writes an item into a slot of exactly its encoded length.
#[inline]
fn encode(slot: &mut [u8], item: &[u8]) {
    let header = (slot.len() - item.len()) / 2;
    for i in 0..header {
        let more = if i + 1 < header { 0x80 } else { 0 };
        let byte = (item.len() >> (7 * i)) as u8 & 0x7f | more;
        slot[i] = byte;
        slot[slot.len() - 1 - i] = byte;
    }
    slot[header..header + item.len()].copy_from_slice(item);
}

#[inline]
pub(crate) fn varint_len(value: u64) -> usize {
    if value < 0x80 { 1 } else { value.ilog2() as usize / 7 + 1 }
}

#[inline]
pub(crate) fn write_varint(mut put: impl FnMut(u8), mut value: u64) {
    while value >= 0x80 {
        put(value as u8 | 0x80);
        value >>= 7;
    }
    put(value as u8);
}

/// Returns the value and the number of bytes that held it.
#[inline]
pub(crate) fn read_varint<'a>(bytes: impl Iterator<Item = &'a u8>) -> (u64, usize) {
    let mut value = 0;
    for (i, &byte) in bytes.enumerate() {
        value |= u64::from(byte & 0x7f) << (7 * i);
        if byte < 0x80 {
            return (value, i + 1);
        }
    }
    unreachable!("a packed buffer ends inside a length")
}

impl Relocate for Packed {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.buffer(&mut self.buffer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_like_a_vec() {
        for seed in 0..30 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut packed, mut model) = (Packed::default(), Vec::<Vec<u8>>::new());
            for _ in 0..300 {
                let item = vec![rng.u8(..); [0, 1, 9, 127, 128, 300, 16_384][rng.usize(..7)]];
                let index = rng.usize(..=model.len());
                match rng.u8(..7) {
                    0 => {
                        packed.push(End::Back, &item);
                        model.push(item);
                    }
                    1 => {
                        packed.push(End::Front, &item);
                        model.insert(0, item);
                    }
                    2 => assert_eq!(packed.pop(End::Back, <[u8]>::to_vec), model.pop()),
                    3 if !model.is_empty() => assert_eq!(packed.pop(End::Front, <[u8]>::to_vec), Some(model.remove(0))),
                    4 => {
                        let tail = packed.split_off(packed.offset_of(index));
                        assert_eq!(tail.len(), model.len() - index);
                        packed.append(&tail);
                    }
                    _ => {
                        let count = rng.usize(..=(model.len() - index).min(2));
                        let items = vec![&item[..]; rng.usize(..3)];
                        packed.splice(packed.offset_of(index), count, &items);
                        model.splice(index..index + count, items.iter().map(|item| item.to_vec()));
                    }
                }
                assert_eq!(packed.len(), model.len());
                assert!(packed.iter().eq(&model), "seed {seed}");
                assert!(packed.iter().rev().eq(model.iter().rev()), "seed {seed}");
            }
        }
    }
}
