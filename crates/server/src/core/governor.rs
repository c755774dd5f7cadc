//! Deciding whether the cores share one thread or have one each.
//!
//! A hop between two threads that are mostly asleep costs more than the command, since each has to be woken. So the cores
//! stay packed on one thread for as long as it keeps up.

use hawker_config::Packing;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use super::Crew;
use crate::clock::monotonic_ns;

const WINDOW_NS: u64 = 50_000_000;
/// A thread that works for this share of a window, or never sleeps in it, is not keeping up.
const FULL_PERCENT: u64 = 95;
const FULL_WINDOWS: u32 = 2;
/// Below this share of one CPU, all threads' work would fit on one, where it costs less.
const LIGHT_PERCENT: u64 = 90;
const LIGHT_WINDOWS_MIN: u32 = 6;
const LIGHT_WINDOWS_MAX: u32 = 600;
const IDLE_PERCENT: u64 = 10;
const IDLE_WINDOWS: u32 = 2;
/// A move pauses a core for some microseconds for each socket, so with many of them it is made more rarely.
const CONNECTIONS_PER_WINDOW: usize = 500;
/// How often the vacant threads are woken to give back memory, while the home thread has work.
const PURGE_PERIOD_NS: u64 = 1_000_000_000;

/// The use of CPU in one window: the home thread's while the cores are packed, and else the process's.
#[derive(Clone, Copy, Debug)]
struct Sample {
    percent: u64,
    has_slept: bool,
}

/// The rule of `thread-packing auto`.
struct Rule {
    /// How many windows in a row have been full, light and idle.
    full: u32,
    light: u32,
    idle: u32,
    /// How many light windows it takes to pack. It doubles when packing proves a mistake.
    patience: u32,
    windows_since_packing: u32,
}

impl Rule {
    fn new() -> Self {
        Self { full: 0, light: 0, idle: 0, patience: LIGHT_WINDOWS_MIN, windows_since_packing: u32::MAX }
    }

    /// Whether the cores are to be packed after this window.
    fn wants_packed(&mut self, is_packed: bool, sample: Sample, connections: usize) -> bool {
        let streak = |count: u32, goes_on: bool| if goes_on { count + 1 } else { 0 };
        self.full = streak(self.full, is_packed && (sample.percent >= FULL_PERCENT || !sample.has_slept));
        self.light = streak(self.light, !is_packed && sample.percent < LIGHT_PERCENT);
        self.idle = streak(self.idle, !is_packed && sample.percent < IDLE_PERCENT);
        if is_packed {
            self.windows_since_packing = self.windows_since_packing.saturating_add(1);
            if self.full >= FULL_WINDOWS {
                let was_mistake = self.windows_since_packing <= 4 * self.patience;
                self.patience = if was_mistake { LIGHT_WINDOWS_MAX.min(2 * self.patience) } else { LIGHT_WINDOWS_MIN };
            }
            return self.full < FULL_WINDOWS;
        }
        let for_sockets = (connections / CONNECTIONS_PER_WINDOW) as u32;
        let is_idle = self.idle >= IDLE_WINDOWS + for_sockets;
        self.windows_since_packing = if is_idle { u32::MAX } else { 0 };
        is_idle || self.light >= self.patience + for_sockets
    }
}

#[derive(Clone, Copy)]
struct Reading {
    at_ns: u64,
    is_packed: bool,
    cpu_ns: u64,
    sleeps: i64,
}

impl Reading {
    fn take(at_ns: u64, is_packed: bool) -> Self {
        let who = if is_packed { UsageWho::RUSAGE_THREAD } else { UsageWho::RUSAGE_SELF };
        let usage = getrusage(who).expect("a process may read its own usage");
        let cpu_ns = (usage.user_time() + usage.system_time()).num_nanoseconds().cast_unsigned();
        Self { at_ns, is_packed, cpu_ns, sleeps: usage.voluntary_context_switches() }
    }
}

/// It runs on the home thread.
pub(super) struct Governor {
    packing: Packing,
    rule: Rule,
    last: Reading,
    /// Until the cores have been spread, the other threads hold next to no memory.
    next_purge_ns: Option<u64>,
}

impl Governor {
    pub fn new(crew: &Crew) -> Self {
        let last = Reading::take(monotonic_ns(), crew.wants_packed());
        Self { packing: crew.packing(), rule: Rule::new(), last, next_purge_ns: None }
    }

    /// When it has to run even if nothing else does. Packed cores that have no work need no look.
    #[inline]
    pub fn due_ns(&self) -> u64 {
        if self.last.is_packed || self.packing == Packing::Never { u64::MAX } else { self.last.at_ns + WINDOW_NS }
    }

    #[inline]
    pub fn keep_time(&mut self, crew: &Crew, now_ns: u64) {
        let new_packing = crew.take_new_packing();
        // A slow script spreads the cores without asking.
        if new_packing.is_some() || now_ns >= self.last.at_ns + WINDOW_NS || crew.wants_packed() != self.last.is_packed
        {
            self.packing = new_packing.unwrap_or(self.packing);
            self.review(crew);
        }
    }

    #[cold]
    fn review(&mut self, crew: &Crew) {
        let (is_packed, last) = (crew.wants_packed(), self.last);
        let now = Reading::take(monotonic_ns(), is_packed);
        let wants_packed = match self.packing {
            Packing::Always => true,
            Packing::Never => false,
            Packing::Auto if is_packed != last.is_packed || now.at_ns < last.at_ns + WINDOW_NS => is_packed,
            Packing::Auto => {
                let percent = now.cpu_ns.saturating_sub(last.cpu_ns) * 100 / (now.at_ns - last.at_ns);
                let connections = (0..crew.size()).map(|core| crew.connection_count(core)).sum();
                self.rule.wants_packed(is_packed, Sample { percent, has_slept: now.sleeps > last.sleeps }, connections)
            }
        };
        self.last = if wants_packed == is_packed { now } else { Reading::take(now.at_ns, wants_packed) };
        crew.want_packed(wants_packed);
        if !is_packed {
            self.next_purge_ns = Some(now.at_ns + PURGE_PERIOD_NS);
        } else if let Some(due_ns) = self.next_purge_ns.as_mut().filter(|due_ns| **due_ns <= now.at_ns) {
            *due_ns = now.at_ns + PURGE_PERIOD_NS;
            (1..crew.size()).for_each(|thread| crew.bell(thread).ring());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The windows after which the cores moved, for a load that costs so many percent packed and spread.
    fn moves(mut is_packed: bool, [packed, spread]: [u64; 2], connections: usize) -> Vec<u32> {
        let mut rule = Rule::new();
        let moves = |_: &u32| {
            let sample = Sample { percent: if is_packed { packed } else { spread }, has_slept: true };
            let wants_packed = rule.wants_packed(is_packed, sample, connections);
            std::mem::replace(&mut is_packed, wants_packed) != wants_packed
        };
        (1..=100).filter(moves).collect()
    }

    #[test]
    fn a_load_that_fits_one_thread_ends_up_on_one() {
        assert_eq!(moves(true, [85, 130], 50), []);
        assert_eq!(moves(false, [55, 80], 50), [6]);
        assert_eq!(moves(false, [0, 0], 50), [2]);
        assert_eq!(moves(false, [0, 0], 10_000), [22]);
    }

    #[test]
    fn a_load_that_does_not_is_spread_and_stays_so() {
        assert_eq!(moves(true, [100, 190], 50), [2]);
    }

    #[test]
    fn packing_that_proves_a_mistake_is_tried_ever_more_rarely() {
        assert_eq!(moves(true, [100, 80], 50), [2, 8, 10, 22, 24, 48, 50, 98, 100]);
    }

    #[test]
    fn a_thread_that_never_sleeps_is_behind_however_little_cpu_it_gets() {
        let (mut rule, sample) = (Rule::new(), Sample { percent: 40, has_slept: false });
        assert_eq!([(); 2].map(|()| rule.wants_packed(true, sample, 1)), [true, false]);
    }
}
