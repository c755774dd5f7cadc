//! Beginning, ending and resetting a connection.

use hawker_acl::DEFAULT_USER;
use hawker_commands::database;
use hawker_commands::prelude::*;
use hawker_commands::refuse_in_cluster;
use hawker_config::Config;
use hawker_keyspace::DbIndex;
use hawker_resp::parse_integer;
use hawker_script::REDIS_VERSION;

use super::client::printable;
use super::cluster;
use super::spec::{QUICK, ServerCommand};
use crate::client::call::{Call, InExec, Timing};
use crate::client::connection::{ReplyMode, State};
use crate::client::logins::log_in;
use crate::protocol::op::OpFlags;
use crate::state::core_state::StepCall;

const BEFORE_AUTH: Flags = QUICK.union(Flags::NO_AUTH);

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("hello", -1, BEFORE_AUTH, hello).in_exec(InExec::BeforeLaterCommands).docs(
        "6.0.0",
        "[protover:int [AUTH username password] [SETNAME clientname]]",
        "Chooses the protocol, and describes the server.",
    ),
    ServerCommand::new("auth", -2, BEFORE_AUTH, auth).in_exec(InExec::BeforeLaterCommands).docs(
        "1.0.0",
        "[username] password",
        "Logs in.",
    ),
    ServerCommand::new("select", 2, flags!(Flags: LOADING | STALE | FAST), select)
        .timing(Timing::AtOnce)
        .in_step(select_in_step)
        .docs("1.0.0", "index:int", "Turns to another database."),
    ServerCommand::new("quit", -1, BEFORE_AUTH, quit).timing(Timing::Control).docs(
        "1.0.0",
        "",
        "Closes the connection.",
    ),
    ServerCommand::new("reset", 1, BEFORE_AUTH, reset).timing(Timing::FencedControl).docs(
        "6.2.0",
        "",
        "Makes the connection as it was when new.",
    ),
];

fn auth(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (name, password) = match args.len() {
        2 if call.core.acl.users.default_user().takes_any_password() => return Err(CommandError::NoPasswordSet),
        2 => (DEFAULT_USER, args.at(1)),
        3 => (args.at(1), args.at(2)),
        _ => return Err(CommandError::Syntax),
    };
    log_in(&mut call.clients.connections[call.id], call.core, "AUTH", name, password)?;
    reply.ok();
    Ok(())
}

fn hello(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let connection = &mut call.clients.connections[call.id];
    let protocol = match args.get(1).map(parse_integer) {
        None => connection.protocol,
        Some(None) => return Err(CommandError::ProtocolNotANumber),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(CommandError::UnknownProtocol),
    };
    let (mut words, mut user, mut name) = (Words::from(args, args.len().min(2)), None, None);
    while let Some(option) = words.next() {
        if is(option, "auth") && words.rest().len() >= 2 {
            user = words.next().zip(words.next());
        } else if is(option, "setname") && !words.rest().is_empty() {
            name = Some(printable(words.value()?).ok_or(CommandError::BadClientName)?);
        } else {
            return Err(CommandError::HelloSyntax(CommandError::excerpt(option)));
        }
    }
    if let Some((user, password)) = user {
        log_in(connection, call.core, "HELLO", user, password)?;
    }
    if connection.login.needs_password {
        return Err(CommandError::HelloWithoutAuth);
    }
    if let Some(name) = name {
        connection.details.name = name;
    }
    connection.protocol = protocol;

    let mut description = Vec::new();
    let mut hello = Reply::new(&mut description, protocol);
    hello.map(7);
    hello.field("server").bulk(b"redis");
    hello.field("version").bulk(REDIS_VERSION.as_bytes());
    hello.field("proto").integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    hello.field("id").integer(connection.client.0);
    hello.field("mode").bulk(cluster::mode_name(&call.core.config).as_bytes());
    hello.field("role").bulk(if call.core.is_replica() { b"replica" } else { b"master" });
    super::modules::reply_list(hello.field("modules"));
    reply.raw(&description);
    Ok(())
}

fn selected(config: &Config, args: Args) -> CommandResult<DbIndex> {
    match database(args.at(1), config.databases) {
        Err(error @ CommandError::NoSuchDatabase) => refuse_in_cluster(config, "SELECT").and(Err(error)),
        found => found,
    }
}

fn select(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().db = selected(&call.core.config, args)?;
    reply.ok();
    Ok(())
}

fn select_in_step(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    *call.db = selected(&call.core.config, args)?;
    reply.ok();
    Ok(())
}

fn quit(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    call.stop(State::Closing);
    reply.ok();
    Ok(())
}

fn reset(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    if call.connection().link().is_some() {
        return Err(CommandError::NotForReplicas);
    }
    call.clients.stop_listening(call.core, call.id);
    let connection = &mut call.clients.connections[call.id];
    connection.login = connection.login.after_reset(&call.core.acl.users);
    connection.multi.unwatch();
    (connection.multi.queue, connection.db, connection.protocol) = (None, DbIndex(0), Protocol::Resp2);
    connection.reply_mode = ReplyMode::On;
    connection.set_muted(false);
    connection.details.name.clear();
    connection.op_flags.remove(OpFlags::READS_REPLICA | OpFlags::ASKING);
    (connection.details.no_evict, connection.details.no_touch) = (false, false);
    reply.status("RESET");
    call.confirm();
    Ok(())
}
