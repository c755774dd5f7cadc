//! Lua 5.1 as Redis offers it, and the proof that a script touches only its `KEYS`.
//!
//! This crate knows nothing of shards. A [`Script`] is compiled once and shared by all cores, each of which runs it in a
//! [`Vm`] of its own. All that it does to the server goes through [`Server`].

mod api;
mod convert;
mod libraries;
mod library;
mod lua;
mod proof;
mod sandbox;
mod script;
mod session;
mod vm;

pub use library::Library;
pub use proof::Proof;
pub use script::{Script, ScriptFlags};
pub use session::{CallResult, Caller, Clock, Propagation, Server, Verdict};
pub use vm::{Failure, Vm};

/// The version of Redis whose behaviour clients can expect.
pub const REDIS_VERSION: &str = "7.2.4";
