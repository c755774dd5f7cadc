//! `lua_auto_async`: calls that a script leaves to the owners of the keys that it has borrowed.
//!
//! Such a call cannot fail, and nobody waits for it. It runs when the script next needs its key, or else as the key's
//! next turn, so no client can tell.

use hawker_collections::{Hash, List, Object, Set, SortedSet};
use hawker_commands::{Row, number};
use hawker_resp::{Args, BufferChain};

use super::step::{AtHand, Step};
use crate::key::{Key, KeyRef, Map, for_each_key};
use crate::message::{Op, OpFlags, Requests};

/// A key's calls run when they have grown to this.
const KEY_BYTES_MAX: usize = 1 << 20;

/// What a key must hold, if anything, for a call to be sure to succeed. The call leaves it so.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Premise {
    Anything,
    List,
    Set,
    Hash,
    SortedSet,
}

impl Premise {
    /// `None` for a call that might fail whatever the key holds.
    fn of(row: &Row, words: Args) -> Option<Premise> {
        Some(match (row.name, words.len()) {
            ("set", 3) | ("del" | "unlink", 2) => Premise::Anything,
            ("lpush" | "rpush", _) => Premise::List,
            ("sadd" | "srem", _) => Premise::Set,
            ("hdel", _) => Premise::Hash,
            ("hset" | "hmset", len) if len.is_multiple_of(2) => Premise::Hash,
            ("zrem", _) => Premise::SortedSet,
            ("zadd", 4) if number::parse_double(words.at(2)).is_some() => Premise::SortedSet,
            _ => return None,
        })
    }

    fn holds(self, step: &mut Step, key: KeyRef) -> bool {
        fn fits<T: Object>(step: &mut Step, key: KeyRef) -> bool {
            step.view(key.db).peek_object::<T>(key.name).is_ok()
        }
        match self {
            Premise::Anything => true,
            Premise::List => fits::<List>(step, key),
            Premise::Set => fits::<Set>(step, key),
            Premise::Hash => fits::<Hash>(step, key),
            Premise::SortedSet => fits::<SortedSet>(step, key),
        }
    }
}

/// One script's deferred calls, with the premise of each key's last.
#[derive(Default)]
pub(super) struct Deferred(Map<Key, (Premise, Requests)>);

impl Step<'_> {
    /// Only a script that is a step by itself, and has borrowed keys, defers calls. Its reply must not go ahead of
    /// anything that a subscriber, a cache, a replica or the append-only file is owed.
    pub(super) fn may_defer_calls(&self, op: &Op) -> bool {
        self.site.config.lua_auto_async
            && matches!(self.at_hand, AtHand::Held([_, _, ..]))
            && op.flags.contains(OpFlags::CAN_BLOCK)
            && self.site.journal.effects.wanted.is_empty()
            && !self.site.is_notifying()
            && self.site.audience.trackers.is_empty()
    }

    pub(super) fn run_deferred(&mut self, requests: &Requests) {
        let mut replies = BufferChain::default();
        for request in &requests.list {
            self.execute_for_script(&request.op, requests.args(request), &mut replies);
            replies = replies.into_buffer().into();
        }
    }
}

impl Deferred {
    /// Tells whether the call was deferred.
    pub fn try_add(&mut self, step: &mut Step, op: &Op, words: Args) -> bool {
        let Some(premise) = Premise::of(&step.site.table[op.command], words) else { return false };
        let key = KeyRef { db: op.db, name: words.at(1) };
        let is_safe = match self.0.get(&key) {
            Some((_, calls)) if calls.heap_bytes() > KEY_BYTES_MAX => false,
            Some((last, _)) => premise == *last || premise == Premise::Anything,
            None => !step.interests_of(key.name).concern(key) && premise.holds(step, key),
        };
        // Looking at the key may have expired it.
        step.read_journal(op.client, op.reply_to.core);
        if is_safe {
            let (last, calls) = self.0.entry(key.into()).or_insert_with(|| (premise, Requests::default()));
            *last = premise;
            calls.push(*op, words);
            step.site.stats.counters.script_calls_deferred += 1;
        }
        is_safe
    }

    /// Runs what is deferred on the keys of a call that is about to run.
    pub fn catch_up(&mut self, step: &mut Step, op: &Op, words: Args) {
        for_each_key(&step.site.table[op.command], op.db, words, step.site.config.databases, |key| {
            self.0.swap_remove(&key).inspect(|(_, calls)| step.run_deferred(calls));
        });
    }

    /// Leaves the rest for the keys' queues, unless the step goes on to serve waiters, who may move elements to any key.
    pub fn finish(self, step: &mut Step) {
        for (key, (_, calls)) in self.0 {
            if step.aftermath.is_some() {
                step.run_deferred(&calls)
            } else {
                step.site.deferred_calls.push((key, calls))
            }
        }
    }
}
