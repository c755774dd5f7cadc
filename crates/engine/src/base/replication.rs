//! What engines and the store say to each other about replication.
//!
//! The store decides everything: it has the stream, the backlog and the link to a primary. An engine holds the
//! connections of replicas, runs what the primary sends, and refuses what its [`ReplicationRole`] rules out.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use hawker_commands::CommandResult;
use hawker_config::Endpoint;
use hawker_keyspace::DbIndex;
use hawker_persist::rdb::Recipient;

use super::ids::{ClientId, CoreId, Requester};
use super::peer::Peer;

/// The server's place in replication, as the cores know it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReplicationRole {
    pub primary: Option<Endpoint>,
    pub is_link_up: bool,
    /// Whether effects go to replicas, or to the backlog.
    pub is_feeding: bool,
    /// Writes are paused, for FAILOVER or for a cluster.
    pub is_failing_over: bool,
    /// Replicas that are online, and no more than `min-replicas-max-lag` behind.
    pub good_replicas: usize,
}

/// A replica's connection, which a core holds and the store feeds.
#[derive(Debug)]
pub struct ReplicaLink {
    pub core: CoreId,
    pub(crate) client: ClientId,
    /// How much the socket has taken.
    pub written_bytes: AtomicU64,
    pub is_closed: AtomicBool,
    /// The latest offsets that the replica has confirmed, as received and as synced, until the store takes them. So
    /// however many confirmations come, one event waits for the store.
    pub(crate) acknowledged: Mutex<Option<[Option<u64>; 2]>>,
}

impl ReplicaLink {
    /// Tells whether the store has yet to be told that there is something to take.
    pub(crate) fn acknowledge(&self, offset: u64, synced_offset: Option<u64>) -> bool {
        let mut acknowledged = self.acknowledged.lock().expect("a panic ends the process");
        let [received, synced] = acknowledged.unwrap_or_default();
        acknowledged.replace([received.max(Some(offset)), synced.max(synced_offset)]).is_none()
    }

    pub fn take_acknowledged(&self) -> [Option<u64>; 2] {
        self.acknowledged.lock().expect("a panic ends the process").take().unwrap_or_default()
    }
}

/// What a replica has said of itself with REPLCONF.
#[derive(Clone, Debug, Default)]
pub struct ReplicaHandshake {
    pub host: Option<String>,
    pub port: u16,
    /// It takes a snapshot that ends in a mark, and whose length is not known in advance.
    pub takes_end_mark: bool,
    /// It takes a new replication id with a partial resync.
    pub takes_new_id: bool,
    pub wants_snapshot_only: bool,
    pub wants_functions_only: bool,
    /// The first number of its `REPLCONF version`, which Valkey and Hawker send.
    pub major_version: Option<u8>,
    pub is_hawker: bool,
}

impl ReplicaHandshake {
    /// What it is, as far as RDB goes.
    pub fn recipient(&self) -> Recipient {
        if self.is_hawker {
            Recipient::Anyone
        } else {
            self.major_version.map_or(Recipient::Redis, Recipient::of_valkey)
        }
    }
}

/// SYNC or PSYNC.
#[derive(Debug)]
pub struct SyncRequest {
    pub link: Arc<ReplicaLink>,
    pub address: Endpoint,
    pub handshake: ReplicaHandshake,
    /// The replication id, and the offset of the first byte that is wanted. SYNC has neither.
    pub resumes: Option<(Vec<u8>, i64)>,
    /// The replica is this server's primary, and hands over its role.
    pub hands_over: bool,
}

/// WAIT or WAITAOF, for all writes that have been answered.
#[derive(Clone, Copy, Debug)]
pub struct WaitRequest {
    pub replicas: usize,
    /// Whether only writes that are synced to an append-only file count.
    pub is_durable: bool,
    pub needs_own_disk: bool,
    pub timeout: Option<Duration>,
}

#[derive(Debug)]
pub struct Failover {
    pub target: Option<Endpoint>,
    pub timeout: Option<Duration>,
    pub is_forced: bool,
}

#[derive(Debug)]
pub enum ReplicationRequest {
    Follow(Option<Endpoint>),
    Sync(Box<SyncRequest>),
    Wait(WaitRequest),
    Failover(Failover),
    AbortFailover,
}

/// The answer to a [`ReplicationRequest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicationReply {
    Done,
    AlreadyFollowing,
    Resumed,
    SendsSnapshot { could_not_resume: bool },
    Confirmed { on_own_disk: bool, replicas: usize },
}

/// From an engine to the store.
#[derive(Debug)]
pub enum ReplicationEvent {
    Request(ReplicationRequest, Requester),
    /// Answer this client's [`ReplicationRequest::Wait`] now.
    EndWait {
        requester: Requester,
        with_error: bool,
    },
    /// A link's `acknowledged` has been set.
    Acknowledged(Arc<ReplicaLink>),
    /// A link's `is_closed` has been set.
    LinkClosed,
    /// The answer to [`ReplicationNotice::ChangeRole`]: all that this core admitted before has this number, or a lower one.
    RoleChanged(u64),
    /// The answer to one [`ReplicationNotice::Apply`].
    Applied,
    /// One of its commands has failed, which this describes.
    ApplyFailed(String),
    /// CLIENT KILL has chosen the link to the primary.
    DropPrimary,
}

/// From the store to one engine.
pub enum ReplicationNotice {
    SetRole(ReplicationRole),
    /// As `SetRole`, for a change of which the store must know when it holds.
    ChangeRole(ReplicationRole),
    Answer(Requester, CommandResult<ReplicationReply>),
    Feed(Arc<ReplicaLink>, Bytes),
    Close(Arc<ReplicaLink>, CloseMode),
    /// There is a new link to the primary.
    PrimaryConnected(Peer),
    Apply(StreamPiece),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseMode {
    Now,
    OverLimit,
    WhenWritten,
    IfSilentFor(Duration),
}

/// What INFO and ROLE show.
#[derive(Clone, Debug, Default)]
pub struct ReplicationFacts {
    /// With the link's state in ROLE's words.
    pub primary: Option<(Endpoint, &'static str)>,
    pub offset: u64,
    /// When a replica last heard from the primary whose data it holds, on the monotonic clock.
    pub synced_at: Option<Duration>,
    /// The replicas that are online, and the offsets that they have confirmed.
    pub replicas: Vec<(Endpoint, u64)>,
    /// How many of them have confirmed every write in the stream: as received, and as synced.
    pub caught_up: [usize; 2],
    /// Why this replica has stopped following its primary.
    pub halt_reason: Option<String>,
    /// The bytes of the backlog, those owed to replicas, and those from the primary that have yet to run.
    pub backlog_bytes: u64,
    pub owed_bytes: u64,
    pub unapplied_bytes: u64,
    pub fields: Vec<(String, String)>,
}

/// Whole commands and transactions from the primary. Cores route their pieces side by side, and send them in turn.
pub struct StreamPiece {
    pub commands: Bytes,
    /// The database that is selected at its start.
    pub db: DbIndex,
    /// It follows no other piece that has yet to run.
    pub is_first: bool,
    /// The core that has the piece after it.
    pub next: Option<CoreId>,
}
