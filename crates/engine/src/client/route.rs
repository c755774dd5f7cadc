//! Sending a data command to the shards that it needs.

use std::sync::Arc;

use hawker_collections::Entry;
use hawker_commands::{CommandSpec, Flags, Merge, Reach, Route};
use hawker_config::{Config, EvictionPolicy};
use hawker_keyspace::{DbIndex, ShardId, hash_tag};
use hawker_resp::{Args, OwnedArgs};
use hawker_script::Script;
use smallvec::SmallVec;

use super::connection::Connection;
use super::connection::in_flight::Destination;
use super::connection::input::Flow;
use super::connection::replies::{BUFFER_KEPT_BYTES, Merging};
use super::speculation::speculate;
use crate::base::key::{Key, for_each_key};
use crate::protocol::op::{OpFlags, Requests};
use crate::protocol::transaction::{Guard, Transaction, Work};
use crate::state::core_state::CoreState;
use crate::state::scripts::invocation::{ScriptReach, split_arguments};

/// What a command needs in order to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Routing {
    /// No key.
    Nothing,
    /// Keys of this one shard.
    Shard(ShardId),
    /// Any key of this one shard.
    WholeShard(ShardId),
    /// Keys of several shards, each of which can do its own piece.
    Pieces {
        step: usize,
        merge: Merge,
    },
    EveryShard(Merge),
    /// Keys of several shards at once.
    Loans,
    /// All shards. A key that is on its way between two needs them too.
    AnyKey,
}

impl Routing {
    #[inline]
    pub fn of(core: &CoreState, row: &CommandSpec, db: DbIndex, args: Args) -> Routing {
        if core.placement.shard_count == 1 {
            Routing::Shard(core.id.own_shard())
        } else if row.has_one_key {
            core.placement.route(args.at(1)).map_or(Routing::AnyKey, Routing::Shard)
        } else {
            Routing::of_several_keys(core, row, db, args)
        }
    }

    fn of_several_keys(core: &CoreState, row: &CommandSpec, db: DbIndex, args: Args) -> Routing {
        if let Some(routing) =
            row.runs_script().then(|| Routing::of_script(core, core.scripts.find(row, args), row, args)).flatten()
        {
            return routing;
        }
        let on_several_shards = match row.route {
            Route::EveryShard(merge) => return Routing::EveryShard(merge),
            // It will refuse such arguments before it touches a key.
            Route::Split { step, .. } if !(args.len() - 1).is_multiple_of(step) => return Routing::Nothing,
            Route::Split { .. } if row.flags.contains(Flags::WRITE) && core.are_writes_observed() => Routing::Loans,
            // One piece might be refused for a string that is too long.
            Route::Split { .. } if args.bytes().len() > Entry::MAX_STRING_BYTES => Routing::Loans,
            Route::Split { step, merge } => Routing::Pieces { step, merge },
            Route::Together if row.reach_of(args) == Reach::AnyKey => return Routing::AnyKey,
            Route::Together => Routing::Loans,
        };
        let mut routing = Routing::Nothing;
        for_each_key(row, db, args, core.config.databases, |key| {
            if routing != on_several_shards || core.placement.is_changing() {
                routing = match (routing, core.placement.route(key.name)) {
                    (Routing::AnyKey, _) | (_, None) => Routing::AnyKey,
                    (Routing::Nothing, Some(shard)) => Routing::Shard(shard),
                    (Routing::Shard(first), Some(shard)) if first == shard => routing,
                    _ => on_several_shards,
                };
            }
        });
        routing
    }

    /// `None` for a script that needs its declared keys, as any command does.
    fn of_script(core: &CoreState, script: Option<&Arc<Script>>, row: &CommandSpec, args: Args) -> Option<Routing> {
        let (Some(script), Ok((keys, _))) = (script, split_arguments(row, args)) else {
            return Some(Routing::Nothing);
        };
        match ScriptReach::of(&core.config, script, keys) {
            ScriptReach::DeclaredKeys => None,
            ScriptReach::Tag(tag) => {
                // The key that is named as the tag may have left the others.
                let home = core.placement.home_of(keys.at(0));
                let has_left = hash_tag(tag) == tag && core.placement.route(tag) != Some(home);
                Some(if has_left { Routing::AnyKey } else { Routing::WholeShard(home) })
            }
            ScriptReach::AnyKey => Some(Routing::AnyKey),
        }
    }

    /// Whether the shards can each do their part without hearing from the others.
    pub fn is_independent(self) -> bool {
        !matches!(self, Routing::Loans | Routing::AnyKey)
    }

    #[inline]
    pub fn destination(self, keyless_shard: ShardId) -> Destination {
        match self {
            Routing::Nothing => Destination::Shard(keyless_shard),
            Routing::Shard(shard) | Routing::WholeShard(shard) => Destination::Shard(shard),
            Routing::AnyKey => Destination::Gathered,
            Routing::Pieces { .. } | Routing::EveryShard(_) | Routing::Loans => Destination::Several,
        }
    }
}

/// Sends one command outside a transaction.
#[inline]
pub(crate) fn send(connection: &mut Connection, core: &mut CoreState, row: &CommandSpec, args: Args) -> Flow {
    core.scripts.ensure_loaded(row, args, &mut core.round);
    let routing = Routing::of(core, row, connection.db, args);
    if !row.has_one_key
        && core.placement.shard_count > 1
        && let Some(flow) = note_keys_or_speculate(connection, core, row, args, routing)
    {
        return flow;
    }
    let routing = match routing {
        // Earlier moves in this round lent these keys to another shard. Run there too, so that one loan serves them all.
        Routing::Shard(home)
            if !row.has_one_key
                && row.is_move
                && core.round.borrower_of_move(args).is_some_and(|borrower| borrower != home) =>
        {
            Routing::Loans
        }
        routing => routing,
    };
    let destination = routing.destination(core.id.own_shard());
    // A command with keys may queue for them while a later one on the same shard runs.
    let publishing_destination = may_publish(core, row, args).then_some(if matches!(routing, Routing::Shard(_)) {
        Destination::Several
    } else {
        destination
    });
    if !connection.in_flight.note_destination(core, destination, publishing_destination) {
        return Flow::Retry;
    }
    if routing.is_independent() {
        core.round.next_ticket();
        add_ops(connection, core, row, connection.db, args, routing, core.id.own_shard(), OpFlags::CAN_BLOCK);
    } else {
        send_dependent(connection, core, row, args, routing);
        if routing == Routing::AnyKey && core.placement.is_changing() {
            // Gathering is slow, and the key will soon have its shard.
            return Flow::Fence;
        }
        if row.amplifies && core.limits.memory_bytes != 0 && core.config.maxmemory_policy != EvictionPolicy::NoEviction
        {
            // A shard can evict nothing in the turn of a borrowed key, so the next command must find out here.
            return Flow::Fence;
        }
    }
    if row.flags.contains(Flags::BLOCKING) { Flow::Fence } else { Flow::Next }
}

/// Gives the connection's flow if the command is not to be sent in the usual way.
fn note_keys_or_speculate(
    connection: &mut Connection,
    core: &mut CoreState,
    row: &CommandSpec,
    args: Args,
    routing: Routing,
) -> Option<Flow> {
    if row.runs_script()
        && let Some(flow) = speculate(connection, core, row, args, routing == Routing::AnyKey)
    {
        return Some(flow);
    }
    if matches!(routing, Routing::Shard(_))
        && row.route == Route::Together
        && core.config.move_keys
        && let Some(uses) = core.key_usage.sample(&mut core.rng, &core.limits.bounds)
    {
        let mut names = SmallVec::<[_; 8]>::new();
        for_each_key(row, connection.db, args, core.config.databases, |key| names.push(key.name));
        core.key_usage.note(names.into_iter(), uses, core.time.monotonic_ns, &core.limits.bounds);
    }
    None
}

/// Makes a transaction of one command.
fn send_dependent(connection: &mut Connection, core: &mut CoreState, row: &CommandSpec, args: Args, routing: Routing) {
    let mut requests = Requests::default();
    let reply_to = connection.expect_answer(core.id);
    requests.push(connection.op(row.id, connection.db, OpFlags::CAN_BLOCK, reply_to), args);
    requests.attach(script_to_send(core, row, args));
    let (mut keys, work) = (Vec::new(), Work::Commands { requests, guard: None, configs: Vec::new() });
    if routing == Routing::AnyKey {
        return core.round.gather(Vec::new(), work);
    }
    for_each_key(row, connection.db, args, core.config.databases, |key| keys.push(key.into()));
    let borrower = row.is_move.then(|| core.round.place_move(&core.placement, args));
    send_work(core, keys, work, borrower);
}

/// Adds an independent command to the round's current ticket.
#[inline(always)]
#[allow(clippy::too_many_arguments)]
pub(crate) fn add_ops(
    connection: &mut Connection,
    core: &mut CoreState,
    row: &CommandSpec,
    db: DbIndex,
    args: Args,
    routing: Routing,
    keyless_shard: ShardId,
    flags: OpFlags,
) {
    let (shard, flags) = match routing {
        Routing::Shard(shard) | Routing::WholeShard(shard) => (shard, flags),
        Routing::Nothing => (keyless_shard, flags | OpFlags::KEYLESS),
        Routing::Pieces { step, merge } => return add_pieces(connection, core, row, db, args, step, merge),
        Routing::EveryShard(merge) => return add_to_every_shard(connection, core, row, db, args, merge),
        Routing::Loans | Routing::AnyKey => panic!("{} is not independent", row.name),
    };
    let reply_to = connection.expect_answer(core.id);
    let op = connection.op(row.id, db, flags, reply_to);
    if matches!(routing, Routing::WholeShard(_)) {
        core.round.add_whole_shard_op(shard, op, args);
    } else {
        core.round.add_op(shard, op, args);
    }
    if row.runs_script() {
        let script = script_to_send(core, row, args);
        core.round.attach(shard, script);
    }
}

fn add_pieces(
    connection: &mut Connection,
    core: &mut CoreState,
    row: &CommandSpec,
    db: DbIndex,
    args: Args,
    step: usize,
    merge: Merge,
) {
    let mut shards: SmallVec<[ShardId; 8]> = SmallVec::new();
    let mut part_of = |key| {
        let shard = core.placement.shard_of(key);
        shards.iter().position(|&known| known == shard).unwrap_or_else(|| {
            shards.push(shard);
            shards.len() - 1
        }) as u16
    };
    let part_of_key: SmallVec<_> = args.iter().skip(1).step_by(step).map(&mut part_of).collect();
    let merging = Merging {
        merge,
        parts: shards.len(),
        part_of_key: part_of_key.clone(),
        protocol: connection.protocol,
        seed: 0,
    };
    connection.output.replies.merge_next(merging);
    let mut piece = std::mem::take(&mut core.round.piece);
    for (part, shard) in shards.into_iter().enumerate() {
        piece.clear();
        piece.push(args.at(0));
        for (key, _) in part_of_key.iter().enumerate().filter(|&(_, &of_key)| usize::from(of_key) == part) {
            piece.extend(args.slice(1 + key * step..1 + (key + 1) * step));
        }
        let reply_to = connection.expect_answer(core.id);
        core.round.add_op(shard, connection.op(row.id, db, counted_once(part), reply_to), piece.args());
    }
    core.round.piece = if args.bytes().len() < BUFFER_KEPT_BYTES { piece } else { OwnedArgs::default() };
}

fn add_to_every_shard(
    connection: &mut Connection,
    core: &mut CoreState,
    row: &CommandSpec,
    db: DbIndex,
    args: Args,
    merge: Merge,
) {
    let (parts, seed) = (core.placement.shard_count, core.rng.u64(..));
    connection.output.replies.merge_next(Merging {
        merge,
        parts,
        part_of_key: SmallVec::new(),
        protocol: connection.protocol,
        seed,
    });
    for shard in core.placement.shards() {
        let reply_to = connection.expect_answer(core.id);
        core.round.add_whole_shard_op(shard, connection.op(row.id, db, counted_once(shard.index()), reply_to), args);
    }
}

/// The script that a request takes along. The cores are asked for any figures that it may read.
#[inline]
pub(crate) fn script_to_send(core: &mut CoreState, row: &CommandSpec, args: Args) -> Option<Arc<Script>> {
    core.scripts.script_of(row, args).inspect(|script| core.round.ask_for_reports(script.reports_needed(args)))
}

/// Whether subscribers may hear from the command, in which case its order among its like can be seen.
#[inline]
pub(crate) fn may_publish(core: &CoreState, row: &CommandSpec, args: Args) -> bool {
    row.flags.contains(Flags::MAY_REPLICATE)
        && core.placement.shard_count > 1
        && (!row.runs_script() || core.scripts.find(row, args).is_some_and(|script| script.proof().may_publish()))
}

fn counted_once(part: usize) -> OpFlags {
    if part == 0 { OpFlags::empty() } else { OpFlags::UNCOUNTED }
}

/// Gives some requests one ticket, at which they run in order with all their keys on one shard.
pub(crate) fn send_transaction(
    core: &mut CoreState,
    requests: Requests,
    guard: Option<Guard>,
    configs: Vec<Option<Arc<Config>>>,
) {
    let mut keys: Vec<Key> = guard.iter().flat_map(|guard| guard.keys.iter().cloned()).collect();
    for request in &requests.list {
        let (row, db, args) = (&core.table[request.op.command], request.op.db, requests.args(request));
        let routing = match requests.script(request) {
            _ if core.placement.shard_count == 1 => Routing::Loans,
            _ if !row.is_data() => Routing::AnyKey,
            // The core may have forgotten the script since it was attached.
            Some(script) => Routing::of_script(core, Some(script), row, args).unwrap_or(Routing::Loans),
            None => Routing::of(core, row, db, args),
        };
        match routing {
            Routing::Nothing => {}
            Routing::EveryShard(_) | Routing::WholeShard(_) | Routing::AnyKey => {
                return core.round.gather(Vec::new(), Work::Commands { requests, guard, configs });
            }
            _ => for_each_key(row, db, args, core.config.databases, |key| keys.push(key.into())),
        }
    }
    send_work(core, keys, Work::Commands { requests, guard, configs }, None);
}

/// Unless it is given, the borrower follows from the set of keys and not from their order, because workers shuffle the
/// keys of a BLPOP, and a loan serves many transactions only if they all have one borrower.
pub(crate) fn send_work(core: &mut CoreState, mut keys: Vec<Key>, work: Work, borrower: Option<ShardId>) {
    keys.sort_unstable();
    keys.dedup();
    let transaction = Transaction::new(&core.placement, keys, work);
    if core.config.move_keys && core.placement.shard_count > 1 && matches!(transaction.work, Work::Commands { .. }) {
        let Transaction { keys, owners, .. } = &transaction;
        let is_apart = owners.iter().any(|&owner| owner != owners[0]);
        if let Some(uses) = is_apart.then_some(1).or_else(|| core.key_usage.sample(&mut core.rng, &core.limits.bounds))
        {
            core.key_usage.note(
                keys.iter().map(|key| &key.name[..]),
                uses,
                core.time.monotonic_ns,
                &core.limits.bounds,
            );
        }
    }
    let with_most_keys = |owners: &[ShardId]| {
        let mut owners = SmallVec::<[_; 24]>::from_slice(owners);
        owners.sort_unstable();
        owners.chunk_by(PartialEq::eq).rev().max_by_key(|owned| owned.len()).map(|owned| owned[0])
    };
    core.round.borrow(transaction, |owners| borrower.or_else(|| with_most_keys(owners)).unwrap_or(core.id.own_shard()));
}
