//! A core's side of making one ordered stream out of the effects of all shards.
//!
//! The shards of a round pool their effects, and the last to finish puts them in order and encodes them as one *block*.
//! Effects that arise out of their round's turn, as with a loan, go to the store one by one, with their stamps.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use hawker_keyspace::{DbIndex, Destinations, Effect, Effects, ShardId, Stamp};
use hawker_resp::encode_request;

use super::gauges::{Gauges, Progress};

/// The `order` of what a ticket's wake-ups do, which is after all its commands.
pub(crate) const WAKE_UPS: u32 = u32::MAX;
/// A write that goes to replicas alone is answered at once, unless the store is this far behind.
const FEED_LAG_MAX_NS: u64 = 100_000_000;
pub(super) const DESTINATIONS: [Destinations; 2] = [Destinations::FILE, Destinations::REPLICAS];

/// Some effects, with the bytes that they point to.
#[derive(Debug, Default)]
pub(super) struct Piece {
    pub effects: Vec<Effect>,
    pub bytes: Vec<u8>,
}

/// All the effects of one round.
pub(super) struct Block {
    pub number: u64,
    /// By destination.
    pub commands: [Commands; 2],
}

#[derive(Default)]
pub(super) struct Commands {
    pub bytes: Vec<u8>,
    /// The database that they need at their start, and the one that they leave selected.
    pub databases: Option<(DbIndex, DbIndex)>,
}

/// A shard has finished all work up to a number. With that, so many of its batches are no longer open.
pub(super) struct Passed {
    pub shard: ShardId,
    pub number: u64,
    pub batches: u64,
}

#[derive(Default)]
pub struct LogChunk {
    pub(super) pieces: Vec<Piece>,
    pub(super) blocks: Vec<Block>,
    pub(super) passed: Vec<Passed>,
    /// The highest number of any effect of its core, and the highest up to which anything there waits for the log.
    pub(super) last_number: u64,
    pub(super) wanted_number: u64,
    /// In a core's first chunk.
    pub(super) gauges: Option<Arc<Gauges>>,
}

impl LogChunk {
    /// What its effects add to [`Merger::waiting_bytes`](super::merger::Merger::waiting_bytes).
    pub fn waiting_bytes(&self) -> usize {
        let effects = self.pieces.iter().flat_map(|piece| &piece.effects);
        effects.map(waiting_bytes).chain(self.blocks.iter().map(Block::waiting_bytes)).sum()
    }
}

pub(super) fn waiting_bytes(effect: &Effect) -> usize {
    effect.bytes.len() + size_of::<(Effect, usize)>()
}

impl Block {
    pub fn waiting_bytes(&self) -> usize {
        self.commands.iter().map(|commands| commands.bytes.len()).sum::<usize>() + size_of::<Block>()
    }

    fn join(pieces: &[Piece]) -> Option<Block> {
        let mut effects = Vec::with_capacity(pieces.iter().map(|piece| piece.effects.len()).sum());
        for Piece { effects: own, bytes } in pieces {
            let place = |Stamp { place, order, .. }| u64::from(place) << 32 | u64::from(order);
            effects.extend(own.iter().map(|effect| (place(effect.stamp), effect, bytes)));
        }
        // The sort is stable, since the effects of one step may share a stamp.
        effects.sort_by_key(|&(place, ..)| place);
        let number = effects.first()?.1.stamp.number;
        let encode = |destination| {
            let Some((_, first, _)) = effects.iter().find(|(_, effect, _)| effect.destinations.contains(destination))
            else {
                return Commands::default();
            };
            let mut bytes = Vec::with_capacity(pieces.iter().map(|piece| piece.bytes.len()).sum());
            let mut selected = Some(first.db);
            write_effects(&effects, |&(_, effect, bytes)| (effect, bytes), destination, &mut selected, &mut bytes);
            Commands { bytes, databases: Some(first.db).zip(selected) }
        };
        Some(Block { number, commands: DESTINATIONS.map(encode) })
    }
}

/// Where the shards of one round pool their effects.
#[derive(Debug, Default)]
pub(crate) struct Pool(Mutex<Pooled>);

#[derive(Debug, Default)]
struct Pooled {
    pieces: Vec<Piece>,
    /// Some of the round's effects go to the store by themselves, so all must.
    is_incomplete: bool,
}

/// A place in a core's effects.
#[derive(Clone, Copy)]
pub(crate) struct LogMark {
    chunks: u64,
    effects: usize,
}

#[derive(Default)]
pub(crate) struct CoreLog {
    /// What is to go to the store, apart from the effects that are still in the journal.
    chunk: LogChunk,
    has_news: bool,
    chunks: u64,
    /// Replies from this core wait until the store has logged this far.
    awaited_number: u64,
    counted_effects: usize,
}

impl CoreLog {
    pub fn new(gauges: Arc<Gauges>) -> CoreLog {
        CoreLog { chunk: LogChunk { gauges: Some(gauges), ..LogChunk::default() }, ..CoreLog::default() }
    }

    #[inline]
    pub fn awaited_number(&mut self, effects: &Effects) -> u64 {
        for effect in &effects.list[self.counted_effects..] {
            self.chunk.last_number = self.chunk.last_number.max(effect.stamp.number);
            let slack = if effect.destinations.contains(Destinations::FILE) { 0 } else { FEED_LAG_MAX_NS };
            self.awaited_number = self.awaited_number.max(effect.stamp.number.saturating_sub(slack));
        }
        self.counted_effects = effects.list.len();
        self.awaited_number
    }

    /// Replies from this core may show effects that arose on another, up to this number.
    #[inline]
    pub fn wait_for(&mut self, number: u64) {
        if number > self.awaited_number {
            self.awaited_number = number;
            self.want(number);
        }
    }

    /// Has the store find out that all shards have passed this number.
    pub fn want(&mut self, number: u64) {
        (self.chunk.wanted_number, self.has_news) = (self.chunk.wanted_number.max(number), true);
    }

    pub fn note_passed(&mut self, shard: ShardId, number: u64, batches: u64) {
        self.chunk.passed.push(Passed { shard, number, batches });
        self.has_news = true;
    }

    /// Closes batches from which the store has nothing to learn. It is told only if it waits for their shard.
    #[inline]
    pub fn close_quietly(&mut self, progress: &Progress, batches: u64) {
        progress.open_batches.fetch_sub(batches, SeqCst);
        self.has_news |= progress.is_awaited.load(SeqCst);
    }

    #[inline]
    pub fn mark(&self, effects: &Effects) -> LogMark {
        LogMark { chunks: self.chunks, effects: effects.list.len() }
    }

    /// Ends a batch's part in its round's pool. `start` is where it began, if it has run whole and in one go.
    pub fn leave_pool(&mut self, pool: Arc<Pool>, start: Option<LogMark>, effects: &mut Effects) {
        self.awaited_number(effects);
        let piece = start.filter(|start| start.chunks == self.chunks).map(|start| take_piece(effects, start.effects));
        self.counted_effects = effects.list.len();
        let mut pooled = pool.0.lock().expect("a panic ends the process");
        match piece {
            Some(piece) if piece.effects.is_empty() => {}
            Some(piece) => {
                pooled.pieces.push(piece);
                self.has_news = true;
            }
            None => pooled.is_incomplete = true,
        }
        drop(pooled);
        let Some(Pool(pooled)) = Arc::into_inner(pool) else { return };
        let Pooled { pieces, is_incomplete } = pooled.into_inner().expect("a panic ends the process");
        self.has_news |= !pieces.is_empty();
        if is_incomplete { self.chunk.pieces.extend(pieces) } else { self.chunk.blocks.extend(Block::join(&pieces)) }
    }

    #[inline]
    pub fn has_chunk(&self, effects: &Effects) -> bool {
        !effects.list.is_empty() || self.has_news
    }

    /// Whether anything has been for the store since this mark.
    #[inline]
    pub fn has_had_chunk(&self, since: LogMark, effects: &Effects) -> bool {
        self.has_chunk(effects) || since.chunks != self.chunks
    }

    pub fn take_chunk(&mut self, effects: &mut Effects) -> LogChunk {
        self.awaited_number(effects);
        if !effects.list.is_empty() {
            self.chunk.pieces.push(take_piece(effects, 0));
        }
        (self.counted_effects, self.has_news, self.chunks) = (0, false, self.chunks + 1);
        std::mem::take(&mut self.chunk)
    }
}

/// Takes out the effects from an index on.
fn take_piece(all: &mut Effects, start: usize) -> Piece {
    if start == all.list.len() {
        return Piece::default();
    } else if start == 0 {
        // The next piece is likely to be of about the same size.
        let (list, bytes) = (Vec::with_capacity(all.list.len()), Vec::with_capacity(all.bytes.len().min(1 << 20)));
        return Piece {
            effects: std::mem::replace(&mut all.list, list),
            bytes: std::mem::replace(&mut all.bytes, bytes),
        };
    }
    let (mut effects, offset) = (all.list.split_off(start), all.list[start - 1].bytes.end);
    effects.iter_mut().for_each(|effect| effect.bytes = effect.bytes.start - offset..effect.bytes.end - offset);
    Piece { effects, bytes: all.bytes.split_off(offset) }
}

pub(super) fn select(db: DbIndex, selected: &mut Option<DbIndex>, out: &mut Vec<u8>) {
    if selected.replace(db) != Some(db) {
        encode_request(out, ["SELECT", &db.0.to_string()]);
    }
}

/// Writes those of some effects, which are in order, that go to `destination`. Those of one atomic step are a transaction.
#[inline]
pub(super) fn write_effects<'a, T>(
    items: &'a [T],
    open: impl Fn(&'a T) -> (&'a Effect, &'a Vec<u8>) + Copy,
    destination: Destinations,
    selected: &mut Option<DbIndex>,
    out: &mut Vec<u8>,
) {
    let step_of = |item| {
        let Stamp { number, place, order } = open(item).0.stamp;
        (number, place, order == WAKE_UPS)
    };
    let mut rest = items;
    while let [first, ..] = rest {
        let step;
        (step, rest) =
            rest.split_at(rest.iter().position(|item| step_of(item) != step_of(first)).unwrap_or(rest.len()));
        let effects = step.iter().map(open).filter(|(effect, _)| effect.destinations.contains(destination));
        let is_transaction = step.len() > 1 && effects.clone().nth(1).is_some();
        for (index, (effect, bytes)) in effects.enumerate() {
            select(effect.db, selected, out);
            if index == 0 && is_transaction {
                encode_request(out, ["MULTI"]);
            }
            out.extend_from_slice(&bytes[effect.bytes.clone()]);
        }
        if is_transaction {
            encode_request(out, ["EXEC"]);
        }
    }
}
