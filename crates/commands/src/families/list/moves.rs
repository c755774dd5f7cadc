//! Moving an element from one list to another, with or without waiting.

use hawker_collections::{End, List};
use hawker_keyspace::QueueUse;
use smallvec::SmallVec;

use super::{holds_list, pop_event, push_event, side};
use crate::cold_reads::hold;
use crate::number;
use crate::prelude::*;

/// LMOVE, and BLMOVE, which has a timeout too.
pub fn lmove(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    Move::new(db, args, side(args.at(3))?, side(args.at(4))?).run_or_wait(db, args, args.get(5), reply)
}

/// RPOPLPUSH, and BRPOPLPUSH, which has a timeout too.
pub fn rpoplpush(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    Move::new(db, args, End::Back, End::Front).run_or_wait(db, args, args.get(3), reply)
}

#[derive(Debug)]
struct Move {
    from: End,
    to: End,
    target: SmallVec<[u8; 48]>,
    /// Who then holds the job, or 0 for a log or a primary.
    client: u64,
}

impl Move {
    #[inline]
    fn new(db: &Context, args: Args, from: End, to: End) -> Move {
        Move { from, to, target: args.at(2).into(), client: if db.is_replaying() { 0 } else { db.environment.client } }
    }

    fn run_or_wait(self, db: &mut Context, args: Args, timeout: Option<&[u8]>, reply: &mut Reply) -> CommandResult {
        let wait = timeout.map(|timeout| number::timeout_from_seconds(timeout, db.now_ms())).transpose()?;
        if !self.run(db, args.at(1), reply)? {
            match wait {
                Some(timeout_ms) if db.can_block() => db.block(args.slice(1..2), timeout_ms, self),
                _ => reply.null(),
            }
        }
        Ok(())
    }

    /// Tells whether there was an element to move.
    fn run(&self, db: &mut View, source: &[u8], reply: &mut Reply) -> CommandResult<bool> {
        let Some(list) = db.peek_object::<List>(source)? else { return Ok(false) };
        let _held = hold(list.has_cold_chunks(), |wanted| list.want_end(self.from, 1, wanted))?;
        let element = list.peek(self.from, SmallVec::<[u8; 128]>::from_slice)?.expect("no list is empty");
        // Pushing first leaves the source whole if the target has the wrong type, and lets a list of one element
        // rotate without losing its key. If both ends are the same, the pop takes this copy back.
        let mut target = db.write_or_create::<List>(&self.target)?;
        target.push(self.to, &element);
        let rotates = source == &self.target[..];
        target.used_as(if rotates {
            QueueUse::Push(self.to)
        } else {
            QueueUse::Move { to: self.to, client: self.client }
        });
        target.conclude(true, EventClasses::LIST, push_event(self.to));

        let mut list = db.write::<List>(source)?.expect("the source was just read");
        list.pop(self.from, |element| reply.bulk(element)).expect("its chunk is held");
        list.used_as(QueueUse::Pop(self.from));
        list.notify(EventClasses::LIST, pop_event(self.from));
        let ends = [self.from, self.to].map(|end| if end == End::Front { "LEFT" } else { "RIGHT" });
        list.log("LMOVE", |effect, _| effect.word(&self.target).words(ends));
        Ok(true)
    }
}

impl BlockedRequest for Move {
    fn is_ready(&self, db: &mut View, key: &[u8]) -> bool {
        holds_list(db, key)
    }

    fn serve(&self, db: &mut View, key: &[u8], reply: &mut Reply) -> CommandResult {
        assert!(self.run(db, key, reply)?, "a waiter is served from a list that exists");
        Ok(())
    }

    fn target(&self) -> Option<&[u8]> {
        Some(&self.target)
    }
}
