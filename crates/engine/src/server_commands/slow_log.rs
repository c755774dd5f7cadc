//! SLOWLOG and COMMANDLOG.

use hawker_commands::keyword;
use hawker_commands::prelude::*;
use hawker_resp::parse_integer;

use super::spec::{ADMIN, ServerCommand};
use super::totals::every_shard;
use crate::client::call::{Call, InExec};
use crate::protocol::event::CoreEvent;
use crate::protocol::latency::{LogKind, SlowEntry};
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;
use crate::state::core_state::{CoreState, StepCall};

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("slowlog")).docs("2.2.12", "", "Reads the log of slow commands."),
    ServerCommand::new("slowlog|get", -2, SLOWLOG, get).in_step(get_in_step).in_exec(InExec::InStep).docs(
        "2.2.12",
        "[count:int]",
        "Gives the newest entries: 10, or with -1 all.",
    ),
    ServerCommand::new("slowlog|len", 2, SLOWLOG, len).in_step(len_in_step).in_exec(InExec::InStep).docs(
        "2.2.12",
        "",
        "Counts the entries.",
    ),
    ServerCommand::new("slowlog|reset", 2, SLOWLOG, reset).in_step(reset_in_step).in_exec(InExec::InStep).docs(
        "2.2.12",
        "",
        "Empties the log.",
    ),
    ServerCommand::of(Command::help("slowlog|help")),
    ServerCommand::of(Command::container("commandlog")).docs(
        "8.1.0",
        "",
        "Reads the logs of slow and of large commands.",
    ),
    ServerCommand::new("commandlog|get", 4, SLOWLOG, get).in_step(get_in_step).in_exec(InExec::InStep).docs(
        "8.1.0",
        "count:int <SLOW|LARGE-REQUEST|LARGE-REPLY>",
        "Gives a log's newest entries, or with -1 all.",
    ),
    ServerCommand::new("commandlog|len", 3, SLOWLOG, len).in_step(len_in_step).in_exec(InExec::InStep).docs(
        "8.1.0",
        "<SLOW|LARGE-REQUEST|LARGE-REPLY>",
        "Counts a log's entries.",
    ),
    ServerCommand::new("commandlog|reset", 3, SLOWLOG, reset).in_step(reset_in_step).in_exec(InExec::InStep).docs(
        "8.1.0",
        "<SLOW|LARGE-REQUEST|LARGE-REPLY>",
        "Empties a log.",
    ),
    ServerCommand::of(Command::help("commandlog|help")),
];

const SLOWLOG: Flags = ADMIN.difference(Flags::NOSCRIPT);

fn reported_entries(call: &mut Call) -> Vec<SlowEntry> {
    let entries = |report| if let QueryResult::SlowLog(entries) = report { entries } else { Vec::new() };
    call.results.drain(..).flat_map(entries).collect()
}

/// COMMANDLOG names its log in its last word.
fn wanted_log(core: &CoreState, args: Args) -> CommandResult<LogKind> {
    if core.table.find(args)?.top_name() == "slowlog" {
        return if args.len() > 3 { Err(CommandError::subcommand_syntax(args)) } else { Ok(LogKind::Slow) };
    }
    let kinds =
        [("slow", LogKind::Slow), ("large-request", LogKind::LargeRequest), ("large-reply", LogKind::LargeReply)];
    keyword(args.at(args.len() - 1), &kinds).map_err(|_| CommandError::UnknownCommandLog)
}

fn wanted_count(args: Args) -> CommandResult<usize> {
    match args.get(2).map(parse_integer) {
        None => Ok(10),
        Some(Some(count @ -1..)) => Ok(usize::try_from(count).unwrap_or(usize::MAX)),
        Some(_) => Err(CommandError::SlowLogCount),
    }
}

fn write_newest(mut entries: Vec<&SlowEntry>, count: usize, reply: &mut Reply) {
    entries.sort_unstable_by_key(|entry| entry.id);
    reply.array_of(entries.iter().rev().take(count), |reply, entry| {
        reply.array(6);
        [entry.id, entry.unix_s, entry.measure].into_iter().for_each(|n| reply.integer(n));
        reply.array_of(&entry.command.words, |reply, word| reply.bulk(word));
        reply.bulk(entry.address.as_bytes());
        reply.bulk(entry.name.as_bytes());
    });
}

fn get(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let query = CoreQuery::SlowLog { kind: wanted_log(call.core, args)?, count: wanted_count(args)? };
    call.ask_cores(query, |call, args, reply| {
        write_newest(reported_entries(call).iter().collect(), wanted_count(args)?, reply);
        Ok(())
    });
    Ok(())
}

fn len(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(
        CoreQuery::SlowLog { kind: wanted_log(call.core, args)?, count: usize::MAX },
        |call, args, reply| {
            reply.integer(reported_entries(call).len().min(wanted_log(call.core, args)?.max_len(&call.core.config)));
            Ok(())
        },
    );
    Ok(())
}

fn reset(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.core.round.post_to_all(&CoreEvent::ClearLog(wanted_log(call.core, args)?));
    reply.ok();
    call.confirm();
    Ok(())
}

/// The entries that the cores have sent ahead of a step.
fn entries_in_step<'a>(call: &'a StepCall, kind: LogKind) -> CommandResult<Vec<&'a SlowEntry>> {
    every_shard(call)?;
    Ok(call.core.reports.iter().flat_map(|report| &report.logs).flat_map(|logs| &logs[kind as usize]).collect())
}

fn get_in_step(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    write_newest(entries_in_step(call, wanted_log(call.core, args)?)?, wanted_count(args)?, reply);
    Ok(())
}

fn len_in_step(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    let kind = wanted_log(call.core, args)?;
    reply.integer(entries_in_step(call, kind)?.len().min(kind.max_len(&call.core.config)));
    Ok(())
}

fn reset_in_step(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    let kind = wanted_log(call.core, args)?;
    call.core.reports.iter_mut().flat_map(|report| &mut report.logs).for_each(|logs| logs[kind as usize].clear());
    call.core.round.post_to_all(&CoreEvent::ClearLog(kind));
    reply.ok();
    Ok(())
}
