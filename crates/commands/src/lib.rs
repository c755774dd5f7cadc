//! The command table, and one module for each family of data commands.
//!
//! A command is a function over a [`Context`], which is a keyspace view. It does not know about shards: the row beside
//! it says which keys it needs, and the engine brings them together. A command must touch no other key, and must refuse
//! arguments from which its keys cannot be told before it touches any. An error replaces whatever it had written
//! to its reply.

mod absent;
mod algebra;
mod arguments;
mod blocking;
mod cold_reads;
mod collection;
mod context;
mod dry_run;
mod error;
mod expiry;
mod families;
pub mod glob;
mod merge;
mod multi_pop;
mod no_server;
pub mod number;
mod room;
mod scan;
mod table;

pub use absent::{absent_feature, is_absent_category};
pub use arguments::{Words, database, integer, is, keyword};
pub use blocking::{Block, BlockedRequest};
pub use cold_reads::ColdReads;
pub use context::{Context, Environment, Network, Subscriptions, Target};
pub use dry_run::DryRun;
pub use error::{ArrayError, BloomError, CommandError, CommandResult, HotKeysError, JsonError, RegexError};
pub use families::json::path as json_path;
pub use families::keys::dialect::{dumper, rdb_recipient};
pub use families::{Delivery, Export, FAMILIES, Migration, encoding_of, refuse_in_cluster, require_cluster_mode};
pub use merge::Merge;
pub use no_server::NoServer;
pub use room::MemoryGauge;
pub(crate) use room::Room;
pub use table::{
    Acl, Argument, ArgumentKind, Begin, Command, CommandId, CommandSpec, CommandTable, Family, Find, Flags, Handler,
    KeyFlags, KeyPosition, KeyPositions, KeySpec, Reach, ReportParts, Route, ScriptSource,
};

/// What every family imports.
pub mod prelude {
    pub use hawker_keyspace::{EventClasses, View};
    pub use hawker_resp::{Args, Protocol, Reply};

    pub use crate::{
        Acl, BlockedRequest, Command, CommandError, CommandResult, Context, Family, Flags, KeyFlags, KeySpec, Merge,
        Reach, Route, Words, flags, integer, is,
    };
}
