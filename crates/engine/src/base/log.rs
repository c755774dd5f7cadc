//! Making one ordered stream out of the effects of all shards.
//!
//! Each core hands the store the effects that arose on it, with their stamps. Each shard says up to which number all its
//! work is done. Everything up to the lowest of those numbers is then complete, and can be put in order. A shard that
//! gets no work would never say, so a core with new effects *marks* a round, which goes to every shard.

use std::rc::Rc;

use hawker_keyspace::{DbIndex, Destinations, Effect, Effects, ShardId, Stamp};
use hawker_resp::encode_request;

/// The `order` of what a ticket's wake-ups do, which is after all its commands.
pub(crate) const WAKE_UPS: u32 = u32::MAX;
/// A write that goes to replicas alone is answered at once, unless the store is this far behind.
const FEED_LAG_MAX_NS: u64 = 100_000_000;

pub struct LogChunk {
    effects: Vec<Effect>,
    bytes: Vec<u8>,
    passed: Vec<(ShardId, u64)>,
}

impl LogChunk {
    /// What its effects add to [`Merger::waiting_bytes`].
    pub fn waiting_bytes(&self) -> usize {
        self.effects.iter().map(waiting_bytes).sum()
    }
}

fn waiting_bytes(effect: &Effect) -> usize {
    effect.bytes.len() + size_of::<(Effect, Rc<Vec<u8>>)>()
}

/// One core's side of the log.
#[derive(Default)]
pub(crate) struct CoreLog {
    /// The highest number of an effect here.
    last_number: u64,
    /// Replies from this core wait until the store has logged this far.
    awaited_number: u64,
    counted_effects: usize,
    passed: Vec<(ShardId, u64)>,
    /// The number of the last marked round that came here, and whether one of this core's own is on its way.
    marked_number: u64,
    is_marking: bool,
}

impl CoreLog {
    #[inline]
    pub fn last_number(&mut self, effects: &Effects) -> u64 {
        for effect in &effects.list[self.counted_effects..] {
            self.last_number = self.last_number.max(effect.stamp.number);
            let slack = if effect.destinations.contains(Destinations::FILE) { 0 } else { FEED_LAG_MAX_NS };
            self.awaited_number = self.awaited_number.max(effect.stamp.number.saturating_sub(slack));
        }
        self.counted_effects = effects.list.len();
        self.last_number
    }

    #[inline]
    pub fn awaited_number(&mut self, effects: &Effects) -> u64 {
        self.last_number(effects);
        self.awaited_number
    }

    /// A reply that was held back leaves from this core, and its effects arose on another.
    pub fn wait_for(&mut self, number: u64) {
        self.last_number = self.last_number.max(number);
        self.awaited_number = self.awaited_number.max(number);
    }

    pub fn note_passed(&mut self, shard: ShardId, number: u64) {
        self.passed.push((shard, number));
    }

    pub fn note_mark(&mut self, number: u64, is_own: bool) {
        self.marked_number = number;
        self.is_marking &= !is_own;
    }

    #[inline]
    pub fn needs_mark(&self) -> bool {
        self.last_number > self.marked_number && !self.is_marking
    }

    pub fn begin_mark(&mut self) {
        self.is_marking = true;
    }

    #[inline]
    pub fn has_chunk(&self, effects: &Effects) -> bool {
        !effects.list.is_empty() || !self.passed.is_empty()
    }

    pub fn take_chunk(&mut self, effects: &mut Effects) -> LogChunk {
        self.last_number(effects);
        self.counted_effects = 0;
        // The next chunk is likely to be of about the same size.
        let (list, bytes) =
            (Vec::with_capacity(effects.list.len()), Vec::with_capacity(effects.bytes.len().min(1 << 20)));
        LogChunk {
            effects: std::mem::replace(&mut effects.list, list),
            bytes: std::mem::replace(&mut effects.bytes, bytes),
            passed: std::mem::take(&mut self.passed),
        }
    }
}

/// The store's side: it work chunks into the commands of an append-only file, and of the replicas' stream.
pub struct Merger {
    /// By shard.
    passed: Vec<u64>,
    waiting: Vec<(Effect, Rc<Vec<u8>>)>,
    waiting_bytes: usize,
    last_number: u64,
    /// In the file, and in the stream.
    selected: [Option<DbIndex>; 2],
}

impl Merger {
    pub fn new(shard_count: usize) -> Merger {
        Merger {
            passed: vec![0; shard_count],
            waiting: Vec::new(),
            waiting_bytes: 0,
            last_number: 0,
            selected: [None; 2],
        }
    }

    pub fn add(&mut self, chunk: LogChunk) {
        self.waiting_bytes += chunk.waiting_bytes();
        let bytes = Rc::new(chunk.bytes);
        self.last_number = chunk.effects.iter().map(|effect| effect.stamp.number).fold(self.last_number, u64::max);
        self.waiting.extend(chunk.effects.into_iter().map(|effect| (effect, bytes.clone())));
        for (shard, number) in chunk.passed {
            self.passed[shard.index()] = self.passed[shard.index()].max(number);
        }
    }

    /// No more effects will come with this number or a lower one.
    pub fn complete_number(&self) -> u64 {
        self.passed.iter().copied().min().unwrap_or(0)
    }

    /// The memory of the effects that have been added, and not yet released.
    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// The highest number of any effect that has been added.
    pub fn last_number(&self) -> u64 {
        self.last_number
    }

    /// What follows goes to a new file, which has yet to choose a database.
    pub fn start_afresh(&mut self) {
        self.selected[0] = None;
    }

    /// The same for the replicas' stream.
    pub fn start_feed_afresh(&mut self) {
        self.selected[1] = None;
    }

    /// As [`Merger::release_with_feed`], where there are no replicas.
    pub fn release(&mut self, cut: Option<Stamp>, file: &mut Vec<u8>) {
        self.release_with_feed(cut, file, &mut Vec::new());
    }

    /// Writes the effects that are complete and, if a `cut` is given, come before it.
    pub fn release_with_feed(&mut self, cut: Option<Stamp>, file: &mut Vec<u8>, feed: &mut Vec<u8>) {
        let complete_number = self.complete_number();
        // The sort is stable, since the effects of one step may share a stamp.
        self.waiting.sort_by_key(|(effect, _)| effect.stamp);
        let count = self.waiting.partition_point(|(effect, _)| {
            effect.stamp.number <= complete_number && cut.is_none_or(|cut| effect.stamp < cut)
        });
        let unit = |Stamp { number, place, order }| (number, place, order == WAKE_UPS);
        for effects in self.waiting[..count].chunk_by(|(a, _), (b, _)| unit(a.stamp) == unit(b.stamp)) {
            write_unit(effects, Destinations::FILE, &mut self.selected[0], file);
            write_unit(effects, Destinations::REPLICAS, &mut self.selected[1], feed);
        }
        self.waiting_bytes -= self.waiting.drain(..count).map(|(effect, _)| waiting_bytes(&effect)).sum::<usize>();
        self.waiting.shrink_to((2 * self.waiting.len()).max(1 << 14));
    }
}

/// Writes those effects of one atomic step that go to `destination`.
#[inline]
fn write_unit(
    effects: &[(Effect, Rc<Vec<u8>>)],
    destination: Destinations,
    selected: &mut Option<DbIndex>,
    out: &mut Vec<u8>,
) {
    let effects = effects.iter().filter(|(effect, _)| effect.destinations.contains(destination));
    let is_block = effects.clone().nth(1).is_some();
    for (index, (effect, bytes)) in effects.enumerate() {
        if selected.replace(effect.db) != Some(effect.db) {
            encode_request(out, ["SELECT", &effect.db.0.to_string()]);
        }
        if index == 0 && is_block {
            encode_request(out, ["MULTI"]);
        }
        out.extend_from_slice(&bytes[effect.bytes.clone()]);
    }
    if is_block {
        encode_request(out, ["EXEC"]);
    }
}
