//! The limits in force, as they follow from the settings.

use hawker_config::Config;

use crate::base::bounds::Bounds;
use crate::base::gauges::Gauges;
use crate::base::spilling::CoolingRules;
use crate::protocol::batch::Task;
use crate::protocol::round::Round;

#[derive(Default)]
pub(crate) struct Limits {
    pub bounds: Bounds,
    /// `maxmemory`, or what stands in for it. 0 is no limit.
    pub memory_bytes: u64,
    /// `maxmemory-clients`.
    pub client_bytes: Option<u64>,
    /// Whether that or `client-output-buffer-limit` limits an ordinary client.
    pub apply_to_output: bool,
    pub cooling: CoolingRules,
}

/// A lower `maxmemory-clients` would drop the very client that came to raise it.
const CLIENT_LIMIT_MIN_BYTES: u64 = 128 << 10;

impl Limits {
    /// Eviction starts this far below the limit and frees as much again, so that steady writes seldom wait for it.
    pub fn margin_bytes(&self) -> u64 {
        (self.memory_bytes / 512).min(1 << 20)
    }

    pub fn configure(&mut self, config: &Config, gauges: &Gauges) {
        self.memory_bytes = gauges.memory_limit_bytes(config);
        self.cooling = CoolingRules::new(config, self.memory_bytes);
        gauges.spilling.configure(config, self.memory_bytes);
        let client_bytes = config.maxmemory_clients.bytes_of(self.memory_bytes);
        self.client_bytes = (client_bytes != 0).then_some(client_bytes.max(CLIENT_LIMIT_MIN_BYTES));
        self.apply_to_output = config.client_output_buffer_limit.normal.hard_bytes > 0 || self.client_bytes.is_some();
    }
}

/// What one core knows of the passes of eviction that it has asked for.
#[derive(Default)]
pub(crate) struct OomState {
    /// The shards that have yet to answer in the pass under way, and whether any that has could evict a key.
    pub missing: usize,
    pub has_candidates: bool,
    /// How many have finished since memory went over the limit.
    pub passes: u32,
    /// When the last one finished, if it found nothing to evict.
    pub fruitless_ns: Option<u64>,
}

impl OomState {
    /// Shards make room for their own writes. A pass is for what that leaves: it has every shard look, the idle ones too.
    pub fn ask_for_pass(&mut self, round: &mut Round, shard_count: usize) {
        if self.missing == 0 {
            self.missing = shard_count;
            round.task_all(|| Task::Evict);
        }
    }
}
