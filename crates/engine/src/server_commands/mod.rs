//! The commands about a connection or the server, which run on the coordinator, and the table of all commands.

mod acl;
mod caching;
mod client;
mod cluster;
mod cluster_emulation;
mod cluster_keys;
mod cluster_session;
mod config;
mod debug;
mod digest;
mod functions;
mod hot_keys;
mod info;
mod introspection;
mod latency;
mod memory;
mod migrate;
mod modules;
mod monitoring;
mod page;
mod pubsub;
mod queues;
mod replication;
mod saving;
mod scripting;
mod session;
mod slow_log;
mod spec;
mod totals;
mod transactions;

use std::sync::LazyLock;

use hawker_commands::{Acl, CommandTable, FAMILIES};

use self::spec::ServerCommand;
use crate::client::call::{CallHandler, InExec, Timing};
use crate::state::core_state::StepHandler;

/// Each list with its documentation group, and the ACL category of the commands that name none.
const GROUPS: &[(&str, Acl, &[ServerCommand])] = &[
    ("transactions", Acl::TRANSACTION, transactions::COMMANDS),
    ("pubsub", Acl::empty(), pubsub::COMMANDS),
    ("connection", Acl::CONNECTION, session::COMMANDS),
    ("connection", Acl::CONNECTION, client::COMMANDS),
    ("connection", Acl::CONNECTION, caching::COMMANDS),
    ("server", Acl::CONNECTION, introspection::COMMANDS),
    ("cluster", Acl::empty(), cluster::COMMANDS),
    ("cluster", Acl::empty(), cluster_keys::COMMANDS),
    ("cluster", Acl::CONNECTION, cluster_session::COMMANDS),
    ("scripting", Acl::SCRIPTING, scripting::COMMANDS),
    ("scripting", Acl::SCRIPTING, functions::COMMANDS),
    ("server", Acl::empty(), acl::COMMANDS),
    ("server", Acl::empty(), config::COMMANDS),
    ("server", Acl::empty(), info::COMMANDS),
    ("server", Acl::empty(), monitoring::COMMANDS),
    ("server", Acl::empty(), hot_keys::COMMANDS),
    ("server", Acl::empty(), queues::COMMANDS),
    ("server", Acl::empty(), modules::COMMANDS),
    ("server", Acl::empty(), slow_log::COMMANDS),
    ("server", Acl::empty(), latency::COMMANDS),
    ("server", Acl::empty(), memory::COMMANDS),
    ("server", Acl::empty(), debug::COMMANDS),
    ("server", Acl::empty(), saving::COMMANDS),
    ("server", Acl::empty(), replication::COMMANDS),
    ("generic", Acl::CONNECTION, replication::WAITS),
];

/// Every command that the server knows. An engine's layers are handed their parts of this when they are made.
pub(crate) struct Commands {
    pub table: CommandTable,
    /// These two are by command id.
    pub call_handlers: Vec<Option<CallHandler>>,
    pub step_handlers: Vec<Option<StepHandler>>,
}

pub(crate) static ALL_COMMANDS: LazyLock<Commands> = LazyLock::new(|| {
    let data = FAMILIES
        .iter()
        .flat_map(|family| family.commands.iter().map(|&row| (family.name, family.acl, ServerCommand::of(row))));
    let server =
        GROUPS.iter().flat_map(|&(group, acl, commands)| commands.iter().map(move |&command| (group, acl, command)));
    let all = data.chain(server);
    Commands {
        table: CommandTable::new(all.clone().map(|(group, acl, command)| (group, acl, command.row))),
        call_handlers: all.clone().map(|(.., command)| call_handler(&command)).collect(),
        step_handlers: all.map(|(.., command)| step_handler(&command)).collect(),
    }
});

fn call_handler(&ServerCommand { row, stage, timing, in_exec, .. }: &ServerCommand) -> Option<CallHandler> {
    if row.migrates {
        return Some(CallHandler { stage: migrate::lock, timing: Timing::Fenced, in_exec: InExec::InStep });
    }
    (!row.is_data()).then(|| CallHandler { stage: stage.unwrap_or(spec::run_step_handler), timing, in_exec })
}

fn step_handler(command: &ServerCommand) -> Option<StepHandler> {
    let is_help = !command.row.is_data() && command.stage.is_none();
    if is_help { Some(introspection::help) } else { command.step_handler }
}

pub fn command_table() -> &'static CommandTable {
    &ALL_COMMANDS.table
}
