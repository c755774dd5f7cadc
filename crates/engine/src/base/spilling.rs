//! When the cold chunks of lists and streams go to the spill file, and what that means for `maxmemory`.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hawker_collections::cold::{ColdStore, Cooling};
use hawker_config::Config;

/// Spilling starts a quarter below the limit, or this far, so that producers seldom wait for it.
const HEADROOM_BYTES_MAX: u64 = 256 << 20;
/// Unpacked chunks take an eighth of the limit, or this much with and without a spill file.
const CACHE_BYTES_MAX: [u64; 2] = [64 << 20, 2 << 20];
/// The size of a chunk under `queue-spill-everything`.
const TINY_RUN_BYTES: usize = 1;

/// What the settings say of cold chunks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CoolingRules {
    depth: usize,
    compresses: bool,
    /// There is a spill file, and something that makes chunks go to it.
    pub spills: bool,
    pub spills_everything: bool,
}

impl CoolingRules {
    pub fn new(config: &Config, memory_limit_bytes: u64) -> CoolingRules {
        let spills = config.queue_spill_limit > 0 && (memory_limit_bytes > 0 || config.queue_spill_everything);
        let depth = if config.list_compress_depth == 0 { Cooling::DEPTH } else { config.list_compress_depth as usize };
        let spills_everything = spills && config.queue_spill_everything;
        CoolingRules { depth, compresses: config.queue_compression, spills, spills_everything }
    }

    /// While memory `is_tight`, only the outermost chunks stay plain.
    pub fn cooling(self, store: &Arc<ColdStore>, is_tight: bool) -> Cooling {
        let CoolingRules { depth, compresses, spills, spills_everything } = self;
        let (depth, run_bytes) = match (spills_everything, is_tight) {
            (true, _) => (0, TINY_RUN_BYTES),
            (_, true) => (1, Cooling::RUN_BYTES),
            _ => (if compresses || spills { depth } else { u32::MAX as usize }, Cooling::RUN_BYTES),
        };
        Cooling { store: store.clone(), depth, run_bytes, compresses, spills }
    }
}

/// The server's one store of cold chunks, and the gauges that drive it.
#[derive(Debug, Default)]
pub struct Spilling {
    pub store: Arc<ColdStore>,
    /// The `maxmemory` in force, and the use above which chunks are spilled. The latter is 0 while none are.
    limit_bytes: AtomicU64,
    mark_bytes: AtomicU64,
    /// The shards with plain chunks that they would give up if memory were tight.
    shards_with_reserves: AtomicU64,
}

impl Spilling {
    pub(crate) fn configure(&self, config: &Config, limit_bytes: u64) {
        let rules = CoolingRules::new(config, limit_bytes);
        let most_bytes = CACHE_BYTES_MAX[usize::from(!rules.spills)];
        let cache_bytes = if limit_bytes == 0 { most_bytes } else { most_bytes.min(limit_bytes / 8) };
        let (mark_bytes, cache_bytes) = match rules {
            CoolingRules { spills_everything: true, .. } => (1, 0),
            CoolingRules { spills: true, .. } => (limit_bytes - HEADROOM_BYTES_MAX.min(limit_bytes / 4), cache_bytes),
            _ => (0, cache_bytes),
        };
        self.store.set_limits(if rules.spills { config.queue_spill_limit } else { 0 }, cache_bytes as usize);
        self.limit_bytes.store(limit_bytes, Relaxed);
        self.mark_bytes.store(mark_bytes, Relaxed);
    }

    pub(crate) fn mark_bytes(&self) -> u64 {
        self.mark_bytes.load(Relaxed)
    }

    pub(crate) fn limit_bytes(&self) -> u64 {
        self.limit_bytes.load(Relaxed)
    }

    pub(crate) fn note_reserves(&self, has_reserves: bool) {
        self.shards_with_reserves.fetch_add(if has_reserves { 1 } else { u64::MAX }, Relaxed);
    }

    /// Whether spilling is freeing memory, or is about to.
    pub(crate) fn can_free_memory(&self) -> bool {
        self.store.is_writing()
            || (self.store.has_room()
                && (self.shards_with_reserves.load(Relaxed) > 0 || self.store.spillable_bytes() > 0))
    }
}
