//! Taking the lowest or highest members, at once or after a wait.

use hawker_collections::{End, SortedSet};
use hawker_keyspace::{Edit, QueueUse};

use super::range::within;
use crate::collection::Layout;
use crate::multi_pop::MultiPop;
use crate::prelude::*;
use crate::{keyword, number};

/// Takes up to `count` elements, and writes them without an array around them.
fn take(mut set: Edit<SortedSet>, end: End, count: usize, layout: Layout, reply: &mut Reply) {
    let ranks = within(0..set.len(), end, 0..count);
    set.range_from(end, ranks.clone()).for_each(|element| layout.write(reply, element));
    if !ranks.is_empty() {
        set.log(if end == End::Front { "ZPOPMIN" } else { "ZPOPMAX" }, |effect, _| effect.number(ranks.len()));
    }
    set.remove_range(ranks);
    // Whichever end it is, the register takes the members to have left in the order in which they came.
    set.used_as(QueueUse::Pop(End::Front));
    set.conclude(count > 0, EventClasses::ZSET, if end == End::Front { "zpopmin" } else { "zpopmax" });
}

pub fn zpop(db: &mut Context, args: Args, reply: &mut Reply, end: End) -> CommandResult {
    let (count, layout) = match args.len() {
        2 => (1, Layout::Flat),
        3 => (number::count(args.at(2))?, Layout::of(true, reply)),
        _ => return Err(CommandError::Syntax),
    };
    let set = db.write::<SortedSet>(args.at(1))?;
    layout.begin(reply, set.as_ref().map_or(0, |set| set.len().min(count)));
    if let Some(set) = set {
        take(set, end, count, layout, reply);
    }
    Ok(())
}

/// A pop from one of several keys, whose reply names the key.
#[derive(Debug)]
struct Pop {
    end: End,
    /// ZMPOP's count. With none, the reply is BZPOPMIN's.
    count: Option<usize>,
}

impl Pop {
    fn parse(args: Args<'_>, index: usize) -> CommandResult<(Args<'_>, Pop)> {
        let MultiPop { keys, side, count } =
            MultiPop::parse(args, index, |side| keyword(side, &[("min", End::Front), ("max", End::Back)]))?;
        Ok((keys, Pop { end: side, count: Some(count) }))
    }

    /// Pops from the first key that exists, and tells whether one did.
    fn take_first<'k>(
        &self,
        db: &mut View,
        keys: impl Iterator<Item = &'k [u8]>,
        reply: &mut Reply,
    ) -> CommandResult<bool> {
        for key in keys {
            let Some(set) = db.write::<SortedSet>(key)? else { continue };
            reply.array(if self.count.is_some() { 2 } else { 3 });
            reply.bulk(key);
            if let Some(count) = self.count {
                reply.array(count.min(set.len()));
                take(set, self.end, count, Layout::Pairs, reply);
            } else {
                take(set, self.end, 1, Layout::Flat, reply);
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn take_or_wait(self, db: &mut Context, keys: Args, timeout: &[u8], reply: &mut Reply) -> CommandResult {
        let timeout_ms = number::timeout_from_seconds(timeout, db.now_ms())?;
        if !self.take_first(db, keys.iter(), reply)? {
            if db.can_block() { db.block(keys, timeout_ms, self) } else { reply.null_array() }
        }
        Ok(())
    }
}

impl BlockedRequest for Pop {
    fn is_ready(&self, db: &mut View, key: &[u8]) -> bool {
        matches!(db.peek_object::<SortedSet>(key), Ok(Some(_)))
    }

    fn serve(&self, db: &mut View, key: &[u8], reply: &mut Reply) -> CommandResult {
        self.take_first(db, std::iter::once(key), reply).map(drop)
    }
}

pub fn bzpop(db: &mut Context, args: Args, reply: &mut Reply, end: End) -> CommandResult {
    let last = args.len() - 1;
    Pop { end, count: None }.take_or_wait(db, args.slice(1..last), args.at(last), reply)
}

pub fn zmpop(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (keys, pop) = Pop::parse(args, 1)?;
    if !pop.take_first(db, keys.iter(), reply)? {
        reply.null_array();
    }
    Ok(())
}

pub fn bzmpop(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (keys, pop) = Pop::parse(args, 2)?;
    pop.take_or_wait(db, keys, args.at(1), reply)
}
