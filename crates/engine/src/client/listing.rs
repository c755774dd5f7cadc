//! How a connection is shown to CLIENT LIST and ACL LOG, and whether a filter chooses it.

use hawker_acl::{Denial, Place};
use hawker_commands::prelude::*;

use super::connection::tracking::TrackingMode;
use super::connection::{Connection, ConnectionKind, State};
use crate::base::peer::Origin;
use crate::protocol::client_filter::{ClientClass, ClientFilter, Criterion};
use crate::protocol::event::SubscriptionKind;
use crate::protocol::op::OpFlags;
use crate::state::core_state::CoreState;
use crate::state::observers::record_refusal;

pub(crate) fn matches(filter: &ClientFilter, core: &CoreState, connection: &Connection) -> bool {
    filter.except != Some(connection.client)
        && filter.criteria.iter().all(|(criterion, must_hold)| holds_for(criterion, core, connection) == *must_hold)
}

fn holds_for(criterion: &Criterion, core: &CoreState, connection: &Connection) -> bool {
    let details = &connection.details;
    match criterion {
        Criterion::Ids(ids) => ids.binary_search_by_key(&connection.client.0, |id| id.0).is_ok(),
        Criterion::Class(wanted) => *wanted == class(connection),
        Criterion::User(user) => *user == connection.login.user,
        Criterion::Address(address) => address == details.peer.address.as_bytes(),
        Criterion::LocalAddress(address) => address == details.peer.local_address.as_bytes(),
        Criterion::Ip(ip) => {
            details.peer.address.rsplit_once(':').is_some_and(|(own, _)| ip == own.trim_matches(['[', ']']).as_bytes())
        }
        Criterion::Name(name) => name == details.name.as_bytes(),
        Criterion::LibraryName(name) => name == details.library_name.as_bytes(),
        Criterion::LibraryVersion(version) => version == details.library_version.as_bytes(),
        Criterion::Flags(letters) => {
            let own = flag_letters(connection, core);
            letters.iter().all(|letter| own.as_bytes().contains(letter))
        }
        Criterion::Capabilities(letters) => letters.is_empty() || details.takes_redirects,
        Criterion::Database(db) => *db == connection.db,
        Criterion::LeastAgeS(age_s) => seconds_since(core, details.created_ns) >= *age_s,
        Criterion::LeastIdleS(idle_s) => seconds_since(core, connection.active_ns) >= *idle_s,
    }
}

fn seconds_since(core: &CoreState, then_ns: u64) -> u64 {
    core.time.monotonic_ns.saturating_sub(then_ns) / 1_000_000_000
}

fn class(connection: &Connection) -> ClientClass {
    match connection.subscriptions {
        _ if connection.kind == ConnectionKind::Primary => ClientClass::Primary,
        _ if connection.link().is_some() => ClientClass::Replica,
        Some(_) => ClientClass::Subscriber,
        None => ClientClass::Normal,
    }
}

fn flag_letters(connection: &Connection, core: &CoreState) -> String {
    let tracking = connection.tracking.as_deref();
    let flags = [
        ('O', connection.details.is_monitor),
        ('S', connection.link().is_some()),
        ('M', connection.kind == ConnectionKind::Primary),
        ('P', connection.subscriptions.is_some()),
        ('x', connection.multi.queue.is_some()),
        ('b', connection.is_blocked() || connection.is_paused(core)),
        ('t', tracking.is_some()),
        ('R', tracking.is_some_and(|tracking| tracking.is_redirect_broken)),
        ('B', tracking.is_some_and(|tracking| tracking.mode == TrackingMode::Broadcast)),
        ('d', connection.multi.watching.as_ref().is_some_and(|watching| watching.watch.claim.is_taken())),
        ('c', connection.state == State::Closing),
        ('U', connection.details.peer.origin == Origin::UnixSocket),
        ('r', connection.op_flags.contains(OpFlags::READS_REPLICA)),
        ('e', connection.details.no_evict),
        ('T', connection.details.no_touch),
    ];
    let letters: String = flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
    if letters.is_empty() { "N".into() } else { letters }
}

pub(crate) fn redirect_id(connection: &Connection) -> i64 {
    connection.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.map_or(0, |(_, client)| client.0 as i64))
}

/// Its line in CLIENT LIST.
pub(crate) fn describe(connection: &Connection, core: &CoreState) -> String {
    let details = &connection.details;
    let [sub, psub, ssub] = SubscriptionKind::ALL.map(|kind| connection.subscription_count(kind));
    let (multi, multi_bytes) =
        connection.multi.queue.as_ref().map_or((-1, 0), |queue| (queue.len() as i64, queue.heap_bytes()));
    let (output_room, unsent_bytes) = (connection.output.room_bytes(), connection.output.unsent_bytes());
    let fields: [(&str, &dyn std::fmt::Display); 32] = [
        ("id", &connection.client.0),
        ("addr", &details.peer.address),
        ("laddr", &details.peer.local_address),
        ("fd", &details.peer.fd),
        ("name", &details.name),
        ("age", &seconds_since(core, details.created_ns)),
        ("idle", &seconds_since(core, connection.active_ns)),
        ("flags", &flag_letters(connection, core)),
        ("db", &connection.db.0),
        ("sub", &sub),
        ("psub", &psub),
        ("ssub", &ssub),
        ("multi", &multi),
        ("qbuf", &connection.input.buffer.len()),
        ("qbuf-free", &(connection.input.buffer.capacity() - connection.input.buffer.len())),
        ("argv-mem", &connection.in_flight.bytes),
        ("multi-mem", &multi_bytes),
        ("rbs", &output_room),
        ("rbp", &connection.output.replies.out.len()),
        ("obl", &connection.output.replies.out.len()),
        ("oll", &usize::from(connection.output.writing_bytes > 0)),
        ("omem", &unsent_bytes),
        ("tot-mem", &connection.heap_bytes()),
        ("events", &if connection.output.writing_bytes > 0 { "rw" } else { "r" }),
        ("cmd", &connection.last_command.map_or("NULL", |command| core.table[command].name)),
        ("user", &String::from_utf8_lossy(core.acl.user_name(connection.login.user))),
        ("redir", &redirect_id(connection)),
        ("resp", &if connection.protocol == Protocol::Resp3 { 3 } else { 2 }),
        ("lib-name", &details.library_name),
        ("lib-ver", &details.library_version),
        ("tot-net-in", &details.input_bytes),
        ("tot-net-out", &details.output_bytes),
    ];
    fields.map(|(name, value)| format!("{name}={value}")).join(" ")
        + if details.takes_redirects { " capa=r\n" } else { "\n" }
}

/// Puts a refusal of one of the connection's commands in ACL LOG.
pub(crate) fn log_denial(connection: &Connection, core: &mut CoreState, denial: Denial, place: Place) {
    let (user, client) = (core.acl.user_name(connection.login.user).into(), describe(connection, core));
    record_refusal(core, denial, place, user, &client);
}

/// Where ACL LOG says that the connection's next command stands.
pub(crate) fn place_of(connection: &Connection) -> Place {
    if connection.multi.queue.is_some() { Place::Multi } else { Place::TopLevel }
}
