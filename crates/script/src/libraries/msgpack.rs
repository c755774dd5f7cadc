//! `cmsgpack`: MessagePack without its binary and extension types.

use super::support::{build_string, check_memory, survey_keys};
use crate::limits::DEPTH_MAX;
use crate::lua::{Kind, Native, Outcome, Raise, Return, Stack};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack| unpack(stack, 0.0, 0.0)),
    ("unpack_one", |stack| unpack(stack, 1.0, stack.optional_number_argument(2)?.unwrap_or(0.0))),
    ("unpack_limit", |stack| {
        unpack(stack, stack.number_argument(2)?, stack.optional_number_argument(3)?.unwrap_or(0.0))
    }),
];

/// A table nested deeper than this is packed as nil, which also ends cycles.
const PACK_DEPTH_MAX: usize = 16;
const BAD_FORMAT: &str = "Bad data format in input.";

fn pack(stack: &mut Stack) -> Outcome {
    if stack.argument_count() == 0 {
        return Err(Raise::Argument(0, "MessagePack pack needs input.".into()));
    }
    if !stack.has_room(4 * PACK_DEPTH_MAX as i32) {
        return Err(Raise::Argument(0, "Too many arguments for MessagePack pack.".into()));
    }
    build_string(stack, |stack, out, _| (1..=stack.argument_count()).try_for_each(|place| write(stack, out, place, 0)))
}

fn write(stack: &mut Stack, out: &mut Vec<u8>, place: i32, depth: usize) -> Result<(), Raise> {
    match stack.kind(place) {
        Kind::String => {
            let text = stack.bytes(place).unwrap_or_default();
            match text.len() {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ ..256 => write_sized(out, 0xd9, len as u64, 1),
                len => write_length(out, 0xda, len),
            }
            out.extend_from_slice(text);
        }
        Kind::Number => write_number(out, stack.number(place).unwrap_or_default()),
        Kind::Boolean => out.push(0xc2 + u8::from(stack.is_true(place))),
        Kind::Table if depth < PACK_DEPTH_MAX => {
            let (count, highest) = survey_keys(stack, place);
            let (short_tag, long_tag) = if highest == Some(count) { (0x90, 0xdc) } else { (0x80, 0xde) };
            if count < 16 {
                out.push(short_tag | count as u8)
            } else {
                write_length(out, long_tag, count)
            }
            if highest == Some(count) {
                for index in 1..=count as i32 {
                    stack.get_item(place, index);
                    write(stack, out, stack.top(), depth + 1)?;
                    stack.pop(1);
                }
            } else {
                stack.for_each_pair(place, |stack| {
                    write(stack, out, stack.top() - 1, depth + 1)?;
                    write(stack, out, stack.top(), depth + 1)
                })?;
            }
        }
        _ => out.push(0xc0),
    }
    check_memory(stack, out.len())
}

fn write_sized(out: &mut Vec<u8>, tag: u8, bits: u64, bytes: usize) {
    out.push(tag);
    out.extend_from_slice(&bits.to_be_bytes()[8 - bytes..]);
}

/// `tag` is that of a 16-bit length, and the next one that of a 32-bit length.
fn write_length(out: &mut Vec<u8>, tag: u8, len: usize) {
    if len <= 0xffff { write_sized(out, tag, len as u64, 2) } else { write_sized(out, tag + 1, len as u64, 4) }
}

fn write_number(out: &mut Vec<u8>, value: f64) {
    let integer = value as i64;
    if integer as f64 != value || value >= i64::MAX as f64 {
        return match f64::from(value as f32) == value {
            true => write_sized(out, 0xca, (value as f32).to_bits().into(), 4),
            false => write_sized(out, 0xcb, value.to_bits(), 8),
        };
    }
    let (tag, bytes) = match integer {
        -32..0x80 => return out.push(integer as u8),
        0x80..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    write_sized(out, tag, integer.cast_unsigned(), bytes);
}

/// With neither a limit nor an offset it returns all values. Otherwise the next offset comes first, or -1 at the end.
fn unpack(stack: &Stack, limit: f64, offset: f64) -> Outcome {
    let (text, limit, offset) = (stack.string_argument(1)?, limit as i64, offset as i64);
    if limit < 0 || offset < 0 {
        return Err(Raise::Message(format!("Invalid request to unpack with offset of {offset} and limit of {limit}.")));
    }
    let too_far = || Raise::Message(format!("Start offset {offset} greater than input length {}.", text.len()));
    let mut reader = Reader { stack, rest: text.get(offset as usize..).ok_or_else(too_far)? };
    let (takes_all, first, mut count) = (limit == 0 && offset == 0, stack.top() + 1, 0);
    while !reader.rest.is_empty() && (takes_all || i64::from(count) < limit) {
        reader.value(0)?;
        count += 1;
    }
    if takes_all {
        return Ok(Return::Values(count));
    }
    if !stack.has_room(count + 1) {
        return Err("stack overflow (too many return values at once)".into());
    }
    stack.push_number(if reader.rest.is_empty() { -1.0 } else { (text.len() - reader.rest.len()) as f64 });
    (first..first + count).for_each(|place| stack.push_copy(place));
    Ok(Return::Values(count + 1))
}

struct Reader<'a> {
    stack: &'a Stack<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    #[inline]
    fn take(&mut self, len: usize) -> Result<&'a [u8], Raise> {
        self.rest.split_off(..len).ok_or_else(|| "Missing bytes in input.".into())
    }

    #[inline]
    fn unsigned(&mut self, bytes: usize) -> Result<u64, Raise> {
        Ok(self.take(bytes)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<(), Raise> {
        let stack = self.stack;
        if depth > DEPTH_MAX || !stack.has_room(4) {
            return Err(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)".into()
            );
        }
        check_memory(stack, 0)?;
        let tag = self.take(1)?[0];
        match tag {
            ..0x80 | 0xe0.. => stack.push_number(tag.cast_signed().into()),
            0xc0 => stack.push_nil(),
            0xc2 | 0xc3 => stack.push_boolean(tag == 0xc3),
            0xca => stack.push_number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => stack.push_number(f64::from_bits(self.unsigned(8)?)),
            0xcc..=0xcf => stack.push_number(self.unsigned(1 << (tag - 0xcc))? as f64),
            0xd0..=0xd3 => {
                let (bytes, spare_bits) = (1 << (tag - 0xd0), 64 - (8 << (tag - 0xd0)));
                stack.push_number(((self.unsigned(bytes)? << spare_bits).cast_signed() >> spare_bits) as f64);
            }
            0xa0..0xc0 => stack.push_bytes(self.take(usize::from(tag & 0x1f))?),
            0xd9..=0xdb => {
                let len = self.unsigned(1 << (tag - 0xd9))?;
                stack.push_bytes(self.take(len as usize)?);
            }
            0x90..0xa0 | 0xdc | 0xdd => {
                let len = if tag < 0xa0 { u64::from(tag & 0xf) } else { self.unsigned(2 << (tag - 0xdc))? };
                // Not sized ahead: where an array has nils, its length in Lua depends on how it grew.
                let table = stack.push_table(0);
                for index in 1..=len {
                    self.value(depth + 1)?;
                    stack.set_item(table, index as i32);
                }
            }
            0x80..0x90 | 0xde | 0xdf => {
                let len = if tag < 0x90 { u64::from(tag & 0xf) } else { self.unsigned(2 << (tag - 0xde))? };
                let table = stack.push_table(0);
                for _ in 0..len {
                    self.value(depth + 1)?;
                    self.value(depth + 1)?;
                    stack.set_pair(table).then_some(()).ok_or("table index is nil or NaN")?;
                }
            }
            _ => return Err(BAD_FORMAT.into()),
        }
        Ok(())
    }
}
