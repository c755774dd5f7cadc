//! One node's part in a Redis Cluster: who the other nodes are, who owns each slot, and who takes over from whom.
//!
//! A [`Cluster`] does no I/O and reads no clock. Its host feeds it with `handle_*` calls and drains it with `poll_*`
//! calls, so the simulator in `tests/` runs the code that ships. `docs/architecture.md` is the map.

mod cluster;
mod commands;
mod election;
mod error;
mod failure;
mod gossip;
mod heartbeat;
mod id;
mod links;
mod manual_failover;
mod node;
mod nodes_file;
mod outgoing;
mod ownership;
mod replica_migration;
mod reports;
mod slot_set;
mod state;
mod topology;
pub mod wire;

pub use cluster::{Cluster, Routing};
pub use commands::{KeyQuestion, is_report};
pub use error::ClusterError;
pub use id::{LinkId, NodeId};
pub use links::Action;
pub use node::{Contact, Viewer};
pub use nodes_file::DamagedFile;
pub use slot_set::{SLOT_COUNT, Slot, SlotSet};
pub use state::{ReplicationStatus, Time, bus_port};
pub use topology::OpenSlot;
