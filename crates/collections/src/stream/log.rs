//! A stream's entries: a B-tree of packed blocks, which its copies share.

use triomphe::Arc;

use super::StreamId;
use super::block::{Block, StreamEntry};
use crate::{OrderedMap, Relocate, Relocation};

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

#[derive(Clone, Debug, Default)]
pub struct Log {
    /// Each under the first id that it was given. None is empty.
    blocks: OrderedMap<StreamId, Arc<Block>>,
    len: usize,
    block_bytes: usize,
    first_id: StreamId,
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
        self.block_bytes + self.blocks.heap_bytes()
    }

    /// Adds an entry, whose id must be above `last_id`. `fields` alternates names and values.
    pub fn append<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = &'a [u8]> + Clone, limits: BlockLimits) {
        assert!(id > self.last_id, "stream ids must grow");
        let field_bytes = fields.clone().map(<[u8]>::len).sum::<usize>();
        let max_bytes = if limits.bytes == 0 { MAX_BLOCK_BYTES } else { limits.bytes.min(MAX_BLOCK_BYTES) };
        let max_entries = if limits.entries == 0 { usize::MAX } else { limits.entries };
        // The last block hands on its buffer, which has grown to the size that the next will need.
        let mut buffer = Some(Default::default());
        if let Some(block) = self.blocks.last_mut() {
            self.block_bytes -= block.heap_bytes();
            if block.added < max_entries && block.entries.byte_len() + field_bytes < max_bytes && block.reaches(id) {
                Arc::make_mut(block).push(id, fields.clone());
                buffer = None;
            } else if let Some(block) = Arc::get_mut(block) {
                buffer = Some(block.close());
            }
            self.block_bytes += block.heap_bytes();
        }
        if let Some(buffer) = buffer {
            let mut block = Block::new(id, fields.clone(), buffer);
            block.push(id, fields);
            self.block_bytes += block.heap_bytes();
            self.blocks.insert(id, Arc::new(block));
        }
        if self.is_empty() {
            self.first_id = id;
        }
        self.len += 1;
        self.entries_added = self.entries_added.wrapping_add(1);
        self.last_id = id;
    }

    /// The last block that starts at or before `id`.
    fn block_for(&self, id: StreamId) -> Option<&(StreamId, Arc<Block>)> {
        self.blocks.iter_down_from(id).next()
    }

    /// The entries with ids from `start` to `end`, both included.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let blocks = self.blocks.iter_from(self.block_for(start).map_or(start, |&(base, _)| base));
        let entries = blocks.flat_map(|(_, block)| block.iter());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// The same, newest first.
    pub fn reverse_range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let entries = self.blocks.iter_down_from(end).flat_map(|(_, block)| block.iter().rev());
        entries.skip_while(move |entry| entry.id > end).take_while(move |entry| entry.id >= start)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.block_for(id)?.1.iter().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.blocks.first()?.1.iter().next()
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.blocks.last()?.1.iter().next_back()
    }

    /// The first entry's id, or 0-0.
    pub fn first_id(&self) -> StreamId {
        self.first_id
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let Some((base, block)) = self.block_for(id) else { return false };
        let Some(index) = block.iter().position(|entry| entry.id == id) else { return false };
        self.remove_from_block(*base, index, 1);
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// How many of a block's entries a trim would remove if it removed every one that it came to, and whether it can
    /// take the block as a whole.
    fn excess(&self, block: &Block, threshold: Threshold) -> (usize, bool) {
        let len = block.entries.len();
        match threshold {
            Threshold::MaxLen(max_len) => (self.len.saturating_sub(max_len).min(len), self.len - len >= max_len),
            Threshold::MinId(min_id) if block.last_id < min_id => (len, true),
            Threshold::MinId(min_id) => (block.iter().take_while(|entry| entry.id < min_id).count(), false),
        }
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, threshold: Threshold, trim: Trim) -> usize {
        let mut removed = 0;
        while let Some((base, block)) = self.blocks.first() {
            let (excess, is_whole) = self.excess(block, threshold);
            if excess == 0 || matches!(trim, Trim::WholeBlocks { limit } if !is_whole || removed + excess > limit) {
                break;
            }
            self.remove_from_block(*base, 0, excess);
            removed += excess;
        }
        removed
    }

    /// As [`Log::trim`], but it asks about each entry up to `last`, and leaves those that may not go. It ends in the
    /// first block that was not all in excess, as Redis does.
    pub fn trim_where(
        &mut self,
        threshold: Threshold,
        trim: Trim,
        last: StreamId,
        mut may_go: impl FnMut(StreamId) -> bool,
    ) -> usize {
        let (old_len, mut next) = (self.len, Some(StreamId::MIN));
        while let Some((base, block)) = next.and_then(|next| self.blocks.iter_from(next).next()) {
            let (base, whole, (excess, is_whole)) = (*base, block.entries.len(), self.excess(block, threshold));
            let is_over_limit = matches!(trim, Trim::WholeBlocks { limit } if old_len - self.len + whole > limit);
            if excess == 0 || base > last || is_over_limit {
                break;
            }
            let asked = if matches!(threshold, Threshold::MinId(_)) { excess } else { whole };
            let entries = block.iter().take(asked).enumerate();
            let doomed: Vec<_> =
                entries.filter(|(_, entry)| may_go(entry.id)).take(excess).map(|(index, _)| index).collect();
            for run in doomed.chunk_by(|index, next| index + 1 == *next).rev() {
                self.remove_from_block(base, run[0], run.len());
            }
            next = base.successor().filter(|_| is_whole);
        }
        old_len - self.len
    }

    /// Whether an entry at or after `id` may have been deleted, which spoils counting from there.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        !self.is_empty() && self.max_deleted_id != StreamId::MIN && id <= self.max_deleted_id
    }

    /// How many entries were added up to and including `id`, where that can be known.
    pub fn added_through(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || (self.is_empty() && id <= self.last_id) {
            return Some(self.entries_added);
        } else if id != StreamId::MIN && id < self.max_deleted_id {
            return None;
        } else if id == self.last_id {
            return Some(self.entries_added);
        }
        let countable = id <= self.first_id && id < self.last_id && !self.has_gap_from(self.first_id);
        countable.then(|| self.entries_added.wrapping_sub(self.len as u64) + u64::from(id == self.first_id))
    }

    fn remove_from_block(&mut self, base: StreamId, index: usize, count: usize) {
        let block = self.blocks.get_mut(&base).expect("the block was just found");
        self.block_bytes -= block.heap_bytes();
        self.len -= count;
        if count == block.entries.len() {
            self.blocks.remove(&base);
        } else {
            let entries = &mut Arc::make_mut(block).entries;
            entries.remove(entries.offset_of(index), count);
            self.block_bytes += block.heap_bytes();
        }
        if index == 0 && base <= self.first_id {
            self.first_id = self.first().map_or(StreamId::MIN, |entry| entry.id);
        }
    }
}

impl Relocate for Log {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.blocks.relocate(relocation);
    }
}
