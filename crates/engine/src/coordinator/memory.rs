//! A coordinator's side of `maxmemory`: holding commands back or refusing them, and on one core running the passes.

use hawker_commands::{CommandError, Flags, Row};
use hawker_config::EvictionPolicy;
use hawker_keyspace::ShardId;

use super::dispatch::Flow;
use super::{ConnectionId, Coordinator};
use crate::Restrictions;
use crate::eviction::{EVICTOR, EvictionLetter, EvictionTask, Nominee};
use crate::message::{Letter, Task};
use crate::site::Site;

/// Every command waits for this many passes. In a longer shortage only those that need memory go on waiting.
const PASSES_AWAITED_BY_ALL: u32 = 8;
/// After a fruitless pass, only a command that needs memory starts another before this time is over.
const REST_NS: u64 = 100_000_000;

/// Eviction starts one margin below the limit and frees another, so that steady writes seldom wait for it.
fn margin_bytes(limit_bytes: u64) -> u64 {
    (limit_bytes / 512).min(1 << 20)
}

fn may_evict(site: &Site) -> bool {
    site.config.maxmemory_policy != EvictionPolicy::NoEviction
        && !site.restrictions.intersects(Restrictions::KEEPING_KEYS)
}

fn wants_eviction(site: &Site, used_bytes: u64) -> bool {
    let limit_bytes = site.memory_limit_bytes;
    limit_bytes != 0 && used_bytes > limit_bytes - margin_bytes(limit_bytes) && may_evict(site)
}

/// What one core knows of the passes that it has asked for.
#[derive(Default)]
pub(super) struct Shortage {
    is_asking: bool,
    /// How many have finished since memory went over the limit.
    passes: u32,
    /// When the last one finished, if it found nothing to evict.
    fruitless_ns: Option<u64>,
}

/// The pass under way, on the evictor.
#[derive(Default)]
pub(super) struct Pass {
    askers: Vec<ShardId>,
    /// Shards that are still to answer.
    missing: usize,
    nominees: Vec<Nominee>,
    quota: usize,
}

impl Shortage {
    fn ask(&mut self, site: &mut Site) {
        if !std::mem::replace(&mut self.is_asking, true) {
            site.round.post(EVICTOR, Letter::Eviction(EvictionLetter::Wanted));
        }
    }
}

impl Coordinator {
    /// Reads the gauges, starts eviction if it is time, and sets or lifts the restriction.
    pub(super) fn check_memory(&mut self, site: &mut Site) {
        let used_bytes = site.gauges.used_bytes();
        let is_resting = self.shortage.fruitless_ns.is_some_and(|then_ns| site.time.monotonic_ns < then_ns + REST_NS);
        if wants_eviction(site, used_bytes) && !is_resting {
            self.shortage.ask(site);
        }
        let is_full = site.memory_limit_bytes != 0 && used_bytes > site.memory_limit_bytes;
        if is_full != site.restrictions.contains(Restrictions::MEMORY_FULL) {
            self.shortage.passes = 0;
            site.gauges.note_fullness(is_full, site.time.monotonic_ns);
            self.restrict(site, Restrictions::MEMORY_FULL, is_full);
        }
    }

    /// Forgets what was found under the old settings.
    pub(super) fn apply_memory_settings(&mut self, site: &mut Site) {
        (self.shortage.passes, self.shortage.fruitless_ns) = (0, None);
        self.patrol(site);
        self.check_memory(site);
        self.wake_suspended();
    }

    /// While memory is full: how the command has to wait, if it has to, or its refusal.
    pub(super) fn admit_when_full(
        &mut self,
        site: &mut Site,
        id: ConnectionId,
        row: &Row,
        flags: Flags,
    ) -> Result<Option<Flow>, CommandError> {
        let (connection, shortage) = (&self.connections[id.0 as usize], &mut self.shortage);
        // A queued command takes memory, whatever it is.
        let is_queued = connection.queue.is_some() && !["exec", "discard", "quit", "reset"].contains(&row.name);
        let needs_memory = is_queued || flags.contains(Flags::DENYOOM);
        // A script is told whether memory is full, and is refused only if it then needs some.
        let may_need_memory = needs_memory || flags.contains(Flags::NO_MANDATORY_KEYS | Flags::MAY_REPLICATE);
        if may_need_memory && connection.in_flight > 0 {
            // The commands ahead of it may free memory.
            return Ok(Some(Flow::Retry));
        }
        // No pass can finish while a script holds a shard, and SCRIPT KILL must not wait for one.
        let is_hopeless =
            !may_evict(site) || site.busy().is_some() || shortage.fruitless_ns == Some(site.time.monotonic_ns);
        let is_short = shortage.fruitless_ns.is_none() && shortage.passes < PASSES_AWAITED_BY_ALL;
        if !is_hopeless && (may_need_memory || is_short) {
            shortage.ask(site);
            return Ok(Some(Flow::Suspend));
        }
        if needs_memory { Err(CommandError::OutOfMemory) } else { Ok(None) }
    }

    pub(super) fn read_eviction_letter(&mut self, site: &mut Site, from: ShardId, letter: EvictionLetter) {
        match letter {
            EvictionLetter::Wanted => self.pass.join(site, from),
            EvictionLetter::Nominated { nominees, quota } => self.pass.take_nominees(site, nominees, quota),
            EvictionLetter::Evicted => self.pass.count_eviction(site),
            EvictionLetter::Finished { is_fruitless } => {
                let fruitless_ns = is_fruitless.then_some(site.time.monotonic_ns);
                self.shortage =
                    Shortage { is_asking: false, passes: self.shortage.passes.saturating_add(1), fruitless_ns };
                self.check_memory(site);
                if site.restrictions.contains(Restrictions::MEMORY_FULL) {
                    self.wake_suspended();
                }
            }
        }
    }
}

/// How much is to be freed.
fn excess_bytes(site: &Site) -> u64 {
    let (used_bytes, limit_bytes) = (site.gauges.used_bytes(), site.memory_limit_bytes);
    if wants_eviction(site, used_bytes) { used_bytes - (limit_bytes - 2 * margin_bytes(limit_bytes)) } else { 0 }
}

impl Pass {
    fn join(&mut self, site: &mut Site, asker: ShardId) {
        self.askers.push(asker);
        if self.missing > 0 {
            return;
        }
        let share = excess_bytes(site) as f64 / site.gauges.used_bytes().max(1) as f64;
        if share == 0.0 {
            return self.finish(site, false);
        }
        self.missing = site.placement.shard_count;
        site.round.next_ticket();
        for shard in site.placement.shards() {
            site.round.add_task(shard, Task::Eviction(EvictionTask::Nominate { share }));
        }
    }

    fn take_nominees(&mut self, site: &mut Site, nominees: Vec<Nominee>, quota: usize) {
        self.nominees.extend(nominees);
        self.quota += quota;
        self.missing -= 1;
        if self.missing > 0 {
            return;
        }
        let (mut victims, mut excess_bytes) = (std::mem::take(&mut self.nominees), excess_bytes(site));
        let is_fruitless = victims.is_empty();
        victims.sort_unstable_by_key(|nominee| nominee.worth);
        victims.truncate(self.quota);
        victims.retain(|victim| {
            let is_needed = excess_bytes > 0;
            excess_bytes = excess_bytes.saturating_sub(victim.bytes as u64);
            is_needed
        });
        victims.sort_by_key(|victim| victim.shard);
        site.round.next_ticket();
        for victims in victims.chunk_by(|a, b| a.shard == b.shard) {
            site.round.add_task(victims[0].shard, Task::Eviction(EvictionTask::Evict(victims.into())));
            self.missing += 1;
        }
        if self.missing == 0 {
            self.finish(site, is_fruitless);
        }
    }

    fn count_eviction(&mut self, site: &mut Site) {
        self.missing -= 1;
        if self.missing == 0 {
            self.finish(site, false);
        }
    }

    fn finish(&mut self, site: &mut Site, is_fruitless: bool) {
        for asker in std::mem::take(self).askers {
            site.round.post(asker, Letter::Eviction(EvictionLetter::Finished { is_fruitless }));
        }
    }
}
