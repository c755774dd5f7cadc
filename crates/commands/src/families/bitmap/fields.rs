//! BITFIELD: integers of any width, at any bit offset.

use std::ops::Range;

use hawker_resp::parse_integer;
use smallvec::SmallVec;

use super::{bit_at, bit_offset, set_bit};
use crate::prelude::*;
use crate::{KeyPosition, KeyPositions, keyword};

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set,
    Add,
}

struct Operation {
    action: Action,
    is_signed: bool,
    bits: Range<usize>,
    operand: i64,
    overflow: Overflow,
}

fn parse(db: &Context, args: Args) -> CommandResult<SmallVec<[Operation; 4]>> {
    let (mut operations, mut overflow, mut words) = (SmallVec::new(), Overflow::Wrap, Words::from(args, 2));
    while let Some(word) = words.next() {
        if is(word, "overflow") {
            let choices = [("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)];
            overflow = keyword(words.value()?, &choices).map_err(|_| CommandError::InvalidOverflow)?;
            continue;
        }
        let action = keyword(word, &[("get", Action::Get), ("set", Action::Set), ("incrby", Action::Add)])?;
        let (encoding, offset) = (words.value()?, words.value()?);
        let operand = if action == Action::Get { b"0" } else { words.value()? };
        let (is_signed, width) = match (encoding.first(), encoding.get(1..).and_then(parse_integer)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as usize),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as usize),
            _ => return Err(CommandError::InvalidBitfieldType),
        };
        let (steps, step) = offset.strip_prefix(b"#").map_or((offset, 1), |steps| (steps, width));
        let offset = bit_offset(db, steps, step)?;
        let bits = offset..offset + width;
        operations.push(Operation { action, is_signed, bits, operand: integer(operand)?, overflow });
    }
    Ok(operations)
}

impl Operation {
    /// The number that a value becomes in this field, unless it does not fit and must fail.
    fn fit(&self, value: i128, overflow: Overflow) -> Option<i64> {
        let size = 1i128 << self.bits.len();
        let min = if self.is_signed { -size / 2 } else { 0 };
        let fitted = match overflow {
            Overflow::Wrap => (value - min).rem_euclid(size) + min,
            Overflow::Saturate => value.clamp(min, min + size - 1),
            Overflow::Fail => Some(value).filter(|value| (min..min + size).contains(value))?,
        };
        Some(fitted as i64)
    }

    /// Answers the operation, and gives the field's new value if it is to change.
    fn answer(&self, string: &[u8], reply: &mut Reply) -> Option<i64> {
        let raw = self.bits.clone().fold(0, |raw, offset| raw << 1 | i128::from(bit_at(string, offset)));
        let old = self.fit(raw, Overflow::Wrap).expect("wrapping cannot fail");
        let wanted = match self.action {
            Action::Get => old.into(),
            // Redis takes a negative value for an unsigned field as a very large one.
            Action::Set if !self.is_signed => (self.operand as u64).into(),
            Action::Set => self.operand.into(),
            Action::Add => i128::from(old) + i128::from(self.operand),
        };
        let new = self.fit(wanted, self.overflow);
        reply.optional_integer(new.map(|new| if self.action == Action::Add { new } else { old }));
        new.filter(|&new| new != old)
    }

    fn store(&self, string: &mut [u8], value: i64) {
        self.bits
            .clone()
            .rev()
            .enumerate()
            .for_each(|(place, offset)| set_bit(string, offset, value >> place & 1 == 1));
    }
}

pub fn bitfield<const MAY_WRITE: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let operations = parse(db, args)?;
    let writes = operations.iter().filter(|operation| operation.action != Action::Get);
    reply.array(operations.len());
    let Some(needed_len) = writes.map(|operation| operation.bits.end.div_ceil(8)).max() else {
        let string = db.read_string(args.at(1))?.unwrap_or_default();
        for operation in &operations {
            operation.answer(string, reply);
        }
        return Ok(());
    };
    if !MAY_WRITE {
        return Err(CommandError::BitfieldReadOnly);
    } else if needed_len > hawker_collections::Entry::MAX_STRING_BYTES {
        return Err(CommandError::InvalidBitOffset);
    }

    let mut handle = db.handle(args.at(1));
    let string = handle.string()?.unwrap_or_default();
    let (mut rest, mut start) = (&operations[..], reply.mark());
    // The string is opened for writing only from the first operation that changes it, which is then answered again.
    while let Some(operation) = rest.first().filter(|_| needed_len <= string.len())
        && operation.answer(string, reply).is_none()
    {
        (rest, start) = (&rest[1..], reply.mark());
    }
    if !rest.is_empty() {
        reply.rewind(start);
        let touched = rest.iter().map(|operation| operation.bits.start / 8..operation.bits.end.div_ceil(8));
        handle.edit_string(needed_len.max(string.len()), touched, |string| {
            for operation in rest {
                if let Some(value) = operation.answer(string, reply) {
                    operation.store(string, value);
                }
            }
        })?;
        handle.notify(EventClasses::STRING, "setbit");
    }
    Ok(())
}

/// With nothing but GETs, BITFIELD only reads its key.
pub fn bitfield_key(args: Args, positions: &mut KeyPositions) {
    let mut index = 2;
    while let Some(Ok(len)) = args.get(index).map(|word| keyword(word, &[("get", 3), ("overflow", 2)])) {
        index += len;
    }
    let flags = if index == args.len() { KeyFlags::RO } else { KeyFlags::RW | KeyFlags::UPDATE };
    positions.push(KeyPosition { index: 1, flags: flags | KeyFlags::ACCESS });
}
