//! A Bloom filter that can grow. It is a chain of *sub-filters*, each with half the error rate of the one before.
//!
//! The sizes, the hashing and the order of the bits are those of Redis, so that each server can use the other's filters.

mod bits;
mod dump;
mod rdb;
#[cfg(test)]
mod tests;

use std::f64::consts::LN_2;

use self::bits::Bits;
pub use self::dump::{BadChunk, Layout};
use crate::{Entry, Relocate, Relocation};

#[derive(Clone, Default)]
pub struct Bloom {
    /// Items go to the last. A key's filter has at least one.
    sub_filters: Vec<SubFilter>,
    /// What all of them take once their pages are allocated.
    bytes: usize,
    growth: Growth,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Growth {
    /// Each sub-filter has this many times the capacity of the one before.
    pub expansion: u32,
    /// If not, the first is the only one.
    pub scales: bool,
}

#[derive(Clone)]
struct SubFilter {
    shape: Shape,
    /// How many items have been added.
    len: u64,
    bits: Bits,
}

/// The measures of a sub-filter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub capacity: u64,
    pub error_rate: f64,
    bits_per_item: f64,
    pub hash_count: u32,
    pub byte_len: usize,
}

/// Why an item finds no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoom {
    /// The filter does not scale.
    Full,
    /// Another sub-filter would be beyond a limit.
    TooLarge,
}

/// The two numbers from which all of an item's bits follow.
#[derive(Clone, Copy)]
pub struct ItemHash(u64, u64);

impl ItemHash {
    #[inline]
    pub fn of(item: &[u8]) -> ItemHash {
        let first = murmur2::murmur64a(item, 0xc6a4_a793_5bd1_e995);
        ItemHash(first, murmur2::murmur64a(item, first))
    }
}

impl Shape {
    /// An RDB file has a sub-filter's bits in one string.
    pub const BYTES_MAX: usize = Entry::MAX_STRING_BYTES;
    /// The smallest error rate that a double can hold needs 1,074.
    const HASH_COUNT_MAX: u32 = 1100;

    fn new(capacity: u64, error_rate: f64) -> Option<Shape> {
        // The square of ln 2, to as many digits as in Redis, since the last one can decide a size.
        let bits_per_item = -error_rate.ln() / 0.480453013918201;
        let words = ((capacity as f64 * bits_per_item) as u64).max(1).div_ceil(64);
        let hash_count = Shape::hash_count_for(bits_per_item);
        Some(Shape { capacity, error_rate, bits_per_item, hash_count, byte_len: words as usize * 8 })
            .filter(Shape::is_valid)
    }

    /// It takes ln 2 to 15 digits, as Redis does. With more, a rate that is a power of two would get another count.
    fn hash_count_for(bits_per_item: f64) -> u32 {
        ((LN_2 * 1e15).floor() / 1e15 * bits_per_item).ceil() as u32
    }

    fn is_valid(&self) -> bool {
        self.capacity > 0
            && self.error_rate > 0.0
            && self.error_rate < 1.0
            && (1..=Shape::BYTES_MAX).contains(&self.byte_len)
            && (1..=Shape::HASH_COUNT_MAX).contains(&self.hash_count)
            && self.hash_count == Shape::hash_count_for(self.bits_per_item)
    }

    /// The first sub-filter of a filter with this capacity and overall error rate, unless it is too large.
    pub fn first(capacity: u64, error_rate: f64, growth: Growth) -> Option<Shape> {
        // The halves, quarters and so on of a chain add up to the whole rate.
        Shape::new(capacity, if growth.scales { error_rate / 2.0 } else { error_rate })
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<SubFilter>() + Bits::heap_bytes_for(self.byte_len)
    }

    #[inline]
    fn bits_of(&self, ItemHash(first, step): ItemHash) -> impl Iterator<Item = u64> + use<> {
        let bit_len = self.byte_len as u64 * 8;
        (0..u64::from(self.hash_count)).map(move |index| first.wrapping_add(index.wrapping_mul(step)) % bit_len)
    }
}

impl Bloom {
    /// Of all of a filter's sub-filters together.
    pub const BYTES_MAX: usize = 16 << 30;
    /// Halving ends an error rate before this.
    const SUB_FILTERS_MAX: usize = 1100;

    pub fn new(first: Shape, growth: Growth) -> Bloom {
        let mut bloom = Bloom { growth, ..Bloom::default() };
        bloom.push(first, 0);
        bloom
    }

    fn push(&mut self, shape: Shape, len: u64) -> &mut Bits {
        self.bytes += shape.heap_bytes();
        self.sub_filters.reserve_exact(1);
        self.sub_filters.push(SubFilter { shape, len, bits: Bits::zeros(shape.byte_len) });
        &mut self.sub_filters.last_mut().expect("it was just added").bits
    }

    pub fn growth(&self) -> Growth {
        self.growth
    }

    /// Each sub-filter's shape, and its number of items.
    pub fn sub_filters(&self) -> impl ExactSizeIterator<Item = (Shape, u64)> {
        self.sub_filters.iter().map(|filter| (filter.shape, filter.len))
    }

    /// How many items have been added. Those that seemed to be there already do not count.
    pub fn count(&self) -> u64 {
        self.sub_filters.iter().fold(0, |sum, filter| sum.saturating_add(filter.len))
    }

    #[inline]
    pub fn contains(&self, hash: ItemHash) -> bool {
        self.sub_filters.iter().rev().any(|filter| filter.shape.bits_of(hash).all(|bit| filter.bits.get(bit)))
    }

    /// The sub-filter that one more item would need, if it needs one.
    #[inline]
    pub fn next_shape(&self) -> Result<Option<Shape>, NoRoom> {
        let SubFilter { shape, len, .. } = self.sub_filters.last().expect("a filter has a sub-filter");
        if *len < shape.capacity {
            return Ok(None);
        } else if !self.growth.scales {
            return Err(NoRoom::Full);
        }
        let next = Shape::new(shape.capacity.saturating_mul(self.growth.expansion.into()), shape.error_rate / 2.0);
        next.filter(|next| self.has_room_for(next)).map(Some).ok_or(NoRoom::TooLarge)
    }

    fn has_room_for(&self, shape: &Shape) -> bool {
        self.sub_filters.len() < Bloom::SUB_FILTERS_MAX && self.bytes + shape.heap_bytes() <= Bloom::BYTES_MAX
    }

    /// Adds an item that it does not contain. `next_shape` is what [`Bloom::next_shape`] gave.
    #[inline]
    pub fn add(&mut self, hash: ItemHash, next_shape: Option<Shape>) {
        if let Some(shape) = next_shape {
            self.push(shape, 0);
        }
        let last = self.sub_filters.last_mut().expect("a filter has a sub-filter");
        last.shape.bits_of(hash).for_each(|bit| last.bits.set(bit));
        last.len += 1;
    }
}

impl Relocate for Bloom {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.buffer(&mut self.sub_filters);
        relocation.each(&mut self.sub_filters, |filter, relocation| filter.bits.relocate(relocation));
    }
}
