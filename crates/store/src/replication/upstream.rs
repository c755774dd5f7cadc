//! Being a replica: keeping a link to the primary, and having the cores run what it brings.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hawker_config::Endpoint;
use hawker_engine::CoreId;
use hawker_engine::replication::{ReplicationNotice, StreamPiece};
use hawker_engine::store::Notice;
use hawker_keyspace::DbIndex;
use hawker_persist::DecodeError;

use super::halt::{Cause, Halts};
use super::stream::Stream;
use crate::disk::File;
use crate::handle::StoreHandle;
use crate::history::History;
use crate::input::LoadError;
use crate::log::EffectLog;
use crate::primary_link::{Commands, DownloadedSnapshot, LinkEvent, PrimaryLink, Resumption};
use crate::primary_reader;
use crate::time::Instant;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// While a sync takes long, later offsets are confirmed in larger steps.
const UNSYNCED_MARKS_MAX: usize = 1024;

/// How far a snapshot that has come whole is on its way into the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SnapshotStage {
    Unchecked,
    Checking,
    Checked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkPhase {
    Down,
    Greeting,
    Syncing,
    Up,
}

/// What a [`LinkEvent`] means for a FAILOVER that is under way.
pub enum LinkChange {
    Accepted,
    Failed,
}

pub struct Upstream {
    store: Arc<StoreHandle>,
    pub primary: Endpoint,
    pub phase: LinkPhase,
    pub link: Option<Arc<PrimaryLink>>,
    /// There is none once the server is turning away from this primary.
    retry_at: Option<Instant>,
    /// When the link last went down, if it has ever been up.
    pub down_since: Option<Instant>,
    snapshot: Option<(DownloadedSnapshot, SnapshotStage)>,
    /// The id and offset of the snapshot that is being loaded.
    loading: Option<(String, u64)>,
    queued: Commands,
    applying: Option<(Bytes, Option<DbIndex>, bool)>,
    /// The pieces of that of which the cores have yet to say that they have run.
    missing_pieces: usize,
    /// Offsets, and how much of the append-only file must be synced for them to be safe.
    unsynced: VecDeque<(u64, u64)>,
    pub last_failure: String,
    pub halts: Halts,
    /// The halt that follows the commands which have yet to run.
    coming_halt: Option<String>,
}

impl Upstream {
    pub fn new(store: Arc<StoreHandle>, primary: Endpoint) -> Upstream {
        Upstream {
            retry_at: Some(store.now()),
            store,
            primary,
            phase: LinkPhase::Down,
            link: None,
            down_since: None,
            snapshot: None,
            loading: None,
            queued: Commands::default(),
            applying: None,
            missing_pieces: 0,
            unsynced: VecDeque::new(),
            last_failure: String::new(),
            halts: Halts::default(),
            coming_halt: None,
        }
    }

    pub fn is_up(&self) -> bool {
        self.phase == LinkPhase::Up
    }

    /// When the data was last known to follow this primary's.
    pub fn last_heard(&self) -> Option<Instant> {
        self.link.as_ref().filter(|_| self.is_up()).map(|link| link.state().heard).or(self.down_since)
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

    pub fn time_to_retry(&self) -> Duration {
        self.retry_at.map_or(Duration::ZERO, |at| at - self.store.now())
    }

    pub fn retry_now_if_halted(&mut self) {
        if self.halts.reason.is_some() {
            self.retry_at = self.retry_at.map(|_| self.store.now());
        }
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
        let now = self.store.now();
        self.link.take().inspect(|link| link.update(|state| state.is_cut = true));
        if std::mem::replace(&mut self.phase, LinkPhase::Down) == LinkPhase::Up {
            self.down_since = Some(now);
        }
        self.retry_at = self.retry_at.map(|_| now + pause);
        self.unsynced.clear();
    }

    /// Hangs up, drops all that has yet to run, and leaves the primary alone for a while.
    fn halt(&mut self, cause: Cause, reason: String) {
        let pause = self.halts.add(cause, reason.clone(), self.store.now());
        let (primary, pause_s) = (&self.primary, pause.as_secs());
        tracing::error!("Stopped following {primary}, since {reason}. The next try is in {pause_s} s, or on REPLICAOF");
        self.hang_up(pause);
        (self.queued, self.snapshot, self.coming_halt) = (Commands::default(), None, None);
    }

    /// The data can no longer be made what the primary's is, except by a new snapshot.
    pub fn start_over(&mut self, reason: String, stream: &mut Stream) {
        self.halt(Cause::Fault, reason);
        stream.forget();
    }

    fn go_up(&mut self, offset: u64) {
        if let Some(link) = &self.link {
            tracing::info!("Following {} from offset {offset}", self.primary);
            link.update(|state| (state.applied_offset, state.owes_ack) = (Some(offset), true));
            (self.phase, self.last_failure) = (LinkPhase::Up, String::new());
        }
    }

    pub fn take_event(&mut self, link: &Arc<PrimaryLink>, event: LinkEvent, stream: &mut Stream) -> Option<LinkChange> {
        self.link.as_ref().filter(|own| Arc::ptr_eq(own, link))?;
        match event {
            LinkEvent::Accepted(peer, resumption) => {
                self.store.tell_cores(|| Notice::Replication(ReplicationNotice::PrimaryConnected(peer.clone())));
                match resumption {
                    Resumption::AfterSnapshot => self.phase = LinkPhase::Syncing,
                    Resumption::Continues(id) => {
                        self.go_up(stream.history.offset);
                        if let Some(id) = id.filter(|id| *id != stream.history.id) {
                            stream.branch(id);
                        }
                    }
                }
                return Some(LinkChange::Accepted);
            }
            LinkEvent::Snapshot(snapshot) => self.snapshot = Some((snapshot, SnapshotStage::Unchecked)),
            LinkEvent::Commands(commands) => self.queued.append(commands),
            LinkEvent::Unusable(DecodeError::Unsupported(what)) => {
                self.coming_halt = Some(format!("it has sent {what}, which Hawker cannot run"));
            }
            LinkEvent::Unusable(damage) => self.start_over(format!("its stream is damaged: {damage}"), stream),
            LinkEvent::Ended(reason) => {
                if reason != self.last_failure {
                    tracing::warn!("No link to the primary {}: {reason}", self.primary);
                }
                // A link that worked for a while is worth another try at once.
                let is_steady =
                    self.is_up() && self.down_since.is_none_or(|since| self.store.now() - since > RETRY_PAUSE);
                self.hang_up(if is_steady { Duration::ZERO } else { RETRY_PAUSE });
                self.last_failure = reason;
                return Some(LinkChange::Failed);
            }
        }
        None
    }

    /// Halts, once the commands before the one that cannot be run have.
    pub fn halt_if_due(&mut self) {
        if self.is_idle()
            && let Some(reason) = self.coming_halt.take()
        {
            self.halt(Cause::Unsupported, reason);
        }
    }

    /// `hands_over` if this server is to ask the other to become the primary.
    pub fn dial_if_due(&mut self, stream: &Stream, hands_over: bool) {
        if self.link.is_some() || !self.is_idle() || self.retry_at.is_none_or(|at| at > self.store.now()) {
            return;
        }
        let history = &stream.history;
        let resumes = history.is_kept().then(|| (history.id.clone(), history.offset + 1));
        match primary_reader::dial(&self.store, &stream.config, self.primary.clone(), resumes, hands_over) {
            Ok(link) => (self.link, self.phase) = (Some(link), LinkPhase::Greeting),
            Err(error) => {
                tracing::warn!("Cannot start a link to the primary: {error}");
                self.hang_up(RETRY_PAUSE);
            }
        }
    }

    /// Deals the next commands to the cores, unless they still have the last.
    pub fn apply_next(&mut self, history: &History) {
        if self.applying.is_none() && self.snapshot.is_none() && self.loading.is_none() && !self.queued.bytes.is_empty()
        {
            let Commands { bytes, last_db, wants_ack, seams, is_serial } = std::mem::take(&mut self.queued);
            let bytes = Bytes::from(bytes);
            self.link.iter().for_each(|link| link.release(bytes.len()));
            let (mut starts, cores) = (vec![(0, None)], self.store.core_count());
            for (offset, db) in seams.into_iter().filter(|_| !is_serial && cores > 1) {
                if starts.last().is_some_and(|&(last, _)| offset >= last + self.store.piece_bytes) {
                    starts.push((offset, db));
                }
            }
            for (index, &(start, db)) in starts.iter().enumerate() {
                let end = starts.get(index + 1).map(|&(end, _)| end);
                let (commands, next) =
                    (bytes.slice(start..end.unwrap_or(bytes.len())), CoreId(((index + 1) % cores) as u16));
                let piece = StreamPiece {
                    commands,
                    db: db.unwrap_or(history.db),
                    is_first: index == 0,
                    next: end.map(|_| next),
                };
                self.store.order(index % cores, ReplicationNotice::Apply(piece));
            }
            self.missing_pieces = starts.len();
            self.applying = Some((bytes, last_db, wants_ack));
        }
    }

    /// Tells the primary how much of its stream has been synced.
    pub fn confirm_synced(&mut self, history: &History, log: &EffectLog) {
        let Some(link) = self.link.as_ref().filter(|_| self.phase == LinkPhase::Up && log.is_syncing_regularly())
        else {
            return self.unsynced.clear();
        };
        let mark = (history.offset, log.released_bytes());
        if self.unsynced.back() != Some(&mark) {
            self.unsynced.truncate(UNSYNCED_MARKS_MAX - 1);
            self.unsynced.push_back(mark);
        }
        let count = self.unsynced.partition_point(|&(_, bytes)| log.has_synced(bytes));
        if let Some((offset, _)) = self.unsynced.drain(..count).next_back() {
            link.confirm_synced(offset);
        }
    }

    /// The commands after the one that has failed have run too, so the data has no place in the stream any more.
    pub fn note_failed(&mut self, what: &str, stream: &mut Stream) {
        if stream.history.is_kept() {
            self.start_over(format!("{what} has failed here, so the data differs"), stream);
        }
    }

    pub fn note_applied(&mut self, stream: &mut Stream) {
        self.missing_pieces -= 1;
        if self.missing_pieces > 0 {
            return;
        }
        let (bytes, last_db, wants_ack) = self.applying.take().expect("commands were running");
        if !stream.history.is_kept() {
            return;
        }
        self.halts.reason = None;
        stream.history.db = last_db.unwrap_or(stream.history.db);
        if let Some(link) = self.link.as_ref().filter(|_| self.is_up()) {
            link.confirm(stream.history.offset + bytes.len() as u64, wants_ack);
        }
        stream.pass_on(bytes);
    }

    pub fn snapshot_stage(&self) -> Option<SnapshotStage> {
        self.snapshot.as_ref().map(|(_, stage)| *stage)
    }

    pub fn begin_check(&mut self) -> Option<Arc<dyn File>> {
        let (snapshot, stage) = self.snapshot.as_mut()?;
        *stage = SnapshotStage::Checking;
        Some(snapshot.file.clone())
    }

    pub fn end_check(&mut self, result: Result<(), LoadError>) {
        // The server may have turned to this primary meanwhile, and have another snapshot.
        let Some((_, stage @ SnapshotStage::Checking)) = &mut self.snapshot else { return };
        match result {
            Ok(()) => {
                tracing::info!("Loading the snapshot from {}", self.primary);
                *stage = SnapshotStage::Checked;
            }
            Err(error) => {
                let is_unsupported = matches!(error, LoadError::Damaged(_, DecodeError::Unsupported(_)));
                let cause = if is_unsupported { Cause::Unsupported } else { Cause::Fault };
                self.halt(cause, format!("its snapshot cannot be loaded: {error}"));
            }
        }
    }

    /// Gives the snapshot that is to replace the data.
    pub fn begin_load(&mut self, stream: &mut Stream) -> Option<Arc<dyn File>> {
        let (snapshot, _) = self.snapshot.take_if(|(_, stage)| *stage == SnapshotStage::Checked)?;
        self.loading = Some((snapshot.id, snapshot.offset));
        stream.forget();
        stream.history.offset = 0;
        Some(snapshot.file)
    }

    /// Takes the database that the stream has selected, or why the snapshot could not be loaded.
    pub fn end_load(&mut self, result: Result<DbIndex, LoadError>, history: &mut History) {
        let (id, offset) = self.loading.take().expect("a snapshot was being loaded");
        match result {
            Ok(db) => {
                (*history, self.halts.reason) = (History::adopt(id, offset, db), None);
                self.go_up(offset);
            }
            Err(error) => {
                self.halt(Cause::Fault, format!("its snapshot has failed to load, and left no data: {error}"))
            }
        }
    }
}
