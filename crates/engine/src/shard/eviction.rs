//! A shard's side of `maxmemory`: telling its size, and nominating and removing keys.

use hawker_collections::{Entry, Keyed};
use hawker_config::{EvictionOrder, EvictionPolicy};
use hawker_keyspace::Population;

use super::step::Step;
use super::{Moment, Shard};
use crate::Restrictions;
use crate::eviction::{EVICTOR, EvictionLetter, EvictionTask, Nominee};
use crate::key::KeyRef;
use crate::message::{ClientId, Letter};
use crate::site::Site;

/// About the most keys that one pass removes from all shards, which bounds the time that it takes.
const PASS_KEYS: usize = 2048;
/// Even a pass that needs one key compares this many on each shard.
const SAMPLE_MIN: usize = 32;
/// The gauge may be wrong by this part of the limit, so that a small change writes no shared memory.
const DRIFT_DIVISOR: u64 = 4096;
const DRIFT_MAX_BYTES: u64 = 256 << 10;

/// A shard's share of the server's gauge.
#[derive(Default)]
pub(super) struct Weight {
    told_bytes: i64,
    /// Bytes sent away in loans, less those received. With it, a key on its way between shards still counts, once.
    pub lent_bytes: i64,
}

impl Shard {
    /// Brings the gauge up to date, before any reply leaves.
    #[inline]
    pub(super) fn weigh(&mut self, site: &Site) {
        if site.memory_limit_bytes != 0 {
            let drift_bytes = (site.memory_limit_bytes / DRIFT_DIVISOR).min(DRIFT_MAX_BYTES);
            self.tell_weight(site, drift_bytes / site.placement.shard_count as u64);
        }
    }

    pub(super) fn tell_weight(&mut self, site: &Site, drift_bytes: u64) {
        let bytes = self.keyspace.heap_bytes() as i64 + self.weight.lent_bytes;
        if bytes.abs_diff(self.weight.told_bytes) > drift_bytes {
            site.gauges.key_bytes.update(&mut self.weight.told_bytes, bytes);
            site.gauges.peak_bytes(site.gauges.used_bytes());
        }
    }

    pub(super) fn help_evict(&mut self, site: &mut Site, moment: Moment, task: &EvictionTask) {
        let letter = match task {
            EvictionTask::Nominate { share } => self.nominate(site, moment, *share),
            EvictionTask::Evict(victims) => {
                self.step_in_order(site, moment).evict(victims);
                EvictionLetter::Evicted
            }
        };
        site.round.post(EVICTOR, Letter::Eviction(letter));
        let duration_ns = site.lap_ns();
        site.note_spike("eviction-cycle", duration_ns);
    }

    fn nominate(&mut self, site: &mut Site, moment: Moment, share: f64) -> EvictionLetter {
        let (population, order) = match site.config.maxmemory_policy {
            EvictionPolicy::NoEviction => return EvictionLetter::Nominated { nominees: Vec::new(), quota: 0 },
            EvictionPolicy::AllKeys(order) => (Population::AllKeys, order),
            EvictionPolicy::Volatile(order) => (Population::WithDeadline, order),
        };
        let now_ms = moment.unix_us() / 1000;
        // Twice the share, since not all memory is in keys, and the keys that go may be small.
        let wanted = (2.0 * share * self.keyspace.count(Population::AllKeys) as f64) as usize + 1;
        let quota = wanted.min((PASS_KEYS / site.placement.shard_count).max(SAMPLE_MIN));
        let count = (quota * site.config.maxmemory_samples).max(SAMPLE_MIN);
        // A sample stands for the lowest lots of its whole shard, so every key of the server has the same chance.
        let highest_lot = (u64::MAX / self.keyspace.count(population).max(count) as u64) * count as u64;

        let (clock, mut lots, mut nominees) = (&site.journal.access_clock, site.rng.fork(), Vec::new());
        self.keyspace.sample(population, count, &mut site.rng, |db, entry| {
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
            if !self.queues.contains(key) {
                nominees.push(Nominee { worth, bytes: entry.heap_bytes(), access, shard: self.id, key: key.into() });
            }
        });
        EvictionLetter::Nominated { quota: quota.min(nominees.len()), nominees }
    }
}

impl Step<'_> {
    /// Removes those of the keys that nothing has used, borrowed or queued for since they were nominated.
    fn evict(mut self, victims: &[Nominee]) {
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
        self.conclude(self.site.core, 0);
    }
}
