//! Which nodes have failed, and whether the cluster is up.

use crate::id::NodeId;
use crate::node::{Node, NodeFlags};
use crate::outgoing;
use crate::slot_set::SLOT_COUNT;
use crate::state::State;
use crate::wire::Body;

/// In node timeouts: how long a report counts, and how long a failed primary's replicas have to replace it.
const REPORT_LIFE: u64 = 2;
const REPLACEMENT_TIME: u64 = 2;
/// The bounds of the node timeout, as the time for which a primary stays down after it was in a minority.
const REJOIN_MIN_MS: u64 = 500;
const REJOIN_MAX_MS: u64 = 5000;

/// Suspects the nodes that have been silent for too long, and drops old reports.
pub fn review(state: &mut State) {
    let (now_ms, timeout_ms) = (state.now_ms(), state.node_timeout_ms());
    let (mut suspects, mut is_news) = (Vec::new(), false);
    for node in state.topology.nodes.values_mut().filter(|node| node.is_peer()) {
        node.failure_reports.retain(|_, reported_ms| now_ms - *reported_ms <= REPORT_LIFE * timeout_ms);
        if !node.is(NodeFlags::UNREACHABLE) && silence_ms(node, now_ms) > timeout_ms {
            tracing::debug!("Node {} does not answer", node.id);
            node.flags |= NodeFlags::SUSPECTED;
            is_news |= node.is_voter();
            suspects.push(node.id);
        }
    }
    // The other primaries would otherwise hear of it only with the next ping, up to half a timeout later.
    if is_news && state.topology.myself().is_voter() {
        outgoing::announce_to(state, |node| node.is_voter() && !node.is(NodeFlags::UNREACHABLE));
    }
    suspects.into_iter().for_each(|id| fail_if_agreed(state, id));
}

/// For how long a ping has gone unanswered. Any data counts as an answer, since a pong may wait behind much of that.
pub fn silence_ms(node: &Node, now_ms: u64) -> u64 {
    node.ping_sent_ms.map_or(0, |sent_ms| now_ms - sent_ms.max(node.heard_ms.unwrap_or(0)))
}

pub fn take_report(state: &mut State, voter: NodeId, about: NodeId, is_reachable: bool) {
    let now_ms = state.now_ms();
    let reports = &mut state.topology[about].failure_reports;
    if is_reachable {
        reports.remove(&voter);
    } else {
        reports.insert(voter, now_ms);
        fail_if_agreed(state, about);
    }
}

fn fail_if_agreed(state: &mut State, id: NodeId) {
    let (topology, node) = (&state.topology, &state.topology[id]);
    if !node.is(NodeFlags::SUSPECTED) {
        return;
    }
    let agrees = |voter: &&Node| voter.is(NodeFlags::MYSELF) || node.failure_reports.contains_key(&voter.id);
    if topology.voters().filter(agrees).count() >= topology.quorum() {
        mark_failed(state, id);
        outgoing::broadcast(state, &Body::Fail(id));
    }
}

pub fn mark_failed(state: &mut State, id: NodeId) {
    let now_ms = state.now_ms();
    if let Some(node) = state.topology.nodes.get_mut(&id).filter(|node| node.is_peer() && !node.is(NodeFlags::FAILED)) {
        tracing::info!("Node {id} has failed, as a majority of the primaries agrees");
        (node.flags, node.failed_ms) = ((node.flags - NodeFlags::SUSPECTED) | NodeFlags::FAILED, now_ms);
        state.topology.note_change();
    }
}

pub fn take_pong(state: &mut State, id: NodeId) {
    let (now_ms, timeout_ms) = (state.now_ms(), state.node_timeout_ms());
    let node = &mut state.topology[id];
    (node.ping_sent_ms, node.pong_received_ms) = (None, Some(now_ms));
    node.flags -= NodeFlags::SUSPECTED | NodeFlags::MEET;
    if node.is(NodeFlags::FAILED) && (!node.is_voter() || now_ms - node.failed_ms > REPLACEMENT_TIME * timeout_ms) {
        tracing::info!("Node {id} is back");
        node.flags -= NodeFlags::FAILED;
        state.topology.note_change();
    }
}

/// The cluster is up for a node that reaches a majority of the primaries, and by default only if all slots are served.
pub fn judge_cluster(state: &mut State) {
    let [mut voters, mut unreachable, mut answering, mut served_slots] = [0; 4];
    for node in state.topology.voters() {
        voters += 1;
        unreachable += usize::from(node.is(NodeFlags::UNREACHABLE));
        // A node that starts in a minority has no suspects yet.
        let has_answered = node.is(NodeFlags::MYSELF) || node.pong_received_ms.is_some();
        answering += usize::from(has_answered && !node.is(NodeFlags::UNREACHABLE));
        served_slots += if node.is(NodeFlags::FAILED) { 0 } else { node.slots.len() };
    }
    if voters > 0 && voters - unreachable <= voters / 2 {
        state.rejoins_ms = state.now_ms() + state.node_timeout_ms().clamp(REJOIN_MIN_MS, REJOIN_MAX_MS);
    }
    let is_covered = served_slots == SLOT_COUNT || !state.config.cluster_require_full_coverage;
    let must_wait = !state.is_up && !state.topology.is_replica() && state.now_ms() < state.rejoins_ms;
    let is_up = is_covered && answering > voters / 2 && !must_wait;
    if std::mem::replace(&mut state.is_up, is_up) != is_up {
        tracing::info!("Cluster state changed: {}", if is_up { "ok" } else { "fail" });
        state.topology.note_change();
    }
}
