//! The commands about a connection or the server, which run on the coordinator, and the table of all commands.

mod acl;
mod caching;
mod client;
mod cluster;
mod config;
mod debug;
mod digest;
mod functions;
mod info;
mod introspection;
mod latency;
mod memory;
mod monitoring;
mod replication;
mod saving;
mod scripting;
mod session;
mod totals;

use std::sync::LazyLock;

pub(crate) use cluster::answer_cluster;
use hawker_commands::{Acl, Command, CommandTable, FAMILIES, Flags, Handler, KeyFlags, KeySpec, Row, flags};
pub(crate) use info::write_local_info;
pub(super) use latency::names_event;
pub(crate) use replication::wait_in_script;
pub(crate) use totals::ClientCounts;

use super::call::Stage;
use super::multi;
use super::pubsub::{subscribe, unsubscribe};
use crate::audience::Kind;

/// When a server command runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timing {
    /// Once the connection's earlier commands are answered, so that it comes after them for every observer.
    Fenced,
    /// At once, since only the connection's later commands can tell.
    AtOnce,
    /// As `Fenced`, and also inside MULTI, where the others are queued.
    FencedControl,
    /// As `AtOnce`, and also inside MULTI.
    Control,
}

impl Timing {
    pub fn skips_queue(self) -> bool {
        matches!(self, Timing::Control | Timing::FencedControl)
    }
}

#[derive(Clone, Copy)]
pub(super) struct ServerCommand {
    row: Command,
    pub stage: Stage,
    pub timing: Timing,
}

impl ServerCommand {
    pub const fn new(name: &'static str, arity: i32, flags: Flags, stage: Stage) -> ServerCommand {
        ServerCommand { row: Command::with_handler(name, arity, flags, Handler::Server), stage, timing: Timing::Fenced }
    }

    /// A container or its help, which have no code of their own.
    pub const fn of(row: Command) -> ServerCommand {
        ServerCommand { row, stage: introspection::help, timing: Timing::AtOnce }
    }

    pub const fn timing(mut self, timing: Timing) -> ServerCommand {
        self.timing = timing;
        self
    }

    pub const fn acl(mut self, acl: Acl) -> ServerCommand {
        self.row = self.row.acl(acl);
        self
    }

    pub const fn keys(mut self, key_specs: &'static [KeySpec]) -> ServerCommand {
        self.row = self.row.keys(key_specs);
        self
    }

    pub const fn docs(mut self, since: &'static str, syntax: &'static str, summary: &'static str) -> ServerCommand {
        self.row = self.row.docs(since, syntax, summary);
        self
    }
}

/// The flags of most server commands.
const ANY_TIME: Flags = flags!(Flags: NOSCRIPT | LOADING | STALE);
const ADMIN: Flags = ANY_TIME.union(Flags::ADMIN);
const QUICK: Flags = ANY_TIME.union(flags!(Flags: FAST | ALLOW_BUSY));
const PUBSUB: Flags = ANY_TIME.union(Flags::PUBSUB);
const SHARD_CHANNELS: &[KeySpec] = &[KeySpec::range(1, -1, 1, KeyFlags::NOT_KEY)];

const TRANSACTIONS: &[ServerCommand] = &[
    ServerCommand::new("multi", 1, QUICK, multi::multi).timing(Timing::Control).docs(
        "1.2.0",
        "",
        "Starts a transaction.",
    ),
    ServerCommand::new("exec", 1, ANY_TIME.union(Flags::SKIP_SLOWLOG), multi::exec).timing(Timing::Control).docs(
        "1.2.0",
        "",
        "Runs the commands since MULTI in one step.",
    ),
    ServerCommand::new("discard", 1, QUICK, multi::discard).timing(Timing::Control).docs(
        "2.0.0",
        "",
        "Drops the commands since MULTI.",
    ),
    ServerCommand::new("watch", -2, QUICK, multi::watch)
        .timing(Timing::Control)
        .keys(&[KeySpec::range(1, -1, 1, KeyFlags::RO)])
        .docs("2.2.0", "key [key ...]", "Makes the next EXEC fail if one of the keys changes."),
    ServerCommand::new("unwatch", 1, QUICK, multi::unwatch).timing(Timing::AtOnce).docs(
        "2.2.0",
        "",
        "Forgets the watched keys.",
    ),
];

const SUBSCRIPTIONS: &[ServerCommand] = &[
    ServerCommand::new("subscribe", -2, PUBSUB, |call, args, reply| subscribe(Kind::Channel, call, args, reply)).docs(
        "2.0.0",
        "channel [channel ...]",
        "Listens to channels.",
    ),
    ServerCommand::new("psubscribe", -2, PUBSUB, |call, args, reply| subscribe(Kind::Pattern, call, args, reply)).docs(
        "2.0.0",
        "pattern:pattern [pattern:pattern ...]",
        "Listens to the channels that match patterns.",
    ),
    ServerCommand::new("ssubscribe", -2, PUBSUB, |call, args, reply| subscribe(Kind::ShardChannel, call, args, reply))
        .keys(SHARD_CHANNELS)
        .docs("7.0.0", "shardchannel [shardchannel ...]", "Listens to shard channels."),
    ServerCommand::new("unsubscribe", -1, PUBSUB, |call, args, reply| unsubscribe(Kind::Channel, call, args, reply))
        .docs("2.0.0", "[channel [channel ...]]", "Stops listening to some channels, or to all."),
    ServerCommand::new("punsubscribe", -1, PUBSUB, |call, args, reply| unsubscribe(Kind::Pattern, call, args, reply))
        .docs("2.0.0", "[pattern:pattern [pattern:pattern ...]]", "Stops listening to some patterns, or to all."),
    ServerCommand::new("sunsubscribe", -1, PUBSUB, |call, args, reply| {
        unsubscribe(Kind::ShardChannel, call, args, reply)
    })
    .keys(SHARD_CHANNELS)
    .docs("7.0.0", "[shardchannel [shardchannel ...]]", "Stops listening to some shard channels, or to all."),
];

/// Each list with its documentation group, and the ACL category of the commands that name none.
const GROUPS: &[(&str, Acl, &[ServerCommand])] = &[
    ("transactions", Acl::TRANSACTION, TRANSACTIONS),
    ("pubsub", Acl::empty(), SUBSCRIPTIONS),
    ("connection", Acl::CONNECTION, session::COMMANDS),
    ("connection", Acl::CONNECTION, client::COMMANDS),
    ("connection", Acl::CONNECTION, caching::COMMANDS),
    ("server", Acl::CONNECTION, introspection::COMMANDS),
    ("cluster", Acl::empty(), cluster::COMMANDS),
    ("cluster", Acl::CONNECTION, cluster::CONNECTION_COMMANDS),
    ("scripting", Acl::SCRIPTING, scripting::COMMANDS),
    ("scripting", Acl::SCRIPTING, functions::COMMANDS),
    ("server", Acl::empty(), acl::COMMANDS),
    ("server", Acl::empty(), config::COMMANDS),
    ("server", Acl::empty(), info::COMMANDS),
    ("server", Acl::empty(), monitoring::COMMANDS),
    ("server", Acl::empty(), latency::COMMANDS),
    ("server", Acl::empty(), memory::COMMANDS),
    ("server", Acl::empty(), debug::COMMANDS),
    ("server", Acl::empty(), saving::COMMANDS),
    ("server", Acl::empty(), replication::COMMANDS),
    ("generic", Acl::CONNECTION, replication::WAITS),
];

struct Commands {
    table: CommandTable,
    /// By command id. Only the entries of rows that are not data commands are used.
    server: Vec<ServerCommand>,
}

static COMMANDS: LazyLock<Commands> = LazyLock::new(|| {
    let data = FAMILIES
        .iter()
        .flat_map(|family| family.commands.iter().map(|&row| (family.name, family.acl, ServerCommand::of(row))));
    let server =
        GROUPS.iter().flat_map(|&(group, acl, commands)| commands.iter().map(move |&command| (group, acl, command)));
    let all = data.chain(server);
    let table = CommandTable::new(all.clone().map(|(group, acl, command)| (group, acl, command.row)));
    Commands { table, server: all.map(|(.., command)| command).collect() }
});

/// Every command that the server knows.
pub fn command_table() -> &'static CommandTable {
    &COMMANDS.table
}

pub(super) fn server_command(row: &Row) -> &'static ServerCommand {
    &COMMANDS.server[row.id.index()]
}
