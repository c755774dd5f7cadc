//! INFO: the reports of all cores and shards, added up under Redis's field names.

use std::fmt::{Display, Write};

use hawker_commands::prelude::*;
use hawker_keyspace::AccessClock;
use hawker_script::REDIS_VERSION;

use super::totals::{ClientCounts, Survey};
use super::{ServerCommand, cluster, memory};
use crate::Restrictions;
use crate::audience::Kind;
use crate::coordinator::call::Call;
use crate::coordinator::rates::PerSecond;
use crate::site::Site;
use crate::stats::CommandStats;
use crate::survey::Census;

pub(super) const COMMANDS: &[ServerCommand] = &[ServerCommand::new("info", -1, flags!(Flags: LOADING | STALE), info)
    .acl(Acl::DANGEROUS)
    .docs("1.0.0", "[section [section ...]]", "Gives the server's state and counters.")];

type Section = fn(&Survey, &mut Page);

/// Each section's heading, whether plain INFO shows it, and its writer.
const SECTIONS: &[(&str, bool, Section)] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory::write_section),
    ("Persistence", true, persistence),
    ("Stats", true, stats),
    ("Replication", true, replication),
    ("CPU", true, cpu),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, latencystats),
    ("Cluster", true, |survey, page| cluster::write_section(&survey.site.config, page)),
    ("Shards", false, shards),
    ("Keyspace", true, keyspace),
];

#[derive(Default)]
pub(super) struct Page(String);

impl Page {
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        write!(self.0, "{name}:{value}\r\n").expect("writing to a String cannot fail");
    }

    pub fn bytes(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match bytes.checked_ilog(1024).unwrap_or(0) {
            0 => format!("{bytes}B"),
            power => {
                format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), char::from(b" KMGTPE"[power as usize]))
            }
        };
        self.field(format_args!("{name}_human"), human);
    }
}

fn info(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let with_latency = args.iter().any(|word| ["latencystats", "all", "everything"].iter().any(|name| is(word, name)));
    call.ask_for_survey(with_latency, write_info);
    call.settle_stream(write_info);
    Ok(())
}

fn write_info(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    write_sections(&Survey::of(call), |_| true, args, reply);
    Ok(())
}

/// INFO for a script, which cannot wait for other cores: only the sections that need no word from them.
pub(crate) fn write_local_info(site: &Site, args: Args, reply: &mut Reply) {
    let is_local = |heading: &str| ["Server", "Replication", "CPU", "Modules", "Cluster"].contains(&heading);
    write_sections(&Survey::new(site), is_local, args, reply);
}

fn write_sections(survey: &Survey, is_known: fn(&str) -> bool, args: Args, reply: &mut Reply) {
    let is_named = |name| args.iter().skip(1).any(|word| is(word, name));
    let mut page = Page::default();
    for &(heading, is_default, write) in SECTIONS.iter().filter(|(heading, ..)| is_known(heading)) {
        if is_named(heading)
            || is_named("all")
            || is_named("everything")
            || (is_default && (args.len() == 1 || is_named("default")))
        {
            page.0 += &format!("{}# {heading}\r\n", if page.0.is_empty() { "" } else { "\r\n" });
            write(survey, &mut page);
        }
    }
    reply.verbatim(page.0.as_bytes());
}

fn server(Survey { site, facts, .. }: &Survey, page: &mut Page) {
    let supervised = hawker_config::find(b"supervised").expect("it is in the table").get(&site.config);
    let uptime_s = site.time.monotonic_ns.saturating_sub(site.started_ns) / 1_000_000_000;
    page.field("redis_version", REDIS_VERSION);
    page.field("hawker_version", env!("CARGO_PKG_VERSION"));
    page.field("redis_mode", cluster::mode_name(&site.config));
    page.field("os", &facts.os);
    page.field("arch_bits", usize::BITS);
    page.field("multiplexing_api", facts.io_driver);
    page.field("threads_in_use", facts.threads_in_use);
    page.field("thread_moves", facts.thread_moves);
    page.field("process_id", facts.process_id);
    page.field("process_supervised", supervised);
    page.field("run_id", &facts.run_id);
    page.field("tcp_port", site.config.port);
    page.field("server_time_usec", site.time.unix_us());
    page.field("uptime_in_seconds", uptime_s);
    page.field("uptime_in_days", uptime_s / 86_400);
    page.field("hz", site.config.hz);
    page.field("configured_hz", site.config.hz);
    page.field("lru_clock", AccessClock::Recency.first(site.time.unix_us() / 1000));
    page.field("executable", facts.executable.escape_debug());
    page.field("config_file", facts.config_file.escape_debug());
    page.field("thread_count", site.placement.shard_count);
}

fn clients(survey: &Survey, page: &mut Page) {
    let largest = |bytes: fn(&ClientCounts) -> usize| survey.cores.iter().map(bytes).max().unwrap_or(0);
    page.field("connected_clients", survey.of_cores(|core| core.connected));
    page.field("cluster_connections", 0);
    page.field("maxclients", survey.site.config.maxclients);
    page.field("client_recent_max_input_buffer", largest(|core| core.largest_input_bytes));
    page.field("client_recent_max_output_buffer", largest(|core| core.largest_output_bytes));
    page.field("blocked_clients", survey.of_cores(|core| core.blocked));
    page.field("tracking_clients", survey.of_cores(|core| core.tracking.clients));
    page.field("pubsub_clients", survey.of_cores(|core| core.subscribed));
    page.field("watching_clients", survey.of_cores(|core| core.watching));
    page.field("clients_in_timeout_table", survey.of_cores(|core| core.with_timeout));
    let is_paused = survey.site.restrictions.contains(Restrictions::WRITES_PAUSED);
    page.field("paused_actions", if is_paused { "write" } else { "none" });
    page.field("total_watched_keys", survey.of_shards(|shard| shard.watched_keys));
    page.field("total_blocking_keys", survey.of_shards(|shard| shard.blocking_keys));
    page.field("total_blocking_keys_on_nokey", survey.of_shards(|shard| shard.blocking_keys_on_nokey));
}

fn persistence(survey: &Survey, page: &mut Page) {
    let facts = survey.site.host.store_facts();
    page.field("loading", u8::from(survey.site.restrictions.contains(Restrictions::LOADING)));
    page.field(
        "rdb_changes_since_last_save",
        survey.of_shards(|shard| shard.stats.changes).saturating_sub(facts.saved_changes),
    );
    page.field("rdb_last_save_time", facts.last_save_s);
    facts.fields.iter().for_each(|(name, value)| page.field(name, value));
}

fn stats(survey: &Survey, page: &mut Page) {
    page.field("total_commands_processed", survey.stats.calls());
    let rate = |of: fn(&PerSecond) -> f64| survey.cores.iter().map(|core| of(&core.rates)).sum::<f64>();
    page.field("instantaneous_ops_per_sec", rate(|it| it.commands) as u64);
    page.field("instantaneous_input_kbps", format_args!("{:.2}", rate(|it| it.input_bytes) / 1024.0));
    page.field("instantaneous_output_kbps", format_args!("{:.2}", rate(|it| it.output_bytes) / 1024.0));
    page.field("instantaneous_eventloop_cycles_per_sec", rate(|it| it.turns) as u64);
    page.field("eventloop_duration_cmd_sum", survey.stats.duration_ns() / 1000);
    survey.stats.counters.named().for_each(|(name, count)| page.field(name, count));
    page.field("expired_subkeys", survey.of_shards(|shard| shard.stats.expired_fields));
    page.field("expired_keys", survey.of_shards(|shard| shard.stats.expired));
    page.field("expire_cycle_cpu_milliseconds", survey.stats.expiry_ns / 1_000_000);
    page.field("evicted_keys", survey.of_shards(|shard| shard.stats.evicted));
    let (current_full_ns, total_full_ns) = survey.site.gauges.full_ns(survey.site.time.monotonic_ns);
    page.field("total_eviction_exceeded_time", total_full_ns / 1_000_000);
    page.field("current_eviction_exceeded_time", current_full_ns / 1_000_000);
    page.field("keyspace_hits", survey.of_shards(|shard| shard.stats.hits));
    page.field("keyspace_misses", survey.of_shards(|shard| shard.stats.misses));
    for (name, kind) in ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(Kind::ALL) {
        page.field(name, survey.site.audience.name_count(kind));
    }
    page.field("migrate_cached_sockets", survey.facts.idle_migration_sockets);
    page.field("tracking_total_keys", survey.of_cores(|core| core.tracking.keys));
    page.field("tracking_total_items", survey.of_cores(|core| core.tracking.readings));
    page.field("tracking_total_prefixes", survey.of_cores(|core| core.tracking.prefixes));
}

fn replication(survey: &Survey, page: &mut Page) {
    survey.site.host.store_facts().replication.fields.iter().for_each(|(name, value)| page.field(name, value));
}

fn cpu(Survey { facts, .. }: &Survey, page: &mut Page) {
    page.field("used_cpu_sys", format_args!("{:.6}", facts.cpu_system_us as f64 / 1e6));
    page.field("used_cpu_user", format_args!("{:.6}", facts.cpu_user_us as f64 / 1e6));
    // Hawker never forks.
    page.field("used_cpu_sys_children", "0.000000");
    page.field("used_cpu_user_children", "0.000000");
}

fn commandstats(survey: &Survey, page: &mut Page) {
    for (name, CommandStats { calls, duration_ns, rejected, failed, .. }) in survey.commands() {
        let (usec, per_call) = (duration_ns / 1000, *duration_ns as f64 / 1000.0 / (*calls).max(1) as f64);
        page.field(
            format_args!("cmdstat_{name}"),
            format_args!(
                "calls={calls},usec={usec},usec_per_call={per_call:.2},rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}

fn errorstats(survey: &Survey, page: &mut Page) {
    for (code, count) in &survey.stats.errors {
        page.field(
            format_args!("errorstat_{}", code.replace(['#', ':', '\r', '\n'], "_")),
            format_args!("count={count}"),
        );
    }
}

fn latencystats(survey: &Survey, page: &mut Page) {
    let config = &survey.site.config;
    for (name, stats) in survey.commands().filter(|_| config.latency_tracking) {
        let Some(latency_ns) = &stats.latency_ns else { continue };
        let at = |percentile: &f64| {
            format!("p{percentile}={:.3}", latency_ns.value_at_percentile(*percentile) as f64 / 1000.0)
        };
        let values: Vec<_> = config.latency_tracking_info_percentiles.iter().map(at).collect();
        page.field(format_args!("latency_percentiles_usec_{name}"), values.join(","));
    }
}

fn shards(survey: &Survey, page: &mut Page) {
    for (Census { shard, databases, blocking_keys, .. }, core) in survey.shards.iter().zip(&survey.cores) {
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

fn keyspace(survey: &Survey, page: &mut Page) {
    let now_ms = u128::from(survey.site.time.unix_us() / 1000);
    for db in 0..survey.site.config.databases {
        let keys = survey.of_shards(|shard| shard.databases[db].keys);
        let expires = survey.of_shards(|shard| shard.databases[db].keys_with_deadline);
        let mean_deadline_ms = survey.of_shards(|shard| shard.databases[db].deadline_sum_ms) / expires.max(1) as u128;
        if keys > 0 {
            let subexpiry = survey.of_shards(|shard| shard.databases[db].keys_with_field_deadline);
            let avg_ttl = mean_deadline_ms.saturating_sub(now_ms);
            page.field(
                format_args!("db{db}"),
                format_args!("keys={keys},expires={expires},avg_ttl={avg_ttl},subexpiry={subexpiry}"),
            );
        }
    }
}
