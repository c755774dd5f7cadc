//! Queues for keys, and loans of keys between shards.
//!
//! A key that a transaction needs has a queue of work, in ticket order. The transaction runs at its borrower once it
//! is first in the queues of all its keys. Since every queue has the same order, nothing deadlocks.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_collections::{Entry, hash};
use hawker_keyspace::{QueueRecord, ShardId};

use super::Shard;
use super::step::{AvailableKeys, BusyHook, Step};
use crate::base::ids::{CoreId, Ticket};
use crate::base::key::{Key, KeyRef, Map};
use crate::protocol::loan::{Loan, QueuedWork};
use crate::protocol::transaction::{TicketedTransaction, Transaction, Work};
use crate::protocol::waiters::KeyRegistrations;
use crate::state::core_state::CoreState;

#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyLocation {
    Home,
    Away,
    /// The key is borrowed from this shard.
    Borrowed(ShardId),
}

struct KeyQueue {
    location: KeyLocation,
    work: VecDeque<QueuedWork>,
    /// While the key is away, the number of the first turn that went with it.
    lent_number: u64,
}

/// A joint transaction at its borrower. Its keys may come before the transaction does.
#[derive(Default)]
struct PendingTransaction {
    ticketed: Option<TicketedTransaction>,
    granted_keys: usize,
}

#[derive(Default)]
pub(crate) struct KeyQueues {
    by_key: Map<Key, KeyQueue>,
    /// The queues for the shard's own keys, and the joint transactions that it has reached but not run.
    own: usize,
    transactions: Map<Ticket, PendingTransaction>,
    /// Keys whose first turn may be able to go on.
    ready: VecDeque<Key>,
}

impl KeyQueues {
    #[inline]
    pub fn has_unfinished_parts(&self) -> bool {
        self.own > 0
    }

    /// Whether the key is lent, borrowed or waited for.
    #[inline]
    pub fn contains(&self, key: KeyRef) -> bool {
        !self.by_key.is_empty() && self.by_key.contains_key(&key)
    }

    /// The lowest number of the unfinished work on the shard's own keys.
    pub fn oldest_own_number(&self) -> Option<u64> {
        let oldest = |queue: &KeyQueue| match queue.location {
            KeyLocation::Home => queue.work.front().map(QueuedWork::number),
            KeyLocation::Away => Some(queue.lent_number),
            KeyLocation::Borrowed(_) => None,
        };
        self.by_key.values().filter_map(oldest).min()
    }

    /// Whether no key is lent or borrowed.
    pub fn are_all_home(&self) -> bool {
        self.by_key.values().all(|queue| queue.location == KeyLocation::Home)
    }

    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty() && self.transactions.is_empty()
    }
}

impl Shard {
    /// Gives the transaction a turn on each of its keys that this shard owns.
    pub(crate) fn enqueue(
        &mut self,
        core: &mut CoreState,
        busy: &mut BusyHook,
        ticketed: TicketedTransaction,
        borrower: ShardId,
    ) {
        let (ticket, Transaction { keys, owners, .. }) = (ticketed.when.ticket, &*ticketed.transaction);
        for (key, _) in keys.iter().zip(owners).filter(|&(_, &owner)| owner == self.id) {
            let index = self.queues.by_key.get_index_of(key).unwrap_or_else(|| {
                self.queues.own += 1;
                self.queues.ready.push_back(key.clone());
                let queue = KeyQueue { location: KeyLocation::Home, work: VecDeque::new(), lent_number: 0 };
                self.queues.by_key.insert_full(key.clone(), queue).0
            });
            let queue = &mut self.queues.by_key[index];
            let is_alone = keys.len() == 1;
            queue.work.push_back(if is_alone {
                QueuedWork::Alone(ticketed.clone())
            } else {
                QueuedWork::Joint { ticket, borrower, granted: false }
            });
        }
        if borrower == self.id && keys.len() > 1 {
            self.queues.own += 1;
            // If none of the keys is this shard's own, all may be here already.
            self.note_arrival(core, busy, ticket, |pending| pending.ticketed = Some(ticketed));
        }
    }

    /// Takes in a key, borrowed or returned.
    pub(crate) fn accept(&mut self, core: &mut CoreState, loan: Loan) {
        let Loan { key, entry, record, waiters, work, log_number } = loan;
        if self.saving.is_logging() {
            core.log.wait_for(log_number);
            core.journal.effects.recent.note_write(hash(&key.name), log_number);
        }
        self.put_state(&key, entry, record, waiters);
        let owner = self.keyspace.placement.shard_of(&key.name);
        if owner == self.id {
            let queue = self.queues.by_key.get_mut(&key).expect("a lent key has a queue");
            assert!(queue.location == KeyLocation::Away, "a key comes home once");
            queue.location = KeyLocation::Home;
            for queued in work {
                let QueuedWork::Deferred(TicketedTransaction { transaction, .. }) = &queued else {
                    panic!("a key comes home with its work done")
                };
                let Work::Deferred(calls) = &transaction.work else { panic!("deferred work has calls") };
                core.stats.counters.script_calls_sent_home += calls.list.len() as u64;
                queue.work.push_front(queued);
            }
        } else {
            let earlier = self
                .queues
                .by_key
                .insert(key.clone(), KeyQueue { location: KeyLocation::Borrowed(owner), work, lent_number: 0 });
            assert!(earlier.is_none(), "a key is lent once at a time");
        }
        self.queues.ready.push_back(key);
    }

    /// Runs every turn that can run, lends the keys that are needed elsewhere, and sends borrowed keys home.
    #[inline]
    pub(crate) fn advance_queues(&mut self, core: &mut CoreState, busy: &mut BusyHook) {
        while let Some(key) = self.queues.ready.pop_front() {
            self.advance(core, busy, key);
        }
    }

    fn advance(&mut self, core: &mut CoreState, busy: &mut BusyHook, key: Key) {
        while let Some(queue) = self.queues.by_key.get_mut(&key).filter(|queue| queue.location != KeyLocation::Away) {
            let is_last_while_borrowed = queue.location != KeyLocation::Home && queue.work.len() == 1;
            match queue.work.front_mut() {
                None => return self.close_queue(core, key),
                Some(QueuedWork::Deferred(_)) if is_last_while_borrowed => return self.close_queue(core, key),
                Some(QueuedWork::Alone(_) | QueuedWork::Deferred(_)) => {
                    let Some(QueuedWork::Alone(ticketed) | QueuedWork::Deferred(ticketed)) = queue.work.pop_front()
                    else {
                        unreachable!()
                    };
                    if self.waits_for_disk(core, &ticketed) {
                        return self.queues.by_key[&key].work.push_front(QueuedWork::Alone(ticketed));
                    }
                    self.run_held(core, busy, &ticketed);
                }
                Some(QueuedWork::Joint { granted: true, .. }) => return,
                Some(&mut QueuedWork::Joint { borrower, .. }) if borrower != self.id => {
                    return self.lend(core, key, borrower);
                }
                Some(QueuedWork::Joint { ticket, granted, .. }) => {
                    *granted = true;
                    let ticket = *ticket;
                    return self.note_arrival(core, busy, ticket, |pending| pending.granted_keys += 1);
                }
            }
        }
    }

    /// Notes that a joint transaction or one of its keys has come, and runs the transaction if that was the last to.
    fn note_arrival(
        &mut self,
        core: &mut CoreState,
        busy: &mut BusyHook,
        ticket: Ticket,
        arrive: impl FnOnce(&mut PendingTransaction),
    ) {
        let pending = self.queues.transactions.entry(ticket).or_default();
        arrive(pending);
        let granted_keys = pending.granted_keys;
        let Some(ticketed) = pending.ticketed.take_if(|ticketed| ticketed.transaction.keys.len() == granted_keys)
        else {
            return;
        };
        if self.waits_for_disk(core, &ticketed) {
            return self.queues.transactions[&ticket].ticketed = Some(ticketed);
        }
        self.queues.transactions.swap_remove(&ticket);
        self.queues.own -= 1;
        self.run_held(core, busy, &ticketed);
        for key in &ticketed.transaction.keys {
            let queued = self.queues.by_key.get_mut(key).and_then(|queue| queue.work.pop_front());
            assert!(
                matches!(queued, Some(QueuedWork::Joint { ticket: first, .. }) if first == ticket),
                "a transaction runs in its turn"
            );
            self.queues.ready.push_back(key.clone());
        }
        for (key, calls) in core.scripts.deferred_calls.drain(..) {
            let queue = self.queues.by_key.get_mut(&key).expect("a script defers calls on the keys that it holds");
            let transaction = Arc::new(Transaction::new(&self.keyspace.placement, vec![key], Work::Deferred(calls)));
            queue.work.push_front(QueuedWork::Deferred(TicketedTransaction { when: ticketed.when, transaction }));
        }
    }

    /// Brings up again a transaction that is first in the queues of its keys, and has waited for the disk.
    pub(crate) fn retry_queued(&mut self, core: &mut CoreState, busy: &mut BusyHook, ticket: Ticket, keys: &[Key]) {
        match keys {
            [key] => self.queues.ready.push_back(key.clone()),
            _ => self.note_arrival(core, busy, ticket, |_| {}),
        }
    }

    fn run_held(&mut self, core: &mut CoreState, busy: &mut BusyHook, ticketed: &TicketedTransaction) {
        let (keyspace, waiters) = (std::slice::from_mut(&mut self.keyspace), std::slice::from_mut(&mut self.waiters));
        let available = AvailableKeys::Held(&ticketed.transaction.keys);
        Step::new(core, keyspace, waiters, ticketed.when, available).run_transaction(busy, &ticketed.transaction);
    }

    /// Sends a key away with all the work at the front of its queue that can run at this borrower.
    fn lend(&mut self, core: &mut CoreState, key: Key, borrower: ShardId) {
        let queue = self.queues.by_key.get_mut(&key).expect("the key has a queue");
        assert!(queue.location == KeyLocation::Home, "only the owner lends");
        (queue.location, queue.lent_number) = (KeyLocation::Away, queue.work[0].number());
        let is_for_another =
            |queued: &QueuedWork| matches!(queued, QueuedWork::Joint { borrower: other, .. } if *other != borrower);
        let staying = queue.work.split_off(queue.work.iter().position(is_for_another).unwrap_or(queue.work.len()));
        let work = std::mem::replace(&mut queue.work, staying);
        core.stats.counters.loans += 1;
        self.send_key(core, borrower, key, work);
    }

    fn send_key(&mut self, core: &mut CoreState, to: ShardId, key: Key, work: VecDeque<QueuedWork>) {
        let log_number =
            if self.saving.is_logging() { core.journal.effects.recent.last_write(hash(&key.name)) } else { 0 };
        core.outbox.reply_batch(CoreId::owner_of(to)).loans.push(Loan { log_number, ..self.take_state(key, work) });
    }

    fn close_queue(&mut self, core: &mut CoreState, key: Key) {
        let KeyQueue { location, work, .. } = self.queues.by_key.swap_remove(&key).expect("the key has a queue");
        match location {
            KeyLocation::Borrowed(owner) => self.send_key(core, owner, key, work),
            KeyLocation::Home | KeyLocation::Away => self.queues.own -= 1,
        }
    }

    fn take_state(&mut self, key: Key, work: VecDeque<QueuedWork>) -> Loan {
        let entry = self.keyspace.lend(key.db, &key.name);
        self.keyspace.reported_size.lent_bytes += entry.as_ref().map_or(0, Entry::heap_bytes) as i64;
        let record = self.keyspace.take_queue_record(key.db, &key.name);
        Loan { entry, record, waiters: self.waiters.take(&key), key, work, log_number: 0 }
    }

    fn put_state(
        &mut self,
        key: &Key,
        entry: Option<Entry>,
        record: Option<Box<QueueRecord>>,
        waiters: KeyRegistrations,
    ) {
        if let Some(record) = record {
            self.keyspace.put_queue_record(key.db, record);
        }
        if let Some(entry) = entry {
            self.keyspace.reported_size.lent_bytes -= entry.heap_bytes() as i64;
            self.keyspace.receive(key.db, entry);
        }
        self.waiters.put(key, waiters);
    }

    /// Hides the keys that came early for a later ticket from work on the whole shard.
    pub(crate) fn without_borrowed_keys(&mut self, work: impl FnOnce(&mut Shard)) {
        debug_assert!(!self.queues.has_unfinished_parts());
        let borrowed: Vec<Key> = self.queues.by_key.keys().cloned().collect();
        let hidden: Vec<Loan> = borrowed.into_iter().map(|key| self.take_state(key, VecDeque::new())).collect();
        work(self);
        hidden.into_iter().for_each(|loan| self.put_state(&loan.key, loan.entry, loan.record, loan.waiters));
    }
}
