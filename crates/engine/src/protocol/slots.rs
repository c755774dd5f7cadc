//! What cores tell each other about the slots of a cluster.

use std::sync::Arc;

use hawker_commands::{CommandError, CommandId, CommandResult};
use hawker_config::SlotMetrics;
use hawker_keyspace::ShardId;

use crate::base::key::{Key, KeyRef};
use crate::base::slot_map::SlotMap;

#[derive(Clone, Debug)]
pub(crate) enum SlotEvent {
    /// Route by this map, and answer the sender.
    Route(Arc<SlotMap>),
    /// That answer. It is numbered after all work that the core has routed by the old map.
    Ready,
    /// A shard has run that work, and has dropped the keys of the lost slots.
    Dropped(ShardId),
    /// A shard's count of keys in each slot.
    Counted(ShardId, Vec<usize>),
}

/// When a command may run on a slot that is on its way between two nodes. Only a shard can tell, at the command's ticket.
#[derive(Clone, Debug)]
pub(crate) enum KeyRule {
    /// The slot is leaving, so all keys must still be here. If none is, the client gets this -ASK.
    Migrating(CommandError),
    /// The slot is coming, so a command with several keys must find them all.
    Importing,
    /// The slot has left while an EXEC ran its first stages.
    Refused(CommandError),
}

impl KeyRule {
    pub fn judge<'a>(&self, keys: &[KeyRef<'a>], exists: impl Fn(KeyRef<'a>) -> bool) -> CommandResult {
        let found = keys.iter().filter(|&&key| exists(key)).count();
        match self {
            KeyRule::Refused(error) => Err(error.clone()),
            _ if found == keys.len() => Ok(()),
            KeyRule::Migrating(ask) if found == 0 => Err(ask.clone()),
            KeyRule::Importing if keys.iter().all(|&key| key == keys[0]) => Ok(()),
            KeyRule::Migrating(_) | KeyRule::Importing => Err(CommandError::TryAgain),
        }
    }
}

/// A rule, with the keys of the command or EXEC that it is to judge.
#[derive(Debug)]
pub(crate) struct SlotCheck {
    pub command: CommandId,
    pub keys: Vec<Key>,
    pub rule: KeyRule,
}

/// What the commands on one slot have cost.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SlotLoad {
    pub duration_ns: u64,
    pub request_bytes: u64,
    pub reply_bytes: u64,
}

impl SlotLoad {
    pub fn add(&mut self, other: SlotLoad) {
        self.duration_ns += other.duration_ns;
        self.request_bytes += other.request_bytes;
        self.reply_bytes += other.reply_bytes;
    }

    pub fn only(self, metrics: SlotMetrics) -> SlotLoad {
        let [cpu, network] = [metrics.cpu, metrics.network].map(u64::from);
        SlotLoad {
            duration_ns: self.duration_ns * cpu,
            request_bytes: self.request_bytes * network,
            reply_bytes: self.reply_bytes * network,
        }
    }
}
