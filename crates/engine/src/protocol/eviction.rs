//! The messages of a *pass* of eviction, which compares keys across all shards.
//!
//! One core, the evictor, runs every pass. It asks each shard for a sample of its keys, chooses the least valuable of
//! them all, and has their shards remove those. A shard's size therefore has no bearing on which keys go.

use hawker_keyspace::ShardId;

use crate::base::ids::CoreId;
use crate::base::key::Key;

pub(crate) const EVICTOR: CoreId = CoreId(0);

/// A key that could be evicted.
#[derive(Clone, Debug)]
pub(crate) struct EvictionCandidate {
    /// The lowest goes first.
    pub worth: u64,
    pub bytes: usize,
    /// Its access clock, by which a use in the meantime is noticed.
    pub access: u32,
    pub shard: ShardId,
    pub key: Key,
}

#[derive(Debug)]
pub(crate) enum EvictionTask {
    /// Draw enough keys to choose this share of the memory from.
    Sample {
        share: f64,
    },
    Evict(Box<[EvictionCandidate]>),
}

#[derive(Clone, Debug)]
pub(crate) enum EvictionEvent {
    /// To the evictor, from a core that finds memory short.
    Wanted,
    /// To the evictor. The sample is large enough to choose `quota` keys from.
    Sampled { candidates: Vec<EvictionCandidate>, quota: usize },
    /// To the evictor.
    Evicted,
    /// To the cores that wanted the pass. It is fruitless if no key could be evicted.
    Finished { is_fruitless: bool },
}
