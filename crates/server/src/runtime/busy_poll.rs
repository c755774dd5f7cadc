//! Staying awake for a lone client.
//!
//! A client that sends its next request as soon as it has a reply spends half of its time waiting for the server to
//! wake. While no other client needs the thread, it polls for that request instead.

use crate::net::driver::Token;

/// Requests that follow each other within so many times the limit may come within the limit once nobody has to wake.
const GAP_LIMITS: u64 = 2;
/// How many such requests in a row start the polling. It doubles whenever that was in vain, and halves when not.
const STREAK_MIN: u32 = 4;
const STREAK_MAX: u32 = 256;

/// Who had input in one poll of the sockets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Senders {
    Nobody,
    One(Token),
    Several,
}

impl Senders {
    #[inline]
    pub fn add(&mut self, token: Token) {
        *self = if *self == Self::Nobody { Self::One(token) } else { Self::Several };
    }
}

pub(super) struct BusyPoll {
    limit_ns: u64,
    last: Senders,
    last_ns: u64,
    streak: u32,
    /// How many more quick requests it takes.
    missing: u32,
}

impl BusyPoll {
    pub fn new(limit_ns: u64) -> Self {
        Self { limit_ns, last: Senders::Nobody, last_ns: 0, streak: STREAK_MIN, missing: STREAK_MIN }
    }

    #[inline]
    pub fn note(&mut self, senders: Senders, now_ns: u64) {
        if senders == Senders::Nobody {
            return;
        }
        let gap_ns = now_ns - std::mem::replace(&mut self.last_ns, now_ns);
        let is_lone = std::mem::replace(&mut self.last, senders) == senders && senders != Senders::Several;
        if self.missing > 0 {
            self.missing = if is_lone && gap_ns <= GAP_LIMITS * self.limit_ns { self.missing - 1 } else { self.streak };
        } else if is_lone && gap_ns <= self.limit_ns {
            self.streak = STREAK_MIN.max(self.streak / 2);
        } else {
            self.streak = STREAK_MAX.min(self.streak * 2);
            self.missing = self.streak;
        }
    }

    #[inline]
    pub fn keeps_awake(&self, now_ns: u64) -> bool {
        self.missing == 0 && now_ns - self.last_ns < self.limit_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many of 1,000 requests the thread stays awake. `request` gives the sender and the gap before it.
    fn busy_polls(limit_ns: u64, request: impl Fn(u32) -> (Senders, u64)) -> usize {
        let (mut busy_poll, mut now_ns) = (BusyPoll::new(limit_ns), 0);
        let keeps_awake = |&(senders, gap_ns): &(Senders, u64)| {
            now_ns += gap_ns;
            busy_poll.note(senders, now_ns);
            assert!(!busy_poll.keeps_awake(now_ns + limit_ns));
            busy_poll.keeps_awake(now_ns)
        };
        (0..1000).map(request).filter(keeps_awake).count()
    }

    #[test]
    fn only_a_lone_quick_client_keeps_the_thread_awake() {
        let lone = Senders::One(Token(0));
        assert_eq!(busy_polls(50, |_| (lone, 30)), 996);
        assert_eq!(busy_polls(50, |_| (lone, 80)), 8);
        assert_eq!(busy_polls(50, |n| (lone, if n % 100 == 50 { 200 } else { 30 })), 916);
        assert_eq!(busy_polls(50, |_| (lone, 200)), 0);
        assert_eq!(busy_polls(0, |_| (lone, 0)), 0);
        assert_eq!(busy_polls(50, |n| (Senders::One(Token(n % 2)), 30)), 0);
        assert_eq!(busy_polls(50, |_| (Senders::Several, 30)), 0);
    }
}
