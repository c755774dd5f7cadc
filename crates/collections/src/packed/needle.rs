//! Searching packed items for one value.

use super::{End, Iter, Packed};

/// Jobs tend to have one length and a long common start. So it first compares the word in which the last item differed.
pub(crate) struct Needle<'a> {
    bytes: &'a [u8],
    probe_at: usize,
}

impl<'a> Needle<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Needle<'a> {
        Needle { bytes, probe_at: bytes.len().saturating_sub(8) }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline(always)]
    pub fn equals(&mut self, item: &[u8]) -> bool {
        if item.len() != self.bytes.len() {
            return false;
        }
        match (item[self.probe_at..].first_chunk::<8>(), self.bytes[self.probe_at..].first_chunk()) {
            (Some(word), Some(wanted)) => word == wanted && self.equals_throughout(item),
            _ => item.last() == self.bytes.last() && item.iter().eq(self.bytes),
        }
    }

    #[inline(never)]
    fn equals_throughout(&mut self, item: &[u8]) -> bool {
        let is_equal = item == self.bytes;
        if !is_equal {
            let (words, wanted) = (item.as_chunks::<8>().0, self.bytes.as_chunks().0);
            let differing = words.iter().zip(wanted).position(|(word, wanted)| word != wanted);
            self.probe_at = differing.map_or(item.len() - 8, |word| 8 * word);
        }
        is_equal
    }

    /// Takes up to `most` items from one end, until one is equal. Gives how many came before it.
    #[inline]
    pub fn next_in(&mut self, items: &mut Iter, from: End, most: usize) -> Option<usize> {
        match from {
            End::Front => items.take(most).position(|item| self.equals(item)),
            End::Back => items.rev().take(most).position(|item| self.equals(item)),
        }
    }

    pub fn count_in(&mut self, packed: &Packed) -> usize {
        packed.iter().filter(|item| self.equals(item)).count()
    }
}
