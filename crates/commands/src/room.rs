//! Asking for memory before it is taken, for commands that can take far more than their requests do.

use hawker_config::{Config, EvictionPolicy};

use crate::{CommandError, CommandResult, Context};

/// The whole server's memory.
pub trait MemoryGauge {
    /// The limit in force, if there is one, and how much the shards have reported to be in use.
    fn limit_and_used_bytes(&self, config: &Config) -> Option<(u64, u64)>;
}

/// What one command may still take.
pub(crate) struct Room {
    free_bytes: u64,
}

impl Room {
    /// Where keys can be evicted to make room, up to half of the limit is to be had, but nothing is evicted during a script
    /// or an EXEC, so memory may pass the limit by no more than that. Nothing may refuse a replay.
    #[inline]
    pub fn of(db: &Context) -> Room {
        let config = db.environment.config;
        let gauge = db.environment.memory.limit_and_used_bytes(config).filter(|_| !db.is_replaying());
        let free_bytes = gauge.map_or(u64::MAX, |(limit_bytes, used_bytes)| {
            let extra_bytes = if config.maxmemory_policy == EvictionPolicy::NoEviction { 0 } else { limit_bytes / 2 };
            let used_bytes = used_bytes.saturating_add_signed(db.unreported_bytes());
            limit_bytes
                .saturating_sub(used_bytes)
                .max(extra_bytes.saturating_sub(used_bytes.saturating_sub(limit_bytes)))
        });
        Room { free_bytes }
    }

    pub fn take(&mut self, bytes: usize) -> CommandResult {
        self.free_bytes = self.free_bytes.checked_sub(bytes as u64).ok_or(CommandError::OutOfMemory)?;
        Ok(())
    }
}
