//! The compiled scripts that one core knows, by their text and by their SHA-1.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use hawker_script::Script;
use smallvec::SmallVec;

use crate::base::key::Map;
use crate::protocol::event::Retention;

pub(crate) fn lower_case(name: &[u8]) -> SmallVec<[u8; 64]> {
    name.iter().map(u8::to_ascii_lowercase).collect()
}

/// The scripts that only EVAL has sent are kept up to these bounds, and to an eighth of `maxmemory`.
const EVICTABLE_SCRIPTS_MAX: usize = 10_000;
const EVICTABLE_BYTES_MAX: u64 = 64 << 20;
/// SCRIPT LOAD is refused beyond this.
const PINNED_BYTES_MAX: usize = 1 << 30;

/// Only its own core reads it. Its fields are atomic because a core may change threads.
struct Cached {
    script: Arc<Script>,
    is_pinned: AtomicBool,
    /// The cache's `additions` when it last ran.
    used_at: AtomicU64,
}

impl Cached {
    #[inline]
    fn use_script(&self, additions: u64) -> &Arc<Script> {
        self.used_at.store(additions, Relaxed);
        &self.script
    }

    fn heap_bytes(&self) -> usize {
        const TABLE_ENTRIES_BYTES: usize = 256;
        self.script.heap_bytes() + TABLE_ENTRIES_BYTES
    }
}

#[derive(Default)]
pub(crate) struct ScriptCache {
    by_sha: Map<Box<[u8]>, Arc<Cached>>,
    /// So that EVAL need not work out a SHA-1.
    by_source: Map<Arc<[u8]>, Arc<Cached>>,
    /// The order in which eviction passes the scripts, with when each joined it. One that has run since then joins it
    /// again, and one that has been pinned leaves it.
    clock: VecDeque<(u64, Arc<Cached>)>,
    /// How many scripts have been added, which serves as the time.
    additions: u64,
    evictable_count: usize,
    evictable_bytes: usize,
    pinned_bytes: usize,
}

impl ScriptCache {
    pub fn len(&self) -> usize {
        self.by_sha.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.evictable_bytes + self.pinned_bytes
    }

    pub fn may_pin_more(&self) -> bool {
        self.pinned_bytes < PINNED_BYTES_MAX
    }

    #[inline]
    pub fn by_sha(&self, sha: &[u8]) -> Option<&Arc<Script>> {
        self.by_sha
            .get(sha)
            .or_else(|| self.by_sha.get(&lower_case(sha)[..]))
            .map(|cached| cached.use_script(self.additions))
    }

    #[inline]
    pub fn by_source(&self, source: &[u8]) -> Option<&Arc<Script>> {
        self.by_source.get(source).map(|cached| cached.use_script(self.additions))
    }

    pub fn is_pinned(&self, source: &[u8]) -> bool {
        self.by_source.get(source).is_some_and(|cached| cached.is_pinned.load(Relaxed))
    }

    pub fn add(&mut self, script: Arc<Script>, retention: Retention) {
        let cached = self.by_source.entry(script.source().clone()).or_insert_with(|| {
            let cached = Arc::new(Cached { script, is_pinned: false.into(), used_at: 0.into() });
            self.additions += 1;
            self.by_sha.insert(cached.script.name.as_bytes().into(), cached.clone());
            self.clock.push_back((self.additions, cached.clone()));
            self.evictable_count += 1;
            self.evictable_bytes += cached.heap_bytes();
            cached
        });
        if retention == Retention::Pinned && !cached.is_pinned.swap(true, Relaxed) {
            self.evictable_count -= 1;
            self.evictable_bytes -= cached.heap_bytes();
            self.pinned_bytes += cached.heap_bytes();
        }
    }

    /// Drops scripts that have not run lately until the bounds hold, and gives how many. Call it only between requests,
    /// since a request that has loaded its script expects to find it.
    pub fn evict(&mut self, memory_limit_bytes: u64) -> u64 {
        let bytes_max =
            if memory_limit_bytes == 0 { u64::MAX } else { memory_limit_bytes / 8 }.min(EVICTABLE_BYTES_MAX);
        let mut evicted = 0;
        while self.evictable_count > EVICTABLE_SCRIPTS_MAX
            || (self.evictable_count > 1 && self.evictable_bytes as u64 > bytes_max)
        {
            let (joined_at, cached) = self.clock.pop_front().expect("every evictable script is in the clock");
            if cached.is_pinned.load(Relaxed) {
            } else if cached.used_at.load(Relaxed) > joined_at {
                self.clock.push_back((self.additions, cached));
            } else {
                self.by_sha.swap_remove(cached.script.name.as_bytes());
                self.by_source.swap_remove(cached.script.source());
                self.evictable_count -= 1;
                self.evictable_bytes -= cached.heap_bytes();
                evicted += 1;
            }
        }
        evicted
    }
}
