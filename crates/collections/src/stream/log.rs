//! A stream's entries: a B-tree of packed blocks.

use std::collections::BTreeMap;

use super::block::{Block, StreamEntry};
use super::{StreamId, tree_slot_bytes};

/// Seeks are linear within a block, so no setting lets one grow past this.
const MAX_BLOCK_BYTES: usize = 1 << 20;

/// When a block is full. Zero means no limit. Approximate trimming, which drops whole blocks, makes these visible.
#[derive(Clone, Copy, Debug)]
pub struct BlockLimits {
    pub entries: usize,
    pub bytes: usize,
}

/// What a trim keeps.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

/// How thoroughly to trim.
#[derive(Clone, Copy, Debug)]
pub enum Trim {
    Exact,
    /// Drop only whole blocks, and no more than `limit` entries.
    WholeBlocks {
        limit: usize,
    },
}

#[derive(Debug, Default)]
pub struct Log {
    /// Each under the first id that it was given. None is empty.
    blocks: BTreeMap<StreamId, Block>,
    len: usize,
    block_bytes: usize,
    /// No entry's id is higher. The entry itself may be gone.
    pub last_id: StreamId,
    /// The highest id given to [`remove`](Self::remove). Trimming does not count.
    pub max_deleted_id: StreamId,
    /// How many entries were ever added.
    pub entries_added: u64,
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.block_bytes + self.blocks.len() * tree_slot_bytes::<(StreamId, Block)>()
    }

    /// Adds an entry, whose id must be above `last_id`. `fields` alternates names and values.
    pub fn append<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = &'a [u8]> + Clone, limits: BlockLimits) {
        assert!(id > self.last_id, "stream ids must grow");
        let field_bytes = fields.clone().map(<[u8]>::len).sum::<usize>();
        let max_bytes = if limits.bytes == 0 { MAX_BLOCK_BYTES } else { limits.bytes.min(MAX_BLOCK_BYTES) };
        let max_entries = if limits.entries == 0 { usize::MAX } else { limits.entries };
        let mut appended = false;
        if let Some(block) = self.blocks.values_mut().next_back() {
            self.block_bytes -= block.heap_bytes();
            appended = block.added < max_entries && block.entries.byte_len() + field_bytes < max_bytes;
            if appended {
                block.push(id, fields.clone(), field_bytes);
            } else {
                block.entries.shrink_to_fit();
            }
            self.block_bytes += block.heap_bytes();
        }
        if !appended {
            let mut block = Block::new(id, fields.clone());
            block.push(id, fields, field_bytes);
            self.block_bytes += block.heap_bytes();
            self.blocks.insert(id, block);
        }
        self.len += 1;
        self.entries_added = self.entries_added.wrapping_add(1);
        self.last_id = id;
    }

    /// The entries with ids from `start` to `end`, both included.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        let first_block = self.blocks.range(..=start).next_back().map_or(start, |(&base, _)| base);
        let blocks = if start <= end { self.blocks.range(first_block..=end) } else { Default::default() };
        blocks.flat_map(|(_, block)| block.iter()).filter(move |entry| (start..=end).contains(&entry.id))
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        let (_, block) = self.blocks.range(..=id).next_back()?;
        block.iter().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.blocks.first_key_value()?.1.iter().next()
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.blocks.last_key_value()?.1.iter().next_back()
    }

    /// The first entry's id, or 0-0.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let Some((&base, block)) = self.blocks.range(..=id).next_back() else { return false };
        let Some(index) = block.iter().position(|entry| entry.id == id) else { return false };
        self.remove_from_block(base, index, 1);
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, threshold: Threshold, trim: Trim) -> usize {
        let mut removed = 0;
        while let Some((&base, block)) = self.blocks.first_key_value() {
            let whole = block.entries.len();
            let excess = match threshold {
                Threshold::MaxLen(max_len) => self.len.saturating_sub(max_len).min(whole),
                Threshold::MinId(min_id) if block.iter().next_back().is_some_and(|last| last.id < min_id) => whole,
                Threshold::MinId(min_id) => block.iter().take_while(|entry| entry.id < min_id).count(),
            };
            if excess == 0 || matches!(trim, Trim::WholeBlocks { limit } if excess < whole || removed + whole > limit) {
                break;
            }
            self.remove_from_block(base, 0, excess);
            removed += excess;
        }
        removed
    }

    /// Whether an entry at or after `id` may have been deleted, which spoils counting from there.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        self.max_deleted_id != StreamId::MIN
            && id <= self.max_deleted_id
            && self.first().is_some_and(|first| first.id <= self.max_deleted_id)
    }

    /// How many entries were added up to and including `id`, where that can be known.
    pub fn added_through(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.is_empty() && id < self.last_id) {
            return Some(self.entries_added);
        }
        let first_id = self.first_id();
        let countable = id <= first_id && id < self.last_id && !self.has_gap_from(StreamId::MIN);
        countable.then(|| self.entries_added.wrapping_sub(self.len as u64) + u64::from(id == first_id))
    }

    fn remove_from_block(&mut self, base: StreamId, index: usize, count: usize) {
        let block = self.blocks.get_mut(&base).expect("the block was just found");
        self.block_bytes -= block.heap_bytes();
        self.len -= count;
        if count == block.entries.len() {
            self.blocks.remove(&base);
        } else {
            block.entries.remove(block.entries.offset_of(index), count);
            self.block_bytes += block.heap_bytes();
        }
    }
}

impl Clone for Log {
    /// A cloned buffer has its own capacity, so the bytes are counted afresh.
    fn clone(&self) -> Self {
        let blocks = self.blocks.clone();
        Log { block_bytes: blocks.values().map(Block::heap_bytes).sum(), blocks, ..*self }
    }
}
