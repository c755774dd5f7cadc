//! Queues for keys, and loans of keys between shards.
//!
//! A key that a transaction needs has a queue of turns, in ticket order. The transaction runs at its borrower once it
//! is first in the queues of all its keys. Since every queue has the same order, nothing deadlocks.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_collections::Entry;
use hawker_keyspace::ShardId;

use super::interests::KeyInterests;
use super::step::{AtHand, Step};
use super::{Job, Shard};
use crate::key::{Key, KeyRef, Map};
use crate::message::{Ticket, Transaction, Work};
use crate::site::Site;

enum Turn {
    /// A job that needs no other key, and so can run wherever this one is.
    Alone(Job),
    /// What a script has deferred. If nothing else is to be done with a borrowed key, this goes home with it.
    Deferred(Job),
    /// A job that needs several keys at its borrower. `granted` is set once this key is counted as ready for it.
    Joint { ticket: Ticket, borrower: ShardId, granted: bool },
}

impl Turn {
    fn number(&self) -> u64 {
        match self {
            Turn::Alone(job) | Turn::Deferred(job) => job.moment.ticket.number,
            Turn::Joint { ticket, .. } => ticket.number,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Home,
    Away,
    /// The key is borrowed from this shard.
    Visiting(ShardId),
}

struct Queue {
    place: Place,
    turns: VecDeque<Turn>,
    /// While the key is away, the number of the first turn that went with it.
    lent_number: u64,
}

/// A key's whole state. It is going home if it has no turns left but a deferred one.
pub(crate) struct Loan {
    key: Key,
    entry: Option<Entry>,
    interests: KeyInterests,
    turns: VecDeque<Turn>,
}

impl std::fmt::Display for Loan {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.turns.len() {
            0 => write!(f, "{} comes home", self.key),
            turns => write!(f, "{} is lent for {turns} turns", self.key),
        }
    }
}

/// A joint job at its borrower. Its keys may come before the job does.
#[derive(Default)]
struct Meeting {
    job: Option<Job>,
    granted_keys: usize,
}

#[derive(Default)]
pub(super) struct Queues {
    by_key: Map<Key, Queue>,
    /// The queues for the shard's own keys, and the joint jobs that it has reached but not run.
    own: usize,
    meetings: Map<Ticket, Meeting>,
    /// Keys whose first turn may be able to go on.
    stirred: VecDeque<Key>,
}

impl Queues {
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
        let oldest = |queue: &Queue| match queue.place {
            Place::Home => queue.turns.front().map(Turn::number),
            Place::Away => Some(queue.lent_number),
            Place::Visiting(_) => None,
        };
        self.by_key.values().filter_map(oldest).min()
    }

    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty() && self.meetings.is_empty()
    }
}

impl Shard {
    /// Gives the job a turn on each of its keys that this shard owns.
    pub(super) fn enqueue(&mut self, site: &mut Site, job: Job, borrower: ShardId) {
        let (ticket, Transaction { keys, owners, .. }) = (job.moment.ticket, &*job.transaction);
        for (key, _) in keys.iter().zip(owners).filter(|&(_, &owner)| owner == self.id) {
            let index = self.queues.by_key.get_index_of(key).unwrap_or_else(|| {
                self.queues.own += 1;
                self.queues.stirred.push_back(key.clone());
                let queue = Queue { place: Place::Home, turns: VecDeque::new(), lent_number: 0 };
                self.queues.by_key.insert_full(key.clone(), queue).0
            });
            let queue = &mut self.queues.by_key[index];
            let is_alone = keys.len() == 1;
            queue.turns.push_back(if is_alone {
                Turn::Alone(job.clone())
            } else {
                Turn::Joint { ticket, borrower, granted: false }
            });
        }
        if borrower == self.id && keys.len() > 1 {
            self.queues.own += 1;
            // If none of the keys is this shard's own, all may be here already.
            self.meet(site, ticket, |meeting| meeting.job = Some(job));
        }
    }

    /// Takes in a key, borrowed or returned.
    pub(super) fn accept(&mut self, site: &mut Site, loan: Loan) {
        let Loan { key, entry, interests, turns } = loan;
        self.put_state(&key, entry, interests);
        let owner = site.placement.shard_of(&key.name);
        if owner == self.id {
            let queue = self.queues.by_key.get_mut(&key).expect("a lent key has a queue");
            assert!(queue.place == Place::Away, "a key comes home once");
            queue.place = Place::Home;
            for turn in turns {
                let Turn::Deferred(Job { transaction, .. }) = &turn else {
                    panic!("a key comes home with its turns done")
                };
                let Work::Deferred(calls) = &transaction.work else { panic!("a deferred turn has calls") };
                site.stats.counters.script_calls_sent_home += calls.list.len() as u64;
                queue.turns.push_front(turn);
            }
        } else {
            let earlier =
                self.queues.by_key.insert(key.clone(), Queue { place: Place::Visiting(owner), turns, lent_number: 0 });
            assert!(earlier.is_none(), "a key is lent once at a time");
        }
        self.queues.stirred.push_back(key);
    }

    /// Runs every turn that can run, lends the keys that are needed elsewhere, and sends borrowed keys home.
    #[inline]
    pub(super) fn advance_queues(&mut self, site: &mut Site) {
        while let Some(key) = self.queues.stirred.pop_front() {
            self.advance(site, key);
        }
    }

    fn advance(&mut self, site: &mut Site, key: Key) {
        while let Some(queue) = self.queues.by_key.get_mut(&key).filter(|queue| queue.place != Place::Away) {
            let is_last_abroad = queue.place != Place::Home && queue.turns.len() == 1;
            match queue.turns.front_mut() {
                None => return self.close_queue(site, key),
                Some(Turn::Deferred(_)) if is_last_abroad => return self.close_queue(site, key),
                Some(Turn::Alone(_) | Turn::Deferred(_)) => {
                    let Some(Turn::Alone(job) | Turn::Deferred(job)) = queue.turns.pop_front() else { unreachable!() };
                    self.run_held(site, &job);
                }
                Some(Turn::Joint { granted: true, .. }) => return,
                Some(&mut Turn::Joint { borrower, .. }) if borrower != self.id => {
                    return self.lend(site, key, borrower);
                }
                Some(Turn::Joint { ticket, granted, .. }) => {
                    *granted = true;
                    let ticket = *ticket;
                    return self.meet(site, ticket, |meeting| meeting.granted_keys += 1);
                }
            }
        }
    }

    /// Notes that a joint job or one of its keys has come, and runs the job if that was the last to.
    fn meet(&mut self, site: &mut Site, ticket: Ticket, arrive: impl FnOnce(&mut Meeting)) {
        let meeting = self.queues.meetings.entry(ticket).or_default();
        arrive(meeting);
        let granted_keys = meeting.granted_keys;
        let Some(job) = meeting.job.take_if(|job| job.transaction.keys.len() == granted_keys) else { return };
        self.queues.meetings.swap_remove(&ticket);
        self.queues.own -= 1;
        self.run_held(site, &job);
        for key in &job.transaction.keys {
            let turn = self.queues.by_key.get_mut(key).and_then(|queue| queue.turns.pop_front());
            assert!(
                matches!(turn, Some(Turn::Joint { ticket: first, .. }) if first == ticket),
                "a job runs in its turn"
            );
            self.queues.stirred.push_back(key.clone());
        }
        for (key, calls) in site.deferred_calls.drain(..) {
            let queue = self.queues.by_key.get_mut(&key).expect("a script defers calls on the keys that it holds");
            let transaction = Arc::new(Transaction::new(site.placement, vec![key], Work::Deferred(calls)));
            queue.turns.push_front(Turn::Deferred(Job { moment: job.moment, transaction }));
        }
    }

    fn run_held(&mut self, site: &mut Site, job: &Job) {
        let (keyspace, interests) =
            (std::slice::from_mut(&mut self.keyspace), std::slice::from_mut(&mut self.interests));
        let at_hand = AtHand::Held(&job.transaction.keys);
        Step::new(site, keyspace, interests, job.moment, at_hand).run_transaction(&job.transaction);
    }

    /// Sends a key away with all the turns at the front of its queue that can run at this borrower.
    fn lend(&mut self, site: &mut Site, key: Key, borrower: ShardId) {
        let queue = self.queues.by_key.get_mut(&key).expect("the key has a queue");
        assert!(queue.place == Place::Home, "only the owner lends");
        (queue.place, queue.lent_number) = (Place::Away, queue.turns[0].number());
        let is_for_another = |turn: &Turn| matches!(turn, Turn::Joint { borrower: other, .. } if *other != borrower);
        let staying = queue.turns.split_off(queue.turns.iter().position(is_for_another).unwrap_or(queue.turns.len()));
        let turns = std::mem::replace(&mut queue.turns, staying);
        site.stats.counters.loans += 1;
        site.outbox.parcel(borrower).loans.push(self.take_state(key, turns));
    }

    fn close_queue(&mut self, site: &mut Site, key: Key) {
        let Queue { place, turns, .. } = self.queues.by_key.swap_remove(&key).expect("the key has a queue");
        match place {
            Place::Visiting(owner) => site.outbox.parcel(owner).loans.push(self.take_state(key, turns)),
            Place::Home | Place::Away => self.queues.own -= 1,
        }
    }

    fn take_state(&mut self, key: Key, turns: VecDeque<Turn>) -> Loan {
        let entry = self.keyspace.lend(key.db, &key.name);
        self.keyspace.weight.lent_bytes += entry.as_ref().map_or(0, Entry::heap_bytes) as i64;
        Loan { entry, interests: self.interests.take(&key), key, turns }
    }

    fn put_state(&mut self, key: &Key, entry: Option<Entry>, interests: KeyInterests) {
        if let Some(entry) = entry {
            self.keyspace.weight.lent_bytes -= entry.heap_bytes() as i64;
            self.keyspace.receive(key.db, entry);
        }
        self.interests.put(key, interests);
    }

    /// Hides the keys that came early for a later ticket from work on the whole shard.
    pub(super) fn without_visitors(&mut self, work: impl FnOnce(&mut Shard)) {
        debug_assert!(!self.queues.has_unfinished_parts());
        let visitors: Vec<Key> = self.queues.by_key.keys().cloned().collect();
        let hidden: Vec<Loan> = visitors.into_iter().map(|key| self.take_state(key, VecDeque::new())).collect();
        work(self);
        hidden.into_iter().for_each(|loan| self.put_state(&loan.key, loan.entry, loan.interests));
    }
}
