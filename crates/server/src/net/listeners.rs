//! The set of listening sockets, which CONFIG SET can change.

use std::io;
use std::net::{IpAddr, Shutdown, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hawker_config::{BindHost, Config};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::net::listener::{Listener, Transport, is_absent};
use crate::start_error::StartError;

pub struct Listeners {
    open: Mutex<Vec<Arc<Listener>>>,
    changed: EventFd,
}

impl Listeners {
    /// All that the settings ask for, and at least one.
    pub fn open(config: &Config) -> Result<Self, StartError> {
        let changed = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).map_err(io::Error::from)?;
        let listeners = Self { open: Mutex::default(), changed };
        listeners.follow(config)?;
        if !config.unixsocket.is_empty() {
            let unix = Listener::open_unix(config)
                .map_err(|error| StartError::UnixSocket(config.unixsocket.clone(), error))?;
            listeners.lock().push(unix.into());
        }
        if listeners.lock().is_empty() { Err(StartError::NoAddress) } else { Ok(listeners) }
    }

    /// Makes the TCP listeners those of `bind`, `port`, `tls-port` and `http-port`, or changes nothing.
    pub fn follow(&self, config: &Config) -> Result<(), StartError> {
        let ports = [config.port, config.tls_port, config.http_port];
        if let Some(index) = (1..ports.len()).find(|&index| ports[index] != 0 && ports[..index].contains(&ports[index]))
        {
            return Err(StartError::SharedPort(ports[index]));
        }
        let mut wanted = Vec::new();
        for bind in &config.bind {
            let ip = match resolve(&bind.host) {
                Ok(ip) => ip,
                Err(error) if bind.optional => {
                    tracing::debug!("Skipping {bind}: {error}");
                    continue;
                }
                Err(error) => return Err(StartError::Listen(bind.to_string(), error)),
            };
            let address = |port| (port != 0).then_some(SocketAddr::new(ip, port));
            let transports = [
                address(config.port).map(Transport::Tcp),
                address(config.tls_port).map(Transport::Tls),
                address(config.http_port).map(Transport::Http),
            ];
            wanted.extend(transports.into_iter().flatten().map(|transport| (transport, bind.optional)));
        }
        let is_kept = |listener: &Arc<Listener>| {
            matches!(listener.transport, Transport::Unix(_)) || wanted.iter().any(|(it, _)| *it == listener.transport)
        };
        let mut open = self.lock();
        let (mut next, retired): (Vec<_>, Vec<_>) = open.iter().cloned().partition(is_kept);
        self.changed.write(1).map_err(io::Error::from)?;
        // They stop listening first, since a new address such as `*` may include theirs.
        retired.iter().for_each(|listener| drop(listener.socket.shutdown(Shutdown::Read)));
        for (transport, is_optional) in wanted {
            if next.iter().any(|listener| listener.transport == transport) {
                continue;
            }
            let name = transport.to_string();
            match Listener::open_tcp(transport) {
                Ok(listener) => next.push(listener.into()),
                Err(error) if is_optional && is_absent(&error) => tracing::debug!("Skipping {name}: {error}"),
                Err(error) => {
                    drop(next);
                    open.retain(|listener| listener.listen().is_ok());
                    return Err(StartError::Listen(name, error));
                }
            }
        }
        *open = next;
        Ok(())
    }

    /// The listeners as they are now. [`Listeners::change`] becomes readable when that is out of date.
    pub fn current(&self) -> Vec<Arc<Listener>> {
        let open = self.lock();
        // It fails if there was no change.
        let _ = self.changed.read();
        open.clone()
    }

    pub fn change(&self) -> BorrowedFd<'_> {
        self.changed.as_fd()
    }

    pub fn close(&self) {
        self.lock().clear();
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Arc<Listener>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// As in Redis, a name stands for its first IPv4 address. Without one it stands for its first IPv6 address.
pub fn resolve(host: &BindHost) -> io::Result<IpAddr> {
    match host {
        BindHost::Ip(ip) => Ok(*ip),
        BindHost::Name(name) => {
            let found = (name.as_str(), 0).to_socket_addrs()?.map(|address| address.ip());
            found.min_by_key(IpAddr::is_ipv6).ok_or(io::ErrorKind::AddrNotAvailable.into())
        }
    }
}
