//! What the engines of a node in a Redis Cluster know of that cluster, and what they and the host say about it.
//!
//! The host decides who owns each slot. The engines only route by its word:
//!
//! 1. Whenever an owner, an address, a mark or the cluster's state changes, the host builds a new [`SlotMap`], and gives
//!    it to one engine as `Notice::Slots(SlotRequest::Install { .. })`. It gives all its requests to the same engine,
//!    so that they keep their order. It need not wait for one before it sends the next.
//! 2. Every core takes the map in one numbered round. It redirects its clients that are blocked on a slot which has left,
//!    and ends the subscriptions to that slot's shard channels.
//! 3. Once all commands that were admitted under an earlier map have run, the shards drop the keys of the lost slots.
//! 4. The engine calls [`Host::answer_about_slots`](crate::Host::answer_about_slots). From then on the map holds for every
//!    observer, so this is when CLUSTER SETSLOT and its like may be answered. A slow script delays that, so the host must not
//!    stand still for it.
//!
//! Until the first map comes, an engine under `ClusterMode::Enabled` has the default one, in which no slot is served.
//! Commands from a log or a primary are never redirected.
//!
//! The engines read `cluster-allow-reads-when-down` and `cluster-allow-pubsubshard-when-down` themselves. A handler of
//! CLUSTER finds the map in `core.slots`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hawker_keyspace::SLOT_COUNT;

/// From the host to an engine. The host chooses each `id`, which only comes back in the answer.
#[derive(Debug)]
pub enum SlotRequest {
    Install {
        id: u64,
        map: Arc<SlotMap>,
        /// The slots whose keys are to be removed, with a DEL in the log and the replicas' stream for each. A replica
        /// removes none, since its primary will.
        lost_slots: Vec<u16>,
    },
    /// Count the keys of each slot, as they are after all earlier commands and loads.
    CountKeys { id: u64 },
}

/// From an engine to the host. Requests of one kind are answered in their order.
#[derive(Debug, PartialEq, Eq)]
pub enum SlotAnswer {
    Installed {
        id: u64,
    },
    /// One count for each of the 16,384 slots.
    KeyCounts {
        id: u64,
        counts: Vec<usize>,
    },
}

/// What a node is to this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Myself,
    /// This node is its replica, and so serves its slots to READONLY clients and to shard subscribers.
    MyPrimary,
    Other,
}

/// A node that owns a slot, or that one is migrating to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotNode {
    /// As -MOVED and -ASK name it: an address, a host name, `?` or nothing, by `cluster-preferred-endpoint-type`.
    pub endpoint: String,
    /// For a client on IPv6, if it is told another.
    pub ipv6_endpoint: Option<String>,
    /// For a client without TLS, and for one with it.
    pub port: u16,
    pub tls_port: u16,
    pub relation: Relation,
}

/// A node of one [`SlotMap`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotNodeId(u16);

const NO_OWNER: u16 = u16::MAX;

/// Who serves each slot. It is built once, and then shared and never changed. Maps that were built alike are equal, so
/// the host can tell when there is nothing to install.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotMap {
    /// The `cluster_state` of CLUSTER INFO is `ok`.
    pub is_up: bool,
    nodes: Vec<SlotNode>,
    owners: Box<[u16]>,
    migrating: BTreeMap<u16, SlotNodeId>,
    importing: BTreeSet<u16>,
}

impl Default for SlotMap {
    /// The cluster is down, and no slot has an owner.
    fn default() -> SlotMap {
        let (migrating, importing) = Default::default();
        SlotMap { is_up: false, nodes: Vec::new(), owners: vec![NO_OWNER; SLOT_COUNT].into(), migrating, importing }
    }
}

impl SlotMap {
    pub fn add_node(&mut self, node: SlotNode) -> SlotNodeId {
        let index = u16::try_from(self.nodes.len()).ok().filter(|&index| index != NO_OWNER);
        self.nodes.push(node);
        SlotNodeId(index.expect("only owners and targets of slots are added, each once"))
    }

    pub fn set_owner(&mut self, slot: u16, owner: SlotNodeId) {
        self.owners[usize::from(slot)] = owner.0;
    }

    /// CLUSTER SETSLOT MIGRATING. The mark counts only while this node owns the slot.
    pub fn set_migrating(&mut self, slot: u16, target: SlotNodeId) {
        self.migrating.insert(slot, target);
    }

    /// CLUSTER SETSLOT IMPORTING.
    pub fn set_importing(&mut self, slot: u16) {
        self.importing.insert(slot);
    }

    #[inline]
    pub fn owner(&self, slot: u16) -> Option<&SlotNode> {
        self.nodes.get(usize::from(self.owners[usize::from(slot)]))
    }

    /// The node to which this one is sending the slot.
    #[inline]
    pub fn migration_target(&self, slot: u16) -> Option<&SlotNode> {
        let target = self.migrating.get(&slot)?;
        self.owner(slot).filter(|owner| owner.relation == Relation::Myself).map(|_| &self.nodes[usize::from(target.0)])
    }

    #[inline]
    pub fn is_importing(&self, slot: u16) -> bool {
        self.importing.contains(&slot)
    }

    /// Whether any slot is migrating or importing.
    #[inline]
    pub fn has_open_slots(&self) -> bool {
        !(self.migrating.is_empty() && self.importing.is_empty())
    }

    /// Whether this node or its primary owns the slot.
    pub fn is_in_my_shard(&self, slot: u16) -> bool {
        self.owner(slot).is_some_and(|owner| owner.relation != Relation::Other)
    }
}

impl std::fmt::Debug for SlotMap {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("SlotMap").field("is_up", &self.is_up).field("nodes", &self.nodes).finish_non_exhaustive()
    }
}
