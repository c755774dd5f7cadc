//! HGETEX and HSETEX, which read or set fields together with their deadlines.
//!
//! They are logged as the older commands that they stand for, which both Redis and Valkey take.

use hawker_collections::Hash;

use super::expiry::{Deadline, Fields, log_deadline};
use crate::expiry::TimeFormat;
use crate::prelude::*;
use crate::{keyword, number};

/// What sets the two commands' options apart.
struct Grammar {
    name: &'static str,
    /// The alternative to a deadline, and the list of all the alternatives.
    alternative: &'static str,
    lifetimes: &'static str,
    has_values: bool,
}

const HGETEX: Grammar =
    Grammar { name: "hgetex", alternative: "persist", lifetimes: "EX, PX, EXAT, PXAT or PERSIST", has_values: false };
const HSETEX: Grammar =
    Grammar { name: "hsetex", alternative: "keepttl", lifetimes: "EX, PX, EXAT, PXAT or KEEPTTL", has_values: true };

#[derive(Default)]
struct Options {
    deadline: Option<Deadline>,
    /// PERSIST, or KEEPTTL.
    has_alternative: bool,
    fields_must_exist: Option<bool>,
    key_must_exist: Option<bool>,
}

impl Options {
    /// Reads the options and the list of fields, in any order.
    fn parse<'a>(db: &View, mut words: Words<'a>, grammar: &Grammar) -> CommandResult<(Options, Args<'a>)> {
        let (mut options, mut list) = (Options::default(), None);
        // Valkey takes an option twice, and passes both on to its replicas.
        let only_once = |is_repeated: bool, names| {
            if is_repeated && !db.is_replaying() { Err(CommandError::OnlyOneOf(names)) } else { Ok(()) }
        };
        while let Some(word) = words.next() {
            let condition = |choices| keyword(word, choices).ok().filter(|_| grammar.has_values);
            let has_lifetime = options.deadline.is_some() || options.has_alternative;
            if is(word, "fields") {
                if list.is_some() {
                    return Err(CommandError::FieldsRepeated);
                }
                let (too_few, invalid) =
                    (CommandError::WrongNumberOf("arguments"), CommandError::InvalidNumberOf("fields"));
                let count = number::at_least(words.next().ok_or(too_few.clone())?, 1, invalid.clone())?;
                let count = i32::try_from(count).map_err(|_| invalid)? as usize;
                list = Some(words.take_words(if grammar.has_values { 2 * count } else { count }).ok_or(too_few)?);
            } else if let Ok(format) = keyword(word, TimeFormat::KEYWORDS) {
                only_once(has_lifetime, grammar.lifetimes)?;
                let time = words.next().ok_or(CommandError::Missing("expire time"))?;
                options.deadline = Some(Deadline::parse(db, format, time, grammar.name)?);
            } else if is(word, grammar.alternative) {
                only_once(has_lifetime, grammar.lifetimes)?;
                options.has_alternative = true;
            } else if let Some(must_exist) = condition(&[("fnx", false), ("fxx", true)]) {
                only_once(options.fields_must_exist.replace(must_exist).is_some(), "FXX or FNX")?;
            } else if let Some(must_exist) = condition(&[("nx", false), ("xx", true)]) {
                only_once(options.key_must_exist.replace(must_exist).is_some(), "XX or NX")?;
            } else {
                return Err(CommandError::UnknownArgument(CommandError::excerpt(word)));
            }
        }
        Ok((options, list.ok_or(CommandError::Missing("FIELDS argument"))?))
    }
}

pub fn hgetex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let parsed = Options::parse(db, Words::from(args, 2), &HGETEX);
    let (mut hash, mut changed) = (db.write_or_create::<Hash>(args.at(1))?, Fields::new());
    let (Options { deadline, has_alternative: persists, .. }, fields) = parsed?;
    reply.array(fields.len());
    for field in fields {
        let value = hash.get(field);
        reply.optional_bulk(value);
        if let Some(deadline) = deadline.filter(|_| value.is_some()) {
            deadline.apply(&mut hash, field);
            changed.push(field);
        } else if persists && hash.persist(field) {
            changed.push(field);
        }
    }
    if let Some(deadline) = deadline {
        deadline.conclude(hash, &changed);
    } else {
        if !changed.is_empty() {
            hash.log("HPERSIST", |effect, _| effect.word("FIELDS").number(changed.len()).words(&changed));
        }
        hash.conclude_fields("hpersist", &changed);
    }
    Ok(())
}

pub fn hsetex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (options, list) = Options::parse(db, Words::from(args, 2), &HSETEX)?;
    let fields: Fields = list.pairs().map(|(field, _)| field).collect();
    let mut hash = db.write_or_create::<Hash>(args.at(1))?;
    let is_allowed = options.key_must_exist.is_none_or(|must| must != hash.is_empty())
        && options.fields_must_exist.is_none_or(|must| fields.iter().all(|field| hash.get(field).is_some() == must));
    reply.integer(is_allowed);
    if !is_allowed {
        return Ok(());
    }
    for (field, value) in list.pairs() {
        _ = if options.has_alternative { hash.update(field, value) } else { hash.insert(field, value) };
    }
    hash.notify_fields("hset", fields.iter().copied());
    hash.log("HSET", |effect, _| effect.words(list));
    if let Some(deadline) = options.deadline {
        fields.iter().for_each(|field| deadline.apply(&mut hash, field));
        deadline.conclude(hash, &fields);
    } else if options.has_alternative {
        for field in fields {
            hash.deadline_ms(field).inspect(|&deadline_ms| log_deadline(&mut hash, deadline_ms, &[field]));
        }
    }
    Ok(())
}
