//! One thread's turn, which is the same on every driver, and the moves of cores between threads.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hawker_engine::{ClientIo, CoreId};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use super::clients::Clients;
use super::crew::{HOME, Traveller};
use super::governor::Governor;
use super::vigil::{Senders, Vigil};
use super::{Context, Core, Crew, Order};
use crate::allocator;
use crate::clock::{Clock, monotonic_ns};
use crate::driver::{Driver, Wait};

/// The most exchanges with the mesh in one turn, so that busy peers cannot starve the sockets.
const EXCHANGES_MAX: usize = 16;
/// How often a slow script wakes the other cores, so that they notice it even if no client talks to them.
const BUSY_CALL_PERIOD_NS: u64 = 20_000_000;

/// The CPUs that a thread may run on: its own while the cores are spread, and any while they are packed.
#[derive(Clone, Copy)]
pub struct Pinning {
    pub spread: CpuSet,
    pub packed: CpuSet,
}

pub struct Worker<D> {
    load: Rc<Load<D>>,
    clock: Clock,
    /// Only the home thread has one, and only if there are several.
    governor: Option<Governor>,
    pinning: Option<Pinning>,
    is_pinned: bool,
    /// False with more threads than CPUs, where spinning would keep the awaited peer from running.
    may_spin: bool,
    vigil: Vigil,
    /// When the last turn began.
    now_ns: u64,
}

/// What a thread carries. A slow script reaches it from inside a core's work.
struct Load<D> {
    thread: usize,
    crew: Arc<Crew>,
    clients: RefCell<Clients<D>>,
    /// The one that is working is taken out meanwhile.
    cores: RefCell<VecDeque<Box<Core>>>,
    /// The threads whose cores have come here.
    vacant: RefCell<Vec<usize>>,
    last_busy_call_ns: Cell<u64>,
}

type ServeWhileBusy = Rc<dyn Fn(usize, &mut dyn ClientIo)>;

thread_local! {
    static SERVE_WHILE_BUSY: RefCell<Option<ServeWhileBusy>> = const { RefCell::new(None) };
}

/// What an engine calls from inside a slow script, on whichever thread it then is.
pub(super) fn serve_while_busy(core: CoreId, io: &mut dyn ClientIo) {
    SERVE_WHILE_BUSY.with_borrow(Clone::clone).expect("engines run on workers")(core.index(), io);
}

impl<D: Driver + 'static> Worker<D> {
    /// Makes the calling thread the one with the core's number.
    pub fn new(
        core: Box<Core>,
        driver: D,
        crew: Arc<Crew>,
        clock: Clock,
        pinning: Option<Pinning>,
        may_spin: bool,
        vigil_ns: u64,
    ) -> Self {
        let thread = core.index;
        let governor = (thread == HOME && crew.size() > 1).then(|| Governor::new(&crew));
        let (clients, cores) = (Clients::new(driver, crew.size()).into(), VecDeque::from([core]).into());
        let load =
            Rc::new(Load { thread, crew, clients, cores, vacant: RefCell::default(), last_busy_call_ns: 0.into() });
        let busy_load = load.clone();
        SERVE_WHILE_BUSY.set(Some(Rc::new(move |core, io| busy_load.serve_while_busy(core, io))));
        Self { load, clock, governor, pinning, is_pinned: false, may_spin, vigil: Vigil::new(vigil_ns), now_ns: 0 }
    }

    /// Waits for something to do, and does it.
    pub fn turn(&mut self) -> ControlFlow<()> {
        let wait = self.rest();
        let load = &*self.load;
        // While the cores are spread, a lone client's requests keep the threads busy with hops anyway.
        let is_vigil =
            wait != Wait::No && self.vigil.keeps_awake(self.now_ns) && load.cores.borrow().len() == load.crew.size();
        let senders = load.clients.borrow_mut().poll(if is_vigil { Wait::No } else { wait });
        let is_last = load.crew.is_stopping();
        // This comes before the clock, since a core's time must not go back.
        load.welcome_arrivals();
        let time = self.clock.now();
        let last_ns = std::mem::replace(&mut self.now_ns, time.monotonic_ns);
        self.vigil.note(senders, self.now_ns);
        if let Some(governor) = self.governor.as_mut().filter(|_| is_vigil && senders == Senders::Nobody) {
            governor.discount(self.now_ns - last_ns);
        }
        let context = Context { thread: load.thread, crew: &load.crew, clients: &load.clients };
        let exchanges =
            (0..EXCHANGES_MAX).take_while(|_| load.with_each_core(|core| core.work(&context, time))).count();
        load.cores.borrow_mut().iter_mut().for_each(|core| core.end_turn(&context, exchanges == EXCHANGES_MAX));
        if is_last {
            return ControlFlow::Break(());
        }
        if load.crew.size() > 1 {
            self.follow_governor(time.monotonic_ns);
        }
        ControlFlow::Continue(())
    }

    /// Sends the last turn's replies. The keys are left to the end of the process, which is much faster.
    pub fn finish(self) {
        self.load.clients.borrow_mut().poll(Wait::No);
        std::mem::forget(self.load.cores.take());
        SERVE_WHILE_BUSY.take();
    }

    /// Lets the cores fall asleep, and tells how long the thread may.
    fn rest(&self) -> Wait {
        let Load { crew, cores, .. } = &*self.load;
        let mut cores = cores.borrow_mut();
        let may_spin = self.may_spin && cores.len() == 1;
        let review_ns = self.governor.as_ref().map_or(u64::MAX, Governor::due_ns);
        match cores.iter_mut().map(|core| core.rest(crew, may_spin)).fold(review_ns, u64::min) {
            0 => Wait::No,
            u64::MAX => Wait::Forever,
            due_ns => match due_ns.saturating_sub(monotonic_ns()) {
                0 => Wait::No,
                left_ns => Wait::AtMost(Duration::from_nanos(left_ns)),
            },
        }
    }

    fn follow_governor(&mut self, now_ns: u64) {
        let load = &*self.load;
        if let Some(governor) = &mut self.governor {
            governor.keep_time(&load.crew, now_ns);
        }
        let (wants_packed, core_count) = (load.crew.wants_packed(), load.cores.borrow().len());
        if load.thread == HOME {
            if !wants_packed && core_count > 1 {
                let mut kept = load.take_core_to_keep();
                load.send_away(Some(kept.index));
                kept.make_ready();
                load.cores.borrow_mut().push_back(kept);
            }
        } else if wants_packed && core_count > 0 {
            load.send_away(None);
        } else if core_count == 0 {
            // What this thread allocated is freed by another now, and only this one can give it back.
            allocator::purge();
        }
        if self.is_pinned == wants_packed {
            self.is_pinned = !wants_packed;
            self.pin();
        }
    }

    fn pin(&self) {
        let Some(Pinning { spread, packed }) = &self.pinning else { return };
        if let Err(error) = sched_setaffinity(Pid::from_raw(0), if self.is_pinned { spread } else { packed }) {
            tracing::debug!("Cannot choose the CPUs of thread {}: {error}", self.load.thread);
        }
    }
}

impl<D: Driver> Load<D> {
    /// Returns whether `work` was true of any.
    #[inline]
    fn with_each_core(&self, mut work: impl FnMut(&mut Core) -> bool) -> bool {
        let (count, mut has_moved) = (self.cores.borrow().len(), false);
        for _ in 0..count {
            let mut core = self.cores.borrow_mut().pop_front().expect("the last core to work is put back");
            has_moved |= work(&mut core);
            self.cores.borrow_mut().push_back(core);
        }
        has_moved
    }

    #[inline]
    fn welcome_arrivals(&self) {
        for Traveller { mut core, luggage, from } in self.crew.take_arrivals(self.thread) {
            self.clients.borrow_mut().unpack(core.index, luggage);
            core.make_ready();
            self.cores.borrow_mut().push_back(core);
            if self.thread == HOME {
                self.vacant.borrow_mut().push(from);
            }
        }
    }

    fn take_core_to_keep(&self) -> Box<Core> {
        let mut cores = self.cores.borrow_mut();
        cores.make_contiguous().sort_unstable_by_key(|core| core.index);
        cores.pop_front().expect("the home thread has a core")
    }

    /// Sends off every core in the queue with its sockets: from home to the vacant threads, and from those home.
    #[cold]
    fn send_away(&self, kept: Option<usize>) {
        let mut clients = self.clients.borrow_mut();
        let mut luggage = clients.pack_up();
        let mut vacant = self.vacant.take();
        vacant.sort_unstable();
        let mut cores = Vec::from(self.cores.take());
        cores.sort_unstable_by_key(|core| core.index);
        assert!(self.thread != HOME || vacant.len() == cores.len(), "every guest has left a thread vacant");
        for (place, core) in cores.into_iter().enumerate() {
            let traveller = Traveller { luggage: std::mem::take(&mut luggage[core.index]), core, from: self.thread };
            self.crew.send(if self.thread == HOME { vacant[place] } else { HOME }, traveller);
        }
        if let Some(kept) = kept {
            clients.unpack(kept, std::mem::take(&mut luggage[kept]));
        }
    }

    /// Serves the sockets of a core that is held by a slow script, and gives the other cores here threads of their own.
    fn serve_while_busy(&self, core: usize, io: &mut dyn ClientIo) {
        if self.crew.is_stopping() {
            // The script cannot be unwound, and none of its writes may be seen without the others.
            tracing::warn!("Stopping in the middle of a script");
            std::process::exit(0);
        }
        let now_ns = monotonic_ns();
        if now_ns - self.last_busy_call_ns.get() >= BUSY_CALL_PERIOD_NS {
            self.last_busy_call_ns.set(now_ns);
            (0..self.crew.size()).for_each(|core| self.crew.call(core));
        }
        if self.clients.try_borrow_mut().is_err() {
            return;
        }
        if self.thread == HOME {
            self.crew.want_packed(false);
            self.welcome_arrivals();
            if !self.cores.borrow().is_empty() {
                self.send_away(Some(core));
            }
        }
        let mut clients = self.clients.borrow_mut();
        // The turn's own snapshot may not have been delivered yet.
        clients.deliver_events(core, io);
        clients.write_outputs(core, io);
        clients.resume_reading(core, io);
        clients.poll(Wait::No);
        clients.deliver_events(core, io);
        for order in self.crew.take_connections(core) {
            let Order::Serve(accepted) = order else { unreachable!() };
            clients.adopt(core, accepted, io);
        }
    }
}
