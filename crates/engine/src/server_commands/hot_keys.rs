//! HOTKEYS: the keys that take the most time and traffic, measured on every core and added up.

use std::cmp::Reverse;
use std::ops::RangeInclusive;
use std::sync::Arc;

use hawker_commands::HotKeysError;
use hawker_commands::prelude::*;
use hawker_keyspace::SLOT_COUNT;
use hawker_resp::parse_integer;

use super::page::InfoPage;
use super::spec::ServerCommand;
use super::totals::Totals;
use crate::base::key::Map;
use crate::client::call::{Call, InExec};
use crate::protocol::hot_keys::{CPU, HotKeysOptions, HotKeysQuery, HotKeysReport, NET};
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;
use crate::state::core_state::CoreState;
use crate::state::hot_keys::add;

const FLAGS: Flags = flags!(Flags: ADMIN | NOSCRIPT);

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("hotkeys")).docs("8.6.0", "", "Finds the keys that cause the most load."),
    ServerCommand::new("hotkeys|start", -2, FLAGS, start).in_exec(InExec::BeforeLaterCommands).docs(
        "8.6.0",
        "METRICS count:int [CPU] [NET] [COUNT k:int] [DURATION seconds:int] [SAMPLE ratio:int] \
         [SLOTS count:int slot:int [slot ...]]",
        "Starts to measure the time and the traffic of each key.",
    ),
    ServerCommand::new("hotkeys|stop", 2, FLAGS, |call, _, _| change(call, HotKeysQuery::Stop))
        .in_exec(InExec::AfterEarlierCommands)
        .docs("8.6.0", "", "Stops measuring, and keeps the results."),
    ServerCommand::new("hotkeys|get", 2, FLAGS, get).in_exec(InExec::AfterEarlierCommands).docs(
        "8.6.0",
        "",
        "Gives the heaviest keys by each measure.",
    ),
    ServerCommand::new("hotkeys|reset", 2, FLAGS, |call, _, _| change(call, HotKeysQuery::Reset)).docs(
        "8.6.0",
        "",
        "Forgets the results.",
    ),
    ServerCommand::of(Command::help("hotkeys|help")),
];

pub(crate) fn write_section(Totals { core, .. }: &Totals, page: &mut InfoPage) {
    if let Some(session) = &core.hot_keys {
        page.field("hotkeys-tracking-active", u8::from(session.is_active(core.time.monotonic_ns)));
    }
}

fn change(call: &mut Call, query: HotKeysQuery) -> CommandResult {
    call.ask_cores(CoreQuery::HotKeys(query), |call, _, reply| {
        match call.results.first() {
            Some(QueryResult::Refused(error)) => return Err(error.clone()),
            _ if call.result_count() > 0 => reply.ok(),
            _ => reply.null(),
        }
        Ok(())
    });
    Ok(())
}

fn within(word: &[u8], range: RangeInclusive<i64>, error: impl Into<CommandError>) -> CommandResult<usize> {
    parse_integer(word)
        .filter(|number| range.contains(number))
        .map(|number| number as usize)
        .ok_or_else(|| error.into())
}

fn start(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    if call.core.hot_keys.as_ref().is_some_and(|session| session.is_active(call.core.time.monotonic_ns)) {
        return Err(HotKeysError::AlreadyTracking.into());
    }
    let mut words = Words::from(args, 2);
    let metrics = parse_metrics(&mut words)?;
    let mut options = HotKeysOptions { metrics, count: 10, duration_s: None, sample_ratio: 1, slots: Vec::new() };
    while let Some(option) = words.next() {
        let value = words.value()?;
        match option {
            _ if is(option, "count") => options.count = within(value, 1..=64, HotKeysError::Count)?,
            _ if is(option, "duration") => {
                options.duration_s = Some(within(value, 1..=1_000_000, HotKeysError::Duration)? as u64);
            }
            _ if is(option, "sample") => {
                options.sample_ratio = within(value, 1..=i32::MAX.into(), HotKeysError::Sample)? as u32;
            }
            _ if is(option, "slots") && !options.slots.is_empty() => return Err(HotKeysError::SlotsTwice.into()),
            _ if is(option, "slots") => options.slots = parse_slots(call.core, value, &mut words)?,
            _ => return Err(CommandError::Syntax),
        }
    }
    change(call, HotKeysQuery::Start(Arc::new(options)))
}

/// An unknown metric is passed over, as long as one is known.
fn parse_metrics(words: &mut Words) -> CommandResult<[bool; 2]> {
    let count = words.accept("metrics").then(|| words.next()).flatten().ok_or(HotKeysError::NoMetrics)?;
    let (count, mut metrics) = (within(count, 1..=2, HotKeysError::MetricCount)?, [false; 2]);
    for word in words.take_words(count).ok_or(HotKeysError::MissingMetrics)? {
        for (metric, name, twice) in [(CPU, "cpu", HotKeysError::CpuTwice), (NET, "net", HotKeysError::NetTwice)] {
            if is(word, name) && std::mem::replace(&mut metrics[metric], true) {
                return Err(twice.into());
            }
        }
    }
    if metrics == [false; 2] { Err(HotKeysError::UnknownMetrics.into()) } else { Ok(metrics) }
}

fn parse_slots(core: &CoreState, count: &[u8], words: &mut Words) -> CommandResult<Vec<u16>> {
    if core.config.cluster_mode == hawker_config::ClusterMode::Off {
        return Err(HotKeysError::SlotsWithoutCluster.into());
    }
    let (count, mut slots) = (within(count, 1..=SLOT_COUNT as i64, HotKeysError::SlotCount)?, Vec::new());
    for word in words.take_words(count).ok_or(HotKeysError::MissingSlots)? {
        let slot = within(word, 0..=SLOT_COUNT as i64 - 1, CommandError::SlotOutOfRange)? as u16;
        if core.is_in_cluster() && !core.slots.is_in_my_shard(slot) {
            return Err(HotKeysError::ForeignSlot(slot).into());
        }
        slots.insert(slots.binary_search(&slot).err().ok_or(HotKeysError::DuplicateSlot)?, slot);
    }
    Ok(slots)
}

fn get(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(CoreQuery::HotKeys(HotKeysQuery::Get), |call, _, reply| {
        let report = |result| if let QueryResult::HotKeys(report) = result { Some(*report) } else { None };
        match call.results.drain(..).filter_map(report).reduce(merge) {
            Some(report) => write_report(&report, reply),
            None => reply.null(),
        }
        Ok(())
    });
    Ok(())
}

fn merge(mut sum: HotKeysReport, other: HotKeysReport) -> HotKeysReport {
    sum.totals.iter_mut().zip(other.totals).for_each(|(sums, measures)| add(sums, measures));
    // The first core to notice that the duration was over has read the process's clock closest to its end.
    sum.process_us = sum.process_us.min(other.process_us);
    sum.start_unix_ms = sum.start_unix_ms.min(other.start_unix_ms);
    sum.keys.extend(other.keys);
    sum
}

fn write_report(report: &HotKeysReport, reply: &mut Reply) {
    let HotKeysOptions { metrics, count, sample_ratio, slots, .. } = &*report.options;
    let ([sampled, selected, all], has_slots) = (report.totals, !slots.is_empty());
    let numbers = [
        (has_slots && *sample_ratio > 1, "sampled-commands-selected-slots-us", sampled[CPU] / 1000),
        (has_slots, "all-commands-selected-slots-us", selected[CPU] / 1000),
        (true, "all-commands-all-slots-us", all[CPU] / 1000),
        (has_slots && *sample_ratio > 1, "net-bytes-sampled-commands-selected-slots", sampled[NET]),
        (has_slots, "net-bytes-all-commands-selected-slots", selected[NET]),
        (true, "net-bytes-all-commands-all-slots", all[NET]),
        (true, "collection-start-time-unix-ms", report.start_unix_ms),
        (true, "collection-duration-ms", report.duration_ms),
        (metrics[CPU], "total-cpu-time-user-ms", report.process_us[0] / 1000),
        (metrics[CPU], "total-cpu-time-sys-ms", report.process_us[1] / 1000),
        (metrics[NET], "total-net-bytes", sampled[NET]),
    ];
    let numbers = numbers.iter().filter(|(is_shown, ..)| *is_shown);
    let lists = [(CPU, "by-cpu-time-us", 1000), (NET, "by-net-bytes", 1)].into_iter().filter(|list| metrics[list.0]);
    reply.array(1);
    reply.map(3 + numbers.clone().count() + lists.clone().count());
    reply.field("tracking-active").integer(report.is_active);
    reply.field("sample-ratio").integer(*sample_ratio);
    let every_slot: Vec<u16> = (0..SLOT_COUNT as u16).filter(|_| !has_slots).collect();
    let ranges = if has_slots { slots } else { &every_slot }.chunk_by(|a, b| a + 1 == *b);
    reply.field("selected-slots").array_of(ranges, |reply, range| {
        reply.array_of([range[0], range[range.len() - 1]].into_iter().take(range.len()), Reply::integer);
    });
    numbers.for_each(|&(_, name, number)| reply.field(name).integer(number));

    let mut sums = Map::<&[u8], [u64; 2]>::default();
    report.keys.iter().for_each(|(key, measures)| add(sums.entry(key).or_default(), *measures));
    for (metric, name, unit) in lists {
        sums.sort_by_cached_key(|key, measures| (Reverse(measures[metric]), *key));
        reply.field(name).array(2 * sums.len().min(*count));
        for (key, measures) in sums.iter().take(*count) {
            reply.bulk(key);
            reply.integer(measures[metric].div_ceil(unit));
        }
    }
}
