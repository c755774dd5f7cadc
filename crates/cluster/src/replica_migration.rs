//! Moving a spare replica to a primary whose own have all failed.

use std::collections::BTreeMap;

use crate::id::NodeId;
use crate::node::{Node, NodeFlags};
use crate::ownership;
use crate::state::State;

/// A primary that has just been promoted gets so long for its shard's other replicas to come to it.
const DELAY_MS: u64 = 5000;

/// Every replica works out the same choice: of the primaries with most replicas, the replica with the lowest id goes.
pub fn review(state: &mut State) {
    let (now_ms, topology) = (state.now_ms(), &mut state.topology);
    let Some(my_primary) = topology.myself().primary else { return };
    let mut working: BTreeMap<NodeId, Vec<NodeId>> = BTreeMap::new();
    for node in topology.nodes.values().filter(|node| !node.is(NodeFlags::FAILED)) {
        node.primary.into_iter().for_each(|primary| working.entry(primary).or_default().push(node.id));
    }
    for node in topology.nodes.values_mut() {
        let is_served = node.is_voter() && !node.is(NodeFlags::FAILED);
        let is_orphan = is_served && node.is(NodeFlags::WANTS_REPLICAS) && !working.contains_key(&node.id);
        node.orphaned_ms = is_orphan.then(|| node.orphaned_ms.unwrap_or(now_ms));
    }
    let is_due = |node: &&Node| node.orphaned_ms.is_some_and(|then_ms| now_ms - then_ms > DELAY_MS);
    let Some(orphan) = topology.nodes.values().find(is_due).map(|node| node.id) else { return };
    working.retain(|&primary, _| topology[primary].is(NodeFlags::PRIMARY) && !topology[primary].is(NodeFlags::FAILED));
    let most = working.values().map(Vec::len).max().unwrap_or(0);
    let chosen = working.values().filter(|replicas| replicas.len() == most).flatten().min();
    let staying = topology.replicas_of(my_primary).filter(|node| node.is_peer() && !node.is(NodeFlags::UNREACHABLE));
    if chosen == Some(&topology.my_id)
        && staying.count() as u64 >= state.config.cluster_migration_barrier.max(1)
        && state.is_up
        && state.config.cluster_allow_replica_migration
        && state.manual_failover.is_none()
    {
        tracing::info!("Migrating to node {orphan}, which has no working replica");
        ownership::follow(state, orphan);
    }
}
