//! Sending the commands that EXEC runs, as one step.

use smallvec::SmallVec;

use super::call::CallHandler;
use super::connection::Connection;
use super::connection::in_flight::Destination;
use super::connection::input::Flow;
use super::connections::Connections;
use super::exec_plan::{begin_reply, denial, guard, plan_exec};
use super::monitors::show_to_monitors;
use super::redirection::slot_check_of_exec;
use super::route::{Routing, add_ops, may_publish, script_to_send, send_transaction};
use crate::base::ids::ConnectionId;
use crate::protocol::op::{OpFlags, Requests};
use crate::protocol::queued::{QueuedCommands, database_after};
use crate::state::core_state::CoreState;

const SPARE_QUEUE_BYTES_MAX: usize = 4096;

/// Runs a connection's EXEC, or gives it its queue back if it has to wait for the commands in flight.
pub(crate) fn start_exec(
    connections: &mut Connections,
    core: &mut CoreState,
    handlers: &[Option<CallHandler>],
    id: ConnectionId,
    mut queue: Box<QueuedCommands>,
) -> Flow {
    let connection = &mut connections[id];
    let is_shown = !core.subscriptions.monitors.is_empty()
        && connection.multi.watching.as_ref().is_none_or(|watching| !watching.watch.claim.is_taken());
    let is_for_shards = queue
        .iter(core.table)
        .all(|(row, args)| row.is_data() && denial(connection, core, connection.db, row, args).is_none());
    let flow = if !is_for_shards {
        plan_exec(connection, core, handlers, &queue);
        connections.make_runnable(id);
        Flow::Fence
    } else if !send_exec(connection, core, &queue) {
        connection.multi.queue = Some(queue);
        return Flow::Retry;
    } else if core.limits.memory_bytes != 0 && queue.iter(core.table).any(|(row, _)| row.amplifies) {
        // A shard cannot refuse a part of a transaction, so what comes next must find out here how much this one took.
        Flow::Fence
    } else {
        Flow::Next
    };
    if is_shown {
        show_queue(&connections[id], core, &queue);
    }
    if queue.heap_bytes() <= SPARE_QUEUE_BYTES_MAX {
        queue.clear();
        connections.spare_queue = Some(queue);
    }
    flow
}

/// Shows MONITOR the commands of a transaction that is being sent.
#[cold]
fn show_queue(connection: &Connection, core: &mut CoreState, queue: &QueuedCommands) {
    let mut db = connection.db;
    for (row, args) in queue.iter(core.table) {
        db = database_after(&core.config, db, row, args);
        show_to_monitors(connection, core, db, row, args);
    }
}

/// Sends a transaction of data commands. Gives false if it has to wait for the commands in flight.
fn send_exec(connection: &mut Connection, core: &mut CoreState, queue: &QueuedCommands) -> bool {
    let db = connection.db;
    queue.iter(core.table).for_each(|(row, args)| core.scripts.ensure_loaded(row, args, &mut core.round));
    let routings: SmallVec<[Routing; 8]> =
        queue.iter(core.table).map(|(row, args)| Routing::of(core, row, db, args)).collect();
    let first_shard =
        routings.iter().find_map(|routing| if let Routing::Shard(shard) = routing { Some(*shard) } else { None });
    let keyless_shard = first_shard.unwrap_or(core.id.own_shard());
    let is_one_shard =
        routings.iter().all(|routing| routing.destination(keyless_shard) == Destination::Shard(keyless_shard));
    let may_squash = core.config.multi_exec_squash
        && !core.are_writes_observed()
        && routings.iter().all(|routing| routing.is_independent());
    let is_routed = core.is_in_cluster()
        && core.slots.has_open_slots()
        && !connection.is_replaying()
        && slot_check_of_exec(connection, core, queue).is_some();
    let is_independent = connection.multi.watching.is_none() && !is_routed && (is_one_shard || may_squash);
    let destination = if is_one_shard && (is_independent || core.placement.shard_count == 1) {
        Destination::Shard(keyless_shard)
    } else {
        Destination::Several
    };
    let may_publish = queue.iter(core.table).any(|(row, args)| may_publish(core, row, args));
    if !connection.in_flight.note_destination(core, destination, may_publish.then_some(Destination::Several)) {
        return false;
    }

    let guard = begin_reply(connection, queue, is_routed).map(|condition| guard(connection, core, condition));
    if is_independent {
        core.round.next_ticket();
        for ((row, args), routing) in queue.iter(core.table).zip(routings) {
            add_ops(connection, core, row, db, args, routing, keyless_shard, OpFlags::empty());
        }
        core.stats.counters.squashed_batches += if is_one_shard { 0 } else { core.round.parts_of_ticket() as u64 };
    } else {
        let mut requests = Requests::default();
        for (row, args) in queue.iter(core.table) {
            let reply_to = connection.expect_answer(core.id);
            requests.push(connection.op(row.id, db, OpFlags::empty(), reply_to), args);
            requests.attach(script_to_send(core, row, args));
        }
        send_transaction(core, requests, guard, Vec::new());
    }
    true
}
