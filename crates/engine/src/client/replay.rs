//! The two connections without a socket, which run the commands of a log and those of a primary.

use hawker_keyspace::DbIndex;

use super::connection::{Connection, ConnectionKind};
use super::connections::Connections;
use crate::base::ids::{ClientId, ConnectionId};
use crate::base::peer::Peer;
use crate::base::replication::ReplicationEvent;
use crate::base::store::ToStore;
use crate::state::core_state::CoreState;

#[derive(Default)]
pub(crate) struct Replay {
    log: Option<ConnectionId>,
    primary: Option<ConnectionId>,
    /// The pieces of the log, and whether one of the primary's stream, of which the store waits to hear.
    unconfirmed_log_pieces: usize,
    is_applying: bool,
}

fn connection_for(
    place: &mut Option<ConnectionId>,
    kind: ConnectionKind,
    connections: &mut Connections,
    core: &CoreState,
) -> ConnectionId {
    *place.get_or_insert_with(|| connections.insert(ClientId::default(), kind, Peer::default(), core.time.monotonic_ns))
}

impl Replay {
    pub fn run_log(&mut self, connections: &mut Connections, core: &CoreState, commands: &[u8]) {
        let id = connection_for(&mut self.log, ConnectionKind::Log, connections, core);
        connections[id].input.buffer.extend_from_slice(commands);
        connections.make_runnable(id);
        self.unconfirmed_log_pieces += 1;
    }

    /// There is a new link to the primary.
    pub fn connect_primary(&mut self, connections: &mut Connections, core: &CoreState, peer: Peer) {
        let id = connection_for(&mut self.primary, ConnectionKind::Primary, connections, core);
        let (connection, now_ns) = (&mut connections[id], core.time.monotonic_ns);
        (connection.client, connection.active_ns) = (ClientId(core.host.next_client_id()), now_ns);
        (connection.details.peer, connection.details.created_ns) = (peer, now_ns);
    }

    pub fn run_stream(&mut self, connections: &mut Connections, core: &mut CoreState, db: DbIndex, commands: &[u8]) {
        let id = connection_for(&mut self.primary, ConnectionKind::Primary, connections, core);
        core.stats.counters.total_net_repl_input_bytes += commands.len() as u64;
        let connection = &mut connections[id];
        (connection.db, connection.active_ns) = (db, core.time.monotonic_ns);
        connection.input.buffer.extend_from_slice(commands);
        connections.make_runnable(id);
        self.is_applying = true;
    }

    /// The connection that stands for the link to the primary in CLIENT LIST, if that is up and shown by this core.
    pub fn link_to_primary<'c>(&self, connections: &'c Connections, core: &CoreState) -> Option<&'c Connection> {
        self.primary.filter(|_| core.role.is_link_up).map(|id| &connections[id])
    }

    #[inline]
    pub fn is_awaited(&self) -> bool {
        self.unconfirmed_log_pieces > 0 || self.is_applying
    }

    /// Tells the store what has run. Call it only while no reply waits for the log.
    pub fn confirm(&mut self, connections: &Connections, core: &mut CoreState) {
        // The store sends no more until it is told, which slows it to the pace of the spill file.
        if self.is_awaited() && core.gauges.is_waiting_for_disk() {
            core.awaits_spilling = true;
            return;
        }
        let has_run_all = |id: Option<ConnectionId>| id.is_some_and(|id| connections[id].has_run_all());
        if has_run_all(self.primary) && std::mem::take(&mut self.is_applying) {
            core.tell_store(ReplicationEvent::Applied);
        }
        if has_run_all(self.log) {
            (0..std::mem::take(&mut self.unconfirmed_log_pieces)).for_each(|_| core.host.store(ToStore::Done(Ok(()))));
        }
    }
}
