//! How a command asks to wait.

use std::fmt::Debug;

use hawker_keyspace::View;
use hawker_resp::{OwnedArgs, Reply};

use crate::CommandResult;

/// What a blocked client wants from one of its keys: plain data, which follows the key from shard to shard.
pub trait BlockedRequest: Debug + Send + Sync {
    /// Whether `key` can end the wait now, with a result or an error. It must change nothing, since another
    /// key or the timer may still win the waiter.
    fn is_ready(&self, db: &mut View, key: &[u8]) -> bool;

    /// Ends the wait, right after `is_ready` said yes. It may touch only `key` and the target.
    fn serve(&self, db: &mut View, key: &[u8], reply: &mut Reply) -> CommandResult;

    /// The key that a move writes to.
    fn target(&self) -> Option<&[u8]> {
        None
    }

    /// The consumer group that it reads for.
    fn group(&self) -> Option<&[u8]> {
        None
    }

    /// Whether `is_ready` can be true of a key that does not exist.
    fn ends_when_key_is_gone(&self) -> bool {
        false
    }

    /// Whether `is_ready` can become true without a write to the key. It is then asked about ten times a second.
    fn may_end_with_time(&self) -> bool {
        false
    }
}

/// A command's request to wait, in place of a reply. A timeout is answered with a null array.
#[derive(Debug)]
pub struct Block {
    pub keys: OwnedArgs,
    /// `None` waits for ever.
    pub timeout_ms: Option<u64>,
    pub request: Box<dyn BlockedRequest>,
}
