//! The counter that orders all rounds, and the cell in which a round's number is agreed.

use crate::sync::Arc;
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Release};

/// The number after `last`. It is also the clock, so it is never behind the time.
#[inline]
pub(crate) fn next_number(last: u64, now_ns: u64) -> u64 {
    now_ns.max(last + 1)
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    /// The last number taken. Whatever was sent before a number up to it was taken is visible afterwards.
    #[inline]
    pub(crate) fn read(&self) -> u64 {
        self.0.load(Acquire)
    }

    #[inline]
    pub(crate) fn take(&self, now_ns: u64) -> u64 {
        let (Ok(last) | Err(last)) = self.0.fetch_update(AcqRel, Acquire, |last| Some(next_number(last, now_ns)));
        next_number(last, now_ns)
    }
}

/// Shared by the batches of one round.
#[derive(Clone)]
pub(crate) struct NumberCell(Arc<AtomicU64>);

impl NumberCell {
    /// Some of the round's batches may not be in their rings yet, so it must not have a number.
    const UNMARKED: u64 = 0;
    /// All are in their rings, and anyone may give the round its number.
    const MARKED: u64 = u64::MAX;

    pub(crate) fn new() -> Self {
        Self(Arc::new(AtomicU64::new(Self::UNMARKED)))
    }

    pub(crate) fn mark(&self) {
        self.0.store(Self::MARKED, Release);
    }

    pub(crate) fn is_marked(&self) -> bool {
        self.0.load(Acquire) != Self::UNMARKED
    }

    /// The round's number, or `None` before the mark. A receiver that gets here before the sender takes the
    /// number itself, so that nobody waits for a sender that was descheduled. The first installed wins.
    #[inline]
    pub(crate) fn resolve(&self, counter: &Counter, now_ns: u64) -> Option<u64> {
        match self.0.load(Acquire) {
            Self::UNMARKED => None,
            Self::MARKED => {
                let number = counter.take(now_ns);
                Some(self.0.compare_exchange(Self::MARKED, number, AcqRel, Acquire).err().unwrap_or(number))
            }
            number => Some(number),
        }
    }
}
