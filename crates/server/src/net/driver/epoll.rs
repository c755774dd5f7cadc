//! The driver for where io_uring is refused: level-triggered epoll, and a system call for each read and write.

use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::fd::BorrowedFd;

use bytes::BytesMut;
use hawker_engine::BufferChain;
use nix::errno::Errno;
use nix::sys::epoll::{self, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use slab::Slab;

use super::{Detached, Driver, Event, Interest, READ_BYTES, READS_MAX, Token, Unsent, Wait, read_into};

const WAKER: u64 = u64::MAX;

struct Socket {
    stream: socket2::Socket,
    interest: Interest,
    unsent: Option<Unsent>,
    registered: EpollFlags,
}

pub struct Epoll {
    epoll: epoll::Epoll,
    sockets: Slab<Socket>,
    ready: Box<[EpollEvent]>,
    /// The snapshot's reads, end to end.
    input: Box<[u8]>,
    input_len: usize,
    /// What has happened since the last poll returned.
    events: Vec<(Token, Event)>,
}

impl Epoll {
    pub fn new(waker: BorrowedFd<'_>) -> io::Result<Self> {
        let epoll = epoll::Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(waker, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WAKER))?;
        Ok(Self {
            epoll,
            sockets: Slab::new(),
            ready: vec![EpollEvent::empty(); READS_MAX].into(),
            input: vec![0; READS_MAX * READ_BYTES].into(),
            input_len: 0,
            events: Vec::new(),
        })
    }

    fn handle_ready(&mut self, token: Token, ready: EpollFlags) {
        let is_broken = ready.intersects(EpollFlags::EPOLLERR | EpollFlags::EPOLLHUP);
        match self.sockets[token.index()].interest {
            Interest::Input if is_broken || ready.contains(EpollFlags::EPOLLIN) => self.read(token),
            Interest::HangUp if is_broken || ready.contains(EpollFlags::EPOLLRDHUP) => {
                self.events.push((token, Event::HungUp));
            }
            Interest::Nothing if is_broken => self.events.push((token, Event::Failed)),
            _ => {}
        }
        if ready.contains(EpollFlags::EPOLLOUT) {
            self.write(token);
        }
    }

    fn read(&mut self, token: Token) {
        let start = self.input_len;
        let event = match self.sockets[token.index()].stream.read(&mut self.input[start..start + READ_BYTES]) {
            Ok(0) => {
                self.set_interest(token, Interest::Nothing);
                Event::EndOfInput
            }
            Ok(len) => {
                self.input_len += len;
                Event::Input(start..start + len)
            }
            Err(error) if is_transient(&error) => return,
            Err(_) => Event::Failed,
        };
        self.events.push((token, event));
    }

    fn write(&mut self, token: Token) {
        let socket = &mut self.sockets[token.index()];
        let Some(mut unsent) = socket.unsent.take() else { return };
        let result = match unsent.contiguous_rest() {
            Some(rest) => socket.stream.write(rest),
            None => socket.stream.write_vectored(&unsent.rest()),
        };
        match result {
            Ok(len) => unsent.written += len,
            Err(error) if is_transient(&error) => {}
            Err(_) => return self.events.push((token, Event::Failed)),
        }
        if unsent.is_written() {
            self.events.push((token, Event::Written(unsent.bytes)));
        } else {
            socket.unsent = Some(unsent);
        }
        self.update_registration(token);
    }

    fn update_registration(&mut self, token: Token) {
        let socket = &mut self.sockets[token.index()];
        let mut wanted = match socket.interest {
            Interest::Input => EpollFlags::EPOLLIN,
            Interest::HangUp => EpollFlags::EPOLLRDHUP,
            Interest::Nothing => EpollFlags::empty(),
        };
        wanted.set(EpollFlags::EPOLLOUT, socket.unsent.is_some());
        if std::mem::replace(&mut socket.registered, wanted) != wanted
            && self.epoll.modify(&socket.stream, &mut EpollEvent::new(wanted, token.0.into())).is_err()
        {
            self.events.push((token, Event::Failed));
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Driver for Epoll {
    fn add(&mut self, stream: socket2::Socket) -> io::Result<Token> {
        let (token, registered) = (Token(self.sockets.vacant_key() as u32), EpollFlags::EPOLLIN);
        self.epoll.add(&stream, EpollEvent::new(registered, token.0.into()))?;
        self.sockets.insert(Socket { stream, interest: Interest::Input, unsent: None, registered });
        Ok(token)
    }

    fn set_interest(&mut self, token: Token, interest: Interest) {
        self.sockets[token.index()].interest = interest;
        self.update_registration(token);
    }

    fn send(&mut self, token: Token, bytes: BufferChain) {
        let earlier = self.sockets[token.index()].unsent.replace(Unsent::new(bytes));
        assert!(earlier.is_none(), "a socket has one buffer under way at a time");
        self.write(token);
    }

    fn close(&mut self, token: Token) {
        self.events.retain(|(other, _)| *other != token);
        self.detach(token);
    }

    fn freeze(&mut self, _: Token) {
        // Between two polls the kernel does nothing for a socket.
    }

    fn detach(&mut self, token: Token) -> Option<Detached> {
        // Closing alone would leave it registered while anything, such as a reader of /proc, refers to the socket.
        let Socket { stream, interest, unsent, .. } = self.sockets.remove(token.index());
        self.epoll.delete(&stream).expect("every socket is registered");
        Some(Detached { socket: stream, interest, unsent: unsent.map(Unsent::into_rest) })
    }

    fn poll(&mut self, wait: Wait, events: &mut Vec<(Token, Event)>) {
        let timeout = match if self.events.is_empty() { wait } else { Wait::No } {
            Wait::No => EpollTimeout::ZERO,
            Wait::AtMost(time) => time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(EpollTimeout::MAX),
            Wait::Forever => EpollTimeout::NONE,
        };
        let ready_count = match self.epoll.wait(&mut self.ready, timeout) {
            Err(Errno::EINTR) => 0,
            result => result.expect("cannot wait for sockets"),
        };
        self.input_len = 0;
        for index in 0..ready_count {
            let ready = self.ready[index];
            if ready.data() != WAKER {
                self.handle_ready(Token(ready.data() as u32), ready.events());
            }
        }
        events.append(&mut self.events);
    }

    fn input(&self, range: Range<usize>) -> &[u8] {
        &self.input[range]
    }

    fn expect_large_input(&mut self, _: Token) {
        // Between two polls the kernel reads nothing.
    }

    fn read_into(&mut self, token: Token, buffer: &mut BytesMut, limit_bytes: usize) {
        read_into(&self.sockets[token.index()].stream, buffer, limit_bytes);
    }
}
