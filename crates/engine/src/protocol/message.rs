//! What cores send each other outside the numbered rounds.

use std::any::Any;
use std::sync::Arc;

use hawker_keyspace::ShardId;
use hawker_resp::Written;

use super::batch::Batch;
use super::loan::Loan;
use super::query_result::QueryResult;
use super::report::CoreReport;
use super::wait::Wait;
use crate::base::ids::{CoreId, ReplyTo};

#[derive(Debug)]
pub(crate) struct Answer {
    pub reply_to: ReplyTo,
    /// A small one lies in its reply batch's bytes.
    pub reply: Written,
}

/// All that one core has for another after some steps, sent together.
#[derive(Default)]
pub(crate) struct ReplyBatch {
    pub answers: Vec<Answer>,
    pub bytes: Vec<u8>,
    /// Keys for that core's shard, on their way out or home.
    pub loans: Vec<Loan>,
    pub results: Vec<(ReplyTo, QueryResult)>,
    /// The answers wait until the log has come this far.
    pub log_number: u64,
    /// The indexes of answers that need it only as far as their keys were last written.
    pub reads: Vec<(usize, u64)>,
}

/// What is addressed to a shard, wherever it is.
pub(crate) enum ShardInput {
    Batch(u64, Box<Batch>),
    Loans(Vec<Loan>),
}

/// Anything that one core sends another outside the numbered rounds.
pub struct Message(pub(crate) Content);

pub(crate) enum Content {
    ReplyBatch(Box<ReplyBatch>),
    /// A command has registered on its keys. Its reply may overtake this.
    Blocked(Arc<Wait>),
    /// A whole shard, on its way out or home. Only the layer of shards knows what is inside.
    Shard(Box<dyn Any + Send>),
    /// Input for a shard that is on loan.
    Forwarded(ShardId, ShardInput),
    /// The owner forwards no more, and wants its shard back.
    Recall(ShardId),
    Report(CoreId, Box<CoreReport>),
}
