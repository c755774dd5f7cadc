//! A sparse array of strings. It costs by its elements, whatever their indexes are.
//!
//! The indexes are cut into *slices* of equal span. Only those with an element exist, in a B-tree whose copies share
//! their nodes.

mod element;
mod rdb;
mod slice;
#[cfg(test)]
mod tests;

use std::ops::{Range, RangeInclusive};

use either::Either;

pub use self::element::{Element, Text};
use self::slice::Slice;
use crate::{OrderedMap, Relocate, Relocation};

#[derive(Clone, Default)]
pub struct Array {
    /// By their first index, divided by [`Array::SLICE_SPAN`]. None is empty.
    slices: OrderedMap<u64, Slice>,
    count: u64,
    /// What the slices and their elements have allocated.
    content_bytes: usize,
    /// The index at which ARINSERT and ARRING write next.
    pub cursor: u64,
}

/// The totals of the slices that have one layout.
#[derive(Clone, Copy, Default)]
pub struct SliceTotals {
    pub slices: usize,
    pub capacity: usize,
    pub elements: usize,
}

#[inline]
fn split(index: u64) -> (u64, usize) {
    (index / Array::SLICE_SPAN, (index % Array::SLICE_SPAN) as usize)
}

/// The offsets, in the slice with this number, of some indexes that reach into it.
#[inline]
fn offsets_in(number: u64, low: u64, high: u64) -> Range<usize> {
    let first = number * Array::SLICE_SPAN;
    low.saturating_sub(first) as usize..(high - first).min(Array::SLICE_SPAN - 1) as usize + 1
}

impl Array {
    pub const MAX_INDEX: u64 = u64::MAX - 1;
    pub const SLICE_SPAN: u64 = 4096;

    /// The number of elements.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// One more than the highest index in use.
    pub fn span(&self) -> u64 {
        self.slices.last().map_or(0, |(number, slice)| number * Array::SLICE_SPAN + slice.last() as u64 + 1)
    }

    #[inline]
    pub fn get(&self, index: u64) -> Option<&Element> {
        let (number, offset) = split(index);
        self.slices.get(&number)?.get(offset)
    }

    /// Tells whether the place was empty.
    #[inline]
    pub fn set(&mut self, index: u64, element: Element) -> bool {
        assert!(index <= Array::MAX_INDEX);
        let (number, offset) = split(index);
        self.content_bytes += element.heap_bytes();
        if let Some(slice) = self.slices.get_mut(&number) {
            let before = slice.heap_bytes();
            if let Some(replaced) = slice.set(offset, element) {
                self.content_bytes -= replaced.heap_bytes();
                return false;
            }
            self.content_bytes = self.content_bytes + slice.heap_bytes() - before;
        } else {
            let slice = Slice::new(offset, element);
            self.content_bytes += slice.heap_bytes();
            self.slices.insert(number, slice);
        }
        self.count += 1;
        true
    }

    /// Removes the elements at these indexes, and counts them.
    pub fn remove(&mut self, indexes: RangeInclusive<u64>) -> u64 {
        let ((low, high), old_count) = (indexes.into_inner(), self.count);
        let mut next = split(low).0;
        while next <= split(high).0 {
            let Some(&(number, _)) = self.slices.iter_from(next).next().filter(|slice| slice.0 <= split(high).0) else {
                break;
            };
            let slice = self.slices.get_mut(&number).expect("it was just found");
            self.content_bytes -= slice.heap_bytes();
            slice.remove(offsets_in(number, low, high), |element| {
                self.content_bytes -= element.heap_bytes();
                self.count -= 1;
            });
            if slice.count() > 0 {
                self.content_bytes += slice.heap_bytes();
            } else {
                self.slices.remove(&number);
            }
            next = number + 1;
        }
        old_count - self.count
    }

    /// The elements from one index to another, with their indexes. They come downwards if `from` is the higher.
    pub fn between(&self, from: u64, to: u64) -> impl Iterator<Item = (u64, &Element)> {
        let (low, high) = (from.min(to), from.max(to));
        let (first, last) = (split(low).0, split(high).0);
        fn within(
            (number, slice): &(u64, Slice),
            low: u64,
            high: u64,
        ) -> impl DoubleEndedIterator<Item = (u64, &Element)> {
            let elements = slice.range(offsets_in(*number, low, high));
            elements.map(move |(offset, element)| (number * Array::SLICE_SPAN + offset as u64, element))
        }
        if from <= to {
            let slices = self.slices.iter_from(first).take_while(move |slice| slice.0 <= last);
            Either::Left(slices.flat_map(move |slice| within(slice, low, high)))
        } else {
            let slices = self.slices.iter_down_from(last).take_while(move |slice| slice.0 >= first);
            Either::Right(slices.flat_map(move |slice| within(slice, low, high).rev()))
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &Element)> {
        self.between(0, Array::MAX_INDEX)
    }

    pub fn slice_count(&self) -> usize {
        self.slices.len()
    }

    /// The dense slices, and the sparse ones.
    pub fn slice_totals(&self) -> [SliceTotals; 2] {
        let mut totals = [SliceTotals::default(); 2];
        for slice in self.slices.values() {
            let total = &mut totals[usize::from(matches!(slice, Slice::Sparse(_)))];
            total.slices += 1;
            total.capacity += slice.capacity();
            total.elements += slice.count();
        }
        totals
    }
}

impl Relocate for Array {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.slices.relocate(relocation);
    }
}
