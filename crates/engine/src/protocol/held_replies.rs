//! Replies that wait for blocked moves: a pusher is answered only after the clients that it fed.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_resp::Written;

use crate::base::ids::{ReplyTo, Ticket};

/// Replies that are sent when the last pending move that holds them has run.
pub(crate) struct HeldReplies {
    /// The replies wait only for waiters older than this, or a ring of movers would starve them.
    pub ticket: Ticket,
    pub replies: Vec<(ReplyTo, Written)>,
}

/// A set of them, in ticket order.
#[derive(Clone, Default)]
pub(crate) struct HeldReplySet(VecDeque<Arc<HeldReplies>>);

impl HeldReplySet {
    pub fn insert(&mut self, hold: Arc<HeldReplies>) {
        let place = self.0.partition_point(|other| other.ticket <= hold.ticket);
        let mut of_its_ticket = self.0.range(..place).rev().take_while(|other| other.ticket == hold.ticket);
        if !of_its_ticket.any(|other| Arc::ptr_eq(other, &hold)) {
            self.0.insert(place, hold);
        }
    }

    /// It costs by the smaller of the two sets.
    pub fn merge(&mut self, mut other: HeldReplySet) {
        if other.0.len() > self.0.len() {
            std::mem::swap(self, &mut other);
        }
        other.0.into_iter().for_each(|hold| self.insert(hold));
    }

    /// Takes out those that do not wait for a waiter with this ticket. With no waiter, that is all of them.
    pub fn take_up_to(&mut self, waiter: Option<Ticket>) -> Vec<Arc<HeldReplies>> {
        let count = self.0.partition_point(|hold| waiter.is_none_or(|waiter| hold.ticket <= waiter));
        self.0.drain(..count).collect()
    }
}

impl IntoIterator for HeldReplySet {
    type Item = Arc<HeldReplies>;
    type IntoIter = std::collections::vec_deque::IntoIter<Arc<HeldReplies>>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
