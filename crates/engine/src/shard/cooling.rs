//! Making the middle of a shard's long lists and streams cold, between the commands.

use super::Shard;
use super::step::Step;
use crate::base::spilling::CoolingRules;
use crate::state::core_state::CoreState;

/// A step compresses this much at first, and twice as much each time that it has fallen short.
const STEP_BYTES: std::ops::RangeInclusive<usize> = 256 << 10..=4 << 20;
/// A shard without long queues looks for them after so many changes, and at its sweeps.
const CHANGES_PER_LOOK: u64 = 32;
/// A shard that has plain chunks to give looks this often whether memory is tight, since others may have filled it.
const PRESSURE_POLL_NS: u64 = 50_000_000;

#[derive(Default)]
pub(crate) struct CoolingState {
    /// What the keyspace was last told.
    rules: Option<CoolingRules>,
    is_tight: bool,
    has_long_queues: bool,
    has_work: bool,
    /// Whether the shared gauge counts this shard as having plain chunks to give.
    has_reserves: bool,
    step_bytes: usize,
    seen_changes: u64,
}

impl Shard {
    /// Call this when commands have run, before their replies leave.
    #[inline]
    pub(crate) fn notice_growth(&mut self, core: &CoreState) {
        let (state, changes) = (&self.cooling, self.keyspace.stats.changes);
        if core.limits.cooling.spills || state.has_long_queues || changes >= state.seen_changes + CHANGES_PER_LOOK {
            self.look_for_growth(core);
        }
    }

    pub(crate) fn look_for_growth(&mut self, core: &CoreState) {
        let (state, keyspace) = (&mut self.cooling, &self.keyspace);
        let has_changed = std::mem::replace(&mut state.seen_changes, keyspace.stats.changes) != keyspace.stats.changes;
        state.has_long_queues = keyspace.has_long_queues();
        state.has_work = (state.has_long_queues && keyspace.has_grown_queues())
            || (core.limits.cooling.spills_everything && (has_changed || state.has_work));
        let has_reserves = state.has_long_queues && (state.has_work || !state.is_tight);
        if std::mem::replace(&mut state.has_reserves, has_reserves) != has_reserves {
            core.gauges.spilling.note_reserves(has_reserves);
        }
    }

    pub(crate) fn cooling_due_ns(&self, core: &CoreState) -> Option<u64> {
        let (state, now_ns) = (&self.cooling, core.time.monotonic_ns);
        if state.has_work || state.rules != Some(core.limits.cooling) {
            return Some(now_ns);
        }
        (state.has_reserves && core.limits.cooling.spills).then_some(now_ns + PRESSURE_POLL_NS)
    }

    /// Takes one bounded step. It changes nothing that a command can see, so it needs no ticket.
    #[inline]
    pub(crate) fn cool_some(&mut self, core: &CoreState) {
        if self.cooling.has_work || core.limits.cooling.spills || self.cooling.rules != Some(core.limits.cooling) {
            self.take_cooling_step(core);
        }
    }

    #[inline(never)]
    fn take_cooling_step(&mut self, core: &CoreState) {
        let (state, rules, gauges) = (&mut self.cooling, core.limits.cooling, &core.gauges);
        let store = &gauges.spilling.store;
        // Memory is tight when spilling all that is cold would not be enough. It stays so until there is room to spare.
        let mark_bytes = gauges.spilling.mark_bytes();
        let tight_bytes = if state.is_tight { mark_bytes - mark_bytes / 4 } else { mark_bytes };
        let is_tight = rules.spills && gauges.used_bytes().saturating_sub(store.spillable_bytes()) > tight_bytes;
        if (state.rules, state.is_tight) != (Some(rules), is_tight) {
            (state.rules, state.is_tight, state.has_work) = (Some(rules), is_tight, true);
            self.keyspace.set_cooling(rules.cooling(store, is_tight));
        }
        if std::mem::take(&mut state.has_work) {
            if rules.spills_everything {
                self.keyspace.cool_everything(&rules.cooling(store, is_tight));
            }
            let step_bytes = state.step_bytes.clamp(*STEP_BYTES.start(), *STEP_BYTES.end());
            state.step_bytes = if self.keyspace.cool_some(step_bytes) { step_bytes / 2 } else { 2 * step_bytes };
            // What has become cold must not count twice.
            super::eviction::report_size(&mut self.keyspace, core);
            self.look_for_growth(core);
        }
        if rules.spills && store.wants_to_spill(gauges.bytes_to_spill()) {
            store.wake_owner();
        }
    }
}

impl Step<'_> {
    /// Lets what a script or a transaction has pushed leave memory before it ends, since it may be moving a whole backlog.
    #[inline(never)]
    pub(super) fn spill_growth(&mut self) {
        for keyspace in self.keyspaces.iter_mut().filter(|keyspace| keyspace.has_grown_queues()) {
            keyspace.cool_some(usize::MAX);
            super::eviction::report_size(keyspace, self.core);
            self.core.gauges.spilling.store.wait_for_room();
        }
    }
}
