//! Who waits for a key, and who watches it.
//!
//! A registration whose claim was won elsewhere is not removed by a message. It is dropped when its key is next served,
//! when its list has doubled, or by the sweep: constant time each, on average. Every new key moves the sweep on, so spent
//! registrations never outgrow the live ones by much, however fast they are made.

use std::collections::VecDeque;
use std::sync::Arc;

use super::holds::Holds;
use crate::claim::{Claimed, Wait, Watch};
use crate::key::{Key, KeyRef, Map};

/// About how many registrations one sweep looks at, among the waiters and again among the watchers.
const SWEEP_BUDGET: usize = 20_000;

/// How many other keys a new one looks at. A long name looks at more, since the bound is in bytes.
fn keys_swept_by(key: KeyRef) -> usize {
    3 + key.name.len() / 64
}

/// Registrations on one key, oldest first.
pub(super) struct Registrations<T> {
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

    fn prune(&mut self) {
        self.list.retain(|item| !item.is_spent());
        self.len_when_pruned = self.list.len();
        self.list.shrink_to(4 * self.len_when_pruned.max(2));
    }

    /// Drops the spent ones at the front, and tells whether that leaves none.
    fn trim(&mut self) -> bool {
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
pub(super) struct Waiters {
    pub queue: Registrations<Wait>,
    /// Some waiter, now or earlier, could be ended by the key's removal.
    pub minds_removal: bool,
    /// Some waiter, now or earlier, could be served without a write to the key.
    minds_time: bool,
    /// The running step has noted that this key is to be served.
    pub is_ready: bool,
    /// A transaction is on its way to serve a move, and these replies wait for it.
    pub pending_move: Option<Holds>,
}

impl Waiters {
    pub fn is_unused(&self) -> bool {
        self.queue.list.is_empty() && self.pending_move.is_none()
    }
}

/// What travels with a lent key.
pub(super) struct KeyInterests {
    waiters: Option<Waiters>,
    watchers: Option<Registrations<Watch>>,
}

#[derive(Default)]
pub(super) struct Interests {
    pub waiters: Map<Key, Waiters>,
    pub watchers: Map<Key, Registrations<Watch>>,
    /// Some key may have a waiter that minds the time.
    pub minds_time: bool,
    /// Where the periodic sweep goes on, and where that of the next new key does.
    next_waiters: usize,
    next_watchers: usize,
    next_new_waiters: usize,
    next_new_watchers: usize,
}

impl Interests {
    /// Whether the key may have a waiter or a watcher.
    pub fn concern(&self, key: KeyRef) -> bool {
        self.waiters.contains_key(&key) || self.watchers.contains_key(&key)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiters.is_empty() && self.watchers.is_empty()
    }

    pub fn add_waiter(&mut self, key: KeyRef, wait: &Arc<Wait>) {
        let index = self.waiters.get_index_of(&key);
        let index = index.unwrap_or_else(|| {
            // A key that is marked ready has to be there when the step serves it.
            let is_forgotten = |waiters: &mut Waiters| !waiters.is_ready && waiters.queue.trim() && waiters.is_unused();
            sweep(&mut self.waiters, &mut self.next_new_waiters, keys_swept_by(key), |it| (0, is_forgotten(it)));
            self.waiters.insert_full(key.into(), Waiters::default()).0
        });
        let waiters = &mut self.waiters[index];
        waiters.minds_removal |= wait.request.ends_when_key_is_gone();
        waiters.minds_time |= wait.request.may_end_with_time();
        self.minds_time |= waiters.minds_time;
        waiters.queue.add(wait);
    }

    pub fn add_watcher(&mut self, key: &Key, watch: &Arc<Watch>) {
        sweep(&mut self.watchers, &mut self.next_new_watchers, keys_swept_by(key.borrow()), |it| (0, it.trim()));
        self.watchers.entry(key.clone()).or_default().add(watch);
    }

    /// The keys whose waiters might be served although nothing was written.
    pub fn keys_minding_time(&mut self) -> Vec<Key> {
        let keys = self.waiters.iter().filter(|(_, waiters)| waiters.minds_time);
        let keys: Vec<_> = keys.map(|(key, _)| key.clone()).collect();
        self.minds_time = !keys.is_empty();
        keys
    }

    /// Makes the EXEC of everybody who watches this key fail.
    #[inline]
    pub fn disturb_watchers(&mut self, key: KeyRef) {
        if !self.watchers.is_empty()
            && let Some(watchers) = self.watchers.swap_remove(&key)
        {
            watchers.list.iter().for_each(|watch| _ = watch.claim.win());
        }
    }

    pub fn take(&mut self, key: &Key) -> KeyInterests {
        KeyInterests { waiters: self.waiters.swap_remove(key), watchers: self.watchers.swap_remove(key) }
    }

    pub fn put(&mut self, key: &Key, interests: KeyInterests) {
        self.minds_time |= interests.waiters.as_ref().is_some_and(|waiters| waiters.minds_time);
        self.waiters.extend(interests.waiters.map(|waiters| (key.clone(), waiters)));
        self.watchers.extend(interests.watchers.map(|watchers| (key.clone(), watchers)));
    }

    /// Drops some spent registrations, going on from where the last sweep stopped.
    pub fn sweep(&mut self) {
        sweep(&mut self.waiters, &mut self.next_waiters, SWEEP_BUDGET, |waiters| {
            let seen = waiters.queue.list.len();
            waiters.queue.prune();
            (seen, waiters.is_unused())
        });
        sweep(&mut self.watchers, &mut self.next_watchers, SWEEP_BUDGET, |watchers| {
            let seen = watchers.list.len();
            watchers.prune();
            (seen, watchers.list.is_empty())
        });
    }

    /// How many keys have a waiter, a waiter that minds their removal, and a watcher.
    pub fn live_key_counts(&self) -> (usize, usize, usize) {
        let waited_for =
            |by: fn(&Arc<Wait>) -> bool| self.waiters.values().filter(|key| key.queue.live().any(by)).count();
        let watched = self.watchers.values().filter(|watchers| watchers.live().next().is_some()).count();
        (waited_for(|_| true), waited_for(|wait| wait.request.ends_when_key_is_gone()), watched)
    }
}

/// `prune` gives how many registrations it looked at, and whether the key can be forgotten.
fn sweep<T>(
    map: &mut Map<Key, T>,
    next: &mut usize,
    mut budget: usize,
    mut prune: impl FnMut(&mut T) -> (usize, bool),
) {
    while budget > 0 {
        let Some((_, item)) = map.get_index_mut(*next) else {
            *next = 0;
            if map.capacity() > 8 * map.len().max(16) {
                map.shrink_to(2 * map.len().max(16));
            }
            return;
        };
        let (seen, is_unused) = prune(item);
        budget = budget.saturating_sub(seen + 1);
        if is_unused {
            map.swap_remove_index(*next);
        } else {
            *next += 1;
        }
    }
}
