//! The connections of replicas, which the store feeds and closes.

use bytes::Bytes;
use hawker_resp::BufferChain;

use super::connection::State;
use super::connection::replies::ReplyKind;
use super::connections::Connections;
use crate::base::replication::{CloseMode, ReplicaLink};
use crate::state::core_state::CoreState;

pub(crate) fn feed_link(connections: &mut Connections, link: &ReplicaLink, bytes: Bytes) {
    if let Some(id) = connections.find(link.client) {
        let mut chain = BufferChain::default();
        chain.push(bytes);
        connections[id].output.replies.append_large(chain, ReplyKind::Push);
        connections.list(id);
    }
}

pub(crate) fn close_link(connections: &mut Connections, core: &mut CoreState, link: &ReplicaLink, closing: CloseMode) {
    let Some(id) = connections.find(link.client) else { return };
    let silence_ns = core.time.monotonic_ns.saturating_sub(connections[id].active_ns);
    match closing {
        CloseMode::IfSilentFor(timeout) if u128::from(silence_ns) < timeout.as_nanos() => {}
        CloseMode::WhenWritten => connections.stop(core, id, State::Closing),
        _ => {
            core.stats.counters.client_output_buffer_limit_disconnections += u64::from(closing == CloseMode::OverLimit);
            connections.stop(core, id, State::Aborting);
        }
    }
}
