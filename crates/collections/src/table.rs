//! The hash table behind keyspaces and large collections.
//!
//! This is extendible hashing. The top bits of a hash index a directory of segments, and the bits after a
//! segment's prefix choose the home bucket, so hash order is table order. Growing or shrinking rebuilds one or
//! two segments of about a thousand items at most, never the whole table.

mod bucket;
mod segment;
#[cfg(test)]
mod tests;

use std::mem;
use std::num::NonZeroUsize;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use bucket::prefetch;
use bucket::{Bucket, Tag};
use segment::{MAX_BUCKET_BITS, Place, Probe, Segment, top_bits};

use crate::Relocation;

/// Scan cursors are below `1 << CURSOR_BITS`.
pub const CURSOR_BITS: u8 = 40;
const MAX_DEPTH: u8 = 32;
/// How far ahead a walk over the buckets loads their items.
const BUCKETS_AHEAD: usize = 2;
const STALE: &str = "a table position was used after the table changed";

/// An item that holds its own key.
pub trait Keyed {
    /// The key, which must not change while the item is in a table.
    fn key(&self) -> &[u8];

    /// Starts loading the memory that [`Self::key`] reads.
    fn prefetch(&self) {}
}

/// Tells the keys of a table's items.
pub trait Keys<T> {
    fn key<'a>(&'a self, item: &'a T) -> &'a [u8];

    /// Starts loading the memory that [`Self::key`] reads.
    fn prefetch(&self, item: &T);
}

/// For items that are [`Keyed`].
#[derive(Clone, Default)]
pub struct OwnKeys;

impl<T: Keyed> Keys<T> for OwnKeys {
    #[inline]
    fn key<'a>(&'a self, item: &'a T) -> &'a [u8] {
        item.key()
    }

    #[inline]
    fn prefetch(&self, item: &T) {
        item.prefetch();
    }
}

/// Where an item is. It is valid until the next insertion or removal, and using it later or elsewhere panics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// That of the item, since a command comes back to its key many times.
    address: NonZeroUsize,
    version: u64,
    segment: u32,
    place: Place,
}

/// It changes whenever items may move. Each table that holds any counts in a range of its own.
#[derive(Default)]
struct Version(u64);

impl Version {
    fn fresh() -> Version {
        static TABLE_COUNT: AtomicU64 = AtomicU64::new(1);
        Version(TABLE_COUNT.fetch_add(1, Relaxed) << 32)
    }

    #[inline]
    fn advance(&mut self) {
        self.0 = self.0.wrapping_add(1);
    }
}

impl Clone for Version {
    fn clone(&self) -> Version {
        Version::fresh()
    }
}

/// A set of items found by key. Every `hash` argument must be [`hash`](crate::hash) of the key.
///
/// `SLOTS` items, a byte for each and one byte more should fill a cache line.
#[derive(Clone)]
pub struct Table<T, K = OwnKeys, const SLOTS: usize = 9> {
    pub(crate) keys: K,
    /// For each value of the top `depth` hash bits, an index into `segments`. Empty before the first insertion.
    directory: Vec<u32>,
    /// Only a lone segment has fewer than the most buckets.
    segments: Vec<Segment<T, SLOTS>>,
    len: usize,
    /// How many segments have the directory's depth. At zero the directory halves.
    deepest: u32,
    version: Version,
    depth: u8,
}

impl<T, K: Default, const SLOTS: usize> Default for Table<T, K, SLOTS> {
    /// An empty table, which allocates nothing. Once used it keeps one bucket, for the key that comes and goes.
    fn default() -> Self {
        Self {
            keys: K::default(),
            directory: Vec::new(),
            segments: Vec::new(),
            len: 0,
            deepest: 0,
            version: Version::default(),
            depth: 0,
        }
    }
}

impl<T, K: Keys<T>, const SLOTS: usize> Table<T, K, SLOTS> {
    /// Two buddies merge when they hold no more than this together: far enough from a split that neither repeats.
    const MERGE_LEN: usize = Segment::<T, SLOTS>::capacity(MAX_BUCKET_BITS) / 2;

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The table's own allocations, without whatever the items point to.
    pub fn heap_bytes(&self) -> usize {
        let buckets = self.segments.first().map_or(0, |first| first.buckets.len() * self.segments.len());
        buckets * size_of::<Bucket<T, SLOTS>>()
            + self.segments.capacity() * size_of::<Segment<T, SLOTS>>()
            + self.directory.capacity() * size_of::<u32>()
    }

    #[inline]
    fn segment_of(&self, hash: u64) -> Option<(u32, &Segment<T, SLOTS>)> {
        let index = *self.directory.get(top_bits(hash, self.depth))?;
        Some((index, &self.segments[index as usize]))
    }

    #[inline]
    pub fn get(&self, hash: u64, key: &[u8]) -> Option<&T> {
        Some(self.segment_of(hash)?.1.find(&self.keys, hash, key)?.1)
    }

    #[inline]
    pub fn get_mut(&mut self, hash: u64, key: &[u8]) -> Option<&mut T> {
        self.find(hash, key).map(|position| self.at_mut(position))
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<Position> {
        let (index, segment) = self.segment_of(hash)?;
        let (place, item) = segment.find(&self.keys, hash, key)?;
        Some(Position {
            address: NonNull::from(item).expose_provenance(),
            version: self.version.0,
            segment: index,
            place,
        })
    }

    #[inline(always)]
    pub fn at(&self, position: Position) -> &T {
        assert!(position.version == self.version.0, "{STALE}");
        // SAFETY: the version says that this table gave the address, and that no item has moved since.
        unsafe { &*ptr::with_exposed_provenance(position.address.get()) }
    }

    #[inline(always)]
    pub fn at_mut(&mut self, position: Position) -> &mut T {
        assert!(position.version == self.version.0, "{STALE}");
        // SAFETY: as in `at`, and `self` is exclusive.
        unsafe { &mut *ptr::with_exposed_provenance_mut(position.address.get()) }
    }

    /// Adds an item whose key the caller knows to be absent.
    #[inline]
    pub fn insert_new(&mut self, hash: u64, item: T) -> &mut T {
        let position = self.insert_at_new(hash, item);
        self.at_mut(position)
    }

    /// Like [`Self::insert_new`], but tells where the item went.
    #[inline]
    pub fn insert_at_new(&mut self, hash: u64, item: T) -> Position {
        debug_assert_eq!(hash, crate::hash(self.keys.key(&item)), "the hash is not the key's");
        debug_assert!(self.get(hash, self.keys.key(&item)).is_none(), "the key is already in the table");
        let segment = loop {
            match self.segment_of(hash) {
                Some((index, segment)) if !segment.is_full() => break index,
                _ => self.grow(hash),
            }
        };
        let place = self.segments[segment as usize].insert(hash, item);
        self.len += 1;
        self.version.advance();
        let item = self.segments[segment as usize].buckets[usize::from(place.bucket)].get_mut(place.slot.into());
        let address = NonNull::from(item.expect("it was just put there")).expose_provenance();
        Position { address, version: self.version.0, segment, place }
    }

    #[inline]
    pub fn remove(&mut self, hash: u64, key: &[u8]) -> Option<T> {
        self.find(hash, key).map(|position| self.remove_at(position))
    }

    #[inline]
    pub fn remove_at(&mut self, position: Position) -> T {
        assert!(position.version == self.version.0, "{STALE}");
        let segment = &mut self.segments[position.segment as usize];
        let item = segment.remove(position.place).expect(STALE);
        self.len -= 1;
        self.version.advance();
        if segment.bucket_bits > 0 && usize::from(segment.len) <= Segment::<T, SLOTS>::capacity(segment.bucket_bits) / 4
        {
            self.shrink(position.segment as usize);
        }
        item
    }

    /// The first stage of a batched lookup: starts loading the home bucket.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        if let Some((_, segment)) = self.segment_of(hash) {
            let home = segment.buckets.as_ptr().wrapping_add(segment.home(hash));
            prefetch(home);
            // In a segment that is nearly full, many items have overflowed into the next.
            prefetch(home.wrapping_add(1));
        }
    }

    /// The second stage: reads the bucket, and starts loading the item that is likely to match.
    #[inline]
    pub fn prefetch_item(&self, hash: u64) -> Option<&T> {
        let (_, segment) = self.segment_of(hash)?;
        let mut likely = None;
        segment.probe(segment.home(hash), |bucket| {
            likely = bucket.matching(Tag::of(hash)).next().map(|(_, item)| item);
            if likely.is_some() { Probe::Stop } else { Probe::Continue }
        });
        likely.inspect(|item| self.keys.prefetch(item))
    }

    /// Every item, in no useful order.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.segments.iter().flat_map(move |Segment { buckets, .. }| {
            buckets.iter().enumerate().flat_map(move |(index, bucket)| {
                self.prefetch_items_of(buckets.get(index + BUCKETS_AHEAD));
                bucket.items()
            })
        })
    }

    #[inline]
    fn prefetch_items_of(&self, bucket: Option<&Bucket<T, SLOTS>>) {
        bucket.into_iter().flat_map(Bucket::items).for_each(|item| self.keys.prefetch(item));
    }

    /// Visits one home bucket's items and returns the next cursor. Zero starts and ends a scan.
    ///
    /// A cursor is a position in hash space, so an item that is present throughout a scan is visited exactly
    /// once, however the table changes between calls. Bits above [`CURSOR_BITS`] are ignored.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a T)) -> u64 {
        let first = cursor << (64 - CURSOR_BITS);
        let Some((_, segment)) = self.segment_of(first) else { return 0 };
        let last = first | u64::MAX >> (segment.depth + segment.bucket_bits);
        // The next step is likely to follow at once.
        self.prefetch_items_of(segment.buckets.get(segment.home(first) + 1));
        segment.probe(segment.home(first), |bucket| {
            bucket.items().for_each(|item| self.keys.prefetch(item));
            bucket
                .items()
                .filter(|item| (first..=last).contains(&crate::hash(self.keys.key(item))))
                .for_each(&mut visit);
            Probe::Continue
        });
        last.wrapping_add(1) >> (64 - CURSOR_BITS)
    }

    /// Scans from the start of the range until the cursor has left it.
    pub fn scan_range<'a>(&'a self, cursors: std::ops::Range<u64>, mut visit: impl FnMut(&'a T)) {
        let mut cursor = self.scan(cursors.start, &mut visit);
        while cursor != 0 && cursor < cursors.end {
            cursor = self.scan(cursor, &mut visit);
        }
    }

    /// A uniformly chosen item. It draws slots until one is occupied, which shrinking keeps to a few tries.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        loop {
            let buckets = &self.segments[rng.usize(..self.segments.len())].buckets;
            if let Some(item) = buckets[rng.usize(..buckets.len())].get(rng.usize(..SLOTS)) {
                return Some(item);
            }
        }
    }

    /// Moves the table's own allocations, and lets `visit` move those of each item.
    pub fn relocate_with(&mut self, relocation: &mut Relocation, mut visit: impl FnMut(&mut T, &mut Relocation)) {
        self.version.advance();
        relocation.buffer(&mut self.directory);
        relocation.buffer(&mut self.segments);
        relocation.each(&mut self.segments, |Segment { buckets, .. }, relocation| {
            relocation.slice(buckets);
            // Items that need no drop own nothing.
            relocation.each(0..if mem::needs_drop::<T>() { buckets.len() } else { 0 }, |index, relocation| {
                buckets
                    .get(index + BUCKETS_AHEAD)
                    .into_iter()
                    .flat_map(Bucket::items)
                    .for_each(|item| self.keys.prefetch(item));
                let bucket = &mut buckets[index];
                relocation.each(0..SLOTS, |slot, relocation| {
                    bucket.get_mut(slot).into_iter().for_each(|item| visit(item, relocation));
                });
            });
        });
    }

    /// Makes room in the segment for `hash`.
    #[cold]
    fn grow(&mut self, hash: u64) {
        match self.segment_of(hash) {
            None => {
                self.segments = vec![Segment::new(0, 0, 0)];
                self.directory = vec![0];
                (self.deepest, self.version) = (1, Version::fresh());
            }
            Some((_, lone)) if lone.bucket_bits < MAX_BUCKET_BITS => self.resize_lone(lone.bucket_bits + 1),
            Some((index, _)) => self.split(index as usize),
        }
    }

    fn resize_lone(&mut self, bucket_bits: u8) {
        let old = mem::replace(&mut self.segments[0], Segment::new(0, 0, bucket_bits));
        self.segments[0].absorb(&self.keys, old);
    }

    fn split(&mut self, index: usize) {
        let (prefix, depth) = (self.segments[index].prefix << 1, self.segments[index].depth + 1);
        assert!(depth <= MAX_DEPTH, "too many keys share a hash prefix");
        if depth > self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth = depth;
            self.deepest = 0;
        }
        if depth == self.depth {
            self.deepest += 2;
        }
        let mut high = Segment::new(prefix | 1, depth, MAX_BUCKET_BITS);
        let low = &mut self.segments[index];
        mem::replace(low, Segment::new(prefix, depth, MAX_BUCKET_BITS)).rehash(&self.keys, |hash, item| {
            if top_bits(hash, depth) & 1 == 0 { &mut *low } else { &mut high }.insert(hash, item);
        });
        self.segments.push(high);
        self.enter_in_directory(self.segments.len() - 1);
    }

    fn enter_in_directory(&mut self, index: usize) {
        let segment = &self.segments[index];
        let spare_bits = self.depth - segment.depth;
        self.directory[(segment.prefix as usize) << spare_bits..][..1 << spare_bits].fill(index as u32);
    }

    /// Halves a sparse lone segment, or merges a sparse one with its buddy if that is sparse too.
    #[cold]
    fn shrink(&mut self, index: usize) {
        let Segment { prefix, depth, len, bucket_bits, .. } = self.segments[index];
        if depth == 0 {
            return self.resize_lone(bucket_bits - 1);
        }
        let buddy = self.directory[((prefix ^ 1) as usize) << (self.depth - depth)] as usize;
        if self.segments[buddy].depth != depth || usize::from(len + self.segments[buddy].len) > Self::MERGE_LEN {
            return;
        }
        let (kept, freed) = (index.min(buddy), index.max(buddy));
        let mut merged = Segment::new(prefix >> 1, depth - 1, MAX_BUCKET_BITS);
        merged.absorb(&self.keys, self.segments.swap_remove(freed));
        let old = mem::replace(&mut self.segments[kept], merged);
        self.segments[kept].absorb(&self.keys, old);
        self.enter_in_directory(kept);
        if freed < self.segments.len() {
            self.enter_in_directory(freed);
        }
        if depth == self.depth {
            self.deepest -= 2;
        }
        if self.deepest == 0 {
            self.directory = self.directory.iter().step_by(2).copied().collect();
            self.depth -= 1;
            self.deepest = self.segments.iter().filter(|segment| segment.depth == self.depth).count() as u32;
            self.segments.shrink_to_fit();
        }
        // The merged segment's own buddy may have been emptied earlier, and would get no removal to notice by.
        if depth > 1 {
            self.shrink(kept);
        }
    }
}
