//! A core's connections: reading their commands, sending them to the shards, and putting the replies in order.
//!
//! The modules form layers. `connection` is one client and `connections` all of them. The features, from `barrier` to
//! `tracking`, each borrow the connections, and `clients` holds them together. `call`, `exec` and `dispatch` run commands,
//! `events` and `notices` take what other cores and the store send, and `coordinator` is what the engine calls.

pub(crate) mod barrier;
pub(crate) mod blocked;
pub(crate) mod call;
pub(crate) mod clients;
pub(crate) mod connection;
pub(crate) mod connection_moves;
pub(crate) mod connections;
pub(crate) mod coordinator;
pub(crate) mod cron;
pub(crate) mod dispatch;
pub(crate) mod events;
pub(crate) mod eviction;
pub(crate) mod exec;
pub(crate) mod exec_plan;
pub(crate) mod listing;
pub(crate) mod logins;
pub(crate) mod monitors;
pub(crate) mod notices;
pub(crate) mod output_limits;
pub(crate) mod pause;
mod placement;
mod planner;
pub(crate) mod pubsub;
pub(crate) mod rates;
mod redirection;
mod refusals;
pub(crate) mod replay;
pub(crate) mod replica_links;
pub(crate) mod route;
mod slot_changes;
pub(crate) mod slow_log;
mod speculation;
pub(crate) mod tracking;
