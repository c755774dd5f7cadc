//! One slice of the keys, and the order in which work runs on it.

mod busiest;
mod deferred;
mod eviction;
mod holds;
mod interests;
mod loans;
mod news;
mod residents;
mod saving;
mod script;
mod step;
mod wake;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use hawker_config::Config;
use hawker_keyspace::{Destinations, KeyStats, Keyspace, ShardId};
use interests::Interests;
pub(crate) use loans::Loan;
use loans::Queues;
pub(crate) use residents::Residents;
use saving::Saving;
use step::{AtHand, Step};

use crate::key::{Key, KeyRef, for_each_key};
use crate::message::{Batch, OpFlags, ReplyTo, Request, Requests, ShardMail, Task, Ticket, Transaction, Work};
use crate::site::Site;
use crate::store::ToStore;
use crate::survey::{Census, Report};
use crate::{Restrictions, Time};

/// How many requests ahead of the running one a key's bucket is prefetched. Its entry follows half-way.
const PREFETCH_DISTANCE: usize = 16;

/// A ticket, with what it takes to tell its time of day.
#[derive(Clone, Copy, Debug)]
struct Moment {
    ticket: Ticket,
    unix_offset_ns: i64,
}

impl Moment {
    #[inline]
    fn unix_us(self) -> u64 {
        Time { monotonic_ns: self.ticket.number, unix_offset_ns: self.unix_offset_ns }.unix_us()
    }
}

/// A transaction with its ticket.
#[derive(Clone, Debug)]
struct Job {
    moment: Moment,
    transaction: Arc<Transaction>,
}

/// A batch, and how far it has run.
struct Progress {
    number: u64,
    batch: Box<Batch>,
    part: usize,
    request: usize,
}

/// A shard needs nothing from the core that it runs on but a [`Site`], so it can be lent whole.
pub(crate) struct Shard {
    id: ShardId,
    keyspace: Keyspace,
    interests: Interests,
    queues: Queues,
    saving: Saving,
    /// The longest queues of the last report, with which the next one starts.
    long_queues: Vec<Key>,
    /// Batches wait here behind a part that needs the whole shard.
    backlog: VecDeque<Progress>,
    /// The shard has reached this transaction, and stands still until all shards have.
    gathering: Option<Job>,
    /// The last sweep left many expired keys.
    is_behind: bool,
    /// Something other than a sweep has run, and may have left keys or waiters to sweep.
    is_stirred: bool,
}

impl Shard {
    fn new(id: ShardId, config: &Config) -> Shard {
        let mut saving = Saving::default();
        saving.destinations.set(Destinations::FILE, config.appendonly);
        saving.destinations.set(Destinations::REPLICAS, config.replicaof.is_some());
        Shard {
            id,
            keyspace: Keyspace::new(config.databases),
            interests: Interests::default(),
            queues: Queues::default(),
            saving,
            long_queues: Vec::new(),
            backlog: VecDeque::new(),
            gathering: None,
            is_behind: false,
            is_stirred: false,
        }
    }

    fn receive(&mut self, site: &mut Site, mail: ShardMail) {
        match mail {
            ShardMail::Batch(number, batch) => {
                self.is_stirred |= batch.parts.iter().any(|part| !matches!(part.task, Task::Sweep));
                self.saving.note_batch(number, batch.is_marked);
                self.backlog.push_back(Progress { number, batch, part: 0, request: 0 });
            }
            ShardMail::Loans(loans) => {
                self.is_stirred = true;
                loans.into_iter().for_each(|loan| self.accept(site, loan));
            }
        }
        self.run(site);
    }

    /// Runs all that can run.
    fn run(&mut self, site: &mut Site) {
        site.lap_ns();
        self.choose_effects(site);
        self.advance_queues(site);
        while self.gathering.is_none()
            && let Some(mut progress) = self.backlog.pop_front()
        {
            self.run_batch(site, &mut progress);
            if progress.part < progress.batch.parts.len() {
                self.backlog.push_front(progress);
                break;
            }
            site.round.recycle(progress.batch);
            // Keys are lent only now, so that one loan takes along all the turns that the batch brought.
            self.advance_queues(site);
        }
        self.report_progress(site);
        eviction::weigh(&mut self.keyspace, site);
    }

    fn run_batch(&mut self, site: &mut Site, progress: &mut Progress) {
        let Batch { parts, requests, unix_offset_ns, .. } = &*progress.batch;
        let upcoming = &requests.list[progress.request..];
        upcoming.iter().take(PREFETCH_DISTANCE).for_each(|next| self.keyspace.prefetch_bucket(next.op.db, next.hash));
        upcoming
            .iter()
            .take(PREFETCH_DISTANCE / 2)
            .for_each(|next| self.keyspace.prefetch_entry(next.op.db, next.hash));

        while let Some(part) = parts.get(progress.part) {
            let ticket = Ticket { number: progress.number, place: part.place };
            let moment = Moment { ticket, unix_offset_ns: *unix_offset_ns };
            let mut take = |count: u32| {
                progress.request += count as usize;
                progress.request - count as usize..progress.request
            };
            match &part.task {
                Task::Run { count } => self.run_or_queue(site, moment, requests, take(*count)),
                Task::Borrow { transaction, borrower } => {
                    self.run_or_borrow(site, Job { moment, transaction: transaction.clone() }, *borrower);
                }
                Task::Sweep => self.sweep(site, moment),
                Task::Eviction(task) => self.help_evict(site, moment, task),
                Task::ResetStats => {
                    self.keyspace.stats = KeyStats { changes: self.keyspace.stats.changes, ..KeyStats::default() }
                }
                _ if !self.reach_quiet(site) => return,
                Task::Snapshot(order) => self.without_visitors(|shard| shard.begin_snapshot(site, moment, order)),
                Task::StopLogging => self.send_effects(site, Destinations::FILE, false),
                Task::Feed(is_on) => self.send_effects(site, Destinations::REPLICAS, *is_on),
                Task::Load(chunk) => site.host.store(ToStore::Done(self.load(site, chunk))),
                Task::RunOnWholeShard { count } => {
                    self.without_visitors(|shard| shard.step_in_order(site, moment).run(requests, take(*count)));
                }
                Task::Census(reply_to) => self.without_visitors(|shard| shard.report(site, *reply_to)),
                Task::Queues(reply_to, count) => {
                    self.without_visitors(|shard| shard.report_queues(site, moment, *reply_to, *count));
                }
                Task::Gather(transaction) => {
                    self.gathering = Some(Job { moment, transaction: transaction.clone() });
                    progress.part += 1;
                    return;
                }
            }
            progress.part += 1;
        }
    }

    /// Whether all earlier parts are done and all own keys are home.
    fn reach_quiet(&mut self, site: &mut Site) -> bool {
        self.advance_queues(site);
        !self.queues.has_unfinished_parts()
    }

    #[inline]
    fn run_or_queue(&mut self, site: &mut Site, moment: Moment, requests: &Requests, range: Range<usize>) {
        if let Some(Request { op, hash, .. }) = requests.list.get(range.start + PREFETCH_DISTANCE) {
            self.keyspace.prefetch_bucket(op.db, *hash);
        }
        if let Some(Request { op, hash, .. }) = requests.list.get(range.start + PREFETCH_DISTANCE / 2) {
            self.keyspace.prefetch_entry(op.db, *hash);
        }
        if !(self.queues.has_unfinished_parts() && self.queue_if_held(site, moment, requests, range.clone())) {
            self.step_in_order(site, moment).run(requests, range);
        }
    }

    /// Queues the requests, as one transaction, if any of their keys is lent or waited for.
    fn queue_if_held(&mut self, site: &mut Site, moment: Moment, requests: &Requests, range: Range<usize>) -> bool {
        let visit_keys = |visit: &mut dyn FnMut(KeyRef)| {
            for request in
                requests.list[range.clone()].iter().filter(|request| !request.op.flags.contains(OpFlags::KEYLESS))
            {
                let (row, args) = (&site.table[request.op.command], requests.args(request));
                for_each_key(row, request.op.db, args, site.config.databases, &mut *visit);
            }
        };
        let mut is_held = false;
        visit_keys(&mut |key| is_held |= self.queues.contains(key));
        if is_held {
            let mut keys = Vec::new();
            visit_keys(&mut |key| keys.push(Key::from(key)));
            keys.sort_unstable();
            keys.dedup();
            let work = Work::Commands { requests: requests.extract(range), guard: None };
            self.enqueue(
                site,
                Job { moment, transaction: Arc::new(Transaction::new(site.placement, keys, work)) },
                self.id,
            );
        }
        is_held
    }

    fn run_or_borrow(&mut self, site: &mut Site, job: Job, borrower: ShardId) {
        let Transaction { keys, owners, .. } = &*job.transaction;
        let is_local = borrower == self.id && owners.iter().all(|&owner| owner == self.id);
        if is_local && !keys.iter().any(|key| self.queues.contains(key.borrow())) {
            self.step_in_order(site, job.moment).run_transaction(&job.transaction);
        } else {
            self.enqueue(site, job, borrower);
        }
    }

    /// A step for the part that the shard has just reached: no later ticket has run on any key without a queue.
    #[inline]
    fn step_in_order<'a>(&'a mut self, site: &'a mut Site, moment: Moment) -> Step<'a> {
        let at_hand = AtHand::FreeKeys(self.id, &self.queues);
        Step::new(
            site,
            std::slice::from_mut(&mut self.keyspace),
            std::slice::from_mut(&mut self.interests),
            moment,
            at_hand,
        )
    }

    fn sweep(&mut self, site: &mut Site, moment: Moment) {
        self.interests.sweep();
        // A log that is being replayed may yet name a key whose time is up.
        let may_expire = site.expires_actively && !site.restrictions.intersects(Restrictions::KEEPING_KEYS);
        self.is_behind = may_expire && self.step_in_order(site, moment).expire();
        if self.interests.minds_time && !site.restrictions.intersects(Restrictions::KEEPING_KEYS) {
            let mut keys = self.interests.keys_minding_time();
            // An earlier ticket may still be in a key's queue.
            keys.retain(|key| !self.queues.contains(key.borrow()));
            let mut step = self.step_in_order(site, moment);
            keys.iter().for_each(|key| step.mark_ready(key.borrow()));
            let core = step.site.core;
            step.conclude(core, 0);
        }
    }

    fn report(&mut self, site: &mut Site, reply_to: ReplyTo) {
        let (blocking_keys, blocking_keys_on_nokey, watched_keys) = self.interests.live_key_counts();
        let (databases, stats) = (self.keyspace.sizes().collect(), self.keyspace.stats);
        let census = Census { shard: self.id, databases, stats, blocking_keys, blocking_keys_on_nokey, watched_keys };
        site.outbox.parcel(reply_to.core).reports.push((reply_to, Report::Shard(Box::new(census))));
    }
}
