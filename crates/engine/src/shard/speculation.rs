//! Running a script on one shard although it may need others, and taking it back if it does.
//!
//! Until such a script ends, nothing of it is passed on: its journal is held, and its calls are counted aside. Whatever
//! could not be taken back makes it stray too, before that is done.

use std::ops::Range;

use hawker_collections::{End, SortedSet};
use hawker_commands::{CommandId, CommandSpec, Flags, Reach, Route, is, number};
use hawker_keyspace::{Change, DbIndex, KeyStats, UndoLog};
use hawker_resp::{Args, parse_integer};

use super::Shard;
use super::step::{BusyHook, Step};
use crate::base::key::for_each_key;
use crate::protocol::op::{Op, Requests};
use crate::protocol::query_result::QueryResult;
use crate::protocol::transaction::TicketTime;
use crate::state::core_state::CoreState;

/// A script that takes longer is run again with all shards, where it can be killed and can report that it is busy.
pub(crate) const SPECULATION_MS_MAX: u64 = 50;
/// So is one that has more than this to tell the register of queues.
const HELD_USES_BYTES_MAX: usize = 64 << 20;

impl Shard {
    pub(crate) fn speculate(
        &mut self,
        core: &mut CoreState,
        busy: &mut BusyHook,
        when: TicketTime,
        requests: &Requests,
        index: usize,
    ) {
        let request = &requests.list[index];
        let Op { client, reply_to, .. } = request.op;
        if !self.strayed.contains(&client) && core.subscriptions.monitors.is_empty() {
            let mut step = self.step_in_order(core, when);
            let is_answered = step.run_request(busy, requests, request);
            step.conclude(reply_to.core, is_answered.into());
            if is_answered {
                return;
            }
            core.stats.counters.scripts_strayed += 1;
        }
        self.strayed.insert(client);
        core.outbox.send_result(reply_to, QueryResult::Strayed(requests.args(request).into()));
    }
}

/// What it takes to undo one run.
pub(crate) struct Speculation {
    undo_log: UndoLog,
    /// Its calls, with their durations.
    calls: Vec<(CommandId, u64)>,
    key_stats: KeyStats,
    effect_count: usize,
    pub has_strayed: bool,
}

impl Speculation {
    pub fn begin(step: &mut Step) -> Speculation {
        let (undo_log, calls) = std::mem::take(&mut step.core.scripts.speculation_buffers);
        step.core.journal.is_held = true;
        let (key_stats, effect_count) = (step.keyspaces[0].stats, step.core.journal.effects.list.len());
        Speculation { undo_log, calls, key_stats, effect_count, has_strayed: false }
    }

    /// Prepares to take a call back, and tells whether it may run.
    pub fn prepare(&mut self, step: &mut Step, row: &CommandSpec, db: DbIndex, words: Args) -> bool {
        self.has_strayed |= !row.is_data()
            || step.core.journal.held_uses.heap_bytes() > HELD_USES_BYTES_MAX
            || row.migrates
            || matches!(row.route, Route::EveryShard(_))
            || row.reach_of(words) == Reach::AnyKey;
        let (ranks, mut position) = (|set: &SortedSet| removed_ranks(row.name, words, set), 0);
        for_each_key(row, db, words, step.core.config.databases, |key| {
            let (change, now_ms) = (change_of(row, words, position, &ranks), step.now_us / 1000);
            self.has_strayed = self.has_strayed
                || !step.is_available(key)
                || self.undo_log.save(&mut step.keyspaces[0], key.db, key.name, now_ms, &change).is_err();
            position += 1;
        });
        !self.has_strayed
    }

    pub fn note_call(&mut self, command: CommandId, duration_ns: u64) {
        self.calls.push((command, duration_ns));
        self.has_strayed |= self.calls.len() > 1 << 20;
    }

    /// Passes on what the script did, or takes it back. Tells whether it stands.
    pub fn end(mut self, step: &mut Step, op: &Op) -> bool {
        let core = &mut *step.core;
        core.journal.is_held = false;
        if self.has_strayed {
            self.undo_log.undo(&mut step.keyspaces[0]);
            step.keyspaces[0].stats = self.key_stats;
            core.journal.effects.truncate(self.effect_count);
            core.journal.clear();
            core.journal.held_uses.clear();
        } else {
            self.undo_log.clear();
            step.keyspaces[0].note_held_uses(&mut core.journal);
            for &(command, duration_ns) in &self.calls {
                core.stats.command(command).record(duration_ns, core.config.latency_tracking);
            }
            core.stats.counters.scripts_on_one_shard += 1;
        }
        self.calls.clear();
        self.calls.shrink_to(1024);
        core.scripts.speculation_buffers = (self.undo_log, self.calls);
        step.read_journal(op.client, op.reply_to.core);
        !self.has_strayed
    }
}

/// The most that a call does to its key at this position. Only the commands of job libraries' scripts are told apart,
/// and any other may do anything.
fn change_of<'a>(
    row: &CommandSpec,
    words: Args<'a>,
    position: usize,
    ranks: &'a dyn Fn(&SortedSet) -> Range<usize>,
) -> Change<'a> {
    if !row.flags.contains(Flags::WRITE) {
        return Change::Nothing;
    }
    let end_at = |index| if is(words.at(index), "left") { End::Front } else { End::Back };
    match (row.name, position) {
        ("hset" | "hmset" | "hsetnx" | "hdel" | "hincrby" | "hincrbyfloat", _)
        | ("sadd" | "srem" | "zadd" | "zrem" | "zincrby", _) => Change::Members(words.slice(2..)),
        ("zpopmin" | "zpopmax" | "zremrangebyrank" | "zremrangebyscore", _) => Change::Ranks(ranks),
        ("lpush" | "lpushx", _) => Change::Push(End::Front),
        ("rpush" | "rpushx", _) => Change::Push(End::Back),
        ("lpop", _) if words.len() == 2 => Change::Pop(End::Front),
        ("rpop", _) if words.len() == 2 => Change::Pop(End::Back),
        ("rpoplpush" | "lmove", _) if words.at(1) == words.at(2) => Change::Anything,
        ("rpoplpush", 0) => Change::Pop(End::Back),
        ("rpoplpush", _) => Change::Push(End::Front),
        ("lmove", 0) => Change::Pop(end_at(3)),
        ("lmove", _) => Change::Push(end_at(4)),
        _ => Change::Anything,
    }
}

/// At least the ranks that a call removes.
fn removed_ranks(name: &str, words: Args, set: &SortedSet) -> Range<usize> {
    let len = set.len();
    let count = || words.get(2).map_or(Some(1), parse_integer).map_or(0, |count| count.clamp(0, len as i64) as usize);
    let rank = |index| parse_integer(words.at(index)).map(|rank| if rank < 0 { rank + len as i64 } else { rank });
    let score = |index| number::parse_double(words.at(index).strip_prefix(b"(").unwrap_or(words.at(index)));
    let (start, end) = match name {
        "zpopmin" => (0, count()),
        "zpopmax" => (len - count(), len),
        "zremrangebyrank" => {
            let within = |rank: i64| rank.clamp(0, len as i64) as usize;
            (rank(2).map_or(0, within), rank(3).map_or(len, |last| within(last.saturating_add(1))))
        }
        _ => (
            score(2).map_or(0, |least| set.count_by_score(|score| score < least)),
            score(3).map_or(len, |most| set.count_by_score(|score| score <= most)),
        ),
    };
    start..end.max(start)
}
