//! Waiting until the writes that a core has admitted are wholly done, for a pause, a failover or a shutdown.
//!
//! A ticket is not enough to wait for, since some writes go on at later ones: the blocked moves that a push has fed, the
//! stages of an EXEC that has server commands in it, and MIGRATE.

use hawker_commands::Flags;

use super::connection::{Connection, Pause};
use super::{ConnectionId, Coordinator};
use crate::message::{Letter, ReplyTo};
use crate::site::Site;
use crate::survey::Report;

pub(super) enum AfterBarrier {
    Report(ReplyTo),
    /// Tell the store, by a round's number, that a change of role holds.
    Switch,
    /// Tell the store that the clients have been answered.
    Drain,
}

pub(super) struct Barrier {
    /// The connections that may still have such a write.
    connections: Vec<ConnectionId>,
    then: AfterBarrier,
}

impl Connection {
    fn may_be_writing(&self, site: &Site) -> bool {
        // The client that asked for the barrier waits in a survey too.
        let is_writing_survey = |command| site.table[command].flags.contains(Flags::WRITE);
        (self.in_flight > 0 && self.survey.as_ref().is_none_or(|survey| is_writing_survey(survey.command)))
            || self.agenda.iter().any(|item| item.may_write(site))
    }
}

impl Coordinator {
    /// The caller has seen to it that no new write is admitted.
    pub(super) fn begin_barrier(&mut self, then: AfterBarrier) {
        let clients = self.connections.iter().filter(|(_, connection)| !connection.is_replaying());
        self.barriers.push(Barrier { connections: clients.map(|(_, connection)| connection.id).collect(), then });
    }

    /// Call it before connections resume, so that one that has had all its answers is seen before it sends more.
    #[inline]
    pub fn review_barriers(&mut self, site: &mut Site) {
        if !self.barriers.is_empty() {
            self.pass_barriers(site);
        }
    }

    #[cold]
    fn pass_barriers(&mut self, site: &mut Site) {
        for barrier in &mut self.barriers {
            // Only the first that still writes is looked at, so that a review costs little however many there are.
            while let Some(id) = barrier.connections.last() {
                let connection = self.connections.get_mut(id.0 as usize);
                let Some(connection) = connection.filter(|connection| connection.may_be_writing(site)) else {
                    barrier.connections.pop();
                    continue;
                };
                if connection.in_flight > 0 {
                    // A client that keeps reading might never have nothing in flight.
                    connection.pause = Pause::InFlight(0);
                }
                break;
            }
        }
        if site.gauges.deferred_moves.total() > 0 {
            return;
        }
        for barrier in self.barriers.extract_if(.., |barrier| barrier.connections.is_empty()).collect::<Vec<_>>() {
            match barrier.then {
                AfterBarrier::Report(asker) => site.outbox.parcel(asker.core).reports.push((asker, Report::Done)),
                AfterBarrier::Switch => {
                    site.round.post(site.core, Letter::Switched);
                    site.round.mark();
                }
                AfterBarrier::Drain => self.errands.drains += 1,
            }
        }
    }
}
