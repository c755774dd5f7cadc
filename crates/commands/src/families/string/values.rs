//! Reading and storing whole strings.

use hawker_collections::Entry;
use hawker_keyspace::{KeyHandle, WrongType};

use super::conditions::Condition;
use crate::expiry::{self, Lifetime, TimeFormat};
use crate::prelude::*;
use crate::{KeyPosition, KeyPositions, keyword, number};

pub fn get(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    write_string(db.lookup(args.at(1)), reply)
}

/// A large string is shared with the reply, and not copied.
#[inline(always)]
fn write_string(entry: Option<&Entry>, reply: &mut Reply) -> CommandResult {
    match entry.map(|entry| entry.as_string().ok_or(WrongType)).transpose()? {
        Some(string) if string.len() < Entry::LARGE_STRING_BYTES => reply.bulk(string),
        Some(string) => match entry.and_then(Entry::shared_string) {
            Some(shared) => reply.shared_bulk(shared),
            None => reply.bulk(string),
        },
        None => reply.null(),
    }
    Ok(())
}

/// Stores the argument with this index. A large one stays in the allocation into which it was read.
#[inline(always)]
fn store(handle: &mut KeyHandle, args: Args, index: usize, deadline_ms: Option<u64>) {
    handle.notify_replacement("string");
    match args.shared(index) {
        Some(value) => handle.put(Entry::from_bytes(handle.key(), value, deadline_ms)),
        None => handle.set_string(args.at(index), deadline_ms),
    }
    handle.notify(EventClasses::STRING, "set");
}

fn store_pairs(db: &mut Context, pairs: Args) {
    (0..pairs.len()).step_by(2).for_each(|index| store(&mut db.handle(pairs.at(index)), pairs, index + 1, None));
}

/// Answers the string that a write is about to change.
fn reply_with_old(handle: &mut KeyHandle, reply: &mut Reply) -> CommandResult {
    handle.count_read();
    write_string(handle.entry(), reply)
}

/// The commands that share their options.
#[derive(Clone, Copy, PartialEq)]
enum Grammar {
    Set,
    Getex,
    Msetex,
}

#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition<'a>>,
    must_exist: Option<bool>,
    get: bool,
    lifetime: Option<Lifetime>,
    time: &'a [u8],
}

impl<'a> Options<'a> {
    fn parse(mut words: Words<'a>, grammar: Grammar) -> CommandResult<Options<'a>> {
        /// An option may be repeated, but not contradicted.
        fn choose<T: Copy + PartialEq>(choice: &mut Option<T>, value: T) -> CommandResult {
            if *choice.get_or_insert(value) == value { Ok(()) } else { Err(CommandError::Syntax) }
        }

        let mut options = Options::default();
        while let Some(word) = words.next() {
            if let Ok(format) = keyword(word, TimeFormat::KEYWORDS) {
                choose(&mut options.lifetime, Lifetime::Limited(format))?;
                options.time = words.value()?;
            } else if grammar == Grammar::Getex {
                choose(&mut options.lifetime, keyword(word, &[("persist", Lifetime::Persist)])?)?;
            } else if let Some(test) = Condition::test_named(word).filter(|_| grammar == Grammar::Set) {
                if options.must_exist.is_some() || options.condition.is_some_and(|earlier| earlier.test != test) {
                    return Err(CommandError::Syntax);
                }
                options.condition = Some(Condition { test, operand: words.value()? });
            } else if is(word, "get") && grammar == Grammar::Set {
                options.get = true;
            } else if is(word, "keepttl") {
                choose(&mut options.lifetime, Lifetime::Keep)?;
            } else {
                choose(&mut options.must_exist, keyword(word, &[("nx", false), ("xx", true)])?)?;
            }
        }
        Ok(options)
    }

    fn deadline_ms(&self, now_ms: u64, command: &'static str) -> CommandResult<Option<u64>> {
        let Some(Lifetime::Limited(format)) = self.lifetime else { return Ok(None) };
        expiry::parse_deadline_ms(format, self.time, now_ms, command).map(Some)
    }

    /// `value` is the index of that argument.
    fn set(&self, db: &mut Context, args: Args, value: usize, name: &'static str, reply: &mut Reply) -> CommandResult {
        let deadline_ms = self.deadline_ms(db.now_ms(), name)?;
        let mut handle = db.handle(args.at(1));
        let mut is_allowed = self.must_exist.is_none_or(|must_exist| must_exist == handle.exists());
        if let Some(condition) = self.condition.filter(|_| is_allowed) {
            is_allowed = condition.holds_for(handle.string()?)?;
        }
        match (self.get, is_allowed) {
            (true, _) => reply_with_old(&mut handle, reply)?,
            (false, true) => reply.ok(),
            (false, false) => reply.null(),
        }
        if is_allowed {
            let kept_ms = self.kept_ms(&handle);
            store(&mut handle, args, value, deadline_ms.or(kept_ms));
            if deadline_ms.is_some() {
                handle.notify(EventClasses::GENERIC, "expire");
            }
            if deadline_ms.is_some() || self.condition.is_some() {
                log_string(&mut handle, args.at(value));
            }
        }
        Ok(())
    }

    fn kept_ms(&self, handle: &KeyHandle) -> Option<u64> {
        handle.deadline_ms().filter(|_| self.lifetime == Some(Lifetime::Keep))
    }
}

/// Logs the string that has been stored and its deadline, as a SET that every Redis and Valkey takes.
pub fn log_string(handle: &mut KeyHandle, value: &[u8]) {
    match handle.deadline_ms() {
        Some(deadline_ms) => handle.log("SET", |effect| effect.word(value).word("PXAT").number(deadline_ms)),
        None => handle.log("SET", |effect| effect.word(value)),
    }
}

pub fn set(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 {
        return Options::parse(Words::from(args, 3), Grammar::Set)?.set(db, args, 2, "set", reply);
    }
    store(&mut db.handle(args.at(1)), args, 2, None);
    reply.ok();
    Ok(())
}

/// SET reads its key only with GET, or with a condition on its value.
pub fn set_key(args: Args, positions: &mut KeyPositions) {
    let reads = args.slice(3..).iter().any(|word| is(word, "get") || Condition::test_named(word).is_some());
    let flags = if reads { KeyFlags::RW | KeyFlags::ACCESS } else { KeyFlags::OW };
    positions.push(KeyPosition { index: 1, flags: flags | KeyFlags::UPDATE });
}

fn for_time(format: TimeFormat, time: &[u8]) -> Options<'_> {
    Options { lifetime: Some(Lifetime::Limited(format)), time, ..Options::default() }
}

pub fn setex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    for_time(TimeFormat::Seconds, args.at(2)).set(db, args, 3, "setex", reply)
}

pub fn psetex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    for_time(TimeFormat::Ms, args.at(2)).set(db, args, 3, "psetex", reply)
}

pub fn getset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    Options { get: true, ..Options::default() }.set(db, args, 2, "getset", reply)
}

pub fn setnx(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut handle = db.handle(args.at(1));
    reply.integer(!handle.exists());
    if !handle.exists() {
        store(&mut handle, args, 2, None);
    }
    Ok(())
}

pub fn getdel(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut handle = db.handle(args.at(1));
    reply_with_old(&mut handle, reply)?;
    if handle.remove() {
        handle.notify(EventClasses::GENERIC, "del");
    }
    Ok(())
}

pub fn getex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (options, now_ms) = (Options::parse(Words::from(args, 2), Grammar::Getex)?, db.now_ms());
    let mut handle = db.handle(args.at(1));
    reply_with_old(&mut handle, reply)?;
    if handle.exists() {
        if let Some(deadline_ms) = options.deadline_ms(now_ms, "getex")? {
            expiry::expire(&mut handle, deadline_ms as i64);
        } else if options.lifetime.is_some() {
            expiry::persist(&mut handle);
        }
    }
    Ok(())
}

pub fn mget(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 1);
    args.slice(1..).iter().for_each(|key| write_string(db.lookup(key), reply).unwrap_or_else(|_| reply.null()));
    Ok(())
}

fn key_value_pairs<'a>(args: Args<'a>, command: &'static str) -> CommandResult<Args<'a>> {
    if args.len() % 2 == 1 { Ok(args.slice(1..)) } else { Err(CommandError::Arity(command)) }
}

pub fn mset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    store_pairs(db, key_value_pairs(args, "mset")?);
    reply.ok();
    Ok(())
}

pub fn msetnx(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let pairs = key_value_pairs(args, "msetnx")?;
    let all_are_new = pairs.pairs().all(|(key, _)| db.peek(key).is_none());
    if all_are_new {
        store_pairs(db, pairs);
    }
    reply.integer(all_are_new);
    Ok(())
}

pub fn msetex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let count = number::at_least(args.at(1), 1, CommandError::InvalidNumkeys)?;
    let end = 2 + 2 * i32::try_from(count).map_err(|_| CommandError::InvalidNumkeys)? as usize;
    if end > args.len() {
        return Err(CommandError::WrongNumberOf("key-value pairs"));
    }
    let (pairs, options) = (args.slice(2..end).pairs(), Options::parse(Words::from(args, end), Grammar::Msetex)?);
    let deadline_ms = options.deadline_ms(db.now_ms(), "msetex")?;
    let is_allowed = options.must_exist.is_none_or(|must| pairs.clone().all(|(key, _)| db.peek(key).is_some() == must));
    for (key, value) in pairs.filter(|_| is_allowed) {
        let mut handle = db.handle(key);
        handle.notify_replacement("string");
        handle.set_string(value, deadline_ms.or(options.kept_ms(&handle)));
        if deadline_ms.is_some() {
            handle.notify(EventClasses::GENERIC, "expire");
        }
        handle.notify(EventClasses::STRING, "set");
        log_string(&mut handle, value);
    }
    reply.integer(is_allowed);
    Ok(())
}
