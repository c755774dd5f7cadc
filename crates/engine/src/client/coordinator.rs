//! The client side of a core, as its engine drives it.

use std::sync::Arc;

use hawker_resp::{BufferChain, Written};

use super::call::{CallHandler, Calls};
use super::clients::Clients;
use super::connection::input::{Pause, ReadInto};
use super::connection::output::Output;
use super::connection::{Connection, State};
use super::connection_moves::{Load, Socket, note_load};
use super::dispatch::Dispatcher;
use super::exec_plan::run_exec_plan;
use super::speculation::take_strayed;
use super::{blocked, events, logins, notices, output_limits};
use crate::base::ids::{ConnectionId, ReplyTo};
use crate::base::peer::Peer;
use crate::base::restrictions::Restrictions;
use crate::base::store::Notice;
use crate::protocol::batch::Batch;
use crate::protocol::message::Answer;
use crate::protocol::query_result::QueryResult;
use crate::protocol::wait::Wait;
use crate::state::core_state::CoreState;

/// A connection that waits for the shards is not read beyond this.
const READ_AHEAD_BYTES: usize = 256 * 1024;

/// How often a core looks at a shared gauge for which it waits.
const GAUGE_POLL_NS: u64 = 1_000_000;

pub(crate) struct Coordinator {
    clients: Clients,
    calls: Calls,
}

/// The sockets.
impl Coordinator {
    pub fn new(handlers: &'static [Option<CallHandler>]) -> Coordinator {
        Coordinator { clients: Clients::default(), calls: Calls::new(handlers) }
    }

    pub fn connect(&mut self, core: &mut CoreState, peer: Peer) -> ConnectionId {
        let id = logins::accept(&mut self.clients.connections, core, peer);
        self.clients.cron.plan_idle_check(&self.clients.connections, core);
        id
    }

    pub fn log_in_by_certificate(&mut self, core: &mut CoreState, id: ConnectionId, names: &[Vec<u8>]) {
        logins::log_in_by_certificate(&mut self.clients.connections[id], core, names);
    }

    #[inline]
    pub fn receive(&mut self, core: &mut CoreState, id: ConnectionId, bytes: &[u8]) {
        core.stats.counters.total_reads_processed += 1;
        core.stats.counters.total_net_input_bytes += bytes.len() as u64;
        self.clients.cron.mark_dirty();
        self.dispatcher(core, id).receive(bytes);
        self.clients.cron.note_growth(&mut self.clients.connections, core, bytes.len());
        self.clients.forget_stopped(core);
    }

    pub fn unread_large_bytes(&self, core: &CoreState, id: ConnectionId) -> usize {
        let Connection { input, state, .. } = &self.clients.connections[id];
        let is_allowed =
            *state == State::Open && input.parser.known_len() as u64 <= core.config.client_query_buffer_limit;
        if is_allowed { input.unread_large_bytes() } else { 0 }
    }

    pub fn read_large(&mut self, core: &mut CoreState, id: ConnectionId, read: &mut ReadInto) {
        let limit_bytes = self.unread_large_bytes(core, id);
        let buffer = &mut self.clients.connections[id].input.buffer;
        let earlier_len = buffer.len();
        if limit_bytes > 0 {
            read(buffer, limit_bytes);
        }
        let len = buffer.len() - earlier_len;
        assert!(len <= limit_bytes, "the driver has read too much");
        core.stats.counters.total_reads_processed += u64::from(len > 0);
        core.stats.counters.total_net_input_bytes += len as u64;
        self.clients.connections[id].details.input_bytes += len as u64;
        self.clients.cron.note_growth(&mut self.clients.connections, core, len);
        self.clients.forget_stopped(core);
    }

    pub fn end_input(&mut self, core: &mut CoreState, id: ConnectionId) {
        let connections = &mut self.clients.connections;
        let connection = &mut connections[id];
        connection.state = connection.state.max(State::InputEnded);
        if connection.wait.is_some() || connection.awaits_replicas() {
            connections.stop(core, id, State::Closing);
        } else {
            connections.make_runnable(id);
        }
    }

    #[inline]
    pub fn wants_input(&self, id: ConnectionId) -> bool {
        let Connection { input, in_flight, .. } = &self.clients.connections[id];
        // A client that is blocked, or that does not read, may be waiting for its own writes to finish.
        input.buffer.len() < READ_AHEAD_BYTES || in_flight.count == 0 || !matches!(input.pause, Pause::InFlight(_))
    }

    pub fn has_output(&self) -> bool {
        self.clients.connections.has_output() || self.clients.moves.has_work()
    }

    #[inline]
    pub fn poll_departure(&mut self) -> Option<ConnectionId> {
        self.clients.moves.poll_departure(&mut self.clients.connections)
    }

    pub fn note_load(&mut self, core: &CoreState, load: Load) {
        note_load(&mut self.clients.connections, core, load);
    }

    pub fn depart(&mut self, core: &mut CoreState, id: ConnectionId, socket: Socket) {
        self.clients.forget_stopped(core);
        self.clients.moves.depart(&mut self.clients.connections, core, id, socket);
    }

    #[inline]
    pub fn poll_arrival(&mut self) -> Option<(ConnectionId, Socket)> {
        self.clients.moves.poll_arrival(&mut self.clients.connections)
    }

    #[inline]
    pub fn poll_output(&mut self, core: &mut CoreState) -> Option<Output> {
        while let Some(id) = self.clients.connections.pop_listed() {
            output_limits::enforce_output_limit(&mut self.clients.connections, core, id);
            self.clients.forget_stopped(core);
            self.clients.cron.note_output(&self.clients.connections[id]);
            if let Some(output) = self.clients.connections.take_output(core, id) {
                return Some(output);
            }
        }
        None
    }

    #[inline]
    pub fn written(&mut self, id: ConnectionId, buffer: BufferChain) {
        self.clients.connections.written(id, buffer);
    }

    pub fn close(&mut self, core: &mut CoreState, id: ConnectionId) {
        self.clients.connections.stop(core, id, State::Gone);
        self.clients.connections.make_runnable(id);
    }

    #[inline]
    fn dispatcher<'a>(&'a mut self, core: &'a mut CoreState, id: ConnectionId) -> Dispatcher<'a> {
        Dispatcher { clients: &mut self.clients, calls: &mut self.calls, core, id }
    }
}

/// What shards, other cores and the store send.
impl Coordinator {
    /// Takes all of a shard's replies. The small ones lie in `batch_bytes`.
    pub fn take_answers(&mut self, core: &mut CoreState, answers: &mut Vec<Answer>, batch_bytes: &[u8]) {
        let mut next = 0;
        while next < answers.len() {
            let count = self.clients.connections.answer_in_order(&answers[next..], batch_bytes);
            if count == 0 {
                let Answer { reply_to, reply } = &mut answers[next];
                self.take_answer(core, *reply_to, std::mem::replace(reply, Written::Refused), batch_bytes);
            }
            next += count.max(1);
        }
        answers.clear();
    }

    #[inline]
    fn take_answer(&mut self, core: &mut CoreState, reply_to: ReplyTo, reply: Written, batch_bytes: &[u8]) {
        let connections = &mut self.clients.connections;
        match reply {
            Written::Inline(range) => connections.answer(reply_to, &batch_bytes[range]),
            Written::Detached { chain, is_charged } => {
                let bytes = chain.len();
                output_limits::answer_large(connections, core, reply_to, chain, is_charged);
                self.clients.cron.note_growth(connections, core, bytes);
            }
            Written::Refused => output_limits::answer_refused(connections, core, reply_to),
        }
    }

    pub fn take_result(&mut self, core: &mut CoreState, reply_to: ReplyTo, result: QueryResult) {
        match result {
            QueryResult::Strayed(request) => take_strayed(&mut self.clients.connections, core, reply_to, request),
            result => self.calls.take_result(&mut self.clients, core, reply_to, result),
        }
    }

    pub fn start_wait(&mut self, core: &mut CoreState, wait: Arc<Wait>) {
        blocked::start_wait(&mut self.clients.connections, core, wait);
    }

    /// Takes a batch's events out of it.
    #[inline]
    pub fn read_events(&mut self, core: &mut CoreState, number: u64, batch: &mut Batch) {
        while let Some(parcel) = batch.connections.pop() {
            self.clients.moves.arrive(&mut self.clients.connections, core, parcel);
            self.clients.cron.plan_idle_check(&self.clients.connections, core);
        }
        if batch.events.is_empty() {
            return;
        }
        for event in batch.events.drain(..) {
            events::read_event(&mut self.clients, core, number, batch.from, event);
            self.clients.forget_stopped(core);
        }
        if batch.event_bytes > 0 {
            core.gauges.event_bytes.add(-(batch.event_bytes as i64));
        }
        self.clients.trackers.tell_broadcast_clients(&mut self.clients.connections, core);
    }

    /// Counts the events of the round that is about to be published.
    #[inline]
    pub fn count_events(&mut self, core: &mut CoreState) {
        if core.round.event_bytes > 0 {
            core.gauges.event_bytes.add(core.round.event_bytes as i64);
            events::review_event_backlog(&mut self.clients.connections, core);
        }
    }

    pub fn take_notice(&mut self, core: &mut CoreState, notice: Notice) {
        notices::take_notice(&mut self.clients, &mut self.calls, core, notice);
    }

    /// Call it only while no reply waits for the log.
    #[inline]
    pub fn confirm_to_store(&mut self, core: &mut CoreState) {
        if self.clients.replay.is_awaited() || self.clients.barriers.passed_drains > 0 {
            notices::confirm_to_store(&mut self.clients, core);
        }
    }
}

/// Going on, and the time.
impl Coordinator {
    /// Call it after each message, and before [`Coordinator::resume`].
    #[inline]
    pub fn review_barriers(&mut self, core: &mut CoreState) {
        if !self.clients.barriers.is_empty() {
            self.clients.barriers.review(&mut self.clients.connections, core);
        }
    }

    /// Goes on with the connections whose pause is over.
    #[inline]
    pub fn resume(&mut self, core: &mut CoreState) {
        self.clients.forget_stopped(core);
        while let Some(id) = self.clients.connections.pop_runnable() {
            if self.clients.connections.get_mut(id).is_some() {
                self.resume_one(core, id);
            }
        }
        if self.clients.replay.has_pieces() {
            self.run_pieces(core);
        }
    }

    fn run_pieces(&mut self, core: &mut CoreState) {
        while let Some(id) = self.clients.replay.begin_piece(&mut self.clients.connections, core) {
            self.dispatcher(core, id).run_buffered();
            self.clients.replay.hold(&mut self.clients.connections[id], core);
        }
    }

    #[inline]
    pub fn may_take_turn(&self) -> bool {
        self.clients.replay.may_take_turn()
    }

    /// Call it only while the core's round is empty.
    pub fn take_turn(&mut self, core: &mut CoreState) {
        self.clients.replay.take_turn(&mut self.clients.connections, core);
    }

    fn resume_one(&mut self, core: &mut CoreState, id: ConnectionId) {
        run_exec_plan(&mut self.clients, &mut self.calls, core, id);
        self.dispatcher(core, id).run_buffered();
        self.clients.forget_stopped(core);
        let connection = &self.clients.connections[id];
        if connection.state == State::Gone
            && connection.has_run_all()
            && connection.wait.is_none()
            && connection.abandoned_slot.is_none()
        {
            // The end of an EXEC may have subscribed it again.
            self.clients.stop_listening(core, id);
            self.clients.connections.remove(id);
        }
    }

    pub fn refuse_stuck_reads(&mut self, core: &mut CoreState) {
        blocked::refuse_stuck_reads(&mut self.clients.connections, core);
    }

    /// The shard has work, which the next run of the cron is to count.
    #[inline]
    pub fn mark_dirty(&mut self) {
        self.clients.cron.mark_dirty();
    }

    /// Does what has become due.
    pub fn keep_time(&mut self, core: &mut CoreState) {
        let Clients { connections, cron, pause, key_mover, .. } = &mut self.clients;
        key_mover.keep_time(core);
        connections.end_due_waits(core);
        cron.close_idle_clients(connections, core);
        pause.end_if_due(connections, core);
        if core.restrictions.contains(Restrictions::EVENTS_BEHIND) {
            events::review_event_backlog(connections, core);
        }
        if std::mem::take(&mut core.awaits_spilling) {
            connections.wake_suspended();
        }
        core.stats.counters.eventloop_cycles += 1;
        if cron.due_ns().is_some_and(|due_ns| due_ns <= core.time.monotonic_ns) {
            self.clients.run_cron(core);
        }
    }

    pub fn next_deadline_ns(&self, core: &CoreState) -> Option<u64> {
        let Clients { connections, cron, pause, barriers, .. } = &self.clients;
        let awaits_gauge =
            !barriers.is_empty() || core.awaits_spilling || core.restrictions.contains(Restrictions::EVENTS_BEHIND);
        let poll_ns = awaits_gauge.then(|| core.time.monotonic_ns + GAUGE_POLL_NS);
        connections
            .next_timeout_ns()
            .into_iter()
            .chain(cron.next_deadline_ns())
            .chain(pause.next_end_ns())
            .chain(poll_ns)
            .chain(self.clients.key_mover.next_deadline_ns(core))
            .min()
    }

    pub fn awaits_answers(&self) -> bool {
        self.clients.connections.await_answers()
    }

    /// What it may still hold, by name, and whether it does.
    pub fn holdings(&self) -> [(&'static str, bool); 6] {
        let Clients { connections, pubsub, trackers, .. } = &self.clients;
        [
            ("connections", connections.all().any(|connection| !connection.is_replaying())),
            ("keys on their way", !self.clients.key_mover.is_settled()),
            ("answers", connections.await_answers()),
            ("timers", connections.timeout_count() > 0),
            ("subscribers", !pubsub.is_empty()),
            ("tracked keys", !trackers.is_empty()),
        ]
    }
}
