//! What crosses cores, as plain data: numbered batches of ops and events, and the messages that need no number.

pub(crate) mod batch;
pub(crate) mod client_filter;
mod describe;
pub(crate) mod event;
pub(crate) mod held_replies;
pub(crate) mod hot_keys;
pub(crate) mod latency;
pub(crate) mod loan;
pub(crate) mod message;
pub(crate) mod op;
pub(crate) mod outbox;
mod per_core;
pub(crate) mod placement;
pub(crate) mod query;
pub(crate) mod query_result;
pub(crate) mod queued;
pub(crate) mod queues;
pub(crate) mod report;
pub(crate) mod round;
pub(crate) mod slots;
pub(crate) mod stats;
pub(crate) mod transaction;
pub(crate) mod wait;
pub(crate) mod waiters;
