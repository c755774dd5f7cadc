//! Reading from and writing to the primary. Every wait ends when the store wakes the task or cuts the link.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hawker_config::{Config, Endpoint};
use hawker_engine::Peer;
use hawker_resp::encode_request;

use crate::handle::StoreHandle;
use crate::host::{Interest, Socket};
use crate::primary_link::PrimaryLink;
use crate::time::Instant;

const READ_BYTES: usize = 256 * 1024;
const LINE_BYTES_MAX: usize = 4096;
/// No wait is longer, so that silence is noticed.
const WAIT_MAX: Duration = Duration::from_secs(1);

pub struct PrimarySocket {
    socket: Box<dyn Socket>,
    store: Arc<StoreHandle>,
    link: Arc<PrimaryLink>,
    /// Silence counts from here.
    listening_since: Instant,
    buffer: Box<[u8]>,
    pub input: Vec<u8>,
    /// Whether the last [`PrimarySocket::fill`] brought anything.
    pub has_just_read: bool,
}

impl PrimarySocket {
    pub fn connect(
        primary: &Endpoint,
        config: &Config,
        store: Arc<StoreHandle>,
        link: Arc<PrimaryLink>,
    ) -> io::Result<PrimarySocket> {
        let socket = store.host.connect(primary, config)?;
        link.waker.get_or_init(|| socket.waker());
        let (listening_since, buffer) = (store.now(), vec![0; READ_BYTES].into());
        let socket =
            PrimarySocket { socket, store, link, listening_since, buffer, input: Vec::new(), has_just_read: false };
        socket.check_cut().map(|()| socket)
    }

    pub fn peer(&self) -> io::Result<Peer> {
        self.socket.peer()
    }

    async fn wait(&mut self, interest: Interest, most: Duration) -> io::Result<()> {
        let deadline = self.store.now() + most.min(WAIT_MAX);
        poll_fn(|_| self.socket.poll_ready(interest, deadline)).await;
        self.check_cut()
    }

    fn check_cut(&self) -> io::Result<()> {
        if self.link.state().is_cut { Err(ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
    }

    fn check_silence(&self) -> io::Result<()> {
        let is_dead = (self.store.now() - self.listening_since).as_secs() >= self.store.link_timeout_s.load(Relaxed);
        if is_dead { Err(io::Error::new(ErrorKind::TimedOut, "it has been silent for repl-timeout")) } else { Ok(()) }
    }

    /// Waits without reading, which is not held against the primary.
    pub async fn rest(&mut self, most: Duration) -> io::Result<()> {
        self.wait(Interest::Nothing, most).await.map(|()| self.listening_since = self.store.now())
    }

    /// Adds to `input`, and tells whether anything came before the task was woken or the wait was over.
    pub async fn fill(&mut self, most: Duration) -> io::Result<bool> {
        self.has_just_read = self.read()? || self.wait(Interest::Read, most).await.and_then(|()| self.read())?;
        self.check_silence().map(|()| self.has_just_read)
    }

    fn read(&mut self) -> io::Result<bool> {
        match self.socket.read(&mut self.buffer) {
            Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "it has closed the connection")),
            Ok(len) => {
                self.input.extend_from_slice(&self.buffer[..len]);
                self.listening_since = self.store.now();
                self.link.note(|state| state.heard = self.listening_since);
                self.check_cut().map(|()| true)
            }
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// The next line that is not empty. A primary sends empty ones while it prepares a snapshot.
    pub async fn read_line(&mut self) -> io::Result<String> {
        loop {
            match self.input.iter().position(|&byte| byte == b'\n') {
                Some(end) => match String::from_utf8_lossy(self.input.drain(..=end).as_slice()).trim_end() {
                    "" => {}
                    line => return Ok(line.into()),
                },
                None if self.input.len() > LINE_BYTES_MAX => return Err(io::Error::other("it does not speak RESP")),
                None => _ = self.fill(WAIT_MAX).await?,
            }
        }
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        loop {
            let step =
                if bytes.is_empty() { self.socket.flush().map(|()| None) } else { self.socket.write(bytes).map(Some) };
            match step {
                Ok(None) => return Ok(()),
                Ok(Some(len)) => bytes = &bytes[len..],
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    self.wait(Interest::Write, WAIT_MAX).await.and_then(|()| self.check_silence())?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub async fn send(&mut self, words: &[&str]) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.write(&request).await
    }

    pub async fn ask(&mut self, words: &[&str]) -> io::Result<String> {
        self.send(words).await?;
        self.read_line().await
    }
}
