//! What every layer may use: ids, time, keys, shared gauges, and the words that are said to the host and the store.

pub(crate) mod bounds;
pub(crate) mod cached_keys;
pub mod cluster_node;
pub(crate) mod coldness;
pub(crate) mod gauges;
pub(crate) mod host;
pub(crate) mod ids;
pub(crate) mod key;
pub(crate) mod log;
pub(crate) mod merger;
pub(crate) mod peer;
pub(crate) mod refusals;
pub mod replication;
pub(crate) mod restrictions;
pub mod slot_map;
pub(crate) mod slow_scripts;
pub mod spilling;
pub mod store;
pub(crate) mod time;
