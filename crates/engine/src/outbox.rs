//! What a core has yet to send: the round that it is building, and messages.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_collections::hash;
use hawker_keyspace::{Placement, ShardId};
use hawker_resp::{Args, Written};
use hawker_script::Script;
use smallvec::SmallVec;

use crate::key::Map;
use crate::message::{Answer, Batch, Content, Letter, Op, Parcel, Part, ReplyTo, Task, Transaction, Work};

/// A buffer that grew beyond this is freed after use.
const RECYCLED_BYTES_MAX: usize = 1 << 20;
const BORROWERS_KEPT: usize = 256;

/// One open item for each core that has any, and spare items to reuse, so that steady traffic allocates nothing.
struct PerCore<T> {
    open: Vec<Option<Box<T>>>,
    used: Vec<ShardId>,
    spare: Vec<Box<T>>,
}

impl<T: Default> PerCore<T> {
    fn new(cores: usize) -> Self {
        PerCore { open: (0..cores).map(|_| None).collect(), used: Vec::new(), spare: Vec::new() }
    }

    #[inline]
    fn get(&mut self, core: ShardId) -> &mut T {
        self.open[core.index()].get_or_insert_with(|| {
            self.used.push(core);
            self.spare.pop().unwrap_or_default()
        })
    }

    fn take(&mut self, core: ShardId) -> Option<Box<T>> {
        let item = self.open[core.index()].take()?;
        self.used.retain(|&used| used != core);
        Some(item)
    }

    fn pop(&mut self) -> Option<(ShardId, Box<T>)> {
        self.used.pop().map(|core| (core, self.open[core.index()].take().expect("a used core has an item")))
    }

    fn recycle(&mut self, item: Box<T>, heap_bytes: usize) {
        if heap_bytes <= RECYCLED_BYTES_MAX && self.spare.len() < 2 * self.open.len() {
            self.spare.push(item);
        }
    }
}

/// The batches that will share the next number.
pub(crate) struct Round {
    batches: PerCore<Batch>,
    place: u32,
    op_count: u32,
    /// The sum of its batches' `letter_bytes`.
    pub letter_bytes: usize,
    /// Where the round's moves have last taken each key, by the hash of its name.
    borrowers: Map<u64, ShardId>,
}

impl Round {
    pub fn new(cores: usize) -> Round {
        Round { batches: PerCore::new(cores), place: 0, op_count: 0, letter_bytes: 0, borrowers: Map::default() }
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
    #[inline]
    pub fn add_op(&mut self, shard: ShardId, op: Op, args: Args) {
        let batch = self.batches.get(shard);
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
        self.batches.get(shard).requests.attach(script);
    }

    /// As [`Round::add_op`], for an op that needs the whole shard.
    pub fn add_whole_shard_op(&mut self, shard: ShardId, op: Op, args: Args) {
        self.add_op(shard, op, args);
        if let Some(Part { task, .. }) = self.batches.get(shard).parts.last_mut()
            && let Task::Run { count } = *task
        {
            *task = Task::RunOnWholeShard { count };
        }
    }

    /// How many shards have a part of the current ticket.
    pub fn parts_of_ticket(&self) -> usize {
        let batches = self.batches.used.iter().filter_map(|core| self.batches.open[core.index()].as_ref());
        batches.filter(|batch| batch.parts.last().is_some_and(|part| part.place == self.place)).count()
    }

    pub fn add_task(&mut self, shard: ShardId, task: Task) {
        self.batches.get(shard).parts.push(Part { place: self.place, task });
    }

    /// Gives every shard a task, all at the next ticket.
    pub fn task_all(&mut self, task: impl Fn() -> Task) {
        self.next_ticket();
        (0..self.batches.open.len() as u16).for_each(|shard| self.add_task(ShardId(shard), task()));
    }

    /// Gives a transaction the next ticket, and a part on each shard that owns one of its keys.
    pub fn borrow(&mut self, transaction: Transaction, borrower: ShardId) {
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
    pub fn place_move(&mut self, placement: Placement, args: Args) -> ShardId {
        let borrower = self.borrower_of_move(args).unwrap_or_else(|| placement.shard_of(args.at(1)));
        args.slice(1..3).iter().for_each(|key| _ = self.borrowers.insert(hash(key), borrower));
        borrower
    }

    /// Gives a transaction the next ticket, and all shards.
    pub fn gather(&mut self, work: Work) {
        let transaction = Arc::new(Transaction { keys: Vec::new(), owners: SmallVec::new(), work });
        self.task_all(|| Task::Gather(transaction.clone()));
    }

    pub fn mark(&mut self) {
        (0..self.batches.open.len() as u16).for_each(|core| self.batches.get(ShardId(core)).is_marked = true);
    }

    pub fn post(&mut self, core: ShardId, letter: Letter) {
        let (batch, bytes) = (self.batches.get(core), letter.counted_bytes());
        batch.letters.push(letter);
        batch.letter_bytes += bytes;
        self.letter_bytes += bytes;
    }

    pub fn post_to_all(&mut self, letter: &Letter) {
        (0..self.batches.open.len() as u16).for_each(|core| self.post(ShardId(core), letter.clone()));
    }

    pub fn finish(&mut self, from: ShardId, unix_offset_ns: i64, into: &mut Vec<(ShardId, Box<Batch>)>) {
        while let Some((core, mut batch)) = self.batches.pop() {
            (batch.from, batch.unix_offset_ns) = (from, unix_offset_ns);
            into.push((core, batch));
        }
        (self.place, self.op_count, self.letter_bytes) = (0, 0, 0);
        if !self.borrowers.is_empty() {
            self.borrowers.clear();
            self.borrowers.shrink_to(BORROWERS_KEPT);
        }
    }

    pub fn recycle(&mut self, mut batch: Box<Batch>) {
        let heap_bytes = batch.requests.heap_bytes() + batch.letters.capacity() * size_of::<Letter>();
        batch.clear();
        self.batches.recycle(batch, heap_bytes);
    }
}

pub(crate) struct Outbox {
    core: ShardId,
    parcels: PerCore<Parcel>,
    remote: VecDeque<(ShardId, Content)>,
    local: VecDeque<Content>,
}

impl Outbox {
    pub fn new(core: ShardId, cores: usize) -> Outbox {
        Outbox { core, parcels: PerCore::new(cores), remote: VecDeque::new(), local: VecDeque::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.parcels.used.is_empty() && self.remote.is_empty() && self.local.is_empty()
    }

    #[inline]
    pub fn parcel(&mut self, core: ShardId) -> &mut Parcel {
        self.parcels.get(core)
    }

    /// The parcel for this core, if one has been begun.
    pub fn open_parcel(&mut self, core: ShardId) -> Option<&mut Parcel> {
        self.parcels.open[core.index()].as_deref_mut()
    }

    pub fn answer(&mut self, reply_to: ReplyTo, reply: &[u8]) {
        let Parcel { answers, bytes, .. } = self.parcel(reply_to.core);
        answers.push(Answer { reply_to, reply: Written::Inline(bytes.len()..bytes.len() + reply.len()) });
        bytes.extend_from_slice(reply);
    }

    /// Sends a reply that does not lie in a parcel.
    pub fn answer_detached(&mut self, reply_to: ReplyTo, reply: Written) {
        debug_assert!(!matches!(reply, Written::Inline(_)));
        self.parcel(reply_to.core).answers.push(Answer { reply_to, reply });
    }

    /// Messages leave in the order given, and before any parcel that is still open.
    pub fn send(&mut self, core: ShardId, content: Content) {
        if core == self.core { self.local.push_back(content) } else { self.remote.push_back((core, content)) }
    }

    /// The next message that this core has for itself.
    pub fn pop_local(&mut self) -> Option<Content> {
        self.local.pop_front().or_else(|| self.parcels.take(self.core).map(Content::Parcel))
    }

    pub fn pop_remote(&mut self) -> Option<(ShardId, Content)> {
        self.remote.pop_front().or_else(|| self.parcels.pop().map(|(core, parcel)| (core, Content::Parcel(parcel))))
    }

    pub fn recycle(&mut self, mut parcel: Box<Parcel>) {
        let heap_bytes = parcel.bytes.capacity();
        parcel.answers.clear();
        parcel.bytes.clear();
        self.parcels.recycle(parcel, heap_bytes);
    }
}
