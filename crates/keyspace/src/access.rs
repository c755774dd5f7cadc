//! What an entry's access clock holds: the second of its last use, under an LRM policy that of its last change, or under
//! an LFU policy how often it is used.

use hawker_collections::Entry;
use hawker_config::{Config, EvictionOrder};

/// Under LFU the low bits are a logarithmic counter, and the others the minute of the last use.
const COUNTER_BITS: u32 = 8;
const MINUTE_MODULUS: u32 = Entry::ACCESS_MODULUS >> COUNTER_BITS;
/// A new key starts above zero, so that it is not the first to go.
const FIRST_COUNT: u8 = 5;

#[derive(Default)]
pub enum AccessClock {
    #[default]
    Recency,
    Modification,
    Frequency {
        log_factor: u32,
        decay_minutes: u32,
        rng: fastrand::Rng,
    },
}

#[inline]
fn second(now_ms: u64) -> u32 {
    (now_ms / 1000) as u32 % Entry::ACCESS_MODULUS
}

fn minute(now_ms: u64) -> u32 {
    (now_ms / 60_000) as u32 % MINUTE_MODULUS
}

fn counted(count: u8, now_ms: u64) -> u32 {
    minute(now_ms) << COUNTER_BITS | u32::from(count)
}

impl AccessClock {
    pub fn new(config: &Config, rng: fastrand::Rng) -> AccessClock {
        match config.maxmemory_policy.order() {
            Some(EvictionOrder::LeastFrequent) => {
                AccessClock::Frequency { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time, rng }
            }
            Some(EvictionOrder::LeastRecentlyModified) => AccessClock::Modification,
            _ => AccessClock::Recency,
        }
    }

    /// The reading of a new key.
    #[inline]
    pub fn first(&self, now_ms: u64) -> u32 {
        match self {
            AccessClock::Recency | AccessClock::Modification => second(now_ms),
            AccessClock::Frequency { .. } => counted(FIRST_COUNT, now_ms),
        }
    }

    /// The reading of a key that comes with its history, of which only what this clock measures is kept.
    pub fn restored(&self, idle_seconds: Option<u64>, frequency: Option<u8>, now_ms: u64) -> u32 {
        match self {
            AccessClock::Recency | AccessClock::Modification => {
                let idle_seconds = idle_seconds.unwrap_or(0).min(u64::from(Entry::ACCESS_MODULUS) - 1);
                second(now_ms).wrapping_sub(idle_seconds as u32) % Entry::ACCESS_MODULUS
            }
            AccessClock::Frequency { .. } => counted(frequency.unwrap_or(FIRST_COUNT), now_ms),
        }
    }

    /// The reading after one more use.
    #[inline]
    pub(crate) fn used(&mut self, access: u32, now_ms: u64) -> u32 {
        if let AccessClock::Recency = self { second(now_ms) } else { self.count_use(access, now_ms) }
    }

    #[inline(never)]
    fn count_use(&mut self, access: u32, now_ms: u64) -> u32 {
        let (Some(count), AccessClock::Frequency { log_factor, rng, .. }) = (self.frequency(access, now_ms), self)
        else {
            // Under LRM a use is nothing, unless it changes the key.
            return access;
        };
        let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(*log_factor);
        counted(count.saturating_add(u8::from(rng.u64(..=odds) == 0)), now_ms)
    }

    /// Seconds since the last use, unless uses are counted instead.
    pub fn idle_seconds(&self, access: u32, now_ms: u64) -> Option<u32> {
        matches!(self, AccessClock::Recency | AccessClock::Modification)
            .then(|| second(now_ms).wrapping_sub(access) % Entry::ACCESS_MODULUS)
    }

    /// The counter, less its decay, if uses are counted.
    pub fn frequency(&self, access: u32, now_ms: u64) -> Option<u8> {
        let AccessClock::Frequency { decay_minutes, .. } = self else { return None };
        let idle_minutes = minute(now_ms).wrapping_sub(access >> COUNTER_BITS) % MINUTE_MODULUS;
        Some(u32::from(access as u8).saturating_sub(idle_minutes.checked_div(*decay_minutes).unwrap_or(0)) as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counter_grows_ever_more_slowly_and_decays_across_the_wrap_of_its_clock() {
        let mut clock = AccessClock::Frequency { log_factor: 10, decay_minutes: 2, rng: fastrand::Rng::with_seed(1) };
        let now_ms = u64::from(MINUTE_MODULUS - 1) * 60_000;
        let mut count_after = |uses| (0..uses).fold(clock.first(now_ms), |access, _| clock.used(access, now_ms)) as u8;
        assert_eq!([count_after(0), count_after(1), count_after(1_000_000)], [5, 6, 255]);
        assert!((14..26).contains(&count_after(1000)));
        let decayed = [1, 2, 7, 100].map(|minutes| clock.frequency(counted(20, now_ms), now_ms + minutes * 60_000));
        assert_eq!(decayed, [20, 19, 17, 0].map(Some));
    }

    #[test]
    fn idle_time_survives_the_wrap_of_its_clock() {
        let (clock, now_ms) = (AccessClock::Recency, u64::from(Entry::ACCESS_MODULUS + 3) * 1000);
        assert_eq!(clock.idle_seconds(clock.restored(Some(10), None, now_ms), now_ms), Some(10));
    }
}
