//! FUNCTION.

use hawker_commands::glob;
use hawker_commands::prelude::*;
use hawker_persist::rdb;
use hawker_script::{Library, Script};

use super::scripting::is_flush_mode;
use super::scripting::{WHILE_BUSY, kill};
use super::spec::ServerCommand;
use crate::base::slow_scripts::Busy;
use crate::client::call::{Call, InExec};
use crate::protocol::query::{Conflicts, CoreQuery, LibraryChange};
use crate::protocol::query_result::QueryResult;

const REMOVES: Flags = flags!(Flags: NOSCRIPT | WRITE);
const ADDS: Flags = REMOVES.union(Flags::DENYOOM);

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("function")).docs("7.0.0", "", "Manages libraries of functions."),
    ServerCommand::new("function|load", -3, ADDS, load).in_exec(InExec::BeforeLaterCommands).docs(
        "7.0.0",
        "[REPLACE] code",
        "Adds a library.",
    ),
    ServerCommand::new("function|delete", 3, REMOVES, delete).in_exec(InExec::BeforeLaterCommands).docs(
        "7.0.0",
        "library",
        "Removes a library.",
    ),
    ServerCommand::new("function|flush", -2, REMOVES, flush).in_exec(InExec::BeforeLaterCommands).docs(
        "7.0.0",
        "[ASYNC|SYNC]",
        "Removes all libraries.",
    ),
    ServerCommand::new("function|list", -2, Flags::NOSCRIPT, list).docs(
        "7.0.0",
        "[LIBRARYNAME pattern:pattern] [WITHCODE]",
        "Describes the libraries.",
    ),
    ServerCommand::new("function|dump", 2, Flags::NOSCRIPT, dump).docs("7.0.0", "", "Serializes all libraries."),
    ServerCommand::new("function|restore", -3, ADDS, restore).in_exec(InExec::BeforeLaterCommands).docs(
        "7.0.0",
        "payload [FLUSH|APPEND|REPLACE]",
        "Adds the libraries of a dump, all or none.",
    ),
    ServerCommand::new("function|stats", 2, WHILE_BUSY, stats).docs(
        "7.0.0",
        "",
        "Shows the function that keeps the server busy, and counts the libraries.",
    ),
    ServerCommand::new("function|kill", 2, WHILE_BUSY, |call, _, reply| kill(call, Busy::Function, reply)).docs(
        "7.0.0",
        "",
        "Stops a slow function that has not written.",
    ),
    ServerCommand::of(Command::help("function|help")),
];

/// Has every core make the change. If they refuse it, their error replaces the reply.
fn change(call: &mut Call, change: LibraryChange) -> CommandResult {
    call.ask_cores(CoreQuery::Libraries(change), |call, args, reply| {
        let Some(QueryResult::Refused(error)) = call.results.pop() else { return Ok(()) };
        reply.clear();
        Err(match error {
            CommandError::LibraryExists(name) if is(args.at(1), "restore") => CommandError::RestoredLibraryExists(name),
            error => error,
        })
    });
    Ok(())
}

fn compile(call: &mut Call, source: &[u8]) -> CommandResult<std::sync::Arc<Library>> {
    let is_replayed = call.connection().is_replaying();
    call.core.scripts.compile_library(source, is_replayed, &*call.core.host)
}

fn load(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (options, source) = (args.slice(2..args.len() - 1), args.at(args.len() - 1));
    if let Some(option) = options.iter().find(|option| !is(option, "replace")) {
        return Err(CommandError::UnknownLoadOption(CommandError::excerpt(option)));
    }
    let library = compile(call, source)?;
    reply.bulk(library.name.as_bytes());
    change(
        call,
        LibraryChange::Add(vec![library], if options.is_empty() { Conflicts::Refuse } else { Conflicts::Replace }),
    )
}

fn delete(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    reply.ok();
    change(call, LibraryChange::Delete(args.at(2).into()))
}

fn flush(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::subcommand_syntax(args));
    }
    if !args.get(2).is_none_or(is_flush_mode) {
        return Err(CommandError::FunctionFlushMode);
    }
    reply.ok();
    change(call, LibraryChange::Add(Vec::new(), Conflicts::FlushFirst))
}

fn dump(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.bulk(&rdb::dump_libraries(call.core.scripts.libraries.iter().map(|library| &library.source()[..])));
    Ok(())
}

fn restore(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let conflicts = match args.get(3) {
        _ if args.len() > 4 => return Err(CommandError::subcommand_syntax(args)),
        None => Conflicts::Refuse,
        Some(policy) if is(policy, "append") => Conflicts::Refuse,
        Some(policy) if is(policy, "replace") => Conflicts::Replace,
        Some(policy) if is(policy, "flush") => Conflicts::FlushFirst,
        Some(_) => return Err(CommandError::RestorePolicy),
    };
    let (body, _) = rdb::unseal(args.at(2)).ok_or(CommandError::BadLibraryPayload)?;
    let sources = rdb::libraries(body).map_err(|damage| CommandError::BadScript(damage.to_string().into()))?;
    let libraries = sources.iter().map(|source| compile(call, source)).collect::<CommandResult<_>>()?;
    reply.ok();
    change(call, LibraryChange::Add(libraries, conflicts))
}

fn list(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut words, mut pattern, mut with_code) = (Words::from(args, 2), None, false);
    while let Some(word) = words.next() {
        if is(word, "withcode") && !with_code {
            with_code = true;
        } else if is(word, "libraryname") && pattern.is_none() {
            pattern = Some(words.next().ok_or(CommandError::NoLibraryPattern)?.to_ascii_lowercase());
        } else {
            return Err(CommandError::UnknownListArgument(CommandError::excerpt(word)));
        }
    }
    let is_wanted = |name: &str| {
        pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, &name.as_bytes().to_ascii_lowercase()))
    };
    let libraries = call.core.scripts.libraries.iter().filter(|library| is_wanted(&library.name));
    reply.array_of(libraries, |reply, library| describe_library(library, with_code, reply));
    Ok(())
}

fn describe_library(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    reply.field("library_name").bulk(library.name.as_bytes());
    reply.field("engine").bulk(b"LUA");
    reply.field("functions").array_of(&library.functions, |reply, function| describe_function(function, reply));
    if with_code {
        reply.field("library_code").bulk(library.source());
    }
}

fn describe_function(function: &Script, reply: &mut Reply) {
    reply.map(3);
    reply.field("name").bulk(function.name.as_bytes());
    reply.field("description").optional_bulk(function.description.as_deref());
    reply.bulk(b"flags");
    let flags: Vec<String> = function.flags.unwrap_or_default().words().collect();
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.status(flag));
}

fn stats(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    let (host, libraries) = (&call.core.host, &call.core.scripts.libraries);
    reply.map(2);
    reply.bulk(b"running_script");
    match host.slow_scripts().first() {
        None => reply.null(),
        Some(slow) if slow.kind == Busy::Script => return Err(slow.kind.error()),
        Some(slow) => {
            reply.map(3);
            reply.field("name").bulk(slow.name.as_bytes());
            reply.field("command").array_of(slow.command.args(), Reply::bulk);
            reply.field("duration_ms").integer(host.stopwatch_ns().saturating_sub(slow.started_ns) / 1_000_000);
        }
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").integer(libraries.iter().len());
    reply.field("functions_count").integer(libraries.function_count());
    Ok(())
}
