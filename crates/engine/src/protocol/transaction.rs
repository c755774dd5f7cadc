//! Work that needs several keys in one step.

use std::sync::Arc;

use hawker_config::Config;
use hawker_keyspace::{DbIndex, Placement, ShardId};
use hawker_resp::{OwnedArgs, Protocol};
use smallvec::SmallVec;

use super::op::Requests;
use super::placement::Relocation;
use super::slots::SlotCheck;
use super::wait::Watch;
use crate::base::ids::{ClientId, ReplyTo, Ticket};
use crate::base::key::Key;
use crate::base::time::Time;

/// Work that runs in one step, with all its keys on one shard.
#[derive(Debug)]
pub(crate) struct Transaction {
    /// Sorted, and no key stands here twice. A transaction that may touch any key names none.
    pub keys: Vec<Key>,
    /// The shard of each key, unless all shards are gathered.
    pub owners: SmallVec<[ShardId; 24]>,
    pub work: Work,
}

impl Transaction {
    /// It has no owners if one of its keys is on its way to another shard.
    #[inline]
    pub fn new(placement: &Placement, keys: Vec<Key>, work: Work) -> Transaction {
        debug_assert!(keys.is_sorted_by(|a, b| a < b));
        let mut owners: SmallVec<_> = keys.iter().map_while(|key| placement.route(&key.name)).collect();
        if owners.len() < keys.len() {
            owners.clear();
        }
        Transaction { owners, keys, work }
    }
}

#[derive(Debug)]
pub(crate) enum Work {
    Commands {
        requests: Requests,
        guard: Option<Guard>,
        /// Only an EXEC with server commands has any: for each request, its settings if they are not the core's.
        configs: Vec<Option<Arc<Config>>>,
    },
    Watch {
        watch: Arc<Watch>,
        reply_to: ReplyTo,
    },
    /// Serves the waiters of the key with this index, now that the targets of their moves are on the same shard.
    Move {
        source: usize,
    },
    /// Reports copies of the keys of this MIGRATE.
    Export {
        request: OwnedArgs,
        db: DbIndex,
        reply_to: ReplyTo,
    },
    /// Removes the keys, which have been migrated, and reports that.
    Remove {
        client: ClientId,
        reply_to: ReplyTo,
    },
    /// Calls on one key that a script has left to be run after it. Nobody awaits their replies.
    Deferred(Requests),
    Relocate(Relocation),
}

/// The condition of an EXEC under WATCH, or of anything on a slot that is being moved.
#[derive(Debug)]
pub(crate) struct Guard {
    pub watch: Arc<Watch>,
    pub keys: Vec<Key>,
    pub slot_check: Option<Box<SlotCheck>>,
    /// Gets the length of EXEC's array, or the null or the redirection that takes its place.
    pub header: ReplyTo,
    /// A single command has no array.
    pub length: Option<usize>,
    pub protocol: Protocol,
}

/// A ticket, with what it takes to tell its time of day.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TicketTime {
    pub ticket: Ticket,
    pub unix_offset_ns: i64,
}

impl TicketTime {
    #[inline]
    pub fn unix_us(self) -> u64 {
        Time { monotonic_ns: self.ticket.number, unix_offset_ns: self.unix_offset_ns }.unix_us()
    }
}

/// A transaction with its ticket.
#[derive(Clone, Debug)]
pub(crate) struct TicketedTransaction {
    pub when: TicketTime,
    pub transaction: Arc<Transaction>,
}
