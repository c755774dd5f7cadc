//! The words of one request, borrowed or owned.

use std::fmt;
use std::ops::RangeBounds;

use bytes::Bytes;

/// What a shared word may keep alive besides itself: so many bytes, and a share of its length.
const SHARED_EXTRA_BYTES_MAX: usize = 512;
const SHARED_EXTRA_DIVISOR: usize = 64;

/// Where one argument lies in its request's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    #[inline]
    fn of(self, bytes: &[u8]) -> &[u8] {
        let start = self.start as usize;
        &bytes[start..start + self.len as usize]
    }
}

/// The arguments of one request. Argument 0 is the command name.
#[derive(Clone, Copy, Default)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
    /// The allocation that a large request has to itself. It starts with `bytes`.
    owner: Option<&'a Bytes>,
}

impl<'a> Args<'a> {
    /// Every span must lie inside `bytes`.
    #[inline]
    pub fn new(bytes: &'a [u8], spans: &'a [Span]) -> Self {
        Self { bytes, spans, owner: None }
    }

    /// Lets the request be kept without a copy. `owner` must start with its bytes, and hold little else.
    #[inline]
    pub fn owned_by(self, owner: &'a Bytes) -> Self {
        debug_assert!(owner.as_ptr() == self.bytes.as_ptr() && owner.len() >= self.bytes.len());
        Self { owner: Some(owner), ..self }
    }

    #[inline]
    pub fn owner(&self) -> Option<&'a Bytes> {
        self.owner
    }

    /// A handle to an argument that takes up nearly all of its request's own allocation. Others have to be copied.
    #[inline]
    pub fn shared(&self, index: usize) -> Option<Bytes> {
        let (owner, word) = (self.owner?, self.at(index));
        (owner.len() - word.len() <= SHARED_EXTRA_BYTES_MAX + word.len() / SHARED_EXTRA_DIVISOR)
            .then(|| owner.slice_ref(word))
    }

    /// The bytes that the spans point into. They may hold framing between the arguments.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn spans(&self) -> &'a [Span] {
        self.spans
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// # Panics
    /// If `index` is out of range.
    #[inline]
    #[track_caller]
    pub fn at(&self, index: usize) -> &'a [u8] {
        self.spans[index].of(self.bytes)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| span.of(self.bytes))
    }

    #[inline]
    pub fn iter(&self) -> Iter<'a> {
        Iter { bytes: self.bytes, spans: self.spans.iter() }
    }

    /// # Panics
    /// If `range` is out of range.
    #[inline]
    #[track_caller]
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Args<'a> {
        Args { spans: &self.spans[(range.start_bound().cloned(), range.end_bound().cloned())], ..*self }
    }

    /// The arguments two at a time. An odd last one is left out.
    #[inline]
    pub fn pairs(&self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + DoubleEndedIterator + Clone + use<'a> {
        let bytes = self.bytes;
        self.spans.as_chunks().0.iter().map(move |[first, second]| (first.of(bytes), second.of(bytes)))
    }
}

impl PartialEq for Args<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Eq for Args<'_> {}

impl fmt::Debug for Args<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut list = f.debug_list();
        for word in self.iter() {
            list.entry(&format_args!("\"{}\"", word.escape_ascii()));
        }
        list.finish()
    }
}

impl<'a> IntoIterator for Args<'a> {
    type Item = &'a [u8];
    type IntoIter = Iter<'a>;

    #[inline]
    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The iterator of [`Args::iter`].
#[derive(Clone)]
pub struct Iter<'a> {
    bytes: &'a [u8],
    spans: std::slice::Iter<'a, Span>,
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.spans.next().map(|span| span.of(self.bytes))
    }

    #[inline]
    fn nth(&mut self, n: usize) -> Option<&'a [u8]> {
        self.spans.nth(n).map(|span| span.of(self.bytes))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.spans.size_hint()
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a [u8]> {
        self.spans.next_back().map(|span| span.of(self.bytes))
    }
}

impl ExactSizeIterator for Iter<'_> {}

/// A request that outlives the buffer it was read from.
#[derive(Clone, Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgs {
    /// # Panics
    /// If the request grows past 4 GiB.
    #[inline]
    pub fn push(&mut self, word: &[u8]) {
        let end = u32::try_from(self.bytes.len() + word.len()).expect("a request is shorter than 4 GiB");
        let len = word.len() as u32;
        self.spans.push(Span { start: end - len, len });
        self.bytes.extend_from_slice(word);
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    #[inline]
    pub fn args(&self) -> Args<'_> {
        Args::new(&self.bytes, &self.spans)
    }
}

impl From<Args<'_>> for OwnedArgs {
    fn from(args: Args<'_>) -> Self {
        Self { bytes: args.bytes.to_vec(), spans: args.spans.to_vec() }
    }
}

impl<W: AsRef<[u8]>> Extend<W> for OwnedArgs {
    fn extend<I: IntoIterator<Item = W>>(&mut self, words: I) {
        words.into_iter().for_each(|word| self.push(word.as_ref()));
    }
}

impl<W: AsRef<[u8]>> FromIterator<W> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = W>>(words: I) -> Self {
        let mut owned = Self::default();
        owned.extend(words);
        owned
    }
}

impl PartialEq for OwnedArgs {
    fn eq(&self, other: &Self) -> bool {
        self.args() == other.args()
    }
}

impl Eq for OwnedArgs {}

impl fmt::Debug for OwnedArgs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.args().fmt(f)
    }
}
