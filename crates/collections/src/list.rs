//! Lists: one packed buffer while small, a deque of packed chunks when large.

use std::collections::VecDeque;
use std::ops::Range;

use crate::packed::{End, Packed};
use crate::shared::Shareable;
use crate::{Relocate, Relocation};

/// A chunk holds at most this much, unless it holds a single larger element.
const CHUNK_BYTES: usize = 8192;

#[derive(Clone, Debug)]
pub struct List(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Small(Packed),
    Large(Box<Chunks>),
}

#[derive(Debug, Default)]
struct Chunks {
    /// None of them is empty.
    chunks: VecDeque<Shareable<Packed>>,
    /// The last chunk that a pop emptied. A busy queue reuses it at its other end instead of allocating.
    spare: Packed,
    len: usize,
    /// The heap bytes of `chunks`' buffers.
    chunk_bytes: usize,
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
                let index_bytes = size_of::<Chunks>() + large.chunks.capacity() * size_of::<Packed>();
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
    pub fn pop<R>(&mut self, end: End, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        let large = match &mut self.0 {
            Repr::Small(packed) => return packed.pop(end, read),
            Repr::Large(large) => large,
        };
        let at = large.index_at(end)?;
        let result = large.chunks[at].pop(end, read);
        large.len -= 1;
        if large.chunks[at].is_empty() {
            let emptied = large.take(at);
            if emptied.heap_bytes() == CHUNK_BYTES {
                large.spare = emptied.into_owned();
            }
        }
        self.shrink_if_small();
        result
    }

    #[inline]
    pub fn peek(&self, end: End) -> Option<&[u8]> {
        match &self.0 {
            Repr::Small(packed) => packed.peek(end),
            Repr::Large(large) => large.chunks[large.index_at(end)?].peek(end),
        }
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.iter_from(index).next()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.chunks_from(0).flat_map(Packed::iter)
    }

    /// The elements from number `index` on.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = &[u8]> {
        let (at, within) = match &self.0 {
            _ if index >= self.len() => (usize::MAX, 0),
            Repr::Small(_) => (0, index),
            Repr::Large(large) => large.locate(index),
        };
        let mut chunks = self.chunks_from(at);
        let first = chunks.next().map(|chunk| chunk.iter_from(chunk.offset_of(within)));
        first.unwrap_or_default().chain(chunks.flat_map(Packed::iter))
    }

    /// Replaces element number `index`, which must exist.
    pub fn set(&mut self, index: usize, element: &[u8]) {
        self.splice(index, 1, element);
    }

    /// Inserts `element` so that it becomes number `index`, which is at most `len()`.
    pub fn insert(&mut self, index: usize, element: &[u8]) {
        if index == self.len() { self.push(End::Back, element) } else { self.splice(index, 0, element) }
    }

    /// Keeps only the elements whose numbers are in `keep`, which must lie within the list.
    pub fn trim(&mut self, keep: Range<usize>) {
        self.discard(End::Back, self.len() - keep.end);
        self.discard(End::Front, keep.start);
    }

    /// Removes up to `limit` elements equal to `element`, nearest to `from` first. Returns how many.
    pub fn remove_equal(&mut self, element: &[u8], from: End, limit: usize) -> usize {
        let large = match &mut self.0 {
            Repr::Small(packed) => return remove_equal(packed, element, from, limit),
            Repr::Large(large) => large,
        };
        // Visited chunks leave the deque and return merged, so that mass removal is linear and leaves no slivers.
        let mut visited: Vec<Shareable<Packed>> = Vec::new();
        let mut removed = 0;
        while removed < limit
            && let Some(at) = large.index_at(from)
        {
            let mut chunk = large.take(at);
            // A chunk that a snapshot shares is copied only if it has to change.
            if chunk.get_mut().is_some() || chunk.iter().any(|item| item == element) {
                removed += remove_equal(&mut chunk, element, from, limit - removed);
            }
            match visited.last_mut() {
                _ if chunk.is_empty() => {}
                Some(previous) if previous.byte_len() + chunk.byte_len() <= CHUNK_BYTES * 3 / 4 => {
                    if from == End::Back {
                        std::mem::swap(previous, &mut chunk);
                    }
                    previous.append(&chunk);
                }
                _ => visited.push(chunk),
            }
        }
        visited.into_iter().rev().for_each(|chunk| large.put_at(from, chunk));
        large.len -= removed;
        self.shrink_if_small();
        removed
    }

    fn chunks_from(&self, at: usize) -> impl DoubleEndedIterator<Item = &Packed> {
        let (only, many) = match &self.0 {
            Repr::Small(packed) => ((at == 0).then_some(packed), Default::default()),
            Repr::Large(large) => (None, large.chunks.range(at.min(large.chunks.len())..)),
        };
        only.into_iter().chain(many.map(|chunk| &**chunk))
    }

    /// A copy that shares this list's chunks until either changes them.
    pub(crate) fn share(&mut self) -> List {
        let Repr::Large(large) = &mut self.0 else { return self.clone() };
        let chunks = large.chunks.iter_mut().map(Shareable::share).collect();
        List(Repr::Large(Box::new(Chunks { chunks, spare: Packed::default(), ..**large })))
    }

    fn discard(&mut self, end: End, mut count: usize) {
        if let Repr::Large(large) = &mut self.0 {
            while let Some(at) = large.index_at(end)
                && large.chunks[at].len() <= count
            {
                let dropped = large.take(at).len();
                large.len -= dropped;
                count -= dropped;
            }
            self.shrink_if_small();
        }
        for _ in 0..count {
            self.pop(end, |_| ());
        }
    }

    /// Puts `element` in place of the `count` (0 or 1) elements at `index`.
    fn splice(&mut self, index: usize, count: usize, element: &[u8]) {
        if let Repr::Small(packed) = &mut self.0
            && packed.byte_len() + Packed::encoded_len(element.len()) <= CHUNK_BYTES
        {
            return packed.splice(packed.offset_of(index), count, &[element]);
        }
        let large = self.large();
        let (at, within) = large.locate(index);
        let mut chunk = std::mem::take(&mut large.chunks[at]).into_owned();
        large.chunk_bytes -= chunk.heap_bytes();
        chunk.splice(chunk.offset_of(within), count, &[element]);
        large.put_split(at, chunk);
        large.len += 1 - count;
        self.shrink_if_small();
    }

    #[inline]
    fn large(&mut self) -> &mut Chunks {
        if let Repr::Small(packed) = &mut self.0 {
            let mut large = Box::new(Chunks { len: packed.len(), ..Chunks::default() });
            if !packed.is_empty() {
                large.put_at(End::Back, Shareable::Owned(std::mem::take(packed)));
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
            && large.chunks.front().is_none_or(|chunk| chunk.byte_len() <= CHUNK_BYTES / 2)
        {
            self.0 = Repr::Small(large.chunks.pop_front().unwrap_or_default().into_owned());
        }
    }
}

impl Chunks {
    #[inline]
    fn index_at(&self, end: End) -> Option<usize> {
        let last = self.chunks.len().checked_sub(1)?;
        Some(if end == End::Front { 0 } else { last })
    }

    #[inline]
    fn push(&mut self, end: End, element: &[u8], size: usize) {
        self.len += 1;
        if let Some(at) = self.index_at(end) {
            let chunk = &mut *self.chunks[at];
            if chunk.room(end) >= size {
                return chunk.push(end, element);
            }
            self.chunk_bytes -= chunk.heap_bytes();
            let fits = make_room(chunk, end, size);
            if !fits && chunk.heap_bytes() - chunk.byte_len() > CHUNK_BYTES / 8 {
                chunk.shrink_to_fit();
            }
            self.chunk_bytes += chunk.heap_bytes();
            if fits {
                return chunk.push(end, element);
            }
        }
        let capacity = if size > CHUNK_BYTES / 2 { size } else { CHUNK_BYTES };
        let mut chunk = if capacity == CHUNK_BYTES { std::mem::take(&mut self.spare) } else { Packed::default() };
        chunk.lay_out(if end == End::Front { capacity } else { 0 }, capacity);
        chunk.push(end, element);
        self.put_at(end, Shareable::Owned(chunk));
    }

    /// The chunk that holds element number `index`, and the element's number within it.
    fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let mut first = 0;
            for (at, chunk) in self.chunks.iter().enumerate() {
                if index < first + chunk.len() {
                    return (at, index - first);
                }
                first += chunk.len();
            }
        } else {
            let mut first = self.len;
            for (at, chunk) in self.chunks.iter().enumerate().rev() {
                first -= chunk.len();
                if index >= first {
                    return (at, index - first);
                }
            }
        }
        unreachable!("a list's length disagrees with its chunks")
    }

    fn take(&mut self, at: usize) -> Shareable<Packed> {
        let chunk = self.chunks.remove(at).expect("the chunk exists");
        self.chunk_bytes -= chunk.heap_bytes();
        if self.chunks.len() < self.chunks.capacity() / 8 {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
        chunk
    }

    fn put_at(&mut self, end: End, chunk: Shareable<Packed>) {
        self.chunk_bytes += chunk.heap_bytes();
        match end {
            End::Front => self.chunks.push_front(chunk),
            End::Back => self.chunks.push_back(chunk),
        }
    }

    /// Fills the empty place `at` with `chunk`, halved as often as it takes to respect the size limit.
    fn put_split(&mut self, at: usize, mut chunk: Packed) {
        while chunk.byte_len() > CHUNK_BYTES && chunk.len() > 1 {
            let tail = chunk.split_off(chunk.offset_of(chunk.len() / 2));
            chunk.shrink_to_fit();
            self.chunks.insert(at + 1, Shareable::default());
            self.put_split(at + 1, tail);
        }
        self.chunk_bytes += chunk.heap_bytes();
        self.chunks[at] = Shareable::Owned(chunk);
    }
}

impl Clone for Chunks {
    /// A cloned buffer has its own capacity, so the bytes are counted afresh.
    fn clone(&self) -> Self {
        let chunks = self.chunks.clone();
        let chunk_bytes = chunks.iter().map(|chunk| chunk.heap_bytes()).sum();
        Chunks { chunks, spare: Packed::default(), len: self.len, chunk_bytes }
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

fn remove_equal(chunk: &mut Packed, element: &[u8], from: End, limit: usize) -> usize {
    let mut items = chunk.iter();
    if limit == 1 {
        let offset = match from {
            End::Front => {
                items.find(|&item| item == element).map(|_| items.offset() - Packed::encoded_len(element.len()))
            }
            End::Back => items.rfind(|&item| item == element).map(|_| items.end_offset()),
        };
        return offset.map_or(0, |offset| {
            chunk.remove(offset, 1);
            1
        });
    }
    let matches = items.filter(|&item| item == element).count();
    let removed = matches.min(limit);
    if removed > 0 {
        let doomed = if from == End::Front { 0..removed } else { matches - removed..matches };
        let mut seen = 0;
        let keep = |&item: &&[u8]| {
            seen += usize::from(item == element);
            item != element || !doomed.contains(&(seen - 1))
        };
        *chunk = chunk.iter().filter(keep).collect();
    }
    removed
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

impl Relocate for Chunks {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.spare.relocate(relocation);
        self.chunks.relocate(relocation);
    }
}
