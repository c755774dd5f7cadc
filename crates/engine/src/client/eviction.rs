//! A coordinator's side of `maxmemory`: noticing that memory is full, and asking the shards to evict.

use super::connections::Connections;
use crate::base::restrictions::Restrictions;
use crate::state::core_state::CoreState;
use crate::state::limits::OomState;
use crate::state::out_of_memory::review_out_of_memory;

/// After a fruitless pass, only a command that needs memory starts another before this time is over.
const REST_NS: u64 = 100_000_000;

/// Reads the gauges, starts eviction if it is time, and sets or lifts the restriction.
pub(crate) fn check_memory(connections: &mut Connections, core: &mut CoreState) {
    review_out_of_memory(core);
    let used_bytes = core.gauges.used_bytes();
    let is_resting = core.oom.fruitless_ns.is_some_and(|then_ns| core.time.monotonic_ns < then_ns + REST_NS);
    let limit_bytes = core.limits.memory_bytes;
    let is_short = limit_bytes != 0 && used_bytes > limit_bytes - core.limits.margin_bytes() / 2;
    if is_short && core.may_evict() && !is_resting && !core.gauges.expects_relief() {
        core.oom.ask_for_pass(&mut core.round, core.placement.shard_count);
    }
    let is_full = limit_bytes != 0 && used_bytes > limit_bytes;
    if is_full != core.restrictions.contains(Restrictions::MEMORY_FULL) {
        core.oom.passes = 0;
        core.gauges.note_fullness(is_full, core.time.monotonic_ns);
        connections.restrict(core, Restrictions::MEMORY_FULL, is_full);
    }
}

/// Takes one shard's answer in a pass.
pub(crate) fn count_eviction(connections: &mut Connections, core: &mut CoreState, has_candidates: bool) {
    (core.oom.missing, core.oom.has_candidates) = (core.oom.missing - 1, core.oom.has_candidates || has_candidates);
    if core.oom.missing > 0 {
        return;
    }
    let fruitless_ns = (!core.oom.has_candidates).then_some(core.time.monotonic_ns);
    core.oom = OomState { passes: core.oom.passes.saturating_add(1), fruitless_ns, ..OomState::default() };
    check_memory(connections, core);
    if core.restrictions.contains(Restrictions::MEMORY_FULL) {
        connections.wake_suspended();
    }
}
