//! What QUEUES asks of the shards, what they report, and which queues need attention.

use std::cmp::Reverse;

use hawker_acl::User;
use hawker_commands::glob;
use hawker_keyspace::{Counts, ShardId, WaitSummary};

use crate::base::ids::ClientId;
use crate::base::key::{Key, KeyRef};

/// A shorter list that nobody has ever popped may well be data.
const UNCONSUMED_JOBS_MIN: u64 = 100;
/// So many jobs need attention sooner than `queue-stall-seconds` says.
const LARGE_BACKLOG: u64 = 1000;
const LARGE_BACKLOG_STALL_MS: u64 = 5000;
/// A job is old at this multiple of `queue-stall-seconds`.
const OLD_STALLS: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QueueOrder {
    Attention,
    Length,
    Bytes,
    Age,
    Waiters,
    Rate,
}

#[derive(Debug)]
pub(crate) struct QueueRequest {
    pub count: usize,
    pub pattern: Option<Vec<u8>>,
    /// With none, the most awaited keys come first, and then as many others.
    pub order: Option<QueueOrder>,
    pub with_history: bool,
    /// There is none for a user who may read everything.
    pub reader: Option<User>,
    pub stall_ms: u64,
}

/// The worst comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Problem {
    NoWorker,
    QuietConsumer,
    Abandoned,
    Growing,
    OldJob,
}

impl Problem {
    pub fn name(self) -> &'static str {
        match self {
            Problem::NoWorker => "no-worker",
            Problem::QuietConsumer => "quiet-consumer",
            Problem::Abandoned => "abandoned",
            Problem::Growing => "growing",
            Problem::OldJob => "old-job",
        }
    }
}

/// A key that is used as a queue. Its times are durations up to the report.
pub(crate) struct QueueState {
    pub key: Key,
    pub shard: ShardId,
    pub type_name: &'static str,
    pub length: u64,
    pub waiters: usize,
    pub longest_wait_ms: u64,
    /// In memory, with `compressed_bytes`.
    pub bytes: usize,
    pub compressed_bytes: usize,
    pub spilled_bytes: usize,
    pub counts: Counts,
    /// Jobs in and out a second.
    pub rates: [f64; 2],
    pub oldest_ms: Option<u64>,
    /// The oldest job may be older, since its arrival was not seen.
    pub is_oldest_minimum: bool,
    pub last_pop_ms: Option<u64>,
    /// Since a worker last took a job or waited for one.
    pub no_worker_ms: u64,
    /// Workers have used it, or `queue-keys` names it.
    pub is_consumed: bool,
    pub is_established: bool,
    pub is_working_list: bool,
    /// The jobs that clients have moved here, by client.
    pub movers: Vec<(ClientId, u64)>,
    /// Those of them whose client has gone, which only the asking core knows.
    pub abandoned: u64,
    pub groups: Vec<GroupState>,
    pub problems: Vec<Problem>,
    /// These two are filled in only for the queues that are chosen.
    pub waits: WaitSummary,
    pub history: Vec<(u64, Counts)>,
}

pub(crate) struct GroupState {
    pub name: Vec<u8>,
    pub lag: u64,
    pub pending: usize,
    pub consumers: usize,
    pub oldest_ms: Option<u64>,
    pub last_read_ms: Option<u64>,
    /// Since any of its consumers was seen, or 0 if one is waiting.
    pub no_worker_ms: u64,
    /// How many entries the quiet consumers hold.
    pub quiet_pending: usize,
    /// Some of the consumers that hold entries, the quietest first.
    pub holders: Vec<Holder>,
}

pub(crate) struct Holder {
    pub name: Vec<u8>,
    pub pending: usize,
    pub idle_ms: u64,
}

impl QueueState {
    /// How long it takes to empty at the present rates, if it ever does.
    pub fn drain_ms(&self) -> Option<u64> {
        let ([rate_in, rate_out], backlog) = (self.rates, self.counts.backlog);
        let drains = rate_out > rate_in;
        (backlog == 0).then_some(0).or(drains.then(|| (backlog as f64 * 1000.0 / (rate_out - rate_in)) as u64))
    }

    /// For how long there have been jobs and no worker.
    pub fn stalled_ms(&self) -> u64 {
        let stalled = |backlog: u64, no_worker_ms: u64, oldest_ms: Option<u64>| {
            if backlog == 0 { 0 } else { oldest_ms.map_or(no_worker_ms, |oldest_ms| oldest_ms.min(no_worker_ms)) }
        };
        match self.groups.iter().map(|group| stalled(group.lag, group.no_worker_ms, group.oldest_ms)).max() {
            Some(stalled_ms) => stalled_ms,
            None if self.is_working_list || !self.is_watched() => 0,
            None => stalled(self.counts.backlog, self.no_worker_ms, self.oldest_ms),
        }
    }

    fn is_watched(&self) -> bool {
        self.is_consumed || self.is_working_list || self.counts.backlog >= UNCONSUMED_JOBS_MIN
    }

    pub fn find_problems(&mut self, stall_ms: u64) {
        let (backlog, oldest_ms, [rate_in, rate_out]) = (self.counts.backlog, self.oldest_ms.unwrap_or(0), self.rates);
        let is_large = backlog >= LARGE_BACKLOG && !self.is_working_list;
        let is_unserved = self.waiters == 0 && self.last_pop_ms.is_none();
        let lacks_worker =
            self.stalled_ms() >= stall_ms || (is_large && (is_unserved || self.stalled_ms() >= LARGE_BACKLOG_STALL_MS));
        let is_long = is_large || (backlog >= UNCONSUMED_JOBS_MIN && oldest_ms >= stall_ms);
        let all = [
            (Problem::NoWorker, lacks_worker),
            (Problem::QuietConsumer, self.groups.iter().any(|group| group.quiet_pending > 0)),
            (Problem::Abandoned, self.abandoned > 0),
            (Problem::Growing, is_long && rate_in > 1.1 * rate_out),
            (Problem::OldJob, self.is_watched() && oldest_ms >= OLD_STALLS * stall_ms),
        ];
        self.problems = all.into_iter().filter_map(|(problem, is_so)| is_so.then_some(problem)).collect();
    }

    /// The jobs that are waiting, or are held and not done.
    fn open_jobs(&self) -> u64 {
        self.counts.backlog + self.groups.iter().map(|group| group.pending as u64).max().unwrap_or(0)
    }

    /// The highest comes first.
    fn rank(&self, order: QueueOrder) -> [u64; 4] {
        let (has_problem, jobs) = (u64::from(!self.problems.is_empty()), self.open_jobs());
        let is_lasting = u64::from(self.is_established || jobs >= UNCONSUMED_JOBS_MIN);
        match order {
            // Among the problems, a reply list that nobody has fetched comes last.
            QueueOrder::Attention => [has_problem * (1 + is_lasting), is_lasting, jobs, self.waiters as u64],
            QueueOrder::Length => [self.length, 0, 0, 0],
            QueueOrder::Bytes => [(self.bytes + self.spilled_bytes) as u64, 0, 0, 0],
            QueueOrder::Age => [self.oldest_ms.map_or(0, |oldest_ms| oldest_ms + 1), 0, 0, 0],
            QueueOrder::Waiters => [self.waiters as u64, self.longest_wait_ms, 0, 0],
            QueueOrder::Rate => [((self.rates[0] + self.rates[1]) * 1000.0) as u64, 0, 0, 0],
        }
    }
}

/// BullMQ's workers wait on `PREFIX:marker`, and then take jobs from other keys with that prefix.
pub(crate) fn marker_prefix(name: &[u8]) -> Option<&[u8]> {
    name.strip_suffix(b"marker").filter(|prefix| prefix.ends_with(b":"))
}

impl QueueRequest {
    pub fn shows(&self, key: KeyRef) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, key.name))
            && self.reader.as_ref().is_none_or(|user| user.may_read(key.db.0, key.name))
    }

    /// Leaves the queues that are asked for in their order, and gives the others.
    pub fn choose(&self, queues: &mut Vec<QueueState>) -> Vec<QueueState> {
        fn sort<R: Ord>(queues: &mut [QueueState], rank: impl Fn(&QueueState) -> R) {
            queues.sort_by_cached_key(|queue| (Reverse(rank(queue)), queue.key.clone()));
        }
        let mut end = self.count;
        if let Some(order) = self.order {
            sort(queues, |queue| queue.rank(order));
        } else {
            sort(queues, |queue| queue.rank(QueueOrder::Waiters));
            let awaited = queues.partition_point(|queue| queue.waiters > 0).min(self.count);
            sort(&mut queues[awaited..], |queue| (queue.rank(QueueOrder::Attention)[0], queue.length));
            end = end.saturating_add(awaited);
        }
        queues.split_off(end.min(queues.len()))
    }
}
