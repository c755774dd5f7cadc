//! A blocked client, as its coordinator sees it: the timeout, and the ways of ending a wait without a key.

use std::sync::Arc;

use hawker_resp::Reply;

use super::connection::{Pause, State};
use super::replies::Sort;
use super::{ConnectionId, Coordinator};
use crate::claim::Wait;
use crate::site::Site;

impl Coordinator {
    /// A command has registered on its keys.
    pub fn start_wait(&mut self, site: &mut Site, wait: Arc<Wait>) {
        // Its reply is then on its way, or has come, and the connection may even be gone.
        if wait.claim.is_taken() {
            return;
        }
        let id = wait.reply_to.connection;
        self.timeouts.extend(wait.deadline_ns.map(|deadline_ns| (deadline_ns, id)));
        let connection = self.connection(id);
        connection.replies.fill(wait.reply_to.slot, b"", Sort::Reply);
        connection.wait = Some(wait);
        let state = connection.state;
        self.count_answer(id);
        if state > State::Open {
            self.stop(site, id, State::Closing);
        }
        self.review_wait(site, id);
        self.review_wait_on_replica(site, id);
    }

    pub(super) fn next_timeout_ns(&self) -> Option<u64> {
        self.timeouts.first().map(|&(deadline_ns, _)| deadline_ns)
    }

    pub(super) fn end_due_waits(&mut self, site: &mut Site) {
        while let Some(&(_, id)) =
            self.timeouts.first().filter(|&&(deadline_ns, _)| deadline_ns <= site.time.monotonic_ns)
        {
            self.timeouts.pop_first();
            self.time_out(id);
        }
    }

    /// Ends a wait as its timeout does, and tells whether there was one to end.
    pub(super) fn time_out(&mut self, id: ConnectionId) -> bool {
        let mut reply = Vec::new();
        Reply::new(&mut reply, self.connection(id).protocol).null_array();
        self.end_wait(id, &reply)
    }

    /// Ends the connection's wait with this reply, unless it has none or a shard has won it.
    pub(super) fn end_wait(&mut self, id: ConnectionId, reply: &[u8]) -> bool {
        let has_won = self.connection(id).wait.as_ref().is_some_and(|wait| wait.claim.win());
        if has_won {
            self.finish_wait(id, reply);
        }
        has_won
    }

    pub(super) fn finish_wait(&mut self, id: ConnectionId, reply: &[u8]) {
        let connection = &mut self.connections[id.0 as usize];
        let wait = connection.wait.take().expect("the connection is blocked");
        if let Some(deadline_ns) = wait.deadline_ns {
            self.timeouts.remove(&(deadline_ns, id));
        }
        connection.replies.append(reply, Sort::Reply);
        debug_assert_eq!(connection.pause, Pause::InFlight(0));
        self.runnable.push(id);
        self.list(id);
    }
}
