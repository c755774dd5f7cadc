//! The keys that MIGRATE is sending to another server. Nothing may write them until it has heard back.
//!
//! Every core has a copy, and numbered letters keep the copies alike. A coordinator holds back the commands that would
//! write a locked key, and a shard puts off the blocked moves that would. All other work carries on.

use std::sync::Arc;

use hawker_commands::{Flags, Reach, Route, Row};
use hawker_keyspace::DbIndex;
use hawker_resp::Args;

use crate::Restrictions;
use crate::key::{Key, KeyRef, Set, for_each_key};
use crate::message::{ReplyTo, Transaction, Work};
use crate::scripts::{self, split_arguments};
use crate::site::Site;
use crate::survey::Report;

struct Lock {
    keys: Arc<Set<Key>>,
    owner: ReplyTo,
    /// No earlier lock has one of its keys, and its owner has been told.
    is_granted: bool,
}

#[derive(Default)]
pub(crate) struct KeyLocks {
    /// Oldest first.
    locks: Vec<Lock>,
    /// The blocked moves that wait for a lock to go.
    parked_moves: Vec<Transaction>,
}

impl KeyLocks {
    #[inline]
    pub fn contains(&self, key: KeyRef) -> bool {
        self.locks.iter().any(|lock| lock.keys.contains(&key))
    }
}

impl Site {
    /// The owner gets a report once the keys are its own.
    pub fn lock_keys(&mut self, keys: Arc<Set<Key>>, owner: ReplyTo) {
        self.key_locks.locks.push(Lock { keys, owner, is_granted: false });
        self.grant_locks();
    }

    pub fn unlock_keys(&mut self, owner: ReplyTo) {
        self.key_locks.locks.retain(|lock| lock.owner != owner);
        self.grant_locks();
        std::mem::take(&mut self.key_locks.parked_moves).into_iter().for_each(|parked| self.send_move(parked));
    }

    fn grant_locks(&mut self) {
        let locks = &mut self.key_locks.locks;
        self.restrictions.set(Restrictions::KEYS_LOCKED, !locks.is_empty());
        for index in 0..locks.len() {
            let (earlier, [lock, ..]) = locks.split_at_mut(index) else { unreachable!() };
            if !lock.is_granted && earlier.iter().all(|other| other.keys.is_disjoint(&lock.keys)) {
                lock.is_granted = true;
                self.outbox.parcel(lock.owner.core).reports.push((lock.owner, Report::Done));
            }
        }
    }

    /// Gives a blocked move its ticket, or parks it while one of its keys is locked.
    pub fn send_move(&mut self, transaction: Transaction) {
        let Work::Move { source } = transaction.work else { panic!("it is a move") };
        if transaction.keys.iter().any(|key| self.key_locks.contains(key.borrow())) {
            self.key_locks.parked_moves.push(transaction);
        } else {
            let borrower = transaction.owners[source];
            self.round.borrow(transaction, borrower);
        }
    }

    /// Whether a request might write a locked key.
    pub fn is_locked_out(&mut self, row: &Row, db: DbIndex, args: Args) -> bool {
        if self.key_locks.locks.is_empty() || !self.flags_of(row, args).intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        {
            return false;
        }
        let script = row.runs_script().then(|| self.scripts.find(row, args).zip(split_arguments(row, args).ok()));
        let strays =
            |(script, (keys, _)): (&Arc<_>, _)| scripts::Reach::of(self, script, keys) != scripts::Reach::DeclaredKeys;
        if script.flatten().is_some_and(strays) || matches!(row.route, Route::EveryShard(_)) {
            return true;
        }
        let mut is_locked = row.reach_of(args) == Reach::AnyKey;
        for_each_key(row, db, args, self.config.databases, |key| is_locked |= self.key_locks.contains(key));
        is_locked
    }
}
