//! Hashes.

mod expiry;
mod with_deadline;

use expiry::{Fields, expire, hpersist, time_left};
use hawker_collections::Hash;

use hawker_resp::parse_integer;

use crate::collection;
use crate::expiry::TimeFormat::{Ms, Seconds, UnixMs, UnixSeconds};
use crate::number::LongDouble;
use crate::prelude::*;

const READ_FAST: Flags = flags!(Flags: READONLY | FAST);
const WRITE_FAST: Flags = flags!(Flags: WRITE | FAST);
const GROW: Flags = WRITE_FAST.union(Flags::DENYOOM);

const FIELDS: &str = "key FIELDS numfields:int field [field ...]";

pub const FAMILY: Family = Family {
    name: "hash",
    acl: Acl::HASH,
    commands: &[
        Command::new("hset", -4, GROW, hset).keys(KeySpec::UPDATE).docs(
            "2.0.0",
            "key field value [field value ...]",
            "Sets fields of a hash, and counts the new ones.",
        ),
        Command::new("hmset", -4, GROW, hmset).keys(KeySpec::UPDATE).docs(
            "2.0.0",
            "key field value [field value ...]",
            "Sets fields of a hash.",
        ),
        Command::new("hsetnx", 4, GROW, hsetnx).keys(KeySpec::INSERT).docs(
            "2.0.0",
            "key field value",
            "Sets a field unless the hash has it.",
        ),
        Command::new("hincrby", 4, GROW, hincrby).keys(KeySpec::READ_UPDATE).docs(
            "2.0.0",
            "key field increment:int",
            "Adds an integer to a field.",
        ),
        Command::new("hincrbyfloat", 4, GROW, hincrbyfloat).keys(KeySpec::READ_UPDATE).docs(
            "2.6.0",
            "key field increment:double",
            "Adds a decimal number to a field.",
        ),
        Command::new("hdel", -3, WRITE_FAST, hdel).keys(KeySpec::DELETE).docs(
            "2.0.0",
            "key field [field ...]",
            "Removes fields from a hash.",
        ),
        Command::new("hgetdel", -5, WRITE_FAST, hgetdel).keys(KeySpec::TAKE).docs("8.0.0", FIELDS, "Reads fields and removes them."),
        Command::new("hgetex", -5, WRITE_FAST, with_deadline::hgetex).keys(KeySpec::READ_UPDATE).docs(
            "8.0.0",
            "key [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|PERSIST] \
             FIELDS numfields:int field [field ...]",
            "Reads fields and changes when they expire.",
        ),
        Command::new("hsetex", -6, GROW, with_deadline::hsetex).keys(KeySpec::UPDATE).docs(
            "8.0.0",
            "key [NX|XX] [FNX|FXX] \
             [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL] \
             FIELDS numfields:int field value [field value ...]",
            "Sets fields, and when they expire.",
        ),
        Command::new("hget", 3, READ_FAST, hget).keys(KeySpec::READ).docs("2.0.0", "key field", "Reads a field."),
        Command::new("hmget", -3, READ_FAST, hmget).keys(KeySpec::READ).docs(
            "2.0.0",
            "key field [field ...]",
            "Reads several fields.",
        ),
        Command::new("hlen", 2, READ_FAST, collection::len::<Hash>).keys(KeySpec::INSPECT).docs(
            "2.0.0",
            "key",
            "Counts a hash's fields.",
        ),
        Command::new("hexists", 3, READ_FAST, hexists).keys(KeySpec::INSPECT).docs(
            "2.0.0",
            "key field",
            "Tells whether a hash has a field.",
        ),
        Command::new("hstrlen", 3, READ_FAST, hstrlen).keys(KeySpec::INSPECT).docs(
            "3.2.0",
            "key field",
            "Counts the bytes of a field's value.",
        ),
        Command::new("hgetall", 2, Flags::READONLY, list::<true, true>).keys(KeySpec::READ).docs(
            "2.0.0",
            "key",
            "Lists a hash's fields with their values.",
        ),
        Command::new("hkeys", 2, Flags::READONLY, list::<true, false>).keys(KeySpec::READ).docs(
            "2.0.0",
            "key",
            "Lists a hash's fields.",
        ),
        Command::new("hvals", 2, Flags::READONLY, list::<false, true>).keys(KeySpec::READ).docs(
            "2.0.0",
            "key",
            "Lists a hash's values.",
        ),
        Command::new("hrandfield", -2, Flags::READONLY, collection::sample::<Hash>).keys(KeySpec::READ).docs(
            "6.2.0",
            "key [count:int [WITHVALUES]]",
            "Picks random fields, with repeats if the count is negative.",
        ),
        Command::new("hscan", -3, Flags::READONLY, collection::scan::<Hash>).keys(KeySpec::READ).docs(
            "2.8.0",
            "key cursor:int [MATCH pattern:pattern] [COUNT count:int] [NOVALUES]",
            "Lists a hash's fields and values, a page at a time.",
        ),
        Command::new("hexpire", -6, GROW, |db, args, reply| expire(db, args, reply, Seconds))
            .keys(KeySpec::UPDATE)
            .docs(
                "7.4.0",
                "key seconds:int [NX|XX|GT|LT] FIELDS numfields:int field [field ...]",
                "Makes fields expire after some seconds.",
            ),
        Command::new("hpexpire", -6, GROW, |db, args, reply| expire(db, args, reply, Ms)).keys(KeySpec::UPDATE).docs(
            "7.4.0",
            "key milliseconds:int [NX|XX|GT|LT] FIELDS numfields:int field [field ...]",
            "Makes fields expire after some milliseconds.",
        ),
        Command::new("hexpireat", -6, GROW, |db, args, reply| expire(db, args, reply, UnixSeconds))
            .keys(KeySpec::UPDATE)
            .docs(
                "7.4.0",
                "key unix-time-seconds:time [NX|XX|GT|LT] FIELDS numfields:int field [field ...]",
                "Makes fields expire at a Unix second.",
            ),
        Command::new("hpexpireat", -6, GROW, |db, args, reply| expire(db, args, reply, UnixMs))
            .keys(KeySpec::UPDATE)
            .docs(
                "7.4.0",
                "key unix-time-milliseconds:time [NX|XX|GT|LT] FIELDS numfields:int field [field ...]",
                "Makes fields expire at a Unix millisecond.",
            ),
        Command::new("hpersist", -5, WRITE_FAST, hpersist).keys(KeySpec::UPDATE).docs(
            "7.4.0",
            FIELDS,
            "Clears the deadlines of fields.",
        ),
        Command::new("httl", -5, READ_FAST, |db, args, reply| time_left(db, args, reply, Seconds))
            .keys(KeySpec::READ)
            .docs("7.4.0", FIELDS, "Tells how many seconds each field has left."),
        Command::new("hpttl", -5, READ_FAST, |db, args, reply| time_left(db, args, reply, Ms))
            .keys(KeySpec::READ)
            .docs("7.4.0", FIELDS, "Tells how many milliseconds each field has left."),
        Command::new("hexpiretime", -5, READ_FAST, |db, args, reply| time_left(db, args, reply, UnixSeconds))
            .keys(KeySpec::READ)
            .docs("7.4.0", FIELDS, "Tells in which Unix second each field expires."),
        Command::new("hpexpiretime", -5, READ_FAST, |db, args, reply| time_left(db, args, reply, UnixMs))
            .keys(KeySpec::READ)
            .docs("7.4.0", FIELDS, "Tells in which Unix millisecond each field expires."),
    ],
};

/// Sets a request's fields, and counts the new ones.
fn set_fields(db: &mut View, args: Args, command: &'static str) -> CommandResult<usize> {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Arity(command));
    }
    let mut hash = db.write_or_create::<Hash>(args.at(1))?;
    let added = args.slice(2..).pairs().filter(|(field, value)| hash.insert(field, value)).count();
    hash.notify_fields("hset", args.slice(2..).pairs().map(|(field, _)| field));
    Ok(added)
}

fn hset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(set_fields(db, args, "hset")?);
    Ok(())
}

fn hmset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    set_fields(db, args, "hmset")?;
    reply.ok();
    Ok(())
}

fn hsetnx(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut hash = db.write_or_create::<Hash>(args.at(1))?;
    let added = hash.get(args.at(2)).is_none() && hash.insert(args.at(2), args.at(3));
    hash.conclude_fields("hset", added.then_some(args.at(2)).as_slice());
    reply.integer(added);
    Ok(())
}

fn hdel(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut removed = Fields::new();
    if let Some(mut hash) = db.write::<Hash>(args.at(1))? {
        removed.extend(args.slice(2..).iter().filter(|field| hash.remove(field)));
        hash.conclude_fields("hdel", &removed);
    }
    reply.integer(removed.len());
    Ok(())
}

fn hgetdel(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut hash, mut removed) = (db.write_or_create::<Hash>(args.at(1))?, Fields::new());
    for field in expiry::begin_fields(Words::from(args, 2), reply)? {
        reply.optional_bulk(hash.get(field));
        removed.extend(hash.remove(field).then_some(field));
    }
    expiry::conclude_removal(hash, &removed);
    Ok(())
}

fn hincrby(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (field, increment) = (args.at(2), integer(args.at(3))?);
    let mut hash = db.write_or_create::<Hash>(args.at(1))?;
    let old = hash.get(field).map_or(Some(0), parse_integer).ok_or(CommandError::FieldNotAnInteger)?;
    let sum = old.checked_add(increment).ok_or(CommandError::Overflow)?;
    hash.update(field, itoa::Buffer::new().format(sum).as_bytes());
    hash.notify_fields("hincrby", [field]);
    reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (field, increment) = (args.at(2), LongDouble::parse(args.at(3)).ok_or(CommandError::NotAFloat)?);
    if !increment.is_finite() {
        return Err(CommandError::NotFinite);
    }
    let mut hash = db.write_or_create::<Hash>(args.at(1))?;
    let old = LongDouble::parse(hash.get(field).unwrap_or(b"0")).ok_or(CommandError::FieldNotAFloat)?;
    let sum = old.plus(increment)?.to_string();
    hash.update(field, sum.as_bytes());
    hash.notify_fields("hincrbyfloat", [field]);
    hash.log("HSET", |effect, _| effect.word(field).word(&sum));
    if let Some(deadline_ms) = hash.deadline_ms(field) {
        expiry::log_deadline(&mut hash, deadline_ms, &[field]);
    }
    reply.bulk(sum.as_bytes());
    Ok(())
}

fn read_field<'a>(db: &'a mut View, args: Args<'a>) -> CommandResult<Option<&'a [u8]>> {
    Ok(db.read::<Hash>(args.at(1))?.and_then(|hash| hash.get(args.at(2))))
}

fn hget(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.optional_bulk(read_field(db, args)?);
    Ok(())
}

fn hexists(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(read_field(db, args)?.is_some());
    Ok(())
}

fn hstrlen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(read_field(db, args)?.map_or(0, <[u8]>::len));
    Ok(())
}

fn hmget(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let hash = db.read::<Hash>(args.at(1))?;
    reply.array(args.len() - 2);
    args.slice(2..).iter().for_each(|field| reply.optional_bulk(hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn list<const NAMES: bool, const VALUES: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let empty = Hash::default();
    let hash = db.read::<Hash>(args.at(1))?.unwrap_or(&empty);
    if NAMES && VALUES {
        reply.map(hash.len())
    } else {
        reply.array(hash.len())
    }
    for (field, value) in hash.iter() {
        if NAMES {
            reply.bulk(field);
        }
        if VALUES {
            reply.bulk(value);
        }
    }
    Ok(())
}
