//! The spill file, and the threads that move the cold chunks of lists and streams to it and back.
//!
//! Jobs are taken by *lanes*, each of which does one at a time. On io_uring all lanes are tasks of one glommio executor.
//! Otherwise each is a thread. None exists until there is a job.

mod direct;
mod file;
mod idle;

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;
use std::{io, thread};

use hawker_config::Config;
use hawker_engine::Gauges;
use hawker_engine::cold::{Io, Job, SpillFile, Unreadable};

use self::file::OpenFile;
use self::idle::IdleLanes;
use crate::os::clock::monotonic_ns;
use crate::os::locking::lock;
use crate::runtime::CoreNotifier;
use crate::store::block_on;

/// How long no write is tried after one has failed.
const REST: Duration = Duration::from_millis(500);
/// How often a command that waits for room looks for it.
const ROOM_POLL: Duration = Duration::from_micros(500);
/// Failures are logged at most this often.
const LOG_PERIOD_NS: u64 = 10_000_000_000;
/// How many threads read, and how many write, without io_uring.
const PLAIN_LANES: usize = 2;

pub struct Spiller {
    gauges: Arc<Gauges>,
    folder: Mutex<PathBuf>,
    is_enabled: AtomicBool,
    file: Mutex<Option<Arc<OpenFile>>>,
    /// With their number, and whether they run on io_uring.
    cores: OnceLock<(CoreNotifier, usize, bool)>,
    /// By [`Lane`].
    idle: [IdleLanes; 2],
    started: Mutex<Started>,
    last_logged_ns: Mutex<Option<u64>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Started {
    Nothing,
    /// One thread unpacks compressed chunks ahead of their consumers.
    Unpacker,
    Everything,
}

#[derive(Clone, Copy)]
enum Lane {
    Read,
    Write,
}

/// How a lane reaches the file.
trait Device {
    async fn read<R>(
        &self,
        file: &Arc<OpenFile>,
        offset: u64,
        len: usize,
        then: impl FnOnce(io::Result<&[u8]>) -> R,
    ) -> R;
    async fn write(&self, file: &Arc<OpenFile>, offset: u64, bytes: &[u8]) -> io::Result<()>;
    async fn discard(&self, file: &Arc<OpenFile>, offset: u64, len: u64);
    /// The file is about to be removed.
    fn close(&self);
    async fn sleep(&self, duration: Duration);
    /// Lets other lanes of the thread have their share.
    async fn pause(&self);
}

/// A thread of its own, which waits for the disk.
struct Blocking;

impl Device for Blocking {
    async fn read<R>(
        &self,
        file: &Arc<OpenFile>,
        offset: u64,
        len: usize,
        then: impl FnOnce(io::Result<&[u8]>) -> R,
    ) -> R {
        file.read(offset, len, then)
    }

    async fn write(&self, file: &Arc<OpenFile>, offset: u64, bytes: &[u8]) -> io::Result<()> {
        file.write(offset, bytes)
    }

    async fn discard(&self, file: &Arc<OpenFile>, offset: u64, len: u64) {
        file.discard(offset, len);
    }

    fn close(&self) {}

    async fn sleep(&self, duration: Duration) {
        thread::sleep(duration);
    }

    async fn pause(&self) {}
}

impl Spiller {
    /// Also removes the files that servers which have crashed left in the folder.
    pub fn new(config: &Config, gauges: Arc<Gauges>) -> Arc<Spiller> {
        file::remove_abandoned(&config.dir);
        let spiller = Arc::new(Spiller {
            gauges,
            folder: Mutex::default(),
            is_enabled: false.into(),
            file: Mutex::default(),
            cores: OnceLock::new(),
            idle: Default::default(),
            started: Started::Nothing.into(),
            last_logged_ns: Mutex::default(),
        });
        spiller.reconfigure(config);
        spiller.gauges.spilling.store.set_owner(Box::new(Owner(spiller.clone())));
        spiller
    }

    pub fn set_cores(&self, cores: CoreNotifier, count: usize, is_on_uring: bool) {
        assert!(self.cores.set((cores, count, is_on_uring)).is_ok(), "the cores are started once");
    }

    /// A file that exists stays where it is.
    pub fn reconfigure(&self, config: &Config) {
        lock(&self.folder).clone_from(&config.dir);
        self.is_enabled.fetch_or(config.queue_spill_limit > 0, Relaxed);
    }

    /// Removes the file's name, just before the process ends.
    pub fn close(&self) {
        lock(&self.file).iter().for_each(|file| file.remove());
    }

    fn start_lanes(self: &Arc<Self>) -> io::Result<()> {
        let wanted = if self.is_enabled.load(Relaxed) { Started::Everything } else { Started::Unpacker };
        let mut started = lock(&self.started);
        if *started >= wanted {
            return Ok(());
        }
        let spiller = self.clone();
        thread::Builder::new().name("hawker-spill".into()).spawn(move || {
            if wanted == Started::Everything {
                if spiller.cores.get().is_some_and(|&(.., is_on_uring)| is_on_uring) {
                    let Err(error) = direct::run(&spiller);
                    tracing::warn!("Using threads, not io_uring, for the spill file: {error}");
                }
                for lane in [Lane::Write, Lane::Read].into_iter().cycle().take(2 * PLAIN_LANES - 1) {
                    let spiller = spiller.clone();
                    let run = move || block_on(spiller.run_lane(lane, &Blocking));
                    thread::Builder::new()
                        .name("hawker-spill".into())
                        .spawn(run)
                        .expect("the spill file needs a thread");
                }
            }
            block_on(spiller.run_lane(Lane::Read, &Blocking));
        })?;
        *started = wanted;
        Ok(())
    }

    async fn run_lane(&self, lane: Lane, device: &impl Device) {
        let (store, idle) = (&self.gauges.spilling.store, &self.idle[lane as usize]);
        let next_job = || match lane {
            Lane::Read => store.next_read(),
            Lane::Write => store.next_write(self.gauges.bytes_to_spill()),
        };
        loop {
            let job = idle.wait_for(next_job).await;
            // There may be more than one.
            if !matches!(job.io(), Io::Nothing) {
                idle.wake_one();
            }
            self.run_job(job, device).await;
            device.pause().await;
        }
    }

    async fn run_job(&self, job: Job, device: &impl Device) {
        match job.io() {
            Io::Nothing => self.finish_read(job, Ok(&[])),
            Io::Read { offset, len } => {
                device.read(&self.open_file(), offset, len, |bytes| self.finish_read(job, bytes)).await;
            }
            Io::Write { offset, bytes } => {
                let written = async { device.write(&self.file_to_write()?, offset, bytes).await }.await;
                job.finish(written.as_ref().map(|()| &[][..]));
                if let Err(error) = written {
                    self.log_failure(format_args!("Cannot write to the spill file, so memory fills up: {error}"));
                    device.sleep(REST).await;
                    self.gauges.spilling.store.try_again();
                }
            }
            Io::Discard { offset, len } => {
                let file = lock(&self.file).clone();
                if let Some(file) = file {
                    device.discard(&file, offset, len).await;
                }
                job.finish(Ok(&[]));
            }
            Io::Remove => {
                device.close();
                let file = lock(&self.file).take();
                file.inspect(|file| file.remove());
                job.finish(Ok(&[]));
            }
        }
    }

    fn finish_read(&self, job: Job, bytes: io::Result<&[u8]>) {
        if job.finish(bytes.as_ref().copied())
            && let Some((cores, count, _)) = self.cores.get()
        {
            (0..*count).for_each(|core| cores.wake(core));
        }
    }

    fn open_file(&self) -> Arc<OpenFile> {
        lock(&self.file).clone().expect("the file stays while a chunk is in it")
    }

    fn file_to_write(&self) -> io::Result<Arc<OpenFile>> {
        match &mut *lock(&self.file) {
            Some(file) => Ok(file.clone()),
            file => Ok(file.insert(OpenFile::create(&lock(&self.folder))?.into()).clone()),
        }
    }

    fn log_failure(&self, message: std::fmt::Arguments) {
        let (mut last_ns, now_ns) = (lock(&self.last_logged_ns), monotonic_ns());
        if last_ns.is_none_or(|last_ns| now_ns >= last_ns + LOG_PERIOD_NS) {
            *last_ns = Some(now_ns);
            tracing::warn!("{message}");
        }
    }
}

struct Owner(Arc<Spiller>);

impl SpillFile for Owner {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.0.open_file().read(offset, len, |bytes| bytes.map(Vec::from))
    }

    fn wake(&self) {
        if let Err(error) = self.0.start_lanes() {
            self.0.log_failure(format_args!("Cannot start a thread for the spill file: {error}"));
        }
        self.0.idle.iter().for_each(IdleLanes::wake_one);
    }

    fn wait_for_room(&self) {
        let gauges = &self.0.gauges;
        loop {
            if gauges.spilling.store.wants_to_spill(gauges.bytes_to_spill()) {
                self.wake();
            }
            if !gauges.is_spilling_beyond_limit() || *lock(&self.0.started) != Started::Everything {
                return;
            }
            thread::sleep(ROOM_POLL);
        }
    }

    fn report_unreadable(&self, offset: u64, unreadable: Unreadable) {
        self.0.log_failure(format_args!("At offset {offset}, {unreadable}"));
    }
}
