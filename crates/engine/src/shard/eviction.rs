//! A shard's side of `maxmemory`: telling its size, and nominating and removing keys.

use hawker_collections::{Entry, Keyed};
use hawker_commands::{CommandError, Flags};
use hawker_config::{EvictionOrder, EvictionPolicy};
use hawker_keyspace::{Keyspace, Population};
use hawker_resp::Reply;
use hawker_script::{Script, ScriptFlags};

use super::step::{AtHand, Step};
use super::{Moment, Shard};
use crate::Restrictions;
use crate::eviction::{EVICTOR, EvictionLetter, EvictionTask, Nominee};
use crate::key::KeyRef;
use crate::message::{ClientId, Letter, Op, OpFlags};
use crate::site::Site;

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
pub(super) fn weigh(keyspace: &mut Keyspace, site: &Site) -> i64 {
    if site.memory_limit_bytes == 0 {
        return 0;
    }
    let drift_bytes = (site.memory_limit_bytes / DRIFT_DIVISOR).min(DRIFT_MAX_BYTES);
    tell_weight(keyspace, site, drift_bytes / site.placement.shard_count as u64)
}

pub(super) fn tell_weight(keyspace: &mut Keyspace, site: &Site, drift_bytes: u64) -> i64 {
    let bytes = keyspace.heap_bytes() as i64 + keyspace.weight.lent_bytes;
    let grown_bytes = bytes - keyspace.weight.told_bytes;
    if grown_bytes.unsigned_abs() > drift_bytes {
        site.gauges.key_bytes.update(&mut keyspace.weight.told_bytes, bytes);
        site.gauges.peak_bytes(site.gauges.used_bytes());
    }
    grown_bytes
}

impl Shard {
    pub(super) fn help_evict(&mut self, site: &mut Site, moment: Moment, task: &EvictionTask) {
        let letter = match task {
            EvictionTask::Nominate { share } => self.nominate(site, moment, *share),
            EvictionTask::Evict(victims) => {
                let mut step = self.step_in_order(site, moment);
                step.evict(victims);
                step.conclude(step.site.core, 0);
                EvictionLetter::Evicted
            }
        };
        site.round.post(EVICTOR, Letter::Eviction(letter));
        let duration_ns = site.lap_ns();
        site.note_spike("eviction-cycle", duration_ns);
    }

    fn nominate(&mut self, site: &mut Site, moment: Moment, share: f64) -> EvictionLetter {
        // Twice the share, since not all memory is in keys, and the keys that go may be small.
        let wanted = (2.0 * share * self.keyspace.count(Population::AllKeys) as f64) as usize + 1;
        let quota = wanted.min((PASS_KEYS / site.placement.shard_count).max(SAMPLE_MIN));
        let nominees = self.step_in_order(site, moment).sample(quota);
        EvictionLetter::Nominated { quota: quota.min(nominees.len()), nominees }
    }
}

impl Step<'_> {
    /// Whether memory has filled up since a command that can take much of it was admitted.
    ///
    /// A coordinator admits all of a pipeline before any of it has run. Most commands take about as much as their requests
    /// already do. For the others the shard looks again, and if it may it evicts as much as it has just grown.
    #[inline]
    pub(super) fn lacks_memory_for(&mut self, op: &Op) -> bool {
        let is_alone = op.flags & (OpFlags::CAN_BLOCK | OpFlags::REPLAYED) == OpFlags::CAN_BLOCK;
        self.site.table[op.command].amplifies && is_alone && !self.site.is_replica() && self.make_room()
    }

    #[inline(never)]
    fn make_room(&mut self) -> bool {
        let grown_bytes: i64 = self.keyspaces.iter_mut().map(|keyspace| weigh(keyspace, self.site)).sum();
        let (limit_bytes, policy) = (self.site.memory_limit_bytes, self.site.config.maxmemory_policy);
        let excess_bytes = self.site.gauges.used_bytes().saturating_sub(limit_bytes);
        if policy == EvictionPolicy::NoEviction {
            return excess_bytes > 0;
        }
        let mut owed_bytes =
            (excess_bytes.saturating_sub(limit_bytes / OVERSHOOT_DIVISOR) as i64).min(2 * grown_bytes.max(1));
        while owed_bytes > 0 && matches!(self.at_hand, AtHand::FreeKeys(..)) {
            let mut victims = self.sample(SAMPLE_MIN);
            victims.sort_unstable_by_key(|nominee| nominee.worth);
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
            weigh(&mut self.keyspaces[0], self.site);
        }
        false
    }

    /// Answers -OOM, unless the op is a script that is itself to find out whether it needs memory.
    #[cold]
    pub(super) fn refuse_for_memory(&mut self, op: &Op, script: Option<&Script>) -> bool {
        let is_refused = match script {
            None => self.site.table[op.command].flags.contains(Flags::DENYOOM),
            Some(script) => {
                script.flags.is_some_and(|flags| !flags.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM))
            }
        };
        if is_refused {
            let mut reply = Vec::new();
            Reply::new(&mut reply, op.protocol()).error(CommandError::OutOfMemory);
            self.answer(op.reply_to, &reply);
            self.site.stats.command(op.command).rejected += 1;
            self.site.stats.record_error(&CommandError::OutOfMemory);
        }
        is_refused
    }

    /// Draws enough free keys to choose `quota` victims from.
    fn sample(&mut self, quota: usize) -> Vec<Nominee> {
        let (AtHand::FreeKeys(shard, queues), [keyspace], site) = (self.at_hand, &mut *self.keyspaces, &mut *self.site)
        else {
            panic!("keys are evicted in their shard's order")
        };
        let (population, order) = match site.config.maxmemory_policy {
            EvictionPolicy::NoEviction => return Vec::new(),
            EvictionPolicy::AllKeys(order) => (Population::AllKeys, order),
            EvictionPolicy::Volatile(order) => (Population::WithDeadline, order),
        };
        let (now_ms, count) = (self.now_us / 1000, (quota * site.config.maxmemory_samples).max(SAMPLE_MIN));
        // A sample stands for the lowest lots of its whole shard, so every key of the server has the same chance.
        let highest_lot = (u64::MAX / keyspace.count(population).max(count) as u64) * count as u64;

        let (clock, mut lots, mut nominees) = (&site.journal.access_clock, site.rng.fork(), Vec::new());
        keyspace.sample(population, count, &mut site.rng, |db, entry| {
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
                nominees.push(Nominee { worth, bytes: entry.heap_bytes(), access, shard, key: key.into() });
            }
        });
        nominees
    }

    /// Removes those of the keys that nothing has used, borrowed or queued for since they were nominated.
    fn evict(&mut self, victims: &[Nominee]) {
        let policy = self.site.config.maxmemory_policy;
        let is_eligible = |entry: &Entry| match policy {
            EvictionPolicy::NoEviction => false,
            EvictionPolicy::AllKeys(_) => true,
            EvictionPolicy::Volatile(_) => entry.deadline_ms().is_some(),
        };
        for Nominee { key, access, .. } in victims {
            if self.is_at_hand(key.borrow()) && !self.site.restrictions.intersects(Restrictions::KEEPING_KEYS) {
                let mut view = self.view(key.db);
                view.set_touches(false);
                let mut slot = view.slot(&key.name);
                if slot.entry().is_some_and(|entry| entry.access() == *access && is_eligible(entry)) {
                    slot.evict();
                }
            }
        }
        self.read_journal(ClientId::default(), self.site.core);
    }
}
