//! One core's turn, which is the same on every driver.

mod busy;
mod clients;

use std::cell::RefCell;
use std::io;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use hawker_engine::store::Notice;
use hawker_engine::{Batch, Engine, Message};
use hawker_keyspace::ShardId;
use hawker_mesh::{Delivery, Port};
use nix::sys::eventfd::{EfdFlags, EventFd};

use self::clients::Clients;
use crate::clock::{Clock, monotonic_ns};
use crate::driver::{Driver, Wait};
use crate::listener::Accepted;

/// The most exchanges with the mesh in one turn, so that busy peers cannot starve the sockets.
const EXCHANGES_MAX: usize = 8;
/// How long a core that awaits its peers stays awake after it last had something to do.
const SPIN_NS: u64 = 20_000;

/// The part of a core that other threads can reach.
pub struct Door {
    bell: EventFd,
    /// Raised when a connection is assigned, and lowered when it is closed.
    pub connection_count: AtomicUsize,
}

impl Door {
    pub fn new() -> io::Result<Self> {
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { bell, connection_count: AtomicUsize::new(0) })
    }

    /// Drivers watch it edge-triggered, and never read it.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    /// Ends the core's sleep, or its next one.
    pub fn ring(&self) {
        self.bell.write(1).expect("a 64-bit count of rings does not overflow");
    }
}

/// From another thread to a core.
pub enum Order {
    Serve(Accepted),
    Notify(Notice),
    Stop,
}

/// What ties a core to the rest of the process.
pub struct Links {
    pub index: usize,
    pub port: Port<Message, Box<Batch>>,
    pub doors: Arc<[Door]>,
    pub clock: Clock,
    /// False with more threads than CPUs, where spinning would keep the awaited peer from running.
    pub may_spin: bool,
}

pub struct Core<D> {
    engine: Engine,
    /// These two are shared with what serves the sockets during a slow script.
    clients: Rc<RefCell<Clients<D>>>,
    orders: Rc<mpsc::Receiver<Order>>,
    /// Notices that came during a slow script.
    put_off: Rc<RefCell<Vec<Notice>>>,
    links: Links,
    round: Vec<(ShardId, Box<Batch>)>,
    now_ns: u64,
    /// Whether the last turn had nothing to do, and if so since when.
    idle_since_ns: Option<u64>,
}

impl<D: Driver + 'static> Core<D> {
    pub fn new(mut engine: Engine, driver: D, links: Links, orders: mpsc::Receiver<Order>) -> Self {
        let (clients, orders) = (Rc::new(RefCell::new(Clients::new(driver))), Rc::new(orders));
        let put_off = Rc::default();
        engine.serve_while_busy(busy::server(
            clients.clone(),
            orders.clone(),
            Rc::clone(&put_off),
            links.doors.clone(),
        ));
        Self { engine, clients, orders, put_off, links, round: Vec::new(), now_ns: 0, idle_since_ns: None }
    }

    /// Waits for something to do, and does it.
    pub fn turn(&mut self) -> ControlFlow<()> {
        // The sockets are read before the clock and the mesh. Whatever a client had seen happen when it sent a
        // request is thus known here before the request is.
        self.poll_sockets();
        let time = self.links.clock.now();
        self.now_ns = time.monotonic_ns;
        self.engine.handle_time(time);
        let mut was_active = self.receive();
        was_active |= self.clients.borrow_mut().deliver_events(&mut self.engine);
        let flow = self.follow_orders();

        let exchanges = (0..EXCHANGES_MAX).take_while(|_| self.exchange()).count();
        if exchanges == EXCHANGES_MAX {
            // No reply may leave ahead of the round that was gathered with it.
            self.publish();
            self.signal_recipients();
        }
        self.clients.borrow_mut().write_outputs(&mut self.engine);
        self.clients.borrow_mut().resume_reading(&self.engine);
        if let closed @ 1.. = self.clients.borrow_mut().take_closed_count() {
            self.links.doors[self.links.index].connection_count.fetch_sub(closed, Relaxed);
        }

        self.idle_since_ns = if was_active || exchanges > 0 { None } else { self.idle_since_ns.or(Some(self.now_ns)) };
        flow
    }

    /// Sends the last turn's replies. The keys are left to the end of the process, which is much faster.
    pub fn finish(self) {
        self.clients.borrow_mut().poll(Wait::No);
        std::mem::forget(self.engine);
    }

    fn poll_sockets(&mut self) {
        let wait = self.choose_wait();
        if wait == Wait::No || self.links.port.sleep_unless_mail(|| self.clients.borrow_mut().poll(wait)).is_none() {
            self.clients.borrow_mut().poll(Wait::No);
        }
    }

    fn choose_wait(&mut self) -> Wait {
        let has_spun_enough = self.idle_since_ns.is_some_and(|since_ns| self.now_ns - since_ns >= SPIN_NS);
        if self.engine.has_work()
            || !self.put_off.borrow().is_empty()
            || (self.links.may_spin && !has_spun_enough && self.engine.awaits_peers())
        {
            return Wait::No;
        }
        match self.engine.poll_deadline().map(|deadline_ns| deadline_ns.saturating_sub(monotonic_ns())) {
            None => Wait::Forever,
            Some(0) => Wait::No,
            Some(left_ns) => Wait::AtMost(Duration::from_nanos(left_ns)),
        }
    }

    fn follow_orders(&mut self) -> ControlFlow<()> {
        self.put_off.take().into_iter().for_each(|notice| self.engine.handle_notice(notice));
        while let Ok(order) = self.orders.try_recv() {
            match order {
                Order::Serve(accepted) => self.clients.borrow_mut().adopt(accepted, &mut self.engine),
                Order::Notify(notice) => self.engine.handle_notice(notice),
                Order::Stop => return ControlFlow::Break(()),
            }
        }
        ControlFlow::Continue(())
    }

    /// Publishes, sends and receives once. Returns whether anything moved.
    fn exchange(&mut self) -> bool {
        let mut has_moved = self.publish();
        while let Some((to, message)) = self.engine.poll_message() {
            self.links.port.send(to.index(), message);
            has_moved = true;
        }
        self.signal_recipients();
        self.receive() || has_moved
    }

    fn publish(&mut self) -> bool {
        self.engine.poll_round(&mut self.round);
        let has_round = !self.round.is_empty();
        if has_round {
            self.links.port.publish(self.round.drain(..).map(|(to, batch)| (to.index(), batch)), self.now_ns);
        }
        has_round
    }

    fn signal_recipients(&mut self) {
        self.links.port.signal_recipients(|core| self.links.doors[core].ring());
    }

    fn receive(&mut self) -> bool {
        self.links.port.receive(self.now_ns, |delivery| match delivery {
            Delivery::Message(message) => self.engine.handle_message(message),
            Delivery::Batch { number, batch } => self.engine.handle_batch(number, batch),
        })
    }
}
