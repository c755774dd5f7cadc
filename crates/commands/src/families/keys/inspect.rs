//! Questions about keys that leave their values unread.

use hawker_collections::{Entry, Value};
use hawker_resp::parse_integer;

use crate::prelude::*;

/// The longest string that Redis calls `embstr`.
const EMBEDDED_BYTES: usize = 44;

pub fn exists(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(args.slice(1..).iter().filter(|key| db.inspect(key).is_some()).count());
    Ok(())
}

pub fn touch(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    // TOUCH counts as a use even for a client that has turned those off.
    let touches = db.touches();
    db.set_touches(true);
    reply.integer(args.slice(1..).iter().filter(|key| db.lookup(key).is_some()).count());
    db.set_touches(touches);
    Ok(())
}

pub fn type_name(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.status(db.inspect(args.at(1)).map_or("none", Entry::type_name));
    Ok(())
}

/// The name that OBJECT ENCODING gives.
pub fn encoding_of(entry: &Entry) -> &'static str {
    match entry.as_string().filter(|_| !entry.is_edited_string()) {
        Some(string) if parse_integer(string).is_some() => "int",
        Some(string) if string.len() <= EMBEDDED_BYTES => "embstr",
        _ => entry.as_object().map_or("raw", Value::encoding),
    }
}

pub fn encoding(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.optional_bulk(db.inspect(args.at(2)).map(|entry| encoding_of(entry).as_bytes()));
    Ok(())
}

pub fn freq(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let access = db.inspect(args.at(2)).map(Entry::access);
    let count = access.map(|access| db.frequency(access).map(u32::from).ok_or(CommandError::FrequencyNotTracked));
    reply.optional_integer(count.transpose()?);
    Ok(())
}

pub fn idletime(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let access = db.inspect(args.at(2)).map(Entry::access);
    let seconds = access.map(|access| db.idle_seconds(access).ok_or(CommandError::IdleTimeNotTracked));
    reply.optional_integer(seconds.transpose()?);
    Ok(())
}

/// No two keys share a value.
pub fn refcount(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.optional_integer(db.inspect(args.at(2)).map(|_| 1));
    Ok(())
}

/// Every value keeps count of its bytes, so there is nothing to sample.
pub fn memory_usage(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 3);
    while words.accept("samples") {
        if words.integer()? < 0 {
            return Err(CommandError::Syntax);
        }
    }
    words.finish()?;
    reply.optional_integer(
        db.peek(args.at(2)).map(|entry| size_of::<Entry>() + entry.heap_bytes() + entry.cold_size().memory_bytes),
    );
    Ok(())
}
