//! Who waits for a key, and who watches it.
//!
//! A registration whose claim was won elsewhere is not removed by a message. It is dropped when its key is next served,
//! when its list has doubled, or by the sweep: constant time each, on average. Every new key moves the sweep on, so spent
//! registrations never outgrow the live ones by much, however fast they are made.

use std::sync::Arc;

use hawker_keyspace::{Keyspace, ShardId};

use crate::base::key::{Key, KeyRef, Map};
use crate::protocol::query_result::ShardStats;
use crate::protocol::wait::{Wait, Watch};
use crate::protocol::waiters::{KeyRegistrations, Registrations, Waiters};

/// About how many registrations one sweep looks at, among the waiters and again among the watchers.
const SWEEP_BUDGET: usize = 20_000;

/// How many other keys a new one looks at. A long name looks at more, since the bound is in bytes.
fn keys_swept_by(key: KeyRef) -> usize {
    3 + key.name.len() / 64
}

#[derive(Default)]
pub(crate) struct KeyWaiters {
    pub blocked: Map<Key, Waiters>,
    pub watchers: Map<Key, Registrations<Watch>>,
    /// Some key may have a waiter that minds the time.
    pub minds_time: bool,
    /// Where the periodic sweep goes on, and where that of the next new key does.
    next_waiters: usize,
    next_watchers: usize,
    next_new_waiters: usize,
    next_new_watchers: usize,
}

impl KeyWaiters {
    /// Whether the key may have a waiter or a watcher.
    pub fn concern(&self, key: KeyRef) -> bool {
        self.blocked.contains_key(&key) || self.watchers.contains_key(&key)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.blocked.is_empty() && self.watchers.is_empty()
    }

    pub fn add_waiter(&mut self, key: KeyRef, wait: &Arc<Wait>) {
        let index = self.blocked.get_index_of(&key);
        let index = index.unwrap_or_else(|| {
            // A key that is marked ready has to be there when the step serves it.
            let is_forgotten = |waiters: &mut Waiters| !waiters.is_ready && waiters.queue.trim() && waiters.is_unused();
            sweep(&mut self.blocked, &mut self.next_new_waiters, keys_swept_by(key), |it| (0, is_forgotten(it)));
            self.blocked.insert_full(key.into(), Waiters::default()).0
        });
        let waiters = &mut self.blocked[index];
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
        let keys = self.blocked.iter().filter(|(_, waiters)| waiters.minds_time);
        let keys: Vec<_> = keys.map(|(key, _)| key.clone()).collect();
        self.minds_time = !keys.is_empty();
        keys
    }

    /// The sizes of the shard that has these waiters.
    pub fn stats_with(&self, shard: ShardId, keyspace: &Keyspace) -> ShardStats {
        let (blocking_keys, blocking_keys_on_nokey, watched_keys) = self.live_key_counts();
        let (databases, stats) = (keyspace.sizes().collect(), keyspace.stats);
        let key_sizes = keyspace.key_sizes().cloned().collect();
        ShardStats { shard, databases, key_sizes, stats, blocking_keys, blocking_keys_on_nokey, watched_keys }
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

    pub fn take(&mut self, key: &Key) -> KeyRegistrations {
        KeyRegistrations { waiters: self.blocked.swap_remove(key), watchers: self.watchers.swap_remove(key) }
    }

    pub fn put(&mut self, key: &Key, registrations: KeyRegistrations) {
        self.minds_time |= registrations.waiters.as_ref().is_some_and(|waiters| waiters.minds_time);
        self.blocked.extend(registrations.waiters.map(|waiters| (key.clone(), waiters)));
        self.watchers.extend(registrations.watchers.map(|watchers| (key.clone(), watchers)));
    }

    /// Drops some spent registrations, going on from where the last sweep stopped.
    pub fn sweep(&mut self) {
        sweep(&mut self.blocked, &mut self.next_waiters, SWEEP_BUDGET, |waiters| {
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
            |by: fn(&Arc<Wait>) -> bool| self.blocked.values().filter(|key| key.queue.live().any(by)).count();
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
