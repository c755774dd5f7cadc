//! The nodes, their roles and their slots: all that `nodes.conf` holds.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use crate::id::NodeId;
use crate::node::{Node, NodeFlags};
use crate::slot_set::{Slot, SlotSet};

/// Gossip and MEET add no nodes beyond this. No cluster has more primaries than slots.
pub(crate) const NODES_MAX: usize = 16384;

/// A slot whose keys are on their way between this node and another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenSlot {
    MigratingTo(NodeId),
    ImportingFrom(NodeId),
}

impl OpenSlot {
    pub fn other_node(self) -> NodeId {
        let (OpenSlot::MigratingTo(id) | OpenSlot::ImportingFrom(id)) = self;
        id
    }
}

/// No slot has two owners, and every node that is named anywhere is in `nodes`.
pub(crate) struct Topology {
    pub my_id: NodeId,
    pub nodes: BTreeMap<NodeId, Node>,
    pub current_epoch: u64,
    pub last_vote_epoch: u64,
    pub open_slots: BTreeMap<Slot, OpenSlot>,
    /// Counts the changes that the file and the routing of commands must follow.
    pub version: u64,
}

impl Index<NodeId> for Topology {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[&id]
    }
}

impl IndexMut<NodeId> for Topology {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        self.nodes.get_mut(&id).expect("the node is known")
    }
}

impl Topology {
    pub fn new(myself: Node) -> Topology {
        let (my_id, nodes) = (myself.id, BTreeMap::from([(myself.id, myself)]));
        Topology { my_id, nodes, current_epoch: 0, last_vote_epoch: 0, open_slots: BTreeMap::new(), version: 1 }
    }

    pub fn note_change(&mut self) {
        self.version += 1;
    }

    pub fn myself(&self) -> &Node {
        &self[self.my_id]
    }

    pub fn myself_mut(&mut self) -> &mut Node {
        let id = self.my_id;
        &mut self[id]
    }

    pub fn is_replica(&self) -> bool {
        self.myself().is(NodeFlags::REPLICA)
    }

    pub fn my_primary(&self) -> Option<&Node> {
        self.myself().primary.map(|id| &self[id])
    }

    /// The node's primary, or else itself.
    pub fn leader_of<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary.map_or(node, |id| &self[id])
    }

    pub fn shard_of(&self, id: NodeId) -> NodeId {
        self.leader_of(&self[id]).shard
    }

    pub fn share_shard(&self, a: NodeId, b: NodeId) -> bool {
        self.shard_of(a) == self.shard_of(b)
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(move |node| node.primary == Some(primary))
    }

    pub fn voters(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| node.is_voter())
    }

    pub fn quorum(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub fn owner_of(&self, slot: Slot) -> Option<&Node> {
        self.nodes.values().find(|node| node.slots.contains(slot))
    }

    pub fn assigned_slots(&self) -> SlotSet {
        self.nodes.values().fold(SlotSet::default(), |slots, node| slots.union(&node.slots))
    }

    /// A node that claims one of these slots with a later epoch.
    pub fn later_owner(&self, slots: &SlotSet, config_epoch: u64) -> Option<&Node> {
        let is_later = |node: &&Node| node.config_epoch > config_epoch && node.slots.overlaps(slots);
        self.nodes.values().filter(is_later).find(|node| node.claimed_slots().overlaps(slots))
    }

    pub fn unassign(&mut self, slots: &SlotSet) {
        for node in self.nodes.values_mut().filter(|node| node.slots.overlaps(slots)) {
            (node.slots, node.disowned) = (node.slots.difference(slots), node.disowned.difference(slots));
        }
        self.note_change();
    }

    pub fn assign(&mut self, slots: &SlotSet, owner: NodeId) {
        self.unassign(slots);
        // A new shard is meant to have replicas if the others have.
        if self[owner].slots.is_empty() && self.nodes.values().any(|node| node.primary.is_some()) {
            self[owner].flags |= NodeFlags::WANTS_REPLICAS;
        }
        self[owner].slots = self[owner].slots.union(slots);
    }

    pub fn make_primary(&mut self, id: NodeId, now_ms: u64) {
        if self[id].is(NodeFlags::PRIMARY) {
            return;
        }
        let shard = self.shard_of(id);
        let node = &mut self[id];
        if node.primary.take().is_some() {
            (node.shard, node.promoted_ms) = (shard, Some(now_ms));
            node.flags |= NodeFlags::WANTS_REPLICAS;
        }
        node.flags = (node.flags - NodeFlags::REPLICA) | NodeFlags::PRIMARY;
        self.note_change();
    }

    /// Any slots that it still has are left without an owner.
    pub fn make_replica(&mut self, id: NodeId, primary: Option<NodeId>) {
        if self[id].is(NodeFlags::REPLICA) && self[id].primary == primary {
            return;
        }
        let shard = primary.map(|primary| self.shard_of(primary));
        let node = &mut self[id];
        let former = std::mem::replace(&mut node.primary, primary);
        node.flags = (node.flags - NodeFlags::PRIMARY - NodeFlags::WANTS_REPLICAS) | NodeFlags::REPLICA;
        (node.shard, node.slots, node.disowned) = (shard.unwrap_or(node.shard), SlotSet::default(), SlotSet::default());
        if let Some(primary) = primary {
            self[primary].flags |= NodeFlags::WANTS_REPLICAS;
        }
        self.note_replica_left(former);
    }

    pub fn remove(&mut self, id: NodeId) -> Node {
        let removed = self.nodes.remove(&id).expect("the node is known");
        self.open_slots.retain(|_, open| open.other_node() != id);
        for node in self.nodes.values_mut() {
            node.failure_reports.remove(&id);
            node.primary.take_if(|primary| *primary == id);
        }
        self.note_replica_left(removed.primary);
        removed
    }

    /// A primary whose last replica was taken away, and did not fail, is meant to have none.
    fn note_replica_left(&mut self, primary: Option<NodeId>) {
        if let Some(primary) = primary.filter(|&primary| self.replicas_of(primary).next().is_none()) {
            self[primary].flags -= NodeFlags::WANTS_REPLICAS;
        }
        self.note_change();
    }

    pub fn raise_current_epoch(&mut self, epoch: u64) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.note_change();
        }
    }

    pub fn raise_config_epoch(&mut self, id: NodeId, epoch: u64) {
        if epoch > self[id].config_epoch {
            self[id].config_epoch = epoch;
            self.raise_current_epoch(epoch);
            self.note_change();
        }
    }

    pub fn begin_epoch(&mut self) -> u64 {
        self.raise_current_epoch(self.current_epoch.saturating_add(1));
        self.current_epoch
    }

    /// Gives this node a new epoch without a vote.
    pub fn take_new_epoch(&mut self) {
        let epoch = self.begin_epoch();
        self.raise_config_epoch(self.my_id, epoch);
    }

    /// The same, unless it has the latest. Tells whether it took one.
    pub fn bump_epoch(&mut self) -> bool {
        let is_behind = self.current_epoch == 0 || self.myself().config_epoch < self.current_epoch;
        if is_behind {
            self.take_new_epoch();
        }
        is_behind
    }
}
