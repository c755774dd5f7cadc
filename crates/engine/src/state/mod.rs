//! What a core's coordinator and its shards both use, in parts, and the one decision whether a command may run.

pub(crate) mod acl;
pub(crate) mod admission;
pub(crate) mod core_state;
pub(crate) mod hot_keys;
pub(crate) mod key_locks;
pub(crate) mod key_usage;
pub(crate) mod latency;
pub(crate) mod limits;
pub(crate) mod observers;
pub(crate) mod out_of_memory;
pub(crate) mod redaction;
pub(crate) mod scripts;
pub(crate) mod slot_loads;
pub(crate) mod slot_routing;
pub(crate) mod subscriptions;
