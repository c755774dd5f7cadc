//! When a shard moves its data together, and for how long at a time.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use hawker_collections::{KeptPages, Relocate, Relocation, RelocationCursor};
use hawker_config::Config;
use hawker_keyspace::ShardId;

use super::Shard;
use crate::state::core_state::CoreState;

/// How often an idle shard looks whether a cycle has begun.
const REVIEW_NS: u64 = 250_000_000;
/// Free pages go back to the system once a second, so it takes this long to see what a cycle has gained.
const SETTLE_NS: u64 = 1_500_000_000;
/// The work between two looks at the stopwatch, in bytes copied, and the most of those in a step.
const SLICE_BYTES: usize = 32 << 10;
const SLICES_MAX: usize = 1000;

#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    used_bytes: u64,
    /// What is resident beyond that.
    wasted_bytes: u64,
}

/// Decides whether a cycle is worth its time.
#[derive(Default)]
struct Policy {
    before_last_cycle: Option<Usage>,
    /// Waste that a cycle could not remove, such as the rounding of sizes and the program itself.
    lasting_bytes: u64,
    next_review_ns: u64,
}

impl Policy {
    /// The effort for a cycle, if one is to begin.
    fn review(&mut self, usage: Usage, config: &Config) -> Option<u64> {
        if let Some(before) = self.before_last_cycle.take() {
            let has_gained = usage.wasted_bytes < before.wasted_bytes - before.wasted_bytes / 10;
            let has_lost_keys = usage.used_bytes < before.used_bytes - before.used_bytes / 10;
            self.lasting_bytes = if has_gained || has_lost_keys { 0 } else { usage.wasted_bytes };
        }
        self.lasting_bytes = self.lasting_bytes.min(usage.wasted_bytes);
        let bytes = usage.wasted_bytes - self.lasting_bytes;
        let (percent, lower) = (100 * bytes / usage.used_bytes.max(1), config.active_defrag_threshold_lower);
        if bytes == 0 || bytes < config.active_defrag_ignore_bytes || percent < lower {
            return None;
        }
        self.before_last_cycle = Some(usage);
        let [least, most] =
            [config.active_defrag_cycle_min, config.active_defrag_cycle_max].map(|share| share.clamp(1, 99));
        let span = config.active_defrag_threshold_upper.saturating_sub(lower).max(1);
        Some(least + most.saturating_sub(least) * (percent - lower).min(span) / span)
    }
}

#[derive(Default)]
pub(crate) struct Defragmentation {
    finished_cycle: u64,
    cursor: RelocationCursor,
    due_ns: u64,
    /// Only that of the first shard is used.
    policy: Policy,
}

impl Shard {
    #[inline]
    pub(crate) fn defragmentation_due_ns(&self, config: &Config) -> Option<u64> {
        config.activedefrag.then_some(self.defragmentation.due_ns)
    }

    /// Takes a step, if one is due. It changes nothing that a command can see, so it needs no ticket.
    #[inline]
    pub(crate) fn defragment(&mut self, core: &mut CoreState) {
        let now_ns = core.time.monotonic_ns;
        if self.defragmentation_due_ns(&core.config).is_none_or(|due_ns| due_ns > now_ns) {
            return;
        }
        if self.id == ShardId(0) {
            self.consider_cycle(core);
        }
        // What a snapshot shares cannot move, and would be passed over.
        let is_saving = self.snapshot_due_ns(now_ns).is_some();
        let has_work = core.gauges.defragmentation.number.load(Acquire) > self.defragmentation.finished_cycle;
        self.defragmentation.due_ns =
            now_ns + if has_work && !is_saving { self.relocate_some(core) } else { REVIEW_NS };
    }

    fn consider_cycle(&mut self, core: &CoreState) {
        let (cycle, policy) = (&core.gauges.defragmentation, &mut self.defragmentation.policy);
        if cycle.shards_left.load(Acquire) > 0 {
            policy.next_review_ns = core.time.monotonic_ns + SETTLE_NS;
        }
        if core.time.monotonic_ns < policy.next_review_ns {
            return;
        }
        let used_bytes = core.gauges.used_bytes();
        let usage = Usage { used_bytes, wasted_bytes: core.host.resident_bytes().saturating_sub(used_bytes) };
        if let Some(effort) = policy.review(usage, &core.config) {
            policy.next_review_ns = core.time.monotonic_ns + SETTLE_NS;
            cycle.kept_pages.get().into_iter().for_each(KeptPages::clear);
            cycle.effort.store(effort, Relaxed);
            cycle.shards_left.store(core.placement.shard_count as u64, Relaxed);
            cycle.number.fetch_add(1, Release);
        }
    }

    /// Gives the time until the next step.
    fn relocate_some(&mut self, core: &mut CoreState) -> u64 {
        let (cycle, started_ns) = (&core.gauges.defragmentation, core.host.stopwatch_ns());
        let (kept_pages, mut spent_ns) = (cycle.kept_pages.get_or_init(KeptPages::default), 0);
        for _ in 0..SLICES_MAX {
            let mut relocation = Relocation::new(kept_pages, &mut self.defragmentation.cursor, SLICE_BYTES);
            self.keyspace.relocate(&mut relocation);
            core.stats.counters.active_defrag_hits += relocation.moved_count;
            core.stats.counters.active_defrag_misses += relocation.left_count;
            if !relocation.has_stopped() {
                self.defragmentation.finished_cycle += 1;
                cycle.shards_left.fetch_sub(1, Release);
                core.host.release_empty_pages();
                return REVIEW_NS;
            }
            spent_ns = core.host.stopwatch_ns().saturating_sub(started_ns);
            if spent_ns / 1000 >= core.config.active_defrag_cycle_us {
                break;
            }
        }
        core.latency.note_spike("active-defrag-cycle", spent_ns, core.time);
        spent_ns * 100 / cycle.effort.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cycles_go_on_while_they_gain_and_begin_again_with_new_waste() {
        let (mut policy, config) = (Policy::default(), Config::default());
        let mut review = |used_mb: u64, wasted_mb: u64| {
            policy.review(Usage { used_bytes: used_mb << 20, wasted_bytes: wasted_mb << 20 }, &config)
        };
        assert_eq!([review(50, 99), review(5000, 400)], [None, None]);
        assert_eq!([review(1000, 2000), review(1000, 550), review(1000, 200)], [Some(25), Some(13), Some(3)]);
        assert_eq!([review(1000, 199), review(1000, 250), review(1000, 300)], [None, None, Some(1)]);
        // A cycle during which keys were removed has not shown that the waste lasts.
        assert_eq!(review(500, 800), Some(25));
    }
}
