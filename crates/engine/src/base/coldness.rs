//! What each shard says of its least valuable keys, so that all can evict for themselves and yet by one standard.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hawker_config::EvictionOrder;

/// What a shard has said counts for this long.
const FRESH_NS: u64 = 1_000_000_000;
/// A shard that has made room for its own writes so lately is taken to be at it still.
const ACTIVE_NS: u64 = 100_000_000;
/// The turnover of a shard that has evicted as many keys as it has.
const WHOLE: u64 = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Coldness {
    /// The rank of the most valuable key that the shard would evict of its last sample. The lowest rank goes first.
    rank: AtomicU64,
    sampled_ns: AtomicU64,
    written_ns: AtomicU64,
    /// How much of itself it has evicted. Among keys of one rank, this keeps any shard from being passed over for ever.
    turnover: AtomicU64,
}

impl Coldness {
    /// `None` is for a shard with nothing to evict.
    pub fn publish(&self, rank: Option<u64>, is_writing: bool, now_ns: u64) {
        self.rank.store(rank.unwrap_or(u64::MAX), Relaxed);
        self.sampled_ns.store(now_ns.max(1), Relaxed);
        if is_writing {
            self.written_ns.store(now_ns, Relaxed);
        }
    }

    pub fn forget(&self) {
        self.sampled_ns.store(0, Relaxed);
    }

    pub fn count_evicted(&self, evicted: usize, of_keys: usize) {
        self.turnover.fetch_add(WHOLE * evicted as u64 / of_keys.max(1) as u64, Relaxed);
    }

    /// The highest rank that this shard may evict. There is none while it is for others to evict or to look.
    pub fn threshold<'a>(
        &self,
        all: impl Iterator<Item = &'a Coldness> + Clone,
        order: EvictionOrder,
        is_writing: bool,
        (now_ns, now_ms): (u64, u64),
    ) -> Option<u64> {
        let (mut threshold, mut highest_turnover) = (u64::MAX, 0);
        for shard in all.clone() {
            let (sampled_ns, rank) = (shard.sampled_ns.load(Relaxed), shard.rank.load(Relaxed));
            (sampled_ns != 0 && now_ns < sampled_ns + FRESH_NS).then_some(())?;
            // Shards that are all being written come to the end of one rank at slightly different times.
            let step = u64::from(is_writing && now_ns < shard.written_ns.load(Relaxed) + ACTIVE_NS);
            let tolerance = match order {
                EvictionOrder::LeastRecent | EvictionOrder::LeastRecentlyModified => {
                    (now_ms / 1000).saturating_sub(rank) / 8
                }
                EvictionOrder::NearestDeadline => rank.saturating_sub(now_ms) / 64,
                EvictionOrder::LeastFrequent | EvictionOrder::Random => 0,
            };
            threshold = threshold.min(rank.saturating_add(tolerance.max(step)));
            highest_turnover = highest_turnover.max(shard.turnover.load(Relaxed));
        }
        // A shard owes nothing for the time in which it had no such keys.
        let least = highest_turnover.saturating_sub(4 * WHOLE);
        let own = self.turnover.fetch_max(least, Relaxed).max(least);
        let mut equals = all.filter(|shard| shard.rank.load(Relaxed) <= self.rank.load(Relaxed));
        equals.all(|shard| own <= shard.turnover.load(Relaxed).max(least) + 2 * WHOLE).then_some(threshold)
    }
}
