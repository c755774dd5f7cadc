//! CLUSTER FAILOVER. The primary pauses its writes and names its last offset, and the replica stands for election once it
//! has that much, so no write is lost. FORCE skips the pause, and TAKEOVER the election too.

use crate::id::NodeId;
use crate::state::{Handover, ManualFailover, State};
use crate::wire::{Body, Header, Kind, MessageFlags};
use crate::{election, outgoing};

/// The primary waits this much longer than the replica, so that the news of a late win finds it still paused.
const GRACE_MS: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Coordinated,
    Force,
    Takeover,
}

pub fn begin(state: &mut State, primary: NodeId, mode: Mode) {
    state.end_failover();
    if mode == Mode::Takeover {
        tracing::info!("Taking over from node {primary} without a vote");
        state.topology.take_new_epoch();
        return election::replace_primary(state);
    }
    tracing::info!("Starting a manual failover from node {primary}");
    let deadline_ms = state.now_ms() + state.config.cluster_manual_failover_timeout;
    state.manual_failover = Some(ManualFailover { deadline_ms, final_offset: None, may_start: mode == Mode::Force });
    if mode == Mode::Coordinated {
        outgoing::send(state, primary, &Body::PauseRequest);
    }
    election::advance(state);
}

pub fn take_pause_request(state: &mut State, replica: NodeId) {
    if state.topology[replica].primary == Some(state.topology.my_id) && !state.topology.is_replica() {
        tracing::info!("Pausing writes, for a manual failover to node {replica}");
        let deadline_ms = state.now_ms() + state.config.cluster_manual_failover_timeout + GRACE_MS;
        state.handover = Some(Handover { replica, deadline_ms, final_offset: None });
        state.topology.note_change();
    }
}

/// No write is under way any more, and the stream ends at this offset.
pub fn take_paused(state: &mut State, offset: u64) {
    if let Some(handover) = state.handover.as_mut().filter(|handover| handover.final_offset.is_none()) {
        handover.final_offset = Some(offset);
        remind_replica(state);
    }
}

pub fn remind_replica(state: &mut State) {
    let paused = state.handover.as_ref().filter(|handover| handover.final_offset.is_some());
    if let Some(link) = paused.and_then(|handover| state.topology.nodes.get(&handover.replica)?.outbound) {
        outgoing::send_heartbeat(state, link, Kind::Ping);
    }
}

pub fn take_header(state: &mut State, header: &Header) {
    if let Some(manual) = &mut state.manual_failover
        && header.flags.contains(MessageFlags::PAUSED)
        && state.topology.myself().primary == Some(header.sender)
    {
        manual.final_offset = Some(header.offset);
        advance(state);
    }
}

pub fn advance(state: &mut State) {
    let deadline_ms = state.manual_failover.as_ref().map(|manual| manual.deadline_ms);
    if deadline_ms
        .or(state.handover.as_ref().map(|handover| handover.deadline_ms))
        .is_some_and(|end| end < state.now_ms())
    {
        tracing::warn!("Manual failover timed out");
        state.end_failover();
    }
    let offset = state.data_age_ms().map(|_| state.offset());
    if let Some(manual) = state.manual_failover.as_mut().filter(|manual| !manual.may_start)
        && offset.is_some()
        && manual.final_offset == offset
    {
        (manual.may_start, state.election) = (true, None);
        election::advance(state);
    }
}
