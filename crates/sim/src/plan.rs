//! Everything that a seed decides before the run starts.

use fastrand::Rng;
use hawker_config::{Config, EvictionOrder, EvictionPolicy, ScriptLocality, SyncPolicy};
use hawker_engine::Bounds;

use crate::history::{Ending, Form, Request, Word};
use crate::padding::Padding;
use crate::spill::SpillPlan;
use crate::workload::{Generator, Profile};

/// Virtual time starts here, and is also Unix time.
pub const START_MS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It sends any command.
    Worker,
    /// It mostly blocks.
    Consumer,
    /// It does not block, and starts when the consumers are waiting.
    Producer,
    Subscriber,
    /// It reads with CLIENT TRACKING on.
    Cacher,
}

#[derive(Clone, Debug)]
pub struct ClientPlan {
    pub role: Role,
    pub core: usize,
    pub db: usize,
    pub requests: Vec<Request>,
    /// How many requests it sends ahead of their replies.
    pub depth: usize,
    pub start_ns: u64,
    /// The most that it waits before a request, and before it reads.
    pub think_ns: u64,
    pub read_delay_ns: u64,
    /// It leaves this long after the start, finished or not.
    pub leaves: Option<(u64, Ending)>,
}

pub struct Plan {
    pub seed: u64,
    pub config: Config,
    pub profile: Profile,
    pub keys: Vec<Word>,
    pub clients: Vec<ClientPlan>,
    /// Whether the history is short enough to search for a serial order.
    pub is_small: bool,
    pub bounds: Bounds,
    pub padding: Padding,
    /// How many shards the server has that is started from the files.
    pub recovery_threads: usize,
    /// The most virtual time that one step takes.
    pub step_ns: u64,
    /// How long the engines have been up at the start. Their first sweep then falls into the workload.
    pub uptime_ns: u64,
    /// One step in this many freezes a core or a link.
    pub steps_per_stall: u32,
    pub splits_reads: bool,
    /// A rewrite begins so long after the start, and turns the log on.
    pub snapshot_after_ns: Option<u64>,
    /// With one, every list and stream is spilled as soon as it is written.
    pub spill: Option<SpillPlan>,
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Plan {
    pub fn from_seed(seed: u64) -> Plan {
        let rng = &mut Rng::with_seed(seed);
        let threads = if rng.u32(..16) == 0 { rng.usize(9..=64) } else { pick(rng, &[1, 2, 2, 2, 3, 3, 3, 4, 5, 8]) };
        let mut config = Config {
            threads,
            databases: 2,
            shard_by_hashtag: rng.u32(..8) > 0,
            multi_exec_squash: rng.bool(),
            pipeline_squash: pick(rng, &[None, Some(true), Some(true), Some(false)]),
            appendonly: rng.u32(..3) == 0,
            lua_auto_async: rng.bool(),
            script_locality: pick(rng, &[ScriptLocality::Any, ScriptLocality::Any, ScriptLocality::Hashtag]),
            latency_tracking: false,
            dir: "/data".into(),
            save: Vec::new(),
            appendfsync: SyncPolicy::Never,
            auto_aof_rewrite_percentage: 0,
            ..Config::default()
        };
        let profile = pick(rng, Profile::ALL);
        // The model knows nothing of memory.
        let is_small = rng.u32(..8) > 0 && profile != Profile::Limits;
        let mut generator =
            Generator::new(rng.fork(), profile, if is_small { rng.usize(3..=9) } else { rng.usize(4..=24) });
        generator.scripts_may_stray = config.script_locality == ScriptLocality::Any;
        // A full server would refuse a muted push unheard.
        generator.mutes = !is_small && !matches!(profile, Profile::Limits | Profile::Messages);
        // Above the sizes at which a reply is charged, a string is shared, and a reply is cut into segments.
        let bytes_max =
            if rng.u32(..4) > 0 { 0 } else { pick(rng, &[300, 3_000, 3_000, 3_000, 3_000, 30_000, 30_000, 90_000]) };
        if bytes_max > 0 && profile != Profile::Messages && rng.u32(..3) == 0 {
            config.client_output_buffer_limit.normal.hard_bytes = (bytes_max * rng.usize(1..8)) as u64;
        }
        let usual = Bounds::default();
        let bounds = Bounds {
            in_flight_commands: pick(rng, &[1, 2, 4, 1024, 1024, 1024]),
            in_flight_bytes: pick(rng, &[1, 200, usual.in_flight_bytes, usual.in_flight_bytes, usual.in_flight_bytes]),
            unread_bytes: pick(rng, &[0, 40, 5_000, usual.unread_bytes, usual.unread_bytes]),
            event_bytes: pick(rng, &[0, 300, usual.event_bytes]),
            snapshot_step_bytes: 1,
            pooled_ops: pick(rng, &[1, 1, 3, usual.pooled_ops]),
            placement_uses: pick(rng, &[1, 1, 2, usual.placement_uses]),
            placement_period_ns: pick(rng, &[2_000, 20_000, 200_000]),
            moved_keys: pick(rng, &[1, 2, usual.moved_keys]),
            connection_affinity: pick(rng, &[1, 2, usual.connection_affinity]),
            stray_pause_ns: pick(rng, &[0, 0, 20_000]),
        };
        let requests_max = if is_small { 7 } else { 40 };
        let cores = if rng.bool() { threads } else { threads.min(2) };
        let client_count = generator.client_count;
        if profile == Profile::Limits {
            let order = pick(rng, &[EvictionOrder::LeastRecent, EvictionOrder::LeastFrequent, EvictionOrder::Random]);
            let (all, volatile) = (EvictionPolicy::AllKeys(order), EvictionPolicy::Volatile(order));
            config.maxmemory_policy = pick(rng, &[all, all, all, volatile, EvictionPolicy::NoEviction]);
            // About what the connections take, and room for a few keys.
            config.maxmemory =
                client_count as u64 * rng.u64(350..450) + rng.u64(200..1200) + rng.u64(..=8 * bytes_max as u64);
        }
        let (divides_labour, step_ns) = (rng.u32(..4) > 0, pick(rng, &[200, 5_000, 40_000]));
        let client = |index: usize| {
            let role = profile.role_of(index, divides_labour);
            let leaves = (!matches!(role, Role::Subscriber | Role::Cacher) && rng.u32(..6) == 0)
                .then(|| (rng.u64(..2_000_000), pick(rng, &[Ending::Shutdown, Ending::Shutdown, Ending::Reset])));
            let db = usize::from(profile == Profile::Databases && rng.bool());
            ClientPlan {
                role,
                core: rng.usize(..cores),
                db,
                requests: generator.requests(role, db, rng.usize(1..=requests_max)),
                depth: pick(rng, &[1, 1, 3, 40]),
                start_ns: if role == Role::Producer { rng.u64(..100) * step_ns } else { 0 },
                think_ns: pick(rng, &[1, 1, 10 * step_ns, 500_000]),
                read_delay_ns: pick(rng, &[1, 1, 1, 1_000_000]),
                leaves,
            }
        };
        let clients = (0..client_count).map(client).collect();
        let plan = Plan {
            seed,
            config,
            profile,
            keys: generator.keys,
            clients,
            is_small,
            bounds,
            padding: Padding { bytes_max },
            recovery_threads: pick(rng, &[1, 2, 3, 4]),
            step_ns,
            uptime_ns: 100_000_000 - rng.u64(..4_000_000),
            steps_per_stall: pick(rng, &[5, 30, u32::MAX]),
            snapshot_after_ns: (rng.u32(..3) == 0).then(|| rng.u64(..300) * step_ns),
            splits_reads: rng.u32(..3) == 0,
            spill: None,
        };
        // A lone shard has keys in queues only while they wait for the disk.
        if rng.u32(..if threads == 1 { 2 } else { 5 }) == 0 { plan.with_spill_file(rng) } else { plan }
    }

    fn with_spill_file(mut self, rng: &mut Rng) -> Plan {
        (self.config.queue_spill_limit, self.config.queue_spill_everything) =
            (pick(rng, &[12_000, 1 << 30, 1 << 30]), true);
        self.config.queue_compression = rng.u32(..4) > 0;
        // The model knows no failed command, and a script that is cut short would seem to lose elements.
        let mut requests = self.clients.iter().flat_map(|client| &client.requests);
        let fails_commands = rng.bool()
            && self.profile.conserves_elements()
            && self.snapshot_after_ns.is_none()
            && !requests.any(|request| matches!(request.form, Form::Script(_)));
        self.is_small &= !fails_commands;
        let (delay_ns, calls_per_fault) = (pick(rng, &[0, 5, 50]) * self.step_ns, pick(rng, &[3, 10, u32::MAX]));
        Plan { spill: Some(SpillPlan { delay_ns, calls_per_fault, fails_commands }), ..self }
    }

    /// Whether the server must behave exactly as Redis does: with one shard, or with keys that share a tag, and no
    /// key that waits for the disk.
    pub fn is_exact(&self) -> bool {
        let is_together = self.config.threads == 1
            || (self.config.shard_by_hashtag && self.keys.iter().all(|key| key.starts_with("{t}")));
        is_together && self.spill.is_none()
    }

    /// 0 is no limit.
    pub fn output_limit_bytes(&self) -> u64 {
        self.config.client_output_buffer_limit.normal.hard_bytes
    }

    pub fn summary(&self) -> String {
        let Config { threads, multi_exec_squash, lua_auto_async, script_locality, .. } = self.config;
        let placement = hawker_keyspace::Placement::new(&self.config);
        let keys: Vec<_> =
            self.keys.iter().map(|key| format!("{key} on shard {}", placement.shard_of(key.as_bytes()).0)).collect();
        format!(
            "seed {}: {:?} on {threads} shards, multi_exec_squash={multi_exec_squash}, pipeline_squash={}, \
             lua_auto_async={lua_auto_async}, script-locality={script_locality:?}, {:?}, {:?}, {:?}, an output limit of {}; {}",
            self.seed,
            self.profile,
            self.config.pipeline_squash(),
            self.bounds,
            self.padding,
            self.spill,
            self.output_limit_bytes(),
            keys.join(", ")
        )
    }
}
