//! The round that a core is building: one batch for each core that gets anything.

use std::any::Any;
use std::sync::Arc;

use hawker_collections::hash;
use hawker_commands::ReportParts;
use hawker_keyspace::{Placement, ShardId};
use hawker_resp::{Args, OwnedArgs};
use hawker_script::Script;
use smallvec::SmallVec;

use super::batch::{Batch, Part, Task};
use super::event::CoreEvent;
use super::op::Op;
use super::per_core::PerCore;
use super::transaction::{Transaction, Work};
use crate::base::ids::CoreId;
use crate::base::key::{Key, Map};

const BORROWERS_KEPT: usize = 256;

/// The batches that will share the next number.
pub(crate) struct Round {
    batches: PerCore<Batch>,
    place: u32,
    op_count: u32,
    /// It has something other than ops, whose effects may arise later or elsewhere.
    is_irregular: bool,
    /// The sum of its batches' `event_bytes`.
    pub event_bytes: usize,
    /// Where the round's moves have last taken each key, by the hash of its name.
    borrowers: Map<u64, ShardId>,
    /// A buffer in which one shard's piece of a command is built.
    pub piece: OwnedArgs,
    asked_reports: ReportParts,
}

impl Round {
    pub fn new(cores: usize) -> Round {
        Round {
            batches: PerCore::new(cores),
            place: 0,
            op_count: 0,
            is_irregular: false,
            event_bytes: 0,
            borrowers: Map::default(),
            piece: OwnedArgs::default(),
            asked_reports: ReportParts::empty(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.batches.used.is_empty()
    }

    /// Starts the next ticket. All parts added until the next call belong to it.
    #[inline]
    pub fn next_ticket(&mut self) {
        self.place += 1;
    }

    /// Adds an op to the shard's part of the current ticket.
    #[inline(always)]
    pub fn add_op(&mut self, shard: ShardId, op: Op, args: Args) {
        let batch = self.batches.get(CoreId::owner_of(shard));
        self.op_count += 1;
        batch.requests.push(Op { order: self.op_count, ..op }, args);
        match batch.parts.last_mut() {
            Some(Part { place, task: Task::Run { count } | Task::RunOnWholeShard { count } })
                if *place == self.place =>
            {
                *count += 1;
            }
            _ => batch.parts.push(Part { place: self.place, task: Task::Run { count: 1 } }),
        }
    }

    /// Gives the op that was last added for the shard its script.
    pub fn attach(&mut self, shard: ShardId, script: Option<Arc<Script>>) {
        self.batches.get(CoreId::owner_of(shard)).requests.attach(script);
    }

    /// As [`Round::add_op`], for an op that needs the whole shard.
    pub fn add_whole_shard_op(&mut self, shard: ShardId, op: Op, args: Args) {
        self.add_op(shard, op, args);
        if let Some(Part { task, .. }) = self.batches.get(CoreId::owner_of(shard)).parts.last_mut()
            && let Task::Run { count } = *task
        {
            *task = Task::RunOnWholeShard { count };
        }
    }

    /// Gives a script a ticket of its own, at which it is tried on one shard.
    pub fn add_speculative_op(&mut self, shard: ShardId, op: Op, args: Args) {
        self.next_ticket();
        self.add_op(shard, op, args);
        self.batches.get(CoreId::owner_of(shard)).parts.last_mut().expect("it has a part").task = Task::Speculate;
    }

    /// Hands a connection to another core.
    pub fn send_connection(&mut self, core: CoreId, connection: Box<dyn Any + Send>) {
        self.batches.get(core).connections.push(connection);
    }

    /// How many shards have a part of the current ticket.
    pub fn parts_of_ticket(&self) -> usize {
        let batches = self.batches.used.iter().filter_map(|core| self.batches.open[core.index()].as_ref());
        batches.filter(|batch| batch.parts.last().is_some_and(|part| part.place == self.place)).count()
    }

    pub fn add_task(&mut self, shard: ShardId, task: Task) {
        self.is_irregular |= !matches!(task, Task::Sweep | Task::Evict);
        self.batches.get(CoreId::owner_of(shard)).parts.push(Part { place: self.place, task });
    }

    /// Gives every shard a task, all at the next ticket.
    pub fn task_all(&mut self, task: impl Fn() -> Task) {
        self.next_ticket();
        (0..self.batches.open.len() as u16).for_each(|shard| self.add_task(ShardId(shard), task()));
    }

    /// Gives a transaction the next ticket, and a part on each shard that owns one of its keys.
    pub fn borrow(&mut self, transaction: Transaction, borrower: impl FnOnce(&[ShardId]) -> ShardId) {
        if transaction.owners.len() < transaction.keys.len() {
            return self.gather(transaction.keys, transaction.work);
        }
        let borrower = borrower(&transaction.owners);
        let mut owners = transaction.owners.clone();
        owners.push(borrower);
        owners.sort_unstable();
        owners.dedup();
        let transaction = Arc::new(transaction);
        self.next_ticket();
        for owner in owners {
            self.add_task(owner, Task::Borrow { transaction: transaction.clone(), borrower });
        }
    }

    /// The lowest shard to which the round's earlier moves take either key of this one.
    #[inline]
    pub fn borrower_of_move(&self, args: Args) -> Option<ShardId> {
        if self.borrowers.is_empty() {
            return None;
        }
        args.slice(1..3).iter().filter_map(|key| self.borrowers.get(&hash(key)).copied()).min()
    }

    /// A move runs at its source's shard, unless it can follow earlier ones. Moves among a few hot keys thus come to
    /// share one borrower, and one loan of each key serves them all.
    pub fn place_move(&mut self, placement: &Placement, args: Args) -> ShardId {
        let borrower = self.borrower_of_move(args).or_else(|| placement.route(args.at(1))).unwrap_or_default();
        args.slice(1..3).iter().for_each(|key| _ = self.borrowers.insert(hash(key), borrower));
        borrower
    }

    /// Gives a transaction the next ticket, and all shards.
    pub fn gather(&mut self, keys: Vec<Key>, work: Work) {
        let transaction = Arc::new(Transaction { keys, owners: SmallVec::new(), work });
        self.task_all(|| Task::Gather(transaction.clone()));
    }

    pub fn post(&mut self, core: CoreId, event: CoreEvent) {
        self.is_irregular |= matches!(event, CoreEvent::Ask { .. });
        let (batch, bytes) = (self.batches.get(core), event.counted_bytes());
        batch.events.push(event);
        batch.event_bytes += bytes;
        self.event_bytes += bytes;
    }

    pub fn post_to_all(&mut self, event: &CoreEvent) {
        (0..self.batches.open.len() as u16).for_each(|core| self.post(CoreId(core), event.clone()));
    }

    /// Has every core send its figures ahead of this round's steps.
    #[inline]
    pub fn ask_for_reports(&mut self, parts: ReportParts) {
        if parts.intersects(ReportParts::COUNTS | ReportParts::LOGS) && !self.asked_reports.contains(parts) {
            self.asked_reports |= parts;
            self.post_to_all(&CoreEvent::Report(self.asked_reports));
        }
    }

    /// Its effects are pooled if it has at least `pooled_ops`.
    pub fn finish(&mut self, from: CoreId, unix_offset_ns: i64, pooled_ops: u32, into: &mut Vec<(CoreId, Box<Batch>)>) {
        let pool = (!std::mem::take(&mut self.is_irregular) && self.op_count >= pooled_ops).then(Arc::default);
        while let Some((core, mut batch)) = self.batches.pop() {
            batch.pool = pool.as_ref().filter(|_| !batch.parts.is_empty()).cloned();
            (batch.from, batch.unix_offset_ns) = (from, unix_offset_ns);
            into.push((core, batch));
        }
        (self.place, self.op_count, self.event_bytes, self.asked_reports) = (0, 0, 0, ReportParts::empty());
        if !self.borrowers.is_empty() {
            self.borrowers.clear();
            self.borrowers.shrink_to(BORROWERS_KEPT);
        }
    }

    pub fn drop_large_spares(&mut self) -> bool {
        self.batches.drop_large_spares()
    }

    pub fn recycle(&mut self, mut batch: Box<Batch>) {
        let heap_bytes = batch.requests.heap_bytes() + batch.events.capacity() * size_of::<CoreEvent>();
        batch.clear();
        self.batches.recycle(batch, heap_bytes);
    }
}
