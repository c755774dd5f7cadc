//! Making one reply out of the replies of several shards.

use hawker_collections::{CURSOR_BITS, hash};
use hawker_resp::{BufferChain, Protocol, Reply, frame_len, parse_integer};

use crate::scan;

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

    /// As [`Merge::apply`], for parts of which some are large. Their segments are moved and not copied.
    pub fn apply_to_chains(
        self,
        mut parts: Vec<BufferChain>,
        part_of_key: &[u16],
        rng: &mut fastrand::Rng,
        protocol: Protocol,
    ) -> BufferChain {
        let mut merged = BufferChain::default();
        let is_array = |part: &BufferChain| first_slice(part).starts_with(b"*");
        if !(matches!(self, Merge::Join | Merge::KeyOrder) && parts.iter().all(is_array)) {
            let parts: Vec<_> = parts.iter().map(BufferChain::to_vec).collect();
            let parts: Vec<_> = parts.iter().map(Vec::as_slice).collect();
            self.apply(&parts, part_of_key, rng, &mut Reply::new(merged.tail_mut(), protocol));
            return merged;
        }
        let take_len = |part: &mut BufferChain| {
            let (len, line_bytes) = number_line(first_slice(part));
            part.advance(line_bytes);
            len as usize
        };
        Reply::new(merged.tail_mut(), protocol).array(parts.iter_mut().map(take_len).sum());
        for part in part_of_key.iter().map(|&part| usize::from(part)) {
            let element_bytes = string_or_null_bytes(first_slice(&parts[part]));
            parts[part].move_front(element_bytes, &mut merged);
        }
        parts.into_iter().for_each(|rest| merged.append(rest));
        merged
    }
}

fn first_slice(chain: &BufferChain) -> &[u8] {
    chain.slices().next().expect("a reply has a first line")
}

/// The number on a reply's first line, and the length of that line.
fn number_line(reply: &[u8]) -> (i64, usize) {
    let (number, rest) = header(reply);
    (number, reply.len() - rest.len())
}

/// The whole length of a reply of which only the first line need be at hand.
fn string_or_null_bytes(reply: &[u8]) -> usize {
    if reply.starts_with(b"_") {
        return b"_\r\n".len();
    }
    let (len, line_bytes) = number_line(reply);
    line_bytes + usize::try_from(len).map_or(0, |len| len + b"\r\n".len())
}

fn scan_page(parts: &[&[u8]], reply: &mut Reply) {
    const END: u64 = 1 << CURSOR_BITS;
    let (mut cursor, mut keys) = (END, Vec::new());
    for part in parts {
        let mut page = header(part).1;
        let reached = parse_integer(bulk_text(next_element(&mut page))).expect("a page starts with its cursor");
        cursor = cursor.min(if reached == 0 { END } else { scan::reverse(reached as u64) });
        let (len, mut elements) = header(page);
        keys.extend((0..len).map(|_| bulk_text(next_element(&mut elements))));
    }
    keys.retain(|key| hash(key) >> (64 - CURSOR_BITS) < cursor);
    scan::begin_page(reply, cursor % END, keys.len());
    keys.iter().for_each(|key| reply.bulk(key));
}
