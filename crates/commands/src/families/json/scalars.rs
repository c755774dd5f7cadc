//! Changing numbers, booleans and strings.

use hawker_collections::json::{Kind, Number};
use smallvec::{SmallVec, smallvec};

use super::change::{Change, Effect, Plan};
use super::{operand, output, path_at};
use crate::JsonError;
use crate::prelude::*;

/// The longest text of a number.
const NUMBER_BYTES_MAX: usize = 24;

struct Arithmetic {
    event: &'static str,
    on_integers: fn(i128, i128) -> Option<i128>,
    on_floats: fn(f64, f64) -> f64,
}

impl Arithmetic {
    /// Two signed 64-bit integers must give another. Larger ones stay exact if they can, and otherwise become floats.
    fn apply(&self, left: Number, right: Number) -> Result<Number, JsonError> {
        if let (Number::Integer(a), Number::Integer(b)) = (left, right) {
            let exact = (self.on_integers)(a, b);
            if left.as_i64().and(right.as_i64()).is_some() {
                return exact
                    .map(Number::Integer)
                    .filter(|result| result.as_i64().is_some())
                    .ok_or(JsonError::Overflow);
            } else if let Some(exact) = exact.filter(|exact| (i64::MIN.into()..=u64::MAX.into()).contains(exact)) {
                return Ok(Number::Integer(exact));
            }
        }
        let result = (self.on_floats)(left.as_f64(), right.as_f64());
        if result.is_finite() { Ok(Number::Float(result)) } else { Err(JsonError::NotFinite) }
    }

    /// The result for each match. A number that is matched twice is changed twice.
    fn results(&self, mut plan: Plan, word: &[u8]) -> CommandResult<SmallVec<[Number; 1]>> {
        let operand = operand(word)?.value().number().ok_or(JsonError::OperandNotANumber)?;
        let mut results: SmallVec<_> = smallvec![operand; plan.matches.len()];
        for repeats in plan.targets.0.chunk_by(|a, b| a.location == b.location) {
            let mut number = plan.matches[repeats[0].place].value.number().expect("it is a number");
            for target in repeats {
                number = self.apply(number, operand)?;
                results[target.place] = number;
            }
        }
        plan.check_growth(NUMBER_BYTES_MAX).map(|()| results)
    }

    fn run(&self, db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
        let change = Change {
            key: args.at(1),
            path: path_at(args, 2)?,
            kind: Kind::Number,
            event: self.event,
            effect: Effect::InPlace,
        };
        let answers = change.run(
            db,
            |plan| self.results(plan, args.at(3)),
            |results, place, node| {
                *node = results[place].into();
                results[place]
            },
        )?;
        let mut text = Vec::new();
        if reply.protocol() == Protocol::Resp3 {
            reply.array_of(answers.each, |reply, number| match number {
                Some(number) => output::number(reply, number),
                None => reply.null(),
            });
            return Ok(());
        } else if change.path.is_legacy {
            answers.into_last().ok_or(JsonError::NoPathOr("does not contains a number"))?.write(&mut text);
        } else {
            text.push(b'[');
            for number in answers.each {
                text.extend((text.len() > 1).then_some(b','));
                match number {
                    Some(number) => number.write(&mut text),
                    None => text.extend(b"null"),
                }
            }
            text.push(b']');
        }
        reply.bulk(&text);
        Ok(())
    }
}

pub fn numincrby(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    Arithmetic { event: "json.numincrby", on_integers: i128::checked_add, on_floats: |a, b| a + b }.run(db, args, reply)
}

pub fn nummultby(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    Arithmetic { event: "json.nummultby", on_integers: i128::checked_mul, on_floats: |a, b| a * b }.run(db, args, reply)
}

pub fn numpowby(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let on_integers = |base: i128, exponent: i128| base.checked_pow(exponent.try_into().ok()?);
    Arithmetic { event: "json.numpowby", on_integers, on_floats: f64::powf }.run(db, args, reply)
}

pub fn toggle(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let change = Change {
        key: args.at(1),
        path: path_at(args, 2)?,
        kind: Kind::Boolean,
        event: "json.toggle",
        effect: Effect::InPlace,
    };
    let answers = change.run(
        db,
        |mut plan| plan.check_growth(1),
        |(), _, node| {
            let value = node.value().boolean() == Some(false);
            *node = value.into();
            value
        },
    )?;
    change.reply(reply, answers, "not a bool", |reply, value| {
        if change.path.is_legacy { reply.bulk(value.to_string().as_bytes()) } else { reply.integer(value) }
    })
}

pub fn strappend(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (path, word) = if args.len() == 3 { (path_at(args, 3)?, args.at(2)) } else { (path_at(args, 2)?, args.at(3)) };
    let change = Change { key: args.at(1), path, kind: Kind::String, event: "json.strappend", effect: Effect::InPlace };
    let check = |mut plan: Plan| {
        let suffix = Some(operand(word)?).filter(|suffix| suffix.value().kind() == Kind::String);
        let suffix = suffix.ok_or(JsonError::Expected("string"))?;
        plan.check_growth(suffix.value().text_len() - 2).map(|()| suffix)
    };
    let answers = change.run(db, check, |suffix, _, node| {
        node.append_string(suffix.value());
        node.value().string().map_or(0, |string| string.len())
    })?;
    change.reply(reply, answers, "not a string", |reply, len| reply.integer(len))
}
