//! A connection's requests that have not run yet.

use bytes::{Buf, BytesMut};
use hawker_resp::Parser;

use super::replies::BUFFER_KEPT_BYTES;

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
}

impl Input {
    pub fn heap_bytes(&self) -> usize {
        self.buffer.capacity() + self.parser.heap_bytes()
    }

    /// Takes back a buffer from whose front so many bytes have run.
    pub fn keep_rest(&mut self, mut buffer: BytesMut, used: usize) {
        let is_large = buffer.capacity() > BUFFER_KEPT_BYTES;
        buffer.advance(used);
        // What is left of a large buffer moves to a small one.
        let is_worth_moving = is_large && used > 0 && buffer.len() <= BUFFER_KEPT_BYTES.min(used);
        self.buffer = if is_worth_moving { BytesMut::from(&buffer[..]) } else { buffer };
    }
}
