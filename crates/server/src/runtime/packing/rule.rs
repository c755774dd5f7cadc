//! The rule of `thread-packing auto`.

/// How many windows it takes to tell that the threads are full, or what they do with a load.
const STEP_WINDOWS: u32 = 2;
/// Work that takes less of one CPU than the first would fit on one thread. Several threads are filled to the second.
const LIGHT_PERCENT: u64 = 90;
const FILLED_PERCENT: u64 = 75;
const LIGHT_WINDOWS_MIN: u32 = 6;
const LIGHT_WINDOWS_MAX: u32 = 600;
const IDLE_PERCENT: u64 = 10;
/// A move pauses a thread for some microseconds for each socket, so with many of them it is made more rarely.
const CONNECTIONS_PER_WINDOW: usize = 500;
/// More threads have helped if they do this share of what fewer did. They do not where the keys are few and hot, or the
/// clients need the other CPUs.
const GAIN_PERCENT: u64 = 105;
/// Fewer parts in a window are too uneven to compare.
const COMPARABLE_PARTS: u64 = 100;
/// How long more threads are not tried again after they have not helped.
const BAR_MIN_NS: u64 = 250_000_000;
const BAR_MAX_NS: u64 = 2_000_000_000;

/// One window.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub end_ns: u64,
    /// What all threads together have used, of one CPU.
    pub percent: u64,
    /// Some thread is not keeping up.
    pub is_full: bool,
    /// What the shards were given, scaled to a window of the usual length.
    pub parts: u64,
}

/// Fewer threads, and the parts in a window that more have to beat.
#[derive(Clone, Copy)]
struct Baseline {
    threads: usize,
    parts: u64,
    is_beaten: bool,
}

pub struct Rule {
    most: usize,
    /// How many windows in a row have been full, light and idle.
    full: u32,
    light: u32,
    idle: u32,
    /// How many light windows it takes to give up threads. It doubles when that proves a mistake.
    patience: u32,
    windows_since_move: u32,
    /// The last move gave up threads for a light load, which may not be light for fewer.
    has_just_shrunk: bool,
    last_parts: u64,
    baseline: Option<Baseline>,
    barred_until_ns: u64,
    next_bar_ns: u64,
}

impl Rule {
    pub fn new(most: usize) -> Self {
        Self {
            most,
            full: 0,
            light: 0,
            idle: 0,
            patience: LIGHT_WINDOWS_MIN,
            windows_since_move: 0,
            has_just_shrunk: false,
            last_parts: 0,
            baseline: None,
            barred_until_ns: 0,
            next_bar_ns: BAR_MIN_NS,
        }
    }

    /// How many threads are to carry the cores after a window in which `count` did.
    pub fn thread_count(&mut self, count: usize, sample: Sample, connections: usize) -> usize {
        let needed = if sample.percent < LIGHT_PERCENT { 1 } else { sample.percent.div_ceil(FILLED_PERCENT) as usize };
        let no_better = self.baseline.filter(|baseline| sample.parts < baseline.parts).map(|baseline| baseline.threads);
        let enough = no_better.unwrap_or(count).min(if sample.is_full && needed > 1 { count } else { needed });
        let streak = |count: u32, goes_on: bool| if goes_on { count.saturating_add(1) } else { 0 };
        self.full = streak(self.full, sample.is_full);
        self.light = streak(self.light, enough < count);
        self.idle = streak(self.idle, sample.percent < IDLE_PERCENT && !sample.is_full);
        self.windows_since_move = self.windows_since_move.saturating_add(1);
        let parts = std::mem::replace(&mut self.last_parts, sample.parts).midpoint(sample.parts);
        let for_sockets = (connections / CONNECTIONS_PER_WINDOW) as u32;

        let wanted = if let Some(wanted) = self.judge_trial(count, parts, sample.end_ns, for_sockets) {
            wanted
        } else if count < self.most && self.full >= STEP_WINDOWS && sample.end_ns >= self.barred_until_ns {
            let was_mistake = std::mem::take(&mut self.has_just_shrunk) && self.windows_since_move <= 4 * self.patience;
            self.patience = if was_mistake { LIGHT_WINDOWS_MAX.min(2 * self.patience) } else { LIGHT_WINDOWS_MIN };
            let baseline = Baseline { threads: count, parts: parts * GAIN_PERCENT / 100, is_beaten: false };
            self.baseline = (parts >= COMPARABLE_PARTS).then_some(baseline);
            self.most.min(2 * count)
        } else if count > 1 && (self.idle >= STEP_WINDOWS + for_sockets || self.light >= self.patience + for_sockets) {
            (self.has_just_shrunk, self.baseline) = (self.idle == 0, None);
            enough
        } else {
            count
        };
        if wanted != count {
            (self.windows_since_move, self.full, self.light) = (0, 0, 0);
        }
        wanted
    }

    /// Gives the count while more threads are on trial.
    fn judge_trial(&mut self, count: usize, parts: u64, now_ns: u64, for_sockets: u32) -> Option<usize> {
        // A load that has ended proves nothing.
        let baseline = self.baseline.as_mut().filter(|baseline| !baseline.is_beaten && self.idle == 0)?;
        if self.windows_since_move >= STEP_WINDOWS && parts >= baseline.parts {
            (baseline.is_beaten, self.next_bar_ns) = (true, BAR_MIN_NS);
            None
        } else if self.windows_since_move <= STEP_WINDOWS + 1 + for_sockets {
            // The move itself is in the first window, and keys and connections may be moving too.
            Some(count)
        } else if self.full > 0 && count < self.most {
            // Hops have eaten the gain, which still more threads may outweigh.
            Some(self.most.min(2 * count))
        } else {
            (self.barred_until_ns, self.next_bar_ns) =
                (now_ns + self.next_bar_ns, BAR_MAX_NS.min(2 * self.next_bar_ns));
            self.baseline.take().map(|baseline| baseline.threads)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::packing::WINDOW_NS;

    /// A machine of 64 cores under a load.
    #[derive(Clone, Copy)]
    struct Model {
        /// In what one thread can do.
        demand: f64,
        /// What a request costs on several threads, over what it does on one.
        hop_cost: f64,
        /// The CPUs that the clients leave.
        cpus: usize,
    }

    const PIPELINED: Model = Model { demand: 0.0, hop_cost: 1.2, cpus: 64 };

    impl Model {
        fn served(self, threads: usize) -> f64 {
            self.demand.min(threads.min(self.cpus) as f64 / self.cost(threads))
        }

        fn cost(self, threads: usize) -> f64 {
            if threads == 1 { 1.0 } else { self.hop_cost }
        }
    }

    /// The threads in each of 400 windows. What is measured is off by up to 2%.
    fn counts(model: impl Fn(u64) -> Model) -> Vec<usize> {
        let (mut rule, mut count) = (Rule::new(64), 1);
        let window = |window: u64| {
            let (model, noise) = (model(window), 0.98 + (window * 7 % 5) as f64 / 100.0);
            let (served, busy) = (model.served(count), model.served(count) * model.cost(count));
            let is_full = served < model.demand || busy >= 0.95 * count as f64;
            let (percent, parts) = ((100.0 * busy * noise) as u64, (10_000.0 * served * noise) as u64);
            let wanted = rule.thread_count(count, Sample { end_ns: window * WINDOW_NS, percent, is_full, parts }, 100);
            std::mem::replace(&mut count, wanted)
        };
        (0..400).map(window).collect()
    }

    #[test]
    fn a_load_gets_as_many_threads_as_it_needs_within_a_second_and_keeps_them() {
        for hop_cost in [1.0, 1.2, 2.0] {
            for demand in [0.05, 0.8, 1.3, 2.3, 3.0, 5.0, 11.0, 20.0, 28.0, 100.0] {
                let model = Model { demand, hop_cost, ..PIPELINED };
                let counts = counts(|_| model);
                assert!(
                    counts[20..].iter().all(|&count| model.served(count) == model.served(64)),
                    "{demand}: {counts:?}"
                );
                let most = if demand < 1.0 { 1.0 } else { demand * hop_cost * 1.4 + 1.0 };
                assert!(
                    counts[60..].iter().all(|&count| count == counts[60] && count as f64 <= most),
                    "{demand}: {counts:?}"
                );
            }
        }
    }

    #[test]
    fn threads_follow_a_load_that_falls_and_ends() {
        let counts = counts(|window| Model { demand: [40.0, 6.0, 0.5, 20.0, 0.0][window as usize / 80], ..PIPELINED });
        assert_eq!([79, 95, 175, 319, 323].map(|window| counts[window]), [64, 10, 1, 32, 1]);
    }

    #[test]
    fn threads_that_do_not_help_are_given_up_and_tried_again_within_two_seconds() {
        let counts = counts(|window| Model { demand: 8.0, cpus: if window < 300 { 1 } else { 64 }, ..PIPELINED });
        assert!(counts[100..300].iter().filter(|&&count| count == 1).count() > 110, "{counts:?}");
        assert!(counts[350..].iter().all(|&count| count >= 10), "{counts:?}");
    }

    #[test]
    fn giving_up_threads_that_are_soon_needed_again_is_tried_ever_more_rarely() {
        let (mut rule, mut count) = (Rule::new(2), 1);
        let moves = |&window: &u64| {
            let (percent, parts) = if count == 1 { (100, 1000) } else { (80, 1500) };
            let wanted = rule.thread_count(
                count,
                Sample { end_ns: window * WINDOW_NS, percent, is_full: count == 1, parts },
                50,
            );
            std::mem::replace(&mut count, wanted) != wanted
        };
        assert_eq!((1..=100).filter(moves).collect::<Vec<_>>(), [2, 8, 10, 22, 24, 48, 50, 98, 100]);
    }
}
