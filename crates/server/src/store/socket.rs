//! The socket to the primary, plain or with TLS.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use hawker_config::{Config, Endpoint};
use hawker_engine::{Origin, Peer};
use hawker_store::{Instant, Interest, Socket};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::net::{outbound, tls};
use crate::os::clock;

trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

struct WakeEvent(EventFd);

impl Wake for WakeEvent {
    fn wake(self: Arc<Self>) {
        self.0.write(1).expect("a 64-bit count of wake-ups does not overflow");
    }
}

pub struct TcpSocket {
    stream: Box<dyn Stream>,
    socket: TcpStream,
    event: Arc<WakeEvent>,
}

impl TcpSocket {
    pub fn connect(primary: &Endpoint, config: &Config) -> io::Result<TcpSocket> {
        let event = Arc::new(WakeEvent(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?));
        let socket = outbound::connect(&primary.host, primary.port, Duration::from_secs(config.repl_timeout))?;
        let stream: Box<dyn Stream> = if config.tls_replication {
            Box::new(tls::connect(config, &primary.host, socket.try_clone()?)?)
        } else {
            Box::new(socket.try_clone()?)
        };
        socket.set_nonblocking(true)?;
        Ok(TcpSocket { stream, socket, event })
    }
}

impl Socket for TcpSocket {
    fn peer(&self) -> io::Result<Peer> {
        let (address, local_address) = (self.socket.peer_addr()?.to_string(), self.socket.local_addr()?.to_string());
        Ok(Peer { address, local_address, fd: self.socket.as_raw_fd(), origin: Origin::Remote, is_http: false })
    }

    fn waker(&self) -> Waker {
        self.event.clone().into()
    }

    /// The task has a thread of its own, so this blocks.
    fn poll_ready(&mut self, interest: Interest, deadline: Instant) -> Poll<()> {
        let mut watched = vec![PollFd::new(self.event.0.as_fd(), PollFlags::POLLIN)];
        match interest {
            Interest::Nothing => {}
            Interest::Read => watched.push(PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)),
            Interest::Write => watched.push(PollFd::new(self.socket.as_fd(), PollFlags::POLLOUT)),
        }
        let wait = deadline - Instant(Duration::from_nanos(clock::monotonic_ns()));
        // After a signal the caller tries again, as after any other early end.
        _ = poll(&mut watched, PollTimeout::from(u16::try_from(wait.as_millis() + 1).unwrap_or(u16::MAX)));
        if watched[0].any() == Some(true) {
            _ = self.event.0.read();
        }
        Poll::Ready(())
    }
}

impl Read for TcpSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

impl Write for TcpSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
