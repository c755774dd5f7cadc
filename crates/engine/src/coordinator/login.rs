//! Who a connection is, what it may send, and what becomes of it when its user changes.

use std::sync::Arc;

use hawker_acl::{Denial, Place, UserId, Users};
use hawker_commands::{CommandError, CommandResult, Flags, Row};
use hawker_config::Gate;
use hawker_resp::{Args, Protocol, Reply};

use super::connection::{Connection, State};
use super::replies::Sort;
use super::{ConnectionId, Coordinator};
use crate::Origin;
use crate::audience::Kind;
use crate::message::ClientId;
use crate::site::Site;

/// What a client that still owes its password may leave unread, and may have waiting to be run.
pub(super) const UNAUTHENTICATED_OUTPUT_BYTES_MAX: u64 = 64 << 10;
pub(super) const UNAUTHENTICATED_INPUT_BYTES_MAX: u64 = 1 << 20;

/// The default is that of a connection to an open server.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Login {
    pub user: UserId,
    /// It has given a password, or it came while none was needed.
    is_authenticated: bool,
    /// It was authenticated before a RESET, and may still have large replies to read.
    pub was_authenticated: bool,
    /// These two follow from the others, and from the users.
    pub needs_password: bool,
    pub is_restricted: bool,
}

impl Login {
    /// A new connection's.
    fn initial(users: &Users) -> Login {
        Login { is_authenticated: users.default_user().is_open(), ..Login::default() }.updated(users)
    }

    pub fn after_reset(self, users: &Users) -> Login {
        Login { was_authenticated: self.was_authenticated || self.is_authenticated, ..Login::initial(users) }
    }

    fn updated(self, users: &Users) -> Login {
        let needs_password = !self.is_authenticated && !users.default_user().is_open();
        let is_restricted = needs_password || !users.get(self.user).is_some_and(|user| user.is_unrestricted());
        Login { needs_password, is_restricted, ..self }
    }
}

impl Connection {
    /// Whether one of the `enable-*` settings lets this connection through.
    pub(super) fn passes(&self, gate: Gate) -> bool {
        gate == Gate::Open || (gate == Gate::Local && self.details.peer.origin != Origin::Remote)
    }

    /// Logs a refusal of one of this connection's commands.
    pub(super) fn record_refusal(&self, site: &mut Site, denial: Denial, place: Place) {
        let (user, client) = (site.user_name(self.login.user).into(), self.describe(site));
        site.record_refusal(denial, place, user, &client);
    }

    fn place(&self) -> Place {
        if self.queue.is_some() { Place::Multi } else { Place::TopLevel }
    }

    /// The checks of a request of the right arity, before it is sent or queued.
    pub(super) fn authorize(&self, site: &mut Site, row: &Row, args: Args) -> CommandResult {
        if (row.name == "debug" || row.name.starts_with("debug|")) && !self.passes(site.config.enable_debug_command) {
            return Err(CommandError::DebugDisabled);
        }
        if !self.login.is_restricted || row.flags.contains(Flags::NO_AUTH) {
            return Ok(());
        }
        if self.login.needs_password {
            return Err(CommandError::NoAuth);
        }
        let db = self.queue.as_ref().and_then(|queue| queue.selected).unwrap_or(self.db);
        site.check_access(self.login.user, db, row, args).map_err(|denial| {
            let error = denial.error(site.user_name(self.login.user));
            self.record_refusal(site, denial, self.place());
            error
        })
    }

    pub(super) fn log_in(
        &mut self,
        site: &mut Site,
        command: &'static str,
        name: &[u8],
        password: &[u8],
    ) -> CommandResult {
        let Some(user) = site.access.users.authenticate(name, password) else {
            let client = self.describe(site);
            site.record_refusal(Denial::Password(command), self.place(), name.into(), &client);
            return Err(CommandError::WrongPassword);
        };
        self.login = Login { user, is_authenticated: true, ..self.login }.updated(&site.access.users);
        Ok(())
    }

    fn has_lost_a_subscription(&self, users: &Users) -> bool {
        let (Some(subscriptions), Some(user)) = (&self.subscriptions, users.get(self.login.user)) else { return false };
        let is_lost = |kind| subscriptions.of(kind).keys().any(|name| !user.may_listen_to(name, kind == Kind::Pattern));
        Kind::ALL.into_iter().any(is_lost)
    }
}

impl Coordinator {
    /// Gives a new connection its user, or in protected mode turns it away.
    pub(super) fn greet(&mut self, site: &mut Site, id: ConnectionId) {
        let connection = self.connection(id);
        connection.login = Login::initial(&site.access.users);
        connection.refresh();
        if site.is_closed_to(connection.details.peer.origin) {
            site.stats.counters.rejected_connections += 1;
            self.append(id, Sort::Reply, |reply| reply.error(CommandError::ProtectedMode));
            self.stop(site, id, State::Closing);
        }
    }

    /// Logs a new connection in as the first of the names in its certificate that is a user who is on.
    pub fn log_in_by_certificate(&mut self, site: &mut Site, id: ConnectionId, names: &[Vec<u8>]) {
        let (connection, users) = (self.connection(id), &site.access.users);
        if let Some((user, _)) = names.iter().filter_map(|name| users.find(name)).find(|(_, user)| user.is_on()) {
            connection.login = Login { user, is_authenticated: true, ..connection.login }.updated(users);
            connection.refresh();
        } else if let Some(name) = names.first() {
            let client = connection.describe(site);
            site.record_refusal(Denial::Certificate, Place::TopLevel, name.clone(), &client);
        }
    }

    /// Brings every connection up to date with the users. The one that changed them still gets its reply.
    pub(super) fn review_logins(&mut self, site: &mut Site, is_asker: impl Fn(ConnectionId) -> bool) {
        for id in self.by_client.values().copied().collect::<Vec<_>>() {
            let (connection, users) = (self.connection(id), &site.access.users);
            connection.login = connection.login.updated(users);
            connection.refresh();
            if users.get(connection.login.user).is_none() || connection.has_lost_a_subscription(users) {
                self.stop(site, id, if is_asker(id) { State::Closing } else { State::Aborting });
            } else {
                self.review_wait(site, id);
            }
        }
    }

    /// Ends a wait that the user would no longer be allowed to begin.
    pub(super) fn review_wait(&mut self, site: &mut Site, id: ConnectionId) {
        let connection = self.connection(id);
        let Some(wait) = connection.wait.as_ref().filter(|_| connection.login.is_restricted).map(Arc::clone) else {
            return;
        };
        let Some(user) = site.access.users.get(connection.login.user) else { return };
        let Err(denial) =
            user.check_wait(&site.table[wait.command], wait.db.0, wait.keys.args(), wait.request.target())
        else {
            return;
        };
        let (error, mut reply) = (denial.error(user.name()), Vec::new());
        Reply::new(&mut reply, Protocol::Resp2).error(&error);
        if self.end_wait(id, &reply) {
            site.stats.command(wait.command).rejected += 1;
            site.stats.record_error(&error);
            self.connection(id).record_refusal(site, denial, Place::TopLevel);
        }
    }

    /// Logs what a shard has refused to a client's script.
    pub(super) fn record_script_refusal(&mut self, site: &mut Site, client: ClientId, user: UserId, denial: Denial) {
        let client = self.by_client.get(&client).map(|id| self.connections[id.0 as usize].describe(site));
        site.record_refusal(denial, Place::Script, site.user_name(user).into(), &client.unwrap_or_default());
    }
}

impl Site {
    /// Whether protected mode turns such clients away.
    fn is_closed_to(&self, origin: Origin) -> bool {
        origin == Origin::Remote && self.config.protected_mode && self.access.users.default_user().takes_any_password()
    }
}
