//! Moving allocations together, so that the allocator can give back the pages that they leave.
//!
//! The allocator does not tell how full a page is, and nothing here needs to know. It fills one page before it takes
//! another. So every page to which something moves is *kept*, and everything moves out of all others. At the end a
//! page is either full or free.

use std::alloc::{self, Layout};
use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The largest block in each of mimalloc's kinds of page, and the size and alignment of such a page. A larger block has
/// pages of its own.
const PAGE_KINDS: [(usize, usize); 3] = [(10 << 10, 64 << 10), (80 << 10, 512 << 10), (512 << 10, 4 << 20)];
const LEAST_PAGE_BYTES: usize = PAGE_KINDS[0].1;
/// A bit for each page of 256 GB. Beyond that pages share bits, and a few are kept for nothing.
const WORDS: usize = 1 << 16;
/// What a look at an allocation counts for in a budget, in bytes copied.
const VISIT_COST: usize = 128;

/// The pages to which allocations have been moved. Shards that move at the same time share one.
#[derive(Debug)]
pub struct KeptPages(Box<[AtomicU64]>);

impl Default for KeptPages {
    fn default() -> KeptPages {
        KeptPages((0..WORDS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl KeptPages {
    pub fn clear(&self) {
        self.0.iter().for_each(|word| word.store(0, Relaxed));
    }

    /// None for a block that shares its pages with nothing.
    #[inline]
    fn bit_of(&self, address: usize, size: usize) -> Option<(&AtomicU64, u64)> {
        let (_, page_bytes) = PAGE_KINDS.into_iter().find(|&(largest, _)| (1..=largest).contains(&size))?;
        let page = (address & !(page_bytes - 1)) / LEAST_PAGE_BYTES;
        Some((&self.0[page / 64 % WORDS], 1 << (page % 64)))
    }
}

/// Where a walk stopped: for each loop that it was in, innermost first, which of its owner's loops that was and how far
/// it had come. If the data has changed meanwhile, the walk goes on near there, and misses or repeats a little.
#[derive(Default)]
pub struct RelocationCursor(Vec<(u32, usize)>);

/// One bounded step of a walk that moves allocations.
pub struct Relocation<'a> {
    kept: &'a KeptPages,
    cursor: &'a mut RelocationCursor,
    budget_bytes: usize,
    has_stopped: bool,
    /// How many loops the current item has begun.
    loop_count: u32,
    /// The allocations that were moved, and those that were left where they are.
    pub moved_count: u64,
    pub left_count: u64,
}

/// Something that owns allocations. Moving them changes nothing else about it, not even a capacity.
pub trait Relocate {
    /// Moves them, except those that are shared. It must begin the same [loops](Relocation::each) in the same order
    /// every time, and do only a bounded amount of work outside them.
    fn relocate(&mut self, relocation: &mut Relocation);
}

impl<'a> Relocation<'a> {
    /// Goes on from the cursor, and leaves it where this step stops.
    pub fn new(kept: &'a KeptPages, cursor: &'a mut RelocationCursor, budget_bytes: usize) -> Relocation<'a> {
        Relocation { kept, cursor, budget_bytes, has_stopped: false, loop_count: 0, moved_count: 0, left_count: 0 }
    }

    /// Whether the budget ran out before the end.
    pub fn has_stopped(&self) -> bool {
        self.has_stopped
    }

    /// A loop that can stop after any item, and go on there in the next step. Skipping items must be cheap.
    #[inline]
    pub fn each<T>(&mut self, items: impl IntoIterator<Item = T>, mut visit: impl FnMut(T, &mut Self)) {
        let number = self.loop_count;
        self.loop_count += 1;
        if self.has_stopped || self.cursor.0.last().is_some_and(|&(resumed, _)| resumed > number) {
            return;
        }
        let first = self.cursor.0.pop_if(|(resumed, _)| *resumed == number).map_or(0, |(_, index)| index);
        for (index, item) in items.into_iter().enumerate().skip(first) {
            // The first item is always begun, so every step gets on.
            self.has_stopped = self.budget_bytes == 0 && index > first;
            if !self.has_stopped {
                self.loop_count = 0;
                self.budget_bytes = self.budget_bytes.saturating_sub(1);
                visit(item, self);
            }
            if self.has_stopped {
                return self.cursor.0.push((number, index));
            }
            self.cursor.0.clear();
        }
        self.cursor.0.clear();
        self.loop_count = number + 1;
    }

    /// Has `renew` move a block, unless its page is kept. `renew` gives the new address.
    #[inline]
    pub(crate) fn renew(&mut self, address: usize, size: usize, renew: impl FnOnce() -> usize) {
        if size == 0 {
            return;
        }
        self.budget_bytes = self.budget_bytes.saturating_sub(VISIT_COST);
        if self.kept.bit_of(address, size).is_none_or(|(word, bit)| word.load(Relaxed) & bit != 0) {
            return self.left_count += 1;
        }
        let (word, bit) = self.kept.bit_of(renew(), size).expect("it has the same size");
        if word.load(Relaxed) & bit == 0 {
            word.fetch_or(bit, Relaxed);
        }
        self.budget_bytes = self.budget_bytes.saturating_sub(size);
        self.moved_count += 1;
    }

    /// Gives the place of an allocation from now on.
    ///
    /// # Safety
    /// It must have this layout, unless that is empty, and the caller must have the only pointer to it.
    #[inline]
    pub(crate) unsafe fn allocation(&mut self, mut start: NonNull<u8>, layout: Layout) -> NonNull<u8> {
        self.renew(start.addr().get(), layout.size(), || {
            // SAFETY: both blocks have the layout, which is not empty. Any value may be moved bytewise.
            unsafe {
                let new = NonNull::new(alloc::alloc(layout)).unwrap_or_else(|| alloc::handle_alloc_error(layout));
                new.copy_from_nonoverlapping(start, layout.size());
                alloc::dealloc(std::mem::replace(&mut start, new).as_ptr(), layout);
            }
            start.addr().get()
        });
        start
    }

    /// Moves a vector's buffer, and nothing that its items own.
    pub fn buffer<T>(&mut self, vector: &mut Vec<T>) {
        let mut old = ManuallyDrop::new(std::mem::take(vector));
        let layout = Layout::array::<T>(old.capacity()).expect("it has been allocated");
        // SAFETY: a vector allocates with this layout, and the old one is forgotten.
        unsafe {
            let start = self.allocation(NonNull::new_unchecked(old.as_mut_ptr()).cast(), layout);
            *vector = Vec::from_raw_parts(start.as_ptr().cast(), old.len(), old.capacity());
        }
    }

    /// As [`Relocation::buffer`].
    pub fn slice<T>(&mut self, slice: &mut Box<[T]>) {
        let mut vector = std::mem::take(slice).into_vec();
        self.buffer(&mut vector);
        *slice = vector.into_boxed_slice();
    }
}

impl Relocate for () {
    fn relocate(&mut self, _: &mut Relocation) {}
}

impl Relocate for Vec<u8> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.buffer(self);
    }
}

impl<T: Relocate> Relocate for Option<T> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.iter_mut().for_each(|value| value.relocate(relocation));
    }
}

impl<T: Relocate> Relocate for Box<T> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        // SAFETY: a box allocates with its type's layout. The box is written back before anything can see it.
        unsafe {
            let old = NonNull::new_unchecked(Box::into_raw(ptr::read(self)));
            ptr::write(self, Box::from_raw(relocation.allocation(old.cast(), Layout::new::<T>()).as_ptr().cast()));
        }
        T::relocate(self, relocation);
    }
}

impl<T: Relocate> Relocate for VecDeque<T> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        if let Some(address) = self.front().map(|item| ptr::from_ref(item).addr()) {
            relocation.renew(address, self.capacity() * size_of::<T>(), || {
                let mut new = VecDeque::with_capacity(self.capacity());
                new.append(self);
                *self = new;
                ptr::from_ref(&self[0]).addr()
            });
        }
        relocation.each(0..self.len(), |index, relocation| self[index].relocate(relocation));
    }
}

impl<T: Relocate> Relocate for triomphe::Arc<T> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        if !self.is_unique() {
            return;
        }
        relocation.renew(self.heap_ptr().addr(), size_of::<usize>() + size_of::<T>(), || {
            // SAFETY: the pointer is written back before anything can see it, and nothing in between unwinds.
            unsafe { ptr::write(self, Self::try_unwrap(ptr::read(self)).map_or_else(|shared| shared, Self::new)) };
            self.heap_ptr().addr()
        });
        Self::get_mut(self).expect("it is unique").relocate(relocation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_in_steps_of_any_size_visits_every_item_once_and_in_order() {
        let kept = KeptPages::default();
        for seed in 0..100 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let shapes: Vec<[usize; 3]> = (0..rng.usize(..12)).map(|_| [(); 3].map(|()| rng.usize(..4))).collect();
            let walk = |relocation: &mut Relocation, seen: &mut Vec<[usize; 4]>| {
                relocation.each(shapes.iter().enumerate(), |(item, &[first, second, inner]), relocation| {
                    relocation.each(0..first, |index, _| seen.push([item, 0, index, 0]));
                    relocation.each(0..second, |index, relocation| {
                        relocation.each(0..inner, |last, _| seen.push([item, 1, index, last]));
                    });
                });
                relocation.has_stopped()
            };
            let (mut cursor, mut whole, mut stepped) = (RelocationCursor::default(), Vec::new(), Vec::new());
            assert!(!walk(&mut Relocation::new(&kept, &mut cursor, usize::MAX), &mut whole));
            loop {
                let (before, budget) = (stepped.len(), rng.usize(..6));
                let has_stopped = walk(&mut Relocation::new(&kept, &mut cursor, budget), &mut stepped);
                assert!(stepped.len() - before <= budget + 2, "seed {seed}");
                if !has_stopped {
                    break;
                }
            }
            assert_eq!(stepped, whole, "seed {seed}");
        }
    }
}
