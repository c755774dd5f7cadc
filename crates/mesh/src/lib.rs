//! The mailboxes between cores, and the one order in which they deliver batches.
//!
//! Each core holds a [`Port`]. The mesh promises that:
//!
//! - messages from one core to another arrive in the order sent;
//! - each published round takes one number, and every core receives its batches in number order;
//! - a message sent before a number was taken arrives before that number's batch;
//! - a core that goes to sleep with mail on its way is signalled.
//!
//! It knows nothing of what it carries, and makes no system call. Its unit tests run on loom's atomics.

#[cfg(test)]
mod interleavings;
mod number;
mod port;
pub mod ring;
mod sleep;
mod sync;

pub use port::{Delivery, Port, connect};
