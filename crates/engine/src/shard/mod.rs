//! One slice of the keys, and the order in which work runs on it.

mod cooling;
mod deferred;
mod defragmentation;
mod disk_waits;
mod eviction;
pub(crate) mod host;
mod key_waiters;
mod loans;
mod notify;
mod prefetch;
mod queue_report;
mod relocation;
mod saving;
mod script;
mod server_call;
mod slot_checks;
mod slots;
mod speculation;
pub(crate) mod step;
mod wake;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use hawker_config::{ClusterMode, Config};
use hawker_keyspace::{Destinations, KeyStats, Keyspace, Placement, ShardId};

use self::cooling::CoolingState;
use self::defragmentation::Defragmentation;
use self::disk_waits::DiskWaits;
use self::eviction::report_size;
use self::key_waiters::KeyWaiters;
use self::loans::KeyQueues;
use self::prefetch::prefetch;
use self::saving::Saving;
use self::step::{AvailableKeys, BusyHook, Step};
use crate::base::ids::{ClientId, ReplyTo, Ticket};
use crate::base::key::{Key, KeyRef, Set, for_each_key};
use crate::base::restrictions::Restrictions;
use crate::base::store::ToStore;
use crate::protocol::batch::{Batch, Task};
use crate::protocol::message::ShardInput;
use crate::protocol::op::{OpFlags, Requests};
use crate::protocol::query_result::QueryResult;
use crate::protocol::transaction::{TicketTime, TicketedTransaction, Transaction, Work};
use crate::state::core_state::CoreState;

/// A batch, and how far it has run.
struct Progress {
    number: u64,
    batch: Box<Batch>,
    part: usize,
    request: usize,
}

/// A shard needs nothing from the core that it runs on but a [`CoreState`], so it can be lent whole.
pub(crate) struct Shard {
    id: ShardId,
    keyspace: Keyspace,
    waiters: KeyWaiters,
    queues: KeyQueues,
    saving: Saving,
    defragmentation: Defragmentation,
    cooling: CoolingState,
    disk_waits: DiskWaits,
    /// The clients whose speculative scripts are given back unrun, since an earlier one has strayed.
    strayed: Set<ClientId>,
    /// Batches wait here behind a part that needs the whole shard.
    backlog: VecDeque<Progress>,
    /// The shard has reached this transaction, and stands still until all shards have.
    gathering: Option<TicketedTransaction>,
    /// The last sweep left many expired keys.
    is_behind: bool,
    /// Something other than a sweep has run, and may have left keys or waiters to sweep.
    is_dirty: bool,
}

impl Shard {
    pub fn new(id: ShardId, config: &Config) -> Shard {
        let mut saving = Saving::default();
        saving.destinations.set(Destinations::FILE, config.appendonly);
        saving.destinations.set(Destinations::REPLICAS, config.replicaof.is_some());
        let mut keyspace = Keyspace::new(config.databases);
        keyspace.placement = Placement::new(config);
        if config.cluster_mode == ClusterMode::Enabled {
            keyspace.index_slots();
        }
        Shard {
            id,
            keyspace,
            strayed: Set::default(),
            waiters: KeyWaiters::default(),
            queues: KeyQueues::default(),
            saving,
            defragmentation: Defragmentation::default(),
            cooling: CoolingState::default(),
            disk_waits: DiskWaits::default(),
            backlog: VecDeque::new(),
            gathering: None,
            is_behind: false,
            is_dirty: false,
        }
    }

    fn receive(&mut self, core: &mut CoreState, busy: &mut BusyHook, input: ShardInput) {
        match input {
            ShardInput::Batch(number, batch) => {
                self.is_dirty |= batch.parts.iter().any(|part| !matches!(part.task, Task::Sweep));
                self.saving.note_batch(number, batch.has_effects);
                self.backlog.push_back(Progress { number, batch, part: 0, request: 0 });
            }
            ShardInput::Loans(loans) => {
                self.is_dirty = true;
                loans.into_iter().for_each(|loan| self.accept(core, loan));
            }
        }
        self.run(core, busy);
    }

    /// Runs all that can run.
    fn run(&mut self, core: &mut CoreState, busy: &mut BusyHook) {
        core.lap_ns();
        self.choose_effects(core);
        let start = core.log.mark(&core.journal.effects);
        self.resume_after_disk(core, busy);
        self.advance_queues(core, busy);
        while self.gathering.is_none()
            && let Some(mut progress) = self.backlog.pop_front()
        {
            let batch_start = self.queues.is_empty().then(|| core.log.mark(&core.journal.effects));
            self.run_batch(core, busy, &mut progress);
            let is_whole = progress.part == progress.batch.parts.len();
            if core.limits.memory_bytes != 0 && is_whole && self.gathering.is_none() && progress.request > 0 {
                let ticket = Ticket { number: progress.number, place: u32::MAX };
                // A queue that has just grown long is spilled rather than anything evicted.
                self.notice_growth(core);
                self.make_room_for_growth(core, TicketTime { ticket, unix_offset_ns: progress.batch.unix_offset_ns });
            }
            if let Some(pool) = progress.batch.pool.take() {
                // With no queue at its start or at its end, all of a batch has run, and nothing else in between.
                let batch_start = batch_start.filter(|_| is_whole && self.queues.is_empty());
                core.log.leave_pool(pool, batch_start, &mut core.journal.effects);
            }
            if !is_whole {
                self.backlog.push_front(progress);
                break;
            }
            core.round.recycle(progress.batch);
            // Keys are lent only now, so that one loan takes along all the work that the batch brought.
            self.advance_queues(core, busy);
        }
        self.report_progress(core, start);
        self.release_fetched();
        self.notice_growth(core);
        report_size(&mut self.keyspace, core);
    }

    fn run_batch(&mut self, core: &mut CoreState, busy: &mut BusyHook, progress: &mut Progress) {
        let Batch { parts, requests, unix_offset_ns, .. } = &*progress.batch;
        let mut prefetched_end = 0;
        while let Some(part) = parts.get(progress.part) {
            if progress.request >= prefetched_end {
                prefetched_end = prefetch(&self.keyspace, core.table, requests, progress.request);
            }
            let ticket = Ticket { number: progress.number, place: part.place };
            let when = TicketTime { ticket, unix_offset_ns: *unix_offset_ns };
            let needs_whole_shard = self.needs_lone_shard(core, &part.task, requests, progress.request);
            let mut take = |count: u32| {
                progress.request += count as usize;
                progress.request - count as usize..progress.request
            };
            match &part.task {
                Task::Run { count } if !needs_whole_shard => {
                    self.run_or_queue(core, busy, when, requests, take(*count))
                }
                Task::Borrow { transaction, borrower } if !needs_whole_shard => {
                    self.run_or_borrow(
                        core,
                        busy,
                        TicketedTransaction { when, transaction: transaction.clone() },
                        *borrower,
                    );
                }
                Task::Sweep => self.sweep(core, when),
                Task::Evict => self.evict_for_pass(core, when, progress.batch.from),
                Task::ResetStats => {
                    self.keyspace.stats = KeyStats { changes: self.keyspace.stats.changes, ..KeyStats::default() }
                }
                Task::EndStraying(client) => _ = self.strayed.swap_remove(client),
                // A server that is being watched must not stand still whenever a command waits for the disk.
                Task::ShardStats(reply_to) if !self.disk_waits.is_empty() && self.queues.are_all_home() => {
                    self.report_stats(core, *reply_to);
                }
                Task::Queues(reply_to, request) if !self.disk_waits.is_empty() && self.queues.are_all_home() => {
                    self.report_queues(core, when, *reply_to, request);
                }
                _ if !self.finish_earlier_work(core, busy) => return,
                Task::Speculate => self.speculate(core, busy, when, requests, take(1).start),
                Task::Snapshot(order) => self.without_borrowed_keys(|shard| shard.begin_snapshot(core, when, order)),
                Task::StopLogging => self.send_effects(core, Destinations::FILE, false),
                Task::Feed(is_on) => self.send_effects(core, Destinations::REPLICAS, *is_on),
                Task::Load(chunk) => core.host.store(ToStore::Done(self.load(core, chunk))),
                Task::Borrow { transaction, .. } => self.step_in_order(core, when).run_transaction(busy, transaction),
                Task::Run { count } | Task::RunOnWholeShard { count } => {
                    self.without_borrowed_keys(|shard| {
                        shard.step_in_order(core, when).run(busy, requests, take(*count))
                    });
                }
                Task::ShardStats(reply_to) => self.without_borrowed_keys(|shard| shard.report_stats(core, *reply_to)),
                Task::Queues(reply_to, request) => {
                    self.without_borrowed_keys(|shard| shard.report_queues(core, when, *reply_to, request));
                }
                Task::CountSlots(reply_to, slots) => self.without_borrowed_keys(|shard| {
                    let counts = shard.count_slot_keys(slots.start.into()..slots.end.into());
                    core.outbox.send_result(*reply_to, QueryResult::SlotKeys(counts));
                }),
                Task::CountAllSlots => {
                    self.without_borrowed_keys(|shard| shard.report_all_slots(core, progress.batch.from))
                }
                Task::DropSlots(slots) => {
                    self.without_borrowed_keys(|shard| shard.drop_slots(core, when, slots, progress.batch.from));
                }
                Task::Gather(transaction) => {
                    self.gathering = Some(TicketedTransaction { when, transaction: transaction.clone() });
                    progress.part += 1;
                    return;
                }
            }
            progress.part += 1;
        }
    }

    /// Whether all earlier parts are done and all own keys are home.
    fn finish_earlier_work(&mut self, core: &mut CoreState, busy: &mut BusyHook) -> bool {
        self.advance_queues(core, busy);
        !self.queues.has_unfinished_parts()
    }

    #[inline]
    fn run_or_queue(
        &mut self,
        core: &mut CoreState,
        busy: &mut BusyHook,
        when: TicketTime,
        requests: &Requests,
        range: Range<usize>,
    ) {
        let needs_disk = self.needs_disk(core, when, requests, range.clone());
        let may_queue = needs_disk || self.queues.has_unfinished_parts();
        if !(may_queue && self.queue_if_held(core, busy, when, requests, range.clone(), needs_disk)) {
            self.step_in_order(core, when).run(busy, requests, range.clone());
            if self.saving.is_logging() && range.len() == 1 {
                Shard::note_read(core, &requests.list[range.start]);
            }
        }
    }

    /// Queues the requests, as one transaction, if any of their keys is lent or waited for, or they need the disk.
    fn queue_if_held(
        &mut self,
        core: &mut CoreState,
        busy: &mut BusyHook,
        when: TicketTime,
        requests: &Requests,
        range: Range<usize>,
        needs_disk: bool,
    ) -> bool {
        let visit_keys = |visit: &mut dyn FnMut(KeyRef)| {
            for request in
                requests.list[range.clone()].iter().filter(|request| !request.op.flags.contains(OpFlags::KEYLESS))
            {
                let (row, args) = (&core.table[request.op.command], requests.args(request));
                for_each_key(row, request.op.db, args, core.config.databases, &mut *visit);
            }
        };
        let mut is_held = needs_disk;
        visit_keys(&mut |key| is_held |= self.queues.contains(key));
        if is_held {
            let mut keys = Vec::new();
            visit_keys(&mut |key| keys.push(Key::from(key)));
            keys.sort_unstable();
            keys.dedup();
            let work = Work::Commands { requests: requests.extract(range), guard: None, configs: Vec::new() };
            self.enqueue(
                core,
                busy,
                TicketedTransaction {
                    when,
                    transaction: Arc::new(Transaction::new(&self.keyspace.placement, keys, work)),
                },
                self.id,
            );
        }
        is_held
    }

    fn run_or_borrow(
        &mut self,
        core: &mut CoreState,
        busy: &mut BusyHook,
        ticketed: TicketedTransaction,
        borrower: ShardId,
    ) {
        let Transaction { keys, owners, .. } = &*ticketed.transaction;
        let is_local = borrower == self.id && owners.iter().all(|&owner| owner == self.id);
        if is_local
            && !keys.iter().any(|key| self.queues.contains(key.borrow()))
            && !self.transaction_needs_disk(core, &ticketed)
        {
            self.step_in_order(core, ticketed.when).run_transaction(busy, &ticketed.transaction);
        } else {
            self.enqueue(core, busy, ticketed, borrower);
        }
    }

    /// A step for the part that the shard has just reached: no later ticket has run on any key without a queue.
    #[inline]
    fn step_in_order<'a>(&'a mut self, core: &'a mut CoreState, when: TicketTime) -> Step<'a> {
        let available = AvailableKeys::FreeKeys(self.id, &self.queues);
        Step::new(
            core,
            std::slice::from_mut(&mut self.keyspace),
            std::slice::from_mut(&mut self.waiters),
            when,
            available,
        )
    }

    fn sweep(&mut self, core: &mut CoreState, when: TicketTime) {
        self.waiters.sweep();
        // A log that is being replayed may yet name a key whose time is up.
        let may_expire = core.expires_actively && !core.restrictions.intersects(Restrictions::KEEPING_KEYS);
        self.is_behind = may_expire && self.step_in_order(core, when).expire();
        if self.waiters.minds_time && !core.restrictions.intersects(Restrictions::KEEPING_KEYS) {
            let mut keys = self.waiters.keys_minding_time();
            // An earlier ticket may still be in a key's queue.
            keys.retain(|key| !self.queues.contains(key.borrow()));
            let mut step = self.step_in_order(core, when);
            keys.iter().for_each(|key| step.mark_ready(key.borrow()));
            let core = step.core.id;
            step.conclude(core, 0);
        }
    }

    fn report_stats(&mut self, core: &mut CoreState, reply_to: ReplyTo) {
        let shard_stats = self.waiters.stats_with(self.id, &self.keyspace);
        core.outbox.send_result(reply_to, QueryResult::Shard(Box::new(shard_stats)));
    }
}
