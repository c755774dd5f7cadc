//! One socket of the bus, with or without TLS.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::ToSocketAddrs;

use bytes::{Buf, Bytes};
use nix::errno::Errno;
use nix::libc::MSG_NOSIGNAL;
use socket2::{Domain, Socket, Type};

use crate::net::listener::{errno, tune};
use crate::net::tls::{Delivery, Received, Session, Tls};

/// How much is read or written with one system call.
pub const CHUNK_BYTES: usize = 64 << 10;
/// How many chunks a link writes before the others have their turn.
const CHUNKS_PER_TURN: usize = 16;
/// Finds the accepted links whose other end has gone without a word.
const KEEPALIVE_S: u32 = 30;

pub struct Link {
    pub socket: Socket,
    pub is_connecting: bool,
    tls: Option<Session>,
    pub queue: VecDeque<Bytes>,
    /// What has been taken from the queue, as it goes on the wire.
    staged: Bytes,
}

impl Link {
    /// Only a node that announces a name in place of an address makes this wait, for the name's lookup.
    pub fn dial(host: &str, port: u16, tls: &Tls) -> io::Result<Link> {
        let found = (host, port).to_socket_addrs()?.min_by_key(|address| address.is_ipv6());
        let address = found.ok_or(ErrorKind::NotFound)?;
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        match socket.connect(&address.into()) {
            Err(error) if errno(&error) != Errno::EINPROGRESS => Err(error),
            _ => Link::new(socket, true, tls.for_bus(Some(address.ip())).map_err(io::Error::other)?),
        }
    }

    pub fn accept(socket: Socket, tls: &Tls) -> io::Result<Link> {
        socket.set_nonblocking(true)?;
        Link::new(socket, false, tls.for_bus(None).map_err(io::Error::other)?)
    }

    fn new(socket: Socket, is_connecting: bool, tls: Option<Session>) -> io::Result<Link> {
        tune(&socket, KEEPALIVE_S)?;
        Ok(Link { socket, is_connecting, tls, queue: VecDeque::new(), staged: Bytes::new() })
    }

    pub fn wants_to_write(&self) -> bool {
        self.is_connecting || !self.staged.is_empty()
    }

    /// The socket has become ready for the first time.
    pub fn finish_connecting(&mut self) -> io::Result<()> {
        self.is_connecting = false;
        self.socket.take_error()?.map_or(Ok(()), Err)
    }

    /// Reads once. The end of the stream is an error.
    pub fn read(&mut self, buffer: &mut [u8], mut deliver: impl FnMut(&[u8])) -> io::Result<()> {
        let bytes = match (&self.socket).read(buffer) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if is_transient(&error) => return Ok(()),
            read => &buffer[..read?],
        };
        let Some(session) = &mut self.tls else {
            deliver(bytes);
            return Ok(());
        };
        let take = |delivery: Delivery| {
            if let Delivery::Plain(plain) = delivery {
                deliver(plain);
            }
        };
        match session.receive(bytes, take) {
            Received::Open => Ok(()),
            Received::Ended => Err(ErrorKind::UnexpectedEof.into()),
            Received::Failed(error) => Err(io::Error::other(error)),
        }
    }

    /// Writes what the socket takes, and tells how many bytes have left the queue.
    pub fn write(&mut self) -> io::Result<usize> {
        if self.is_connecting {
            return Ok(0);
        }
        let mut taken_bytes = self.stage();
        for _ in 0..CHUNKS_PER_TURN {
            if self.staged.is_empty() {
                break;
            }
            match self.socket.send_with_flags(&self.staged, MSG_NOSIGNAL) {
                Err(error) if is_transient(&error) => break,
                sent => self.staged.advance(sent?),
            }
            taken_bytes += self.stage();
        }
        Ok(taken_bytes)
    }

    /// Takes the next chunk from the queue, unless the last is still to be written.
    fn stage(&mut self) -> usize {
        if !self.staged.is_empty() {
            return 0;
        }
        let (mut chunk, is_ready) = (Vec::new(), self.tls.as_ref().is_none_or(|session| !session.is_handshaking()));
        while let Some(next) = self.queue.front_mut().filter(|_| is_ready && chunk.len() < CHUNK_BYTES) {
            chunk.extend_from_slice(&next.split_to(next.len().min(CHUNK_BYTES)));
            if next.is_empty() {
                self.queue.pop_front();
            }
        }
        let taken_bytes = chunk.len();
        if let Some(session) = &mut self.tls {
            if taken_bytes > 0 {
                session.send(chunk.into());
            }
            chunk = session.poll_records().unwrap_or_default();
            session.handle_written(Vec::new());
        }
        self.staged = chunk.into();
        taken_bytes
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
