//! A core's connections, with each feature's own state beside them. This is all that a server command can reach.

use super::barrier::Barriers;
use super::connection_moves::ConnectionMoves;
use super::connections::Connections;
use super::cron::ClientsCron;
use super::monitors::Monitors;
use super::output_limits::enforce_output_limit;
use super::pause::ClientPause;
use super::placement::KeyMover;
use super::pubsub::PubSub;
use super::replay::Replay;
use super::slot_changes::SlotChanges;
use super::slow_log::SlowLog;
use super::tracking::Trackers;
use crate::base::ids::ConnectionId;
use crate::protocol::query_result::ClientCounts;
use crate::state::core_state::CoreState;

#[derive(Default)]
pub(crate) struct Clients {
    pub connections: Connections,
    pub pubsub: PubSub,
    pub trackers: Trackers,
    pub monitors: Monitors,
    pub pause: ClientPause,
    pub barriers: Barriers,
    pub replay: Replay,
    pub slow_log: SlowLog,
    pub cron: ClientsCron,
    pub key_mover: KeyMover,
    pub slot_changes: SlotChanges,
    pub moves: ConnectionMoves,
}

impl Clients {
    /// Ends a connection's subscriptions, its tracking and its MONITOR.
    pub fn stop_listening(&mut self, core: &mut CoreState, id: ConnectionId) {
        let connection = &mut self.connections[id];
        self.monitors.remove(connection, core);
        self.pubsub.unsubscribe_from_all(connection, core);
        self.trackers.stop(connection, core);
    }

    /// Call this after anything that may have stopped a connection.
    #[inline]
    pub fn forget_stopped(&mut self, core: &mut CoreState) {
        while let Some(id) = self.connections.pop_stopped() {
            self.stop_listening(core, id);
        }
    }

    /// Checks a connection whose reply has been written here, where no shard's budget has seen it.
    #[inline]
    pub fn enforce_limits_on_output(&mut self, core: &mut CoreState, id: ConnectionId) {
        enforce_output_limit(&mut self.connections, core, id);
        let connection = &self.connections[id];
        let is_over = |limit_bytes| connection.output.unsent_bytes() as u64 > limit_bytes;
        if core.limits.client_bytes.is_some_and(is_over) && !connection.details.no_evict {
            self.cron.limit_clients(&mut self.connections, core);
        }
    }

    pub fn run_cron(&mut self, core: &mut CoreState) {
        let cache_bytes = self.cache_bytes(core);
        self.cron.run(&mut self.connections, core, cache_bytes);
    }

    /// The memory of its tracked keys and, on one core, of the scripts, which all cores share.
    pub fn cache_bytes(&self, core: &CoreState) -> usize {
        self.trackers.heap_bytes() + if core.id.index() == 0 { core.scripts.cache.heap_bytes() } else { 0 }
    }

    pub fn count(&self, core: &CoreState) -> ClientCounts {
        let mut counts = ClientCounts {
            with_timeout: self.connections.timeout_count(),
            tracking: self.trackers.sizes(),
            cache_bytes: self.cache_bytes(core),
            vms: core.scripts.vm_sizes(),
            core: core.id,
            calls: core.stats.calls(),
            duration_ns: core.stats.duration_ns(),
            rates: self.cron.rates.per_second(core),
            ..ClientCounts::default()
        };
        for connection in self.connections.clients() {
            counts.connected += usize::from(connection.link().is_none());
            counts.blocked += usize::from(connection.is_blocked() || connection.is_paused(core));
            counts.subscribed += usize::from(connection.subscriptions.is_some());
            counts.watching += usize::from(connection.multi.watching.is_some());
            counts.heap_bytes += connection.heap_bytes();
            counts.largest_input_bytes = counts.largest_input_bytes.max(connection.input.buffer.capacity());
            counts.largest_output_bytes = counts.largest_output_bytes.max(connection.output.unsent_bytes());
        }
        counts
    }
}
