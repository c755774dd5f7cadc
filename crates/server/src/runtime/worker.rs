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

use super::busy_poll::{BusyPoll, Senders};
use super::core::{Context, Core};
use super::packing::PackingPolicy;
use super::sockets::Sockets;
use super::threads::{CoreInput, HOME, MigratingCore, ThreadRegistry};
use super::usage::UsageMeter;
use crate::net::driver::{Driver, Wait};
use crate::os::allocator;
use crate::os::clock::{Clock, monotonic_ns};

/// The most exchanges with the mesh in one turn, so that busy peers cannot starve the sockets.
const EXCHANGES_MAX: usize = 16;
/// How often a slow script wakes the other cores, so that they notice it even if no client talks to them.
const BUSY_CALL_PERIOD_NS: u64 = 20_000_000;

/// The CPUs that a thread may run on: its own while every core has a thread, and otherwise any.
#[derive(Clone, Copy)]
pub struct Pinning {
    pub spread: CpuSet,
    pub packed: CpuSet,
}

pub struct Worker<D> {
    carried: Rc<Carried<D>>,
    clock: Clock,
    /// Only the home thread has one, and only if there are several.
    packing: Option<PackingPolicy>,
    pinning: Option<Pinning>,
    is_pinned: bool,
    /// With more threads in use than this, spinning would keep the awaited peer from running.
    cpu_count: usize,
    meter: UsageMeter,
    busy_poll: BusyPoll,
    /// When the last turn began.
    now_ns: u64,
}

/// What a thread carries. A slow script reaches it from inside a core's work.
struct Carried<D> {
    thread: usize,
    threads: Arc<ThreadRegistry>,
    sockets: RefCell<Sockets<D>>,
    /// The one that is working is taken out meanwhile.
    cores: RefCell<VecDeque<Box<Core>>>,
    /// When a slow script last woke the other cores, or 0 if none has held this turn.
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
        threads: Arc<ThreadRegistry>,
        clock: Clock,
        pinning: Option<Pinning>,
        cpu_count: usize,
        busy_poll_ns: u64,
    ) -> Self {
        let thread = core.index;
        let packing = (thread == HOME && threads.size() > 1).then(|| PackingPolicy::new(&threads));
        let (sockets, cores) = (Sockets::new(driver, threads.size()).into(), VecDeque::from([core]).into());
        let carried = Rc::new(Carried { thread, threads, sockets, cores, last_busy_call_ns: 0.into() });
        let busy_carried = carried.clone();
        SERVE_WHILE_BUSY.set(Some(Rc::new(move |core, io| busy_carried.serve_while_busy(core, io))));
        Self {
            carried,
            clock,
            packing,
            pinning,
            is_pinned: false,
            cpu_count,
            meter: UsageMeter::default(),
            busy_poll: BusyPoll::new(busy_poll_ns),
            now_ns: 0,
        }
    }

    /// Waits for something to do, and does it.
    pub fn turn(&mut self) -> ControlFlow<()> {
        let wait = self.rest();
        let carried = &*self.carried;
        // While the cores are spread, a lone client's requests keep the threads busy with hops anyway.
        let is_busy_polling = wait != Wait::No
            && self.busy_poll.keeps_awake(self.now_ns)
            && carried.cores.borrow().len() == carried.threads.size();
        let senders = carried.sockets.borrow_mut().poll(if is_busy_polling { Wait::No } else { wait });
        let is_last = carried.threads.is_stopping();
        // This comes before the clock, since a core's time must not go back.
        carried.take_in_arrivals();
        let time = self.clock.now();
        let last_ns = std::mem::replace(&mut self.now_ns, time.monotonic_ns);
        self.busy_poll.note(senders, self.now_ns);
        if is_busy_polling && senders == Senders::Nobody {
            self.meter.discount(self.now_ns - last_ns);
        }
        let context = Context { thread: carried.thread, threads: &carried.threads, sockets: &carried.sockets };
        let exchanges =
            (0..EXCHANGES_MAX).take_while(|_| carried.with_each_core(|core| core.work(&context, time))).count();
        carried.cores.borrow_mut().iter_mut().for_each(|core| core.end_turn(&context, exchanges == EXCHANGES_MAX));
        if is_last {
            return ControlFlow::Break(());
        }
        if carried.threads.size() > 1 {
            self.follow_packing(time.monotonic_ns);
        }
        ControlFlow::Continue(())
    }

    /// Sends the last turn's replies. The keys are left to the end of the process, which is much faster.
    pub fn finish(self) {
        self.carried.sockets.borrow_mut().poll(Wait::No);
        std::mem::forget(self.carried.cores.take());
        SERVE_WHILE_BUSY.take();
    }

    /// Lets the cores fall asleep, and tells how long the thread may.
    fn rest(&self) -> Wait {
        let Carried { threads, cores, .. } = &*self.carried;
        let mut cores = cores.borrow_mut();
        let may_spin = (2..=self.cpu_count).contains(&threads.wanted_count());
        let review_ns = self.packing.as_ref().map_or(u64::MAX, |packing| packing.due_ns(threads));
        match cores.iter_mut().map(|core| core.rest(threads, may_spin)).fold(review_ns, u64::min) {
            0 => Wait::No,
            u64::MAX => Wait::Forever,
            due_ns => match due_ns.saturating_sub(monotonic_ns()) {
                0 => Wait::No,
                left_ns => Wait::AtMost(Duration::from_nanos(left_ns)),
            },
        }
    }

    fn follow_packing(&mut self, now_ns: u64) {
        let carried = &*self.carried;
        let (thread, threads, core_count) = (carried.thread, &carried.threads, carried.cores.borrow().len());
        if carried.last_busy_call_ns.take() != 0 {
            threads.set_held(thread, false);
        }
        if let Some(usage) = self.meter.read(now_ns) {
            *threads.usage(thread) = usage;
            if let Some(load) = self.meter.judge_load(core_count == 1) {
                carried.cores.borrow_mut().iter_mut().for_each(|core| core.note_load(load));
            }
        }
        if let Some(packing) = &mut self.packing {
            packing.keep_time(threads, now_ns);
        }
        if threads.take_orders(thread) {
            carried.send_away(None);
            if self.is_pinned != (threads.wanted_count() == threads.size()) {
                self.is_pinned = !self.is_pinned;
                self.pin();
            }
        } else if core_count == 0 {
            // What this thread allocated is freed by another now, and only this one can give it back.
            allocator::purge();
        }
    }

    fn pin(&self) {
        let Some(Pinning { spread, packed }) = &self.pinning else { return };
        if let Err(error) = sched_setaffinity(Pid::from_raw(0), if self.is_pinned { spread } else { packed }) {
            tracing::debug!("Cannot choose the CPUs of thread {}: {error}", self.carried.thread);
        }
    }
}

impl<D: Driver> Carried<D> {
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
    fn take_in_arrivals(&self) {
        for MigratingCore { mut core, detached } in self.threads.take_arrivals(self.thread) {
            self.sockets.borrow_mut().attach(core.index, detached);
            core.make_ready();
            self.cores.borrow_mut().push_back(core);
        }
    }

    /// Sends off the cores that are wanted on other threads, with their sockets. `working` is out of the queue, and stays.
    #[cold]
    fn send_away(&self, working: Option<usize>) {
        let is_leaving = |core: &Core| self.threads.wanted_thread(core.index) != self.thread;
        if !self.cores.borrow().iter().any(|core| is_leaving(core)) {
            return;
        }
        let mut sockets = self.sockets.borrow_mut();
        let mut detached = sockets.detach_all();
        for mut core in self.cores.take() {
            let (to, detached) = (self.threads.wanted_thread(core.index), std::mem::take(&mut detached[core.index]));
            if to == self.thread {
                sockets.attach(core.index, detached);
                core.make_ready();
                self.cores.borrow_mut().push_back(core);
            } else {
                self.threads.send(to, MigratingCore { core, detached });
            }
        }
        working.into_iter().for_each(|core| sockets.attach(core, std::mem::take(&mut detached[core])));
    }

    /// Gives the cores that are not in the slow script threads of their own, as far as there are any.
    fn make_way(&self, working: usize) {
        self.threads.set_held(self.thread, true);
        self.take_in_arrivals();
        let mut by_core = self.threads.wanted_threads();
        by_core[working] = self.thread;
        for core in (0..by_core.len()).filter(|&core| core != working) {
            if by_core[core] == self.thread {
                let free = (0..by_core.len()).filter(|&thread| !self.threads.is_held(thread));
                let emptiest = free.min_by_key(|thread| by_core.iter().filter(|&other| other == thread).count());
                by_core[core] = emptiest.unwrap_or(self.thread);
            }
        }
        self.threads.want_threads(&by_core);
        self.send_away(Some(working));
    }

    /// Serves the sockets of a core that is held by a slow script, and gives the other cores here threads of their own.
    fn serve_while_busy(&self, core: usize, io: &mut dyn ClientIo) {
        if self.threads.is_stopping() {
            // The script cannot be unwound, and none of its writes may be seen without the others.
            tracing::warn!("Stopping in the middle of a script");
            std::process::exit(0);
        }
        let now_ns = monotonic_ns();
        if now_ns - self.last_busy_call_ns.get() >= BUSY_CALL_PERIOD_NS {
            self.last_busy_call_ns.set(now_ns);
            (0..self.threads.size()).for_each(|core| self.threads.call(core));
        }
        if self.sockets.try_borrow_mut().is_err() {
            return;
        }
        self.make_way(core);
        let mut sockets = self.sockets.borrow_mut();
        // The turn's own snapshot may not have been delivered yet.
        sockets.deliver_events(core, io);
        sockets.write_outputs(core, io);
        sockets.resume_reading(core, io);
        sockets.poll(Wait::No);
        sockets.deliver_events(core, io);
        for input in self.threads.take_connections(core) {
            let CoreInput::Serve(accepted) = input else { unreachable!() };
            sockets.adopt(core, accepted, io);
        }
    }
}
