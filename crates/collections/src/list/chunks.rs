//! A large list's deque of chunks.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::Arc;

use bytes::Bytes;

use super::{CHUNK_BYTES, make_room};
use crate::cold::{Backoff, ColdChunk, Cooling, Unreadable};
use crate::packed::{End, Packed};
use crate::shared::Shareable;
use crate::{Entry, Relocate, Relocation};

/// A consumer's next cold chunks are looked for among so many.
const READ_AHEAD_CHUNKS: usize = 128;

#[derive(Clone, Debug)]
pub(super) enum Chunk {
    Plain(Shareable<Packed>),
    Cold(Arc<ColdChunk>),
}

#[derive(Debug, Default)]
pub(super) struct Chunks {
    /// None of them is empty.
    pub chunks: VecDeque<Chunk>,
    /// The last chunk that a pop emptied. A busy queue reuses it at its other end instead of allocating.
    pub spare: Packed,
    pub len: usize,
    /// The heap bytes of the plain chunks' buffers.
    pub chunk_bytes: usize,
    pub cold_count: usize,
    /// For each end, within how many chunks of it lie those that are yet to be considered for cooling.
    fresh: [usize; 2],
    pub has_grown: bool,
    backoff: Backoff,
}

/// The elements of a chunk of either kind.
pub enum Elements<'a> {
    Plain(&'a Packed),
    Unpacked(Arc<Packed>),
}

impl Deref for Elements<'_> {
    type Target = Packed;

    #[inline]
    fn deref(&self) -> &Packed {
        match self {
            Elements::Plain(packed) => packed,
            Elements::Unpacked(packed) => packed,
        }
    }
}

impl From<Packed> for Chunk {
    fn from(packed: Packed) -> Chunk {
        Chunk::Plain(Shareable::Owned(packed))
    }
}

impl Chunk {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Chunk::Plain(packed) => packed.len(),
            Chunk::Cold(cold) => cold.count(),
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.plain().map_or(0, Packed::heap_bytes)
    }

    #[inline]
    pub fn plain(&self) -> Option<&Packed> {
        if let Chunk::Plain(packed) = self { Some(packed) } else { None }
    }

    #[inline]
    pub fn cold(&self) -> Option<&Arc<ColdChunk>> {
        if let Chunk::Cold(cold) = self { Some(cold) } else { None }
    }

    /// `read` unpacks a cold one.
    #[inline]
    pub fn elements(
        &self,
        read: impl FnOnce(&Arc<ColdChunk>) -> Result<Arc<Packed>, Unreadable>,
    ) -> Result<Elements<'_>, Unreadable> {
        match self {
            Chunk::Plain(packed) => Ok(Elements::Plain(packed)),
            Chunk::Cold(cold) => read(cold).map(Elements::Unpacked),
        }
    }

    fn share(&mut self) -> Chunk {
        match self {
            Chunk::Plain(packed) => Chunk::Plain(packed.share()),
            Chunk::Cold(cold) => Chunk::Cold(cold.clone()),
        }
    }
}

impl Chunks {
    #[inline]
    pub fn index_at(&self, end: End) -> Option<usize> {
        let last = self.chunks.len().checked_sub(1)?;
        Some(if end == End::Front { 0 } else { last })
    }

    /// The chunks from one end on, with their places.
    #[inline]
    pub fn starting_at(&self, end: End) -> impl Iterator<Item = (usize, &Chunk)> + Clone {
        let mut chunks = self.chunks.iter().enumerate();
        std::iter::from_fn(move || if end == End::Front { chunks.next() } else { chunks.next_back() })
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], size: usize) {
        self.len += 1;
        if let Some(Chunk::Plain(chunk)) = self.index_at(end).map(|at| &mut self.chunks[at])
            && (chunk.room(end) >= size || chunk.heap_bytes() <= CHUNK_BYTES)
        {
            let chunk = &mut **chunk;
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
        let chunk = if size > CHUNK_BYTES / 2 {
            let mut chunk = Packed::with_capacity(size);
            chunk.push_back(element);
            chunk
        } else {
            let mut chunk = std::mem::take(&mut self.spare);
            chunk.lay_out(if end == End::Front { CHUNK_BYTES } else { 0 }, CHUNK_BYTES);
            chunk.push(end, element);
            chunk
        };
        self.put_at(end, chunk.into());
    }

    #[inline]
    pub fn pop<R>(&mut self, end: End, read: impl FnOnce(&[u8]) -> R) -> Result<Option<R>, Unreadable> {
        let Some(at) = self.index_at(end) else { return Ok(None) };
        let chunk = match &mut self.chunks[at] {
            Chunk::Plain(chunk) => chunk,
            Chunk::Cold(_) => self.thaw_end(end)?,
        };
        // A chunk that a snapshot shares is not copied only to be dropped.
        let result = if chunk.len() > 1 {
            chunk.pop(end, read)
        } else {
            let result = chunk.peek(end).map(read);
            self.drop_end(end);
            self.read_ahead(end);
            result
        };
        self.len -= 1;
        Ok(result)
    }

    /// As [`List::pop_large`](super::List::pop_large).
    #[inline]
    pub fn pop_large(&mut self, end: End) -> Option<Bytes> {
        let chunk = self.chunks[self.index_at(end)?].plain()?;
        if chunk.len() > 1 || chunk.byte_len() < Entry::LARGE_STRING_BYTES {
            return None;
        }
        let Chunk::Plain(chunk) = self.take_end(end) else { unreachable!() };
        self.len -= 1;
        self.read_ahead(end);
        Some(chunk.into_owned().into_only_item())
    }

    fn take_end(&mut self, end: End) -> Chunk {
        let chunk = if end == End::Front { self.chunks.pop_front() } else { self.chunks.pop_back() };
        let chunk = chunk.expect("the chunk exists");
        self.subtract(&chunk);
        self.fresh[end as usize] = self.fresh[end as usize].saturating_sub(1);
        self.release_slots();
        chunk
    }

    /// Removes the chunk at one end, and leaves `len` to the caller.
    pub fn drop_end(&mut self, end: End) {
        if let Chunk::Plain(packed) = &mut self.take_end(end)
            && let Some(packed) = packed.get_mut().filter(|packed| packed.heap_bytes() == CHUNK_BYTES)
        {
            packed.clear();
            self.spare = std::mem::take(packed);
        }
    }

    /// Has the next cold chunks at an end unpacked, for a consumer that has just used up a chunk.
    pub fn read_ahead(&self, end: End) {
        if self.cold_count > 0 {
            ColdChunk::read_ahead(self.starting_at(end).take(READ_AHEAD_CHUNKS).filter_map(|(_, chunk)| chunk.cold()));
        }
    }

    /// The chunk at that end must be cold.
    #[cold]
    pub fn thaw_end(&mut self, end: End) -> Result<&mut Shareable<Packed>, Unreadable> {
        let at = self.index_at(end).expect("the chunk exists");
        let contents = self.chunks[at].cold().expect("it is cold").read()?;
        let Chunk::Cold(cold) = self.replace(at, Packed::default().into()) else { unreachable!() };
        self.replace(at, cold.into_plain(contents).into());
        self.fresh[end as usize] = self.fresh[end as usize].max(1);
        let Chunk::Plain(packed) = &mut self.chunks[at] else { unreachable!() };
        Ok(packed)
    }

    /// The chunk that holds element number `index`, and the element's number within it.
    pub fn locate(&self, index: usize) -> (usize, usize) {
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

    /// The chunks that hold the elements with these numbers, each with their numbers within it.
    pub fn spanning(&self, range: Range<usize>) -> impl Iterator<Item = (&Chunk, Range<usize>)> {
        let (at, mut start) = if range.is_empty() { (0, 0) } else { self.locate(range.start) };
        let mut left = range.len();
        self.chunks.range(at..).map_while(move |chunk| {
            let within = start..chunk.len().min(start + left);
            (start, left) = (0, left - within.len());
            (!within.is_empty()).then_some((chunk, within))
        })
    }

    fn add(&mut self, chunk: &Chunk) {
        self.chunk_bytes += chunk.heap_bytes();
        self.cold_count += usize::from(chunk.cold().is_some());
    }

    fn subtract(&mut self, chunk: &Chunk) {
        self.chunk_bytes -= chunk.heap_bytes();
        self.cold_count -= usize::from(chunk.cold().is_some());
    }

    pub fn replace(&mut self, at: usize, chunk: Chunk) -> Chunk {
        self.add(&chunk);
        let old = std::mem::replace(&mut self.chunks[at], chunk);
        self.subtract(&old);
        old
    }

    fn release_slots(&mut self) {
        if self.chunks.len() < self.chunks.capacity() / 8 {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
    }

    pub fn put_at(&mut self, end: End, chunk: Chunk) {
        self.add(&chunk);
        self.fresh[end as usize] += 1;
        self.has_grown = true;
        match end {
            End::Front => self.chunks.push_front(chunk),
            End::Back => self.chunks.push_back(chunk),
        }
    }

    /// Lets `edit` change the chunk at `at`, which is then halved as often as its size limit takes. A cold one stays cold.
    pub fn edit(&mut self, at: usize, edit: impl FnOnce(&mut Packed)) -> Result<(), Unreadable> {
        let cold = self.chunks[at].cold().cloned();
        let contents = cold.as_ref().map(ColdChunk::read).transpose()?;
        let mut packed = match (self.replace(at, Packed::default().into()), contents) {
            (Chunk::Plain(packed), _) => packed.into_owned(),
            (Chunk::Cold(_), contents) => Arc::unwrap_or_clone(contents.expect("it was read")),
        };
        edit(&mut packed);
        self.put_split(at, packed, cold.as_deref());
        Ok(())
    }

    fn put_split(&mut self, at: usize, mut packed: Packed, like: Option<&ColdChunk>) {
        let most_bytes = if like.is_some() { 8 * Cooling::RUN_BYTES } else { CHUNK_BYTES };
        while packed.byte_len() > most_bytes && packed.len() > 1 {
            let tail = packed.split_off(packed.offset_of(packed.len() / 2));
            packed.shrink_to_fit();
            self.chunks.insert(at + 1, Packed::default().into());
            let [from_front, from_back] = [at + 2, self.chunks.len() - at];
            self.fresh = self.fresh.map(|fresh| fresh + 1);
            if like.is_none() {
                let (end, distance) = if from_front < from_back { (0, from_front) } else { (1, from_back) };
                (self.fresh[end], self.has_grown) = (self.fresh[end].max(distance), true);
            }
            self.put_split(at + 1, tail, like);
        }
        let chunk = match like {
            Some(cold) => Chunk::Cold(cold.with_elements(packed)),
            None => packed.into(),
        };
        self.replace(at, chunk);
    }

    /// Drops the chunks at these places that removals have emptied, and joins slivers with their neighbours.
    pub fn tidy(&mut self, places: Range<usize>) {
        let places = places.start.saturating_sub(1)..self.chunks.len().min(places.end + 1);
        let mut kept = places.start;
        for at in places.clone() {
            let bytes = |at: usize| self.chunks[at].plain().map(Packed::byte_len);
            let joined_bytes = (kept > places.start).then(|| Some(bytes(kept - 1)? + bytes(at)?)).flatten();
            if self.chunks[at].len() == 0 {
                self.replace(at, Packed::default().into());
            } else if joined_bytes.is_some_and(|bytes| bytes <= CHUNK_BYTES * 3 / 4) {
                let sliver = self.replace(at, Packed::default().into());
                let Chunk::Plain(previous) = &mut self.chunks[kept - 1] else { unreachable!() };
                self.chunk_bytes -= previous.heap_bytes();
                previous.append(sliver.plain().expect("it is plain"));
                self.chunk_bytes += previous.heap_bytes();
            } else {
                self.chunks.swap(kept, at);
                kept += 1;
            }
        }
        self.chunks.drain(kept..places.end);
        self.release_slots();
    }

    /// A copy that shares the chunks until either changes them.
    pub fn share(&mut self) -> Chunks {
        let chunks = self.chunks.iter_mut().map(Chunk::share).collect();
        Chunks { chunks, spare: Packed::default(), ..*self }
    }

    /// Works from the inside towards each end, and tells whether the budget was enough.
    pub fn cool(&mut self, cooling: &Cooling, budget: &mut usize) -> bool {
        if cooling.spills && std::mem::take(&mut self.backoff.has_left_runs) {
            self.fresh = [self.chunks.len(); 2];
        }
        for (end, other) in [(End::Front, End::Back), (End::Back, End::Front)] {
            // What lies in the other end's plain part is left to that end.
            let inner = self.chunks.len().saturating_sub(cooling.depth);
            if self.fresh[end as usize] > inner {
                self.fresh[other as usize] = self.fresh[other as usize].max(cooling.depth);
                self.fresh[end as usize] = inner.max(cooling.depth);
            }
            while let Some(run) = self.next_run(end, cooling) {
                if *budget == 0 {
                    return false;
                }
                self.fresh[end as usize] -= run.len();
                self.cool_run(run, cooling, budget);
            }
        }
        true
    }

    /// The places of the innermost plain chunks at this end, once there are enough of them.
    fn next_run(&mut self, end: End, cooling: &Cooling) -> Option<Range<usize>> {
        let (count, fresh) = (self.chunks.len(), &mut self.fresh[end as usize]);
        let place = |distance: usize| if end == End::Front { distance } else { count - 1 - distance };
        let skipped = (cooling.depth..*fresh).rev().take_while(|&it| self.chunks[place(it)].cold().is_some()).count();
        *fresh -= skipped;
        let (mut bytes, run_bytes) = (0, cooling.run_bytes_among(self.cold_count));
        let outermost = (cooling.depth..*fresh).rev().find(|&distance| {
            bytes += self.chunks[place(distance)].plain().map_or(0, Packed::byte_len);
            bytes >= run_bytes || distance.checked_sub(1).is_some_and(|next| self.chunks[place(next)].cold().is_some())
        })?;
        let ends = [place(outermost), place(*fresh - 1)];
        Some(ends[0].min(ends[1])..ends[0].max(ends[1]) + 1)
    }

    fn cool_run(&mut self, run: Range<usize>, cooling: &Cooling, budget: &mut usize) {
        let parts = self.chunks.range(run.clone()).filter_map(Chunk::plain);
        let (count, bytes) = (parts.clone().map(Packed::len).sum(), parts.clone().map(Packed::byte_len).sum());
        let join = || {
            if let (1, Some(only)) = (run.len(), parts.clone().next()) {
                return Cow::Borrowed(only);
            }
            let mut joined = Packed::with_capacity(bytes);
            parts.for_each(|part| joined.append(part));
            Cow::Owned(joined)
        };
        let is_long = self.chunks.len() > 2 * Cooling::DEPTH;
        *budget = budget.saturating_sub(bytes);
        if let Some(cold) = ColdChunk::cool(cooling, &mut self.backoff, (count, true), is_long, join) {
            self.replace(run.start, Chunk::Cold(cold));
            self.chunk_bytes -= self.chunks.drain(run.start + 1..run.end).map(|part| part.heap_bytes()).sum::<usize>();
            self.release_slots();
        }
    }
}

impl Clone for Chunks {
    /// A cloned buffer has its own capacity, so the bytes are counted afresh.
    fn clone(&self) -> Self {
        let chunks = self.chunks.clone();
        let chunk_bytes = chunks.iter().map(Chunk::heap_bytes).sum();
        Chunks { chunks, spare: Packed::default(), chunk_bytes, ..*self }
    }
}

impl Relocate for Chunks {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.spare.relocate(relocation);
        self.chunks.relocate(relocation);
    }
}

impl Relocate for Chunk {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match self {
            Chunk::Plain(packed) => packed.relocate(relocation),
            Chunk::Cold(cold) => cold.relocate(relocation),
        }
    }
}
