//! A queue's counts at earlier times, for its rates and its chart.
//!
//! No timer takes them. A queue stays as it is between writes, so the first write after a boundary knows how it was then.

use std::collections::VecDeque;

const RECENT_STEP_MS: u64 = 5000;
const RATE_WINDOW_MS: u64 = 60_000;
const CHART_STEP_MS: u64 = 60_000;
const CHART_STEPS: u64 = 60;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// The jobs that are still to be taken.
    pub backlog: u64,
    pub jobs_in: u64,
    pub jobs_out: u64,
}

/// Each sample has the number of a step, and the counts at its start and at those of the steps since the sample before.
#[derive(Debug, Default)]
struct Series<const STEP_MS: u64, const STEPS: u64>(VecDeque<(u64, Counts)>);

impl<const STEP_MS: u64, const STEPS: u64> Series<STEP_MS, STEPS> {
    fn sample(&mut self, now_ms: u64, counts: Counts) {
        let step = now_ms / STEP_MS;
        if self.0.back().is_none_or(|&(last, _)| last < step) {
            while self.0.front().is_some_and(|&(first, _)| first + STEPS < step) {
                self.0.pop_front();
            }
            self.0.push_back((step, counts));
        }
    }

    /// There are none if nothing has been written since.
    fn at(&self, step: u64) -> Option<Counts> {
        self.0.get(self.0.partition_point(|&(sampled, _)| sampled < step)).map(|&(_, counts)| counts)
    }
}

#[derive(Debug, Default)]
pub(super) struct History {
    recent: Series<RECENT_STEP_MS, { RATE_WINDOW_MS / RECENT_STEP_MS }>,
    chart: Series<CHART_STEP_MS, CHART_STEPS>,
}

impl History {
    /// Call it before a write.
    pub fn sample(&mut self, now_ms: u64, counts: Counts) {
        self.recent.sample(now_ms, counts);
        self.chart.sample(now_ms, counts);
    }

    pub fn heap_bytes(&self) -> usize {
        (self.recent.0.capacity() + self.chart.0.capacity()) * size_of::<(u64, Counts)>()
    }

    /// Jobs in and out a second, over the last minute or since `start_ms`.
    pub fn rates(&self, start_ms: u64, now_ms: u64, now: Counts) -> [f64; 2] {
        let step = now_ms.saturating_sub(RATE_WINDOW_MS) / RECENT_STEP_MS + 1;
        let then = self.recent.at(step).unwrap_or(now);
        let seconds = now_ms.saturating_sub(start_ms.max(step * RECENT_STEP_MS)).max(1000) as f64 / 1000.0;
        [now.jobs_in - then.jobs_in, now.jobs_out - then.jobs_out].map(|jobs| jobs as f64 / seconds)
    }

    /// The counts at each full minute of the last hour, from the one before `start_ms` on, and then now.
    pub fn chart(&self, start_ms: u64, now_ms: u64, now: Counts) -> Vec<(u64, Counts)> {
        let last = now_ms / CHART_STEP_MS;
        let steps = (start_ms / CHART_STEP_MS).max(last.saturating_sub(CHART_STEPS - 1))..=last;
        let point = |step| (start_ms.max(step * CHART_STEP_MS), self.chart.at(step).unwrap_or(now));
        steps.map(point).chain([(now_ms, now)]).collect()
    }
}
