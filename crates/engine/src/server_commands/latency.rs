//! LATENCY: the spikes that the cores have recorded, and the histograms of commands.

use hawker_commands::CommandSpec;
use hawker_commands::prelude::*;
use hdrhistogram::Histogram;

use super::spec::{ADMIN, ServerCommand};
use super::totals::Totals;
use crate::base::key::Set;
use crate::client::call::{Call, InExec, Stage};
use crate::protocol::latency::{SpikeHistory, Spikes, names_event};
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("latency")).docs("2.8.13", "", "Tells what has held the server up."),
    ServerCommand::new("latency|latest", 2, ADMIN, |call, _, _| ask(call, latest))
        .in_exec(InExec::AfterEarlierCommands)
        .docs("2.8.13", "", "Gives each event's last spike and its worst."),
    ServerCommand::new("latency|history", 3, ADMIN, |call, _, _| ask(call, history))
        .in_exec(InExec::AfterEarlierCommands)
        .docs("2.8.13", "event", "Gives an event's spikes."),
    ServerCommand::new("latency|graph", 3, ADMIN, |call, _, _| ask(call, graph)).docs(
        "2.8.13",
        "event",
        "Draws an event's spikes.",
    ),
    ServerCommand::new("latency|doctor", 2, ADMIN, |call, _, _| ask(call, doctor)).docs(
        "2.8.13",
        "",
        "Sums up the spikes, with advice.",
    ),
    ServerCommand::new("latency|reset", -2, ADMIN, reset).docs(
        "2.8.13",
        "[event [event ...]]",
        "Forgets the spikes of some events, or of all.",
    ),
    ServerCommand::new("latency|histogram", -2, ADMIN, histogram).in_exec(InExec::AfterEarlierCommands).docs(
        "7.0.0",
        "[command [command ...]]",
        "Gives how the durations of commands are spread.",
    ),
    ServerCommand::of(Command::help("latency|help")),
];

const GRAPH_BAR_MAX: u64 = 60;

fn ask(call: &mut Call, then: Stage) -> CommandResult {
    call.ask_cores(CoreQuery::Spikes { forget: None }, then);
    Ok(())
}

fn reported_spikes(call: &mut Call) -> Spikes {
    let mut all = Spikes::new();
    for report in call.results.drain(..) {
        let QueryResult::Spikes(spikes) = report else { continue };
        for (event, history) in spikes {
            let merged = all.entry(event).or_default();
            history.ms_by_second.into_iter().for_each(|(unix_s, duration_ms)| merged.add(unix_s, duration_ms));
            merged.worst_ms = merged.worst_ms.max(history.worst_ms);
        }
    }
    all
}

fn reported_history(call: &mut Call, event: &[u8]) -> Option<SpikeHistory> {
    reported_spikes(call).remove(str::from_utf8(event).ok()?)
}

fn latest(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.array_of(reported_spikes(call), |reply, (event, history)| {
        let (&unix_s, &duration_ms) = history.ms_by_second.last_key_value().expect("an event has a spike");
        reply.array(4);
        reply.bulk(event.as_bytes());
        [unix_s, duration_ms, history.worst_ms].into_iter().for_each(|number| reply.integer(number));
    });
    Ok(())
}

fn history(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let spikes = reported_history(call, args.at(2)).unwrap_or_default().ms_by_second;
    reply.array_of(spikes, |reply, spike| {
        reply.array_of(<[u64; 2]>::from(spike), |reply, number| reply.integer(number))
    });
    Ok(())
}

fn graph(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let event = CommandError::excerpt(args.at(2));
    let Some(SpikeHistory { ms_by_second, worst_ms }) = reported_history(call, args.at(2)) else {
        return Err(CommandError::NoLatencySamples(event));
    };
    let (low, high) = ms_by_second.values().fold((u64::MAX, 1), |(low, high), &ms| (ms.min(low), ms.max(high)));
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {worst_ms} ms)\n");
    for (unix_s, ms) in ms_by_second {
        let age_s = (call.core.time.unix_us() / 1_000_000).saturating_sub(unix_s);
        let bar = "#".repeat((ms * GRAPH_BAR_MAX).div_ceil(high) as usize);
        text += &format!("{age_s:>7} s ago {ms:>7} ms {bar}\n");
    }
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn doctor(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    let (spikes, threshold_ms) = (reported_spikes(call), call.core.config.latency_monitor_threshold);
    let mut text = match (spikes.is_empty(), threshold_ms) {
        (true, 0) => {
            "Spikes are not recorded. To start, run CONFIG SET latency-monitor-threshold <milliseconds>.\n".into()
        }
        (true, _) => format!("Nothing has held a core up for {threshold_ms} ms.\n"),
        (false, _) => String::new(),
    };
    for (event, SpikeHistory { ms_by_second, worst_ms }) in spikes {
        let (count, sum_ms) = (ms_by_second.len() as u64, ms_by_second.values().sum::<u64>());
        let advice = match event {
            "command" => "SLOWLOG GET names the commands.",
            "fast-command" => "These commands do little work, so the threads are probably short of CPU or swapping.",
            "expire-cycle" => "Many keys or fields expire together. Spread their deadlines.",
            "eviction-cycle" => "Raise maxmemory, or lower maxmemory-samples.",
            _ => "",
        };
        text += &format!(
            "{event}: spikes in {count} seconds, {} ms on average, {worst_ms} ms at worst. {advice}\n",
            sum_ms / count
        );
    }
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn reset(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    fn names(args: Args) -> Vec<Vec<u8>> {
        args.iter().skip(2).map(Vec::from).collect()
    }
    call.ask_cores(CoreQuery::Spikes { forget: Some(names(args)) }, |call, args, reply| {
        let names = names(args);
        reply.integer(reported_spikes(call).keys().filter(|event| names_event(&names, event)).count());
        Ok(())
    });
    Ok(())
}

fn histogram(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(CoreQuery::Stats { with_latency: true }, |call, args, reply| {
        let (table, stats) = (call.core.table, Totals::of(call).stats);
        let with_subcommands = |row: &'static CommandSpec| [row.id].into_iter().chain(row.subcommands.iter().copied());
        let named = args.iter().skip(2).filter_map(|name| table.by_full_name(name)).flat_map(with_subcommands);
        let named: Set<usize> = named.map(|id| id.index()).collect();
        let rows = table.rows().iter().filter(|row| args.len() == 2 || named.contains(&row.id.index()));
        let timed: Vec<_> =
            rows.filter_map(|row| Some((row, stats.commands[row.id.index()].latency_ns.as_ref()?))).collect();
        reply.map(timed.len());
        for (row, latency_ns) in timed {
            reply.bulk(row.name.as_bytes());
            write_histogram(latency_ns, reply);
        }
        Ok(())
    });
    Ok(())
}

/// How many calls took at most 1,024 ns, twice that, and so on, leaving out the steps that add none.
fn write_histogram(latency_ns: &Histogram<u64>, reply: &mut Reply) {
    let mut steps: Vec<_> =
        (10..=30).map(|bits| ((1 << bits) / 1000, latency_ns.count_between(0, (1 << bits) - 1))).collect();
    steps.dedup_by_key(|(_, calls)| *calls);
    steps.retain(|&(_, calls)| calls > 0);
    reply.map(2);
    reply.field("calls").integer(latency_ns.len());
    reply.field("histogram_usec").map(steps.len());
    steps.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| reply.integer(number));
}
