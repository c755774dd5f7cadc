//! Totals for the whole server, which every core adds to and reads. None of them decides the order of commands.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use hawker_collections::KeptPages;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use crossbeam_utils::CachePadded;
use hawker_commands::MemoryGauge;
use hawker_config::Config;
use hawker_resp::Budget;

use super::cached_keys::CachedKeys;
use super::coldness::Coldness;
use super::ids::{ConnectionId, CoreId};
use super::refusals::Refusals;
use super::spilling::Spilling;

/// A sum of shares, each of which has one owner.
#[derive(Debug, Default)]
pub(crate) struct Gauge(AtomicI64);

impl Gauge {
    pub fn total(&self) -> u64 {
        self.0.load(Relaxed).max(0) as u64
    }

    pub fn add(&self, change: i64) {
        self.0.fetch_add(change, Relaxed);
    }

    /// Replaces an owner's `share` of the total.
    pub fn update(&self, share: &mut i64, new_share: i64) {
        self.0.fetch_add(new_share - std::mem::replace(share, new_share), Relaxed);
    }
}

/// By this the store knows that a shard has no effects to come, without a word from it.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    /// The batches that are on their way to it or are running, or whose effects are on their way to the store.
    pub open_batches: AtomicU64,
    /// The store wants to hear from the shard when it has next run.
    pub is_awaited: AtomicBool,
}

/// What other cores need to know of one.
#[derive(Debug, Default)]
pub(crate) struct CoreGauges {
    pub connections: AtomicU64,
    /// Its thread is nearly full, while other CPUs have time.
    pub is_busy: AtomicBool,
    /// These two are its shard's.
    pub coldness: Coldness,
    pub progress: CachePadded<Progress>,
}

#[derive(Debug, Default)]
pub struct Gauges {
    pub(crate) cached_keys: CachedKeys,
    pub(crate) cores: Vec<CachePadded<CoreGauges>>,
    /// What stands in for a `maxmemory` of 0.
    default_limit_bytes: u64,
    /// Without a memory limit, these three lag behind.
    pub(crate) key_bytes: Gauge,
    pub(crate) client_bytes: Gauge,
    /// Cached scripts, and the keys that clients track.
    pub(crate) cache_bytes: Gauge,
    /// Cold chunks are counted here, and not with their keys.
    pub spilling: Spilling,
    /// Published messages and the like that are on their way between cores.
    pub(crate) event_bytes: Gauge,
    /// For each core, the memory of its largest client that may be evicted.
    pub(crate) largest_client_bytes: Vec<AtomicU64>,
    /// By core and connection, as far as connections with an output limit have needed them.
    reply_budgets: Vec<boxcar::Vec<Arc<Budget>>>,
    peak_bytes: AtomicU64,
    /// Since when memory is full, or 0, and for how long it was before.
    full_since_ns: AtomicU64,
    earlier_full_ns: AtomicU64,
    pub(crate) refusals: Refusals,
    pub(crate) clients: AtomicU64,
    /// Blocked moves that a write has made ready, and that are yet to run.
    pub(crate) deferred_moves: Gauge,
    pub(crate) next_log_ids: [AtomicU64; 3],
    /// Values that are with the thread that frees them, and those that it has freed.
    pub(crate) pending_garbage: AtomicU64,
    pub(crate) freed_garbage: AtomicU64,
    pub(crate) defragmentation: DefragmentationCycle,
}

/// One walk of every shard over its keys. Shards on one thread share pages, so they walk at the same time.
#[derive(Debug, Default)]
pub(crate) struct DefragmentationCycle {
    pub number: AtomicU64,
    /// The shards that have yet to finish it.
    pub shards_left: AtomicU64,
    /// The percentage of their time that they give to it.
    pub effort: AtomicU64,
    pub kept_pages: OnceLock<KeptPages>,
}

impl DefragmentationCycle {
    /// The effort, while a cycle runs.
    pub fn running_effort(&self, config: &Config) -> u64 {
        if config.activedefrag && self.shards_left.load(Relaxed) > 0 { self.effort.load(Relaxed) } else { 0 }
    }
}

impl Gauges {
    /// `allowance_bytes` is the memory at which the process would be killed, if there is such a limit.
    pub fn new(cores: usize, allowance_bytes: Option<u64>) -> Gauges {
        Gauges {
            // The rest is for the allocator's waste, the threads, and files that are being written.
            default_limit_bytes: allowance_bytes.map_or(0, |bytes| bytes / 4 * 3),
            cached_keys: CachedKeys::new(cores),
            cores: (0..cores).map(|_| CachePadded::default()).collect(),
            largest_client_bytes: (0..cores).map(|_| AtomicU64::new(0)).collect(),
            reply_budgets: (0..cores).map(|_| boxcar::Vec::new()).collect(),
            ..Gauges::default()
        }
    }

    /// The `maxmemory` in force. 0 is no limit.
    pub fn memory_limit_bytes(&self, config: &Config) -> u64 {
        if config.maxmemory == 0 { self.default_limit_bytes } else { config.maxmemory }
    }

    /// The budget to which shards charge a connection's replies. Its own core asks first, and so makes it.
    pub(crate) fn reply_budget(&self, core: CoreId, connection: ConnectionId) -> &Arc<Budget> {
        let budgets = &self.reply_budgets[core.index()];
        loop {
            match budgets.get(connection.0 as usize) {
                Some(budget) => return budget,
                None => _ = budgets.push(Arc::default()),
            }
        }
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.key_bytes.total()
            + self.client_bytes.total()
            + self.cache_bytes.total()
            + self.spilling.store.memory_bytes()
    }

    /// How much memory spilling is to free.
    pub fn bytes_to_spill(&self) -> u64 {
        let mark_bytes = self.spilling.mark_bytes();
        if mark_bytes == 0 { 0 } else { self.used_bytes().saturating_sub(mark_bytes) }
    }

    /// Whether cold chunks are about to leave memory. Meanwhile nothing is evicted or refused for the lack of it.
    pub(crate) fn expects_relief(&self) -> bool {
        // Those of a removed value count until they have been freed.
        self.spilling.can_free_memory()
            || (self.pending_garbage.load(Relaxed) > 0 && self.spilling.store.memory_bytes() > 0)
    }

    /// Whether memory is full, and more data should wait until some has been spilled.
    pub fn is_waiting_for_disk(&self) -> bool {
        let limit_bytes = self.spilling.limit_bytes();
        limit_bytes > 0 && self.spilling.can_free_memory() && self.used_bytes() > limit_bytes
    }

    /// The same for the chunks that are cold already, which need no shard in order to leave memory.
    pub fn is_spilling_beyond_limit(&self) -> bool {
        let store = &self.spilling.store;
        store.has_room() && store.spillable_bytes() > 0 && self.is_waiting_for_disk()
    }

    /// The highest use so far, this one included.
    pub(crate) fn peak_bytes(&self, used_bytes: u64) -> u64 {
        self.peak_bytes.fetch_max(used_bytes, Relaxed).max(used_bytes)
    }

    pub(crate) fn note_fullness(&self, is_full: bool, now_ns: u64) {
        if is_full {
            // Another core may have noticed first.
            _ = self.full_since_ns.compare_exchange(0, now_ns, Relaxed, Relaxed);
        } else if let since_ns @ 1.. = self.full_since_ns.swap(0, Relaxed) {
            self.earlier_full_ns.fetch_add(now_ns.saturating_sub(since_ns), Relaxed);
        }
    }

    /// For how long memory has been full: this time, and in all.
    pub(crate) fn full_ns(&self, now_ns: u64) -> (u64, u64) {
        let since_ns = self.full_since_ns.load(Relaxed);
        let current_ns = if since_ns == 0 { 0 } else { now_ns.saturating_sub(since_ns) };
        (current_ns, current_ns + self.earlier_full_ns.load(Relaxed))
    }

    pub(crate) fn reset_stats(&self) {
        self.earlier_full_ns.store(0, Relaxed);
        self.freed_garbage.store(0, Relaxed);
        self.spilling.store.reset_counters();
    }

    /// Counts so many values as pending until the result is dropped.
    pub(crate) fn count_garbage(self: &Arc<Self>, values: usize) -> PendingGarbage {
        self.pending_garbage.fetch_add(values as u64, Relaxed);
        PendingGarbage(self.clone(), values as u64)
    }
}

impl MemoryGauge for Gauges {
    fn limit_and_used_bytes(&self, config: &Config) -> Option<(u64, u64)> {
        Some(self.memory_limit_bytes(config)).filter(|&limit| limit > 0).map(|limit| (limit, self.used_bytes()))
    }
}

pub(crate) struct PendingGarbage(Arc<Gauges>, u64);

impl Drop for PendingGarbage {
    fn drop(&mut self) {
        self.0.freed_garbage.fetch_add(self.1, Relaxed);
        self.0.pending_garbage.fetch_sub(self.1, Relaxed);
    }
}
