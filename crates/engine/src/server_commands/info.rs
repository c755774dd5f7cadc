//! INFO: the results of all cores and shards, added up under Redis's field names.

use hawker_commands::ReportParts;
use hawker_commands::prelude::*;
use hawker_keyspace::{AccessClock, KeySizes};
use hawker_script::REDIS_VERSION;

use super::page::InfoPage;
use super::spec::ServerCommand;
use super::totals::{Totals, ask_for_totals};
use super::{cluster, memory, replication};
use crate::base::restrictions::Restrictions;
use crate::client::call::{Call, InExec};
use crate::protocol::event::SubscriptionKind;
use crate::protocol::query_result::{ClientCounts, PerSecond, ShardStats};
use crate::protocol::stats::CommandStats;
use crate::state::core_state::StepCall;

pub(crate) const COMMANDS: &[ServerCommand] = &[ServerCommand::new("info", -1, flags!(Flags: LOADING | STALE), info)
    .acl(Acl::DANGEROUS)
    .in_step(info_in_step)
    .in_exec(InExec::InStep)
    .docs("1.0.0", "[section [section ...]]", "Gives the server's state and counters.")];

type Section = fn(&Totals, &mut InfoPage);

/// Each section's heading, whether plain INFO shows it, and its writer.
const SECTIONS: &[(&str, bool, Section)] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory::write_section),
    ("Persistence", true, persistence),
    ("Stats", true, stats),
    ("Replication", true, replication_section),
    ("CPU", true, cpu),
    ("Hotkeys", true, super::hot_keys::write_section),
    ("Modules", true, |_, page| super::modules::info_lines().for_each(|line| page.field("module", line))),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, latencystats),
    ("Cluster", true, |totals, page| cluster::write_section(&totals.core.config, page)),
    ("Shards", false, shards),
    ("Keyspace", true, keyspace),
    ("Keysizes", true, keysizes),
];

fn info(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let with_latency = ReportParts::named_by(args).contains(ReportParts::LATENCY);
    ask_for_totals(call, with_latency, write_info);
    replication::settle_stream(call, write_info);
    Ok(())
}

fn write_info(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    write_sections(&Totals::of(call), |_, write| Some(write), args, reply);
    Ok(())
}

/// A script that is confined to one shard gets only the sections that need no word from the others.
fn info_in_step(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    let local_writer = |heading: &str, write| match heading {
        "Server" | "Replication" | "CPU" | "Modules" | "Cluster" => Some(write),
        "Memory" => Some(memory::write_gauges as Section),
        _ => None,
    };
    match Totals::in_step(call) {
        Ok(totals) => write_sections(&totals, |_, write| Some(write), args, reply),
        Err(_) => write_sections(&Totals::new(call.core), local_writer, args, reply),
    }
    Ok(())
}

fn write_sections(totals: &Totals, writer: fn(&str, Section) -> Option<Section>, args: Args, reply: &mut Reply) {
    let is_named = |name| args.iter().skip(1).any(|word| is(word, name));
    let mut page = InfoPage::default();
    for &(heading, is_default, write) in SECTIONS {
        let Some(write) = writer(heading, write) else { continue };
        if is_named(heading)
            || is_named("all")
            || is_named("everything")
            || (is_default && (args.len() == 1 || is_named("default")))
        {
            page.0 += &format!("{}# {heading}\r\n", if page.0.is_empty() { "" } else { "\r\n" });
            write(totals, &mut page);
        }
    }
    reply.verbatim(page.0.as_bytes());
}

fn server(Totals { core, facts, .. }: &Totals, page: &mut InfoPage) {
    let supervised = hawker_config::find(b"supervised").expect("it is in the table").get(&core.config);
    let uptime_s = core.time.monotonic_ns.saturating_sub(core.started_ns) / 1_000_000_000;
    page.field("redis_version", REDIS_VERSION);
    page.field("hawker_version", env!("CARGO_PKG_VERSION"));
    page.field("redis_mode", cluster::mode_name(&core.config));
    page.field("os", &facts.os);
    page.field("arch_bits", usize::BITS);
    page.field("multiplexing_api", facts.io_driver);
    page.field("threads_in_use", facts.threads_in_use);
    page.field("thread_moves", facts.thread_moves);
    page.field("process_id", facts.process_id);
    page.field("process_supervised", supervised);
    page.field("run_id", &facts.run_id);
    page.field("tcp_port", core.config.port);
    page.field("server_time_usec", core.time.unix_us());
    page.field("uptime_in_seconds", uptime_s);
    page.field("uptime_in_days", uptime_s / 86_400);
    page.field("hz", core.config.hz);
    page.field("configured_hz", core.config.hz);
    page.field("lru_clock", AccessClock::Recency.first(core.time.unix_us() / 1000));
    page.field("executable", facts.executable.escape_debug());
    page.field("config_file", facts.config_file.escape_debug());
    page.field("thread_count", core.placement.shard_count);
    page.field("keys_away_from_home", core.placement.moved_count());
}

fn clients(totals: &Totals, page: &mut InfoPage) {
    let largest = |bytes: fn(&ClientCounts) -> usize| totals.cores.iter().map(bytes).max().unwrap_or(0);
    page.field("connected_clients", totals.of_cores(|counts| counts.connected));
    page.field("cluster_connections", 0);
    page.field("maxclients", totals.core.config.maxclients);
    page.field("client_recent_max_input_buffer", largest(|counts| counts.largest_input_bytes));
    page.field("client_recent_max_output_buffer", largest(|counts| counts.largest_output_bytes));
    page.field("blocked_clients", totals.of_cores(|counts| counts.blocked));
    page.field("tracking_clients", totals.of_cores(|counts| counts.tracking.clients));
    page.field("pubsub_clients", totals.of_cores(|counts| counts.subscribed));
    page.field("watching_clients", totals.of_cores(|counts| counts.watching));
    page.field("clients_in_timeout_table", totals.of_cores(|counts| counts.with_timeout));
    let is_paused = totals.core.restrictions.contains(Restrictions::WRITES_PAUSED);
    page.field("paused_actions", if is_paused { "write" } else { "none" });
    page.field("total_watched_keys", totals.of_shards(|shard| shard.watched_keys));
    page.field("total_blocking_keys", totals.of_shards(|shard| shard.blocking_keys));
    page.field("total_blocking_keys_on_nokey", totals.of_shards(|shard| shard.blocking_keys_on_nokey));
}

fn persistence(totals: &Totals, page: &mut InfoPage) {
    let facts = totals.core.host.store_facts();
    page.field("loading", u8::from(totals.core.restrictions.contains(Restrictions::LOADING)));
    page.field(
        "rdb_changes_since_last_save",
        totals.of_shards(|shard| shard.stats.changes).saturating_sub(facts.saved_changes),
    );
    page.field("rdb_last_save_time", facts.last_save_s);
    facts.fields.iter().for_each(|(name, value)| page.field(name, value));
}

fn stats(totals: &Totals, page: &mut InfoPage) {
    page.field("total_commands_processed", totals.stats.calls());
    let rate = |of: fn(&PerSecond) -> f64| totals.cores.iter().map(|counts| of(&counts.rates)).sum::<f64>();
    page.field("instantaneous_ops_per_sec", rate(|it| it.commands) as u64);
    page.field("instantaneous_input_kbps", format_args!("{:.2}", rate(|it| it.input_bytes) / 1024.0));
    page.field("instantaneous_output_kbps", format_args!("{:.2}", rate(|it| it.output_bytes) / 1024.0));
    page.field("instantaneous_eventloop_cycles_per_sec", rate(|it| it.turns) as u64);
    page.field("eventloop_duration_cmd_sum", totals.stats.duration_ns() / 1000);
    totals.stats.counters.named().for_each(|(name, count)| page.field(name, count));
    page.field("expired_subkeys", totals.of_shards(|shard| shard.stats.expired_fields));
    page.field("expired_keys", totals.of_shards(|shard| shard.stats.expired));
    page.field("expire_cycle_cpu_milliseconds", totals.stats.expiry_ns / 1_000_000);
    page.field("evicted_keys", totals.of_shards(|shard| shard.stats.evicted));
    let (current_full_ns, total_full_ns) = totals.core.gauges.full_ns(totals.core.time.monotonic_ns);
    page.field("total_eviction_exceeded_time", total_full_ns / 1_000_000);
    page.field("current_eviction_exceeded_time", current_full_ns / 1_000_000);
    page.field("keyspace_hits", totals.of_shards(|shard| shard.stats.hits));
    page.field("keyspace_misses", totals.of_shards(|shard| shard.stats.misses));
    for (name, kind) in
        ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(SubscriptionKind::ALL)
    {
        page.field(name, totals.core.subscriptions.name_count(kind));
    }
    page.field("migrate_cached_sockets", totals.facts.idle_migration_sockets);
    page.field("tracking_total_keys", totals.of_cores(|counts| counts.tracking.keys));
    page.field("tracking_total_items", totals.of_cores(|counts| counts.tracking.readings));
    page.field("tracking_total_prefixes", totals.of_cores(|counts| counts.tracking.prefixes));
}

fn replication_section(totals: &Totals, page: &mut InfoPage) {
    totals.core.host.store_facts().replication.fields.iter().for_each(|(name, value)| page.field(name, value));
}

fn cpu(Totals { facts, .. }: &Totals, page: &mut InfoPage) {
    page.field("used_cpu_sys", format_args!("{:.6}", facts.cpu_system_us as f64 / 1e6));
    page.field("used_cpu_user", format_args!("{:.6}", facts.cpu_user_us as f64 / 1e6));
    // Hawker never forks.
    page.field("used_cpu_sys_children", "0.000000");
    page.field("used_cpu_user_children", "0.000000");
}

fn commandstats(totals: &Totals, page: &mut InfoPage) {
    for (name, CommandStats { calls, duration_ns, rejected, failed, .. }) in totals.commands() {
        let (usec, per_call) = (duration_ns / 1000, *duration_ns as f64 / 1000.0 / (*calls).max(1) as f64);
        page.field(
            format_args!("cmdstat_{name}"),
            format_args!(
                "calls={calls},usec={usec},usec_per_call={per_call:.2},rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}

fn errorstats(totals: &Totals, page: &mut InfoPage) {
    for (code, count) in &totals.stats.errors {
        page.field(
            format_args!("errorstat_{}", code.replace(['#', ':', '\r', '\n'], "_")),
            format_args!("count={count}"),
        );
    }
}

fn latencystats(totals: &Totals, page: &mut InfoPage) {
    let config = &totals.core.config;
    for (name, stats) in totals.commands().filter(|_| config.latency_tracking) {
        let Some(latency_ns) = &stats.latency_ns else { continue };
        let at = |percentile: &f64| {
            format!("p{percentile}={:.3}", latency_ns.value_at_percentile(*percentile) as f64 / 1000.0)
        };
        let values: Vec<_> = config.latency_tracking_info_percentiles.iter().map(at).collect();
        page.field(format_args!("latency_percentiles_usec_{name}"), values.join(","));
    }
}

fn shards(totals: &Totals, page: &mut InfoPage) {
    for (ShardStats { shard, databases, blocking_keys, .. }, core) in totals.shards.iter().zip(&totals.cores) {
        let (clients, calls, usec) = (core.connected, core.calls, core.duration_ns / 1000);
        let keys: usize = databases.iter().map(|db| db.keys).sum();
        let bytes: usize = databases.iter().map(|db| db.entry_bytes + db.table_bytes).sum();
        page.field(
            format_args!("shard{}", shard.0),
            format_args!(
                "keys={keys},memory={bytes},blocking_keys={blocking_keys},clients={clients},calls={calls},usec={usec}"
            ),
        );
    }
}

fn keysizes(totals: &Totals, page: &mut InfoPage) {
    let class = |(size, keys): &(u64, usize)| {
        let power = size.checked_ilog(1024).unwrap_or(0) as usize;
        format!("{}{}={keys}", size >> (10 * power), ["", "K", "M", "G", "T", "P", "E"][power])
    };
    for db in 0..totals.core.config.databases {
        let mut sizes = KeySizes::default();
        totals.shards.iter().for_each(|shard| sizes.merge(&shard.key_sizes[db]));
        for (name, classes) in sizes.by_type().filter(|(_, classes)| !classes.is_empty()) {
            page.field(format_args!("db{db}_distrib_{name}"), classes.iter().map(class).collect::<Vec<_>>().join(","));
        }
    }
}

fn keyspace(totals: &Totals, page: &mut InfoPage) {
    let now_ms = u128::from(totals.core.time.unix_us() / 1000);
    for db in 0..totals.core.config.databases {
        let keys = totals.of_shards(|shard| shard.databases[db].keys);
        let expires = totals.of_shards(|shard| shard.databases[db].keys_with_deadline);
        let mean_deadline_ms = totals.of_shards(|shard| shard.databases[db].deadline_sum_ms) / expires.max(1) as u128;
        if keys > 0 {
            let subexpiry = totals.of_shards(|shard| shard.databases[db].keys_with_field_deadline);
            let avg_ttl = mean_deadline_ms.saturating_sub(now_ms);
            page.field(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={expires},avg_ttl={avg_ttl},subexpiry={subexpiry}"),
            );
        }
    }
}
