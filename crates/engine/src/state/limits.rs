//! The limits in force, as they follow from the settings.

use hawker_config::Config;

use crate::base::bounds::Bounds;
use crate::base::gauges::Gauges;
use crate::base::spilling::CoolingRules;
use crate::protocol::event::CoreEvent;
use crate::protocol::eviction::{EVICTOR, EvictionEvent};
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
    pub is_asking: bool,
    /// How many have finished since memory went over the limit.
    pub passes: u32,
    /// When the last one finished, if it found nothing to evict.
    pub fruitless_ns: Option<u64>,
}

impl OomState {
    pub fn ask_for_pass(&mut self, round: &mut Round) {
        if !std::mem::replace(&mut self.is_asking, true) {
            round.post(EVICTOR, CoreEvent::Eviction(EvictionEvent::Wanted));
        }
    }
}
