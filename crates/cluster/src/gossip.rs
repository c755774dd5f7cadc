//! What heartbeats say of third nodes, by which nodes find each other and agree on failures.

use crate::failure;
use crate::id::NodeId;
use crate::node::NodeFlags;
use crate::state::State;
use crate::wire::Gossip;

/// A pong may seem to lie so far in the future, since clocks differ.
const SKEW_MAX_MS: u64 = 500;

pub fn take(state: &mut State, sender: NodeId, entries: Vec<Gossip>) {
    let is_voter = state.topology[sender].is_voter();
    for entry in entries {
        let has_address = !entry.flags.contains(NodeFlags::NO_ADDRESS) && !entry.address.ip.is_empty();
        match state.topology.nodes.get(&entry.id) {
            Some(node) if node.is_peer() && entry.id != sender => {
                let is_reachable = !entry.flags.intersects(NodeFlags::UNREACHABLE);
                let may_have_moved = is_reachable && has_address && node.is(NodeFlags::UNREACHABLE);
                if is_voter {
                    failure::take_report(state, sender, entry.id, is_reachable);
                }
                if is_reachable {
                    adopt_pong(state, &entry);
                }
                if may_have_moved {
                    state.set_address(entry.id, entry.address);
                }
            }
            None if has_address && !state.forgotten.contains_key(&entry.id) => {
                // A suspicion is the sender's own, but a failure has been agreed.
                let role =
                    if entry.flags.contains(NodeFlags::REPLICA) { NodeFlags::REPLICA } else { NodeFlags::PRIMARY };
                let kept = role | NodeFlags::FAILED | NodeFlags::NO_FAILOVER;
                state.add_node(entry.id, entry.flags & kept, entry.address);
            }
            _ => {}
        }
    }
}

/// A node that nobody doubts need not be pinged while it answers others, which saves most pings of a large cluster.
fn adopt_pong(state: &mut State, entry: &Gossip) {
    let (time, pong_ms) = (state.time, u64::from(entry.pong_received_s) * 1000);
    let node = &mut state.topology[entry.id];
    let is_trusted = node.ping_sent_ms.is_none() && node.failure_reports.is_empty() && !node.is(NodeFlags::UNREACHABLE);
    if is_trusted && node.pong_received_ms.is_some() && pong_ms <= time.unix_ms + SKEW_MAX_MS {
        let then_ms = time.monotonic_ms.checked_sub(time.unix_ms.saturating_sub(pong_ms));
        node.pong_received_ms = node.pong_received_ms.max(then_ms);
    }
}
