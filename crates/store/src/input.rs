//! All that the store is told.

use std::sync::Arc;

use hawker_config::{Config, Endpoint};
use hawker_engine::store::{StoreRequest, ToStore};
use hawker_keyspace::DbIndex;
use hawker_persist::DecodeError;

use crate::history::Position;
use crate::log_files::LogFolder;
use crate::mailbox::Mailbox;
use crate::primary_link::{LinkEvent, PrimaryLink};

/// The host only queues these.
pub enum Input {
    Engine(ToStore),
    /// From a signal.
    Request(StoreRequest),
    Configure(Arc<Config>),
    Role(RoleOrder),
    /// A sync of the log has ended, which was for so many of its bytes.
    Synced(u64, Result<(), String>),
    Primary(Arc<PrimaryLink>, LinkEvent),
    /// The running job's task has ended.
    Finished(Result<JobOutput, String>),
}

/// The role that a cluster gives this node.
pub struct RoleOrder {
    pub primary: Option<Endpoint>,
    pub is_paused: bool,
    /// Gets the stream's offset once the role holds.
    pub done: Arc<Mailbox<u64>>,
}

pub enum JobOutput {
    Nothing,
    /// The log's folder if the log can be continued as it is, and a lone snapshot's place in a stream.
    Loaded(Option<LogFolder>, Position),
    /// Whether a primary's snapshot can be loaded.
    Checked(Result<(), LoadError>),
    /// A primary's snapshot is in place, and the stream after it has selected this database.
    Replaced(Result<DbIndex, LoadError>),
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("at offset {0}, {1}")]
    Damaged(u64, DecodeError),
    #[error("at offset {0} or soon after, {1}")]
    Replay(u64, DecodeError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}
