//! One listening socket, and preparing the connections that come from it.

use std::fmt::{self, Display};
use std::fs::{self, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, chown};
use std::path::PathBuf;
use std::time::Duration;

use hawker_config::Config;
use hawker_engine::{Origin, Peer};
use nix::errno::Errno;
use nix::unistd::Group;
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use crate::net::tls::{Session, Tls};

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65535;
/// The longest idle time that Linux takes for keepalive.
const KEEPALIVE_MAX_S: u32 = 32767;

#[derive(PartialEq, Eq)]
pub enum Transport {
    Tcp(SocketAddr),
    Tls(SocketAddr),
    Http(SocketAddr),
    /// With the absolute path of its file.
    Unix(PathBuf),
}

impl Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "{address}"),
            Self::Tls(address) => write!(f, "{address} (TLS)"),
            Self::Http(address) => write!(f, "{address} (HTTP)"),
            Self::Unix(path) => write!(f, "{}", path.display()),
        }
    }
}

pub struct Listener {
    pub socket: Socket,
    pub transport: Transport,
}

/// A connection on its way to a core.
pub struct Accepted {
    pub socket: Socket,
    pub peer: Peer,
    pub tls: Option<Box<Session>>,
}

impl Listener {
    pub fn open_tcp(transport: Transport) -> io::Result<Self> {
        let (Transport::Tcp(address) | Transport::Tls(address) | Transport::Http(address)) = transport else {
            panic!("{transport} is not TCP")
        };
        Ok(Self { socket: listen(address)?, transport })
    }

    pub fn open_unix(config: &Config) -> io::Result<Self> {
        let (name, socket) = (&config.unixsocket, Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?);
        // A server that was killed leaves its socket behind.
        if fs::symlink_metadata(name).is_ok_and(|file| file.file_type().is_socket()) {
            fs::remove_file(name)?;
        }
        socket.bind(&SockAddr::unix(name)?)?;
        let listener = Self { socket, transport: Transport::Unix(std::path::absolute(name)?) };
        if config.unixsocketperm != 0 {
            fs::set_permissions(name, Permissions::from_mode(config.unixsocketperm))?;
        }
        if !config.unixsocketgroup.is_empty() {
            let group =
                Group::from_name(&config.unixsocketgroup)?.ok_or(io::Error::other("no such unixsocketgroup"))?;
            chown(name, None, Some(group.gid.as_raw()))?;
        }
        // Nobody can connect before the permissions are right.
        listener.listen().map(|()| listener)
    }

    /// Starts to listen, or starts again after a shutdown.
    pub fn listen(&self) -> io::Result<()> {
        self.socket.listen(BACKLOG)
    }

    pub fn prepare(&self, socket: Socket, address: &SockAddr, tls: &Tls, keepalive_s: u32) -> io::Result<Accepted> {
        socket.set_nonblocking(true)?;
        let fd = socket.as_raw_fd();
        let peer = match address.as_socket().zip(socket.local_addr()?.as_socket()) {
            Some((address, local)) => {
                tune(&socket, keepalive_s)?;
                let origin = if address.ip().is_loopback() { Origin::Loopback } else { Origin::Remote };
                Peer { address: address.to_string(), local_address: local.to_string(), fd, origin, is_http: false }
            }
            None => {
                let address = format!("{}:0", self.transport);
                Peer { local_address: address.clone(), address, fd, origin: Origin::UnixSocket, is_http: false }
            }
        };
        let tls =
            matches!(self.transport, Transport::Tls(_)).then(|| tls.accept()).transpose().map_err(io::Error::other)?;
        Ok(Accepted { socket, peer, tls })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Transport::Unix(path) = &self.transport {
            // Somebody may have removed it already.
            let _ = fs::remove_file(path);
        }
    }
}

pub fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

/// Whether the machine lacks the address or its whole protocol.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(errno(error), Errno::EADDRNOTAVAIL | Errno::EAFNOSUPPORT | Errno::EPROTONOSUPPORT | Errno::ENOPROTOOPT)
}

pub fn errno(error: &io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap_or(0))
}

pub fn tune(socket: &Socket, keepalive_s: u32) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    if keepalive_s == 0 {
        return Ok(());
    }
    // As in Redis, a dead peer is dropped after twice the idle time.
    let idle_s = u64::from(keepalive_s.min(KEEPALIVE_MAX_S));
    let probes = TcpKeepalive::new()
        .with_time(Duration::from_secs(idle_s))
        .with_interval(Duration::from_secs((idle_s / 3).max(1)))
        .with_retries(3);
    socket.set_tcp_keepalive(&probes)
}
