//! The messages of the cluster bus, in version 1 of its format. All numbers are big-endian.
//!
//! | Bytes | Of every message |
//! |---|---|
//! | 4, 4, 2 | `RCmb`, the whole length, the version |
//! | 2, 2, 2 | The sender's port, the kind, the number of gossip entries |
//!
//! The body follows at once in a *light* message, whose kind has its top bit set. Any other has the rest of a
//! [`Header`] first, up to byte 2,256.

mod decode;
mod encode;

use bytes::Bytes;
pub use decode::{Malformed, decode, message_len};
pub use encode::encode;

use crate::id::NodeId;
pub use crate::node::{Address, Names, NodeFlags};
use crate::slot_set::SlotSet;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const LIGHT: u16 = 0x8000;
const PREFIX_BYTES: usize = 16;
const HEADER_BYTES: usize = 2256;
const IP_BYTES: usize = 46;
const RESERVED_BYTES: usize = 30;

/// The bound of all but published messages. It has room for gossip about 10,000 nodes, and as many forgotten ones.
pub const CONTROL_BYTES_MAX: usize = 2 << 20;

/// In the order of their numbers on the bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ping,
    Pong,
    Meet,
    Fail,
    Publish,
    VoteRequest,
    Vote,
    Update,
    PauseRequest,
    Module,
    ShardPublish,
}

impl Kind {
    /// With their names in CLUSTER INFO.
    pub(crate) const ALL: [(Kind, &str); 11] = [
        (Kind::Ping, "ping"),
        (Kind::Pong, "pong"),
        (Kind::Meet, "meet"),
        (Kind::Fail, "fail"),
        (Kind::Publish, "publish"),
        (Kind::VoteRequest, "auth-req"),
        (Kind::Vote, "auth-ack"),
        (Kind::Update, "update"),
        (Kind::PauseRequest, "mfstart"),
        (Kind::Module, "module"),
        (Kind::ShardPublish, "publishshard"),
    ];
}

/// The numbers of a heartbeat's extensions.
mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const NODENAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
    /// This and the rest are Valkey's. Redis 8 sends a secret for its own modules and migrations under this number.
    pub const CLIENT_IPV4: u16 = 4;
    pub const CLIENT_IPV6: u16 = 5;
    pub const CLIENT_TCP_PORT: u16 = 6;
    pub const CLIENT_TLS_PORT: u16 = 7;
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MessageFlags: u8 {
        /// The sender takes no writes, so its offset is final.
        const PAUSED = 1;
        /// The sender asks for a vote although its primary has not failed.
        const FORCED = 1 << 1;
        const EXTENSIONS = 1 << 2;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// A light message has none.
    pub header: Option<Header>,
    pub body: Body,
}

/// What the sender says of itself. A replica gives its primary's slots and configuration epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    pub current_epoch: u64,
    pub config_epoch: u64,
    pub offset: u64,
    pub slots: SlotSet,
    pub primary: Option<NodeId>,
    /// Its IP address is empty unless the sender announces one.
    pub address: Address,
    pub node_flags: NodeFlags,
    pub is_down: bool,
    pub flags: MessageFlags,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// A ping, a pong or a meet.
    Heartbeat(Kind, Heartbeat),
    Fail(NodeId),
    Publish(Publication),
    VoteRequest,
    Vote,
    /// Tells a node whose claim is out of date who has won.
    Update(Claim),
    /// A replica begins a manual failover.
    PauseRequest,
    /// A module's message, or one of a later version.
    Other(u16),
}

impl Body {
    pub fn kind(&self) -> Option<Kind> {
        Some(match self {
            Body::Heartbeat(kind, _) => *kind,
            Body::Fail(_) => Kind::Fail,
            Body::Publish(Publication { is_sharded: false, .. }) => Kind::Publish,
            Body::Publish(_) => Kind::ShardPublish,
            Body::VoteRequest => Kind::VoteRequest,
            Body::Vote => Kind::Vote,
            Body::Update(_) => Kind::Update,
            Body::PauseRequest => Kind::PauseRequest,
            Body::Other(number) => Kind::ALL.get(usize::from(*number))?.0,
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    pub names: Names,
    pub shard: Option<NodeId>,
    /// With the seconds for which each must not be added again.
    pub forgotten: Vec<(NodeId, u64)>,
}

/// What the sender knows of a third node. Its times are in Unix seconds, or 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gossip {
    pub id: NodeId,
    pub ping_sent_s: u32,
    pub pong_received_s: u32,
    pub address: Address,
    pub flags: NodeFlags,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub channel: Bytes,
    pub payload: Bytes,
    pub is_sharded: bool,
}

/// That a node owns these slots, as of an epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub owner: NodeId,
    pub config_epoch: u64,
    pub slots: SlotSet,
}
