//! The calls that the store's thread makes.

use std::sync::Arc;
use std::time::Duration;

use hawker_config::Config;
use hawker_engine::Restrictions;
use hawker_engine::store::{Notice, ToStore};

use crate::handle::StoreHandle;
use crate::host::Fatal;
use crate::input::Input;
use crate::jobs::{Jobs, Parts};
use crate::log::EffectLog;
use crate::replication::Replication;

const CHORE_PERIOD: Duration = Duration::from_millis(200);

/// Writes the log, and decides what is done when. After a [`Fatal`] error it must not be called again.
pub struct Store {
    parts: Parts,
    jobs: Jobs,
    /// What the cores have been told about the disk.
    disk_failure: Option<Arc<str>>,
    is_only_feeding: bool,
}

impl Store {
    /// Has the cores answer `-LOADING` until the first [`Store::handle_inputs`] and its tasks have loaded the data.
    /// Call it before any client is taken.
    pub fn prepare(store: &StoreHandle) {
        store.restrict(Restrictions::LOADING, true);
    }

    /// Starts loading.
    pub fn start(store: Arc<StoreHandle>, config: Arc<Config>) -> Result<Store, Fatal> {
        let (mut log, jobs) = (EffectLog::new(store.clone()), Jobs::new(&config));
        if config.appendonly {
            log.claim(&config).map_err(Fatal::LogInUse)?;
        }
        let (replication, changes) = (Replication::new(store.clone(), config.clone()), vec![0; config.threads]);
        let parts = Parts { store, config, log, replication, changes };
        let mut store = Store { parts, jobs, disk_failure: None, is_only_feeding: false };
        store.jobs.advance(&mut store.parts).map(|()| store)
    }

    /// Takes some inputs, or none, and does all that is due. All that has come is written and synced together.
    pub fn handle_inputs(&mut self, inputs: impl IntoIterator<Item = Input>) -> Result<(), Fatal> {
        inputs.into_iter().try_for_each(|input| self.take(input))?;
        let Parts { config, log, replication, .. } = &mut self.parts;
        log.flush(config, !(self.jobs.snapshot_path().is_some() && config.no_appendfsync_on_rewrite))?;
        self.is_only_feeding = replication.work(log, !self.jobs.is_quiet) && !log.is_on();
        self.jobs.advance(&mut self.parts)?;
        self.report_disk();
        Ok(())
    }

    /// How long the next [`Store::handle_inputs`] may wait if no input comes.
    pub fn poll_timeout(&self) -> Duration {
        let Parts { store, config, log, replication, changes } = &self.parts;
        let has_unsaved = !config.save.is_empty() && changes.iter().sum::<u64>() > store.status().saved_changes;
        let has_chores =
            has_unsaved || log.has_chores() || (config.appendonly && !log.is_on()) || self.disk_failure.is_some();
        replication.poll_timeout().min(if has_chores { CHORE_PERIOD } else { Duration::MAX })
    }

    /// Whether more writes are likely to follow that nobody is waiting for, so that it is better to let them gather.
    pub fn is_only_feeding(&self) -> bool {
        self.is_only_feeding
    }

    /// Syncs the log and removes any half-written snapshot, once the cores have stopped and their inputs are handled.
    pub fn close(mut self) -> Result<(), Fatal> {
        let Parts { store, config, log, .. } = &mut self.parts;
        log.flush(config, false)?;
        log.sync_now();
        if let Some(path) = self.jobs.snapshot_path() {
            _ = store.disk().remove(&store.disk().draft_of(path));
        }
        Ok(())
    }

    fn take(&mut self, input: Input) -> Result<(), Fatal> {
        let (parts, jobs) = (&mut self.parts, &mut self.jobs);
        match input {
            Input::Engine(ToStore::Log(chunk)) => parts.log.add(chunk),
            Input::Engine(ToStore::Changes(shard, changes)) => parts.changes[shard.index()] = changes,
            Input::Engine(ToStore::Snapshot(piece)) => jobs.take_piece(piece, &mut parts.log),
            Input::Engine(ToStore::Replication(event)) => parts.replication.take(event, &parts.log),
            Input::Engine(ToStore::Request(request, requester)) => {
                jobs.take_request(request, Some(requester), parts)?
            }
            Input::Engine(ToStore::Done(_) | ToStore::ReplayFailed(_)) => unreachable!("the handle takes these"),
            Input::Request(request) => jobs.take_request(request, None, parts)?,
            Input::Role(order) => parts.replication.take_order(order),
            Input::Primary(link, event) => parts.replication.take_link_event(&link, event),
            Input::Configure(config) => {
                if parts.config.appendonly && !config.appendonly {
                    parts.log.turn_off();
                    parts.store.host.notify(0, Notice::StopLogging);
                }
                parts.replication.reconfigure(config.clone());
                parts.config = config;
            }
            Input::Synced(bytes, result) => parts.log.end_background_sync(bytes, result),
            Input::Finished(result) => jobs.take_result(result),
        }
        Ok(())
    }

    /// Has the cores refuse writes for as long as the disk fails.
    fn report_disk(&mut self) {
        let Parts { store, config, log, .. } = &self.parts;
        let mut status = store.status();
        let save_failure =
            status.saves.failure.as_ref().filter(|_| config.stop_writes_on_bgsave_error && !config.save.is_empty());
        let failure: Option<Arc<str>> = match (log.failure(), save_failure) {
            (Some(reason), _) => Some(format!("Errors writing to the AOF file: {reason}").into()),
            (None, Some((_, reason))) => Some(
                format!(
                    "Redis is configured to save RDB snapshots, but it's currently unable to persist to disk: {reason}. \
                     Writes are refused, as stop-writes-on-bgsave-error asks."
                )
                .into(),
            ),
            (None, None) => None,
        };
        if failure != self.disk_failure {
            match &failure {
                Some(reason) => tracing::warn!("Writes now get -MISCONF: {reason}"),
                None => {
                    tracing::warn!("Writes no longer get -MISCONF, since the disk works again or is not waited for")
                }
            }
            store.tell_cores(|| Notice::DiskFailure(failure.clone()));
            self.disk_failure = failure;
        }
        status.log_failure = log.failure().cloned();
        (status.unwritten_bytes, status.is_syncing) = (log.unwritten_bytes(), log.is_syncing());
    }
}
