//! Adding, reading and editing the elements of one list.

use std::ops::ControlFlow;

use hawker_collections::{End, List};
use hawker_keyspace::{Edit, QueueUse};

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
    list.used_as(QueueUse::Push(end));
    list.notify(EventClasses::LIST, push_event(end));
    list.len()
}

pub fn llen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.read::<List>(args.at(1))?.map_or(0, List::len));
    Ok(())
}

pub fn lindex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if let Some(list) = db.read::<List>(args.at(1))?
        && let Some(index) = number::index(integer(args.at(2))?, list.len())
    {
        list.range(index..index + 1, |element| reply.bulk(element))?;
    } else {
        reply.null();
    }
    Ok(())
}

pub fn lrange(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (start, stop) = (integer(args.at(2))?, integer(args.at(3))?);
    let list = db.read::<List>(args.at(1))?;
    let range = number::index_range(start, stop, list.map_or(0, List::len));
    reply.array(range.len());
    if let Some(list) = list.filter(|_| !range.is_empty()) {
        list.range(range, |element| reply.bulk(element))?;
    }
    Ok(())
}

/// The options of LPOS.
pub struct Search {
    pub from: End,
    skipped: usize,
    /// With a count, the positions come as an array.
    count: Option<usize>,
    pub max_len: usize,
}

impl Search {
    pub fn parse(args: Args) -> CommandResult<Search> {
        let (mut rank, mut count, mut max_len) = (1, None, 0);
        let mut words = Words::from(args, 3);
        while let Some(word) = words.next() {
            if is(word, "rank") {
                rank =
                    Some(number::negatable(words.value()?)?).filter(|&rank| rank != 0).ok_or(CommandError::ZeroRank)?;
            } else if is(word, "count") {
                count = Some(number::at_least(words.value()?, 0, CommandError::Negative("COUNT"))?);
            } else if is(word, "maxlen") {
                max_len = number::at_least(words.value()?, 0, CommandError::Negative("MAXLEN"))?;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        let unless_zero = |limit| if limit == 0 { usize::MAX } else { limit };
        let (from, skipped) = (if rank > 0 { End::Front } else { End::Back }, rank.unsigned_abs() as usize - 1);
        Ok(Search { from, skipped, count: count.map(unless_zero), max_len: unless_zero(max_len) })
    }

    /// The number of the match that ends the search.
    pub fn last_match(&self) -> usize {
        self.skipped.saturating_add(self.count.unwrap_or(1))
    }
}

pub fn lpos(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (search, start, mut matches) = (Search::parse(args)?, reply.mark(), 0);
    if let Some(list) = db.read::<List>(args.at(1))? {
        list.find(args.at(2), search.from, search.max_len, |index| {
            matches += 1;
            if matches > search.skipped {
                reply.integer(index);
            }
            if matches < search.last_match() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
    }
    match (search.count, matches.saturating_sub(search.skipped)) {
        (Some(_), found) => reply.insert_array(start, found),
        (None, 0) => reply.null(),
        (None, _) => {}
    }
    Ok(())
}

pub fn lset(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut list = db.write::<List>(args.at(1))?.ok_or(CommandError::NoSuchKey)?;
    let index = number::index(integer(args.at(2))?, list.len()).ok_or(CommandError::IndexOutOfRange)?;
    list.attempt(|list| list.set(index, args.at(3)))?;
    list.notify(EventClasses::LIST, "lset");
    reply.ok();
    Ok(())
}

pub fn linsert(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let side = keyword(args.at(2), &[("before", End::Front), ("after", End::Back)])?;
    let Some(mut list) = db.write::<List>(args.at(1))? else {
        reply.integer(0);
        return Ok(());
    };
    let mut pivot = None;
    list.find(args.at(3), End::Front, usize::MAX, |index| {
        pivot = Some(index);
        ControlFlow::Break(())
    })?;
    if let Some(pivot) = pivot {
        list.attempt(|list| list.insert(pivot, side, args.at(4)))?;
        list.used_as(QueueUse::Insert(pivot as u64 + u64::from(side == End::Back)));
        list.notify(EventClasses::LIST, "linsert");
        reply.integer(list.len());
    } else {
        reply.integer(-1);
    }
    Ok(())
}

/// The end at which LREM starts, and the most elements that it removes.
pub fn removal(args: Args) -> CommandResult<(End, usize)> {
    let count = integer(args.at(2))?;
    let from = if count < 0 { End::Back } else { End::Front };
    Ok((from, if count == 0 { usize::MAX } else { count.unsigned_abs() as usize }))
}

pub fn lrem(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let ((from, limit), mut removed) = (removal(args)?, 0);
    if let Some(mut list) = db.write::<List>(args.at(1))? {
        let skipped;
        (removed, skipped) = list.attempt(|list| list.remove_located(args.at(3), from, limit))?;
        list.used_as(QueueUse::Remove { from, skipped: skipped as u64 });
        list.conclude(removed > 0, EventClasses::LIST, "lrem");
    }
    reply.integer(removed);
    Ok(())
}

pub fn ltrim(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (start, stop) = (integer(args.at(2))?, integer(args.at(3))?);
    if let Some(mut list) = db.write::<List>(args.at(1))? {
        let keep = number::index_range(start, stop, list.len());
        list.used_as(QueueUse::Trim { front: keep.start as u64 });
        list.attempt(|list| list.trim(keep))?;
        list.notify(EventClasses::LIST, "ltrim");
    }
    reply.ok();
    Ok(())
}
