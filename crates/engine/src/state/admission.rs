//! Whether a command runs, waits or is refused, be it a client's, one that EXEC is about to run, or a script's call.
//!
//! A plain command on a plain connection skips this while the core has no [`Restrictions`], since no rule could apply.
//! A command from a log or a primary never comes here: it has run once already.

use std::sync::Arc;

use hawker_acl::{Denial, UserId};
use hawker_commands::{CommandError, CommandResult, CommandSpec, Flags, Reach, Route, flags, is};
use hawker_config::Gate;
use hawker_keyspace::DbIndex;
use hawker_resp::Args;
use hawker_script::Script;

use super::core_state::CoreState;
use super::out_of_memory::out_of_memory;
use super::scripts::flags_with_script;
use super::scripts::invocation::{ScriptReach, split_arguments};
use super::slot_routing::{check_state, commands_of, common_slot, route, routed_keys, slot_of};
use crate::base::key::for_each_key;
use crate::base::peer::Origin;
use crate::base::restrictions::Restrictions;
use crate::protocol::op::OpFlags;
use crate::protocol::queued::{QueuedCommands, database_after};
use crate::protocol::slots::KeyRule;

const CHANGES: Flags = flags!(Flags: WRITE | MAY_REPLICATE);
/// Every command waits for this many passes of eviction. After them only those that need memory go on waiting.
const PASSES_AWAITED_BY_ALL: u32 = 8;
/// All that a RESP2 connection may send while it has subscriptions.
const ALLOWED_WHEN_SUBSCRIBED: [&str; 9] =
    ["subscribe", "psubscribe", "ssubscribe", "unsubscribe", "punsubscribe", "sunsubscribe", "ping", "quit", "reset"];

pub(crate) struct Candidate<'a> {
    pub row: &'a CommandSpec,
    pub args: Args<'a>,
    /// The database in which it would run.
    pub db: DbIndex,
    /// There is none for a user who may do everything.
    pub user: Option<UserId>,
    pub sender: Sender<'a>,
}

pub(crate) enum Sender<'a> {
    Client(ClientFacts<'a>),
    /// It was admitted when it was queued, and its EXEC has been. Only the user's rights are looked at again.
    Exec,
    Script(ScriptFacts),
}

pub(crate) struct ClientFacts<'a> {
    pub origin: Origin,
    pub needs_password: bool,
    /// This is the PING of /live or /ready, which anybody may ask for.
    pub is_probe: bool,
    pub is_replica: bool,
    pub is_monitor: bool,
    /// It has subscriptions in RESP2, which cannot tell a message from a reply.
    pub is_subscribed: bool,
    pub has_commands_in_flight: bool,
    /// The commands that a replica answers by naming its primary, which the client has asked for with CLIENT CAPA.
    pub redirected: Flags,
    /// What it has said to a cluster.
    pub op_flags: OpFlags,
    /// Its commands since MULTI, and whether this one is to join them.
    pub queue: Option<&'a QueuedCommands>,
    pub is_queued: bool,
}

pub(crate) struct ScriptFacts {
    /// Those of its EVAL or FCALL.
    pub op_flags: OpFlags,
    pub is_read_only: bool,
    /// A script that has begun to write is let finish.
    pub has_written: bool,
    /// It was then judged as a whole when it was sent.
    pub declares_flags: bool,
}

pub(crate) enum Admission {
    Run,
    Wait(WaitFor),
    Refuse(Rejection),
}

pub(crate) enum WaitFor {
    /// The answers to the client's commands in flight.
    Answers,
    /// A change of the core's restrictions.
    Restrictions,
}

pub(crate) enum Rejection {
    Error(CommandError),
    /// It goes in ACL LOG, and its wording depends on the sender.
    Denied(Denial),
}

impl From<CommandError> for Rejection {
    fn from(error: CommandError) -> Rejection {
        Rejection::Error(error)
    }
}

/// The checks of each sender stand in the order that gives Redis's error where several apply.
#[inline]
pub(crate) fn admit(core: &mut CoreState, candidate: &Candidate) -> Admission {
    let wait = match &candidate.sender {
        Sender::Client(client) => admit_request(core, candidate, client),
        Sender::Exec => check_rights(core, candidate).map(|()| None),
        Sender::Script(script) => admit_call(core, candidate, script).map(|()| None),
    };
    match wait {
        Ok(None) => Admission::Run,
        Ok(Some(wait)) => Admission::Wait(wait),
        Err(rejection) => Admission::Refuse(rejection),
    }
}

#[inline]
fn admit_request(
    core: &mut CoreState,
    candidate: &Candidate,
    client: &ClientFacts,
) -> Result<Option<WaitFor>, Rejection> {
    let Candidate { row, args, .. } = *candidate;
    // The client of a slow script is not refused, and nor is any other whose replies wait for the script.
    if core.busy().is_some() && client.has_commands_in_flight {
        return Ok(Some(WaitFor::Answers));
    }
    row.check_arity(args)?;
    require(!(client.is_replica && row.flags.intersects(CHANGES | Flags::READONLY)), || CommandError::MonitorUsesKeys)?;
    require(!row.name.starts_with("debug") || is_open_to(core.config.enable_debug_command, client.origin), || {
        CommandError::DebugDisabled
    })?;
    if !(row.flags.contains(Flags::NO_AUTH) || client.is_probe) {
        require(!client.needs_password, || CommandError::NoAuth)?;
        check_rights(core, candidate)?;
    }
    if core.is_in_cluster() {
        route_request(core, row, args, client.queue, client.op_flags)?;
    } else if !client.redirected.is_empty()
        && RunFlags::of(core, row, args, client.queue).any.intersects(client.redirected)
        && let Some(primary) = &core.config.replicaof
    {
        return Err(CommandError::Redirect(format!("{}:{}", primary.host, primary.port).into()).into());
    }
    let flags = (!core.restrictions.is_empty()).then(|| RunFlags::of(core, row, args, client.queue));
    if let Some(flags) = &flags {
        check_availability(core, row, args, flags)?;
    }
    require(client.queue.is_none() || !row.flags.contains(Flags::NO_MULTI), || CommandError::NotInTransaction)?;
    require(!client.is_subscribed || ALLOWED_WHEN_SUBSCRIBED.contains(&row.name), || {
        CommandError::Subscribed(row.name)
    })?;
    match flags {
        Some(flags) if !client.is_replica => Ok(reason_to_wait(core, candidate, client, flags.any)?),
        _ => Ok(None),
    }
}

#[inline]
fn admit_call(core: &CoreState, candidate: &Candidate, script: &ScriptFacts) -> Result<(), Rejection> {
    let Candidate { row, args, .. } = *candidate;
    row.check_arity(args).map_err(|_| CommandError::ScriptCallArity)?;
    let is_served = row.is_data() || core.step_handlers[row.id.index()].is_some();
    require(is_served && !row.flags.contains(Flags::NOSCRIPT), || CommandError::NotFromScript)?;
    check_rights(core, candidate)?;
    require(!(script.is_read_only && row.flags.intersects(CHANGES)), || CommandError::WriteInReadOnlyScript)?;
    let needs_memory = row.flags.contains(Flags::DENYOOM) && !script.has_written && !script.declares_flags;
    require(!(needs_memory && script.op_flags.contains(OpFlags::MEMORY_FULL)), || out_of_memory(core))?;
    if core.restrictions.is_empty() {
        return Ok(());
    }
    let is_first_write = row.flags.contains(Flags::WRITE) && !script.has_written;
    check_disk(core, is_first_write)?;
    if !script.op_flags.contains(OpFlags::REPLAYED) {
        require(serves_stale_data(core, row.flags), || CommandError::StaleScriptCall)?;
        check_role(core, is_first_write)?;
    }
    Ok(())
}

#[inline]
fn require(is_met: bool, error: impl FnOnce() -> CommandError) -> CommandResult {
    if is_met { Ok(()) } else { Err(error()) }
}

#[inline]
fn check_rights(core: &CoreState, candidate: &Candidate) -> Result<(), Rejection> {
    candidate.user.map_or(Ok(()), |user| {
        core.acl.check(user, candidate.db, candidate.row, candidate.args).map_err(Rejection::Denied)
    })
}

/// Whether one of the `enable-*` settings lets such a client through.
pub(crate) fn is_open_to(gate: Gate, origin: Origin) -> bool {
    gate == Gate::Open || (gate == Gate::Local && origin != Origin::Remote)
}

/// The flags of a command, or of an EXEC and the commands that it would run.
struct RunFlags {
    any: Flags,
    all: Flags,
}

impl RunFlags {
    fn of(core: &mut CoreState, row: &CommandSpec, args: Args, queue: Option<&QueuedCommands>) -> RunFlags {
        let queued = queue.filter(|_| row.name == "exec").map(|queue| queue.iter(core.table));
        let own = flags_of(core, row, args);
        let queued = queued.into_iter().flatten().map(|(row, args)| flags_of(core, row, args));
        queued
            .fold(RunFlags { any: own, all: own }, |sum, flags| RunFlags { any: sum.any | flags, all: sum.all & flags })
    }
}

/// Where a client's command, or all that its EXEC would run, stands in a cluster.
pub(crate) fn route_request(
    core: &mut CoreState,
    row: &CommandSpec,
    args: Args,
    queue: Option<&QueuedCommands>,
    client: OpFlags,
) -> CommandResult<Option<KeyRule>> {
    let commands = || commands_of(core.table, row, args, queue);
    let Some(slot) = common_slot(commands())? else { return Ok(None) };
    // The laxer rules for shard channels hold only where there is no key besides.
    let has_only_channels =
        routed_keys(commands().filter(|(row, _)| !row.flags.contains(Flags::PUBSUB))).next().is_none();
    let mut flags = RunFlags::of(core, row, args, queue).any;
    flags.set(Flags::PUBSUB, has_only_channels);
    // MIGRATE runs on whichever node has the keys.
    let is_open = core.slots.migration_target(slot).is_some() || core.slots.is_importing(slot);
    if row.migrates && is_open {
        check_state(core, slot, flags).map(|_| None)
    } else {
        route(core, slot, flags, client)
    }
}

fn flags_of(core: &mut CoreState, row: &CommandSpec, args: Args) -> Flags {
    core.scripts.ensure_loaded(row, args, &mut core.round);
    flags_with_script(row, core.scripts.script_of(row, args).as_deref())
}

/// The refusals of a server that is busy, is loading, cannot write, or has lost its primary.
fn check_availability(core: &CoreState, row: &CommandSpec, args: Args, flags: &RunFlags) -> CommandResult {
    if let Some(busy) = core.busy() {
        let is_allowed = match row.name {
            "shutdown" => args.iter().any(|word| is(word, "nosave")),
            _ => row.flags.contains(Flags::ALLOW_BUSY),
        };
        require(is_allowed, || busy.error())?;
    }
    let is_loading = core.restrictions.contains(Restrictions::LOADING);
    require(!is_loading || flags.all.contains(Flags::LOADING) || may_end_script(core, row), || CommandError::Loading)?;
    check_disk(core, flags.any.contains(Flags::WRITE) || row.name == "ping")?;
    check_role(core, flags.any.contains(Flags::WRITE))?;
    require(serves_stale_data(core, flags.all), || CommandError::PrimaryDown)
}

/// A shutdown or a load waits for a slow script, so neither may hold back what ends the script, or a login for that.
fn may_end_script(core: &CoreState, row: &CommandSpec) -> bool {
    row.flags.contains(Flags::ALLOW_BUSY)
        && (core.busy().is_some() || ["script|kill", "function|kill"].contains(&row.name))
}

fn check_disk(core: &CoreState, writes: bool) -> CommandResult {
    core.disk_failure
        .as_deref()
        .filter(|_| writes)
        .map_or(Ok(()), |reason| Err(CommandError::DiskFailed(reason.into())))
}

/// Whether the server's place in replication lets a client write.
pub(crate) fn check_role(core: &CoreState, writes: bool) -> CommandResult {
    require(!(writes && core.restrictions.contains(Restrictions::FEW_REPLICAS)), || CommandError::NoReplicas)?;
    require(!(writes && core.restrictions.contains(Restrictions::READ_ONLY)), || CommandError::ReadOnlyReplica)
}

fn serves_stale_data(core: &CoreState, flags: Flags) -> bool {
    !core.restrictions.contains(Restrictions::STALE) || flags.contains(Flags::STALE)
}

fn reason_to_wait(
    core: &mut CoreState,
    candidate: &Candidate,
    client: &ClientFacts,
    flags: Flags,
) -> CommandResult<Option<WaitFor>> {
    let (row, restrictions) = (candidate.row, core.restrictions);
    if restrictions.contains(Restrictions::SHUTTING_DOWN) && row.name != "shutdown" && !may_end_script(core, row) {
        return Ok(Some(WaitFor::Restrictions));
    }
    require(!(client.is_monitor && flags.intersects(CHANGES | Flags::READONLY)), || CommandError::MonitorUsesKeys)?;
    let goes_to_shards = !client.is_queued && (row.is_data() || row.name == "exec");
    let is_held = restrictions.contains(Restrictions::ALL_PAUSED)
        || (restrictions.intersects(Restrictions::WRITES_PAUSED | Restrictions::STORE_BEHIND)
            && flags.intersects(CHANGES))
        || (goes_to_shards && restrictions.contains(Restrictions::EVENTS_BEHIND))
        || (goes_to_shards && is_request_locked_out(core, candidate, client));
    if is_held {
        Ok(Some(WaitFor::Restrictions))
    } else if restrictions.contains(Restrictions::MEMORY_FULL) {
        wait_for_memory(core, row, client, flags)
    } else {
        Ok(None)
    }
}

fn wait_for_memory(
    core: &mut CoreState,
    row: &CommandSpec,
    client: &ClientFacts,
    flags: Flags,
) -> CommandResult<Option<WaitFor>> {
    // A queued command takes memory, whatever it is.
    let is_kept = client.queue.is_some() && !["exec", "discard", "quit", "reset"].contains(&row.name);
    let needs_memory = is_kept || flags.contains(Flags::DENYOOM);
    // A script is told whether memory is full, and is refused only if it then needs some.
    let may_need_memory = needs_memory || flags.contains(Flags::NO_MANDATORY_KEYS | Flags::MAY_REPLICATE);
    if may_need_memory && client.has_commands_in_flight {
        // The commands ahead of it may free memory.
        return Ok(Some(WaitFor::Answers));
    }
    if core.busy().is_none() && core.gauges.expects_relief() {
        core.awaits_spilling |= may_need_memory;
        return Ok(may_need_memory.then_some(WaitFor::Restrictions));
    }
    // No pass can finish while a script holds a shard, and SCRIPT KILL must not wait for one.
    let is_hopeless =
        !core.may_evict() || core.busy().is_some() || core.oom.fruitless_ns == Some(core.time.monotonic_ns);
    let has_just_filled = core.oom.fruitless_ns.is_none() && core.oom.passes < PASSES_AWAITED_BY_ALL;
    if !is_hopeless && (may_need_memory || has_just_filled) {
        core.oom.ask_for_pass(&mut core.round, core.placement.shard_count);
        return Ok(Some(WaitFor::Restrictions));
    }
    require(!needs_memory, || out_of_memory(core)).map(|()| None)
}

fn is_request_locked_out(core: &mut CoreState, candidate: &Candidate, client: &ClientFacts) -> bool {
    let Candidate { row, args, mut db, .. } = *candidate;
    match client.queue {
        _ if core.key_locks.is_empty() => false,
        None => is_locked_out(core, row, db, args),
        // One that runs in stages waits at its step, by when it no longer depends on its client.
        Some(queue) if queue.iter(core.table).any(|(row, _)| !row.is_data()) => false,
        Some(queue) => queue.iter(core.table).any(|(row, args)| {
            db = database_after(&core.config, db, row, args);
            row.is_data() && is_locked_out(core, row, db, args)
        }),
    }
}

/// Whether a data command might write a locked key.
pub(crate) fn is_locked_out(core: &mut CoreState, row: &CommandSpec, db: DbIndex, args: Args) -> bool {
    if core.key_locks.is_empty() || !flags_of(core, row, args).intersects(CHANGES) {
        return false;
    }
    let script =
        core.scripts.script_of(row, args).and_then(|script| Some((script, split_arguments(row, args).ok()?.0)));
    let strays =
        |(script, keys): (Arc<Script>, _)| ScriptReach::of(&core.config, &script, keys) != ScriptReach::DeclaredKeys;
    // In a cluster a script is taken to stay in its slot. One that does not is refused the keys that are being sent.
    let is_elsewhere = |keys: Args| keys.get(0).is_some_and(|key| core.key_locks.spare_slot(slot_of(key)));
    if script.as_ref().is_some_and(|&(_, keys)| is_elsewhere(keys)) {
        return false;
    }
    if script.is_some_and(strays) || matches!(row.route, Route::EveryShard(_)) {
        return true;
    }
    let mut is_locked = row.reach_of(args) == Reach::AnyKey;
    for_each_key(row, db, args, core.config.databases, |key| is_locked |= core.key_locks.contains(key));
    is_locked
}
