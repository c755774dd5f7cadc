//! A store in memory. It keeps the ordered log and one snapshot, and is as slow as the schedule makes it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use hawker_engine::Merger;
use hawker_engine::store::{SnapshotOrder, SnapshotPiece, ToStore, encode_detached};
use hawker_keyspace::Stamp;
use hawker_persist::rdb::{Encoder, Version};

/// The engines' end of the store.
pub struct Counter {
    pub inbox: Mutex<Vec<ToStore>>,
    pub logged_number: AtomicU64,
    /// By core, whether it wants to hear when that grows.
    pub is_waiting: Vec<AtomicBool>,
}

impl Counter {
    pub fn new(cores: usize) -> Counter {
        Counter {
            inbox: Mutex::default(),
            logged_number: AtomicU64::new(0),
            is_waiting: (0..cores).map(|_| AtomicBool::new(false)).collect(),
        }
    }

    pub fn has_input(&self) -> bool {
        !self.inbox.lock().expect("one thread").is_empty()
    }
}

/// What would be on the disk.
#[derive(Default)]
pub struct Files {
    pub log: Vec<u8>,
    /// When the cores handed effects over.
    pub written_ns: Vec<u64>,
    /// A snapshot's RDB records, and how much of the log comes before its cut.
    pub snapshot: Option<(Vec<u8>, usize)>,
}

pub struct Store {
    counter: Arc<Counter>,
    merger: Merger,
    log: Vec<u8>,
    written_ns: Vec<u64>,
    /// How much of the inbox [`Store::note_effects`] has seen.
    noted_inputs: usize,
    pub order: Arc<SnapshotOrder>,
    records: Encoder<'static>,
    finished_shards: usize,
    cut: Option<Stamp>,
    cut_offset: Option<usize>,
}

impl Store {
    pub fn new(counter: Arc<Counter>) -> Store {
        let (merger, order) = (
            Merger::new(counter.is_waiting.len()),
            Arc::new(SnapshotOrder {
                starts_logging: true,
                version: Version::NEWEST.into(),
                ..SnapshotOrder::default()
            }),
        );
        Store {
            counter,
            merger,
            log: Vec::new(),
            written_ns: Vec::new(),
            noted_inputs: 0,
            order,
            records: Encoder::new(Version::NEWEST, false),
            finished_shards: 0,
            cut: None,
            cut_offset: None,
        }
    }

    pub fn logged_bytes(&self) -> usize {
        self.log.len()
    }

    /// Notes the time if a core has just handed over effects.
    pub fn note_effects(&mut self, now_ns: u64) {
        let inbox = self.counter.inbox.lock().expect("one thread");
        let new = &inbox[std::mem::replace(&mut self.noted_inputs, inbox.len())..];
        let has_effects = new.iter().any(|input| matches!(input, ToStore::Log(chunk) if chunk.waiting_bytes() > 0));
        self.written_ns.extend(has_effects.then_some(now_ns));
    }

    /// Takes all that has come, and gives the cores that are to be woken.
    pub fn work(&mut self) -> Vec<usize> {
        let inputs = std::mem::take(&mut *self.counter.inbox.lock().expect("one thread"));
        self.noted_inputs = 0;
        for input in inputs {
            if let ToStore::Snapshot(piece) = &input {
                self.order.backlog_bytes.fetch_sub(piece.backlog_bytes(), Relaxed);
            }
            match input {
                ToStore::Log(chunk) => self.merger.add(chunk),
                ToStore::Snapshot(SnapshotPiece::Begin(start)) => self.cut = Some(start.cut),
                ToStore::Snapshot(SnapshotPiece::Records(records)) => self.records.out.extend(records),
                ToStore::Snapshot(SnapshotPiece::Detached(db, keys)) => {
                    encode_detached(&mut self.records, db, &keys).expect("this version holds everything");
                }
                ToStore::Snapshot(SnapshotPiece::Failed(reason)) => panic!("{reason}"),
                ToStore::Snapshot(SnapshotPiece::End) => self.finished_shards += 1,
                ToStore::Changes(..)
                | ToStore::Request(..)
                | ToStore::Replication(_)
                | ToStore::Done(_)
                | ToStore::ReplayFailed(_) => {}
            }
        }
        let complete_number = self.merger.complete_number();
        if let Some(cut) = self.cut.filter(|cut| self.cut_offset.is_none() && cut.number <= complete_number) {
            self.merger.release(Some(cut), &mut self.log);
            self.merger.start_afresh();
            self.cut_offset = Some(self.log.len());
        }
        self.merger.release(None, &mut self.log);
        let has_grown = self.counter.logged_number.swap(complete_number, Relaxed) < complete_number;
        let waiting = self
            .counter
            .is_waiting
            .iter()
            .enumerate()
            .filter(|(_, is_waiting)| has_grown && is_waiting.swap(false, Relaxed));
        waiting.map(|(core, _)| core).collect()
    }

    pub fn into_files(self, was_ordered: bool) -> Result<Files, String> {
        let snapshot = self.cut_offset.filter(|_| self.finished_shards == self.counter.is_waiting.len());
        if was_ordered && snapshot.is_none() {
            return Err("no progress: the snapshot is never finished".into());
        }
        Ok(Files {
            log: self.log,
            written_ns: self.written_ns,
            snapshot: snapshot.map(|offset| (self.records.out, offset)),
        })
    }
}
