//! One database's records on one shard, and which keys get one.

use hashbrown::HashTable;
use hawker_collections::{Entry, Keyed, Value};

use super::record::{QueueRecord, Seen};
use super::{QueueRules, QueueUse, jobs_in};

pub(super) const RECORDS_MAX: usize = 2048;
const NAME_BYTES_MAX: usize = 1024;
/// A key that has no record is considered again whenever it has grown by so many jobs.
const GROWTH_STEP: u64 = 16;
/// Shorter keys get records at a limited rate, so that one key for each request costs next to nothing.
const SHORT_BURST: u64 = 1024;
const SHORT_INTERVAL_MS: u64 = 10;
/// How many places a new record looks at, for records that are stale or worth less.
const PLACES_SWEPT: usize = 16;

#[derive(Default)]
pub(crate) struct Register {
    /// A key is known by its hash alone, which has 64 bits and a secret seed.
    records: HashTable<(u64, Box<QueueRecord>)>,
    pub bytes: usize,
    /// Where the next sweep goes on.
    hand: usize,
    /// The time up to which the allowance for short keys has been spent.
    spent_ms: u64,
}

/// One command's use of a key.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub hash: u64,
    pub how: QueueUse,
    pub len_before: u64,
    pub len: u64,
    pub now_ms: u64,
    /// The command comes from the append-only file.
    pub is_from_log: bool,
}

fn recount(record: &mut QueueRecord, total_bytes: &mut usize) {
    let bytes = record.heap_bytes();
    *total_bytes = *total_bytes + bytes - std::mem::replace(&mut record.counted_bytes, bytes);
}

impl Register {
    pub fn peek(&self, hash: u64) -> Option<&QueueRecord> {
        self.records.find(hash, |(known, _)| *known == hash).map(|(_, record)| &**record)
    }

    pub fn iter(&self) -> impl Iterator<Item = &QueueRecord> {
        self.records.iter().map(|(_, record)| &**record)
    }

    /// Notes a use of a list or a sorted set, and tells whether it has a record.
    #[inline(always)]
    pub fn note(&mut self, Usage { hash, how, len, now_ms, .. }: Usage) -> bool {
        let Some((_, record)) = self.records.find_mut(hash, |(known, _)| *known == hash) else { return false };
        if record.keep_time(now_ms) {
            recount(record, &mut self.bytes);
        }
        record.change(how, len, now_ms);
        true
    }

    /// Notes any use of a key, which has this value now.
    #[inline(never)]
    pub fn note_any(&mut self, key: &[u8], value: Option<Value>, usage: Usage, rules: &QueueRules) {
        let Usage { hash, how, len, now_ms, .. } = usage;
        let is_new = self.peek(hash).is_none();
        if is_new && !self.admit(key, value, usage, rules) {
            return;
        }
        let Some((_, record)) = self.records.find_mut(hash, |(known, _)| *known == hash) else { return };
        let last_used_ms = record.used_ms();
        record.keep_time(now_ms);
        if matches!(how, QueueUse::Replace) && !is_new {
            record.clear();
            record.note_found(if len > 0 { now_ms } else { 0 });
        }
        match value {
            Some(Value::Stream(stream)) => record.change_stream(how, stream, last_used_ms, now_ms),
            _ => record.change(how, len, now_ms),
        }
        if matches!(value, Some(Value::SortedSet(_))) {
            record.seen |= Seen::OTHER;
        }
        if usage.is_from_log {
            record.forget_replay(now_ms);
        }
        if last_used_ms != now_ms {
            recount(record, &mut self.bytes);
        }
    }

    /// Whether [`Register::note_any`] could give a record to a list or a sorted set that has none.
    #[inline(always)]
    pub fn may_admit(&self, Usage { how, len_before, len, now_ms, .. }: Usage) -> bool {
        let is_telling = len_before == 0 || matches!(how, QueueUse::Pop(_) | QueueUse::Wait | QueueUse::Move { .. });
        len / GROWTH_STEP > len_before / GROWTH_STEP || (is_telling && (self.spent_ms < now_ms || len >= GROWTH_STEP))
    }

    fn admit(&mut self, key: &[u8], value: Option<Value>, usage: Usage, rules: &QueueRules) -> bool {
        let Usage { hash, how, len_before, len, now_ms, .. } = usage;
        let has_groups = matches!(value, Some(Value::Stream(stream)) if stream.group_count() > 0);
        let is_used_as_queue = match (how, value) {
            (QueueUse::Pop(_) | QueueUse::Wait | QueueUse::Move { .. }, _) => true,
            (QueueUse::Push(_) | QueueUse::Trim { .. } | QueueUse::Replace, Some(Value::List(_))) => true,
            _ => has_groups,
        };
        let is_possible = (has_groups || self.may_admit(usage)) && key.len() <= NAME_BYTES_MAX;
        let has_jobs = value.is_none_or(|value| jobs_in(value).is_some()) && (len > 0 || is_used_as_queue);
        if !(is_possible && has_jobs && rules.verdict(key).unwrap_or(is_used_as_queue)) {
            return false;
        }
        let is_short = len < GROWTH_STEP && !has_groups;
        if is_short || self.records.len() >= RECORDS_MAX {
            // A long key is let in at once when it has just grown, and otherwise takes its turn.
            if self.spent_ms >= now_ms && len / GROWTH_STEP <= len_before / GROWTH_STEP {
                return false;
            }
            let earliest_ms = now_ms.saturating_sub(SHORT_BURST * SHORT_INTERVAL_MS);
            self.spent_ms = (self.spent_ms.max(earliest_ms) + SHORT_INTERVAL_MS).min(now_ms);
        }
        let mut record = match value {
            Some(Value::Stream(stream)) => QueueRecord::of_stream(key, stream, now_ms),
            _ if matches!(how, QueueUse::Replace) => QueueRecord::new(key, len, now_ms),
            _ => QueueRecord::new(key, len_before, now_ms),
        };
        record.seen.set(Seen::GROUP, has_groups);
        let worth = record.worth().max(len);
        self.insert(hash, record, worth, now_ms)
    }

    /// Tells whether there was room.
    pub fn insert(&mut self, hash: u64, mut record: Box<QueueRecord>, worth: u64, now_ms: u64) -> bool {
        let least = self.sweep(now_ms);
        if self.records.len() >= RECORDS_MAX {
            let Some((_, victim)) = least.filter(|&(least, _)| least <= worth) else { return false };
            self.take(victim);
        }
        record.counted_bytes = 0;
        recount(&mut record, &mut self.bytes);
        self.records.insert_unique(hash, (hash, record), |&(hash, _)| hash);
        true
    }

    /// Drops some stale records, and gives the worth and the hash of the least among some others.
    fn sweep(&mut self, now_ms: u64) -> Option<(u64, u64)> {
        let mut least = None;
        for _ in 0..if self.records.len() < RECORDS_MAX / 16 { 0 } else { PLACES_SWEPT } {
            self.hand = (self.hand + 1) % self.records.num_buckets();
            match self.records.get_bucket(self.hand) {
                Some(&(hash, ref record)) if record.is_stale(now_ms) => _ = self.take(hash),
                Some((hash, record)) => least = least.into_iter().chain([(record.worth(), *hash)]).min(),
                None => {}
            }
        }
        least
    }

    #[inline]
    pub fn take(&mut self, hash: u64) -> Option<Box<QueueRecord>> {
        let ((_, record), _) = self.records.find_entry(hash, |(known, _)| *known == hash).ok()?.remove();
        self.bytes -= record.counted_bytes;
        Some(record)
    }

    /// Drops what is stale or excluded, and brings the other records up to date.
    pub fn refresh<'t>(
        &mut self,
        now_ms: u64,
        rules: &QueueRules,
        entry_of: impl Fn(u64, &[u8]) -> Option<&'t Entry>,
        has_waiters: impl Fn(&[u8]) -> bool,
    ) {
        let bytes = &mut self.bytes;
        self.records.retain(|(hash, record)| {
            record.refresh(now_ms, has_waiters(record.name()));
            let entry = entry_of(*hash, record.name());
            let is_stream = entry.is_some_and(|entry| {
                debug_assert_eq!(entry.key(), record.name());
                let Some(Value::Stream(stream)) = entry.as_object() else { return false };
                record.follow(stream);
                true
            });
            recount(record, bytes);
            let is_kept = (is_stream || !record.is_stale(now_ms)) && rules.verdict(record.name()) != Some(false);
            *bytes -= if is_kept { 0 } else { record.counted_bytes };
            is_kept
        });
    }
}
