//! A coordinator's part in serving slots that move between the nodes of a cluster.
//!
//! Whether a command may run on a migrating or importing slot depends on which of its keys exist. It is therefore sent as
//! a transaction with a guard, which a shard judges at its ticket, in the step that runs it.

use std::sync::Arc;

use hawker_commands::{CommandError, CommandSpec, Flags};
use hawker_resp::Args;

use super::connection::Connection;
use super::connection::in_flight::Destination;
use super::connection::input::Flow;
use super::connection::replies::ReplyKind;
use super::connections::Connections;
use super::pubsub::{PubSub, subscribed_names};
use super::route::{may_publish, script_to_send, send_transaction};
use crate::base::ids::ConnectionId;
use crate::base::key::Key;
use crate::base::slot_map::SlotMap;
use crate::protocol::event::SubscriptionKind;
use crate::protocol::op::{OpFlags, Requests};
use crate::protocol::queued::QueuedCommands;
use crate::protocol::slots::{KeyRule, SlotCheck};
use crate::protocol::transaction::Guard;
use crate::protocol::wait::Watch;
use crate::state::admission::route_request;
use crate::state::core_state::CoreState;
use crate::state::slot_routing::{commands_of, route, routed_keys, slot_of};

/// What a shard has to check before it runs a command, or the queue of an EXEC.
pub(crate) fn slot_check(
    connection: &Connection,
    core: &mut CoreState,
    row: &CommandSpec,
    args: Args,
    queue: Option<&QueuedCommands>,
) -> Option<Box<SlotCheck>> {
    let rule = route_request(core, row, args, queue, connection.op_flags);
    let rule = rule.unwrap_or_else(|error| Some(KeyRule::Refused(error)))?;
    let commands = commands_of(core.table, row, args, queue).filter(|(row, _)| !row.flags.contains(Flags::PUBSUB));
    let keys = routed_keys(commands).map(Key::from).collect();
    Some(Box::new(SlotCheck { command: row.id, keys, rule }))
}

/// The same for an EXEC.
pub(crate) fn slot_check_of_exec(
    connection: &Connection,
    core: &mut CoreState,
    queue: &QueuedCommands,
) -> Option<Box<SlotCheck>> {
    let exec = core.acl.builtin_table.by_name(b"exec").expect("EXEC is a command");
    slot_check(connection, core, exec, Args::default(), Some(queue))
}

/// The guard of a single command. Its reply is the refusal, or else nothing.
fn guard_of(connection: &mut Connection, core: &CoreState, check: Box<SlotCheck>) -> Guard {
    Guard {
        watch: Arc::default(),
        keys: check.keys.clone(),
        slot_check: Some(check),
        header: connection.expect_answer(core.id),
        length: None,
        protocol: connection.protocol,
    }
}

/// Sends a data command that runs only if its keys pass the check.
pub(crate) fn send_checked(
    connection: &mut Connection,
    core: &mut CoreState,
    row: &CommandSpec,
    args: Args,
    check: Box<SlotCheck>,
) -> Flow {
    let publishing_destination = may_publish(core, row, args).then_some(Destination::Several);
    let in_flight = &mut connection.in_flight;
    if in_flight.speculating_on.is_some()
        || !in_flight.note_destination(core, Destination::Several, publishing_destination)
    {
        return Flow::Retry;
    }
    in_flight.has_just_strayed = false;
    let (guard, mut requests) = (guard_of(connection, core, check), Requests::default());
    let reply_to = connection.expect_answer(core.id);
    requests.push(connection.op(row.id, connection.db, OpFlags::CAN_BLOCK, reply_to), args);
    requests.attach(script_to_send(core, row, args));
    send_transaction(core, requests, Some(guard), Vec::new());
    let may_fill_memory = row.amplifies && core.limits.memory_bytes != 0;
    if may_fill_memory || row.flags.contains(Flags::BLOCKING) { Flow::Fence } else { Flow::Next }
}

/// Has the keys checked for a command that is to be queued, or that runs on the coordinator. The shard answers the client
/// if they fail. Once it has answered, the result tells whether they passed.
pub(crate) fn probe(connection: &mut Connection, core: &mut CoreState, check: Box<SlotCheck>) -> Arc<Watch> {
    let guard = guard_of(connection, core, check);
    let verdict = guard.watch.clone();
    send_transaction(core, Requests::default(), Some(guard), Vec::new());
    verdict
}

/// Ends a wait that this node could no longer serve. The wait's claim sees to it that no element is taken for it too.
pub(crate) fn redirect_wait(connections: &mut Connections, core: &mut CoreState, id: ConnectionId) {
    let connection = &connections[id];
    let Some(wait) = &connection.wait else { return };
    let (command, slot) = (wait.command, slot_of(wait.keys.args().at(0)));
    let error = match route(core, slot, core.table[command].flags, connection.op_flags | OpFlags::ASKING) {
        _ if !core.slots.is_up => CommandError::ClusterDown,
        Ok(_) => return,
        Err(error) => error,
    };
    if connections.fail_wait(id, &error) {
        core.stats.command(command).rejected += 1;
        core.stats.record_error(&error);
    }
}

/// Deals with the clients that wait for something from a slot which has left.
pub(crate) fn follow_map(connections: &mut Connections, pubsub: &mut PubSub, core: &mut CoreState, old_map: &SlotMap) {
    for id in connections.client_ids(|connection| connection.wait.is_some()) {
        redirect_wait(connections, core, id);
    }
    let kind = SubscriptionKind::ShardChannel;
    for id in connections.client_ids(|connection| connection.subscription_count(kind) > 0) {
        for name in subscribed_names(&connections[id], kind) {
            let slot = slot_of(&name);
            if old_map.is_in_my_shard(slot) && !core.slots.is_in_my_shard(slot) {
                pubsub.unsubscribe(&mut connections[id], core, kind, &name);
                let count = connections[id].subscription_count(kind);
                connections.append(id, ReplyKind::Push, |reply| {
                    reply.push(3);
                    reply.bulk(b"sunsubscribe");
                    reply.bulk(&name);
                    reply.integer(count);
                });
            }
        }
        connections[id].refresh();
    }
}
