//! Single bits, and ranges of bits.

use std::ops::Range;

use hawker_collections::with_wide_vectors;

use super::{bit_at, bit_offset, set_bit};
use crate::prelude::*;
use crate::{keyword, number};

pub fn getbit(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let offset = bit_offset(db, args.at(2), 1)?;
    reply.integer(bit_at(db.read_string(args.at(1))?.unwrap_or_default(), offset));
    Ok(())
}

pub fn setbit(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let offset = bit_offset(db, args.at(2), 1)?;
    let bit = keyword(args.at(3), &[("0", false), ("1", true)]).map_err(|_| CommandError::InvalidBit)?;
    let mut handle = db.handle(args.at(1));
    let string = handle.string()?.unwrap_or_default();
    let (old_bit, len) = (bit_at(string, offset), string.len().max(offset / 8 + 1));
    if old_bit != bit || len > string.len() {
        handle.edit_string(len, Some(offset / 8..offset / 8 + 1), |string| set_bit(string, offset, bit))?;
        handle.notify(EventClasses::STRING, "setbit");
    }
    reply.integer(old_bit);
    Ok(())
}

/// `[start [end [BYTE|BIT]]]`
struct Span {
    start: i64,
    end: Option<i64>,
    unit_bits: usize,
}

impl Span {
    /// Given both a bad end and a bad unit, BITPOS reports the unit and BITCOUNT the end.
    fn parse(words: Args, checks_unit_first: bool) -> CommandResult<Span> {
        if words.len() > 3 {
            return Err(CommandError::Syntax);
        }
        let (start, end) = (words.get(0).map_or(Ok(0), integer)?, words.get(1).map(integer).transpose());
        let unit_bits = words.get(2).map_or(Ok(8), |unit| keyword(unit, &[("byte", 8), ("bit", 1)]));
        let (unit_bits, end) = match (unit_bits, end) {
            (Err(error), _) if checks_unit_first => return Err(error),
            (unit_bits, end) => end.and_then(|end| Ok((unit_bits?, end)))?,
        };
        Ok(Span { start, end, unit_bits })
    }

    fn bits_in(&self, string: &[u8]) -> Range<usize> {
        let units = number::string_range(self.start, self.end.unwrap_or(-1), string.len() * 8 / self.unit_bits);
        units.start * self.unit_bits..units.end * self.unit_bits
    }
}

/// Splits a range of bits into whole words, and the loose bits before and after them.
fn split(string: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let words = string[start / 8..bits.end / 8].as_chunks().0;
    (bits.start..start, words, start + 64 * words.len()..bits.end)
}

pub fn bitcount(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let span = Span::parse(args.slice(2..), false)?;
    let string = db.read_string(args.at(1))?.unwrap_or_default();
    let is_backwards = span.start < 0 && span.end.is_some_and(|end| end < span.start);
    let (before, words, after) = split(string, if is_backwards { 0..0 } else { span.bits_in(string) });
    let in_words: usize = with_wide_vectors(
        #[inline(always)]
        || {
            let mut count = 0;
            for &word in words {
                count += u64::from_ne_bytes(word).count_ones() as usize;
            }
            count
        },
    );
    reply.integer(in_words + before.chain(after).filter(|&offset| bit_at(string, offset)).count());
    Ok(())
}

pub fn bitpos(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let bit = match integer(args.at(2))? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(CommandError::BitNotZeroOrOne),
    };
    let span = Span::parse(args.slice(3..), true)?;
    let Some(string) = db.read_string(args.at(1))? else {
        reply.integer(if bit { -1 } else { 0 });
        return Ok(());
    };
    let bits = span.bits_in(string);
    let (before, words, _) = split(string, bits.clone());
    let other = [if bit { 0 } else { 0xff }; 8];
    let in_blocks = 8 * words.as_chunks::<8>().0.iter().take_while(|&&block| block == [other; 8]).count();
    let skipped = in_blocks + words[in_blocks..].iter().take_while(|&&word| word == other).count();
    let rest = before.end + 64 * skipped..bits.end;
    let found = before.chain(rest).find(|&offset| bit_at(string, offset) == bit);
    // With no end given, the string counts as followed by clear bits.
    let beyond = (!bit && span.end.is_none() && !bits.is_empty()).then_some(bits.end);
    reply.integer(found.or(beyond).map_or(-1, |offset| offset as i64));
    Ok(())
}
