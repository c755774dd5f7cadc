//! What is known of one node.

use std::collections::BTreeMap;

use hawker_config::EndpointType;

use crate::id::{LinkId, NodeId};
use crate::slot_set::SlotSet;

bitflags::bitflags! {
    /// With the values that they have on the bus.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        /// It has not answered this node for `cluster-node-timeout`.
        const SUSPECTED = 1 << 2;
        /// A majority of the primaries suspects it.
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        /// It has yet to say who it is, so its id is made up.
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        /// It may not know this node, so it is greeted with MEET.
        const MEET = 1 << 7;
        /// It is a primary that is meant to have replicas, so one migrates to it if it has none.
        const WANTS_REPLICAS = 1 << 8;
        const NO_FAILOVER = 1 << 9;
        const TAKES_EXTENSIONS = 1 << 10;
        /// It takes published messages with a light header, as Valkey does since 8.0.
        const TAKES_LIGHT = 1 << 11;
    }
}

impl NodeFlags {
    pub(crate) const ROLE: NodeFlags = NodeFlags::PRIMARY.union(NodeFlags::REPLICA);
    pub(crate) const UNREACHABLE: NodeFlags = NodeFlags::SUSPECTED.union(NodeFlags::FAILED);
}

/// Which extensions of a heartbeat a node understands. Redis and Valkey give different meanings to those from 4 on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dialect {
    /// Only the host name. It logs a warning for each other one.
    #[default]
    Redis70,
    /// Also the node's name, its shard, and forgotten nodes.
    Redis72,
    /// Also the addresses for clients.
    Valkey,
}

/// Where the other nodes reach a node. A port that it lacks is 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    pub ip: String,
    pub tcp_port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    pub(crate) fn port(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.tcp_port }
    }
}

/// What a node announces besides its address. What it does not announce is empty, or 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names {
    pub hostname: String,
    pub nodename: String,
    pub client_ipv4: String,
    pub client_ipv6: String,
    pub client_tcp_port: u16,
    pub client_tls_port: u16,
}

/// Whether a name can stand in a line of `nodes.conf`, which has no quoting, or in a redirection.
pub(crate) fn is_plain(name: &[u8]) -> bool {
    name.len() <= 256 && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._:%/".contains(byte))
}

/// How a client has connected, which decides the addresses that it is told.
#[derive(Clone, Copy, Debug, Default)]
pub struct Viewer {
    pub is_tls: bool,
    pub is_ipv6: bool,
}

/// All the ways to reach a node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contact {
    pub address: Address,
    pub names: Names,
}

impl Contact {
    pub fn ip(&self, viewer: Viewer) -> &str {
        let for_clients = if viewer.is_ipv6 { &self.names.client_ipv6 } else { &self.names.client_ipv4 };
        if for_clients.is_empty() { &self.address.ip } else { for_clients }
    }

    pub fn port(&self, is_tls: bool) -> u16 {
        let for_clients = if is_tls { self.names.client_tls_port } else { self.names.client_tcp_port };
        if for_clients == 0 { self.address.port(is_tls) } else { for_clients }
    }

    /// The host that a client should connect to. With none, it keeps the one that it has asked.
    pub fn endpoint(&self, preferred: EndpointType, viewer: Viewer) -> Option<&str> {
        match preferred {
            EndpointType::Ip => Some(self.ip(viewer)),
            EndpointType::Hostname if self.names.hostname.is_empty() => Some("?"),
            EndpointType::Hostname => Some(&self.names.hostname),
            EndpointType::Unknown => None,
        }
    }
}

/// Its times are on the monotonic clock.
pub(crate) struct Node {
    pub id: NodeId,
    /// A replica counts as in its primary's shard, whatever this says.
    pub shard: NodeId,
    pub flags: NodeFlags,
    /// For a replica whose primary is known.
    pub primary: Option<NodeId>,
    pub config_epoch: u64,
    pub slots: SlotSet,
    /// Those of its slots that it has stopped claiming. Clients are still sent there, until any other node claims them.
    pub disowned: SlotSet,
    pub contact: Contact,
    pub dialect: Dialect,
    pub offset: u64,
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    pub created_ms: u64,
    /// When the oldest unanswered ping was sent.
    pub ping_sent_ms: Option<u64>,
    /// When it last answered this node, or by their gossip another.
    pub pong_received_ms: Option<u64>,
    pub heard_ms: Option<u64>,
    pub failed_ms: u64,
    pub promoted_ms: Option<u64>,
    /// When this node last voted for one of its replicas.
    pub voted_ms: Option<u64>,
    pub orphaned_ms: Option<u64>,
    /// The primaries that cannot reach it, and when each last said so.
    pub failure_reports: BTreeMap<NodeId, u64>,
}

impl Node {
    pub fn new(id: NodeId, shard: NodeId, flags: NodeFlags, address: Address, now_ms: u64) -> Node {
        Node {
            id,
            shard,
            flags,
            primary: None,
            config_epoch: 0,
            slots: SlotSet::default(),
            disowned: SlotSet::default(),
            contact: Contact { address, names: Names::default() },
            dialect: Dialect::default(),
            offset: 0,
            outbound: None,
            inbound: None,
            created_ms: now_ms,
            ping_sent_ms: None,
            pong_received_ms: None,
            heard_ms: None,
            failed_ms: now_ms,
            promoted_ms: None,
            voted_ms: None,
            orphaned_ms: None,
            failure_reports: BTreeMap::new(),
        }
    }

    /// Whether it has any of the flags.
    pub fn is(&self, flags: NodeFlags) -> bool {
        self.flags.intersects(flags)
    }

    /// Only primaries with slots vote, on failures and in elections.
    pub fn is_voter(&self) -> bool {
        self.is(NodeFlags::PRIMARY) && !self.slots.is_empty()
    }

    /// Whether it is another node, and has said who it is.
    pub fn is_peer(&self) -> bool {
        !self.is(NodeFlags::MYSELF | NodeFlags::HANDSHAKE)
    }

    pub fn claimed_slots(&self) -> SlotSet {
        self.slots.difference(&self.disowned)
    }
}
