//! Starts the cores' threads, hands them connections, and stops them.

use std::cell::Cell;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use hawker_config::{Config, IoDriver};
use hawker_engine::store::Notice;
use hawker_engine::{Access, Batch, CoreId, Engine, Host, Message, Setup};
use hawker_mesh::Port;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use super::core::Core;
use super::threads::{CoreInput, ThreadRegistry};
use super::worker::{self, Pinning, Worker};
use crate::net::driver::{Driver, Epoll, Uring};
use crate::net::listener::Accepted;
use crate::os::clock::Clock;
use crate::os::random::random_seed;
use crate::os::{service, usable_cpu_count};
use crate::start_error::StartError;

/// Scripts nest Lua's C functions up to 200 deep, some with large buffers. Only the pages in use take memory.
const STACK_BYTES: usize = 32 << 20;

/// Makes a thread's driver, given the descriptor by which the thread is woken.
type OpenDriver<D> = fn(BorrowedFd<'_>) -> io::Result<D>;

/// The store's way to the cores.
#[derive(Clone)]
pub struct CoreNotifier(Arc<ThreadRegistry>);

impl CoreNotifier {
    pub fn wake(&self, core: usize) {
        self.0.call(core);
    }

    pub fn notify(&self, core: usize, notice: Notice) {
        self.0.send_input(core, CoreInput::Notify(notice));
    }
}

pub struct Cores {
    pub threads: Arc<ThreadRegistry>,
    pub io_driver: &'static str,
    handles: Vec<JoinHandle<()>>,
    last_assigned: Cell<usize>,
}

impl Cores {
    /// Starts all cores on the same driver, or none.
    pub fn start(config: &Arc<Config>, access: &Access, host: &Arc<dyn Host>) -> Result<Self, StartError> {
        if config.io != IoDriver::Epoll {
            match Self::start_on(("io_uring", Uring::new), config, access, host) {
                Err(error) if config.io == IoDriver::Auto => tracing::warn!("Using epoll, not io_uring: {error}"),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Err(StartError::Thread(error.to_string()));
                }
                result => return result.map_err(StartError::Uring),
            }
        }
        Ok(Self::start_on(("epoll", Epoll::new), config, access, host)?)
    }

    fn start_on<D: Driver + 'static>(
        (io_driver, open): (&'static str, OpenDriver<D>),
        config: &Arc<Config>,
        access: &Access,
        host: &Arc<dyn Host>,
    ) -> io::Result<Self> {
        let threads = Arc::new(ThreadRegistry::new(config.threads, config.thread_packing)?);
        let mut cores = Self { threads, io_driver, handles: Vec::new(), last_assigned: Cell::new(usize::MAX) };
        let clock = Clock::new();
        for (index, port) in hawker_mesh::connect(config.threads).into_iter().enumerate() {
            match spawn(
                (index, port, open),
                cores.threads.clone(),
                clock.clone(),
                config.clone(),
                access.clone(),
                host.clone(),
            ) {
                Ok(thread) => cores.handles.push(thread),
                Err(error) => {
                    cores.stop();
                    return Err(error);
                }
            }
        }
        Ok(cores)
    }

    pub fn notifier(&self) -> CoreNotifier {
        CoreNotifier(self.threads.clone())
    }

    /// Gives the connection to the core that has fewest. Equals take turns.
    pub fn assign(&self, accepted: Accepted) {
        let (first, count) = (self.last_assigned.get().wrapping_add(1), self.threads.size());
        let in_turn = (first..first + count).map(|index| index % count);
        let core = in_turn.min_by_key(|&core| self.threads.connection_count(core)).unwrap_or(0);
        self.last_assigned.set(core);
        self.threads.send_input(core, CoreInput::Serve(accepted));
    }

    /// Lets each thread finish its turn, and waits for it.
    pub fn stop(self) {
        self.threads.stop();
        self.handles.into_iter().for_each(|thread| thread.join().expect("a panic ends the process"));
    }
}

/// A CPU for the thread if threads and CPUs match in number. Fewer threads than CPUs are left to the scheduler, or all
/// the servers on a machine would crowd on to its first CPUs.
fn pinning(thread: usize, thread_count: usize) -> Option<Pinning> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).ok()?;
    let cpus: Vec<_> = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    let mut own = CpuSet::new();
    (cpus.len() == thread_count && !service::is_confined() && own.set(cpus[thread]).is_ok())
        .then_some(Pinning { spread: own, packed: allowed })
}

/// Starts a core on a thread of its own, and returns once that has all that it needs from the kernel.
fn spawn<D: Driver + 'static>(
    (index, port, open): (usize, Port<Message, Box<Batch>>, OpenDriver<D>),
    threads: Arc<ThreadRegistry>,
    mut clock: Clock,
    config: Arc<Config>,
    access: Access,
    host: Arc<dyn Host>,
) -> io::Result<JoinHandle<()>> {
    let (report, outcome) = mpsc::channel();
    let (pinning, cpu_count) = (pinning(index, config.threads), usable_cpu_count());
    let thread = thread::Builder::new().name(format!("hawker-{index}")).stack_size(STACK_BYTES).spawn(move || {
        let (prepared, result) = match open(threads.waker(index).fd()) {
            Ok(prepared) => (Some(prepared), Ok(())),
            Err(error) => (None, Err(error)),
        };
        report.send(result).expect("the main thread waits for this");
        if let Some(driver) = prepared {
            let (core, time) = (CoreId(index as u16), clock.now());
            let busy_poll_ns = config.lone_client_poll_us * 1000;
            let mut engine = Engine::new(Setup { core, config, access, seed: random_seed(), time, host });
            engine.serve_while_busy(worker::serve_while_busy);
            let mut worker =
                Worker::new(Core::new(index, engine, port), driver, threads, clock, pinning, cpu_count, busy_poll_ns);
            while worker.turn().is_continue() {}
            worker.finish();
        }
    })?;
    outcome.recv().expect("a panic ends the process").map(|()| thread)
}
