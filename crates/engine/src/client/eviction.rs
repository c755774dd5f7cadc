//! A coordinator's side of `maxmemory`: noticing that memory is full, and on one core running the passes of eviction.

use super::connections::Connections;
use crate::base::ids::CoreId;
use crate::base::restrictions::Restrictions;
use crate::protocol::batch::Task;
use crate::protocol::event::CoreEvent;
use crate::protocol::eviction::{EvictionCandidate, EvictionEvent, EvictionTask};
use crate::state::core_state::CoreState;
use crate::state::limits::OomState;

/// After a fruitless pass, only a command that needs memory starts another before this time is over.
const REST_NS: u64 = 100_000_000;

/// Eviction starts one margin below the limit and frees another, so that steady writes seldom wait for it.
fn margin_bytes(limit_bytes: u64) -> u64 {
    (limit_bytes / 512).min(1 << 20)
}

fn wants_eviction(core: &CoreState, used_bytes: u64) -> bool {
    let limit_bytes = core.limits.memory_bytes;
    limit_bytes != 0
        && used_bytes > limit_bytes - margin_bytes(limit_bytes)
        && core.may_evict()
        && !core.gauges.expects_relief()
}

/// How much is to be freed.
fn excess_bytes(core: &CoreState) -> u64 {
    let (used_bytes, limit_bytes) = (core.gauges.used_bytes(), core.limits.memory_bytes);
    if wants_eviction(core, used_bytes) { used_bytes - (limit_bytes - 2 * margin_bytes(limit_bytes)) } else { 0 }
}

/// Reads the gauges, starts eviction if it is time, and sets or lifts the restriction.
pub(crate) fn check_memory(connections: &mut Connections, core: &mut CoreState) {
    let used_bytes = core.gauges.used_bytes();
    let is_resting = core.oom.fruitless_ns.is_some_and(|then_ns| core.time.monotonic_ns < then_ns + REST_NS);
    if wants_eviction(core, used_bytes) && !is_resting {
        core.oom.ask_for_pass(&mut core.round);
    }
    let is_full = core.limits.memory_bytes != 0 && used_bytes > core.limits.memory_bytes;
    if is_full != core.restrictions.contains(Restrictions::MEMORY_FULL) {
        core.oom.passes = 0;
        core.gauges.note_fullness(is_full, core.time.monotonic_ns);
        connections.restrict(core, Restrictions::MEMORY_FULL, is_full);
    }
}

pub(crate) fn finish_pass(connections: &mut Connections, core: &mut CoreState, is_fruitless: bool) {
    let fruitless_ns = is_fruitless.then_some(core.time.monotonic_ns);
    core.oom = OomState { is_asking: false, passes: core.oom.passes.saturating_add(1), fruitless_ns };
    check_memory(connections, core);
    if core.restrictions.contains(Restrictions::MEMORY_FULL) {
        connections.wake_suspended();
    }
}

/// The pass under way, on the evictor.
#[derive(Default)]
pub(crate) struct EvictionPass {
    askers: Vec<CoreId>,
    /// Shards that are still to answer.
    missing: usize,
    candidates: Vec<EvictionCandidate>,
    quota: usize,
}

impl EvictionPass {
    pub fn join(&mut self, core: &mut CoreState, asker: CoreId) {
        self.askers.push(asker);
        if self.missing > 0 {
            return;
        }
        let share = excess_bytes(core) as f64 / core.gauges.used_bytes().max(1) as f64;
        if share == 0.0 {
            return self.finish(core, false);
        }
        self.missing = core.placement.shard_count;
        core.round.next_ticket();
        for shard in core.placement.shards() {
            core.round.add_task(shard, Task::Eviction(EvictionTask::Sample { share }));
        }
    }

    pub fn take_candidates(&mut self, core: &mut CoreState, candidates: Vec<EvictionCandidate>, quota: usize) {
        self.candidates.extend(candidates);
        self.quota += quota;
        self.missing -= 1;
        if self.missing > 0 {
            return;
        }
        let (mut victims, mut excess_bytes) = (std::mem::take(&mut self.candidates), excess_bytes(core));
        let is_fruitless = victims.is_empty();
        victims.sort_unstable_by_key(|candidate| candidate.worth);
        victims.truncate(self.quota);
        victims.retain(|victim| {
            let is_needed = excess_bytes > 0;
            excess_bytes = excess_bytes.saturating_sub(victim.bytes as u64);
            is_needed
        });
        victims.sort_by_key(|victim| victim.shard);
        core.round.next_ticket();
        for victims in victims.chunk_by(|a, b| a.shard == b.shard) {
            core.round.add_task(victims[0].shard, Task::Eviction(EvictionTask::Evict(victims.into())));
            self.missing += 1;
        }
        if self.missing == 0 {
            self.finish(core, is_fruitless);
        }
    }

    pub fn count_eviction(&mut self, core: &mut CoreState) {
        self.missing -= 1;
        if self.missing == 0 {
            self.finish(core, false);
        }
    }

    fn finish(&mut self, core: &mut CoreState, is_fruitless: bool) {
        for asker in std::mem::take(self).askers {
            core.round.post(asker, CoreEvent::Eviction(EvictionEvent::Finished { is_fruitless }));
        }
    }
}
