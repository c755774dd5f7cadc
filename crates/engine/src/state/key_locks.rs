//! Keys that nobody else may write: while MIGRATE sends them, or between the verdict and the step of an EXEC in stages.
//!
//! Every core has a copy, and numbered events keep the copies alike. A coordinator holds back the commands that would
//! write a locked key, and a shard puts off the blocked moves that would. All other work carries on.

use std::sync::Arc;

use hawker_keyspace::Placement;

use crate::base::ids::ReplyTo;
use crate::base::key::{Key, KeyRef, Set};
use crate::protocol::outbox::Outbox;
use crate::protocol::query_result::QueryResult;
use crate::protocol::round::Round;
use crate::protocol::transaction::{Transaction, Work};

struct Lock {
    /// `None` is every key.
    keys: Option<Arc<Set<Key>>>,
    /// The one slot of the keys, if a node of a cluster is migrating them.
    slot: Option<u16>,
    owner: ReplyTo,
    /// No earlier lock has one of its keys, and its owner has been told.
    is_granted: bool,
}

#[derive(Default)]
pub(crate) struct KeyLocks {
    /// Oldest first.
    locks: Vec<Lock>,
    /// The blocked moves that wait for a lock to go.
    parked_moves: Vec<(Vec<Key>, usize)>,
}

impl KeyLocks {
    #[inline]
    pub fn contains(&self, key: KeyRef) -> bool {
        self.locks.iter().any(|lock| lock.keys.as_ref().is_none_or(|keys| keys.contains(&key)))
    }

    /// Whether the only locks are those of MIGRATE, in other slots than this.
    pub fn spare_slot(&self, slot: u16) -> bool {
        self.locks.iter().all(|lock| lock.slot.is_some_and(|locked| locked != slot))
    }

    /// Whether a node of a cluster is sending this key away.
    pub fn is_migrating(&self, key: KeyRef) -> bool {
        self.locks.iter().any(|lock| lock.slot.is_some() && lock.keys.as_ref().is_some_and(|keys| keys.contains(&key)))
    }

    pub fn is_empty(&self) -> bool {
        self.locks.is_empty()
    }

    /// The owner gets a result once the keys are its own.
    pub fn lock(&mut self, keys: Option<Arc<Set<Key>>>, slot: Option<u16>, owner: ReplyTo, outbox: &mut Outbox) {
        self.locks.push(Lock { keys, slot, owner, is_granted: false });
        self.grant(outbox);
    }

    pub fn unlock(&mut self, owner: ReplyTo, outbox: &mut Outbox, placement: &Placement, round: &mut Round) {
        self.locks.retain(|lock| lock.owner != owner);
        self.grant(outbox);
        for (keys, source) in std::mem::take(&mut self.parked_moves) {
            self.send_move(keys, source, placement, round);
        }
    }

    fn grant(&mut self, outbox: &mut Outbox) {
        let locks = &mut self.locks;
        for index in 0..locks.len() {
            let (earlier, [lock, ..]) = locks.split_at_mut(index) else { unreachable!() };
            let is_apart =
                |other: &Lock| other.keys.as_ref().zip(lock.keys.as_ref()).is_some_and(|(a, b)| a.is_disjoint(b));
            if !lock.is_granted && earlier.iter().all(is_apart) {
                lock.is_granted = true;
                outbox.send_result(lock.owner, QueryResult::Done);
            }
        }
    }

    /// Gives a blocked move its ticket, or parks it while one of its keys is locked.
    pub fn send_move(&mut self, keys: Vec<Key>, source: usize, placement: &Placement, round: &mut Round) {
        if keys.iter().any(|key| self.contains(key.borrow())) {
            self.parked_moves.push((keys, source));
        } else {
            round.borrow(Transaction::new(placement, keys, Work::Move { source }), |owners| owners[source]);
        }
    }
}
