//! What the store asks of the process and the machine.

use std::io;
use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::{Duration, SystemTime};

use hawker_config::{Config, Endpoint};
use hawker_engine::store::Notice;
use hawker_store::{Disk, Host, Input, Instant, Socket, Task, TaskKind};

use super::runner::{Runner, block_on};
use super::socket::TcpSocket;
use crate::os::files::FileSystem;
use crate::os::{allocator, clock};
use crate::runtime::CoreNotifier;

/// What the store tells the rest of the process.
pub struct Callbacks {
    pub on_ready: Box<dyn Fn() + Send + Sync>,
    pub stop: Box<dyn Fn() + Send + Sync>,
}

/// For the store's thread.
pub enum Message {
    Input(Input),
    Close(mpsc::Sender<()>),
}

pub struct StoreHost {
    inbox: mpsc::Sender<Message>,
    started: OnceLock<Started>,
}

struct Started {
    cores: CoreNotifier,
    callbacks: Callbacks,
    jobs: Runner,
    syncs: Runner,
}

impl StoreHost {
    pub fn new(inbox: mpsc::Sender<Message>) -> StoreHost {
        StoreHost { inbox, started: OnceLock::new() }
    }

    pub fn start(&self, cores: CoreNotifier, callbacks: Callbacks) -> io::Result<()> {
        // Only its own thread can give back the pages that a snapshot or a load has left with it.
        let (jobs, syncs) = (Runner::start("hawker-job", allocator::purge)?, Runner::start("hawker-sync", || {})?);
        assert!(self.started.set(Started { cores, callbacks, jobs, syncs }).is_ok(), "the store starts once");
        Ok(())
    }

    pub fn send(&self, message: Message) {
        // The thread is gone only once the process is ending.
        _ = self.inbox.send(message);
    }

    fn started(&self) -> &Started {
        self.started.get().expect("the store has started")
    }
}

impl Host for StoreHost {
    fn now(&self) -> Instant {
        Instant(Duration::from_nanos(clock::monotonic_ns()))
    }

    fn unix_time(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn random_id(&self) -> String {
        crate::os::random::random_id()
    }

    fn disk(&self) -> &dyn Disk {
        &FileSystem::FOR_DATA
    }

    fn post(&self, input: Input) {
        self.send(Message::Input(input));
    }

    fn notify(&self, core: usize, notice: Notice) {
        self.started().cores.notify(core, notice);
    }

    fn wake(&self, core: usize) {
        self.started().cores.wake(core);
    }

    fn spawn(&self, kind: TaskKind, task: Task) -> io::Result<()> {
        match kind {
            TaskKind::Job => self.started().jobs.run(task),
            TaskKind::Sync => self.started().syncs.run(task),
            TaskKind::PrimaryLink => {
                _ = thread::Builder::new().name("hawker-primary".into()).spawn(|| block_on(task))?
            }
        }
        Ok(())
    }

    fn connect(&self, primary: &Endpoint, config: &Config) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(TcpSocket::connect(primary, config)?))
    }

    fn sleep(&self, duration: Duration) {
        thread::sleep(duration);
    }

    fn discard(&self, garbage: Box<dyn Send>) {
        // If there is no thread to be had, it is dropped here.
        _ = thread::Builder::new().spawn(move || drop(garbage));
    }

    fn report_ready(&self) {
        (self.started().callbacks.on_ready)();
    }

    fn shut_down(&self) {
        (self.started().callbacks.stop)();
    }
}
