//! The handshake by which only a sleeping core is signalled.
//!
//! The sleeper raises its flag and then looks for mail. The sender posts mail and then looks at the flag. With a
//! full fence between each one's two steps, at least one of them sees the other.

use crate::sync::atomic::Ordering::{Relaxed, SeqCst};
use crate::sync::atomic::{AtomicBool, fence};

#[derive(Default)]
pub(crate) struct SleepFlag(AtomicBool);

impl SleepFlag {
    /// The caller must look for mail once more after this, before it sleeps.
    pub(crate) fn raise(&self) {
        self.0.swap(true, Relaxed);
        fence(SeqCst);
    }

    pub(crate) fn lower(&self) {
        self.0.swap(false, Relaxed);
    }
}

/// Signals those of the recipients that sleep. Of several senders, only the first signals.
pub(crate) fn signal_sleepers<'a>(
    recipients: impl Iterator<Item = (usize, &'a SleepFlag)>,
    mut signal: impl FnMut(usize),
) {
    fence(SeqCst);
    for (core, flag) in recipients {
        if flag.0.load(Relaxed) && flag.0.swap(false, Relaxed) {
            signal(core);
        }
    }
}
