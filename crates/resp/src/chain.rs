//! A buffer in segments, which grows without moving its bytes and can share them with a stored value.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

/// A buffer that is written in small pieces is cut into segments of about this size.
pub(crate) const SEGMENT_BYTES: usize = 64 << 10;
/// Fewer bytes than this are cheaper to copy than to keep as a segment.
const COPIED_BYTES_MAX: usize = 4 << 10;

#[derive(Clone, Debug, Default)]
struct Segments {
    /// None is empty.
    list: VecDeque<Bytes>,
    len: usize,
}

/// Some finished segments, and then a tail that is being written. Most chains are only a tail.
///
/// The bytes of one write or one push stay in one segment, until the chain is split.
#[derive(Clone, Debug, Default)]
pub struct BufferChain {
    segments: Option<Box<Segments>>,
    tail: Vec<u8>,
}

impl From<Vec<u8>> for BufferChain {
    #[inline]
    fn from(tail: Vec<u8>) -> BufferChain {
        BufferChain { segments: None, tail }
    }
}

/// Takes a buffer's bytes. One that is mostly spare room is copied, and keeps its room.
pub(crate) fn freeze(buffer: &mut Vec<u8>) -> Bytes {
    if buffer.len() >= buffer.capacity() / 2 {
        return std::mem::take(buffer).into();
    }
    let bytes = Bytes::copy_from_slice(buffer);
    buffer.clear();
    bytes
}

impl BufferChain {
    #[inline]
    pub fn len(&self) -> usize {
        self.segment_bytes() + self.tail.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tail.is_empty() && self.segments.is_none()
    }

    /// Its bytes, and the tail's spare room.
    pub fn heap_bytes(&self) -> usize {
        self.segment_bytes() + self.tail.capacity()
    }

    /// All its bytes, if they are in one piece at its tail.
    #[inline]
    pub fn as_contiguous(&self) -> Option<&[u8]> {
        self.segments.is_none().then_some(&self.tail)
    }

    /// Its bytes in order, in slices that are not empty.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let segments = self.segments.iter().flat_map(|segments| &segments.list).map(|segment| &segment[..]);
        segments.chain(Some(&self.tail[..]).filter(|tail| !tail.is_empty()))
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.slices().collect::<Vec<_>>().concat()
    }

    /// The buffer to which more can be written.
    #[inline]
    pub fn tail_mut(&mut self) -> &mut Vec<u8> {
        if self.tail.len() >= SEGMENT_BYTES {
            self.seal_tail();
        }
        &mut self.tail
    }

    /// Gives the tail's room for reuse.
    #[inline]
    pub fn into_buffer(mut self) -> Vec<u8> {
        self.tail.clear();
        self.tail
    }

    #[inline]
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        if self.tail.capacity() - self.tail.len() < bytes.len() {
            return self.grow_with(bytes);
        }
        self.tail.extend_from_slice(bytes);
    }

    #[cold]
    fn grow_with(&mut self, bytes: &[u8]) {
        if self.tail.len() + bytes.len() > SEGMENT_BYTES {
            self.seal_tail();
            self.tail.reserve_exact(bytes.len().max(SEGMENT_BYTES));
        }
        self.tail.extend_from_slice(bytes);
    }

    /// Adds bytes without copying them, unless they are few.
    pub fn push(&mut self, bytes: Bytes) {
        if bytes.len() < COPIED_BYTES_MAX {
            self.extend_from_slice(&bytes);
        } else {
            self.seal_tail();
            self.push_segment(bytes);
        }
    }

    pub fn append(&mut self, mut other: BufferChain) {
        other.segments.take().into_iter().flat_map(|segments| segments.list).for_each(|segment| self.push(segment));
        if other.tail.len() < COPIED_BYTES_MAX {
            self.extend_from_slice(&other.tail);
        } else {
            self.push(freeze(&mut other.tail));
        }
    }

    /// Moves the first `len` bytes to the end of another chain.
    pub fn move_front(&mut self, len: usize, to: &mut BufferChain) {
        self.take_front(len, |bytes| to.push(bytes));
    }

    /// Drops the first `len` bytes.
    pub fn advance(&mut self, len: usize) {
        self.take_front(len, drop);
    }

    /// Takes off as much of the front as lies within both limits.
    pub fn split_front(&mut self, bytes_max: usize, segments_max: usize) -> BufferChain {
        let len: usize = self.slices().take(segments_max).map(<[u8]>::len).sum();
        if len == self.len() && len <= bytes_max {
            return std::mem::take(self);
        }
        let mut front = BufferChain::default();
        self.take_front(len.min(bytes_max), |bytes| front.push_segment(bytes));
        front
    }

    /// Takes off all that follows the first `len` bytes.
    pub(crate) fn split_off(&mut self, len: usize) -> Vec<Bytes> {
        self.seal_tail();
        let mut rest = Vec::new();
        while let Some(segments) = self.segments.as_mut().filter(|segments| segments.len > len) {
            let last = segments.list.back_mut().expect("it has bytes");
            let piece = last.split_off(last.len().saturating_sub(segments.len - len));
            if last.is_empty() {
                segments.list.pop_back();
            }
            segments.len -= piece.len();
            rest.push(piece);
            self.segments.take_if(|segments| segments.list.is_empty());
        }
        rest.reverse();
        rest
    }

    /// The tail must be empty.
    pub(crate) fn push_segment(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            let segments = self.segments.get_or_insert_default();
            segments.len += bytes.len();
            segments.list.push_back(bytes);
        }
    }

    fn take_front(&mut self, mut len: usize, mut take: impl FnMut(Bytes)) {
        if len > self.segment_bytes() {
            self.seal_tail();
        }
        while len > 0 {
            let segments = self.segments.as_mut().expect("the chain has so many bytes");
            let first = segments.list.front_mut().expect("it has a segment");
            let piece = first.copy_to_bytes(len.min(first.len()));
            if first.is_empty() {
                segments.list.pop_front();
            }
            (len, segments.len) = (len - piece.len(), segments.len - piece.len());
            self.segments.take_if(|segments| segments.list.is_empty());
            take(piece);
        }
    }

    #[inline]
    fn segment_bytes(&self) -> usize {
        self.segments.as_ref().map_or(0, |segments| segments.len)
    }

    #[cold]
    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            let bytes = freeze(&mut self.tail);
            self.push_segment(bytes);
        }
    }
}
