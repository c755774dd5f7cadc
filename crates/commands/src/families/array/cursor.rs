//! Writing at an array's cursor, as a log or as a ring, and reading back from there.

use hawker_collections::Array;
use hawker_collections::array::Element;

use super::{reply_places, reply_unsigned, unsigned};
use crate::ArrayError;
use crate::prelude::*;

pub fn arinsert(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut edit, values) = (db.write_or_create::<Array>(args.at(1))?, args.slice(2..));
    let end = edit.cursor.checked_add(values.len() as u64).ok_or(ArrayError::CursorOverflow)?;
    let array = &mut *edit;
    (array.cursor..end).zip(values).for_each(|(index, value)| _ = array.set(index, Element::new(value)));
    array.cursor = end;
    edit.notify(EventClasses::ARRAY, "arinsert");
    reply_unsigned(reply, end - 1);
    Ok(())
}

/// The index that was written last. With the cursor at 0, that is taken to be the highest.
fn newest_index(array: &Array) -> u64 {
    array.cursor.checked_sub(1).unwrap_or_else(|| array.span() - 1)
}

/// A ring's newest elements, back to the first empty place, laid out from index 0 with the oldest first.
fn unrolled(ring: &Array, size: u64) -> Array {
    let span = ring.span();
    let newest = newest_index(ring) % span;
    let backwards = (0..=newest).rev().chain((newest + 1..span).rev());
    let kept: Vec<_> = backwards.take(size as usize).map_while(|index| ring.get(index)).collect();
    let mut array = Array::default();
    array.cursor = kept.len() as u64;
    (0..).zip(kept.into_iter().rev()).for_each(|(index, element)| _ = array.set(index, element.clone()));
    array
}

pub fn arring(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let size = integer(args.at(2)).map_err(|_| ArrayError::InvalidSize)?;
    let size = u64::try_from(size).ok().filter(|&size| size > 0).ok_or(ArrayError::SizeNotPositive)?;
    let mut edit = db.write_or_create::<Array>(args.at(1))?;
    let ring = &mut *edit;
    let span = ring.span();
    // A ring that grows after it has wrapped would overwrite its oldest elements, and not use the new room.
    if size < span || (size > span && (1..span).contains(&ring.cursor)) {
        *ring = unrolled(ring, size);
    }
    for value in args.slice(3..) {
        let index = ring.cursor % size;
        ring.set(index, Element::new(value));
        ring.cursor = index + 1;
    }
    reply.integer(ring.cursor - 1);
    edit.notify(EventClasses::ARRAY, "arring");
    Ok(())
}

pub fn arnext(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    match db.read::<Array>(args.at(1))?.map_or(0, |array| array.cursor) {
        cursor @ ..=Array::MAX_INDEX => reply_unsigned(reply, cursor),
        _ => reply.null(),
    }
    Ok(())
}

pub fn arseek(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let cursor = unsigned(args.at(2))?;
    let array = db.write::<Array>(args.at(1))?;
    reply.integer(array.is_some());
    if let Some(mut array) = array {
        array.cursor = cursor;
        array.notify(EventClasses::ARRAY, "arseek");
    }
    Ok(())
}

pub fn arlastitems(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let count = integer(args.at(2)).map_err(|_| ArrayError::InvalidCount)?;
    let is_reversed = match args.len() {
        _ if count <= 0 => false,
        3 => false,
        4 if is(args.at(3), "rev") => true,
        4 => return Err(CommandError::Syntax),
        _ => return Err(CommandError::Arity("arlastitems")),
    };
    let Some(array) = (if count > 0 { db.read::<Array>(args.at(1))? } else { None }) else {
        reply.array(0);
        return Ok(());
    };
    let (count, newest, span) = (array.count().min(count as u64), newest_index(array), array.span());
    // The places up to the newest, and before them, if those are too few, the last places of the array.
    let unwrapped = count.min(newest + 1);
    let mut runs = [(span - (count - unwrapped), span), (newest + 1 - unwrapped, newest + 1)];
    if is_reversed {
        runs.reverse();
    }
    reply.array(count as usize);
    for (start, end) in runs.into_iter().filter(|(start, end)| start < end) {
        let (from, to) = if is_reversed { (end - 1, start) } else { (start, end - 1) };
        reply_places(reply, Some(array), from, to);
    }
    Ok(())
}
