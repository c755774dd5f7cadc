//! What a server command asks of every core or shard, and what they report back.

use std::cmp::Reverse;
use std::sync::Arc;

use hawker_commands::{CommandError, CommandResult, Delivery, Export};
use hawker_config::Setting;
use hawker_keyspace::{DatabaseSize, KeyStats, ShardId};

use crate::access::AccessChange;
use crate::coordinator::{ClientCounts, ClientFilter, PauseScope, SlowEntry};
use crate::key::{Key, Set};
use crate::message::ClientId;
use crate::observation::LogKind;
use crate::observation::Spikes;
use crate::replication::Outcome;
use crate::scripts::LibraryChange;
use crate::stats::Stats;
use crate::store::Refusal;

/// A question to the coordinator of every core.
#[derive(Debug)]
pub(crate) enum Question {
    /// Only confirm that the letters before this one have been read.
    Confirm,
    Stats {
        with_latency: bool,
    },
    ResetStats,
    /// Apply these values, which have been checked.
    Configure(Vec<(&'static Setting, Vec<u8>)>),
    ChangeAccess(AccessChange),
    Describe(ClientFilter),
    /// Close the clients that match. The one that asks is closed after its reply.
    Kill {
        filter: ClientFilter,
        asker: ClientId,
    },
    Unblock {
        client: ClientId,
        with_error: bool,
    },
    Locate(ClientId),
    /// Hold commands back until this time, and report when the writes that were let through are done.
    Pause {
        scope: PauseScope,
        until_ns: u64,
    },
    Unpause,
    SlowLog {
        kind: LogKind,
        count: usize,
    },
    ResetSlowLog(LogKind),
    /// Report the latency spikes, and then forget those of the events named. No names means all.
    Spikes {
        forget: Option<Vec<Vec<u8>>>,
    },
    PurgeMemory,
    Sleep {
        until_ns: u64,
    },
    SetActiveExpiry(bool),
    FlushScripts,
    Libraries(LibraryChange),
    /// Keep all writes off these keys, until a letter says otherwise.
    LockKeys(Arc<Set<Key>>),
}

pub(crate) enum Report {
    Done,
    Refused(CommandError),
    Count(usize),
    Failed(CommandError),
    Found(ShardId),
    /// A line of CLIENT LIST for each client.
    Clients(Vec<(ClientId, String)>),
    Core(Box<(Stats, ClientCounts)>),
    Shard(Box<Census>),
    SlowLog(Vec<SlowEntry>),
    Spikes(Spikes),
    Queues(Vec<QueueState>),
    Exported(Export),
    Migrated(Delivery),
    Stored(Result<&'static str, Refusal>),
    Replication(CommandResult<Outcome>),
}

/// One shard's sizes.
pub(crate) struct Census {
    pub shard: ShardId,
    pub databases: Vec<DatabaseSize>,
    pub stats: KeyStats,
    pub blocking_keys: usize,
    pub blocking_keys_on_nokey: usize,
    pub watched_keys: usize,
}

/// A list, sorted set or stream, or a key that clients wait for.
pub(crate) struct QueueState {
    pub key: Key,
    pub shard: ShardId,
    pub type_name: &'static str,
    pub length: usize,
    pub waiters: usize,
    pub longest_wait_ms: u64,
}

impl QueueState {
    /// Up to `count` with the most waiters, and then as many of the longest.
    pub fn busiest(mut queues: Vec<QueueState>, count: usize) -> Vec<QueueState> {
        queues.sort_unstable_by_key(|queue| Reverse((queue.waiters, queue.longest_wait_ms)));
        let mut others = queues.split_off(queues.partition_point(|queue| queue.waiters > 0).min(count));
        others.sort_unstable_by(|a, b| b.length.cmp(&a.length).then_with(|| a.key.cmp(&b.key)));
        queues.extend(others.into_iter().take(count).filter(|queue| queue.length > 0));
        queues
    }
}
