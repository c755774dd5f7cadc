//! The elements of a large hash, set or sorted set, packed end to end in chunks.
//!
//! A snapshot shares the chunks, and a shared chunk is neither changed nor copied: a changed element is written anew
//! elsewhere, and a removed one is noted beside its chunk. So a write during a snapshot costs only its own size.
//!
//! ```text
//! name length and a "removed" bit | value length and a "has a deadline" bit (unless fixed) | name | value | deadline
//! ```

use std::collections::BTreeSet;

use crate::packed::{read_varint, varint_len, write_varint};
use crate::shared::Shareable;
use crate::{Relocate, Relocation};

const OFFSET_BITS: u32 = 14;
const CHUNK_BYTES: usize = 1 << OFFSET_BITS;
/// A larger item has a chunk to itself.
const PACKED_ITEM_BYTES_MAX: usize = CHUNK_BYTES / 4;
const DEADLINE_BYTES: usize = 6;
const IS_REMOVED: u8 = 1;
/// How many holes are remembered, and how many of the latest a new item tries.
const HOLES_MAX: usize = 256;
const HOLES_TRIED: usize = 8;
/// How many chunks one search for a sparse one looks at.
const CHUNKS_SEARCHED: usize = 16;

/// For `VALUE_BYTES`: values have any length, and may have a deadline.
pub(crate) const ANY_LEN: usize = usize::MAX;

/// A chunk's number and an offset in it. It stays the same until the item is freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address([u8; 5]);

impl Address {
    #[inline]
    fn new(chunk: usize, offset: usize) -> Address {
        let [bytes @ .., 0, 0, 0] = ((chunk as u64) << OFFSET_BITS | offset as u64).to_le_bytes() else {
            panic!("a collection has outgrown {} chunks", 1u64 << (40 - OFFSET_BITS))
        };
        Address(bytes)
    }

    #[inline]
    fn parts(self) -> (usize, usize) {
        let [low @ .., high] = self.0;
        let number = u64::from(u32::from_le_bytes(low)) | u64::from(high) << 32;
        ((number >> OFFSET_BITS) as usize, number as usize % CHUNK_BYTES)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Write {
    Insertion,
    Removal,
}

/// A field or a member, and what belongs to it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub deadline_ms: Option<u64>,
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> usize {
    let (number, len) = match bytes[0] {
        short @ ..0x80 => (short.into(), 1),
        _ => read_varint(bytes.iter()),
    };
    *bytes = &bytes[len..];
    number as usize
}

impl<'a> Item<'a> {
    #[inline]
    pub(crate) fn new(name: &'a [u8], value: &'a [u8]) -> Item<'a> {
        Item { name, value, deadline_ms: None }
    }

    /// The item at the start of `bytes`, and its size.
    #[inline]
    fn decode<const VALUE_BYTES: usize>(bytes: &'a [u8]) -> (Item<'a>, usize) {
        let mut rest = bytes;
        let name_len = take_number(&mut rest) / 2;
        let shape = if VALUE_BYTES == ANY_LEN { take_number(&mut rest) } else { 2 * VALUE_BYTES };
        let (name, rest) = rest.split_at(name_len);
        let (value, mut rest) = rest.split_at(shape / 2);
        let deadline_ms = (shape % 2 == 1).then(|| {
            let mut number = [0; 8];
            number[..DEADLINE_BYTES].copy_from_slice(rest.split_off(..DEADLINE_BYTES).expect("the item is whole"));
            u64::from_le_bytes(number)
        });
        (Item { name, value, deadline_ms }, bytes.len() - rest.len())
    }

    #[inline]
    fn lengths<const VALUE_BYTES: usize>(self) -> impl Iterator<Item = u64> {
        debug_assert!(VALUE_BYTES == ANY_LEN || (self.value.len() == VALUE_BYTES && self.deadline_ms.is_none()));
        let shape = 2 * self.value.len() as u64 + u64::from(self.deadline_ms.is_some());
        [2 * self.name.len() as u64, shape].into_iter().take(if VALUE_BYTES == ANY_LEN { 2 } else { 1 })
    }

    #[inline]
    fn size<const VALUE_BYTES: usize>(self) -> usize {
        let deadline_bytes = if self.deadline_ms.is_some() { DEADLINE_BYTES } else { 0 };
        self.lengths::<VALUE_BYTES>().map(varint_len).sum::<usize>()
            + self.name.len()
            + self.value.len()
            + deadline_bytes
    }

    #[inline]
    fn encode<const VALUE_BYTES: usize>(self, mut put: impl FnMut(&[u8])) {
        self.lengths::<VALUE_BYTES>().for_each(|length| write_varint(|byte| put(&[byte]), length));
        put(self.name);
        if VALUE_BYTES > 0 {
            put(self.value);
        }
        if let Some(deadline_ms) = self.deadline_ms {
            put(&deadline_ms.to_le_bytes()[..DEADLINE_BYTES]);
        }
    }

    #[inline]
    fn overwrite<const VALUE_BYTES: usize>(self, mut place: &mut [u8]) {
        self.encode::<VALUE_BYTES>(|part| place.split_off_mut(..part.len()).expect("it fits").copy_from_slice(part));
    }
}

#[derive(Default)]
struct Chunk {
    bytes: Shareable<Vec<u8>>,
    removed_bytes: usize,
    /// The offsets, in order, of the items that were removed while the bytes were shared.
    unmarked: Vec<u16>,
}

impl Chunk {
    /// The bytes, unless a snapshot has them too.
    #[inline]
    fn writable(&mut self) -> Option<&mut Vec<u8>> {
        let bytes = self.bytes.get_mut()?;
        if !self.unmarked.is_empty() {
            std::mem::take(&mut self.unmarked).into_iter().for_each(|offset| bytes[usize::from(offset)] |= IS_REMOVED);
        }
        Some(bytes)
    }

    fn with_bytes(&self, bytes: Shareable<Vec<u8>>) -> Chunk {
        Chunk { bytes, removed_bytes: self.removed_bytes, unmarked: self.unmarked.clone() }
    }

    fn copy(&self) -> Chunk {
        self.with_bytes(Shareable::Owned(self.bytes.to_vec()))
    }

    /// The items that have not been removed.
    #[inline]
    fn items<const VALUE_BYTES: usize>(&self) -> impl Iterator<Item = Item<'_>> {
        let (bytes, mut unmarked, mut next) = (&self.bytes[..], &self.unmarked[..], 0);
        std::iter::from_fn(move || {
            loop {
                let (offset, first) = (next, *bytes.get(next)?);
                let (item, size) = Item::decode::<VALUE_BYTES>(&bytes[offset..]);
                next += size;
                if unmarked.first() == Some(&(offset as u16)) {
                    unmarked = &unmarked[1..];
                } else if first & IS_REMOVED == 0 {
                    return Some(item);
                }
            }
        })
    }
}

/// Every value is `VALUE_BYTES` long, unless that is [`ANY_LEN`].
#[derive(Default)]
pub(crate) struct Arena<const VALUE_BYTES: usize> {
    chunks: Vec<Chunk>,
    /// The numbers of the chunks that are not in use.
    vacant: BTreeSet<usize>,
    /// The chunk that takes new items. It is never shared.
    open: Option<usize>,
    /// The places and sizes of items that were removed lately. While items come and go, new ones fill them.
    holes: Vec<(Address, u16)>,
    next_to_search: usize,
    allocated_bytes: usize,
    /// Of all items in the chunks, and of those among them that have been removed.
    item_bytes: usize,
    removed_bytes: usize,
}

impl<const VALUE_BYTES: usize> Arena<VALUE_BYTES> {
    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.allocated_bytes
            + self.chunks.capacity() * size_of::<Chunk>()
            + self.holes.capacity() * size_of::<(Address, u16)>()
    }

    #[inline]
    fn bytes_from(&self, address: Address) -> &[u8] {
        let (chunk, offset) = address.parts();
        &self.chunks[chunk].bytes[offset..]
    }

    #[inline]
    pub(crate) fn get(&self, address: Address) -> Item<'_> {
        Item::decode::<VALUE_BYTES>(self.bytes_from(address)).0
    }

    #[inline]
    pub(crate) fn name(&self, address: Address) -> &[u8] {
        let mut bytes = self.bytes_from(address);
        let len = take_number(&mut bytes) / 2;
        if VALUE_BYTES == ANY_LEN {
            take_number(&mut bytes);
        }
        &bytes[..len]
    }

    #[inline]
    pub(crate) fn prefetch(&self, address: Address) {
        crate::table::prefetch(self.bytes_from(address).as_ptr());
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Item<'_>> {
        self.chunks.iter().flat_map(Chunk::items::<VALUE_BYTES>)
    }

    #[inline]
    pub(crate) fn add(&mut self, item: Item) -> Address {
        let size = item.size::<VALUE_BYTES>();
        if !self.holes.is_empty()
            && let Some(address) = self.fill_hole(item, size)
        {
            return address;
        }
        let has_room = |&open: &usize| self.chunks[open].bytes.capacity() - self.chunks[open].bytes.len() >= size;
        let chunk = self.open.filter(has_room).unwrap_or_else(|| self.make_room(size));
        let bytes = &mut *self.chunks[chunk].bytes;
        let address = Address::new(chunk, bytes.len());
        item.encode::<VALUE_BYTES>(|part| bytes.extend_from_slice(part));
        self.item_bytes += size;
        address
    }

    fn fill_hole(&mut self, item: Item, size: usize) -> Option<Address> {
        let from_end = self.holes.iter().rev().take(HOLES_TRIED).position(|hole| usize::from(hole.1) == size)?;
        let address = self.holes.swap_remove(self.holes.len() - 1 - from_end).0;
        let (chunk, offset) = address.parts();
        item.overwrite::<VALUE_BYTES>(&mut self.chunks[chunk].writable()?[offset..]);
        self.chunks[chunk].removed_bytes -= size;
        self.removed_bytes -= size;
        Some(address)
    }

    /// Gives a chunk that has room for `size` bytes more.
    #[cold]
    fn make_room(&mut self, size: usize) -> usize {
        if size > PACKED_ITEM_BYTES_MAX {
            return self.new_chunk(size);
        }
        // Most collections are not huge, so the spare room stays in proportion.
        let spare_bytes = size.max(self.item_bytes / 8);
        if let Some(open) = self.open {
            let len = self.chunks[open].bytes.len();
            if len + size <= CHUNK_BYTES {
                self.set_capacity(open, (len + spare_bytes).min(CHUNK_BYTES));
                return open;
            } else if CHUNK_BYTES - len >= CHUNK_BYTES / 8 {
                self.set_capacity(open, len);
            }
        }
        let open = self.new_chunk(spare_bytes.min(CHUNK_BYTES));
        *self.open.insert(open)
    }

    fn set_capacity(&mut self, chunk: usize, capacity: usize) {
        let bytes = &mut *self.chunks[chunk].bytes;
        self.allocated_bytes -= bytes.capacity();
        bytes.reserve_exact(capacity - bytes.len());
        bytes.shrink_to(capacity);
        self.allocated_bytes += bytes.capacity();
    }

    fn new_chunk(&mut self, capacity: usize) -> usize {
        let chunk = self.vacant.pop_first().unwrap_or_else(|| {
            self.chunks.push(Chunk::default());
            self.chunks.len() - 1
        });
        self.set_capacity(chunk, capacity);
        chunk
    }

    /// Puts an item in the place of another, if it has the same size and the place is not shared.
    #[inline]
    pub(crate) fn overwrite(&mut self, address: Address, item: Item) -> bool {
        let (chunk, offset) = address.parts();
        let Some(place) = self.chunks[chunk].writable().map(|bytes| &mut bytes[offset..]) else { return false };
        let fits = Item::decode::<VALUE_BYTES>(place).1 == item.size::<VALUE_BYTES>();
        if fits {
            item.overwrite::<VALUE_BYTES>(place);
        }
        fits
    }

    #[inline]
    pub(crate) fn free(&mut self, address: Address) {
        let (number, offset) = address.parts();
        let holes_max = HOLES_MAX.min(HOLES_TRIED * self.chunks.len());
        let chunk = &mut self.chunks[number];
        let size = Item::decode::<VALUE_BYTES>(&chunk.bytes[offset..]).1;
        chunk.removed_bytes += size;
        self.removed_bytes += size;
        if chunk.removed_bytes == chunk.bytes.len() {
            self.release(number);
        } else if let Some(bytes) = chunk.writable() {
            bytes[offset] |= IS_REMOVED;
            if self.holes.len() >= holes_max {
                self.holes.drain(..holes_max / 2);
            }
            self.holes.push((address, size as u16));
        } else {
            let index = chunk.unmarked.partition_point(|&other| usize::from(other) < offset);
            chunk.unmarked.insert(index, offset as u16);
        }
    }

    /// Stops new items from going to a chunk.
    fn close(&mut self, chunk: usize) {
        self.open = self.open.filter(|&open| open != chunk);
        self.holes.retain(|(address, _)| address.parts().0 != chunk);
    }

    /// Frees a chunk, with any items that are left in it.
    #[cold]
    pub(crate) fn release(&mut self, number: usize) {
        self.close(number);
        let chunk = std::mem::take(&mut self.chunks[number]);
        self.allocated_bytes -= chunk.bytes.capacity();
        self.item_bytes -= chunk.bytes.len();
        self.removed_bytes -= chunk.removed_bytes;
        self.vacant.insert(number);
        while self.vacant.last().is_some_and(|last| last + 1 == self.chunks.len()) {
            self.vacant.pop_last();
            self.chunks.pop();
        }
        if self.chunks.len() < self.chunks.capacity() / 4 {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
    }

    /// Whether to move items together after a write. Holes are borne longer while the arena only shrinks, since the
    /// items that would be moved are then likely to go too.
    #[inline]
    pub(crate) fn is_sparse(&self, write: Write) -> bool {
        let kept_bytes = self.item_bytes - self.removed_bytes;
        self.removed_bytes > if write == Write::Removal { 4 * kept_bytes } else { kept_bytes }
    }

    /// Looks on for a sparse chunk, and adds its items anew. Gives the chunk, which is to be [released](Self::release),
    /// and the items' new addresses. A shared chunk is left alone, since that would free nothing.
    pub(crate) fn evacuate(&mut self) -> Option<(usize, Vec<Address>)> {
        let number = (0..CHUNKS_SEARCHED).find_map(|_| {
            self.next_to_search = (self.next_to_search + 1) % self.chunks.len();
            let chunk = &mut self.chunks[self.next_to_search];
            (chunk.removed_bytes > chunk.bytes.len() / 2 && chunk.writable().is_some()).then_some(self.next_to_search)
        })?;
        self.close(number);
        let chunk = std::mem::take(&mut self.chunks[number]);
        let addresses = chunk.items::<VALUE_BYTES>().map(|item| self.add(item)).collect();
        self.chunks[number] = chunk;
        Some((number, addresses))
    }

    /// The `len` items as they are now. Only the chunk that is being filled is copied.
    pub(crate) fn freeze(&mut self, len: usize) -> FrozenItems<VALUE_BYTES> {
        let chunks = self.chunks.iter_mut().enumerate().map(|(number, chunk)| {
            if self.open == Some(number) || chunk.bytes.is_empty() {
                return chunk.copy();
            }
            let bytes = chunk.bytes.share();
            chunk.with_bytes(bytes)
        });
        FrozenItems { chunks: chunks.collect(), len }
    }
}

impl<const VALUE_BYTES: usize> Clone for Arena<VALUE_BYTES> {
    /// A copied buffer has its own capacity, so the bytes are counted afresh.
    fn clone(&self) -> Self {
        let chunks: Vec<_> = self.chunks.iter().map(Chunk::copy).collect();
        let allocated_bytes = chunks.iter().map(|chunk| chunk.bytes.capacity()).sum();
        Arena { chunks, vacant: self.vacant.clone(), holes: Vec::new(), allocated_bytes, ..*self }
    }
}

/// What an arena held at one moment.
pub(crate) struct FrozenItems<const VALUE_BYTES: usize> {
    chunks: Vec<Chunk>,
    pub(crate) len: usize,
}

impl<const VALUE_BYTES: usize> FrozenItems<VALUE_BYTES> {
    pub(crate) fn iter(&self) -> impl Iterator<Item = Item<'_>> {
        self.chunks.iter().flat_map(Chunk::items::<VALUE_BYTES>)
    }
}

impl<const VALUE_BYTES: usize> Relocate for Arena<VALUE_BYTES> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.buffer(&mut self.chunks);
        relocation.buffer(&mut self.holes);
        relocation.each(&mut self.chunks, |chunk, relocation| chunk.bytes.relocate(relocation));
    }
}
