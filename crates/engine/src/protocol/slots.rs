//! What cores tell each other about the slots of a cluster.

use std::sync::Arc;

use crate::base::slot_map::SlotMap;

#[derive(Clone, Debug)]
pub(crate) enum SlotEvent {
    /// Route by this map, and answer the sender.
    Route(Arc<SlotMap>),
    /// That answer. It is numbered after all work that the core has routed by the old map.
    Ready,
    /// A shard has run that work, and has dropped the keys of the lost slots.
    Dropped(hawker_keyspace::ShardId),
    /// A shard's count of keys in each slot.
    Counted(hawker_keyspace::ShardId, Vec<usize>),
}
