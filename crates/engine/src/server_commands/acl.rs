//! ACL: defining users, and asking about them.

use hawker_acl::{DEFAULT_USER, Selector, category};
use hawker_commands::prelude::*;

use super::spec::{ADMIN, ANY_TIME, ServerCommand};
use crate::client::call::{Call, InExec};
use crate::protocol::query::{AccessChange, CoreQuery};
use crate::protocol::query_result::QueryResult;
use crate::state::acl::read_aclfile;

const GENPASS_BITS_MAX: i64 = 4096;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("acl")).docs("6.0.0", "", "Defines users, and what they may do."),
    ServerCommand::new("acl|cat", -2, ANY_TIME, cat).docs(
        "6.0.0",
        "[category]",
        "Lists the categories, or the commands in one.",
    ),
    ServerCommand::new("acl|deluser", -3, ADMIN, deluser).in_exec(InExec::BeforeLaterCommands).docs(
        "6.0.0",
        "username [username ...]",
        "Deletes users, and closes their connections.",
    ),
    ServerCommand::new("acl|dryrun", -4, ADMIN, dryrun).docs(
        "7.0.0",
        "username command [arg [arg ...]]",
        "Tells whether a user may run a command.",
    ),
    ServerCommand::new("acl|genpass", -2, ANY_TIME, genpass).docs("6.0.0", "[bits:int]", "Makes a random password."),
    ServerCommand::new("acl|getuser", 3, ADMIN, getuser).docs("6.0.0", "username", "Describes a user."),
    ServerCommand::new("acl|list", 2, ADMIN, list).docs("6.0.0", "", "Gives every user's rules."),
    ServerCommand::new("acl|load", 2, ADMIN, load).in_exec(InExec::BeforeLaterCommands).docs(
        "6.0.0",
        "",
        "Replaces the users by those in the ACL file.",
    ),
    ServerCommand::new("acl|log", -2, ADMIN, log).docs(
        "6.0.0",
        "[count:int|RESET]",
        "Gives the latest refusals, or forgets them.",
    ),
    ServerCommand::new("acl|save", 2, ADMIN, save).docs("6.0.0", "", "Writes the users to the ACL file."),
    ServerCommand::new("acl|setuser", -3, ADMIN, setuser).in_exec(InExec::BeforeLaterCommands).docs(
        "6.0.0",
        "username [rule [rule ...]]",
        "Makes a user, or changes one.",
    ),
    ServerCommand::new("acl|users", 2, ADMIN, users).docs("6.0.0", "", "Lists the users' names."),
    ServerCommand::new("acl|whoami", 2, ANY_TIME, whoami).docs("6.0.0", "", "Gives the connection's user."),
    ServerCommand::of(Command::help("acl|help")),
];

/// Every core makes the change in its turn, so two changes to one user never undo each other.
fn change(call: &mut Call, change: AccessChange) -> CommandResult {
    call.ask_cores(CoreQuery::ChangeAccess(change), |call, args, reply| {
        match call.results.pop() {
            Some(QueryResult::Refused(error)) => return Err(error),
            Some(QueryResult::Count(count)) if is(args.at(1), "deluser") => reply.integer(count),
            _ => reply.ok(),
        }
        Ok(())
    });
    Ok(())
}

fn setuser(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    change(call, AccessChange::SetUser(args.slice(2..).into()))
}

fn deluser(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    if args.iter().skip(2).any(|name| name == DEFAULT_USER) {
        return Err(CommandError::DefaultUserStays);
    }
    change(call, AccessChange::DeleteUsers(args.slice(2..).into()))
}

fn require_aclfile(call: &Call) -> CommandResult {
    if call.core.config.aclfile.is_empty() { Err(CommandError::NoAclFile) } else { Ok(()) }
}

fn load(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    require_aclfile(call)?;
    let users = read_aclfile(call.core.acl.builtin_table, &call.core.config, |path| call.core.host.read_file(path))
        .map_err(|error| CommandError::AclFile(error.into()))?;
    change(call, AccessChange::ReplaceUsers(users))
}

fn save(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    require_aclfile(call)?;
    let (path, mut text) = (&call.core.config.aclfile, call.core.acl.users.describe().join(&b'\n'));
    text.push(b'\n');
    call.core.host.replace_file(path, &text).map_err(|error| {
        tracing::warn!("Cannot write the ACL file {path:?}: {error}");
        CommandError::AclNotSaved
    })?;
    reply.ok();
    Ok(())
}

fn list(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.array_of(call.core.acl.users.describe(), |reply, line| reply.bulk(&line));
    Ok(())
}

fn users(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.array_of(call.core.acl.users.iter(), |reply, user| reply.bulk(user.name()));
    Ok(())
}

fn whoami(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    let user = call.connection().login.user;
    reply.bulk(call.core.acl.user_name(user));
    Ok(())
}

fn getuser(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let Some((_, user)) = call.core.acl.users.find(args.at(2)) else {
        reply.null();
        return Ok(());
    };
    let write_fields = |reply: &mut Reply, selector: &Selector| {
        for (name, rules) in selector.fields() {
            reply.field(name).bulk(&rules);
        }
        selector.database_rule().inspect(|rule| reply.field("databases").bulk(rule));
    };
    let field_count = |selector: &Selector| 3 + usize::from(selector.database_rule().is_some());
    let ((own, others), flags) = (user.selectors(), user.flags());
    reply.map(3 + field_count(own));
    reply.field("flags").set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag.as_bytes()));
    reply.field("passwords").array_of(user.password_hashes(), |reply, hash| reply.bulk(hash.as_bytes()));
    write_fields(reply, own);
    reply.field("selectors").array_of(others, |reply, selector| {
        reply.map(field_count(selector));
        write_fields(reply, selector);
    });
    Ok(())
}

/// The one argument that the subcommand may have.
fn optional_argument(args: Args<'_>) -> CommandResult<Option<&[u8]>> {
    if args.len() > 3 { Err(CommandError::subcommand_syntax(args)) } else { Ok(args.get(2)) }
}

fn cat(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let Some(name) = optional_argument(args)? else {
        reply.array_of(Acl::all().iter_names(), |reply, (name, _)| reply.bulk(name.to_lowercase().as_bytes()));
        return Ok(());
    };
    let category = category(name).ok_or_else(|| CommandError::UnknownCategory(CommandError::excerpt(name)))?;
    let members = call.core.table.rows().iter().filter(|row| row.categories.contains(category));
    reply.array_of(members, |reply, row| reply.bulk(row.name.as_bytes()));
    Ok(())
}

fn genpass(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let bits = optional_argument(args)?.map_or(Ok(256), integer)?;
    if !(1..=GENPASS_BITS_MAX).contains(&bits) {
        return Err(CommandError::GenpassBits);
    }
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    call.core.host.fill_random(&mut digits).map_err(|error| CommandError::Acl(error.to_string().into()))?;
    digits.iter_mut().for_each(|byte| *byte = b"0123456789abcdef"[usize::from(*byte % 16)]);
    reply.bulk(&digits);
    Ok(())
}

fn dryrun(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let not_found =
        |what: &str, name| CommandError::Acl(format!("{what} '{}' not found", CommandError::excerpt(name)).into());
    let db = call.connection().db;
    let (_, user) = call.core.acl.users.find(args.at(2)).ok_or_else(|| not_found("User", args.at(2)))?;
    let request = args.slice(3..);
    let row = call.core.table.find(request).map_err(|_| not_found("Command", args.at(3)))?;
    row.check_arity(request)?;
    match user.check(row, request, db.0) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(denial.in_full(user.name()).as_bytes()),
    }
    Ok(())
}

fn log(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    if optional_argument(args)?.is_some_and(|word| is(word, "reset")) {
        return change(call, AccessChange::ClearLog);
    }
    // The events about this connection's own refusals may still be on their way.
    call.ask_cores(CoreQuery::Confirm, write_log);
    Ok(())
}

fn write_log(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let count = args.get(2).map_or(Ok(10), integer)?.max(0) as usize;
    let now_ms = call.core.time.unix_us() / 1000;
    reply.array_of(call.core.acl.log.entries.iter().take(count), |reply, entry| {
        let (latest, (reason, object)) = (&entry.latest, entry.latest.denial.in_log().unwrap_or_default());
        reply.map(10);
        reply.field("count").integer(entry.count);
        reply.field("reason").bulk(reason.as_bytes());
        reply.field("context").bulk(latest.place.name().as_bytes());
        reply.field("object").bulk(object);
        reply.field("username").bulk(&latest.user);
        reply.field("age-seconds").double(now_ms.saturating_sub(latest.unix_ms) as f64 / 1000.0);
        reply.field("client-info").bulk(latest.client.as_bytes());
        reply.field("entry-id").integer(entry.id);
        reply.field("timestamp-created").integer(entry.created_unix_ms);
        reply.field("timestamp-last-updated").integer(latest.unix_ms);
    });
    Ok(())
}
