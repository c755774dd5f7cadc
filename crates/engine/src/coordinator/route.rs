//! Sending a data command to the shards that it needs.

use hawker_collections::Entry;
use hawker_commands::{Flags, Merge, Reach, Route, Row};
use hawker_config::EvictionPolicy;
use hawker_keyspace::{DbIndex, ShardId};
use hawker_resp::{Args, OwnedArgs};
use smallvec::SmallVec;

use super::connection::Connection;
use super::dispatch::Flow;
use super::replies::Merging;
use crate::key::{Key, for_each_key};
use crate::message::{Guard, OpFlags, Requests, Transaction, Work};
use crate::scripts::{self, split_arguments};
use crate::site::Site;

/// What a command needs in order to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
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
    AnyKey,
}

/// Where a command goes. Commands in the same lane, other than `Several`, run one after the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    Shard(ShardId),
    Gathered,
    Several,
}

impl Need {
    #[inline]
    pub fn of(site: &Site, row: &Row, db: DbIndex, args: Args) -> Need {
        if site.placement.shard_count == 1 {
            Need::Shard(site.core)
        } else if row.has_one_key {
            Need::Shard(site.placement.shard_of(args.at(1)))
        } else {
            Need::of_several_keys(site, row, db, args)
        }
    }

    fn of_several_keys(site: &Site, row: &Row, db: DbIndex, args: Args) -> Need {
        if let Some(need) = row.runs_script().then(|| Need::of_script(site, row, args)).flatten() {
            return need;
        }
        let on_several_shards = match row.route {
            Route::EveryShard(merge) => return Need::EveryShard(merge),
            // It will refuse such arguments before it touches a key.
            Route::Split { step, .. } if !(args.len() - 1).is_multiple_of(step) => return Need::Nothing,
            Route::Split { .. } if row.flags.contains(Flags::WRITE) && site.are_writes_observed() => Need::Loans,
            // One piece might be refused for a string that is too long.
            Route::Split { .. } if args.bytes().len() > Entry::MAX_STRING_BYTES => Need::Loans,
            Route::Split { step, merge } => Need::Pieces { step, merge },
            Route::Together if row.reach_of(args) == Reach::AnyKey => return Need::AnyKey,
            Route::Together => Need::Loans,
        };
        let mut need = Need::Nothing;
        for_each_key(row, db, args, site.config.databases, |key| {
            if need != on_several_shards {
                let here = Need::Shard(site.placement.shard_of(key.name));
                need = if need == Need::Nothing || need == here { here } else { on_several_shards };
            }
        });
        need
    }

    /// `None` for a script that needs its declared keys, as any command does.
    fn of_script(site: &Site, row: &Row, args: Args) -> Option<Need> {
        let (Some(script), Ok((keys, _))) = (site.scripts.find(row, args), split_arguments(row, args)) else {
            return Some(Need::Nothing);
        };
        match scripts::Reach::of(site, script, keys) {
            scripts::Reach::DeclaredKeys => None,
            scripts::Reach::Tag(_) => Some(Need::WholeShard(site.placement.shard_of(keys.at(0)))),
            scripts::Reach::AnyKey => Some(Need::AnyKey),
        }
    }

    /// Whether the shards can each do their part without hearing from the others.
    pub fn is_independent(self) -> bool {
        !matches!(self, Need::Loans | Need::AnyKey)
    }

    #[inline]
    pub fn lane(self, keyless_shard: ShardId) -> Lane {
        match self {
            Need::Nothing => Lane::Shard(keyless_shard),
            Need::Shard(shard) | Need::WholeShard(shard) => Lane::Shard(shard),
            Need::AnyKey => Lane::Gathered,
            Need::Pieces { .. } | Need::EveryShard(_) | Need::Loans => Lane::Several,
        }
    }
}

impl Connection {
    /// Sends one command outside a transaction.
    #[inline]
    pub(super) fn send(&mut self, site: &mut Site, row: &Row, args: Args) -> Flow {
        site.meet_script(row, args);
        let need = match Need::of(site, row, self.db, args) {
            // At home it would call its keys back from the moves before it.
            Need::Shard(home)
                if !row.has_one_key
                    && row.is_move()
                    && site.round.borrower_of_move(args).is_some_and(|borrower| borrower != home) =>
            {
                Need::Loans
            }
            need => need,
        };
        let lane = need.lane(site.core);
        // A command with keys may queue for them while a later one in its lane runs.
        let publishing_lane =
            may_publish(site, row, args).then_some(if matches!(need, Need::Shard(_)) { Lane::Several } else { lane });
        if !self.enter_lane(site, lane, publishing_lane) {
            return Flow::Retry;
        }
        if need.is_independent() {
            site.round.next_ticket();
            self.add_ops(site, row, self.db, args, need, site.core, OpFlags::CAN_BLOCK);
        } else {
            self.send_dependent(site, row, args, need);
            if row.amplifies
                && site.memory_limit_bytes != 0
                && site.config.maxmemory_policy != EvictionPolicy::NoEviction
            {
                // A shard can evict nothing in the turn of a borrowed key, so the next command must find out here.
                return Flow::Fence;
            }
        }
        if row.flags.contains(Flags::BLOCKING) { Flow::Fence } else { Flow::Next }
    }

    /// Makes a transaction of one command.
    fn send_dependent(&mut self, site: &mut Site, row: &Row, args: Args, need: Need) {
        let mut requests = Requests::default();
        let reply_to = self.expect_answer(site.core);
        requests.push(self.op(row.id, self.db, OpFlags::CAN_BLOCK, reply_to), args);
        requests.attach(site.script_of(row, args));
        let (mut keys, work) = (Vec::new(), Work::Commands { requests, guard: None });
        if need == Need::AnyKey {
            return site.round.gather(work);
        }
        for_each_key(row, self.db, args, site.config.databases, |key| keys.push(key.into()));
        let borrower = row.is_move().then(|| site.round.place_move(site.placement, args));
        send_work(site, keys, work, borrower);
    }

    /// Counts a command or EXEC as sent, unless it has to wait for those in flight.
    ///
    /// Tickets order the effects on keys. What they do not order is which waiters are served first and the messages that
    /// subscribers get, so where those matter a command waits unless it runs right behind the others.
    #[inline]
    pub(super) fn enter_lane(&mut self, site: &mut Site, lane: Lane, publishing_lane: Option<Lane>) -> bool {
        if self.in_flight > 0 && site.placement.shard_count > 1 {
            let follows = |lane, earlier| lane == earlier && lane != Lane::Several;
            let is_ordered = !site.config.pipeline_squash() || site.is_notifying();
            if (is_ordered && !follows(lane, self.lane))
                || publishing_lane.zip(self.publishing_lane).is_some_and(|(lane, earlier)| !follows(lane, earlier))
            {
                return false;
            }
        }
        self.lane = lane;
        self.publishing_lane = publishing_lane.or(self.publishing_lane);
        let counters = &mut site.stats.counters;
        *if lane == Lane::Shard(site.core) { &mut counters.local_commands } else { &mut counters.hops } += 1;
        true
    }

    /// Adds an independent command to the round's current ticket.
    #[inline]
    #[allow(clippy::too_many_arguments)]
    pub(super) fn add_ops(
        &mut self,
        site: &mut Site,
        row: &Row,
        db: DbIndex,
        args: Args,
        need: Need,
        keyless_shard: ShardId,
        flags: OpFlags,
    ) {
        let (shard, flags) = match need {
            Need::Shard(shard) | Need::WholeShard(shard) => (shard, flags),
            Need::Nothing => (keyless_shard, flags | OpFlags::KEYLESS),
            Need::Pieces { step, merge } => return self.add_pieces(site, row, db, args, step, merge),
            Need::EveryShard(merge) => return self.add_to_every_shard(site, row, db, args, merge),
            Need::Loans | Need::AnyKey => panic!("{} is not independent", row.name),
        };
        let reply_to = self.expect_answer(site.core);
        let op = self.op(row.id, db, flags, reply_to);
        if matches!(need, Need::WholeShard(_)) {
            site.round.add_whole_shard_op(shard, op, args);
        } else {
            site.round.add_op(shard, op, args);
        }
        if row.runs_script() {
            site.round.attach(shard, site.script_of(row, args));
        }
    }

    fn add_pieces(&mut self, site: &mut Site, row: &Row, db: DbIndex, args: Args, step: usize, merge: Merge) {
        let mut shards: SmallVec<[ShardId; 8]> = SmallVec::new();
        let mut part_of = |key| {
            let shard = site.placement.shard_of(key);
            shards.iter().position(|&known| known == shard).unwrap_or_else(|| {
                shards.push(shard);
                shards.len() - 1
            }) as u16
        };
        let part_of_key: SmallVec<_> = args.iter().skip(1).step_by(step).map(&mut part_of).collect();
        let merging =
            Merging { merge, parts: shards.len(), part_of_key: part_of_key.clone(), protocol: self.protocol, seed: 0 };
        self.replies.merge_next(merging);
        let mut piece = std::mem::take(&mut site.piece);
        for (part, shard) in shards.into_iter().enumerate() {
            piece.clear();
            piece.push(args.at(0));
            for (key, _) in part_of_key.iter().enumerate().filter(|&(_, &of_key)| usize::from(of_key) == part) {
                piece.extend(args.slice(1 + key * step..1 + (key + 1) * step));
            }
            let reply_to = self.expect_answer(site.core);
            site.round.add_op(shard, self.op(row.id, db, counted_once(part), reply_to), piece.args());
        }
        site.piece = if args.bytes().len() < super::replies::BUFFER_KEPT_BYTES { piece } else { OwnedArgs::default() };
    }

    fn add_to_every_shard(&mut self, site: &mut Site, row: &Row, db: DbIndex, args: Args, merge: Merge) {
        let (parts, seed) = (site.placement.shard_count, site.rng.u64(..));
        self.replies.merge_next(Merging { merge, parts, part_of_key: SmallVec::new(), protocol: self.protocol, seed });
        for shard in site.placement.shards() {
            let reply_to = self.expect_answer(site.core);
            site.round.add_whole_shard_op(shard, self.op(row.id, db, counted_once(shard.index()), reply_to), args);
        }
    }
}

/// Whether subscribers may hear from the command, in which case its order among its like can be seen.
#[inline]
pub(super) fn may_publish(site: &Site, row: &Row, args: Args) -> bool {
    row.flags.contains(Flags::MAY_REPLICATE)
        && site.placement.shard_count > 1
        && (!row.runs_script() || site.scripts.find(row, args).is_some_and(|script| script.proof().may_publish()))
}

fn counted_once(part: usize) -> OpFlags {
    if part == 0 { OpFlags::empty() } else { OpFlags::UNCOUNTED }
}

/// Gives some requests one ticket, at which they run in order with all their keys at hand.
pub(super) fn send_transaction(site: &mut Site, requests: Requests, guard: Option<Guard>) {
    let mut keys: Vec<Key> = guard.iter().flat_map(|guard| guard.keys.iter().cloned()).collect();
    for request in &requests.list {
        let (row, db, args) = (&site.table[request.op.command], request.op.db, requests.args(request));
        match Need::of(site, row, db, args) {
            Need::Nothing => {}
            Need::EveryShard(_) | Need::WholeShard(_) | Need::AnyKey => {
                return site.round.gather(Work::Commands { requests, guard });
            }
            _ => for_each_key(row, db, args, site.config.databases, |key| keys.push(key.into())),
        }
    }
    send_work(site, keys, Work::Commands { requests, guard }, None);
}

/// Unless it is given, the borrower follows from the set of keys and not from their order, because workers shuffle the
/// keys of a BLPOP, and a loan serves many transactions only if they all have one borrower.
pub(super) fn send_work(site: &mut Site, mut keys: Vec<Key>, work: Work, borrower: Option<ShardId>) {
    keys.sort_unstable();
    keys.dedup();
    let transaction = Transaction::new(site.placement, keys, work);
    let borrower = borrower.unwrap_or_else(|| {
        let mut owners = transaction.owners.clone();
        owners.sort_unstable();
        owners.chunk_by(PartialEq::eq).rev().max_by_key(|owned| owned.len()).map_or(site.core, |owned| owned[0])
    });
    site.round.borrow(transaction, borrower);
}
