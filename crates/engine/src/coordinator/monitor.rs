//! MONITOR. A command is shown as it is sent to the shards, and a script's calls as they run.

use hawker_commands::Row;
use hawker_commands::prelude::*;
use hawker_keyspace::DbIndex;

use super::call::Call;
use super::connection::Connection;
use super::replies::Sort;
use super::{ConnectionId, Coordinator};
use crate::Origin;
use crate::audience::Topic;
use crate::message::Letter;
use crate::site::Site;

impl Connection {
    pub(super) fn show_to_monitors(&self, site: &mut Site, db: DbIndex, row: &Row, args: Args) {
        let peer = &self.details.peer;
        match peer.address.strip_suffix(":0").filter(|_| peer.origin == Origin::UnixSocket) {
            Some(path) => site.tell_monitors(db, &format!("unix:{path}"), row, args),
            None => site.tell_monitors(db, &peer.address, row, args),
        }
    }
}

impl Coordinator {
    pub(super) fn show_monitors(&mut self, line: &[u8]) {
        for index in 0..self.monitors.len() {
            self.append(self.monitors[index], Sort::Reply, |reply| reply.raw(line));
        }
    }

    pub(super) fn stop_monitoring(&mut self, site: &mut Site, id: ConnectionId) {
        if self.monitors.swap_remove(&id) {
            self.connection(id).details.is_monitor = false;
            site.round.post_to_all(&Letter::Listeners { topic: Topic::Commands, change: -1 });
        }
    }
}

pub(super) fn monitor(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    if call.is_in_transaction() {
        return Err(CommandError::MonitorInTransaction);
    }
    if call.coordinator.monitors.insert(call.id) {
        call.connection().details.is_monitor = true;
        call.site.round.post_to_all(&Letter::Listeners { topic: Topic::Commands, change: 1 });
        reply.ok();
        call.confirm();
    }
    Ok(())
}
