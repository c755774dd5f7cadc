//! What all cold chunks of a server share: their totals, the cache, the spill file's space, and the work to be done.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use super::chunk::{ColdChunk, Extent};
use super::fetch::Fetch;
use super::job::{Job, Work};
use super::space::Space;
use super::{Unreadable, lock};

/// The owner of the spill file, who also runs the [`Job`]s.
pub trait SpillFile: Send + Sync {
    /// Reads on the calling thread.
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>>;
    /// There may be new jobs. It must not take one before it returns.
    fn wake(&self);
    /// Keeps the calling thread while memory is full and chunks are on their way to the file.
    fn wait_for_room(&self);
    fn report_unreadable(&self, offset: u64, unreadable: Unreadable);
}

/// A chunk's share of the store's totals.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    /// Memory that spilling does not free, and memory that it does.
    pub index_bytes: usize,
    pub body_bytes: usize,
    pub compressed_bytes: usize,
    pub compressed_plain_bytes: usize,
    pub spilled_bytes: usize,
    pub spilled_plain_bytes: usize,
}

/// What INFO shows. The plain bytes are what the same chunks would take uncompressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ColdFigures {
    pub memory_bytes: u64,
    pub cached_bytes: u64,
    pub spillable_bytes: u64,
    pub compressed_bytes: u64,
    pub compressed_plain_bytes: u64,
    pub spilled_bytes: u64,
    pub spilled_plain_bytes: u64,
    pub is_full: bool,
    pub is_failing: bool,
    pub chunks_written: u64,
    pub chunks_read: u64,
    pub fetches: u64,
    /// Reads for which a shard stood still.
    pub blocking_reads: u64,
    pub read_errors: u64,
    pub write_errors: u64,
}

#[derive(Default)]
struct Counters {
    chunks_written: AtomicU64,
    chunks_read: AtomicU64,
    fetches: AtomicU64,
    blocking_reads: AtomicU64,
    read_errors: AtomicU64,
    write_errors: AtomicU64,
}

/// Chunks that may have gone since. Those are cleared out whenever the number has doubled.
#[derive(Default)]
struct Chunks {
    list: VecDeque<Weak<ColdChunk>>,
    cleared_len: usize,
}

#[derive(Default)]
struct Reads {
    ahead: VecDeque<Weak<ColdChunk>>,
    /// They take turns.
    fetches: VecDeque<Weak<Fetch>>,
}

#[derive(Default)]
struct File {
    space: Space,
    exists: bool,
    is_being_removed: bool,
    /// Space that is being given back, and will be free again.
    returning_bytes: u64,
}

/// No lock is taken while another is held, except `file`, under which none is.
#[derive(Default)]
pub struct ColdStore {
    owner: OnceLock<Box<dyn SpillFile>>,
    /// The size of the file, and of the cache. Without a file's size nothing is spilled.
    limit_bytes: AtomicU64,
    cache_limit_bytes: AtomicUsize,
    /// The fields of [`Totals`], in their order.
    totals: [AtomicUsize; 6],
    cached_bytes: AtomicUsize,
    writing_bytes: AtomicUsize,
    /// The last chunk found no room in the file, or the last write failed.
    is_full: AtomicBool,
    is_failing: AtomicBool,
    is_resting: AtomicBool,
    counters: Counters,
    /// The chunks in memory. The last is spilled first: in a queue, the newest is needed last.
    spillable: Mutex<Chunks>,
    /// The chunks in the cache, oldest first.
    cached: Mutex<Chunks>,
    reads: Mutex<Reads>,
    file: Mutex<File>,
}

impl Chunks {
    fn clear_out(&mut self) {
        if self.list.len() > 2 * self.cleared_len + 64 {
            self.list.retain(|chunk| chunk.strong_count() > 0);
            self.cleared_len = self.list.len();
            self.list.shrink_to(2 * self.cleared_len + 65);
        }
        self.cleared_len = self.cleared_len.min(self.list.len());
    }
}

impl ColdStore {
    pub fn set_owner(&self, owner: Box<dyn SpillFile>) {
        assert!(self.owner.set(owner).is_ok(), "the spill file has one owner");
    }

    pub fn set_limits(&self, file_bytes: u64, cache_bytes: usize) {
        self.cache_limit_bytes.store(cache_bytes, Relaxed);
        if self.limit_bytes.swap(file_bytes, Relaxed) < file_bytes {
            self.is_full.store(false, Relaxed);
        }
    }

    /// All the memory of cold chunks, with the cache.
    #[inline]
    pub fn memory_bytes(&self) -> u64 {
        (self.totals[0].load(Relaxed) + self.cached_bytes.load(Relaxed)) as u64 + self.spillable_bytes()
    }

    /// The memory that spilling could free.
    #[inline]
    pub fn spillable_bytes(&self) -> u64 {
        self.totals[1].load(Relaxed) as u64
    }

    /// Whether any chunk is in the file.
    #[inline]
    pub fn has_spilled(&self) -> bool {
        self.totals[4].load(Relaxed) > 0
    }

    /// Whether the file would take another chunk.
    pub fn has_room(&self) -> bool {
        self.limit_bytes.load(Relaxed) > 0 && !self.is_full.load(Relaxed) && !self.is_failing.load(Relaxed)
    }

    /// Whether an idle owner should be woken, when so much memory is to be freed.
    pub fn wants_to_spill(&self, excess_bytes: u64) -> bool {
        excess_bytes > 0
            && self.spillable_bytes() > 0
            && !(self.is_writing() || self.is_resting() || self.is_full.load(Relaxed))
    }

    pub fn is_writing(&self) -> bool {
        self.writing_bytes.load(Relaxed) > 0
    }

    /// Whether a write has failed, and none is tried until [`ColdStore::try_again`].
    pub fn is_resting(&self) -> bool {
        self.is_resting.load(Relaxed)
    }

    pub fn try_again(&self) {
        self.is_resting.store(false, Relaxed);
        // With nothing to write, no write could show that the disk has recovered.
        if self.spillable_bytes() == 0 {
            self.is_failing.store(false, Relaxed);
        }
    }

    pub fn wake_owner(&self) {
        self.owner.get().inspect(|owner| owner.wake());
    }

    /// Slows a command that makes one cold chunk after another to the pace of the spill file.
    pub fn wait_for_room(&self) {
        self.owner.get().filter(|_| self.has_room()).inspect(|owner| owner.wait_for_room());
    }

    pub fn figures(&self) -> ColdFigures {
        let [_, _, compressed_bytes, compressed_plain_bytes, spilled_bytes, spilled_plain_bytes] =
            self.totals.each_ref().map(|total| total.load(Relaxed) as u64);
        let [chunks_written, chunks_read, fetches, blocking_reads, read_errors, write_errors] =
            self.all_counters().map(|counter| counter.load(Relaxed));
        ColdFigures {
            memory_bytes: self.memory_bytes(),
            cached_bytes: self.cached_bytes.load(Relaxed) as u64,
            spillable_bytes: self.spillable_bytes(),
            compressed_bytes,
            compressed_plain_bytes,
            spilled_bytes,
            spilled_plain_bytes,
            is_full: self.is_full.load(Relaxed),
            is_failing: self.is_failing.load(Relaxed),
            chunks_written,
            chunks_read,
            fetches,
            blocking_reads,
            read_errors,
            write_errors,
        }
    }

    pub fn reset_counters(&self) {
        self.all_counters().iter().for_each(|counter| counter.store(0, Relaxed));
    }

    fn all_counters(&self) -> [&AtomicU64; 6] {
        let Counters { chunks_written, chunks_read, fetches, blocking_reads, read_errors, write_errors } =
            &self.counters;
        [chunks_written, chunks_read, fetches, blocking_reads, read_errors, write_errors]
    }

    /// The next chunk to read or unpack. Consumers that have not had to wait yet come first, since they need little.
    pub fn next_read(&self) -> Option<Job> {
        loop {
            let mut reads = lock(&self.reads);
            let (chunk, fetch) = if let Some(chunk) = reads.ahead.pop_front() {
                (chunk.upgrade(), None)
            } else {
                let Some(fetch) = reads.fetches.pop_front()?.upgrade() else { continue };
                drop(reads);
                let Some((place, chunk)) = fetch.take_next() else { continue };
                reads = lock(&self.reads);
                reads.fetches.push_back(Arc::downgrade(&fetch));
                (Some(chunk), Some((fetch, place)))
            };
            drop(reads);
            let Some(chunk) = chunk else { continue };
            let job = Job(Work::Unpack(chunk.clone(), chunk.source(), fetch));
            self.counters.chunks_read.fetch_add(matches!(job.io(), super::Io::Read { .. }).into(), Relaxed);
            return Some(job);
        }
    }

    /// The next change to the file, when `excess_bytes` of memory are to be freed, with those that are being written.
    pub fn next_write(self: &Arc<Self>, excess_bytes: u64) -> Option<Job> {
        let is_wanted = excess_bytes > self.writing_bytes.load(Relaxed) as u64;
        // One write at a time finds out whether a disk has recovered.
        let is_tried = !(self.is_resting() || (self.is_failing.load(Relaxed) && self.is_writing()));
        self.next_giving_back().or_else(|| (is_wanted && is_tried).then(|| self.next_spill()).flatten())
    }

    fn next_spill(&self) -> Option<Job> {
        let limit_bytes = Some(self.limit_bytes.load(Relaxed)).filter(|&limit_bytes| limit_bytes > 0)?;
        let chunk = std::iter::from_fn(|| lock(&self.spillable).list.pop_back()).find_map(|chunk| chunk.upgrade())?;
        let (body, mut file) = (chunk.body(), lock(&self.file));
        let len = Space::rounded(body.bytes().len());
        let offset = if file.is_being_removed { None } else { file.space.allocate(len, limit_bytes) };
        file.exists |= offset.is_some();
        let is_full = offset.is_none() && !file.is_being_removed && file.returning_bytes == 0;
        self.is_full.store(is_full, Relaxed);
        drop(file);
        let Some(offset) = offset else {
            self.offer(&chunk, true);
            return None;
        };
        self.writing_bytes.fetch_add(body.bytes().len(), Relaxed);
        let extent = body.extent_at(offset);
        Some(Job(Work::Spill(chunk, body, extent)))
    }

    fn next_giving_back(self: &Arc<Self>) -> Option<Job> {
        let mut file = lock(&self.file);
        if file.exists && file.space.used_bytes() == 0 {
            *file = File { is_being_removed: true, ..File::default() };
            return Some(Job(Work::Remove(self.clone())));
        }
        let range = file.space.take_free_region()?;
        file.returning_bytes += range.end - range.start;
        Some(Job(Work::GiveBack(self.clone(), range)))
    }

    /// Without a range, the file has been removed.
    pub(super) fn finish_giving_back(&self, range: Option<Range<u64>>) {
        let mut file = lock(&self.file);
        match range {
            Some(range) => {
                file.returning_bytes -= range.end - range.start;
                file.space.free(range);
            }
            None => file.is_being_removed = false,
        }
    }

    pub(super) fn finish_spill(&self, chunk: &Arc<ColdChunk>, extent: Extent, has_succeeded: bool) {
        self.is_failing.store(!has_succeeded, Relaxed);
        if has_succeeded {
            self.counters.chunks_written.fetch_add(1, Relaxed);
            chunk.note_spilled(extent);
        } else {
            self.counters.write_errors.fetch_add(1, Relaxed);
            self.is_resting.store(true, Relaxed);
            self.offer(chunk, true);
            self.free(extent.range());
        }
        self.writing_bytes.fetch_sub(extent.len as usize, Relaxed);
    }

    pub(super) fn add(&self, totals: Totals, sign: isize) {
        let shares = [
            totals.index_bytes,
            totals.body_bytes,
            totals.compressed_bytes,
            totals.compressed_plain_bytes,
            totals.spilled_bytes,
            totals.spilled_plain_bytes,
        ];
        for (total, share) in self.totals.iter().zip(shares).filter(|&(_, share)| share > 0) {
            total.fetch_add((share as isize * sign) as usize, Relaxed);
        }
    }

    /// Lets a chunk be spilled. That of a short queue will soon be needed, so it goes last.
    pub(super) fn offer(&self, chunk: &Arc<ColdChunk>, is_long: bool) {
        let (mut spillable, chunk) = (lock(&self.spillable), Arc::downgrade(chunk));
        spillable.clear_out();
        if is_long { spillable.list.push_back(chunk) } else { spillable.list.push_front(chunk) }
    }

    pub(super) fn free(&self, range: Range<u64>) {
        let mut file = lock(&self.file);
        file.space.free(range);
        let was_full = self.is_full.swap(false, Relaxed);
        let has_work = was_full || file.space.has_space_to_give_back();
        drop(file);
        if has_work {
            self.wake_owner();
        }
    }

    /// Lists a chunk whose contents are kept, and drops the oldest of the others that do not fit.
    pub(super) fn cache(&self, chunk: &Arc<ColdChunk>) {
        while self.cached_bytes.load(Relaxed) > self.cache_limit_bytes.load(Relaxed) {
            let Some(oldest) = lock(&self.cached).list.pop_front() else { break };
            oldest.upgrade().inspect(|oldest| oldest.forget());
        }
        let mut cached = lock(&self.cached);
        cached.clear_out();
        cached.list.push_back(Arc::downgrade(chunk));
    }

    pub(super) fn count_cached(&self, change: isize) {
        self.cached_bytes.fetch_add(change as usize, Relaxed);
    }

    /// Asks for a window's worth at a time, once the first half of it is not all there.
    pub(super) fn read_ahead<'a>(&self, chunks: impl Iterator<Item = &'a Arc<ColdChunk>> + Clone) {
        const WINDOW_BYTES_MAX: usize = 2 << 20;
        let window_bytes = (self.cache_limit_bytes.load(Relaxed) / 4).min(WINDOW_BYTES_MAX);
        let remote_within = |bytes: usize| {
            let mut passed = 0;
            let is_within = move |chunk: &&Arc<ColdChunk>| {
                passed += chunk.plain_bytes();
                passed - chunk.plain_bytes() <= bytes
            };
            chunks.clone().take_while(is_within).filter(|chunk| chunk.is_remote())
        };
        if self.owner.get().is_some() && remote_within(window_bytes / 2).next().is_some() {
            for chunk in remote_within(window_bytes) {
                chunk.set_requested(true);
                let mut reads = lock(&self.reads);
                reads.ahead.retain(|chunk| chunk.strong_count() > 0);
                reads.ahead.push_back(Arc::downgrade(chunk));
            }
            self.wake_owner();
        }
    }

    pub(super) fn begin_fetch(&self, fetch: &Arc<Fetch>) {
        self.counters.fetches.fetch_add(1, Relaxed);
        lock(&self.reads).fetches.push_back(Arc::downgrade(fetch));
        self.wake_owner();
    }

    pub(super) fn read_now(&self, extent: Extent, holds_shard: bool) -> io::Result<Vec<u8>> {
        self.counters.chunks_read.fetch_add(1, Relaxed);
        self.counters.blocking_reads.fetch_add(holds_shard.into(), Relaxed);
        self.owner.get().expect("the owner wrote it").read(extent.offset, extent.len as usize)
    }

    pub(super) fn note_unreadable(&self, offset: u64, unreadable: Unreadable) {
        self.counters.read_errors.fetch_add(1, Relaxed);
        self.owner.get().inspect(|owner| owner.report_unreadable(offset, unreadable));
    }
}

impl std::fmt::Debug for ColdStore {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.figures().fmt(f)
    }
}
