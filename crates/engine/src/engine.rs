//! The calls that a driver makes.

use hawker_keyspace::ShardId;
use hawker_resp::{BufferChain, Written};

use crate::coordinator::Coordinator;
use crate::front::{ServeWhileBusy, Standby};
use crate::message::{Answer, Content, Parcel, ShardMail};
use crate::shard::Residents;
use crate::site::Site;
use crate::store::Notice;
use crate::{Batch, Bounds, ConnectionId, Message, Output, Peer, Setup, Time};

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
    site: Site,
    coordinator: Box<Coordinator>,
    residents: Residents,
    /// Answers to writes that are not yet in the log, and how far the log was last known to be.
    #[expect(clippy::vec_box, reason = "parcels travel, and are reused, in their boxes")]
    unlogged: Vec<Box<Parcel>>,
    logged_number: u64,
}

impl Engine {
    pub fn new(setup: Setup) -> Engine {
        let site = Site::new(setup);
        Engine {
            coordinator: Box::default(),
            residents: Residents::new(&site),
            site,
            unlogged: Vec::new(),
            logged_number: 0,
        }
    }

    /// Lets clients be answered while a slow script runs here. Scripts run inside [`Engine::handle_batch`] and
    /// [`Engine::handle_message`], so that is where `serve` is called.
    pub fn serve_while_busy(&mut self, serve: ServeWhileBusy) {
        self.site.standby = Some(Standby { coordinator: Box::default(), is_manned: false, serve });
    }

    pub fn handle_time(&mut self, time: Time) {
        self.site.time = time;
        if !self.unlogged.is_empty() {
            self.logged_number = self.site.host.logged_number(self.site.core);
            for parcel in
                self.unlogged.extract_if(.., |parcel| parcel.log_number <= self.logged_number).collect::<Vec<_>>()
            {
                self.unpack(parcel);
            }
        }
        if self.site.notice_slow_scripts().is_some() {
            self.coordinator.refuse_stuck_reads(&mut self.site);
        }
        self.coordinator.keep_time(&mut self.site);
        self.residents.keep_time(&mut self.site);
        self.settle();
    }

    pub fn handle_connect(&mut self, peer: Peer) -> ConnectionId {
        self.coordinator.connect(&mut self.site, peer)
    }

    pub fn handle_input(&mut self, connection: ConnectionId, bytes: &[u8]) {
        self.coordinator.receive(&mut self.site, connection, bytes);
    }

    /// The client's certificate has been verified, and names these users. This comes before any of its input.
    pub fn handle_certificate(&mut self, connection: ConnectionId, names: &[Vec<u8>]) {
        self.coordinator.log_in_by_certificate(&mut self.site, connection, names);
        self.settle();
    }

    /// The peer will send no more. What it has sent still runs, up to a command that blocks.
    pub fn handle_end_of_input(&mut self, connection: ConnectionId) {
        self.coordinator.end_input(&mut self.site, connection);
        self.settle();
    }

    /// All bytes of the connection's last [`Output`] are written, and this is its buffer.
    pub fn handle_written(&mut self, connection: ConnectionId, buffer: BufferChain) {
        self.coordinator.written(connection, buffer);
        self.settle();
    }

    /// The socket is gone. Call this once for each connection, and do not use its id afterwards.
    pub fn handle_close(&mut self, connection: ConnectionId) {
        self.coordinator.close(&mut self.site, connection);
        self.settle();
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
        let from = batch.from;
        for letter in batch.letters.drain(..) {
            self.coordinator.read_letter(&mut self.site, number, from, letter);
        }
        if batch.letter_bytes > 0 {
            self.site.gauges.letter_bytes.add(-(batch.letter_bytes as i64));
        }
        self.coordinator.tell_broadcast_clients(&mut self.site);
        if batch.is_marked {
            self.site.log.note_mark(number, from == self.site.core);
        }
        // A letter can have effects too, and then the log waits for the shard to pass its number.
        if batch.parts.is_empty() && !batch.is_marked && self.site.journal.effects.list.is_empty() {
            self.site.round.recycle(batch);
        } else {
            self.coordinator.stir();
            self.run_shards(|residents, site| residents.deliver_to_own(site, ShardMail::Batch(number, batch)));
        }
        self.settle();
    }

    /// Ends the round, and adds its batches, if it has any, to `batches`.
    pub fn poll_round(&mut self, batches: &mut Vec<(ShardId, Box<Batch>)>) {
        // The store must have a step's effects before any other core hears that the step is done.
        self.site.hand_over_effects();
        if self.needs_mark() {
            self.site.log.begin_mark();
            self.site.round.mark();
        }
        if self.site.round.letter_bytes > 0 {
            self.site.gauges.letter_bytes.add(self.site.round.letter_bytes as i64);
            self.coordinator.review_letters(&mut self.site);
        }
        self.site.round.finish(self.site.core, self.site.time.unix_offset_ns, batches);
    }

    /// The next message for another core.
    pub fn poll_message(&mut self) -> Option<(ShardId, Message)> {
        let (core, content) = self.site.outbox.pop_remote()?;
        Some((core, Message(self.seal(content))))
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.coordinator.poll_output(&mut self.site)
    }

    /// When [`Engine::handle_time`] is next needed, on the monotonic clock.
    pub fn poll_deadline(&self) -> Option<u64> {
        self.coordinator
            .next_deadline_ns(&self.site)
            .into_iter()
            .chain(self.residents.next_deadline_ns(self.site.time.monotonic_ns))
            .min()
    }

    /// Whether a poll would give something.
    pub fn has_work(&self) -> bool {
        !self.site.round.is_empty()
            || !self.site.outbox.is_empty()
            || self.coordinator.has_output()
            || self.site.log.has_chunk(&self.site.journal.effects)
            || self.needs_mark()
    }

    /// Whether another core is about to send something, so that spinning is better than sleeping.
    pub fn awaits_peers(&self) -> bool {
        // The store's thread needs the CPU more than a core that spins.
        self.unlogged.is_empty() && (self.coordinator.awaits_answers() || self.residents.awaits_peers())
    }

    /// Names whatever is still held for clients or other cores. Once all connections are closed and the timers have
    /// run out, anything here is a leak.
    pub fn leftovers(&self) -> Vec<&'static str> {
        let audience = &self.site.audience;
        let listeners = [(
            "listeners",
            audience.has_subscribers() || !audience.trackers.is_empty() || !audience.monitors.is_empty(),
        )];
        let moves = [("deferred moves", self.site.gauges.deferred_moves.total() > 0)];
        let listeners = listeners.into_iter().chain(moves);
        let held = self.coordinator.holdings().into_iter().chain(self.residents.holdings()).chain(listeners);
        held.filter_map(|(name, is_held)| is_held.then_some(name)).collect()
    }

    pub fn handle_notice(&mut self, notice: Notice) {
        self.coordinator.take_notice(&mut self.site, notice);
        self.settle();
    }

    pub fn set_bounds(&mut self, bounds: Bounds) {
        self.site.bounds = bounds;
    }

    fn read(&mut self, content: Content) {
        let site = &mut self.site;
        match content {
            Content::Parcel(parcel) => self.unpack(parcel),
            Content::Blocked(wait) => self.coordinator.start_wait(site, wait),
            Content::Shard(shard) => self.run_shards(|residents, site| residents.admit(site, shard)),
            Content::Forwarded(shard, mail) => self.run_shards(|residents, site| residents.deliver(site, shard, mail)),
            Content::Recall(shard) => self.run_shards(|residents, site| residents.recall(site, shard)),
        }
    }

    fn unpack(&mut self, mut parcel: Box<Parcel>) {
        if !parcel.loans.is_empty() {
            let loans = ShardMail::Loans(std::mem::take(&mut parcel.loans));
            self.run_shards(|residents, site| residents.deliver_to_own(site, loans));
        }
        if parcel.log_number > self.logged_number && !(parcel.answers.is_empty() && parcel.reports.is_empty()) {
            self.logged_number = self.site.host.logged_number(self.site.core);
            if parcel.log_number > self.logged_number {
                return self.unlogged.push(parcel);
            }
        }
        for Answer { reply_to, reply } in parcel.answers.drain(..) {
            match reply {
                Written::Inline(range) => self.coordinator.answer(reply_to, &parcel.bytes[range]),
                Written::Detached { chain, is_charged } => {
                    self.coordinator.answer_large(&mut self.site, reply_to, chain, is_charged);
                }
                Written::Refused => self.coordinator.answer_refused(&mut self.site, reply_to),
            }
        }
        for (reply_to, report) in parcel.reports.drain(..) {
            self.coordinator.take_report(&mut self.site, reply_to, report);
        }
        self.site.outbox.recycle(parcel);
    }

    /// Notes on a parcel how far the log must come before its answers are given.
    #[inline]
    fn seal(&mut self, mut content: Content) -> Content {
        if let Content::Parcel(parcel) = &mut content {
            parcel.log_number = self.site.log.awaited_number(&self.site.journal.effects);
        }
        content
    }

    /// A lone shard reports its progress unasked.
    fn needs_mark(&self) -> bool {
        self.site.log.needs_mark() && self.site.placement.shard_count > 1
    }

    /// Does something that may run commands, and so a slow script, which needs the coordinator.
    #[inline]
    fn run_shards(&mut self, work: impl FnOnce(&mut Residents, &mut Site)) {
        self.site.swap_standby(&mut self.coordinator);
        work(&mut self.residents, &mut self.site);
        self.site.swap_standby(&mut self.coordinator);
    }

    /// Does all that needs no other core and no new number.
    fn settle(&mut self) {
        loop {
            self.coordinator.review_barriers(&mut self.site);
            let Some(content) = self.site.outbox.pop_local() else { break };
            let content = self.seal(content);
            self.read(content);
        }
        self.coordinator.resume(&mut self.site);
        if self.coordinator.has_errands() && self.unlogged.is_empty() {
            self.coordinator.report_errands(&mut self.site);
        }
    }
}
