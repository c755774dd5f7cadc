//! SLOWLOG and COMMANDLOG.

use hawker_commands::keyword;
use hawker_commands::prelude::*;
use hawker_resp::parse_integer;

use super::spec::{ADMIN, ServerCommand};
use crate::client::call::Call;
use crate::protocol::latency::{LogKind, SlowEntry};
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("slowlog")).docs("2.2.12", "", "Reads the log of slow commands."),
    ServerCommand::new("slowlog|get", -2, SLOWLOG, get).docs(
        "2.2.12",
        "[count:int]",
        "Gives the newest entries: 10, or with -1 all.",
    ),
    ServerCommand::new("slowlog|len", 2, SLOWLOG, len).docs("2.2.12", "", "Counts the entries."),
    ServerCommand::new("slowlog|reset", 2, SLOWLOG, reset).docs("2.2.12", "", "Empties the log."),
    ServerCommand::of(Command::help("slowlog|help")),
    ServerCommand::of(Command::container("commandlog")).docs(
        "8.1.0",
        "",
        "Reads the logs of slow and of large commands.",
    ),
    ServerCommand::new("commandlog|get", 4, SLOWLOG, get).docs(
        "8.1.0",
        "count:int <SLOW|LARGE-REQUEST|LARGE-REPLY>",
        "Gives a log's newest entries, or with -1 all.",
    ),
    ServerCommand::new("commandlog|len", 3, SLOWLOG, len).docs(
        "8.1.0",
        "<SLOW|LARGE-REQUEST|LARGE-REPLY>",
        "Counts a log's entries.",
    ),
    ServerCommand::new("commandlog|reset", 3, SLOWLOG, reset).docs(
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
fn wanted_log(call: &Call, args: Args) -> CommandResult<LogKind> {
    if call.core.table.find(args)?.name.starts_with("slowlog") {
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

fn get(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(
        CoreQuery::SlowLog { kind: wanted_log(call, args)?, count: wanted_count(args)? },
        |call, args, reply| {
            let mut entries = reported_entries(call);
            entries.sort_unstable_by_key(|entry| entry.id);
            reply.array_of(entries.iter().rev().take(wanted_count(args)?), |reply, entry| {
                reply.array(6);
                [entry.id, entry.unix_s, entry.measure].into_iter().for_each(|n| reply.integer(n));
                reply.array_of(&entry.command.words, |reply, word| reply.bulk(word));
                reply.bulk(entry.address.as_bytes());
                reply.bulk(entry.name.as_bytes());
            });
            Ok(())
        },
    );
    Ok(())
}

fn len(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(CoreQuery::SlowLog { kind: wanted_log(call, args)?, count: usize::MAX }, |call, args, reply| {
        reply.integer(reported_entries(call).len().min(wanted_log(call, args)?.max_len(&call.core.config)));
        Ok(())
    });
    Ok(())
}

fn reset(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.tell_cores(CoreQuery::ResetSlowLog(wanted_log(call, args)?));
    reply.ok();
    Ok(())
}
