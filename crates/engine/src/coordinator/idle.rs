//! The `timeout` setting: closing clients that have been idle for too long.

use super::Coordinator;
use super::connection::{Connection, Pause, State};
use crate::site::Site;

const SECOND_NS: u64 = 1_000_000_000;

impl Connection {
    /// Whether its silence is the server's doing, or is what it asked for.
    fn is_waiting_for_server(&self) -> bool {
        self.in_flight > 0
            || self.wait.is_some()
            || self.subscriptions.is_some()
            || self.is_replaying()
            || self.link().is_some()
            || self.details.is_monitor
            || self.pause == Pause::Suspended
    }
}

impl Coordinator {
    /// Plans the next look at the clients, if there are any and they can time out.
    pub(super) fn plan_idle_check(&mut self, site: &Site) {
        let is_needed = site.config.timeout > 0 && !self.by_client.is_empty();
        self.idle_check_ns = is_needed.then(|| self.idle_check_ns.unwrap_or(site.time.monotonic_ns + SECOND_NS));
    }

    #[inline]
    pub(super) fn close_idle_clients(&mut self, site: &mut Site) {
        let now_ns = site.time.monotonic_ns;
        if self.idle_check_ns.take_if(|due_ns| *due_ns <= now_ns).is_none() {
            return;
        }
        let limit_ns = u64::from(site.config.timeout) * SECOND_NS;
        let is_idle = |connection: &Connection| {
            now_ns.saturating_sub(connection.active_ns) > limit_ns
                && connection.state < State::Aborting
                && !connection.is_waiting_for_server()
        };
        let idle: Vec<_> = self.connections.iter().filter(|(_, it)| is_idle(it)).map(|(_, it)| it.id).collect();
        for id in idle {
            tracing::debug!(client = self.connection(id).client.0, "closing an idle client");
            self.stop(site, id, State::Aborting);
        }
        self.plan_idle_check(site);
    }
}
