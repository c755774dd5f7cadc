//! The pause that CLIENT PAUSE or a failover has put on a core's clients.

use super::connections::Connections;
use crate::base::restrictions::Restrictions;
use crate::protocol::query::PauseScope;
use crate::state::core_state::CoreState;

/// When each pause ends. A pause of all commands is one of writes too.
#[derive(Default)]
pub(crate) struct ClientPause {
    writes_until_ns: Option<u64>,
    all_until_ns: Option<u64>,
}

impl ClientPause {
    pub fn next_end_ns(&self) -> Option<u64> {
        self.all_until_ns.or(self.writes_until_ns)
    }

    /// A new pause never shortens or narrows one that is in force.
    pub(crate) fn extend(
        &mut self,
        connections: &mut Connections,
        core: &mut CoreState,
        scope: PauseScope,
        until_ns: u64,
    ) {
        self.writes_until_ns = self.writes_until_ns.max(Some(until_ns));
        self.all_until_ns = self.all_until_ns.max((scope == PauseScope::All).then_some(until_ns));
        self.apply(connections, core);
    }

    pub(crate) fn end(&mut self, connections: &mut Connections, core: &mut CoreState) {
        *self = ClientPause::default();
        self.apply(connections, core);
    }

    #[inline]
    pub(crate) fn end_if_due(&mut self, connections: &mut Connections, core: &mut CoreState) {
        let now_ns = core.time.monotonic_ns;
        if self.next_end_ns().is_some_and(|end_ns| end_ns <= now_ns) {
            self.all_until_ns = None;
            self.writes_until_ns.take_if(|end_ns| *end_ns <= now_ns);
            self.apply(connections, core);
        }
    }

    pub(crate) fn apply(&mut self, connections: &mut Connections, core: &mut CoreState) {
        let pauses_writes = self.writes_until_ns.is_some() || core.role.is_failing_over;
        connections.restrict(core, Restrictions::WRITES_PAUSED, pauses_writes);
        connections.restrict(core, Restrictions::ALL_PAUSED, self.all_until_ns.is_some());
    }
}
