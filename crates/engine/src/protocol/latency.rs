//! The entries of SLOWLOG, COMMANDLOG and LATENCY.

use std::collections::BTreeMap;
use std::sync::Arc;

use hawker_commands::CommandId;
use hawker_config::Config;

use crate::base::ids::{ClientId, Ticket};

/// How many seconds with a spike are remembered for each event.
const SPIKES_MAX: usize = 160;

/// The three logs of COMMANDLOG. The first is SLOWLOG too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    pub const ALL: [LogKind; 3] = [LogKind::Slow, LogKind::LargeRequest, LogKind::LargeReply];

    /// The least microseconds or bytes that enter it.
    pub fn threshold(self, config: &Config) -> u64 {
        let setting = match self {
            LogKind::Slow => config.slowlog_log_slower_than,
            LogKind::LargeRequest => config.commandlog_request_larger_than,
            LogKind::LargeReply => config.commandlog_reply_larger_than,
        };
        u64::try_from(setting).unwrap_or(u64::MAX)
    }

    pub fn max_len(self, config: &Config) -> usize {
        match self {
            LogKind::Slow => config.slowlog_max_len,
            LogKind::LargeRequest => config.commandlog_large_request_max_len,
            LogKind::LargeReply => config.commandlog_large_reply_max_len,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct SlowCommand {
    pub client: ClientId,
    /// By [`LogKind`], its microseconds or bytes, if it enters that log.
    pub measures: [Option<u64>; 3],
    pub words: Vec<Vec<u8>>,
    /// The same for all pieces of a command that runs on several shards.
    pub piece_of: Option<(Ticket, CommandId)>,
}

#[derive(Clone)]
pub(crate) struct SlowEntry {
    pub id: u64,
    pub unix_s: u64,
    /// Microseconds, or bytes.
    pub measure: u64,
    pub command: Arc<SlowCommand>,
    pub address: String,
    pub name: String,
}

/// The times at which one kind of work held a core up.
#[derive(Clone, Debug, Default)]
pub(crate) struct SpikeHistory {
    /// The worst of each Unix second that had any.
    pub ms_by_second: BTreeMap<u64, u64>,
    pub worst_ms: u64,
}

impl SpikeHistory {
    pub fn add(&mut self, unix_s: u64, duration_ms: u64) {
        let worst_of_second = self.ms_by_second.entry(unix_s).or_default();
        *worst_of_second = duration_ms.max(*worst_of_second);
        self.worst_ms = self.worst_ms.max(duration_ms);
        if self.ms_by_second.len() > SPIKES_MAX {
            self.ms_by_second.pop_first();
        }
    }
}

/// By the name of the event.
pub(crate) type Spikes = BTreeMap<&'static str, SpikeHistory>;

/// No names stands for every event.
pub(crate) fn names_event(names: &[Vec<u8>], event: &str) -> bool {
    names.is_empty() || names.iter().any(|name| name == event.as_bytes())
}
