//! The reply writer.

use std::fmt::Display;
use std::io::Write;
use std::ops::Range;

use bytes::Bytes;

use crate::chain::{SEGMENT_BYTES, freeze};
use crate::{Budget, BufferChain, format_double};

/// A reply below this size stays in its buffer, and is not charged to a budget.
const SMALL_REPLY_BYTES: usize = 1 << 10;
/// A buffer with this much in it keeps only small replies.
const SHARED_BUFFER_BYTES_MAX: usize = 1 << 20;
/// The line of a length or an integer is no longer than this, and a line end fits behind it.
const NUMBER_LINE_BYTES_MAX: usize = 25;

/// The protocol version that a connection chose with HELLO.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// A place in a reply buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark(usize);

/// What became of a [`Reply::detachable`].
#[derive(Debug)]
pub enum Written {
    /// These bytes of the buffer.
    Inline(Range<usize>),
    /// It has left the buffer. If it `is_charged`, its budget holds exactly its length.
    Detached { chain: Box<BufferChain>, is_charged: bool },
    /// It would have broken its budget, and is gone.
    Refused,
}

impl Written {
    #[inline]
    pub fn byte_count(&self) -> usize {
        match self {
            Written::Inline(range) => range.end - range.start,
            Written::Detached { chain, .. } => chain.len(),
            Written::Refused => 0,
        }
    }

    /// Makes it independent of its buffer.
    pub fn detach(self, buffer: &[u8]) -> Written {
        let Written::Inline(range) = self else { return self };
        Written::Detached { chain: Box::new(buffer[range].to_vec().into()), is_charged: false }
    }
}

/// The state of a reply that has left its buffer. A buffer of its own stands in that one's place meanwhile.
struct Detached {
    shared_buffer: Vec<u8>,
    /// All of the reply that comes before the bytes in its own buffer. There is none once the budget has refused.
    chain: Option<BufferChain>,
    charged_bytes: usize,
}

/// Appends replies to a buffer. Types that RESP2 lacks are written as Redis writes them there.
pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    protocol: Protocol,
    /// Where it starts, if it may leave the buffer.
    start: Option<usize>,
    /// The mark of the first byte in `out`.
    offset: usize,
    budget: Option<&'a Budget>,
    detached: Option<Box<Detached>>,
}

impl<'a> Reply<'a> {
    /// All that it writes stays in `out`.
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, protocol, start: None, offset: 0, budget: None, detached: None }
    }

    /// One reply, which moves to a chain of its own if it grows large. It must end with [`Reply::finish`].
    #[inline]
    pub fn detachable(out: &'a mut Vec<u8>, protocol: Protocol, budget: Option<&'a Budget>) -> Self {
        Self { start: Some(out.len()), out, protocol, offset: 0, budget, detached: None }
    }

    #[inline]
    pub fn finish(self) -> Written {
        let range = self.start.unwrap_or(0)..self.out.len();
        if self.detached.is_none() && range.len() < SMALL_REPLY_BYTES {
            return Written::Inline(range);
        }
        self.finish_large(range)
    }

    #[inline(never)]
    fn finish_large(mut self, range: Range<usize>) -> Written {
        if self.detached.is_none() && self.budget.is_none() && range.end <= SHARED_BUFFER_BYTES_MAX {
            return Written::Inline(range);
        }
        self.seal(0);
        let Detached { shared_buffer, chain, .. } = *self.detached.expect("it was sealed");
        *self.out = shared_buffer;
        let is_charged = self.budget.is_some();
        chain.map_or(Written::Refused, |chain| Written::Detached { chain: chain.into(), is_charged })
    }

    /// Moves what is written to the reply's own chain, and charges for that and for `coming_bytes` more. Gives the chain
    /// unless the budget refuses.
    fn seal(&mut self, coming_bytes: usize) -> Option<&mut BufferChain> {
        let start = self.start.expect("the reply is detachable");
        let detached = self.detached.get_or_insert_with(|| {
            let own_buffer = self.out.split_off(start);
            self.offset = start;
            let shared_buffer = std::mem::replace(self.out, own_buffer);
            Box::new(Detached { shared_buffer, chain: Some(BufferChain::default()), charged_bytes: 0 })
        });
        self.offset += self.out.len();
        let due_bytes = self.offset - start + coming_bytes;
        if let Some(budget) = self.budget.filter(|_| detached.chain.is_some())
            && !budget.charge(due_bytes as i64 - std::mem::replace(&mut detached.charged_bytes, due_bytes) as i64)
        {
            detached.chain = None;
        }
        match &mut detached.chain {
            Some(chain) => chain.push_segment(freeze(self.out)),
            None => *self.out = Vec::new(),
        }
        detached.chain.as_mut()
    }

    /// Whether so many bytes are to be written. They then fit the buffer.
    #[inline]
    fn reserve(&mut self, len: usize) -> bool {
        self.out.capacity() - self.out.len() >= len || self.grow(len)
    }

    #[cold]
    fn grow(&mut self, len: usize) -> bool {
        if self.start.is_none_or(|start| self.detached.is_none() && self.out.len() - start + len <= SEGMENT_BYTES) {
            self.out.reserve(len);
        } else if self.seal(len.saturating_sub(NUMBER_LINE_BYTES_MAX)).is_some() {
            self.out.reserve_exact(len.max(SEGMENT_BYTES));
        } else {
            self.offset += len;
            return false;
        }
        true
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// Line breaks in `text` become spaces.
    pub fn status(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// `text` begins with its code, such as `ERR`. Line breaks in it become spaces.
    #[cold]
    pub fn error(&mut self, text: impl Display) {
        let mut line = Vec::new();
        write!(line, "{text}").expect("writing to a Vec cannot fail");
        self.line(b'-', &line);
    }

    /// A count too large for an `i64` is written as `i64::MAX`.
    #[inline]
    pub fn integer(&mut self, value: impl TryInto<i64>) {
        self.number_line(b':', value.try_into().unwrap_or(i64::MAX));
    }

    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        // One reservation, so that a large value does not double the buffer for the sake of its line end.
        if self.reserve(bytes.len() + NUMBER_LINE_BYTES_MAX) {
            write_number_line(self.out, b'$', bytes.len() as i64);
            self.out.extend_from_slice(bytes);
            self.out.extend_from_slice(b"\r\n");
        }
    }

    /// The line before a bulk string whose bytes and line end the caller writes with [`Reply::raw`].
    #[inline]
    pub fn begin_bulk(&mut self, len: usize) {
        self.number_line(b'$', len as i64);
    }

    /// As [`Reply::bulk`]. A detachable reply keeps the handle, and copies nothing.
    pub fn shared_bulk(&mut self, bytes: Bytes) {
        if self.start.is_none() {
            return self.bulk(&bytes);
        }
        self.number_line(b'$', bytes.len() as i64);
        let len = bytes.len();
        if let Some(chain) = self.seal(len) {
            chain.push_segment(bytes);
        }
        self.offset += len;
        // Without room of its own, the line end would ask for a whole segment.
        self.out.reserve(4 * NUMBER_LINE_BYTES_MAX);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn bulk_integer(&mut self, value: i64) {
        self.bulk(itoa::Buffer::new().format(value).as_bytes());
    }

    #[inline]
    pub fn optional_bulk(&mut self, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    pub fn optional_integer(&mut self, value: Option<impl TryInto<i64>>) {
        match value {
            Some(value) => self.integer(value),
            None => self.null(),
        }
    }

    pub fn double(&mut self, value: f64) {
        self.double_text(&format_double(value));
    }

    /// A double that the caller has printed.
    pub fn double_text(&mut self, text: &str) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text.as_bytes()),
            Protocol::Resp3 => self.line(b',', text.as_bytes()),
        }
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// Plain text that is meant to be shown as it is.
    pub fn verbatim(&mut self, text: &[u8]) {
        self.verbatim_as(*b"txt", text);
    }

    pub fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => {
                if self.reserve(text.len() + 4 + NUMBER_LINE_BYTES_MAX) {
                    write_number_line(self.out, b'=', text.len() as i64 + 4);
                    [&format[..], b":", text, b"\r\n"].iter().for_each(|piece| self.out.extend_from_slice(piece));
                }
            }
        }
    }

    #[inline]
    pub fn null(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"$-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    #[inline]
    pub fn null_array(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"*-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.number_line(b'*', len as i64);
    }

    #[inline]
    pub fn map(&mut self, pairs: usize) {
        self.aggregate(b'%', pairs, pairs * 2);
    }

    /// Writes a map's key, for its value to follow.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name.as_bytes());
        self
    }

    #[inline]
    pub fn set(&mut self, len: usize) {
        self.aggregate(b'~', len, len);
    }

    #[inline]
    pub fn push(&mut self, len: usize) {
        self.aggregate(b'>', len, len);
    }

    /// Bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.reserve(bytes.len()) {
            self.out.extend_from_slice(bytes);
        }
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.offset + self.out.len())
    }

    /// Takes back all that was written after `mark`.
    #[inline]
    pub fn rewind(&mut self, mark: Mark) {
        match mark.0.checked_sub(self.offset) {
            Some(len) => self.out.truncate(len),
            None => drop(self.split_off(mark)),
        }
    }

    /// Takes off all after a mark that lies in the reply's chain.
    #[cold]
    fn split_off(&mut self, mark: Mark) -> Vec<Bytes> {
        let len = mark.0 - self.start.expect("the reply is detached");
        let rest = self.seal(0).map(|chain| chain.split_off(len));
        self.offset = mark.0;
        rest.unwrap_or_default()
    }

    /// Takes back all that is in the buffer, or all of a detachable reply.
    pub fn clear(&mut self) {
        self.rewind(Mark(self.start.unwrap_or(0)));
    }

    /// The number of bytes written after `mark`.
    #[inline]
    pub fn written_since(&self, mark: Mark) -> usize {
        self.mark().0 - mark.0
    }

    /// Writes an array with one reply for each item, without knowing beforehand how many there are.
    #[inline]
    pub fn array_of<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) {
        let (start, mut len) = (self.mark(), 0);
        for item in items {
            write(self, item);
            len += 1;
        }
        self.insert_array(start, len);
    }

    /// Makes an array of the `len` replies written after `mark`. Later marks become invalid.
    pub fn insert_array(&mut self, mark: Mark, len: usize) {
        self.insert(mark, |reply| reply.array(len));
    }

    /// Like [`Reply::insert_array`], for a map.
    pub fn insert_map(&mut self, mark: Mark, pairs: usize) {
        self.insert(mark, |reply| reply.map(pairs));
    }

    /// Like [`Reply::insert_array`], for a set.
    pub fn insert_set(&mut self, mark: Mark, len: usize) {
        self.insert(mark, |reply| reply.set(len));
    }

    fn insert(&mut self, mark: Mark, write_header: impl FnOnce(&mut Self)) {
        let has_room = self.reserve(NUMBER_LINE_BYTES_MAX);
        let end = self.mark();
        if has_room && let Some(place) = mark.0.checked_sub(self.offset) {
            write_header(self);
            let header_len = self.written_since(end);
            return self.out[place..].rotate_right(header_len);
        }
        let rest = self.split_off(mark);
        write_header(self);
        if let Some(chain) = self.seal(end.0 - mark.0) {
            rest.into_iter().for_each(|segment| chain.push_segment(segment));
        }
        self.offset += end.0 - mark.0;
    }

    #[inline]
    fn aggregate(&mut self, kind: u8, len: usize, resp2_len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(resp2_len),
            Protocol::Resp3 => self.number_line(kind, len as i64),
        }
    }

    #[inline]
    fn number_line(&mut self, kind: u8, value: i64) {
        if self.reserve(NUMBER_LINE_BYTES_MAX) {
            write_number_line(self.out, kind, value);
        }
    }

    /// A line break inside the text would let a user's words pass for another reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        if self.reserve(text.len() + 3) {
            self.out.push(kind);
            self.out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
            self.out.extend_from_slice(b"\r\n");
        }
    }
}

#[inline]
fn write_number_line(out: &mut Vec<u8>, kind: u8, value: i64) {
    match value {
        0..10 => out.extend_from_slice(&[kind, b'0' + value as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, b'0' + value as u8 / 10, b'0' + value as u8 % 10, b'\r', b'\n']),
        _ => write_long_number_line(out, kind, value),
    }
}

fn write_long_number_line(out: &mut Vec<u8>, kind: u8, value: i64) {
    let digit = |unit: i64| b'0' + (value / unit % 10) as u8;
    match value {
        100..1000 => return out.extend_from_slice(&[kind, digit(100), digit(10), digit(1), b'\r', b'\n']),
        1000..10_000 => {
            return out.extend_from_slice(&[kind, digit(1000), digit(100), digit(10), digit(1), b'\r', b'\n']);
        }
        _ => out.push(kind),
    }
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// Appends a request as clients send it: an array of bulk strings.
pub fn encode_request<W: AsRef<[u8]>>(out: &mut Vec<u8>, words: impl IntoIterator<Item = W>) {
    let mut request = Reply::new(out, Protocol::Resp2);
    let start = request.mark();
    let mut count = 0;
    for word in words {
        request.bulk(word.as_ref());
        count += 1;
    }
    request.insert_array(start, count);
}
