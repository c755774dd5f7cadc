//! The scheduler: at each step one client or core does one small thing, and time moves on.

use fastrand::Rng;
use hawker_config::Config;
use hawker_engine::store::StoreRequest;
use hawker_store::Input;

use crate::client::Client;
use crate::cluster::Cluster;
use crate::history::{Files, History, NEVER};
use crate::plan::{ClientPlan, Plan, Role, START_MS, pick};
use crate::spill::VirtualSpillFile;
use crate::store::disk::VirtualDisk;
use crate::store::{VirtualStore, lock};
use crate::trace::Trace;
use crate::workload::audit;

/// Longer than any timeout in a workload.
const QUIET_NS: u64 = 20_000_000;
/// Long enough for the sweeps to clear whatever the clients left.
const CLEARING_NS: u64 = 3_000_000_000;
const STEPS_MAX: u64 = 5_000_000;

#[derive(Clone, Copy)]
enum Actor {
    Client(usize),
    Core(usize),
    Store,
    SpillFile,
}

pub struct World<'a> {
    plan: &'a Plan,
    trace: &'a mut Trace,
    rng: Rng,
    cluster: Cluster,
    store: VirtualStore,
    disk: VirtualDisk,
    spill_file: Option<VirtualSpillFile>,
    written_ns: Vec<u64>,
    snapshot_ns: u64,
    clients: Vec<Client>,
    now_ns: u64,
    steps: u64,
    /// By core: the step until which it is frozen, and when it next has something to do.
    frozen_until: Vec<u64>,
    due_ns: Vec<u64>,
    slow_sender: Option<usize>,
}

impl<'a> World<'a> {
    pub fn new(plan: &'a Plan, trace: &'a mut Trace) -> Result<World<'a>, String> {
        let (now_ns, cores) = (START_MS as u64 * 1_000_000, plan.config.threads);
        let (rng, config) = (Rng::with_seed(!plan.seed), plan.config.clone());
        let disk =
            if config.appendonly { VirtualDisk::with_log(&config, b"") } else { VirtualDisk::new(&config.dir, 0) };
        let (cluster, store) = Cluster::start(config, plan.bounds, &disk, plan.seed, now_ns - plan.uptime_ns)?;
        Ok(World {
            plan,
            trace,
            spill_file: plan.spill.map(|spill| VirtualSpillFile::attach(cluster.gauges.clone(), spill, rng.clone())),
            rng,
            store,
            disk,
            written_ns: Vec::new(),
            snapshot_ns: plan.snapshot_after_ns.map_or(NEVER, |after_ns| now_ns + after_ns),
            cluster,
            clients: Vec::new(),
            now_ns,
            steps: 0,
            frozen_until: vec![0; cores],
            due_ns: vec![NEVER; cores],
            slow_sender: None,
        })
    }

    /// Runs the workload, reads what is left, closes every connection, and checks that the engines hold nothing more.
    pub fn run(mut self) -> Result<History, String> {
        self.plan.clients.iter().for_each(|plan| self.connect(plan.clone()));
        self.come_to_rest(QUIET_NS)?;
        let rest_ns = self.now_ns;
        self.spill_file.iter().for_each(VirtualSpillFile::stop_failing_commands);
        for db in 0..=self.plan.clients.iter().map(|client| client.db).max().unwrap_or(0) {
            let (requests, core) = (
                audit(&self.plan.keys, db, self.plan.snapshot_after_ns.is_some()),
                self.rng.usize(..self.cluster.cores.len()),
            );
            self.connect(ClientPlan {
                role: Role::Worker,
                core,
                db,
                requests,
                depth: 2,
                start_ns: 0,
                think_ns: 1,
                read_delay_ns: 1,
                leaves: None,
            });
        }
        self.come_to_rest(QUIET_NS)?;
        if let Some(stuck) = self
            .clients
            .iter()
            .filter_map(Client::waiting_for)
            .find(|waiting| waiting.request.timeout_ns() != Some(NEVER))
        {
            return Err(format!("no progress: {} is never answered", stuck.request));
        }

        self.clients.iter_mut().for_each(|client| client.leaves_ns = self.now_ns);
        self.come_to_rest(CLEARING_NS)?;
        for (index, core) in self.cluster.cores.iter().enumerate() {
            if let leftovers @ [_, ..] = &core.engine.leftovers()[..] {
                return Err(format!("at rest, core {index} still has {}", leftovers.join(", ")));
            }
        }
        let is_rewritten = self.store.handle.facts().fields.contains(&("aof_rewrites", "1".into()));
        if self.plan.snapshot_after_ns.is_some() && !is_rewritten {
            return Err("no progress: the snapshot is never finished".into());
        }
        let log = self.disk.state().logged().collect::<Vec<_>>().concat();
        drop(self.cluster);
        self.spill_file.map_or(Ok(()), |file| file.check_is_empty(self.now_ns, &mut self.rng))?;
        let files = Files { log, written_ns: self.written_ns, rewritten: is_rewritten.then_some(self.disk) };
        Ok(History { sessions: self.clients.into_iter().map(|client| client.session).collect(), rest_ns, files })
    }

    fn connect(&mut self, plan: ClientPlan) {
        let engine = &mut self.cluster.cores[plan.core].engine;
        self.clients.push(Client::connect(self.clients.len() + 1, plan, self.plan, engine, self.now_ns, &mut self.rng));
    }

    /// Steps until nothing is left to do but timers that are more than `quiet_ns` after the last thing a client did.
    fn come_to_rest(&mut self, quiet_ns: u64) -> Result<(), String> {
        let (mut horizon_ns, mut ready) = (self.now_ns + quiet_ns, Vec::new());
        loop {
            let clients =
                self.clients.iter().enumerate().map(|(index, client)| (Actor::Client(index), client.next_action_ns()));
            let cores = self.due_ns.iter().enumerate().map(|(index, &due_ns)| (Actor::Core(index), due_ns));
            let store_ns = self.store.due_ns().fold(self.snapshot_ns, u64::min);
            let spill_ns = self.spill_file.as_ref().map_or(NEVER, VirtualSpillFile::due_ns);
            let mut next_ns = NEVER;
            ready.clear();
            for (actor, due_ns) in clients.chain(cores).chain([(Actor::Store, store_ns), (Actor::SpillFile, spill_ns)])
            {
                next_ns = next_ns.min(due_ns);
                if due_ns <= self.now_ns && !matches!(actor, Actor::Core(core) if self.frozen_until[core] > self.steps)
                {
                    ready.push(actor);
                }
            }
            if next_ns > horizon_ns {
                self.now_ns = self.now_ns.max(horizon_ns);
                return Ok(());
            }
            self.steps += 1;
            if self.steps > STEPS_MAX {
                return Err("no progress: the cores keep each other busy".into());
            }
            // A step is longer than the rounds in it can push the numbers ahead of the clock.
            self.now_ns = self.now_ns.max(next_ns) + 100 + self.rng.u64(..self.plan.step_ns);
            self.stall();
            let is_timer_only = next_ns > 0;
            match self.rng.choice(ready.iter().copied()) {
                Some(Actor::Client(client)) => {
                    self.step_client(client);
                    horizon_ns = self.now_ns + quiet_ns;
                }
                Some(Actor::Core(core)) => self.step_core(core)?,
                Some(Actor::Store) => self.step_store()?,
                Some(Actor::SpillFile) => {
                    self.step_spill_file();
                    horizon_ns = horizon_ns.max(self.now_ns + QUIET_NS);
                }
                None => {}
            }
            if !is_timer_only {
                horizon_ns = horizon_ns.max(self.now_ns + QUIET_NS);
            }
        }
    }

    fn stall(&mut self) {
        if self.rng.u32(..self.plan.steps_per_stall) == 0 {
            let core = self.rng.usize(..self.cluster.cores.len());
            if self.rng.bool() {
                self.slow_sender = Some(core);
            } else if self.frozen_until[core] + 40 < self.steps {
                self.frozen_until[core] = self.steps + self.rng.u64(..80);
            }
        }
    }

    fn step_store(&mut self) -> Result<(), String> {
        if self.snapshot_ns <= self.now_ns {
            self.trace.note(self.now_ns, format_args!("a snapshot is ordered"));
            if self.plan.config.appendonly {
                lock(&self.store.queues).inputs.push_back(Input::Request(StoreRequest::RewriteLog));
            } else {
                self.store.handle.reconfigure(&Config { appendonly: true, ..self.plan.config.clone() });
            }
            self.snapshot_ns = NEVER;
        }
        self.store.step_any(self.now_ns, &mut self.rng)?;
        self.cluster.take_notices(&self.store).into_iter().for_each(|core| self.note_due(core));
        Ok(())
    }

    fn step_spill_file(&mut self) {
        if self.spill_file.as_mut().is_some_and(|file| file.step(self.now_ns, &mut self.rng, self.trace)) {
            self.cluster.cores.iter_mut().for_each(|core| core.is_rung = true);
            self.due_ns.fill(0);
        }
    }

    fn step_client(&mut self, index: usize) {
        let client = &mut self.clients[index];
        client.act(self.now_ns, self.cluster.sequence, &mut self.rng, self.trace);
        let core = client.plan.core;
        if self.frozen_until[core] > self.steps || self.rng.u32(..4) == 0 {
            return;
        }
        self.cluster.cores[core].tell_time(self.now_ns);
        while self.cluster.is_behind(core, client.sent_at) {
            self.cluster.deliver(core, self.slow_sender, &mut self.rng, self.now_ns, self.trace);
        }
        let most_bytes =
            if self.plan.splits_reads { self.rng.usize(1..80 + self.plan.padding.bytes_max) } else { usize::MAX };
        client.drive(&mut self.cluster.cores[core].engine, self.now_ns, most_bytes);
        self.note_due(core);
    }

    fn step_core(&mut self, core: usize) -> Result<(), String> {
        if self.rng.bool() {
            self.cluster.cores[core].tell_time(self.now_ns);
        }
        if self.cluster.cores[core].has_mail() && self.rng.u32(..3) > 0 {
            self.cluster.deliver(core, self.slow_sender, &mut self.rng, self.now_ns, self.trace);
            self.note_due(core);
            return Ok(());
        }
        self.move_connections(core);
        self.cluster.publish(core, self.now_ns, self.trace);
        self.written_ns.extend(std::mem::take(&mut lock(&self.store.queues).has_new_effects).then_some(self.now_ns));
        self.cluster.send(core, pick(&mut self.rng, &[0, 1, usize::MAX, usize::MAX]));
        while self.rng.u32(..8) > 0
            && let Some(output) = self.cluster.cores[core].engine.poll_output()
        {
            let is_addressed =
                |client: &&mut Client| client.plan.core == core && client.connection == Some(output.connection);
            let client = self.clients.iter_mut().find(is_addressed).ok_or("an output for a closed connection")?;
            let logged_bytes = self.disk.state().logged().map(<[u8]>::len).sum();
            client.take_output(output, self.now_ns, logged_bytes, &mut self.rng, self.trace)?;
        }
        self.note_due(core);
        for (due_ns, core) in self.due_ns.iter_mut().zip(&self.cluster.cores) {
            *due_ns = if core.has_mail() { 0 } else { *due_ns };
        }
        Ok(())
    }

    /// A client's index stands for its socket.
    fn move_connections(&mut self, core: usize) {
        let engine = &mut self.cluster.cores[core].engine;
        while let Some(id) = engine.poll_departure() {
            let is_leaving = |client: &Client| client.plan.core == core && client.connection == Some(id);
            let index = self.clients.iter().position(is_leaving).expect("a closed connection does not move");
            self.trace.note(self.now_ns, format_args!("client {} leaves core {core}", index + 1));
            self.clients[index].connection = None;
            engine.handle_departure(id, Box::new(index));
        }
        while let Some((id, socket)) = engine.poll_arrival() {
            let client = &mut self.clients[*socket.downcast::<usize>().expect("it is an index")];
            (client.plan.core, client.connection) = (core, Some(id));
        }
    }

    fn note_due(&mut self, index: usize) {
        let core = &self.cluster.cores[index];
        self.due_ns[index] = if core.has_mail() || core.is_rung || core.engine.has_work() {
            0
        } else {
            core.engine.poll_deadline().unwrap_or(NEVER)
        };
    }
}
