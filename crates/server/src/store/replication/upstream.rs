//! Being a replica: keeping a link to the primary, and having the cores run what it brings.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hawker_config::Endpoint;
use hawker_engine::replication::Order;
use hawker_keyspace::DbIndex;
use hawker_persist::Damage;

use super::Replication;
use super::halt::{Cause, Halts};
use super::history::History;
use super::line::{Commands, Line, News, Resumption, Snapshot};
use super::replicas::Stage;
use crate::store::load::Failure;
use crate::store::log::Log;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// While a sync takes long, later offsets are confirmed in larger steps.
const UNSYNCED_MARKS_MAX: usize = 1024;

/// How far a snapshot that has come whole is on its way into the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Download {
    Unchecked,
    Checked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Down,
    Greeting,
    Syncing,
    Up,
}

pub struct Upstream {
    pub primary: Endpoint,
    pub phase: Phase,
    pub line: Option<Arc<Line>>,
    /// There is none once the server is turning away from this primary.
    retry_at: Option<Instant>,
    /// When the link last went down, if it has ever been up.
    pub down_since: Option<Instant>,
    snapshot: Option<Snapshot>,
    download: Download,
    pub halts: Halts,
    /// The halt that follows the commands which have yet to run.
    coming_halt: Option<String>,
    /// The id and offset of the snapshot that is being loaded.
    loading: Option<(String, u64)>,
    queued: Commands,
    applying: Option<(Bytes, Option<DbIndex>, bool)>,
    /// Offsets, and how much of the append-only file must be synced for them to be safe.
    unsynced: VecDeque<(u64, u64)>,
    last_failure: String,
}

impl Upstream {
    pub fn new(primary: Endpoint) -> Upstream {
        Upstream {
            primary,
            phase: Phase::Down,
            line: None,
            retry_at: Some(Instant::now()),
            down_since: None,
            snapshot: None,
            download: Download::Unchecked,
            halts: Halts::default(),
            coming_halt: None,
            loading: None,
            queued: Commands::default(),
            applying: None,
            unsynced: VecDeque::new(),
            last_failure: String::new(),
        }
    }

    pub fn is_up(&self) -> bool {
        self.phase == Phase::Up
    }

    pub fn is_applying(&self) -> bool {
        self.applying.is_some()
    }

    /// How much has been read, and has yet to run.
    pub fn pending_bytes(&self) -> u64 {
        (self.queued.bytes.len() + self.applying.as_ref().map_or(0, |(bytes, ..)| bytes.len())) as u64
    }

    /// Whether all that has come from the primary is in the data.
    pub fn is_idle(&self) -> bool {
        self.snapshot.is_none() && self.loading.is_none() && self.applying.is_none() && self.queued.bytes.is_empty()
    }

    /// Hangs up for good. Commands that have come still run, unless they follow a snapshot that is not yet being loaded.
    pub fn leave(&mut self) {
        self.hang_up(Duration::ZERO);
        self.retry_at = None;
        if self.snapshot.take().is_some() {
            self.queued = Commands::default();
        }
    }

    pub fn hang_up(&mut self, pause: Duration) {
        self.line.take().inspect(|line| line.update(|state| state.is_cut = true));
        if std::mem::replace(&mut self.phase, Phase::Down) == Phase::Up {
            self.down_since = Some(Instant::now());
        }
        self.retry_at = self.retry_at.map(|_| Instant::now() + pause);
        self.unsynced.clear();
    }

    /// Hangs up, and leaves the primary alone for a while.
    fn halt(&mut self, cause: Cause, reason: String) {
        let pause = self.halts.add(cause, reason.clone());
        let (primary, pause_s) = (&self.primary, pause.as_secs());
        tracing::error!("Stopped following {primary}, since {reason}. The next try is in {pause_s} s, or on REPLICAOF");
        self.hang_up(pause);
    }

    pub fn time_to_retry(&self) -> Duration {
        self.retry_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()))
    }

    pub fn retry_now_if_halted(&mut self) {
        if self.halts.reason.is_some() {
            self.retry_at = self.retry_at.map(|_| Instant::now());
        }
    }

    fn go_up(&mut self, offset: u64) {
        if let Some(line) = &self.line {
            tracing::info!("Following {} from offset {offset}", self.primary);
            line.update(|state| (state.applied_offset, state.owes_ack) = (Some(offset), true));
            (self.phase, self.last_failure) = (Phase::Up, String::new());
        }
    }
}

impl Replication {
    pub fn take_news(&mut self, line: &Arc<Line>, news: News) {
        let is_current = |upstream: &&mut Upstream| upstream.line.as_ref().is_some_and(|own| Arc::ptr_eq(own, line));
        let Some(upstream) = self.upstream.as_mut().filter(is_current) else { return };
        match news {
            News::Accepted(peer, resumption) => {
                self.store.order(0, Order::Meet(peer));
                self.failover = None;
                match resumption {
                    Resumption::AfterSnapshot => upstream.phase = Phase::Syncing,
                    Resumption::Continues(id) => {
                        upstream.go_up(self.history.offset);
                        if let Some(id) = id.filter(|id| *id != self.history.id) {
                            self.history.branch(id);
                            self.replicas.close_up_to(Stage::Online);
                        }
                    }
                }
            }
            News::Snapshot(snapshot) => (upstream.snapshot, upstream.download) = (Some(snapshot), Download::Unchecked),
            News::Commands(commands) => upstream.queued.append(commands),
            News::Unusable(Damage::Unsupported(what)) => {
                upstream.coming_halt = Some(format!("it has sent {what}, which Hawker cannot run"))
            }
            News::Unusable(damage) => self.start_over(Cause::Fault, format!("its stream is damaged: {damage}")),
            News::Ended(reason) => {
                if reason != upstream.last_failure {
                    tracing::warn!("No link to the primary {}: {reason}", upstream.primary);
                }
                // A link that worked for a while is worth another try at once.
                let is_steady =
                    upstream.is_up() && upstream.down_since.is_none_or(|since| since.elapsed() > RETRY_PAUSE);
                upstream.hang_up(if is_steady { Duration::ZERO } else { RETRY_PAUSE });
                upstream.last_failure = reason;
                if self.failover.is_some() {
                    self.abort_failover("the target did not take over", None);
                }
            }
        }
    }

    /// The data can no longer be made what the primary's is, except by a new snapshot.
    pub(super) fn start_over(&mut self, cause: Cause, reason: String) {
        let Some(upstream) = &mut self.upstream else { return };
        upstream.halt(cause, reason.clone());
        (upstream.queued, upstream.snapshot, upstream.coming_halt) = (Commands::default(), None, None);
        self.history.forget();
        self.replicas.close_up_to(Stage::Online);
        if self.failover.is_some() && self.switch.is_none() {
            self.abort_failover(&reason, None);
        }
    }

    /// Dials if it is time, hands core 0 the next commands, and confirms what has been synced.
    pub(super) fn advance_upstream(&mut self, log: &Log, may_apply: bool) {
        let Some(upstream) = &mut self.upstream else { return };
        if upstream.is_idle()
            && let Some(reason) = upstream.coming_halt.take()
        {
            upstream.halt(Cause::Unsupported, reason);
        }
        let is_due = upstream.retry_at.is_some_and(|at| at <= Instant::now());
        if upstream.line.is_none() && is_due && upstream.is_idle() && self.switch.is_none() && may_apply {
            let resumes = self.history.is_kept().then(|| (self.history.id.clone(), self.history.offset + 1));
            match Line::dial(&self.store, &self.config, upstream.primary.clone(), resumes, self.failover.is_some()) {
                Ok(line) => (upstream.line, upstream.phase) = (Some(line), Phase::Greeting),
                Err(error) => {
                    tracing::warn!("Cannot start a link to the primary: {error}");
                    upstream.hang_up(RETRY_PAUSE);
                }
            }
        }
        let is_free = upstream.applying.is_none() && upstream.snapshot.is_none() && upstream.loading.is_none();
        // What the log cannot write would pile up in memory. A change of role waits for the last commands, though.
        let has_room = log.failure().is_none() || self.switch.is_some();
        if may_apply && is_free && has_room && !upstream.queued.bytes.is_empty() {
            let Commands { bytes, last_db, wants_ack } = std::mem::take(&mut upstream.queued);
            let bytes = Bytes::from(bytes);
            upstream.line.iter().for_each(|line| line.release(bytes.len()));
            self.store.order(0, Order::Apply(self.history.db, bytes.clone()));
            upstream.applying = Some((bytes, last_db, wants_ack));
        }

        let Some(line) = upstream.line.as_ref().filter(|_| upstream.phase == Phase::Up && log.is_syncing_regularly())
        else {
            return upstream.unsynced.clear();
        };
        let mark = (self.history.offset, log.released_bytes());
        if upstream.unsynced.back() != Some(&mark) {
            upstream.unsynced.truncate(UNSYNCED_MARKS_MAX - 1);
            upstream.unsynced.push_back(mark);
        }
        let count = upstream.unsynced.partition_point(|&(_, bytes)| log.has_synced(bytes));
        if let Some((offset, _)) = upstream.unsynced.drain(..count).next_back() {
            line.confirm_synced(offset);
        }
    }

    /// The commands after the one that has failed have run too, so the data has no place in the stream any more.
    pub(super) fn note_failed(&mut self, what: String) {
        if self.history.is_kept() {
            self.start_over(Cause::Fault, format!("{what} has failed here, so the data differs"));
        }
    }

    pub(super) fn note_applied(&mut self) {
        let upstream = self.upstream.as_mut().expect("the role does not change while commands run");
        let (bytes, last_db, wants_ack) = upstream.applying.take().expect("commands were running");
        if !self.history.is_kept() {
            return;
        }
        let offset = self.history.offset + bytes.len() as u64;
        upstream.halts.reason = None;
        self.history.db = last_db.unwrap_or(self.history.db);
        if let Some(line) = upstream.line.as_ref().filter(|_| upstream.is_up()) {
            line.confirm(offset, wants_ack);
        }
        self.pass_on(bytes);
    }

    pub fn download_stage(&self) -> Option<Download> {
        self.upstream.as_ref().filter(|upstream| upstream.snapshot.is_some()).map(|upstream| upstream.download)
    }

    pub fn begin_check(&mut self) -> Option<Arc<File>> {
        let snapshot = self.upstream.as_mut()?.snapshot.as_mut()?;
        snapshot.is_being_checked = true;
        Some(snapshot.file.clone())
    }

    pub fn end_check(&mut self, result: Result<(), Failure>) {
        // The server may have turned to another primary meanwhile, and even have its snapshot.
        let is_checked = |it: &&mut Upstream| it.snapshot.as_ref().is_some_and(|snapshot| snapshot.is_being_checked);
        let Some(upstream) = self.upstream.as_mut().filter(is_checked) else { return };
        self.is_stirred = true;
        let Err(failure) = result else {
            tracing::info!("Loading the snapshot from {}", upstream.primary);
            return upstream.download = Download::Checked;
        };
        let is_unsupported = matches!(failure, Failure::Damaged(_, Damage::Unsupported(_)));
        let cause = if is_unsupported { Cause::Unsupported } else { Cause::Fault };
        upstream.halt(cause, format!("its snapshot cannot be loaded: {failure}"));
        (upstream.queued, upstream.snapshot, upstream.coming_halt) = (Commands::default(), None, None);
    }

    /// Gives the snapshot that is to replace the data, unless the server has turned away from its primary since.
    pub fn begin_load(&mut self) -> Option<Arc<File>> {
        let upstream = self.upstream.as_mut().filter(|upstream| upstream.download == Download::Checked)?;
        let Snapshot { file, id, offset, .. } = upstream.snapshot.take()?;
        (upstream.loading, self.history, self.is_stirred) = (Some((id, offset)), History::new(), true);
        self.replicas.close_up_to(Stage::Online);
        Some(file)
    }

    /// Takes the database that the stream has selected, or why the snapshot could not be loaded.
    pub fn end_load(&mut self, result: Result<DbIndex, String>) {
        let upstream = self.upstream.as_mut().expect("the role does not change during a load");
        let (id, offset) = upstream.loading.take().expect("a snapshot was being loaded");
        match result {
            Ok(db) => {
                self.history = History::adopt(id, offset, db);
                upstream.halts.reason = None;
                upstream.go_up(offset);
            }
            Err(reason) => {
                upstream.halt(Cause::Fault, format!("its snapshot has failed to load, and left no data: {reason}"));
                (upstream.queued, upstream.coming_halt) = (Commands::default(), None);
            }
        }
        self.is_stirred = true;
    }
}
