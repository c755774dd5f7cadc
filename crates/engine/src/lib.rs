//! One core of the server: a coordinator for its connections, and a shard of the keys.
//!
//! An [`Engine`] does no I/O and reads no clock. Its driver feeds it with `handle_*` calls and drains it with `poll_*`
//! calls, so the simulator runs the very code that ships. `docs/architecture.md` is the map.

mod access;
mod audience;
mod bounds;
mod claim;
mod coordinator;
mod describe;
mod engine;
mod eviction;
mod front;
mod gauges;
mod host;
mod key;
mod key_locks;
mod log;
mod message;
mod observation;
mod outbox;
pub mod replication;
mod restrictions;
mod scripts;
mod shard;
mod site;
mod stats;
pub mod store;
mod survey;

pub use access::Access;
pub use bounds::Bounds;
pub use coordinator::{AfterOutput, ConnectionId, Output, command_table};
pub use engine::Engine;
pub use front::{Front, ServeWhileBusy};
pub use gauges::Gauges;
pub use hawker_commands::{Network, Target};
pub use hawker_resp::BufferChain;
pub use host::{Host, HostFacts, Origin, Peer, Setup, Time};
pub use log::{LogChunk, Merger};
pub use message::{Batch, Message};
pub use restrictions::Restrictions;
pub use scripts::SlowScripts;
