//! Running as a service: the background, the pid file, and systemd.

use std::ffi::OsString;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::{env, fs, io, process};

use hawker_config::{Config, Supervisor};

const DAEMON_PIDFILE: &str = "/var/run/redis.pid";

pub struct Service {
    pidfile: Option<PathBuf>,
    /// Where systemd listens.
    notify_socket: Option<OsString>,
}

impl Service {
    /// It may fork, so no other thread must have been started.
    pub fn start(config: &Config) -> io::Result<Self> {
        let notify_socket = env::var_os("NOTIFY_SOCKET").filter(|_| config.supervised != Supervisor::None);
        if config.supervised == Supervisor::Systemd && notify_socket.is_none() {
            tracing::warn!("systemd supervision was asked for, but NOTIFY_SOCKET is not set");
        }
        let is_daemon = config.daemonize && notify_socket.is_none();
        if is_daemon {
            nix::unistd::daemon(true, false)?;
        }
        let path = if config.pidfile.is_empty() { is_daemon.then_some(DAEMON_PIDFILE) } else { Some(&*config.pidfile) };
        // As in Redis, the server runs without it.
        let pidfile = path.and_then(|path| {
            let written = fs::write(path, format!("{}\n", process::id())).and_then(|()| std::path::absolute(path));
            written.inspect_err(|error| tracing::warn!("Cannot write the pidfile {path:?}: {error}")).ok()
        });
        Ok(Self { pidfile, notify_socket })
    }

    pub fn report_ready(&self) {
        self.notify("STATUS=Ready to accept connections\nREADY=1\n");
    }

    pub fn report_stopping(&self) {
        self.notify("STOPPING=1\n");
    }

    /// Removes the pid file, unless somebody has already.
    pub fn finish(&self) {
        let _ = self.pidfile.as_ref().map(fs::remove_file);
    }

    fn notify(&self, state: &str) {
        let Some(name) = &self.notify_socket else { return };
        let address = match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
            _ => SocketAddr::from_pathname(name),
        };
        if let Err(error) =
            address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address))
        {
            tracing::warn!("Cannot notify systemd: {error}");
        }
    }
}

/// Whether systemd runs this process under a filter of system calls. The filter in Debian's unit for Redis kills a
/// process that sets its CPU affinity.
pub fn is_confined() -> bool {
    let is_filtered = |status: String| status.lines().any(|line| line.split_whitespace().eq(["Seccomp:", "2"]));
    env::var_os("INVOCATION_ID").is_some() && fs::read_to_string("/proc/self/status").map_or(true, is_filtered)
}
