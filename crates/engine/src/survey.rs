//! What a server command asks of every core or shard, and what they report back.

use hawker_commands::CommandError;
use hawker_config::Setting;
use hawker_keyspace::{DatabaseSize, KeyStats, ShardId};

use crate::access::AccessChange;
use crate::coordinator::{ClientCounts, ClientFilter};
use crate::message::ClientId;
use crate::scripts::LibraryChange;
use crate::stats::Stats;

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
    FlushScripts,
    Libraries(LibraryChange),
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
