//! The numbers that name cores, clients, replies and places in the serial order.

use std::hash::Hash;

use hawker_keyspace::ShardId;

/// A core: one engine, with its connections and its copy of the settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CoreId(pub u16);

/// Where shards are gathered.
pub(crate) const GATHER_CORE: CoreId = CoreId(0);

impl CoreId {
    /// The core that owns a shard. Work for the shard goes there, even while the shard is lent to another core.
    #[inline]
    pub fn owner_of(shard: ShardId) -> CoreId {
        CoreId(shard.0)
    }

    #[inline]
    pub fn own_shard(self) -> ShardId {
        ShardId(self.0)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A connection's number on its core. It is used again after the connection is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u32);

/// A place in the one serial order: a round's number, which is also its time, and a place in that round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket {
    pub number: u64,
    pub place: u32,
}

/// The number that CLIENT ID gives. The default stands for the server itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId(pub u64);

/// A place in a connection's sequence of replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReplySlotId(pub u32);

/// Where a reply goes. A connection keeps its id until all its slots are answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReplyTo {
    pub core: CoreId,
    pub connection: ConnectionId,
    pub slot: ReplySlotId,
}

/// The client that waits for the store's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Requester(pub(crate) ReplyTo);

impl Requester {
    /// The core to which the answer goes.
    pub fn core(self) -> CoreId {
        self.0.core
    }
}
