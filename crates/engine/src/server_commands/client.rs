//! CLIENT: naming, listing, unblocking and closing connections.

use hawker_commands::prelude::*;
use hawker_commands::{keyword, number};

use super::spec::{ADMIN, ANY_TIME, ServerCommand};
use crate::base::ids::ClientId;
use crate::client::call::{Call, InExec, Timing};
use crate::client::connection::ReplyMode;
use crate::client::listing::describe;
use crate::protocol::client_filter::ClientFilter;
use crate::protocol::query::{CoreQuery, PauseScope};
use crate::protocol::query_result::QueryResult;

const FILTERS: &str = "[ID client-id:int [client-id:int ...]] [TYPE <NORMAL|MASTER|PRIMARY|SLAVE|REPLICA|PUBSUB>] \
    [USER username] [ADDR address] [LADDR address] [SKIPME <YES|NO>] [MAXAGE seconds:int] [NAME name] [IDLE seconds:int] \
    [FLAGS flags] [LIB-NAME name] [LIB-VER version] [DB db:int] [CAPA capabilities] [IP ip] \
    [NOT-ID client-id:int [client-id:int ...]] [NOT-TYPE <NORMAL|MASTER|PRIMARY|SLAVE|REPLICA|PUBSUB>] [NOT-USER username] \
    [NOT-ADDR address] [NOT-LADDR address] [NOT-NAME name] [NOT-FLAGS flags] [NOT-LIB-NAME name] [NOT-LIB-VER version] \
    [NOT-DB db:int] [NOT-CAPA capabilities] [NOT-IP ip]";

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("client")).docs("2.4.0", "", "Asks about connections, and changes them."),
    ServerCommand::new("client|id", 2, ANY_TIME, id).timing(Timing::AtOnce).docs(
        "5.0.0",
        "",
        "Gives the connection's id.",
    ),
    ServerCommand::new("client|getname", 2, ANY_TIME, getname).timing(Timing::AtOnce).docs(
        "2.6.9",
        "",
        "Gives the connection's name.",
    ),
    ServerCommand::new("client|setname", 3, ANY_TIME, setname).docs(
        "2.6.9",
        "connection-name",
        "Names the connection.",
    ),
    ServerCommand::new("client|setinfo", 4, ANY_TIME, setinfo).docs(
        "7.2.0",
        "<LIB-NAME libname|LIB-VER libver>",
        "Says which library the client uses.",
    ),
    ServerCommand::new("client|info", 2, ANY_TIME, info).docs("6.2.0", "", "Describes the connection."),
    ServerCommand::new("client|capa", -3, ANY_TIME.union(Flags::ALLOW_BUSY), capa).docs(
        "8.0.0",
        "capability [capability ...]",
        "With redirect, has a replica send the connection to its primary.",
    ),
    ServerCommand::new("client|list", -2, ADMIN, list).docs("2.4.0", FILTERS, "Describes the open connections."),
    ServerCommand::new("client|kill", -3, ADMIN, kill).in_exec(InExec::BeforeLaterCommands).docs(
        "2.4.0",
        FILTERS,
        "Closes connections.",
    ),
    ServerCommand::new("client|unblock", -3, ADMIN, unblock).in_exec(InExec::BeforeLaterCommands).docs(
        "5.0.0",
        "client-id:int [TIMEOUT|ERROR]",
        "Ends another client's blocking command.",
    ),
    ServerCommand::new("client|pause", -3, ADMIN, pause).in_exec(InExec::Last).docs(
        "3.0.0",
        "timeout:int [WRITE|ALL]",
        "Holds back all commands, or those that write, for so many milliseconds.",
    ),
    ServerCommand::new("client|unpause", 2, ADMIN, unpause).in_exec(InExec::Last).docs("6.2.0", "", "Ends a pause."),
    ServerCommand::new("client|reply", 3, ANY_TIME, set_reply_mode).timing(Timing::AtOnce).docs(
        "3.2.0",
        "<ON|OFF|SKIP>",
        "Turns the connection's replies off and on.",
    ),
    ServerCommand::new("client|no-evict", 3, ADMIN, no_evict).docs(
        "7.0.0",
        "<ON|OFF>",
        "Marks the connection as one to keep.",
    ),
    ServerCommand::new("client|no-touch", 3, ANY_TIME, no_touch)
        .timing(Timing::AtOnce)
        .in_exec(InExec::BeforeLaterCommands)
        .docs("7.2.0", "<ON|OFF>", "Keeps the connection's commands from counting as uses of their keys."),
    ServerCommand::of(Command::help("client|help")),
];

/// Text that cannot break a line of CLIENT LIST.
pub(crate) fn printable(word: &[u8]) -> Option<String> {
    word.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(word).into())
}

pub(crate) fn on_or_off(word: &[u8]) -> CommandResult<bool> {
    if is(word, "on") || is(word, "off") { Ok(is(word, "on")) } else { Err(CommandError::Syntax) }
}

fn id(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(call.connection().client.0);
    Ok(())
}

fn getname(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.optional_bulk(Some(call.connection().details.name.as_bytes()).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().details.name = printable(args.at(2)).ok_or(CommandError::BadClientName)?;
    reply.ok();
    Ok(())
}

fn setinfo(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (details, attribute) = (&mut call.connection().details, args.at(2));
    let field = match attribute {
        _ if is(attribute, "lib-name") => &mut details.library_name,
        _ if is(attribute, "lib-ver") => &mut details.library_version,
        _ => return Err(CommandError::UnknownClientAttribute(CommandError::excerpt(attribute))),
    };
    *field = printable(args.at(3)).ok_or_else(|| CommandError::BadClientAttribute(CommandError::excerpt(attribute)))?;
    reply.ok();
    Ok(())
}

/// A capability that is not known is passed over, as in Valkey.
fn capa(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().details.takes_redirects |= args.slice(2..).iter().any(|word| is(word, "redirect"));
    reply.ok();
    Ok(())
}

fn info(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.verbatim(describe(&call.clients.connections[call.id], call.core).as_bytes());
    Ok(())
}

fn list(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let asker = call.connection().client;
    call.ask_cores(
        CoreQuery::Describe(ClientFilter::of_list((&call.core.acl.users, &call.core.config), args, asker)?),
        |call, _, reply| {
            let lines = call
                .results
                .drain(..)
                .filter_map(|report| if let QueryResult::Clients(lines) = report { Some(lines) } else { None });
            let mut lines: Vec<_> = lines.flatten().collect();
            lines.sort_unstable();
            reply.verbatim(lines.into_iter().map(|(_, line)| line).collect::<String>().as_bytes());
            Ok(())
        },
    );
    Ok(())
}

/// Like CLIENT UNBLOCK, it acts only once every shard has passed its ticket, so an earlier push still gets its waiter.
fn kill(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    ClientFilter::of_kill((&call.core.acl.users, &call.core.config), args, ClientId::default())?;
    call.ask_shards(|call, args, _| {
        let asker = call.connection().client;
        call.ask_cores(
            CoreQuery::Kill {
                filter: ClientFilter::of_kill((&call.core.acl.users, &call.core.config), args, asker)?,
                asker,
            },
            |call, args, reply| {
                match (args.len(), call.result_count()) {
                    (3, 0) => return Err(CommandError::NoSuchClient),
                    (3, _) => reply.ok(),
                    (_, count) => reply.integer(count),
                }
                Ok(())
            },
        );
        Ok(())
    });
    Ok(())
}

fn unblock_question(args: Args) -> CommandResult<CoreQuery> {
    let with_error = match args.get(3) {
        _ if args.len() > 4 => return Err(CommandError::subcommand_syntax(args)),
        Some(reason) if !is(reason, "timeout") && !is(reason, "error") => return Err(CommandError::UnblockReason),
        reason => reason.is_some_and(|reason| is(reason, "error")),
    };
    Ok(CoreQuery::Unblock { client: ClientId(integer(args.at(2))? as u64), with_error })
}

fn unblock(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    unblock_question(args)?;
    call.ask_shards(|call, args, _| {
        call.ask_cores(unblock_question(args)?, |call, _, reply| {
            reply.integer(call.result_count());
            Ok(())
        });
        Ok(())
    });
    Ok(())
}

fn set_reply_mode(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let connection = call.connection();
    if !is(args.at(2), "skip") && on_or_off(args.at(2))? {
        connection.reply_mode = ReplyMode::On;
        connection.set_muted(false);
        reply.ok();
    } else if connection.reply_mode != ReplyMode::Off {
        connection.reply_mode = if is(args.at(2), "skip") { ReplyMode::SkipNext } else { ReplyMode::Off };
    }
    Ok(())
}

fn no_evict(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().details.no_evict = on_or_off(args.at(2))?;
    reply.ok();
    Ok(())
}

fn no_touch(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().details.no_touch = on_or_off(args.at(2))?;
    reply.ok();
    Ok(())
}

fn pause(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 4 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let scope = keyword(args.get(3).unwrap_or(b"all"), &[("write", PauseScope::Writes), ("all", PauseScope::All)])
        .map_err(|_| CommandError::PauseMode)?;
    let timeout_ms = number::timeout_from_ms(args.at(2), call.core.time.unix_us() / 1000)?.unwrap_or(0);
    let until_ns = call.core.time.monotonic_ns.saturating_add(timeout_ms.saturating_mul(1_000_000));
    reply.ok();
    // The reply waits for the writes that were admitted, and for a pass of eviction, so that nothing changes after it.
    call.ask_cores(CoreQuery::Pause { scope, until_ns }, |call, _, _| {
        call.await_shards();
        Ok(())
    });
    Ok(())
}

fn unpause(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.ok();
    call.tell_cores(CoreQuery::Unpause);
    Ok(())
}
