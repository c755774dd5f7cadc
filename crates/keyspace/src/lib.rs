//! One shard's databases: expiry, memory accounting and the record of changed keys.
//!
//! Commands see a [`View`]. They read through it, and write through the [`KeyHandle`] or [`Edit`] that it gives for a key.
//! Those two are the only way to change a key, and they note every change in the [`Journal`].

mod access;
mod database;
mod deadlines;
mod edit;
mod effects;
mod handle;
mod journal;
mod key_sizes;
mod long_queues;
mod placement;
mod queues;
mod sampling;
mod saving;
mod slots;
mod subkeys;
mod undo;
mod view;

pub use access::AccessClock;
pub use database::{DatabaseSize, DbIndex, KeyStats, Keyspace, ReportedSize};
pub use edit::Edit;
pub use effects::{Destinations, Effect, EffectWords, Effects, Stamp};
pub use handle::KeyHandle;
pub use hawker_config::EventClasses;
pub use journal::{Expiry, Journal, Record};
pub use key_sizes::KeySizes;
pub use placement::{Placement, SLOT_COUNT, ShardId, hash_slot, hash_tag};
pub use queues::{Counts, HeldUses, QueueRecord, QueueRules, QueueUse, WaitSummary, jobs_in};
pub use sampling::Population;
pub use saving::{Detached, Flushed, Saved};
pub use undo::{Change, TooCostly, UndoLog};
pub use view::{View, WrongType};
