//! What only a step can tell about a cluster's slots: whether the keys that are asked for are here.

use hawker_commands::{CommandError, CommandResult, CommandSpec, Flags};
use hawker_resp::{Args, Reply};
use hawker_script::{Script, ScriptFlags};
use smallvec::SmallVec;

use super::step::Step;
use crate::base::key::{Key, KeyRef};
use crate::protocol::op::Op;
use crate::protocol::slots::SlotCheck;
use crate::protocol::wait::Wait;
use crate::state::slot_routing::{address, common_slot, route, routed_keys, slot_of};

/// The slots that one run of a script may use.
pub(crate) struct ScriptSlots {
    /// That of its declared keys. It was judged when the script was admitted, and a later map must not fail it halfway.
    declared: Option<u16>,
    /// That of the first key that it has declared or used.
    first: Option<u16>,
    may_cross: bool,
}

impl ScriptSlots {
    pub fn new(script: &Script, keys: Args) -> ScriptSlots {
        let may_cross = script.flags.is_none() || script.has_flag(ScriptFlags::ALLOW_CROSS_SLOT_KEYS);
        let declared = keys.get(0).map(slot_of);
        ScriptSlots { declared, first: declared, may_cross }
    }
}

impl Step<'_> {
    fn has_key(&self, key: KeyRef) -> bool {
        let index = if self.keyspaces.len() == 1 { 0 } else { self.keyspaces[0].placement.shard_of(key.name).index() };
        let entry = self.keyspaces[index].get(key.db, key.name);
        entry.is_some_and(|entry| entry.deadline_ms().is_none_or(|deadline_ms| deadline_ms >= self.now_us / 1000))
    }

    #[cold]
    pub(crate) fn check_slot(&mut self, check: &SlotCheck) -> CommandResult {
        let keys: SmallVec<[_; 8]> = check.keys.iter().map(Key::borrow).collect();
        let verdict = check.rule.judge(&keys, |key| self.has_key(key));
        match &verdict {
            Ok(()) => self.core.passed_rule = Some((self.when.ticket, check.rule.clone())),
            Err(error) => {
                self.core.stats.command(check.command).rejected += 1;
                self.core.stats.record_error(error);
            }
        }
        verdict
    }

    /// Sends a waiter after its key if that has migrated, and tells whether it has. The caller has won the claim.
    pub(crate) fn redirect_waiter(&mut self, key: &Key, wait: &Wait) -> bool {
        let slot = slot_of(&key.name);
        let Some(target) = self.core.slots.migration_target(slot).filter(|_| !self.has_key(key.borrow())) else {
            return false;
        };
        let error = CommandError::Ask(address(slot, target, wait.transport));
        let mut reply = Vec::new();
        Reply::new(&mut reply, wait.protocol).error(&error);
        self.core.stats.command(wait.command).rejected += 1;
        self.core.stats.record_error(&error);
        self.answer(wait.reply_to, &reply);
        true
    }

    /// Refuses a script's call on keys that this node does not serve. Those that it does serve must be at hand.
    pub(crate) fn check_call(&self, slots: &mut ScriptSlots, op: &Op, row: &CommandSpec, words: Args) -> CommandResult {
        let slot = if row.has_one_key { Ok(Some(slot_of(words.at(1)))) } else { common_slot([(row, words)]) };
        let Some(slot) = slot.map_err(|_| CommandError::ScriptCallCrossSlot(row.name))? else { return Ok(()) };
        self.route_call(slot, slots.declared == Some(slot), op, row, words).map_err(|error| match error {
            CommandError::TryAgain => CommandError::ScriptCallTryAgain(row.name),
            CommandError::ClusterDown => CommandError::ScriptAttempted("execute a command while the cluster is down"),
            CommandError::ClusterDownForWrites => {
                CommandError::ScriptAttempted("execute a write command while the cluster is down and readonly")
            }
            CommandError::SlotNotServed => CommandError::ScriptAttempted("access a slot not served"),
            _ => CommandError::ScriptAttempted("access a non local key in a cluster node"),
        })?;
        if slots.may_cross || *slots.first.get_or_insert(slot) == slot {
            Ok(())
        } else {
            Err(CommandError::ScriptAttempted("access keys that do not hash to the same slot"))
        }
    }

    fn route_call(&self, slot: u16, is_declared: bool, op: &Op, row: &CommandSpec, words: Args) -> CommandResult {
        let (core, writes, routed) = (&*self.core, row.flags.contains(Flags::WRITE), &mut None);
        let rule = if !is_declared {
            // Only scripts of its own slot are held back while MIGRATE sends a key.
            if writes
                && !core.key_locks.is_empty()
                && routed_keys([(row, words)]).any(|key| core.key_locks.is_migrating(key))
            {
                return Err(CommandError::TryAgain);
            }
            *routed = route(core, slot, row.flags, op.flags)?;
            routed.as_ref()
        } else if writes && !core.slots.is_up && core.config.cluster_allow_reads_when_down {
            return Err(CommandError::ClusterDownForWrites);
        } else {
            core.passed_rule.as_ref().filter(|(ticket, _)| *ticket == self.when.ticket).map(|(_, rule)| rule)
        };
        let Some(rule) = rule.filter(|_| !row.migrates && !row.flags.contains(Flags::PUBSUB)) else { return Ok(()) };
        rule.judge(&routed_keys([(row, words)]).collect::<SmallVec<[_; 8]>>(), |key| self.has_key(key))
    }
}
