//! A queue with one producer and one consumer, which grows instead of refusing an item.
//!
//! A producer that finds its ring full makes one of twice the size, and leaves the way to it in the old ring's
//! last free slot. The consumer thus meets every item in order, and frees the old ring as it leaves.

#![allow(unsafe_code)]

use crossbeam_utils::CachePadded;

use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::sync::{Arc, UnsafeCell};

/// Small, since there is a ring for every pair of cores. Busy ones soon grow.
const FIRST_CAPACITY: usize = 2;

enum Slot<T> {
    Empty,
    Item(T),
    MovedTo(Arc<Ring<T>>),
}

/// The slots from `taken` up to `written` belong to the consumer, and the rest to the producer.
struct Ring<T> {
    written: CachePadded<AtomicUsize>,
    taken: CachePadded<AtomicUsize>,
    /// A power of two of them.
    slots: Box<[UnsafeCell<Slot<T>>]>,
}

// SAFETY: a slot belongs to one side at a time, and changes hands by a release store and an acquire load. Items
// are moved through it and never shared, so `T: Send` is enough.
unsafe impl<T: Send> Sync for Ring<T> {}

impl<T> Ring<T> {
    fn with_capacity(capacity: usize) -> Arc<Self> {
        let slots = (0..capacity).map(|_| UnsafeCell::new(Slot::Empty)).collect();
        Arc::new(Self { written: CachePadded::default(), taken: CachePadded::default(), slots })
    }

    /// # Safety
    ///
    /// The slot at `position` must belong to the caller's side.
    #[inline]
    unsafe fn replace(&self, position: usize, slot: Slot<T>) -> Slot<T> {
        // SAFETY: the caller owns the slot, so nothing else reads or writes it.
        self.slots[position & (self.slots.len() - 1)].with_mut(|place| unsafe { place.replace(slot) })
    }
}

/// One side's place in a ring.
struct Cursor<T> {
    ring: Arc<Ring<T>>,
    position: usize,
    /// The other side's position when last read. Keeping it saves a cache miss on most calls.
    other: usize,
}

impl<T> Cursor<T> {
    fn at_start(ring: Arc<Ring<T>>) -> Self {
        Self { ring, position: 0, other: 0 }
    }
}

pub struct Producer<T>(Cursor<T>);

pub struct Consumer<T>(Cursor<T>);

pub fn channel<T>() -> (Producer<T>, Consumer<T>) {
    let ring = Ring::with_capacity(FIRST_CAPACITY);
    (Producer(Cursor::at_start(ring.clone())), Consumer(Cursor::at_start(ring)))
}

impl<T> Producer<T> {
    #[inline]
    pub fn push(&mut self, item: T) {
        if self.free_slots() == 1 {
            self.0.other = self.0.ring.taken.load(Acquire);
            if self.free_slots() == 1 {
                self.grow();
            }
        }
        self.write(Slot::Item(item));
    }

    fn free_slots(&self) -> usize {
        self.0.ring.slots.len() - self.0.position.wrapping_sub(self.0.other)
    }

    #[cold]
    fn grow(&mut self) {
        let larger = Ring::with_capacity(self.0.ring.slots.len() * 2);
        self.write(Slot::MovedTo(larger.clone()));
        self.0 = Cursor::at_start(larger);
    }

    #[inline]
    fn write(&mut self, slot: Slot<T>) {
        let Cursor { ring, position, .. } = &mut self.0;
        // SAFETY: `push` always leaves one slot free, and free slots are the producer's.
        unsafe { ring.replace(*position, slot) };
        *position = position.wrapping_add(1);
        ring.written.store(*position, Release);
    }
}

impl<T> Consumer<T> {
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        while !self.is_empty() {
            let Cursor { ring, position, .. } = &mut self.0;
            // SAFETY: `is_empty` saw `written` beyond this slot, and `taken` has not passed it yet.
            let slot = unsafe { ring.replace(*position, Slot::Empty) };
            *position = position.wrapping_add(1);
            ring.taken.store(*position, Release);
            match slot {
                Slot::Item(item) => return Some(item),
                Slot::MovedTo(larger) => self.0 = Cursor::at_start(larger),
                Slot::Empty => unreachable!("a written slot is empty"),
            }
        }
        None
    }

    /// May be false a moment before the item that makes the ring grow can be popped.
    #[inline]
    pub fn is_empty(&mut self) -> bool {
        if self.0.position == self.0.other {
            self.0.other = self.0.ring.written.load(Acquire);
        }
        self.0.position == self.0.other
    }
}
