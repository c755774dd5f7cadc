//! CONFIG.

use hawker_commands::glob;
use hawker_commands::prelude::*;
use hawker_config::{Config, SETTINGS, Setting};

use super::{ADMIN, ServerCommand};
use crate::coordinator::call::Call;
use crate::message::Task;
use crate::survey::Question;

pub(super) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("config")).docs("2.0.0", "", "Reads and changes settings."),
    ServerCommand::new("config|get", -3, ADMIN, get).docs(
        "2.0.0",
        "parameter [parameter ...]",
        "Gives the settings that match patterns.",
    ),
    ServerCommand::new("config|set", -4, ADMIN, set).docs(
        "2.0.0",
        "parameter value [parameter value ...]",
        "Changes settings: all of them, or none.",
    ),
    ServerCommand::new("config|resetstat", 2, ADMIN, resetstat).docs("2.0.0", "", "Sets INFO's counters to zero."),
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
        reply.bulk(setting.get(&call.site.config).as_bytes());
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
            && !call.coordinator.connection(call.id).passes(call.site.config.enable_protected_configs)
        {
            return Err(refusal(name, "can't set protected config"));
        }
        if changes.iter().any(|(earlier, _)| earlier.name == setting.name) {
            return Err(refusal(name, "duplicate parameter"));
        }
        changes.push((setting, value.into()));
    }
    let mut trial = Config::clone(&call.site.config);
    for (setting, value) in &changes {
        setting.set(&mut trial, value).map_err(|reason| refusal(setting.name.as_bytes(), &reason.to_string()))?;
    }
    if let Some((_, value)) = changes.iter_mut().find(|(setting, _)| setting.name == "dir") {
        let found = call.site.host.find_folder(&call.site.config.dir.join(&trial.dir));
        let found = found.map_err(|error| refusal(b"dir", &error.to_string()))?;
        *value = found.to_str().ok_or_else(|| refusal(b"dir", "the path must be valid UTF-8"))?.into();
    }
    let is_about_sockets = |name: &str| matches!(name, "port" | "bind") || name.starts_with("tls-");
    if let Some((setting, _)) = changes.iter().find(|(setting, _)| is_about_sockets(setting.name)) {
        call.site.host.reopen(&trial).map_err(|reason| refusal(setting.name.as_bytes(), &reason))?;
    }
    reply.ok();
    // Every shard tells its size once there is a memory limit, and the next command must find it told.
    call.ask_cores(Question::Configure(changes), |call, _, _| {
        if call.site.memory_limit_bytes != 0 {
            call.await_shards();
        }
        Ok(())
    });
    Ok(())
}

fn rewrite(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    let site = &*call.site;
    if site.host.facts().config_file.is_empty() {
        return Err(CommandError::NoConfigFile);
    }
    site.host.rewrite_config(&site.config, &site.user_lines()).map_err(|error| {
        tracing::warn!("CONFIG REWRITE failed: {error}");
        CommandError::Rewrite(error.to_string().into())
    })?;
    reply.ok();
    Ok(())
}

fn resetstat(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    call.site.round.task_all(|| Task::ResetStats);
    reply.ok();
    call.tell_cores(Question::ResetStats);
    Ok(())
}
