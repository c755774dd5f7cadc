//! The scheduler: at each step one thread of one server, or one client, does one small thing, and time moves on.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use hawker_config::{Config, SavePoint, SyncPolicy};
use hawker_persist::aof::Manifest;
use hawker_resp::Frame;
use hawker_store::Fatal;

use super::client::{Client, DATABASES, LogState, Writer};
use super::ledger::Ledger;
use super::process::Process;
use crate::history::NEVER;
use crate::plan::{START_MS, pick};
use crate::store::disk::{Faults, INJECTED, VirtualDisk};
use crate::store::network::Network;
use crate::store::{SharedNetwork, endpoint_of, lock};
use crate::trace::Trace;

pub const MS: u64 = 1_000_000;
pub const SECOND: u64 = 1000 * MS;
/// Longer than any timeout and any pause before a retry.
const PATIENCE_NS: u64 = 60 * SECOND;
const STEPS_MAX: u64 = 3_000_000;
const WRITES_MAX: usize = 400;

/// How a server has ended, from the gentlest on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ending {
    Shutdown,
    Kill,
    PowerCut,
}

pub struct Server {
    /// As at every start.
    pub config: Config,
    /// The server that it is to follow.
    pub primary: Option<usize>,
    pub disk: VirtualDisk,
    pub process: Option<Process>,
    /// The worst since its data was last looked at.
    pub ending: Option<Ending>,
    /// How it ends when the disk's countdown does.
    pub coming_crash: Ending,
    /// `appendonly` as it is now, and how often that has been set.
    pub is_logging: bool,
    pub log_switches: u64,
    /// When it last may have lost writes from its memory, and from its files, through no fault of its own.
    pub memory_since_ns: u64,
    pub files_since_ns: u64,
}

impl Server {
    /// A field of INFO's sections on persistence and replication.
    pub fn info(&self, name: &str) -> Option<String> {
        let facts = self.process.as_ref()?.store.handle.facts();
        let own = facts.fields.into_iter().find(|(field, _)| *field == name).map(|(_, value)| value);
        own.or_else(|| facts.replication.fields.into_iter().find(|(field, _)| field == name).map(|(_, value)| value))
    }

    pub fn is_ready(&self) -> bool {
        self.process.as_ref().is_some_and(|process| lock(&process.store.queues).is_ready)
    }

    fn log_state(&self) -> LogState {
        let is_working = self.info("aof_last_write_status").is_some_and(|status| status == "ok");
        LogState {
            is_whole: self.is_logging && is_working && self.info("aof_current_size").is_some(),
            syncs_always: self.config.appendfsync == SyncPolicy::Always,
            disturbances: self.log_switches + self.disk.state().error_count,
        }
    }

    /// Does what the manual asks of an operator after a failed sync and then a power cut.
    fn repair_log(&self) {
        let (folder, mut disk) = (self.config.dir.join(&self.config.appenddirname), self.disk.state());
        let manifest = disk.contents(&folder.join(format!("{}.manifest", self.config.appendfilename)));
        let parts = manifest.and_then(|text| Manifest::parse(text).ok()).unwrap_or_default().increments;
        parts.iter().fold(false, |is_after_hole, part| disk.repair(&folder.join(&part.name), is_after_hole));
    }
}

pub struct World<'a> {
    pub trace: &'a mut Trace,
    pub rng: Rng,
    pub network: SharedNetwork,
    pub servers: Vec<Server>,
    /// The server that writers are sent to, and whose promises count.
    pub primary: usize,
    pub ledger: Ledger,
    writers: Vec<Writer>,
    /// The longest pause between a writer's writes. They rest while there is none.
    pub think_ns: Option<u64>,
    /// One step in so many holds up a thread.
    pub steps_per_stall: u32,
    operator: Option<Client>,
    pub now_ns: u64,
    steps: u64,
    due_ns: Vec<u64>,
}

fn random_config(rng: &mut Rng) -> Config {
    let saves = [(rng.u64(1..4), rng.u64(1..20))].into_iter().filter(|_| rng.bool());
    Config {
        save: saves.map(|(seconds, changes)| SavePoint { seconds, changes }).collect(),
        dir: "/data".into(),
        threads: pick(rng, &[1, 1, 2, 3]),
        move_connections: false,
        databases: DATABASES,
        latency_tracking: false,
        appendonly: rng.u32(..4) > 0,
        appendfsync: pick(
            rng,
            &[
                SyncPolicy::Always,
                SyncPolicy::Always,
                SyncPolicy::EverySecond,
                SyncPolicy::EverySecond,
                SyncPolicy::Never,
            ],
        ),
        aof_timestamp_enabled: rng.u32(..4) == 0,
        auto_aof_rewrite_min_size: pick(rng, &[200, 2000, 1 << 20]),
        repl_backlog_size: pick(rng, &[100, 1000, 1 << 20, 1 << 20]),
        repl_backlog_ttl: pick(rng, &[1, 3600]),
        repl_timeout: pick(rng, &[3, 10]),
        repl_ping_replica_period: 1,
        shutdown_timeout: 2,
        ..Config::default()
    }
}

impl<'a> World<'a> {
    /// None of its servers runs yet.
    pub fn new(seed: u64, trace: &'a mut Trace) -> World<'a> {
        let (mut rng, now_ns) = (Rng::with_seed(seed), START_MS as u64 * MS);
        let server = |index: usize| {
            let config = random_config(&mut rng);
            let Config { threads, appendonly, appendfsync, save, repl_backlog_size: backlog, .. } = &config;
            let log = appendonly.then_some(appendfsync);
            trace.note(0, format_args!("server {index}: {threads} shards, log {log:?}, {save:?}, backlog {backlog}"));
            Server {
                primary: (index > 0).then_some(0),
                disk: VirtualDisk::new(&config.dir, rng.u64(..)),
                process: None,
                ending: None,
                coming_crash: Ending::Kill,
                is_logging: false,
                log_switches: 0,
                memory_since_ns: 0,
                files_since_ns: 0,
                config,
            }
        };
        let servers: Vec<_> = (0..[1, 2, 2, 3, 3, 3][seed as usize % 6]).map(server).collect();
        let network = Network::new(servers.len(), now_ns, pick(&mut rng, &[MS / 10, 5 * MS, 100 * MS]), rng.u64(..));
        World {
            trace,
            network: Arc::new(Mutex::new(network)),
            servers,
            primary: 0,
            ledger: Ledger::default(),
            writers: (0..rng.usize(1..=4)).map(|_| Writer::default()).collect(),
            think_ns: None,
            steps_per_stall: pick(&mut rng, &[20, 200, 2000]),
            operator: None,
            now_ns,
            steps: 0,
            due_ns: Vec::new(),
            rng,
        }
    }

    pub fn note(&mut self, event: std::fmt::Arguments) {
        self.trace.note(self.now_ns - START_MS as u64 * MS, event);
    }

    pub fn start(&mut self, index: usize) -> Result<(), String> {
        let server = &mut self.servers[index];
        let config = Config { replicaof: server.primary.map(endpoint_of), ..server.config.clone() };
        (server.is_logging, server.memory_since_ns) = (config.appendonly, self.now_ns);
        let (primary, started) =
            (server.primary, Process::start(index, config, &self.network, &server.disk, &mut self.rng));
        self.note(format_args!("server {index} starts, with the primary {primary:?}"));
        started.map(|process| self.servers[index].process = Some(process)).or_else(|fatal| self.exit(index, &fatal))
    }

    /// It need not be running.
    pub fn crash(&mut self, index: usize, ending: Ending) {
        self.note(format_args!("server {index} ends by {ending:?}"));
        self.end(index, ending);
    }

    fn end(&mut self, index: usize, ending: Ending) {
        let server = &mut self.servers[index];
        server.process.take().into_iter().for_each(Process::kill);
        (server.ending, server.memory_since_ns) = (server.ending.max(Some(ending)), self.now_ns);
        server.disk.state().faults = Faults::default();
        if ending == Ending::PowerCut {
            server.disk.state().cut_power();
            server.repair_log();
            let mut network = lock(&self.network);
            network.reset_links(index);
            network.stall_links(index, self.now_ns + pick(&mut self.rng, &[0, SECOND, 20 * SECOND]));
        } else {
            // No later process can know of them, as the manual says.
            server.disk.state().fill_unnoted_holes();
        }
    }

    /// Only an error of the disk may make a server give up.
    fn exit(&mut self, index: usize, fatal: &Fatal) -> Result<(), String> {
        let text = format!("server {index} exits: {fatal:?}");
        self.note(format_args!("{text}"));
        self.end(index, Ending::Kill);
        if text.contains(INJECTED) { Ok(()) } else { Err(text) }
    }

    pub fn run_for(&mut self, duration_ns: u64) -> Result<(), String> {
        self.run_until(duration_ns, |_| false).map(drop)
    }

    /// Tells whether the condition has come to hold in time.
    pub fn run_until(&mut self, most_ns: u64, mut condition: impl FnMut(&World) -> bool) -> Result<bool, String> {
        let end_ns = self.now_ns + most_ns;
        while !condition(self) {
            if self.now_ns >= end_ns {
                return Ok(false);
            }
            self.step(end_ns)?;
        }
        Ok(true)
    }

    /// For a condition that takes long to test.
    pub fn wait_until(&mut self, what: &str, condition: impl Fn(&World) -> bool) -> Result<(), String> {
        let end_ns = self.now_ns + PATIENCE_NS;
        while !condition(self) {
            if self.now_ns >= end_ns {
                let facts = self.servers.iter().map(|it| it.process.as_ref().map(|it| it.store.handle.facts()));
                return Err(format!("no progress: waiting until {what}, with {:?}", facts.collect::<Vec<_>>()));
            }
            self.run_for(20 * MS)?;
        }
        Ok(())
    }

    /// Gives the replies, unless the server is down or hangs up.
    pub fn call(&mut self, server: usize, commands: &[String]) -> Result<Option<Vec<Frame>>, String> {
        let Some(mut client) = Client::connect(&self.network, server) else { return Ok(None) };
        client.send(commands, self.now_ns, &mut self.rng);
        self.operator = Some(client);
        if !self.run_until(PATIENCE_NS, |world| !world.operator.as_ref().is_some_and(Client::is_waiting))? {
            return Err(format!("no progress: server {server} never answers {commands:?}"));
        }
        let replies = self.operator.take().map(|mut client| std::mem::take(&mut client.replies));
        Ok(replies.filter(|replies| replies.len() == commands.len()))
    }

    pub fn command(&mut self, server: usize, command: &str) -> Result<Option<Frame>, String> {
        self.note(format_args!("server {server} is sent {command}"));
        let reply = self.call(server, &[command.into()])?.and_then(|mut replies| replies.pop());
        self.note(format_args!("server {server} answers {reply:?}"));
        Ok(reply)
    }

    pub fn has_pending_writes(&self) -> bool {
        self.writers.iter().any(|writer| writer.pending_write().is_some())
    }

    fn step(&mut self, end_ns: u64) -> Result<(), String> {
        self.steps += 1;
        if self.steps > STEPS_MAX {
            return Err("no progress: the servers keep each other busy".into());
        }
        let mut due_ns = std::mem::take(&mut self.due_ns);
        let may_write = self.think_ns.is_some() && self.ledger.writes.len() < WRITES_MAX;
        let of_writer =
            |writer: &Writer| if may_write || writer.pending_write().is_some() { writer.due_ns() } else { NEVER };
        due_ns.clear();
        due_ns.push(self.operator.as_ref().map_or(NEVER, Client::due_ns));
        due_ns.extend(self.writers.iter().map(of_writer));
        let mut firsts = [usize::MAX; 3];
        for (server, first) in self.servers.iter().zip(&mut firsts) {
            *first = due_ns.len();
            server.process.iter().for_each(|process| process.list_due_ns(&mut due_ns));
        }
        let next_ns = due_ns.iter().copied().fold(end_ns, u64::min);
        self.now_ns = self.now_ns.max(next_ns) + self.rng.u64(1000..20_000);
        lock(&self.network).now_ns = self.now_ns;
        let ready = || (0..due_ns.len()).filter(|&actor| due_ns[actor] <= self.now_ns);
        let actor = ready().nth(self.rng.usize(..ready().count().max(1)));
        self.due_ns = due_ns;
        match actor.map(|actor| (actor, firsts.iter().rposition(|&first| first <= actor))) {
            Some((actor, Some(server))) => return self.step_server(server, actor - firsts[server]),
            Some((0, None)) => self.operator.iter_mut().for_each(|client| client.receive(self.now_ns)),
            Some((actor, None)) => self.step_writer(actor - 1),
            None => {}
        }
        Ok(())
    }

    fn step_server(&mut self, index: usize, thread: usize) -> Result<(), String> {
        let server = &mut self.servers[index];
        let (process, errors) = (server.process.as_mut().expect("it runs"), server.disk.state().error_count);
        if self.rng.u32(..self.steps_per_stall) == 0 {
            process.freeze(thread, self.now_ns + pick(&mut self.rng, &[MS / 5, 3 * MS, 3 * MS, 50 * MS]));
            return Ok(());
        }
        let mut result = process.step(thread, self.now_ns, &mut self.rng);
        let (wants_to_stop, is_halted) = (lock(&process.store.queues).wants_to_stop, process.store.handle.is_halted());
        if server.disk.state().error_count != errors {
            // A snapshot that fails half-way through its load leaves no data.
            server.memory_since_ns = self.now_ns;
        }
        let halt_reason = is_halted.then(|| server.info("master_link_halt_reason")).flatten();
        if let Some(reason) = halt_reason.filter(|reason| !reason.contains(INJECTED)) {
            return Err(format!("server {index} has halted, since {reason}"));
        }
        let is_stopping = wants_to_stop && result.is_ok() && !server.disk.state().has_crashed();
        if is_stopping {
            result = server.process.take().expect("it runs").stop(self.now_ns, &mut self.rng);
        }
        let (has_crashed, coming_crash) = (server.disk.state().has_crashed(), server.coming_crash);
        match result {
            _ if has_crashed => self.crash(index, coming_crash),
            Err(fatal) => return self.exit(index, &fatal),
            Ok(()) if is_stopping => {
                self.note(format_args!("server {index} has shut down"));
                self.end(index, Ending::Shutdown);
            }
            Ok(()) => {}
        }
        Ok(())
    }

    fn step_writer(&mut self, index: usize) {
        let writer = &mut self.writers[index];
        let pause_ns = self.rng.u64(..=self.think_ns.unwrap_or(0));
        if let Some(write) = writer.pending_write() {
            let Some(replies) = writer.receive(&mut self.ledger, self.servers[writer.server].log_state(), self.now_ns)
            else {
                return;
            };
            writer.next_ns = self.now_ns + pause_ns;
            self.note(format_args!("    write {write} gets {:?}", &replies[replies.len().saturating_sub(2)..]));
        } else if writer.connect(&self.network, self.primary, &self.ledger, &mut self.rng) {
            let (server, log) = (writer.server, self.servers[writer.server].log_state());
            let commands = writer.send(&mut self.ledger, log, self.now_ns, &mut self.rng);
            self.note(format_args!("    server {server} is sent {commands:?}"));
        } else {
            writer.next_ns = self.now_ns + 100 * MS;
        }
    }
}
