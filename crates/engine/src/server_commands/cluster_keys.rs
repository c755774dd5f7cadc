//! The figures of a cluster's slots, which the shards count.

use std::ops::Range;

use hawker_commands::prelude::*;
use hawker_commands::require_cluster_mode;
use hawker_config::ClusterMode;
use hawker_keyspace::SLOT_COUNT;
use hawker_resp::parse_integer;

use super::spec::ServerCommand;
use crate::client::call::{Call, InExec, Stage};
use crate::protocol::batch::Task;
use crate::protocol::query_result::QueryResult;

pub(crate) const COMMANDS: &[ServerCommand] =
    &[ServerCommand::new("cluster|slot-stats", -4, flags!(Flags: LOADING | STALE), slot_stats)
        .in_exec(InExec::AfterEarlierCommands)
        .docs(
            "8.2.0",
            "<SLOTSRANGE start:int end:int|ORDERBY metric [LIMIT limit:int] [ASC|DESC]>",
            "Gives the number of keys in each of this node's slots.",
        )];

/// Has every shard count the keys of these slots. `then` finds the counts with [`key_counts`].
pub(crate) fn count_keys(call: &mut Call, slots: Range<usize>, then: Stage) {
    call.task_shards(|reply_to| Task::CountSlots(reply_to, slots.start as u16..slots.end as u16), then);
}

/// One count for each slot that [`count_keys`] has asked about.
pub(crate) fn key_counts(call: &Call) -> Vec<usize> {
    let mut sums = Vec::new();
    for result in &call.results {
        if let QueryResult::SlotKeys(counts) = result {
            sums.resize(counts.len(), 0);
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
    }
    sums
}

/// A request of CLUSTER SLOT-STATS.
enum Selection {
    Range(Range<usize>),
    ByKeyCount { limit: usize, is_ascending: bool },
}

impl Selection {
    fn parse(args: Args) -> CommandResult<Selection> {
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
        if !is(args.at(3), "key-count") {
            return Err(CommandError::UnknownSlotMetric);
        }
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
        Ok(Selection::ByKeyCount { limit: limit.unwrap_or(SLOT_COUNT), is_ascending: is_ascending.unwrap_or(false) })
    }

    fn slots(&self) -> Range<usize> {
        match self {
            Selection::Range(slots) => slots.clone(),
            Selection::ByKeyCount { .. } => 0..SLOT_COUNT,
        }
    }
}

fn slot_stats(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    require_cluster_mode(&call.core.config)?;
    if call.core.config.cluster_mode == ClusterMode::Emulated {
        return Err(CommandError::SlotStatsAreEmulated);
    }
    count_keys(call, Selection::parse(args)?.slots(), reply_slot_stats);
    Ok(())
}

fn reply_slot_stats(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let selection = Selection::parse(args)?;
    let rows = selection.slots().zip(key_counts(call));
    let mut rows: Vec<_> = rows.filter(|&(slot, _)| call.core.slots.is_in_my_shard(slot as u16)).collect();
    if let Selection::ByKeyCount { limit, is_ascending } = selection {
        // The sort is stable, so slots with equal counts stay in their order.
        rows.sort_by(|(_, a), (_, b)| if is_ascending { a.cmp(b) } else { b.cmp(a) });
        rows.truncate(limit);
    }
    reply.array_of(rows, |reply, (slot, count)| {
        reply.array(2);
        reply.integer(slot);
        reply.map(1);
        reply.field("key-count").integer(count);
    });
    Ok(())
}
