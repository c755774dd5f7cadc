//! The messages by which keys that are used together come to share a shard.
//!
//! One core, the *planner*, decides. It tells all cores which keys are about to move, and from then on they gather the
//! shards for any work on those, which is right wherever the keys are. Once all have answered, no work that was routed
//! by the old placement can get a later ticket. The keys then move in one gathered step.

use std::sync::Arc;

use hawker_keyspace::Placement;

use crate::base::ids::CoreId;

pub(crate) const PLANNER: CoreId = CoreId(0);

/// Keys that commands have needed in one step. A key moves in all databases at once, so only names count.
#[derive(Clone, Debug)]
pub(crate) struct KeySet {
    pub hash: u64,
    /// No name stands here twice.
    pub names: Vec<Arc<[u8]>>,
    pub uses: u32,
}

impl KeySet {
    pub fn heap_bytes(&self) -> usize {
        size_of::<KeySet>() + self.names.iter().map(|name| name.len() + 32).sum::<usize>()
    }
}

#[derive(Clone, Debug)]
pub(crate) enum PlacementEvent {
    /// To the planner.
    Usage(Vec<KeySet>),
    /// To all cores. If it is changing, they answer.
    Route(Arc<Placement>),
    /// To the planner.
    Ready,
}

/// Keys that change shards, and the placement afterwards.
#[derive(Debug)]
pub(crate) struct Relocation {
    pub names: Vec<Arc<[u8]>>,
    pub placement: Arc<Placement>,
}
