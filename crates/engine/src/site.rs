//! What a core's coordinator and its shards have in common.

use std::sync::Arc;

use hawker_commands::CommandTable;
use hawker_config::Config;
use hawker_keyspace::{AccessClock, EventClasses, Journal, Placement, ShardId};
use hawker_resp::OwnedArgs;

use crate::access::Gatekeeper;
use crate::audience::Audience;
use crate::front::Standby;
use crate::key::Key;
use crate::key_locks::KeyLocks;
use crate::log::CoreLog;
use crate::message::Requests;
use crate::observation::{Notable, Spikes};
use crate::outbox::{Outbox, Round};
use crate::replication::Standing;
use crate::scripts::Scripts;
use crate::stats::Stats;
use crate::{Bounds, Gauges, Host, Restrictions, Setup, Time};

/// Every core has its own. `config`, `access` and `audience` are kept alike on all of them by numbered letters.
pub(crate) struct Site {
    pub core: ShardId,
    pub placement: Placement,
    pub config: Arc<Config>,
    /// Change it with `Coordinator::restrict`.
    pub restrictions: Restrictions,
    pub standing: Standing,
    pub table: &'static CommandTable,
    pub host: Arc<dyn Host>,
    pub gauges: Arc<Gauges>,
    /// The `maxmemory` in force. 0 is no limit.
    pub memory_limit_bytes: u64,
    /// Whether `client-output-buffer-limit` or `maxmemory-clients` limits an ordinary client.
    pub limits_output: bool,
    /// A command that takes this long is of interest to SLOWLOG or LATENCY.
    pub notable: Notable,
    pub spikes: Spikes,
    /// DEBUG SET-ACTIVE-EXPIRE clears it.
    pub expires_actively: bool,
    pub time: Time,
    pub started_ns: u64,
    pub rng: fastrand::Rng,
    pub access: Gatekeeper,
    pub audience: Audience,
    pub key_locks: KeyLocks,
    pub journal: Journal,
    pub log: CoreLog,
    /// Why writes are refused, under [`Restrictions::DISK_FAILED`].
    pub disk_failure: Option<Arc<str>>,
    pub bounds: Bounds,
    pub round: Round,
    pub outbox: Outbox,
    pub stats: Stats,
    pub scripts: Scripts,
    /// Buffers for a script's result and for the replies to its calls.
    pub script_buffers: [Vec<u8>; 2],
    /// What the last step's script left to be run on each of its keys.
    pub deferred_calls: Vec<(Key, Requests)>,
    /// There is none unless the driver can serve its sockets from inside a script.
    pub standby: Option<Standby>,
    /// A buffer in which one shard's piece of a command is built.
    pub piece: OwnedArgs,
    /// The host's stopwatch when the last command ended, which is taken as the start of the next.
    pub stopwatch_ns: u64,
}

impl Site {
    pub fn new(setup: Setup) -> Site {
        let Setup { core, config, access, seed, time, host } = setup;
        assert!(core.index() < config.threads, "the number of threads is resolved, and includes this core");
        let table = access.table;
        let mut site = Site {
            core,
            placement: Placement { shard_count: config.threads, by_hashtag: config.shard_by_hashtag },
            restrictions: Restrictions::empty(),
            standing: Standing { primary: config.replicaof.clone(), ..Standing::default() },
            table,
            gauges: host.gauges(),
            memory_limit_bytes: 0,
            limits_output: false,
            notable: Notable::new(&Config::default()),
            spikes: Spikes::default(),
            expires_actively: true,
            host,
            time,
            started_ns: time.monotonic_ns,
            rng: fastrand::Rng::with_seed(seed),
            access: Gatekeeper { users: access.users, log: hawker_acl::Log::default() },
            audience: Audience::default(),
            key_locks: KeyLocks::default(),
            journal: Journal::default(),
            log: CoreLog::default(),
            disk_failure: None,
            bounds: Bounds::default(),
            round: Round::new(config.threads),
            outbox: Outbox::new(core, config.threads),
            stats: Stats::new(table),
            scripts: Scripts::default(),
            script_buffers: Default::default(),
            deferred_calls: Vec::new(),
            standby: None,
            piece: OwnedArgs::default(),
            stopwatch_ns: 0,
            config,
        };
        site.apply_limits();
        site
    }

    /// Works out what follows from the settings.
    pub fn apply_limits(&mut self) {
        self.notable = Notable::new(&self.config);
        self.memory_limit_bytes = self.gauges.memory_limit_bytes(&self.config);
        self.limits_output = self.config.client_output_buffer_limit.normal.hard_bytes > 0
            || self.config.maxmemory_clients.bytes_of(self.memory_limit_bytes) > 0;
        self.journal.access_clock = AccessClock::new(&self.config, self.rng.fork());
        self.apply_standing();
    }

    /// Brings the journal's filter up to date with the settings and the subscribers.
    pub fn choose_events(&mut self) {
        let classes = self.config.notify_keyspace_events;
        let is_heard = classes.intersects(EventClasses::CHANNELS) && self.audience.has_subscribers();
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
        self.is_notifying() || !self.audience.broadcast_trackers.is_empty()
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
