//! One core's counters. INFO adds those of all cores.

use std::collections::BTreeMap;
use std::fmt::Display;

use hawker_commands::{CommandId, CommandTable};
use hdrhistogram::Histogram;

/// Scripts can make up error codes, so there is a limit to how many are told apart.
const ERROR_CODES_MAX: usize = 128;
const LATENCY_MAX_NS: u64 = 1_000_000_000;

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// INFO's stats section shows each under its name.
        #[derive(Clone, Debug, Default)]
        pub(crate) struct Counters {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counters {
            fn add(&mut self, other: &Counters) {
                $(self.$name += other.$name;)*
            }

            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name),)*].into_iter()
            }
        }
    };
}

counters! {
    total_connections_received,
    rejected_connections,
    acl_access_denied_auth,
    acl_access_denied_cmd,
    acl_access_denied_key,
    acl_access_denied_channel,
    acl_access_denied_tls_cert,
    acl_access_denied_db,
    total_net_input_bytes,
    total_net_output_bytes,
    total_net_repl_input_bytes,
    total_net_repl_output_bytes,
    sync_full,
    sync_partial_ok,
    sync_partial_err,
    total_reads_processed,
    total_writes_processed,
    total_error_replies,
    evicted_clients,
    evicted_scripts,
    expired_time_cap_reached_count,
    /// Allocations that defragmentation has moved, and those that it has left in place.
    active_defrag_hits,
    active_defrag_misses,
    eventloop_cycles,
    client_query_buffer_limit_disconnections,
    client_output_buffer_limit_disconnections,
    /// Commands and EXECs that needed only the shard of their own core.
    local_commands,
    /// Commands and EXECs that went to other shards, however many.
    hops,
    /// Keys lent to another shard.
    loans,
    /// Whole shards lent to another core.
    shard_loans,
    /// The parts, one a shard, of EXECs that ran on several shards at once.
    squashed_batches,
    /// Transactions that served blocked moves whose target was not at hand.
    deferred_moves,
    /// Runs of scripts and functions, by the keys that they were given.
    scripts_on_declared_keys,
    scripts_on_one_hashtag,
    scripts_on_one_shard,
    scripts_on_all_shards,
    /// Scripts that were tried on one shard, needed others, and were undone and run again.
    scripts_strayed,
    /// Keys that have changed shards, and connections that have changed cores.
    key_moves,
    connection_moves,
    /// Calls that `lua_auto_async` put off, and those of them that then ran at another shard, their key's own.
    script_calls_deferred,
    script_calls_sent_home,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct CommandStats {
    pub calls: u64,
    pub duration_ns: u64,
    pub rejected: u64,
    pub failed: u64,
    /// Only a [copy](Stats::copy) has all calls in here.
    pub latency_ns: Option<Box<Histogram<u64>>>,
    /// Most calls are quick, and counting them by their durations is quicker than a histogram.
    quick_calls: Option<Box<[u64; QUICK_STEPS]>>,
}

const QUICK_STEP_NS: u64 = 16;
const QUICK_STEPS: usize = 128;

impl CommandStats {
    #[inline]
    pub fn record(&mut self, duration_ns: u64, tracks_latency: bool) {
        self.calls += 1;
        self.duration_ns += duration_ns;
        if tracks_latency {
            match self.quick_calls.as_mut().and_then(|counts| counts.get_mut((duration_ns / QUICK_STEP_NS) as usize)) {
                Some(count) => *count += 1,
                None => self.record_latency(duration_ns),
            }
        }
    }

    #[inline(never)]
    fn record_latency(&mut self, duration_ns: u64) {
        self.quick_calls.get_or_insert_with(|| Box::new([0; QUICK_STEPS]));
        self.latency_ns.get_or_insert_with(new_histogram).saturating_record(duration_ns);
    }

    fn all_latencies(&self) -> Option<Box<Histogram<u64>>> {
        let mut histogram = self.latency_ns.clone()?;
        let counts = self.quick_calls.iter().flat_map(|counts| (0..).zip(counts.iter()));
        for (step, &count) in counts.filter(|&(_, &count)| count > 0) {
            histogram.saturating_record_n(step * QUICK_STEP_NS + QUICK_STEP_NS / 2, count);
        }
        Some(histogram)
    }

    fn add(&mut self, other: &CommandStats) {
        self.calls += other.calls;
        self.duration_ns += other.duration_ns;
        self.rejected += other.rejected;
        self.failed += other.failed;
        if let Some(latency_ns) = &other.latency_ns {
            self.latency_ns.get_or_insert_with(new_histogram).add(&**latency_ns).expect("the bounds are the same");
        }
    }
}

#[cold]
fn new_histogram() -> Box<Histogram<u64>> {
    Box::new(Histogram::new_with_max(LATENCY_MAX_NS, 2).expect("the bounds are valid"))
}

#[derive(Clone, Debug)]
pub(crate) struct Stats {
    pub counters: Counters,
    /// The time spent on active expiry.
    pub expiry_ns: u64,
    /// By [`CommandId`].
    pub commands: Vec<CommandStats>,
    /// By the first word of the error.
    pub errors: BTreeMap<String, u64>,
}

impl Stats {
    pub fn new(table: &CommandTable) -> Stats {
        let commands = vec![CommandStats::default(); table.rows().len()];
        Stats { counters: Counters::default(), expiry_ns: 0, commands, errors: BTreeMap::new() }
    }

    #[inline]
    pub fn command(&mut self, id: CommandId) -> &mut CommandStats {
        &mut self.commands[id.index()]
    }

    pub fn calls(&self) -> u64 {
        self.commands.iter().map(|command| command.calls).sum()
    }

    /// The time spent in commands. That of a script includes its calls, which are counted again.
    pub fn duration_ns(&self) -> u64 {
        self.commands.iter().map(|command| command.duration_ns).sum()
    }

    /// Counts an error that a command gave while it ran.
    #[cold]
    pub fn record_failure(&mut self, id: CommandId, error: &dyn Display) {
        self.command(id).failed += 1;
        self.record_error(error);
    }

    #[cold]
    pub fn record_error(&mut self, error: &dyn Display) {
        self.counters.total_error_replies += 1;
        let text = error.to_string();
        let code = text.split(' ').next().unwrap_or_default();
        if self.errors.len() < ERROR_CODES_MAX || self.errors.contains_key(code) {
            *self.errors.entry(code.to_owned()).or_default() += 1;
        }
    }

    /// The histograms are large, so they are copied only on request.
    pub fn copy(&self, with_latency: bool) -> Stats {
        let copy = |stats: &CommandStats| CommandStats {
            latency_ns: with_latency.then(|| stats.all_latencies()).flatten(),
            quick_calls: None,
            ..*stats
        };
        Stats {
            counters: self.counters.clone(),
            expiry_ns: self.expiry_ns,
            commands: self.commands.iter().map(copy).collect(),
            errors: self.errors.clone(),
        }
    }

    pub fn add(&mut self, other: &Stats) {
        self.counters.add(&other.counters);
        self.expiry_ns += other.expiry_ns;
        self.commands.iter_mut().zip(&other.commands).for_each(|(sum, command)| sum.add(command));
        other.errors.iter().for_each(|(code, count)| *self.errors.entry(code.clone()).or_default() += count);
    }
}
