//! The bits of a filter, in pages that copies share. A page is allocated when its first bit is set.

use std::ops::Range;

use triomphe::Arc;

use crate::{Relocate, Relocation};

/// With its reference count, a page fills one of the allocator's sizes.
const PAGE_BYTES: usize = 16 * 1024 - size_of::<usize>();

#[derive(Clone)]
pub(super) struct Bits {
    pages: Box<[Option<Arc<[u8]>>]>,
    byte_len: usize,
}

/// For each page that some bytes lie in, its number and their range within it.
fn pieces(bytes: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    (bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES)).map(move |page| {
        let start = page * PAGE_BYTES;
        (page, bytes.start.saturating_sub(start)..(bytes.end - start).min(PAGE_BYTES))
    })
}

impl Bits {
    pub fn zeros(byte_len: usize) -> Bits {
        Bits { pages: vec![None; byte_len.div_ceil(PAGE_BYTES)].into(), byte_len }
    }

    /// What so many bytes take once every page is allocated.
    pub fn heap_bytes_for(byte_len: usize) -> usize {
        byte_len + byte_len.div_ceil(PAGE_BYTES) * size_of::<(usize, Option<Arc<[u8]>>)>()
    }

    #[inline]
    pub fn get(&self, bit: u64) -> bool {
        let byte = (bit / 8) as usize;
        self.pages[byte / PAGE_BYTES].as_ref().is_some_and(|page| page[byte % PAGE_BYTES] >> (bit % 8) & 1 == 1)
    }

    #[inline]
    pub fn set(&mut self, bit: u64) {
        let byte = (bit / 8) as usize;
        self.page_mut(byte / PAGE_BYTES)[byte % PAGE_BYTES] |= 1 << (bit % 8);
    }

    #[inline]
    fn page_mut(&mut self, number: usize) -> &mut [u8] {
        static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];
        let page = &mut self.pages[number];
        if !page.as_ref().is_some_and(Arc::is_unique) {
            let len = PAGE_BYTES.min(self.byte_len - number * PAGE_BYTES);
            *page = Some(Arc::from(page.as_deref().unwrap_or(&ZEROS[..len])));
        }
        page.as_mut().and_then(Arc::get_mut).expect("it has no other owner")
    }

    /// Appends some of its bytes to a buffer.
    pub fn read(&self, bytes: Range<usize>, out: &mut Vec<u8>) {
        for (number, range) in pieces(bytes) {
            match &self.pages[number] {
                Some(page) => out.extend_from_slice(&page[range]),
                None => out.resize(out.len() + range.len(), 0),
            }
        }
    }

    pub fn write(&mut self, offset: usize, mut bytes: &[u8]) {
        for (number, range) in pieces(offset..offset + bytes.len()) {
            let piece = bytes.split_off(..range.len()).expect("the pieces add up");
            if self.pages[number].is_some() || piece.iter().any(|&byte| byte != 0) {
                self.page_mut(number)[range].copy_from_slice(piece);
            }
        }
    }
}

impl Relocate for Bits {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.slice(&mut self.pages);
        relocation.each(&mut self.pages, |page, relocation| {
            if let Some(page) = page.as_mut().filter(|page| page.is_unique()) {
                relocation.renew(page.heap_ptr().addr(), size_of::<usize>() + page.len(), || {
                    *page = Arc::from(&page[..]);
                    page.heap_ptr().addr()
                });
            }
        });
    }
}
