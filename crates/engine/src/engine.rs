//! The calls that a driver makes.

use std::any::Any;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use hawker_resp::BufferChain;

use crate::base::bounds::Bounds;
use crate::base::ids::{ConnectionId, CoreId};
use crate::base::peer::Peer;
use crate::base::store::Notice;
use crate::base::time::Time;
use crate::client::connection::input::ReadInto;
use crate::client::connection::output::Output;
use crate::client::connection_moves::Load;
use crate::client::coordinator::Coordinator;
use crate::client_io::{ClientIo, ServeWhileBusy, serve_clients};
use crate::protocol::batch::Batch;
use crate::protocol::message::{Content, Message, ReplyBatch, ShardInput};
use crate::server_commands::{ALL_COMMANDS, command_table};
use crate::setup::{Access, Setup};
use crate::shard::host::ShardHost;
use crate::shard::step::BusyHook;
use crate::state::acl::AclState;
use crate::state::core_state::CoreState;

/// One core.
///
/// The driver keeps this contract:
///
/// - Messages between two cores arrive in the order sent.
/// - The batches of one [`Engine::poll_round`] share a number, above every number taken before and no lower than the
///   monotonic clock. Each core is handed its batches, its own among them, in the order of their numbers.
/// - A message sent before a number was taken arrives before the batch with that number.
/// - It publishes the round before it polls for messages or output.
/// - What other cores sent before some bytes were read from a socket is handed over before those bytes.
pub struct Engine {
    core: CoreState,
    coordinator: Coordinator,
    shards: ShardHost,
    /// Answers to writes that are not yet in the log, and how far the log was last known to be.
    #[expect(clippy::vec_box, reason = "reply batches travel, and are reused, in their boxes")]
    unlogged: Vec<Box<ReplyBatch>>,
    logged_number: u64,
    serve_while_busy: Option<ServeWhileBusy>,
}

impl Engine {
    pub fn new(setup: Setup) -> Engine {
        let Setup { core: id, config, access: Access { users, table }, seed, time, host } = setup;
        let acl = AclState { users, log: hawker_acl::Log::default(), builtin_table: command_table() };
        let commands = (table, &ALL_COMMANDS.step_handlers[..]);
        let core = CoreState::new(id, config, commands, acl, host, time, fastrand::Rng::with_seed(seed));
        Engine {
            coordinator: Coordinator::new(&ALL_COMMANDS.call_handlers),
            serve_while_busy: None,
            shards: ShardHost::new(&core),
            core,
            unlogged: Vec::new(),
            logged_number: 0,
        }
    }

    /// Lets clients be answered while a slow script runs here. Scripts run inside [`Engine::handle_batch`] and
    /// [`Engine::handle_message`], so that is where `serve` is called.
    pub fn serve_while_busy(&mut self, serve: ServeWhileBusy) {
        self.serve_while_busy = Some(serve);
    }

    pub fn handle_time(&mut self, time: Time) {
        self.core.time = time;
        if !self.unlogged.is_empty() {
            self.logged_number = self.core.host.logged_number(self.core.id);
            for reply_batch in self
                .unlogged
                .extract_if(.., |reply_batch| reply_batch.log_number <= self.logged_number)
                .collect::<Vec<_>>()
            {
                self.unpack(reply_batch);
            }
        }
        if self.core.notice_slow_scripts().is_some() {
            self.coordinator.refuse_stuck_reads(&mut self.core);
        }
        self.coordinator.keep_time(&mut self.core);
        self.run_shards(ShardHost::tend_queues);
        self.shards.keep_time(&mut self.core);
        self.settle();
    }

    pub fn handle_connect(&mut self, peer: Peer) -> ConnectionId {
        self.coordinator.connect(&mut self.core, peer)
    }

    pub fn handle_input(&mut self, connection: ConnectionId, bytes: &[u8]) {
        self.coordinator.receive(&mut self.core, connection, bytes);
        // An EXEC in stages may have neither sent nor written anything yet, so nothing else would come to start it.
        self.coordinator.resume(&mut self.core);
    }

    /// How much of a large argument is still to come, and could be read straight into its final allocation.
    pub fn unread_large_bytes(&self, connection: ConnectionId) -> usize {
        self.coordinator.unread_large_bytes(&self.core, connection)
    }

    /// Lets the driver do so, once it has handed over all else that it has read from that socket. No request becomes
    /// whole by this, so the driver need not look for messages first.
    pub fn read_large(&mut self, connection: ConnectionId, read: &mut ReadInto) {
        self.coordinator.read_large(&mut self.core, connection, read);
    }

    /// The client's certificate has been verified, and names these users. This comes before any of its input.
    pub fn handle_certificate(&mut self, connection: ConnectionId, names: &[Vec<u8>]) {
        self.coordinator.log_in_by_certificate(&mut self.core, connection, names);
        self.settle();
    }

    /// The peer will send no more. What it has sent still runs, up to a command that blocks.
    pub fn handle_end_of_input(&mut self, connection: ConnectionId) {
        self.coordinator.end_input(&mut self.core, connection);
        self.settle();
    }

    /// All bytes of the connection's last [`Output`] are written, and this is its buffer.
    pub fn handle_written(&mut self, connection: ConnectionId, buffer: BufferChain) {
        self.coordinator.written(connection, buffer);
        self.settle();
    }

    /// The socket is gone. Call this once for each connection, and do not use its id afterwards.
    pub fn handle_close(&mut self, connection: ConnectionId) {
        self.coordinator.close(&mut self.core, connection);
        self.settle();
    }

    /// Call it a few times a second while the core has work.
    pub fn handle_load(&mut self, load: Load) {
        self.coordinator.note_load(&self.core, load);
    }

    /// A connection that wants to move to another core. The driver stops reading its socket, hands over what it has read,
    /// and then calls [`Engine::handle_departure`], or else [`Engine::handle_close`]. It gets no output meanwhile.
    #[inline]
    pub fn poll_departure(&mut self) -> Option<ConnectionId> {
        self.coordinator.poll_departure()
    }

    /// Sends the connection on its way, with whatever stands for its socket. Do not use its id afterwards.
    pub fn handle_departure(&mut self, connection: ConnectionId, socket: Box<dyn Any + Send>) {
        self.coordinator.depart(&mut self.core, connection, socket);
    }

    /// A connection that has come from another core, with its socket. Its last output may still be under way.
    #[inline]
    pub fn poll_arrival(&mut self) -> Option<(ConnectionId, Box<dyn Any + Send>)> {
        self.coordinator.poll_arrival().inspect(|_| self.settle())
    }

    /// False while the connection has enough input waiting. The driver still has to notice a close.
    pub fn wants_input(&self, connection: ConnectionId) -> bool {
        self.coordinator.wants_input(connection)
    }

    pub fn handle_message(&mut self, message: Message) {
        self.read(message.0);
        self.settle();
    }

    pub fn handle_batch(&mut self, number: u64, mut batch: Box<Batch>) {
        let mark = self.core.log.mark(&self.core.journal.effects);
        self.coordinator.read_events(&mut self.core, number, &mut batch);
        let CoreState { id, gauges, log, journal, round, .. } = &mut self.core;
        let progress = &gauges.cores[id.index()].progress;
        // An event can have effects too, and then the log waits for the shard to pass its number.
        batch.has_effects = log.has_had_chunk(mark, &journal.effects);
        if batch.parts.is_empty() && !batch.has_effects && !progress.is_awaited.load(Relaxed) {
            log.close_quietly(progress, 1);
            round.recycle(batch);
        } else {
            self.coordinator.mark_dirty();
            self.run_shards(|shards, core, busy| shards.deliver_to_own(core, busy, ShardInput::Batch(number, batch)));
        }
        self.settle();
    }

    /// Ends the round, and adds its batches, if it has any, to `batches`.
    pub fn poll_round(&mut self, batches: &mut Vec<(CoreId, Box<Batch>)>) {
        // The store must have a step's effects before any other core hears that the step is done.
        self.core.hand_over_effects();
        self.take_turn();
        if self.core.round.is_empty() {
            return;
        }
        self.coordinator.count_events(&mut self.core);
        let CoreState { id, gauges, journal, limits, round, time, .. } = &mut self.core;
        let pooled_ops = if journal.effects.wanted.is_empty() { u32::MAX } else { limits.bounds.pooled_ops };
        let start = batches.len();
        round.finish(*id, time.unix_offset_ns, pooled_ops, batches);
        batches[start..]
            .iter()
            .for_each(|(to, _)| _ = gauges.cores[to.index()].progress.open_batches.fetch_add(1, SeqCst));
        self.take_turn();
    }

    /// Goes on with a held piece of the primary's stream, which needs the round to itself.
    #[inline]
    fn take_turn(&mut self) {
        if self.coordinator.may_take_turn() && self.core.round.is_empty() {
            self.coordinator.take_turn(&mut self.core);
            self.settle();
        }
    }

    /// The next message for another core.
    pub fn poll_message(&mut self) -> Option<(CoreId, Message)> {
        let (to, content) = self.core.outbox.pop_remote()?;
        Some((to, Message(self.seal(content))))
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.coordinator.poll_output(&mut self.core)
    }

    /// When [`Engine::handle_time`] is next needed, on the monotonic clock.
    pub fn poll_deadline(&self) -> Option<u64> {
        self.coordinator.next_deadline_ns(&self.core).into_iter().chain(self.shards.next_deadline_ns(&self.core)).min()
    }

    /// Whether a poll would give something.
    pub fn has_work(&self) -> bool {
        !self.core.round.is_empty()
            || !self.core.outbox.is_empty()
            || self.coordinator.has_output()
            || self.coordinator.may_take_turn()
            || self.core.log.has_chunk(&self.core.journal.effects)
    }

    /// Whether another core is about to send something, so that spinning is better than sleeping.
    pub fn awaits_peers(&self) -> bool {
        // The store's thread needs the CPU more than a core that spins.
        self.unlogged.is_empty() && (self.coordinator.awaits_answers() || self.shards.awaits_peers())
    }

    /// Names whatever is still held for clients or other cores. Once all connections are closed and the timers have
    /// run out, anything here is a leak.
    pub fn leftovers(&self) -> Vec<&'static str> {
        let subscriptions = &self.core.subscriptions;
        let listeners = [(
            "listeners",
            subscriptions.has_subscribers() || !subscriptions.trackers.is_empty() || !subscriptions.monitors.is_empty(),
        )];
        let moves = [("deferred moves", self.core.gauges.deferred_moves.total() > 0)];
        let listeners = listeners.into_iter().chain(moves);
        let held = self.coordinator.holdings().into_iter().chain(self.shards.holdings()).chain(listeners);
        held.filter_map(|(name, is_held)| is_held.then_some(name)).collect()
    }

    pub fn handle_notice(&mut self, notice: Notice) {
        self.coordinator.take_notice(&mut self.core, notice);
        self.settle();
    }

    pub fn set_bounds(&mut self, bounds: Bounds) {
        self.core.limits.bounds = bounds;
    }

    fn read(&mut self, content: Content) {
        let core = &mut self.core;
        match content {
            Content::ReplyBatch(reply_batch) => self.unpack(reply_batch),
            Content::Blocked(wait) => self.coordinator.start_wait(core, wait),
            Content::Shard(shard) => self.run_shards(|shards, core, busy| shards.admit(core, busy, shard)),
            Content::Forwarded(shard, input) => {
                self.run_shards(|shards, core, busy| shards.deliver(core, busy, shard, input))
            }
            Content::Report(from, report) => core.reports[from.index()].update(*report),
            Content::Recall(shard) => self.run_shards(|shards, core, busy| shards.recall(core, busy, shard)),
        }
    }

    fn unpack(&mut self, mut reply_batch: Box<ReplyBatch>) {
        if !reply_batch.loans.is_empty() {
            let loans = ShardInput::Loans(std::mem::take(&mut reply_batch.loans));
            self.run_shards(|shards, core, busy| shards.deliver_to_own(core, busy, loans));
        }
        if reply_batch.log_number > self.logged_number
            && !(reply_batch.answers.is_empty() && reply_batch.results.is_empty())
        {
            self.logged_number = self.core.host.logged_number(self.core.id);
            if reply_batch.log_number > self.logged_number {
                self.give_reads(&mut reply_batch);
                return self.unlogged.push(reply_batch);
            }
        }
        self.coordinator.take_answers(&mut self.core, &mut reply_batch.answers, &reply_batch.bytes);
        for (reply_to, result) in reply_batch.results.drain(..) {
            self.coordinator.take_result(&mut self.core, reply_to, result);
        }
        self.core.outbox.recycle(reply_batch);
    }

    /// Gives those answers of a batch that waits for the log which show nothing that is not logged.
    fn give_reads(&mut self, ReplyBatch { answers, bytes, reads, .. }: &mut ReplyBatch) {
        let mut reads = reads.drain(..).filter(|&(_, number)| number <= self.logged_number).peekable();
        let mut indexes = 0..;
        let is_free =
            |_: &mut _| indexes.next().is_some_and(|index| reads.next_if(|&(read, _)| read == index).is_some());
        self.coordinator.take_answers(&mut self.core, &mut answers.extract_if(.., is_free).collect(), bytes);
    }

    /// Notes on a reply batch how far the log must come before its answers are given.
    #[inline]
    fn seal(&mut self, mut content: Content) -> Content {
        if let Content::ReplyBatch(reply_batch) = &mut content {
            reply_batch.log_number = self.core.log.awaited_number(&self.core.journal.effects);
        }
        content
    }

    /// Does something that may run commands, and so a slow script, which answers clients while it runs.
    #[inline]
    fn run_shards(&mut self, work: impl FnOnce(&mut ShardHost, &mut CoreState, &mut BusyHook)) {
        let Engine { core, coordinator, shards, serve_while_busy, .. } = self;
        work(shards, core, &mut |core| {
            serve_while_busy.iter().for_each(|&serve| serve_clients(coordinator, core, serve))
        });
    }

    /// Does all that needs no other core and no new number.
    fn settle(&mut self) {
        loop {
            self.coordinator.review_barriers(&mut self.core);
            let Some(content) = self.core.outbox.pop_local() else { break };
            let content = self.seal(content);
            self.read(content);
        }
        self.coordinator.resume(&mut self.core);
        if self.unlogged.is_empty() {
            self.coordinator.confirm_to_store(&mut self.core);
        }
    }
}

impl ClientIo for Engine {
    fn handle_connect(&mut self, peer: Peer) -> ConnectionId {
        Engine::handle_connect(self, peer)
    }

    fn handle_certificate(&mut self, connection: ConnectionId, names: &[Vec<u8>]) {
        Engine::handle_certificate(self, connection, names);
    }

    #[inline]
    fn handle_input(&mut self, connection: ConnectionId, bytes: &[u8]) {
        Engine::handle_input(self, connection, bytes);
    }

    fn unread_large_bytes(&self, connection: ConnectionId) -> usize {
        Engine::unread_large_bytes(self, connection)
    }

    fn read_large(&mut self, connection: ConnectionId, read: &mut ReadInto) {
        Engine::read_large(self, connection, read);
    }

    fn handle_end_of_input(&mut self, connection: ConnectionId) {
        Engine::handle_end_of_input(self, connection);
    }

    #[inline]
    fn handle_written(&mut self, connection: ConnectionId, buffer: BufferChain) {
        Engine::handle_written(self, connection, buffer);
    }

    fn handle_close(&mut self, connection: ConnectionId) {
        Engine::handle_close(self, connection);
    }

    #[inline]
    fn wants_input(&self, connection: ConnectionId) -> bool {
        Engine::wants_input(self, connection)
    }

    #[inline]
    fn poll_output(&mut self) -> Option<Output> {
        Engine::poll_output(self)
    }
}
