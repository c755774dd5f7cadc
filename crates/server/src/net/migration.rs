//! The connections over which MIGRATE sends keys. One is kept for a while, since keys are mostly moved in many batches.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use hawker_commands::Target;
use hawker_config::Config;
use hawker_resp::Frame;

use crate::net::{outbound, tls};
use crate::os::locking::lock;

/// Replies to RESTORE are a line each.
const REPLY_BYTES_MAX: usize = 64 * 1024;
const IDLE_CONNECTIONS_MAX: usize = 64;
const IDLE_TIME_MAX: Duration = Duration::from_secs(10);
const CONNECTING: &str = "connecting to the client";

struct Failure {
    doing: &'static str,
    /// The connection ended before any reply, and not by a timeout.
    was_closed: bool,
}

trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

#[derive(PartialEq, Eq)]
struct Address {
    host: String,
    port: u16,
    has_tls: bool,
}

struct Connection {
    address: Address,
    socket: TcpStream,
    stream: Box<dyn Stream>,
    used: Instant,
}

#[derive(Default)]
struct Idle {
    /// Oldest first.
    connections: Vec<Connection>,
    /// A thread is closing those that have been idle for too long.
    has_timer: bool,
}

#[derive(Default)]
pub struct MigrationPool(Arc<Mutex<Idle>>);

impl MigrationPool {
    pub fn idle_count(&self) -> usize {
        lock(&self.0).connections.len()
    }

    /// Sends requests, and waits for `count` replies. An error says what it was doing, in Redis's words.
    pub fn exchange(
        &self,
        Target { host, port, timeout }: Target,
        config: &Config,
        requests: &[u8],
        count: usize,
    ) -> Result<Vec<Frame>, &'static str> {
        let (host, port) = (str::from_utf8(host).ok(), str::from_utf8(port).ok().and_then(|port| port.parse().ok()));
        let address =
            host.zip(port).map(|(host, port)| Address { host: host.into(), port, has_tls: config.tls_cluster });
        let address = address.ok_or(CONNECTING)?;
        if let Some(connection) = self.take(&address) {
            // The other server may have closed it while it was idle.
            match self.exchange_over(connection, timeout, requests, count) {
                Err(Failure { was_closed: true, .. }) => {}
                result => return result.map_err(|failure| failure.doing),
            }
        }
        let connection = Connection::open(address, config, timeout).map_err(|_| CONNECTING)?;
        self.exchange_over(connection, timeout, requests, count).map_err(|failure| failure.doing)
    }

    fn exchange_over(
        &self,
        mut connection: Connection,
        timeout: Duration,
        requests: &[u8],
        count: usize,
    ) -> Result<Vec<Frame>, Failure> {
        let failure = |doing, error: io::Error, has_replies: bool| {
            let was_closed = !has_replies && !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut);
            Failure { doing, was_closed }
        };
        connection.write(requests, timeout).map_err(|error| failure("writing to target instance", error, false))?;
        let mut replies = Vec::new();
        let read = connection.read_replies(count, &mut replies);
        read.map_err(|error| failure("reading to target instance", error, !replies.is_empty()))?;
        self.keep(connection);
        Ok(replies)
    }

    fn take(&self, address: &Address) -> Option<Connection> {
        let idle = &mut lock(&self.0).connections;
        Some(idle.remove(idle.iter().rposition(|connection| connection.address == *address)?))
    }

    fn keep(&self, connection: Connection) {
        let (mut idle, shared) = (lock(&self.0), self.0.clone());
        let close_unused = move || {
            loop {
                thread::sleep(Duration::from_secs(1));
                let mut idle = lock(&shared);
                idle.connections.retain(|connection| connection.used.elapsed() < IDLE_TIME_MAX);
                if idle.connections.is_empty() {
                    break idle.has_timer = false;
                }
            }
        };
        idle.has_timer =
            idle.has_timer || thread::Builder::new().name("hawker-migrate".into()).spawn(close_unused).is_ok();
        if idle.has_timer && idle.connections.len() < IDLE_CONNECTIONS_MAX {
            idle.connections.push(Connection { used: Instant::now(), ..connection });
        }
    }
}

impl Connection {
    fn open(address: Address, config: &Config, timeout: Duration) -> io::Result<Connection> {
        let socket = outbound::connect(&address.host, address.port, timeout)?;
        let stream: Box<dyn Stream> = if address.has_tls {
            Box::new(tls::connect(config, &address.host, socket.try_clone()?)?)
        } else {
            Box::new(socket.try_clone()?)
        };
        Ok(Connection { address, socket, stream, used: Instant::now() })
    }

    fn write(&mut self, requests: &[u8], timeout: Duration) -> io::Result<()> {
        self.socket.set_read_timeout(Some(timeout))?;
        self.socket.set_write_timeout(Some(timeout))?;
        self.stream.write_all(requests).and_then(|()| self.stream.flush())
    }

    fn read_replies(&mut self, count: usize, replies: &mut Vec<Frame>) -> io::Result<()> {
        let (mut input, mut buffer) = (Vec::new(), [0; 4096]);
        while replies.len() < count {
            if let Some((reply, len)) = Frame::decode(&input).map_err(io::Error::other)? {
                replies.push(reply);
                input.drain(..len);
                continue;
            }
            match self.stream.read(&mut buffer) {
                Ok(len @ 1..) if input.len() < REPLY_BYTES_MAX => input.extend(&buffer[..len]),
                Ok(_) => return Err(ErrorKind::UnexpectedEof.into()),
                // On a thread with an io_uring, any completion interrupts a read that has a timeout.
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
