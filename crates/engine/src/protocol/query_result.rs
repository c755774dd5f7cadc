//! What cores, shards and the store answer to a server command.

use hawker_commands::{CommandError, CommandResult, Delivery, Export};
use hawker_keyspace::{DatabaseSize, KeySizes, KeyStats, ShardId};
use hawker_resp::OwnedArgs;

use super::hot_keys::HotKeysReport;
use super::latency::{SlowEntry, Spikes};
use super::queues::QueueState;
use super::slots::SlotLoad;
use super::stats::Stats;
use crate::base::ids::{ClientId, CoreId};
use crate::base::replication::ReplicationReply;
use crate::base::store::Refusal;

pub(crate) enum QueryResult {
    Done,
    Refused(CommandError),
    Count(usize),
    Found(CoreId),
    /// How many more connections have left a core than have come to it.
    InTransit(i64),
    /// The request of a speculative script, which has had no effect.
    Strayed(OwnedArgs),
    /// A line of CLIENT LIST for each client.
    Clients(Vec<(ClientId, String)>),
    Core(Box<(Stats, ClientCounts)>),
    Shard(Box<ShardStats>),
    SlowLog(Vec<SlowEntry>),
    Spikes(Spikes),
    HotKeys(Box<HotKeysReport>),
    Queues(Vec<QueueState>),
    /// A count for each slot that was asked about.
    SlotKeys(Vec<usize>),
    /// Likewise, or none if they are not counted.
    SlotLoads(Vec<SlotLoad>),
    Exported(Export),
    Migrated(Delivery),
    Cluster(Vec<CommandResult<Vec<u8>>>),
    Stored(Result<&'static str, Refusal>),
    Replication(CommandResult<ReplicationReply>),
}

/// One shard's sizes.
pub(crate) struct ShardStats {
    pub shard: ShardId,
    pub databases: Vec<DatabaseSize>,
    pub key_sizes: Vec<KeySizes>,
    pub stats: KeyStats,
    pub blocking_keys: usize,
    pub blocking_keys_on_nokey: usize,
    pub watched_keys: usize,
}

/// One core's clients, and its load.
#[derive(Clone, Default)]
pub(crate) struct ClientCounts {
    pub connected: usize,
    pub blocked: usize,
    pub with_timeout: usize,
    pub subscribed: usize,
    pub watching: usize,
    pub heap_bytes: usize,
    pub cache_bytes: usize,
    pub largest_input_bytes: usize,
    pub largest_output_bytes: usize,
    pub tracking: TrackingSizes,
    pub vms: VmSizes,
    pub core: CoreId,
    pub calls: u64,
    pub duration_ns: u64,
    pub rates: PerSecond,
}

#[derive(Clone, Default)]
pub(crate) struct PerSecond {
    pub commands: f64,
    pub input_bytes: f64,
    pub output_bytes: f64,
    pub turns: f64,
}

#[derive(Clone, Default)]
pub(crate) struct TrackingSizes {
    pub clients: usize,
    pub keys: usize,
    /// One for each client that has read each key.
    pub readings: usize,
    pub prefixes: usize,
}

/// The memory of one core's interpreters.
#[derive(Clone, Copy, Default)]
pub(crate) struct VmSizes {
    pub script_bytes: usize,
    pub function_bytes: usize,
}
