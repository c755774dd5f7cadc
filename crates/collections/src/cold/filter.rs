//! A Bloom filter of a cold chunk's elements, which lets a search pass over the chunk without unpacking it.

use xxhash_rust::xxh3::xxh3_64;

use crate::Packed;

const ELEMENTS_PER_WORD: usize = 5;
/// A chunk with more elements has short ones, which are quick to unpack, and gets no filter.
const ELEMENTS_MAX: usize = 2048;

/// Without words, it may hold anything.
#[derive(Default)]
pub(super) struct Filter(Box<[u64]>);

impl Filter {
    pub fn of(elements: &Packed) -> Filter {
        if elements.len() > ELEMENTS_MAX {
            return Filter::default();
        }
        let mut filter = Filter(vec![0; elements.len().div_ceil(ELEMENTS_PER_WORD)].into());
        for element in elements.iter() {
            let (word, bits) = filter.place(Filter::hash(element));
            filter.0[word] |= bits;
        }
        filter
    }

    #[inline]
    pub fn hash(element: &[u8]) -> u64 {
        xxh3_64(element)
    }

    pub fn may_hold(&self, hash: u64) -> bool {
        let (word, bits) = self.place(hash);
        self.0.get(word).is_none_or(|word| word & bits == bits)
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    #[inline]
    fn place(&self, hash: u64) -> (usize, u64) {
        let word = ((hash >> 32) * self.0.len() as u64) >> 32;
        (word as usize, (0..5).fold(0, |bits, n| bits | 1 << (hash >> (6 * n) & 63)))
    }
}
