//! The buffers that the kernel picks from when a socket has input.

#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Release;
use std::{io, mem, slice};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::net::driver::{READ_BYTES, READS_MAX, Token};

pub const GROUP: u16 = 0;
/// One cache line more than a buffer, or the first bytes of all buffers would compete for the same cache sets.
const STRIDE_BYTES: usize = READ_BYTES + 64;
/// The kernel takes the buffers in turn, so each one in use costs memory and cache. More are added as they are needed,
/// up to this many for each sender: a bulk load would otherwise fill them all, and leave them resident for ever.
const FIRST_COUNT: u16 = 16;

/// The kernel wants it on a page boundary, and pages are at most 64 KiB.
#[repr(C, align(65536))]
struct Offers([BufRingEntry; READS_MAX]);

/// Its memory is never freed, since a closed ring may go on using it for a moment. A core makes only one.
pub struct Buffers {
    offers: NonNull<BufRingEntry>,
    offer_count: u16,
    /// The buffers with a higher id have never been offered.
    used_count: u16,
    bytes: NonNull<u8>,
    /// The buffers that the kernel has filled, and that are ours until `recycle`.
    filled: Vec<u16>,
    is_filled: [bool; READS_MAX],
    /// Who last filled one or found none, and how often that has changed in this turn.
    last_sender: Option<Token>,
    sender_count: usize,
}

impl Buffers {
    pub fn register(ring: &IoUring) -> io::Result<Self> {
        // SAFETY: an entry is plain integers, for which zero is valid.
        let offers = NonNull::from(Box::leak(Box::new(unsafe { mem::zeroed::<Offers>() }))).cast::<BufRingEntry>();
        let bytes = NonNull::from(vec![0u8; READS_MAX * STRIDE_BYTES].leak()).cast();
        // SAFETY: `offers` has that many entries, and lives for ever.
        unsafe { ring.submitter().register_buf_ring_with_flags(offers.as_ptr() as u64, READS_MAX as u16, GROUP, 0)? };
        let (filled, is_filled) = ((0..FIRST_COUNT).collect(), [true; READS_MAX]);
        let mut buffers = Self {
            offers,
            offer_count: 0,
            used_count: FIRST_COUNT,
            bytes,
            filled,
            is_filled,
            last_sender: None,
            sender_count: 0,
        };
        buffers.offer_filled();
        Ok(buffers)
    }

    #[inline]
    pub fn note_sender(&mut self, sender: Token) {
        self.sender_count += usize::from(self.last_sender.replace(sender) != Some(sender));
    }

    /// Takes over the buffer that a completion names, and returns where its `len` bytes are.
    #[inline]
    pub fn take(&mut self, id: u16, len: usize) -> Range<usize> {
        assert!(!mem::replace(&mut self.is_filled[usize::from(id)], true), "the kernel filled a buffer twice");
        self.filled.push(id);
        let start = usize::from(id) * STRIDE_BYTES;
        start..start + len
    }

    #[inline]
    pub fn get(&self, range: Range<usize>) -> &[u8] {
        let is_within_one = range.start % STRIDE_BYTES + range.len() <= READ_BYTES;
        assert!(self.is_filled[range.start / STRIDE_BYTES] && is_within_one, "the kernel may be writing there");
        // SAFETY: the range lies in one buffer, which the kernel does not get back while `self` is borrowed.
        unsafe { slice::from_raw_parts(self.bytes.as_ptr().add(range.start), range.len()) }
    }

    /// Offers all the taken buffers to the kernel again, and more if it has filled most of those that it had.
    #[inline]
    pub fn recycle(&mut self) {
        if self.filled.is_empty() {
            return;
        }
        let wanted_count =
            (self.filled.len() * 3 / 2).min(self.sender_count * usize::from(FIRST_COUNT)).min(READS_MAX) as u16;
        (self.last_sender, self.sender_count) = (None, 0);
        if wanted_count > self.used_count {
            self.filled.extend(mem::replace(&mut self.used_count, wanted_count)..wanted_count);
        }
        self.offer_filled();
    }

    #[inline]
    fn offer_filled(&mut self) {
        for id in self.filled.drain(..) {
            self.is_filled[usize::from(id)] = false;
            // SAFETY: the index is in bounds. There are as many entries as buffers and this buffer is not on offer,
            // so the kernel is done with the entry. The setters leave alone the tail that overlaps the first one.
            let offer = unsafe { self.offers.add(usize::from(self.offer_count) % READS_MAX).as_mut() };
            offer.set_addr(self.bytes.as_ptr() as u64 + (usize::from(id) * STRIDE_BYTES) as u64);
            offer.set_len(READ_BYTES as u32);
            offer.set_bid(id);
            self.offer_count = self.offer_count.wrapping_add(1);
        }
        // SAFETY: `offers` is the ring's first entry, whose tail field is aligned and only ever used atomically.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.offers.as_ptr()).cast_mut()) };
        tail.store(self.offer_count, Release);
    }
}
