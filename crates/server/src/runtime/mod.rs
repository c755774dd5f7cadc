//! The threads' side of the engines: cores, the threads that carry them, and their sockets.
//!
//! A core is an engine with its port of the mesh. A worker is a thread, which carries as many cores as it
//! keeps up with, or none.

mod busy_poll;
mod core;
mod packing;
mod sockets;
mod start;
mod threads;
mod usage;
mod worker;

pub use self::start::{CoreNotifier, Cores};
pub use self::threads::{CoreInput, ThreadRegistry};
