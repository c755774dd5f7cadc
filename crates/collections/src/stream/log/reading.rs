//! Reading a stream's entries. They are shown to a closure, since a cold chunk is unpacked only for so long.

use std::ops::ControlFlow::{self, Break, Continue};

use super::super::block::{BlockView, StreamEntry};
use super::super::run::Node;
use super::{Log, StreamId};
use crate::cold::{Unreadable, Wanted};

impl Log {
    /// The nodes that may have entries from `start` to `end`.
    fn nodes_in(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = &(StreamId, Node)> {
        // Most reads end in their first node, and need no second search of the index.
        let mut rest = None;
        let rest = std::iter::from_fn(move || {
            rest.get_or_insert_with(|| self.nodes.iter_from(start).skip_while(move |(base, _)| *base == start)).next()
        });
        self.node_for(start).into_iter().chain(rest).take_while(move |(base, _)| *base <= end)
    }

    fn nodes_down_in(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = &Node> {
        self.nodes.iter_down_from(end).map(|(_, node)| node).take_while(move |node| node.last_id() >= start)
    }

    /// Shows the first `count` entries with ids from `start` to `end`, both included. Returns how many there were.
    #[inline]
    pub fn range(
        &self,
        (start, end): (StreamId, StreamId),
        count: usize,
        mut visit: impl FnMut(StreamEntry),
    ) -> Result<usize, Unreadable> {
        let mut seen = 0;
        let mut visit_block = |block: BlockView| {
            block.iter_from(start).try_for_each(|entry| {
                go_on_if(entry.id <= end)?;
                visit(entry);
                seen += 1;
                go_on_if(seen < count)
            })
        };
        for (place, (base, node)) in self.nodes_in(start, end).take_while(|_| count > 0 && start <= end).enumerate() {
            if place > 0 {
                self.read_ahead(base.successor().unwrap_or(*base));
            }
            if node.last_id() >= start && (node.visit::<false>(&mut visit_block)?.is_break() || node.last_id() >= end) {
                break;
            }
        }
        Ok(seen)
    }

    /// The first id after this one. It unpacks nothing, so in a cold chunk it gives the least that the id can be.
    pub fn id_after(&self, id: StreamId) -> Option<StreamId> {
        let start = id.successor()?;
        let (_, node) = self.nodes_in(start, StreamId::MAX).find(|(_, node)| node.top_id() >= start)?;
        match node.plain() {
            Some(block) => block.view().iter_from(start).next().map(|entry| entry.id),
            None => Some(start.max(node.first_id())),
        }
    }

    /// The same, newest first.
    pub fn reverse_range(
        &self,
        (start, end): (StreamId, StreamId),
        count: usize,
        mut visit: impl FnMut(StreamEntry),
    ) -> Result<usize, Unreadable> {
        let mut seen = 0;
        let mut visit_block = |block: BlockView| {
            block.iter().rev().take_while(|_| block.base <= end).skip_while(|entry| entry.id > end).try_for_each(
                |entry| {
                    go_on_if(entry.id >= start)?;
                    visit(entry);
                    seen += 1;
                    go_on_if(seen < count)
                },
            )
        };
        for node in self.nodes_down_in(start, end).take_while(|_| count > 0 && start <= end) {
            if node.visit::<true>(&mut visit_block)?.is_break() {
                break;
            }
        }
        Ok(seen)
    }

    /// Notes what [`Log::range`] or [`Log::reverse_range`] reads. It may note a chunk more.
    pub fn want_range(&self, (start, end): (StreamId, StreamId), count: usize, is_reverse: bool, wanted: &mut Wanted) {
        if !self.has_cold_chunks() || count == 0 || start > end {
            return;
        }
        let mut left = count;
        let mut want = |node: &Node| {
            let (first_id, top_id) = (node.first_id(), node.top_id());
            if let Some(run) = node.cold().filter(|run| run.last_id >= start) {
                wanted.contents(&run.chunk);
            }
            // Of a node at the edge of the range, at least the outermost entry counts.
            let is_met = if is_reverse { (start..=end).contains(&first_id) } else { (start..=end).contains(&top_id) };
            left = left.saturating_sub(if first_id >= start && top_id <= end { node.len() } else { is_met.into() });
            go_on_if(left > 0)
        };
        _ = if is_reverse {
            self.nodes_down_in(start, end).try_for_each(want)
        } else {
            self.nodes_in(start, end).try_for_each(|(_, node)| want(node))
        };
    }

    /// Notes what looking these entries up, or removing them, reads.
    pub fn want_entries(&self, ids: impl IntoIterator<Item = StreamId>, wanted: &mut Wanted) {
        for id in ids.into_iter().take_while(|_| self.has_cold_chunks()) {
            self.want_range((id, id), 1, false, wanted);
        }
    }

    pub fn get<R>(&self, id: StreamId, read: impl FnOnce(StreamEntry) -> R) -> Result<Option<R>, Unreadable> {
        let (mut read, mut result) = (Some(read), None);
        self.range((id, id), 1, |entry| result = read.take().map(|read| read(entry)))?;
        Ok(result)
    }

    /// About how many entries have a higher id, in a bounded number of steps that read no cold chunk.
    pub fn estimate_after(&self, id: StreamId) -> u64 {
        const NODES_COUNTED: usize = 32;
        let (mut count, mut nodes) = (0, self.nodes_down_in(id, StreamId::MAX));
        for node in nodes.by_ref().take(NODES_COUNTED) {
            count += match node.plain().filter(|_| node.first_id() <= id) {
                Some(block) => block.view().iter().filter(|entry| entry.id > id).count(),
                None => node.len(),
            } as u64;
        }
        // The earlier ones are taken to have come evenly.
        let Some(last_ms) = nodes.next().map(|node| node.top_id().ms) else { return count };
        let first_ms = self.first_id.ms;
        let share = last_ms.saturating_sub(id.ms.max(first_ms)) as f64 / last_ms.saturating_sub(first_ms).max(1) as f64;
        count + ((self.len as u64 - count) as f64 * share) as u64
    }

    pub fn contains(&self, id: StreamId) -> Result<bool, Unreadable> {
        self.get(id, |_| ()).map(|found| found.is_some())
    }

    /// Shows all entries, for a reader that will not come back.
    pub fn for_each(&self, mut visit: impl FnMut(StreamEntry)) -> Result<(), Unreadable> {
        let mut visit = |block: BlockView| block.iter().for_each(&mut visit);
        for node in self.nodes.values() {
            match node {
                Node::Plain(block) => visit(block.view()),
                Node::Cold(run) => run.chunk.read_for_saving()?.iter().map(BlockView::of_stored).for_each(&mut visit),
            }
        }
        Ok(())
    }
}

#[inline]
fn go_on_if(condition: bool) -> ControlFlow<()> {
    if condition { Continue(()) } else { Break(()) }
}
