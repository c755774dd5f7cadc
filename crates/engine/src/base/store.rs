//! What engines and the *store* say to each other. The store is the part of the driver that keeps data on disk
//! and on replicas.

use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};

use hawker_collections::{Entry, Features};
use hawker_commands::{CommandSpec, CommandTable};
use hawker_keyspace::{DbIndex, Detached, ShardId, Stamp};
use hawker_persist::{DecodeError, rdb};
use hawker_resp::Args;

use super::log::LogChunk;
use super::replication;
use super::restrictions::Restrictions;

pub use super::ids::Requester;

/// From an engine to the store, through [`Host::store`](crate::Host::store). Whatever one engine has handed over comes
/// before all that another hands over in the knowledge of it.
pub enum ToStore {
    Log(LogChunk),
    Snapshot(SnapshotPiece),
    /// How many changes a shard has seen since the start.
    Changes(ShardId, u64),
    Request(StoreRequest, Requester),
    Replication(replication::ReplicationEvent),
    /// The answer to [`Notice::Drain`], [`Notice::Load`] or [`Notice::Replay`]. Damage comes with its offset.
    Done(Result<(), (u64, DecodeError)>),
    /// A command from a log has failed. This comes before the [`ToStore::Done`] for its commands.
    ReplayFailed(DecodeError),
}

/// Names a command and its first key, for the log and INFO. Without a row, the key is a guess.
pub fn describe_command(table: &CommandTable, row: Option<&CommandSpec>, args: Args) -> String {
    let quoted = |word: &[u8]| format!("\"{}\"", word[..word.len().min(128)].escape_ascii());
    let has_subcommand = row.is_some_and(|row| row.name.contains('|'))
        || (args.len() > 1 && table.by_name(args.at(0)).is_some_and(|row| !row.subcommands.is_empty()));
    let name_len = 1 + usize::from(has_subcommand);
    let name = quoted(&args.slice(..name_len).iter().collect::<Vec<_>>().join(&b' '));
    let key = match row.filter(|row| row.check_arity(args).is_ok()) {
        Some(row) => row.key_positions(args).first().map(|position| args.at(position.index)),
        None => args.get(name_len),
    };
    key.map_or_else(|| format!("the command {name}"), |key| format!("the command {name} on the key {}", quoted(key)))
}

/// From the store to one engine.
pub enum Notice {
    Restrict(Restrictions, bool),
    /// Refuse writes, with this explanation, or take them again.
    DiskFailure(Option<Arc<str>>),
    /// Say when this core's clients have been answered, and only blocked ones still wait.
    Drain,
    /// Give all shards one ticket at which to start a snapshot.
    Snapshot(Arc<SnapshotOrder>),
    StopLogging,
    /// Move every key to its home, and say when that has its ticket. No key moves while the data is being loaded.
    SendKeysHome,
    /// Add keys to this core's shard.
    Load(LoadChunk),
    /// Run these whole commands, from a log.
    Replay(Vec<u8>),
    Answer(Requester, Result<&'static str, Refusal>),
    Replication(replication::ReplicationNotice),
    /// Not from the store, but from the thread that has sent the keys of a MIGRATE.
    Migrated(Requester, hawker_commands::Delivery),
    /// Not from the store, but from the part of the host that is a node of a cluster.
    Slots(super::slot_map::SlotRequest),
    /// From there too: the reply to a CLUSTER subcommand, and a message that another node's client has published.
    Cluster(Requester, Vec<hawker_commands::CommandResult<Vec<u8>>>),
    Published(hawker_cluster::wire::Publication),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreRequest {
    Save,
    SaveInBackground {
        may_wait: bool,
    },
    CancelSave,
    RewriteLog,
    /// Replace the data with the snapshot, or with the append-only file.
    Reload {
        saves_first: bool,
    },
    ReloadLog,
    /// `saves` is left open unless the client chose.
    ShutDown {
        saves: Option<bool>,
        despite_errors: bool,
        skips_replicas: bool,
    },
}

#[derive(Debug)]
pub enum Refusal {
    IsSaving,
    IsNotSaving,
    IsRewriting,
    /// A save must wait for the rewrite that is under way.
    MustSchedule,
    Failed(String),
    CannotShutDown,
}

#[derive(Debug, Default)]
pub struct SnapshotOrder {
    /// Whether the shards log their effects from the snapshot's ticket on.
    pub starts_logging: bool,
    /// The same, for replicas.
    pub starts_feeding: bool,
    /// The store sets it once every shard has begun, and the shards wait for that.
    pub version: OnceLock<rdb::Version>,
    /// Bytes that the shards have handed over, and that the store has yet to write. They pause while these are many.
    pub backlog_bytes: AtomicUsize,
    /// Nothing more is written, and the old file stays.
    pub is_cancelled: AtomicBool,
}

/// Each shard sends one `Begin`, then its keys, then one `End`.
pub enum SnapshotPiece {
    Begin(SnapshotStart),
    /// Whole RDB records, starting with the choice of a database.
    Records(Vec<u8>),
    Detached(DbIndex, Detached),
    /// The snapshot cannot be whole.
    Failed(rdb::Inexpressible),
    End,
}

impl SnapshotPiece {
    /// What it adds to [`SnapshotOrder::backlog_bytes`] until it has been written. A value counts in full even while it
    /// shares its memory, since a write may leave the snapshot as its only owner.
    pub fn backlog_bytes(&self) -> usize {
        match self {
            SnapshotPiece::Records(records) => records.capacity(),
            SnapshotPiece::Detached(_, keys) => keys.heap_bytes(),
            SnapshotPiece::Begin(_) | SnapshotPiece::Failed(_) | SnapshotPiece::End => 0,
        }
    }
}

/// Writes the keys of a [`SnapshotPiece::Detached`].
pub fn encode_detached(encoder: &mut rdb::Encoder, db: DbIndex, keys: &Detached) -> Result<(), rdb::Inexpressible> {
    encoder.select(db.0);
    match keys {
        Detached::Large(frozen) => encoder.frozen_key(frozen),
        Detached::Flushed(flushed) => flushed.entries().try_for_each(|entry| encoder.key(entry)),
    }
}

pub struct SnapshotStart {
    /// The snapshot holds the effects before this, and none after.
    pub cut: Stamp,
    pub shard: ShardId,
    pub changes: u64,
    /// All that any of its keys has.
    pub features: Features,
    /// The dialect of the data that it last loaded.
    pub origin: rdb::Dialect,
    /// The sources of the function libraries, from one of the shards.
    pub libraries: Vec<Vec<u8>>,
}

/// RDB records of keys that belong to one shard and one database.
#[derive(Debug)]
pub struct LoadChunk {
    pub db: DbIndex,
    pub version: rdb::Version,
    pub records: Vec<u8>,
    /// Where each record stood in its file.
    pub offsets: Vec<u64>,
    /// A log that follows may still name such keys.
    pub keeps_expired: bool,
    pub built: BuiltKey,
}

/// A key whose value was too long to be read in one piece, and was built as it was read, with its place in the file.
#[derive(Default)]
pub struct BuiltKey(Mutex<Option<(u64, Entry)>>);

impl BuiltKey {
    pub fn new(offset: u64, entry: Entry) -> BuiltKey {
        BuiltKey(Mutex::new(Some((offset, entry))))
    }

    pub(crate) fn take(&self) -> Option<(u64, Entry)> {
        self.0.lock().expect("a panic stops the process").take()
    }
}

impl std::fmt::Debug for BuiltKey {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("..")
    }
}

/// What INFO shows of the store.
#[derive(Clone, Debug, Default)]
pub struct StoreFacts {
    pub last_save_s: u64,
    /// The shards' changes that the last snapshot holds.
    pub saved_changes: u64,
    pub fields: Vec<(&'static str, String)>,
    /// The bytes that the log and replication hold, for the section on memory.
    pub memory_fields: Vec<(&'static str, u64)>,
    pub replication: replication::ReplicationFacts,
}
