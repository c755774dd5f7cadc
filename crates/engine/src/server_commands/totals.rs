//! The results of all cores and shards, gathered for INFO, MEMORY and LATENCY.

use hawker_commands::{CommandError, CommandResult};

use crate::base::host::HostFacts;
use crate::client::call::{Call, Stage};
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::{ClientCounts, QueryResult, ShardStats};
use crate::protocol::stats::{CommandStats, Stats};
use crate::state::core_state::{CoreState, StepCall};

/// What all cores and shards have reported.
pub(crate) struct Totals<'a> {
    pub core: &'a CoreState,
    pub facts: HostFacts,
    pub stats: Stats,
    pub cores: Vec<ClientCounts>,
    pub shards: Vec<ShardStats>,
}

impl Totals<'_> {
    pub fn new(core: &CoreState) -> Totals<'_> {
        Totals { core, facts: core.host.facts(), stats: Stats::new(core.table), cores: Vec::new(), shards: Vec::new() }
    }

    /// Takes the reports that a command has brought.
    pub fn of<'a>(call: &'a mut Call) -> Totals<'a> {
        let mut totals = Totals::new(call.core);
        for report in call.results.drain(..) {
            match report {
                QueryResult::Core(core) => {
                    totals.stats.add(&core.0);
                    totals.cores.push(core.1);
                }
                QueryResult::Shard(shard_stats) => totals.shards.push(*shard_stats),
                QueryResult::Replication(_) => {}
                _ => unreachable!("nothing else was asked for"),
            }
        }
        totals.shards.sort_unstable_by_key(|shard_stats| shard_stats.shard);
        totals.cores.sort_unstable_by_key(|core| core.core);
        totals
    }

    /// From the reports that were sent ahead of a step.
    pub fn in_step<'a>(call: &'a StepCall) -> CommandResult<Totals<'a>> {
        let mut totals = Totals { shards: every_shard(call)?(), ..Totals::new(call.core) };
        for (stats, counts) in call.core.reports.iter().filter_map(|report| report.counts.as_ref()) {
            // The step's own commands are counted here.
            totals.stats.add(if counts.core == call.core.id { &call.core.stats } else { stats });
            totals.cores.push(counts.clone());
        }
        Ok(totals)
    }

    pub fn of_cores(&self, count: impl Fn(&ClientCounts) -> usize) -> usize {
        self.cores.iter().map(count).sum()
    }

    pub fn of_shards<T: std::iter::Sum>(&self, count: impl Fn(&ShardStats) -> T) -> T {
        self.shards.iter().map(count).sum()
    }

    /// The commands that have been used, with their statistics.
    pub fn commands(&self) -> impl Iterator<Item = (&str, &CommandStats)> {
        let commands = self.core.table.rows().iter().map(|row| row.name).zip(&self.stats.commands);
        commands.filter(|(_, stats)| stats.calls + stats.rejected + stats.failed > 0)
    }
}

/// Asks for all that [`Totals::of`] takes.
pub(crate) fn ask_for_totals(call: &mut Call, with_latency: bool, then: Stage) {
    call.ask_cores(CoreQuery::Stats { with_latency }, then);
    call.ask_shards(then);
}

/// Refuses a step that does not have all shards, which is that of a script confined to one hash tag.
pub(crate) fn every_shard<'a>(call: &StepCall<'a>) -> CommandResult<&'a dyn Fn() -> Vec<ShardStats>> {
    call.measure_shards
        .ok_or_else(|| CommandError::OutsideScriptLocality(format!("every shard with '{}'", call.row.name).into()))
}
