//! The rows of EVAL and FCALL, which run on the shards, and SCRIPT.

use hawker_commands::prelude::*;
use hawker_commands::{CommandTable, ScriptSource};
use hawker_script::Script;

use super::spec::ServerCommand;
use crate::base::slow_scripts::Busy;
use crate::client::call::{Call, InExec, Timing};
use crate::protocol::event::Retention;
use crate::protocol::query::CoreQuery;
use crate::state::scripts::invocation::split_arguments_of;

const RUNS: Flags = flags!(Flags: NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS);
pub(crate) const WHILE_BUSY: Flags = flags!(Flags: NOSCRIPT | ALLOW_BUSY);

/// A request that brings its script along never reaches the row's handler.
const fn runner(name: &'static str, source: ScriptSource, is_read_only: bool) -> ServerCommand {
    const READS: &[KeySpec] = &[KeySpec::counted(2, flags!(KeyFlags: RO | ACCESS))];
    const WRITES: &[KeySpec] = &[KeySpec::counted(2, flags!(KeyFlags: RW | ACCESS | UPDATE))];
    let (flags, keys) = if is_read_only { (Flags::READONLY, READS) } else { (Flags::MAY_REPLICATE, WRITES) };
    let handler: fn(&mut Context, Args, &mut Reply) -> CommandResult = match source {
        ScriptSource::Text => |_, args, _| refuse(ScriptSource::Text, args),
        ScriptSource::Sha => |_, args, _| refuse(ScriptSource::Sha, args),
        ScriptSource::Function => |_, args, _| refuse(ScriptSource::Function, args),
    };
    ServerCommand::of(Command::new(name, -3, RUNS.union(flags), handler).keys(keys).script(source))
}

const BY_TEXT: &str = "script numkeys:int [key [key ...]] [arg [arg ...]]";
const BY_SHA: &str = "sha1 numkeys:int [key [key ...]] [arg [arg ...]]";
const BY_NAME: &str = "function numkeys:int [key [key ...]] [arg [arg ...]]";

pub(crate) const COMMANDS: &[ServerCommand] = &[
    runner("eval", ScriptSource::Text, false).docs("2.6.0", BY_TEXT, "Runs a Lua script in one step."),
    runner("eval_ro", ScriptSource::Text, true).docs("7.0.0", BY_TEXT, "Runs a Lua script that may not write."),
    runner("evalsha", ScriptSource::Sha, false).docs("2.6.0", BY_SHA, "Runs a loaded script."),
    runner("evalsha_ro", ScriptSource::Sha, true).docs("7.0.0", BY_SHA, "Runs a loaded script that may not write."),
    runner("fcall", ScriptSource::Function, false).docs("7.0.0", BY_NAME, "Runs a library's function in one step."),
    runner("fcall_ro", ScriptSource::Function, true).docs(
        "7.0.0",
        BY_NAME,
        "Runs a function that has the no-writes flag.",
    ),
    ServerCommand::of(Command::container("script")).docs("2.6.0", "", "Manages the loaded scripts."),
    ServerCommand::new("script|load", 3, flags!(Flags: NOSCRIPT | STALE), load)
        .timing(Timing::AtOnce)
        .in_exec(InExec::BeforeLaterCommands)
        .docs("2.6.0", "script", "Compiles a script, and gives the SHA-1 by which it is run."),
    ServerCommand::new("script|exists", -3, Flags::NOSCRIPT, exists).in_exec(InExec::BeforeLaterCommands).docs(
        "2.6.0",
        "sha1 [sha1 ...]",
        "Tells which scripts are loaded.",
    ),
    ServerCommand::new("script|show", 3, Flags::NOSCRIPT, show).docs("8.0.0", "sha1", "Gives a loaded script's text."),
    ServerCommand::new("script|flush", -2, Flags::NOSCRIPT, flush).in_exec(InExec::BeforeLaterCommands).docs(
        "2.6.0",
        "[ASYNC|SYNC]",
        "Forgets all scripts.",
    ),
    ServerCommand::new("script|kill", 2, WHILE_BUSY, |call, _, reply| kill(call, Busy::Script, reply)).docs(
        "2.6.0",
        "",
        "Stops a slow script that has not written.",
    ),
    ServerCommand::of(Command::help("script|help")),
];

fn load(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    reply.bulk(call.core.scripts.load(args.at(2), Retention::Pinned, &mut call.core.round)?.name.as_bytes());
    Ok(())
}

fn exists(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    reply.array_of(args.slice(2..), |reply, sha| reply.integer(call.core.scripts.cache.by_sha(sha).is_some()));
    Ok(())
}

fn show(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    reply.bulk(call.core.scripts.cache.by_sha(args.at(2)).ok_or(CommandError::NoScript)?.source());
    Ok(())
}

fn flush(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 || !args.get(2).is_none_or(is_flush_mode) {
        return Err(CommandError::ScriptFlushMode);
    }
    call.tell_cores(CoreQuery::FlushScripts);
    reply.ok();
    Ok(())
}

pub(crate) fn is_flush_mode(word: &[u8]) -> bool {
    is(word, "sync") || is(word, "async")
}

pub(crate) fn kill(call: &mut Call, kind: Busy, reply: &mut Reply) -> CommandResult {
    call.core.host.slow_scripts().kill(kind)?;
    reply.ok();
    Ok(())
}

/// Why a request came to its shard without a script.
fn refuse(source: ScriptSource, args: Args) -> CommandResult {
    split_arguments_of(source, args)?;
    Err(match source {
        // The table serves only the proof of a script that compiles.
        ScriptSource::Text => {
            Script::compile(args.at(1), &CommandTable::new([])).expect_err("a script that compiles is sent along")
        }
        ScriptSource::Sha => CommandError::NoScript,
        ScriptSource::Function => CommandError::NoSuchFunction,
    })
}
