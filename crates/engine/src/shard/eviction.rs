//! A shard's side of `maxmemory`: reporting its size, and sampling and removing keys.
//!
//! A shard that has grown makes room before it reports that. It takes only keys that are about as cold as any shard's.

use hawker_collections::Keyed;
use hawker_commands::{CommandError, Flags};
use hawker_config::{EvictionOrder, EvictionPolicy};
use hawker_keyspace::{Keyspace, Population};
use hawker_resp::Reply;
use hawker_script::Script;

use super::Shard;
use super::step::{AvailableKeys, Step};
use crate::base::ids::{ClientId, CoreId};
use crate::base::key::{Key, KeyRef};
use crate::protocol::event::CoreEvent;
use crate::protocol::op::{Op, OpFlags};
use crate::protocol::transaction::TicketTime;
use crate::state::core_state::CoreState;
use crate::state::out_of_memory::out_of_memory;
use crate::state::scripts::flags_with_script;

/// The most keys that a shard removes for a pass, which bounds the time that it takes.
const PASS_KEYS: usize = 2048;
/// The most keys that go of one sample.
const VICTIMS_AT_ONCE: usize = 32;
/// The gauge may be wrong by this part of the limit, so that a small change writes no shared memory.
const DRIFT_DIVISOR: u64 = 4096;
const DRIFT_MAX_BYTES: u64 = 256 << 10;

/// Once memory is above the limit by this part of it, a shard evicts its own keys however warm they are.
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

/// Why a shard evicts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Occasion {
    Pass,
    Growth,
    Overshoot,
}

/// A key that could be evicted. The lowest rank goes first, and lots decide among equals.
struct Victim {
    rank: u64,
    lot: u32,
    bytes: usize,
    key: Key,
}

/// How much is to be freed, once the gauge has so much more.
fn excess_bytes(core: &CoreState, unreported_bytes: i64) -> u64 {
    let (used_bytes, margin_bytes) =
        (core.gauges.used_bytes().saturating_add_signed(unreported_bytes), core.limits.margin_bytes());
    let is_short = core.limits.memory_bytes != 0
        && used_bytes + margin_bytes > core.limits.memory_bytes
        && core.may_evict()
        && !core.gauges.expects_relief();
    if is_short { used_bytes + 2 * margin_bytes - core.limits.memory_bytes } else { 0 }
}

fn unreported_bytes(keyspace: &Keyspace) -> i64 {
    keyspace.heap_bytes() as i64 + keyspace.reported_size.lent_bytes - keyspace.reported_size.reported_bytes
}

impl Shard {
    /// Call it at the end of a batch, before the shard's size is reported.
    pub(crate) fn make_room_for_growth(&mut self, core: &mut CoreState, when: TicketTime) {
        let grown_bytes = unreported_bytes(&self.keyspace);
        let owed_bytes =
            excess_bytes(core, grown_bytes).min((2 * grown_bytes.max(0) as u64).max(core.limits.margin_bytes()));
        if grown_bytes > 0 && owed_bytes > 0 {
            self.evict_in_step(core, when, |step| _ = step.free(owed_bytes, Occasion::Growth));
        }
    }

    pub(crate) fn evict_for_pass(&mut self, core: &mut CoreState, when: TicketTime, asker: CoreId) {
        let mut has_candidates = false;
        self.evict_in_step(core, when, |step| {
            for _ in 0..PASS_KEYS / VICTIMS_AT_ONCE {
                // Other shards are at it too.
                update_gauge(&mut step.keyspaces[0], step.core, 0);
                let freed_bytes = step.free_some(excess_bytes(step.core, 0), Occasion::Pass);
                has_candidates |= freed_bytes.is_some();
                if freed_bytes.is_none_or(|bytes| bytes == 0) {
                    break;
                }
            }
            update_gauge(&mut step.keyspaces[0], step.core, 0);
        });
        core.round.post(asker, CoreEvent::Evicted { has_candidates });
    }

    fn evict_in_step(&mut self, core: &mut CoreState, when: TicketTime, evict: impl FnOnce(&mut Step)) {
        let mut step = self.step_in_order(core, when);
        evict(&mut step);
        step.conclude(step.core.id, 0);
        let duration_ns = core.lap_ns();
        core.latency.note_spike("eviction-cycle", duration_ns, core.time);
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
        let owed_bytes =
            excess_bytes.saturating_sub(limit_bytes / OVERSHOOT_DIVISOR).min(2 * grown_bytes.max(1) as u64);
        if owed_bytes == 0 || !matches!(self.available, AvailableKeys::FreeKeys(..)) || !self.core.may_evict() {
            return false;
        }
        let has_candidates = self.free(owed_bytes, Occasion::Overshoot);
        report_size(&mut self.keyspaces[0], self.core);
        // Under an `allkeys` policy another shard has keys to give, and the next pass takes them.
        !has_candidates && matches!(policy, EvictionPolicy::Volatile(_))
    }

    /// Answers -OOM, unless the op is a script that is itself to find out whether it needs memory.
    #[cold]
    pub(crate) fn refuse_for_memory(&mut self, op: &Op, script: Option<&Script>) -> bool {
        let is_refused = flags_with_script(&self.core.table[op.command], script).contains(Flags::DENYOOM);
        if is_refused {
            let mut reply = Vec::new();
            Reply::new(&mut reply, op.protocol()).error(out_of_memory(self.core));
            self.answer(op.reply_to, &reply);
            self.core.stats.command(op.command).rejected += 1;
            self.core.stats.record_error(&CommandError::OutOfMemory);
        }
        is_refused
    }

    /// Evicts about so much, as far as it may. Gives false if it has run out of keys.
    fn free(&mut self, mut owed_bytes: u64, occasion: Occasion) -> bool {
        while owed_bytes > 0 {
            match self.free_some(owed_bytes, occasion) {
                None => return false,
                Some(0) => break,
                Some(freed_bytes) => owed_bytes = owed_bytes.saturating_sub(freed_bytes),
            }
        }
        true
    }

    /// Evicts from one sample, and gives how much that has freed, unless the shard has no keys that could go.
    fn free_some(&mut self, owed_bytes: u64, occasion: Occasion) -> Option<u64> {
        let AvailableKeys::FreeKeys(shard, _) = self.available else {
            panic!("keys are evicted in their shard's order")
        };
        let (population, order) = match self.core.config.maxmemory_policy {
            EvictionPolicy::NoEviction => return None,
            EvictionPolicy::AllKeys(order) => (Population::AllKeys, order),
            EvictionPolicy::Volatile(order) => (Population::WithDeadline, order),
        };
        let (victims, key_count) = (self.sample(population, order), self.keyspaces[0].count(population));
        let (shards, now_ns, is_writing) =
            (&self.core.gauges.cores, self.when.ticket.number, occasion != Occasion::Pass);
        let own = &shards[shard.index()].coldness;
        own.publish(victims.last().map(|victim| victim.rank), is_writing, now_ns);
        victims.first()?;
        let threshold = match occasion {
            Occasion::Overshoot => Some(u64::MAX),
            _ => own.threshold(shards.iter().map(|it| &it.coldness), order, is_writing, (now_ns, self.now_us / 1000)),
        };
        let (mut freed_bytes, mut count) = (0, 0);
        for Victim { bytes, key, .. } in victims.iter().take_while(|victim| Some(victim.rank) <= threshold) {
            if freed_bytes >= owed_bytes {
                break;
            }
            let mut view = self.view(key.db);
            view.set_touches(false);
            let mut handle = view.handle(&key.name);
            // Looking at it may have expired it.
            if handle.exists() {
                handle.evict();
            }
            (freed_bytes, count) = (freed_bytes + *bytes as u64, count + 1);
        }
        self.core.gauges.cores[shard.index()].coldness.count_evicted(count, key_count);
        self.read_journal(ClientId::default(), self.core.id);
        Some(freed_bytes)
    }

    /// The least valuable one in `maxmemory-samples` of some free keys, in order.
    fn sample(&mut self, population: Population, order: EvictionOrder) -> Vec<Victim> {
        let (AvailableKeys::FreeKeys(_, queues), [keyspace], core) =
            (self.available, &mut *self.keyspaces, &mut *self.core)
        else {
            panic!("keys are evicted in their shard's order")
        };
        let (now_ms, samples) = (self.now_us / 1000, core.config.maxmemory_samples);
        let (clock, mut lots) = (&core.journal.access_clock, core.rng.fork());
        let mut victims = Vec::with_capacity(2 * VICTIMS_AT_ONCE * samples);
        keyspace.sample(population, VICTIMS_AT_ONCE * samples, &mut core.rng, |db, entry| {
            let (key, access) = (KeyRef { db, name: entry.key() }, entry.access());
            let rank = match order {
                EvictionOrder::LeastRecent | EvictionOrder::LeastRecentlyModified => {
                    (now_ms / 1000).saturating_sub(clock.idle_seconds(access, now_ms).unwrap_or(0).into())
                }
                EvictionOrder::LeastFrequent => clock.frequency(access, now_ms).unwrap_or(0).into(),
                EvictionOrder::NearestDeadline => entry.deadline_ms().unwrap_or(0),
                EvictionOrder::Random => 0,
            };
            if !queues.contains(key) {
                victims.push(Victim { rank, lot: lots.u32(..), bytes: entry.heap_bytes(), key: key.into() });
            }
        });
        let (count, place) = (victims.len().div_ceil(samples), |victim: &Victim| (victim.rank, victim.lot));
        if count < victims.len() {
            victims.select_nth_unstable_by_key(count, place);
            victims.truncate(count);
        }
        victims.sort_unstable_by_key(place);
        victims
    }
}
