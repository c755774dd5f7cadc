//! Removing a stream's oldest entries.

use super::super::run::Node;
use super::{Log, StreamId};
use crate::cold::{Unreadable, Wanted};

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

/// How many entries a trim removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trimmed {
    pub count: usize,
    /// Why it ended early.
    pub failure: Option<Unreadable>,
}

impl Node {
    /// Whether a trim of a log of `len` entries could take it as a whole.
    fn is_all_in_excess(&self, len: usize, threshold: Threshold) -> bool {
        match threshold {
            Threshold::MaxLen(max_len) => len - self.len() >= max_len,
            Threshold::MinId(min_id) => self.last_id() < min_id,
        }
    }

    /// How many of its entries a trim would remove if it removed every one that it came to. Of a cold node that is not
    /// all in excess, this may only tell whether there are any.
    fn excess(&self, len: usize, threshold: Threshold) -> usize {
        match (threshold, self) {
            (Threshold::MaxLen(max_len), _) => len.saturating_sub(max_len).min(self.len()),
            (Threshold::MinId(min_id), _) if self.last_id() < min_id => self.len(),
            (Threshold::MinId(min_id), Node::Cold(run)) => usize::from(run.first_id < min_id),
            (Threshold::MinId(min_id), Node::Plain(block)) => {
                block.view().iter().take_while(|entry| entry.id < min_id).count()
            }
        }
    }
}

impl Trim {
    fn limit(self) -> usize {
        if let Trim::WholeBlocks { limit } = self { limit } else { usize::MAX }
    }
}

impl Log {
    /// Removes the oldest entries. It reads no cold chunk but the one in which it ends.
    pub fn trim(&mut self, threshold: Threshold, trim: Trim) -> Trimmed {
        let mut trimmed = Trimmed::default();
        while let Some((base, node)) = self.nodes.first().filter(|_| trimmed.failure.is_none()) {
            let (excess, is_whole) = (node.excess(self.len, threshold), node.is_all_in_excess(self.len, threshold));
            let may_go = is_whole && trimmed.count + excess <= trim.limit();
            if excess > 0 && !may_go && node.cold().is_some() {
                trimmed.failure = self.thaw(*base).err();
            } else if excess > 0 && (may_go || matches!(trim, Trim::Exact)) {
                self.remove_from_block(*base, 0, excess);
                trimmed.count += excess;
            } else {
                break;
            }
        }
        if trimmed.count > 0 {
            self.read_ahead(StreamId::MIN);
        }
        trimmed
    }

    /// Notes what a trim reads once so many entries have been `added`. One that `asks` is [`Log::trim_where`].
    pub fn want_for_trim(&self, threshold: Threshold, trim: Trim, added: usize, asks: bool, wanted: &mut Wanted) {
        let mut passed = 0;
        for node in self.nodes.values() {
            let len = self.len + added - passed;
            passed += node.len();
            let is_last = !node.is_all_in_excess(len, threshold) || passed > trim.limit();
            if let Some(run) = node.cold().filter(|_| (asks || is_last) && node.excess(len, threshold) > 0) {
                wanted.contents(&run.chunk);
            }
            if is_last {
                break;
            }
        }
    }

    /// As [`Log::trim`], but it asks about each entry up to `last`, and leaves those that may not go. It ends in the
    /// first block that was not all in excess, as Redis does.
    pub fn trim_where(
        &mut self,
        threshold: Threshold,
        trim: Trim,
        last: StreamId,
        mut may_go: impl FnMut(StreamId) -> bool,
    ) -> Trimmed {
        let (old_len, mut next, mut failure) = (self.len, Some(StreamId::MIN), None);
        while let Some((base, node)) = next.and_then(|next| self.nodes.iter_from(next).next()) {
            let (base, excess) = (*base, node.excess(self.len, threshold));
            if excess == 0 || base > last || failure.is_some() {
                break;
            }
            let Some(block) = node.plain() else {
                failure = self.thaw(base).err();
                continue;
            };
            let (whole, is_whole) = (block.entries.len(), node.is_all_in_excess(self.len, threshold));
            if old_len - self.len + whole > trim.limit() {
                break;
            }
            let asked = if matches!(threshold, Threshold::MinId(_)) { excess } else { whole };
            let entries = block.view().iter().take(asked).enumerate();
            let doomed: Vec<_> =
                entries.filter(|(_, entry)| may_go(entry.id)).take(excess).map(|(index, _)| index).collect();
            for run in doomed.chunk_by(|index, next| index + 1 == *next).rev() {
                self.remove_from_block(base, run[0], run.len());
            }
            next = base.successor().filter(|_| is_whole);
        }
        if self.len < old_len {
            self.read_ahead(StreamId::MIN);
        }
        Trimmed { count: old_len - self.len, failure }
    }
}
