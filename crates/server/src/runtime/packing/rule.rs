//! The rule of `thread-packing auto`.

/// A thread that works for this share of a window, or never rests in it, is not keeping up.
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
/// Spreading has helped if the threads do this share of what one did. It does not where the keys are few and hot, or
/// the clients need the other CPUs.
const GAIN_PERCENT: u64 = 110;
/// Fewer parts in a window are too uneven to compare.
const COMPARABLE_PARTS: u64 = 100;
/// How long spreading is not tried again after it has not helped.
const BAR_MIN_NS: u64 = 1_000_000_000;
const BAR_MAX_NS: u64 = 16_000_000_000;

/// One window.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub end_ns: u64,
    /// Of one CPU: the home thread's use while the cores are packed, and else the process's.
    pub percent: u64,
    pub has_rested: bool,
    /// What the shards were given, scaled to a window of the usual length.
    pub parts: u64,
}

pub struct Rule {
    /// How many windows in a row have been full, light and idle.
    full: u32,
    light: u32,
    idle: u32,
    /// How many light windows it takes to pack. It doubles when packing proves a mistake.
    patience: u32,
    windows_since_move: u32,
    /// Whether the cores were packed for a light load, which may not be light for one thread.
    is_packing_on_trial: bool,
    last_parts: u64,
    /// The parts in a window that justify the threads, or 0 if that is not known.
    parts_to_beat: u64,
    barred_until_ns: u64,
    next_bar_ns: u64,
}

impl Rule {
    pub fn new() -> Self {
        Self {
            full: 0,
            light: 0,
            idle: 0,
            patience: LIGHT_WINDOWS_MIN,
            windows_since_move: 0,
            is_packing_on_trial: false,
            last_parts: 0,
            parts_to_beat: 0,
            barred_until_ns: 0,
            next_bar_ns: BAR_MIN_NS,
        }
    }

    /// Whether the cores are to be packed after this window.
    pub fn wants_packed(&mut self, is_packed: bool, sample: Sample, connections: usize) -> bool {
        let streak = |count: u32, goes_on: bool| if goes_on { count.saturating_add(1) } else { 0 };
        let is_light = sample.percent < LIGHT_PERCENT || sample.parts < self.parts_to_beat;
        self.full = streak(self.full, is_packed && (sample.percent >= FULL_PERCENT || !sample.has_rested));
        self.light = streak(self.light, !is_packed && is_light);
        self.idle = streak(self.idle, !is_packed && sample.percent < IDLE_PERCENT);
        self.windows_since_move = self.windows_since_move.saturating_add(1);
        let recent_parts = std::mem::replace(&mut self.last_parts, sample.parts).midpoint(sample.parts);
        let moves = if is_packed {
            self.spreads(sample.end_ns, recent_parts)
        } else {
            self.packs(sample, recent_parts, (connections / CONNECTIONS_PER_WINDOW) as u32)
        };
        if moves {
            self.windows_since_move = 0;
        }
        is_packed != moves
    }

    fn spreads(&mut self, now_ns: u64, recent_parts: u64) -> bool {
        self.parts_to_beat = 0;
        if self.full < FULL_WINDOWS || now_ns < self.barred_until_ns {
            return false;
        }
        let was_mistake = self.is_packing_on_trial && self.windows_since_move <= 4 * self.patience;
        self.patience = if was_mistake { LIGHT_WINDOWS_MAX.min(2 * self.patience) } else { LIGHT_WINDOWS_MIN };
        if recent_parts >= COMPARABLE_PARTS {
            self.parts_to_beat = recent_parts * GAIN_PERCENT / 100;
        }
        true
    }

    fn packs(&mut self, sample: Sample, recent_parts: u64, windows_for_sockets: u32) -> bool {
        self.is_packing_on_trial = false;
        // The move itself is in the first window, and a load that has ended proves nothing.
        if self.windows_since_move == 3 && self.parts_to_beat > 0 && self.idle == 0 {
            if recent_parts < self.parts_to_beat {
                self.barred_until_ns = sample.end_ns + self.next_bar_ns;
                self.next_bar_ns = BAR_MAX_NS.min(2 * self.next_bar_ns);
                return true;
            }
            self.next_bar_ns = BAR_MIN_NS;
        }
        self.is_packing_on_trial = self.idle == 0;
        self.idle >= IDLE_WINDOWS + windows_for_sockets || self.light >= self.patience + windows_for_sockets
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::packing::WINDOW_NS;

    /// The windows after which the cores moved. `load` gives a window's percent and parts, packed and spread.
    fn moves(mut is_packed: bool, connections: usize, load: impl Fn(u64) -> [(u64, u64); 2]) -> Vec<u64> {
        let mut rule = Rule::new();
        let moves = |&window: &u64| {
            let (percent, parts) = load(window)[usize::from(!is_packed)];
            let sample = Sample { end_ns: window * WINDOW_NS, percent, has_rested: true, parts };
            let wants_packed = rule.wants_packed(is_packed, sample, connections);
            std::mem::replace(&mut is_packed, wants_packed) != wants_packed
        };
        (1..=100).filter(moves).collect()
    }

    #[test]
    fn a_load_that_fits_one_thread_ends_up_on_one() {
        assert_eq!(moves(true, 50, |_| [(85, 1000), (130, 1000)]), []);
        assert_eq!(moves(false, 50, |_| [(55, 1000), (80, 1000)]), [6]);
        assert_eq!(moves(false, 50, |_| [(0, 0); 2]), [2]);
        assert_eq!(moves(false, 10_000, |_| [(0, 0); 2]), [22]);
    }

    #[test]
    fn a_load_that_does_not_is_spread_for_as_long_as_that_helps() {
        assert_eq!(moves(true, 50, |_| [(100, 1000), (190, 1500)]), [2]);
        let falling = |window| if window <= 50 { [(100, 1000), (190, 1500)] } else { [(70, 700), (120, 700)] };
        assert_eq!(moves(true, 50, falling), [2, 56]);
    }

    #[test]
    fn spreading_that_does_not_help_is_tried_ever_more_rarely() {
        assert_eq!(moves(true, 50, |_| [(100, 1000), (150, 1050)]), [2, 5, 25, 28, 68, 71]);
    }

    #[test]
    fn a_few_long_commands_are_not_compared() {
        assert_eq!(moves(true, 50, |_| [(100, 3), (190, 2)]), [2]);
    }

    #[test]
    fn packing_that_proves_a_mistake_is_tried_ever_more_rarely() {
        assert_eq!(moves(true, 50, |_| [(100, 1000), (80, 1500)]), [2, 8, 10, 22, 24, 48, 50, 98, 100]);
    }

    #[test]
    fn a_thread_that_never_rests_is_behind_however_little_cpu_it_gets() {
        let (mut rule, sample) = (Rule::new(), Sample { end_ns: 0, percent: 40, has_rested: false, parts: 0 });
        assert_eq!([(); 2].map(|()| rule.wants_packed(true, sample, 1)), [true, false]);
    }
}
