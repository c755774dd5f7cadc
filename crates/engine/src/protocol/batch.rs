//! What one numbered round brings to one core.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use hawker_keyspace::ShardId;

use super::event::CoreEvent;
use super::op::Requests;
use super::queues::QueueRequest;
use super::transaction::Transaction;
use crate::base::ids::{ClientId, CoreId, ReplyTo};
use crate::base::log::Pool;
use crate::base::store::{LoadChunk, SnapshotOrder};

/// What one ticket asks of one shard.
#[derive(Debug)]
pub(crate) struct Part {
    pub place: u32,
    pub task: Task,
}

#[derive(Debug)]
pub(crate) enum Task {
    /// Run the batch's next `count` requests in one step. Their keys are all on this shard.
    Run {
        count: u32,
    },
    /// The same, but they need the whole shard: they wait until its earlier parts are done and its keys are home.
    RunOnWholeShard {
        count: u32,
    },
    /// Run the next request, a script, with this shard's keys alone. If it needs others, take back what it did, and give
    /// back the request. Do the same with the client's later scripts, unrun, until [`Task::EndStraying`].
    Speculate,
    EndStraying(ClientId),
    /// Lend this shard's keys of the transaction to the borrower, or be that borrower.
    Borrow {
        transaction: Arc<Transaction>,
        borrower: ShardId,
    },
    /// Lend the whole shard, so that the transaction can touch any key.
    Gather(Arc<Transaction>),
    /// Report the shard's sizes, once its earlier parts are done.
    ShardStats(ReplyTo),
    /// Report the shard's queues.
    Queues(ReplyTo, Arc<QueueRequest>),
    /// Report how many keys each of these slots has.
    CountSlots(ReplyTo, Range<u16>),
    /// The same for all slots, to the sender's core.
    CountAllSlots,
    /// Remove the keys of these slots, and tell the sender's core.
    DropSlots(Arc<[u16]>),
    /// Remove some expired keys and spent waiters.
    Sweep,
    /// Evict keys if memory is short and this shard has some of the least valuable, and tell the sender.
    Evict,
    ResetStats,
    Snapshot(Arc<SnapshotOrder>),
    StopLogging,
    /// Whether effects go to replicas from here on.
    Feed(bool),
    Load(Box<LoadChunk>),
}

/// One round's work for one core.
#[derive(Debug, Default)]
pub struct Batch {
    pub(crate) from: CoreId,
    pub(crate) unix_offset_ns: i64,
    /// Its events may have given the store something, as its core has found on reading them.
    pub(crate) has_effects: bool,
    /// Where its effects go, unless they go to the store one by one.
    pub(crate) pool: Option<Arc<Pool>>,
    /// Those that move to this core. Only the layer of clients knows what is inside.
    pub(crate) connections: Vec<Box<dyn Any + Send>>,
    pub(crate) events: Vec<CoreEvent>,
    pub(crate) event_bytes: usize,
    pub(crate) parts: Vec<Part>,
    pub(crate) requests: Requests,
}

impl Batch {
    /// A measure of its work: about one for each command.
    #[inline]
    pub fn part_count(&self) -> usize {
        self.parts.len()
    }

    pub(crate) fn clear(&mut self) {
        self.events.clear();
        self.event_bytes = 0;
        self.parts.clear();
        self.requests.clear();
    }
}
