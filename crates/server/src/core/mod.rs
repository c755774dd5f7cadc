//! The threads' side of the engines: cores, the threads that carry them, and their sockets.
//!
//! A [`Core`] is an engine with its port of the mesh. A [`Worker`] is a thread, which carries one core, or while the
//! load is light all of them or none.

mod clients;
mod crew;
mod governor;
mod vigil;
mod worker;

use std::cell::RefCell;

use hawker_engine::{Batch, CoreId, Engine, Message, Time};
use hawker_mesh::{Delivery, Port};

use self::clients::Clients;
#[cfg(test)]
pub use self::crew::Bell;
pub use self::crew::{Crew, Order};
pub use self::worker::{Pinning, Worker};
use crate::driver::Driver;

/// How long a core that awaits its peers stays awake after it last had something to do.
const SPIN_NS: u64 = 20_000;

/// Where a core is in its thread's turn.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Until this time, or until its sockets, the mesh or an order need it.
    Asleep { due_ns: u64 },
    /// It takes part in the next turn.
    Ready,
    /// It has begun this turn.
    Working,
}

pub struct Core {
    index: usize,
    engine: Engine,
    port: Port<Message, Box<Batch>>,
    round: Vec<(CoreId, Box<Batch>)>,
    phase: Phase,
    now_ns: u64,
    /// When it last had something to do.
    active_ns: u64,
    part_count: u64,
}

/// What a core is given by the thread that carries it.
struct Context<'a, D> {
    thread: usize,
    crew: &'a Crew,
    /// It is not borrowed while a shard runs, so that a slow script can serve the sockets.
    clients: &'a RefCell<Clients<D>>,
}

impl Core {
    pub fn new(index: usize, mut engine: Engine, port: Port<Message, Box<Batch>>) -> Box<Self> {
        engine.serve_while_busy(worker::serve_while_busy);
        Box::new(Self {
            index,
            engine,
            port,
            round: Vec::new(),
            phase: Phase::Ready,
            now_ns: 0,
            active_ns: 0,
            part_count: 0,
        })
    }

    fn make_ready(&mut self) {
        self.port.wake();
        self.phase = Phase::Ready;
    }

    /// Falls asleep if it can, and tells when it next has to work. 0 is at once.
    fn rest(&mut self, crew: &Crew, may_spin: bool) -> u64 {
        if self.phase == Phase::Working {
            let spins = may_spin && self.now_ns - self.active_ns < SPIN_NS && self.engine.awaits_peers();
            self.phase = if spins || self.engine.has_work() || !self.port.try_sleep() {
                Phase::Ready
            } else {
                Phase::Asleep { due_ns: self.engine.poll_deadline().unwrap_or(u64::MAX) }
            };
        }
        match self.phase {
            Phase::Asleep { due_ns } if !crew.is_called(self.index) => due_ns,
            _ => 0,
        }
    }

    /// Goes on with the turn, or joins it if there is a reason to. Returns whether anything moved.
    #[inline]
    fn work<D: Driver>(&mut self, context: &Context<D>, time: Time) -> bool {
        match self.phase {
            Phase::Working => {}
            Phase::Asleep { due_ns }
                if due_ns > time.monotonic_ns
                    && !context.crew.is_called(self.index)
                    && !context.clients.borrow().has_events(self.index) =>
            {
                return false;
            }
            Phase::Asleep { .. } | Phase::Ready => self.begin_turn(context, time),
        }
        self.exchange(context)
    }

    /// The sockets were read before the clock, the mesh and the orders. Whatever a client had seen happen when it sent a
    /// request is thus known here before the request is.
    fn begin_turn<D: Driver>(&mut self, context: &Context<D>, time: Time) {
        if std::mem::replace(&mut self.phase, Phase::Working) != Phase::Ready {
            self.port.wake();
        }
        let was_called = context.crew.answer_call(self.index);
        self.now_ns = time.monotonic_ns;
        self.engine.handle_time(time);
        self.receive();
        for order in if was_called { context.crew.take_orders(self.index) } else { Vec::new() } {
            match order {
                Order::Serve(accepted) => context.clients.borrow_mut().adopt(self.index, accepted, &mut self.engine),
                Order::Notify(notice) => self.engine.handle_notice(notice),
            }
        }
        if context.clients.borrow_mut().deliver_events(self.index, &mut self.engine) {
            self.active_ns = self.now_ns;
        }
    }

    /// Starts to write the replies.
    #[inline]
    fn end_turn<D: Driver>(&mut self, context: &Context<D>, is_cut_short: bool) {
        if self.phase != Phase::Working {
            return;
        }
        if is_cut_short {
            // No reply may leave ahead of the round that was gathered with it.
            self.publish();
            self.signal_recipients(context);
        }
        let mut clients = context.clients.borrow_mut();
        clients.write_outputs(self.index, &mut self.engine);
        clients.resume_reading(self.index, &self.engine);
        context.crew.set_part_count(self.index, self.part_count);
        context.crew.count_closed(self.index, clients.take_closed_count(self.index));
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
        self.port.signal_recipients(|core| context.crew.call_from(Some(context.thread), core));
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
