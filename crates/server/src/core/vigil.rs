//! Staying awake for a lone client.
//!
//! A client that sends its next request as soon as it has a reply spends half of its time waiting for the server to
//! wake. While no other client needs the thread, it polls for that request instead.

use crate::driver::Token;

/// Requests that follow each other within so many times the limit may come within the limit once nobody has to wake.
const GAP_LIMITS: u64 = 2;
/// How many such requests in a row start the polling, at first and after it was in vain.
const FIRST_STREAK: u32 = 8;
const LATER_STREAK: u32 = 256;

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

pub(super) struct Vigil {
    limit_ns: u64,
    last: Senders,
    last_ns: u64,
    /// How many more quick requests it takes.
    missing: u32,
}

impl Vigil {
    pub fn new(limit_ns: u64) -> Self {
        Self { limit_ns, last: Senders::Nobody, last_ns: 0, missing: FIRST_STREAK }
    }

    #[inline]
    pub fn note(&mut self, senders: Senders, now_ns: u64) {
        if senders == Senders::Nobody {
            return;
        }
        let gap_ns = now_ns - std::mem::replace(&mut self.last_ns, now_ns);
        self.missing = match self.missing {
            _ if senders == Senders::Several || senders != self.last => FIRST_STREAK,
            0 if gap_ns > self.limit_ns => LATER_STREAK,
            missing if gap_ns > GAP_LIMITS * self.limit_ns => missing.max(FIRST_STREAK),
            missing => missing.saturating_sub(1),
        };
        self.last = senders;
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
    fn vigils(limit_ns: u64, request: impl Fn(u32) -> (Senders, u64)) -> usize {
        let (mut vigil, mut now_ns) = (Vigil::new(limit_ns), 0);
        let keeps_awake = |&(senders, gap_ns): &(Senders, u64)| {
            now_ns += gap_ns;
            vigil.note(senders, now_ns);
            assert!(!vigil.keeps_awake(now_ns + limit_ns));
            vigil.keeps_awake(now_ns)
        };
        (0..1000).map(request).filter(keeps_awake).count()
    }

    #[test]
    fn only_a_lone_quick_client_keeps_the_thread_awake() {
        let lone = Senders::One(Token(0));
        assert_eq!(vigils(50, |_| (lone, 30)), 992);
        assert_eq!(vigils(50, |_| (lone, 80)), 4);
        assert_eq!(vigils(50, |_| (lone, 200)), 0);
        assert_eq!(vigils(0, |_| (lone, 0)), 0);
        assert_eq!(vigils(50, |n| (Senders::One(Token(n % 2)), 30)), 0);
        assert_eq!(vigils(50, |_| (Senders::Several, 30)), 0);
    }
}
