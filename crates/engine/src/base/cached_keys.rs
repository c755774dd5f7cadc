//! Which cores may have a client that caches a key, so that a write tells only those.
//!
//! It is a counting Bloom filter for each core, laid out so that one look at a key finds all cores' counts side by side.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use hawker_collections::hash;

use super::ids::CoreId;

const COUNTS_PER_CORE: usize = 1 << 18;

#[derive(Debug, Default)]
pub(crate) struct CachedKeys {
    cores: usize,
    /// They are made for the first key.
    counts: OnceLock<Box<[AtomicU8]>>,
}

impl CachedKeys {
    pub fn new(cores: usize) -> CachedKeys {
        CachedKeys { cores, counts: OnceLock::new() }
    }

    fn counts_of(&self, key: &[u8]) -> &[AtomicU8] {
        let counts = self.counts.get_or_init(|| (0..self.cores * COUNTS_PER_CORE).map(|_| AtomicU8::new(0)).collect());
        &counts[hash(key) as usize % COUNTS_PER_CORE * self.cores..][..self.cores]
    }

    /// A shard does this for each read of which it tells a core. A count that has reached its top stays there.
    pub fn add(&self, key: &[u8], core: CoreId) {
        _ = self.counts_of(key)[core.index()].fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
    }

    /// That core does this for each such read, when it no longer has a use for it.
    pub fn remove(&self, key: &[u8], core: CoreId) {
        _ = self.counts_of(key)[core.index()]
            .fetch_update(Relaxed, Relaxed, |count| (count < u8::MAX).then(|| count - 1));
    }

    pub fn cores(&self, key: &[u8]) -> impl Iterator<Item = CoreId> {
        (0..).map(CoreId).zip(self.counts_of(key)).filter(|(_, count)| count.load(Relaxed) > 0).map(|(core, _)| core)
    }
}
