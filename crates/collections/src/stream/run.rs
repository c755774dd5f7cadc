//! Neighbouring blocks of a stream that are cold together.
//!
//! Each block is one item of the cold chunk, and comes back as it was, since approximate trimming shows its bounds.

use std::borrow::Cow;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::StreamId;
use super::block::{Block, BlockView};
use crate::cold::{Backoff, ColdChunk, Cooling, Unreadable};
use crate::{Packed, Relocate, Relocation};

#[derive(Debug)]
pub(super) struct Run {
    pub chunk: Arc<ColdChunk>,
    pub block_count: usize,
    /// The ids of its first and last entries.
    pub first_id: StreamId,
    pub top_id: StreamId,
    /// The last id that its last block was given.
    pub last_id: StreamId,
}

/// What a log's index holds.
#[derive(Clone, Debug)]
pub(super) enum Node {
    Plain(triomphe::Arc<Block>),
    Cold(triomphe::Arc<Run>),
}

impl Run {
    /// There must be at least one block.
    pub fn cool(blocks: &[&Block], cooling: &Cooling, backoff: &mut Backoff, is_long: bool) -> Option<Run> {
        let join = || {
            let bytes = blocks.iter().map(|block| Packed::encoded_len(block.stored_len())).sum();
            let mut joined = Packed::with_capacity(bytes);
            blocks.iter().for_each(|block| joined.push_back_with(block.stored_len(), |item| block.store(item)));
            Cow::Owned(joined)
        };
        let (count, last) = (blocks.iter().map(|block| block.entries.len()).sum(), blocks[blocks.len() - 1]);
        let chunk = ColdChunk::cool(cooling, backoff, (count, false), is_long, join)?;
        let (first_id, top_id) = (blocks[0].first_id(), last.top_id());
        Some(Run { chunk, block_count: blocks.len(), first_id, top_id, last_id: last.last_id })
    }
}

impl Node {
    #[inline]
    pub fn plain(&self) -> Option<&Block> {
        if let Node::Plain(block) = self { Some(block) } else { None }
    }

    #[inline]
    pub fn cold(&self) -> Option<&Run> {
        if let Node::Cold(run) = self { Some(run) } else { None }
    }

    pub fn len(&self) -> usize {
        match self {
            Node::Plain(block) => block.entries.len(),
            Node::Cold(run) => run.chunk.count(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.plain().map_or(size_of::<(Run, usize)>(), Block::heap_bytes)
    }

    pub fn first_id(&self) -> StreamId {
        match self {
            Node::Plain(block) => block.first_id(),
            Node::Cold(run) => run.first_id,
        }
    }

    #[inline]
    pub fn top_id(&self) -> StreamId {
        match self {
            Node::Plain(block) => block.top_id(),
            Node::Cold(run) => run.top_id,
        }
    }

    /// No entry of it has a higher id.
    #[inline]
    pub fn last_id(&self) -> StreamId {
        match self {
            Node::Plain(block) => block.last_id,
            Node::Cold(run) => run.last_id,
        }
    }

    /// Shows its blocks to `visit`, from the first or from the last.
    #[inline]
    pub fn visit<const REVERSE: bool>(
        &self,
        mut visit: impl FnMut(BlockView) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Unreadable> {
        let contents = match self {
            Node::Plain(block) => return Ok(visit(block.view())),
            Node::Cold(run) => run.chunk.read()?,
        };
        let mut blocks = contents.iter().map(BlockView::of_stored);
        Ok(if REVERSE { blocks.rev().try_for_each(visit) } else { blocks.try_for_each(visit) })
    }
}

impl Relocate for Node {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match self {
            Node::Plain(block) => block.relocate(relocation),
            Node::Cold(run) => run.chunk.relocate(relocation),
        }
    }
}
