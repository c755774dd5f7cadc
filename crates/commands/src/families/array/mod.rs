//! Arrays: strings at any indexes, with a cursor for appending.

mod aggregate;
mod cursor;
mod elements;
mod grep;
mod posix_regex;

use hawker_collections::Array;
use hawker_collections::array::Element;

use crate::ArrayError;
use crate::prelude::*;

const STORE: Flags = flags!(Flags: WRITE | DENYOOM | FAST);
const CHANGE: Flags = flags!(Flags: WRITE | FAST);
const LOOK: Flags = flags!(Flags: READONLY | FAST);
const SINCE: &str = "8.8.0";

#[rustfmt::skip]
pub const FAMILY: Family = Family {
    name: "array",
    acl: Acl::ARRAY,
    commands: &[
        Command::new("arset", -4, STORE, elements::arset).keys(KeySpec::UPDATE).docs(SINCE, "key index:int value [value ...]", "Sets elements from an index on, and counts the new ones."),
        Command::new("armset", -4, STORE, elements::armset).keys(KeySpec::UPDATE).docs(SINCE, "key index:int value [index:int value ...]", "Sets elements at any indexes, and counts the new ones."),
        Command::new("arget", 3, LOOK, elements::arget).keys(KeySpec::READ).docs(SINCE, "key index:int", "Gives the element at an index."),
        Command::new("armget", -3, LOOK, elements::armget).keys(KeySpec::READ).docs(SINCE, "key index:int [index:int ...]", "Gives the elements at several indexes."),
        Command::new("argetrange", 4, Flags::READONLY, elements::argetrange).keys(KeySpec::READ).docs(SINCE, "key start:int end:int", "Gives every place in a range, with null for an empty one."),
        Command::new("arscan", -4, Flags::READONLY, elements::arscan).keys(KeySpec::READ).docs(SINCE, "key start:int end:int [LIMIT limit:int]", "Gives the elements in a range, with their indexes."),
        Command::new("ardel", -3, CHANGE, elements::ardel).keys(KeySpec::DELETE).docs(SINCE, "key index:int [index:int ...]", "Removes the elements at some indexes."),
        Command::new("ardelrange", -4, Flags::WRITE, elements::ardelrange).keys(KeySpec::DELETE).docs(SINCE, "key start:int end:int [start:int end:int ...]", "Removes the elements in some ranges."),
        Command::new("arlen", 2, LOOK, elements::arlen).keys(KeySpec::READ).docs(SINCE, "key", "Gives an array's highest index, plus one."),
        Command::new("arcount", 2, LOOK, elements::arcount).keys(KeySpec::READ).docs(SINCE, "key", "Counts an array's elements."),
        Command::new("arinfo", -2, Flags::READONLY, elements::arinfo).keys(KeySpec::READ).docs(SINCE, "key [FULL]", "Describes an array and its layout."),
        Command::new("arinsert", -3, STORE, cursor::arinsert).keys(KeySpec::UPDATE).docs(SINCE, "key value [value ...]", "Writes elements at an array's cursor."),
        Command::new("arring", -4, flags!(Flags: WRITE | DENYOOM), cursor::arring).keys(KeySpec::UPDATE).docs(SINCE, "key size:int value [value ...]", "Writes elements at the cursor of an array that is a ring of this size."),
        Command::new("arnext", 2, LOOK, cursor::arnext).keys(KeySpec::READ).docs(SINCE, "key", "Gives an array's cursor."),
        Command::new("arseek", 3, CHANGE, cursor::arseek).keys(KeySpec::UPDATE).docs(SINCE, "key index:int", "Moves an array's cursor."),
        Command::new("arlastitems", -3, Flags::READONLY, cursor::arlastitems).keys(KeySpec::READ).docs(SINCE, "key count:int [REV]", "Gives the places just before an array's cursor."),
        Command::new("argrep", -6, Flags::READONLY, grep::argrep).keys(KeySpec::READ).docs(SINCE, "key start end <EXACT string|MATCH string|GLOB glob:pattern|RE regex ...> [AND|OR|LIMIT limit:int|WITHVALUES|NOCASE ...]", "Finds the elements in a range that match some patterns."),
        Command::new("arop", -5, Flags::READONLY, aggregate::arop).keys(KeySpec::READ).docs(SINCE, "key start:int end:int <SUM|MIN|MAX|AND|OR|XOR|MATCH value|USED>", "Sums, compares, combines or counts the elements in a range."),
    ],
};

/// Reads what C's `strtoull` would, which includes leading blanks and zeros, and a sign.
#[inline]
fn unsigned(word: &[u8]) -> CommandResult<u64> {
    let value = match hawker_resp::parse_integer(word) {
        Some(value) => u64::try_from(value).ok(),
        None => {
            str::from_utf8(word.trim_ascii_start()).ok().and_then(|text| text.parse::<i128>().ok()?.try_into().ok())
        }
    };
    value.ok_or(ArrayError::InvalidIndex.into())
}

#[inline]
fn index(word: &[u8]) -> CommandResult<u64> {
    Some(unsigned(word)?).filter(|&index| index <= Array::MAX_INDEX).ok_or(ArrayError::InvalidIndex.into())
}

fn limit(word: &[u8]) -> CommandResult<usize> {
    usize::try_from(integer(word)?).ok().filter(|&limit| limit > 0).ok_or(ArrayError::LimitNotPositive.into())
}

/// RESP's integers are signed, so a larger number is sent as RESP3's big number, or as a string.
#[inline]
fn reply_unsigned(reply: &mut Reply, value: u64) {
    match i64::try_from(value) {
        Ok(value) => reply.integer(value),
        Err(_) if reply.protocol() == Protocol::Resp3 => reply.raw(format!("({value}\r\n").as_bytes()),
        Err(_) => reply.bulk(itoa::Buffer::new().format(value).as_bytes()),
    }
}

#[inline]
fn reply_element(reply: &mut Reply, element: Option<&Element>) {
    reply.optional_bulk(element.map(Element::text).as_deref());
}

fn reply_indexed(reply: &mut Reply, (index, element): (u64, &Element)) {
    reply.array(2);
    reply_unsigned(reply, index);
    reply.bulk(&element.text());
}

/// Writes every place from one index to another, in either direction.
fn reply_places(reply: &mut Reply, array: Option<&Array>, from: u64, to: u64) {
    let mut written = 0;
    for (index, element) in array.into_iter().flat_map(|array| array.between(from, to)) {
        (written..index.abs_diff(from)).for_each(|_| reply.null());
        reply.bulk(&element.text());
        written = index.abs_diff(from) + 1;
    }
    (written..=from.abs_diff(to)).for_each(|_| reply.null());
}
