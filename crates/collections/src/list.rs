//! Lists: one packed buffer while small, a deque of packed chunks when large.
//!
//! A large list's middle may be [cold](crate::cold). Whatever may have to read it can fail, and then changes nothing.

mod chunks;
mod search;

use std::ops::Range;
use std::sync::Arc;

use self::chunks::{Chunk, Chunks};
use crate::cold::{ColdChunk, Cooling, Unreadable, Wanted};
use crate::packed::{End, Packed};
use crate::{Relocate, Relocation};

/// A chunk holds at most this much, unless it holds a single larger element or has been cold.
const CHUNK_BYTES: usize = 8192;

#[derive(Clone, Debug)]
pub struct List(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Small(Packed),
    Large(Box<Chunks>),
}

impl Default for List {
    fn default() -> Self {
        List(Repr::Small(Packed::default()))
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.len(),
            Repr::Large(large) => large.len,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Repr::Small(packed) => packed.heap_bytes(),
            Repr::Large(large) => {
                let index_bytes = size_of::<Chunks>() + large.chunks.capacity() * size_of::<Chunk>();
                index_bytes + large.chunk_bytes + large.spare.heap_bytes()
            }
        }
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Small(_) => "listpack",
            Repr::Large(_) => "quicklist",
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        let size = Packed::encoded_len(element.len());
        if let Repr::Small(packed) = &mut self.0
            && (packed.room(end) >= size || make_room(packed, end, size))
        {
            return packed.push(end, element);
        }
        self.large().push(end, element, size);
    }

    /// Removes the element at one end, and shows it to `read`.
    #[inline]
    pub fn pop<R>(&mut self, end: End, read: impl FnOnce(&[u8]) -> R) -> Result<Option<R>, Unreadable> {
        let result = match &mut self.0 {
            Repr::Small(packed) => return Ok(packed.pop(end, read)),
            Repr::Large(large) => large.pop(end, read),
        };
        self.shrink_if_small();
        result
    }

    /// Removes the element at one end if it is large and not cold, and hands over its allocation in place of a copy.
    #[inline]
    pub fn pop_large(&mut self, end: End) -> Option<bytes::Bytes> {
        let Repr::Large(large) = &mut self.0 else { return None };
        large.pop_large(end).inspect(|_| self.shrink_if_small())
    }

    #[inline]
    pub fn peek<R>(&self, end: End, read: impl FnOnce(&[u8]) -> R) -> Result<Option<R>, Unreadable> {
        Ok(match &self.0 {
            Repr::Small(packed) => packed.peek(end).map(read),
            Repr::Large(large) => match large.index_at(end) {
                Some(at) => large.chunks[at].elements(ColdChunk::read)?.peek(end).map(read),
                None => None,
            },
        })
    }

    /// Shows the elements whose numbers are in `range`, which must lie within the list.
    #[inline]
    pub fn range(&self, range: Range<usize>, visit: impl FnMut(&[u8])) -> Result<(), Unreadable> {
        self.visit(range, ColdChunk::read, visit)
    }

    /// Shows all elements, for a reader that will not come back.
    pub fn for_each(&self, visit: impl FnMut(&[u8])) -> Result<(), Unreadable> {
        self.visit(0..self.len(), |cold| cold.read_for_saving(), visit)
    }

    #[inline]
    fn visit(
        &self,
        range: Range<usize>,
        read: impl Fn(&Arc<ColdChunk>) -> Result<Arc<Packed>, Unreadable>,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<(), Unreadable> {
        let mut visit_part = |packed: &Packed, within: Range<usize>| {
            packed.iter_from(packed.offset_of(within.start)).take(within.len()).for_each(&mut visit);
        };
        match &self.0 {
            Repr::Small(packed) => visit_part(packed, range),
            Repr::Large(large) => {
                for (chunk, within) in large.spanning(range) {
                    visit_part(&*chunk.elements(&read)?, within);
                }
            }
        }
        Ok(())
    }

    /// Notes what reading, popping or changing the elements with these numbers reads.
    pub fn want_range(&self, range: Range<usize>, wanted: &mut Wanted) {
        if let Repr::Large(large) = &self.0
            && large.cold_count > 0
        {
            large.spanning(range).filter_map(|(chunk, _)| chunk.cold()).for_each(|cold| wanted.contents(cold));
        }
    }

    /// The same for the `count` elements at one end.
    pub fn want_end(&self, end: End, count: usize, wanted: &mut Wanted) {
        let count = count.min(self.len());
        self.want_range(if end == End::Front { 0..count } else { self.len() - count..self.len() }, wanted);
    }

    /// Notes what [`List::trim`] reads: only the chunks that it cuts through.
    pub fn want_for_trim(&self, keep: Range<usize>, wanted: &mut Wanted) {
        let Repr::Large(large) = &self.0 else { return };
        for cut in [keep.start, keep.end].into_iter().filter(|&cut| !keep.is_empty() && cut < large.len) {
            let (at, within) = large.locate(cut);
            large.chunks[at].cold().filter(|_| within > 0).inspect(|cold| wanted.contents(cold));
        }
    }

    /// Replaces element number `index`, which must exist.
    pub fn set(&mut self, index: usize, element: &[u8]) -> Result<(), Unreadable> {
        self.splice(index, |offset, packed| packed.splice(offset, 1, &[element]), 0, element)
    }

    /// Inserts `element` on one side of element number `pivot`, which must exist.
    pub fn insert(&mut self, pivot: usize, side: End, element: &[u8]) -> Result<(), Unreadable> {
        if side == End::Back && pivot + 1 == self.len() {
            self.push(End::Back, element);
            return Ok(());
        }
        let insert = |offset, packed: &mut Packed| {
            let mut after = packed.iter_from(offset);
            after.by_ref().take((side == End::Back).into()).for_each(drop);
            packed.insert(after.offset(), &[element]);
        };
        self.splice(pivot, insert, 1, element)
    }

    /// Keeps only the elements whose numbers are in `keep`, which must lie within the list.
    pub fn trim(&mut self, keep: Range<usize>) -> Result<(), Unreadable> {
        let (keep, mut wanted) = (if keep.is_empty() { 0..0 } else { keep }, Wanted::default());
        if self.has_cold_chunks() {
            self.want_for_trim(keep.clone(), &mut wanted);
        }
        let _held = wanted.hold()?;
        self.discard(End::Back, self.len() - keep.end)?;
        self.discard(End::Front, keep.start)
    }

    /// A copy that shares this list's chunks until either changes them.
    pub(crate) fn share(&mut self) -> List {
        let Repr::Large(large) = &mut self.0 else { return self.clone() };
        List(Repr::Large(Box::new(large.share())))
    }

    pub(crate) fn is_long(&self) -> bool {
        matches!(&self.0, Repr::Large(large) if large.chunks.len() > 2)
    }

    #[inline]
    pub(crate) fn take_growth(&mut self) -> bool {
        let Repr::Large(large) = &mut self.0 else { return false };
        large.has_grown && large.chunks.len() > 2 && std::mem::take(&mut large.has_grown)
    }

    #[inline]
    pub fn has_cold_chunks(&self) -> bool {
        matches!(&self.0, Repr::Large(large) if large.cold_count > 0)
    }

    pub(crate) fn cold_chunks(&self) -> impl Iterator<Item = &Arc<ColdChunk>> {
        let chunks = match &self.0 {
            Repr::Large(large) if large.cold_count > 0 => large.chunks.iter(),
            _ => Default::default(),
        };
        chunks.filter_map(Chunk::cold)
    }

    /// As [`Entry::cool`](crate::Entry::cool).
    pub fn cool(&mut self, cooling: &Cooling, budget: &mut usize) -> bool {
        match &mut self.0 {
            Repr::Small(_) if cooling.depth > 0 => true,
            _ => self.large().cool(cooling, budget),
        }
    }

    fn discard(&mut self, end: End, mut count: usize) -> Result<(), Unreadable> {
        if let Repr::Large(large) = &mut self.0 {
            let chunk_count = large.chunks.len();
            while let Some(dropped) = large.index_at(end).map(|at| large.chunks[at].len()).filter(|&len| len <= count) {
                large.drop_end(end);
                large.len -= dropped;
                count -= dropped;
            }
            if large.chunks.len() < chunk_count {
                large.read_ahead(end);
            }
            self.shrink_if_small();
        }
        (0..count).try_for_each(|_| self.pop(end, |_| ()).map(drop))
    }

    /// Lets `edit` put in `element` at the offset of element number `index`, which makes `added` more.
    fn splice(
        &mut self,
        index: usize,
        edit: impl FnOnce(usize, &mut Packed),
        added: usize,
        element: &[u8],
    ) -> Result<(), Unreadable> {
        if let Repr::Small(packed) = &mut self.0
            && packed.byte_len() + Packed::encoded_len(element.len()) <= CHUNK_BYTES
        {
            edit(packed.offset_of(index), packed);
            return Ok(());
        }
        let large = self.large();
        let (at, within) = large.locate(index);
        large.edit(at, |packed| edit(packed.offset_of(within), packed))?;
        large.len += added;
        self.shrink_if_small();
        Ok(())
    }

    #[inline]
    fn large(&mut self) -> &mut Chunks {
        if let Repr::Small(packed) = &mut self.0 {
            let mut large = Box::<Chunks>::default();
            large.len = packed.len();
            if !packed.is_empty() {
                large.put_at(End::Back, std::mem::take(packed).into());
            }
            self.0 = Repr::Large(large);
        }
        let Repr::Large(large) = &mut self.0 else { unreachable!() };
        large
    }

    /// Half a chunk, not a whole one, so that a list near the limit does not change form on every command.
    #[inline]
    fn shrink_if_small(&mut self) {
        if let Repr::Large(large) = &mut self.0
            && large.chunks.len() <= 1
            && large.chunks.iter().all(|chunk| chunk.plain().is_some_and(|it| it.byte_len() <= CHUNK_BYTES / 2))
        {
            let mut packed = match large.chunks.pop_front() {
                Some(Chunk::Plain(packed)) => packed.into_owned(),
                _ => Packed::default(),
            };
            if packed.heap_bytes() > CHUNK_BYTES {
                packed.shrink_to_fit();
            }
            self.0 = Repr::Small(packed);
        }
    }
}

/// Makes room for `size` bytes at `end`, unless the chunk is so full that moving its contents would not pay off.
fn make_room(chunk: &mut Packed, end: End, size: usize) -> bool {
    let needed = chunk.byte_len() + size;
    if needed > CHUNK_BYTES * 7 / 8 {
        return false;
    }
    let wanted = if chunk.is_empty() { needed.next_multiple_of(16) } else { (needed + needed / 4).next_power_of_two() };
    let capacity = wanted.max(chunk.heap_bytes()).min(CHUNK_BYTES);
    // The other end keeps a share, or pushes that alternate between the ends would move everything each time.
    let other_room = (capacity - needed) / 8;
    let front_room = if end == End::Front { capacity - chunk.byte_len() - other_room } else { other_room };
    chunk.lay_out(front_room, capacity);
    true
}

impl<'a> FromIterator<&'a [u8]> for List {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(elements: I) -> Self {
        let mut list = List::default();
        elements.into_iter().for_each(|element| list.push(End::Back, element));
        list
    }
}

#[cfg(test)]
mod tests;

impl Relocate for List {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match &mut self.0 {
            Repr::Small(packed) => packed.relocate(relocation),
            Repr::Large(large) => large.relocate(relocation),
        }
    }
}
