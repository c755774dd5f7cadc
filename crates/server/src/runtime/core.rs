//! One engine with its port of the mesh, and its part in a thread's turn.

use std::cell::RefCell;

use hawker_engine::{Batch, CoreId, Engine, Load, Message, Time};
use hawker_mesh::{Delivery, Port};

use super::sockets::Sockets;
use super::threads::{CoreInput, ThreadRegistry};
use crate::net::driver::Driver;

/// How long a core that awaits its peers stays awake after it last had something to do.
const SPIN_NS: u64 = 20_000;

/// Where a core is in its thread's turn.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Until this time, or until its sockets, the mesh or its inbox need it.
    Asleep { due_ns: u64 },
    /// It takes part in the next turn.
    Ready,
    /// It has begun this turn.
    Working,
}

pub struct Core {
    pub index: usize,
    engine: Engine,
    port: Port<Message, Box<Batch>>,
    round: Vec<(CoreId, Box<Batch>)>,
    phase: Phase,
    now_ns: u64,
    /// When it last had something to do.
    active_ns: u64,
    part_count: u64,
    /// The driver has yet to give some up, and no event will say when it can.
    is_losing_sockets: bool,
}

/// What a core is given by the thread that carries it.
pub struct Context<'a, D> {
    pub thread: usize,
    pub threads: &'a ThreadRegistry,
    /// It is not borrowed while a shard runs, so that a slow script can serve the sockets.
    pub sockets: &'a RefCell<Sockets<D>>,
}

impl Core {
    pub fn new(index: usize, engine: Engine, port: Port<Message, Box<Batch>>) -> Box<Self> {
        Box::new(Self {
            index,
            engine,
            port,
            round: Vec::new(),
            phase: Phase::Ready,
            now_ns: 0,
            active_ns: 0,
            part_count: 0,
            is_losing_sockets: false,
        })
    }

    pub fn make_ready(&mut self) {
        self.port.wake();
        self.phase = Phase::Ready;
    }

    /// Falls asleep if it can, and tells when it next has to work. 0 is at once.
    pub fn rest(&mut self, threads: &ThreadRegistry, may_spin: bool) -> u64 {
        if self.phase == Phase::Working {
            let spins = may_spin && self.now_ns - self.active_ns < SPIN_NS && self.engine.awaits_peers();
            self.phase = if spins || self.is_losing_sockets || self.engine.has_work() || !self.port.try_sleep() {
                Phase::Ready
            } else {
                Phase::Asleep { due_ns: self.engine.poll_deadline().unwrap_or(u64::MAX) }
            };
        }
        match self.phase {
            Phase::Asleep { due_ns } if !threads.is_called(self.index) => due_ns,
            _ => 0,
        }
    }

    /// Goes on with the turn, or joins it if there is a reason to. Returns whether anything moved.
    #[inline]
    pub fn work<D: Driver>(&mut self, context: &Context<D>, time: Time) -> bool {
        match self.phase {
            Phase::Working => {}
            Phase::Asleep { due_ns }
                if due_ns > time.monotonic_ns
                    && !context.threads.is_called(self.index)
                    && !context.sockets.borrow().has_events(self.index) =>
            {
                return false;
            }
            Phase::Asleep { .. } | Phase::Ready => self.begin_turn(context, time),
        }
        self.exchange(context)
    }

    /// The sockets were read before the clock, the mesh and the inbox. Whatever a client had seen happen when it sent a
    /// request is thus known here before the request is.
    fn begin_turn<D: Driver>(&mut self, context: &Context<D>, time: Time) {
        if std::mem::replace(&mut self.phase, Phase::Working) != Phase::Ready {
            self.port.wake();
        }
        let was_called = context.threads.answer_call(self.index);
        self.now_ns = time.monotonic_ns;
        self.engine.handle_time(time);
        self.receive();
        for input in if was_called { context.threads.take_inputs(self.index) } else { Vec::new() } {
            match input {
                CoreInput::Serve(accepted) => {
                    context.sockets.borrow_mut().adopt(self.index, accepted, &mut self.engine)
                }
                CoreInput::Notify(notice) => self.engine.handle_notice(notice),
            }
        }
        let mut sockets = context.sockets.borrow_mut();
        if sockets.deliver_events(self.index, &mut self.engine) {
            self.active_ns = self.now_ns;
        }
        sockets.end_departures(self.index, &mut self.engine);
        sockets.take_arrivals(self.index, &mut self.engine);
    }

    /// Starts to write the replies.
    #[inline]
    pub fn end_turn<D: Driver>(&mut self, context: &Context<D>, is_cut_short: bool) {
        if self.phase != Phase::Working {
            return;
        }
        if is_cut_short {
            // No reply may leave ahead of the round that was gathered with it.
            self.publish();
            self.signal_recipients(context);
        }
        let mut sockets = context.sockets.borrow_mut();
        sockets.write_outputs(self.index, &mut self.engine);
        sockets.resume_reading(self.index, &self.engine);
        sockets.begin_departures(self.index, &mut self.engine);
        self.is_losing_sockets = sockets.has_events(self.index);
        context.threads.set_part_count(self.index, self.part_count);
        context.threads.count_connections(self.index, sockets.take_gained_count(self.index));
    }

    pub fn note_load(&mut self, load: Load) {
        self.engine.handle_load(load);
    }

    /// Publishes, sends and receives once. Returns whether anything moved.
    fn exchange<D>(&mut self, context: &Context<D>) -> bool {
        let mut has_sent = self.publish();
        while let Some((to, message)) = self.engine.poll_message() {
            self.port.send(to.index(), message);
            has_sent = true;
        }
        if has_sent {
            self.active_ns = self.now_ns;
            self.signal_recipients(context);
        }
        self.receive() || has_sent
    }

    fn publish(&mut self) -> bool {
        self.engine.poll_round(&mut self.round);
        let has_round = !self.round.is_empty();
        if has_round {
            self.port.publish(self.round.drain(..).map(|(to, batch)| (to.index(), batch)), self.now_ns);
        }
        has_round
    }

    fn signal_recipients<D>(&mut self, context: &Context<D>) {
        self.port.signal_recipients(|core| context.threads.call_from(Some(context.thread), core));
    }

    fn receive(&mut self) -> bool {
        let has_received = self.port.receive(self.now_ns, |delivery| match delivery {
            Delivery::Message(message) => self.engine.handle_message(message),
            Delivery::Batch { number, batch } => {
                self.part_count += batch.part_count() as u64;
                self.engine.handle_batch(number, batch);
            }
        });
        if has_received {
            self.active_ns = self.now_ns;
        }
        has_received
    }
}
