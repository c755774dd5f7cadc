//! Serving the waiters of the keys that a step has written.
//!
//! A blocked move whose target is not at hand stalls its key. A transaction with a new ticket then brings source and
//! target together, and the replies of those who fed the move are held back until it has run.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_collections::List;
use hawker_keyspace::{Destinations, ShardId, View};
use hawker_resp::{Reply, Written};

use super::holds::{Hold, Holds};
use super::interests::Waiters;
use super::step::Step;
use crate::claim::{Claimed, Wait};
use crate::key::{Key, KeyRef, Set};
use crate::log::WAKE_UPS;
use crate::message::{Answer, OpFlags, ReplyTo, Transaction, Work};

/// One transaction fetches the targets of at most this many movers.
const MOVES_AT_ONCE_MAX: usize = 64;

/// What is left to do after a step's commands.
#[derive(Default)]
pub(super) struct Aftermath {
    /// Keys to serve, in the order in which they were first written.
    ready: VecDeque<Key>,
    /// Keys that could serve a move whose target is not at hand.
    stalled: Set<Key>,
    /// The replies to served moves, and their targets.
    moved: Vec<(ReplyTo, Written)>,
    targets: Vec<Key>,
    /// The holds of earlier writers whose elements this step passes on.
    inherited: Holds,
    /// The step is the transaction that a stalled key asked for.
    is_resumed: bool,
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
        if self.site.key_locks.contains(source.borrow()) {
            let transaction = Transaction::new(self.site.placement, vec![source.clone()], Work::Move { source: 0 });
            return self.site.send_move(transaction);
        }
        let holds = self.waiters(source).pending_move.take().expect("the key has a pending move");
        let aftermath = self.aftermath();
        (aftermath.inherited, aftermath.is_resumed) = (holds, true);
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
        let Aftermath { stalled, moved, mut targets, inherited: mut holds, is_resumed, .. } =
            std::mem::take(self.aftermath());
        if stalled.is_empty() {
            moved.into_iter().for_each(|(reply_to, reply)| self.site.outbox.answer_detached(reply_to, reply));
            holds.into_iter().for_each(|hold| self.release(hold));
        } else {
            let ticket = self.moment.ticket;
            if answers > 0 {
                let parcel = self.site.outbox.parcel(coordinator);
                let own = parcel.answers.drain(own_end - answers..own_end);
                let replies = own.map(|answer| (answer.reply_to, answer.reply.detach(&parcel.bytes))).collect();
                holds.insert(Arc::new(Hold { ticket, replies }));
            }
            let movers = Arc::new(Hold { ticket, replies: moved });
            targets.sort_unstable();
            for (index, key) in stalled.iter().enumerate() {
                // A chain of moves hands its holds on whole, or each link would cost as much as all before it.
                let mut holds = if index + 1 == stalled.len() { std::mem::take(&mut holds) } else { holds.clone() };
                if targets.binary_search(key).is_ok() {
                    holds.insert(movers.clone());
                }
                self.defer_move(key, holds);
            }
            self.release(movers);
        }
        if is_resumed {
            self.site.gauges.deferred_moves.add(-1);
        }
        self.site.lap_ns();
    }

    /// Sends the replies of a hold, unless a pending move still has it.
    fn release(&mut self, hold: Arc<Hold>) {
        let Some(Hold { ticket, replies }) = Arc::into_inner(hold) else { return };
        if self.site.journal.effects.wanted.contains(Destinations::FILE) {
            self.site.log.wait_for(ticket.number);
        }
        replies.into_iter().for_each(|(reply_to, reply)| self.site.outbox.answer_detached(reply_to, reply));
    }

    /// Serves one key's waiters in turn, as far as it can.
    fn serve(&mut self, key: &Key) {
        // With the list out of the map, what the waiters do to the key finds it still marked, and does not queue it again.
        let Waiters { queue, minds_removal, .. } = self.waiters(key);
        let (mut list, minds_removal) = (std::mem::take(&mut queue.list), *minds_removal);
        let mut skipped = Vec::new();
        self.aftermath().stalled.swap_remove(key);
        let earlier_moves = self.aftermath().moved.len();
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
            let target = wait.request.target().map(|name| KeyRef { db: key.db, name });
            if target.is_some_and(|target| !self.is_at_hand(target) || self.site.key_locks.contains(target)) {
                skipped.push(wait);
                self.aftermath().stalled.insert(key.clone());
                break;
            }
            // Claim before popping: the timer or another key may have ended this wait on another core.
            if wait.claim.win() {
                self.serve_one(key, &wait);
            }
        }
        self.read_journal(Default::default(), self.site.core);
        if self.aftermath().moved.len() > earlier_moves
            && let Some(earlier_writers) = self.waiters(key).pending_move.clone()
        {
            self.aftermath().inherited.merge(earlier_writers);
        }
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
        let mut reply = Reply::detachable(&mut parcel.bytes, wait.protocol, None);
        let mark = reply.mark();
        if let Err(error) = wait.request.serve(&mut view, &key.name, &mut reply) {
            reply.rewind(mark);
            reply.error(&error);
            site.stats.record_failure(wait.command, &error);
        } else if wait.tracks_reads && site.table[wait.command].flags.contains(hawker_commands::Flags::READONLY) {
            view.record_read(&key.name);
        }
        let reply = reply.finish();
        if let Some(name) = wait.request.target() {
            let reply = reply.detach(&parcel.bytes);
            parcel.bytes.truncate(start);
            let aftermath = self.aftermath();
            aftermath.moved.push((wait.reply_to, reply));
            aftermath.targets.push(KeyRef { db: key.db, name }.into());
        } else {
            parcel.answers.push(Answer { reply_to: wait.reply_to, reply });
        }
        self.site.end_unusual_op();
        self.read_journal(wait.client, wait.reply_to.core);
    }

    /// Makes sure that a transaction will serve this stalled key, and makes the holds wait for it.
    fn defer_move(&mut self, source: &Key, mut holds: Holds) {
        let elements = self.view(source.db).peek_object::<List>(&source.name).ok().flatten().map_or(1, List::len);
        let Waiters { queue, pending_move, .. } = self.waiters(source);
        let oldest = queue.list.iter().find(|wait| wait.request.target().is_some()).map(|wait| wait.ticket);
        let mut keys = Vec::new();
        if pending_move.is_none() {
            let targets = queue.list.iter().filter_map(|wait| wait.request.target());
            let targets = targets.take(elements.min(MOVES_AT_ONCE_MAX)).map(|name| KeyRef { db: source.db, name });
            keys.extend(targets.chain([source.borrow()]).map(Key::from));
            keys.sort_unstable();
            keys.dedup();
        }
        let too_old = holds.take_up_to(oldest);
        pending_move.get_or_insert_default().merge(holds);
        too_old.into_iter().for_each(|hold| self.release(hold));
        if let Ok(index) = keys.binary_search(source) {
            let site = &mut *self.site;
            site.stats.counters.deferred_moves += 1;
            site.gauges.deferred_moves.add(1);
            site.send_move(Transaction::new(site.placement, keys, Work::Move { source: index }));
        }
    }
}
