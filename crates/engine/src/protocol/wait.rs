//! The two things that cores share besides messages: a blocked client's wait, and a WATCH.

use std::sync::atomic::{AtomicBool, Ordering};

use hawker_commands::{BlockedRequest, CommandId};
use hawker_keyspace::DbIndex;
use hawker_resp::{OwnedArgs, Protocol};

use crate::base::ids::{ClientId, ReplyTo, Ticket};

/// A flag that exactly one party wins. It guards no other memory.
#[derive(Debug, Default)]
pub(crate) struct Claim(AtomicBool);

impl Claim {
    #[inline]
    pub fn win(&self) -> bool {
        !self.0.swap(true, Ordering::AcqRel)
    }

    #[inline]
    pub fn is_taken(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}

/// One blocked command, shared by the queues of all its keys and by its coordinator.
#[derive(Debug)]
pub(crate) struct Wait {
    /// Whoever wins it ends the wait: a shard, the timer, a disconnect or CLIENT UNBLOCK.
    pub claim: Claim,
    pub ticket: Ticket,
    pub reply_to: ReplyTo,
    pub client: ClientId,
    pub command: CommandId,
    pub db: DbIndex,
    pub keys: OwnedArgs,
    pub protocol: Protocol,
    pub tracks_reads: bool,
    /// The flags that choose the address in a redirection.
    pub transport: super::op::OpFlags,
    pub deadline_ns: Option<u64>,
    pub request: Box<dyn BlockedRequest>,
}

/// One connection's WATCH, shared by all the keys that it watches.
#[derive(Debug, Default)]
pub(crate) struct Watch {
    /// Taken by a change to a watched key, by UNWATCH, or by the EXEC that then may run.
    pub claim: Claim,
    /// Taken once EXEC has won the claim.
    pub passed: Claim,
}

/// A registration that is left behind when its claim is taken elsewhere.
pub(crate) trait Claimed {
    fn is_spent(&self) -> bool;
}

impl Claimed for Wait {
    #[inline]
    fn is_spent(&self) -> bool {
        self.claim.is_taken()
    }
}

impl Claimed for Watch {
    #[inline]
    fn is_spent(&self) -> bool {
        self.claim.is_taken()
    }
}
