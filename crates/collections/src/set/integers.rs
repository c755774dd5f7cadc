//! A small set of integers, in ascending order. Each takes as many bytes as the widest one needs.

use crate::{Relocate, Relocation};

#[derive(Clone, Default)]
pub(super) struct Integers {
    bytes: Box<[u8]>,
    len: u16,
    width: u8,
}

fn width_of(integer: i64) -> u8 {
    let bits = 65 - (integer ^ integer >> 63).leading_zeros();
    bits.div_ceil(8) as u8
}

impl Integers {
    pub(super) fn of_sorted(integers: &[i64]) -> Integers {
        let width = integers.first().into_iter().chain(integers.last()).map(|&end| width_of(end)).max().unwrap_or(0);
        let mut bytes = Vec::with_capacity(integers.len() * usize::from(width));
        integers.iter().for_each(|integer| bytes.extend(integer.to_le_bytes().into_iter().take(width.into())));
        Integers { bytes: bytes.into(), len: integers.len() as u16, width }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> i64 {
        let width = usize::from(self.width);
        let through = &self.bytes[..(index + 1) * width];
        // One load, whatever the width: the shift drops what it took of the integers before.
        let bits = match through.last_chunk() {
            Some(bytes) => u64::from_le_bytes(*bytes),
            None => through.iter().fold(0, |bits, &byte| bits >> 8 | u64::from(byte) << 56),
        };
        bits as i64 >> (64 - 8 * width)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Where an integer is, or else where it belongs.
    #[inline]
    pub(super) fn search(&self, integer: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = (low + high) / 2;
            (low, high) = if self.get(middle) < integer { (middle + 1, high) } else { (low, middle) };
        }
        if low < self.len() && self.get(low) == integer { Ok(low) } else { Err(low) }
    }

    /// The allocator resizes in place within a size class, so growth is amortised without spare room.
    pub(super) fn insert(&mut self, index: usize, integer: i64) {
        let new_width = width_of(integer).max(self.width);
        let width = usize::from(new_width);
        let mut bytes = if new_width == self.width {
            std::mem::take(&mut self.bytes).into_vec()
        } else {
            self.iter().flat_map(|other| other.to_le_bytes().into_iter().take(width)).collect()
        };
        let (at, old_end, new) = (index * width, bytes.len(), &integer.to_le_bytes()[..width]);
        bytes.reserve_exact(width);
        bytes.extend_from_slice(new);
        bytes.copy_within(at..old_end, at + width);
        bytes[at..at + width].copy_from_slice(new);
        *self = Integers { bytes: bytes.into(), len: self.len + 1, width: new_width };
    }

    pub(super) fn remove(&mut self, index: usize) {
        let (mut bytes, width) = (std::mem::take(&mut self.bytes).into_vec(), usize::from(self.width));
        bytes.drain(index * width..(index + 1) * width);
        (self.bytes, self.len) = (bytes.into(), self.len - 1);
    }
}

impl Relocate for Integers {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.slice(&mut self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_like_a_sorted_vec_at_every_width() {
        for seed in 0..64 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut integers, mut model) = (Integers::default(), Vec::new());
            for step in 0..128 {
                let integer = [rng.i64(..), i64::MIN, i64::MAX][rng.usize(..3)] >> rng.u32(63 - step / 2..64);
                assert_eq!(integers.search(integer), model.binary_search(&integer));
                match integers.search(integer) {
                    Ok(index) => _ = (integers.remove(index), model.remove(index)),
                    Err(index) => _ = (integers.insert(index, integer), model.insert(index, integer)),
                }
                assert!(integers.iter().eq(model.iter().copied()), "seed {seed}");
            }
        }
        assert_eq!([0, 127, -128, 128, -129, i64::MIN].map(width_of), [1, 1, 1, 2, 2, 8]);
    }
}
