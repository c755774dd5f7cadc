//! The thread that decides when to save, rewrite, load and stop. One snapshot or load runs at a time.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use hawker_config::Config;
use hawker_engine::Restrictions;
use hawker_engine::store::{Notice, Refusal, Requester, SnapshotOrder, SnapshotPiece, StoreRequest, ToStore};
use hawker_keyspace::DbIndex;
use hawker_persist::aof::Part;

use super::append::LogFolder;
use super::log::Log;
use super::replication::{Line, News, Replication};
use super::snapshot::{self, Pieces};
use super::{Callbacks, Store, load};
use crate::files;

const CHORE_PERIOD: Duration = Duration::from_millis(200);
/// How long after a failure an automatic snapshot or rewrite is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(5);
/// How long writes for replicas are left to gather, so that the cores need not wake this thread for each.
const FEED_PAUSE: Duration = Duration::from_micros(200);

pub enum Input {
    Engine(ToStore),
    /// From a signal.
    Request(StoreRequest),
    Configure(Arc<Config>),
    Synced(Result<(), String>),
    Primary(Arc<Line>, News),
    /// A primary's snapshot is in place. [`Input::Finished`] follows.
    Replaced(Result<DbIndex, String>),
    /// The running job's thread has ended.
    Finished(Result<Option<LogFolder>, String>),
    Close(mpsc::Sender<()>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Job {
    Save,
    Rewrite,
    /// `is_first` if the server is starting.
    Load {
        from_log: bool,
        is_first: bool,
    },
    /// Hold back all commands, and wait for those in flight.
    Quiesce(Restrictions),
    /// Send a snapshot to replicas.
    Transfer,
    /// Load the one that the primary has sent.
    Replace,
    AwaitReplicas,
    /// Let the clients in.
    Open,
    Stop,
}

/// Jobs that run one after the other until one fails.
struct Plan {
    jobs: VecDeque<Job>,
    requester: Option<Requester>,
    despite_errors: bool,
}

struct Running {
    job: Job,
    plan: Plan,
    /// Where the shards' pieces go, and the file that they make, if any.
    pieces: Option<mpsc::Sender<SnapshotPiece>>,
    snapshot: Option<Snapshot>,
    result: Option<Result<Option<LogFolder>, String>>,
}

struct Snapshot {
    path: PathBuf,
    base: Option<Part>,
    changes: u64,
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
            waiting: VecDeque::new(),
            changes,
            disk_failure: None,
        }
    }

    pub fn run(mut self, inbox: &mpsc::Receiver<Input>) {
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
            Input::Synced(result) => self.log.note_sync(result),
            Input::Finished(result) => self.running.as_mut().expect("a job was running").result = Some(result),
            Input::Engine(ToStore::Done(_)) | Input::Close(_) => unreachable!("these are taken elsewhere"),
        }
    }

    fn plan(&mut self, jobs: impl IntoIterator<Item = Job>, requester: Option<Requester>) {
        self.waiting.push_back(Plan { jobs: jobs.into_iter().collect(), requester, despite_errors: false });
    }

    fn answer(&self, requester: Option<Requester>, answer: Result<&'static str, Refusal>) {
        if let Some(requester) = requester {
            self.store.post().notify(requester.core().index(), Notice::Answer(requester, answer));
        }
    }

    fn is_planned(&self, job: Job) -> bool {
        self.waiting.iter().any(|plan| plan.jobs.contains(&job))
    }

    fn consider(&mut self, request: StoreRequest, requester: Option<Requester>) {
        let running = self.running.as_ref().map(|running| running.job);
        let reload = |from_log| [Job::Load { from_log, is_first: false }, Job::Open];
        let quiesce = [Job::Quiesce(Restrictions::LOADING)].into_iter();
        let (job, answer) = match (request, running) {
            (StoreRequest::Save | StoreRequest::SaveInBackground { .. }, Some(Job::Save)) => {
                (None, Err(Refusal::IsSaving))
            }
            (StoreRequest::Save, _) => return self.plan([Job::Save], requester),
            (StoreRequest::SaveInBackground { .. }, None) => (Some(Job::Save), Ok("Background saving started")),
            (StoreRequest::SaveInBackground { may_wait: true }, _) => {
                (Some(Job::Save), Ok("Background saving scheduled"))
            }
            (StoreRequest::SaveInBackground { .. }, _) => (None, Err(Refusal::MustSchedule)),
            (StoreRequest::RewriteLog, Some(Job::Rewrite)) => (None, Err(Refusal::IsRewriting)),
            (StoreRequest::RewriteLog, None) => {
                (Some(Job::Rewrite), Ok("Background append only file rewriting started"))
            }
            (StoreRequest::RewriteLog, _) => {
                (Some(Job::Rewrite), Ok("Background append only file rewriting scheduled"))
            }
            (StoreRequest::Reload { saves_first }, _) => {
                // Data from a file of another time is not what the log says.
                let rewrite = (!saves_first && self.log.is_on()).then_some(Job::Rewrite);
                return self.plan(
                    quiesce.chain(saves_first.then_some(Job::Save)).chain(reload(false)).chain(rewrite),
                    requester,
                );
            }
            (StoreRequest::ReloadLog, _) => return self.plan(quiesce.chain(reload(true)), requester),
            // Half-loaded data must not replace the files.
            (StoreRequest::ShutDown { .. }, _) if self.on_ready.is_some() => return (self.stop)(),
            (StoreRequest::ShutDown { saves, despite_errors, skips_replicas }, _) => {
                self.replication.abandon_transfers();
                let save = saves.unwrap_or(!self.config.save.is_empty()).then_some(Job::Save);
                let jobs = [Job::Quiesce(Restrictions::SHUTTING_DOWN)]
                    .into_iter()
                    .chain((!skips_replicas).then_some(Job::AwaitReplicas))
                    .chain(save)
                    .chain([Job::Stop])
                    .collect();
                return self.waiting.push_front(Plan { jobs, requester, despite_errors });
            }
        };
        if let Some(job) = job.filter(|&job| !self.is_planned(job)) {
            self.plan([job], None);
        }
        // INFO must show the job by the time the client is answered.
        self.advance();
        self.answer(requester, answer);
    }

    fn has_chores(&self) -> bool {
        let has_unsaved =
            !self.config.save.is_empty() && self.changes.iter().sum::<u64>() > self.store.status().saved_changes;
        has_unsaved
            || self.log.has_chores()
            || (self.config.appendonly && !self.log.is_on())
            || self.disk_failure.is_some()
    }

    fn plan_due_jobs(&mut self) {
        if self.replication.has_snapshot_to_load() {
            self.plan([Job::Quiesce(Restrictions::LOADING), Job::Replace, Job::Open], None);
        } else if let Some(job) = self.replication.wants_snapshot().then_some(Job::Transfer).or_else(|| self.due_job())
        {
            self.plan([job], None);
        }
    }

    /// The job that the settings call for now.
    fn due_job(&self) -> Option<Job> {
        let (config, status) = (&self.config, self.store.status());
        let has_paused = |failure: &Option<(Instant, String)>| {
            failure.as_ref().is_none_or(|(when, _)| when.elapsed() >= RETRY_PAUSE)
        };
        let has_grown = status.log_bytes.is_some_and(|(all, base)| {
            config.auto_aof_rewrite_percentage > 0
                && all > config.auto_aof_rewrite_min_size
                && all * 100 / base.max(1) >= 100 + config.auto_aof_rewrite_percentage
        });
        let changes = self.changes.iter().sum::<u64>().saturating_sub(status.saved_changes);
        let seconds = status.last_save.elapsed().unwrap_or_default().as_secs();
        let is_save_due = config.save.iter().any(|point| changes >= point.changes.max(1) && seconds >= point.seconds)
            || (!config.save.is_empty() && status.saves.failure.is_some());
        if config.appendonly
            && (has_grown || !self.log.is_on() || self.log.may_have_hole())
            && has_paused(&status.rewrites.failure)
        {
            Some(Job::Rewrite)
        } else {
            (is_save_due && has_paused(&status.saves.failure)).then_some(Job::Save)
        }
    }

    /// Ends the running job if it is done, and starts the next.
    fn advance(&mut self) {
        loop {
            if let Some(running) = self.running.as_mut().filter(|running| running.job == Job::AwaitReplicas) {
                running.result = (!self.replication.holds_up_shutdown()).then_some(Ok(None));
            }
            if let Some(done) = self.running.take_if(|running| running.result.is_some() && !self.log.is_before_cut()) {
                self.conclude(done);
            }
            if self.running.is_some() {
                break;
            }
            if self.waiting.is_empty() {
                self.plan_due_jobs();
            }
            let Some(mut plan) = self.waiting.pop_front() else { break };
            match plan.jobs.pop_front() {
                Some(job) => {
                    let mut running = Running { job, plan, pieces: None, snapshot: None, result: None };
                    if let Err(reason) = self.begin(&mut running) {
                        running.result = Some(Err(reason));
                    }
                    self.running = Some(running);
                }
                None => self.answer(plan.requester, Ok("OK")),
            }
        }
        self.store.status().rewrites.is_scheduled = self.is_planned(Job::Rewrite);
        self.report_disk();
    }

    fn begin(&mut self, running: &mut Running) -> Result<(), String> {
        let config = self.config.clone();
        match running.job {
            Job::Save => {
                self.store.status().saves.started = Some(Instant::now());
                self.begin_snapshot(running, config.dir.join(&config.dbfilename), None);
            }
            Job::Rewrite => {
                self.store.status().rewrites.started = Some(Instant::now());
                let (base, path) = self.log.begin_rewrite(&config)?;
                self.begin_snapshot(running, path, Some(base));
            }
            Job::Load { from_log, is_first } => self.store.spawn("load", move |store| {
                if !is_first {
                    store.empty_all();
                }
                Input::Finished(load::load(store, &config, from_log))
            }),
            Job::Quiesce(restrictions) => {
                self.is_quiet = true;
                self.store.spawn("drain", move |store| {
                    store.restrict(restrictions, true);
                    store.drain();
                    Input::Finished(Ok(None))
                });
            }
            Job::Transfer => running.pieces = Some(self.replication.begin_transfer()),
            Job::Replace => match self.replication.begin_load() {
                Some(file) => {
                    // The files keep the old data, whole, until a rewrite has replaced it.
                    self.log.turn_off();
                    self.store.spawn("load", move |store| {
                        store.tell_keeper(Input::Replaced(load::replace_all(store, &config, file)));
                        Input::Finished(Ok(None))
                    });
                }
                None => running.result = Some(Ok(None)),
            },
            Job::AwaitReplicas => self.replication.await_replicas(&self.log),
            Job::Open => {
                self.is_quiet = false;
                self.store.restrict(Restrictions::LOADING, false);
                self.on_ready.take().into_iter().for_each(|on_ready| on_ready());
                self.replaced.take().into_iter().for_each(|result| self.replication.end_load(result));
                running.result = Some(Ok(None));
            }
            // It runs until the process ends.
            Job::Stop => (self.stop)(),
        }
        Ok(())
    }

    fn begin_snapshot(&self, running: &mut Running, path: PathBuf, base: Option<Part>) {
        let order =
            Arc::new(SnapshotOrder { starts_logging: base.is_some() && self.log.is_on(), ..SnapshotOrder::default() });
        self.store.post().notify(0, Notice::Snapshot(order.clone()));
        let ((pieces, receiver), config, target, is_log_base) =
            (mpsc::channel(), self.config.clone(), path.clone(), base.is_some());
        self.store.spawn("save", move |_| {
            let pieces = Pieces { receiver, order: &order, unfinished_shards: config.threads, skips_keys: false };
            Input::Finished(snapshot::save(&target, pieces, &config, is_log_base).map(|()| None))
        });
        (running.pieces, running.snapshot) = (Some(pieces), Some(Snapshot { path, base, changes: 0 }));
    }

    fn conclude(&mut self, Running { job, mut plan, snapshot, result, .. }: Running) {
        let (folder, mut result) = match result.expect("the job is done") {
            Ok(folder) => (folder, Ok(())),
            Err(reason) => (None, Err(reason)),
        };
        match (job, snapshot) {
            (Job::Save, Some(snapshot)) => {
                let mut status = self.store.status();
                status.saves.finish(&result);
                if result.is_ok() {
                    tracing::info!("DB saved on disk: {:?}", snapshot.path);
                    (status.last_save, status.saved_changes) = (SystemTime::now(), snapshot.changes);
                }
            }
            (Job::Rewrite, snapshot) => {
                if let Some(base) = snapshot.and_then(|snapshot| snapshot.base) {
                    result =
                        self.log.end_rewrite(base, result).inspect(|()| tracing::info!("Rewrote the append-only file"));
                }
                self.store.status().rewrites.finish(&result);
            }
            (Job::Load { is_first: true, from_log: true }, _) if result.is_ok() => match folder {
                Some(folder) => result = self.log.resume(folder),
                None => plan.jobs.push_front(Job::Rewrite),
            },
            (Job::Transfer, _) => self.replication.end_transfer(),
            (Job::Replace, _) if matches!(self.replaced, Some(Ok(_))) && !self.config.save.is_empty() => {
                plan.jobs.push_back(Job::Save);
            }
            _ => {}
        }
        match result {
            Err(reason) if !plan.despite_errors => self.abandon(job, &plan, reason),
            _ => self.waiting.push_front(plan),
        }
    }

    fn abandon(&mut self, job: Job, plan: &Plan, reason: String) {
        let doing = match job {
            Job::Save => "save",
            Job::Rewrite => "rewrite",
            _ => "load",
        };
        // With half of the data, any save would destroy the rest.
        if self.on_ready.is_some() || matches!(job, Job::Load { .. }) {
            let error =
                if doing == "load" { crate::StartError::Load(reason) } else { crate::StartError::Write(reason) };
            error.log_if(!self.config.logfile.is_empty());
            error.print();
            std::process::exit(1);
        }
        tracing::warn!("Cannot {doing} {reason}");
        self.store.restrict(Restrictions::LOADING | Restrictions::SHUTTING_DOWN, false);
        self.is_quiet = false;
        let is_shutdown = plan.jobs.contains(&Job::Stop);
        if is_shutdown {
            tracing::warn!("Not shutting down, since that would lose data. SHUTDOWN NOSAVE stops the server anyway");
        }
        self.answer(
            plan.requester,
            Err(if is_shutdown {
                Refusal::CannotShutDown
            } else {
                Refusal::Failed(format!("cannot {doing} {reason}"))
            }),
        );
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
    }
}
