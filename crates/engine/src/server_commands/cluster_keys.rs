//! CLUSTER SLOT-STATS. The subcommands that count and list one slot's keys are data commands.

use std::ops::Range;

use hawker_commands::prelude::*;
use hawker_commands::require_cluster_mode;
use hawker_config::{ClusterMode, Config, SlotMetrics};
use hawker_keyspace::SLOT_COUNT;
use hawker_resp::parse_integer;

use super::spec::ServerCommand;
use crate::client::call::{Call, InExec};
use crate::protocol::batch::Task;
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;
use crate::protocol::slots::SlotLoad;

pub(crate) const COMMANDS: &[ServerCommand] =
    &[ServerCommand::new("cluster|slot-stats", -4, flags!(Flags: LOADING | STALE), slot_stats)
        .in_exec(InExec::AfterEarlierCommands)
        .docs(
            "8.2.0",
            "<SLOTSRANGE start:int end:int|ORDERBY metric [LIMIT limit:int] [ASC|DESC]>",
            "Gives the keys and the load of each of this node's slots.",
        )];

/// The figures in the order of a reply.
const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];

/// The indexes of those that are counted.
fn counted_metrics(config: &Config) -> impl Iterator<Item = usize> + Clone + use<> {
    let SlotMetrics { cpu, network } = config.cluster_slot_stats_enabled;
    (0..METRICS.len()).filter(move |&index| [true, cpu, network, network][index])
}

/// A request of CLUSTER SLOT-STATS.
enum Selection {
    Range(Range<usize>),
    Ordered { metric: usize, limit: usize, is_ascending: bool },
}

impl Selection {
    fn parse(args: Args, config: &Config) -> CommandResult<Selection> {
        let slot = |word| {
            let slot = parse_integer(word).and_then(|slot| usize::try_from(slot).ok());
            slot.filter(|&slot| slot < SLOT_COUNT).ok_or(CommandError::SlotOutOfRange)
        };
        if is(args.at(2), "slotsrange") && args.len() == 5 {
            let (start, end) = (slot(args.at(3))?, slot(args.at(4))?);
            return if start > end {
                Err(CommandError::ReversedSlots(start, end))
            } else {
                Ok(Selection::Range(start..end + 1))
            };
        }
        if !is(args.at(2), "orderby") {
            return Err(CommandError::BadSlotStats(CommandError::excerpt(args.at(1))));
        }
        let metric = counted_metrics(config).find(|&metric| is(args.at(3), METRICS[metric]));
        let metric = metric.ok_or(CommandError::UnknownSlotMetric)?;
        let (mut words, mut limit, mut is_ascending) = (Words::from(args, 4), None, None);
        while let Some(word) = words.next() {
            let is_repeated = if is(word, "limit") {
                let count = parse_integer(words.value()?).filter(|count| (1..=SLOT_COUNT as i64).contains(count));
                limit.replace(count.ok_or(CommandError::BadSlotLimit)? as usize).is_some()
            } else if is(word, "asc") || is(word, "desc") {
                is_ascending.replace(is(word, "asc")).is_some()
            } else {
                return Err(CommandError::Syntax);
            };
            if is_repeated {
                return Err(CommandError::RepeatedSlotFilter);
            }
        }
        Ok(Selection::Ordered {
            metric,
            limit: limit.unwrap_or(SLOT_COUNT),
            is_ascending: is_ascending.unwrap_or(false),
        })
    }

    fn slots(&self) -> Range<usize> {
        match self {
            Selection::Range(slots) => slots.clone(),
            Selection::Ordered { .. } => 0..SLOT_COUNT,
        }
    }
}

fn slot_stats(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    require_cluster_mode(&call.core.config)?;
    if call.core.config.cluster_mode == ClusterMode::Emulated {
        return Err(CommandError::SlotStatsAreEmulated);
    }
    let slots = Selection::parse(args, &call.core.config)?.slots();
    call.task_shards(|reply_to| Task::CountSlots(reply_to, slots.start as u16..slots.end as u16), reply_slot_stats);
    call.ask_cores(CoreQuery::SlotLoads(slots), reply_slot_stats);
    Ok(())
}

/// Adds up what the shards and the cores have counted.
fn figures(results: &[QueryResult], slots: Range<usize>) -> impl Iterator<Item = (usize, [u64; METRICS.len()])> {
    let mut sums = vec![(0, SlotLoad::default()); slots.len()];
    for result in results {
        match result {
            QueryResult::SlotKeys(counts) => sums.iter_mut().zip(counts).for_each(|(sum, count)| sum.0 += count),
            QueryResult::SlotLoads(loads) => sums.iter_mut().zip(loads).for_each(|(sum, load)| sum.1.add(*load)),
            _ => unreachable!("only slots were asked about"),
        }
    }
    let row =
        |(keys, load): (usize, SlotLoad)| [keys as u64, load.duration_ns / 1000, load.request_bytes, load.reply_bytes];
    slots.zip(sums.into_iter().map(row))
}

fn reply_slot_stats(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (selection, metrics) = (Selection::parse(args, &call.core.config)?, counted_metrics(&call.core.config));
    let rows = figures(&call.results, selection.slots());
    let mut rows: Vec<_> = rows.filter(|&(slot, _)| call.core.slots.is_in_my_shard(slot as u16)).collect();
    if let Selection::Ordered { metric, limit, is_ascending } = selection {
        // The sort is stable, so slots with equal figures stay in their order.
        rows.sort_by_key(|(_, figures)| if is_ascending { figures[metric] } else { u64::MAX - figures[metric] });
        rows.truncate(limit);
    }
    reply.array_of(rows, |reply, (slot, figures)| {
        reply.array(2);
        reply.integer(slot);
        reply.map(metrics.clone().count());
        metrics.clone().for_each(|metric| reply.field(METRICS[metric]).integer(figures[metric]));
    });
    Ok(())
}
