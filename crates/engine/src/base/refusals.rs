//! What the cores share so that the server's log tells of refused commands without being flooded.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Refusals are told apart by so many classes, and each class is logged once in this time.
const CLASSES: usize = 61;
const LINE_INTERVAL_NS: u64 = 60_000_000_000;

#[derive(Debug, Default)]
struct Class {
    next_line_ns: AtomicU64,
    unlogged: AtomicU64,
}

#[derive(Debug)]
pub(crate) struct Refusals {
    classes: [Class; CLASSES],
    /// When a write first got -OOM, or 0 once memory is free again, and when one last did.
    pub oom_since_ns: AtomicU64,
    pub last_oom_ns: AtomicU64,
}

impl Default for Refusals {
    fn default() -> Refusals {
        let classes = std::array::from_fn(|_| Class::default());
        Refusals { classes, oom_since_ns: AtomicU64::new(0), last_oom_ns: AtomicU64::new(0) }
    }
}

impl Refusals {
    /// If this refusal is to be logged, gives how many of its class were not.
    pub fn take_turn(&self, command: &[u8], code: &str, now_ns: u64) -> Option<u64> {
        let index =
            command.iter().chain(code.as_bytes()).fold(0, |sum, &byte| (sum * 31 + usize::from(byte)) % CLASSES);
        let Class { next_line_ns, unlogged } = &self.classes[index];
        let due_ns = next_line_ns.load(Relaxed);
        if now_ns >= due_ns
            && next_line_ns.compare_exchange(due_ns, now_ns + LINE_INTERVAL_NS, Relaxed, Relaxed).is_ok()
        {
            return Some(unlogged.swap(0, Relaxed));
        }
        unlogged.fetch_add(1, Relaxed);
        None
    }

    pub fn is_out_of_memory(&self) -> bool {
        self.oom_since_ns.load(Relaxed) != 0
    }
}
