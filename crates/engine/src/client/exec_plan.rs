//! An EXEC that has server commands in it, which runs in stages.
//!
//! Its data commands are still one step, and INFO and its like are answered inside that step. The other server commands
//! run before or after it. One that changes how later commands run goes before, and each data command takes along the
//! settings, flags and script that held at its own place.

use std::sync::Arc;

use hawker_acl::{Denial, Place};
use hawker_commands::{CommandSpec, Reach, ReportParts, Route};
use hawker_keyspace::DbIndex;
use hawker_resp::{Args, Reply};

use super::call::{CallHandler, Calls, InExec};
use super::clients::Clients;
use super::connection::Connection;
use super::connection::input::Pause;
use super::connection::multi::{Captured, Condition, ExecStage, Queued};
use super::connection::replies::ReplyKind;
use super::listing;
use super::redirection::slot_check_of_exec;
use super::route::send_transaction;
use crate::base::ids::{ConnectionId, ReplyTo};
use crate::base::key::{Key, Set, for_each_key};
use crate::protocol::event::CoreEvent;
use crate::protocol::query::CoreQuery;
use crate::protocol::queued::{QueuedCommands, database_after};
use crate::protocol::transaction::Guard;
use crate::state::admission::{Admission, Candidate, Rejection, Sender, admit, is_locked_out};
use crate::state::core_state::CoreState;
use crate::state::slot_routing::routed_keys;

/// Why a queued command may no longer run.
#[inline]
pub(crate) fn denial(
    connection: &Connection,
    core: &mut CoreState,
    db: DbIndex,
    row: &CommandSpec,
    args: Args,
) -> Option<Denial> {
    match admit(core, &Candidate { row, args, db, user: connection.login.restricted_user(), sender: Sender::Exec }) {
        Admission::Refuse(Rejection::Denied(denial)) => Some(denial),
        _ => None,
    }
}

/// Writes the length of EXEC's array, or reserves a slot for it if WATCH or a cluster may yet refuse the EXEC.
pub(crate) fn begin_reply(connection: &mut Connection, queue: &QueuedCommands, is_routed: bool) -> Option<Condition> {
    let Some(watching) = connection.multi.watching.take().or_else(|| is_routed.then(Box::default)) else {
        connection.output.replies.append_array_header(queue.len());
        return None;
    };
    let routed = is_routed.then(|| Box::new(queue.clone()));
    Some(Condition { watching, header: connection.output.replies.reserve(), length: queue.len(), routed })
}

pub(crate) fn guard(
    connection: &mut Connection,
    core: &mut CoreState,
    Condition { watching, header, length, routed }: Condition,
) -> Guard {
    let header = connection.expect_answer_in(core.id, header);
    let slot_check = routed.and_then(|queue| slot_check_of_exec(connection, core, &queue));
    Guard {
        watch: watching.watch,
        keys: watching.keys.into_iter().chain(slot_check.iter().flat_map(|check| check.keys.iter().cloned())).collect(),
        slot_check,
        header,
        length: Some(length),
        protocol: connection.protocol,
    }
}

/// The watched keys and all that the commands name, unless some command may touch others.
fn keys_to_lock(core: &CoreState, mut db: DbIndex, queue: &QueuedCommands, watched: &Set<Key>) -> Option<Set<Key>> {
    let mut keys = watched.clone();
    for (row, args) in queue.iter(core.table) {
        db = database_after(&core.config, db, row, args);
        if !row.is_data() {
            continue;
        }
        if row.runs_script() || matches!(row.route, Route::EveryShard(_)) || row.reach_of(args) == Reach::AnyKey {
            return None;
        }
        for_each_key(row, db, args, core.config.databases, |key| _ = keys.insert(key.into()));
    }
    Some(keys)
}

pub(crate) fn plan_exec(
    connection: &mut Connection,
    core: &mut CoreState,
    handlers: &[Option<CallHandler>],
    queue: &QueuedCommands,
) {
    let has_data = queue.iter(core.table).any(|(row, _)| row.is_data());
    let place_of = |row: &CommandSpec| match handlers[row.id.index()].map(|handler| handler.in_exec) {
        Some(InExec::InStep) if !has_data => InExec::Anywhere,
        Some(place) if !row.is_data() => place,
        _ => InExec::InStep,
    };
    let places: Vec<_> = queue.iter(core.table).map(|(row, _)| place_of(row)).collect();
    let first_in_step = places.iter().position(|&place| place == InExec::InStep).unwrap_or(places.len());
    let last_in_step = places.iter().rposition(|&place| place == InExec::InStep).unwrap_or(0);
    // The server commands before this index run ahead of the step.
    let mut early_end = places[..last_in_step]
        .iter()
        .rposition(|&place| place == InExec::BeforeLaterCommands)
        .map_or(0, |index| index + 1);

    // Its slot may leave while the first stages run.
    let is_routed =
        core.is_in_cluster() && !connection.is_replaying() && routed_keys(queue.iter(core.table)).next().is_some();
    let (mut plan, mut unlock, mut condition) = (Vec::new(), None, begin_reply(connection, queue, is_routed));
    // Under WATCH nothing may run before the verdict. With the keys locked that can come first, and still hold at the step.
    if let Some(watched) = condition.as_ref().filter(|_| early_end > 0) {
        let keys = keys_to_lock(core, connection.db, queue, &watched.watching.keys);
        let owner = ReplyTo { core: core.id, connection: connection.id, slot: watched.header };
        let verdict = ExecStage::Verdict(watched.watching.watch.clone());
        plan.extend([
            ExecStage::Lock(keys.map(Arc::new), owner),
            ExecStage::Send { condition: condition.take(), holds_lock: true },
            verdict,
        ]);
        unlock = Some(ExecStage::Unlock(owner));
    }
    early_end = if condition.is_some() { 0 } else { early_end.max(first_in_step) };

    let (mut db, mut late, mut last) = (connection.db, Vec::new(), Vec::new());
    for (index, ((row, args), place)) in queue.iter(core.table).zip(places).enumerate() {
        let queued = Queued { slot: connection.output.replies.reserve(), command: row.id, db, words: args.into() };
        if let Some(denial) = denial(connection, core, db, row, args) {
            late.push(ExecStage::Denied(queued.slot, row.id, denial));
            continue;
        }
        db = database_after(&core.config, db, row, args);
        match place {
            InExec::InStep => plan.push(ExecStage::Capture(queued)),
            InExec::Last => last.push(ExecStage::Server(queued)),
            InExec::AfterEarlierCommands if index > first_in_step => late.push(ExecStage::Server(queued)),
            _ if index < early_end => plan.push(ExecStage::Server(queued)),
            _ => late.push(ExecStage::Server(queued)),
        }
    }
    let verdict = condition.as_ref().map(|condition| ExecStage::Verdict(condition.watching.watch.clone()));
    plan.push(ExecStage::Send { condition, holds_lock: unlock.is_some() });
    connection.multi.plan.extend(plan.into_iter().chain(unlock).chain(verdict).chain(late).chain(last));
}

/// Goes on with an EXEC's plan, even if its client has gone, since a transaction runs whole.
#[inline]
pub(crate) fn run_exec_plan(clients: &mut Clients, calls: &mut Calls, core: &mut CoreState, id: ConnectionId) {
    while let connection = &mut clients.connections[id]
        && connection.in_flight.count == 0
        && let Some(stage) = connection.multi.plan.pop_front()
    {
        if matches!(stage, ExecStage::Send { holds_lock: false, .. }) && is_step_locked_out(connection, core) {
            connection.multi.plan.push_front(stage);
            return connection.input.pause = Pause::Suspended;
        }
        connection.input.pause = Pause::InFlight(0);
        run_stage(clients, calls, core, id, stage);
        let connections = &mut clients.connections;
        connections.note_sent(id, 0);
        connections[id].end_command(core);
        connections.list(id);
        clients.enforce_limits_on_output(core, id);
    }
}

fn is_step_locked_out(connection: &Connection, core: &mut CoreState) -> bool {
    let Some(Captured { requests, .. }) = connection.multi.captured.as_deref() else { return false };
    requests.list.iter().any(|request| {
        let row = &core.table[request.op.command];
        row.is_data() && is_locked_out(core, row, request.op.db, requests.args(request))
    })
}

fn run_stage(clients: &mut Clients, calls: &mut Calls, core: &mut CoreState, id: ConnectionId, stage: ExecStage) {
    let connection = &mut clients.connections[id];
    // An earlier command of the transaction may have changed the user or its rights.
    if let ExecStage::Server(queued) | ExecStage::Capture(queued) = &stage
        && let Some(denial) = denial(connection, core, queued.db, &core.table[queued.command], queued.words.args())
    {
        return connection.multi.plan.push_back(ExecStage::Denied(queued.slot, queued.command, denial));
    }
    match stage {
        ExecStage::Server(Queued { slot, command, words, .. }) => {
            _ = calls.start(clients, core, id, &core.table[command], words.args(), Some(slot));
        }
        ExecStage::Capture(queued) => capture(connection, core, queued),
        ExecStage::Send { condition, .. } => {
            send_step(connection, core, condition);
            // The step has its ticket, so whatever is let through comes after it. Its replies may wait for a blocked move
            // that it has fed, and that move for the lock.
            if let Some(&ExecStage::Unlock(owner)) = connection.multi.plan.front() {
                connection.multi.plan.pop_front();
                core.round.post_to_all(&CoreEvent::UnlockKeys(owner));
            }
        }
        ExecStage::Lock(keys, reply_to) => {
            connection.in_flight.count += core.placement.shard_count as u32;
            core.round.post_to_all(&CoreEvent::Ask { query: Arc::new(CoreQuery::LockKeys(keys, None)), reply_to });
        }
        ExecStage::Unlock(owner) => core.round.post_to_all(&CoreEvent::UnlockKeys(owner)),
        ExecStage::Denied(slot, command, denial) => {
            let (error, mut reply) = (denial.error_at_exec(), Vec::new());
            Reply::new(&mut reply, connection.protocol).error(&error);
            connection.output.replies.fill(slot, &reply, ReplyKind::Reply);
            core.stats.command(command).rejected += 1;
            core.stats.record_error(&error);
            listing::log_denial(connection, core, denial, Place::Multi);
        }
        ExecStage::Verdict(watch) if watch.passed.is_taken() => {}
        ExecStage::Verdict(_) => connection.multi.plan.retain(|stage| {
            if let ExecStage::Server(Queued { slot, .. })
            | ExecStage::Capture(Queued { slot, .. })
            | ExecStage::Denied(slot, ..) = stage
            {
                connection.output.replies.fill(*slot, b"", ReplyKind::Reply);
            }
            matches!(stage, ExecStage::Unlock(_))
        }),
    }
}

fn capture(connection: &mut Connection, core: &mut CoreState, Queued { slot, command, db, words }: Queued) {
    let (row, args) = (&core.table[command], words.args());
    core.scripts.ensure_loaded(row, args, &mut core.round);
    let op = connection.op(command, db, core.memory_flag(), ReplyTo { core: core.id, connection: connection.id, slot });
    let (captured, script) = (connection.multi.captured.get_or_insert_default(), core.scripts.script_of(row, args));
    if !row.is_data() {
        captured.reports |= ReportParts::named_by(args.iter().chain([row.top_name().as_bytes()]));
    }
    captured.reports |= script.as_ref().map_or(ReportParts::empty(), |script| script.reports_needed(args));
    captured.requests.push(op, args);
    captured.requests.attach(script);
    captured.configs.push(core.config.clone());
}

fn send_step(connection: &mut Connection, core: &mut CoreState, condition: Option<Condition>) {
    let guard = condition.map(|condition| guard(connection, core, condition));
    let Captured { requests, configs, reports } = *connection.multi.captured.take().unwrap_or_default();
    if requests.list.is_empty() && guard.is_none() {
        return;
    }
    connection.in_flight.count += requests.list.len() as u32;
    core.stats.counters.hops += 1;
    core.round.ask_for_reports(reports);
    let configs = configs.into_iter().map(|config| (!Arc::ptr_eq(&config, &core.config)).then_some(config));
    send_transaction(core, requests, guard, configs.collect());
}
