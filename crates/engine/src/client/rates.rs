//! INFO's `instantaneous_*` fields, from samples of one core's counters.

use std::collections::VecDeque;

use crate::protocol::query_result::PerSecond;
use crate::state::core_state::CoreState;

const WINDOW_NS: u64 = 1_600_000_000;

/// Commands, bytes read, bytes written, and turns of the event loop.
type Counts = [u64; 4];

fn counts(core: &CoreState) -> Counts {
    let counters = &core.stats.counters;
    [core.stats.calls(), counters.total_net_input_bytes, counters.total_net_output_bytes, counters.eventloop_cycles]
}

/// An idle core takes no samples, and needs none: its counts stand as they were at the last.
#[derive(Default)]
pub(crate) struct Rates(VecDeque<(u64, Counts)>);

impl Rates {
    pub fn sample(&mut self, core: &CoreState) {
        let now_ns = core.time.monotonic_ns;
        while self.0.get(1).is_some_and(|(then_ns, _)| then_ns + WINDOW_NS <= now_ns) {
            self.0.pop_front();
        }
        self.0.push_back((now_ns, counts(core)));
    }

    pub fn per_second(&self, core: &CoreState) -> PerSecond {
        let before_window = self.0.iter().rfind(|(then_ns, _)| then_ns + WINDOW_NS <= core.time.monotonic_ns);
        let (then, now) = (before_window.map_or([0; 4], |(_, counts)| *counts), counts(core));
        // CONFIG RESETSTAT may have come between.
        let [commands, input_bytes, output_bytes, turns] =
            std::array::from_fn(|n| now[n].checked_sub(then[n]).unwrap_or(now[n]) as f64 * 1e9 / WINDOW_NS as f64);
        PerSecond { commands, input_bytes, output_bytes, turns }
    }
}
