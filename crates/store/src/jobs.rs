//! Running the jobs of the plans, one at a time.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hawker_config::Config;
use hawker_engine::Restrictions;
use hawker_engine::store::{Notice, Refusal, Requester, SnapshotOrder, SnapshotPiece, StoreRequest};
use hawker_keyspace::DbIndex;
use hawker_persist::aof::Part;
use hawker_persist::rdb::Recipient;

use crate::handle::StoreHandle;
use crate::host::Fatal;
use crate::input::{JobOutput, LoadError};
use crate::load;
use crate::log::EffectLog;
use crate::mailbox::Mailbox;
use crate::plans::{Answer, Job, Plan, Plans, due_job};
use crate::replication::Replication;
use crate::snapshot::{self, Pieces};

/// What the jobs work on.
pub struct Parts {
    pub store: Arc<StoreHandle>,
    pub config: Arc<Config>,
    pub log: EffectLog,
    pub replication: Replication,
    /// By shard, since the start.
    pub changes: Vec<u64>,
}

struct Running {
    job: Job,
    plan: Plan,
    /// Where the shards' pieces go, and the file that they make, if any.
    pieces: Option<Arc<Mailbox<SnapshotPiece>>>,
    file: Option<SnapshotFile>,
    result: Option<Result<JobOutput, String>>,
}

struct SnapshotFile {
    path: PathBuf,
    base: Option<Part>,
    changes: u64,
    order: Arc<SnapshotOrder>,
}

pub struct Jobs {
    plans: Plans,
    running: Option<Running>,
    /// Clients have yet to be let in for the first time.
    is_starting: bool,
    /// Commands are held back, and so are the primary's.
    pub is_quiet: bool,
    /// How the load of a primary's snapshot went, until the clients are let in.
    replaced: Option<Result<DbIndex, LoadError>>,
}

impl Jobs {
    /// The first loads the data.
    pub fn new(config: &Config) -> Jobs {
        let mut plans = Plans::default();
        plans.add([Job::Load { from_log: config.appendonly, is_first: true }, Job::Open], None);
        Jobs { plans, running: None, is_starting: true, is_quiet: true, replaced: None }
    }

    /// The file that a snapshot is being written for.
    pub fn snapshot_path(&self) -> Option<&PathBuf> {
        self.running.as_ref()?.file.as_ref().map(|file| &file.path)
    }

    pub fn take_piece(&mut self, piece: SnapshotPiece, log: &mut EffectLog) {
        let Running { file, pieces, .. } = self.running.as_mut().expect("a snapshot was ordered");
        if let SnapshotPiece::Begin(start) = &piece {
            file.iter_mut().for_each(|file| file.changes += start.changes);
            log.note_cut(start.cut);
        }
        pieces.as_ref().expect("the running job takes a snapshot").send(piece);
    }

    pub fn take_result(&mut self, result: Result<JobOutput, String>) {
        self.running.as_mut().expect("a job was running").result = Some(result);
    }

    pub fn take_request(
        &mut self,
        request: StoreRequest,
        requester: Option<Requester>,
        parts: &mut Parts,
    ) -> Result<(), Fatal> {
        if matches!(request, StoreRequest::ShutDown { .. }) {
            if self.is_starting {
                // Half-loaded data must not replace the files.
                parts.store.host.shut_down();
                return Ok(());
            }
            tracing::info!("Preparing to shut down");
            parts.replication.abandon_transfers();
        }
        if let (StoreRequest::CancelSave, Some(Running { job: Job::Save, plan, file: Some(file), result: None, .. })) =
            (request, &self.running)
            && plan.is_only_in_background(&[])
        {
            file.order.is_cancelled.store(true, Relaxed);
            send_answer(&parts.store, requester, Ok("Background saving cancelled"));
            return Ok(());
        }
        let running = self.running.as_ref().map(|running| running.job);
        if let Some(answer) = self.plans.add_for(request, requester, running, &parts.config, &parts.log) {
            // INFO must show the job by the time the client is answered.
            self.advance(parts)?;
            send_answer(&parts.store, requester, answer);
        }
        Ok(())
    }

    /// Ends the running job if it is done, and starts the next.
    pub fn advance(&mut self, parts: &mut Parts) -> Result<(), Fatal> {
        loop {
            if let Some(running) = self.running.as_mut().filter(|running| running.job == Job::AwaitReplicas) {
                running.result = (!parts.replication.holds_up_shutdown()).then_some(Ok(JobOutput::Nothing));
            }
            if let Some(done) = self.running.take_if(|running| running.result.is_some() && !parts.log.is_before_cut()) {
                self.conclude(done, parts)?;
            }
            if self.running.is_some() {
                break;
            }
            if self.plans.waiting.is_empty() {
                let due = due_job(&parts.store, &parts.config, &parts.log, parts.changes.iter().sum());
                self.plans.add_due(due, &parts.replication);
            }
            let Some(mut plan) = self.plans.waiting.pop_front() else { break };
            match plan.jobs.pop_front() {
                Some(job) => {
                    let mut running = Running { job, plan, pieces: None, file: None, result: None };
                    running.result = self.begin(&mut running, parts);
                    self.running = Some(running);
                }
                None => send_answer(&parts.store, plan.requester, Ok("OK")),
            }
        }
        if !parts.config.appendonly {
            parts.log.release_claim();
        }
        parts.store.status().rewrites.is_scheduled = self.plans.include(Job::Rewrite);
        Ok(())
    }

    /// Gives the job's result, unless that comes later.
    fn begin(&mut self, running: &mut Running, parts: &mut Parts) -> Option<Result<JobOutput, String>> {
        const DONE: Option<Result<JobOutput, String>> = Some(Ok(JobOutput::Nothing));
        let (store, config) = (parts.store.clone(), parts.config.clone());
        match running.job {
            Job::Save => {
                store.status().saves.started = Some(store.now());
                begin_snapshot(running, config.dir.join(&config.dbfilename), None, parts);
            }
            Job::Rewrite => {
                store.status().rewrites.started = Some(store.now());
                match parts.log.begin_rewrite(&config) {
                    Ok((base, path)) => begin_snapshot(running, path, Some(base), parts),
                    Err(reason) => return Some(Err(reason)),
                }
            }
            Job::Load { from_log, is_first } => {
                let is_replicated = parts.replication.shares_data();
                parts.store.spawn_job(async move {
                    if !is_first {
                        store.empty_all().await;
                    }
                    let (folder, position) = load::load(&store, &config, from_log, is_replicated).await?;
                    Ok(JobOutput::Loaded(folder, position))
                });
            }
            Job::Quiesce(restrictions) => {
                self.is_quiet = true;
                parts.store.spawn_job(async move {
                    store.restrict(restrictions, true);
                    store.drain().await;
                    Ok(JobOutput::Nothing)
                });
            }
            Job::Transfer => running.pieces = Some(parts.replication.begin_transfer()),
            Job::Check => {
                let Some(file) = parts.replication.begin_check() else { return DONE };
                let check = async move { Ok(JobOutput::Checked(load::check_snapshot(&store, &config, file).await)) };
                parts.store.spawn_job(check);
            }
            Job::Replace => {
                let Some(file) = parts.replication.begin_load() else { return DONE };
                // The files keep the old data, whole, until a rewrite has replaced it.
                parts.log.turn_off();
                let replace = async move { Ok(JobOutput::Replaced(load::replace_all(&store, &config, file).await)) };
                parts.store.spawn_job(replace);
            }
            Job::AwaitReplicas => parts.replication.await_replicas(&parts.log),
            Job::RepairLog => {
                if config.appendonly && !parts.log.is_whole() {
                    running.plan.jobs.push_front(Job::Rewrite);
                }
                return DONE;
            }
            Job::Open => {
                self.is_quiet = false;
                store.restrict(Restrictions::LOADING, false);
                if std::mem::take(&mut self.is_starting) {
                    store.host.report_ready();
                }
                self.replaced.take().into_iter().for_each(|result| parts.replication.end_load(result));
                return DONE;
            }
            // It runs until the process ends.
            Job::Stop => store.host.shut_down(),
        }
        None
    }

    fn conclude(
        &mut self,
        Running { job, mut plan, file, result, .. }: Running,
        parts: &mut Parts,
    ) -> Result<(), Fatal> {
        let (output, mut result) = match result.expect("the job is done") {
            Ok(output) => (output, Ok(())),
            Err(reason) => (JobOutput::Nothing, Err(reason)),
        };
        let Parts { store, config, log, replication, .. } = parts;
        match (job, output) {
            (Job::Save, _) => {
                let (file, mut status) = (file.expect("a save has its file"), store.status());
                if result.is_err() && file.order.is_cancelled.load(Relaxed) {
                    tracing::info!("Background saving cancelled");
                    status.saves.started = None;
                    return Ok(());
                }
                status.saves.finish(&result, store.now());
                if result.is_ok() {
                    tracing::info!("DB saved on disk: {:?}", file.path);
                    (status.last_save, status.saved_changes) = (store.host.unix_time(), file.changes);
                }
            }
            (Job::Rewrite, _) => {
                if let Some(base) = file.and_then(|file| file.base) {
                    result = log.end_rewrite(base, result).inspect(|()| tracing::info!("Rewrote the append-only file"));
                }
                store.status().rewrites.finish(&result, store.now());
            }
            (Job::Load { is_first: true, from_log }, JobOutput::Loaded(folder, position)) => {
                replication.start_at(position);
                match folder {
                    Some(folder) if folder.may_have_hole(store.disk()) => {
                        tracing::warn!(
                            "A sync of the append-only file has failed before this start, so it is rewritten"
                        );
                        plan.jobs.push_front(Job::Rewrite);
                    }
                    Some(folder) => result = log.resume(folder),
                    None if from_log => plan.jobs.push_front(Job::Rewrite),
                    None => {}
                }
            }
            (Job::Transfer, _) => replication.end_transfer(),
            (_, JobOutput::Checked(checked)) => replication.end_check(checked),
            (_, JobOutput::Replaced(replaced)) => {
                if replaced.is_ok() && !config.save.is_empty() {
                    plan.jobs.push_back(Job::Save);
                }
                self.replaced = Some(replaced);
            }
            _ => {}
        }
        match result {
            Err(reason) if !plan.despite_errors => return self.abandon(job, &plan, reason, store),
            _ => self.plans.waiting.push_front(plan),
        }
        Ok(())
    }

    fn abandon(&mut self, job: Job, plan: &Plan, reason: String, store: &StoreHandle) -> Result<(), Fatal> {
        let doing = match job {
            Job::Save => "save",
            Job::Rewrite if self.is_starting => return Err(Fatal::CannotStartLog(reason)),
            Job::Rewrite => "rewrite",
            _ => return Err(Fatal::CannotLoad(reason)),
        };
        tracing::warn!("Cannot {doing} {reason}");
        store.restrict(Restrictions::LOADING | Restrictions::SHUTTING_DOWN, false);
        self.is_quiet = false;
        let refusal = if plan.jobs.contains(&Job::Stop) {
            tracing::warn!("Not shutting down, since that would lose data. SHUTDOWN NOSAVE stops the server anyway");
            Refusal::CannotShutDown
        } else {
            Refusal::Failed(format!("cannot {doing} {reason}"))
        };
        send_answer(store, plan.requester, Err(refusal));
        Ok(())
    }
}

fn begin_snapshot(running: &mut Running, path: PathBuf, base: Option<Part>, parts: &mut Parts) {
    let order =
        Arc::new(SnapshotOrder { starts_logging: base.is_some() && parts.log.is_on(), ..SnapshotOrder::default() });
    parts.store.host.notify(0, Notice::Snapshot(order.clone()));
    let (store, config, target) = (parts.store.clone(), parts.config.clone(), path.clone());
    let mailbox = running.pieces.insert(Arc::default()).clone();
    let mut fields = vec![("aof-base", u8::from(base.is_some()).to_string())];
    let is_last = base.is_none() && running.plan.jobs.contains(&Job::Stop);
    let position = is_last.then(|| parts.replication.locate_last_snapshot(&mut parts.log));
    let file = SnapshotFile { path, base, changes: 0, order: order.clone() };
    parts.store.spawn_job(async move {
        if let Some(position) = position {
            fields.extend(position.receive().await);
        }
        let pieces =
            Pieces { mailbox, order, unfinished_shards: config.threads, skips_keys: false, asker: Recipient::Anyone };
        snapshot::save(&*store.host, &target, pieces, &config, &fields).await.map(|()| JobOutput::Nothing)
    });
    running.file = Some(file);
}

fn send_answer(store: &StoreHandle, requester: Option<Requester>, answer: Answer) {
    if let Some(requester) = requester {
        store.host.notify(requester.core().index(), Notice::Answer(requester, answer));
    }
}
