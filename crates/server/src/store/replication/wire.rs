//! The socket to the primary, plain or with TLS. Every wait on it ends when the keeper rings or cuts the line.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hawker_config::{Config, Endpoint};
use hawker_engine::{Origin, Peer};
use hawker_resp::encode_request;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::line::Line;
use crate::store::Store;
use crate::{network, tls};

const READ_BYTES: usize = 256 * 1024;
const LINE_BYTES_MAX: usize = 4096;
const PATROL_PERIOD: Duration = Duration::from_secs(1);

trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

pub struct Wire {
    stream: Box<dyn Stream>,
    socket: TcpStream,
    store: Arc<Store>,
    line: Arc<Line>,
    /// Silence counts from here.
    listening_since: Instant,
    buffer: Box<[u8]>,
    pub input: Vec<u8>,
    /// Whether the last [`Wire::fill`] brought anything.
    pub has_news: bool,
}

impl Wire {
    pub fn connect(primary: &Endpoint, config: &Config, store: Arc<Store>, line: Arc<Line>) -> io::Result<Wire> {
        let socket = network::connect(&primary.host, primary.port, Duration::from_secs(config.repl_timeout))?;
        let stream: Box<dyn Stream> = if config.tls_replication {
            Box::new(tls::connect(config, &primary.host, socket.try_clone()?)?)
        } else {
            Box::new(socket.try_clone()?)
        };
        socket.set_nonblocking(true)?;
        let (listening_since, buffer) = (Instant::now(), vec![0; READ_BYTES].into());
        Ok(Wire { stream, socket, store, line, listening_since, buffer, input: Vec::new(), has_news: false })
    }

    pub fn peer(&self) -> io::Result<Peer> {
        let (address, local_address) = (self.socket.peer_addr()?.to_string(), self.socket.local_addr()?.to_string());
        Ok(Peer { address, local_address, fd: self.socket.as_raw_fd(), origin: Origin::Remote })
    }

    /// Waits for the socket or the bell.
    fn sleep(&mut self, events: PollFlags, wait: Duration) -> io::Result<()> {
        let mut watched = vec![PollFd::new(self.line.bell.as_fd(), PollFlags::POLLIN)];
        watched.extend((!events.is_empty()).then(|| PollFd::new(self.socket.as_fd(), events)));
        // After a signal the caller tries again, as after any other early end.
        _ = poll(&mut watched, PollTimeout::from(wait.min(PATROL_PERIOD).as_millis() as u16 + 1));
        if watched[0].any() == Some(true) {
            _ = self.line.bell.read();
        }
        if self.line.state().is_cut { Err(ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
    }

    fn check_silence(&self) -> io::Result<()> {
        let is_dead = self.listening_since.elapsed().as_secs() >= self.store.link_timeout_s.load(Relaxed);
        if is_dead { Err(io::Error::new(ErrorKind::TimedOut, "it has been silent for repl-timeout")) } else { Ok(()) }
    }

    /// Waits without reading, which is not held against the primary.
    pub fn rest(&mut self, wait: Duration) -> io::Result<()> {
        self.sleep(PollFlags::empty(), wait).map(|()| self.listening_since = Instant::now())
    }

    /// Adds to `input`, and tells whether anything came before the bell rang or the wait was over.
    pub fn fill(&mut self, wait: Duration) -> io::Result<bool> {
        self.has_news = self.read()? || self.sleep(PollFlags::POLLIN, wait).and_then(|()| self.read())?;
        self.check_silence().map(|()| self.has_news)
    }

    fn read(&mut self) -> io::Result<bool> {
        match self.stream.read(&mut self.buffer) {
            Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "it has closed the connection")),
            Ok(len) => {
                self.input.extend_from_slice(&self.buffer[..len]);
                self.listening_since = Instant::now();
                let is_cut = self.line.note(|state| {
                    state.heard = self.listening_since;
                    state.is_cut
                });
                if is_cut { Err(ErrorKind::ConnectionAborted.into()) } else { Ok(true) }
            }
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// The next line that is not empty. A primary sends empty ones while it prepares a snapshot.
    pub fn read_line(&mut self) -> io::Result<String> {
        loop {
            match self.input.iter().position(|&byte| byte == b'\n') {
                Some(end) => match String::from_utf8_lossy(self.input.drain(..=end).as_slice()).trim_end() {
                    "" => {}
                    line => return Ok(line.into()),
                },
                None if self.input.len() > LINE_BYTES_MAX => return Err(io::Error::other("it does not speak RESP")),
                None => _ = self.fill(PATROL_PERIOD)?,
            }
        }
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        loop {
            let step =
                if bytes.is_empty() { self.stream.flush().map(|()| None) } else { self.stream.write(bytes).map(Some) };
            match step {
                Ok(None) => return Ok(()),
                Ok(Some(len)) => bytes = &bytes[len..],
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    self.sleep(PollFlags::POLLOUT, PATROL_PERIOD).and_then(|()| self.check_silence())?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub fn send<'w>(&mut self, words: impl IntoIterator<Item = &'w str>) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, words.into_iter().collect::<Vec<_>>());
        self.write(&request)
    }

    pub fn ask<'w>(&mut self, words: impl IntoIterator<Item = &'w str>) -> io::Result<String> {
        self.send(words).and_then(|()| self.read_line())
    }
}
