//! The `redis` table.

use hawker_resp::{OwnedArgs, Protocol, format_double};

use crate::convert::{self, push_wrapped, raise};
use crate::digest::sha1_hex;
use crate::limits::NO_MEMORY;
use crate::lua::{Kind, Native, Outcome, Raise, Return, Stack};
use crate::proof;
use crate::registration::register_function;
use crate::server::{Caller, Propagation};

/// The version of Redis whose behaviour clients can expect.
pub const REDIS_VERSION: &str = "8.8.0";

/// A request's words are counted in 32 bits.
const REQUEST_BYTES_MAX: usize = 2 << 30;

const WHILE_RUNNING: &[(&str, Native)] = &[
    ("call", call::<true>),
    ("pcall", call::<false>),
    ("setresp", setresp),
    ("set_repl", set_repl),
    ("sha1hex", sha1hex),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("acl_check_cmd", acl_check_cmd),
    // Effects are always what is replicated.
    ("replicate_commands", |stack| answer(stack, true)),
    // These two act only in a debugging session.
    ("breakpoint", |stack| answer(stack, false)),
    ("debug", |_| Ok(Return::Values(0))),
];

const LOG_LEVELS: &[(&str, u8)] = &[("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)];
const TARGETS: &[(&str, u8)] =
    &[("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];

#[derive(Clone, Copy)]
pub enum Scope {
    Running,
    /// The top level of a library.
    Loading,
}

/// Pushes the table, and gives its place.
pub fn push(stack: &Stack, scope: Scope, name: &str) -> i32 {
    let api = stack.push_table(0);
    let (functions, constants): (&[(&str, Native)], _) = match scope {
        Scope::Running => (WHILE_RUNNING, TARGETS),
        Scope::Loading if name == "server" => {
            (&[("register_function", |stack| register_function(stack, "server"))], &[][..])
        }
        Scope::Loading => (&[("register_function", |stack| register_function(stack, "redis"))], &[][..]),
    };
    stack.add_functions(api, functions);
    stack.add_functions(api, &[("log", log)]);
    for &(name, value) in LOG_LEVELS.iter().chain(constants) {
        stack.push_number(value.into());
        stack.set_field(api, name);
    }
    stack.push_bytes(REDIS_VERSION);
    stack.set_field(api, "REDIS_VERSION");
    let parts = REDIS_VERSION.split('.').map(|part| part.parse::<f64>().expect("a version is three numbers"));
    stack.push_number(parts.fold(0.0, |number, part| number * 256.0 + part));
    stack.set_field(api, "REDIS_VERSION_NUM");
    api
}

fn answer(stack: &Stack, value: bool) -> Outcome {
    stack.push_boolean(value);
    Ok(Return::Values(1))
}

/// Takes the arguments off the stack.
#[inline]
fn take_words(stack: &mut Stack, words: &mut OwnedArgs) -> Result<(), Raise> {
    words.clear();
    if stack.argument_count() == 0 {
        return Err(raise(stack, "Please specify at least one argument for this redis lib call"));
    }
    let limit_bytes = stack.spare_bytes().min(REQUEST_BYTES_MAX);
    for place in 1..=stack.argument_count() {
        if stack.kind(place) == Kind::Number {
            // Lua's own 14 digits would lose precision.
            words.push(format_double(stack.number_argument(place)?).as_bytes());
            continue;
        }
        match stack.argument(place) {
            Some(word) if words.args().bytes().len() + word.len() <= limit_bytes => words.push(word),
            Some(_) => return Err(raise(stack, NO_MEMORY)),
            None => return Err(raise(stack, "Lua redis lib command arguments must be strings or integers")),
        }
    }
    stack.clear();
    Ok(())
}

fn call<const RAISES: bool>(stack: &mut Stack) -> Outcome {
    let result = stack.with_session(|stack, session| {
        take_words(stack, &mut session.scratch.words)?;
        let server = session.purpose.server();
        let is_result_unused = server.may_defer() && stack.caller_line().is_some_and(proof::is_result_unused);
        let caller = Caller { protocol: session.protocol, propagation: session.propagation, is_result_unused };
        let reply = if session.is_stopped { None } else { server.call(session.scratch.words.args(), caller) };
        let Some(reply) = reply else {
            session.is_stopped = true;
            return Err(raise(stack, "Script killed by user with SCRIPT KILL..."));
        };
        let Ok(is_error) = convert::push_reply(stack, reply) else {
            stack.clear();
            return Err(raise(stack, NO_MEMORY));
        };
        if is_error { Err(Raise::Top) } else { Ok(()) }
    });
    match result {
        Err(error) if RAISES => Err(error),
        _ => Ok(Return::Values(1)),
    }
}

fn acl_check_cmd(stack: &mut Stack) -> Outcome {
    stack.with_session(|stack, session| {
        take_words(stack, &mut session.scratch.words)?;
        let verdict = session.purpose.server().permits(session.scratch.words.args());
        answer(stack, verdict.map_err(|_| raise(stack, "Invalid command passed to redis.acl_check_cmd()"))?)
    })
}

fn setresp(stack: &mut Stack) -> Outcome {
    let protocol = match (stack.argument_count(), stack.number(1).map(|version| version as i32)) {
        (1, Some(2)) => Protocol::Resp2,
        (1, Some(3)) => Protocol::Resp3,
        (1, _) => return Err(raise(stack, "RESP version must be 2 or 3.")),
        _ => return Err(raise(stack, "redis.setresp() requires one argument.")),
    };
    stack.with_session(|_, session| session.protocol = protocol);
    Ok(Return::Values(0))
}

fn set_repl(stack: &mut Stack) -> Outcome {
    if stack.argument_count() != 1 {
        return Err(raise(stack, "redis.set_repl() requires one argument."));
    }
    let bits = u8::try_from(stack.number(1).unwrap_or(0.0) as i64).ok();
    let propagation = bits
        .and_then(Propagation::from_bits)
        .ok_or_else(|| raise(stack, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."))?;
    stack.with_session(|_, session| session.propagation = propagation);
    Ok(Return::Values(0))
}

fn sha1hex(stack: &mut Stack) -> Outcome {
    if stack.argument_count() != 1 {
        return Err(raise(stack, "wrong number of arguments"));
    }
    stack.push_bytes(sha1_hex(stack.argument(1).unwrap_or_default()));
    Ok(Return::Values(1))
}

/// Pushes `{[field] = make(text)}` for the only argument, or an error reply if that is no string.
fn wrap_argument(stack: &Stack, field: &str, make: fn(&[u8]) -> Vec<u8>) -> Outcome {
    if stack.argument_count() == 1 && stack.kind(1) == Kind::String {
        push_wrapped(stack, field, make(stack.string_argument(1)?));
    } else {
        push_wrapped(stack, "err", "ERR wrong number or type of arguments");
    }
    Ok(Return::Values(1))
}

fn error_reply(stack: &mut Stack) -> Outcome {
    wrap_argument(stack, "err", |text| {
        let text = text.strip_prefix(b"-").unwrap_or(text);
        let end = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        // A single word is a message, not a code.
        [if text.contains(&b' ') { &b""[..] } else { b"ERR " }, &text[..end]].concat()
    })
}

fn status_reply(stack: &mut Stack) -> Outcome {
    wrap_argument(stack, "ok", <[u8]>::to_vec)
}

fn log(stack: &mut Stack) -> Outcome {
    if stack.argument_count() < 2 {
        return Err(raise(stack, "redis.log() requires two arguments or more."));
    }
    let level = stack.number(1).ok_or_else(|| raise(stack, "First argument must be a number (log level)."))?;
    let words: Vec<&[u8]> = (2..=stack.argument_count()).filter_map(|place| stack.argument(place)).collect();
    if words.iter().map(|word| word.len()).sum::<usize>() > stack.spare_bytes() {
        return Err(NO_MEMORY.into());
    }
    // Escaped, so that a script cannot forge a line of the log.
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    let line = || String::from_utf8_lossy(&words.join(&b' ')).chars().map(escape).collect::<String>();
    match level as i32 {
        0 => tracing::trace!("{}", line()),
        1 => tracing::debug!("{}", line()),
        2 => tracing::info!("{}", line()),
        3 => tracing::warn!("{}", line()),
        _ => return Err(raise(stack, "Invalid debug level.")),
    }
    Ok(Return::Values(0))
}
