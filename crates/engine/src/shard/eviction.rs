//! A shard's side of `maxmemory`: reporting its size, and sampling and removing keys.

use hawker_collections::{Entry, Keyed};
use hawker_commands::{CommandError, Flags};
use hawker_config::{EvictionOrder, EvictionPolicy};
use hawker_keyspace::{Keyspace, Population};
use hawker_resp::Reply;
use hawker_script::Script;

use super::Shard;
use super::step::{AvailableKeys, Step};
use crate::base::ids::ClientId;
use crate::base::key::KeyRef;
use crate::base::restrictions::Restrictions;
use crate::protocol::event::CoreEvent;
use crate::protocol::eviction::{EVICTOR, EvictionCandidate, EvictionEvent, EvictionTask};
use crate::protocol::op::{Op, OpFlags};
use crate::protocol::transaction::TicketTime;
use crate::state::core_state::CoreState;
use crate::state::scripts::flags_with_script;

/// About the most keys that one pass removes from all shards, which bounds the time that it takes.
const PASS_KEYS: usize = 2048;
/// Even a pass that needs one key compares this many on each shard.
const SAMPLE_MIN: usize = 32;
/// The gauge may be wrong by this part of the limit, so that a small change writes no shared memory.
const DRIFT_DIVISOR: u64 = 4096;
const DRIFT_MAX_BYTES: u64 = 256 << 10;

/// Once memory is above the limit by this part of it, a shard does not wait for a pass to evict.
const OVERSHOOT_DIVISOR: u64 = 16;

/// Brings the gauge up to date, before any reply leaves. Gives by how much the keyspace has grown.
#[inline]
pub(crate) fn report_size(keyspace: &mut Keyspace, core: &CoreState) -> i64 {
    if core.limits.memory_bytes == 0 {
        return 0;
    }
    let drift_bytes = (core.limits.memory_bytes / DRIFT_DIVISOR).min(DRIFT_MAX_BYTES);
    update_gauge(keyspace, core, drift_bytes / core.placement.shard_count as u64)
}

pub(crate) fn update_gauge(keyspace: &mut Keyspace, core: &CoreState, drift_bytes: u64) -> i64 {
    let bytes = keyspace.heap_bytes() as i64 + keyspace.reported_size.lent_bytes;
    let grown_bytes = bytes - keyspace.reported_size.reported_bytes;
    if grown_bytes.unsigned_abs() > drift_bytes {
        core.gauges.key_bytes.update(&mut keyspace.reported_size.reported_bytes, bytes);
        core.gauges.peak_bytes(core.gauges.used_bytes());
    }
    grown_bytes
}

impl Shard {
    pub(crate) fn help_evict(&mut self, core: &mut CoreState, when: TicketTime, task: &EvictionTask) {
        let event = match task {
            EvictionTask::Sample { share } => self.offer_candidates(core, when, *share),
            EvictionTask::Evict(victims) => {
                let mut step = self.step_in_order(core, when);
                step.evict(victims);
                step.conclude(step.core.id, 0);
                EvictionEvent::Evicted
            }
        };
        core.round.post(EVICTOR, CoreEvent::Eviction(event));
        let duration_ns = core.lap_ns();
        core.latency.note_spike("eviction-cycle", duration_ns, core.time);
    }

    fn offer_candidates(&mut self, core: &mut CoreState, when: TicketTime, share: f64) -> EvictionEvent {
        // Twice the share, since not all memory is in keys, and the keys that go may be small.
        let wanted = (2.0 * share * self.keyspace.count(Population::AllKeys) as f64) as usize + 1;
        let quota = wanted.min((PASS_KEYS / core.placement.shard_count).max(SAMPLE_MIN));
        let candidates = self.step_in_order(core, when).sample(quota);
        EvictionEvent::Sampled { quota: quota.min(candidates.len()), candidates }
    }
}

impl Step<'_> {
    /// Whether memory has filled up since a command that can take much of it was admitted.
    ///
    /// A coordinator admits all of a pipeline before any of it has run. Most commands take about as much as their requests
    /// already do. For the others the shard looks again, and if it may it evicts as much as it has just grown.
    #[inline]
    pub(crate) fn lacks_memory_for(&mut self, op: &Op) -> bool {
        let is_alone = op.flags & (OpFlags::CAN_BLOCK | OpFlags::REPLAYED) == OpFlags::CAN_BLOCK;
        self.core.table[op.command].amplifies && is_alone && !self.core.is_replica() && self.make_room()
    }

    #[inline(never)]
    fn make_room(&mut self) -> bool {
        let grown_bytes: i64 = self.keyspaces.iter_mut().map(|keyspace| report_size(keyspace, self.core)).sum();
        let (limit_bytes, policy) = (self.core.limits.memory_bytes, self.core.config.maxmemory_policy);
        let excess_bytes = self.core.gauges.used_bytes().saturating_sub(limit_bytes);
        if excess_bytes > 0 && self.core.gauges.expects_relief() {
            return false;
        } else if policy == EvictionPolicy::NoEviction {
            return excess_bytes > 0;
        }
        let mut owed_bytes =
            (excess_bytes.saturating_sub(limit_bytes / OVERSHOOT_DIVISOR) as i64).min(2 * grown_bytes.max(1));
        while owed_bytes > 0 && matches!(self.available, AvailableKeys::FreeKeys(..)) {
            let mut victims = self.sample(SAMPLE_MIN);
            victims.sort_unstable_by_key(|candidate| candidate.worth);
            victims.truncate(SAMPLE_MIN.min(victims.len().div_ceil(2)));
            victims.retain(|victim| {
                let is_needed = owed_bytes > 0;
                owed_bytes -= if is_needed { victim.bytes as i64 } else { 0 };
                is_needed
            });
            if victims.is_empty() {
                // Under an `allkeys` policy another shard has keys to give, and the next pass takes them.
                return matches!(policy, EvictionPolicy::Volatile(_));
            }
            self.evict(&victims);
            report_size(&mut self.keyspaces[0], self.core);
        }
        false
    }

    /// Answers -OOM, unless the op is a script that is itself to find out whether it needs memory.
    #[cold]
    pub(crate) fn refuse_for_memory(&mut self, op: &Op, script: Option<&Script>) -> bool {
        let is_refused = flags_with_script(&self.core.table[op.command], script).contains(Flags::DENYOOM);
        if is_refused {
            let mut reply = Vec::new();
            Reply::new(&mut reply, op.protocol()).error(CommandError::OutOfMemory);
            self.answer(op.reply_to, &reply);
            self.core.stats.command(op.command).rejected += 1;
            self.core.stats.record_error(&CommandError::OutOfMemory);
        }
        is_refused
    }

    /// Draws enough free keys to choose `quota` victims from.
    fn sample(&mut self, quota: usize) -> Vec<EvictionCandidate> {
        let (AvailableKeys::FreeKeys(shard, queues), [keyspace], core) =
            (self.available, &mut *self.keyspaces, &mut *self.core)
        else {
            panic!("keys are evicted in their shard's order")
        };
        let (population, order) = match core.config.maxmemory_policy {
            EvictionPolicy::NoEviction => return Vec::new(),
            EvictionPolicy::AllKeys(order) => (Population::AllKeys, order),
            EvictionPolicy::Volatile(order) => (Population::WithDeadline, order),
        };
        let (now_ms, count) = (self.now_us / 1000, (quota * core.config.maxmemory_samples).max(SAMPLE_MIN));
        // A sample stands for the lowest lots of its whole shard, so every key of the server has the same chance.
        let highest_lot = (u64::MAX / keyspace.count(population).max(count) as u64) * count as u64;

        let (clock, mut lots, mut candidates) = (&core.journal.access_clock, core.rng.fork(), Vec::new());
        keyspace.sample(population, count, &mut core.rng, |db, entry| {
            let (key, access) = (KeyRef { db, name: entry.key() }, entry.access());
            let rank = match order {
                EvictionOrder::LeastRecent | EvictionOrder::LeastRecentlyModified => {
                    clock.idle_seconds(access, now_ms).map(|seconds| !seconds)
                }
                _ => clock.frequency(access, now_ms).map(u32::from),
            };
            let worth = match order {
                EvictionOrder::Random => lots.u64(..=highest_lot),
                EvictionOrder::NearestDeadline => entry.deadline_ms().unwrap_or(u64::MAX),
                // Lots decide among equals, or the first shard would always lose.
                _ => u64::from(rank.unwrap_or(0)) << 32 | lots.u64(..=highest_lot) >> 32,
            };
            if !queues.contains(key) {
                candidates.push(EvictionCandidate { worth, bytes: entry.heap_bytes(), access, shard, key: key.into() });
            }
        });
        candidates
    }

    /// Removes those of the keys that nothing has used, borrowed or queued for since they were sampled.
    fn evict(&mut self, victims: &[EvictionCandidate]) {
        let policy = self.core.config.maxmemory_policy;
        let is_eligible = |entry: &Entry| match policy {
            EvictionPolicy::NoEviction => false,
            EvictionPolicy::AllKeys(_) => true,
            EvictionPolicy::Volatile(_) => entry.deadline_ms().is_some(),
        };
        for EvictionCandidate { key, access, .. } in victims {
            if self.is_available(key.borrow()) && !self.core.restrictions.intersects(Restrictions::KEEPING_KEYS) {
                let mut view = self.view(key.db);
                view.set_touches(false);
                let mut slot = view.handle(&key.name);
                if slot.entry().is_some_and(|entry| entry.access() == *access && is_eligible(entry)) {
                    slot.evict();
                }
            }
        }
        self.read_journal(ClientId::default(), self.core.id);
    }
}
