//! One core of the server: a coordinator for its connections, and a shard of the keys.
//!
//! An [`Engine`] does no I/O and reads no clock. Its driver feeds it with `handle_*` calls and drains it with `poll_*`
//! calls, so the simulator runs the very code that ships. `docs/architecture.md` is the map, and lists these modules in
//! their layers.

mod base;
mod client;
mod client_io;
mod engine;
mod protocol;
mod server_commands;
mod setup;
mod shard;
mod state;

pub use base::bounds::Bounds;
pub use base::gauges::Gauges;
pub use base::host::{Host, HostFacts};
pub use base::ids::{ConnectionId, CoreId};
pub use base::log::LogChunk;
pub use base::merger::Merger;
pub use base::peer::{Origin, Peer};
pub use base::restrictions::Restrictions;
pub use base::slow_scripts::SlowScripts;
pub use base::spilling::{CoolingRules, Spilling};
pub use base::time::Time;
pub use base::{cluster_node, replication, slot_map, store};
pub use client::connection::input::ReadInto;
pub use client::connection::output::{AfterOutput, Output};
pub use client::connection_moves::Load;
pub use client_io::{ClientIo, ServeWhileBusy};
pub use engine::Engine;
pub use hawker_collections::cold;
pub use hawker_commands::{Network, Target};
pub use hawker_resp::BufferChain;
pub use protocol::batch::Batch;
pub use protocol::message::Message;
pub use server_commands::command_table;
pub use setup::{Access, Setup};
