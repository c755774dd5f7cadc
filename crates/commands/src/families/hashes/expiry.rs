//! Deadlines of single fields. On a primary the keyspace removes a field that is due before any command sees it.

use hawker_collections::Hash;
use hawker_keyspace::Edit;
use smallvec::SmallVec;

use crate::expiry::TimeFormat;
use crate::number;
use crate::prelude::*;

// The answers for one field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_NOT_MET: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

/// Whether a field with some deadline, or none, may have a new one.
type Condition = fn(Option<u64>, u64) -> bool;

const CONDITIONS: [(&str, Condition); 4] = [
    ("nx", |old, _| old.is_none()),
    ("xx", |old, _| old.is_some()),
    ("gt", |old, new| old.is_some_and(|old| new > old)),
    ("lt", |old, new| old.is_none_or(|old| new < old)),
];

/// Reads `FIELDS numfields field [field ...]`, and begins the reply, which has an answer for each.
fn begin_fields<'a>(mut words: Words<'a>, bad_count: CommandError, reply: &mut Reply) -> CommandResult<Args<'a>> {
    if !words.accept("fields") {
        return Err(CommandError::FieldsMissing);
    }
    if number::at_least(words.value()?, 1, bad_count)? != words.rest().len() {
        return Err(CommandError::NumfieldsMismatch);
    }
    reply.array(words.rest().len());
    Ok(words.rest())
}

/// HEXPIRE, HPEXPIRE, HEXPIREAT and HPEXPIREAT.
pub fn expire(db: &mut Context, args: Args, reply: &mut Reply, format: TimeFormat) -> CommandResult {
    let now_ms = db.now_ms();
    let is_past =
        integer(args.at(2)).ok().and_then(|time| format.to_ms(time, now_ms)).is_some_and(|ms| db.has_passed(ms));
    let mut hash = db.write_or_create::<Hash>(args.at(1))?;
    let time = integer(args.at(2))?;
    if time < 0 {
        return Err(CommandError::NegativeExpireTime);
    }
    let deadline_ms = format.to_ms(time, now_ms).map_or(u64::MAX, i64::unsigned_abs);
    if deadline_ms > Hash::MAX_DEADLINE_MS {
        return Err(CommandError::InvalidExpireTime(match format {
            TimeFormat::Seconds => "hexpire",
            TimeFormat::Ms => "hpexpire",
            TimeFormat::UnixSeconds => "hexpireat",
            TimeFormat::UnixMs => "hpexpireat",
        }));
    }
    let mut words = Words::from(args, 3);
    let condition = CONDITIONS.iter().find(|(name, _)| words.accept(name));
    let mut changed = SmallVec::<[&[u8]; 8]>::new();
    for field in begin_fields(words, CommandError::NumfieldsNotPositive, reply)?.iter() {
        let answer = if hash.get(field).is_none() {
            NO_FIELD
        } else if condition.is_some_and(|(_, allows)| !allows(hash.deadline_ms(field), deadline_ms)) {
            CONDITION_NOT_MET
        } else if is_past {
            hash.remove(field);
            REMOVED
        } else {
            hash.set_deadline_ms(field, deadline_ms);
            CHANGED
        };
        changed.extend((answer >= CHANGED).then_some(field));
        reply.integer(answer);
    }
    match (changed.is_empty(), is_past) {
        (true, _) => {}
        (false, true) => hash.log("HDEL", |effect, _| effect.words(&changed)),
        (false, false) => log_deadline(&mut hash, deadline_ms, &changed),
    }
    hash.conclude(!changed.is_empty(), EventClasses::HASH, if is_past { "hdel" } else { "hexpire" });
    Ok(())
}

pub fn log_deadline(hash: &mut Edit<Hash>, deadline_ms: u64, fields: &[&[u8]]) {
    hash.log("HPEXPIREAT", |effect, _| effect.number(deadline_ms).word("FIELDS").number(fields.len()).words(fields));
}

/// HTTL, HPTTL, HEXPIRETIME and HPEXPIRETIME. Unlike TTL, they round up.
pub fn time_left(db: &mut Context, args: Args, reply: &mut Reply, format: TimeFormat) -> CommandResult {
    let (origin_ms, unit_ms) = (format.origin_ms(db.now_ms()), format.unit_ms().unsigned_abs());
    let hash = db.read::<Hash>(args.at(1))?;
    for field in begin_fields(Words::from(args, 2), CommandError::FieldCountNotPositive, reply)?.iter() {
        match hash.filter(|hash| hash.get(field).is_some()).map(|hash| hash.deadline_ms(field)) {
            None => reply.integer(NO_FIELD),
            Some(None) => reply.integer(NO_DEADLINE),
            // A replica still has a field whose time is up.
            Some(Some(deadline_ms)) => reply.integer(deadline_ms.saturating_sub(origin_ms).div_ceil(unit_ms)),
        }
    }
    Ok(())
}

pub fn hpersist(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut hash, mut changed) = (db.write_or_create::<Hash>(args.at(1))?, false);
    for field in begin_fields(Words::from(args, 2), CommandError::FieldCountNotPositive, reply)?.iter() {
        if hash.persist(field) {
            changed = true;
            reply.integer(CHANGED);
        } else {
            reply.integer(if hash.get(field).is_some() { NO_DEADLINE } else { NO_FIELD });
        }
    }
    hash.conclude(changed, EventClasses::HASH, "hpersist");
    Ok(())
}
