//! Where in a table the next keys expire.
//!
//! An index of every deadline would cost more memory than a short key does. Instead the hash space is cut into
//! regions of a few dozen keys, and each region remembers a time before which none of its keys expires.

use std::ops::Range;

use hawker_collections::Relocation;

const KEYS_PER_REGION: usize = 32;
const NEVER: u64 = u64::MAX;
const CURSOR_BITS: u32 = hawker_collections::CURSOR_BITS as u32;

#[derive(Default)]
pub(crate) struct Deadlines {
    /// One lower bound a region. The length is zero or a power of two.
    earliest_ms: Vec<u64>,
    /// Where the search for a due region goes on, so that every region has its turn.
    next: usize,
}

impl Deadlines {
    fn cursor_shift(&self) -> u32 {
        CURSOR_BITS - self.earliest_ms.len().trailing_zeros()
    }

    #[inline]
    pub(crate) fn note(&mut self, hash: u64, deadline_ms: u64, key_count: usize) {
        if self.earliest_ms.len() * KEYS_PER_REGION < key_count {
            self.resize(key_count);
        }
        let region = ((hash >> (64 - CURSOR_BITS)) >> self.cursor_shift()) as usize;
        self.earliest_ms[region] = self.earliest_ms[region].min(deadline_ms);
    }

    /// Follows a table that has grown or shrunk by keys without deadlines.
    pub(crate) fn fit(&mut self, key_count: usize) {
        let capacity = self.earliest_ms.len() * KEYS_PER_REGION;
        if capacity < key_count || capacity > 8 * key_count.max(KEYS_PER_REGION) {
            self.resize(key_count);
        }
    }

    #[cold]
    fn resize(&mut self, key_count: usize) {
        let (old, len) = (&self.earliest_ms, key_count.div_ceil(KEYS_PER_REGION).next_power_of_two());
        self.earliest_ms = match old.len() {
            0 => vec![NEVER; len],
            old_len if old_len < len => old.iter().flat_map(|&ms| std::iter::repeat_n(ms, len / old_len)).collect(),
            old_len => old.chunks(old_len / len).map(|run| run.iter().copied().fold(NEVER, u64::min)).collect(),
        };
        self.next = 0;
    }

    pub(crate) fn region_count(&self) -> usize {
        self.earliest_ms.len()
    }

    /// Steps through at most `regions_left` regions, and takes the first that is due.
    pub(crate) fn take_next_due(&mut self, now_ms: u64, regions_left: &mut usize) -> Option<Range<u64>> {
        while *regions_left > 0 {
            let ahead = &self.earliest_ms[self.next..self.earliest_ms.len().min(self.next + *regions_left)];
            let step = ahead.iter().position(|&ms| ms < now_ms).map_or(ahead.len(), |at| at + 1);
            let region = self.next + step - 1;
            *regions_left -= step;
            self.next = (region + 1) % self.earliest_ms.len();
            if let Some(cursors) = self.take_if_due(region, now_ms) {
                return Some(cursors);
            }
        }
        None
    }

    /// If a region may hold an expired key, forgets its bound and gives its scan cursors. The caller notes the
    /// deadlines that remain there.
    pub(crate) fn take_if_due(&mut self, region: usize, now_ms: u64) -> Option<Range<u64>> {
        (self.earliest_ms[region] < now_ms).then(|| {
            self.earliest_ms[region] = NEVER;
            (region as u64) << self.cursor_shift()..(region as u64 + 1) << self.cursor_shift()
        })
    }

    pub(crate) fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.buffer(&mut self.earliest_ms);
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.earliest_ms.capacity() * size_of::<u64>()
    }
}
