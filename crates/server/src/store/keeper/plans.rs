//! Deciding which jobs a request, or the settings, call for.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hawker_engine::Restrictions;
use hawker_engine::store::{Refusal, Requester, StoreRequest};

use super::Keeper;
use crate::store::replication::Download;

/// How long after a failure an automatic snapshot or rewrite is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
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
    /// Read through the one that the primary has sent, while the old data is still served.
    Check,
    /// Load it.
    Replace,
    AwaitReplicas,
    /// Rewrite the log if it lacks writes, since the next start would load it rather than the snapshot.
    MendLog,
    /// Let the clients in.
    Open,
    Stop,
}

/// Jobs that run one after the other until one fails.
pub struct Plan {
    pub jobs: VecDeque<Job>,
    pub requester: Option<Requester>,
    pub despite_errors: bool,
}

impl Keeper {
    pub(super) fn plan(&mut self, jobs: impl IntoIterator<Item = Job>, requester: Option<Requester>) {
        self.waiting.push_back(Plan { jobs: jobs.into_iter().collect(), requester, despite_errors: false });
    }

    pub(super) fn is_planned(&self, job: Job) -> bool {
        self.waiting.iter().any(|plan| plan.jobs.contains(&job))
    }

    pub(super) fn consider(&mut self, request: StoreRequest, requester: Option<Requester>) {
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
                tracing::info!("Preparing to shut down");
                self.replication.abandon_transfers();
                let save = saves.unwrap_or(!self.config.save.is_empty()).then_some(Job::Save);
                let jobs = [Job::Quiesce(Restrictions::SHUTTING_DOWN)]
                    .into_iter()
                    .chain((!skips_replicas).then_some(Job::AwaitReplicas))
                    .chain((saves != Some(false)).then_some(Job::MendLog))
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

    pub(super) fn has_chores(&self) -> bool {
        let has_unsaved =
            !self.config.save.is_empty() && self.changes.iter().sum::<u64>() > self.store.status().saved_changes;
        has_unsaved
            || self.log.has_chores()
            || (self.config.appendonly && !self.log.is_on())
            || self.disk_failure.is_some()
    }

    pub(super) fn plan_due_jobs(&mut self) {
        let resync: &[Job] = match self.replication.download_stage() {
            Some(Download::Unchecked) => &[Job::Check],
            Some(Download::Checked) => &[Job::Quiesce(Restrictions::LOADING), Job::Replace, Job::Open],
            None if self.replication.wants_snapshot() => &[Job::Transfer],
            None => &[],
        };
        // They take turns, so that resyncs that keep failing leave time for the disk.
        let due = self.due_job().filter(|_| resync.is_empty() || self.has_just_resynced);
        if let Some(job) = due {
            self.has_just_resynced = false;
            self.plan([job], None);
        } else if !resync.is_empty() {
            self.has_just_resynced = true;
            self.plan(resync.iter().copied(), None);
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
}
