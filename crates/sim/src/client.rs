//! One simulated connection: it sends its plan's requests, and writes down what comes back.

use std::collections::VecDeque;

use fastrand::Rng;
use hawker_engine::{AfterOutput, ConnectionId, Engine, Output, Peer};
use hawker_resp::{Frame, encode_request};

use crate::cluster::Sequence;
use crate::history::{Ending, NEVER, Operation, Session};
use crate::padding::Padding;
use crate::plan::{ClientPlan, Plan, Role};
use crate::trace::Trace;

pub struct Client {
    /// Its id on the server.
    name: usize,
    pub plan: ClientPlan,
    padding: Padding,
    /// The limit on what it leaves unread, if one applies to it.
    limit_bytes: Option<u64>,
    /// `None` once the server has been told that the socket is gone.
    pub connection: Option<ConnectionId>,
    pub session: Session,
    /// Bytes on their way to the server, and what the cores had sent each other when the last of them left.
    wire: VecDeque<u8>,
    pub sent_at: Sequence,
    has_told_end: bool,
    /// An output that it has not read yet, and when it will.
    unread: Option<(u64, Output)>,
    received: Vec<u8>,
    /// Requests that the server has answered, replies to the next one, and answers that the client has read.
    answered: usize,
    partial_replies: usize,
    read: usize,
    next_send_ns: u64,
    pub leaves_ns: u64,
}

impl Client {
    pub fn connect(
        name: usize,
        plan: ClientPlan,
        world: &Plan,
        engine: &mut Engine,
        now_ns: u64,
        rng: &mut Rng,
    ) -> Client {
        let (leaves_ns, ending) =
            plan.leaves.map_or((NEVER, Ending::Shutdown), |(after_ns, ending)| (now_ns + after_ns, ending));
        Client {
            name,
            padding: world.padding,
            limit_bytes: Some(world.output_limit_bytes()).filter(|&bytes| bytes > 0 && name <= world.clients.len()),
            connection: Some(engine.handle_connect(Peer::default())),
            session: Session {
                db: plan.db,
                operations: Vec::new(),
                pushes: Vec::new(),
                ending,
                ended_ns: NEVER,
                closed_ns: NEVER,
            },
            wire: VecDeque::new(),
            sent_at: Sequence::default(),
            has_told_end: false,
            unread: None,
            received: Vec::new(),
            answered: 0,
            partial_replies: 0,
            read: 0,
            next_send_ns: now_ns + plan.start_ns + rng.u64(..plan.think_ns),
            leaves_ns,
            plan,
        }
    }

    fn has_ended(&self) -> bool {
        self.session.ended_ns != NEVER
    }

    fn send_ns(&self) -> u64 {
        let sent = self.session.operations.len();
        let may_send = !self.has_ended() && sent < self.plan.requests.len() && sent - self.read < self.plan.depth;
        if may_send { self.next_send_ns } else { NEVER }
    }

    /// When it next does something of its own accord.
    pub fn next_action_ns(&self) -> u64 {
        if self.connection.is_none() {
            return NEVER;
        }
        let leaves_ns = if self.has_ended() { NEVER } else { self.leaves_ns };
        let is_in_transit = !self.wire.is_empty() || (self.has_ended() && !self.has_told_end);
        let read_ns = self.unread.as_ref().map_or(NEVER, |(read_ns, _)| *read_ns);
        if is_in_transit { 0 } else { self.send_ns().min(leaves_ns).min(read_ns) }
    }

    /// What the client does on its own side of the socket.
    pub fn act(&mut self, now_ns: u64, sequence: Sequence, rng: &mut Rng, trace: &mut Trace) {
        while self.send_ns() <= now_ns {
            let request = self.plan.requests[self.session.operations.len()].clone();
            trace.note(now_ns, format_args!("client {} on core {} sends {request}", self.name, self.plan.core));
            let mut bytes = Vec::new();
            request.on_the_wire(self.padding).iter().for_each(|command| encode_request(&mut bytes, command));
            self.wire.extend(bytes);
            self.sent_at = sequence;
            self.session.operations.push(Operation { request, sent_ns: now_ns, reply: None, logged_bytes: 0 });
            self.next_send_ns = now_ns + if rng.bool() { 0 } else { rng.u64(..self.plan.think_ns) };
        }
        if !self.has_ended() && self.leaves_ns <= now_ns {
            trace.note(now_ns, format_args!("client {} leaves by {:?}", self.name, self.session.ending));
            self.session.ended_ns = now_ns;
        }
    }

    /// What the driver does with the server's side of it. It hands over at most `most_bytes`.
    pub fn drive(&mut self, engine: &mut Engine, now_ns: u64, most_bytes: usize) {
        let Some(connection) = self.connection else { return };
        if self.has_ended() && self.session.ending == Ending::Reset {
            return self.close(engine, now_ns);
        }
        if let Some((_, output)) = self.unread.take_if(|(read_ns, _)| *read_ns <= now_ns) {
            self.read = self.answered;
            engine.handle_written(connection, output.bytes);
            if output.then == AfterOutput::Close {
                return self.close(engine, now_ns);
            }
        }
        if !self.wire.is_empty() {
            engine.handle_input(connection, &self.wire.drain(..most_bytes.min(self.wire.len())).collect::<Vec<_>>());
        } else if self.has_ended() && !std::mem::replace(&mut self.has_told_end, true) {
            engine.handle_end_of_input(connection);
        }
    }

    fn close(&mut self, engine: &mut Engine, now_ns: u64) {
        engine.handle_close(self.connection.take().expect("it is open"));
        self.session.closed_ns = now_ns;
    }

    /// Replies count as given when they leave the engine, however late they are read.
    pub fn take_output(
        &mut self,
        output: Output,
        now_ns: u64,
        logged_bytes: usize,
        rng: &mut Rng,
        trace: &mut Trace,
    ) -> Result<(), String> {
        if let Some(limit_bytes) = self.limit_bytes {
            if output.bytes.len() as u64 >= limit_bytes {
                return Err(format!("client {} was left {} bytes to read", self.name, output.bytes.len()));
            } else if output.then == AfterOutput::Abort {
                trace.note(now_ns, format_args!("client {} is over its output limit", self.name));
                // The server has ended it at some time since the first request that it has not answered.
                let first_ns = self.session.operations.get(self.answered).map_or(now_ns, |operation| operation.sent_ns);
                (self.session.ending, self.session.ended_ns) = (Ending::Reset, self.session.ended_ns.min(first_ns));
                (self.has_told_end, self.unread) = (false, None);
                return Ok(());
            }
        }
        if self.unread.is_some()
            || output.then == AfterOutput::Abort
            || (output.then == AfterOutput::Close && !self.has_ended())
        {
            return Err(format!("client {} got an output that was not due: {output:?}", self.name));
        }
        self.received.extend(output.bytes.to_vec());
        self.unread = Some((now_ns + rng.u64(..self.plan.read_delay_ns), output));
        while let Some((frame, len)) =
            Frame::decode(&self.received).map_err(|error| format!("client {}: {error}", self.name))?
        {
            self.received.drain(..len);
            if matches!(frame, Frame::Push(_)) || (self.plan.role == Role::Subscriber && self.answered > 0) {
                let push = self.padding.answer(frame);
                trace.note(now_ns, format_args!("client {} is told {push:?}", self.name));
                self.session.pushes.push((self.answered, push));
                continue;
            }
            let operation = self
                .session
                .operations
                .get_mut(self.answered)
                .ok_or_else(|| format!("client {} got a reply to nothing", self.name))?;
            self.partial_replies += 1;
            if self.partial_replies == operation.request.reply_count() {
                let answer = self.padding.answer(operation.request.own_part_of(frame));
                trace.note(now_ns, format_args!("client {} gets {answer:?} for {}", self.name, operation.request));
                (operation.reply, operation.logged_bytes) = (Some((now_ns, answer)), logged_bytes);
                (self.answered, self.partial_replies) = (self.answered + 1, 0);
            }
        }
        Ok(())
    }

    /// The request that it waits for, if it is connected and has one.
    pub fn waiting_for(&self) -> Option<&Operation> {
        self.session.operations.get(self.answered).filter(|_| self.connection.is_some())
    }
}
