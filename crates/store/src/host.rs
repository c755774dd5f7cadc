//! What the store asks of the process.

use std::io::{self, Read, Write};
use std::pin::Pin;
use std::task::{Poll, Waker};
use std::time::Duration;

use hawker_config::{Config, Endpoint};
use hawker_engine::Peer;
use hawker_engine::store::Notice;

use crate::disk::Disk;
use crate::input::Input;
use crate::time::Instant;

/// Work that takes long. It yields wherever it waits for a core or for the primary.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Tasks of different kinds must not wait for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskKind {
    /// A snapshot or a load. There is one at a time.
    Job,
    /// A sync of the log. There is one at a time.
    Sync,
    /// Talking to the primary. One that has been cut off may outlast the start of the next.
    PrimaryLink,
}

pub trait Host: Send + Sync {
    fn now(&self) -> Instant;
    fn unix_time(&self) -> Duration;
    /// Forty hexadecimal digits.
    fn random_id(&self) -> String;
    fn disk(&self) -> &dyn Disk;
    /// Queues an input for [`Store::handle_inputs`](crate::Store::handle_inputs), behind all that were queued before.
    fn post(&self, input: Input);
    /// Queues a notice for a core, behind all that were queued for it before.
    fn notify(&self, core: usize, notice: Notice);
    /// Has a core look at the time, and so at the log's progress.
    fn wake(&self, core: usize);
    /// Only a [`TaskKind::PrimaryLink`] may be refused.
    fn spawn(&self, kind: TaskKind, task: Task) -> io::Result<()>;
    /// Opens a connection, with TLS if the settings say so. Only a task calls this, since it may block.
    fn connect(&self, primary: &Endpoint, config: &Config) -> io::Result<Box<dyn Socket>>;
    /// Stops the calling task's thread.
    fn sleep(&self, duration: Duration);
    /// Drops something that takes long to drop, away from the calling thread.
    fn discard(&self, garbage: Box<dyn Send>);
    /// The data is loaded for the first time, and clients are served.
    fn report_ready(&self);
    /// Stops the cores, and then calls [`Store::close`](crate::Store::close).
    fn shut_down(&self);
}

/// A connection to the primary. Reads and writes do not block.
pub trait Socket: Read + Write + Send {
    fn peer(&self) -> io::Result<Peer>;
    /// Ends the wait that is under way, or else the next.
    fn waker(&self) -> Waker;
    /// Waits until the socket is ready, its waker is woken or the deadline has come. It may block, and it may end early.
    fn poll_ready(&mut self, interest: Interest, deadline: Instant) -> Poll<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    Nothing,
    Read,
    Write,
}

/// Why the process has to end at once. Each has the file and the reason.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fatal {
    /// With half of the data, any save would destroy the rest.
    CannotLoad(String),
    /// The first base of the log cannot be written.
    CannotStartLog(String),
    LogInUse(String),
    /// Under `appendfsync always`, the clients could only be told a lie, or never be answered.
    CannotLog(String),
}
