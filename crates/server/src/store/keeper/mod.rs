//! The thread that writes the log and runs the store's jobs. One snapshot or load runs at a time.

mod jobs;
mod plans;

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use hawker_config::Config;
use hawker_engine::store::{Notice, Refusal, Requester, SnapshotPiece, StoreRequest, ToStore};
use hawker_keyspace::DbIndex;
use jobs::Running;
use plans::{Job, Plan};

use super::append::LogFolder;
use super::log::Log;
use super::replication::{Line, News, Position, Replication};
use super::{Callbacks, Store, load};
use crate::files;

const CHORE_PERIOD: Duration = Duration::from_millis(200);
/// How long writes for replicas are left to gather, so that the cores need not wake this thread for each.
const FEED_PAUSE: Duration = Duration::from_micros(200);

pub enum Input {
    Engine(ToStore),
    /// From a signal.
    Request(StoreRequest),
    Configure(Arc<Config>),
    /// A sync of the log has ended, which was for so many of its bytes.
    Synced(u64, Result<(), String>),
    Primary(Arc<Line>, News),
    /// The data that the server starts with has this place in a stream.
    StartsAt(Position),
    /// Whether a primary's snapshot can be loaded. [`Input::Finished`] follows.
    Checked(Result<(), load::Failure>),
    /// A primary's snapshot is in place. [`Input::Finished`] follows.
    Replaced(Result<DbIndex, String>),
    /// The running job's thread has ended.
    Finished(Result<Option<LogFolder>, String>),
    Close(mpsc::Sender<()>),
}

pub struct Keeper {
    store: Arc<Store>,
    config: Arc<Config>,
    on_ready: Option<Box<dyn FnOnce() + Send>>,
    stop: Box<dyn Fn() + Send>,
    log: Log,
    replication: Replication,
    /// Commands are held back, and so are the primary's.
    is_quiet: bool,
    replaced: Option<Result<DbIndex, String>>,
    running: Option<Running>,
    /// The last job that came due was a resync's, so a save or a rewrite that is due goes first.
    has_just_resynced: bool,
    waiting: VecDeque<Plan>,
    /// By shard, since the start.
    changes: Vec<u64>,
    /// What the cores have been told about the disk.
    disk_failure: Option<Arc<str>>,
}

impl Keeper {
    pub fn new(store: Arc<Store>, config: Arc<Config>, Callbacks { on_ready, stop }: Callbacks) -> Keeper {
        let (log, changes) = (Log::new(store.clone()), vec![0; config.threads]);
        Keeper {
            replication: Replication::new(store.clone(), config.clone()),
            is_quiet: true,
            replaced: None,
            store,
            config,
            on_ready: Some(on_ready),
            stop,
            log,
            running: None,
            has_just_resynced: false,
            waiting: VecDeque::new(),
            changes,
            disk_failure: None,
        }
    }

    pub fn run(mut self, inbox: &mpsc::Receiver<Input>) {
        if self.config.appendonly
            && let Err(reason) = self.log.claim(&self.config)
        {
            self.refuse_to_start(crate::StartError::LogInUse(reason));
        }
        self.plan([Job::Load { from_log: self.config.appendonly, is_first: true }, Job::Open], None);
        loop {
            self.advance();
            let wait = if self.has_chores() { CHORE_PERIOD } else { Duration::MAX };
            let wait = wait.min(self.replication.patience());
            // All that has come is written and synced together.
            for input in inbox.recv_timeout(wait).into_iter().chain(inbox.try_iter().take(1000)) {
                match input {
                    Input::Close(_done) => return self.close(),
                    input => self.take(input),
                }
            }
            let is_saving = self.running.as_ref().is_some_and(|running| running.snapshot.is_some());
            self.log.flush(&self.config, !(is_saving && self.config.no_appendfsync_on_rewrite));
            if self.replication.work(&mut self.log, !self.is_quiet) && !self.log.is_on() {
                std::thread::sleep(FEED_PAUSE);
            }
        }
    }

    fn refuse_to_start(&self, error: crate::StartError) -> ! {
        error.log_if(!self.config.logfile.is_empty());
        error.print();
        std::process::exit(1);
    }

    fn close(&mut self) {
        self.log.flush(&self.config, false);
        self.log.sync_now();
        if let Some(snapshot) = self.running.as_ref().and_then(|running| running.snapshot.as_ref()) {
            _ = std::fs::remove_file(files::draft_of(&snapshot.path));
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Engine(ToStore::Log(chunk)) => self.log.add(chunk),
            Input::Engine(ToStore::Changes(shard, changes)) => self.changes[shard.index()] = changes,
            Input::Engine(ToStore::Snapshot(piece)) => {
                let Running { snapshot, pieces, .. } = self.running.as_mut().expect("a snapshot was ordered");
                if let SnapshotPiece::Begin(start) = &piece {
                    snapshot.iter_mut().for_each(|snapshot| snapshot.changes += start.changes);
                    self.log.note_cut(start.cut);
                }
                pieces.as_ref().and_then(|pieces| pieces.send(piece).ok()).expect("the writer takes every piece");
            }
            Input::Engine(ToStore::Replication(event)) => self.replication.take(event, &self.log),
            Input::Primary(line, news) => self.replication.take_news(&line, news),
            Input::StartsAt(position) => self.replication.start_at(position),
            Input::Checked(result) => self.replication.end_check(result),
            Input::Replaced(result) => self.replaced = Some(result),
            Input::Engine(ToStore::Request(request, requester)) => self.consider(request, Some(requester)),
            Input::Request(request) => self.consider(request, None),
            Input::Configure(config) => {
                if self.config.appendonly && !config.appendonly {
                    self.log.turn_off();
                    self.store.post().notify(0, Notice::StopLogging);
                }
                self.config = Arc::new(Config {
                    dir: std::path::absolute(&config.dir).unwrap_or(config.dir.clone()),
                    ..Config::clone(&config)
                });
                self.replication.reconfigure(self.config.clone());
            }
            Input::Synced(bytes, result) => self.log.end_background_sync(bytes, result),
            Input::Finished(result) => self.running.as_mut().expect("a job was running").result = Some(result),
            Input::Engine(ToStore::Done(_) | ToStore::ReplayFailed(_)) | Input::Close(_) => {
                unreachable!("these are taken elsewhere")
            }
        }
    }

    fn answer(&self, requester: Option<Requester>, answer: Result<&'static str, Refusal>) {
        if let Some(requester) = requester {
            self.store.post().notify(requester.core().index(), Notice::Answer(requester, answer));
        }
    }

    /// Has the cores refuse writes for as long as the disk fails.
    fn report_disk(&mut self) {
        let mut status = self.store.status();
        let save_failure = status
            .saves
            .failure
            .as_ref()
            .filter(|_| self.config.stop_writes_on_bgsave_error && !self.config.save.is_empty());
        let failure: Option<Arc<str>> = match (self.log.failure(), save_failure) {
            (Some(reason), _) => Some(format!("Errors writing to the AOF file: {reason}").into()),
            (None, Some((_, reason))) => Some(format!("Redis is configured to save RDB snapshots, but it's currently unable to persist to disk: {reason}. Writes are refused, as stop-writes-on-bgsave-error asks.").into()),
            (None, None) => None,
        };
        if failure != self.disk_failure {
            tracing::warn!("{}", failure.as_deref().unwrap_or("The disk works again, and writes are taken"));
            self.store.tell_cores(|| Notice::DiskFailure(failure.clone()));
            self.disk_failure = failure;
        }
        status.log_failure = self.log.failure().cloned();
        (status.unwritten_bytes, status.is_syncing) = (self.log.unwritten_bytes(), self.log.is_syncing());
    }
}
