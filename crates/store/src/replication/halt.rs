//! A replica that has stopped following its primary, and when it tries again.

use std::time::Duration;

use crate::time::Instant;

/// Any try can cost the primary a snapshot, so the pause doubles with each halt.
const FIRST_PAUSE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const QUICK_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The primary has sent something that Hawker does not know, and will probably do so again.
    Unsupported,
    /// The data or the stream has gone wrong, which one new snapshot should mend.
    Fault,
}

#[derive(Default)]
pub struct Halts {
    /// It stands until the replica has come further than it was.
    pub reason: Option<String>,
    /// When the last one was, and the pause for the next.
    last: Option<(Instant, Duration)>,
}

impl Halts {
    /// Gives how long to wait before the next try.
    pub fn add(&mut self, cause: Cause, reason: String, now: Instant) -> Duration {
        let pause = match self.last.filter(|(when, _)| now - *when < 2 * LONGEST_PAUSE) {
            Some((_, pause)) => pause,
            None if cause == Cause::Fault => QUICK_PAUSE,
            None => FIRST_PAUSE,
        };
        (self.reason, self.last) = (Some(reason), Some((now, (2 * pause).clamp(FIRST_PAUSE, LONGEST_PAUSE))));
        pause
    }
}
