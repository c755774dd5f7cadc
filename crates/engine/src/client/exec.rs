//! Sending the commands that EXEC runs: in one step, with the server commands among them as stages around it.

use hawker_acl::{Denial, Place};
use hawker_commands::Row;
use hawker_keyspace::DbIndex;
use hawker_resp::{Args, Reply};
use smallvec::SmallVec;

use super::call::Calls;
use super::clients::Clients;
use super::connection::Connection;
use super::connection::in_flight::Destination;
use super::connection::input::Pause;
use super::connection::multi::{Condition, ExecStage};
use super::connection::replies::ReplyKind;
use super::connections::Connections;
use super::listing;
use super::monitors::show_to_monitors;
use super::output_limits::enforce_output_limit;
use super::route::{Flow, Routing, add_ops, may_publish, script_to_send, send_transaction};
use crate::base::ids::ConnectionId;
use crate::protocol::event::Retention;
use crate::protocol::op::{OpFlags, Requests};
use crate::protocol::queued::{QueuedCommands, database_after};
use crate::protocol::transaction::Guard;
use crate::state::admission::{Admission, Candidate, Rejection, Sender, admit, is_locked_out};
use crate::state::core_state::CoreState;

/// These wait until all admitted writes are done, so in an EXEC they come after its own. UNPAUSE keeps its place among them.
const AWAITING_WRITES: [&str; 5] = ["client|pause", "client|unpause", "failover", "debug|reload", "debug|loadaof"];

/// Runs a connection's EXEC, or gives it its queue back if it has to wait for the commands in flight.
pub(crate) fn start_exec(
    connections: &mut Connections,
    core: &mut CoreState,
    id: ConnectionId,
    queue: Box<QueuedCommands>,
) -> Flow {
    let connection = &mut connections[id];
    let is_shown = !core.subscriptions.monitors.is_empty()
        && connection.multi.watching.as_ref().is_none_or(|watching| !watching.watch.claim.is_taken());
    let is_for_shards = queue
        .iter(core.table)
        .all(|(row, args)| row.is_data() && denial(connection, core, connection.db, row, args).is_none());
    let flow = if !is_for_shards {
        plan_exec(connection, core, &queue);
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
    flow
}

/// Why a queued command may no longer run.
#[inline]
fn denial(connection: &Connection, core: &mut CoreState, db: DbIndex, row: &Row, args: Args) -> Option<Denial> {
    match admit(core, &Candidate { row, args, db, user: connection.login.restricted_user(), sender: Sender::Exec }) {
        Admission::Refuse(Rejection::Denied(denial)) => Some(denial),
        _ => None,
    }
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

/// Writes the length of EXEC's array, or under WATCH reserves a slot for it.
fn begin_reply(connection: &mut Connection, queue: &QueuedCommands) -> Option<Condition> {
    let Some(watching) = connection.multi.watching.take() else {
        let mut header = Vec::new();
        Reply::new(&mut header, connection.protocol).array(queue.len());
        connection.output.replies.append(&header, ReplyKind::Reply);
        return None;
    };
    Some(Condition { watching, header: connection.output.replies.reserve(), length: queue.len() })
}

fn guard(connection: &mut Connection, core: &CoreState, Condition { watching, header, length }: Condition) -> Guard {
    let header = connection.expect_answer_in(core.id, header);
    Guard {
        watch: watching.watch,
        keys: watching.keys.into_iter().collect(),
        header,
        length,
        protocol: connection.protocol,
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
    let is_independent = connection.multi.watching.is_none() && (is_one_shard || may_squash);
    let destination = if is_one_shard && (is_independent || core.placement.shard_count == 1) {
        Destination::Shard(keyless_shard)
    } else {
        Destination::Several
    };
    let may_publish = queue.iter(core.table).any(|(row, args)| may_publish(core, row, args));
    if !connection.in_flight.note_destination(core, destination, may_publish.then_some(Destination::Several)) {
        return false;
    }

    let guard = begin_reply(connection, queue).map(|condition| guard(connection, core, condition));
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
        send_transaction(core, requests, guard);
    }
    true
}

/// Plans a transaction that has server commands in it. They cannot run on a shard, so those that come first run
/// before all the data commands, and the others after them.
fn plan_exec(connection: &mut Connection, core: &mut CoreState, queue: &QueuedCommands) {
    let guard = begin_reply(connection, queue);
    let (mut db, mut data, mut after, mut last) = (connection.db, Vec::new(), Vec::new(), Vec::new());
    for (row, args) in queue.iter(core.table) {
        let slot = connection.output.replies.reserve();
        if let Some(denial) = denial(connection, core, db, row, args) {
            after.push(ExecStage::Denied(slot, row.id, denial));
            continue;
        }
        if row.is_data() {
            data.push((slot, row.id, db, args.into()));
            continue;
        }
        db = database_after(&core.config, db, row, args);
        if row.name == "script|load" {
            // An EVALSHA behind it may run first. If it fails, it does so again in its own turn.
            _ = core.scripts.load(args.at(2), Retention::Pinned, &mut core.round);
        }
        let stage = ExecStage::Server(slot, row.id, args.into());
        if AWAITING_WRITES.contains(&row.name) {
            last.push(stage);
        } else if data.is_empty() && guard.is_none() {
            connection.multi.plan.push_back(stage);
        } else {
            after.push(stage);
        }
    }
    let verdict = guard.as_ref().map(|condition| ExecStage::Verdict(condition.watching.watch.clone()));
    if !data.is_empty() || guard.is_some() {
        connection.multi.plan.push_back(ExecStage::Data(data, guard));
    }
    connection.multi.plan.extend(verdict.into_iter().chain(after).chain(last));
}

/// Goes on with an EXEC's plan, even if its client has gone, since a transaction runs whole.
#[inline]
pub(crate) fn run_exec_plan(clients: &mut Clients, calls: &mut Calls, core: &mut CoreState, id: ConnectionId) {
    while let connection = &mut clients.connections[id]
        && connection.in_flight.count == 0
        && let Some(stage) = connection.multi.plan.pop_front()
    {
        if is_stage_locked_out(&stage, core) {
            connection.multi.plan.push_front(stage);
            return connection.input.pause = Pause::Suspended;
        }
        connection.input.pause = Pause::InFlight(0);
        run_stage(clients, calls, core, id, stage);
        let connections = &mut clients.connections;
        connections.note_sent(id, 0);
        connections[id].end_command(core);
        enforce_output_limit(connections, core, id);
        connections.list(id);
    }
}

fn is_stage_locked_out(stage: &ExecStage, core: &mut CoreState) -> bool {
    let ExecStage::Data(commands, _) = stage else { return false };
    commands.iter().any(|(_, command, db, words)| is_locked_out(core, &core.table[*command], *db, words.args()))
}

fn run_stage(clients: &mut Clients, calls: &mut Calls, core: &mut CoreState, id: ConnectionId, stage: ExecStage) {
    let connection = &mut clients.connections[id];
    match stage {
        ExecStage::Server(slot, command, words) => {
            _ = calls.start(clients, core, id, &core.table[command], words.args(), Some(slot))
        }
        ExecStage::Data(commands, condition) => {
            let guard = condition.map(|condition| guard(connection, core, condition));
            commands.iter().for_each(|(_, command, _, words)| {
                core.scripts.ensure_loaded(&core.table[*command], words.args(), &mut core.round)
            });
            let mut requests = Requests::default();
            for (slot, command, db, words) in commands {
                let reply_to = connection.expect_answer_in(core.id, slot);
                requests.push(connection.op(command, db, core.memory_flag(), reply_to), words.args());
                requests.attach(script_to_send(core, &core.table[command], words.args()));
            }
            core.stats.counters.hops += 1;
            send_transaction(core, requests, guard);
        }
        ExecStage::Denied(slot, command, denial) => {
            let (error, mut reply) = (denial.error_at_exec(), Vec::new());
            Reply::new(&mut reply, connection.protocol).error(&error);
            connection.output.replies.fill(slot, &reply, ReplyKind::Reply);
            core.stats.command(command).rejected += 1;
            core.stats.record_error(&error);
            listing::log_denial(connection, core, denial, Place::Multi);
        }
        ExecStage::Verdict(watch) if watch.passed.is_taken() => {}
        ExecStage::Verdict(_) => {
            while let Some(ExecStage::Server(slot, ..) | ExecStage::Denied(slot, ..)) =
                connection.multi.plan.pop_front()
            {
                connection.output.replies.fill(slot, b"", ReplyKind::Reply);
            }
        }
    }
}
