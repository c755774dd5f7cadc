//! Taking elements from the ends of lists, with or without waiting.

use hawker_collections::{End, List};
use hawker_keyspace::{Edit, QueueUse};

use super::{holds_list, pop_event, side};
use crate::cold_reads::hold;
use crate::multi_pop::MultiPop;
use crate::prelude::*;
use crate::{KeyPositions, number};

#[inline]
pub fn pop(db: &mut Context, args: Args, reply: &mut Reply, end: End) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::Arity(pop_event(end)));
    }
    let count = args.get(2).map(number::count).transpose()?;
    match db.write(args.at(1))? {
        Some(list) => Pop { end, count }.take(list, reply)?,
        None if count.is_some() => reply.null_array(),
        None => reply.null(),
    }
    Ok(())
}

pub fn bpop(db: &mut Context, args: Args, reply: &mut Reply, end: End) -> CommandResult {
    let last = args.len() - 1;
    let timeout_ms = number::timeout_from_seconds(args.at(last), db.now_ms())?;
    Pop { end, count: None }.take_or_wait(db, args.slice(1..last), Some(timeout_ms), reply)
}

pub fn lmpop(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let MultiPop { keys, side: end, count } = MultiPop::parse(args, 1, side)?;
    Pop { end, count: Some(count) }.take_or_wait(db, keys, None, reply)
}

pub fn blmpop(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if let Ok(end) = side(args.at(2)) {
        // The direction-first form, `BLMPOP timeout LEFT|RIGHT key [key ...]`, does not wait if its timeout is 0.
        let wait = number::timeout_from_seconds(args.at(1), db.now_ms())?.map(Some);
        return Pop { end, count: None }.take_or_wait(db, args.slice(3..), wait, reply);
    }
    if args.len() < 5 {
        return Err(CommandError::Arity("blmpop"));
    }
    let MultiPop { keys, side: end, count } = MultiPop::parse(args, 2, side)?;
    let timeout_ms = number::timeout_from_seconds(args.at(1), db.now_ms())?;
    Pop { end, count: Some(count) }.take_or_wait(db, keys, Some(timeout_ms), reply)
}

pub const BLMPOP_KEYS: KeySpec = KeySpec::counted(2, KeyFlags::TAKES);

pub fn blmpop_keys(args: Args, positions: &mut KeyPositions) {
    let spec = if side(args.at(2)).is_ok() { KeySpec::range(3, -1, 1, KeyFlags::TAKES) } else { BLMPOP_KEYS };
    spec.find_keys(args, positions);
}

#[derive(Debug)]
struct Pop {
    end: End,
    /// With a count, the elements come as an array.
    count: Option<usize>,
}

impl Pop {
    #[inline]
    fn take(&self, mut list: Edit<List>, reply: &mut Reply) -> CommandResult {
        let count = self.count.map_or(1, |count| count.min(list.len()));
        let _held = hold(count > 1 && list.has_cold_chunks(), |wanted| list.want_end(self.end, count, wanted))?;
        if self.count.is_some() {
            reply.array(count);
        }
        list.used_as(QueueUse::Pop(self.end));
        for _ in 0..count {
            list.attempt(|list| match list.pop_large(self.end) {
                Some(element) => {
                    reply.shared_bulk(element);
                    Ok(())
                }
                None => list.pop(self.end, |element| reply.bulk(element)).map(drop),
            })?;
        }
        if count > 0 {
            let name = if self.end == End::Front { "LPOP" } else { "RPOP" };
            list.log(name, |effect, _| if count > 1 { effect.number(count) } else { effect });
        }
        list.conclude(count > 0, EventClasses::LIST, pop_event(self.end));
        Ok(())
    }

    /// Answers the key and its elements, if it exists.
    fn take_from(&self, db: &mut View, key: &[u8], reply: &mut Reply) -> CommandResult<bool> {
        let Some(list) = db.write(key)? else { return Ok(false) };
        reply.array(2);
        reply.bulk(key);
        self.take(list, reply)?;
        Ok(true)
    }

    /// `wait` holds the timeout of a command that may wait.
    fn take_or_wait(self, db: &mut Context, keys: Args, wait: Option<Option<u64>>, reply: &mut Reply) -> CommandResult {
        for key in keys {
            if self.take_from(db, key, reply)? {
                return Ok(());
            }
        }
        match wait {
            Some(timeout_ms) if db.can_block() => db.block(keys, timeout_ms, self),
            _ => reply.null_array(),
        }
        Ok(())
    }
}

impl BlockedRequest for Pop {
    fn is_ready(&self, db: &mut View, key: &[u8]) -> bool {
        holds_list(db, key)
    }

    fn serve(&self, db: &mut View, key: &[u8], reply: &mut Reply) -> CommandResult {
        assert!(self.take_from(db, key, reply)?, "a waiter is served from a list that exists");
        Ok(())
    }
}
