//! What the store shares with the task that talks to the primary.

use std::sync::{Arc, Mutex, OnceLock};
use std::task::Waker;

use hawker_engine::Peer;
use hawker_keyspace::DbIndex;
use hawker_persist::DecodeError;

use crate::disk::File;
use crate::mailbox::lock;
use crate::time::Instant;

/// The socket is not read while this much waits to be run.
pub const QUEUED_BYTES_MAX: usize = 1 << 20;

/// From the task to the store.
pub enum LinkEvent {
    Accepted(Peer, Resumption),
    Snapshot(DownloadedSnapshot),
    Commands(Commands),
    /// The stream has something that this server cannot run. The whole commands before that have been passed on.
    Unusable(DecodeError),
    Ended(String),
}

pub enum Resumption {
    /// Perhaps under a new id.
    Continues(Option<String>),
    AfterSnapshot,
}

/// In a file with no name, so that nothing is left of it whatever happens.
pub struct DownloadedSnapshot {
    pub file: Arc<dyn File>,
    pub id: String,
    pub offset: u64,
}

/// Whole commands and transactions, as the primary sent them.
#[derive(Default)]
pub struct Commands {
    pub bytes: Vec<u8>,
    pub last_db: Option<DbIndex>,
    pub wants_ack: bool,
    /// Some places between two of them, each with the database that was last selected before it.
    pub seams: Vec<(usize, Option<DbIndex>)>,
    /// Some change what a later one means, as FUNCTION LOAD does, so none can be routed ahead of its turn.
    pub is_serial: bool,
}

impl Commands {
    pub fn append(&mut self, later: Commands) {
        let seams = [(0, None)].into_iter().chain(later.seams);
        self.seams.extend(seams.map(|(offset, db)| (self.bytes.len() + offset, db.or(self.last_db))));
        self.is_serial |= later.is_serial;
        if self.bytes.is_empty() {
            self.bytes = later.bytes;
        } else {
            self.bytes.extend(later.bytes);
        }
        (self.last_db, self.wants_ack) = (later.last_db.or(self.last_db), self.wants_ack || later.wants_ack);
    }
}

#[derive(Clone, Copy, Default)]
pub struct LinkState {
    pub is_cut: bool,
    /// There is none until the snapshot is loaded.
    pub applied_offset: Option<u64>,
    pub owes_ack: bool,
    pub synced_offset: Option<u64>,
    pub queued_bytes: usize,
    pub heard: Instant,
    /// How much of the snapshot has come, and its size if that is known.
    pub snapshot_bytes: (u64, Option<u64>),
}

/// One connection to the primary.
pub struct PrimaryLink {
    state: Mutex<LinkState>,
    /// The socket's, once there is one.
    pub waker: OnceLock<Waker>,
}

impl PrimaryLink {
    pub fn new(now: Instant) -> PrimaryLink {
        PrimaryLink { state: Mutex::new(LinkState { heard: now, ..LinkState::default() }), waker: OnceLock::new() }
    }

    pub fn state(&self) -> LinkState {
        *lock(&self.state)
    }

    /// Changes the state, and leaves the task asleep.
    pub fn note<R>(&self, change: impl FnOnce(&mut LinkState) -> R) -> R {
        change(&mut lock(&self.state))
    }

    pub fn update(&self, change: impl FnOnce(&mut LinkState)) {
        self.note(change);
        self.wake_if(true);
    }

    pub fn confirm(&self, offset: u64, at_once: bool) {
        self.note(|state| (state.applied_offset, state.owes_ack) = (Some(offset), state.owes_ack || at_once));
        self.wake_if(at_once);
    }

    /// The store has taken so much from its queue.
    pub fn release(&self, bytes: usize) {
        let before = self.note(|state| {
            let left = state.queued_bytes.saturating_sub(bytes);
            std::mem::replace(&mut state.queued_bytes, left)
        });
        self.wake_if(before >= QUEUED_BYTES_MAX);
    }

    pub fn confirm_synced(&self, offset: u64) {
        if self.state().synced_offset != Some(offset) {
            self.update(|state| (state.synced_offset, state.owes_ack) = (Some(offset), true));
        }
    }

    fn wake_if(&self, is_needed: bool) {
        self.waker.get().filter(|_| is_needed).into_iter().for_each(Waker::wake_by_ref);
    }
}
