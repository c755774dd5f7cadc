//! Moving a connection to the core whose shard has most of its keys.
//!
//! It moves between two requests, with its socket, in a numbered round. A query that is numbered while the connection is
//! on its way misses it. The cores' balances of departures and arrivals then do not add up, and the query is put again.

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;

use super::connection::in_flight::AFFINITY_MAX;
use super::connection::input::Pause;
use super::connection::{Connection, ConnectionKind, ReplyMode, State};
use super::connections::Connections;
use super::logins::review_login;
use crate::base::ids::{ConnectionId, CoreId};
use crate::state::core_state::CoreState;

/// In periods of placement, how long a connection stays after a move.
const REST_PERIODS: u64 = 4;

/// What the driver needs to go on with a connection on another core.
pub type Socket = Box<dyn Any + Send>;

struct Parcel {
    connection: Connection,
    is_client: bool,
    socket: Socket,
    left_ns: u64,
}

#[derive(Default)]
pub(crate) struct ConnectionMoves {
    /// Those whose sockets the driver has yet to be asked for, and those whose sockets it has yet to be given.
    departures: Vec<ConnectionId>,
    arrivals: Vec<(ConnectionId, Socket)>,
    /// How many more have left than have come.
    pub balance: i64,
}

/// Whether nothing but its own requests and replies ties a connection to its core.
fn is_free(connection: &Connection) -> bool {
    let Connection { multi, details, .. } = connection;
    (connection.kind, connection.state, connection.reply_mode) == (ConnectionKind::Client, State::Open, ReplyMode::On)
        && (multi.queue.is_none() && multi.watching.is_none())
        && (connection.subscriptions.is_none() && connection.tracking.is_none() && connection.replica.is_none())
        && !(details.is_monitor || details.is_pinned || connection.abandoned_slot.is_some())
}

/// A busy core takes no more than its share and a half, since its clients' sockets cost more than their commands.
fn has_room(core: &CoreState, to: CoreId) -> bool {
    let (load, fair_share) =
        (&core.gauges.cores[to.index()], core.gauges.clients.load(Relaxed) / core.gauges.cores.len() as u64);
    !load.is_busy.load(Relaxed) || load.connections.load(Relaxed) <= fair_share * 3 / 2 + 1
}

impl ConnectionMoves {
    /// Call it before a connection's requests run. Tells whether they have to wait for a move.
    #[inline]
    pub fn holds_up(&mut self, connection: &mut Connection, core: &CoreState) -> bool {
        connection.in_flight.affinity >= core.limits.bounds.connection_affinity
            && connection.in_flight.favourite != core.id.own_shard()
            && self.begin(connection, core)
    }

    fn begin(&mut self, connection: &mut Connection, core: &CoreState) -> bool {
        let (to, rest_ns) =
            (CoreId::owner_of(connection.in_flight.favourite), REST_PERIODS * core.limits.bounds.placement_period_ns);
        let may_move = core.config.move_connections
            && core.time.monotonic_ns >= connection.details.moved_ns + rest_ns
            && core.busy().is_none()
            && is_free(connection)
            && has_room(core, to);
        if may_move && connection.in_flight.count == 0 {
            (connection.moving_to, connection.details.moved_ns) = (Some(to), core.time.monotonic_ns);
            core.gauges.cores[to.index()].connections.fetch_add(1, Relaxed);
            self.departures.push(connection.id);
        } else if may_move {
            connection.input.pause = Pause::InFlight(0);
        }
        may_move
    }

    pub fn has_work(&self) -> bool {
        !(self.departures.is_empty() && self.arrivals.is_empty())
    }

    pub fn poll_departure(&mut self, connections: &mut Connections) -> Option<ConnectionId> {
        let is_leaving = |connection: &mut Connection| connection.moving_to.is_some() && connection.state < State::Gone;
        std::iter::from_fn(|| self.departures.pop()).find(|&id| connections.get_mut(id).is_some_and(is_leaving))
    }

    pub fn depart(&mut self, connections: &mut Connections, core: &mut CoreState, id: ConnectionId, socket: Socket) {
        let to = connections[id].moving_to.expect("it has asked to move");
        // Another core may have been told meanwhile where it is.
        let to = if connections[id].details.is_pinned { core.id } else { to };
        let (mut connection, is_client) = connections.take_out(id);
        connection.output.drop_budget();
        let left_ns = core.time.monotonic_ns;
        core.round.send_connection(to, Box::new(Parcel { connection, is_client, socket, left_ns }));
        core.stats.counters.connection_moves += 1;
        connections.report_count(core);
        self.balance += 1;
    }

    pub fn arrive(&mut self, connections: &mut Connections, core: &mut CoreState, parcel: Box<dyn Any + Send>) {
        let Parcel { connection, is_client, socket, left_ns } =
            *parcel.downcast().expect("only connections are sent so");
        // This core may have read the clock before the requests were sent, and their timeouts must not end early.
        core.time.monotonic_ns = core.time.monotonic_ns.max(left_ns);
        let id = connections.put_in(connection, is_client);
        if is_client {
            review_login(connections, core, id, false);
        }
        connections.report_count(core);
        self.arrivals.push((id, socket));
        self.balance -= 1;
    }

    pub fn poll_arrival(&mut self, connections: &mut Connections) -> Option<(ConnectionId, Socket)> {
        let (id, socket) = self.arrivals.pop()?;
        connections[id].moving_to = None;
        connections.make_runnable(id);
        connections.list(id);
        Some((id, socket))
    }
}

/// How full a core's thread is, as long as other CPUs have time. Otherwise it counts as light, since moving would not help.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    Light,
    Busy,
    Overloaded,
}

/// An overloaded core with too many connections has some go to those with the fewest, with their next requests.
pub(crate) fn note_load(connections: &mut Connections, core: &CoreState, load: Load) {
    core.gauges.cores[core.id.index()].is_busy.store(load != Load::Light, Relaxed);
    connections.report_count(core);
    if load != Load::Overloaded || has_room(core, core.id) {
        return;
    }
    let own = connections.clients().len();
    let has_time = |&other: &usize| other != core.id.index() && !core.gauges.cores[other].is_busy.load(Relaxed);
    let others = (0..core.gauges.cores.len()).filter(has_time);
    let mut others: Vec<_> = others.map(|other| (core.gauges.cores[other].connections.load(Relaxed), other)).collect();
    let mut ids = connections.client_ids(is_free);
    // Only those in use lighten the load.
    ids.sort_by_key(|&id| !connections[id].active_ns);
    for (&id, left) in ids.iter().take(own.div_ceil(8)).zip((0..own as u64).rev()) {
        let Some((theirs, other)) = others.iter_mut().min().filter(|(theirs, _)| *theirs < left) else { return };
        let in_flight = &mut connections[id].in_flight;
        (in_flight.favourite, in_flight.affinity) = (CoreId(*other as u16).own_shard(), AFFINITY_MAX);
        *theirs += 1;
    }
}
