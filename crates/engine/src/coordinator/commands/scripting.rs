//! The rows of EVAL and FCALL, which run on the shards, and SCRIPT.

use hawker_commands::prelude::*;

use super::{ServerCommand, Timing};
use crate::coordinator::call::Call;
use crate::scripts::{self, Busy, Retention};
use crate::survey::Question;

const RUNS: Flags = flags!(Flags: NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS);
pub(super) const WHILE_BUSY: Flags = flags!(Flags: NOSCRIPT | ALLOW_BUSY);

/// A request that brings its script along never reaches the row's handler.
const fn runner(name: &'static str, is_read_only: bool) -> ServerCommand {
    const READS: &[KeySpec] = &[KeySpec::counted(2, flags!(KeyFlags: RO | ACCESS))];
    const WRITES: &[KeySpec] = &[KeySpec::counted(2, flags!(KeyFlags: RW | ACCESS | UPDATE))];
    let (flags, keys) = if is_read_only { (Flags::READONLY, READS) } else { (Flags::MAY_REPLICATE, WRITES) };
    ServerCommand::of(Command::new(name, -3, RUNS.union(flags), |_, args, _| scripts::refuse(args)).keys(keys))
}

const BY_TEXT: &str = "script numkeys:int [key [key ...]] [arg [arg ...]]";
const BY_SHA: &str = "sha1 numkeys:int [key [key ...]] [arg [arg ...]]";
const BY_NAME: &str = "function numkeys:int [key [key ...]] [arg [arg ...]]";

pub(super) const COMMANDS: &[ServerCommand] = &[
    runner("eval", false).docs("2.6.0", BY_TEXT, "Runs a Lua script in one step."),
    runner("eval_ro", true).docs("7.0.0", BY_TEXT, "Runs a Lua script that may not write."),
    runner("evalsha", false).docs("2.6.0", BY_SHA, "Runs a loaded script."),
    runner("evalsha_ro", true).docs("7.0.0", BY_SHA, "Runs a loaded script that may not write."),
    runner("fcall", false).docs("7.0.0", BY_NAME, "Runs a library's function in one step."),
    runner("fcall_ro", true).docs("7.0.0", BY_NAME, "Runs a function that has the no-writes flag."),
    ServerCommand::of(Command::container("script")).docs("2.6.0", "", "Manages the loaded scripts."),
    ServerCommand::new("script|load", 3, flags!(Flags: NOSCRIPT | STALE), load).timing(Timing::AtOnce).docs(
        "2.6.0",
        "script",
        "Compiles a script, and gives the SHA-1 by which it is run.",
    ),
    ServerCommand::new("script|exists", -3, Flags::NOSCRIPT, exists).docs(
        "2.6.0",
        "sha1 [sha1 ...]",
        "Tells which scripts are loaded.",
    ),
    ServerCommand::new("script|show", 3, Flags::NOSCRIPT, show).docs("8.0.0", "sha1", "Gives a loaded script's text."),
    ServerCommand::new("script|flush", -2, Flags::NOSCRIPT, flush).docs(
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
    reply.bulk(call.site.load_script(args.at(2), Retention::Pinned)?.name.as_bytes());
    Ok(())
}

fn exists(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    reply.array_of(args.slice(2..), |reply, sha| reply.integer(call.site.scripts.cache.by_sha(sha).is_some()));
    Ok(())
}

fn show(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    reply.bulk(call.site.scripts.cache.by_sha(args.at(2)).ok_or(CommandError::NoScript)?.source());
    Ok(())
}

fn flush(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 || !args.get(2).is_none_or(is_flush_mode) {
        return Err(CommandError::ScriptFlushMode);
    }
    call.tell_cores(Question::FlushScripts);
    reply.ok();
    Ok(())
}

pub(super) fn is_flush_mode(word: &[u8]) -> bool {
    is(word, "sync") || is(word, "async")
}

pub(super) fn kill(call: &mut Call, kind: Busy, reply: &mut Reply) -> CommandResult {
    call.site.host.slow_scripts().kill(kind)?;
    reply.ok();
    Ok(())
}
