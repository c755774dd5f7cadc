//! What one core tells others in a numbered round, apart from work for their shards.

use std::sync::Arc;

use bytes::Bytes;
use hawker_acl::{Denial, Refusal, UserId};
use hawker_commands::ReportParts;
use hawker_script::Script;

use super::latency::{LogKind, SlowCommand};
use super::placement::PlacementEvent;
use super::query::CoreQuery;
use super::slots::SlotEvent;
use crate::base::ids::{ClientId, ReplyTo};

/// It is numbered, so that every core hears it in the same order, and before any command
/// that was sent in the knowledge of it.
#[derive(Clone, Debug)]
pub(crate) enum CoreEvent {
    Published {
        channel: Bytes,
        payload: Bytes,
        sharded: bool,
    },
    /// A client that caches has read a key.
    Read {
        key: Bytes,
        by: ClientId,
    },
    Changed {
        key: Bytes,
        by: ClientId,
    },
    Flushed,
    /// An entry for ACL LOG.
    Refused(Arc<Refusal>),
    /// To the client's core, which knows the rest of the entry.
    ScriptRefused {
        client: ClientId,
        user: UserId,
        denial: Box<Denial>,
    },
    /// An invalidation that `tracker` has redirected. No keys means all of them.
    Invalidate {
        to: ClientId,
        keys: Option<Vec<Bytes>>,
        tracker: ClientId,
    },
    /// The client to which `tracker` redirects is gone.
    RedirectBroken {
        tracker: ClientId,
    },
    /// The sender's core has gained or lost a listener.
    Listeners {
        topic: Topic,
        change: i32,
    },
    /// The sender's core has loaded a script.
    Script(Arc<Script>, Retention),
    /// The command with this reply no longer needs its lock.
    UnlockKeys(ReplyTo),
    /// A shard has done its part of a pass of eviction, for the core that asked.
    Evicted {
        has_candidates: bool,
    },
    Placement(PlacementEvent),
    Slots(SlotEvent),
    /// To the sender itself, whose role in replication has changed, so that it learns this round's number.
    Switched,
    /// The piece of the primary's stream before the receiver's next one has its tickets.
    StreamTurn,
    /// A line for the clients that run MONITOR.
    Monitored(Bytes),
    /// A command of one of the receiver's clients belongs in the slow log.
    Slow(Box<SlowCommand>),
    /// A step has run SLOWLOG RESET.
    ClearLog(LogKind),
    /// The gathering core needs the receiver's figures for a step in this round.
    Report(ReportParts),
    Ask {
        query: Arc<CoreQuery>,
        reply_to: ReplyTo,
    },
}

impl CoreEvent {
    /// The memory of an event that clients can cause in any number.
    #[inline]
    pub fn counted_bytes(&self) -> usize {
        let text_bytes = match self {
            CoreEvent::Published { channel, payload, .. } => channel.len() + payload.len(),
            CoreEvent::Read { key: text, .. } | CoreEvent::Changed { key: text, .. } | CoreEvent::Monitored(text) => {
                text.len()
            }
            CoreEvent::Invalidate { keys, .. } => keys.iter().flatten().map(Bytes::len).sum(),
            CoreEvent::Script(script, _) => script.heap_bytes(),
            CoreEvent::Refused(_) | CoreEvent::Slow(_) => 1024,
            _ => return 0,
        };
        size_of::<CoreEvent>() + text_bytes
    }
}

/// The three kinds of subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SubscriptionKind {
    Channel,
    Pattern,
    ShardChannel,
}

impl SubscriptionKind {
    pub const ALL: [SubscriptionKind; 3] =
        [SubscriptionKind::Channel, SubscriptionKind::Pattern, SubscriptionKind::ShardChannel];

    pub fn of_channel(sharded: bool) -> SubscriptionKind {
        if sharded { SubscriptionKind::ShardChannel } else { SubscriptionKind::Channel }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Topic {
    Subscription(SubscriptionKind, Bytes),
    /// Changed keys, for client-side caching.
    Changes,
    /// The keys that one command changed, in one message.
    Broadcasts,
    /// Every command, for MONITOR.
    Commands,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retention {
    /// EVAL has sent it.
    Evictable,
    /// SCRIPT LOAD has, so a client may know no more of it than its SHA-1.
    Pinned,
}
