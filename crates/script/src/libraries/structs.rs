//! `struct`: values packed by a format string.

use super::support::{build_string, check_memory, number};
use crate::lua::{Kind, Native, Outcome, Raise, Return, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const INTEGER_BYTES_MAX: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Padding,
    Signed,
    Unsigned,
    Float,
    /// So many bytes. With a size of 0 it is a whole string, whose length is the value before it.
    Chars,
    /// A string that ends with a zero.
    Terminated,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn of(stack: &'a Stack) -> Result<Format<'a>, Raise> {
        Ok(Format { rest: stack.string_argument(1)?, is_big_endian: cfg!(target_endian = "big"), alignment: 1 })
    }

    fn count(&mut self, default: usize) -> Result<usize, Raise> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = String::from_utf8_lossy(self.rest.split_off(..len).unwrap_or_default());
        if len == 0 {
            Ok(default)
        } else {
            digits.parse::<i32>().map(|count| count as usize).or(Err("integral size overflow".into()))
        }
    }

    /// The next field, its size, and where it starts if the last one ended at `offset`.
    fn next(&mut self, offset: usize) -> Result<Option<(Field, usize, usize)>, Raise> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = if letter.is_ascii_lowercase() { Field::Signed } else { Field::Unsigned };
            let (field, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count(4)? {
                    size @ ..=INTEGER_BYTES_MAX => (integer, size),
                    size => {
                        return Err(Raise::Message(format!(
                            "integral size {size} is larger than limit of {INTEGER_BYTES_MAX}"
                        )));
                    }
                },
                b'f' => (Field::Float, 4),
                b'd' => (Field::Float, 8),
                b'x' => (Field::Padding, 1),
                b'c' => (Field::Chars, self.count(1)?),
                b's' => (Field::Terminated, 0),
                _ => {
                    self.set_option(letter)?;
                    continue;
                }
            };
            let alignment = if field == Field::Chars { 1 } else { size.clamp(1, self.alignment) };
            return Ok(Some((field, size, offset + (offset.wrapping_neg() & (alignment - 1)))));
        }
        Ok(None)
    }

    fn set_option(&mut self, letter: u8) -> Result<(), Raise> {
        match letter {
            b' ' => {}
            b'>' | b'<' => self.is_big_endian = letter == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(Raise::Message(format!("alignment {other} is not a power of 2"))),
            },
            _ => return Err(Raise::Argument(1, format!("invalid format option '{}'", char::from(letter)))),
        }
        Ok(())
    }
}

fn pack(stack: &mut Stack) -> Outcome {
    build_string(stack, |stack, out, _| {
        // As in Redis, a missing value is reported as nil, and a short string under the next place.
        stack.push_nil();
        let (mut format, mut place) = (Format::of(stack)?, 1);
        while let Some((field, size, start)) = format.next(out.len())? {
            check_memory(stack, start)?;
            out.resize(start, 0);
            place += i32::from(field != Field::Padding);
            match field {
                Field::Padding => out.push(0),
                Field::Chars | Field::Terminated => {
                    let text = stack.string_argument(place)?;
                    let too_short = || Raise::Argument(place + 1, "string too short".into());
                    out.extend_from_slice(if size == 0 { text } else { text.get(..size).ok_or_else(too_short)? });
                    out.extend((field == Field::Terminated).then_some(0));
                }
                Field::Signed | Field::Unsigned | Field::Float => {
                    let bits = match (field, size, stack.number_argument(place)?) {
                        (Field::Float, 4, value) => (value as f32).to_bits().into(),
                        (Field::Float, _, value) => value.to_bits(),
                        (_, _, value) => value as i128 as u64,
                    };
                    out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
                    if format.is_big_endian {
                        out[start..].reverse();
                    }
                }
            }
        }
        Ok(())
    })
}

/// Returns the values, and then the position after them.
fn unpack(stack: &mut Stack) -> Outcome {
    let (mut format, data) = (Format::of(stack)?, stack.string_argument(2)?);
    let position = stack.optional_number_argument(3)?.unwrap_or(1.0) as usize;
    let mut offset = position.checked_sub(1).ok_or_else(|| Raise::Argument(3, "offset must be 1 or greater".into()))?;
    offset = offset.min(i32::MAX as usize);
    let too_short = || Raise::Argument(2, "data string too short".into());
    while let Some((field, mut size, start)) = format.next(offset)? {
        let rest = data.get(start..).ok_or_else(too_short)?;
        if !stack.has_room(2) {
            return Err("stack overflow (too many results)".into());
        }
        if field == Field::Terminated {
            size = memchr::memchr(0, rest).ok_or("unfinished string in data")?;
        } else if field == Field::Chars && size == 0 {
            let has_size = stack.top() > stack.argument_count() && stack.kind(-1) == Kind::Number;
            size = stack.number(-1).filter(|_| has_size).ok_or("format 'c0' needs a previous size")? as usize;
            stack.pop(1);
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        let add = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        let bits = || if format.is_big_endian { bytes.iter().fold(0, add) } else { bytes.iter().rfold(0, add) };
        match field {
            Field::Padding => {}
            Field::Chars | Field::Terminated => stack.push_bytes(bytes),
            Field::Float if size == 4 => stack.push_number(f32::from_bits(bits() as u32).into()),
            Field::Float => stack.push_number(f64::from_bits(bits())),
            Field::Unsigned => stack.push_number(bits() as f64),
            Field::Signed => {
                let spare_bits = 64 - 8 * size.clamp(1, 8);
                stack.push_number(((bits() << spare_bits).cast_signed() >> spare_bits) as f64);
            }
        }
        offset = start + size + usize::from(field == Field::Terminated);
    }
    stack.push_number(offset as f64 + 1.0);
    Ok(Return::Values(stack.top() - stack.argument_count()))
}

fn size(stack: &mut Stack) -> Outcome {
    let (mut format, mut offset) = (Format::of(stack)?, 0);
    while let Some((field, size, start)) = format.next(offset)? {
        if field == Field::Terminated || (field == Field::Chars && size == 0) {
            return Err(Raise::Argument(
                1,
                format!("option '{}' has no fixed size", if field == Field::Chars { "c0" } else { "s" }),
            ));
        }
        offset = start + size;
    }
    number(stack, offset as f64)
}
