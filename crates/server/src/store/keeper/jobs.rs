//! Beginning and ending the jobs of a plan.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Instant, SystemTime};

use hawker_engine::Restrictions;
use hawker_engine::store::{Notice, Refusal, SnapshotOrder, SnapshotPiece};
use hawker_persist::aof::Part;

use super::plans::{Job, Plan};
use super::{Input, Keeper};
use crate::store::append::LogFolder;
use crate::store::snapshot::{self, Pieces};
use crate::store::{Lane, load};

pub struct Running {
    pub job: Job,
    plan: Plan,
    /// Where the shards' pieces go, and the file that they make, if any.
    pub pieces: Option<mpsc::Sender<SnapshotPiece>>,
    pub snapshot: Option<Snapshot>,
    pub result: Option<Result<Option<LogFolder>, String>>,
}

pub struct Snapshot {
    pub path: PathBuf,
    base: Option<Part>,
    pub changes: u64,
}

impl Keeper {
    /// Ends the running job if it is done, and starts the next.
    pub(super) fn advance(&mut self) {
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
        if !self.config.appendonly {
            self.log.release_claim();
        }
        self.store.status().rewrites.is_scheduled = self.is_planned(Job::Rewrite);
        self.report_disk();
    }

    fn begin(&mut self, running: &mut Running) -> Result<(), String> {
        let (config, is_replicated) = (self.config.clone(), self.replication.shares_data());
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
            Job::Load { from_log, is_first } => self.store.spawn(Lane::Job, move |store| {
                if !is_first {
                    store.empty_all();
                }
                Input::Finished(load::load(store, &config, from_log, is_replicated).map(|(folder, position)| {
                    if is_first {
                        store.tell_keeper(Input::StartsAt(position));
                    }
                    folder
                }))
            }),
            Job::Quiesce(restrictions) => {
                self.is_quiet = true;
                self.store.spawn(Lane::Job, move |store| {
                    store.restrict(restrictions, true);
                    store.drain();
                    Input::Finished(Ok(None))
                });
            }
            Job::Transfer => running.pieces = Some(self.replication.begin_transfer()),
            Job::Check => match self.replication.begin_check() {
                Some(file) => self.store.spawn(Lane::Job, move |store| {
                    store.tell_keeper(Input::Checked(load::check_snapshot(store, &config, &file)));
                    Input::Finished(Ok(None))
                }),
                None => running.result = Some(Ok(None)),
            },
            Job::Replace => match self.replication.begin_load() {
                Some(file) => {
                    // The files keep the old data, whole, until a rewrite has replaced it.
                    self.log.turn_off();
                    self.store.spawn(Lane::Job, move |store| {
                        store.tell_keeper(Input::Replaced(load::replace_all(store, &config, &file)));
                        Input::Finished(Ok(None))
                    });
                }
                None => running.result = Some(Ok(None)),
            },
            Job::AwaitReplicas => self.replication.await_replicas(&self.log),
            Job::MendLog => {
                if config.appendonly && !self.log.is_whole() {
                    running.plan.jobs.push_front(Job::Rewrite);
                }
                running.result = Some(Ok(None));
            }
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

    fn begin_snapshot(&mut self, running: &mut Running, path: PathBuf, base: Option<Part>) {
        let order =
            Arc::new(SnapshotOrder { starts_logging: base.is_some() && self.log.is_on(), ..SnapshotOrder::default() });
        self.store.post().notify(0, Notice::Snapshot(order.clone()));
        let ((pieces, receiver), config, target) = (mpsc::channel(), self.config.clone(), path.clone());
        let mut fields = vec![("aof-base", u8::from(base.is_some()).to_string())];
        let is_last = base.is_none() && running.plan.jobs.contains(&Job::Stop);
        let position = is_last.then(|| self.replication.locate_last_snapshot(&mut self.log));
        self.store.spawn(Lane::Job, move |_| {
            fields.extend(position.into_iter().flatten().flatten());
            let pieces = Pieces { receiver, order: &order, unfinished_shards: config.threads, skips_keys: false };
            Input::Finished(snapshot::save(&target, pieces, &config, &fields).map(|()| None))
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
            self.refuse_to_start(error);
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
}
