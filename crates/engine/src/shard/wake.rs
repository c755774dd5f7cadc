//! Serving the waiters of the keys that a step has written.
//!
//! A blocked move whose target is on another shard, or is lent, cannot be served at once. A transaction with a new ticket then brings source and
//! target together, and the replies of those who fed the move are held back until it has run.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_collections::List;
use hawker_keyspace::{Destinations, View};
use hawker_resp::{Reply, Written};

use super::step::Step;
use crate::base::ids::{CoreId, ReplyTo};
use crate::base::key::{Key, KeyRef, Set};
use crate::base::log::WAKE_UPS;
use crate::protocol::held_replies::{HeldReplies, HeldReplySet};
use crate::protocol::message::Answer;
use crate::protocol::op::OpFlags;
use crate::protocol::wait::{Claimed, Wait};
use crate::protocol::waiters::Waiters;

/// One transaction fetches the targets of at most this many movers.
const MOVES_AT_ONCE_MAX: usize = 64;

/// What is left to do after a step's commands.
#[derive(Default)]
pub(crate) struct ReadyKeys {
    /// Keys to serve, in the order in which they were first written.
    ready: VecDeque<Key>,
    /// Keys that could serve a move whose target is not available.
    stalled: Set<Key>,
    /// The replies to served moves, and their targets.
    moved: Vec<(ReplyTo, Written)>,
    targets: Vec<Key>,
    /// The holds of earlier writers whose elements this step passes on.
    inherited: HeldReplySet,
    /// The step is the transaction that a stalled key asked for.
    is_resumed: bool,
}

impl Step<'_> {
    #[inline]
    pub fn mark_ready(&mut self, key: KeyRef) {
        let all = &mut self.waiters_of(key.name).blocked;
        if !all.is_empty()
            && let Some(waiters) = all.get_mut(&key)
            && !std::mem::replace(&mut waiters.is_ready, true)
        {
            self.ready_keys().ready.push_back(key.into());
        }
    }

    /// Begins the transaction that a stalled key asked for.
    pub fn resume_move(&mut self, source: &Key) {
        if self.core.key_locks.contains(source.borrow()) {
            let core = &mut *self.core;
            return core.key_locks.send_move(vec![source.clone()], 0, &core.placement, &mut core.round);
        }
        let holds = self.blocked_on(source).pending_move.take().expect("the key has a pending move");
        let ready_keys = self.ready_keys();
        (ready_keys.inherited, ready_keys.is_resumed) = (holds, true);
        self.mark_ready(source.borrow());
    }

    /// Ends the step. Its own replies are the last `answers` in the reply batch for `coordinator`.
    #[inline(always)]
    pub fn conclude(&mut self, coordinator: CoreId, answers: usize) {
        if self.ready_keys.is_some() {
            self.wake(coordinator, answers);
        }
    }

    fn ready_keys(&mut self) -> &mut ReadyKeys {
        self.ready_keys.get_or_insert_default()
    }

    fn blocked_on(&mut self, key: &Key) -> &mut Waiters {
        self.waiters_of(&key.name).blocked.get_mut(key).expect("the key has waiters")
    }

    fn wake(&mut self, coordinator: CoreId, answers: usize) {
        self.core.journal.effects.stamp.order = WAKE_UPS;
        let own_end = self.core.outbox.open_reply_batch(coordinator).map_or(0, |reply_batch| reply_batch.answers.len());
        while let Some(key) = self.ready_keys().ready.pop_front() {
            self.serve(&key);
        }
        let ReadyKeys { stalled, moved, mut targets, inherited: mut holds, is_resumed, .. } =
            std::mem::take(self.ready_keys());
        if stalled.is_empty() {
            moved.into_iter().for_each(|(reply_to, reply)| self.core.outbox.answer_detached(reply_to, reply));
            holds.into_iter().for_each(|hold| self.release(hold));
        } else {
            let ticket = self.when.ticket;
            if answers > 0 {
                let reply_batch = self.core.outbox.reply_batch(coordinator);
                let own = reply_batch.answers.drain(own_end - answers..own_end);
                let replies = own.map(|answer| (answer.reply_to, answer.reply.detach(&reply_batch.bytes))).collect();
                holds.insert(Arc::new(HeldReplies { ticket, replies }));
            }
            let movers = Arc::new(HeldReplies { ticket, replies: moved });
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
            self.core.gauges.deferred_moves.add(-1);
        }
        self.core.lap_ns();
    }

    /// Sends the replies of a hold, unless a pending move still has it.
    fn release(&mut self, hold: Arc<HeldReplies>) {
        let Some(HeldReplies { ticket, replies }) = Arc::into_inner(hold) else { return };
        if self.core.journal.effects.wanted.contains(Destinations::FILE) {
            self.core.log.wait_for(ticket.number);
        }
        replies.into_iter().for_each(|(reply_to, reply)| self.core.outbox.answer_detached(reply_to, reply));
    }

    /// Serves one key's waiters in turn, as far as it can.
    fn serve(&mut self, key: &Key) {
        // With the list out of the map, what the waiters do to the key finds it still marked, and does not queue it again.
        let Waiters { queue, minds_removal, .. } = self.blocked_on(key);
        let (mut list, minds_removal) = (std::mem::take(&mut queue.list), *minds_removal);
        let mut skipped = Vec::new();
        self.ready_keys().stalled.swap_remove(key);
        let earlier_moves = self.ready_keys().moved.len();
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
            if target.is_some_and(|target| !self.is_available(target) || self.core.key_locks.contains(target)) {
                skipped.push(wait);
                self.ready_keys().stalled.insert(key.clone());
                break;
            }
            // Claim before popping: the timer or another key may have ended this wait on another core.
            if wait.claim.win() && !(self.core.is_in_cluster() && self.redirect_waiter(key, &wait)) {
                self.serve_one(key, &wait);
            }
        }
        self.read_journal(Default::default(), self.core.id);
        if self.ready_keys().moved.len() > earlier_moves
            && let Some(earlier_writers) = self.blocked_on(key).pending_move.clone()
        {
            self.ready_keys().inherited.merge(earlier_writers);
        }
        skipped.into_iter().rev().for_each(|wait| list.push_front(wait));
        let waiters = self.blocked_on(key);
        (waiters.queue.list, waiters.is_ready) = (list, false);
        if waiters.is_unused() {
            self.waiters_of(&key.name).blocked.swap_remove(key);
        }
    }

    fn serve_one(&mut self, key: &Key, wait: &Wait) {
        let core = &mut *self.core;
        core.apply_op_overrides(wait.command, OpFlags::empty());
        let mut view = View::new(self.keyspaces, &mut core.journal, wait.db, self.now_us / 1000);
        let reply_batch = core.outbox.reply_batch(wait.reply_to.core);
        let start = reply_batch.bytes.len();
        let mut reply = Reply::detachable(&mut reply_batch.bytes, wait.protocol, None);
        let mark = reply.mark();
        if let Err(error) = wait.request.serve(&mut view, &key.name, &mut reply) {
            reply.rewind(mark);
            reply.error(&error);
            core.stats.record_failure(wait.command, &error);
        } else if wait.tracks_reads && core.table[wait.command].flags.contains(hawker_commands::Flags::READONLY) {
            view.record_read(&key.name);
        }
        let reply = reply.finish();
        if let Some(name) = wait.request.target() {
            let reply = reply.detach(&reply_batch.bytes);
            reply_batch.bytes.truncate(start);
            let ready_keys = self.ready_keys();
            ready_keys.moved.push((wait.reply_to, reply));
            ready_keys.targets.push(KeyRef { db: key.db, name }.into());
        } else {
            reply_batch.answers.push(Answer { reply_to: wait.reply_to, reply });
        }
        self.core.clear_op_overrides();
        self.read_journal(wait.client, wait.reply_to.core);
    }

    /// Makes sure that a transaction will serve this stalled key, and makes the holds wait for it.
    fn defer_move(&mut self, source: &Key, mut holds: HeldReplySet) {
        let elements = self.view(source.db).peek_object::<List>(&source.name).ok().flatten().map_or(1, List::len);
        let Waiters { queue, pending_move, .. } = self.blocked_on(source);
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
            let core = &mut *self.core;
            core.stats.counters.deferred_moves += 1;
            core.gauges.deferred_moves.add(1);
            core.key_locks.send_move(keys, index, &core.placement, &mut core.round);
        }
    }
}
