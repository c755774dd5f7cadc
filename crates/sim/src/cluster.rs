//! The engines and the links between them: the driver's contract, kept as loosely as it allows.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use hawker_config::Config;
use hawker_engine::slot_map::SlotAnswer;
use hawker_engine::store::{Notice, StoreFacts, ToStore};
use hawker_engine::{
    Access, Batch, Bounds, CoreId, Engine, Gauges, Host, HostFacts, Message, Setup, SlowScripts, Time,
};
use hawker_engine::{Network, Target};
use hawker_resp::Frame;
use hawker_store::StoreHandle;

use crate::store::disk::VirtualDisk;
use crate::store::{VirtualStore, lock};
use crate::trace::Trace;

struct VirtualHost {
    gauges: Arc<Gauges>,
    last_client_id: AtomicU64,
    slow_scripts: SlowScripts,
    store: Option<Arc<StoreHandle>>,
    slot_answers: Arc<Mutex<Vec<SlotAnswer>>>,
}

impl Network for VirtualHost {
    fn exchange(&self, _: Target, _: &Config, _: &[u8], _: usize) -> Result<Vec<Frame>, &'static str> {
        panic!("no workload migrates keys");
    }
}

impl Host for VirtualHost {
    fn stopwatch_ns(&self) -> u64 {
        0
    }

    fn facts(&self) -> HostFacts {
        HostFacts::default()
    }

    fn gauges(&self) -> Arc<Gauges> {
        self.gauges.clone()
    }

    fn next_client_id(&self) -> u64 {
        self.last_client_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    fn discard(&self, _: Box<dyn Send>) {}

    fn run_in_background(&self, _: CoreId, _: Box<dyn FnOnce() -> Notice + Send>) -> io::Result<()> {
        panic!("no workload migrates keys");
    }

    fn reopen(&self, _: &Config) -> Result<(), String> {
        panic!("no workload moves the listeners");
    }

    fn rewrite_config(&self, _: &Config, _: &[Vec<u8>]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn find_folder(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.into())
    }

    fn read_file(&self, _: &str) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn replace_file(&self, _: &str, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn fill_random(&self, _: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sleep(&self, _: u64) {}

    fn purge_memory(&self) {}

    fn release_empty_pages(&self) {}

    fn resident_bytes(&self) -> u64 {
        0
    }

    fn reconfigure(&self, config: &Config) {
        self.store.iter().for_each(|store| store.reconfigure(config))
    }

    fn slow_scripts(&self) -> &SlowScripts {
        &self.slow_scripts
    }

    fn store(&self, input: ToStore) {
        if let Some(store) = &self.store {
            store.take(input);
        }
    }

    fn store_facts(&self) -> StoreFacts {
        self.store.as_ref().map(|store| store.facts()).unwrap_or_default()
    }

    fn logged_number(&self, core: CoreId) -> u64 {
        self.store.as_ref().expect("only a store keeps a log").logged_number(core)
    }

    fn answer_about_slots(&self, answer: SlotAnswer) {
        lock(&self.slot_answers).push(answer);
    }

    fn shut_down(&self) {
        panic!("no workload shuts the server down");
    }
}

/// Counts everything that is sent between cores, so that "sent before" has a meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sequence(u64);

pub struct Core {
    pub engine: Engine,
    /// The store has rung for it, so it has to hear the time.
    pub is_rung: bool,
    /// The time that the engine last heard.
    now_ns: u64,
    batches: VecDeque<(Sequence, u64, Box<Batch>)>,
    /// In the order sent, with their senders.
    messages: VecDeque<(Sequence, usize, Message)>,
}

impl Core {
    pub fn has_mail(&self) -> bool {
        !self.batches.is_empty() || !self.messages.is_empty()
    }

    pub fn tell_time(&mut self, now_ns: u64) {
        (self.now_ns, self.is_rung) = (now_ns, false);
        self.engine.handle_time(Time { monotonic_ns: now_ns, unix_offset_ns: 0 });
    }
}

pub struct Cluster {
    pub cores: Vec<Core>,
    pub gauges: Arc<Gauges>,
    pub sequence: Sequence,
    #[cfg(test)]
    pub slot_answers: Arc<Mutex<Vec<SlotAnswer>>>,
    last_number: u64,
}

impl Cluster {
    /// Without a store, the settings must call for no log.
    pub fn new(config: Config, seed: u64, now_ns: u64, store: Option<Arc<StoreHandle>>) -> Cluster {
        let gauges = Arc::new(Gauges::new(config.threads, None));
        let config = Arc::new(config);
        let host = Arc::new(VirtualHost {
            gauges: gauges.clone(),
            store,
            slow_scripts: SlowScripts::default(),
            last_client_id: AtomicU64::new(0),
            slot_answers: Arc::default(),
        });
        let core = |index| {
            let time = Time { monotonic_ns: now_ns, unix_offset_ns: 0 };
            let engine = Engine::new(Setup {
                access: Access::default(),
                core: CoreId(index),
                config: config.clone(),
                seed,
                time,
                host: host.clone(),
            });
            Core { engine, is_rung: false, now_ns, batches: VecDeque::new(), messages: VecDeque::new() }
        };
        Cluster {
            gauges,
            cores: (0..config.threads as u16).map(core).collect(),
            sequence: Sequence::default(),
            #[cfg(test)]
            slot_answers: host.slot_answers.clone(),
            last_number: 0,
        }
    }

    /// Hands the cores all that the store has for them, and gives those that it concerns.
    pub fn take_notices(&mut self, store: &VirtualStore) -> Vec<usize> {
        let mut called = Vec::new();
        for (index, core) in self.cores.iter_mut().enumerate() {
            let mut queues = lock(&store.queues);
            let (notices, is_woken) =
                (std::mem::take(&mut queues.notices[index]), std::mem::take(&mut queues.is_woken[index]));
            drop(queues);
            called.extend((is_woken || !notices.is_empty()).then_some(index));
            core.is_rung |= is_woken;
            notices.into_iter().for_each(|notice| core.engine.handle_notice(notice));
        }
        called
    }

    /// Steps the cores and the store in a random order until they rest, and gives what they have written. Time stands still.
    pub fn run_to_rest(&mut self, store: &mut VirtualStore, now_ns: u64, rng: &mut Rng) -> Result<Vec<u8>, String> {
        let (trace, mut bytes) = (&mut Trace::off(), Vec::new());
        loop {
            let has_stepped = store.step_any(now_ns, rng)?;
            self.take_notices(store);
            let is_busy = |core: &Core| core.has_mail() || core.is_rung || core.engine.has_work();
            let busy: Vec<_> = (0..self.cores.len()).filter(|&core| is_busy(&self.cores[core])).collect();
            let Some(core) = rng.choice(busy) else {
                if has_stepped || store.due_ns().any(|due_ns| due_ns <= now_ns) { continue } else { return Ok(bytes) }
            };
            if self.cores[core].is_rung {
                self.cores[core].tell_time(now_ns);
            }
            self.deliver(core, None, rng, now_ns, trace);
            self.publish(core, now_ns, trace);
            self.send(core, usize::MAX);
            let engine = &mut self.cores[core].engine;
            while let Some(output) = engine.poll_output() {
                bytes.extend(output.bytes.to_vec());
                engine.handle_written(output.connection, output.bytes);
            }
        }
    }

    /// Starts a server on its own, and runs it until it has loaded what is on the disk.
    pub fn start(
        config: Config,
        bounds: Bounds,
        disk: &VirtualDisk,
        seed: u64,
        now_ns: u64,
    ) -> Result<(Cluster, VirtualStore), String> {
        let mut store = VirtualStore::start_alone(&config, disk, now_ns);
        let mut cluster = Cluster::new(config, seed, now_ns, Some(store.handle.clone()));
        cluster.cores.iter_mut().for_each(|core| core.engine.set_bounds(bounds));
        let output = cluster.run_to_rest(&mut store, now_ns, &mut Rng::with_seed(seed))?;
        let is_ready = output.is_empty() && lock(&store.queues).is_ready;
        if is_ready { Ok((cluster, store)) } else { Err("the load never ends, or has an output".into()) }
    }

    fn next_sequence(&mut self) -> Sequence {
        self.sequence.0 += 1;
        self.sequence
    }

    pub fn publish(&mut self, core: usize, now_ns: u64, trace: &mut Trace) {
        let mut round = Vec::new();
        self.cores[core].engine.poll_round(&mut round);
        if !round.is_empty() {
            self.last_number = self.cores[core].now_ns.max(self.last_number + 1);
            let sequence = self.next_sequence();
            trace.note(now_ns, format_args!("    core {core} publishes round {}", self.last_number));
            round
                .into_iter()
                .for_each(|(to, batch)| self.cores[to.index()].batches.push_back((sequence, self.last_number, batch)));
        }
    }

    /// Sends up to `count` messages, as a core does that is descheduled half-way.
    pub fn send(&mut self, core: usize, count: usize) {
        for _ in 0..count {
            let Some((to, message)) = self.cores[core].engine.poll_message() else { break };
            assert_ne!(to.index(), core, "a core sends itself no message");
            let sequence = self.next_sequence();
            self.cores[to.index()].messages.push_back((sequence, core, message));
        }
    }

    /// Hands a core one thing that it may get now. A message from `slow_sender` comes only if nothing else can.
    pub fn deliver(&mut self, core: usize, slow_sender: Option<usize>, rng: &mut Rng, now_ns: u64, trace: &mut Trace) {
        let Core { engine, batches, messages, .. } = &mut self.cores[core];
        let is_batch_next =
            batches.front().is_some_and(|batch| messages.front().is_none_or(|message| message.0 > batch.0));
        if is_batch_next && (messages.is_empty() || rng.bool()) {
            let (_, number, batch) = batches.pop_front().expect("there is a batch");
            trace.note(now_ns, format_args!("    core {core} gets round {number}: {batch}"));
            engine.handle_batch(number, batch);
        } else if !messages.is_empty() {
            let others: Vec<usize> =
                messages.iter().map(|message| message.1).filter(|&from| Some(from) != slow_sender).collect();
            let from = rng.choice(others).unwrap_or(messages[0].1);
            let first = messages.iter().position(|message| message.1 == from).expect("the sender has a message");
            let (.., message) = messages.remove(first).expect("the index is in range");
            trace.note(now_ns, format_args!("    core {core} gets from core {from}: {message}"));
            engine.handle_message(message);
        }
    }

    /// Whether a core has yet to get something that was sent by then.
    pub fn is_behind(&self, core: usize, sequence: Sequence) -> bool {
        let Core { batches, messages, .. } = &self.cores[core];
        batches.front().is_some_and(|batch| batch.0 <= sequence)
            || messages.front().is_some_and(|message| message.0 <= sequence)
    }
}
