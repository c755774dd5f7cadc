//! A limit in bytes that several threads draw on.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

/// How much memory the replies of one client hold, and how much they may. A writer charges it before it allocates.
#[derive(Debug, Default)]
pub struct Budget {
    held_bytes: AtomicI64,
    limit_bytes: AtomicI64,
}

impl Budget {
    pub fn new(limit_bytes: u64) -> Budget {
        let budget = Budget::default();
        budget.set_limit(limit_bytes);
        budget
    }

    pub fn set_limit(&self, limit_bytes: u64) {
        self.limit_bytes.store(limit_bytes.try_into().unwrap_or(i64::MAX), Relaxed);
    }

    /// Forgets all charges.
    pub fn reset(&self) {
        self.held_bytes.store(0, Relaxed);
    }

    /// Adds to what is held, or takes from it, and tells whether the total is below the limit.
    pub fn charge(&self, bytes: i64) -> bool {
        self.held_bytes.fetch_add(bytes, Relaxed).saturating_add(bytes) < self.limit_bytes.load(Relaxed)
    }
}
