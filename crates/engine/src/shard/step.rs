//! One atomic step: some commands, then the waiters that they have made ready.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use hawker_commands::{Block, Context, Environment, Migration, Route};
use hawker_keyspace::{DbIndex, Keyspace, ShardId, Stamp, View};
use hawker_resp::{Args, Budget, Reply, Written};

use super::key_waiters::KeyWaiters;
use super::loans::KeyQueues;
use super::wake::ReadyKeys;
use crate::base::gauges::Gauges;
use crate::base::ids::{ClientId, ReplyTo};
use crate::base::key::{Key, KeyRef};
use crate::protocol::message::{Answer, Content, ReplyBatch};
use crate::protocol::op::{OVERRIDES, Op, OpFlags, Request, Requests};
use crate::protocol::query_result::QueryResult;
use crate::protocol::transaction::{Guard, TicketTime, Transaction, Work};
use crate::protocol::wait::{Claim, Wait};
use crate::state::core_state::CoreState;
use crate::state::latency::Cost;
use crate::state::observers::{note_slow_op, report_failed_replay};

/// About how many keys one sweep looks at.
const EXPIRY_BUDGET: usize = 1000;

/// A transaction of more commands may move so much that it has to be spilled on the way.
const SHORT_TRANSACTION_LEN: usize = 64;

/// The budget that a client's op charges its reply to. That of a muted one refuses all but a small reply.
#[inline]
pub(crate) fn reply_budget<'a>(gauges: &'a Gauges, op: &Op) -> Option<&'a Budget> {
    static NOTHING: LazyLock<Budget> = LazyLock::new(|| Budget::new(0));
    if !op.flags.intersects(OpFlags::MUTED | OpFlags::BUDGETED) {
        None
    } else if op.flags.contains(OpFlags::MUTED) {
        Some(&NOTHING)
    } else {
        Some(gauges.reply_budget(op.reply_to.core, op.reply_to.connection))
    }
}

/// Called now and then by a script that is past `busy-reply-threshold`, so that its core's clients are still answered.
pub(crate) type BusyHook<'a> = dyn FnMut(&mut CoreState) + 'a;

/// Where an op's reply goes.
pub(crate) enum Recipient<'a> {
    Client,
    /// The reply is written to the buffer, within the budget, and the last field is told what became of it.
    Script(&'a mut Vec<u8>, &'a Budget, &'a mut Written),
}

/// The keys that a step may touch besides those that its commands name.
#[derive(Clone, Copy)]
pub(crate) enum AvailableKeys<'a> {
    /// This shard's keys that are neither lent nor waited for.
    FreeKeys(ShardId, &'a KeyQueues),
    /// A transaction's, which are sorted.
    Held(&'a [Key]),
    Everything,
}

pub(crate) struct Step<'a> {
    pub core: &'a mut CoreState,
    /// One shard's, with any keys that it has borrowed, or those of all shards in order.
    pub keyspaces: &'a mut [Keyspace],
    pub waiters: &'a mut [KeyWaiters],
    pub when: TicketTime,
    pub now_us: u64,
    pub available: AvailableKeys<'a>,
    /// Made only when there are waiters to serve.
    pub ready_keys: Option<Box<ReadyKeys>>,
}

impl<'a> Step<'a> {
    #[inline]
    pub fn new(
        core: &'a mut CoreState,
        keyspaces: &'a mut [Keyspace],
        waiters: &'a mut [KeyWaiters],
        when: TicketTime,
        available: AvailableKeys<'a>,
    ) -> Step<'a> {
        core.journal.wants_changes =
            !(core.subscriptions.trackers.is_empty() && waiters.iter().all(KeyWaiters::is_empty));
        let now_us = when.unix_us();
        core.journal.effects.stamp = Stamp { number: when.ticket.number, place: when.ticket.place, order: 0 };
        Step { core, keyspaces, waiters, when, now_us, available, ready_keys: None }
    }

    pub fn view(&mut self, db: DbIndex) -> View<'_> {
        View::new(self.keyspaces, &mut self.core.journal, db, self.now_us / 1000)
    }

    #[inline]
    pub fn waiters_of(&mut self, key: &[u8]) -> &mut KeyWaiters {
        let index = if self.waiters.len() == 1 { 0 } else { self.keyspaces[0].placement.shard_of(key).index() };
        &mut self.waiters[index]
    }

    pub fn is_available(&self, key: KeyRef) -> bool {
        match self.available {
            AvailableKeys::FreeKeys(shard, queues) => {
                self.keyspaces[0].placement.shard_of(key.name) == shard && !queues.contains(key)
            }
            AvailableKeys::Held(keys) => keys.binary_search_by(|held| held.borrow().cmp(&key)).is_ok(),
            AvailableKeys::Everything => true,
        }
    }

    /// Runs some requests of one connection.
    #[inline]
    pub fn run(mut self, busy: &mut BusyHook, requests: &Requests, range: Range<usize>) {
        let (mut coordinator, mut answers) = (self.core.id, 0);
        let is_long = range.len() > SHORT_TRANSACTION_LEN && self.core.limits.cooling.spills;
        for request in &requests.list[range] {
            coordinator = request.op.reply_to.core;
            answers += usize::from(self.run_request(busy, requests, request));
            if is_long {
                self.spill_growth();
            }
        }
        self.conclude(coordinator, answers);
    }

    /// Tells whether it was answered.
    #[inline(always)]
    pub fn run_request(&mut self, busy: &mut BusyHook, requests: &Requests, request: &Request) -> bool {
        let (args, script) = (requests.args(request), requests.script(request));
        let is_memory_full = self.core.limits.memory_bytes != 0 && self.lacks_memory_for(&request.op);
        if is_memory_full && self.refuse_for_memory(&request.op, script.map(|script| &**script)) {
            true
        } else if let Some(script) = script {
            let mut op = request.op;
            op.flags |= if is_memory_full { OpFlags::MEMORY_FULL } else { OpFlags::empty() };
            self.run_script(busy, &op, args, script)
        } else {
            self.execute(&request.op, args, Recipient::Client)
        }
    }

    pub fn run_transaction(mut self, busy: &mut BusyHook, transaction: &Transaction) {
        match &transaction.work {
            Work::Commands { requests, guard: Some(guard), .. } if !self.check(guard) => {
                requests.list.iter().for_each(|request| self.core.outbox.answer(request.op.reply_to, b""));
            }
            Work::Commands { requests, configs, .. } if !configs.is_empty() => {
                return self.run_mixed(busy, requests, configs);
            }
            Work::Commands { requests, .. } => return self.run(busy, requests, 0..requests.list.len()),
            Work::Watch { watch, reply_to } => {
                // A key that has already expired must not count as changed when it is removed.
                self.expire_keys(&transaction.keys);
                for key in &transaction.keys {
                    self.waiters_of(&key.name).add_watcher(key, watch);
                }
                self.core.outbox.answer(*reply_to, b"+OK\r\n");
            }
            Work::Move { source } => self.resume_move(&transaction.keys[*source]),
            Work::Export { request, db, reply_to } => {
                let migration = Migration::parse(request.args());
                let config = self.core.config.clone();
                let export = migration.map(|migration| migration.export(&mut self.view(*db), &config));
                self.read_journal(ClientId::default(), reply_to.core);
                let report = QueryResult::Exported(export.expect("the request was checked"));
                self.core.outbox.send_result(*reply_to, report);
            }
            Work::Remove { client, reply_to } => {
                transaction.keys.iter().for_each(|key| self.view(key.db).handle(&key.name).delete());
                self.read_journal(*client, reply_to.core);
                self.core.outbox.send_result(*reply_to, QueryResult::Done);
            }
            Work::Deferred(calls) => self.run_deferred(calls),
            Work::Relocate(relocation) => self.relocate(relocation),
        }
        self.conclude(self.core.id, 0);
    }

    /// Removes some expired keys, and tells whether many are left.
    pub fn expire(mut self) -> bool {
        let AvailableKeys::FreeKeys(_, queues) = self.available else { panic!("a sweep runs in its shard's order") };
        // An earlier ticket, at which the key was alive, may still be in its queue.
        let is_spared = |db, name: &[u8]| queues.contains(KeyRef { db, name });
        let is_behind = self.view(DbIndex(0)).expire_some(EXPIRY_BUDGET, &is_spared);
        self.read_journal(ClientId::default(), self.core.id);
        self.conclude(self.core.id, 0);
        let duration_ns = self.core.lap_ns();
        self.core.latency.note_spike("expire-cycle", duration_ns, self.core.time);
        self.core.stats.expiry_ns += duration_ns;
        self.core.stats.counters.expired_time_cap_reached_count += u64::from(is_behind);
        is_behind
    }

    /// Runs one op, a client's or a script's, and tells whether it was answered.
    #[inline(always)]
    pub fn execute(&mut self, op: &Op, args: Args, recipient: Recipient) -> bool {
        let core = &mut *self.core;
        let has_overrides = op.flags.intersects(OVERRIDES) || core.is_replica();
        if has_overrides {
            core.apply_op_overrides(op.command, op.flags);
        }
        let ReplyBatch { answers, bytes, .. } = core.outbox.reply_batch(op.reply_to.core);
        let (buffer, budget, written) = match recipient {
            Recipient::Client => (bytes, reply_budget(&core.gauges, op), None),
            Recipient::Script(buffer, budget, written) => (buffer, Some(budget), Some(written)),
        };
        let mut reply = Reply::detachable(buffer, op.protocol(), budget);
        core.journal.effects.stamp.order = op.order;
        let mut view = View::new(self.keyspaces, &mut core.journal, op.db, self.now_us / 1000);
        view.set_touches(!op.flags.contains(OpFlags::NO_TOUCH));
        let environment = Environment {
            rng: &mut core.rng,
            subscriptions: &core.subscriptions,
            config: &core.config,
            now_us: self.now_us,
            client: op.client.0,
            network: &*core.host,
            memory: &*core.gauges,
            logs: !(op.flags.contains(OpFlags::UNCOUNTED)
                && matches!(core.table[op.command].route, Route::EveryShard(_))),
            can_block: op.flags & (OpFlags::CAN_BLOCK | OpFlags::REPLAYED) == OpFlags::CAN_BLOCK,
            tracks_reads: op.flags.contains(OpFlags::TRACKS_READS),
        };
        let mut context = Context::new(view, environment);
        let error = context.execute(&core.table[op.command], args, &mut reply);
        let block = context.take_block();
        let is_answered = block.is_none();
        let reply = reply.finish();
        let reply_bytes = reply.byte_count();
        match (reply, written) {
            (reply, Some(written)) => *written = reply,
            (reply, None) if is_answered => answers.push(Answer { reply_to: op.reply_to, reply }),
            _ => {}
        }
        if has_overrides {
            core.clear_op_overrides();
            if let Some(error) = &error
                && op.flags & (OpFlags::REPLAYED | OpFlags::FROM_SCRIPT) == OpFlags::REPLAYED
            {
                report_failed_replay(core, op.flags, &core.table[op.command], args, error);
            }
        }

        let duration_ns = core.lap_ns();
        let cost = Cost { duration_ns, reply_bytes };
        if core.latency.notable.may_include(args, cost) {
            note_slow_op(core, op, self.when.ticket, args, cost);
        }
        if !op.flags.contains(OpFlags::UNCOUNTED) {
            core.stats.command(op.command).record(duration_ns, core.config.latency_tracking);
            if let Some(error) = &error {
                core.stats.record_failure(op.command, error);
            }
        }
        self.read_journal(op.client, op.reply_to.core);
        if let Some(block) = block {
            self.register(op, *block);
        }
        is_answered
    }

    fn register(&mut self, op: &Op, block: Block) {
        let Block { keys, timeout_ms, request } = block;
        let ticket = self.when.ticket;
        let wait = Arc::new(Wait {
            claim: Claim::default(),
            ticket,
            reply_to: op.reply_to,
            client: op.client,
            command: op.command,
            db: op.db,
            protocol: op.protocol(),
            tracks_reads: op.flags.contains(OpFlags::TRACKS_READS),
            transport: op.flags & (OpFlags::HAS_TLS | OpFlags::HAS_IPV6),
            deadline_ns: timeout_ms
                .map(|timeout_ms| ticket.number.saturating_add(timeout_ms.saturating_mul(1_000_000))),
            keys,
            request,
        });
        for name in wait.keys.args() {
            self.waiters_of(name).add_waiter(KeyRef { db: op.db, name }, &wait);
            let index = if self.keyspaces.len() == 1 { 0 } else { self.keyspaces[0].placement.shard_of(name).index() };
            self.keyspaces[index].note_wait(op.db, name, self.now_us / 1000, &self.core.journal.queue_rules);
        }
        self.core.outbox.send(op.reply_to.core, Content::Blocked(wait));
    }

    /// Decides whether guarded commands run, and writes the start of their reply.
    fn check(&mut self, guard: &Guard) -> bool {
        self.expire_keys(&guard.keys);
        let refusal = guard.slot_check.as_deref().and_then(|check| self.check_slot(check).err());
        let has_passed = guard.watch.claim.win() && refusal.is_none() && guard.watch.passed.win();
        let mut header = Vec::new();
        let mut reply = Reply::new(&mut header, guard.protocol);
        match (refusal, guard.length) {
            (Some(error), _) => reply.error(error),
            (None, Some(length)) if has_passed => reply.array(length),
            (None, Some(_)) => reply.null_array(),
            (None, None) => {}
        }
        self.answer(guard.header, &header);
        has_passed
    }

    pub fn answer(&mut self, reply_to: ReplyTo, reply: &[u8]) {
        self.core.outbox.answer(reply_to, reply);
    }

    fn expire_keys(&mut self, keys: &[Key]) {
        for key in keys {
            self.view(key.db).peek(&key.name);
        }
        self.read_journal(ClientId::default(), self.core.id);
    }
}
