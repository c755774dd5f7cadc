//! Lua 5.1 as Redis offers it, and the proof that a script touches only its `KEYS`.
//!
//! This crate knows nothing of shards. A [`Script`] is compiled once and shared by all cores, each of which runs it in a
//! [`Vm`] of its own. All that it does to the server goes through [`Server`].
//!
//! Each module uses only those before it: `limits`, `flags`, `digest`, `proof`, `server`, `session`, `lua`, `convert`,
//! `libraries`, `registration`, `api`, `sandbox`, `script`, `vm`, `library`.

mod api;
mod convert;
mod digest;
mod flags;
mod libraries;
mod library;
mod limits;
mod lua;
mod proof;
mod registration;
mod sandbox;
mod script;
mod server;
mod session;
mod vm;

pub use api::REDIS_VERSION;
pub use convert::Failure;
pub use flags::ScriptFlags;
pub use library::Library;
pub use proof::Proof;
pub use script::Script;
pub use server::{CallResult, Caller, Clock, Propagation, Server, Verdict};
pub use vm::Vm;
