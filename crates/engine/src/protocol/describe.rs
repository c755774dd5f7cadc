//! Batches and messages in words, for the simulator's trace.

use std::fmt::{Display, Formatter, Result};

use hawker_resp::Written;

use super::batch::{Batch, Task};
use super::message::{Content, Message, ShardInput};
use super::transaction::Work;
use crate::base::key::Key;

fn list(f: &mut Formatter, items: impl Iterator<Item = String>) -> Result {
    f.write_str(&items.collect::<Vec<_>>().join("; "))
}

impl Display for Key {
    fn fmt(&self, f: &mut Formatter) -> Result {
        write!(f, "{}:{}", self.db.0, self.name.escape_ascii())
    }
}

impl Display for Batch {
    fn fmt(&self, f: &mut Formatter) -> Result {
        let mut requests = self.requests.list.iter().map(|request| self.requests.args(request));
        let parts = self.parts.iter().map(|part| match &part.task {
            Task::Run { count } | Task::RunOnWholeShard { count } => {
                format!("run {:?}", requests.by_ref().take(*count as usize).collect::<Vec<_>>())
            }
            Task::Borrow { transaction, borrower } => {
                let keys: Vec<_> = transaction.keys.iter().map(Key::to_string).collect();
                let purpose = if matches!(transaction.work, Work::Move { .. }) { " for a blocked move" } else { "" };
                format!("bring {} to shard {}{purpose}", keys.join(" "), borrower.0)
            }
            Task::Speculate => format!("try {:?}", requests.next()),
            Task::Gather(transaction) if matches!(transaction.work, Work::Relocate(_)) => "move keys".into(),
            Task::Gather(_) => "gather".into(),
            other => format!("{other:?}"),
        });
        let connections = self.connections.iter().map(|_| "a connection".into());
        list(f, connections.chain(self.events.iter().map(|event| format!("{event:?}"))).chain(parts))
    }
}

impl Display for Message {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match &self.0 {
            Content::ReplyBatch(reply_batch) => {
                let answers = reply_batch.answers.iter().map(|answer| match &answer.reply {
                    Written::Inline(range) => format!("answer {}", reply_batch.bytes[range.clone()].escape_ascii()),
                    Written::Detached { chain, .. } => format!("an answer of {} bytes", chain.len()),
                    Written::Refused => "an answer over its limit".into(),
                });
                list(
                    f,
                    answers
                        .chain(reply_batch.loans.iter().map(ToString::to_string))
                        .chain(reply_batch.results.iter().map(|_| "a result".into())),
                )
            }
            Content::Blocked(wait) => write!(f, "client {} is blocked", wait.client.0),
            Content::Shard(_) => f.write_str("a whole shard"),
            Content::Forwarded(_, ShardInput::Batch(number, batch)) => write!(f, "forwarded round {number}: {batch}"),
            Content::Forwarded(_, ShardInput::Loans(loans)) => {
                list(f, loans.iter().map(|loan| format!("forwarded: {loan}")))
            }
            Content::Report(core, _) => write!(f, "the figures of core {}", core.0),
            Content::Recall(shard) => write!(f, "shard {} is recalled", shard.0),
        }
    }
}
