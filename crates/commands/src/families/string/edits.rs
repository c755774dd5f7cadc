//! Parts of strings, and strings as counters.

use hawker_keyspace::KeyHandle;

use crate::number::{self, LongDouble};
use crate::prelude::*;

pub fn strlen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.read_string(args.at(1))?.map_or(0, <[u8]>::len));
    Ok(())
}

pub fn getrange(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (start, end) = (integer(args.at(2))?, integer(args.at(3))?);
    let string = db.read_string(args.at(1))?.unwrap_or_default();
    reply.bulk(if end < start && start < 0 { b"" } else { &string[number::string_range(start, end, string.len())] });
    Ok(())
}

/// Writes `bytes` at `offset` of a string that is `len` long, and gives its new length.
fn overwrite(
    handle: &mut KeyHandle,
    len: usize,
    offset: usize,
    bytes: &[u8],
    max_bytes: usize,
) -> CommandResult<usize> {
    let end = offset + bytes.len();
    if end > max_bytes {
        return Err(CommandError::StringTooLong);
    }
    handle.edit_string(len.max(end), Some(offset..end), |string| string[offset..end].copy_from_slice(bytes))?;
    Ok(len.max(end))
}

pub fn append(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (max_bytes, bytes) = (db.max_string_bytes(), args.at(2));
    let mut handle = db.handle(args.at(1));
    if let Some(len) = handle.string()?.map(<[u8]>::len) {
        reply.integer(overwrite(&mut handle, len, len, bytes, max_bytes)?);
    } else {
        handle.set_string(bytes, None);
        reply.integer(bytes.len());
    }
    handle.notify(EventClasses::STRING, "append");
    Ok(())
}

pub fn setrange(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let offset = usize::try_from(integer(args.at(2))?).map_err(|_| CommandError::OffsetOutOfRange)?;
    let (max_bytes, bytes) = (db.max_string_bytes(), args.at(3));
    let mut handle = db.handle(args.at(1));
    let mut len = handle.string()?.map_or(0, <[u8]>::len);
    if !bytes.is_empty() {
        len = overwrite(&mut handle, len, offset, bytes, max_bytes)?;
        handle.notify(EventClasses::STRING, "setrange");
    }
    reply.integer(len);
    Ok(())
}

#[inline]
pub fn add(db: &mut Context, args: Args, reply: &mut Reply, increment: i64) -> CommandResult {
    let mut handle = db.handle(args.at(1));
    let sum = handle.string()?.map_or(Ok(0), integer)?.checked_add(increment).ok_or(CommandError::Overflow)?;
    handle.set_string(itoa::Buffer::new().format(sum).as_bytes(), handle.deadline_ms());
    handle.notify(EventClasses::STRING, "incrby");
    reply.integer(sum);
    Ok(())
}

pub fn incrby(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    add(db, args, reply, integer(args.at(2))?)
}

pub fn decrby(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    add(db, args, reply, integer(args.at(2))?.checked_neg().ok_or(CommandError::DecrementOverflow)?)
}

pub fn incrbyfloat(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let parse = |text| LongDouble::parse(text).ok_or(CommandError::NotAFloat);
    let mut handle = db.handle(args.at(1));
    let sum = parse(handle.string()?.unwrap_or(b"0"))?.plus(parse(args.at(2))?)?.to_string();
    handle.set_string(sum.as_bytes(), handle.deadline_ms());
    handle.notify(EventClasses::STRING, "incrbyfloat");
    handle.log("SET", |effect| effect.word(&sum).word("KEEPTTL"));
    reply.bulk(sum.as_bytes());
    Ok(())
}
