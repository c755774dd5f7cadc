//! The replicas of this server: what each is owed, and what it has confirmed.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use hawker_config::{Config, Endpoint};
use hawker_engine::replication::{CloseMode, ReplicaHandshake, ReplicaLink, ReplicationNotice, SyncRequest};

use crate::handle::StoreHandle;
use crate::time::Instant;

/// The way to one replica's socket.
pub struct ReplicaSink {
    store: Arc<StoreHandle>,
    pub link: Arc<ReplicaLink>,
    fed_bytes: AtomicU64,
}

impl ReplicaSink {
    pub fn feed(&self, bytes: impl Into<Bytes>) {
        let bytes = bytes.into();
        self.fed_bytes.fetch_add(bytes.len() as u64, Relaxed);
        self.store.order(self.link.core.index(), ReplicationNotice::Feed(self.link.clone(), bytes));
    }

    pub fn unsent_bytes(&self) -> u64 {
        self.fed_bytes.load(Relaxed).saturating_sub(self.link.written_bytes.load(Relaxed))
    }

    pub fn is_closed(&self) -> bool {
        self.link.is_closed.load(Relaxed)
    }

    pub fn close(&self, closing: CloseMode) {
        if !matches!(closing, CloseMode::IfSilentFor(_)) {
            self.link.is_closed.store(true, Relaxed);
        }
        self.store.order(self.link.core.index(), ReplicationNotice::Close(self.link.clone(), closing));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReplicaStage {
    /// For the next snapshot.
    Waiting,
    /// Its snapshot is ordered, and the writes before that are still coming in.
    Chosen,
    Receiving,
    /// It finds the snapshot's end by the last bytes that it reads, so nothing is sent until it confirms.
    Loading,
    Online,
}

pub struct Replica {
    pub sink: Arc<ReplicaSink>,
    pub address: Endpoint,
    pub handshake: ReplicaHandshake,
    /// It came with SYNC, so it knows of no offsets and confirms nothing.
    pub is_legacy: bool,
    pub stage: ReplicaStage,
    /// The stream since its snapshot, until it is online.
    held: Vec<u8>,
    /// The offsets that it has confirmed: as received, and as synced to its append-only file.
    pub confirmed: [Option<u64>; 2],
    pub heard: Instant,
    /// Another has come from its address since it was last heard. That is the same replica on a new connection, which must
    /// not count twice, unless this one speaks again: two replicas behind one router can share an address.
    pub may_be_replaced: bool,
    over_soft_limit_since: Option<Instant>,
}

impl Replica {
    pub fn new(store: Arc<StoreHandle>, sync: SyncRequest, stage: ReplicaStage) -> Replica {
        Replica {
            heard: store.now(),
            sink: Arc::new(ReplicaSink { store, link: sync.link, fed_bytes: 0.into() }),
            address: sync.address,
            handshake: sync.handshake,
            is_legacy: sync.resumes.is_none(),
            stage,
            held: Vec::new(),
            confirmed: [None; 2],
            may_be_replaced: false,
            over_soft_limit_since: None,
        }
    }

    pub fn has(&self, offset: u64, is_durable: bool) -> bool {
        self.stage == ReplicaStage::Online
            && !self.may_be_replaced
            && self.confirmed[usize::from(is_durable)] >= Some(offset)
    }

    fn go_online(&mut self) {
        tracing::info!("Replica {} is online", self.address);
        self.stage = ReplicaStage::Online;
        self.sink.feed(std::mem::take(&mut self.held));
    }

    /// The bytes that wait for its socket.
    pub fn owed_bytes(&self) -> u64 {
        self.sink.unsent_bytes() + self.held.len() as u64
    }

    fn is_over_limit(&mut self, config: &Config, now: Instant) -> bool {
        let limit = config.client_output_buffer_limit.replica;
        let owed_bytes =
            if self.stage == ReplicaStage::Online { self.sink.unsent_bytes() } else { self.held.len() as u64 };
        if limit.soft_bytes == 0 || owed_bytes < limit.soft_bytes {
            self.over_soft_limit_since = None;
        } else if (now - *self.over_soft_limit_since.get_or_insert(now)).as_secs() > limit.soft_seconds {
            return true;
        }
        // Or a replica that resumes from the start of the backlog would be dropped at once.
        limit.hard_bytes > 0 && owed_bytes > limit.hard_bytes.max(config.repl_backlog_size)
    }
}

#[derive(Default)]
pub struct Replicas(pub Vec<Replica>);

impl Replicas {
    pub fn add(&mut self, new: Replica) {
        self.0.iter_mut().for_each(|old| old.may_be_replaced |= old.address.is_same(&new.address));
        self.0.push(new);
    }

    pub fn at(&mut self, stage: ReplicaStage) -> impl Iterator<Item = &mut Replica> {
        self.0.iter_mut().filter(move |replica| replica.stage == stage)
    }

    pub fn count(&self, is_counted: impl Fn(&Replica) -> bool) -> usize {
        self.0.iter().filter(|replica| is_counted(replica)).count()
    }

    pub fn feed(&mut self, bytes: &Bytes) {
        for replica in self.0.iter_mut().filter(|replica| !replica.handshake.wants_snapshot_only) {
            match replica.stage {
                ReplicaStage::Waiting | ReplicaStage::Chosen => {}
                ReplicaStage::Receiving | ReplicaStage::Loading => replica.held.extend_from_slice(bytes),
                ReplicaStage::Online => replica.sink.feed(bytes.clone()),
            }
        }
    }

    /// Tells whether that has brought the replica online.
    pub fn confirm(&mut self, link: &Arc<ReplicaLink>, now: Instant) -> bool {
        let [offset, synced_offset] = link.take_acknowledged();
        let is_sender =
            |replica: &&mut Replica| Arc::ptr_eq(&replica.sink.link, link) && replica.stage >= ReplicaStage::Receiving;
        let Some(replica) = self.0.iter_mut().find(is_sender) else { return false };
        replica.confirmed = [replica.confirmed[0].max(offset), replica.confirmed[1].max(synced_offset)];
        (replica.heard, replica.may_be_replaced) = (now, false);
        (replica.stage == ReplicaStage::Loading).then(|| replica.go_online()).is_some()
    }

    /// All of a snapshot has been handed to the sockets.
    pub fn end_transfer(&mut self, now: Instant) {
        for replica in self.at(ReplicaStage::Receiving).filter(|replica| !replica.sink.is_closed()) {
            (replica.stage, replica.heard) = (ReplicaStage::Loading, now);
            if replica.handshake.wants_snapshot_only {
                replica.sink.close(CloseMode::WhenWritten);
            } else if !replica.handshake.takes_end_mark || replica.confirmed[0].is_some() {
                replica.go_online();
            }
        }
    }

    /// Closes those that are at `last` or an earlier stage.
    pub fn close_up_to(&mut self, last: ReplicaStage) {
        self.0.extract_if(.., |replica| replica.stage <= last).for_each(|replica| replica.sink.close(CloseMode::Now));
    }

    /// Forgets those that are gone, and drops those that are owed too much.
    pub fn prune(&mut self, config: &Config, now: Instant) {
        self.0.retain_mut(|replica| {
            if replica.sink.is_closed() {
                tracing::info!("The link to replica {} is closed", replica.address);
            } else if replica.is_over_limit(config, now) {
                tracing::warn!("Dropping replica {}, which has reached its output buffer limit", replica.address);
                replica.sink.close(CloseMode::OverLimit);
            }
            !replica.sink.is_closed()
        });
    }

    /// Once a second: keeps those that wait from giving up, and gives up on those that are silent.
    pub fn cron(&mut self, config: &Config, now: Instant) {
        let timeout = Duration::from_secs(config.repl_timeout);
        for replica in &self.0 {
            let is_silent = !replica.is_legacy && now - replica.heard > timeout;
            match replica.stage {
                ReplicaStage::Waiting | ReplicaStage::Chosen => replica.sink.feed("\n"),
                // It sends empty lines while it loads, which only its core sees.
                ReplicaStage::Loading if is_silent => replica.sink.close(CloseMode::IfSilentFor(timeout)),
                ReplicaStage::Online if is_silent => {
                    tracing::warn!("Dropping replica {}, which has been silent for repl-timeout", replica.address);
                    replica.sink.close(CloseMode::Now);
                }
                _ => {}
            }
        }
    }

    pub fn good_count(&self, config: &Config, now: Instant) -> usize {
        self.count(|replica| {
            replica.stage == ReplicaStage::Online && (now - replica.heard).as_secs() <= config.min_replicas_max_lag
        })
    }
}
