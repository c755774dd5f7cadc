//! AROP: one figure from the elements of a range.

use std::cmp::Ordering;

use hawker_collections::Array;
use hawker_collections::array::Element;
use hawker_resp::format_double;

use super::index;
use crate::number::LongDouble;
use crate::prelude::*;
use crate::{ArrayError, keyword};

#[derive(Clone, Copy)]
enum Operation {
    Sum,
    Extreme(Ordering),
    Bitwise(fn(i64, i64) -> i64),
    Match,
    Used,
}

const OPERATIONS: &[(&str, Operation)] = &[
    ("sum", Operation::Sum),
    ("min", Operation::Extreme(Ordering::Less)),
    ("max", Operation::Extreme(Ordering::Greater)),
    ("and", Operation::Bitwise(|a, b| a & b)),
    ("or", Operation::Bitwise(|a, b| a | b)),
    ("xor", Operation::Bitwise(|a, b| a ^ b)),
    ("match", Operation::Match),
    ("used", Operation::Used),
];

/// Redis computes in `long double`, which is done in software here. Integers, for which it is exact, avoid it.
#[derive(Clone, Copy)]
enum Number {
    Integer(i64),
    Float(LongDouble),
}

impl Number {
    #[inline]
    fn of(element: &Element) -> Option<Number> {
        element.as_integer().map(Number::Integer).or_else(|| Number::parse(&element.text()).map(Number::Float))
    }

    /// Redis keeps some decimals as doubles, and so reads them with less precision: those that it would print the same,
    /// and whose last two bits it can spare.
    fn parse(text: &[u8]) -> Option<LongDouble> {
        let is_plain = |text: &str| text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-'));
        let double = str::from_utf8(text).ok().filter(|text| is_plain(text)).and_then(|text| text.parse::<f64>().ok());
        match double.filter(|double| double.to_bits() & 3 == 0 && double.fract() != 0.0) {
            Some(double) if format_double(double).as_bytes() == text => Some(LongDouble::from_double(double)),
            _ => LongDouble::parse(text),
        }
    }

    fn float(self) -> LongDouble {
        match self {
            Number::Integer(value) => LongDouble::from_integer(value.into()),
            Number::Float(value) => value,
        }
    }

    #[inline]
    fn plus(self, other: Number) -> Number {
        if let (Number::Integer(a), Number::Integer(b)) = (self, other)
            && let Some(sum) = a.checked_add(b)
        {
            return Number::Integer(sum);
        }
        Number::Float(self.float().plus_unchecked(other.float()))
    }

    #[inline]
    fn compare(self, other: Number) -> Option<Ordering> {
        match (self, other) {
            (Number::Integer(a), Number::Integer(b)) => Some(a.cmp(&b)),
            _ => self.float().partial_cmp(&other.float()),
        }
    }

    #[inline]
    fn truncated(self) -> Option<i64> {
        match self {
            Number::Integer(value) => Some(value),
            Number::Float(value) => value.truncated(),
        }
    }

    fn text(self) -> String {
        match self {
            Number::Integer(value) if value.unsigned_abs() < 10u64.pow(17) => value.to_string(),
            _ => self.float().to_general(17),
        }
    }
}

pub fn arop(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (from, to) = (index(args.at(2))?, index(args.at(3))?);
    let operation = keyword(args.at(4), OPERATIONS).map_err(|_| ArrayError::UnknownOperation)?;
    match (operation, args.len()) {
        (Operation::Match, 6) => {}
        (Operation::Match, _) => return Err(ArrayError::MatchWithoutValue.into()),
        (_, 5) => {}
        _ => return Err(CommandError::Arity("arop")),
    }
    let array = db.read::<Array>(args.at(1))?;
    let elements = array.into_iter().flat_map(|array| array.between(from, to)).map(|(_, element)| element);
    let mut reply_number = |number: Option<Number>| {
        reply.optional_bulk(number.map(Number::text).as_deref().map(str::as_bytes));
    };
    match operation {
        Operation::Sum => reply_number(elements.filter_map(Number::of).reduce(Number::plus)),
        Operation::Extreme(side) => {
            let further = |best: Number, next: Number| if next.compare(best) == Some(side) { next } else { best };
            reply_number(elements.filter_map(Number::of).reduce(further));
        }
        Operation::Bitwise(combine) => {
            reply.optional_integer(elements.filter_map(Number::of).filter_map(Number::truncated).reduce(combine));
        }
        Operation::Match => reply.integer(elements.filter(|element| *element.text() == *args.at(5)).count()),
        Operation::Used => reply.integer(elements.count()),
    }
    Ok(())
}
