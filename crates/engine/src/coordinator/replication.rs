//! A coordinator's part in replication: the links of replicas, the primary's commands, and changes of role.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hawker_commands::{CommandError, CommandResult, Flags, Row};
use hawker_resp::{Args, Protocol, Reply};

use super::barrier::AfterBarrier;
use super::connection::{Connection, State};
use super::multi::RunFlags;
use super::replies::Sort;
use super::{ConnectionId, Coordinator};
use crate::Restrictions;
use crate::message::{ClientId, Letter, OpFlags, Task};
use crate::replication::{Closing, Event, Introduction, Link, Order, Standing};
use crate::site::Site;
use crate::store::Requester;
use crate::survey::Report;

/// What one connection has to do with replication.
#[derive(Default)]
pub(super) struct Ties {
    pub introduction: Introduction,
    /// It is a replica's.
    pub link: Option<Arc<Link>>,
    /// It is in WAIT or WAITAOF.
    pub waits_as: Option<Requester>,
}

/// The connection, with no socket, that runs the primary's commands.
#[derive(Default)]
pub(super) struct Follower {
    id: Option<ConnectionId>,
    pub is_applying: bool,
}

impl Connection {
    #[inline]
    pub(super) fn link(&self) -> Option<&Arc<Link>> {
        self.ties.as_ref()?.link.as_ref()
    }

    pub(super) fn awaits_replicas(&self) -> bool {
        self.ties.as_ref().is_some_and(|ties| ties.waits_as.is_some())
    }

    pub(super) fn is_follower(&self) -> bool {
        self.is_replaying() && !self.op_flags.contains(OpFlags::SKIPS_FILE)
    }

    /// On a replica, refuses a command about data by naming the primary.
    pub(super) fn redirect_to_primary(&self, site: &mut Site, row: &Row, args: Args) -> CommandResult {
        let reads = if self.details.reads_from_replica { Flags::empty() } else { Flags::READONLY };
        let is_about_data = self.flags_of(site, row, args).any.intersects(Flags::WRITE | reads);
        let primary = site.config.replicaof.as_ref().filter(|_| is_about_data);
        primary
            .map_or(Ok(()), |primary| Err(CommandError::Redirect(format!("{}:{}", primary.host, primary.port).into())))
    }

    /// Has the store answer its WAIT now, and tells whether it was in one.
    pub(super) fn stop_awaiting_replicas(&mut self, site: &mut Site, with_error: bool) -> bool {
        let requester = self.ties.as_mut().and_then(|ties| ties.waits_as.take());
        requester.inspect(|&requester| site.tell_store(Event::EndWait { requester, with_error })).is_some()
    }

    /// Tells the store that the connection is closing.
    pub(super) fn cut_ties(&mut self, site: &mut Site) {
        self.stop_awaiting_replicas(site, false);
        if self.link().is_some_and(|link| !link.is_closed.swap(true, Relaxed)) {
            site.tell_store(Event::LinkClosed);
        }
    }
}

/// The restrictions that [`admit`] looks at.
pub(super) const REFUSALS: Restrictions = hawker_commands::flags!(Restrictions: READ_ONLY | STALE | FEW_REPLICAS);

pub(super) fn admit(site: &Site, flags: RunFlags) -> CommandResult {
    if flags.any.contains(Flags::WRITE) {
        site.admit_write()?;
    }
    let is_refused = site.restrictions.contains(Restrictions::STALE) && !flags.all.contains(Flags::STALE);
    if is_refused { Err(CommandError::PrimaryDown) } else { Ok(()) }
}

impl Coordinator {
    pub(super) fn obey(&mut self, site: &mut Site, order: Order) {
        match order {
            Order::Stand(standing) => self.stand(site, standing),
            Order::Switch(standing) => {
                let is_demoted = standing.primary.is_some() && !site.is_replica();
                site.round.task_all(|| Task::Feed(standing.is_feeding));
                self.stand(site, standing);
                if is_demoted {
                    self.by_client
                        .values()
                        .copied()
                        .collect::<Vec<_>>()
                        .into_iter()
                        .for_each(|id| self.dismiss(site, id));
                }
                if site.standing.is_failing_over {
                    // The replica that takes over must get all of every write that was admitted.
                    return self.begin_barrier(AfterBarrier::Switch);
                }
                site.round.post(site.core, Letter::Switched);
                site.round.mark();
            }
            Order::Answer(requester, answer) => self.take_report(site, requester.0, Report::Replication(answer)),
            Order::Feed(link, bytes) => {
                if let Some(&id) = self.by_client.get(&link.client) {
                    self.connection(id).replies.append(&bytes, Sort::Push);
                    self.list(id);
                }
            }
            Order::Close(link, closing) => self.close_link(site, &link, closing),
            Order::Meet(peer) => {
                let (id, client) = (self.follower_id(site), ClientId(site.host.next_client_id()));
                let connection = self.connection(id);
                (connection.client, connection.active_ns) = (client, site.time.monotonic_ns);
                (connection.details.peer, connection.details.created_ns) = (peer, site.time.monotonic_ns);
            }
            Order::Apply(db, commands) => {
                let id = self.follower_id(site);
                site.stats.counters.total_net_repl_input_bytes += commands.len() as u64;
                let connection = self.connection(id);
                (connection.db, connection.active_ns) = (db, site.time.monotonic_ns);
                connection.input.extend_from_slice(&commands);
                self.follower.is_applying = true;
                self.runnable.push(id);
            }
        }
    }

    fn stand(&mut self, site: &mut Site, standing: Standing) {
        if site.config.replicaof != standing.primary {
            Arc::make_mut(&mut site.config).replicaof = standing.primary.clone();
        }
        site.standing = standing;
        site.apply_standing();
        self.apply_pause(site);
    }

    /// Releases a blocked client of a server that has become a replica, and closes it, so that it looks for the primary.
    fn dismiss(&mut self, site: &mut Site, id: ConnectionId) {
        let mut reply = Vec::new();
        Reply::new(&mut reply, Protocol::Resp2).error(CommandError::Demoted);
        if self.end_wait(id, &reply) {
            site.stats.record_error(&CommandError::Demoted);
            self.stop(site, id, State::Closing);
        }
    }

    /// A command that was sent before the server became a replica may begin to wait after that.
    pub(super) fn review_wait_on_replica(&mut self, site: &mut Site, id: ConnectionId) {
        let writes = |connection: &Connection| {
            connection.wait.as_ref().is_some_and(|wait| site.table[wait.command].flags.contains(Flags::WRITE))
        };
        if site.restrictions.contains(Restrictions::READ_ONLY) && writes(self.connection(id)) {
            self.dismiss(site, id);
        }
    }

    fn close_link(&mut self, site: &mut Site, link: &Link, closing: Closing) {
        let Some(&id) = self.by_client.get(&link.client) else { return };
        let silence_ns = site.time.monotonic_ns.saturating_sub(self.connection(id).active_ns);
        match closing {
            Closing::IfSilentFor(timeout) if u128::from(silence_ns) < timeout.as_nanos() => {}
            Closing::WhenWritten => self.stop(site, id, State::Closing),
            _ => {
                site.stats.counters.client_output_buffer_limit_disconnections +=
                    u64::from(closing == Closing::OverLimit);
                self.stop(site, id, State::Aborting);
            }
        }
    }

    fn follower_id(&mut self, site: &Site) -> ConnectionId {
        if self.follower.id.is_none() {
            self.follower.id = Some(self.connect_replayer(site, OpFlags::SKIPS_REPLICAS));
        }
        self.follower.id.expect("it was just made")
    }

    /// The connection that stands for the link to the primary in CLIENT LIST, if that is up and shown by this core.
    pub(super) fn link_to_primary(&self, site: &Site) -> Option<&Connection> {
        self.follower.id.filter(|_| site.standing.is_link_up).map(|id| &self.connections[id.0 as usize])
    }

    /// Call it only while no reply waits for the log.
    pub(super) fn report_applied(&mut self, site: &mut Site) {
        let is_done = self.follower.id.is_some_and(|id| self.connections[id.0 as usize].has_run_all());
        if is_done && std::mem::take(&mut self.follower.is_applying) {
            site.tell_store(Event::Applied);
        }
    }
}
