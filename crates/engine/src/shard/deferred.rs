//! `lua_auto_async`: calls that a script leaves to the owners of the keys that it has borrowed.
//!
//! Such a call cannot fail, and nobody waits for it. It runs when the script next needs its key, or else as the key's
//! next turn, so no client can tell.

use hawker_collections::{Hash, List, Object, Set, SortedSet};
use hawker_commands::{CommandSpec, number};
use hawker_resp::{Args, BufferChain};

use super::step::{AvailableKeys, Step};
use crate::base::key::{Key, KeyRef, Map, for_each_key};
use crate::protocol::op::{Op, OpFlags, Requests};

/// A key's calls run when they have grown to this.
const KEY_BYTES_MAX: usize = 1 << 20;

/// What a key must hold, if anything, for a call to be sure to succeed. The call leaves it so.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RequiredType {
    Anything,
    List,
    Set,
    Hash,
    SortedSet,
}

impl RequiredType {
    /// `None` for a call that might fail whatever the key holds.
    fn of(row: &CommandSpec, words: Args) -> Option<RequiredType> {
        Some(match (row.name, words.len()) {
            ("set", 3) | ("del" | "unlink", 2) => RequiredType::Anything,
            ("lpush" | "rpush", _) => RequiredType::List,
            ("sadd" | "srem", _) => RequiredType::Set,
            ("hdel", _) => RequiredType::Hash,
            ("hset" | "hmset", len) if len.is_multiple_of(2) => RequiredType::Hash,
            ("zrem", _) => RequiredType::SortedSet,
            ("zadd", 4) if number::parse_double(words.at(2)).is_some() => RequiredType::SortedSet,
            _ => return None,
        })
    }

    fn holds(self, step: &mut Step, key: KeyRef) -> bool {
        fn fits<T: Object>(step: &mut Step, key: KeyRef) -> bool {
            step.view(key.db).peek_object::<T>(key.name).is_ok()
        }
        match self {
            RequiredType::Anything => true,
            RequiredType::List => fits::<List>(step, key),
            RequiredType::Set => fits::<Set>(step, key),
            RequiredType::Hash => fits::<Hash>(step, key),
            RequiredType::SortedSet => fits::<SortedSet>(step, key),
        }
    }
}

/// One script's deferred calls, with the required type of each key's last.
#[derive(Default)]
pub(crate) struct Deferred(Map<Key, (RequiredType, Requests)>);

impl Step<'_> {
    /// Only a script that is a step by itself, and has borrowed keys, defers calls. Its reply must not go ahead of
    /// anything that a subscriber, a cache, a replica or the append-only file is owed.
    pub(crate) fn may_defer_calls(&self, op: &Op) -> bool {
        self.core.config.lua_auto_async
            && !self.core.is_in_cluster()
            && matches!(self.available, AvailableKeys::Held([_, _, ..]))
            && op.flags.contains(OpFlags::CAN_BLOCK)
            && self.core.journal.effects.wanted.is_empty()
            && !self.core.is_notifying()
            && self.core.subscriptions.trackers.is_empty()
    }

    pub(crate) fn run_deferred(&mut self, requests: &Requests) {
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
        let Some(required_type) = RequiredType::of(&step.core.table[op.command], words) else { return false };
        let key = KeyRef { db: op.db, name: words.at(1) };
        let is_safe = match self.0.get(&key) {
            Some((_, calls)) if calls.heap_bytes() > KEY_BYTES_MAX => false,
            Some((last, _)) => required_type == *last || required_type == RequiredType::Anything,
            None => !step.waiters_of(key.name).concern(key) && required_type.holds(step, key),
        };
        // Looking at the key may have expired it.
        step.read_journal(op.client, op.reply_to.core);
        if is_safe {
            let (last, calls) = self.0.entry(key.into()).or_insert_with(|| (required_type, Requests::default()));
            *last = required_type;
            calls.push(*op, words);
            step.core.stats.counters.script_calls_deferred += 1;
        }
        is_safe
    }

    /// Runs what is deferred on the keys of a call that is about to run.
    pub fn catch_up(&mut self, step: &mut Step, op: &Op, words: Args) {
        for_each_key(&step.core.table[op.command], op.db, words, step.core.config.databases, |key| {
            self.0.swap_remove(&key).inspect(|(_, calls)| step.run_deferred(calls));
        });
    }

    /// Leaves the rest for the keys' queues, unless the step goes on to serve waiters, who may move elements to any key.
    pub fn finish(self, step: &mut Step) {
        for (key, (_, calls)) in self.0 {
            if step.ready_keys.is_some() {
                step.run_deferred(&calls)
            } else {
                step.core.scripts.deferred_calls.push((key, calls))
            }
        }
    }
}
