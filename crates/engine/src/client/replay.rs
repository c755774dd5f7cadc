//! The two connections without a socket, which run the commands of a log and those of a primary.
//!
//! A primary's stream comes in pieces, which are dealt to the cores. A core routes its next piece into a round that it
//! holds back until the core before it has sent all of its own piece. The pieces thus get their tickets in order.

use std::collections::VecDeque;

use bytes::BytesMut;

use super::connection::{Connection, ConnectionKind};
use super::connections::Connections;
use crate::base::ids::{ClientId, ConnectionId, CoreId};
use crate::base::peer::Peer;
use crate::base::replication::{ReplicationEvent, StreamPiece};
use crate::base::store::ToStore;
use crate::protocol::event::CoreEvent;
use crate::protocol::round::Round;
use crate::state::core_state::CoreState;

#[derive(Default)]
pub(crate) struct Replay {
    log: Option<ConnectionId>,
    primary: Option<ConnectionId>,
    /// The pieces of the log, and those of the primary's stream, of which the store waits to hear.
    unconfirmed_log_pieces: usize,
    unconfirmed_stream_pieces: usize,
    /// Those of the stream that are yet to be begun, and the one that is not wholly sent.
    pieces: VecDeque<StreamPiece>,
    current: Option<Current>,
    pub has_turn: bool,
    spare_round: Option<Round>,
}

struct Current {
    next: Option<CoreId>,
    /// Until its turn: what has been routed of it, and the rest.
    held: Option<(Round, BytesMut)>,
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

    pub fn add_piece(&mut self, core: &mut CoreState, piece: StreamPiece) {
        core.stats.counters.total_net_repl_input_bytes += piece.commands.len() as u64;
        self.unconfirmed_stream_pieces += 1;
        self.has_turn |= piece.is_first;
        self.pieces.push_back(piece);
    }

    #[inline]
    pub fn has_pieces(&self) -> bool {
        self.unconfirmed_stream_pieces > 0
    }

    /// Passes the turn on if the current piece has been sent, and gives the connection its next piece. The caller then
    /// runs the connection once, and calls [`Replay::hold`].
    pub fn begin_piece(&mut self, connections: &mut Connections, core: &mut CoreState) -> Option<ConnectionId> {
        let id = connection_for(&mut self.primary, ConnectionKind::Primary, connections, core);
        let connection = &mut connections[id];
        if let Some(Current { next, held }) = &self.current {
            (held.is_none() && connection.input.buffer.is_empty() && connection.in_flight.lets_others_follow(core))
                .then_some(())?;
            next.inspect(|&next| core.round.post(next, CoreEvent::StreamTurn));
            self.current = None;
        }
        let StreamPiece { commands, db, next, .. } = self.pieces.pop_front()?;
        (connection.db, connection.active_ns) = (db, core.time.monotonic_ns);
        connection.input.buffer.extend_from_slice(&commands);
        let held = (!std::mem::take(&mut self.has_turn)).then(|| {
            let empty = self.spare_round.take().unwrap_or_else(|| Round::new(core.placement.shard_count));
            (std::mem::replace(&mut core.round, empty), BytesMut::new())
        });
        self.current = Some(Current { next, held });
        Some(id)
    }

    /// Puts aside what the connection has just routed and what it has left, unless it is this core's turn.
    pub fn hold(&mut self, connection: &mut Connection, core: &mut CoreState) {
        if let Some((round, rest)) = self.current.as_mut().and_then(|current| current.held.as_mut()) {
            std::mem::swap(round, &mut core.round);
            *rest = std::mem::take(&mut connection.input.buffer);
        }
    }

    pub fn held_round(&mut self) -> Option<&mut Round> {
        self.current.as_mut()?.held.as_mut().map(|(round, _)| round)
    }

    #[inline]
    pub fn may_take_turn(&self) -> bool {
        self.has_turn && self.current.as_ref().is_some_and(|current| current.held.is_some())
    }

    /// Makes the held round the core's, which is empty.
    pub fn take_turn(&mut self, connections: &mut Connections, core: &mut CoreState) {
        let (round, rest) =
            self.current.as_mut().and_then(|current| current.held.take()).expect("it may take its turn");
        let id = self.primary.expect("it has run a piece");
        (self.has_turn, self.spare_round) = (false, Some(std::mem::replace(&mut core.round, round)));
        connections[id].input.buffer = rest;
        connections.make_runnable(id);
    }

    /// The connection that stands for the link to the primary in CLIENT LIST, if that is up and shown by this core.
    pub fn link_to_primary<'c>(&self, connections: &'c Connections, core: &CoreState) -> Option<&'c Connection> {
        self.primary.filter(|_| core.role.is_link_up && core.id == CoreId(0)).map(|id| &connections[id])
    }

    #[inline]
    pub fn is_awaited(&self) -> bool {
        self.unconfirmed_log_pieces > 0 || self.has_pieces()
    }

    /// Tells the store what has run. Call it only while no reply waits for the log.
    pub fn confirm(&mut self, connections: &Connections, core: &mut CoreState) {
        // The store sends no more until it is told, which slows it to the pace of the spill file.
        if self.is_awaited() && core.gauges.is_waiting_for_disk() {
            core.awaits_spilling = true;
            return;
        }
        let has_run_all = |id: Option<ConnectionId>| id.is_some_and(|id| connections[id].has_run_all());
        if has_run_all(self.primary) && self.pieces.is_empty() && self.current.is_none() {
            (0..std::mem::take(&mut self.unconfirmed_stream_pieces))
                .for_each(|_| core.tell_store(ReplicationEvent::Applied));
        }
        if has_run_all(self.log) {
            (0..std::mem::take(&mut self.unconfirmed_log_pieces)).for_each(|_| core.host.store(ToStore::Done(Ok(()))));
        }
    }
}
