//! Deciding which jobs a request, or the settings, call for.

use std::collections::VecDeque;
use std::time::Duration;

use hawker_config::Config;
use hawker_engine::Restrictions;
use hawker_engine::store::{Refusal, Requester, StoreRequest};

use crate::handle::StoreHandle;
use crate::log::EffectLog;
use crate::replication::{Replication, ResyncNeed};
use crate::status::Runs;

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
    RepairLog,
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

pub type Answer = Result<&'static str, Refusal>;

/// The plans that wait for their turn.
#[derive(Default)]
pub struct Plans {
    pub waiting: VecDeque<Plan>,
    /// The last job that came due was a resync's, so a save or a rewrite that is due goes first.
    has_just_resynced: bool,
}

impl Plan {
    /// Whether nobody waits for it, and no job but these is left of it.
    pub fn is_only_in_background(&self, jobs: &[Job]) -> bool {
        self.requester.is_none() && self.jobs == jobs
    }
}

impl Plans {
    pub fn add(&mut self, jobs: impl IntoIterator<Item = Job>, requester: Option<Requester>) {
        self.waiting.push_back(Plan { jobs: jobs.into_iter().collect(), requester, despite_errors: false });
    }

    pub fn include(&self, job: Job) -> bool {
        self.waiting.iter().any(|plan| plan.jobs.contains(&job))
    }

    /// Gives the answer, unless that comes at the end of the request's plan.
    pub fn add_for(
        &mut self,
        request: StoreRequest,
        requester: Option<Requester>,
        running: Option<Job>,
        config: &Config,
        log: &EffectLog,
    ) -> Option<Answer> {
        let reload = |from_log| [Job::Load { from_log, is_first: false }, Job::Open];
        let quiesce = [Job::Quiesce(Restrictions::LOADING)].into_iter();
        let mut in_background = |job, answer| {
            if !self.include(job) {
                self.add([job], None);
            }
            Some(Ok(answer))
        };
        match (request, running) {
            (StoreRequest::Save | StoreRequest::SaveInBackground { .. }, Some(Job::Save)) => {
                return Some(Err(Refusal::IsSaving));
            }
            (StoreRequest::SaveInBackground { .. }, None) => {
                return in_background(Job::Save, "Background saving started");
            }
            (StoreRequest::SaveInBackground { may_wait: true }, _) => {
                return in_background(Job::Save, "Background saving scheduled");
            }
            (StoreRequest::SaveInBackground { .. }, _) => return Some(Err(Refusal::MustSchedule)),
            (StoreRequest::CancelSave, _) => {
                let place = self.waiting.iter().position(|plan| plan.is_only_in_background(&[Job::Save]));
                let cancelled = place.and_then(|place| self.waiting.remove(place));
                return Some(cancelled.map(|_| "Scheduled background saving cancelled").ok_or(Refusal::IsNotSaving));
            }
            (StoreRequest::RewriteLog, Some(Job::Rewrite)) => return Some(Err(Refusal::IsRewriting)),
            (StoreRequest::RewriteLog, None) => {
                return in_background(Job::Rewrite, "Background append only file rewriting started");
            }
            (StoreRequest::RewriteLog, _) => {
                return in_background(Job::Rewrite, "Background append only file rewriting scheduled");
            }
            (StoreRequest::Save, _) => self.add([Job::Save], requester),
            (StoreRequest::Reload { saves_first }, _) => {
                // Data from a file of another time is not what the log says.
                let rewrite = (!saves_first && log.is_on()).then_some(Job::Rewrite);
                self.add(
                    quiesce.chain(saves_first.then_some(Job::Save)).chain(reload(false)).chain(rewrite),
                    requester,
                );
            }
            (StoreRequest::ReloadLog, _) => self.add(quiesce.chain(reload(true)), requester),
            (StoreRequest::ShutDown { saves, despite_errors, skips_replicas }, _) => {
                let save = saves.unwrap_or(!config.save.is_empty()).then_some(Job::Save);
                let jobs = [Job::Quiesce(Restrictions::SHUTTING_DOWN)]
                    .into_iter()
                    .chain((!skips_replicas).then_some(Job::AwaitReplicas))
                    .chain((saves != Some(false)).then_some(Job::RepairLog))
                    .chain(save)
                    .chain([Job::Stop])
                    .collect();
                self.waiting.push_front(Plan { jobs, requester, despite_errors });
            }
        }
        None
    }

    /// Adds what replication calls for, or else the job that is `due`.
    pub fn add_due(&mut self, due: Option<Job>, replication: &Replication) {
        let resync: &[Job] = match replication.resync_need() {
            Some(ResyncNeed::Check) => &[Job::Check],
            Some(ResyncNeed::Load) => &[Job::Quiesce(Restrictions::LOADING), Job::Replace, Job::Open],
            Some(ResyncNeed::Send) => &[Job::Transfer],
            None => &[],
        };
        // They take turns, so that resyncs that keep failing leave time for the disk.
        if let Some(job) = due.filter(|_| resync.is_empty() || self.has_just_resynced) {
            self.has_just_resynced = false;
            self.add([job], None);
        } else if !resync.is_empty() {
            self.has_just_resynced = true;
            self.add(resync.iter().copied(), None);
        }
    }
}

/// The job that the settings call for now, after so many `changes` since the start.
pub fn due_job(store: &StoreHandle, config: &Config, log: &EffectLog, changes: u64) -> Option<Job> {
    let status = store.status();
    let has_paused = |runs: &Runs| runs.failure.as_ref().is_none_or(|(when, _)| store.now() - *when >= RETRY_PAUSE);
    let has_grown = status.log_bytes.is_some_and(|(all, base)| {
        config.auto_aof_rewrite_percentage > 0
            && all > config.auto_aof_rewrite_min_size
            && all * 100 / base.max(1) >= 100 + config.auto_aof_rewrite_percentage
    });
    let changes = changes.saturating_sub(status.saved_changes);
    let seconds = store.host.unix_time().saturating_sub(status.last_save).as_secs();
    let is_save_due = config.save.iter().any(|point| changes >= point.changes.max(1) && seconds >= point.seconds)
        || (!config.save.is_empty() && status.saves.failure.is_some());
    if config.appendonly && (has_grown || !log.is_on() || log.may_have_hole()) && has_paused(&status.rewrites) {
        Some(Job::Rewrite)
    } else {
        (is_save_due && has_paused(&status.saves)).then_some(Job::Save)
    }
}
