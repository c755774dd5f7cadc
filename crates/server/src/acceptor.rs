//! The listening sockets, served by the main thread.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::thread;
use std::time::{Duration, Instant};

use hawker_config::Config;
use hawker_engine::Peer;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::StartError;
use crate::cores::Cores;
use crate::host::Machine;

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65535;
/// How many connections one listener yields before the others, and a request to stop, get their turn.
const ACCEPTS_PER_TURN: usize = 64;
/// The longest idle time that Linux takes for keepalive.
const KEEPALIVE_MAX_S: u32 = 32767;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);
const WARNING_PERIOD: Duration = Duration::from_secs(10);

pub struct Acceptor {
    listeners: Vec<TcpListener>,
}

impl Acceptor {
    pub fn bind(config: &Config) -> Result<Self, StartError> {
        let mut listeners = Vec::new();
        for bind in &config.bind {
            let address = SocketAddr::new(bind.ip, config.port);
            match listen(address) {
                Ok(listener) => listeners.push(listener),
                Err(error) if bind.optional && is_absent(&error) => tracing::debug!("Skipping {address}: {error}"),
                Err(error) => return Err(StartError::Listen(address, error)),
            }
        }
        if listeners.is_empty() { Err(StartError::NoAddress) } else { Ok(Self { listeners }) }
    }

    pub fn addresses(&self) -> String {
        let addresses = self.listeners.iter().filter_map(|listener| listener.local_addr().ok());
        addresses.map(|address| address.to_string()).collect::<Vec<_>>().join(", ")
    }

    /// Hands new connections to the cores until a signal or SHUTDOWN, and then closes the listeners.
    pub fn run_until_stopped(self, machine: &Machine, cores: &Cores) {
        let sources = self.listeners.iter().map(AsFd::as_fd).chain([machine.stop_request()]);
        let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let is_ready = |source: &PollFd<'_>| source.any() == Some(true);
        let mut shortage = Shortage::new();
        loop {
            match poll(&mut sources, PollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                result => result.expect("cannot wait for connections"),
            };
            if sources.last().is_some_and(is_ready) {
                return;
            }
            for (listener, _) in self.listeners.iter().zip(&sources).filter(|(_, source)| is_ready(source)) {
                accept_waiting(listener, machine, cores, &mut shortage);
            }
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Whether the machine lacks the address or its whole protocol.
fn is_absent(error: &io::Error) -> bool {
    matches!(errno(error), Errno::EADDRNOTAVAIL | Errno::EAFNOSUPPORT | Errno::EPROTONOSUPPORT | Errno::ENOPROTOOPT)
}

fn errno(error: &io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap_or(0))
}

fn accept_waiting(listener: &TcpListener, machine: &Machine, cores: &Cores, shortage: &mut Shortage) {
    for _ in 0..ACCEPTS_PER_TURN {
        match listener.accept() {
            Ok((socket, address)) => match prepare(&socket, address, machine.keepalive_s()) {
                Ok(peer) => cores.assign(socket, peer),
                Err(error) => tracing::debug!("Dropping the connection from {address}: {error}"),
            },
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
            Err(error) => return shortage.handle(listener, &error),
        }
    }
}

fn prepare(socket: &TcpStream, address: SocketAddr, keepalive_s: u32) -> io::Result<Peer> {
    socket.set_nonblocking(true)?;
    socket.set_nodelay(true)?;
    if keepalive_s > 0 {
        // As in Redis, a dead peer is dropped after twice the idle time.
        let idle_s = u64::from(keepalive_s.min(KEEPALIVE_MAX_S));
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(idle_s))
            .with_interval(Duration::from_secs((idle_s / 3).max(1)))
            .with_retries(3);
        SockRef::from(socket).set_tcp_keepalive(&probes)?;
    }
    Ok(Peer { address: address.to_string(), local_address: socket.local_addr()?.to_string(), fd: socket.as_raw_fd() })
}

/// Copes with a failing `accept`, whose listener stays ready and would otherwise be polled in a tight loop.
struct Shortage {
    /// Given up for a moment when descriptors run out, so that the client can be told.
    spare_descriptor: Option<File>,
    last_warning: Option<Instant>,
}

impl Shortage {
    fn new() -> Self {
        Self { spare_descriptor: open_spare(), last_warning: None }
    }

    fn handle(&mut self, listener: &TcpListener, error: &io::Error) {
        if self.last_warning.is_none_or(|last| last.elapsed() > WARNING_PERIOD) {
            self.last_warning = Some(Instant::now());
            tracing::warn!("Cannot accept a connection: {error}");
        }
        if matches!(errno(error), Errno::EMFILE | Errno::ENFILE) && self.spare_descriptor.take().is_some() {
            // The client may be gone already, and then there is nobody to tell.
            let _ =
                listener.accept().and_then(|(mut client, _)| client.write(b"-ERR max number of clients reached\r\n"));
        } else {
            thread::sleep(PAUSE_AFTER_FAILURE);
        }
        self.spare_descriptor = self.spare_descriptor.take().or_else(open_spare);
    }
}

fn open_spare() -> Option<File> {
    File::open("/").ok()
}
