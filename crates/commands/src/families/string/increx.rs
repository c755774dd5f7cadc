//! INCREX: a counter with bounds and a deadline.

use std::fmt::Display;

use hawker_resp::parse_integer;

use super::values::log_string;
use crate::expiry::{self, Lifetime, TimeFormat};
use crate::keyword;
use crate::number::LongDouble;
use crate::prelude::*;

/// What INCREX needs of integers and of floats.
trait Counter: Copy + Default + Display + PartialOrd {
    const EVENT: &'static str;

    /// The lowest and the highest.
    fn range() -> [Self; 2];
    fn parse_option(text: &[u8], name: &'static str) -> CommandResult<Self>;
    fn parse_stored(text: &[u8]) -> CommandResult<Self>;
    fn checked_add(self, other: Self) -> Option<Self>;
    fn distance_from(self, old: Self) -> CommandResult<Self>;
    fn write(self, reply: &mut Reply);
}

impl Counter for i64 {
    const EVENT: &'static str = "incrby";

    fn range() -> [i64; 2] {
        [i64::MIN, i64::MAX]
    }

    fn parse_option(text: &[u8], name: &'static str) -> CommandResult<i64> {
        parse_integer(text).ok_or(CommandError::OptionNotAnInteger(name))
    }

    fn parse_stored(text: &[u8]) -> CommandResult<i64> {
        integer(text)
    }

    fn checked_add(self, other: i64) -> Option<i64> {
        i64::checked_add(self, other)
    }

    fn distance_from(self, old: i64) -> CommandResult<i64> {
        self.checked_sub(old).ok_or(CommandError::AppliedIncrement("overflow"))
    }

    fn write(self, reply: &mut Reply) {
        reply.integer(self);
    }
}

impl Counter for LongDouble {
    const EVENT: &'static str = "incrbyfloat";

    fn range() -> [LongDouble; 2] {
        [LongDouble::largest().negated(), LongDouble::largest()]
    }

    fn parse_option(text: &[u8], name: &'static str) -> CommandResult<LongDouble> {
        LongDouble::parse(text).ok_or(CommandError::OptionNotAFloat(name))
    }

    fn parse_stored(text: &[u8]) -> CommandResult<LongDouble> {
        let value = LongDouble::parse(text).ok_or(CommandError::NotAFloat)?;
        if value.is_finite() { Ok(value) } else { Err(CommandError::Infinite("value")) }
    }

    fn checked_add(self, other: LongDouble) -> Option<LongDouble> {
        self.plus(other).ok()
    }

    fn distance_from(self, old: LongDouble) -> CommandResult<LongDouble> {
        self.plus(old.negated()).map_err(|_| CommandError::AppliedIncrement("be Infinity"))
    }

    fn write(self, reply: &mut Reply) {
        reply.double_text(&self.to_string());
    }
}

#[derive(Clone, Copy)]
enum Increment {
    Integer(i64),
    Float(LongDouble),
}

#[derive(Default)]
struct Options<'a> {
    increment: Option<Increment>,
    saturates: bool,
    lowest: Option<&'a [u8]>,
    highest: Option<&'a [u8]>,
    lifetime: Option<Lifetime>,
    time: &'a [u8],
    /// A deadline that the key has already stays.
    keeps_deadline: bool,
}

impl<'a> Options<'a> {
    /// No option may come twice.
    fn parse(mut words: Words<'a>) -> CommandResult<Options<'a>> {
        let mut options = Options::default();
        while let Some(word) = words.next() {
            if is(word, "byint") && options.increment.is_none() {
                options.increment = Some(Increment::Integer(i64::parse_option(words.value()?, "Increment")?));
            } else if is(word, "byfloat") && options.increment.is_none() {
                let increment = LongDouble::parse_option(words.value()?, "Increment")?;
                if !increment.is_finite() {
                    return Err(CommandError::Infinite("BYFLOAT increment"));
                }
                options.increment = Some(Increment::Float(increment));
            } else if is(word, "saturate") && !options.saturates {
                options.saturates = true;
            } else if is(word, "lbound") && options.lowest.is_none() {
                options.lowest = Some(words.value()?);
            } else if is(word, "ubound") && options.highest.is_none() {
                options.highest = Some(words.value()?);
            } else if is(word, "enx") && !options.keeps_deadline && options.lifetime != Some(Lifetime::Persist) {
                options.keeps_deadline = true;
            } else if options.lifetime.is_some() {
                return Err(CommandError::Syntax);
            } else if is(word, "persist") && !options.keeps_deadline {
                options.lifetime = Some(Lifetime::Persist);
            } else {
                options.lifetime = Some(Lifetime::Limited(keyword(word, TimeFormat::KEYWORDS)?));
                options.time = words.value()?;
            }
        }
        Ok(options)
    }

    fn bounds<C: Counter>(&self) -> CommandResult<[C; 2]> {
        let [least, most] = C::range();
        let lowest = self.lowest.map_or(Ok(least), |text| C::parse_option(text, "LBOUND"))?;
        let highest = self.highest.map_or(Ok(most), |text| C::parse_option(text, "UBOUND"))?;
        if lowest > highest { Err(CommandError::BoundsCrossed) } else { Ok([lowest, highest]) }
    }

    fn deadline_ms(&self, now_ms: u64) -> CommandResult<Option<u64>> {
        match self.lifetime {
            Some(Lifetime::Limited(format)) => expiry::parse_deadline_ms(format, self.time, now_ms, "increx").map(Some),
            _ if self.keeps_deadline => Err(CommandError::EnxWithoutExpiry),
            _ => Ok(None),
        }
    }

    fn add<C: Counter>(&self, db: &mut Context, key: &[u8], increment: C, reply: &mut Reply) -> CommandResult {
        let ([lowest, highest], deadline_ms) = (self.bounds::<C>()?, self.deadline_ms(db.now_ms())?);
        let mut handle = db.handle(key);
        let old = handle.string()?.map_or(Ok(C::default()), C::parse_stored)?;
        let new = match old.checked_add(increment) {
            Some(sum) if lowest <= sum && sum <= highest => Some(sum),
            _ if !self.saturates => None,
            Some(sum) => Some(if sum < lowest { lowest } else { highest }),
            None => Some(if increment < C::default() { lowest } else { highest }),
        };
        reply.array(2);
        new.unwrap_or(old).write(reply);
        new.unwrap_or(old).distance_from(old)?.write(reply);
        let Some(new) = new.map(|new| new.to_string()) else { return Ok(()) };

        let old_ms = handle.deadline_ms();
        let deadline_ms = deadline_ms.filter(|_| !self.keeps_deadline || old_ms.is_none());
        if deadline_ms.is_some_and(|deadline_ms| handle.has_passed(deadline_ms as i64)) {
            handle.delete();
            return Ok(());
        }
        let persists = self.lifetime == Some(Lifetime::Persist);
        handle.set_string(new.as_bytes(), deadline_ms.or(old_ms.filter(|_| !persists)));
        handle.notify(EventClasses::STRING, C::EVENT);
        if deadline_ms.is_some() {
            handle.notify(EventClasses::GENERIC, "expire");
        } else if persists && old_ms.is_some() {
            handle.notify(EventClasses::GENERIC, "persist");
        }
        log_string(&mut handle, new.as_bytes());
        Ok(())
    }
}

pub fn increx(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let options = Options::parse(Words::from(args, 2))?;
    match options.increment.unwrap_or(Increment::Integer(1)) {
        Increment::Integer(increment) => options.add(db, args.at(1), increment, reply),
        Increment::Float(increment) => options.add(db, args.at(1), increment, reply),
    }
}
