//! The side of a core that faces its sockets, which stays open while a slow script holds the rest.

use hawker_keyspace::ShardId;
use hawker_resp::BufferChain;

use crate::coordinator::Coordinator;
use crate::site::Site;
use crate::{ConnectionId, Engine, Output, Peer};

/// What a driver tells and asks about connections. [`Engine`]'s methods of the same names have the details.
pub trait Front {
    fn handle_connect(&mut self, peer: Peer) -> ConnectionId;
    fn handle_certificate(&mut self, connection: ConnectionId, names: &[Vec<u8>]);
    fn handle_input(&mut self, connection: ConnectionId, bytes: &[u8]);
    fn handle_end_of_input(&mut self, connection: ConnectionId);
    fn handle_written(&mut self, connection: ConnectionId, buffer: BufferChain);
    fn handle_close(&mut self, connection: ConnectionId);
    fn wants_input(&self, connection: ConnectionId) -> bool;
    fn poll_output(&mut self) -> Option<Output>;
}

/// Serves a core's sockets once, without waiting. It is called from inside a script that is past `busy-reply-threshold`.
pub type ServeWhileBusy = fn(ShardId, &mut dyn Front);

/// Where a script finds the coordinator, which the engine leaves here while its shards run.
pub(crate) struct Standby {
    pub coordinator: Box<Coordinator>,
    /// If not, `coordinator` is an empty stand-in.
    pub is_manned: bool,
    pub serve: ServeWhileBusy,
}

impl Site {
    /// Exchanges the coordinator with the one on standby: once before the shards run, and once after.
    #[inline]
    pub fn swap_standby(&mut self, coordinator: &mut Box<Coordinator>) {
        if let Some(standby) = &mut self.standby {
            std::mem::swap(&mut standby.coordinator, coordinator);
            standby.is_manned = !standby.is_manned;
        }
    }

    /// Lets clients hear that the server is busy, and lets them end that.
    pub fn serve_while_busy(&mut self) {
        self.notice_slow_scripts();
        if let Some(mut standby) = self.standby.take_if(|standby| standby.is_manned) {
            standby.coordinator.refuse_stuck_reads(self);
            standby.coordinator.resume(self);
            (standby.serve)(self.core, &mut BusyFront { coordinator: &mut standby.coordinator, site: self });
            self.standby = Some(standby);
        }
    }
}

struct BusyFront<'a> {
    coordinator: &'a mut Coordinator,
    site: &'a mut Site,
}

impl Front for BusyFront<'_> {
    fn handle_connect(&mut self, peer: Peer) -> ConnectionId {
        self.coordinator.connect(self.site, peer)
    }

    fn handle_certificate(&mut self, connection: ConnectionId, names: &[Vec<u8>]) {
        self.coordinator.log_in_by_certificate(self.site, connection, names);
    }

    fn handle_input(&mut self, connection: ConnectionId, bytes: &[u8]) {
        self.coordinator.receive(self.site, connection, bytes);
    }

    fn handle_end_of_input(&mut self, connection: ConnectionId) {
        self.coordinator.end_input(self.site, connection);
    }

    fn handle_written(&mut self, connection: ConnectionId, buffer: BufferChain) {
        self.coordinator.written(connection, buffer);
    }

    fn handle_close(&mut self, connection: ConnectionId) {
        self.coordinator.close(self.site, connection);
    }

    fn wants_input(&self, connection: ConnectionId) -> bool {
        self.coordinator.wants_input(connection)
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.coordinator.poll_output(self.site)
    }
}

impl Front for Engine {
    fn handle_connect(&mut self, peer: Peer) -> ConnectionId {
        Engine::handle_connect(self, peer)
    }

    fn handle_certificate(&mut self, connection: ConnectionId, names: &[Vec<u8>]) {
        Engine::handle_certificate(self, connection, names);
    }

    #[inline]
    fn handle_input(&mut self, connection: ConnectionId, bytes: &[u8]) {
        Engine::handle_input(self, connection, bytes);
    }

    fn handle_end_of_input(&mut self, connection: ConnectionId) {
        Engine::handle_end_of_input(self, connection);
    }

    #[inline]
    fn handle_written(&mut self, connection: ConnectionId, buffer: BufferChain) {
        Engine::handle_written(self, connection, buffer);
    }

    fn handle_close(&mut self, connection: ConnectionId) {
        Engine::handle_close(self, connection);
    }

    #[inline]
    fn wants_input(&self, connection: ConnectionId) -> bool {
        Engine::wants_input(self, connection)
    }

    #[inline]
    fn poll_output(&mut self) -> Option<Output> {
        Engine::poll_output(self)
    }
}
