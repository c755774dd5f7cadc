//! One cold chunk, in memory or in the spill file.

use std::borrow::Cow;
use std::cell::RefCell;
use std::io;
use std::sync::{Arc, Mutex, Weak};

use xxhash_rust::xxh3::xxh3_64;

use super::fetch::Fetch;
use super::filter::Filter;
use super::space::Space;
use super::store::{ColdStore, Totals};
use super::{Backoff, Cause, ColdSize, Cooling, Unreadable, lock};
use crate::{Packed, Relocation};

/// Compressing more at once would be a long pause.
const COMPRESSED_BYTES_MAX: usize = 4 << 20;
/// A larger filter is dropped when its chunk is spilled, or memory would still fill with the number of elements.
const SPILLED_FILTER_BYTES_MAX: usize = 128;

pub(crate) struct ColdChunk {
    pub(super) store: Arc<ColdStore>,
    /// The items of its [`Packed`], and their bytes.
    items: u32,
    plain_bytes: u32,
    /// Its elements or entries.
    count: u32,
    /// It is a list's, whose items are searched for.
    is_searched: bool,
    state: Mutex<State>,
}

struct State {
    body: Body,
    filter: Filter,
    /// The contents, for as long as anybody holds them. The cache does while they are `kept`.
    unpacked: Weak<Packed>,
    kept: Option<Arc<Packed>>,
    /// It is being read ahead.
    is_requested: bool,
    /// This fetch has found none of the elements that it searches for.
    lacks: Weak<Fetch>,
}

#[derive(Clone)]
pub(super) enum Body {
    Plain(Arc<Packed>),
    Compressed(Arc<[u8]>),
    Spilled(Extent),
}

#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub offset: u64,
    checksum: u64,
    pub len: u32,
    is_compressed: bool,
}

/// Where a chunk's contents are to be had.
pub(super) enum Source {
    Unpacked(Arc<Packed>),
    Compressed(Arc<[u8]>),
    File(Extent),
}

impl Body {
    /// There are none once it is spilled.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Body::Plain(packed) => packed.bytes(),
            Body::Compressed(bytes) => bytes,
            Body::Spilled(_) => &[],
        }
    }

    pub fn extent_at(&self, offset: u64) -> Extent {
        let (bytes, is_compressed) = (self.bytes(), matches!(self, Body::Compressed(_)));
        Extent { offset, checksum: xxh3_64(bytes), len: bytes.len() as u32, is_compressed }
    }
}

impl Extent {
    pub fn range(&self) -> std::ops::Range<u64> {
        self.offset..self.offset + Space::rounded(self.len as usize)
    }
}

impl ColdChunk {
    /// Makes a run of `count` elements or entries cold, unless that would gain nothing. `join` gives its items.
    pub fn cool<'a>(
        cooling: &Cooling,
        backoff: &mut Backoff,
        (count, is_searched): (usize, bool),
        is_long: bool,
        join: impl FnOnce() -> Cow<'a, Packed>,
    ) -> Option<Arc<ColdChunk>> {
        let tries = cooling.compresses && backoff.should_try();
        let packed = (tries || cooling.spills).then(join);
        let compressed = packed.as_deref().filter(|_| tries).and_then(compress);
        if tries {
            backoff.note(compressed.is_some());
        }
        let Some(packed) = packed.filter(|_| compressed.is_some() || cooling.spills) else {
            backoff.has_left_runs = true;
            return None;
        };
        Some(ColdChunk::new(&cooling.store, (count, is_searched), is_long, packed, compressed))
    }

    fn is_compressed(&self) -> bool {
        match &lock(&self.state).body {
            Body::Plain(_) => false,
            Body::Compressed(_) => true,
            Body::Spilled(extent) => extent.is_compressed,
        }
    }

    /// How to make more chunks like this one.
    pub fn cooling(&self, depth: usize) -> Cooling {
        let spills = !matches!(lock(&self.state).body, Body::Compressed(_));
        let run_bytes = self.plain_bytes().min(Cooling::RUN_BYTES);
        Cooling { store: self.store.clone(), depth, run_bytes, compresses: self.is_compressed(), spills }
    }

    pub fn wait_for_room(&self) {
        self.store.wait_for_room();
    }

    /// A list's chunk with other elements, which is compressed if this one is.
    pub fn with_elements(&self, mut elements: Packed) -> Arc<ColdChunk> {
        let compressed = self.is_compressed().then(|| compress(&elements)).flatten();
        if compressed.is_none() {
            elements.shrink_to_fit();
        }
        ColdChunk::new(&self.store, (elements.len(), true), true, Cow::Owned(elements), compressed)
    }

    fn new(
        store: &Arc<ColdStore>,
        (count, is_searched): (usize, bool),
        is_long: bool,
        packed: Cow<Packed>,
        compressed: Option<Arc<[u8]>>,
    ) -> Arc<ColdChunk> {
        let (items, plain_bytes) = (packed.len() as u32, packed.byte_len() as u32);
        let filter = if is_searched { Filter::of(&packed) } else { Filter::default() };
        let body = compressed.map_or_else(|| Body::Plain(Arc::new(packed.into_owned())), Body::Compressed);
        let state = State { body, filter, unpacked: Weak::new(), kept: None, is_requested: false, lacks: Weak::new() };
        let chunk = ColdChunk {
            store: store.clone(),
            items,
            plain_bytes,
            count: count as u32,
            is_searched,
            state: state.into(),
        };
        store.add(chunk.totals(&lock(&chunk.state)), 1);
        let chunk = Arc::new(chunk);
        store.offer(&chunk, is_long);
        chunk
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count as usize
    }

    #[inline]
    pub fn plain_bytes(&self) -> usize {
        self.plain_bytes as usize
    }

    pub fn size(&self) -> ColdSize {
        let totals = self.totals(&lock(&self.state));
        ColdSize { memory_bytes: totals.index_bytes + totals.body_bytes, disk_bytes: totals.spilled_bytes }
    }

    fn totals(&self, state: &State) -> Totals {
        let mut totals = Totals {
            // With the counts of its `Arc`.
            index_bytes: size_of::<(ColdChunk, [usize; 2])>() + state.filter.heap_bytes(),
            body_bytes: state.body.bytes().len(),
            ..Totals::default()
        };
        match &state.body {
            Body::Plain(_) => {}
            Body::Compressed(bytes) => {
                (totals.compressed_bytes, totals.compressed_plain_bytes) = (bytes.len(), self.plain_bytes());
            }
            Body::Spilled(extent) => {
                let spilled_bytes = Space::rounded(extent.len as usize) as usize;
                (totals.spilled_bytes, totals.spilled_plain_bytes) = (spilled_bytes, self.plain_bytes());
            }
        }
        totals
    }

    /// The contents, which stay in the cache for a while. If they are only in the file, the calling thread waits.
    pub fn read(self: &Arc<Self>) -> Result<Arc<Packed>, Unreadable> {
        let (packed, is_fresh) = self.load(true)?;
        Ok(if is_fresh { self.keep(packed) } else { packed })
    }

    /// The same for a reader that will not come back.
    pub fn read_once(&self) -> Result<Arc<Packed>, Unreadable> {
        self.load(true).map(|(packed, _)| packed)
    }

    /// The same for a snapshot, which holds up no shard.
    pub fn read_for_saving(&self) -> Result<Arc<Packed>, Unreadable> {
        self.load(false).map(|(packed, _)| packed)
    }

    /// The contents in place of the chunk, without a copy if nobody else has them.
    pub fn into_plain(self: Arc<Self>, contents: Arc<Packed>) -> Packed {
        self.forget();
        drop(self);
        Arc::unwrap_or_clone(contents)
    }

    /// Also tells whether the contents were unpacked just now.
    fn load(&self, holds_shard: bool) -> Result<(Arc<Packed>, bool), Unreadable> {
        match self.source() {
            Source::Unpacked(packed) => Ok((packed, false)),
            Source::Compressed(bytes) => Ok((self.decompress(&bytes), true)),
            Source::File(extent) => {
                let stored = self.store.read_now(extent, holds_shard);
                self.decode(extent, stored.as_deref()).map(|packed| (packed, true))
            }
        }
    }

    pub(super) fn source(&self) -> Source {
        let state = lock(&self.state);
        match (state.unpacked.upgrade(), &state.body) {
            (Some(packed), _) => Source::Unpacked(packed),
            (None, Body::Plain(packed)) => Source::Unpacked(packed.clone()),
            (None, Body::Compressed(bytes)) => Source::Compressed(bytes.clone()),
            (None, Body::Spilled(extent)) => Source::File(*extent),
        }
    }

    pub(super) fn decompress(&self, bytes: &[u8]) -> Arc<Packed> {
        let plain = lz4_flex::decompress(bytes, self.plain_bytes()).expect("the bytes are those that were written");
        Arc::new(Packed::from_bytes(plain, self.items as usize))
    }

    /// Checks and unpacks what a read of the file gave.
    pub(super) fn decode(&self, extent: Extent, stored: Result<&[u8], &io::Error>) -> Result<Arc<Packed>, Unreadable> {
        let cause = match stored.map(|stored| stored.get(..extent.len as usize)) {
            Ok(Some(bytes)) if xxh3_64(bytes) != extent.checksum => Cause::Checksum,
            Ok(Some(bytes)) if extent.is_compressed => return Ok(self.decompress(bytes)),
            Ok(Some(bytes)) => return Ok(Arc::new(Packed::from_bytes(bytes.into(), self.items as usize))),
            Ok(None) => Cause::Other(io::ErrorKind::UnexpectedEof),
            Err(error) => error.raw_os_error().map_or(Cause::Other(error.kind()), Cause::Os),
        };
        let unreadable = Unreadable { count: self.count, cause };
        self.store.note_unreadable(extent.offset, unreadable);
        Err(unreadable)
    }

    /// Lets other readers find these contents while the result is held. It is theirs, if they were first.
    pub(super) fn lend(&self, packed: Arc<Packed>) -> Arc<Packed> {
        let mut state = lock(&self.state);
        state.unpacked.upgrade().unwrap_or_else(|| {
            state.unpacked = Arc::downgrade(&packed);
            packed
        })
    }

    /// Puts the contents in the cache.
    pub(super) fn keep(self: &Arc<Self>, packed: Arc<Packed>) -> Arc<Packed> {
        let packed = self.lend(packed);
        let mut state = lock(&self.state);
        if state.kept.replace(packed.clone()).is_none() {
            self.store.count_cached(self.plain_bytes() as isize);
            drop(state);
            self.store.cache(self);
        }
        packed
    }

    /// Takes the contents out of the cache.
    pub(super) fn forget(&self) {
        if lock(&self.state).kept.take().is_some() {
            self.store.count_cached(-(self.plain_bytes() as isize));
        }
    }

    /// Whether a read would have to unpack it, and nobody is about to.
    pub(super) fn is_remote(&self) -> bool {
        let state = lock(&self.state);
        !(state.is_requested || state.unpacked.strong_count() > 0 || matches!(state.body, Body::Plain(_)))
    }

    pub(super) fn set_requested(&self, is_requested: bool) {
        lock(&self.state).is_requested = is_requested;
    }

    /// Asks for the first of these chunks to be unpacked, since a consumer will come to them in this order.
    pub fn read_ahead<'a>(chunks: impl Iterator<Item = &'a Arc<ColdChunk>> + Clone) {
        if let Some(first) = chunks.clone().next() {
            first.store.read_ahead(chunks);
        }
    }

    /// What [`Self::may_hold`] takes.
    pub fn hash(element: &[u8]) -> u64 {
        Filter::hash(element)
    }

    /// False only if no item equals `element`.
    pub fn may_hold(&self, element: &[u8], hash: u64) -> bool {
        debug_assert!(self.is_searched);
        let state = lock(&self.state);
        let fetch = state.filter.may_hold(hash).then(|| state.lacks.upgrade());
        drop(state);
        fetch.is_some_and(|fetch| fetch.is_none_or(|fetch| !fetch.searches_for(element)))
    }

    pub(super) fn note_lacking(&self, fetch: &Arc<Fetch>) {
        lock(&self.state).lacks = Arc::downgrade(fetch);
    }

    /// Moves its compressed bytes, which are most of what stays in memory for long.
    pub fn relocate(&self, relocation: &mut Relocation) {
        if let Body::Compressed(bytes) = &mut lock(&self.state).body {
            relocation.renew(bytes.as_ptr().addr(), bytes.len(), || {
                *bytes = Arc::from(&**bytes);
                bytes.as_ptr().addr()
            });
        }
    }

    pub(super) fn body(&self) -> Body {
        lock(&self.state).body.clone()
    }

    /// The file now has the body, so memory need not.
    pub(super) fn note_spilled(&self, extent: Extent) {
        let mut state = lock(&self.state);
        let before = self.totals(&state);
        // Whoever holds plain contents counts on finding them again.
        if let Body::Plain(packed) = std::mem::replace(&mut state.body, Body::Spilled(extent)) {
            state.unpacked = Arc::downgrade(&packed);
        }
        if state.filter.heap_bytes() > SPILLED_FILTER_BYTES_MAX {
            state.filter = Filter::default();
        }
        self.store.add(before, -1);
        self.store.add(self.totals(&state), 1);
    }
}

impl Drop for ColdChunk {
    fn drop(&mut self) {
        self.forget();
        let state = lock(&self.state);
        self.store.add(self.totals(&state), -1);
        if let Body::Spilled(extent) = &state.body {
            self.store.free(extent.range());
        }
    }
}

impl std::fmt::Debug for ColdChunk {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} cold elements", self.count)
    }
}

/// Gives nothing unless an eighth is saved.
fn compress(packed: &Packed) -> Option<Arc<[u8]>> {
    thread_local! {
        static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    let plain = Some(packed.bytes()).filter(|plain| plain.len() <= COMPRESSED_BYTES_MAX)?;
    BUFFER.with_borrow_mut(|buffer| {
        let most = lz4_flex::block::get_maximum_output_size(plain.len());
        if buffer.len() < most {
            *buffer = vec![0; most];
        }
        let len = lz4_flex::compress_into(plain, buffer).expect("the buffer is large enough");
        let compressed = (len <= plain.len() - plain.len() / 8).then(|| buffer[..len].into());
        if buffer.len() > 2 * Cooling::RUN_BYTES_MAX {
            *buffer = Vec::new();
        }
        compressed
    })
}
