//! Which parts of the spill file are in use.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Every read and write starts at a multiple of this, and may take up to the next one.
pub const BLOCK_BYTES: usize = 4096;
/// A region that is all free is given back to the file system.
const REGION_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Space {
    /// All from here on is free.
    end: u64,
    /// The free ranges below that, by their start and by their length. No two of them touch.
    by_start: BTreeMap<u64, u64>,
    by_len: BTreeSet<(u64, u64)>,
    /// The regions that have been written to since they were last given back, and those that have fallen free.
    written: BTreeSet<u64>,
    fallen_free: BTreeSet<u64>,
    used_bytes: u64,
}

impl Space {
    pub fn rounded(len: usize) -> u64 {
        len.next_multiple_of(BLOCK_BYTES) as u64
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    /// The smallest free range that fits, or else the end of the file if that stays within `limit_bytes`.
    pub fn allocate(&mut self, len: u64, limit_bytes: u64) -> Option<u64> {
        let start = self.by_len.range((len, 0)..).next().map_or(self.end, |&(_, start)| start);
        if self.used_bytes + len > limit_bytes || (start == self.end && start + len > limit_bytes) {
            return None;
        }
        self.take(start..start + len);
        self.written.extend(regions(start..start + len));
        Some(start)
    }

    pub fn free(&mut self, range: Range<u64>) {
        self.used_bytes -= range.end - range.start;
        let mut joined = range.clone();
        if let Some((&start, _)) =
            self.by_start.range(..range.start).next_back().filter(|(_, end)| **end == range.start)
        {
            joined.start = self.remove(start).start;
        }
        if self.by_start.contains_key(&range.end) {
            joined.end = self.remove(range.end).end;
        }
        if joined.end == self.end {
            self.end = joined.start
        } else {
            self.insert(joined)
        }
        for region in regions(range) {
            if self.written.contains(&region) && self.is_free(bytes_of(region)) {
                self.fallen_free.insert(region);
            }
        }
    }

    pub fn has_space_to_give_back(&self) -> bool {
        !self.fallen_free.is_empty()
    }

    /// A region to give back to the file system. It counts as used until it is [freed](Self::free).
    pub fn take_free_region(&mut self) -> Option<Range<u64>> {
        while let Some(region) = self.fallen_free.pop_first() {
            if self.is_free(bytes_of(region)) {
                self.written.remove(&region);
                self.take(bytes_of(region));
                return Some(bytes_of(region));
            }
        }
        None
    }

    fn is_free(&self, range: Range<u64>) -> bool {
        range.start >= self.end
            || self.by_start.range(..=range.start).next_back().is_some_and(|(_, &end)| end >= range.end)
    }

    /// The range must be free.
    fn take(&mut self, range: Range<u64>) {
        self.used_bytes += range.end - range.start;
        if range.start >= self.end {
            self.insert(self.end..range.start);
            self.end = range.end;
        } else {
            let (&start, _) = self.by_start.range(..=range.start).next_back().expect("the range is free");
            let around = self.remove(start);
            self.insert(around.start..range.start);
            self.insert(range.end..around.end);
        }
    }

    fn insert(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.by_start.insert(range.start, range.end);
            self.by_len.insert((range.end - range.start, range.start));
        }
    }

    fn remove(&mut self, start: u64) -> Range<u64> {
        let end = self.by_start.remove(&start).expect("a free range starts here");
        self.by_len.remove(&(end - start, start));
        start..end
    }
}

fn regions(range: Range<u64>) -> Range<u64> {
    range.start / REGION_BYTES..range.end.div_ceil(REGION_BYTES)
}

fn bytes_of(region: u64) -> Range<u64> {
    region * REGION_BYTES..(region + 1) * REGION_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_never_overlap_and_all_space_comes_back() {
        const LIMIT_BYTES: u64 = 64 << 20;
        let (rng, mut space, mut taken) =
            (&mut fastrand::Rng::with_seed(1), Space::default(), Vec::<Range<u64>>::new());
        let (mut refusals, mut given_back) = (0, 0);
        for step in 0..6000 {
            let is_filling = step % 2000 < 1000;
            let range = match rng.u8(..10) {
                0 => space.take_free_region().inspect(|_| given_back += 1),
                roll if (roll > 2) == is_filling => {
                    let len = Space::rounded(rng.usize(1..600_000));
                    let range = space.allocate(len, LIMIT_BYTES).map(|start| start..start + len);
                    refusals += usize::from(range.is_none());
                    range
                }
                _ if taken.is_empty() => None,
                _ => {
                    space.free(taken.swap_remove(rng.usize(..taken.len())));
                    None
                }
            };
            if let Some(range) = range {
                assert!(range.end <= LIMIT_BYTES);
                assert!(taken.iter().all(|other| other.end <= range.start || range.end <= other.start));
                taken.push(range);
            }
            assert_eq!(space.used_bytes(), taken.iter().map(|range| range.end - range.start).sum::<u64>());
        }
        assert!(refusals > 0 && given_back > 0);
        taken.into_iter().for_each(|range| space.free(range));
        while let Some(region) = space.take_free_region() {
            space.free(region);
        }
        assert_eq!((space.end, space.by_start.len(), space.by_len.len(), space.written.len()), (0, 0, 0, 0));
    }
}
