//! Which keys this core's commands use together, for the planner.

use hawker_collections::hash;
use smallvec::SmallVec;

use crate::base::bounds::Bounds;
use crate::base::key::Map;
use crate::protocol::placement::KeySet;

/// Larger sets, and keys with longer names, stay where they are.
const SET_KEYS_MAX: usize = 32;
const NAME_BYTES_MAX: usize = 256;
/// The most sets that are counted, and the most in one report, so that the planner's work is bounded.
const COUNTED_SETS_MAX: usize = 14_000;
const REPORTED_SETS_MAX: usize = 1024;

#[derive(Default)]
pub(crate) struct KeyUsage {
    /// The uses of sets that have yet to be used often, by their hashes. Most are never seen again.
    counts: Map<u64, u32>,
    frequent: Map<u64, KeySet>,
    /// When those are to be reported.
    pub due_ns: Option<u64>,
    /// How many more commands on one shard go uncounted.
    skips: u32,
}

impl KeyUsage {
    /// For how many uses to count a command whose keys share a shard already. Those are cheap, so only some are counted.
    #[inline]
    pub fn sample(&mut self, rng: &mut fastrand::Rng, bounds: &Bounds) -> Option<u32> {
        if self.skips > 0 {
            self.skips -= 1;
            return None;
        }
        // A fixed stride would keep finding the same command of a repeating pipeline.
        self.skips = rng.u32(..2 * bounds.placement_uses - 1);
        Some(bounds.placement_uses)
    }

    pub fn note<'k>(&mut self, names: impl Iterator<Item = &'k [u8]>, uses: u32, now_ns: u64, bounds: &Bounds) {
        let mut names: SmallVec<[&[u8]; 8]> = names.take(SET_KEYS_MAX + 1).collect();
        if names.len() > SET_KEYS_MAX || names.iter().any(|name| name.len() > NAME_BYTES_MAX) {
            return;
        }
        names.sort_unstable();
        names.dedup();
        if names.len() < 2 {
            return;
        }
        let hash = names.iter().fold(0, |sum: u64, name| sum.wrapping_add(hash(name)));
        if let Some(set) = self.frequent.get_mut(&hash) {
            set.uses = set.uses.saturating_add(uses);
            return;
        }
        if self.counts.len() >= COUNTED_SETS_MAX {
            // Some are kept, so that they get far enough even where there are very many.
            self.counts.retain(|_, count| *count > 1);
            self.counts.truncate(COUNTED_SETS_MAX / 2);
        }
        // One sample does not show that a set is ever used twice.
        let uses = *self.counts.entry(hash).and_modify(|count| *count = count.saturating_add(uses)).or_insert(1);
        if uses >= bounds.placement_uses && self.frequent.len() < REPORTED_SETS_MAX {
            self.counts[&hash] = 0;
            self.frequent.insert(hash, KeySet { hash, names: names.iter().map(|&name| name.into()).collect(), uses });
            self.due_ns.get_or_insert(now_ns + bounds.placement_period_ns);
        }
    }

    pub fn take_report(&mut self) -> Vec<KeySet> {
        self.due_ns = None;
        std::mem::take(&mut self.frequent).into_values().collect()
    }
}
