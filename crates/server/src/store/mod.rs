//! The store: snapshots, the append-only file and replication, on threads of their own.
//!
//! One thread, the *keeper*, writes the log and decides what is done when. Whatever takes long runs on two others:
//! one for jobs, such as writing a snapshot or loading, and one for syncs.

mod append;
mod check;
mod keeper;
mod load;
mod log;
mod replication;
mod runner;
mod snapshot;
mod status;

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::Duration;
use std::{io, thread};

use hawker_config::{Config, ShutdownOptions};
use hawker_engine::replication::Order;
use hawker_engine::store::{Notice, StoreFacts, StoreRequest, ToStore};
use hawker_keyspace::ShardId;
use hawker_persist::Damage;
use keeper::{Input, Keeper};
use runner::Runner;
use status::Status;

use crate::allocator;
use crate::cores::Post;
use crate::locking::lock;

/// Clients are let in after this even if the data is still loading, and are then told so.
const QUIET_START: Duration = Duration::from_millis(250);

/// Commands that write wait once this many bytes of effects do, and until half of those are written.
const QUEUED_BYTES_MAX: usize = 32 << 20;

type Outcome = Result<(), (u64, Damage)>;

/// Which thread long work runs on. A sync must not wait for a snapshot.
#[derive(Clone, Copy)]
enum Lane {
    Job,
    Sync,
}

/// What the cores and the store's threads share.
pub struct Store {
    inbox: mpsc::Sender<Input>,
    /// The keeper's end of the inbox, until it starts.
    unread: Mutex<Option<mpsc::Receiver<Input>>>,
    /// The cores' answers to notices, for the one thread at a time that waits for any.
    outcomes: (mpsc::Sender<Outcome>, Mutex<mpsc::Receiver<Outcome>>),
    post: OnceLock<Post>,
    /// By [`Lane`].
    runners: OnceLock<[Runner; 2]>,
    /// The first command of a log that has failed.
    replay_failure: Mutex<Option<Damage>>,
    /// Effects that the cores have handed over, and that are not yet written.
    queued_bytes: AtomicUsize,
    /// Whether the cores have been told that those are too many.
    is_behind: Mutex<bool>,
    logged_number: AtomicU64,
    /// By core, whether it has replies that wait for the log.
    is_waiting: Vec<AtomicBool>,
    /// `repl-timeout`, for the thread that talks to the primary.
    link_timeout_s: AtomicU64,
    status: Mutex<Status>,
}

/// What the store tells the rest of the process.
pub struct Callbacks {
    pub on_ready: Box<dyn FnOnce() + Send>,
    pub stop: Box<dyn Fn() + Send>,
}

impl Store {
    pub fn new(config: &Config) -> Store {
        let ((inbox, unread), (outcome_sender, outcomes)) = (mpsc::channel(), mpsc::channel());
        Store {
            inbox,
            unread: Mutex::new(Some(unread)),
            outcomes: (outcome_sender, Mutex::new(outcomes)),
            post: OnceLock::new(),
            runners: OnceLock::new(),
            replay_failure: Mutex::new(None),
            queued_bytes: AtomicUsize::new(0),
            is_behind: Mutex::new(false),
            logged_number: AtomicU64::new(0),
            is_waiting: (0..config.threads).map(|_| AtomicBool::new(false)).collect(),
            link_timeout_s: config.repl_timeout.into(),
            status: Mutex::new(Status::new(config)),
        }
    }

    /// Starts loading. A file that cannot be loaded ends the process.
    pub fn start(self: &Arc<Self>, config: &Config, post: Post, mut callbacks: Callbacks) -> io::Result<()> {
        self.start_runners()?;
        assert!(self.post.set(post).is_ok(), "the store starts once");
        self.restrict(hawker_engine::Restrictions::LOADING, true);
        let (ready, wait) = mpsc::channel::<()>();
        let on_ready = callbacks.on_ready;
        callbacks.on_ready = Box::new(move || {
            on_ready();
            drop(ready);
        });
        let (store, config, inbox) =
            (self.clone(), Arc::new(config.clone()), lock(&self.unread).take().expect("the store starts once"));
        thread::Builder::new()
            .name("hawker-store".into())
            .spawn(move || Keeper::new(store, config, callbacks).run(&inbox))?;
        _ = wait.recv_timeout(QUIET_START);
        Ok(())
    }

    fn start_runners(&self) -> io::Result<()> {
        let runners = [Runner::start("hawker-job")?, Runner::start("hawker-sync")?];
        assert!(self.runners.set(runners).is_ok(), "the store starts once");
        Ok(())
    }

    pub fn take(&self, input: ToStore) {
        match input {
            ToStore::Done(outcome) => self.outcomes.0.send(outcome).expect("the store holds the receiver"),
            ToStore::ReplayFailed(damage) => _ = lock(&self.replay_failure).get_or_insert(damage),
            ToStore::Log(chunk) => {
                let bytes = chunk.waiting_bytes();
                // The keeper cannot do this, since it may be waiting for the disk.
                if self.queued_bytes.fetch_add(bytes, SeqCst) + bytes > QUEUED_BYTES_MAX {
                    self.review_queue();
                }
                self.tell_keeper(Input::Engine(ToStore::Log(chunk)));
            }
            input => self.tell_keeper(Input::Engine(input)),
        }
    }

    fn note_written(&self, queued_bytes: usize) {
        if self.queued_bytes.fetch_sub(queued_bytes, SeqCst) > QUEUED_BYTES_MAX / 2 {
            self.review_queue();
        }
    }

    fn review_queue(&self) {
        let mut was_behind = lock(&self.is_behind);
        let is_behind = self.queued_bytes.load(SeqCst) > QUEUED_BYTES_MAX / if *was_behind { 2 } else { 1 };
        if std::mem::replace(&mut *was_behind, is_behind) != is_behind {
            self.restrict(hawker_engine::Restrictions::STORE_BEHIND, is_behind);
        }
    }

    /// Whether the server is a replica that has stopped following its primary.
    pub fn is_halted(&self) -> bool {
        self.status().replication.halt_reason.is_some()
    }

    pub fn reconfigure(&self, config: &Config) {
        self.status().wants_log = config.appendonly;
        self.tell_keeper(Input::Configure(Arc::new(config.clone())));
    }

    /// Stops as SHUTDOWN does.
    pub fn terminate(&self, ShutdownOptions { saves, despite_errors, skips_replicas }: ShutdownOptions) {
        self.tell_keeper(Input::Request(StoreRequest::ShutDown { saves, despite_errors, skips_replicas }));
    }

    /// Syncs the log and removes any half-written snapshot, just before the process ends.
    pub fn close(&self) {
        let (done, wait) = mpsc::channel();
        self.tell_keeper(Input::Close(done));
        _ = wait.recv();
    }

    pub fn facts(&self) -> StoreFacts {
        self.status().facts(self.queued_bytes.load(SeqCst) as u64)
    }

    pub fn logged_number(&self, core: ShardId) -> u64 {
        self.is_waiting[core.index()].store(true, SeqCst);
        self.logged_number.load(SeqCst)
    }

    fn set_logged_number(&self, number: u64) {
        if self.logged_number.swap(number, SeqCst) < number {
            let waiting = self.is_waiting.iter().enumerate().filter(|(_, is_waiting)| is_waiting.swap(false, SeqCst));
            waiting.for_each(|(core, _)| self.post().wake(core));
        }
    }

    fn status(&self) -> std::sync::MutexGuard<'_, Status> {
        lock(&self.status)
    }

    fn tell_keeper(&self, input: Input) {
        // It is gone only once the process is ending.
        _ = self.inbox.send(input);
    }

    fn post(&self) -> &Post {
        self.post.get().expect("the store has started")
    }

    fn core_count(&self) -> usize {
        self.is_waiting.len()
    }

    fn tell_cores(&self, notice: impl Fn() -> Notice) {
        (0..self.core_count()).for_each(|core| self.post().notify(core, notice()));
    }

    fn order(&self, core: usize, order: Order) {
        self.post().notify(core, Notice::Replication(order));
    }

    fn restrict(&self, restrictions: hawker_engine::Restrictions, is_set: bool) {
        self.tell_cores(|| Notice::Restrict(restrictions, is_set));
    }

    /// Waits for a core's answer to a notice.
    fn outcome(&self) -> Outcome {
        lock(&self.outcomes.1).recv().expect("the store holds a sender")
    }

    /// Waits until no command is in flight. The second round is for the waiters that the first one's commands served.
    fn drain(&self) {
        for _ in 0..2 {
            self.tell_cores(|| Notice::Drain);
            (0..self.core_count()).for_each(|_| _ = self.outcome());
        }
    }

    /// Removes all keys and libraries, before others are loaded.
    fn empty_all(&self) {
        let mut commands = Vec::new();
        hawker_resp::encode_request(&mut commands, ["FLUSHALL"]);
        hawker_resp::encode_request(&mut commands, ["FUNCTION", "FLUSH"]);
        self.post().notify(0, Notice::Replay(commands));
        _ = self.outcome();
    }

    /// Runs something long, and gives the keeper its result.
    fn spawn(self: &Arc<Self>, lane: Lane, work: impl FnOnce(&Store) -> Input + Send + 'static) {
        let store = self.clone();
        self.runners.get().expect("the store has started")[lane as usize].run(move || {
            store.tell_keeper(work(&store));
            // Only this thread can give back the pages that a snapshot or a load has left with it.
            if matches!(lane, Lane::Job) {
                allocator::purge();
            }
        });
    }
}
