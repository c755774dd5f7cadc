//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

mod bitop;
mod bits;
mod fields;

use hawker_resp::parse_integer;

use crate::prelude::*;

const STORE: Flags = flags!(Flags: WRITE | DENYOOM);
const QUICK_READ: Flags = flags!(Flags: READONLY | FAST);

pub const FAMILY: Family = Family {
    name: "bitmap",
    acl: Acl::BITMAP,
    commands: &[
        Command::new("getbit", 3, QUICK_READ, bits::getbit).keys(KeySpec::READ).docs("2.2.0", "key offset:int", "Gives one bit."),
        Command::new("setbit", 4, STORE, bits::setbit).expands().keys(KeySpec::READ_UPDATE).docs("2.2.0", "key offset:int value:int", "Sets or clears one bit, and gives what it was."),
        Command::new("bitcount", -2, Flags::READONLY, bits::bitcount).keys(KeySpec::READ).docs("2.6.0", "key [start:int [end:int [BYTE|BIT]]]", "Counts the bits that are set."),
        Command::new("bitpos", -3, Flags::READONLY, bits::bitpos).keys(KeySpec::READ).docs("2.8.7", "key bit:int [start:int [end:int [BYTE|BIT]]]", "Finds the first bit that is set, or the first that is clear."),
        Command::new("bitop", -4, STORE, bitop::bitop).keys(&[KeySpec::at(2, KeyFlags::OVERWRITES), KeySpec::range(3, -1, 1, KeyFlags::READS)]).docs("2.6.0", "<AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE> destkey:key key [key ...]", "Combines strings bit by bit, and stores the result."),
        Command::new("bitfield", -2, STORE, fields::bitfield::<true>).expands().keys(KeySpec::VARIABLE).key_finder(fields::bitfield_key).docs("3.2.0", "key [GET <encoding offset:int>|[OVERFLOW <WRAP|SAT|FAIL>] <SET <encoding offset:int value:int>|INCRBY <encoding offset:int increment:int>> ...]", "Reads, sets and adds to integers of any width inside a string."),
        Command::new("bitfield_ro", -2, QUICK_READ, fields::bitfield::<false>).keys(KeySpec::READ).docs("6.0.0", "key [GET <encoding offset:int> ...]", "Reads integers of any width inside a string."),
    ],
};

/// An offset in steps of `step` bits, which must lie within the longest string that a command may build.
fn bit_offset(db: &Context, argument: &[u8], step: usize) -> CommandResult<usize> {
    let offset = parse_integer(argument).and_then(|steps| usize::try_from(steps).ok()?.checked_mul(step));
    offset.filter(|offset| offset / 8 < db.max_string_bytes()).ok_or(CommandError::InvalidBitOffset)
}

/// The bit's place in its byte.
fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

/// Bits beyond the string's end are clear.
fn bit_at(string: &[u8], offset: usize) -> bool {
    string.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

fn set_bit(string: &mut [u8], offset: usize, bit: bool) {
    let byte = &mut string[offset / 8];
    *byte = if bit { *byte | mask(offset) } else { *byte & !mask(offset) };
}
