//! All that one core holds apart from its connections and its keys.

use std::sync::{Arc, LazyLock};

use hawker_commands::{CommandId, CommandResult, CommandSpec, CommandTable, Flags};
use hawker_config::{ClusterMode, Config, EvictionPolicy};
use hawker_keyspace::{AccessClock, DbIndex, Destinations, EventClasses, Expiry, Journal, Placement, QueueRules};
use hawker_resp::{Args, Reply};

use super::acl::AclState;
use super::hot_keys::HotKeys;
use super::key_locks::KeyLocks;
use super::key_usage::KeyUsage;
use super::latency::LatencyMonitor;
use super::limits::{Limits, OomState};
use super::scripts::Scripts;
use super::slot_loads::SlotLoads;
use super::subscriptions::SubscriptionIndex;
use crate::base::gauges::Gauges;
use crate::base::host::Host;
use crate::base::ids::{CoreId, Ticket};
use crate::base::log::CoreLog;
use crate::base::replication::{ReplicationEvent, ReplicationRole};
use crate::base::restrictions::Restrictions;
use crate::base::slot_map::SlotMap;
use crate::base::slow_scripts::Busy;
use crate::base::store::ToStore;
use crate::base::time::Time;
use crate::protocol::op::OpFlags;
use crate::protocol::outbox::Outbox;
use crate::protocol::query_result::ShardStats;
use crate::protocol::report::CoreReport;
use crate::protocol::round::Round;
use crate::protocol::slots::KeyRule;
use crate::protocol::stats::Stats;

static NO_SLOTS: LazyLock<Arc<SlotMap>> = LazyLock::new(Arc::default);

/// Every core has its own. Numbered events keep `config`, `acl`, `subscriptions`, `key_locks` and `scripts` alike on all.
pub(crate) struct CoreState {
    pub id: CoreId,
    pub config: Arc<Config>,
    /// Where this core sends work. A shard has its own, which changes at a ticket.
    pub placement: Placement,
    pub key_usage: KeyUsage,
    /// Who serves each slot, if the server is a node of a cluster.
    pub slots: Arc<SlotMap>,
    /// The last step that has passed a rule about its slot, which the calls of its scripts must pass too.
    pub passed_rule: Option<(Ticket, KeyRule)>,
    /// After `rename-command`.
    pub table: &'static CommandTable,
    /// By command id: how a server command is answered inside a shard's step, if it can be.
    pub step_handlers: &'static [Option<StepHandler>],
    pub host: Arc<dyn Host>,
    pub gauges: Arc<Gauges>,
    pub rng: fastrand::Rng,

    pub time: Time,
    pub started_ns: u64,
    /// The host's stopwatch when the last command ended, which is taken as the start of the next.
    pub stopwatch_ns: u64,

    /// Change it with `Connections::restrict`, which lets suspended connections try again.
    pub restrictions: Restrictions,
    pub role: ReplicationRole,
    /// Why writes are refused, under [`Restrictions::DISK_FAILED`].
    pub disk_failure: Option<Arc<str>>,
    /// DEBUG SET-ACTIVE-EXPIRE clears it.
    pub expires_actively: bool,
    pub limits: Limits,
    pub oom: OomState,
    /// Some connection waits until spilling has freed memory.
    pub awaits_spilling: bool,

    pub acl: AclState,
    pub subscriptions: SubscriptionIndex,
    pub key_locks: KeyLocks,
    pub scripts: Scripts,
    pub stats: Stats,
    pub slot_loads: SlotLoads,
    pub latency: LatencyMonitor,
    /// The running or last session of HOTKEYS.
    pub hot_keys: Option<Box<HotKeys>>,
    /// On the gathering core, the last figures of each core.
    pub reports: Vec<CoreReport>,

    pub journal: Journal,
    pub log: CoreLog,
    pub round: Round,
    pub outbox: Outbox,
}

/// A server command inside a shard's step. It has neither a connection nor a way to wait for other cores.
pub(crate) struct StepCall<'a> {
    pub core: &'a mut CoreState,
    pub row: &'a CommandSpec,
    /// The database of the script's later calls.
    pub db: &'a mut DbIndex,
    pub has_written: bool,
    /// Measures all shards, if the step has them all.
    pub measure_shards: Option<&'a dyn Fn() -> Vec<ShardStats>>,
}

pub(crate) type StepHandler = fn(&mut StepCall, Args, &mut Reply) -> CommandResult;

impl CoreState {
    pub fn new(
        id: CoreId,
        config: Arc<Config>,
        (table, step_handlers): (&'static CommandTable, &'static [Option<StepHandler>]),
        acl: AclState,
        host: Arc<dyn Host>,
        time: Time,
        mut rng: fastrand::Rng,
    ) -> CoreState {
        assert!(id.index() < config.threads, "the number of threads is resolved, and includes this core");
        let mut core = CoreState {
            id,
            placement: Placement::new(&config),
            key_usage: KeyUsage::default(),
            slots: NO_SLOTS.clone(),
            passed_rule: None,
            table,
            step_handlers,
            gauges: host.gauges(),
            log: CoreLog::new(host.gauges()),
            host,
            time,
            started_ns: time.monotonic_ns,
            stopwatch_ns: 0,
            restrictions: Restrictions::empty(),
            role: ReplicationRole { primary: config.replicaof.clone(), ..ReplicationRole::default() },
            disk_failure: None,
            expires_actively: true,
            limits: Limits::default(),
            oom: OomState::default(),
            awaits_spilling: false,
            acl,
            subscriptions: SubscriptionIndex::default(),
            key_locks: KeyLocks::default(),
            scripts: Scripts::new(table, rng.fork()),
            stats: Stats::new(table),
            slot_loads: SlotLoads::default(),
            latency: LatencyMonitor::default(),
            hot_keys: None,
            reports: (0..config.threads).map(|_| CoreReport::default()).collect(),
            journal: Journal::default(),
            round: Round::new(config.threads),
            outbox: Outbox::new(id, config.threads),
            rng,
            config,
        };
        core.restrictions.set(Restrictions::CLUSTER, core.config.cluster_mode == ClusterMode::Enabled);
        core.apply_config();
        core
    }

    /// Works out what follows from the settings.
    pub fn apply_config(&mut self) {
        if self.is_in_cluster() {
            self.slot_loads.configure(self.config.cluster_slot_stats_enabled);
        }
        self.choose_notable();
        self.limits.configure(&self.config, &self.gauges);
        self.scripts.memory_limit_bytes = self.config.script_memory_limit as usize;
        self.journal.access_clock = AccessClock::new(&self.config, self.rng.fork());
        self.journal.queue_rules = QueueRules::new(&self.config.queue_keys, hawker_commands::glob::matches);
        self.choose_events();
        self.apply_role();
    }

    /// Brings the test for notable commands up to date with the settings and with HOTKEYS.
    pub fn choose_notable(&mut self) {
        let counts_keys = self.hot_keys.as_ref().is_some_and(|session| !session.is_stopped());
        self.latency.configure(&self.config, counts_keys || self.slot_loads.is_counting());
    }

    /// Works out what follows from the role and the settings.
    pub fn apply_role(&mut self) {
        let (ReplicationRole { primary, is_link_up, good_replicas, .. }, config) = (&self.role, &self.config);
        let is_replica = primary.is_some();
        let lacks_replicas = config.min_replicas_max_lag > 0 && *good_replicas < config.min_replicas_to_write;
        self.restrictions.set(Restrictions::REPLICA, is_replica);
        self.restrictions.set(Restrictions::READ_ONLY, is_replica && config.replica_read_only);
        self.restrictions.set(Restrictions::STALE, is_replica && !is_link_up && !config.replica_serve_stale_data);
        self.restrictions.set(Restrictions::FEW_REPLICAS, !is_replica && lacks_replicas);
        self.clear_op_overrides();
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.restrictions.contains(Restrictions::REPLICA)
    }

    #[inline]
    pub fn is_in_cluster(&self) -> bool {
        self.restrictions.contains(Restrictions::CLUSTER)
    }

    /// Brings the journal's filter up to date with the settings and the subscribers.
    pub fn choose_events(&mut self) {
        let classes = self.config.notify_keyspace_events;
        let is_heard = classes.intersects(EventClasses::CHANNELS) && self.subscriptions.has_subscribers();
        self.journal.wants_events = if is_heard { classes } else { EventClasses::empty() };
    }

    /// Whether commands send keyspace notifications, whose order subscribers can see.
    #[inline]
    pub fn is_notifying(&self) -> bool {
        !self.journal.wants_events.is_empty()
    }

    /// Whether clients would see it if one command or EXEC wrote on several shards at once: as notifications out of
    /// order, or as one invalidation in pieces.
    pub fn are_writes_observed(&self) -> bool {
        self.is_notifying() || !self.subscriptions.broadcast_trackers.is_empty()
    }

    pub fn may_evict(&self) -> bool {
        self.config.maxmemory_policy != EvictionPolicy::NoEviction
            && !self.restrictions.intersects(Restrictions::KEEPING_KEYS)
    }

    /// What tells a script that memory was full when it was sent.
    pub fn memory_flag(&self) -> OpFlags {
        if self.restrictions.contains(Restrictions::MEMORY_FULL) { OpFlags::MEMORY_FULL } else { OpFlags::empty() }
    }

    pub fn busy(&self) -> Option<Busy> {
        let is_function = self.restrictions.contains(Restrictions::BUSY_FUNCTION);
        (self.restrictions.contains(Restrictions::BUSY_SCRIPT).then_some(Busy::Script))
            .or(is_function.then_some(Busy::Function))
    }

    /// Brings the restrictions up to date with the slow scripts of all cores. No connection is suspended by these.
    #[inline]
    pub fn notice_slow_scripts(&mut self) -> Option<Busy> {
        let busy = self.host.slow_scripts().busy();
        self.restrictions.set(Restrictions::BUSY_SCRIPT, busy == Some(Busy::Script));
        self.restrictions.set(Restrictions::BUSY_FUNCTION, busy == Some(Busy::Function));
        busy
    }

    /// Chooses how a command treats expired keys, and where its effects go.
    pub fn apply_op_overrides(&mut self, command: CommandId, flags: OpFlags) {
        let reads_replica = self.is_replica() && !self.table[command].flags.contains(Flags::WRITE);
        self.journal.effects.withheld = flags.withheld();
        if reads_replica {
            // What it publishes or caches stays here.
            self.journal.effects.withheld |= Destinations::REPLICAS;
        }
        self.journal.expiry = match flags {
            _ if flags.contains(OpFlags::REPLAYED) => Expiry::Ignore,
            _ if reads_replica => Expiry::Hide,
            _ if flags.contains(OpFlags::KEEPS_EXPIRED) => Expiry::HideKeys,
            _ => Expiry::Remove,
        };
    }

    pub fn clear_op_overrides(&mut self) {
        self.journal.effects.withheld = Destinations::empty();
        self.journal.expiry = if self.is_replica() { Expiry::Hide } else { Expiry::Remove };
    }

    /// The store gets this core's effects first.
    pub fn tell_store(&mut self, event: ReplicationEvent) {
        self.hand_over_effects();
        self.host.store(ToStore::Replication(event));
    }

    #[inline]
    pub fn hand_over_effects(&mut self) {
        if self.log.has_chunk(&self.journal.effects) {
            self.host.store(ToStore::Log(self.log.take_chunk(&mut self.journal.effects)));
        }
    }

    /// Frees so many values away from this thread.
    pub fn discard(&self, values: usize, garbage: impl Send + 'static) {
        self.host.discard(Box::new((garbage, self.gauges.count_garbage(values))));
    }

    /// The time since the last lap.
    #[inline]
    pub fn lap_ns(&mut self) -> u64 {
        let now_ns = self.host.stopwatch_ns();
        now_ns.saturating_sub(std::mem::replace(&mut self.stopwatch_ns, now_ns))
    }
}
