//! `bit`: operations on 32-bit integers.

use super::support::number;
use crate::lua::{Native, Outcome, Raise, Return, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |stack| number(stack, bits(stack, 1)?)),
    ("bnot", |stack| number(stack, !bits(stack, 1)?)),
    ("bswap", |stack| number(stack, bits(stack, 1)?.swap_bytes())),
    ("band", |stack| fold(stack, |a, b| a & b)),
    ("bor", |stack| fold(stack, |a, b| a | b)),
    ("bxor", |stack| fold(stack, |a, b| a ^ b)),
    ("lshift", |stack| shift(stack, |value, by| value << by)),
    ("rshift", |stack| shift(stack, |value, by| (value.cast_unsigned() >> by).cast_signed())),
    ("arshift", |stack| shift(stack, |value, by| value >> by)),
    ("rol", |stack| shift(stack, i32::rotate_left)),
    ("ror", |stack| shift(stack, i32::rotate_right)),
    ("tohex", tohex),
];

/// The argument, rounded, modulo 2^32.
fn bits(stack: &Stack, place: i32) -> Result<i32, Raise> {
    Ok(stack.number_argument(place)?.round_ties_even() as i64 as i32)
}

fn fold(stack: &Stack, combine: fn(i32, i32) -> i32) -> Outcome {
    let mut others = 2..=stack.argument_count();
    number(stack, others.try_fold(bits(stack, 1)?, |all, place| bits(stack, place).map(|one| combine(all, one)))?)
}

fn shift(stack: &Stack, apply: fn(i32, u32) -> i32) -> Outcome {
    number(stack, apply(bits(stack, 1)?, bits(stack, 2)?.cast_unsigned() % 32))
}

/// A negative number of digits asks for capitals.
fn tohex(stack: &mut Stack) -> Outcome {
    let (value, digits) = (bits(stack, 1)?, if stack.argument_count() > 1 { bits(stack, 2)? } else { 8 });
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.push_bytes(&text[8 - digits.unsigned_abs().min(8) as usize..]);
    Ok(Return::Values(1))
}
