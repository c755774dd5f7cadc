//! Finding and removing a list's elements by their value.

use std::ops::ControlFlow;

use super::chunks::{Chunk, Chunks};
use super::{List, Repr};
use crate::cold::{ColdChunk, Cooling, Unreadable, Wanted};
use crate::packed::{End, Needle, Packed};

/// What a removal will do to one chunk.
enum Removal {
    At {
        offset: usize,
    },
    Several(usize),
    /// What is left of a cold chunk.
    Replace(Chunk),
}

impl List {
    /// Shows `found` the number of each element that equals `element`, among the `max_len` that are nearest to `from`.
    pub fn find(
        &self,
        element: &[u8],
        from: End,
        max_len: usize,
        mut found: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<(), Unreadable> {
        let (mut needle, len) = (Needle::new(element), self.len());
        let mut search = |packed: &Packed, passed: usize| {
            let (mut items, mut passed) = (packed.iter(), passed);
            while let Some(step) = needle.next_in(&mut items, from, max_len - passed) {
                passed += step + 1;
                found(if from == End::Front { passed - 1 } else { len - passed })?;
            }
            ControlFlow::Continue(())
        };
        let large = match &self.0 {
            Repr::Small(packed) => {
                _ = search(packed, 0);
                return Ok(());
            }
            Repr::Large(large) => large,
        };
        let (mut passed, may_hold) = (0, large.filter_for(element));
        for (_, chunk) in large.starting_at(from) {
            if passed >= max_len
                || (may_hold(chunk) && search(&*chunk.elements(|it| it.read_once())?, passed).is_break())
            {
                break;
            }
            passed += chunk.len();
        }
        Ok(())
    }

    /// Notes what [`List::find`] reads, if it ends after `limit` matches.
    pub fn want_matches(&self, element: &[u8], from: End, max_len: usize, limit: usize, wanted: &mut Wanted) {
        let Repr::Large(large) = &self.0 else { return };
        let (mut needle, mut passed, mut left) = (Needle::new(element), 0, limit);
        let chunks = large.starting_at(from).map(|(_, chunk)| chunk).take_while(|chunk| {
            passed += chunk.len();
            passed - chunk.len() < max_len
        });
        let mut chunks = chunks.peekable();
        while let Some(Chunk::Plain(packed)) = chunks.next_if(|chunk| left > 0 && chunk.plain().is_some()) {
            left = left.saturating_sub(needle.count_in(packed));
        }
        if left > 0 {
            wanted.matches(chunks.filter_map(Chunk::cold), element, left);
        }
    }

    /// Removes up to `limit` elements equal to `element`, nearest to `from` first. Returns how many.
    pub fn remove_equal(&mut self, element: &[u8], from: End, limit: usize) -> Result<usize, Unreadable> {
        self.remove_located(element, from, limit).map(|(count, _)| count)
    }

    /// The same, and also gives how many elements lay between `from` and the first that was removed.
    pub fn remove_located(&mut self, element: &[u8], from: End, limit: usize) -> Result<(usize, usize), Unreadable> {
        let mut needle = Needle::new(element);
        let large = match &mut self.0 {
            Repr::Small(packed) => {
                let removal = Removal::plan(packed, &mut needle, from, limit);
                return Ok(removal.map_or((0, 0), |(count, skipped, removal)| {
                    removal.apply(packed, &mut needle, from);
                    (count, skipped)
                }));
            }
            Repr::Large(large) => large,
        };
        // All is read before anything changes.
        let (mut removals, mut left) = (smallvec::SmallVec::<[_; 1]>::new(), limit);
        let (may_hold, mut passed, mut first) = (large.filter_for(element), 0, None);
        for (at, chunk) in large.starting_at(from) {
            passed += chunk.len();
            if !may_hold(chunk) {
                continue;
            }
            let elements = chunk.elements(|cold| cold.read_once())?;
            let Some((count, skipped, mut removal)) = Removal::plan(&elements, &mut needle, from, left) else {
                continue;
            };
            first.get_or_insert(passed - chunk.len() + skipped);
            if let Chunk::Cold(cold) = chunk {
                if removals.len() >= Cooling::EDITS_AT_ONCE {
                    cold.wait_for_room();
                }
                let mut rest = Packed::clone(&elements);
                removal.apply(&mut rest, &mut needle, from);
                let rest =
                    if rest.is_empty() { Packed::default().into() } else { Chunk::Cold(cold.with_elements(rest)) };
                removal = Removal::Replace(rest);
            }
            removals.push((at, removal));
            left -= count;
            if left == 0 {
                break;
            }
        }
        let Some(ends) = removals.first().zip(removals.last()).map(|(first, last)| [first.0, last.0]) else {
            return Ok((0, 0));
        };
        for (at, removal) in removals {
            match (removal, &mut large.chunks[at]) {
                (Removal::Replace(rest), _) => _ = large.replace(at, rest),
                (removal, Chunk::Plain(packed)) => {
                    large.chunk_bytes -= packed.heap_bytes();
                    removal.apply(packed, &mut needle, from);
                    large.chunk_bytes += packed.heap_bytes();
                }
                (_, Chunk::Cold(_)) => unreachable!("a cold chunk is replaced"),
            }
        }
        large.tidy(ends[0].min(ends[1])..ends[0].max(ends[1]) + 1);
        large.len -= limit - left;
        self.shrink_if_small();
        Ok((limit - left, first.unwrap_or(0)))
    }
}

impl Chunks {
    /// Tells whether a chunk may hold the element, without unpacking it.
    fn filter_for<'e>(&self, element: &'e [u8]) -> impl Fn(&Chunk) -> bool + use<'e> {
        let hash = if self.cold_count > 0 { ColdChunk::hash(element) } else { 0 };
        move |chunk| chunk.cold().is_none_or(|cold| cold.may_hold(element, hash))
    }
}

impl Removal {
    /// With the number of elements that go, if any do, and of those before the first.
    #[inline]
    fn plan(packed: &Packed, needle: &mut Needle, from: End, limit: usize) -> Option<(usize, usize, Removal)> {
        let mut items = packed.iter();
        let skipped = needle.next_in(&mut items, from, usize::MAX).filter(|_| limit > 0)?;
        if limit > 1 {
            let count = needle.count_in(packed).min(limit);
            return Some((count, skipped, Removal::Several(count)));
        }
        let offset =
            if from == End::Front { items.offset() - Packed::encoded_len(needle.len()) } else { items.end_offset() };
        Some((1, skipped, Removal::At { offset }))
    }

    fn apply(&self, packed: &mut Packed, needle: &mut Needle, from: End) {
        match *self {
            Removal::At { offset } => packed.remove(offset, 1),
            Removal::Several(count) => {
                let first = if from == End::Front { 0 } else { needle.count_in(packed) - count };
                let mut seen = 0;
                let keep = |item: &&[u8]| {
                    let is_equal = needle.equals(item);
                    seen += usize::from(is_equal);
                    !(is_equal && (first..first + count).contains(&(seen - 1)))
                };
                *packed = packed.iter().filter(keep).collect();
            }
            Removal::Replace(_) => unreachable!("it is no change to a buffer"),
        }
    }
}
