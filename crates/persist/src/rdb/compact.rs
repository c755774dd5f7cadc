//! The compact buffers that Redis stores as they are in its memory: listpack, ziplist, zipmap and intset.

use std::borrow::Cow;

use hawker_resp::parse_integer;

use super::primitives::{Reader, digits};
use crate::{DecodeError, Result, require};

const END: u8 = 0xff;
const UNKNOWN_COUNT: usize = u16::MAX as usize;

#[derive(Clone, Copy)]
pub(super) enum Item<'a> {
    Text(&'a [u8]),
    Integer(i64),
}

impl<'a> Item<'a> {
    pub fn bytes(self) -> Cow<'a, [u8]> {
        match self {
            Item::Text(text) => text.into(),
            Item::Integer(value) => digits(value),
        }
    }

    pub fn integer(self) -> Result<i64> {
        match self {
            Item::Text(text) => parse_integer(text).ok_or(DecodeError::Malformed("a number is expected in a listpack")),
            Item::Integer(value) => Ok(value),
        }
    }
}

/// The buffer is all there, so running off its end is damage, not a short read.
fn read_all<'a>(
    buffer: &'a [u8],
    read: impl FnOnce(&mut Reader<'a>, &mut Vec<Item<'a>>) -> Result<()>,
) -> Result<Vec<Item<'a>>> {
    let (mut reader, mut items) = (Reader::new(buffer), Vec::new());
    match read(&mut reader, &mut items) {
        Err(DecodeError::Truncated) => Err(DecodeError::Malformed("a compact collection overruns its buffer")),
        result => result
            .and(require(reader.rest().is_empty(), "a compact collection has bytes after its end"))
            .map(|()| items),
    }
}

fn check_sizes(buffer: &[u8], declared_bytes: [u8; 4], declared_count: [u8; 2], count: usize) -> Result<()> {
    let declared_count = usize::from(u16::from_le_bytes(declared_count));
    let is_right =
        u32::from_le_bytes(declared_bytes) as usize == buffer.len() && [count, UNKNOWN_COUNT].contains(&declared_count);
    require(is_right, "a compact collection's header disagrees with its contents")
}

/// How many bytes follow a listpack item of this size, to let it be read backwards.
fn trailer_len(item_len: usize) -> usize {
    1 + [127, 16_382, 2_097_150, 268_435_454].iter().filter(|&&most| item_len > most).count()
}

pub(super) fn listpack(buffer: &[u8]) -> Result<Vec<Item<'_>>> {
    read_all(buffer, |reader, items| {
        let (declared_bytes, declared_count) = (reader.array()?, reader.array()?);
        loop {
            let before = reader.rest().len();
            let text = |reader: &mut Reader<'_>, first: u8| match first {
                0x80..0xc0 => Ok(usize::from(first & 0x3f)),
                0xe0..0xf0 => Ok(usize::from(u16::from_be_bytes([first & 0x0f, reader.byte()?]))),
                _ => Ok(u32::from_le_bytes(reader.array()?) as usize),
            };
            items.push(match reader.byte()? {
                END => return check_sizes(buffer, declared_bytes, declared_count, items.len()),
                first @ ..0x80 => Item::Integer(first.into()),
                first @ 0xc0..0xe0 => Item::Integer((i16::from_be_bytes([first, reader.byte()?]) << 3 >> 3).into()),
                first @ 0x80..=0xf0 => Item::Text(text(reader, first).and_then(|len| reader.take(len))?),
                first @ 0xf1..=0xf4 => Item::Integer(reader.signed([2, 3, 4, 8][usize::from(first - 0xf1)])?),
                _ => return Err(DecodeError::Malformed("a listpack item has an unknown encoding")),
            });
            reader.take(trailer_len(before - reader.rest().len()))?;
        }
    })
}

pub(super) fn ziplist(buffer: &[u8]) -> Result<Vec<Item<'_>>> {
    read_all(buffer, |reader, items| {
        let (declared_bytes, _last_offset, declared_count) = (reader.array()?, reader.take(4)?, reader.array()?);
        loop {
            // Each item starts with the size of the one before.
            match reader.byte()? {
                END => return check_sizes(buffer, declared_bytes, declared_count, items.len()),
                0xfe => _ = reader.take(4)?,
                _ => {}
            }
            items.push(match reader.byte()? {
                first @ ..0x40 => Item::Text(reader.take(first.into())?),
                first @ 0x40..0x80 => {
                    let len = u16::from_be_bytes([first & 0x3f, reader.byte()?]);
                    Item::Text(reader.take(len.into())?)
                }
                0x80..0xc0 => Item::Text(reader.array().and_then(|len| reader.take(u32::from_be_bytes(len) as usize))?),
                0xc0 => Item::Integer(reader.signed(2)?),
                0xd0 => Item::Integer(reader.signed(4)?),
                0xe0 => Item::Integer(reader.signed(8)?),
                0xf0 => Item::Integer(reader.signed(3)?),
                0xfe => Item::Integer(reader.signed(1)?),
                first @ 0xf1..=0xfd => Item::Integer((first - 0xf1).into()),
                _ => return Err(DecodeError::Malformed("a ziplist item has an unknown encoding")),
            });
        }
    })
}

pub(super) fn zipmap(buffer: &[u8]) -> Result<Vec<Item<'_>>> {
    read_all(buffer, |reader, items| {
        reader.byte()?;
        loop {
            let len = match reader.byte()? {
                END => return Ok(()),
                0xfe => u32::from_le_bytes(reader.array()?) as usize,
                len => len.into(),
            };
            // A value may have unused room behind it.
            let unused = if items.len() % 2 == 1 { reader.byte()? } else { 0 };
            items.push(Item::Text(reader.take(len)?));
            reader.take(unused.into())?;
        }
    })
}

pub(super) fn intset(buffer: &[u8]) -> Result<Vec<Item<'_>>> {
    read_all(buffer, |reader, items| {
        let (width, count) = (u32::from_le_bytes(reader.array()?) as usize, u32::from_le_bytes(reader.array()?));
        require(matches!(width, 2 | 4 | 8), "an intset has an unknown width")?;
        (0..count).try_for_each(|_| reader.signed(width).map(|value| items.push(Item::Integer(value))))
    })
}

/// Builds a listpack.
#[derive(Default)]
pub(super) struct Listpack {
    items: Vec<u8>,
    count: usize,
}

impl Listpack {
    pub fn integer(&mut self, value: i64) {
        let bytes = value.to_le_bytes();
        match value {
            0..0x80 => self.item(&bytes[..1], &[]),
            -0x1000..0x1000 => self.item(&[0xc0 | bytes[1] & 0x1f, bytes[0]], &[]),
            -0x8000_0000..0x8000_0000 => self.item(&[0xf3], &bytes[..4]),
            _ => self.item(&[0xf4], &bytes),
        }
    }

    pub fn text(&mut self, text: &[u8]) {
        let [low, high, third, fourth] = (text.len() as u32).to_le_bytes();
        match text.len() {
            ..0x40 => self.item(&[0x80 | low], text),
            0x40..0x1000 => self.item(&[0xe0 | high, low], text),
            _ => self.item(&[0xf0, low, high, third, fourth], text),
        }
    }

    fn item(&mut self, head: &[u8], body: &[u8]) {
        let len = head.len() + body.len();
        let last = trailer_len(len) - 1;
        self.items.extend_from_slice(head);
        self.items.extend_from_slice(body);
        self.items
            .extend((0..=last).map(|index| (len >> (7 * (last - index))) as u8 & 0x7f | u8::from(index > 0) << 7));
        self.count += 1;
    }

    pub fn byte_len(&self) -> usize {
        self.items.len()
    }

    pub fn append(&mut self, other: Listpack) {
        self.items.extend(other.items);
        self.count += other.count;
    }

    pub fn finish(self) -> Vec<u8> {
        let (len, count) = (self.items.len() as u32 + 7, self.count.min(UNKNOWN_COUNT) as u16);
        [&len.to_le_bytes()[..], &count.to_le_bytes(), &self.items, &[END]].concat()
    }
}
