//! Reading, setting and removing elements by their indexes.

use hawker_collections::Array;
use hawker_collections::array::Element;
use smallvec::SmallVec;

use super::{index, limit, reply_element, reply_indexed, reply_places, reply_unsigned};
use crate::ArrayError;
use crate::prelude::*;

/// ARGETRANGE answers for empty places too, so a short request could ask for any number of them.
const RANGE_LEN_MAX: u32 = 1_000_000;

/// All of them are read before any is used, so that a bad one changes nothing.
fn indexes<'a>(words: impl Iterator<Item = &'a [u8]>) -> CommandResult<SmallVec<[u64; 8]>> {
    words.map(index).collect()
}

#[inline]
fn store<'a>(
    db: &mut Context,
    key: &[u8],
    event: &'static str,
    elements: impl Iterator<Item = (u64, &'a [u8])>,
) -> CommandResult<usize> {
    let mut edit = db.write_or_create::<Array>(key)?;
    let array = &mut *edit;
    let added = elements.filter(|&(index, value)| array.set(index, Element::new(value))).count();
    edit.notify(EventClasses::ARRAY, event);
    Ok(added)
}

pub fn arset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (first, values) = (index(args.at(2))?, args.slice(3..));
    let end = first.checked_add(values.len() as u64).ok_or(ArrayError::IndexOverflow)?;
    reply.integer(store(db, args.at(1), "arset", (first..end).zip(values))?);
    Ok(())
}

pub fn armset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Arity("armset"));
    }
    let indexes = indexes(args.slice(2..).iter().step_by(2))?;
    reply.integer(store(db, args.at(1), "armset", indexes.into_iter().zip(args.slice(3..).iter().step_by(2)))?);
    Ok(())
}

pub fn arget(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (array, index) = (db.read::<Array>(args.at(1))?, index(args.at(2))?);
    reply_element(reply, array.and_then(|array| array.get(index)));
    Ok(())
}

pub fn armget(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let array = db.read::<Array>(args.at(1))?;
    reply.array(args.len() - 2);
    for word in args.slice(2..) {
        let index = index(word)?;
        reply_element(reply, array.and_then(|array| array.get(index)));
    }
    Ok(())
}

pub fn argetrange(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (from, to) = (index(args.at(2))?, index(args.at(3))?);
    let array = db.read::<Array>(args.at(1))?;
    if from.abs_diff(to) >= RANGE_LEN_MAX.into() {
        return Err(ArrayError::LongRange(RANGE_LEN_MAX).into());
    }
    reply.array(from.abs_diff(to) as usize + 1);
    reply_places(reply, array, from, to);
    Ok(())
}

pub fn arscan(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (from, to) = (index(args.at(2))?, index(args.at(3))?);
    let limit = match args.len() {
        4 => usize::MAX,
        6 if is(args.at(4), "limit") => limit(args.at(5))?,
        6 => return Err(CommandError::Syntax),
        _ => return Err(CommandError::Arity("arscan")),
    };
    let elements = db.read::<Array>(args.at(1))?.into_iter().flat_map(|array| array.between(from, to));
    reply.array_of(elements.take(limit), reply_indexed);
    Ok(())
}

fn remove(
    db: &mut Context,
    key: &[u8],
    event: &'static str,
    ranges: impl Iterator<Item = [u64; 2]>,
) -> CommandResult<u64> {
    let Some(mut array) = db.write::<Array>(key)? else { return Ok(0) };
    let removed = ranges.map(|[a, b]| array.remove(a.min(b)..=a.max(b))).sum();
    array.conclude(removed > 0, EventClasses::ARRAY, event);
    Ok(removed)
}

pub fn ardel(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let indexes = indexes(args.slice(2..).iter())?;
    reply.integer(remove(db, args.at(1), "ardel", indexes.iter().map(|&index| [index; 2]))?);
    Ok(())
}

pub fn ardelrange(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Arity("ardelrange"));
    }
    let bounds = indexes(args.slice(2..).iter())?;
    reply.integer(remove(db, args.at(1), "ardelrange", bounds.as_chunks().0.iter().copied())?);
    Ok(())
}

pub fn arlen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply_unsigned(reply, db.read::<Array>(args.at(1))?.map_or(0, Array::span));
    Ok(())
}

pub fn arcount(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.read::<Array>(args.at(1))?.map_or(0, Array::count));
    Ok(())
}

pub fn arinfo(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 2);
    let is_full = words.accept("full");
    words.finish()?;
    let array = db.read::<Array>(args.at(1))?.ok_or(CommandError::NoSuchKey)?;
    reply.map(if is_full { 12 } else { 7 });
    reply.field("count").integer(array.count());
    reply_unsigned(reply.field("len"), array.span());
    reply_unsigned(reply.field("next-insert-index"), if array.cursor > Array::MAX_INDEX { 0 } else { array.cursor });
    reply.field("slices").integer(array.slice_count());
    // The directory has an entry for each slice that exists, and no level above it.
    reply.field("directory-size").integer(array.slice_count());
    reply.field("super-dir-entries").integer(0);
    reply.field("slice-size").integer(Array::SLICE_SPAN);
    if is_full {
        let [dense, sparse] = array.slice_totals();
        let ratio = |part: usize, whole: usize| part as f64 / whole.max(1) as f64;
        reply.field("dense-slices").integer(dense.slices);
        reply.field("sparse-slices").integer(sparse.slices);
        reply.field("avg-dense-size").double(ratio(dense.capacity, dense.slices));
        reply.field("avg-dense-fill").double(ratio(dense.elements, dense.capacity));
        reply.field("avg-sparse-size").double(ratio(sparse.capacity, sparse.slices));
    }
    Ok(())
}
