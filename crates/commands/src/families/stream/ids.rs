//! Stream ids in arguments and replies.

use hawker_collections::stream::StreamId;
use smallvec::SmallVec;

use crate::prelude::*;

/// Redis refuses a longer id, even one that is mostly leading zeros.
const MAX_ID_BYTES: usize = 127;

fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok()
}

fn parse_with(text: &[u8], default_seq: u64) -> CommandResult<StreamId> {
    let parts = match memchr::memchr(b'-', text) {
        _ if text.len() > MAX_ID_BYTES => None,
        Some(dash) => number(&text[..dash]).zip(number(&text[dash + 1..])),
        None => number(text).zip(Some(default_seq)),
    };
    parts.map(|(ms, seq)| StreamId { ms, seq }).ok_or(CommandError::InvalidStreamId)
}

/// `ms-seq`, or `ms` for that millisecond's first id.
pub fn parse(text: &[u8]) -> CommandResult<StreamId> {
    parse_with(text, 0)
}

pub fn parse_all(words: Args) -> CommandResult<SmallVec<[StreamId; 4]>> {
    words.iter().map(parse).collect()
}

/// An id, `-` for the lowest or `+` for the highest.
pub fn parse_bound(text: &[u8], default_seq: u64) -> CommandResult<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse_with(text, default_seq),
    }
}

/// The first id of a range. A `(` leaves out the id that is named.
pub fn parse_start(text: &[u8]) -> CommandResult<StreamId> {
    match text.strip_prefix(b"(") {
        Some(id) => parse(id)?.successor().ok_or(CommandError::InvalidInterval("start")),
        None => parse_bound(text, 0),
    }
}

/// The last id of a range.
pub fn parse_end(text: &[u8]) -> CommandResult<StreamId> {
    match text.strip_prefix(b"(") {
        Some(id) => parse_with(id, u64::MAX)?.predecessor().ok_or(CommandError::InvalidInterval("end")),
        None => parse_bound(text, u64::MAX),
    }
}

/// The id that XADD is asked to give.
#[derive(Clone, Copy, PartialEq)]
pub enum NewId {
    /// `*`
    Automatic,
    /// `ms-*`
    NextIn(u64),
    Exactly(StreamId),
}

impl NewId {
    pub fn parse(text: &[u8]) -> CommandResult<NewId> {
        match text.strip_suffix(b"-*") {
            _ if text == b"*" => Ok(NewId::Automatic),
            Some(ms) => number(ms).map(NewId::NextIn).ok_or(CommandError::InvalidStreamId),
            None => parse(text).map(NewId::Exactly),
        }
    }

    pub fn after(self, last: StreamId, now_ms: u64) -> CommandResult<StreamId> {
        let lowest = last.successor().ok_or(CommandError::StreamExhausted)?;
        let id = match self {
            NewId::Automatic => lowest.max(StreamId { ms: now_ms, seq: 0 }),
            NewId::NextIn(ms) if ms == lowest.ms => lowest,
            NewId::NextIn(ms) => StreamId { ms, seq: 0 },
            NewId::Exactly(id) => id,
        };
        if id < lowest { Err(CommandError::StreamIdTooSmall) } else { Ok(id) }
    }
}

pub fn write(id: StreamId, reply: &mut Reply) {
    reply.bulk(&text(id));
}

pub fn text(id: StreamId) -> SmallVec<[u8; 48]> {
    let mut text = SmallVec::<[u8; 48]>::from_slice(itoa::Buffer::new().format(id.ms).as_bytes());
    text.push(b'-');
    text.extend_from_slice(itoa::Buffer::new().format(id.seq).as_bytes());
    text
}
