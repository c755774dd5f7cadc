//! The shipping store, with its thread, its tasks and its socket played by the scheduler.

pub mod disk;
pub mod network;

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use fastrand::Rng;
use hawker_config::{Config, Endpoint};
use hawker_engine::Peer;
use hawker_engine::store::{Notice, ToStore};
use hawker_store::{Disk, Fatal, Host, Input, Instant, Interest, Socket, Store, StoreHandle, Task, TaskKind};

use self::disk::VirtualDisk;
use self::network::{Network, SharedConnection};
use crate::history::NEVER;
use crate::plan::pick;

pub type SharedNetwork = Arc<Mutex<Network>>;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("one thread")
}

pub fn endpoint_of(server: usize) -> Endpoint {
    Endpoint { host: format!("server{server}"), port: 6379 }
}

fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// What a task that has yielded to its socket waits for.
struct SocketWait {
    woken: Arc<Flag>,
    readable: Option<SharedConnection>,
    deadline_ns: u64,
}

impl SocketWait {
    fn due_ns(&self) -> u64 {
        let read_ns = self.readable.as_ref().map_or(NEVER, |connection| connection.lock().to_dialler.due_ns());
        if self.woken.0.load(Relaxed) { 0 } else { read_ns.min(self.deadline_ns) }
    }
}

/// What the store has handed its host.
#[derive(Default)]
pub struct Queues {
    pub inputs: VecDeque<Input>,
    /// By core.
    pub notices: Vec<VecDeque<Notice>>,
    pub is_woken: Vec<bool>,
    spawned: Vec<Task>,
    /// A sync covers what was written when it began, and ends at this time.
    ending_sync: Option<(u64, Input)>,
    socket_wait: Option<SocketWait>,
    /// A core has handed over effects.
    pub has_new_effects: bool,
    pub is_ready: bool,
    pub wants_to_stop: bool,
}

struct VirtualHost {
    server: usize,
    network: SharedNetwork,
    disk: VirtualDisk,
    queues: Arc<Mutex<Queues>>,
}

impl Host for VirtualHost {
    fn now(&self) -> Instant {
        Instant(self.unix_time())
    }

    fn unix_time(&self) -> Duration {
        Duration::from_nanos(lock(&self.network).now_ns)
    }

    fn random_id(&self) -> String {
        format!("{:040x}", lock(&self.network).rng.u128(..))
    }

    fn disk(&self) -> &dyn Disk {
        &self.disk
    }

    fn post(&self, input: Input) {
        let mut queues = lock(&self.queues);
        if matches!(input, Input::Synced(..)) {
            let network = &mut *lock(&self.network);
            let end_ns = network.now_ns + pick(&mut network.rng, &[0, 5_000_000, 400_000_000]);
            return queues.ending_sync = Some((end_ns, input));
        }
        queues.has_new_effects |= matches!(&input, Input::Engine(ToStore::Log(chunk)) if chunk.waiting_bytes() > 0);
        queues.inputs.push_back(input);
    }

    fn notify(&self, core: usize, notice: Notice) {
        lock(&self.queues).notices[core].push_back(notice);
    }

    fn wake(&self, core: usize) {
        lock(&self.queues).is_woken[core] = true;
    }

    fn spawn(&self, _: TaskKind, task: Task) -> io::Result<()> {
        lock(&self.queues).spawned.push(task);
        Ok(())
    }

    fn connect(&self, primary: &Endpoint, _: &Config) -> io::Result<Box<dyn Socket>> {
        let mut network = lock(&self.network);
        let to = (0..network.backlogs.len()).find(|&server| endpoint_of(server) == *primary);
        let connection =
            to.and_then(|to| network.connect(Some(self.server), to)).ok_or(ErrorKind::ConnectionRefused)?;
        let (network, queues) = (self.network.clone(), self.queues.clone());
        Ok(Box::new(VirtualSocket { connection, network, queues, woken: Arc::default() }))
    }

    fn sleep(&self, _: Duration) {
        panic!("no snapshot is large enough to wait for a socket");
    }

    fn discard(&self, _: Box<dyn Send>) {}

    fn report_ready(&self) {
        lock(&self.queues).is_ready = true;
    }

    fn shut_down(&self) {
        lock(&self.queues).wants_to_stop = true;
    }
}

struct VirtualSocket {
    connection: SharedConnection,
    network: SharedNetwork,
    queues: Arc<Mutex<Queues>>,
    woken: Arc<Flag>,
}

impl Read for VirtualSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let now_ns = lock(&self.network).now_ns;
        let piece = self.connection.lock().to_dialler.receive(now_ns).ok_or(ErrorKind::WouldBlock)?;
        buffer[..piece.len()].copy_from_slice(&piece);
        Ok(piece.len())
    }
}

impl Write for VirtualSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (network, connection) = (&mut *lock(&self.network), &mut *self.connection.lock());
        connection.to_server.send(bytes, network.now_ns, connection.delay_ns, &mut network.rng);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Socket for VirtualSocket {
    fn peer(&self) -> io::Result<Peer> {
        Ok(Peer::default())
    }

    fn waker(&self) -> Waker {
        self.woken.clone().into()
    }

    fn poll_ready(&mut self, interest: Interest, deadline: Instant) -> Poll<()> {
        let readable = (interest == Interest::Read).then(|| self.connection.clone());
        let wait = SocketWait { woken: self.woken.clone(), readable, deadline_ns: nanoseconds(deadline.0) };
        if wait.due_ns() <= lock(&self.network).now_ns {
            self.woken.0.store(false, Relaxed);
            return Poll::Ready(());
        }
        lock(&self.queues).socket_wait = Some(wait);
        Poll::Pending
    }
}

impl Drop for VirtualSocket {
    fn drop(&mut self) {
        // This may run while a panic unwinds.
        if !std::thread::panicking() {
            self.connection.lock().to_server.close();
        }
    }
}

struct RunningTask {
    task: Task,
    woken: Arc<Flag>,
    socket_wait: Option<SocketWait>,
    frozen_until_ns: u64,
}

pub struct VirtualStore {
    pub handle: Arc<StoreHandle>,
    pub queues: Arc<Mutex<Queues>>,
    network: SharedNetwork,
    store: Store,
    timeout_ns: u64,
    frozen_until_ns: u64,
    tasks: Vec<RunningTask>,
}

impl VirtualStore {
    pub fn start(
        server: usize,
        config: &Config,
        network: &SharedNetwork,
        disk: &VirtualDisk,
        queued_bytes_max: usize,
    ) -> Result<VirtualStore, Fatal> {
        let notices = (0..config.threads).map(|_| VecDeque::new()).collect();
        let queues =
            Arc::new(Mutex::new(Queues { notices, is_woken: vec![false; config.threads], ..Queues::default() }));
        let host = VirtualHost { server, network: network.clone(), disk: disk.clone(), queues: queues.clone() };
        let mut handle = StoreHandle::new(Arc::new(host), config);
        handle.tighten_limit(queued_bytes_max);
        handle.piece_bytes = 1;
        let handle = Arc::new(handle);
        Store::prepare(&handle);
        let store = Store::start(handle.clone(), Arc::new(config.clone()))?;
        let mut store = VirtualStore {
            handle,
            queues,
            network: network.clone(),
            store,
            timeout_ns: 0,
            frozen_until_ns: 0,
            tasks: Vec::new(),
        };
        store.adopt_tasks();
        Ok(store)
    }

    /// One that has no other server to talk to.
    pub fn start_alone(config: &Config, disk: &VirtualDisk, now_ns: u64) -> VirtualStore {
        let network = Arc::new(Mutex::new(Network::new(1, now_ns, 0, 0)));
        VirtualStore::start(0, config, &network, disk, usize::MAX).expect("nobody else uses the disk")
    }

    /// Runs the thread or a task, and tells whether any had something to do.
    pub fn step_any(&mut self, now_ns: u64, rng: &mut Rng) -> Result<bool, String> {
        let due: Vec<_> = self.due_ns().enumerate().filter(|(_, due_ns)| *due_ns <= now_ns).collect();
        let Some((index, _)) = rng.choice(due) else { return Ok(false) };
        self.step(index, now_ns, rng).map(|()| true).map_err(|fatal| format!("the store gives up: {fatal:?}"))
    }

    /// When the thread, and then each task, next has something to do.
    pub fn due_ns(&self) -> impl Iterator<Item = u64> {
        let queues = lock(&self.queues);
        let sync_ns = queues.ending_sync.as_ref().map_or(NEVER, |(end_ns, _)| *end_ns);
        let own_ns = if queues.inputs.is_empty() { self.timeout_ns.min(sync_ns) } else { 0 };
        let tasks = self.tasks.iter().map(|task| {
            let waited_ns = task.socket_wait.as_ref().map_or(NEVER, SocketWait::due_ns);
            task.frozen_until_ns.max(if task.woken.0.load(Relaxed) { 0 } else { waited_ns })
        });
        [own_ns.max(self.frozen_until_ns)].into_iter().chain(tasks)
    }

    /// Holds up the nth of those.
    pub fn freeze(&mut self, index: usize, until_ns: u64) {
        *index.checked_sub(1).map_or(&mut self.frozen_until_ns, |task| &mut self.tasks[task].frozen_until_ns) =
            until_ns;
    }

    /// Runs the nth of those until it has to wait.
    pub fn step(&mut self, index: usize, now_ns: u64, rng: &mut Rng) -> Result<(), Fatal> {
        lock(&self.network).now_ns = now_ns;
        if let Some(index) = index.checked_sub(1) {
            let RunningTask { task, woken, socket_wait, .. } = &mut self.tasks[index];
            woken.0.store(false, Relaxed);
            let is_done = task.as_mut().poll(&mut Context::from_waker(&woken.clone().into())).is_ready();
            *socket_wait = lock(&self.queues).socket_wait.take();
            if is_done {
                self.tasks.remove(index);
            }
        } else {
            let mut queues = lock(&self.queues);
            let synced = queues.ending_sync.take_if(|(end_ns, _)| *end_ns <= now_ns);
            queues.inputs.extend(synced.map(|(_, input)| input));
            let count = if rng.bool() { queues.inputs.len() } else { queues.inputs.len().min(rng.usize(1..4)) };
            let inputs: Vec<_> = queues.inputs.drain(..count).collect();
            drop(queues);
            self.store.handle_inputs(inputs)?;
            self.timeout_ns = now_ns.saturating_add(nanoseconds(self.store.poll_timeout()));
        }
        self.adopt_tasks();
        Ok(())
    }

    /// The cores have stopped.
    pub fn close(mut self) -> Result<(), Fatal> {
        let inputs = std::mem::take(&mut lock(&self.queues).inputs);
        self.store.handle_inputs(inputs).and_then(|()| self.store.close())
    }

    fn adopt_tasks(&mut self) {
        let woken = || Arc::new(Flag(true.into()));
        let spawned = std::mem::take(&mut lock(&self.queues).spawned).into_iter();
        self.tasks.extend(spawned.map(|task| RunningTask {
            task,
            woken: woken(),
            socket_wait: None,
            frozen_until_ns: 0,
        }));
    }
}
