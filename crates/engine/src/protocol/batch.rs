//! What one numbered round brings to one core.

use std::sync::Arc;

use hawker_keyspace::ShardId;

use super::event::CoreEvent;
use super::eviction::EvictionTask;
use super::op::Requests;
use super::transaction::Transaction;
use crate::base::ids::{CoreId, ReplyTo};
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
    /// Lend this shard's keys of the transaction to the borrower, or be that borrower.
    Borrow {
        transaction: Arc<Transaction>,
        borrower: ShardId,
    },
    /// Lend the whole shard, so that the transaction can touch any key.
    Gather(Arc<Transaction>),
    /// Report the shard's sizes, once its earlier parts are done.
    ShardStats(ReplyTo),
    /// Report up to so many of the longest queues, and of the most awaited.
    Queues(ReplyTo, usize),
    /// Remove some expired keys and spent waiters.
    Sweep,
    Eviction(EvictionTask),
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
    /// The log wants to hear when the shard has passed this batch.
    pub(crate) is_marked: bool,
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
        self.is_marked = false;
        self.events.clear();
        self.event_bytes = 0;
        self.parts.clear();
        self.requests.clear();
    }
}
