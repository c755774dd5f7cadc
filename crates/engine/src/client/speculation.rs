//! A coordinator's side of running a script on the shard of its declared keys, although it may need others.
//!
//! If the script strays, it is undone and has to run at a later ticket. So nothing that its connection sent after it may
//! have run: only more such scripts for the same shard follow it, and that shard gives them all back. They then return
//! to the front of the connection's input, and are admitted and routed anew.

use std::sync::Arc;

use hawker_commands::CommandSpec;
use hawker_keyspace::ShardId;
use hawker_resp::{Args, OwnedArgs, encode_request};
use hawker_script::Script;

use super::connection::in_flight::Destination;
use super::connection::input::{Flow, Pause};
use super::connection::replies::ReplyKind;
use super::connection::{Connection, ReplyMode, State};
use super::connections::Connections;
use crate::base::ids::ReplyTo;
use crate::protocol::batch::Task;
use crate::protocol::op::OpFlags;
use crate::state::core_state::CoreState;
use crate::state::scripts::invocation::{ScriptReach, split_arguments};

/// Sends a script speculatively, or holds it back behind those that were. Gives `None` if it is to be sent as any command.
pub(crate) fn speculate(
    connection: &mut Connection,
    core: &mut CoreState,
    row: &CommandSpec,
    args: Args,
    needs_all_shards: bool,
) -> Option<Flow> {
    let chosen = needs_all_shards.then(|| choose_shard(connection, core, row, args)).flatten();
    let in_flight = &mut connection.in_flight;
    if in_flight.speculating_on.is_some_and(|earlier| chosen.as_ref().is_none_or(|(shard, _)| *shard != earlier)) {
        return Some(Flow::Retry);
    }
    let Some((shard, script)) = chosen else {
        in_flight.has_just_strayed = false;
        return None;
    };
    if !in_flight.note_destination(core, Destination::Shard(shard), Some(Destination::Shard(shard))) {
        return Some(Flow::Retry);
    }
    in_flight.speculating_on = Some(shard);
    let reply_to = connection.expect_answer(core.id);
    let op = connection.op(row.id, connection.db, OpFlags::CAN_BLOCK | OpFlags::SPECULATIVE, reply_to);
    core.round.add_speculative_op(shard, op, args);
    core.round.attach(shard, Some(script));
    Some(Flow::Next)
}

fn choose_shard(
    connection: &Connection,
    core: &mut CoreState,
    row: &CommandSpec,
    args: Args,
) -> Option<(ShardId, Arc<Script>)> {
    // Some modes hold for one command only, and a library's variables would keep what an undone run has put there.
    let can_repeat = connection.reply_mode == ReplyMode::On
        && connection.tracking.is_none()
        && !connection.in_flight.has_just_strayed
        && core.subscriptions.monitors.is_empty();
    let script = core.scripts.script_of(row, args).filter(|script| can_repeat && !script.is_function())?;
    let (keys, _) = split_arguments(row, args).ok()?;
    let shard = core.placement.route(keys.get(0)?)?;
    let is_promising = !core.scripts.strays.is_pausing(&script, core.time.monotonic_ns)
        && matches!(ScriptReach::of(&core.config, &script, keys), ScriptReach::AnyKey)
        && keys.iter().all(|key| core.placement.route(key) == Some(shard));
    is_promising.then_some((shard, script))
}

/// Takes back the request of a script that has strayed, or that was sent behind one.
pub(crate) fn take_strayed(connections: &mut Connections, core: &mut CoreState, reply_to: ReplyTo, request: OwnedArgs) {
    let connection = &mut connections[reply_to.connection];
    if connection.in_flight.strayed.is_empty() {
        // The connection sends no more until it has all its answers, so this comes behind the last.
        core.round.next_ticket();
        let shard = connection.in_flight.speculating_on.expect("it has sent a speculative script");
        core.round.add_task(shard, Task::EndStraying(connection.client));
        let row = core.table.find(request.args()).expect("it has been found before");
        if let Some(script) = core.scripts.script_of(row, request.args()) {
            core.scripts.strays.note(&script, core.time.monotonic_ns, core.limits.bounds.stray_pause_ns);
        }
    }
    connection.in_flight.strayed.push((reply_to.slot, request));
    connection.input.pause = Pause::InFlight(0);
    connection.output.replies.fill(reply_to.slot, b"", ReplyKind::Reply);
    connections.count_answer(reply_to.connection);
}

/// Call it when a connection that has sent speculative scripts has all its answers.
pub(crate) fn end_speculation(connection: &mut Connection) {
    connection.in_flight.speculating_on = None;
    let mut strayed = std::mem::take(&mut connection.in_flight.strayed);
    let Some(&(any_slot, _)) = strayed.first().filter(|_| connection.state <= State::InputEnded) else { return };
    // They come back out of order if their shard is lent meanwhile.
    strayed.sort_unstable_by_key(|(slot, _)| slot.0.wrapping_sub(any_slot.0).cast_signed());
    let mut requests = Vec::new();
    strayed.iter().for_each(|(_, request)| encode_request(&mut requests, request.args()));
    connection.input.put_back(&requests);
    connection.in_flight.has_just_strayed = true;
}
