//! Doing what the store asks.

use super::barrier::AfterBarrier;
use super::connection::{Connection, ReplyMode};
use super::{ConnectionId, Coordinator};
use crate::message::{ClientId, OpFlags, Task};
use crate::site::Site;
use crate::store::{Notice, ToStore};
use crate::survey::Report;
use crate::{Peer, Restrictions};

/// What the store is waiting to hear.
#[derive(Default)]
pub(super) struct Errands {
    /// The connection, with no socket, that runs the commands of a log.
    replayer: Option<ConnectionId>,
    replays: usize,
    pub drains: usize,
}

impl Connection {
    /// Whether its commands come from a log or a primary. They have been allowed once already, and nothing may refuse them now.
    #[inline]
    pub(super) fn is_replaying(&self) -> bool {
        self.op_flags.contains(OpFlags::REPLAYED)
    }

    pub(super) fn has_run_all(&self) -> bool {
        self.input.is_empty() && self.in_flight == 0 && self.agenda.is_empty()
    }
}

impl Coordinator {
    pub fn take_notice(&mut self, site: &mut Site, notice: Notice) {
        match notice {
            Notice::Restrict(restrictions, is_set) => self.restrict(site, restrictions, is_set),
            Notice::DiskFailure(reason) => {
                self.restrict(site, Restrictions::DISK_FAILED, reason.is_some());
                site.disk_failure = reason;
            }
            Notice::Drain => self.begin_barrier(AfterBarrier::Drain),
            Notice::Snapshot(order) => {
                site.round.task_all(|| Task::Snapshot(order.clone()));
                site.round.mark();
            }
            Notice::StopLogging => site.round.task_all(|| Task::StopLogging),
            Notice::Load(chunk) => {
                site.round.next_ticket();
                site.round.add_task(site.core, Task::Load(Box::new(chunk)));
            }
            Notice::Replay(commands) => {
                let id = self.replayer(site);
                self.connection(id).input.extend_from_slice(&commands);
                self.errands.replays += 1;
                self.runnable.push(id);
            }
            Notice::Answer(requester, answer) => self.take_report(site, requester.0, Report::Stored(answer)),
            Notice::Migrated(requester, delivery) => self.take_report(site, requester.0, Report::Migrated(delivery)),
            Notice::Replication(order) => self.obey(site, order),
        }
    }

    #[inline]
    pub fn has_errands(&self) -> bool {
        self.errands.replays + self.errands.drains > 0 || self.follower.is_applying
    }

    /// Tells the store what is done. Call it only while no reply waits for the log.
    pub fn report_errands(&mut self, site: &mut Site) {
        self.report_applied(site);
        let Errands { replayer, replays, drains } = &mut self.errands;
        // The client that asked the store for this waits in a survey.
        let is_answered = |connection: &Connection| {
            connection.survey.is_some() || (connection.in_flight == 0 && connection.agenda.is_empty())
        };
        let is_replayed = replayer.is_some_and(|id| self.connections[id.0 as usize].has_run_all());
        let is_drained = *drains > 0 && self.connections.iter().all(|(_, connection)| is_answered(connection));
        for (count, _) in [(replays, is_replayed), (drains, is_drained)].into_iter().filter(|(_, is_done)| *is_done) {
            (0..std::mem::take(count)).for_each(|_| site.host.store(ToStore::Done(Ok(()))));
        }
    }

    fn replayer(&mut self, site: &Site) -> ConnectionId {
        if self.errands.replayer.is_none() {
            self.errands.replayer = Some(self.connect_replayer(site, OpFlags::SKIPS_FILE | OpFlags::SKIPS_REPLICAS));
        }
        self.errands.replayer.expect("it was just made")
    }

    /// Makes a connection with no socket, whose commands have been allowed once already.
    pub(super) fn connect_replayer(&mut self, site: &Site, flags: OpFlags) -> ConnectionId {
        let id = ConnectionId(self.connections.vacant_key() as u32);
        let mut connection = Connection::new(id, ClientId::default(), Peer::default(), site.time.monotonic_ns);
        (connection.op_flags, connection.reply_mode) = (OpFlags::REPLAYED | flags, ReplyMode::Off);
        connection.refresh();
        self.connections.insert(connection);
        id
    }
}
