//! A core's connections: reading their commands, sending them to the shards, and putting the replies in order.

mod barrier;
mod blocked;
mod busy;
mod call;
mod commands;
mod connection;
mod dispatch;
mod idle;
mod input;
mod letters;
mod listing;
mod login;
mod memory;
mod migrate;
mod monitor;
mod multi;
mod notices;
mod output;
mod output_limits;
mod patrol;
mod pause;
mod pubsub;
mod rates;
mod replication;
mod replies;
mod restricted;
mod route;
mod slow_log;
mod tracking;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use barrier::Barrier;
use bytes::BytesMut;
pub use commands::command_table;
pub(crate) use commands::{ClientCounts, answer_cluster, wait_in_script, write_local_info};
use connection::{Connection, Pause, State};
use hawker_commands::CommandError;
pub(crate) use listing::ClientFilter;
use memory::{Pass, Shortage};
use notices::Errands;
pub use output::{AfterOutput, Output};
use patrol::Patrol;
use pause::ClientPause;
pub(crate) use pause::PauseScope;
use rates::Rates;
use replication::Follower;
use replies::Sort;
use slab::Slab;
pub(crate) use slow_log::SlowEntry;
use slow_log::SlowLog;
use tracking::Trackers;

use crate::audience::ByName;
use crate::key::{Map, Set};
use crate::message::{ClientId, ReplyTo};
use crate::site::Site;
use crate::{Peer, Restrictions};

/// How often a core looks at a shared gauge for which it waits.
const GAUGE_POLL_NS: u64 = 1_000_000;

/// A connection's number on its core. It is used again after the connection is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u32);

#[derive(Default)]
pub(crate) struct Coordinator {
    connections: Slab<Connection>,
    /// The connections whose socket is not yet gone.
    by_client: Map<ClientId, ConnectionId>,
    /// Connections whose pause is over.
    runnable: Vec<ConnectionId>,
    /// Connections that may have output.
    listed: Vec<ConnectionId>,
    timeouts: BTreeSet<(u64, ConnectionId)>,
    /// When to look for clients that have been idle for longer than `timeout`.
    idle_check_ns: Option<u64>,
    subscribers: ByName<Set<ConnectionId>>,
    trackers: Trackers,
    errands: Errands,
    barriers: Vec<Barrier>,
    follower: Follower,
    shortage: Shortage,
    pass: Pass,
    patrol: Patrol,
    rates: Rates,
    client_pause: ClientPause,
    slow_log: SlowLog,
    monitors: Set<ConnectionId>,
    /// Connections that await an answer, other than a blocked command's.
    busy: usize,
    /// A buffer in which replies are built.
    scratch: Vec<u8>,
}

impl Coordinator {
    pub fn connect(&mut self, site: &mut Site, peer: Peer) -> ConnectionId {
        let (id, client) = (ConnectionId(self.connections.vacant_key() as u32), ClientId(site.host.next_client_id()));
        self.connections.insert(Connection::new(id, client, peer, site.time.monotonic_ns));
        self.by_client.insert(client, id);
        if site.gauges.clients.fetch_add(1, Relaxed) < site.config.maxclients as u64 {
            site.stats.counters.total_connections_received += 1;
            self.greet(site, id);
        } else {
            site.stats.counters.rejected_connections += 1;
            self.append(id, Sort::Reply, |reply| reply.error(CommandError::TooManyClients));
            self.stop(site, id, State::Closing);
        }
        self.plan_idle_check(site);
        id
    }

    pub fn close(&mut self, site: &mut Site, id: ConnectionId) {
        self.stop(site, id, State::Gone);
        self.runnable.push(id);
    }

    /// Sets or lifts restrictions on this core, and lets the suspended connections try again.
    pub fn restrict(&mut self, site: &mut Site, restrictions: Restrictions, is_set: bool) {
        site.restrictions.set(restrictions, is_set);
        self.wake_suspended();
    }

    fn wake_suspended(&mut self) {
        let suspended = self.connections.iter().filter(|(_, connection)| connection.pause == Pause::Suspended);
        self.runnable.extend(suspended.map(|(_, connection)| connection.id));
    }

    /// Does what has become due.
    pub fn keep_time(&mut self, site: &mut Site) {
        self.end_due_waits(site);
        self.close_idle_clients(site);
        self.end_due_pause(site);
        if site.restrictions.contains(Restrictions::LETTERS_BEHIND) {
            self.review_letters(site);
        }
        site.stats.counters.eventloop_cycles += 1;
        if self.patrol.due_ns().is_some_and(|due_ns| due_ns <= site.time.monotonic_ns) {
            self.patrol(site);
        }
    }

    pub fn next_deadline_ns(&self, site: &Site) -> Option<u64> {
        let awaits_gauge = !self.barriers.is_empty() || site.restrictions.contains(Restrictions::LETTERS_BEHIND);
        self.next_timeout_ns()
            .into_iter()
            .chain(self.patrol.due_ns())
            .chain(self.client_pause.next_end_ns())
            .chain(self.idle_check_ns)
            .chain(awaits_gauge.then(|| site.time.monotonic_ns + GAUGE_POLL_NS))
            .min()
    }

    /// The shard has work, which the next patrol is to count.
    #[inline]
    pub fn stir(&mut self) {
        self.patrol.is_wanted = true;
    }

    pub fn awaits_answers(&self) -> bool {
        self.busy > 0
    }

    pub fn holdings(&self) -> [(&'static str, bool); 5] {
        [
            (
                "connections",
                self.connections.iter().any(|(_, connection)| !connection.is_replaying()) || !self.by_client.is_empty(),
            ),
            ("answers", self.busy > 0),
            ("timers", !self.timeouts.is_empty()),
            ("subscribers", !self.subscribers.is_empty()),
            ("tracked keys", !self.trackers.is_empty()),
        ]
    }

    /// Takes a shard's reply.
    #[inline]
    pub fn answer(&mut self, reply_to: ReplyTo, reply: &[u8]) {
        let connection = self.connection(reply_to.connection);
        if connection.is_blocked_in(reply_to.slot) {
            self.finish_wait(reply_to.connection, reply);
        } else if connection.forsaken.take_if(|slot| *slot == reply_to.slot).is_some() {
            self.runnable.push(reply_to.connection);
        } else {
            connection.replies.fill(reply_to.slot, reply, Sort::Reply);
            self.count_answer(reply_to.connection);
        }
    }

    /// Goes on with the connections whose pause is over.
    pub fn resume(&mut self, site: &mut Site) {
        while let Some(id) = self.runnable.pop() {
            if !self.connections.contains(id.0 as usize) {
                continue;
            }
            self.run_agenda(site, id);
            self.run_buffered(site, id);
            let connection = self.connection(id);
            if connection.state == State::Gone
                && connection.in_flight == 0
                && connection.agenda.is_empty()
                && connection.wait.is_none()
                && connection.forsaken.is_none()
            {
                // The end of an EXEC may have subscribed it again.
                self.stop(site, id, State::Gone);
                self.connections.remove(id.0 as usize);
            }
        }
    }

    #[inline]
    fn connection(&mut self, id: ConnectionId) -> &mut Connection {
        &mut self.connections[id.0 as usize]
    }

    #[inline]
    fn count_answer(&mut self, id: ConnectionId) {
        let connection = &mut self.connections[id.0 as usize];
        connection.in_flight -= 1;
        if connection.in_flight == 0 {
            (connection.publishing_lane, connection.in_flight_bytes) = (None, 0);
            self.busy -= 1;
        }
        if connection.pause == Pause::InFlight(connection.in_flight) {
            self.runnable.push(id);
        }
        self.list(id);
    }

    /// Keeps `busy` right across something that may send commands.
    #[inline]
    fn sending<R>(&mut self, id: ConnectionId, send: impl FnOnce(&mut Coordinator) -> R) -> R {
        let was_busy = self.connection(id).in_flight > 0;
        let result = send(self);
        self.busy += usize::from(!was_busy && self.connection(id).in_flight > 0);
        result
    }

    /// Runs no more of a connection's commands, and takes it out of everything that it waits for or listens to.
    fn stop(&mut self, site: &mut Site, id: ConnectionId, state: State) {
        let connection = self.connection(id);
        debug_assert!(!connection.is_replaying(), "a replay is no client, and nothing stops it");
        connection.state = connection.state.max(state);
        connection.input = BytesMut::new();
        if state >= State::Aborting {
            connection.replies.discard();
            connection.set_muted(true);
        }
        connection.pause = Pause::InFlight(0);
        connection.queue = None;
        connection.unwatch();
        connection.cut_ties(site);
        let client = connection.client;
        if self.by_client.swap_remove(&client).is_some() {
            site.gauges.clients.fetch_sub(1, Relaxed);
        }
        self.stop_monitoring(site, id);
        self.end_wait(id, b"");
        self.unsubscribe_from_all(site, id);
        self.stop_tracking(site, id);
        self.list(id);
    }
}
