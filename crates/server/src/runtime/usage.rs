//! How busy a thread is.

use std::fs;

use hawker_engine::Load;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

/// How often a thread that has work says how much, and how often its cores hear of it.
const READING_PERIOD_NS: u64 = 10_000_000;
const LOAD_PERIOD_NS: u64 = 250_000_000;
/// A thread that works for this share of the time, or never rests, is not keeping up.
const FULL_PERCENT: u64 = 95;
const BUSY_PERCENT: u64 = 80;
/// The unit of /proc/stat.
const TICK_NS: u64 = 10_000_000;

/// A thread's totals at one moment.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    at_ns: u64,
    /// Without the time in which it had nothing to do, but stayed awake.
    work_ns: u64,
    rests: u64,
}

impl Usage {
    /// The share of one CPU that it has used since an earlier reading, which counts as at least `least_ns` ago.
    pub fn percent_since(self, earlier: Usage, least_ns: u64) -> u64 {
        self.work_ns.saturating_sub(earlier.work_ns) * 100 / (self.at_ns - earlier.at_ns).max(least_ns)
    }

    pub fn is_full_since(self, earlier: Usage, least_ns: u64) -> bool {
        let has_never_rested = self.rests == earlier.rests && self.at_ns - earlier.at_ns >= least_ns;
        has_never_rested || self.percent_since(earlier, least_ns) >= FULL_PERCENT
    }
}

/// A thread's own count.
#[derive(Default)]
pub(super) struct UsageMeter {
    last: Usage,
    idle_ns: u64,
    idle_turns: u64,
    at_last_load: Usage,
    /// For how long the machine's CPUs had been idle then, if the thread was busy.
    machine_idle_ns: Option<u64>,
}

impl UsageMeter {
    #[inline]
    pub fn discount(&mut self, idle_ns: u64) {
        (self.idle_ns, self.idle_turns) = (self.idle_ns + idle_ns, self.idle_turns + 1);
    }

    /// Gives a new reading if one is due.
    #[inline]
    pub fn read(&mut self, now_ns: u64) -> Option<Usage> {
        (now_ns >= self.last.at_ns + READING_PERIOD_NS).then(|| self.read_now(now_ns))
    }

    #[cold]
    fn read_now(&mut self, at_ns: u64) -> Usage {
        let usage = getrusage(UsageWho::RUSAGE_THREAD).expect("a thread may read its own usage");
        let cpu_ns = (usage.user_time() + usage.system_time()).num_nanoseconds().cast_unsigned();
        let rests = usage.voluntary_context_switches().cast_unsigned() + self.idle_turns;
        self.last = Usage { at_ns, work_ns: cpu_ns.saturating_sub(self.idle_ns), rests };
        self.last
    }

    /// Gives the load up to the last reading, if that is due. A thread that shares its cores out has a better remedy.
    pub fn judge_load(&mut self, has_one_core: bool) -> Option<Load> {
        let length_ns =
            Some(self.last.at_ns - self.at_last_load.at_ns).filter(|&length_ns| length_ns >= LOAD_PERIOD_NS)?;
        let percent = self.last.percent_since(std::mem::replace(&mut self.at_last_load, self.last), length_ns);
        let idle_ns = (has_one_core && percent >= BUSY_PERCENT).then(machine_idle_ns).flatten();
        let earlier_ns = std::mem::replace(&mut self.machine_idle_ns, idle_ns);
        let has_spare_cpu = earlier_ns.zip(idle_ns).is_some_and(|(earlier, now)| now >= earlier + length_ns * 3 / 4);
        Some(match percent {
            _ if !has_spare_cpu => Load::Light,
            FULL_PERCENT.. => Load::Overloaded,
            _ => Load::Busy,
        })
    }
}

fn machine_idle_ns() -> Option<u64> {
    let ticks: u64 = fs::read_to_string("/proc/stat").ok()?.split_whitespace().nth(4)?.parse().ok()?;
    Some(ticks * TICK_NS)
}
