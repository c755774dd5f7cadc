//! All that a node knows, for the modules that decide to share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hawker_config::Config;

use crate::id::{LinkId, NodeId};
use crate::links::{Action, Links};
use crate::node::{Address, Names, Node, NodeFlags};
use crate::slot_set::SlotSet;
use crate::topology::{NODES_MAX, Topology};

/// The bus's port is so far above the clients', unless it is set.
pub(crate) const BUS_PORT_OFFSET: u16 = 10000;

/// A heartbeat has room for all of so many.
const FORGOTTEN_MAX: usize = 10_000;

/// The port on which the bus listens, if these settings give it one.
pub fn bus_port(config: &Config) -> Option<u16> {
    let port = if config.tls_cluster { config.tls_port } else { config.port };
    let chosen = Some(config.cluster_port).filter(|&port| port != 0);
    chosen.or(port.checked_add(BUS_PORT_OFFSET)).filter(|_| port != 0)
}

/// Timeouts go by the monotonic clock. Unix time is for gossip and reports.
#[derive(Clone, Copy, Debug, Default)]
pub struct Time {
    pub monotonic_ms: u64,
    pub unix_ms: u64,
}

impl Time {
    /// Gives 0 for none.
    pub(crate) fn to_unix_ms(self, monotonic_ms: Option<u64>) -> u64 {
        monotonic_ms.map_or(0, |then_ms| self.unix_ms.saturating_sub(self.monotonic_ms.saturating_sub(then_ms)))
    }
}

/// How far this node's replication has come.
#[derive(Clone, Debug, Default)]
pub struct ReplicationStatus {
    pub offset: u64,
    /// The host and port of the primary whose data a replica holds, and for how long it has not heard from it.
    pub synced_with: Option<((String, u16), u64)>,
}

/// A replica's bid for its primary's slots.
pub(crate) struct Election {
    pub starts_ms: u64,
    /// How many of the primary's other replicas go first.
    pub rank: u64,
    /// Once the votes have been asked for.
    pub epoch: Option<u64>,
    pub votes: BTreeSet<NodeId>,
}

/// CLUSTER FAILOVER, on the replica.
pub(crate) struct ManualFailover {
    pub deadline_ms: u64,
    /// The offset at which the primary has paused.
    pub final_offset: Option<u64>,
    pub may_start: bool,
}

/// The same, on the primary, which takes no writes meanwhile.
pub(crate) struct Handover {
    pub replica: NodeId,
    pub deadline_ms: u64,
    /// Once the last write is in the stream.
    pub final_offset: Option<u64>,
}

pub(crate) struct State {
    pub config: Arc<Config>,
    pub time: Time,
    pub rng: fastrand::Rng,
    pub topology: Topology,
    pub links: Links,
    pub stream_offset: u64,
    /// The primary whose data a replica holds, and when it last heard from it.
    pub synced: Option<(NodeId, u64)>,
    /// Nodes that gossip must not bring back, and until when.
    pub forgotten: BTreeMap<NodeId, u64>,
    pub election: Option<Election>,
    pub manual_failover: Option<ManualFailover>,
    pub handover: Option<Handover>,
    pub is_up: bool,
    /// A primary that may have been replaced stays down until then, so that it hears of that before it takes a write.
    pub rejoins_ms: u64,
    /// Slots whose keys the host has yet to be told to remove.
    pub lost_slots: SlotSet,
}

impl State {
    pub fn now_ms(&self) -> u64 {
        self.time.monotonic_ms
    }

    pub fn since(&self, then_ms: u64) -> u64 {
        self.now_ms().saturating_sub(then_ms)
    }

    pub fn node_timeout_ms(&self) -> u64 {
        self.config.cluster_node_timeout
    }

    /// The host and port from which this node should replicate.
    pub fn upstream(&self) -> Option<(String, u16)> {
        let address = &self.topology.my_primary()?.contact.address;
        Some((address.ip.clone(), address.port(self.config.tls_replication)))
    }

    /// For how long a replica has not heard from its primary. There is no answer if it holds another's data, or none.
    pub fn data_age_ms(&self) -> Option<u64> {
        let (primary, heard_ms) = self.synced?;
        (self.topology.myself().primary == Some(primary)).then(|| self.since(heard_ms))
    }

    pub fn set_replication(&mut self, ReplicationStatus { offset, synced_with }: ReplicationStatus) {
        self.stream_offset = offset;
        // A primary whose address has gone to another node is no longer followed, but its data is still here.
        if let Some(primary) = self.topology.my_primary().filter(|primary| !primary.is(NodeFlags::NO_ADDRESS)) {
            let synced_with = synced_with.filter(|(address, _)| Some(address) == self.upstream().as_ref());
            self.synced = synced_with.map(|(_, silence_ms)| (primary.id, self.now_ms().saturating_sub(silence_ms)));
        }
    }

    /// As the other nodes are told it.
    pub fn offset(&self) -> u64 {
        match &self.handover {
            Some(Handover { final_offset: Some(offset), .. }) => self.stream_offset.max(*offset),
            _ if self.topology.is_replica() && self.data_age_ms().is_none() => 0,
            _ => self.stream_offset,
        }
    }

    /// Makes this node's own entry say what the settings do.
    pub fn announce(&mut self) {
        let (config, myself) = (&self.config, self.topology.myself_mut());
        let or = |announced: u16, own: u16| if announced == 0 { own } else { announced };
        let address = &mut myself.contact.address;
        address.tcp_port = or(config.cluster_announce_port, config.port);
        address.tls_port = or(config.cluster_announce_tls_port, config.tls_port);
        address.bus_port = or(config.cluster_announce_bus_port, address.bus_port);
        if !config.cluster_announce_ip.is_empty() {
            address.ip = config.cluster_announce_ip.clone();
        }
        myself.contact.names = Names {
            hostname: config.cluster_announce_hostname.clone(),
            nodename: config.cluster_announce_human_nodename.clone(),
            client_ipv4: config.cluster_announce_client_ipv4.clone(),
            client_ipv6: config.cluster_announce_client_ipv6.clone(),
            client_tcp_port: config.cluster_announce_client_port,
            client_tls_port: config.cluster_announce_client_tls_port,
        };
        myself.flags.set(NodeFlags::NO_FAILOVER, config.cluster_replica_no_failover);
        self.topology.note_change();
    }

    pub fn add_node(&mut self, id: NodeId, flags: NodeFlags, address: Address) {
        if self.topology.nodes.len() < NODES_MAX {
            let node = Node::new(id, NodeId::random(&mut self.rng), flags, address, self.now_ms());
            self.topology.nodes.insert(id, node);
            self.topology.note_change();
        }
    }

    /// Starts to find out who is at an address, unless that is under way.
    pub fn begin_handshake(&mut self, address: Address, flags: NodeFlags) {
        let is_same = |node: &Node| node.is(NodeFlags::HANDSHAKE) && node.contact.address == address;
        if !self.topology.nodes.values().any(is_same) {
            let id = NodeId::random(&mut self.rng);
            self.add_node(id, flags | NodeFlags::HANDSHAKE, address);
        }
    }

    pub fn remove_node(&mut self, id: NodeId) {
        let node = &self.topology[id];
        [node.outbound, node.inbound].into_iter().flatten().for_each(|link| self.close(link));
        self.topology.remove(id);
    }

    pub fn forget(&mut self, id: NodeId, ttl_s: u64) {
        if self.forgotten.len() < FORGOTTEN_MAX {
            self.forgotten.insert(id, self.now_ms().saturating_add(ttl_s.saturating_mul(1000)));
        }
        self.remove_node(id);
    }

    pub fn set_address(&mut self, id: NodeId, address: Address) {
        let node = &mut self.topology[id];
        if node.contact.address != address {
            tracing::info!("Node {id} is now at {:?}, with its bus on port {}", address.ip, address.bus_port);
            node.flags.set(NodeFlags::NO_ADDRESS, address.ip.is_empty());
            node.contact.address = address;
            node.outbound.into_iter().for_each(|link| self.close(link));
            self.topology.note_change();
        }
    }

    pub fn close(&mut self, id: LinkId) {
        let Some(link) = self.links.open.remove(&id) else { return };
        if let Some(node) = link.node {
            let node = &mut self.topology[node];
            *(if link.accepted.is_some() { &mut node.inbound } else { &mut node.outbound }) = None;
        }
        self.links.actions.push_back(Action::Close(id));
    }

    /// Gives up any election, and either side of a manual failover.
    pub fn end_failover(&mut self) {
        (self.election, self.manual_failover, self.handover) = (None, None, None);
        self.topology.note_change();
    }
}
