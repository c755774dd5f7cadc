//! The ways in which a coordinator begins and ends a blocked command, apart from its timeout.

use std::sync::Arc;

use hawker_acl::Place;
use hawker_commands::{CommandError, CommandSpec, Flags, flags};

use super::connection::input::Pause;
use super::connection::{Connection, State};
use super::connections::Connections;
use super::listing;
use super::redirection::redirect_wait;
use crate::base::ids::{ClientId, ConnectionId};
use crate::base::restrictions::Restrictions;
use crate::protocol::wait::Wait;
use crate::state::core_state::CoreState;

/// A shard says that a command has registered on its keys.
pub(crate) fn start_wait(connections: &mut Connections, core: &mut CoreState, wait: Arc<Wait>) {
    // Its reply is then on its way, or has come, and the connection may even be gone.
    if wait.claim.is_taken() {
        return;
    }
    let (id, writes) = (wait.reply_to.connection, core.table[wait.command].flags.contains(Flags::WRITE));
    connections.begin_wait(wait);
    if connections[id].state > State::Open {
        connections.stop(core, id, State::Closing);
    }
    end_wait_if_forbidden(connections, core, id);
    // A command that was sent before the server became a replica may begin to wait after that.
    if writes && core.restrictions.contains(Restrictions::READ_ONLY) {
        end_wait_for_demotion(connections, core, id);
    }
    if core.is_in_cluster() {
        redirect_wait(connections, core, id);
    }
}

/// CLIENT UNBLOCK. Tells whether the client was blocked.
pub(crate) fn unblock(connections: &mut Connections, core: &mut CoreState, client: ClientId, with_error: bool) -> bool {
    let Some(id) = connections.find(client) else { return false };
    if connections[id].awaits_replicas() {
        return connections[id].stop_awaiting_replicas(core, with_error);
    }
    if !with_error {
        return connections.time_out(id);
    }
    let command = connections[id].wait.as_ref().map(|wait| wait.command);
    let command = command.filter(|_| connections.fail_wait(id, &CommandError::Unblocked));
    command.inspect(|&command| core.stats.record_failure(command, &CommandError::Unblocked)).is_some()
}

/// Ends a wait that the user would no longer be allowed to begin.
pub(crate) fn end_wait_if_forbidden(connections: &mut Connections, core: &mut CoreState, id: ConnectionId) {
    let connection = &connections[id];
    let Some((wait, user)) = connection.wait.as_ref().zip(connection.login.restricted_user()) else { return };
    let (command, Some(user)) = (wait.command, core.acl.users.get(user)) else { return };
    let Err(denial) = user.check_wait(&core.table[command], wait.db.0, wait.keys.args(), wait.request.target()) else {
        return;
    };
    let error = denial.error(user.name());
    if connections.fail_wait(id, &error) {
        core.stats.command(command).rejected += 1;
        core.stats.record_error(&error);
        listing::log_denial(&connections[id], core, denial, Place::TopLevel);
    }
}

/// Releases a blocked client of a server that has become a replica, and closes it, so that it looks for the primary.
pub(crate) fn end_wait_for_demotion(connections: &mut Connections, core: &mut CoreState, id: ConnectionId) {
    if connections.fail_wait(id, &CommandError::Demoted) {
        core.stats.record_error(&CommandError::Demoted);
        connections.stop(core, id, State::Closing);
    }
}

/// Refuses the lone reads that were sent before a script turned out slow, so that their clients can kill it. A write has
/// its ticket and will run, so it has to wait.
#[cold]
pub(crate) fn refuse_stuck_reads(connections: &mut Connections, core: &mut CoreState) {
    let Some(busy) = core.busy() else { return };
    let is_read = |row: &CommandSpec| {
        row.is_data() && !row.flags.intersects(flags!(Flags: WRITE | MAY_REPLICATE | BLOCKING | NO_MANDATORY_KEYS))
    };
    let is_stuck = |connection: &&Connection| {
        (connection.in_flight.count, connection.input.pause, connection.abandoned_slot) == (1, Pause::None, None)
            && connection.is_plain
            && connection.last_command.is_some_and(|command| is_read(&core.table[command]))
    };
    for id in connections.all().filter(is_stuck).map(|connection| connection.id).collect::<Vec<_>>() {
        connections[id].abandoned_slot = connections[id].output.replies.give_up_only_slot();
        if connections[id].abandoned_slot.is_some() {
            connections.fail(core, id, &busy.error());
            connections.count_answer(id);
        }
    }
}
