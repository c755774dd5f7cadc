//! Waiting until the writes that a core has admitted are wholly done, for a pause, a failover or a shutdown.
//!
//! A ticket is not enough to wait for, since some writes go on at later ones: the blocked moves that a push has fed, the
//! stages of an EXEC that has server commands in it, and MIGRATE.

use hawker_commands::{CommandTable, Flags};

use super::connection::Connection;
use super::connection::input::Pause;
use super::connections::Connections;
use crate::base::ids::{ConnectionId, ReplyTo};
use crate::protocol::event::CoreEvent;
use crate::protocol::query_result::QueryResult;
use crate::state::core_state::CoreState;

pub(crate) enum AfterBarrier {
    Answer(ReplyTo),
    /// Tell the store, by a round's number, that a change of role holds.
    Switch,
    /// Tell the store that the clients have been answered.
    Drain,
}

struct Barrier {
    /// The connections that may still have such a write.
    connections: Vec<ConnectionId>,
    then: AfterBarrier,
}

#[derive(Default)]
pub(crate) struct Barriers {
    open: Vec<Barrier>,
    /// How many of the kind [`AfterBarrier::Drain`] have been passed, of which the store is yet to hear.
    pub passed_drains: usize,
}

fn may_be_writing(connection: &Connection, table: &CommandTable) -> bool {
    // The client that asked for the barrier has a pending call too.
    let is_write = |command| table[command].flags.contains(Flags::WRITE);
    (connection.in_flight.count > 0 && connection.pending_call.is_none_or(is_write))
        || connection.multi.plan.iter().any(|stage| stage.may_write(table))
}

impl Barriers {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// The caller has seen to it that no new write is admitted.
    pub fn begin(&mut self, connections: &Connections, then: AfterBarrier) {
        let clients = connections.all().filter(|connection| !connection.is_replaying());
        self.open.push(Barrier { connections: clients.map(|connection| connection.id).collect(), then });
    }

    /// Call it before connections resume, so that one that has had all its answers is seen before it sends more.
    #[cold]
    pub fn review(&mut self, connections: &mut Connections, core: &mut CoreState) {
        for barrier in &mut self.open {
            // Only the first that still writes is looked at, so that a review costs little however many there are.
            while let Some(&id) = barrier.connections.last() {
                let connection = connections.get_mut(id);
                let Some(connection) = connection.filter(|connection| may_be_writing(connection, core.table)) else {
                    barrier.connections.pop();
                    continue;
                };
                if connection.in_flight.count > 0 {
                    // A client that keeps reading might never have nothing in flight.
                    connection.input.pause = Pause::InFlight(0);
                }
                break;
            }
        }
        if core.gauges.deferred_moves.total() > 0 {
            return;
        }
        for barrier in self.open.extract_if(.., |barrier| barrier.connections.is_empty()).collect::<Vec<_>>() {
            match barrier.then {
                AfterBarrier::Answer(asker) => core.outbox.send_result(asker, QueryResult::Done),
                AfterBarrier::Switch => confirm_switch(core),
                AfterBarrier::Drain => self.passed_drains += 1,
            }
        }
    }
}

/// Has the store told, with this round's number, that the core's new role holds.
pub(crate) fn confirm_switch(core: &mut CoreState) {
    core.round.post(core.id, CoreEvent::Switched);
}
