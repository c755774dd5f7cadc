//! A run of neighbouring stream entries in one packed buffer.
//!
//! An entry is one packed item: its milliseconds relative to the block's base, its sequence number, twice its
//! number of fields (plus one if it uses the block's field names), then length-prefixed names and values.

use super::StreamId;
use crate::packed::{End, Packed, read_varint, write_varint};

#[derive(Clone, Debug)]
pub(super) struct Block {
    base_ms: u64,
    /// The field names of the first entry. Most entries repeat them, and store only values.
    names: Box<[u8]>,
    /// Deleted entries included, so that deleting does not reopen a full block.
    pub added: usize,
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
    /// `fields` alternates names and values, here and below.
    pub fn new<'a>(base: StreamId, fields: impl Iterator<Item = &'a [u8]>) -> Block {
        let mut names = Vec::new();
        fields.step_by(2).for_each(|name| put_string(&mut names, name));
        Block { base_ms: base.ms, names: names.into(), added: 0, entries: Packed::default() }
    }

    pub fn heap_bytes(&self) -> usize {
        self.names.len() + self.entries.heap_bytes()
    }

    pub fn push<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = &'a [u8]> + Clone, field_bytes: usize) {
        let mut names = &*self.names;
        let shared = fields.clone().step_by(2).all(|name| !names.is_empty() && take_string(&mut names) == name);
        let strings = fields.clone().count();
        let mut item = Vec::with_capacity(field_bytes + 2 * strings + 24);
        write_varint(&mut item, id.ms - self.base_ms);
        write_varint(&mut item, id.seq);
        write_varint(&mut item, strings as u64 + u64::from(shared));
        let (skip, step) = if shared { (1, 2) } else { (0, 1) };
        fields.skip(skip).step_by(step).for_each(|string| put_string(&mut item, string));
        if self.entries.room(End::Back) < Packed::encoded_len(item.len()) {
            self.entries.lay_out(0, 2 * self.entries.byte_len() + Packed::encoded_len(item.len()));
        }
        self.entries.push_back(&item);
        self.added += 1;
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.entries.iter().map(|mut item| {
            let ms = self.base_ms + take_number(&mut item);
            let seq = take_number(&mut item);
            let shape = take_number(&mut item) as usize;
            let shared_names = (shape % 2 == 1).then_some(&*self.names);
            StreamEntry { id: StreamId { ms, seq }, fields: Fields { remaining: shape / 2, shared_names, bytes: item } }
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
    write_varint(out, string.len() as u64);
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
