//! How a replica replaces its primary: it begins an epoch, and needs the votes of a majority of the primaries in it.

use std::collections::BTreeSet;

use crate::id::NodeId;
use crate::node::{Node, NodeFlags};
use crate::outgoing;
use crate::state::{Election, State};
use crate::wire::{Body, Header, MessageFlags};

/// A replica waits so long for the news of the failure to spread, and up to as long again by chance.
const DELAY_MS: u64 = 500;
/// And so long for each replica that has more of the stream.
const RANK_DELAY_MS: u64 = 1000;
const DURATION_MIN_MS: u64 = 2000;

/// For how long votes count. The next election comes after twice that.
fn duration_ms(state: &State) -> u64 {
    (2 * state.node_timeout_ms()).max(DURATION_MIN_MS)
}

pub fn advance(state: &mut State) {
    let Some(primary) = state.topology.my_primary() else { return };
    let is_manual = state.manual_failover.as_ref().is_some_and(|manual| manual.may_start);
    let is_needed = primary.is(NodeFlags::FAILED) && !state.config.cluster_replica_no_failover && is_fresh(state);
    if primary.slots.is_empty() || !(is_manual || is_needed) {
        return;
    }
    let (now_ms, duration_ms, rank) = (state.now_ms(), duration_ms(state), if is_manual { 0 } else { rank(state) });
    if state.election.as_ref().is_none_or(|election| now_ms > election.starts_ms + 2 * duration_ms) {
        let delay_ms = if is_manual { 0 } else { DELAY_MS + state.rng.u64(..DELAY_MS) + rank * RANK_DELAY_MS };
        tracing::info!("An election starts in {delay_ms} ms, with rank {rank} at offset {}", state.offset());
        state.election = Some(Election { starts_ms: now_ms + delay_ms, rank, epoch: None, votes: BTreeSet::new() });
        // The other replicas rank themselves by this node's offset.
        let primary = state.topology.myself().primary;
        outgoing::announce_to(state, |node| node.primary == primary);
    }
    let election = state.election.as_mut().expect("there is one by now");
    if election.epoch.is_none() && rank > election.rank {
        election.starts_ms += (rank - std::mem::replace(&mut election.rank, rank)) * RANK_DELAY_MS;
    }
    if !(election.starts_ms..=election.starts_ms + duration_ms).contains(&now_ms) {
        return;
    }
    match election.epoch {
        None => {
            let epoch = *election.epoch.insert(state.topology.begin_epoch());
            tracing::info!("Asking for votes in epoch {epoch}");
            // If it wins it becomes a voter, and must not help another to win the same epoch.
            state.topology.last_vote_epoch = epoch;
            outgoing::broadcast(state, &Body::VoteRequest);
        }
        Some(epoch) if election.votes.len() >= state.topology.quorum() => {
            tracing::info!("This node has won the election of epoch {epoch}");
            state.topology.raise_config_epoch(state.topology.my_id, epoch);
            replace_primary(state);
        }
        Some(_) => {}
    }
}

/// Whether the data is recent enough, by `cluster-replica-validity-factor`.
fn is_fresh(state: &State) -> bool {
    let (config, timeout_ms) = (&state.config, state.node_timeout_ms());
    // It takes one timeout to notice the failure, and an idle primary speaks only once a period.
    let allowed_ms = timeout_ms
        .saturating_mul(config.cluster_replica_validity_factor + 1)
        .saturating_add(config.repl_ping_replica_period * 1000);
    config.cluster_replica_validity_factor == 0 || state.data_age_ms().is_some_and(|age_ms| age_ms <= allowed_ms)
}

/// How many replicas of the same primary should go first. Of two with one offset, that is the one with the lower id.
fn rank(state: &State) -> u64 {
    let (myself, offset) = (state.topology.myself(), state.offset());
    let is_rival = |node: &&Node| node.is_peer() && node.primary == myself.primary && !node.is(NodeFlags::NO_FAILOVER);
    let rivals = state.topology.nodes.values().filter(is_rival);
    rivals.filter(|rival| (rival.offset, myself.id) > (offset, rival.id)).count() as u64
}

/// This node has an epoch in which to claim its primary's slots.
pub fn replace_primary(state: &mut State) {
    let topology = &mut state.topology;
    let slots = topology.my_primary().expect("a replica with a primary calls this").slots.clone();
    topology.make_primary(topology.my_id, state.time.monotonic_ms);
    topology.assign(&slots, topology.my_id);
    (state.rejoins_ms, state.lost_slots) = Default::default();
    state.end_failover();
    outgoing::announce_to(state, |_| true);
}

pub fn take_request(state: &mut State, request: &Header) {
    if !state.topology.myself().is_voter() {
        return;
    }
    match judge(state, request) {
        Err(reason) => {
            tracing::info!("No vote for node {} in epoch {}: {reason}", request.sender, request.current_epoch)
        }
        Ok(primary) => {
            tracing::info!("Voting for node {} in epoch {}", request.sender, request.current_epoch);
            state.topology[primary].voted_ms = Some(state.now_ms());
            state.topology.last_vote_epoch = request.current_epoch;
            state.topology.note_change();
            outgoing::send(state, request.sender, &Body::Vote);
        }
    }
}

/// Gives the primary that the candidate may replace, or the reason why it may not.
fn judge(state: &State, request: &Header) -> Result<NodeId, &'static str> {
    let (topology, is_forced) = (&state.topology, request.flags.contains(MessageFlags::FORCED));
    let primary = &topology[topology[request.sender].primary.ok_or("it is not known as a replica")?];
    if request.current_epoch < topology.current_epoch {
        Err("a later epoch has begun")
    } else if request.current_epoch <= topology.last_vote_epoch {
        Err("this node has voted in that epoch")
    } else if !is_forced && !primary.is(NodeFlags::FAILED) {
        Err("its primary has not failed")
    } else if !is_forced && primary.voted_ms.is_some_and(|then_ms| state.since(then_ms) < 2 * state.node_timeout_ms()) {
        Err("this node has just voted for a replica of the same primary")
    } else if topology.later_owner(&request.slots, request.config_epoch).is_some() {
        Err("one of the slots that it claims has a later owner")
    } else {
        Ok(primary.id)
    }
}

pub fn take_vote(state: &mut State, vote: &Header) {
    if let Some(election) = &mut state.election
        && election.epoch == Some(vote.current_epoch)
        && state.topology[vote.sender].is_voter()
    {
        election.votes.insert(vote.sender);
        advance(state);
    }
}
