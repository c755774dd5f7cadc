//! A shard's part in snapshots, in loading, and in the log.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use hawker_collections::{Entry, Keyed, hash};
use hawker_commands::Flags;
use hawker_keyspace::{Destinations, Saved, Stamp};
use hawker_persist::DecodeError;
use hawker_persist::rdb::{Dialect, Encoder, Record, Records};

use super::Shard;
use crate::base::log::LogMark;
use crate::base::store::{LoadChunk, SnapshotOrder, SnapshotPiece, SnapshotStart, ToStore};
use crate::protocol::message::ReplyBatch;
use crate::protocol::op::Request;
use crate::protocol::transaction::TicketTime;
use crate::state::core_state::CoreState;

/// A snapshot pauses while the store has this much to write.
const BACKLOG_BYTES_MAX: usize = 8 << 20;
const BACKLOG_PAUSE_NS: u64 = 1_000_000;
/// How many keys are built, and their buckets prefetched, before they are added.
const LOAD_GROUP: usize = 32;

#[derive(Default)]
pub(crate) struct Saving {
    /// Where the shard's effects go.
    pub destinations: Destinations,
    snapshot: Option<Arc<SnapshotOrder>>,
    /// The number of the last batch, and how many are open.
    last_number: u64,
    open_batches: u64,
    /// Something that those did may be on its way to the store, so only the store can close them.
    has_effects: bool,
    /// While the shard is between two cores: how far the log must come before its keys may be shown.
    pub awaited_number: u64,
}

impl Saving {
    pub fn note_batch(&mut self, number: u64, has_effects: bool) {
        (self.last_number, self.open_batches) = (number, self.open_batches + 1);
        self.has_effects |= has_effects;
    }

    pub fn is_logging(&self) -> bool {
        self.destinations.contains(Destinations::FILE)
    }
}

impl Shard {
    /// Call this before the shard's steps run on a core.
    #[inline]
    pub(crate) fn choose_effects(&self, core: &mut CoreState) {
        core.journal.effects.wanted = self.saving.destinations;
    }

    pub(crate) fn send_effects(&mut self, core: &mut CoreState, destination: Destinations, is_on: bool) {
        self.saving.destinations.set(destination, is_on);
        self.choose_effects(core);
    }

    /// Closes the batches that are done, and tells the store how far the shard has come if it has to know.
    #[inline]
    pub(crate) fn report_progress(&mut self, core: &mut CoreState, start: LogMark) {
        let is_done = self.backlog.is_empty() && !self.queues.has_unfinished_parts() && self.gathering.is_none();
        let Saving { destinations, open_batches, has_effects, .. } = &mut self.saving;
        // The effects of unfinished work may arise on other cores.
        *has_effects |= core.log.has_had_chunk(start, &core.journal.effects) || !(is_done || destinations.is_empty());
        let progress = &core.gauges.cores[self.id.index()].progress;
        let is_awaited = progress.is_awaited.load(SeqCst) && progress.is_awaited.swap(false, SeqCst);
        let batches = if is_done { std::mem::take(open_batches) } else { 0 };
        if *has_effects || is_awaited {
            *has_effects &= !is_done;
            let unfinished =
                self.backlog.front().map(|progress| progress.number).into_iter().chain(self.queues.oldest_own_number());
            let unfinished = unfinished.chain(self.gathering.as_ref().map(|ticketed| ticketed.when.ticket.number));
            core.log.note_passed(
                self.id,
                unfinished.min().map_or(self.saving.last_number, |number| number - 1),
                batches,
            );
        } else {
            core.log.close_quietly(progress, batches);
        }
    }

    /// Lets the answer just given leave without waiting for the log, if it only shows a key that has been logged.
    #[inline(never)]
    pub(crate) fn note_read(core: &mut CoreState, request: &Request) {
        let row = &core.table[request.op.command];
        if row.has_one_key && row.flags.contains(Flags::READONLY) && !row.flags.contains(Flags::BLOCKING) {
            let ReplyBatch { answers, reads, .. } = core.outbox.reply_batch(request.op.reply_to.core);
            if answers.last().is_some_and(|answer| answer.reply_to == request.op.reply_to) {
                reads.push((answers.len() - 1, core.journal.effects.recent.last_write(request.hash)));
            }
        }
    }

    pub(crate) fn begin_snapshot(&mut self, core: &mut CoreState, when: TicketTime, order: &Arc<SnapshotOrder>) {
        self.keyspace.begin_snapshot();
        core.log.want(when.ticket.number);
        self.saving.snapshot = Some(order.clone());
        if order.starts_logging {
            self.send_effects(core, Destinations::FILE, true);
        }
        if order.starts_feeding {
            self.send_effects(core, Destinations::REPLICAS, true);
        }
        core.host.store(ToStore::Snapshot(SnapshotPiece::Begin(SnapshotStart {
            cut: Stamp { number: when.ticket.number, place: when.ticket.place, order: 0 },
            shard: self.id,
            changes: self.keyspace.stats.changes,
            features: self.keyspace.features(),
            origin: if self.keyspace.is_from_valkey { Dialect::Valkey } else { Dialect::Redis },
            libraries: core
                .scripts
                .libraries
                .iter()
                .filter(|_| self.id.index() == 0)
                .map(|library| library.source().to_vec())
                .collect(),
        })));
    }

    /// When the snapshot can next go on, if one is being taken.
    pub(crate) fn snapshot_due_ns(&self, now_ns: u64) -> Option<u64> {
        let order = self.saving.snapshot.as_ref()?;
        let is_held_up = order.version.get().is_none() || order.backlog_bytes.load(Relaxed) > BACKLOG_BYTES_MAX;
        Some(if is_held_up { now_ns + BACKLOG_PAUSE_NS } else { now_ns })
    }

    /// Takes one bounded step of the snapshot. It changes nothing that a command can see, so it needs no ticket.
    pub(crate) fn save_some(&mut self, core: &mut CoreState) {
        let Some(order) = &self.saving.snapshot else { return };
        let version = *order.version.get().expect("a step is due only once the version is known");
        let hand_over = |piece: SnapshotPiece| {
            order.backlog_bytes.fetch_add(piece.backlog_bytes(), Relaxed);
            core.host.store(ToStore::Snapshot(piece));
        };
        let (mut encoder, mut selected) = (Encoder::new(version, core.config.rdbcompression), None);
        encoder.out.reserve(core.limits.bounds.snapshot_step_bytes);
        let is_done = self.keyspace.save_some(core.limits.bounds.snapshot_step_bytes, |db, saved| match saved {
            Saved::Small(entry) => {
                if selected.replace(db) != Some(db) {
                    encoder.select(db.0);
                }
                encoder.key(entry).unwrap_or_else(|reason| hand_over(SnapshotPiece::Failed(reason)));
            }
            Saved::Detached(keys) => hand_over(SnapshotPiece::Detached(db, keys)),
        });
        if !encoder.out.is_empty() {
            hand_over(SnapshotPiece::Records(encoder.out));
        }
        if is_done {
            hand_over(SnapshotPiece::End);
            self.saving.snapshot = None;
        }
    }

    pub(crate) fn load(&mut self, core: &CoreState, chunk: &LoadChunk) -> Result<(), (u64, DecodeError)> {
        let now_ms = core.time.unix_us() / 1000;
        self.keyspace.is_from_valkey = chunk.version.dialect == Dialect::Valkey;
        let access = core.journal.access_clock.first(now_ms);
        let twice =
            |offset, entry: &Entry| (offset, DecodeError::Malformed("a key is there twice").in_key(entry.key()));
        let (mut records, mut group) = (Records::new(&chunk.records, chunk.version), Vec::with_capacity(LOAD_GROUP));
        for offsets in chunk.offsets.chunks(LOAD_GROUP) {
            for &offset in offsets {
                let Ok(Record::Key(record)) = records.next_record() else { panic!("a chunk holds whole keys") };
                let entry = record.decode().map_err(|damage| (offset, damage))?;
                if let Some(entry) =
                    entry.filter(|_| chunk.keeps_expired || record.deadline_ms.is_none_or(|ms| ms >= now_ms))
                {
                    let hash = hash(entry.key());
                    self.keyspace.prefetch_bucket(chunk.db, hash);
                    group.push((offset, hash, entry));
                }
            }
            for (offset, hash, entry) in group.drain(..) {
                self.keyspace.note_loaded(chunk.db, hash, &entry, now_ms, &core.journal.queue_rules);
                self.keyspace.load(chunk.db, hash, entry, access).map_err(|entry| twice(offset, &entry))?;
            }
        }
        if let Some((offset, entry)) = chunk.built.take() {
            self.keyspace.note_loaded(chunk.db, hash(entry.key()), &entry, now_ms, &core.journal.queue_rules);
            self.keyspace.load(chunk.db, hash(entry.key()), entry, access).map_err(|entry| twice(offset, &entry))?;
        }
        self.keyspace.cool_some(usize::MAX);
        self.look_for_growth(core);
        Ok(())
    }
}
