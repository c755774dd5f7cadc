//! The clients that run MONITOR. A command is shown as it is sent to the shards, and a script's calls as they run.

use hawker_commands::CommandSpec;
use hawker_keyspace::DbIndex;
use hawker_resp::Args;

use super::connection::Connection;
use super::connection::replies::ReplyKind;
use super::connections::Connections;
use crate::base::ids::ConnectionId;
use crate::base::key::Set;
use crate::base::peer::Origin;
use crate::protocol::event::{CoreEvent, Topic};
use crate::state::core_state::CoreState;
use crate::state::observers::tell_monitors;

#[derive(Default)]
pub(crate) struct Monitors(Set<ConnectionId>);

impl Monitors {
    /// Tells whether the connection is new among them.
    pub fn add(&mut self, connection: &mut Connection, core: &mut CoreState) -> bool {
        let is_new = self.0.insert(connection.id);
        if is_new {
            connection.details.is_monitor = true;
            core.round.post_to_all(&CoreEvent::Listeners { topic: Topic::Commands, change: 1 });
        }
        is_new
    }

    pub fn remove(&mut self, connection: &mut Connection, core: &mut CoreState) {
        if self.0.swap_remove(&connection.id) {
            connection.details.is_monitor = false;
            core.round.post_to_all(&CoreEvent::Listeners { topic: Topic::Commands, change: -1 });
        }
    }

    pub fn show(&self, connections: &mut Connections, line: &[u8]) {
        self.0.iter().for_each(|&id| connections.append(id, ReplyKind::Reply, |reply| reply.raw(line)));
    }
}

pub(crate) fn show_to_monitors(
    connection: &Connection,
    core: &mut CoreState,
    db: DbIndex,
    row: &CommandSpec,
    args: Args,
) {
    let peer = &connection.details.peer;
    match peer.address.strip_suffix(":0").filter(|_| peer.origin == Origin::UnixSocket) {
        Some(path) => tell_monitors(core, db, &format!("unix:{path}"), row, args),
        None => tell_monitors(core, db, &peer.address, row, args),
    }
}
