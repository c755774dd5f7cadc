//! The replicas of this server: what each is owed, and what it has confirmed.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hawker_config::{Config, Endpoint};
use hawker_engine::replication::{Attachment, Closing, Introduction, Link, Order};

use super::Store;

/// The way to one replica's socket.
pub struct Outlet {
    store: Arc<Store>,
    pub link: Arc<Link>,
    fed_bytes: AtomicU64,
}

impl Outlet {
    pub fn feed(&self, bytes: impl Into<Bytes>) {
        let bytes = bytes.into();
        self.fed_bytes.fetch_add(bytes.len() as u64, Relaxed);
        self.store.order(self.link.core.index(), Order::Feed(self.link.clone(), bytes));
    }

    pub fn unsent_bytes(&self) -> u64 {
        self.fed_bytes.load(Relaxed).saturating_sub(self.link.written_bytes.load(Relaxed))
    }

    pub fn is_closed(&self) -> bool {
        self.link.is_closed.load(Relaxed)
    }

    pub fn close(&self, closing: Closing) {
        if !matches!(closing, Closing::IfSilentFor(_)) {
            self.link.is_closed.store(true, Relaxed);
        }
        self.store.order(self.link.core.index(), Order::Close(self.link.clone(), closing));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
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
    pub outlet: Arc<Outlet>,
    pub address: Endpoint,
    pub introduction: Introduction,
    /// It came with SYNC, so it knows of no offsets and confirms nothing.
    pub is_legacy: bool,
    pub stage: Stage,
    /// The stream since its snapshot, until it is online.
    held: Vec<u8>,
    /// The offsets that it has confirmed: as received, and as synced to its append-only file.
    pub confirmed: [Option<u64>; 2],
    pub heard: Instant,
    over_soft_limit_since: Option<Instant>,
}

impl Replica {
    pub fn new(store: Arc<Store>, attachment: Attachment, stage: Stage) -> Replica {
        Replica {
            outlet: Arc::new(Outlet { store, link: attachment.link, fed_bytes: 0.into() }),
            address: attachment.address,
            introduction: attachment.introduction,
            is_legacy: attachment.resumes.is_none(),
            stage,
            held: Vec::new(),
            confirmed: [None; 2],
            heard: Instant::now(),
            over_soft_limit_since: None,
        }
    }

    pub fn has(&self, offset: u64, is_durable: bool) -> bool {
        self.stage == Stage::Online && self.confirmed[usize::from(is_durable)] >= Some(offset)
    }

    fn go_online(&mut self) {
        tracing::info!("Replica {} is online", self.address);
        self.stage = Stage::Online;
        self.outlet.feed(std::mem::take(&mut self.held));
    }

    /// The bytes that wait for its socket.
    pub fn owed_bytes(&self) -> u64 {
        self.outlet.unsent_bytes() + self.held.len() as u64
    }

    fn is_over_limit(&mut self, config: &Config) -> bool {
        let limit = config.client_output_buffer_limit.replica;
        let owed_bytes = if self.stage == Stage::Online { self.outlet.unsent_bytes() } else { self.held.len() as u64 };
        if limit.soft_bytes == 0 || owed_bytes < limit.soft_bytes {
            self.over_soft_limit_since = None;
        } else if self.over_soft_limit_since.get_or_insert_with(Instant::now).elapsed().as_secs() > limit.soft_seconds {
            return true;
        }
        // Or a replica that resumes from the start of the backlog would be dropped at once.
        limit.hard_bytes > 0 && owed_bytes > limit.hard_bytes.max(config.repl_backlog_size)
    }
}

#[derive(Default)]
pub struct Replicas(pub Vec<Replica>);

impl Replicas {
    pub fn at(&mut self, stage: Stage) -> impl Iterator<Item = &mut Replica> {
        self.0.iter_mut().filter(move |replica| replica.stage == stage)
    }

    pub fn count(&self, is_counted: impl Fn(&Replica) -> bool) -> usize {
        self.0.iter().filter(|replica| is_counted(replica)).count()
    }

    pub fn feed(&mut self, bytes: &Bytes) {
        for replica in self.0.iter_mut().filter(|replica| !replica.introduction.wants_snapshot_only) {
            match replica.stage {
                Stage::Waiting | Stage::Chosen => {}
                Stage::Receiving | Stage::Loading => replica.held.extend_from_slice(bytes),
                Stage::Online => replica.outlet.feed(bytes.clone()),
            }
        }
    }

    /// Tells whether that has brought the replica online.
    pub fn confirm(&mut self, link: &Arc<Link>) -> bool {
        let [offset, synced_offset] = link.take_acknowledged();
        let is_sender =
            |replica: &&mut Replica| Arc::ptr_eq(&replica.outlet.link, link) && replica.stage >= Stage::Receiving;
        let Some(replica) = self.0.iter_mut().find(is_sender) else { return false };
        replica.confirmed = [replica.confirmed[0].max(offset), replica.confirmed[1].max(synced_offset)];
        replica.heard = Instant::now();
        (replica.stage == Stage::Loading).then(|| replica.go_online()).is_some()
    }

    /// All of a snapshot has been handed to the sockets.
    pub fn end_transfer(&mut self) {
        for replica in self.at(Stage::Receiving).filter(|replica| !replica.outlet.is_closed()) {
            (replica.stage, replica.heard) = (Stage::Loading, Instant::now());
            if replica.introduction.wants_snapshot_only {
                replica.outlet.close(Closing::WhenWritten);
            } else if !replica.introduction.takes_end_mark || replica.confirmed[0].is_some() {
                replica.go_online();
            }
        }
    }

    /// Closes those that are at `last` or an earlier stage.
    pub fn close_up_to(&mut self, last: Stage) {
        self.0.extract_if(.., |replica| replica.stage <= last).for_each(|replica| replica.outlet.close(Closing::Now));
    }

    /// Forgets those that are gone, and drops those that are owed too much.
    pub fn prune(&mut self, config: &Config) {
        self.0.retain_mut(|replica| {
            if replica.outlet.is_closed() {
                tracing::info!("The link to replica {} is closed", replica.address);
            } else if replica.is_over_limit(config) {
                tracing::warn!("Dropping replica {}, which has reached its output buffer limit", replica.address);
                replica.outlet.close(Closing::OverLimit);
            }
            !replica.outlet.is_closed()
        });
    }

    /// Once a second: keeps those that wait from giving up, and gives up on those that are silent.
    pub fn patrol(&mut self, config: &Config) {
        let timeout = Duration::from_secs(config.repl_timeout);
        for replica in &self.0 {
            let is_silent = !replica.is_legacy && replica.heard.elapsed() > timeout;
            match replica.stage {
                Stage::Waiting | Stage::Chosen => replica.outlet.feed("\n"),
                // It sends empty lines while it loads, which only its core sees.
                Stage::Loading if is_silent => replica.outlet.close(Closing::IfSilentFor(timeout)),
                Stage::Online if is_silent => {
                    tracing::warn!("Dropping replica {}, which has been silent for repl-timeout", replica.address);
                    replica.outlet.close(Closing::Now);
                }
                _ => {}
            }
        }
    }

    pub fn good_count(&self, config: &Config) -> usize {
        self.count(|replica| {
            replica.stage == Stage::Online && replica.heard.elapsed().as_secs() <= config.min_replicas_max_lag
        })
    }
}
