//! DEBUG: the subcommands that tests and client libraries rely on, as far as they have a meaning here.

use hawker_commands::prelude::*;
use hawker_commands::{encoding_of, number};

use super::spec::{ADMIN, ServerCommand};
use super::{digest, saving};
use crate::client::call::{Call, InExec};
use crate::protocol::query::CoreQuery;

/// A subcommand that may touch any key. As in Redis, it names none of them to ACLs and COMMAND GETKEYS.
const fn on_any_key(
    name: &'static str,
    arity: i32,
    flags: Flags,
    handler: fn(&mut Context, Args, &mut Reply) -> CommandResult,
) -> ServerCommand {
    ServerCommand::of(Command::new(name, arity, flags, handler).reach(|_| Reach::AnyKey))
}

pub(crate) const READS: Flags = ADMIN.difference(Flags::LOADING);

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("debug").acl(Acl::ADMIN.union(Acl::DANGEROUS))).docs(
        "1.0.0",
        "",
        "Helps with testing the server and its clients.",
    ),
    ServerCommand::new("debug|sleep", 3, ADMIN, sleep).docs(
        "1.0.0",
        "seconds:double",
        "Stops every thread for a while.",
    ),
    ServerCommand::new("debug|set-active-expire", 3, ADMIN, set_active_expire).docs(
        "1.0.0",
        "enabled:int",
        "With 0, leaves expired keys until they are looked up.",
    ),
    ServerCommand::new("debug|log", 3, ADMIN, log).docs("1.0.0", "message", "Writes to the server's log."),
    ServerCommand::new("debug|error", 3, ADMIN, error).docs("1.0.0", "text", "Answers with this error."),
    ServerCommand::new("debug|protocol", 3, ADMIN, protocol).docs(
        "1.0.0",
        "type",
        "Answers with a sample of a reply type.",
    ),
    ServerCommand::new("debug|reload", -2, READS, saving::reload).in_exec(InExec::Last).docs(
        "1.0.0",
        "[NOSAVE]",
        "Saves a snapshot, and loads it in place of the data.",
    ),
    ServerCommand::new("debug|loadaof", 2, READS, saving::reload_log).in_exec(InExec::Last).docs(
        "1.0.0",
        "",
        "Loads the append-only file in place of the data.",
    ),
    on_any_key("debug|object", 3, READS, object).docs("1.0.0", "name", "Describes how a key is stored."),
    on_any_key("debug|digest", 2, READS, digest::of_all).docs("1.0.0", "", "Gives a fingerprint of all data."),
    on_any_key("debug|digest-value", -2, READS, digest::of_values).docs(
        "1.0.0",
        "[name [name ...]]",
        "Gives a fingerprint of each key's value.",
    ),
    on_any_key("debug|populate", -3, READS.union(flags!(Flags: WRITE | DENYOOM)), populate).docs(
        "1.0.0",
        "count:int [prefix [size:int]]",
        "Makes numbered string keys, where they are missing.",
    ),
    ServerCommand::of(Command::help("debug|help")),
];

fn sleep_ns(args: Args) -> u64 {
    (number::parse_double(args.at(2)).unwrap_or(0.0) * 1e9) as u64
}

fn sleep(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let until_ns = call.core.host.stopwatch_ns().saturating_add(sleep_ns(args));
    call.ask_cores(CoreQuery::Sleep { until_ns }, |call, args, reply| {
        call.duration_ns += sleep_ns(args);
        reply.ok();
        Ok(())
    });
    Ok(())
}

fn set_active_expire(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.tell_cores(CoreQuery::SetActiveExpiry(integer(args.at(2))? != 0));
    reply.ok();
    Ok(())
}

fn log(_: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    tracing::warn!("DEBUG LOG: {}", args.at(2).escape_ascii());
    reply.ok();
    Ok(())
}

fn error(_: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    reply.error(String::from_utf8_lossy(args.at(2)));
    Ok(())
}

/// Client libraries compare these samples with fixed values.
fn protocol(_: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    const BIG_NUMBER: &str = "1234567999999999999999999999999999999";
    let is_resp3 = reply.protocol() == Protocol::Resp3;
    match &args.at(2).to_ascii_lowercase()[..] {
        b"string" => reply.bulk(b"Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.double_text("3.141"),
        b"bignum" if is_resp3 => reply.raw(format!("({BIG_NUMBER}\r\n").as_bytes()),
        b"bignum" => reply.bulk(BIG_NUMBER.as_bytes()),
        b"null" => reply.null(),
        b"array" => reply.array_of(0..3, |reply, number| reply.integer(number)),
        b"set" => {
            reply.set(3);
            (0..3).for_each(|number| reply.integer(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"attrib" => {
            if is_resp3 {
                reply.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            reply.bulk(b"Some real reply following the attribute");
        }
        b"push" if is_resp3 => {
            reply.bulk(b"Some real reply following the push reply");
            reply.push(2);
            reply.bulk(b"server-cpu-usage");
            reply.integer(42);
        }
        b"push" => return Err(CommandError::NeedsResp3),
        b"verbatim" => reply.verbatim(b"This is a verbatim\nstring"),
        b"true" => reply.boolean(true),
        b"false" => reply.boolean(false),
        _ => return Err(CommandError::UnknownReplyType),
    }
    Ok(())
}

fn object(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let dumper = hawker_commands::dumper(db, db.environment.config);
    let entry = db.peek(args.at(2)).ok_or(CommandError::NoSuchKey)?;
    // DUMP adds a byte for the type, two for the version and eight for the checksum.
    let serialized = dumper.dump(entry).map_or(0, |payload| payload.len() - 11);
    let (encoding, bytes, access) = (encoding_of(entry), entry.heap_bytes(), entry.access());
    let idle_s = db.idle_seconds(access).unwrap_or(0);
    reply.status(&format!(
        "Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{serialized} heap_bytes:{bytes} \
         lru:{access} lru_seconds_idle:{idle_s}"
    ));
    Ok(())
}

fn populate(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 5 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let (count, size) = (number::count(args.at(2))?, args.get(4).map_or(Ok(0), number::count)?);
    if size > db.max_string_bytes() {
        return Err(CommandError::StringTooLong);
    }
    for number in 0..count {
        let key = [args.get(3).unwrap_or(b"key"), format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        if size > 0 {
            value.resize(size, 0);
        }
        let mut handle = db.handle(&key);
        if !handle.exists() {
            handle.set_string(&value, None);
        }
    }
    reply.ok();
    Ok(())
}
