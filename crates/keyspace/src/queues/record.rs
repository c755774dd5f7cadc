//! All that is known of one queue.

use bitflags::bitflags;
use hawker_collections::End;
use hawker_collections::stream::Stream;

use super::QueueUse;
use super::arrivals::{Arrivals, Run};
use super::history::{Counts, History};
use super::waits::{WaitSummary, Waits};

/// How long a queue is remembered once it is empty and unused, and how long a key that has served one job at most.
const KEPT_MS: u64 = 3_600_000;
const KEPT_BRIEFLY_MS: u64 = 60_000;
/// A record's history and size are brought up to date once in this time, of which all its periods are multiples.
const STEP_MS: u64 = 200;
/// A write to a stream with more groups than this looks at them only once a second.
const GROUPS_FOLLOWED_MAX: usize = 16;
/// A list counts as growing at one end if it has so many elements for each command that has done otherwise.
const JOBS_PER_EXCEPTION: u64 = 100;
/// When the register is full, a queue that has workers counts as so many jobs longer.
const WORTH_OF_WORKERS: u64 = 1000;

bitflags! {
    /// What has been done to a key.
    #[derive(Clone, Copy, Debug, Default)]
    pub(super) struct Seen: u8 {
        const POP = 1;
        const WAIT = 1 << 1;
        const MOVE = 1 << 2;
        const TRIM = 1 << 3;
        const GROUP = 1 << 4;
        /// It is not a list.
        const OTHER = 1 << 5;
    }
}

#[derive(Debug, Default)]
pub struct QueueRecord {
    name: Box<[u8]>,
    counts: Counts,
    arrivals: Arrivals,
    waits: Waits,
    history: History,
    pub(super) seen: Seen,
    /// How many commands have pushed at the front and at the back, and how many have changed the middle.
    pushes: [u64; 2],
    edits: u64,
    /// How many commands have taken jobs.
    takings: u64,
    trimmed_len: u64,
    /// A stream's own count of its entries, when it was last looked at.
    entries_added: u64,
    since_ms: u64,
    used_ms: u64,
    last_pop_ms: u64,
    /// The last time at which a client began to wait, or was seen waiting.
    last_wait_ms: u64,
    /// The jobs that arrived up to this time were there before the record was.
    found_ms: u64,
    /// What its register counts for it.
    pub(super) counted_bytes: usize,
}

impl QueueRecord {
    /// For a key that already has `len` jobs.
    pub(super) fn new(name: &[u8], len: u64, now_ms: u64) -> Box<QueueRecord> {
        let mut record = Box::new(QueueRecord { name: name.into(), since_ms: now_ms, ..QueueRecord::default() });
        if len > 0 {
            record.arrivals.push(End::Back, len, now_ms, 0);
            (record.counts.backlog, record.found_ms) = (len, now_ms);
        }
        record
    }

    /// For a stream, whose ids tell when its entries arrived.
    pub(super) fn of_stream(name: &[u8], stream: &Stream, now_ms: u64) -> Box<QueueRecord> {
        let mut record = QueueRecord::new(name, 0, now_ms);
        (record.counts.backlog, record.entries_added) = (stream.backlog(), stream.log.entries_added);
        record
    }

    /// Call it before each change. Tells whether a new step of time has begun.
    #[inline(always)]
    pub(super) fn keep_time(&mut self, now_ms: u64) -> bool {
        let is_new_step = std::mem::replace(&mut self.used_ms, now_ms) / STEP_MS != now_ms / STEP_MS;
        if is_new_step {
            self.begin_step(now_ms);
        }
        is_new_step
    }

    #[inline(never)]
    fn begin_step(&mut self, now_ms: u64) {
        self.history.sample(now_ms, self.counts);
        self.waits.keep_time(now_ms);
    }

    /// A list or a sorted set now has this length.
    #[inline(always)]
    pub(super) fn change(&mut self, how: QueueUse, len: u64, now_ms: u64) {
        let before = self.counts.backlog;
        match how {
            QueueUse::Push(end) if len > before => {
                self.pushes[end as usize] += 1;
                self.arrivals.push(end, len - before, now_ms, 0);
                self.counts.jobs_in += len - before;
            }
            QueueUse::Pop(end) if len < before => {
                let waits = &mut self.waits;
                self.arrivals.pop(end, before - len, |since_ms, count| {
                    waits.record(now_ms.saturating_sub(since_ms), count);
                });
                self.seen |= Seen::POP;
                self.note_taking(before - len, now_ms);
            }
            _ => self.change_otherwise(how, len, now_ms),
        }
        self.counts.backlog = len;
    }

    #[inline(always)]
    fn note_taking(&mut self, count: u64, now_ms: u64) {
        self.counts.jobs_out += count;
        self.takings += 1;
        self.last_pop_ms = now_ms;
    }

    #[inline(never)]
    fn change_otherwise(&mut self, how: QueueUse, len: u64, now_ms: u64) {
        let (added, removed) = (len.saturating_sub(self.counts.backlog), self.counts.backlog.saturating_sub(len));
        self.counts.jobs_in += added;
        match how {
            QueueUse::Move { to, client } if added > 0 => {
                self.seen |= Seen::MOVE;
                self.arrivals.push(to, added, now_ms, client);
            }
            QueueUse::Insert(index) if added == 1 => {
                self.edits += 1;
                self.arrivals.insert(index, now_ms);
            }
            QueueUse::Remove { from, skipped } if removed > 0 => {
                let waits = &mut self.waits;
                self.arrivals.remove(from, skipped, removed, |since_ms, count| {
                    waits.record(now_ms.saturating_sub(since_ms), count);
                });
                self.edits += 1;
                self.note_taking(removed, now_ms);
            }
            QueueUse::Trim { front } => {
                self.arrivals.remove(End::Front, 0, front.min(removed), |_, _| {});
                self.arrivals.remove(End::Back, 0, removed.saturating_sub(front), |_, _| {});
                (self.seen, self.trimmed_len) = (self.seen | Seen::TRIM, len);
                self.counts.jobs_out += removed;
            }
            QueueUse::Wait => self.note_wait(now_ms),
            // A sorted set's members leave in any order. Taking the oldest first makes its ages the least possible.
            _ if added > 0 => self.arrivals.push(End::Back, added, now_ms, 0),
            _ => {
                self.arrivals.remove(End::Front, 0, removed, |_, _| {});
                self.counts.jobs_out += removed;
            }
        }
    }

    pub(super) fn note_wait(&mut self, now_ms: u64) {
        (self.seen, self.last_wait_ms) = (self.seen | Seen::WAIT, now_ms);
    }

    /// The key has been removed, or has got another value as a whole.
    pub(super) fn clear(&mut self) {
        self.counts.jobs_out += std::mem::take(&mut self.counts.backlog);
        (self.arrivals, self.entries_added) = (Arrivals::default(), 0);
    }

    /// The jobs that it has now came with a whole value, so they may be older than it knows.
    pub(super) fn note_found(&mut self, now_ms: u64) {
        self.found_ms = now_ms;
    }

    /// What the append-only file replays did not happen now. It tells only how the key is used, and what is in it.
    pub(super) fn forget_replay(&mut self, now_ms: u64) {
        (self.counts.jobs_in, self.counts.jobs_out, self.last_pop_ms) = (0, 0, 0);
        (self.waits, self.history) = Default::default();
        (self.since_ms, self.found_ms) = (now_ms, now_ms);
    }

    pub(super) fn change_stream(&mut self, how: QueueUse, stream: &Stream, last_used_ms: u64, now_ms: u64) {
        match how {
            QueueUse::Deliver { since_ms, count } => {
                self.waits.record(now_ms.saturating_sub(since_ms), count.into());
                self.last_pop_ms = now_ms;
            }
            QueueUse::Wait => self.note_wait(now_ms),
            _ => {}
        }
        if stream.group_count() <= GROUPS_FOLLOWED_MAX || now_ms / 1000 != last_used_ms / 1000 {
            self.follow(stream);
        }
    }

    /// Brings the counts up to date. An entry is out once every group has read it, or it has been removed.
    pub(super) fn follow(&mut self, stream: &Stream) {
        let earlier = std::mem::replace(&mut self.entries_added, stream.log.entries_added);
        let (added, backlog) = (self.entries_added.saturating_sub(earlier), stream.backlog());
        // XSETID can claim any number of entries.
        let added = added.min(u32::MAX.into());
        self.counts.jobs_in += added;
        self.counts.jobs_out += (self.counts.backlog + added).saturating_sub(backlog);
        self.counts.backlog = backlog;
        self.seen |= if stream.group_count() > 0 { Seen::GROUP | Seen::OTHER } else { Seen::OTHER };
    }

    pub(super) fn used_ms(&self) -> u64 {
        self.used_ms
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let parts_bytes = self.arrivals.heap_bytes() + self.waits.heap_bytes() + self.history.heap_bytes();
        size_of::<(QueueRecord, [usize; 4])>() + self.name.len() + parts_bytes
    }

    /// The record of least worth makes way for a new one.
    pub(super) fn worth(&self) -> u64 {
        let has_workers = self.is_established() || (self.is_working_list() && self.counts.backlog > 0);
        if self.looks_like_queue() { self.counts.backlog + u64::from(has_workers) * WORTH_OF_WORKERS } else { 0 }
    }

    pub(super) fn is_stale(&self, now_ms: u64) -> bool {
        let kept_ms = if self.is_established() { KEPT_MS } else { KEPT_BRIEFLY_MS };
        self.counts.backlog == 0 && now_ms.saturating_sub(self.used_ms.max(self.last_wait_ms)) > kept_ms
    }

    /// Call it before reading the record.
    pub(super) fn refresh(&mut self, now_ms: u64, has_waiters: bool) {
        self.waits.keep_time(now_ms);
        if has_waiters {
            self.note_wait(now_ms);
        }
    }
}

/// What a report reads.
impl QueueRecord {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Whether anybody has taken jobs from it, or has wanted to.
    pub fn is_consumed(&self) -> bool {
        self.seen.intersects(Seen::POP | Seen::WAIT | Seen::GROUP)
    }

    /// Whether it has been used for more than one request, which a reply list is not.
    pub fn is_established(&self) -> bool {
        self.seen.contains(Seen::GROUP) || (self.takings >= 2 && self.seen.intersects(Seen::POP | Seen::MOVE))
    }

    /// Whether jobs are moved to it, and nobody waits for them there.
    pub fn is_working_list(&self) -> bool {
        self.seen.intersection(Seen::MOVE | Seen::WAIT).bits() == Seen::MOVE.bits()
    }

    /// Whether it is consumed, or is a list that only grows at one end. One that is trimmed and stays so is a capped log.
    pub fn looks_like_queue(&self) -> bool {
        let is_capped = self.seen.contains(Seen::TRIM) && self.counts.backlog <= 2 * self.trimmed_len + 100;
        // A backlog stays one when a few jobs are cancelled, or pushed ahead of the others.
        let exceptions = self.edits + self.pushes[0].min(self.pushes[1]);
        let only_grows = !self.seen.contains(Seen::OTHER) && exceptions <= self.counts.backlog / JOBS_PER_EXCEPTION;
        self.is_consumed() || self.seen.contains(Seen::MOVE) || (only_grows && !is_capped)
    }

    /// The jobs of a list or a sorted set.
    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.arrivals.runs()
    }

    /// Whether a job that counts as having arrived at this time really did, and was not found there.
    pub fn has_seen_arrival(&self, arrival_ms: u64) -> bool {
        arrival_ms > self.found_ms
    }

    pub fn last_pop_ms(&self) -> Option<u64> {
        (self.last_pop_ms > 0).then_some(self.last_pop_ms)
    }

    /// When a worker last took a job or waited for one, or else when the record was made.
    pub fn last_worker_ms(&self) -> u64 {
        self.last_pop_ms.max(self.last_wait_ms).max(self.since_ms)
    }

    /// Jobs in and out a second.
    pub fn rates(&self, now_ms: u64) -> [f64; 2] {
        self.history.rates(self.since_ms, now_ms, self.counts)
    }

    /// The counts of the last hour, each with its time.
    pub fn chart(&self, now_ms: u64) -> Vec<(u64, Counts)> {
        self.history.chart(self.since_ms, now_ms, self.counts)
    }

    pub fn waits(&self) -> WaitSummary {
        self.waits.summary()
    }
}
