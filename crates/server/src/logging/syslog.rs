//! The local syslog daemon.

use std::os::unix::net::UnixDatagram;
use std::process;

use hawker_config::Config;
use tracing::Level;

use super::lines::Entry;

const SOCKET: &str = "/dev/log";

pub struct Syslog {
    ident: String,
    facility: u8,
}

impl Syslog {
    pub fn new(config: &Config) -> Syslog {
        Syslog { ident: config.syslog_ident.escape_default().to_string(), facility: config.syslog_facility }
    }

    /// The message is lost if no daemon listens, or if it is behind, since no shard may wait for it.
    pub fn send(&self, entry: &Entry) {
        let severity = match entry.level {
            Level::TRACE => 7,
            Level::DEBUG => 6,
            Level::INFO => 5,
            _ => 4,
        };
        let (priority, pid) = (8 * self.facility + severity, process::id());
        let message = format!("<{priority}>{}[{pid}]: {}", self.ident, entry.plain_message());
        let _ = UnixDatagram::unbound().and_then(|socket| {
            socket.set_nonblocking(true)?;
            socket.send_to(message.as_bytes(), SOCKET)
        });
    }
}
