//! A key on its way to the shard that borrows it, or back to its owner.

use std::collections::VecDeque;

use hawker_collections::Entry;
use hawker_keyspace::{QueueRecord, ShardId};

use super::transaction::TicketedTransaction;
use super::waiters::KeyRegistrations;
use crate::base::ids::Ticket;
use crate::base::key::Key;

/// One place in a key's queue.
pub(crate) enum QueuedWork {
    /// A transaction that needs no other key, and so can run wherever this one is.
    Alone(TicketedTransaction),
    /// What a script has deferred. If nothing else is to be done with a borrowed key, this goes home with it.
    Deferred(TicketedTransaction),
    /// A transaction that needs several keys at its borrower. `granted` is set once this key is counted as ready for it.
    Joint { ticket: Ticket, borrower: ShardId, granted: bool },
}

impl QueuedWork {
    pub fn number(&self) -> u64 {
        match self {
            QueuedWork::Alone(ticketed) | QueuedWork::Deferred(ticketed) => ticketed.when.ticket.number,
            QueuedWork::Joint { ticket, .. } => ticket.number,
        }
    }
}

/// A key's whole state. It is going home if it has no work left but deferred calls.
pub(crate) struct Loan {
    pub key: Key,
    pub entry: Option<Entry>,
    pub record: Option<Box<QueueRecord>>,
    pub waiters: KeyRegistrations,
    pub work: VecDeque<QueuedWork>,
    /// How far the log must come before the key may be shown.
    pub log_number: u64,
}

impl std::fmt::Display for Loan {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.work.len() {
            0 => write!(f, "{} comes home", self.key),
            work => write!(f, "{} is lent for {work} transactions", self.key),
        }
    }
}
