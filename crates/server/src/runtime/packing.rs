//! Deciding how many threads carry the cores, and which carries each.
//!
//! A hop between two threads that are mostly asleep costs more than the command, since each has to be woken. So the cores
//! stay packed on as few threads as keep up.

mod rule;

use std::cmp::Reverse;

use hawker_config::Packing;

use self::rule::{Rule, Sample};
use super::threads::ThreadRegistry;
use super::usage::Usage;

const WINDOW_NS: u64 = 50_000_000;
/// How often the vacant threads are woken to give back memory, while the home thread has work.
const PURGE_PERIOD_NS: u64 = 1_000_000_000;

/// It runs on the home thread.
pub(super) struct PackingPolicy {
    packing: Packing,
    rule: Rule,
    last_ns: u64,
    /// At that time: by thread, and by core.
    usages: Vec<Usage>,
    part_counts: Vec<u64>,
    /// Until the cores have been spread, the other threads hold next to no memory.
    next_purge_ns: Option<u64>,
}

impl PackingPolicy {
    pub fn new(threads: &ThreadRegistry) -> Self {
        let (usages, part_counts) = (vec![Usage::default(); threads.size()], vec![0; threads.size()]);
        Self {
            packing: threads.packing(),
            rule: Rule::new(threads.size()),
            last_ns: 0,
            usages,
            part_counts,
            next_purge_ns: None,
        }
    }

    /// When it has to run even if nothing else does. Cores on one thread that have no work need no look.
    #[inline]
    pub fn due_ns(&self, threads: &ThreadRegistry) -> u64 {
        let settled_count = if self.packing == Packing::Never { threads.size() } else { 1 };
        if threads.wanted_count() == settled_count { u64::MAX } else { self.last_ns + WINDOW_NS }
    }

    #[inline]
    pub fn keep_time(&mut self, threads: &ThreadRegistry, now_ns: u64) {
        let new_packing = threads.take_new_packing();
        if new_packing.is_some() || now_ns >= self.last_ns + WINDOW_NS {
            self.packing = new_packing.unwrap_or(self.packing);
            self.review(threads, now_ns);
        }
    }

    #[cold]
    fn review(&mut self, threads: &ThreadRegistry, now_ns: u64) {
        let (length_ns, size) = (now_ns - std::mem::replace(&mut self.last_ns, now_ns), threads.size());
        let (by_core, count) = (threads.wanted_threads(), threads.wanted_count());
        let mut sample = Sample { end_ns: now_ns, percent: 0, is_full: false, parts: 0 };
        for (thread, earlier) in self.usages.iter_mut().enumerate() {
            let usage = *threads.usage(thread);
            sample.percent += usage.percent_since(*earlier, WINDOW_NS / 2);
            // More threads cannot help one that has a single core.
            sample.is_full |= usage.is_full_since(*earlier, WINDOW_NS / 2)
                && (count == size || by_core.iter().filter(|&&other| other == thread).count() > 1);
            *earlier = usage;
        }
        let since = |(core, earlier): (usize, &mut u64)| {
            let count = threads.part_count(core);
            count - std::mem::replace(earlier, count)
        };
        let parts: Vec<u64> = self.part_counts.iter_mut().enumerate().map(since).collect();
        sample.parts = parts.iter().sum::<u64>().saturating_mul(WINDOW_NS) / length_ns.max(1);
        // A slow script has sent the other cores away from its thread.
        if (0..size).any(|thread| threads.is_held(thread)) {
            return;
        }
        let wanted_count = match self.packing {
            Packing::Always => 1,
            Packing::Never => size,
            Packing::Auto if length_ns < WINDOW_NS => count,
            Packing::Auto => {
                self.rule.thread_count(count, sample, (0..size).map(|core| threads.connection_count(core)).sum())
            }
        };
        if wanted_count != count {
            threads.want_threads(&assign(&by_core, &parts, wanted_count));
        }
        if count > 1 && self.next_purge_ns.is_none() {
            self.next_purge_ns = Some(now_ns + PURGE_PERIOD_NS);
        } else if let Some(due_ns) = self.next_purge_ns.as_mut().filter(|due_ns| **due_ns <= now_ns) {
            *due_ns = now_ns + PURGE_PERIOD_NS;
            (0..size).filter(|thread| !by_core.contains(thread)).for_each(|thread| threads.waker(thread).wake());
        }
    }
}

/// Shares the cores out among the first so many threads, the busiest first. Where two threads would do, a core stays.
fn assign(by_core: &[usize], parts: &[u64], count: usize) -> Vec<usize> {
    // Even a core whose shard is idle may have connections.
    let base = parts.iter().sum::<u64>() / (4 * parts.len() as u64) + 1;
    let mut cores: Vec<_> = (0..by_core.len()).collect();
    cores.sort_by_key(|&core| Reverse(parts[core]));
    let (mut assigned, mut loads) = (by_core.to_vec(), vec![0; count]);
    for core in cores {
        let lightest = (0..count).min_by_key(|&thread| loads[thread]).expect("there is a thread");
        let may_stay =
            |&load: &u64| load == loads[lightest] || (loads[lightest] > 0 && load <= loads[lightest] + parts[core] / 2);
        let thread = match count == by_core.len() {
            true => core,
            false if loads.get(by_core[core]).is_some_and(may_stay) => by_core[core],
            false => lightest,
        };
        (assigned[core], loads[thread]) = (thread, loads[thread] + base + parts[core]);
    }
    assigned
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn busy_cores_get_different_threads_and_every_thread_gets_a_core() {
        assert_eq!(assign(&[0; 6], &[900, 0, 800, 0, 700, 0], 3), [0, 2, 1, 1, 2, 2]);
        for count in 1..=64 {
            let by_core = assign(&[0; 64], &[1000; 64], count);
            let counts = (0..count).map(|thread| by_core.iter().filter(|&&other| other == thread).count());
            assert!(counts.into_iter().all(|cores| (64 / count..=64usize.div_ceil(count)).contains(&cores)));
        }
    }
}
