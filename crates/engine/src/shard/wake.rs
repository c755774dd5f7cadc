//! Serving the waiters of the keys that a step has written.
//!
//! A blocked move whose target is not at hand stalls its key. A transaction with a new ticket then brings source and
//! target together, and the replies of those who fed the move are held back until it has run.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_collections::List;
use hawker_keyspace::{Destinations, ShardId, View};
use hawker_resp::Reply;
use smallvec::SmallVec;

use super::interests::Waiters;
use super::step::Step;
use crate::claim::{Claimed, Wait};
use crate::key::{Key, KeyRef};
use crate::log::WAKE_UPS;
use crate::message::{Answer, OpFlags, ReplyTo, Ticket, Transaction, Work};

/// One transaction fetches the targets of at most this many movers.
const MOVES_AT_ONCE_MAX: usize = 64;

/// Replies that are sent when the last pending move that holds them has run.
pub(super) struct Hold {
    /// The replies wait only for waiters older than this, or a ring of movers would starve them.
    ticket: Ticket,
    replies: Vec<(ReplyTo, Vec<u8>)>,
}

/// What is left to do after a step's commands.
#[derive(Default)]
pub(super) struct Aftermath {
    /// Keys to serve, in the order in which they were first written.
    ready: VecDeque<Key>,
    /// Keys that could serve a move whose target is not at hand.
    stalled: SmallVec<[Key; 1]>,
    /// The replies to served moves, and their targets.
    moved: Vec<(ReplyTo, Vec<u8>)>,
    targets: SmallVec<[Key; 1]>,
    /// The holds of earlier writers whose elements this step passes on.
    inherited: Vec<Arc<Hold>>,
}

impl Step<'_> {
    #[inline]
    pub fn mark_ready(&mut self, key: KeyRef) {
        let all = &mut self.interests_of(key.name).waiters;
        if !all.is_empty()
            && let Some(waiters) = all.get_mut(&key)
            && !std::mem::replace(&mut waiters.is_ready, true)
        {
            self.aftermath().ready.push_back(key.into());
        }
    }

    /// Begins the transaction that a stalled key asked for.
    pub fn resume_move(&mut self, source: &Key) {
        let holds = self.waiters(source).pending_move.take().expect("the key has a pending move");
        self.aftermath().inherited = holds;
        self.mark_ready(source.borrow());
    }

    /// Ends the step. Its own replies are the last `answers` in the parcel for `coordinator`.
    #[inline]
    pub fn conclude(&mut self, coordinator: ShardId, answers: usize) {
        if self.aftermath.is_some() {
            self.wake(coordinator, answers);
        }
    }

    fn aftermath(&mut self) -> &mut Aftermath {
        self.aftermath.get_or_insert_default()
    }

    fn waiters(&mut self, key: &Key) -> &mut Waiters {
        self.interests_of(&key.name).waiters.get_mut(key).expect("the key has waiters")
    }

    fn wake(&mut self, coordinator: ShardId, answers: usize) {
        self.site.journal.effects.stamp.order = WAKE_UPS;
        let own_end = self.site.outbox.open_parcel(coordinator).map_or(0, |parcel| parcel.answers.len());
        while let Some(key) = self.aftermath().ready.pop_front() {
            self.serve(&key);
        }
        let Aftermath { stalled, moved, targets, inherited: mut holds, .. } = std::mem::take(self.aftermath());
        if stalled.is_empty() {
            moved.iter().for_each(|(reply_to, reply)| self.answer(*reply_to, reply));
        } else {
            let ticket = self.moment.ticket;
            if answers > 0 {
                let parcel = self.site.outbox.parcel(coordinator);
                let own = parcel.answers.drain(own_end - answers..own_end);
                let replies = own.map(|answer| (answer.reply_to, parcel.bytes[answer.bytes].to_vec())).collect();
                holds.push(Arc::new(Hold { ticket, replies }));
            }
            let movers = Arc::new(Hold { ticket, replies: moved });
            for key in &stalled {
                let fed_by_movers = targets.contains(key).then_some(&movers);
                self.defer_move(key, holds.iter().chain(fed_by_movers));
            }
            holds.push(movers);
        }
        for hold in holds.into_iter().filter_map(Arc::into_inner) {
            if self.site.journal.effects.wanted.contains(Destinations::FILE) {
                self.site.log.wait_for(hold.ticket.number);
            }
            hold.replies.iter().for_each(|(reply_to, reply)| self.answer(*reply_to, reply));
        }
        self.site.lap_ns();
    }

    /// Serves one key's waiters in turn, as far as it can.
    fn serve(&mut self, key: &Key) {
        // With the list out of the map, what the waiters do to the key finds it still marked, and does not queue it again.
        let Waiters { queue, minds_removal, .. } = self.waiters(key);
        let (mut list, minds_removal) = (std::mem::take(&mut queue.list), *minds_removal);
        let mut skipped = Vec::new();
        self.aftermath().stalled.retain(|stalled| stalled != key);
        while let Some(wait) = list.pop_front() {
            if wait.is_spent() {
                continue;
            }
            if !wait.request.is_ready(&mut self.view(key.db), &key.name) {
                skipped.push(wait);
                if minds_removal || self.view(key.db).peek(&key.name).is_some() {
                    continue;
                }
                break;
            }
            if wait.request.target().is_some_and(|name| !self.is_at_hand(KeyRef { db: key.db, name })) {
                skipped.push(wait);
                self.aftermath().stalled.push(key.clone());
                break;
            }
            // Claim before popping: the timer or another key may have ended this wait on another core.
            if wait.claim.win() {
                self.serve_one(key, &wait);
            }
        }
        self.read_journal(Default::default(), self.site.core);
        skipped.into_iter().rev().for_each(|wait| list.push_front(wait));
        let waiters = self.waiters(key);
        (waiters.queue.list, waiters.is_ready) = (list, false);
        if waiters.is_unused() {
            self.interests_of(&key.name).waiters.swap_remove(key);
        }
    }

    fn serve_one(&mut self, key: &Key, wait: &Wait) {
        let site = &mut *self.site;
        site.begin_unusual_op(wait.command, OpFlags::empty());
        let mut view = View::new(self.keyspaces, site.placement, &mut site.journal, wait.db, self.now_us / 1000);
        let parcel = site.outbox.parcel(wait.reply_to.core);
        let start = parcel.bytes.len();
        let mut reply = Reply::new(&mut parcel.bytes, wait.protocol);
        let mark = reply.mark();
        if let Err(error) = wait.request.serve(&mut view, &key.name, &mut reply) {
            reply.rewind(mark);
            reply.error(&error);
            site.stats.record_failure(wait.command, &error);
        } else if wait.tracks_reads && site.table[wait.command].flags.contains(hawker_commands::Flags::READONLY) {
            view.record_read(&key.name);
        }
        if let Some(name) = wait.request.target() {
            let reply = parcel.bytes.drain(start..).collect();
            let earlier_writers = self.waiters(key).pending_move.clone().unwrap_or_default();
            let aftermath = self.aftermath();
            aftermath.moved.push((wait.reply_to, reply));
            aftermath.targets.push(KeyRef { db: key.db, name }.into());
            aftermath.inherited.extend(earlier_writers);
        } else {
            parcel.answers.push(Answer { reply_to: wait.reply_to, bytes: start..parcel.bytes.len() });
        }
        self.site.end_unusual_op();
        self.read_journal(wait.client, wait.reply_to.core);
    }

    /// Makes sure that a transaction will serve this stalled key, and makes the holds wait for it.
    fn defer_move<'h>(&mut self, source: &Key, holds: impl Iterator<Item = &'h Arc<Hold>>) {
        let elements = self.view(source.db).peek_object::<List>(&source.name).ok().flatten().map_or(1, List::len);
        let Waiters { queue, pending_move, .. } = self.waiters(source);
        let oldest = queue.list.iter().find(|wait| wait.request.target().is_some()).map(|wait| wait.ticket);
        let mut keys = Vec::new();
        if pending_move.is_none() {
            keys.push(source.clone());
            let targets = queue.list.iter().filter_map(|wait| wait.request.target());
            for name in targets.take(elements.min(MOVES_AT_ONCE_MAX)) {
                let target = Key::from(KeyRef { db: source.db, name });
                if !keys.contains(&target) {
                    keys.push(target);
                }
            }
        }
        let held = pending_move.get_or_insert_default();
        for hold in holds.filter(|hold| oldest.is_some_and(|oldest| oldest < hold.ticket)) {
            // Holds come mostly in ticket order, so the search for a repeat is short.
            let place = held.partition_point(|other| other.ticket < hold.ticket);
            if !held[place..]
                .iter()
                .take_while(|other| other.ticket == hold.ticket)
                .any(|other| Arc::ptr_eq(other, hold))
            {
                held.insert(place, hold.clone());
            }
        }
        if !keys.is_empty() {
            let site = &mut *self.site;
            site.stats.counters.deferred_moves += 1;
            site.round
                .borrow(Transaction::new(site.placement, keys, Work::Move), site.placement.shard_of(&source.name));
        }
    }
}
