//! Questions about the values at a path. Each command has its own answers for a key or a legacy path that is missing.

use hawker_collections::json::{Kind, Number, Value};

use super::path::{Budget, Path};
use super::{index, operand, output, path_at, read};
use crate::prelude::*;
use crate::{Begin, JsonError};

pub const DEBUG_KEY: KeySpec =
    KeySpec { begin: Begin::Keyword { keyword: "MEMORY", from: 1 }, ..KeySpec::at(0, flags!(KeyFlags: RO)) };

/// How a question goes wrong for a legacy path.
struct Legacy {
    /// Without this error, the answer is null.
    no_match: Option<JsonError>,
    wrong_kind: JsonError,
}

/// Answers for each match that is of this kind, and with null for the others.
fn reply_each(
    reply: &mut Reply,
    root: Value,
    path: Path,
    (kind, legacy): (Kind, Legacy),
    mut answer: impl FnMut(&mut Reply, Value, &mut Budget) -> CommandResult,
) -> CommandResult {
    let budget = &mut Budget::for_document(root);
    let matches = match path.parse() {
        Err(_) if path.is_legacy && legacy.no_match.is_none() => Default::default(),
        query => query?.select(root, budget)?,
    };
    if !path.is_legacy {
        reply.array(matches.len());
        for it in &matches {
            if it.value.kind() == kind { answer(reply, it.value, budget)? } else { reply.null() }
        }
        return Ok(());
    }
    match (matches.first(), legacy.no_match) {
        (Some(first), _) if first.value.kind() == kind => answer(reply, first.value, budget),
        (Some(_), _) => Err(legacy.wrong_kind.into()),
        (None, Some(error)) => Err(error.into()),
        (None, None) => {
            reply.null();
            Ok(())
        }
    }
}

/// For a missing key, a JSONPath gets the error `no_key`, and a legacy path null.
fn ask(
    db: &mut Context,
    args: Args,
    reply: &mut Reply,
    (kind, no_key, legacy): (Kind, JsonError, Legacy),
    answer: impl FnMut(&mut Reply, Value, &mut Budget) -> CommandResult,
) -> CommandResult {
    let path = path_at(args, 2)?;
    match read(db, args.at(1))? {
        Some(root) => return reply_each(reply, root, path, (kind, legacy), answer),
        None if path.is_legacy => reply.null(),
        None => return Err(no_key.into()),
    }
    Ok(())
}

fn reply_len(reply: &mut Reply, value: Value, _: &mut Budget) -> CommandResult {
    reply.integer(value.len());
    Ok(())
}

pub fn strlen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let legacy = Legacy { no_match: Some(JsonError::NoPath), wrong_kind: JsonError::Expected("string") };
    ask(db, args, reply, (Kind::String, JsonError::NoKey, legacy), |reply, string, budget| {
        budget.spend_on(string)?;
        reply.optional_integer(string.string().map(|bytes| bytes.len()));
        Ok(())
    })
}

pub fn arrlen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let legacy = Legacy { no_match: Some(JsonError::NoPath), wrong_kind: JsonError::NoPathOr("not an array") };
    ask(db, args, reply, (Kind::Array, JsonError::NoKey, legacy), reply_len)
}

pub fn objlen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let legacy = Legacy { no_match: None, wrong_kind: JsonError::Expected("object") };
    ask(db, args, reply, (Kind::Object, JsonError::NoPathOr("not an object"), legacy), reply_len)
}

pub fn objkeys(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (legacy, start) = (Legacy { no_match: None, wrong_kind: JsonError::NoPathOr("not an object") }, reply.mark());
    ask(db, args, reply, (Kind::Object, JsonError::NoKey, legacy), |reply, object, _| {
        reply.array(object.len());
        object.children().for_each(|child| reply.bulk(&child.name()));
        output::check_size(reply.written_since(start))
    })
}

pub fn arrindex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (path, start, stop) = (path_at(args, 2)?, args.get(4).map_or(Ok(0), index)?, args.get(5).map_or(Ok(0), index)?);
    if args.len() > 6 {
        return Err(CommandError::Arity("json.arrindex"));
    }
    let wanted = operand(args.at(3))?;
    let root = read(db, args.at(1))?.ok_or(JsonError::NoPath)?;
    let legacy = Legacy { no_match: Some(JsonError::NoPath), wrong_kind: JsonError::Expected("array") };
    reply_each(reply, root, path, (Kind::Array, legacy), |reply, array, budget| {
        let len = array.len() as i64;
        let start = if start < 0 { (len + start).max(0) } else { start.min(len - 1).max(0) };
        let stop = if stop <= 0 { len + stop } else { stop.min(len) };
        for (ordinal, child) in (start..stop).zip(array.children_from(start as usize)) {
            budget.spend_on(child.value)?;
            // An integer is not the float of the same value.
            if child.value.equals(wanted.value(), |a, b| a == b) {
                reply.integer(ordinal);
                return Ok(());
            }
        }
        reply.integer(-1);
        Ok(())
    })
}

fn name_of_type(value: Value) -> &'static [u8] {
    match value.kind() {
        Kind::Null => b"null",
        Kind::Boolean => b"boolean",
        Kind::Number if matches!(value.number(), Some(Number::Integer(_))) => b"integer",
        Kind::Number => b"number",
        Kind::String => b"string",
        Kind::Array => b"array",
        Kind::Object => b"object",
    }
}

pub fn type_name(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (path, root) = (path_at(args, 2)?, read(db, args.at(1))?);
    if reply.protocol() == Protocol::Resp3 {
        reply.array(1);
    }
    match root.map(|root| path.select(root)) {
        None => reply.null(),
        Some(Err(JsonError::BadPath(..))) if path.is_legacy => reply.null(),
        Some(matches) if path.is_legacy => reply.optional_bulk(matches?.first().map(|it| name_of_type(it.value))),
        Some(matches) => reply.array_of(matches?, |reply, it| reply.bulk(name_of_type(it.value))),
    }
    Ok(())
}

pub fn debug(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if is(args.at(1), "help") {
        let lines =
            ["MEMORY <key> [path] - gives the bytes that the values take", "HELP                - gives this list"];
        reply.array_of(lines, |reply, line| reply.bulk(line.as_bytes()));
        return Ok(());
    } else if !is(args.at(1), "memory") {
        return Err(JsonError::UnknownSubcommand.into());
    }
    let (key, path) = (args.get(2).ok_or(CommandError::Arity("json.debug"))?, path_at(args, 3)?);
    match read(db, key)?.map(|root| path.select(root)).transpose()? {
        None if path.is_legacy => reply.integer(0),
        Some(matches) if path.is_legacy => reply.integer(matches.first().ok_or(JsonError::NoPath)?.value.heap_bytes()),
        matches => reply.array_of(matches.into_iter().flatten(), |reply, it| reply.integer(it.value.heap_bytes())),
    }
    Ok(())
}
