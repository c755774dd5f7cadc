//! What a core does ten times a second while it is in use: the limits that need a look at every connection.

use std::sync::atomic::Ordering::Relaxed;

use super::connection::input::Pause;
use super::connection::{Connection, State};
use super::connections::Connections;
use super::output_limits::evict_client;
use super::rates::Rates;
use crate::base::ids::ConnectionId;
use crate::state::core_state::CoreState;
use crate::state::out_of_memory::review_out_of_memory;

const PERIOD_NS: u64 = 100_000_000;

/// Under a heavy load, the large buffers of batches are made anew this often.
const TRIM_PERIOD_NS: u64 = 400_000_000;

/// So much input in that time is a burst too.
const BURST_BYTES: u64 = 256 << 10;

const SECOND_NS: u64 = 1_000_000_000;

#[derive(Default)]
pub(crate) struct ClientsCron {
    last_ns: u64,
    /// Something has happened since the last run, or that one left something to watch. An idle core is not woken.
    is_dirty: bool,
    /// Some client may be above its soft output limit.
    watches_output: bool,
    /// When to look for clients that have been idle for longer than `timeout`.
    idle_check_ns: Option<u64>,
    /// This core's shares of the gauges.
    client_bytes: i64,
    cache_bytes: i64,
    /// The large replies and requests that have come since the clients were last measured.
    grown_bytes: usize,
    /// When to free the spare buffers again, during a burst.
    next_trim_ns: Option<u64>,
    input_bytes_at_trim: u64,
    pub rates: Rates,
}

impl ClientsCron {
    #[inline]
    pub fn mark_dirty(&mut self) {
        self.is_dirty = true;
    }

    /// Notes a connection whose output has been looked at.
    #[inline]
    pub fn note_output(&mut self, connection: &Connection) {
        self.is_dirty = true;
        self.watches_output |=
            connection.output.over_soft_limit_since_ns.is_some() && connection.state < State::Aborting;
    }

    pub fn due_ns(&self) -> Option<u64> {
        self.is_dirty.then_some(self.last_ns + PERIOD_NS)
    }

    pub fn next_deadline_ns(&self) -> Option<u64> {
        self.due_ns().into_iter().chain(self.idle_check_ns).min()
    }

    pub fn run(&mut self, connections: &mut Connections, core: &mut CoreState, cache_bytes: usize) {
        (self.last_ns, self.is_dirty) = (core.time.monotonic_ns, false);
        self.rates.sample(core);
        connections.report_count(core);
        if std::mem::take(&mut self.watches_output) {
            // The limit is checked where output is handed over.
            let slow = connections.all().filter(|connection| connection.output.over_soft_limit_since_ns.is_some());
            slow.map(|connection| connection.id).collect::<Vec<_>>().into_iter().for_each(|id| connections.list(id));
        }
        // Another core's clients may take the total over the limit while the largest is here.
        let limits_clients = core.limits.client_bytes.is_some();
        self.is_dirty = limits_clients && connections.clients().len() > 0;
        self.is_dirty |= review_out_of_memory(core);
        self.trim_buffers(core);
        self.report_caches(core, cache_bytes);
        if limits_clients || core.limits.memory_bytes != 0 {
            self.limit_clients(connections, core);
        }
    }

    /// Gives back what a burst of requests has left behind.
    fn trim_buffers(&mut self, core: &mut CoreState) {
        let now_ns = core.time.monotonic_ns;
        if self.next_trim_ns.is_none_or(|due_ns| due_ns <= now_ns) {
            let input_bytes = core.stats.counters.total_net_input_bytes;
            let new_bytes = input_bytes.saturating_sub(std::mem::replace(&mut self.input_bytes_at_trim, input_bytes));
            let is_in_burst =
                (new_bytes >= BURST_BYTES) | core.round.drop_large_spares() | core.outbox.drop_large_spares();
            if !is_in_burst && self.next_trim_ns.is_some() {
                core.host.release_empty_pages();
            }
            self.next_trim_ns = is_in_burst.then_some(now_ns + TRIM_PERIOD_NS);
        }
        self.is_dirty |= self.next_trim_ns.is_some();
    }

    pub fn report_caches(&mut self, core: &CoreState, cache_bytes: usize) {
        if cache_bytes as i64 != self.cache_bytes {
            core.gauges.cache_bytes.update(&mut self.cache_bytes, cache_bytes as i64);
        }
    }

    /// Brings the gauges up to date, and gives the largest client that may be evicted, with its size.
    fn measure_clients(&mut self, connections: &Connections, core: &CoreState) -> Option<(u64, ConnectionId)> {
        let (mut total_bytes, mut largest) = (0, None);
        self.grown_bytes = 0;
        // Evicting keys to make room for a replica's stream would only lengthen that stream.
        for connection in connections.clients().filter(|connection| connection.link().is_none()) {
            let bytes = connection.heap_bytes() as u64;
            total_bytes += bytes;
            largest = largest.max(Some((bytes, connection.id)).filter(|_| !connection.details.no_evict));
        }
        core.gauges.client_bytes.update(&mut self.client_bytes, total_bytes as i64);
        core.gauges.largest_client_bytes[core.id.index()].store(largest.map_or(0, |(bytes, _)| bytes), Relaxed);
        largest
    }

    /// Measures the clients, and drops some while all together are over the limit and the server's largest is here.
    pub fn limit_clients(&mut self, connections: &mut Connections, core: &mut CoreState) {
        while let Some((bytes, id)) = self.measure_clients(connections, core)
            && core.limits.client_bytes.is_some_and(|limit_bytes| core.gauges.client_bytes.total() > limit_bytes)
            && core.gauges.largest_client_bytes.iter().all(|largest| largest.load(Relaxed) <= bytes)
        {
            evict_client(connections, core, id);
        }
    }

    /// Measures the clients early when they may have grown by a good part of `maxmemory-clients`.
    #[inline]
    pub fn note_growth(&mut self, connections: &mut Connections, core: &mut CoreState, bytes: usize) {
        let Some(limit_bytes) = core.limits.client_bytes else { return };
        self.grown_bytes += bytes;
        // With many connections it takes more bytes to pay for a look at each.
        if self.grown_bytes > (connections.clients().len() * size_of::<Connection>()).max(limit_bytes as usize / 8) {
            self.limit_clients(connections, core);
        }
    }

    /// Plans the next look for idle clients, if there are any clients and they can time out.
    pub fn plan_idle_check(&mut self, connections: &Connections, core: &CoreState) {
        let is_needed = core.config.timeout > 0 && connections.clients().len() > 0;
        self.idle_check_ns = is_needed.then(|| self.idle_check_ns.unwrap_or(core.time.monotonic_ns + SECOND_NS));
    }

    #[inline]
    pub fn close_idle_clients(&mut self, connections: &mut Connections, core: &mut CoreState) {
        let now_ns = core.time.monotonic_ns;
        if self.idle_check_ns.take_if(|due_ns| *due_ns <= now_ns).is_none() {
            return;
        }
        let limit_ns = u64::from(core.config.timeout) * SECOND_NS;
        let is_idle = |connection: &&Connection| {
            now_ns.saturating_sub(connection.active_ns) > limit_ns
                && connection.state < State::Aborting
                && !is_waiting_for_server(connection)
        };
        for id in connections.all().filter(is_idle).map(|connection| connection.id).collect::<Vec<_>>() {
            tracing::debug!(client = connections[id].client.0, "closing an idle client");
            connections.stop(core, id, State::Aborting);
        }
        self.plan_idle_check(connections, core);
    }
}

/// Whether its silence is the server's doing, or is what it asked for.
fn is_waiting_for_server(connection: &Connection) -> bool {
    connection.in_flight.count > 0
        || connection.wait.is_some()
        || connection.subscriptions.is_some()
        || connection.is_replaying()
        || connection.link().is_some()
        || connection.details.is_monitor
        || connection.input.pause == Pause::Suspended
}
