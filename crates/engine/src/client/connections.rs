//! All the connections of one core, and which of them have something to do.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::BytesMut;
use hawker_commands::CommandError;
use hawker_resp::{BufferChain, Protocol, Reply};
use slab::Slab;

use super::connection::input::Pause;
use super::connection::output::{AfterOutput, Output};
use super::connection::replies::{BUFFER_KEPT_BYTES, ReplyKind};
use super::connection::{Connection, ConnectionKind, State};
use crate::base::ids::{ClientId, ConnectionId, ReplyTo};
use crate::base::key::Map;
use crate::base::peer::Peer;
use crate::base::replication::ReplicationEvent;
use crate::base::restrictions::Restrictions;
use crate::protocol::message::Answer;
use crate::protocol::queued::QueuedCommands;
use crate::protocol::wait::Wait;
use crate::state::core_state::CoreState;

/// Replies of this size are worth a write of their own.
const HELD_BYTES_MAX: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct Connections {
    slab: Slab<Connection>,
    /// The clients whose commands still run.
    by_client: Map<ClientId, ConnectionId>,
    /// Those whose pause may be over.
    runnable: Vec<ConnectionId>,
    /// Those that may have output.
    listed: Vec<ConnectionId>,
    /// Those that have been stopped, and may still be known as subscribers, trackers or monitors.
    stopped: Vec<ConnectionId>,
    /// The deadlines of blocked commands.
    timeouts: BTreeSet<(u64, ConnectionId)>,
    /// How many await an answer, other than a blocked command's.
    awaiting_count: usize,
    /// A buffer in which replies are built.
    pub scratch: Vec<u8>,
    /// The emptied queue of the last small transaction, for the next MULTI.
    pub spare_queue: Option<Box<QueuedCommands>>,
}

impl Index<ConnectionId> for Connections {
    type Output = Connection;

    #[inline]
    fn index(&self, id: ConnectionId) -> &Connection {
        &self.slab[id.0 as usize]
    }
}

impl IndexMut<ConnectionId> for Connections {
    #[inline]
    fn index_mut(&mut self, id: ConnectionId) -> &mut Connection {
        &mut self.slab[id.0 as usize]
    }
}

/// Finding them.
impl Connections {
    pub fn insert(&mut self, client: ClientId, kind: ConnectionKind, peer: Peer, now_ns: u64) -> ConnectionId {
        let id = ConnectionId(self.slab.vacant_key() as u32);
        self.slab.insert(Connection::new(id, client, kind, peer, now_ns));
        self.by_client.extend((kind == ConnectionKind::Client).then_some((client, id)));
        id
    }

    pub fn remove(&mut self, id: ConnectionId) {
        self.slab.remove(id.0 as usize);
    }

    /// Removes one that has nothing in flight, for another core. Tells whether its commands still run.
    pub fn take_out(&mut self, id: ConnectionId) -> (Connection, bool) {
        let connection = self.slab.remove(id.0 as usize);
        let is_client = self.by_client.swap_remove(&connection.client).is_some();
        (connection, is_client)
    }

    pub fn put_in(&mut self, mut connection: Connection, is_client: bool) -> ConnectionId {
        let id = ConnectionId(self.slab.vacant_key() as u32);
        (connection.id, connection.output.is_listed) = (id, false);
        self.by_client.extend(is_client.then_some((connection.client, id)));
        self.slab.insert(connection);
        id
    }

    /// Lets other cores know how many there are.
    pub fn report_count(&self, core: &CoreState) {
        core.gauges.cores[core.id.index()].connections.store(self.by_client.len() as u64, Relaxed);
    }

    #[inline]
    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.slab.get_mut(id.0 as usize)
    }

    pub fn find(&self, client: ClientId) -> Option<ConnectionId> {
        self.by_client.get(&client).copied()
    }

    /// Those that are closing and those that replay are among them.
    pub fn all(&self) -> impl Iterator<Item = &Connection> {
        self.slab.iter().map(|(_, connection)| connection)
    }

    /// The clients whose commands still run.
    pub fn clients(&self) -> impl ExactSizeIterator<Item = &Connection> {
        self.by_client.values().map(|&id| &self[id])
    }

    pub fn client_ids(&self, is_wanted: impl Fn(&Connection) -> bool) -> Vec<ConnectionId> {
        self.clients().filter(|connection| is_wanted(connection)).map(|connection| connection.id).collect()
    }
}

/// Running and stopping them.
impl Connections {
    #[inline]
    pub fn make_runnable(&mut self, id: ConnectionId) {
        self.runnable.push(id);
    }

    /// It may have been removed since.
    #[inline]
    pub fn pop_runnable(&mut self) -> Option<ConnectionId> {
        self.runnable.pop()
    }

    /// Sets or lifts restrictions on this core, and lets the suspended connections try again.
    pub fn restrict(&mut self, core: &mut CoreState, restrictions: Restrictions, is_set: bool) {
        core.restrictions.set(restrictions, is_set);
        self.wake_suspended();
    }

    pub fn wake_suspended(&mut self) {
        let suspended = self.slab.iter().filter(|(_, connection)| connection.input.pause == Pause::Suspended);
        self.runnable.extend(suspended.map(|(_, connection)| connection.id));
    }

    /// Call this after something that may have sent commands, with how many were in flight before it.
    #[inline]
    pub fn note_sent(&mut self, id: ConnectionId, earlier_count: u32) {
        self.awaiting_count += usize::from(earlier_count == 0 && self[id].in_flight.count > 0);
    }

    pub fn await_answers(&self) -> bool {
        self.awaiting_count > 0
    }

    /// Runs no more of a connection's commands, and ends what it waits for.
    pub fn stop(&mut self, core: &mut CoreState, id: ConnectionId, state: State) {
        let connection = &mut self[id];
        debug_assert!(!connection.is_replaying(), "a replay is no client, and nothing stops it");
        connection.state = connection.state.max(state);
        (connection.input.buffer, connection.input.pause) = (BytesMut::new(), Pause::InFlight(0));
        if state >= State::Aborting {
            connection.output.replies.discard();
            connection.set_muted(true);
        }
        connection.multi.queue = None;
        connection.multi.unwatch();
        connection.stop_awaiting_replicas(core, false);
        if connection.link().is_some_and(|link| !link.is_closed.swap(true, Relaxed)) {
            core.tell_store(ReplicationEvent::LinkClosed);
        }
        let client = connection.client;
        if self.by_client.swap_remove(&client).is_some() {
            core.gauges.clients.fetch_sub(1, Relaxed);
        }
        self.end_wait(id, b"");
        self.stopped.push(id);
        self.list(id);
    }

    #[inline]
    pub fn pop_stopped(&mut self) -> Option<ConnectionId> {
        self.stopped.pop()
    }
}

/// Their replies.
impl Connections {
    /// Takes a shard's reply.
    #[inline(always)]
    pub fn answer(&mut self, reply_to: ReplyTo, reply: &[u8]) {
        let connection = &mut self[reply_to.connection];
        if connection.is_blocked_in(reply_to.slot) {
            self.finish_wait(reply_to.connection, reply);
        } else if connection.abandoned_slot.take_if(|slot| *slot == reply_to.slot).is_some() {
            self.runnable.push(reply_to.connection);
        } else {
            connection.output.replies.fill(reply_to.slot, reply, ReplyKind::Reply);
            self.count_answer(reply_to.connection);
        }
    }

    /// Takes the first few answers, as far as they are one connection's next replies, and counts them.
    #[inline]
    pub fn answer_in_order(&mut self, answers: &[Answer], bytes: &[u8]) -> usize {
        let id = answers[0].reply_to.connection;
        let connection = &mut self[id];
        if connection.wait.is_some() || connection.abandoned_slot.is_some() {
            return 0;
        }
        let count = connection.output.replies.fill_in_order(id, answers, bytes);
        if count > 0 {
            self.count_answers(id, count as u32);
        }
        count
    }

    #[inline]
    pub fn count_answer(&mut self, id: ConnectionId) {
        self.count_answers(id, 1);
    }

    #[inline]
    fn count_answers(&mut self, id: ConnectionId, count: u32) {
        let connection = &mut self.slab[id.0 as usize];
        self.awaiting_count -= usize::from(connection.in_flight.count_answers(count));
        let passed = connection.in_flight.count..connection.in_flight.count + count;
        let has_speculated = connection.in_flight.count == 0 && connection.in_flight.speculating_on.is_some();
        if has_speculated || matches!(connection.input.pause, Pause::InFlight(most) if passed.contains(&most)) {
            self.runnable.push(id);
        }
        self.list(id);
    }

    /// Writes something behind all that the connection has been promised so far.
    pub fn append(&mut self, id: ConnectionId, sort: ReplyKind, write: impl FnOnce(&mut Reply)) {
        let connection = &mut self.slab[id.0 as usize];
        write(&mut Reply::new(&mut self.scratch, connection.protocol));
        connection.output.replies.append(&self.scratch, sort);
        self.scratch.clear();
        self.scratch.shrink_to(BUFFER_KEPT_BYTES);
        self.list(id);
    }

    /// Answers a request with an error.
    #[cold]
    pub fn fail(&mut self, core: &mut CoreState, id: ConnectionId, error: &dyn Display) {
        core.stats.record_error(error);
        self.append(id, ReplyKind::Reply, |reply| reply.error(error));
    }

    /// Notes that the connection may have something to write.
    #[inline]
    pub fn list(&mut self, id: ConnectionId) {
        if !std::mem::replace(&mut self[id].output.is_listed, true) {
            self.listed.push(id);
        }
    }

    pub fn has_output(&self) -> bool {
        !self.listed.is_empty()
    }

    /// The next connection that may have output. It stays marked as listed until [`Connections::take_output`].
    #[inline]
    pub fn pop_listed(&mut self) -> Option<ConnectionId> {
        std::iter::from_fn(|| self.listed.pop()).find(|id| self.slab.contains(id.0 as usize))
    }

    #[inline]
    pub fn take_output(&mut self, core: &mut CoreState, id: ConnectionId) -> Option<Output> {
        let connection = &mut self[id];
        let output = &mut connection.output;
        output.is_listed = false;
        // Requests that were read together are answered in one write, as by Redis. But a client that keeps sending may
        // never have nothing in flight, and a server command may wait for long.
        let awaits_more = connection.in_flight.count > 0
            && !connection.in_flight.is_overlapping
            && connection.pending_call.is_none()
            && output.replies.out.len() < HELD_BYTES_MAX;
        let then = match connection.state {
            _ if connection.moving_to.is_some() => return None,
            State::Aborting => AfterOutput::Abort,
            State::Released | State::Gone => return None,
            _ if output.writing_bytes > 0 => return None,
            State::Closing if output.replies.is_complete() && connection.wait.is_none() => AfterOutput::Close,
            _ if output.replies.out.is_empty() || awaits_more => return None,
            _ => AfterOutput::KeepOpen,
        };
        let bytes = output.take_output();
        let then = if output.replies.out.is_empty() { then } else { AfterOutput::KeepOpen };
        if then != AfterOutput::KeepOpen {
            connection.state = State::Released;
            output.replies.discard();
        }
        output.writing_bytes = bytes.len();
        connection.active_ns = core.time.monotonic_ns;
        connection.details.output_bytes += bytes.len() as u64;
        core.stats.counters.total_writes_processed += 1;
        core.stats.counters.total_net_output_bytes += bytes.len() as u64;
        if connection.link().is_some() {
            core.stats.counters.total_net_repl_output_bytes += bytes.len() as u64;
        }
        Some(Output { connection: id, bytes, then })
    }

    #[inline]
    pub fn written(&mut self, id: ConnectionId, written: BufferChain) {
        let connection = &mut self.slab[id.0 as usize];
        if let Some(link) = connection.link() {
            link.written_bytes.fetch_add(connection.output.writing_bytes as u64, Relaxed);
        }
        connection.output.finish_write(written);
        if connection.input.pause == Pause::Output {
            self.runnable.push(id);
        }
        if !connection.output.replies.out.is_empty() || connection.state == State::Closing {
            self.list(id);
        }
    }
}

/// Their blocked commands.
impl Connections {
    /// A command has registered on its keys, and from now on is blocked instead of in flight.
    pub fn begin_wait(&mut self, wait: Arc<Wait>) {
        let id = wait.reply_to.connection;
        self.timeouts.extend(wait.deadline_ns.map(|deadline_ns| (deadline_ns, id)));
        self[id].output.replies.fill(wait.reply_to.slot, b"", ReplyKind::Reply);
        self[id].wait = Some(wait);
        self.count_answer(id);
    }

    pub fn timeout_count(&self) -> usize {
        self.timeouts.len()
    }

    pub fn next_timeout_ns(&self) -> Option<u64> {
        self.timeouts.first().map(|&(deadline_ns, _)| deadline_ns)
    }

    pub fn end_due_waits(&mut self, core: &mut CoreState) {
        while let Some(&(_, id)) =
            self.timeouts.first().filter(|&&(deadline_ns, _)| deadline_ns <= core.time.monotonic_ns)
        {
            self.timeouts.pop_first();
            self.time_out(id);
        }
    }

    /// Ends a wait as its timeout does, and tells whether there was one to end.
    pub fn time_out(&mut self, id: ConnectionId) -> bool {
        let mut reply = Vec::new();
        Reply::new(&mut reply, self[id].protocol).null_array();
        self.end_wait(id, &reply)
    }

    /// Ends the connection's wait with this reply, unless it has none or a shard has won it.
    pub fn end_wait(&mut self, id: ConnectionId, reply: &[u8]) -> bool {
        let has_won = self[id].wait.as_ref().is_some_and(|wait| wait.claim.win());
        if has_won {
            self.finish_wait(id, reply);
        }
        has_won
    }

    fn finish_wait(&mut self, id: ConnectionId, reply: &[u8]) {
        let connection = &mut self.slab[id.0 as usize];
        let wait = connection.wait.take().expect("the connection is blocked");
        if let Some(deadline_ns) = wait.deadline_ns {
            self.timeouts.remove(&(deadline_ns, id));
        }
        connection.output.replies.append(reply, ReplyKind::Reply);
        debug_assert_eq!(connection.input.pause, Pause::InFlight(0));
        self.runnable.push(id);
        self.list(id);
    }

    /// As [`Connections::end_wait`], with an error.
    pub fn fail_wait(&mut self, id: ConnectionId, error: &CommandError) -> bool {
        let mut reply = Vec::new();
        Reply::new(&mut reply, Protocol::Resp2).error(error);
        self.end_wait(id, &reply)
    }
}
