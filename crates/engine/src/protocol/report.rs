//! A core's figures for a step that may run INFO, MEMORY STATS or SLOWLOG, and so cannot wait for them.
//!
//! They are asked for in the round that gathers the shards. A core reads a round's events before its shard sees the round,
//! so its report reaches the gathering core ahead of the shard.

use super::latency::SlowEntry;
use super::query_result::ClientCounts;
use super::stats::Stats;

#[derive(Default)]
pub(crate) struct CoreReport {
    pub counts: Option<(Stats, ClientCounts)>,
    /// By `LogKind`.
    pub logs: Option<[Vec<SlowEntry>; 3]>,
}

impl CoreReport {
    /// Keeps the parts that the newer report lacks.
    pub fn update(&mut self, newer: CoreReport) {
        self.counts = newer.counts.or(self.counts.take());
        self.logs = newer.logs.or(self.logs.take());
    }
}
