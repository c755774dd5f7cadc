//! A connection's requests that have not run yet.

use bytes::{Buf, Bytes, BytesMut};
use hawker_collections::Entry;
use hawker_resp::Parser;

use super::replies::BUFFER_KEPT_BYTES;

/// The room behind a large argument for the few short ones that may follow it.
const TRAILING_BYTES: usize = 256;
/// A length that a client declares is believed up to this, or up to so many times what it has sent.
const BELIEVED_BYTES: usize = 1100 << 10;
const BELIEVED_FACTOR: usize = 16;

/// Appends at most so many bytes from a socket to a buffer that has room for them.
pub type ReadInto<'a> = dyn FnMut(&mut BytesMut, usize) + 'a;

/// What a connection does after a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Next,
    /// The next request waits until everything in flight is answered.
    Fence,
    /// This request has not run, and waits until everything in flight is answered.
    Retry,
    /// This request has not run, and waits until the server's restrictions change.
    Suspend,
}

impl Flow {
    #[inline]
    pub fn has_run(self) -> bool {
        matches!(self, Flow::Next | Flow::Fence)
    }
}

/// What the next command waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Pause {
    #[default]
    None,
    /// Until no more than this many answers are missing.
    InFlight(u32),
    /// Until the client has read some of its replies.
    Output,
    /// Until the server's restrictions change.
    Suspended,
}

#[derive(Default)]
pub(crate) struct Input {
    pub parser: Parser,
    pub buffer: BytesMut,
    pub pause: Pause,
    /// The buffer was made to fit the large request at its start, which can therefore keep it.
    is_fitted: bool,
}

impl Input {
    pub fn heap_bytes(&self) -> usize {
        self.buffer.capacity() + self.parser.heap_bytes()
    }

    /// Adds bytes, and gives those that would not fit behind a large request. They are to come once that has run.
    #[inline]
    pub fn append<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let known_len = self.parser.known_len();
        if known_len >= Entry::LARGE_STRING_BYTES && known_len > self.buffer.capacity() {
            self.make_room(bytes.len());
        }
        let room = self.buffer.capacity() - self.buffer.len();
        self.is_fitted &= room > 0;
        let (own, rest) = bytes.split_at(if self.is_fitted { room.min(bytes.len()) } else { bytes.len() });
        self.buffer.extend_from_slice(own);
        rest
    }

    /// Makes the allocation in which a large argument is to stay. A request with many grows by doubling instead.
    fn make_room(&mut self, coming_bytes: usize) {
        let (len, awaited) = (self.buffer.len() + coming_bytes, self.parser.awaits_main_argument());
        self.is_fitted = false;
        let Some(has_more) = awaited else { return };
        let wanted = self.parser.known_len() + if has_more { TRAILING_BYTES } else { 0 };
        let believed = BELIEVED_BYTES.max(BELIEVED_FACTOR * len);
        self.is_fitted = wanted <= believed;
        if self.is_fitted || len > self.buffer.capacity() {
            let mut buffer =
                BytesMut::with_capacity(if self.is_fitted { wanted } else { believed.min(wanted / 2).max(len) });
            buffer.extend_from_slice(&self.buffer);
            self.buffer = buffer;
        }
    }

    /// How many bytes of a large request may be put straight into the buffer. The last one is not among them, so the
    /// request does not become whole that way.
    #[inline]
    pub fn unread_large_bytes(&self) -> usize {
        if self.is_fitted {
            self.parser.known_len().min(self.buffer.capacity()).saturating_sub(self.buffer.len() + 1)
        } else {
            0
        }
    }

    /// Puts whole requests in front of those that are waiting.
    pub fn put_back(&mut self, requests: &[u8]) {
        let mut buffer = BytesMut::with_capacity(requests.len() + self.buffer.len());
        buffer.extend_from_slice(requests);
        buffer.extend_from_slice(&self.buffer);
        *self = Input { buffer, pause: self.pause, ..Input::default() };
    }

    /// Whether the buffer holds a large request that may be whole, and little else.
    #[inline]
    pub fn holds_large_request(&self) -> bool {
        self.is_fitted && self.buffer.len() >= self.parser.known_len()
    }

    /// As [`Input::keep_rest`], for a buffer that its first request may have kept.
    pub fn keep_rest_of_shared(&mut self, buffer: Bytes, used: usize) {
        self.is_fitted &= used == 0;
        self.buffer = if used == 0 { buffer.into() } else { buffer[used..].into() };
    }

    /// Takes back a buffer from whose front so many bytes have run.
    pub fn keep_rest(&mut self, mut buffer: BytesMut, used: usize) {
        let is_large = buffer.capacity() > BUFFER_KEPT_BYTES;
        self.is_fitted &= used == 0;
        buffer.advance(used);
        // What is left of a large buffer moves to a small one.
        let is_worth_moving = is_large && used > 0 && buffer.len() <= BUFFER_KEPT_BYTES.min(used);
        self.buffer = if is_worth_moving { BytesMut::from(&buffer[..]) } else { buffer };
    }
}
