//! CONFIG.

use hawker_cluster::Viewer;
use hawker_commands::glob;
use hawker_commands::prelude::*;
use hawker_config::{Config, SETTINGS, Setting};

use super::spec::{ADMIN, ServerCommand};
use crate::base::cluster_node::ClusterRequest;
use crate::base::ids::Requester;
use crate::client::call::{Call, InExec};
use crate::protocol::batch::Task;
use crate::protocol::query::CoreQuery;
use crate::state::admission::is_open_to;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("config")).docs("2.0.0", "", "Reads and changes settings."),
    ServerCommand::new("config|get", -3, ADMIN, get).docs(
        "2.0.0",
        "parameter [parameter ...]",
        "Gives the settings that match patterns.",
    ),
    ServerCommand::new("config|set", -4, ADMIN, set).in_exec(InExec::BeforeLaterCommands).docs(
        "2.0.0",
        "parameter value [parameter value ...]",
        "Changes settings: all of them, or none.",
    ),
    ServerCommand::new("config|resetstat", 2, ADMIN, resetstat).in_exec(InExec::BeforeLaterCommands).docs(
        "2.0.0",
        "",
        "Sets INFO's counters to zero.",
    ),
    ServerCommand::new("config|rewrite", 2, ADMIN, rewrite).docs(
        "2.8.0",
        "",
        "Writes the settings to the configuration file.",
    ),
    ServerCommand::of(Command::help("config|help")),
];

fn get(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let mut found: Vec<(&[u8], &Setting)> = Vec::new();
    for pattern in args.iter().skip(2) {
        let folded = pattern.to_ascii_lowercase();
        let names = SETTINGS.iter().flat_map(|setting| setting.names().map(move |name| (name.as_bytes(), setting)));
        let by_name = hawker_config::find(pattern).map(|setting| (pattern, setting));
        for (name, setting) in by_name.into_iter().chain(names.filter(|(name, _)| glob::matches(&folded, name))) {
            if !found.iter().any(|(known, _)| known.eq_ignore_ascii_case(name)) {
                found.push((name, setting));
            }
        }
    }
    reply.map(found.len());
    for (name, setting) in found {
        reply.bulk(name);
        reply.bulk(setting.get(&call.core.config).as_bytes());
    }
    Ok(())
}

fn set(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    let refusal = |name: &[u8], reason: &str| {
        CommandError::ConfigSet(format!("'{}') - {reason}", CommandError::excerpt(name)).into())
    };
    let mut changes: Vec<(&Setting, Vec<u8>)> = Vec::new();
    for (name, value) in args.slice(2..).pairs() {
        let setting =
            hawker_config::find(name).ok_or_else(|| CommandError::UnknownSetting(CommandError::excerpt(name)))?;
        if !setting.is_mutable() {
            return Err(refusal(name, "can't set immutable config"));
        }
        if setting.is_protected()
            && !is_open_to(
                call.core.config.enable_protected_configs,
                call.clients.connections[call.id].details.peer.origin,
            )
        {
            return Err(refusal(name, "can't set protected config"));
        }
        if changes.iter().any(|(earlier, _)| earlier.name == setting.name) {
            return Err(refusal(name, "duplicate parameter"));
        }
        changes.push((setting, value.into()));
    }
    let mut trial = Config::clone(&call.core.config);
    for (setting, value) in &changes {
        setting.set(&mut trial, value).map_err(|reason| refusal(setting.name.as_bytes(), &reason.to_string()))?;
    }
    if let Some((_, value)) = changes.iter_mut().find(|(setting, _)| setting.name == "dir") {
        let found = call.core.host.find_folder(&call.core.config.dir.join(&trial.dir));
        let found = found.map_err(|error| refusal(b"dir", &error.to_string()))?;
        *value = found.to_str().ok_or_else(|| refusal(b"dir", "the path must be valid UTF-8"))?.into();
    }
    let is_about_sockets = |name: &str| matches!(name, "port" | "bind") || name.starts_with("tls-");
    if let Some((setting, _)) = changes.iter().find(|(setting, _)| is_about_sockets(setting.name)) {
        call.core.host.reopen(&trial).map_err(|reason| refusal(setting.name.as_bytes(), &reason))?;
    }
    reply.ok();
    // Inside EXEC it must not wait for a new map of slots, which itself waits for the transaction's commands.
    let may_change_slots =
        !call.is_in_transaction() && changes.iter().any(|(setting, _)| setting.name.starts_with("cluster-"));
    call.ask_cores(CoreQuery::Configure(changes), if may_change_slots { await_node } else { await_sizes });
    Ok(())
}

/// Every shard tells its size once there is a memory limit, and the next command must find it told.
fn await_sizes(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    if call.core.limits.memory_bytes != 0 {
        call.await_shards();
    }
    Ok(())
}

/// A node of a cluster answers any subcommand only once the cores route by all that it knows.
fn await_node(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let host = call.core.host.clone();
    let Some(node) = host.cluster_node() else { return await_sizes(call, args, reply) };
    let (commands, requester) = (vec![["CLUSTER", "MYID"].into_iter().collect()], call.expect_results(1, await_sizes));
    let (viewer, protocol) = (Viewer::default(), reply.protocol());
    node.submit(ClusterRequest { commands, viewer, protocol, requester: Requester(requester) });
    Ok(())
}

fn rewrite(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    let core = &*call.core;
    if core.host.facts().config_file.is_empty() {
        return Err(CommandError::NoConfigFile);
    }
    core.host.rewrite_config(&core.config, &core.acl.user_lines(&core.config)).map_err(|error| {
        tracing::warn!("CONFIG REWRITE failed: {error}");
        CommandError::Rewrite(error.to_string().into())
    })?;
    reply.ok();
    Ok(())
}

fn resetstat(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    call.core.round.task_all(|| Task::ResetStats);
    call.core.host.cluster_node().inspect(|node| node.reset_stats());
    reply.ok();
    call.tell_cores(CoreQuery::ResetStats);
    Ok(())
}
