//! What the cores, the store and its tasks share.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use hawker_config::{Config, Endpoint, ShutdownOptions};
use hawker_engine::Restrictions;
use hawker_engine::replication::ReplicationNotice;
use hawker_engine::store::{Notice, StoreFacts, StoreRequest, ToStore};
use hawker_engine::{CoreId, Gauges};
use hawker_persist::DecodeError;

use crate::check::{ReplayCheck, Source};
use crate::disk::Disk;
use crate::host::{Host, TaskKind};
use crate::input::{Input, JobOutput, RoleOrder};
use crate::mailbox::{Mailbox, lock};
use crate::status::Status;
use crate::time::Instant;

/// Commands that write wait once this many bytes of effects do, and until half of those are written.
const QUEUED_BYTES_MAX: usize = 32 << 20;

pub struct StoreHandle {
    pub(crate) host: Arc<dyn Host>,
    /// The cores' answers to notices, for the one task at a time that waits for any.
    pub(crate) done: Mailbox<Result<(), (u64, DecodeError)>>,
    /// The first command of a log that has failed.
    pub(crate) replay_failure: Mutex<Option<DecodeError>>,
    /// Effects that the cores have handed over, and that are not yet written.
    queued_bytes: AtomicUsize,
    queued_bytes_max: usize,
    /// How much of a primary's stream one core gets at a time.
    pub piece_bytes: usize,
    /// Whether the cores have been told that those are too many.
    is_behind: Mutex<bool>,
    logged_number: AtomicU64,
    /// By core, whether it has replies that wait for the log.
    is_waiting: Vec<AtomicBool>,
    /// `repl-timeout`, for the task that talks to the primary.
    pub(crate) link_timeout_s: AtomicU64,
    status: Mutex<Status>,
    gauges: OnceLock<Arc<Gauges>>,
}

impl StoreHandle {
    pub fn new(host: Arc<dyn Host>, config: &Config) -> StoreHandle {
        StoreHandle {
            done: Mailbox::default(),
            replay_failure: Mutex::new(None),
            queued_bytes: AtomicUsize::new(0),
            queued_bytes_max: QUEUED_BYTES_MAX,
            piece_bytes: 32 << 10,
            is_behind: Mutex::new(false),
            logged_number: AtomicU64::new(0),
            is_waiting: (0..config.threads).map(|_| AtomicBool::new(false)).collect(),
            link_timeout_s: config.repl_timeout.into(),
            status: Mutex::new(Status::new(config, host.unix_time())),
            gauges: OnceLock::new(),
            host,
        }
    }

    /// Gives it those of the engines, before anything is loaded.
    pub fn set_gauges(&self, gauges: Arc<Gauges>) {
        assert!(self.gauges.set(gauges).is_ok(), "a server has one set of gauges");
    }

    pub(crate) fn gauges(&self) -> Arc<Gauges> {
        self.gauges.get_or_init(Arc::default).clone()
    }

    /// Lowers the number of bytes that may wait for the store.
    pub fn tighten_limit(&mut self, queued_bytes: usize) {
        self.queued_bytes_max = queued_bytes;
    }

    /// Takes what an engine says, on that engine's thread.
    pub fn take(&self, input: ToStore) {
        match input {
            ToStore::Done(outcome) => self.done.send(outcome),
            ToStore::ReplayFailed(damage) => _ = lock(&self.replay_failure).get_or_insert(damage),
            ToStore::Log(chunk) => {
                let bytes = chunk.waiting_bytes();
                // The store cannot do this, since it may be waiting for the disk.
                if self.queued_bytes.fetch_add(bytes, SeqCst) + bytes > self.queued_bytes_max {
                    self.review_queue();
                }
                self.host.post(Input::Engine(ToStore::Log(chunk)));
            }
            input => self.host.post(Input::Engine(input)),
        }
    }

    pub fn reconfigure(&self, config: &Config) {
        self.status().wants_log = config.appendonly;
        self.host.post(Input::Configure(Arc::new(config.clone())));
    }

    /// Stops as SHUTDOWN does.
    pub fn terminate(&self, ShutdownOptions { saves, despite_errors, skips_replicas }: ShutdownOptions) {
        self.host.post(Input::Request(StoreRequest::ShutDown { saves, despite_errors, skips_replicas }));
    }

    pub fn facts(&self) -> StoreFacts {
        self.status().facts(self.queued_bytes.load(SeqCst) as u64, self.now())
    }

    /// Takes the role that a cluster gives this node, and gives the stream's offset once that holds. While writes are
    /// paused nothing is added to the stream, so a replica that reaches the offset has them all. One call runs at a time.
    pub async fn take_role(&self, primary: Option<Endpoint>, is_paused: bool) -> u64 {
        let done = Arc::<Mailbox<u64>>::default();
        self.host.post(Input::Role(RoleOrder { primary, is_paused, done: done.clone() }));
        done.receive().await
    }

    /// The stream's offset. A replica also gives the primary whose data it holds, and how long that has been silent.
    pub fn progress(&self) -> (u64, Option<(Endpoint, std::time::Duration)>) {
        let facts = &self.status().replication;
        let synced = facts.primary.as_ref().zip(facts.synced_at);
        (facts.offset, synced.map(|((primary, _), then)| (primary.clone(), self.now().0.saturating_sub(then))))
    }

    /// Whether the server is a replica that has stopped following its primary.
    pub fn is_halted(&self) -> bool {
        self.status().replication.halt_reason.is_some()
    }

    /// The number up to which all effects are safe in the log. The core that asks is woken when that next grows.
    pub fn logged_number(&self, core: CoreId) -> u64 {
        self.is_waiting[core.index()].store(true, SeqCst);
        self.logged_number.load(SeqCst)
    }

    pub(crate) fn set_logged_number(&self, number: u64) {
        if self.logged_number.swap(number, SeqCst) < number {
            let waiting = self.is_waiting.iter().enumerate().filter(|(_, is_waiting)| is_waiting.swap(false, SeqCst));
            waiting.for_each(|(core, _)| self.host.wake(core));
        }
    }

    pub(crate) fn note_written(&self, queued_bytes: usize) {
        if self.queued_bytes.fetch_sub(queued_bytes, SeqCst) > self.queued_bytes_max / 2 {
            self.review_queue();
        }
    }

    fn review_queue(&self) {
        let mut was_behind = lock(&self.is_behind);
        let is_behind = self.queued_bytes.load(SeqCst) > self.queued_bytes_max / if *was_behind { 2 } else { 1 };
        if std::mem::replace(&mut *was_behind, is_behind) != is_behind {
            self.restrict(Restrictions::STORE_BEHIND, is_behind);
        }
    }

    pub(crate) fn now(&self) -> Instant {
        self.host.now()
    }

    pub(crate) fn replay_check(&self, config: &Config, source: Source) -> ReplayCheck {
        let host = self.host.clone();
        ReplayCheck::new(config, source, Arc::new(move || host.now()))
    }

    pub(crate) fn disk(&self) -> &dyn Disk {
        self.host.disk()
    }

    pub(crate) fn status(&self) -> MutexGuard<'_, Status> {
        lock(&self.status)
    }

    pub(crate) fn core_count(&self) -> usize {
        self.is_waiting.len()
    }

    pub(crate) fn tell_cores(&self, notice: impl Fn() -> Notice) {
        (0..self.core_count()).for_each(|core| self.host.notify(core, notice()));
    }

    pub(crate) fn order(&self, core: usize, order: ReplicationNotice) {
        self.host.notify(core, Notice::Replication(order));
    }

    pub(crate) fn restrict(&self, restrictions: Restrictions, is_set: bool) {
        self.tell_cores(|| Notice::Restrict(restrictions, is_set));
    }

    /// Waits until no command is in flight. The second round is for the waiters that the first one's commands served.
    pub(crate) async fn drain(&self) {
        for _ in 0..2 {
            self.tell_cores(|| Notice::Drain);
            for _ in 0..self.core_count() {
                _ = self.done.receive().await;
            }
        }
    }

    /// Removes all keys and libraries, before others are loaded.
    pub(crate) async fn empty_all(&self) {
        let mut commands = Vec::new();
        hawker_resp::encode_request(&mut commands, ["FLUSHALL"]);
        hawker_resp::encode_request(&mut commands, ["FUNCTION", "FLUSH"]);
        for notice in [Notice::Replay(commands), Notice::SendKeysHome] {
            self.host.notify(0, notice);
            _ = self.done.receive().await;
        }
    }

    /// Runs the long part of the running job.
    pub(crate) fn spawn_job(&self, job: impl Future<Output = Result<JobOutput, String>> + Send + 'static) {
        self.spawn(TaskKind::Job, async move { Input::Finished(job.await) });
    }

    /// Runs something long, and gives the store its result.
    pub(crate) fn spawn(&self, kind: TaskKind, work: impl Future<Output = Input> + Send + 'static) {
        let host = self.host.clone();
        self.host.spawn(kind, Box::pin(async move { host.post(work.await) })).expect("this kind is never refused");
    }
}
