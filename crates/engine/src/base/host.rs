//! The services that an engine asks of the process around it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hawker_commands::Network;
use hawker_config::Config;

use super::cluster_node::ClusterNode;
use super::gauges::Gauges;
use super::ids::CoreId;
use super::slot_map::SlotAnswer;
use super::slow_scripts::SlowScripts;
use super::store::{Notice, StoreFacts, ToStore};

/// The services of the process. Nothing that they return decides the order of commands.
pub trait Host: Network + Send + Sync {
    /// A clock for the duration of commands. It is read once a command.
    fn stopwatch_ns(&self) -> u64;
    fn facts(&self) -> HostFacts;
    /// The same for every core.
    fn gauges(&self) -> Arc<Gauges>;
    /// A number above all that it gave before, on any core.
    fn next_client_id(&self) -> u64;
    /// Frees something large, away from the engine's thread.
    fn discard(&self, garbage: Box<dyn Send>);
    /// Does something that may wait, away from the engine's thread, and gives the core the notice that it ends with.
    fn run_in_background(&self, core: CoreId, ticketed: Box<dyn FnOnce() -> Notice + Send>) -> io::Result<()>;
    /// Listens where these settings say, and reads the files of TLS again. A failure changes nothing.
    fn reopen(&self, config: &Config) -> Result<(), String>;
    /// Brings the configuration file up to date with these settings and `user` lines.
    fn rewrite_config(&self, config: &Config, users: &[Vec<u8>]) -> io::Result<()>;
    /// The absolute path of a folder that exists.
    fn find_folder(&self, path: &Path) -> io::Result<PathBuf>;
    fn read_file(&self, path: &str) -> io::Result<Vec<u8>>;
    /// A crash leaves the old contents or the new.
    fn replace_file(&self, path: &str, contents: &[u8]) -> io::Result<()>;
    /// With bytes that nobody can predict.
    fn fill_random(&self, bytes: &mut [u8]) -> io::Result<()>;
    /// Stops the calling thread, for DEBUG SLEEP.
    fn sleep(&self, duration_ns: u64);
    /// Gives the calling thread's unused memory back to the system.
    fn purge_memory(&self);
    /// The same, but leaves the slow part to another thread.
    fn release_empty_pages(&self);
    fn resident_bytes(&self) -> u64;
    /// CONFIG SET has changed the settings.
    fn reconfigure(&self, config: &Config);
    fn store(&self, input: ToStore);
    fn store_facts(&self) -> StoreFacts;
    /// The number up to which all effects are safe in the log. The core that asks is woken when that next grows.
    fn logged_number(&self, core: CoreId) -> u64;
    /// There is one under `cluster-enabled`.
    fn cluster_node(&self) -> Option<&dyn ClusterNode> {
        None
    }
    /// Answers a [`Notice::Slots`]. A host that sends none is never called.
    fn answer_about_slots(&self, answer: SlotAnswer) {
        panic!("nothing was asked about slots: {answer:?}");
    }
    /// Stops the server now, with no snapshot.
    fn shut_down(&self);
    /// The same for every core.
    fn slow_scripts(&self) -> &SlowScripts;
}

/// What INFO shows of the process.
#[derive(Clone, Debug, Default)]
pub struct HostFacts {
    pub process_id: u32,
    /// Forty random hexadecimal digits, new at each start.
    pub run_id: String,
    pub os: String,
    pub executable: String,
    pub config_file: String,
    pub io_driver: &'static str,
    /// How many threads carry a core now, and how often a core has changed threads.
    pub threads_in_use: usize,
    pub thread_moves: u64,
    pub allocator: &'static str,
    pub idle_migration_sockets: usize,
    pub resident_bytes: u64,
    pub system_memory_bytes: u64,
    pub cpu_user_us: u64,
    pub cpu_system_us: u64,
}
