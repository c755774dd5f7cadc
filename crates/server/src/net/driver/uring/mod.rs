//! The io_uring driver. One multishot receive serves a socket for life, and one system call submits all of a
//! turn's sends and waits for the next turn's input.

mod buffers;
mod ring;

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::{io, mem};

use bytes::BytesMut;
use hawker_engine::BufferChain;
use io_uring::types::Fd;
use io_uring::{cqueue, opcode};
use nix::libc::{EAGAIN, ECANCELED, EINTR, ENOBUFS, MSG_NOSIGNAL, iovec, msghdr};
use slab::Slab;

use self::buffers::Buffers;
use self::ring::{Plain, Ring};
use super::{Detached, Driver, Event, Interest, Token, Unsent, Wait, read_into};

/// One send's length must fit the completion's result.
const SEND_MAX_BYTES: usize = 1 << 30;

/// After a large argument, so many receives are single ones before the socket gets a multishot receive again.
const SINGLE_RECEIVES: u8 = 16;

/// With the socket's token, this makes an operation's user data.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Receive,
    WatchForHangUp,
    Send,
    WatchWaker,
    Cancel,
}

impl Operation {
    const ALL: [Self; 5] = [Self::Receive, Self::WatchForHangUp, Self::Send, Self::WatchWaker, Self::Cancel];

    fn on(self, token: Token) -> u64 {
        (self as u64) << 32 | u64::from(token.0)
    }

    fn from_user_data(user_data: u64) -> (Self, Token) {
        (Self::ALL[(user_data >> 32) as usize], Token(user_data as u32))
    }
}

/// The arguments of a vectored send.
struct Message {
    header: msghdr,
    _pieces: Vec<iovec>,
}

impl Message {
    #[allow(unsafe_code)]
    fn of(unsent: &Unsent) -> Box<Message> {
        let piece = |slice: &io::IoSlice| iovec { iov_base: slice.as_ptr().cast_mut().cast(), iov_len: slice.len() };
        let mut pieces: Vec<_> = unsent.rest().iter().map(piece).collect();
        // SAFETY: a `msghdr` is pointers and integers, and with zeros it names no address and no control data.
        let mut header: msghdr = unsafe { mem::zeroed() };
        (header.msg_iov, header.msg_iovlen) = (pieces.as_mut_ptr(), pieces.len() as _);
        Box::new(Message { header, _pieces: pieces })
    }
}

/// It stays, with its descriptor and token, until the kernel has finished with it.
struct Socket {
    stream: socket2::Socket,
    /// On a Unix socket, some kernels' multishot receive misses an end of input that comes right behind data.
    is_unix: bool,
    /// A multishot receive would take all of a large argument into the shared buffers.
    single_receives_left: u8,
    interest: Interest,
    /// The receive, or the watch for a hang-up, that is in the kernel. There is one at a time.
    reader: Option<Operation>,
    /// Present exactly while a send is in the kernel, which reads it.
    unsent: Option<Unsent>,
    /// What describes that send to the kernel, if its bytes are in several pieces.
    message: Option<Box<Message>>,
    is_closed: bool,
    is_frozen: bool,
    /// What a frozen socket's last send left unwritten.
    left_over: Option<BufferChain>,
}

impl Socket {
    fn wanted_reader(&self) -> Option<Operation> {
        match self.interest {
            _ if self.is_frozen => None,
            Interest::Input => Some(Operation::Receive),
            Interest::HangUp => Some(Operation::WatchForHangUp),
            Interest::Nothing => None,
        }
    }
}

pub struct Uring {
    ring: Ring,
    buffers: Buffers,
    waker: OwnedFd,
    sockets: Slab<Socket>,
    completions: Vec<cqueue::Entry>,
    /// Sockets whose reader is to be started or stopped at the next poll, when the buffers are on offer again.
    unsettled: Vec<Token>,
}

impl Uring {
    pub fn new(waker: BorrowedFd<'_>) -> io::Result<Self> {
        let (ring, buffers) = Ring::new()?;
        let (sockets, completions, unsettled) = Default::default();
        let mut driver = Self { ring, buffers, waker: waker.try_clone_to_owned()?, sockets, completions, unsettled };
        driver.watch_waker();
        Ok(driver)
    }

    fn watch_waker(&mut self) {
        self.ring.push(Plain::WatchWaker(self.waker.as_raw_fd()), Operation::WatchWaker.on(Token(0)));
    }

    fn cancel(&mut self, operation: Operation, token: Token) {
        self.ring.push(Plain::Cancel(operation.on(token)), Operation::Cancel.on(token));
    }

    /// Takes the next step from what the kernel is doing for a socket to what is wanted.
    fn settle(&mut self, token: Token) {
        let Some(socket) = self.sockets.get_mut(token.index()) else { return };
        let fd = socket.stream.as_raw_fd();
        match (socket.reader, socket.wanted_reader()) {
            (Some(running), wanted) if wanted != Some(running) => self.cancel(running, token),
            (None, Some(wanted)) => {
                socket.reader = Some(wanted);
                let reader = match wanted {
                    Operation::Receive if socket.is_unix => Plain::ReceiveOnce(fd),
                    Operation::Receive if socket.single_receives_left > 0 => {
                        socket.single_receives_left -= 1;
                        Plain::ReceiveOnce(fd)
                    }
                    Operation::Receive => Plain::Receive(fd),
                    _ => Plain::WatchForHangUp(fd),
                };
                self.ring.push(reader, wanted.on(token));
            }
            (None, None) if socket.is_closed && socket.unsent.is_none() => drop(self.sockets.remove(token.index())),
            _ => {}
        }
    }

    #[inline]
    #[allow(unsafe_code)]
    fn start_send(&mut self, token: Token, unsent: Unsent) {
        let socket = &mut self.sockets[token.index()];
        assert!(socket.unsent.is_none(), "a socket has one buffer under way at a time");
        let (unsent, fd) = (socket.unsent.insert(unsent), Fd(socket.stream.as_raw_fd()));
        let send = if let Some(rest) = unsent.contiguous_rest() {
            opcode::Send::new(fd, rest.as_ptr(), rest.len().min(SEND_MAX_BYTES) as u32).flags(MSG_NOSIGNAL).build()
        } else {
            let message = socket.message.insert(Message::of(unsent));
            opcode::SendMsg::new(fd, &raw const message.header).flags(MSG_NOSIGNAL as u32).build()
        };
        // SAFETY: the bytes and the message are on the heap, and only this send's completion takes them out of the socket.
        // Until then the socket is not removed, and `drop` leaks them.
        unsafe { self.ring.push_entry(&send.user_data(Operation::Send.on(token))) };
    }

    #[inline]
    fn complete(&mut self, completion: &cqueue::Entry) -> Option<(Token, Event)> {
        let (operation, token) = Operation::from_user_data(completion.user_data());
        let event = match operation {
            Operation::Receive | Operation::WatchForHangUp => self.complete_reader(operation, token, completion),
            Operation::Send => self.complete_send(token, completion.result()),
            Operation::WatchWaker if !cqueue::more(completion.flags()) => {
                self.watch_waker();
                None
            }
            Operation::WatchWaker | Operation::Cancel => None,
        }?;
        (!self.sockets[token.index()].is_closed).then_some((token, event))
    }

    #[inline]
    fn complete_reader(&mut self, operation: Operation, token: Token, completion: &cqueue::Entry) -> Option<Event> {
        let (socket, result) = (&mut self.sockets[token.index()], completion.result());
        let input = cqueue::buffer_select(completion.flags()).map(|id| self.buffers.take(id, result.max(0) as usize));
        if input.is_some() || result == -ENOBUFS {
            self.buffers.note_sender(token);
        }
        if !cqueue::more(completion.flags()) {
            socket.reader = None;
        }
        if socket.reader != Some(Operation::Receive) || socket.wanted_reader() != socket.reader {
            self.unsettled.push(token);
        }
        match result {
            ..0 if matches!(-result, ENOBUFS | ECANCELED | EINTR | EAGAIN) => None,
            ..0 => Some(Event::Failed),
            _ if operation == Operation::WatchForHangUp => Some(Event::HungUp),
            0 => {
                socket.interest = Interest::Nothing;
                Some(Event::EndOfInput)
            }
            _ => input.map(Event::Input),
        }
    }

    #[inline]
    fn complete_send(&mut self, token: Token, result: i32) -> Option<Event> {
        let socket = &mut self.sockets[token.index()];
        let mut unsent = socket.unsent.take().expect("a send has its buffer");
        socket.message = None;
        if socket.is_closed {
            self.unsettled.push(token);
            return None;
        }
        match usize::try_from(result) {
            Ok(len) => unsent.written += len,
            Err(_) if matches!(-result, EINTR | EAGAIN | ECANCELED) => {}
            Err(_) => return Some(Event::Failed),
        }
        if unsent.is_written() {
            return Some(Event::Written(unsent.bytes));
        }
        if socket.is_frozen {
            socket.left_over = Some(unsent.into_rest());
        } else {
            self.start_send(token, unsent);
        }
        None
    }
}

impl Driver for Uring {
    fn add(&mut self, stream: socket2::Socket) -> io::Result<Token> {
        let is_unix = stream.local_addr()?.is_unix();
        let (reader, unsent, message, is_closed, is_frozen, left_over) = Default::default();
        let socket = Socket {
            stream,
            is_unix,
            single_receives_left: 0,
            interest: Interest::Input,
            reader,
            unsent,
            message,
            is_closed,
            is_frozen,
            left_over,
        };
        let token = Token(self.sockets.insert(socket) as u32);
        self.unsettled.push(token);
        Ok(token)
    }

    fn set_interest(&mut self, token: Token, interest: Interest) {
        let socket = &mut self.sockets[token.index()];
        // The end of the input may be further on in the snapshot that the caller is going through.
        if socket.interest != Interest::Nothing {
            socket.interest = interest;
            self.unsettled.push(token);
        }
    }

    #[inline]
    fn send(&mut self, token: Token, bytes: BufferChain) {
        self.start_send(token, Unsent::new(bytes));
    }

    fn close(&mut self, token: Token) {
        let socket = &mut self.sockets[token.index()];
        (socket.is_closed, socket.interest) = (true, Interest::Nothing);
        self.freeze(token);
    }

    fn freeze(&mut self, token: Token) {
        let socket = &mut self.sockets[token.index()];
        socket.is_frozen = true;
        if socket.unsent.is_some() {
            self.cancel(Operation::Send, token);
        }
        self.unsettled.push(token);
    }

    fn detach(&mut self, token: Token) -> Option<Detached> {
        let socket = &self.sockets[token.index()];
        (socket.reader.is_none() && socket.unsent.is_none()).then(|| {
            let Socket { stream, interest, left_over, .. } = self.sockets.remove(token.index());
            Detached { socket: stream, interest, unsent: left_over }
        })
    }

    fn poll(&mut self, wait: Wait, events: &mut Vec<(Token, Event)>) {
        self.buffers.recycle();
        let mut unsettled = mem::take(&mut self.unsettled);
        unsettled.drain(..).for_each(|token| self.settle(token));
        self.unsettled = unsettled;

        let mut completions = mem::take(&mut self.completions);
        self.ring.poll(wait, &mut completions);
        events.extend(completions.drain(..).filter_map(|completion| self.complete(&completion)));
        self.completions = completions;
    }

    #[inline]
    fn input(&self, range: Range<usize>) -> &[u8] {
        self.buffers.get(range)
    }

    fn expect_large_input(&mut self, token: Token) {
        let socket = &mut self.sockets[token.index()];
        if mem::replace(&mut socket.single_receives_left, SINGLE_RECEIVES) == 0
            && socket.reader == Some(Operation::Receive)
        {
            self.cancel(Operation::Receive, token);
        }
    }

    fn read_into(&mut self, token: Token, buffer: &mut BytesMut, limit_bytes: usize) {
        let socket = &self.sockets[token.index()];
        if socket.reader.is_none() {
            read_into(&socket.stream, buffer, limit_bytes);
        }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        // The kernel may go on reading a send's bytes for a moment after the ring is closed.
        self.sockets.iter_mut().for_each(|(_, socket)| mem::forget((socket.unsent.take(), socket.message.take())));
    }
}
