//! Deadlines of single fields. On a primary the keyspace removes a field that is due before any command sees it.

use hawker_collections::Hash;
use hawker_keyspace::Edit;
use smallvec::SmallVec;

use crate::expiry::TimeFormat;
use crate::prelude::*;
use crate::{keyword, number};

// The answers for one field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_NOT_MET: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

/// The fields that a command has changed.
pub type Fields<'a> = SmallVec<[&'a [u8]; 8]>;

bitflags::bitflags! {
    /// What must all hold for a field to get a new deadline.
    #[derive(Clone, Copy)]
    struct Conditions: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
    }
}

impl Conditions {
    const KEYWORDS: &[(&str, Conditions)] = &[("nx", Self::NX), ("xx", Self::XX), ("gt", Self::GT), ("lt", Self::LT)];

    fn allow(self, old_ms: Option<u64>, new_ms: u64) -> bool {
        let broken = match old_ms {
            None => Self::XX | Self::GT,
            Some(old_ms) if new_ms > old_ms => Self::NX | Self::LT,
            Some(old_ms) if new_ms < old_ms => Self::NX | Self::GT,
            Some(_) => Self::NX | Self::GT | Self::LT,
        };
        !self.intersects(broken)
    }

    /// Reads the conditions and the list of fields, in any order. As in Valkey, XX may come with GT or LT.
    fn parse(mut words: Words) -> CommandResult<(Conditions, Args)> {
        let (mut conditions, mut fields) = (Conditions::empty(), None);
        while let Some(word) = words.next() {
            if let Ok(condition) = keyword(word, Self::KEYWORDS) {
                conditions |= condition;
            } else if fields.is_some() {
                return Err(CommandError::NumfieldsMismatch);
            } else if is(word, "fields") && !words.rest().is_empty() {
                let count = number::at_least(words.value()?, 1, CommandError::NumfieldsNotPositive)?;
                fields = Some(words.take_words(count).ok_or(CommandError::NumfieldsMismatch)?);
            } else {
                return Err(CommandError::FieldsMissing);
            }
        }
        let fields = fields.ok_or(CommandError::FieldsMissing)?;
        if conditions.contains(Self::GT | Self::LT) || (conditions.contains(Self::NX) && conditions.iter().count() > 1)
        {
            return Err(CommandError::FieldsMissing);
        }
        Ok((conditions, fields))
    }
}

/// Reads `FIELDS numfields field [field ...]`, and begins the reply, which has an answer for each.
pub fn begin_fields<'a>(mut words: Words<'a>, reply: &mut Reply) -> CommandResult<Args<'a>> {
    if !words.accept("fields") {
        return Err(CommandError::FieldsMissing);
    }
    if number::at_least(words.value()?, 1, CommandError::FieldCountNotPositive)? != words.rest().len() {
        return Err(CommandError::NumfieldsMismatch);
    }
    reply.array(words.rest().len());
    Ok(words.rest())
}

/// A deadline for fields.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub unix_ms: u64,
    pub has_passed: bool,
}

impl Deadline {
    pub fn parse(db: &View, format: TimeFormat, time: &[u8], command: &'static str) -> CommandResult<Deadline> {
        let time = integer(time)?;
        if time < 0 {
            return Err(CommandError::NegativeExpireTime);
        }
        let unix_ms = format.to_ms(time, db.now_ms()).map_or(u64::MAX, i64::unsigned_abs);
        // Valkey's deadlines go beyond Redis's, which end in the year 4199.
        if unix_ms > Hash::MAX_DEADLINE_MS && !db.is_replaying() {
            return Err(CommandError::InvalidExpireTime(command));
        }
        let unix_ms = unix_ms.min(Hash::MAX_DEADLINE_MS);
        Ok(Deadline { unix_ms, has_passed: db.has_passed(unix_ms as i64) })
    }

    /// Gives it to a field that exists, or removes the field if it has passed.
    pub fn apply(self, hash: &mut Hash, field: &[u8]) {
        if self.has_passed {
            hash.remove(field);
        } else {
            hash.set_deadline_ms(field, self.unix_ms);
        }
    }

    /// Ends an edit in which it was applied to these fields.
    pub fn conclude(self, mut hash: Edit<Hash>, fields: &[&[u8]]) {
        if self.has_passed {
            return conclude_removal(hash, fields);
        }
        if !fields.is_empty() {
            log_deadline(&mut hash, self.unix_ms, fields);
        }
        hash.conclude_fields("hexpire", fields);
    }
}

/// Ends an edit that has removed these fields just as HDEL would.
pub fn conclude_removal(mut hash: Edit<Hash>, fields: &[&[u8]]) {
    if !fields.is_empty() {
        hash.log("HDEL", |effect, _| effect.words(fields));
    }
    hash.conclude_fields("hdel", fields);
}

/// HEXPIRE, HPEXPIRE, HEXPIREAT and HPEXPIREAT.
pub fn expire(db: &mut Context, args: Args, reply: &mut Reply, format: TimeFormat) -> CommandResult {
    let command = match format {
        TimeFormat::Seconds => "hexpire",
        TimeFormat::Ms => "hpexpire",
        TimeFormat::UnixSeconds => "hexpireat",
        TimeFormat::UnixMs => "hpexpireat",
    };
    let deadline = Deadline::parse(db, format, args.at(2), command);
    let mut hash = db.write_or_create::<Hash>(args.at(1))?;
    let (deadline, (conditions, fields)) = (deadline?, Conditions::parse(Words::from(args, 3))?);
    let mut changed = Fields::new();
    reply.array(fields.len());
    for field in fields {
        if hash.get(field).is_none() {
            reply.integer(NO_FIELD);
        } else if conditions.allow(hash.deadline_ms(field), deadline.unix_ms) {
            deadline.apply(&mut hash, field);
            changed.push(field);
            reply.integer(if deadline.has_passed { REMOVED } else { CHANGED });
        } else {
            reply.integer(CONDITION_NOT_MET);
        }
    }
    deadline.conclude(hash, &changed);
    Ok(())
}

pub fn log_deadline(hash: &mut Edit<Hash>, deadline_ms: u64, fields: &[&[u8]]) {
    hash.log("HPEXPIREAT", |effect, _| effect.number(deadline_ms).word("FIELDS").number(fields.len()).words(fields));
}

/// HTTL, HPTTL, HEXPIRETIME and HPEXPIRETIME. Unlike TTL, they round up.
pub fn time_left(db: &mut Context, args: Args, reply: &mut Reply, format: TimeFormat) -> CommandResult {
    let (origin_ms, unit_ms) = (format.origin_ms(db.now_ms()), format.unit_ms().unsigned_abs());
    let hash = db.read::<Hash>(args.at(1))?;
    for field in begin_fields(Words::from(args, 2), reply)? {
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
    let (mut hash, mut changed) = (db.write_or_create::<Hash>(args.at(1))?, Fields::new());
    for field in begin_fields(Words::from(args, 2), reply)? {
        if hash.persist(field) {
            changed.push(field);
            reply.integer(CHANGED);
        } else {
            reply.integer(if hash.get(field).is_some() { NO_DEADLINE } else { NO_FIELD });
        }
    }
    hash.conclude_fields("hpersist", &changed);
    Ok(())
}
