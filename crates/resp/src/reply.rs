//! The reply writer.

use std::fmt::Display;
use std::io::Write;

use crate::format_double;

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

/// Appends replies to a buffer. Types that RESP2 lacks are written as Redis writes them there.
pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    protocol: Protocol,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, protocol }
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
        let start = self.out.len();
        self.out.push(b'+');
        self.raw(text.as_bytes());
        self.end_line(start);
    }

    /// `text` begins with its code, such as `ERR`. Line breaks in it become spaces.
    #[cold]
    pub fn error(&mut self, text: impl Display) {
        let start = self.out.len();
        write!(self.out, "-{text}").expect("writing to a Vec cannot fail");
        self.end_line(start);
    }

    /// A count too large for an `i64` is written as `i64::MAX`.
    #[inline]
    pub fn integer(&mut self, value: impl TryInto<i64>) {
        self.number_line(b':', value.try_into().unwrap_or(i64::MAX));
    }

    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        // One reservation, so that a large value does not double the buffer for the sake of its line end.
        self.out.reserve(bytes.len() + 16);
        self.number_line(b'$', bytes.len() as i64);
        self.raw(bytes);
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
            Protocol::Resp3 => {
                self.out.push(b',');
                self.raw(text.as_bytes());
                self.raw(b"\r\n");
            }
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
                self.number_line(b'=', text.len() as i64 + 4);
                self.raw(&format);
                self.raw(b":");
                self.raw(text);
                self.raw(b"\r\n");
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
        self.out.extend_from_slice(bytes);
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.out.len())
    }

    /// Takes back all that was written after `mark`.
    #[inline]
    pub fn rewind(&mut self, mark: Mark) {
        self.out.truncate(mark.0);
    }

    /// Takes back all that is in the buffer.
    pub fn clear(&mut self) {
        self.out.clear();
    }

    /// The number of bytes written after `mark`.
    #[inline]
    pub fn written_since(&self, mark: Mark) -> usize {
        self.out.len() - mark.0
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
        let end = self.mark();
        write_header(self);
        let header_len = self.written_since(end);
        self.out[mark.0..].rotate_right(header_len);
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
        match value {
            0..10 => self.raw(&[kind, b'0' + value as u8, b'\r', b'\n']),
            10..100 => self.raw(&[kind, b'0' + value as u8 / 10, b'0' + value as u8 % 10, b'\r', b'\n']),
            _ => self.long_number_line(kind, value),
        }
    }

    fn long_number_line(&mut self, kind: u8, value: i64) {
        self.out.push(kind);
        self.raw(itoa::Buffer::new().format(value).as_bytes());
        self.raw(b"\r\n");
    }

    /// Ends the line begun at `start`. A line break inside it would let a user's text pass for another reply.
    fn end_line(&mut self, start: usize) {
        for byte in &mut self.out[start..] {
            if matches!(*byte, b'\r' | b'\n') {
                *byte = b' ';
            }
        }
        self.raw(b"\r\n");
    }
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
