//! Adding, reading and editing the elements of one list.

use hawker_collections::{End, List};
use hawker_keyspace::Edit;

use super::push_event;
use crate::prelude::*;
use crate::{keyword, number};

#[inline]
pub fn push(db: &mut Context, args: Args, reply: &mut Reply, end: End) -> CommandResult {
    reply.integer(push_all(db.write_or_create(args.at(1))?, args, end));
    Ok(())
}

pub fn pushx(db: &mut Context, args: Args, reply: &mut Reply, end: End) -> CommandResult {
    reply.integer(db.write(args.at(1))?.map_or(0, |list| push_all(list, args, end)));
    Ok(())
}

#[inline]
fn push_all(mut list: Edit<List>, args: Args, end: End) -> usize {
    args.slice(2..).iter().for_each(|element| list.push(end, element));
    list.notify(EventClasses::LIST, push_event(end));
    list.len()
}

pub fn llen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.read::<List>(args.at(1))?.map_or(0, List::len));
    Ok(())
}

pub fn lindex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.optional_bulk(match db.read::<List>(args.at(1))? {
        Some(list) => number::index(integer(args.at(2))?, list.len()).and_then(|index| list.get(index)),
        None => None,
    });
    Ok(())
}

pub fn lrange(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (start, stop) = (integer(args.at(2))?, integer(args.at(3))?);
    let list = db.read::<List>(args.at(1))?;
    let range = number::index_range(start, stop, list.map_or(0, List::len));
    reply.array(range.len());
    if let Some(list) = list {
        list.iter_from(range.start).take(range.len()).for_each(|element| reply.bulk(element));
    }
    Ok(())
}

pub fn lpos(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    let mut words = Words::from(args, 3);
    while let Some(word) = words.next() {
        if is(word, "rank") {
            rank = Some(number::negatable(words.value()?)?).filter(|&rank| rank != 0).ok_or(CommandError::ZeroRank)?;
        } else if is(word, "count") {
            count = Some(number::at_least(words.value()?, 0, CommandError::Negative("COUNT"))?);
        } else if is(word, "maxlen") {
            max_len = number::at_least(words.value()?, 0, CommandError::Negative("MAXLEN"))?;
        } else {
            return Err(CommandError::Syntax);
        }
    }
    let unless_zero = |limit| if limit == 0 { usize::MAX } else { limit };
    let empty = List::default();
    let list = db.read::<List>(args.at(1))?.unwrap_or(&empty);
    let mut elements = list.iter();
    let mut indexes = (0..list.len().min(unless_zero(max_len)))
        .filter(|_| (if rank > 0 { elements.next() } else { elements.next_back() }) == Some(args.at(2)))
        .map(|step| if rank > 0 { step } else { list.len() - 1 - step })
        .skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        reply.array_of(indexes.take(unless_zero(count)), Reply::integer);
    } else {
        reply.optional_integer(indexes.next());
    }
    Ok(())
}

pub fn lset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut list = db.write::<List>(args.at(1))?.ok_or(CommandError::NoSuchKey)?;
    let index = number::index(integer(args.at(2))?, list.len()).ok_or(CommandError::IndexOutOfRange)?;
    list.set(index, args.at(3));
    list.notify(EventClasses::LIST, "lset");
    reply.ok();
    Ok(())
}

pub fn linsert(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let offset = keyword(args.at(2), &[("before", 0), ("after", 1)])?;
    let Some(mut list) = db.write::<List>(args.at(1))? else {
        reply.integer(0);
        return Ok(());
    };
    let pivot = list.iter().position(|element| element == args.at(3));
    if let Some(pivot) = pivot {
        list.insert(pivot + offset, args.at(4));
        list.notify(EventClasses::LIST, "linsert");
        reply.integer(list.len());
    } else {
        reply.integer(-1);
    }
    Ok(())
}

pub fn lrem(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let count = integer(args.at(2))?;
    let from = if count < 0 { End::Back } else { End::Front };
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    reply.integer(db.write::<List>(args.at(1))?.map_or(0, |mut list| {
        let removed = list.remove_equal(args.at(3), from, limit);
        list.conclude(removed > 0, EventClasses::LIST, "lrem");
        removed
    }));
    Ok(())
}

pub fn ltrim(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (start, stop) = (integer(args.at(2))?, integer(args.at(3))?);
    if let Some(mut list) = db.write::<List>(args.at(1))? {
        let keep = number::index_range(start, stop, list.len());
        list.trim(keep);
        list.notify(EventClasses::LIST, "ltrim");
    }
    reply.ok();
    Ok(())
}
