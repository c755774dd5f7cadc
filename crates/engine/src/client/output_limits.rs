//! The limits on what a client leaves unread, which hold before a reply is built.
//!
//! Shards build a connection's replies at the same time, so they charge each large one to a budget that they share with
//! its coordinator. A reply that would break the budget is not built, and its client is closed.

use hawker_config::{Config, OutputLimit};
use hawker_resp::BufferChain;

use super::connection::login::UNAUTHENTICATED_OUTPUT_BYTES_MAX;
use super::connection::output::OutputBudget;
use super::connection::replies::ReplyKind;
use super::connection::{Connection, State};
use super::connections::Connections;
use crate::base::ids::{ConnectionId, ReplyTo};
use crate::protocol::op::OpFlags;
use crate::state::core_state::CoreState;

const NO_LIMIT: OutputLimit = OutputLimit { hard_bytes: u64::MAX, soft_bytes: 0, soft_seconds: 0 };

/// A connection with a limit starts with so many commands in flight. The pops among them take their elements even if
/// the client is then closed, so it gets more only while its replies prove to be small.
const FIRST_LIMITED_WINDOW: u32 = 16;

fn output_limit(connection: &Connection, config: &Config) -> OutputLimit {
    if connection.login.needs_password && !connection.login.was_authenticated {
        return OutputLimit { hard_bytes: UNAUTHENTICATED_OUTPUT_BYTES_MAX, soft_bytes: 0, soft_seconds: 0 };
    }
    // The store applies a replica's limit, since it holds a part of what the replica is owed.
    if connection.link().is_some() || connection.is_replaying() {
        return NO_LIMIT;
    }
    let limits = &config.client_output_buffer_limit;
    if connection.subscriptions.is_some() { limits.pubsub } else { limits.normal }
}

/// Where no limit is set, a client's commands wait while it has much left to read.
#[inline]
pub(crate) fn is_far_ahead_of_reader(connection: &Connection, core: &CoreState) -> bool {
    connection.output.unsent_bytes() > core.limits.bounds.unread_bytes
        && output_limit(connection, &core.config).hard_bytes == 0
}

/// Brings the budget up to date before commands are sent.
#[inline]
pub(crate) fn review_budget(connection: &mut Connection, core: &CoreState) {
    if core.limits.apply_to_output || connection.subscriptions.is_some() || connection.output.budget.is_some() {
        set_budget(connection, core);
    }
}

fn set_budget(connection: &mut Connection, core: &CoreState) {
    let hard_bytes = Some(output_limit(connection, &core.config).hard_bytes).filter(|&bytes| bytes > 0);
    let evicted_bytes = core.limits.client_bytes.filter(|_| !connection.details.no_evict && !connection.is_replaying());
    let limit_bytes = hard_bytes.into_iter().chain(evicted_bytes).min().unwrap_or(u64::MAX);
    connection.op_flags.set(OpFlags::BUDGETED, limit_bytes < u64::MAX);
    if connection.output.budget.is_none() && limit_bytes < u64::MAX {
        // The last connection with this id had all its answers before the id was free.
        let shared = core.gauges.reply_budget(core.id, connection.id).clone();
        shared.reset();
        connection.output.budget = Some(Box::new(OutputBudget { shared, limit_bytes: 0, arrived_bytes: 0 }));
        connection.in_flight.window = connection.in_flight.window.min(FIRST_LIMITED_WINDOW);
    }
    if let Some(budget) = connection.output.budget.as_mut().filter(|budget| budget.limit_bytes != limit_bytes) {
        budget.limit_bytes = limit_bytes;
        budget.shared.set_limit(limit_bytes);
    }
    connection.output.settle_budget();
}

/// Keeps so few commands in flight that replies of this size would take half of what it may leave unread.
fn narrow_window(connection: &mut Connection, core: &CoreState, reply_bytes: usize) {
    let limit_bytes = connection.output.budget.as_ref().map_or(u64::MAX, |budget| budget.limit_bytes);
    let fitting = limit_bytes.min(core.limits.bounds.unread_bytes as u64) / 2 / reply_bytes.max(1) as u64;
    connection.in_flight.window = fitting.clamp(1, connection.in_flight.window.into()) as u32;
}

/// Takes a shard's reply that does not lie in its reply batch.
pub(crate) fn answer_large(
    connections: &mut Connections,
    core: &mut CoreState,
    reply_to: ReplyTo,
    chain: Box<BufferChain>,
    is_charged: bool,
) {
    let (connection, reply_bytes) = (&mut connections[reply_to.connection], chain.len());
    if let Some(budget) = connection.output.budget.as_mut().filter(|_| is_charged) {
        budget.arrived_bytes += reply_bytes;
    }
    narrow_window(connection, core, reply_bytes);
    if connection.is_blocked_in(reply_to.slot) {
        connection.output.replies.append_large(*chain, ReplyKind::Reply);
        connections.answer(reply_to, b"");
    } else if connection.abandoned_slot == Some(reply_to.slot) {
        connections.answer(reply_to, b"");
    } else {
        connection.output.replies.fill_large(reply_to.slot, chain);
        connections.count_answer(reply_to.connection);
    }
}

/// A shard has not built a reply, because it is muted or would have broken the budget.
pub(crate) fn answer_refused(connections: &mut Connections, core: &mut CoreState, reply_to: ReplyTo) {
    let connection = &mut connections[reply_to.connection];
    if connection.abandoned_slot != Some(reply_to.slot)
        && connection.output.replies.wants(reply_to.slot, ReplyKind::Reply)
    {
        let limit_bytes = connection.output.budget.as_ref().map(|budget| budget.limit_bytes);
        if limit_bytes == Some(output_limit(connection, &core.config).hard_bytes) {
            close_for_output_limit(connections, core, reply_to.connection);
        } else {
            evict_client(connections, core, reply_to.connection);
        }
    }
    connections.answer(reply_to, b"");
}

#[inline]
pub(crate) fn enforce_output_limit(connections: &mut Connections, core: &mut CoreState, id: ConnectionId) {
    let connection = &mut connections[id];
    let limit = output_limit(connection, &core.config);
    if connection.state < State::Aborting && connection.output.is_over(limit, core.time.monotonic_ns) {
        close_for_output_limit(connections, core, id);
    }
}

#[cold]
fn close_for_output_limit(connections: &mut Connections, core: &mut CoreState, id: ConnectionId) {
    tracing::warn!(client = connections[id].client.0, "closing a client that reached its output buffer limit");
    core.stats.counters.client_output_buffer_limit_disconnections += 1;
    connections.stop(core, id, State::Aborting);
}

pub(crate) fn evict_client(connections: &mut Connections, core: &mut CoreState, id: ConnectionId) {
    let connection = &mut connections[id];
    let (client, bytes) = (connection.client.0, connection.heap_bytes());
    tracing::warn!(client, bytes, "closing a client for maxmemory-clients");
    core.stats.counters.evicted_clients += 1;
    connections.stop(core, id, State::Aborting);
}
