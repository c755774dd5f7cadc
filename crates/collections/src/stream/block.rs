//! A run of neighbouring stream entries in one packed buffer.
//!
//! An entry is one packed item, of varints and length-prefixed strings:
//!
//! 1. twice its milliseconds after the block's base, plus one if it has the block's field names;
//! 2. its sequence number, which within the base's millisecond counts from the base's;
//! 3. its values, or else its number of fields and their names and values.

use super::StreamId;
use crate::packed::{End, Packed, read_varint, varint_len, write_varint};
use crate::{Relocate, Relocation};

const REUSED_BYTES_MAX: usize = 8192;

#[derive(Clone, Debug)]
pub(super) struct Block {
    base: StreamId,
    /// The field names of the first entry. Most entries repeat them, and store only values.
    names: Box<[u8]>,
    name_count: usize,
    /// Deleted entries included, so that deleting does not reopen a full block.
    pub added: usize,
    /// The last id that it was given, deleted or not.
    pub last_id: StreamId,
    pub entries: Packed,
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
        let numbers = [2 * ms + u64::from(shared), id.seq - self.first_seq(ms), count as u64];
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

    /// What sequence numbers count from, so many milliseconds after the base.
    #[inline]
    fn first_seq(&self, ms: u64) -> u64 {
        if ms == 0 { self.base.seq } else { 0 }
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

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.entries.iter().map(|mut item| {
            let head = take_number(&mut item);
            let (after_ms, shared_names) = (head / 2, (head % 2 == 1).then_some(&*self.names));
            let (ms, seq) = (self.base.ms + after_ms, self.first_seq(after_ms) + take_number(&mut item));
            let remaining = if shared_names.is_some() { self.name_count } else { take_number(&mut item) as usize };
            StreamEntry { id: StreamId { ms, seq }, fields: Fields { remaining, shared_names, bytes: item } }
        })
    }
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

fn take_number(bytes: &mut &[u8]) -> u64 {
    let (number, size) = read_varint(bytes.iter());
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
