//! Getting the cold chunks that a command will read, before it runs.

use std::sync::{Arc, Mutex};

use super::chunk::{ColdChunk, Source};
use super::{Unreadable, lock};
use crate::Packed;
use crate::packed::Needle;

/// The cold chunks that some commands are expected to read, in the order in which they will.
#[derive(Default)]
pub struct Wanted {
    chunks: Vec<(Arc<ColdChunk>, Need)>,
    elements: Vec<Box<[u8]>>,
    /// After so many matches the search is over.
    matches: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Contents,
    /// Only if it has an element that is searched for.
    Matches,
}

/// While this lives, reading its chunks neither waits nor fails.
#[derive(Default)]
pub struct Held(Vec<Arc<Packed>>);

/// Chunks on their way from the spill file, which are held for as long as this lives.
pub struct Fetch {
    wanted: Wanted,
    progress: Mutex<Progress>,
}

struct Progress {
    next: usize,
    in_flight: usize,
    matches_left: usize,
    room_bytes: usize,
    held: Held,
}

impl Held {
    #[inline]
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

impl Wanted {
    pub(crate) fn contents(&mut self, chunk: &Arc<ColdChunk>) {
        if self.chunks.last().is_none_or(|(last, need)| *need == Need::Matches || !Arc::ptr_eq(last, chunk)) {
            self.chunks.push((chunk.clone(), Need::Contents));
        }
    }

    /// Those of the chunks that hold the first `limit` occurrences of an element.
    pub(crate) fn matches<'a>(
        &mut self,
        chunks: impl Iterator<Item = &'a Arc<ColdChunk>>,
        element: &[u8],
        limit: usize,
    ) {
        let (old_len, hash) = (self.chunks.len(), ColdChunk::hash(element));
        self.chunks
            .extend(chunks.filter(|chunk| chunk.may_hold(element, hash)).map(|chunk| (chunk.clone(), Need::Matches)));
        if self.chunks.len() > old_len {
            self.matches = if self.elements.is_empty() { limit } else { usize::MAX };
            self.elements.push(element.into());
        }
    }

    /// Whether any of them is only in the spill file. Those that the cache has are `held`, since it may drop them.
    pub fn needs_disk(&self, held: &mut Held) -> bool {
        self.chunks.iter().any(|(chunk, _)| match chunk.source() {
            Source::File(_) => true,
            Source::Compressed(_) => false,
            Source::Unpacked(packed) => {
                held.0.push(packed);
                false
            }
        })
    }

    /// Reads them on the calling thread.
    pub fn hold(self) -> Result<Held, Unreadable> {
        self.chunks.iter().map(|(chunk, _)| chunk.read()).collect::<Result<_, _>>().map(Held)
    }

    /// Has them read in the background, as far as they fit in `room_bytes`. At least one must be wanted.
    pub fn fetch(self, room_bytes: usize) -> Arc<Fetch> {
        let store = self.chunks[0].0.store.clone();
        let progress =
            Progress { next: 0, in_flight: 0, matches_left: self.matches, room_bytes, held: Held::default() };
        let fetch = Arc::new(Fetch { wanted: self, progress: progress.into() });
        store.begin_fetch(&fetch);
        fetch
    }
}

impl Fetch {
    /// A chunk that could not be read is left to the command, which tries again and reports the error.
    pub fn is_done(&self) -> bool {
        let mut progress = lock(&self.progress);
        progress.in_flight == 0 && self.upcoming(&mut progress).is_none()
    }

    pub(super) fn searches_for(&self, element: &[u8]) -> bool {
        self.wanted.elements.iter().any(|wanted| **wanted == *element)
    }

    fn upcoming(&self, progress: &mut Progress) -> Option<usize> {
        let is_needed = |(_, need): &(_, Need)| *need == Need::Contents || progress.matches_left > 0;
        let rest = &self.wanted.chunks[progress.next..];
        progress.next += rest.iter().position(is_needed).unwrap_or(rest.len());
        (progress.next < self.wanted.chunks.len() && progress.room_bytes > 0).then_some(progress.next)
    }

    /// The next chunk to read, with the place by which to [deliver](Self::deliver) it.
    pub(super) fn take_next(&self) -> Option<(usize, Arc<ColdChunk>)> {
        let mut progress = lock(&self.progress);
        let place = self.upcoming(&mut progress)?;
        progress.next += 1;
        progress.in_flight += 1;
        Some((place, self.wanted.chunks[place].0.clone()))
    }

    pub(super) fn deliver(self: &Arc<Self>, place: usize, contents: Option<Arc<Packed>>) {
        let ((chunk, need), mut matches) = (&self.wanted.chunks[place], 0);
        let contents = contents.filter(|contents| {
            if *need == Need::Matches {
                matches = self.wanted.elements.iter().map(|element| Needle::new(element).count_in(contents)).sum();
                if matches == 0 {
                    chunk.note_lacking(self);
                }
            }
            *need == Need::Contents || matches > 0
        });
        let contents = contents.map(|contents| chunk.keep(contents));
        let mut progress = lock(&self.progress);
        progress.in_flight -= 1;
        progress.matches_left = progress.matches_left.saturating_sub(matches);
        progress.room_bytes = progress.room_bytes.saturating_sub(contents.as_ref().map_or(0, |it| it.byte_len()));
        progress.held.0.extend(contents);
    }
}
