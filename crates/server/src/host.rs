//! What the engines ask of the process and the machine.

use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock, mpsc};
use std::{env, fs, process, thread};

use hawker_commands::Target;
use hawker_config::Config;
use hawker_engine::cluster_node::ClusterNode;
use hawker_engine::slot_map::SlotAnswer;
use hawker_engine::store::{Notice, StoreFacts, ToStore};
use hawker_engine::{CoreId, Gauges, Host, HostFacts, Network, SlowScripts};
use hawker_resp::Frame;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::sys::{sysinfo::sysinfo, utsname::uname};
use nix::unistd::{SysconfVar, sysconf};

use crate::cluster::Member;
use crate::logging::Log;
use crate::net::listeners::Listeners;
use crate::net::migration::MigrationPool;
use crate::net::tls::Tls;
use crate::os::random::random_id;
use crate::os::signals::Signals;
use crate::os::{allocator, cgroup, files};
use crate::runtime::{CoreInput, ThreadRegistry};
use crate::spill::Spiller;
use crate::store::StoreThread;

/// What is read or opened before the process goes into the background, so that a mistake is seen.
pub struct Prepared {
    pub log: Log,
    pub tls: Tls,
    pub listeners: Arc<Listeners>,
    pub cluster: Option<Arc<Member>>,
    pub config_file: Option<PathBuf>,
    /// The `threads` setting as it was given, which may be 0.
    pub given_threads: usize,
}

pub struct ProcessHost {
    pub tls: Arc<Tls>,
    pub cluster: Option<Arc<Member>>,
    listeners: Arc<Listeners>,
    given_threads: usize,
    stopwatch: quanta::Clock,
    stopwatch_start: u64,
    log: Log,
    signals: Signals,
    slow_scripts: SlowScripts,
    migrations: MigrationPool,
    gauges: Arc<Gauges>,
    keepalive_s: AtomicU32,
    next_client_id: AtomicU64,
    run_id: String,
    config_file: Option<PathBuf>,
    /// With the name of its driver.
    threads: OnceLock<(Arc<ThreadRegistry>, &'static str)>,
    garbage: mpsc::Sender<Box<dyn Send>>,
    pub store: StoreThread,
    pub spiller: Arc<Spiller>,
    /// A byte here stops the server.
    stop_sender: UnixStream,
    stop_receiver: UnixStream,
}

impl ProcessHost {
    /// Also starts the threads that free garbage and look after memory, and takes over the signals.
    pub fn new(config: &Config, prepared: Prepared) -> io::Result<Self> {
        let Prepared { log, tls, listeners, cluster, config_file, given_threads } = prepared;
        let (stop_sender, stop_receiver) = UnixStream::pair()?;
        stop_sender.set_nonblocking(true)?;
        let store = StoreThread::new(config);
        let gauges = Arc::new(cgroup::gauges(config));
        store.handle.set_gauges(gauges.clone());
        let signals = Signals::take_over(config, &store.handle)?;
        let (garbage, heap) = mpsc::channel();
        thread::Builder::new().name("hawker-free".into()).spawn(move || heap.into_iter().for_each(drop))?;
        allocator::start_upkeep(resident_bytes)?;
        let stopwatch = quanta::Clock::new();
        Ok(Self {
            stopwatch_start: stopwatch.raw(),
            stopwatch,
            slow_scripts: SlowScripts::default(),
            migrations: MigrationPool::default(),
            spiller: Spiller::new(config, gauges.clone()),
            gauges,
            log,
            signals,
            tls: Arc::new(tls),
            cluster,
            listeners,
            given_threads,
            keepalive_s: config.tcp_keepalive.into(),
            next_client_id: 1.into(),
            run_id: random_id(),
            config_file,
            threads: OnceLock::new(),
            garbage,
            store,
            stop_sender,
            stop_receiver,
        })
    }

    /// Becomes readable when the server is to stop.
    pub fn stop_request(&self) -> BorrowedFd<'_> {
        self.stop_receiver.as_fd()
    }

    pub fn keepalive_s(&self) -> u32 {
        self.keepalive_s.load(Relaxed)
    }

    fn io_driver(&self) -> &'static str {
        self.threads.get().map_or("", |(_, io_driver)| io_driver)
    }

    pub fn set_threads(&self, threads: Arc<ThreadRegistry>, io_driver: &'static str) {
        assert!(self.threads.set((threads, io_driver)).is_ok(), "the threads are started once");
    }

    fn threads(&self) -> &ThreadRegistry {
        &self.threads.get().expect("no client is served before the threads are up").0
    }
}

impl Network for ProcessHost {
    fn exchange(
        &self,
        target: Target,
        config: &Config,
        requests: &[u8],
        count: usize,
    ) -> Result<Vec<Frame>, &'static str> {
        self.migrations.exchange(target, config, requests, count)
    }
}

impl Host for ProcessHost {
    fn stopwatch_ns(&self) -> u64 {
        self.stopwatch.delta_as_nanos(self.stopwatch_start, self.stopwatch.raw())
    }

    fn facts(&self) -> HostFacts {
        let usage = getrusage(UsageWho::RUSAGE_SELF).expect("a process may read its own usage");
        let path_text = |path: Option<PathBuf>| path.unwrap_or_default().to_string_lossy().into_owned();
        HostFacts {
            process_id: process::id(),
            run_id: self.run_id.clone(),
            os: uname().map_or_else(
                |_| "Linux".into(),
                |os| [os.sysname(), os.release(), os.machine()].map(|word| word.to_string_lossy()).join(" "),
            ),
            executable: path_text(env::current_exe().ok()),
            config_file: path_text(self.config_file.clone()),
            io_driver: self.io_driver(),
            threads_in_use: self.threads().threads_in_use(),
            thread_moves: self.threads().moves(),
            allocator: allocator::NAME,
            idle_migration_sockets: self.migrations.idle_count(),
            resident_bytes: resident_bytes().unwrap_or(0),
            system_memory_bytes: sysinfo().map_or(0, |system| system.ram_total()),
            cpu_user_us: usage.user_time().num_microseconds().cast_unsigned(),
            cpu_system_us: usage.system_time().num_microseconds().cast_unsigned(),
        }
    }

    fn gauges(&self) -> Arc<Gauges> {
        self.gauges.clone()
    }

    fn next_client_id(&self) -> u64 {
        self.next_client_id.fetch_add(1, Relaxed)
    }

    fn discard(&self, garbage: Box<dyn Send>) {
        self.garbage.send(garbage).expect("the freeing thread lives as long as the process");
    }

    fn run_in_background(&self, core: CoreId, job: Box<dyn FnOnce() -> Notice + Send>) -> io::Result<()> {
        let threads = self.threads.get().expect("no client is served before the threads are up").0.clone();
        let run = move || threads.send_input(core.index(), CoreInput::Notify(job()));
        thread::Builder::new().name("hawker-migrate".into()).spawn(run).map(drop)
    }

    fn reopen(&self, config: &Config) -> Result<(), String> {
        let listen =
            || self.listeners.follow(config).map_err(|error| format!("Unable to listen on this port: {error}"));
        self.tls.reload_with(config, listen)
    }

    fn rewrite_config(&self, config: &Config, users: &[Vec<u8>]) -> io::Result<()> {
        let path = self.config_file.as_ref().ok_or(io::ErrorKind::NotFound)?;
        // A node of a cluster has its primary in its own file.
        let replicaof = config.replicaof.clone().filter(|_| self.cluster.is_none());
        let config = Config { threads: self.given_threads, replicaof, ..config.clone() };
        files::replace(path, |old| hawker_config::rewrite(old, &config, users).map_err(io::Error::other))
    }

    fn find_folder(&self, path: &Path) -> io::Result<PathBuf> {
        path.join(".").canonicalize()
    }

    fn read_file(&self, path: &str) -> io::Result<Vec<u8>> {
        fs::read(path)
    }

    fn replace_file(&self, path: &str, contents: &[u8]) -> io::Result<()> {
        files::replace(Path::new(path), |_| Ok(contents.into()))
    }

    fn fill_random(&self, bytes: &mut [u8]) -> io::Result<()> {
        let random = crate::net::tls::cryptography().secure_random;
        random.fill(bytes).map_err(|_| io::Error::other("the system gave no random bytes"))
    }

    fn sleep(&self, duration_ns: u64) {
        thread::sleep(std::time::Duration::from_nanos(duration_ns));
    }

    fn purge_memory(&self) {
        allocator::purge();
    }

    fn release_empty_pages(&self) {
        allocator::release_empty_pages();
    }

    fn resident_bytes(&self) -> u64 {
        resident_bytes().unwrap_or(0)
    }

    fn reconfigure(&self, config: &Config) {
        self.store.handle.reconfigure(config);
        self.threads().set_packing(config.thread_packing);
        self.spiller.reconfigure(config);
        self.cluster.iter().for_each(|member| member.reconfigure(config));
        self.signals.reconfigure(config);
        self.log.reconfigure(config);
        self.keepalive_s.store(config.tcp_keepalive, Relaxed);
    }

    fn slow_scripts(&self) -> &SlowScripts {
        &self.slow_scripts
    }

    fn store(&self, input: ToStore) {
        self.store.handle.take(input);
    }

    fn store_facts(&self) -> StoreFacts {
        self.store.handle.facts()
    }

    fn logged_number(&self, core: CoreId) -> u64 {
        self.store.handle.logged_number(core)
    }

    fn cluster_node(&self) -> Option<&dyn ClusterNode> {
        self.cluster.as_deref().map(|member| member as _)
    }

    fn answer_about_slots(&self, answer: SlotAnswer) {
        self.cluster.as_ref().expect("only a node of a cluster asks").take_answer(answer);
    }

    fn shut_down(&self) {
        // It can fail only by being full of earlier requests.
        let _ = (&self.stop_sender).write(b"!");
    }
}

fn resident_bytes() -> Option<u64> {
    let pages: u64 = fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * sysconf(SysconfVar::PAGE_SIZE).ok()??.cast_unsigned())
}
