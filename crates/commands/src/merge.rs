//! Making one reply out of the replies of several shards.

use hawker_collections::{CURSOR_BITS, hash};
use hawker_resp::{Reply, frame_len, parse_integer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// All shards answer alike: MSET, FLUSHALL.
    Same,
    /// Integers are added: DEL, DBSIZE.
    Sum,
    /// Arrays are joined: KEYS.
    Join,
    /// Arrays with an element a key are put back in the order of the keys: MGET.
    KeyOrder,
    /// One of the replies that are not null: RANDOMKEY.
    AnyOne,
    /// Pages of a SCAN that began at one cursor on every shard. A cursor is a position in hash space, so the merged
    /// page ends where the shortest does, and leaves the keys beyond that for the next call.
    ScanPage,
}

/// Splits a reply into the number on its first line and the bytes after that line.
fn header(reply: &[u8]) -> (i64, &[u8]) {
    let end = memchr::memchr(b'\r', reply).expect("a reply has a first line");
    (parse_integer(&reply[1..end]).expect("this reply starts with a number"), &reply[end + 2..])
}

fn next_element<'a>(elements: &mut &'a [u8]) -> &'a [u8] {
    let (element, rest) = elements.split_at(frame_len(elements).expect("an array holds whole replies"));
    *elements = rest;
    element
}

fn bulk_text(reply: &[u8]) -> &[u8] {
    let (len, rest) = header(reply);
    &rest[..len as usize]
}

impl Merge {
    /// For [`Merge::KeyOrder`], `part_of_key` gives the index in `parts` of each key's reply.
    pub fn apply(self, parts: &[&[u8]], part_of_key: &[u16], rng: &mut fastrand::Rng, reply: &mut Reply) {
        if let Some(error) = parts.iter().find(|part| part.starts_with(b"-")) {
            return reply.raw(error);
        }
        match self {
            Merge::Same => reply.raw(parts[0]),
            Merge::Sum => reply.integer(parts.iter().map(|part| header(part).0).sum::<i64>()),
            Merge::Join => {
                reply.array(parts.iter().map(|part| header(part).0 as usize).sum());
                parts.iter().for_each(|part| reply.raw(header(part).1));
            }
            Merge::KeyOrder => {
                let mut elements: smallvec::SmallVec<[_; 8]> = parts.iter().map(|part| header(part).1).collect();
                reply.array(part_of_key.len());
                part_of_key.iter().for_each(|&part| reply.raw(next_element(&mut elements[usize::from(part)])));
            }
            Merge::AnyOne => {
                let found: Vec<_> = parts.iter().filter(|part| !matches!(**part, b"$-1\r\n" | b"_\r\n")).collect();
                reply.raw(rng.choice(found).unwrap_or(&parts[0]));
            }
            Merge::ScanPage => scan_page(parts, reply),
        }
    }
}

fn scan_page(parts: &[&[u8]], reply: &mut Reply) {
    const END: i64 = 1 << CURSOR_BITS;
    let (mut cursor, mut keys) = (END, Vec::new());
    for part in parts {
        let mut page = header(part).1;
        let reached = parse_integer(bulk_text(next_element(&mut page))).expect("a page starts with its cursor");
        cursor = cursor.min(if reached == 0 { END } else { reached });
        let (len, mut elements) = header(page);
        keys.extend((0..len).map(|_| bulk_text(next_element(&mut elements))));
    }
    keys.retain(|key| ((hash(key) >> (64 - CURSOR_BITS)) as i64) < cursor);
    reply.array(2);
    reply.bulk_integer(cursor % END);
    reply.array(keys.len());
    keys.iter().for_each(|key| reply.bulk(key));
}
