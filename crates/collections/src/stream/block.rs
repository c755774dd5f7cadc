//! A run of neighbouring stream entries in one packed buffer.
//!
//! An entry is one packed item, of varints and length-prefixed strings:
//!
//! 1. twice its milliseconds after the block's base, plus one if it has the block's field names;
//! 2. its sequence number, which within the base's millisecond counts from the base's;
//! 3. its values, or else its number of fields and their names and values.

use super::StreamId;
use crate::packed::{End, Iter, Packed, read_varint, varint_len, write_varint};
use crate::{Relocate, Relocation};

const REUSED_BYTES_MAX: usize = 8192;

#[derive(Clone, Debug)]
pub(super) struct Block {
    pub base: StreamId,
    /// The field names of the first entry. Most entries repeat them, and store only values.
    names: Box<[u8]>,
    name_count: usize,
    /// Deleted entries included, so that deleting does not reopen a full block.
    pub added: usize,
    /// The last id that it was given, deleted or not.
    pub last_id: StreamId,
    pub entries: Packed,
}

/// A block to read, which may lie in a cold chunk.
#[derive(Clone)]
pub(super) struct BlockView<'a> {
    pub base: StreamId,
    last_id: StreamId,
    names: &'a [u8],
    name_count: usize,
    added: usize,
    len: usize,
    entries: Iter<'a>,
}

/// One entry of a stream.
#[derive(Clone)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    pub fields: Fields<'a>,
}

/// An entry's pairs of name and value.
#[derive(Clone)]
pub struct Fields<'a> {
    remaining: usize,
    shared_names: Option<&'a [u8]>,
    bytes: &'a [u8],
}

impl Block {
    /// `fields` alternates names and values, here and below. `buffer` is empty, but may have room.
    pub fn new<'a>(base: StreamId, fields: impl Iterator<Item = &'a [u8]>, buffer: Packed) -> Block {
        let mut names = Vec::new();
        let name_count = fields.step_by(2).inspect(|name| put_string(&mut names, name)).count();
        Block { base, names: names.into(), name_count, added: 0, last_id: base, entries: buffer }
    }

    /// With the block itself, and the count of its `Arc`.
    pub fn heap_bytes(&self) -> usize {
        size_of::<(Block, usize)>() + self.names.len() + self.entries.heap_bytes()
    }

    /// Whether an entry's distance from the base can be stored.
    pub fn reaches(&self, id: StreamId) -> bool {
        id.ms - self.base.ms <= u64::MAX / 2
    }

    pub fn push<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = &'a [u8]> + Clone) {
        let mut names = &*self.names;
        let count = fields.clone().count() / 2;
        let shared = count == self.name_count && fields.clone().step_by(2).all(|name| take_string(&mut names) == name);
        let ms = id.ms - self.base.ms;
        let numbers = [2 * ms + u64::from(shared), id.seq - first_seq(self.base, ms), count as u64];
        let numbers = numbers.into_iter().take(if shared { 2 } else { 3 });
        let strings = fields.skip(shared.into()).step_by(1 + usize::from(shared));
        let string_bytes = strings.clone().map(|string| varint_len(string.len() as u64) + string.len()).sum::<usize>();
        let len = numbers.clone().map(varint_len).sum::<usize>() + string_bytes;
        if self.entries.room(End::Back) < Packed::encoded_len(len) {
            self.entries.lay_out(0, 2 * self.entries.byte_len() + Packed::encoded_len(len));
        }
        self.entries.push_back_with(len, |item| {
            numbers.for_each(|number| write_varint(|byte| item.push(byte), number));
            strings.for_each(|string| put_string(item, string));
        });
        (self.added, self.last_id) = (self.added + 1, id);
    }

    /// Gives up the spare room, and returns an empty buffer for the next block.
    pub fn close(&mut self) -> Packed {
        if self.entries.heap_bytes() > REUSED_BYTES_MAX {
            if self.entries.heap_bytes() > self.entries.byte_len() {
                self.entries.shrink_to_fit();
            }
            return Packed::default();
        }
        let exact = self.entries.clone();
        let mut buffer = std::mem::replace(&mut self.entries, exact);
        buffer.clear();
        buffer
    }

    #[inline]
    pub fn view(&self) -> BlockView<'_> {
        let Block { base, last_id, name_count, added, .. } = *self;
        let (len, entries) = (self.entries.len(), self.entries.iter());
        BlockView { base, last_id, names: &self.names, name_count, added, len, entries }
    }

    pub fn first_id(&self) -> StreamId {
        self.view().iter().next().expect("no block is empty").id
    }

    /// The id of its last entry.
    #[inline]
    pub fn top_id(&self) -> StreamId {
        if self.added == self.entries.len() {
            return self.last_id;
        }
        self.view().iter().next_back().expect("no block is empty").id
    }

    fn stored_numbers(&self) -> impl Iterator<Item = u64> {
        let counts = [self.name_count, self.added, self.entries.len(), self.names.len()].map(|count| count as u64);
        [self.base.ms, self.base.seq, self.last_id.ms, self.last_id.seq].into_iter().chain(counts)
    }

    pub fn stored_len(&self) -> usize {
        self.stored_numbers().map(varint_len).sum::<usize>() + self.names.len() + self.entries.byte_len()
    }

    /// Writes the block as an item of a cold chunk.
    pub fn store(&self, item: &mut Vec<u8>) {
        self.stored_numbers().for_each(|number| write_varint(|byte| item.push(byte), number));
        item.extend_from_slice(&self.names);
        item.extend_from_slice(self.entries.bytes());
    }
}

/// What sequence numbers count from, so many milliseconds after a block's base.
#[inline]
fn first_seq(base: StreamId, ms: u64) -> u64 {
    if ms == 0 { base.seq } else { 0 }
}

impl<'a> BlockView<'a> {
    /// Reads what [`Block::store`] wrote.
    pub fn of_stored(mut item: &'a [u8]) -> BlockView<'a> {
        let [base, last_id] = [(); 2].map(|()| StreamId { ms: take_number(&mut item), seq: take_number(&mut item) });
        let [name_count, added, len] = [(); 3].map(|()| take_number(&mut item) as usize);
        let names = take_string(&mut item);
        BlockView { base, last_id, names, name_count, added, len, entries: Iter::over(item) }
    }

    pub fn to_block(&self) -> Block {
        let BlockView { base, last_id, name_count, added, .. } = *self;
        let entries = Packed::from_bytes(self.entries.bytes().into(), self.len);
        Block { base, names: self.names.into(), name_count, added, last_id, entries }
    }

    #[inline]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'a>> + use<'a> {
        self.decode(self.entries.clone())
    }

    /// The entries from `start` on, which are looked for from the end that seems nearer.
    #[inline]
    pub fn iter_from(&self, start: StreamId) -> impl Iterator<Item = StreamEntry<'a>> + use<'a> {
        let distance =
            |from: StreamId, to: StreamId| (to.ms - from.ms, to.seq.wrapping_sub(first_seq(from, to.ms - from.ms)));
        let is_before = |mut item: &[u8]| take_id(self.base, &mut item).0 < start;
        let mut items = self.entries.clone();
        if start > self.last_id {
            items = Iter::default();
        } else if start > self.base && distance(start, self.last_id) < distance(self.base, start) {
            items.skip_through_last(is_before);
        } else if start > self.base {
            items.skip_leading(is_before);
        }
        self.decode(items)
    }

    #[inline]
    fn decode(&self, items: Iter<'a>) -> impl DoubleEndedIterator<Item = StreamEntry<'a>> + use<'a> {
        let BlockView { base, names, name_count, .. } = *self;
        items.map(move |mut item| {
            let (id, shares_names) = take_id(base, &mut item);
            let remaining = if shares_names { name_count } else { take_number(&mut item) as usize };
            StreamEntry { id, fields: Fields { remaining, shared_names: shares_names.then_some(names), bytes: item } }
        })
    }
}

/// Also tells whether the entry has its block's field names.
#[inline]
fn take_id(base: StreamId, item: &mut &[u8]) -> (StreamId, bool) {
    let head = take_number(item);
    (StreamId { ms: base.ms + head / 2, seq: first_seq(base, head / 2) + take_number(item) }, head % 2 == 1)
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        self.remaining = self.remaining.checked_sub(1)?;
        let name = take_string(self.shared_names.as_mut().unwrap_or(&mut self.bytes));
        Some((name, take_string(&mut self.bytes)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl ExactSizeIterator for Fields<'_> {}

fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    write_varint(|byte| out.push(byte), string.len() as u64);
    out.extend_from_slice(string);
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> u64 {
    let (number, size) = if bytes[0] < 0x80 { (bytes[0].into(), 1) } else { read_varint(bytes.iter()) };
    *bytes = &bytes[size..];
    number
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = take_number(bytes) as usize;
    let (string, rest) = bytes.split_at(len);
    *bytes = rest;
    string
}

impl Relocate for Block {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.slice(&mut self.names);
        self.entries.relocate(relocation);
    }
}
