//! Letting clients in, and what becomes of them when their users change.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use hawker_acl::{Denial, Place, User, UserId};
use hawker_commands::{CommandError, CommandResult};

use super::blocked::end_wait_if_forbidden;
use super::connection::login::Login;
use super::connection::replies::ReplyKind;
use super::connection::{Connection, ConnectionKind, State};
use super::connections::Connections;
use super::listing;
use crate::base::ids::{ClientId, ConnectionId, ReplyTo};
use crate::base::peer::{Origin, Peer};
use crate::protocol::event::SubscriptionKind;
use crate::protocol::op::OpFlags;
use crate::state::core_state::CoreState;
use crate::state::observers::record_refusal;

/// Takes a new client, or turns it away for `maxclients` or protected mode.
pub(crate) fn accept(connections: &mut Connections, core: &mut CoreState, peer: Peer) -> ConnectionId {
    let is_protected = core.config.protected_mode && core.acl.users.default_user().takes_any_password();
    let (client, is_shut_out) = (ClientId(core.host.next_client_id()), is_protected && peer.origin == Origin::Remote);
    let is_tls_port = |address: SocketAddr| address.port() == core.config.tls_port;
    let has_tls = core.is_in_cluster() && peer.local_address.parse().is_ok_and(is_tls_port);
    let has_ipv6 = core.is_in_cluster() && peer.local_address.starts_with('[');
    let id = connections.insert(client, ConnectionKind::Client, peer, core.time.monotonic_ns);
    connections[id].op_flags.set(OpFlags::HAS_TLS, has_tls);
    connections[id].op_flags.set(OpFlags::HAS_IPV6, has_ipv6);
    let refusal = if core.gauges.clients.fetch_add(1, Relaxed) < core.config.maxclients as u64 {
        core.stats.counters.total_connections_received += 1;
        connections[id].login = Login::initial(&core.acl.users);
        connections[id].refresh();
        is_shut_out.then_some(CommandError::ProtectedMode)
    } else {
        Some(CommandError::TooManyClients)
    };
    if let Some(error) = refusal {
        core.stats.counters.rejected_connections += 1;
        connections.append(id, ReplyKind::Reply, |reply| reply.error(error));
        connections.stop(core, id, State::Closing);
    }
    id
}

pub(crate) fn log_in(
    connection: &mut Connection,
    core: &mut CoreState,
    command: &'static str,
    name: &[u8],
    password: &[u8],
) -> CommandResult {
    let Some(user) = core.acl.users.authenticate(name, password) else {
        let client = listing::describe(connection, core);
        record_refusal(core, Denial::Password(command), listing::place_of(connection), name.into(), &client);
        return Err(CommandError::WrongPassword);
    };
    connection.login = connection.login.authenticated_as(user, &core.acl.users);
    Ok(())
}

/// Logs a new connection in as the first of the names in its certificate that is a user who is on.
pub(crate) fn log_in_by_certificate(connection: &mut Connection, core: &mut CoreState, names: &[Vec<u8>]) {
    let users = &core.acl.users;
    if let Some((user, _)) = names.iter().filter_map(|name| users.find(name)).find(|(_, user)| user.is_on()) {
        connection.login = connection.login.authenticated_as(user, users);
        connection.refresh();
    } else if let Some(name) = names.first() {
        let client = listing::describe(connection, core);
        record_refusal(core, Denial::Certificate, Place::TopLevel, name.clone(), &client);
    }
}

/// Brings every connection up to date with the users. The one that changed them still gets its reply.
pub(crate) fn review_logins(connections: &mut Connections, core: &mut CoreState, asker: ReplyTo) {
    for id in connections.client_ids(|_| true) {
        review_login(connections, core, id, (core.id, id) == (asker.core, asker.connection));
    }
}

pub(crate) fn review_login(connections: &mut Connections, core: &mut CoreState, id: ConnectionId, is_asker: bool) {
    let (connection, users) = (&mut connections[id], &core.acl.users);
    connection.login = connection.login.updated(users);
    connection.refresh();
    if users.get(connection.login.user).is_none_or(|user| has_lost_a_subscription(connection, user)) {
        connections.stop(core, id, if is_asker { State::Closing } else { State::Aborting });
    } else {
        end_wait_if_forbidden(connections, core, id);
    }
}

fn has_lost_a_subscription(connection: &Connection, user: &User) -> bool {
    let Some(subscribed) = &connection.subscriptions else { return false };
    let is_lost = |kind| {
        subscribed.names.of(kind).keys().any(|name| !user.may_listen_to(name, kind == SubscriptionKind::Pattern))
    };
    SubscriptionKind::ALL.into_iter().any(is_lost)
}

/// Logs what a shard has refused to a client's script.
pub(crate) fn log_script_denial(
    connections: &Connections,
    core: &mut CoreState,
    client: ClientId,
    user: UserId,
    denial: Denial,
) {
    let client = connections.find(client).map(|id| listing::describe(&connections[id], core));
    let user = core.acl.user_name(user).into();
    record_refusal(core, denial, Place::Script, user, &client.unwrap_or_default());
}
