//! The store's side of the log: putting what the cores hand over in order, and knowing how far that is complete.
//!
//! A shard that has had effects says up to which number all its work is done. One with no open batch has passed every
//! number that has been taken. Any other is asked, by a flag that it looks at when it has next run.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use hawker_keyspace::{DbIndex, Effect, Stamp};

use super::gauges::Gauges;
use super::log::{Block, DESTINATIONS, LogChunk, Passed, Piece, select, waiting_bytes, write_effects};

pub struct Merger {
    gauges: Option<Arc<Gauges>>,
    /// By shard.
    passed: Vec<u64>,
    blocks: Vec<Block>,
    effects: Vec<(Effect, Rc<Vec<u8>>)>,
    waiting_bytes: usize,
    last_number: u64,
    wanted_number: u64,
    /// In the file, and in the stream.
    selected: [Option<DbIndex>; 2],
}

impl Merger {
    pub fn new(shard_count: usize) -> Merger {
        let (gauges, blocks, effects, waiting_bytes, last_number, wanted_number, selected) = Default::default();
        Merger {
            gauges,
            passed: vec![0; shard_count],
            blocks,
            effects,
            waiting_bytes,
            last_number,
            wanted_number,
            selected,
        }
    }

    pub fn add(&mut self, chunk: LogChunk) {
        self.waiting_bytes += chunk.waiting_bytes();
        self.gauges = self.gauges.take().or(chunk.gauges);
        self.last_number = self.last_number.max(chunk.last_number);
        self.wanted_number = self.wanted_number.max(chunk.wanted_number).max(self.last_number);
        self.blocks.extend(chunk.blocks);
        for Piece { effects, bytes } in chunk.pieces {
            let bytes = Rc::new(bytes);
            self.effects.extend(effects.into_iter().map(|effect| (effect, bytes.clone())));
        }
        let gauges = self.gauges.as_ref().expect("a core's first chunk has them");
        for Passed { shard, number, batches } in chunk.passed {
            self.passed[shard.index()] = self.passed[shard.index()].max(number);
            gauges.cores[shard.index()].progress.open_batches.fetch_sub(batches, SeqCst);
        }
    }

    /// Looks at the shards that have not said that they have passed all that is wanted.
    pub fn review_shards(&mut self) {
        let shards = self.gauges.iter().flat_map(|gauges| &gauges.cores).zip(&mut self.passed);
        for (shard, passed) in shards.filter(|(_, passed)| **passed < self.wanted_number) {
            // The shard lowers its count and then reads the flag, so one of the two sees the other.
            shard.progress.is_awaited.store(true, SeqCst);
            if shard.progress.open_batches.load(SeqCst) == 0 {
                shard.progress.is_awaited.store(false, SeqCst);
                *passed = self.wanted_number;
            }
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

    /// The highest number of any effect that a core has told of.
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

    /// Writes the effects that are complete and, if a `cut` is given, come before it. No block has the cut's number.
    pub fn release(&mut self, cut: Option<Stamp>, file: &mut Vec<u8>, feed: &mut Vec<u8>) {
        let complete_number = self.complete_number();
        let is_due = |stamp: Stamp| stamp.number <= complete_number && cut.is_none_or(|cut| stamp < cut);
        // The sort is stable, since the effects of one step may share a stamp.
        self.effects.sort_by_key(|(effect, _)| effect.stamp);
        self.blocks.sort_unstable_by_key(|block| block.number);
        let effect_count = self.effects.partition_point(|(effect, _)| is_due(effect.stamp));
        let block_count =
            self.blocks.partition_point(|block| is_due(Stamp { number: block.number, ..Stamp::default() }));
        for (index, out) in [file, feed].into_iter().enumerate() {
            let (selected, mut effects) = (&mut self.selected[index], &self.effects[..effect_count]);
            for block in self.blocks[..block_count].iter().map(Some).chain([None]) {
                let is_earlier =
                    |(effect, _): &(Effect, _)| block.is_none_or(|block| effect.stamp.number < block.number);
                let earlier;
                (earlier, effects) = effects.split_at(effects.partition_point(is_earlier));
                write_effects(earlier, |(effect, bytes)| (effect, bytes), DESTINATIONS[index], selected, out);
                if let Some(commands) = block.map(|block| &block.commands[index])
                    && let Some((first, last)) = commands.databases
                {
                    select(first, selected, out);
                    out.extend_from_slice(&commands.bytes);
                    *selected = Some(last);
                }
            }
        }
        self.waiting_bytes -=
            self.effects.drain(..effect_count).map(|(effect, _)| waiting_bytes(&effect)).sum::<usize>();
        self.waiting_bytes -= self.blocks.drain(..block_count).map(|block| block.waiting_bytes()).sum::<usize>();
        self.effects.shrink_to((2 * self.effects.len()).max(1 << 14));
    }
}
