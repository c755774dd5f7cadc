//! The two ways to serve a thread's sockets. A driver moves bytes, and knows nothing of the engine.

mod epoll;
#[cfg(test)]
mod tests;
mod uring;
mod waker;

use std::io::{self, IoSlice};
use std::ops::Range;
use std::time::Duration;

use bytes::BytesMut;
pub use epoll::Epoll;
use hawker_engine::{BufferChain, Output};
pub use uring::Uring;
pub use waker::Waker;

/// One snapshot holds at most so many reads, of at most so many bytes each.
const READS_MAX: usize = 256;
pub const READ_BYTES: usize = 16 << 10;

/// Names a socket. Tokens are small, and are used again after a close.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(pub u32);

impl Token {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// Read the socket.
    Input,
    /// Do not read it, but report [`Event::HungUp`]. Input that was already on its way is still reported.
    HangUp,
    /// The input has ended.
    Nothing,
}

#[derive(Debug)]
pub enum Event {
    /// Bytes for [`Driver::input`], which are there until the next poll.
    Input(Range<usize>),
    /// The peer shut its side or reset the connection while the socket was not being read.
    HungUp,
    /// All input has been reported, and the socket's interest is now [`Interest::Nothing`].
    EndOfInput,
    /// The buffer given to [`Driver::send`], all of it written. Only its room is of use.
    Written(BufferChain),
    /// The socket is of no more use, and must be closed.
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    No,
    AtMost(Duration),
    Forever,
}

/// A socket, and what another driver needs to go on with it.
pub struct Detached {
    pub socket: socket2::Socket,
    pub interest: Interest,
    /// The rest of the buffer that was under way.
    pub unsent: Option<BufferChain>,
}

pub trait Driver {
    /// Takes a non-blocking socket, and starts to read it.
    fn add(&mut self, socket: socket2::Socket) -> io::Result<Token>;

    fn set_interest(&mut self, token: Token, interest: Interest);

    /// Starts to write, at the next poll at the latest. A socket has one buffer under way at a time.
    fn send(&mut self, token: Token, bytes: BufferChain);

    /// Drops whatever is unwritten. No poll reports anything more about the socket.
    fn close(&mut self, token: Token);

    /// Begins to stop all reading and writing, so that the socket can be detached.
    fn freeze(&mut self, token: Token);

    /// Gives up a frozen socket, once all its events have been reported. Call it right after a poll.
    fn detach(&mut self, token: Token) -> Option<Detached>;

    /// Waits for an event or the thread's waker, and appends what has happened. It may return early.
    fn poll(&mut self, wait: Wait, events: &mut Vec<(Token, Event)>);

    fn input(&self, range: Range<usize>) -> &[u8];

    /// The socket brings large arguments, so [`Driver::read_into`] is to be possible.
    fn expect_large_input(&mut self, token: Token);

    /// Appends what the socket has at hand, up to the limit, unless the kernel is reading it already. All its reported
    /// input must have been used. An end or a failure is left for the next poll to find.
    fn read_into(&mut self, token: Token, buffer: &mut BytesMut, limit_bytes: usize);
}

#[allow(unsafe_code)]
fn read_into(socket: &socket2::Socket, buffer: &mut BytesMut, limit_bytes: usize) {
    if let Ok(len) = socket.recv(&mut buffer.spare_capacity_mut()[..limit_bytes]) {
        // SAFETY: the kernel has written so many bytes.
        unsafe { buffer.set_len(buffer.len() + len) };
    }
}

/// A buffer that is being written.
struct Unsent {
    bytes: BufferChain,
    written: usize,
}

impl Unsent {
    #[inline]
    fn new(bytes: BufferChain) -> Self {
        Self { bytes, written: 0 }
    }

    #[inline]
    fn is_written(&self) -> bool {
        self.written == self.bytes.len()
    }

    fn into_rest(mut self) -> BufferChain {
        self.bytes.advance(self.written);
        self.bytes
    }

    /// The rest of a buffer that is in one piece.
    #[inline]
    fn contiguous_rest(&self) -> Option<&[u8]> {
        self.bytes.as_contiguous().map(|bytes| &bytes[self.written..])
    }

    /// The rest of any buffer, or as much as one system call takes.
    fn rest(&self) -> Vec<IoSlice<'_>> {
        let mut skipped = self.written;
        let rest = self.bytes.slices().map(|slice| {
            let written = skipped.min(slice.len());
            skipped -= written;
            IoSlice::new(&slice[written..])
        });
        rest.filter(|slice| !slice.is_empty()).take(Output::SEGMENTS_MAX).collect()
    }
}
