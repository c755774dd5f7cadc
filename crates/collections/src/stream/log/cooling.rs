//! Making a stream's middle cold, and plain again where it has to change.

use triomphe::Arc;

use super::super::block::BlockView;
use super::super::run::{Node, Run};
use super::{Log, StreamId};
use crate::cold::{Backoff, ColdChunk, Cooling, Unreadable};

/// A block is about half as large as a list's chunk.
const BLOCKS_PER_CHUNK: usize = 2;
/// A consumer's next cold chunks are looked for among so many nodes.
const READ_AHEAD_NODES: usize = 64;
/// Runs that have been thawed are made cold again once they are so many, since most are about to be deleted.
const THAWED_RUNS_MAX: usize = 8;
const GROWTH_BYTES: usize = Cooling::RUN_BYTES / 4;

#[derive(Clone, Debug, Default)]
pub(super) struct CoolingState {
    pub runs: usize,
    pub cold_blocks: usize,
    /// The nodes before this have been considered, with this depth.
    next: StreamId,
    depth: usize,
    /// How many runs have been thawed since, and the lowest of them.
    thawed: Option<(usize, StreamId)>,
    backoff: Backoff,
}

impl Log {
    pub(crate) fn is_long(&self) -> bool {
        self.nodes.len() > 2 || self.has_cold_chunks()
    }

    #[inline]
    pub(crate) fn take_growth(&mut self) -> bool {
        self.grown_bytes >= GROWTH_BYTES && std::mem::take(&mut self.grown_bytes) > 0
    }

    #[inline]
    pub fn has_cold_chunks(&self) -> bool {
        self.cooling.as_ref().is_some_and(|state| state.runs > 0)
    }

    pub(crate) fn cold_chunks(&self) -> impl Iterator<Item = &std::sync::Arc<ColdChunk>> {
        self.nodes.values().take_while(|_| self.has_cold_chunks()).filter_map(Node::cold).map(|run| &run.chunk)
    }

    /// Has the next cold chunks from `start` on unpacked, for a consumer that has just come to a node.
    #[inline]
    pub(super) fn read_ahead(&self, start: StreamId) {
        if self.has_cold_chunks() {
            let nodes = self.nodes.iter_from(start).take(READ_AHEAD_NODES);
            ColdChunk::read_ahead(nodes.filter_map(|(_, node)| node.cold()).map(|run| &run.chunk));
        }
    }

    /// Puts the blocks of the run at `base` in its place.
    pub(super) fn thaw(&mut self, base: StreamId) -> Result<(), Unreadable> {
        let chunk = self.nodes[&base].cold().expect("it is a run").chunk.clone();
        let state = self.cooling.as_ref().expect("there is a run");
        if state.thawed.is_some_and(|(count, _)| count >= Cooling::EDITS_AT_ONCE) {
            self.cool(&chunk.cooling(state.depth / BLOCKS_PER_CHUNK), &mut { usize::MAX });
            chunk.wait_for_room();
        }
        let contents = chunk.read()?;
        self.take(base);
        for block in contents.iter().map(BlockView::of_stored) {
            self.insert(block.base, Node::Plain(Arc::new(block.to_block())));
        }
        if self.nodes.first().is_some_and(|&(first, _)| first < base) {
            let thawed = &mut self.cooling.as_mut().expect("there was a run").thawed;
            *thawed = Some(thawed.map_or((1, base), |(count, lowest)| (count + 1, lowest.min(base))));
            self.grown_bytes += contents.byte_len();
        }
        Ok(())
    }

    /// As [`Entry::cool`](crate::Entry::cool).
    pub fn cool(&mut self, cooling: &Cooling, budget: &mut usize) -> bool {
        let depth = cooling.depth.saturating_mul(BLOCKS_PER_CHUNK);
        if self.nodes.len() <= depth.saturating_mul(2).max(1) {
            return true;
        }
        let mut state = self.cooling.take().unwrap_or_default();
        if depth < state.depth || (cooling.spills && state.backoff.has_left_runs) {
            (state.next, state.backoff.has_left_runs) = (StreamId::MIN, false);
        }
        if let Some((_, lowest)) = state.thawed.take_if(|&mut (count, _)| count > THAWED_RUNS_MAX.min(cooling.depth)) {
            state.next = state.next.min(lowest);
        }
        // The last block is open, whatever the depth.
        let ends = self.nodes.iter().nth(depth).zip(self.nodes.iter_down_from(StreamId::MAX).nth(depth.max(1) - 1));
        let (&(start, _), &(end, _)) = ends.expect("the log is longer than that");
        (state.next, state.depth) = (state.next.max(start), depth);
        let is_done = self.cool_up_to(end, &mut state, cooling, budget);
        self.cooling = Some(state);
        is_done
    }

    fn cool_up_to(&mut self, end: StreamId, state: &mut CoolingState, cooling: &Cooling, budget: &mut usize) -> bool {
        loop {
            let nodes = self.nodes.iter_from(state.next).take_while(|(base, _)| *base < end);
            let nodes = nodes.skip_while(|(_, node)| node.cold().inspect(|run| state.next = run.last_id).is_some());
            let (mut blocks, mut bytes, mut is_whole) = (Vec::new(), 0, false);
            for (_, node) in nodes {
                blocks.extend(node.plain());
                bytes += node.plain().map_or(0, |block| block.entries.byte_len());
                is_whole = node.cold().is_some() || bytes >= cooling.run_bytes_among(state.runs);
                if is_whole {
                    break;
                }
            }
            if !is_whole || *budget == 0 {
                return !is_whole;
            }
            *budget = budget.saturating_sub(bytes);
            let bases: Vec<_> = blocks.iter().map(|block| block.base).collect();
            state.next = bases[bases.len() - 1].successor().expect("a later block follows");
            let is_long = self.nodes.len() > 2 * BLOCKS_PER_CHUNK * Cooling::DEPTH;
            if let Some(run) = Run::cool(&blocks, cooling, &mut state.backoff, is_long) {
                bases.iter().for_each(|&base| _ = self.take(base));
                (state.runs, state.cold_blocks) = (state.runs + 1, state.cold_blocks + run.block_count);
                self.insert(bases[0], Node::Cold(Arc::new(run)));
            }
        }
    }
}
