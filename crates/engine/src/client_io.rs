//! The side of a core that faces its sockets, which stays open while a slow script holds the rest.

use hawker_resp::BufferChain;

use crate::base::ids::{ConnectionId, CoreId};
use crate::base::peer::Peer;
use crate::client::connection::input::ReadInto;
use crate::client::connection::output::Output;
use crate::client::coordinator::Coordinator;
use crate::state::core_state::CoreState;

/// What a driver tells and asks about connections. [`Engine`](crate::Engine)'s methods of the same names have the details.
pub trait ClientIo {
    fn handle_connect(&mut self, peer: Peer) -> ConnectionId;
    fn handle_certificate(&mut self, connection: ConnectionId, names: &[Vec<u8>]);
    fn handle_input(&mut self, connection: ConnectionId, bytes: &[u8]);
    fn unread_large_bytes(&self, connection: ConnectionId) -> usize;
    fn read_large(&mut self, connection: ConnectionId, read: &mut ReadInto);
    fn handle_end_of_input(&mut self, connection: ConnectionId);
    fn handle_written(&mut self, connection: ConnectionId, buffer: BufferChain);
    fn handle_close(&mut self, connection: ConnectionId);
    fn wants_input(&self, connection: ConnectionId) -> bool;
    fn poll_output(&mut self) -> Option<Output>;
}

/// Serves a core's sockets once, without waiting. It is called from inside a script that is past `busy-reply-threshold`.
pub type ServeWhileBusy = fn(CoreId, &mut dyn ClientIo);

/// Lets clients hear that the server is busy, and lets them end that.
pub(crate) fn serve_clients(coordinator: &mut Coordinator, core: &mut CoreState, serve: ServeWhileBusy) {
    core.notice_slow_scripts();
    coordinator.refuse_stuck_reads(core);
    coordinator.resume(core);
    serve(core.id, &mut BusyClientIo { coordinator, core });
}

struct BusyClientIo<'a> {
    coordinator: &'a mut Coordinator,
    core: &'a mut CoreState,
}

impl ClientIo for BusyClientIo<'_> {
    fn handle_connect(&mut self, peer: Peer) -> ConnectionId {
        self.coordinator.connect(self.core, peer)
    }

    fn handle_certificate(&mut self, connection: ConnectionId, names: &[Vec<u8>]) {
        self.coordinator.log_in_by_certificate(self.core, connection, names);
    }

    fn handle_input(&mut self, connection: ConnectionId, bytes: &[u8]) {
        self.coordinator.receive(self.core, connection, bytes);
    }

    fn unread_large_bytes(&self, connection: ConnectionId) -> usize {
        self.coordinator.unread_large_bytes(self.core, connection)
    }

    fn read_large(&mut self, connection: ConnectionId, read: &mut ReadInto) {
        self.coordinator.read_large(self.core, connection, read);
    }

    fn handle_end_of_input(&mut self, connection: ConnectionId) {
        self.coordinator.end_input(self.core, connection);
    }

    fn handle_written(&mut self, connection: ConnectionId, buffer: BufferChain) {
        self.coordinator.written(connection, buffer);
    }

    fn handle_close(&mut self, connection: ConnectionId) {
        self.coordinator.close(self.core, connection);
    }

    fn wants_input(&self, connection: ConnectionId) -> bool {
        self.coordinator.wants_input(connection)
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.coordinator.poll_output(self.core)
    }
}
