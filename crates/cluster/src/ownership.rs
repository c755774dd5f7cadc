//! Who owns each slot, and who replicates whom. Of two claims to a slot, the one with the later epoch wins.

use crate::id::NodeId;
use crate::node::{Node, NodeFlags};
use crate::outgoing;
use crate::slot_set::SlotSet;
use crate::state::State;
use crate::topology::OpenSlot;
use crate::wire::{Body, Claim, Header};

/// Takes what a heartbeat says of its sender's role and slots.
pub fn take_header(state: &mut State, header: &Header) {
    match header.primary {
        Some(primary) => take_replica(state, header, primary),
        // A replica that does not know its primary names none.
        None if header.node_flags.contains(NodeFlags::REPLICA) => state.topology.make_replica(header.sender, None),
        None => {
            state.topology.make_primary(header.sender, state.time.monotonic_ms);
            take_claim(state, header.sender, header.config_epoch, &header.slots);
            resolve_collision(state, header);
        }
    }
    correct_sender(state, header);
    // Replicas form no chains.
    let topology = &state.topology;
    if let Some(top) = topology.my_primary().and_then(|primary| primary.primary)
        && top != topology.my_id
        && topology[top].is(NodeFlags::PRIMARY)
    {
        follow(state, top);
    }
}

fn take_replica(state: &mut State, header: &Header, primary: NodeId) {
    let (topology, sender) = (&state.topology, &state.topology[header.sender]);
    let primary = Some(primary).filter(|&id| id != sender.id && topology.nodes.contains_key(&id));
    if let Some(primary) = primary.filter(|&primary| sender.is_voter() && topology.share_shard(primary, sender.id)) {
        // A node's messages come on two links, so one from before its promotion can arrive after the news of that.
        let is_new = sender.promoted_ms.is_some_and(|then_ms| state.since(then_ms) < 2 * state.node_timeout_ms());
        if is_new && header.config_epoch < sender.config_epoch {
            return;
        }
        // It has been replaced. Hand its slots on now, or they would have no owner until its successor is heard.
        take_update(state, &Claim { owner: primary, config_epoch: header.config_epoch, slots: header.slots.clone() });
    }
    state.topology.make_replica(header.sender, primary);
}

/// Takes a claim that comes from a third node.
pub fn take_update(state: &mut State, claim: &Claim) {
    let is_news = |node: &&Node| node.is_peer() && node.config_epoch < claim.config_epoch;
    if state.topology.nodes.get(&claim.owner).filter(is_news).is_some() {
        state.topology.make_primary(claim.owner, state.time.monotonic_ms);
        take_claim(state, claim.owner, claim.config_epoch, &claim.slots);
    }
}

fn take_claim(state: &mut State, owner: NodeId, config_epoch: u64, slots: &SlotSet) {
    let topology = &mut state.topology;
    topology.raise_config_epoch(owner, config_epoch);
    let node = &mut topology[owner];
    if node.slots == *slots {
        node.disowned = SlotSet::default();
        return;
    } else if config_epoch == node.config_epoch {
        node.disowned = node.slots.difference(slots);
    }
    let mut won = slots.difference(&node.slots);
    for rival in
        topology.nodes.values().filter(|rival| rival.config_epoch >= config_epoch && rival.slots.overlaps(slots))
    {
        won = won.difference(&rival.claimed_slots());
    }
    if !won.is_empty() {
        transfer(state, &won, owner);
    }
}

/// Gives slots to another node. A shard that loses its last follows that node.
pub fn transfer(state: &mut State, slots: &SlotSet, owner: NodeId) {
    let topology = &mut state.topology;
    let (my_id, leader) = (topology.my_id, topology.leader_of(topology.myself()));
    let (leader, lost) = (leader.id, leader.slots.intersection(slots));
    let is_successor = topology.share_shard(owner, my_id);
    let former_owners: Vec<_> =
        topology.nodes.values().filter(|node| node.slots.overlaps(slots)).map(|node| node.id).collect();
    topology.assign(slots, owner);
    // A move goes on with the node that has replaced its other end.
    let replaced: Vec<_> = former_owners
        .into_iter()
        .filter(|&former| former != owner && topology[former].slots.is_empty() && topology.share_shard(former, owner))
        .collect();
    topology.open_slots.retain(|&slot, open| {
        let (OpenSlot::MigratingTo(other) | OpenSlot::ImportingFrom(other)) = open;
        if replaced.contains(other) {
            *other = owner;
        }
        !lost.contains(slot)
    });
    if lost.is_empty() || leader == owner {
        return;
    }
    if topology[leader].slots.is_empty() && (is_successor || state.config.cluster_allow_replica_migration) {
        follow(state, owner);
    } else if leader == my_id {
        state.lost_slots = state.lost_slots.union(&lost);
    }
}

/// Makes this node a replica of another.
pub fn follow(state: &mut State, primary: NodeId) {
    tracing::info!("This node is now a replica of node {primary}");
    let topology = &mut state.topology;
    topology.make_replica(topology.my_id, Some(primary));
    topology.open_slots.clear();
    (state.lost_slots, state.synced) = (SlotSet::default(), None);
    state.end_failover();
    outgoing::announce_to(state, |_| true);
}

/// Tells a node that claims slots with an old epoch who has them now. Their owner may be out of its reach.
fn correct_sender(state: &mut State, header: &Header) {
    let topology = &state.topology;
    let leader = topology.leader_of(&topology[header.sender]);
    if leader.slots != header.slots
        && let Some(owner) = topology.later_owner(&header.slots, header.config_epoch)
        && owner.id != header.sender
    {
        let claim = Claim { owner: owner.id, config_epoch: owner.config_epoch, slots: owner.claimed_slots() };
        outgoing::send(state, header.sender, &Body::Update(claim));
    }
}

/// Epochs that were taken without a vote can be equal. Of two such primaries, the one with the lower id takes a new one.
fn resolve_collision(state: &mut State, header: &Header) {
    let myself = state.topology.myself();
    if myself.is(NodeFlags::PRIMARY) && myself.config_epoch == header.config_epoch && myself.id < header.sender {
        state.topology.take_new_epoch();
    }
}

/// Accounts for the keys that a primary has loaded, in slots that are not its own. None is removed: it takes the slots
/// that have no owner, and marks the others as importing, so that `redis-cli --cluster fix` moves their keys.
pub fn account_for_keys(state: &mut State, filled: &SlotSet) {
    let topology = &mut state.topology;
    let foreign = filled.difference(&topology.myself().slots);
    let foreign: SlotSet = foreign.iter().filter(|slot| !topology.open_slots.contains_key(slot)).collect();
    if topology.is_replica() || foreign.is_empty() {
        return;
    }
    tracing::warn!("The data has keys in {} slots that are not this node's", foreign.len());
    for slot in foreign.iter() {
        if let Some(owner) = topology.owner_of(slot) {
            topology.open_slots.insert(slot, OpenSlot::ImportingFrom(owner.id));
        }
    }
    topology.assign(&foreign.difference(&topology.assigned_slots()), topology.my_id);
}
