//! Being a replica: keeping a link to the primary, and having the cores run what it brings.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hawker_config::Endpoint;
use hawker_engine::replication::Order;
use hawker_keyspace::DbIndex;

use super::Replication;
use super::history::History;
use super::line::{Commands, Line, News, Resumption, Snapshot};
use super::replicas::Stage;
use crate::store::log::Log;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// A snapshot that could not be loaded will probably fail again, and costs the primary much.
const RELOAD_PAUSE: Duration = Duration::from_secs(5);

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
            News::Snapshot(snapshot) => upstream.snapshot = Some(snapshot),
            News::Commands(commands) => upstream.queued.append(commands),
            News::Unusable(reason) => self.start_over(&format!("its stream cannot be followed: {reason}")),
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
    pub(super) fn start_over(&mut self, reason: &str) {
        let Some(upstream) = &mut self.upstream else { return };
        tracing::warn!("A new snapshot is needed from {}, since {reason}", upstream.primary);
        upstream.hang_up(RETRY_PAUSE);
        (upstream.queued, upstream.snapshot) = (Commands::default(), None);
        self.history.forget();
        self.replicas.close_up_to(Stage::Online);
        if self.failover.is_some() && self.switch.is_none() {
            self.abort_failover(reason, None);
        }
    }

    /// Dials if it is time, hands core 0 the next commands, and confirms what has been synced.
    pub(super) fn advance_upstream(&mut self, log: &Log, may_apply: bool) {
        let Some(upstream) = &mut self.upstream else { return };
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
            upstream.unsynced.push_back(mark);
        }
        let count = upstream.unsynced.partition_point(|&(_, bytes)| log.has_synced(bytes));
        if let Some((offset, _)) = upstream.unsynced.drain(..count).next_back() {
            line.confirm_synced(offset);
        }
    }

    pub(super) fn note_applied(&mut self) {
        let upstream = self.upstream.as_mut().expect("the role does not change while commands run");
        let (bytes, last_db, wants_ack) = upstream.applying.take().expect("commands were running");
        let offset = self.history.offset + bytes.len() as u64;
        self.history.db = last_db.unwrap_or(self.history.db);
        if let Some(line) = upstream.line.as_ref().filter(|_| upstream.is_up()) {
            line.confirm(offset, wants_ack);
        }
        self.pass_on(bytes);
    }

    pub fn has_snapshot_to_load(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.snapshot.is_some())
    }

    /// Gives the snapshot that is to replace the data, unless the server has turned away from its primary since.
    pub fn begin_load(&mut self) -> Option<File> {
        let upstream = self.upstream.as_mut()?;
        let Snapshot { file, id, offset } = upstream.snapshot.take()?;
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
                upstream.go_up(offset);
            }
            Err(reason) => {
                tracing::error!("Cannot load the snapshot from {}, so there is no data: {reason}", upstream.primary);
                upstream.hang_up(RELOAD_PAUSE);
                upstream.queued = Commands::default();
            }
        }
        self.is_stirred = true;
    }
}
