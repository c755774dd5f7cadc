//! Starts the cores' threads, hands them connections, and stops them.

use std::cell::Cell;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use hawker_config::{Config, IoDriver};
use hawker_engine::store::Notice;
use hawker_engine::{Engine, Setup};
use hawker_keyspace::ShardId;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::clock::Clock;
use crate::core::{Core, Door, Links, Order};
use crate::driver::{Epoll, Uring};
use crate::host::{Machine, random_seed};
use crate::listener::Accepted;
use crate::{StartError, service, usable_cpu_count};

/// glommio's own rings and buffers carry no client traffic, and count against locked memory, so they are small.
const EXECUTOR_RING_DEPTH: usize = 16;
const EXECUTOR_IO_MEMORY_BYTES: usize = 64 << 10;

/// Scripts nest Lua's C functions up to 200 deep, some with large buffers. Only the pages in use take memory.
const STACK_BYTES: usize = 32 << 20;

/// The store's way to the cores.
pub struct Post {
    doors: Arc<[Door]>,
    orders: Vec<mpsc::Sender<Order>>,
}

impl Post {
    pub fn wake(&self, core: usize) {
        self.doors[core].ring();
    }

    pub fn notify(&self, core: usize, notice: Notice) {
        // A core is gone only once the process is ending.
        _ = self.orders[core].send(Order::Notify(notice));
        self.wake(core);
    }
}

pub struct Cores {
    doors: Arc<[Door]>,
    orders: Vec<mpsc::Sender<Order>>,
    threads: Vec<JoinHandle<()>>,
    last_assigned: Cell<usize>,
}

impl Cores {
    /// Starts all cores on the same driver, or none.
    pub fn start(config: &Arc<Config>, machine: &Arc<Machine>) -> Result<Self, StartError> {
        if config.io != IoDriver::Epoll {
            match Self::start_on::<UringRuntime>(config, machine) {
                Err(error) if config.io == IoDriver::Auto => tracing::warn!("Using epoll, not io_uring: {error}"),
                result => return result.map_err(StartError::Uring),
            }
        }
        Ok(Self::start_on::<EpollRuntime>(config, machine)?)
    }

    fn start_on<R: Runtime>(config: &Arc<Config>, machine: &Arc<Machine>) -> io::Result<Self> {
        let doors: Arc<[Door]> = (0..config.threads).map(|_| Door::new()).collect::<io::Result<_>>()?;
        let mut cores = Self { doors, orders: Vec::new(), threads: Vec::new(), last_assigned: Cell::new(usize::MAX) };
        let (clock, cpus) = (Clock::new(), cpus_to_pin(config.threads));
        let may_spin = config.threads <= usable_cpu_count();
        for (index, port) in hawker_mesh::connect(config.threads).into_iter().enumerate() {
            let (order_sender, orders) = mpsc::channel();
            let links = Links { index, port, doors: cores.doors.clone(), clock: clock.clone(), may_spin };
            match spawn::<R>(links, orders, cpus.get(index).copied(), config.clone(), machine.clone()) {
                Ok(thread) => cores.threads.push(thread),
                Err(error) => {
                    cores.stop();
                    return Err(error);
                }
            }
            cores.orders.push(order_sender);
        }
        machine.set_io_driver(R::NAME);
        Ok(cores)
    }

    pub fn post(&self) -> Post {
        Post { doors: self.doors.clone(), orders: self.orders.clone() }
    }

    /// Gives the connection to the core that has fewest. Equals take turns.
    pub fn assign(&self, accepted: Accepted) {
        let (first, count) = (self.last_assigned.get().wrapping_add(1), self.doors.len());
        let in_turn = (first..first + count).map(|index| index % count);
        let core = in_turn.min_by_key(|&core| self.doors[core].connection_count.load(Relaxed)).unwrap_or(0);
        self.last_assigned.set(core);
        self.doors[core].connection_count.fetch_add(1, Relaxed);
        self.order(core, Order::Serve(accepted));
    }

    /// Lets each core finish its turn, and waits for it.
    pub fn stop(self) {
        (0..self.orders.len()).for_each(|core| self.order(core, Order::Stop));
        self.threads.into_iter().for_each(|thread| thread.join().expect("a panic ends the process"));
    }

    fn order(&self, core: usize, order: Order) {
        self.orders[core].send(order).expect("a core runs until it is told to stop");
        self.doors[core].ring();
    }
}

/// One CPU for each thread if they match in number, and otherwise none. Fewer threads than CPUs are left to the
/// scheduler, or all the servers on a machine would crowd on to its first CPUs.
fn cpus_to_pin(thread_count: usize) -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    let cpus: Vec<_> = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    if cpus.len() == thread_count && !service::is_confined() { cpus } else { Vec::new() }
}

/// Starts a core's thread, and returns once it has all that it needs from the kernel.
fn spawn<R: Runtime>(
    mut links: Links,
    orders: mpsc::Receiver<Order>,
    cpu: Option<usize>,
    config: Arc<Config>,
    host: Arc<Machine>,
) -> io::Result<JoinHandle<()>> {
    let (report, outcome) = mpsc::channel();
    let thread =
        thread::Builder::new().name(format!("hawker-{}", links.index)).stack_size(STACK_BYTES).spawn(move || {
            if let Some(Err(error)) = cpu.map(pin_to) {
                tracing::warn!("Cannot pin thread {} to its CPU: {error}", links.index);
            }
            let (runtime, result) = match R::prepare(&links.doors[links.index]) {
                Ok(runtime) => (Some(runtime), Ok(())),
                Err(error) => (None, Err(error)),
            };
            report.send(result).expect("the main thread waits for this");
            if let Some(runtime) = runtime {
                let core = ShardId(links.index as u16);
                let (access, time) = (host.access.clone(), links.clock.now());
                let engine = Engine::new(Setup { core, config, access, seed: random_seed(), time, host });
                runtime.run(engine, links, orders);
            }
        })?;
    outcome.recv().expect("a panic ends the process").map(|()| thread)
}

fn pin_to(cpu: usize) -> nix::Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    sched_setaffinity(Pid::from_raw(0), &only)
}

/// A driver, and what calls the core's turns.
trait Runtime: Sized {
    const NAME: &str;

    fn prepare(door: &Door) -> io::Result<Self>;
    fn run(self, engine: Engine, links: Links, orders: mpsc::Receiver<Order>);
}

struct UringRuntime(Uring, LocalExecutor);

impl Runtime for UringRuntime {
    const NAME: &str = "io_uring";

    fn prepare(door: &Door) -> io::Result<Self> {
        let driver = Uring::new(door.bell())?;
        let executor = LocalExecutorBuilder::new(Placement::Unbound)
            .ring_depth(EXECUTOR_RING_DEPTH)
            .io_memory(EXECUTOR_IO_MEMORY_BYTES)
            .make()
            .map_err(|error| io::Error::other(error.to_string().replace('\n', " ")))?;
        Ok(Self(driver, executor))
    }

    fn run(self, engine: Engine, links: Links, orders: mpsc::Receiver<Order>) {
        let Self(driver, executor) = self;
        let mut core = Core::new(engine, driver, links, orders);
        executor.run(async {
            while core.turn().is_continue() {
                glommio::yield_if_needed().await;
            }
        });
        core.finish();
    }
}

struct EpollRuntime(Epoll);

impl Runtime for EpollRuntime {
    const NAME: &str = "epoll";

    fn prepare(door: &Door) -> io::Result<Self> {
        Epoll::new(door.bell()).map(Self)
    }

    fn run(self, engine: Engine, links: Links, orders: mpsc::Receiver<Order>) {
        let mut core = Core::new(engine, self.0, links, orders);
        while core.turn().is_continue() {}
        core.finish();
    }
}
