//! A string in a reference-counted allocation of its own, which replies and snapshots hold without copying it.

use bytes::{Bytes, BytesMut};

pub(super) struct LargeString {
    bytes: Bytes,
    /// The size of the allocation, which `Bytes` does not tell.
    capacity: usize,
}

impl LargeString {
    pub(super) fn new(bytes: Bytes) -> LargeString {
        LargeString { capacity: bytes.len(), bytes }
    }

    #[inline]
    pub(super) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.capacity
    }

    /// Cuts the string to `len` bytes or pads it with zeros, and lets `edit` change it. It is copied only if it is
    /// shared, or has outgrown its allocation.
    pub(super) fn edit<R>(&mut self, len: usize, edit: impl FnOnce(&mut [u8]) -> R) -> R {
        let moved = |old: &[u8]| {
            let mut buffer = BytesMut::with_capacity(if len > old.len() { len + len / 8 } else { len });
            buffer.extend_from_slice(&old[..len.min(old.len())]);
            buffer
        };
        let mut buffer = match std::mem::take(&mut self.bytes).try_into_mut() {
            Ok(buffer) if len <= buffer.capacity() => buffer,
            Ok(outgrown) => moved(&outgrown),
            Err(shared) => moved(&shared),
        };
        buffer.resize(len, 0);
        let result = edit(&mut buffer);
        (self.capacity, self.bytes) = (buffer.capacity(), buffer.freeze());
        result
    }
}
