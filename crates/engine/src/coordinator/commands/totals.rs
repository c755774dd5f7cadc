//! The reports of all cores and shards, gathered for INFO, MEMORY and LATENCY.

use hawker_keyspace::ShardId;

use crate::HostFacts;
use crate::coordinator::Coordinator;
use crate::coordinator::call::{Call, Stage};
use crate::coordinator::rates::PerSecond;
use crate::coordinator::tracking::TrackingSizes;
use crate::scripts::VmSizes;
use crate::site::Site;
use crate::stats::{CommandStats, Stats};
use crate::survey::{Census, Question, Report};

/// One core's clients, and its load.
#[derive(Default)]
pub(crate) struct ClientCounts {
    pub(super) connected: usize,
    pub(super) blocked: usize,
    pub(super) with_timeout: usize,
    pub(super) subscribed: usize,
    pub(super) watching: usize,
    pub(super) heap_bytes: usize,
    pub(super) cache_bytes: usize,
    pub(super) largest_input_bytes: usize,
    pub(super) largest_output_bytes: usize,
    pub(super) tracking: TrackingSizes,
    pub(super) vms: VmSizes,
    pub(super) core: ShardId,
    pub(super) calls: u64,
    pub(super) duration_ns: u64,
    pub(super) rates: PerSecond,
}

impl Coordinator {
    pub(in crate::coordinator) fn count_clients(&self, site: &Site) -> ClientCounts {
        let mut counts = ClientCounts {
            with_timeout: self.timeouts.len(),
            tracking: self.trackers.sizes(),
            cache_bytes: self.cache_bytes(site),
            vms: site.scripts.vm_sizes(),
            core: site.core,
            calls: site.stats.calls(),
            duration_ns: site.stats.duration_ns(),
            rates: self.rates.per_second(site),
            ..ClientCounts::default()
        };
        for connection in self.by_client.values().map(|id| &self.connections[id.0 as usize]) {
            counts.connected += usize::from(connection.link().is_none());
            counts.blocked += usize::from(connection.is_blocked() || connection.is_paused(site));
            counts.subscribed += usize::from(connection.subscriptions.is_some());
            counts.watching += usize::from(connection.watching.is_some());
            counts.heap_bytes += connection.heap_bytes();
            counts.largest_input_bytes = counts.largest_input_bytes.max(connection.input.capacity());
            counts.largest_output_bytes = counts.largest_output_bytes.max(connection.unsent_bytes());
        }
        counts
    }
}

/// What all cores and shards have reported.
pub(super) struct Survey<'a> {
    pub site: &'a Site,
    pub facts: HostFacts,
    pub stats: Stats,
    pub cores: Vec<ClientCounts>,
    pub shards: Vec<Census>,
}

impl Survey<'_> {
    pub fn new(site: &Site) -> Survey<'_> {
        Survey { site, facts: site.host.facts(), stats: Stats::new(site.table), cores: Vec::new(), shards: Vec::new() }
    }

    /// Takes the reports that a command has brought.
    pub fn of<'a>(call: &'a mut Call) -> Survey<'a> {
        let mut survey = Survey::new(call.site);
        for report in call.reports.drain(..) {
            match report {
                Report::Core(core) => {
                    survey.stats.add(&core.0);
                    survey.cores.push(core.1);
                }
                Report::Shard(census) => survey.shards.push(*census),
                Report::Replication(_) => {}
                _ => unreachable!("nothing else was asked for"),
            }
        }
        survey.shards.sort_unstable_by_key(|census| census.shard);
        survey.cores.sort_unstable_by_key(|core| core.core);
        survey
    }

    pub fn of_cores(&self, count: impl Fn(&ClientCounts) -> usize) -> usize {
        self.cores.iter().map(count).sum()
    }

    pub fn of_shards<T: std::iter::Sum>(&self, count: impl Fn(&Census) -> T) -> T {
        self.shards.iter().map(count).sum()
    }

    /// The commands that have been used, with their statistics.
    pub fn commands(&self) -> impl Iterator<Item = (&str, &CommandStats)> {
        let commands = self.site.table.rows().iter().map(|row| row.name).zip(&self.stats.commands);
        commands.filter(|(_, stats)| stats.calls + stats.rejected + stats.failed > 0)
    }
}

impl Call<'_> {
    /// Asks for all that [`Survey::of`] takes.
    pub(super) fn ask_for_survey(&mut self, with_latency: bool, then: Stage) {
        self.ask_cores(Question::Stats { with_latency }, then);
        self.ask_shards(then);
    }
}
