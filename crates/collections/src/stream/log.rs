//! A stream's entries: a B-tree of packed blocks, which its copies share.

mod cooling;
mod reading;
mod trimming;

pub use trimming::{Threshold, Trim, Trimmed};
use triomphe::Arc;

use self::cooling::CoolingState;
use super::StreamId;
use super::block::Block;
use super::run::Node;
use crate::cold::Unreadable;
use crate::{OrderedMap, Relocate, Relocation};

/// Seeks are linear within a block, so no setting lets one grow past this.
const MAX_BLOCK_BYTES: usize = 1 << 20;

/// When a block is full. Zero means no limit. Approximate trimming, which drops whole blocks, makes these visible.
#[derive(Clone, Copy, Debug)]
pub struct BlockLimits {
    pub entries: usize,
    pub bytes: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Log {
    /// Each under the first id that it was given. None is empty.
    nodes: OrderedMap<StreamId, Node>,
    len: usize,
    node_bytes: usize,
    /// There is none until the log is long.
    cooling: Option<Box<CoolingState>>,
    /// The bytes of the blocks that have been closed since somebody last asked.
    grown_bytes: usize,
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
        self.nodes.len() + self.cooling.as_ref().map_or(0, |state| state.cold_blocks - state.runs)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.node_bytes + self.nodes.heap_bytes()
    }

    /// Adds an entry, whose id must be above `last_id`. `fields` alternates names and values.
    pub fn append<'a>(&mut self, id: StreamId, fields: impl Iterator<Item = &'a [u8]> + Clone, limits: BlockLimits) {
        assert!(id > self.last_id, "stream ids must grow");
        let field_bytes = fields.clone().map(<[u8]>::len).sum::<usize>();
        let max_bytes = if limits.bytes == 0 { MAX_BLOCK_BYTES } else { limits.bytes.min(MAX_BLOCK_BYTES) };
        let max_entries = if limits.entries == 0 { usize::MAX } else { limits.entries };
        // The last block hands on its buffer, which has grown to the size that the next will need.
        let mut buffer = Some(Default::default());
        if let Some(Node::Plain(block)) = self.nodes.last_mut() {
            self.node_bytes -= block.heap_bytes();
            if block.added < max_entries && block.entries.byte_len() + field_bytes < max_bytes && block.reaches(id) {
                Arc::make_mut(block).push(id, fields.clone());
                buffer = None;
            } else {
                self.grown_bytes += block.heap_bytes();
                buffer = Some(Arc::get_mut(block).map(Block::close).unwrap_or_default());
            }
            self.node_bytes += block.heap_bytes();
        }
        if let Some(buffer) = buffer {
            let mut block = Block::new(id, fields.clone(), buffer);
            block.push(id, fields);
            self.insert(id, Node::Plain(Arc::new(block)));
        }
        if self.is_empty() {
            self.first_id = id;
        }
        self.len += 1;
        self.entries_added = self.entries_added.wrapping_add(1);
        self.last_id = id;
    }

    /// The last node that starts at or before `id`.
    #[inline]
    fn node_for(&self, id: StreamId) -> Option<&(StreamId, Node)> {
        self.nodes.last().filter(|(base, _)| *base <= id).or_else(|| self.nodes.iter_down_from(id).next())
    }

    /// The first entry's id, or 0-0.
    pub fn first_id(&self) -> StreamId {
        self.first_id
    }

    /// The last entry's id.
    #[inline]
    pub fn top_id(&self) -> Option<StreamId> {
        self.nodes.last().map(|(_, node)| node.top_id())
    }

    pub fn remove(&mut self, id: StreamId) -> Result<bool, Unreadable> {
        if let Some(&(base, Node::Cold(_))) = self.node_for(id)
            && self.contains(id)?
        {
            self.thaw(base)?;
        }
        let Some((base, Node::Plain(block))) = self.node_for(id) else { return Ok(false) };
        let Some(index) = block.view().iter().position(|entry| entry.id == id) else { return Ok(false) };
        let base = *base;
        self.remove_from_block(base, index, 1);
        self.max_deleted_id = self.max_deleted_id.max(id);
        // The last block may take more entries. If it cannot be read, they start a new one.
        if let Some(&(last, Node::Cold(_))) = self.nodes.last().filter(|(last, _)| *last < base) {
            _ = self.thaw(last);
        }
        Ok(true)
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

    fn insert(&mut self, base: StreamId, node: Node) {
        self.node_bytes += node.heap_bytes();
        self.nodes.insert(base, node);
    }

    /// Takes a node out of the index, and leaves `len` to the caller.
    fn take(&mut self, base: StreamId) -> Node {
        let node = self.nodes.remove(&base).expect("the node was just found");
        self.node_bytes -= node.heap_bytes();
        if let Some((run, state)) = node.cold().zip(self.cooling.as_mut()) {
            state.runs -= 1;
            state.cold_blocks -= run.block_count;
        }
        node
    }

    /// A cold node can only go whole.
    fn remove_from_block(&mut self, base: StreamId, index: usize, count: usize) {
        self.len -= count;
        match self.nodes.get_mut(&base).expect("the node was just found") {
            node if node.len() == count => _ = self.take(base),
            Node::Plain(block) => {
                self.node_bytes -= block.heap_bytes();
                let entries = &mut Arc::make_mut(block).entries;
                entries.remove(entries.offset_of(index), count);
                self.node_bytes += block.heap_bytes();
            }
            Node::Cold(_) => unreachable!("a run is thawed before it is changed"),
        }
        if index == 0 && base <= self.first_id {
            self.first_id = self.nodes.first().map_or(StreamId::MIN, |(_, node)| node.first_id());
        }
    }
}

impl Relocate for Log {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.nodes.relocate(relocation);
    }
}
