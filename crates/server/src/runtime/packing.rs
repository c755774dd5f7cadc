//! Deciding whether the cores share one thread or have one each.
//!
//! A hop between two threads that are mostly asleep costs more than the command, since each has to be woken. So the cores
//! stay packed on one thread for as long as it keeps up.

mod rule;

use hawker_config::Packing;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use self::rule::{Rule, Sample};
use super::threads::ThreadRegistry;
use crate::os::clock::monotonic_ns;

const WINDOW_NS: u64 = 50_000_000;
/// How often the vacant threads are woken to give back memory, while the home thread has work.
const PURGE_PERIOD_NS: u64 = 1_000_000_000;

#[derive(Clone, Copy)]
struct Reading {
    at_ns: u64,
    is_packed: bool,
    cpu_ns: u64,
    sleeps: i64,
    parts: u64,
}

impl Reading {
    fn take(threads: &ThreadRegistry, at_ns: u64, is_packed: bool) -> Self {
        let who = if is_packed { UsageWho::RUSAGE_THREAD } else { UsageWho::RUSAGE_SELF };
        let usage = getrusage(who).expect("a process may read its own usage");
        let cpu_ns = (usage.user_time() + usage.system_time()).num_nanoseconds().cast_unsigned();
        Self { at_ns, is_packed, cpu_ns, sleeps: usage.voluntary_context_switches(), parts: threads.part_count() }
    }
}

/// It runs on the home thread.
pub(super) struct PackingPolicy {
    packing: Packing,
    rule: Rule,
    last: Reading,
    /// The time since then in which the thread had nothing to do, but stayed awake.
    busy_poll_ns: u64,
    /// Until the cores have been spread, the other threads hold next to no memory.
    next_purge_ns: Option<u64>,
}

impl PackingPolicy {
    pub fn new(threads: &ThreadRegistry) -> Self {
        let last = Reading::take(threads, monotonic_ns(), threads.wants_packed());
        Self { packing: threads.packing(), rule: Rule::new(), last, busy_poll_ns: 0, next_purge_ns: None }
    }

    /// When it has to run even if nothing else does. Packed cores that have no work need no look.
    #[inline]
    pub fn due_ns(&self) -> u64 {
        if self.last.is_packed || self.packing == Packing::Never { u64::MAX } else { self.last.at_ns + WINDOW_NS }
    }

    #[inline]
    pub fn discount(&mut self, busy_poll_ns: u64) {
        self.busy_poll_ns += busy_poll_ns;
    }

    #[inline]
    pub fn keep_time(&mut self, threads: &ThreadRegistry, now_ns: u64) {
        let new_packing = threads.take_new_packing();
        // A slow script spreads the cores without asking.
        if new_packing.is_some()
            || now_ns >= self.last.at_ns + WINDOW_NS
            || threads.wants_packed() != self.last.is_packed
        {
            self.packing = new_packing.unwrap_or(self.packing);
            self.review(threads);
        }
    }

    #[cold]
    fn review(&mut self, threads: &ThreadRegistry) {
        let (is_packed, last, busy_poll_ns) =
            (threads.wants_packed(), self.last, std::mem::take(&mut self.busy_poll_ns));
        let now = Reading::take(threads, monotonic_ns(), is_packed);
        let wants_packed = match self.packing {
            Packing::Always => true,
            Packing::Never => false,
            Packing::Auto if is_packed != last.is_packed || now.at_ns < last.at_ns + WINDOW_NS => is_packed,
            Packing::Auto => {
                let length_ns = now.at_ns - last.at_ns;
                let sample = Sample {
                    end_ns: now.at_ns,
                    percent: now.cpu_ns.saturating_sub(last.cpu_ns + busy_poll_ns) * 100 / length_ns,
                    has_rested: now.sleeps > last.sleeps || busy_poll_ns > 0,
                    parts: (now.parts - last.parts).saturating_mul(WINDOW_NS) / length_ns,
                };
                let connections = (0..threads.size()).map(|core| threads.connection_count(core)).sum();
                self.rule.wants_packed(is_packed, sample, connections)
            }
        };
        self.last = if wants_packed == is_packed { now } else { Reading::take(threads, now.at_ns, wants_packed) };
        threads.want_packed(wants_packed);
        if !is_packed {
            self.next_purge_ns = Some(now.at_ns + PURGE_PERIOD_NS);
        } else if let Some(due_ns) = self.next_purge_ns.as_mut().filter(|due_ns| **due_ns <= now.at_ns) {
            *due_ns = now.at_ns + PURGE_PERIOD_NS;
            (1..threads.size()).for_each(|thread| threads.waker(thread).wake());
        }
    }
}
