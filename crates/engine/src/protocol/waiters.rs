//! The clients that wait for one key or watch it. They travel with the key when it is lent.

use std::collections::VecDeque;
use std::sync::Arc;

use super::held_replies::HeldReplySet;
use super::wait::{Claimed, Wait, Watch};

/// Registrations on one key, oldest first.
pub(crate) struct Registrations<T> {
    pub list: VecDeque<Arc<T>>,
    len_when_pruned: usize,
}

impl<T> Default for Registrations<T> {
    fn default() -> Self {
        Registrations { list: VecDeque::new(), len_when_pruned: 0 }
    }
}

impl<T: Claimed> Registrations<T> {
    pub fn add(&mut self, item: &Arc<T>) {
        // A command may name a key twice.
        if self.list.back().is_some_and(|last| Arc::ptr_eq(last, item)) {
            return;
        }
        if self.list.len() >= 2 * self.len_when_pruned.max(2) {
            self.prune();
        }
        self.list.push_back(item.clone());
    }

    pub fn prune(&mut self) {
        self.list.retain(|item| !item.is_spent());
        self.len_when_pruned = self.list.len();
        self.list.shrink_to(4 * self.len_when_pruned.max(2));
    }

    /// Drops the spent ones at the front, and tells whether that leaves none.
    pub fn trim(&mut self) -> bool {
        while self.list.front().is_some_and(|item| item.is_spent()) {
            self.list.pop_front();
        }
        self.list.is_empty()
    }

    pub fn live(&self) -> impl Iterator<Item = &Arc<T>> {
        self.list.iter().filter(|item| !item.is_spent())
    }
}

#[derive(Default)]
pub(crate) struct Waiters {
    pub queue: Registrations<Wait>,
    /// Some waiter, now or earlier, could be ended by the key's removal.
    pub minds_removal: bool,
    /// Some waiter, now or earlier, could be served without a write to the key.
    pub minds_time: bool,
    /// The running step has noted that this key is to be served.
    pub is_ready: bool,
    /// A transaction is on its way to serve a move, and these replies wait for it.
    pub pending_move: Option<HeldReplySet>,
}

impl Waiters {
    pub fn is_unused(&self) -> bool {
        self.queue.list.is_empty() && self.pending_move.is_none()
    }
}

/// What travels with a lent key.
pub(crate) struct KeyRegistrations {
    pub waiters: Option<Waiters>,
    pub watchers: Option<Registrations<Watch>>,
}
