//! Reading a value, or finding where it ends.

use hawker_collections::{End, Entry, Hash, List, Set, SortedSet, SortedSetBuilder, Value};

use super::compact::{self, Item};
use super::packed_list::{PACKED, PLAIN};
use super::primitives::{Reader, parse_double};
use super::{Version, code, stream, value_types};
use crate::{DecodeError, Result, require};

/// `value` is at the start of the value.
pub(super) fn known_type(type_code: u8, version: Version, value: &Reader) -> Result<u8> {
    let last = if version.is_valkeys_own() { code::STREAM_3 } else { code::STREAM_5 };
    match type_code {
        code::VALKEY_TIMED_HASH if version.is_valkeys_own() => Ok(code::READ_VALKEY_TIMED_HASH),
        code::OLD_MODULE | code::MODULE => value_types::known_module(type_code, value),
        _ if !version.is_valkeys_own() && value_types::has_code(type_code) => Ok(type_code),
        _ if type_code == 8 || type_code > last => {
            Err(DecodeError::Unsupported(format!("a value of type {type_code}")))
        }
        _ => Ok(type_code),
    }
}

/// Steps over a value of a known type without building it, so that another thread can.
pub(super) fn skip(reader: &mut Reader, type_code: u8) -> Result<()> {
    if matches!(type_code, code::TIMED_HASH | code::TIMED_HASH_LISTPACK) {
        reader.time_ms()?;
    }
    match type_code {
        code::LIST | code::SET | code::LIST_ZIPLISTS => reader.repeat(Reader::skip_string),
        code::ZSET_TEXT => reader.repeat(|reader| reader.skip_string().and_then(|()| reader.text_double().map(drop))),
        code::ZSET => reader.repeat(|reader| reader.skip_string().and_then(|()| reader.take(8).map(drop))),
        code::HASH | code::EARLY_TIMED_HASH | code::TIMED_HASH => reader.repeat(|reader| {
            if type_code != code::HASH {
                reader.number()?;
            }
            reader.skip_string().and_then(|()| reader.skip_string())
        }),
        code::READ_VALKEY_TIMED_HASH => reader.repeat(|reader| {
            reader.skip_string().and_then(|()| reader.skip_string()).and_then(|()| reader.take(8).map(drop))
        }),
        code::LIST_LISTPACKS => reader.repeat(|reader| reader.number().and_then(|_| reader.skip_string())),
        code::STREAM_1 | code::STREAM_2 | code::STREAM_3 | code::STREAM_4 | code::STREAM_5 => {
            stream::skip(reader, type_code)
        }
        _ if value_types::has_code(type_code) => value_types::skip(reader, type_code),
        _ => reader.skip_string(),
    }
}

/// Reads a value of a known type. Old versions of Redis could store an empty collection, which is no key.
pub(super) fn value(reader: &mut Reader, type_code: u8, key: &[u8], deadline_ms: Option<u64>) -> Result<Option<Entry>> {
    let entry = match type_code {
        code::STRING => return Ok(Some(Entry::string(key, &reader.string()?, deadline_ms))),
        code::LIST | code::LIST_ZIPLIST | code::LIST_ZIPLISTS | code::LIST_LISTPACKS => {
            Entry::object(key, list(reader, type_code)?, deadline_ms)
        }
        code::SET | code::SET_INTSET | code::SET_LISTPACK => Entry::object(key, set(reader, type_code)?, deadline_ms),
        code::ZSET_TEXT | code::ZSET | code::ZSET_ZIPLIST | code::ZSET_LISTPACK => {
            Entry::object(key, sorted_set(reader, type_code)?, deadline_ms)
        }
        code::STREAM_1 | code::STREAM_2 | code::STREAM_3 | code::STREAM_4 | code::STREAM_5 => {
            return Ok(Some(Entry::object(key, stream::read(reader, type_code)?, deadline_ms)));
        }
        _ if value_types::has_code(type_code) => value_types::read(reader, type_code, key, deadline_ms)?,
        _ => {
            let mut entry = Entry::object(key, hash(reader, type_code)?, deadline_ms);
            entry.embed();
            entry
        }
    };
    Ok((!entry.as_object().is_some_and(Value::is_empty)).then_some(entry))
}

/// Reads one compact buffer, and visits its items in groups of `N`.
fn for_each_group<const N: usize>(
    reader: &mut Reader,
    type_code: u8,
    visit: impl FnMut(&[Item; N]) -> Result<()>,
) -> Result<()> {
    let buffer = reader.string()?;
    let items = match type_code {
        code::HASH_ZIPMAP => compact::zipmap(&buffer),
        code::SET_INTSET => compact::intset(&buffer),
        code::LIST_ZIPLIST | code::LIST_ZIPLISTS | code::ZSET_ZIPLIST | code::HASH_ZIPLIST => compact::ziplist(&buffer),
        _ => compact::listpack(&buffer),
    }?;
    let (groups, rest) = items.as_chunks();
    require(rest.is_empty(), "a compact collection ends in the middle of an element")?;
    groups.iter().try_for_each(visit)
}

fn list(reader: &mut Reader, type_code: u8) -> Result<List> {
    let mut list = List::default();
    let mut node = |reader: &mut Reader| list_node(reader, type_code, &mut list);
    if type_code == code::LIST_ZIPLIST { node(reader) } else { reader.repeat(node) }?;
    Ok(list)
}

pub(super) fn list_node(reader: &mut Reader, type_code: u8, list: &mut List) -> Result<()> {
    let kind = match type_code {
        code::LIST => PLAIN,
        code::LIST_LISTPACKS => reader.number()?,
        _ => PACKED,
    };
    match kind {
        PLAIN => reader.string().map(|element| list.push(End::Back, &element)),
        PACKED => for_each_group(reader, type_code, |[element]| {
            list.push(End::Back, &element.bytes());
            Ok(())
        }),
        _ => Err(DecodeError::Malformed("a list has a node of an unknown kind")),
    }
}

fn set(reader: &mut Reader, type_code: u8) -> Result<Set> {
    let mut set = Set::default();
    let mut add = |member: &[u8]| require(set.insert(member), "a set has a member twice");
    match type_code {
        code::SET => reader.repeat(|reader| add(&reader.string()?)),
        _ => for_each_group(reader, type_code, |[member]| add(&member.bytes())),
    }?;
    Ok(set)
}

fn sorted_set(reader: &mut Reader, type_code: u8) -> Result<SortedSet> {
    let mut set = SortedSetBuilder::default();
    let mut add = |member: &[u8], score: f64| {
        require(!score.is_nan(), "a score is not a number")?;
        require(set.add(member, score), "a sorted set has a member twice")
    };
    match type_code {
        code::ZSET_TEXT => reader.repeat(|reader| add(&reader.string()?, reader.text_double()?)),
        code::ZSET => reader.repeat(|reader| add(&reader.string()?, f64::from_le_bytes(reader.array()?))),
        _ => for_each_group(reader, type_code, |[member, score]| add(&member.bytes(), parse_double(&score.bytes())?)),
    }?;
    Ok(set.finish())
}

fn hash(reader: &mut Reader, type_code: u8) -> Result<Hash> {
    let mut hash = Hash::default();
    let mut add = |field: &[u8], value: &[u8], deadline_ms: u64| {
        require(hash.insert(field, value), "a hash has a field twice")?;
        require(deadline_ms <= Hash::MAX_DEADLINE_MS, "a field's deadline is too far off")?;
        if deadline_ms > 0 {
            hash.set_deadline_ms(field, deadline_ms);
        }
        Ok(())
    };
    let earliest_ms =
        if matches!(type_code, code::TIMED_HASH | code::TIMED_HASH_LISTPACK) { reader.time_ms()? } else { 1 };
    match type_code {
        code::HASH => reader.repeat(|reader| add(&reader.string()?, &reader.string()?, 0)),
        code::EARLY_TIMED_HASH | code::TIMED_HASH => reader.repeat(|reader| {
            let deadline_ms =
                reader.number()?.checked_sub(1).map_or(0, |after_ms| earliest_ms.saturating_add(after_ms));
            add(&reader.string()?, &reader.string()?, deadline_ms)
        }),
        code::READ_VALKEY_TIMED_HASH => reader.repeat(|reader| {
            let (field, value, deadline_ms) = (reader.string()?, reader.string()?, reader.signed(8)?);
            // Valkey takes deadlines far beyond Redis's latest, which is in the year 4199.
            add(
                &field,
                &value,
                if deadline_ms == -1 { 0 } else { deadline_ms.clamp(1, Hash::MAX_DEADLINE_MS as i64) as u64 },
            )
        }),
        code::EARLY_TIMED_HASH_LISTPACK | code::TIMED_HASH_LISTPACK => {
            for_each_group(reader, type_code, |[field, value, deadline_ms]| {
                add(&field.bytes(), &value.bytes(), deadline_ms.integer()? as u64)
            })
        }
        code::HASH_ZIPMAP | code::HASH_ZIPLIST | code::HASH_LISTPACK => {
            for_each_group(reader, type_code, |[field, value]| add(&field.bytes(), &value.bytes(), 0))
        }
        _ => unreachable!("the type is known"),
    }?;
    Ok(hash)
}
