//! MEMORY's subcommands about the whole server, and INFO's memory section.

use std::sync::atomic::Ordering::Relaxed;

use hawker_commands::prelude::*;
use hawker_config::EvictionPolicy;
use hawker_keyspace::DatabaseSize;

use super::page::InfoPage;
use super::spec::ServerCommand;
use super::totals::{Totals, ask_for_totals};
use crate::client::call::{Call, InExec, Stage};
use crate::protocol::query::CoreQuery;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("memory|stats", 2, Flags::empty(), |call, _, _| {
        ask(call, |call, _, reply| answer(call, stats, reply))
    })
    .in_step(|call, _, reply| Totals::in_step(call).map(|totals| stats(&totals, reply)))
    .in_exec(InExec::InStep)
    .docs("4.0.0", "", "Tells what the memory is used for."),
    ServerCommand::new("memory|doctor", 2, Flags::empty(), |call, _, _| {
        ask(call, |call, _, reply| answer(call, doctor, reply))
    })
    .in_step(|call, _, reply| Totals::in_step(call).map(|totals| doctor(&totals, reply)))
    .in_exec(InExec::InStep)
    .docs("4.0.0", "", "Names what looks wrong with the use of memory."),
    ServerCommand::new("memory|purge", 2, Flags::empty(), purge).docs(
        "4.0.0",
        "",
        "Gives unused memory back to the system.",
    ),
    ServerCommand::new("memory|malloc-stats", 2, Flags::empty(), malloc_stats).docs(
        "4.0.0",
        "",
        "Says that the allocator keeps no statistics.",
    ),
];

/// Below this, the program itself outweighs the data, and ratios mean nothing.
const DIAGNOSABLE_BYTES: u64 = 32 << 20;

struct Usage {
    keys: u64,
    dataset_bytes: u64,
    client_bytes: u64,
    used_bytes: u64,
    peak_bytes: u64,
    resident_bytes: u64,
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

impl Usage {
    fn of(totals: &Totals) -> Usage {
        let of_databases = |count: fn(&DatabaseSize) -> usize| {
            totals.of_shards(|shard| shard.databases.iter().map(count).sum::<usize>()) as u64
        };
        let (dataset_bytes, client_bytes) = (
            of_databases(|db| db.entry_bytes) + totals.core.gauges.spilling.store.memory_bytes(),
            totals.of_cores(|core| core.heap_bytes) as u64,
        );
        let cache_bytes = totals.of_cores(|core| core.cache_bytes) as u64;
        let used_bytes = dataset_bytes + of_databases(|db| db.table_bytes) + client_bytes + cache_bytes;
        let (peak_bytes, resident_bytes) = (totals.core.gauges.peak_bytes(used_bytes), totals.facts.resident_bytes);
        Usage { keys: of_databases(|db| db.keys), dataset_bytes, client_bytes, used_bytes, peak_bytes, resident_bytes }
    }

    fn unaccounted_bytes(&self) -> i64 {
        self.resident_bytes as i64 - self.used_bytes as i64
    }
}

pub(crate) fn write_section(totals: &Totals, page: &mut InfoPage) {
    let (usage, core) = (Usage::of(totals), totals.core);
    let percent = |part, whole| format!("{:.2}%", 100.0 * ratio(part, whole));
    page.bytes("used_memory", usage.used_bytes);
    page.bytes("used_memory_rss", usage.resident_bytes);
    page.bytes("used_memory_peak", usage.peak_bytes);
    page.field("used_memory_peak_perc", percent(usage.used_bytes, usage.peak_bytes));
    page.field("used_memory_overhead", usage.used_bytes - usage.dataset_bytes);
    page.field("used_memory_startup", 0);
    page.field("used_memory_dataset", usage.dataset_bytes);
    page.field("used_memory_dataset_perc", percent(usage.dataset_bytes, usage.used_bytes));
    page.bytes("total_system_memory", totals.facts.system_memory_bytes);
    script_memory(totals, page);
    page.bytes("maxmemory", core.limits.memory_bytes);
    page.field("maxmemory_policy", core.config.maxmemory_policy.name());
    page.field("oom_refusing_writes", u8::from(core.gauges.refusals.is_out_of_memory()));
    page.field("mem_fragmentation_ratio", format_args!("{:.2}", ratio(usage.resident_bytes, usage.used_bytes)));
    page.field("mem_fragmentation_bytes", usage.unaccounted_bytes());
    page.field("mem_not_counted_for_evict", 0);
    core.host.store_facts().memory_fields.iter().for_each(|(name, bytes)| page.field(name, bytes));
    page.field("mem_clients_normal", usage.client_bytes);
    page.field("mem_cluster_links", core.host.cluster_node().map_or(0, |node| node.link_bytes()));
    page.field("mem_allocator", totals.facts.allocator);
    page.field("active_defrag_running", core.gauges.defragmentation.running_effort(&core.config));
    page.field("lazyfree_pending_objects", core.gauges.pending_garbage.load(Relaxed));
    page.field("lazyfreed_objects", core.gauges.freed_garbage.load(Relaxed));
    write_cold_chunks(totals, page);
}

fn write_cold_chunks(Totals { core, .. }: &Totals, page: &mut InfoPage) {
    let cold = core.gauges.spilling.store.figures();
    let status = match () {
        () if !core.limits.cooling.spills => "off",
        () if cold.is_failing => "failing",
        () if cold.is_full => "full",
        () => "ok",
    };
    page.field("mem_queue_cold", cold.memory_bytes);
    page.field("mem_queue_cache", cold.cached_bytes);
    page.field("queue_compressed_bytes", cold.compressed_bytes);
    page.field("queue_compressed_original_bytes", cold.compressed_plain_bytes);
    page.field("queue_spilled_bytes", cold.spilled_bytes);
    page.field("queue_spilled_original_bytes", cold.spilled_plain_bytes);
    page.field("queue_spillable_bytes", cold.spillable_bytes);
    page.field("queue_spill_limit", core.config.queue_spill_limit);
    page.field("queue_spill_status", status);
    page.field("queue_spill_writes", cold.chunks_written);
    page.field("queue_spill_reads", cold.chunks_read);
    page.field("queue_spill_waits", cold.fetches);
    page.field("queue_spill_blocking_reads", cold.blocking_reads);
    page.field("queue_spill_write_errors", cold.write_errors);
    page.field("queue_spill_read_errors", cold.read_errors);
}

/// The section for a script that is confined to one shard: only what the gauges and the host tell.
pub(crate) fn write_gauges(Totals { core, facts, .. }: &Totals, page: &mut InfoPage) {
    let used_bytes = core.gauges.used_bytes();
    page.bytes("used_memory", used_bytes);
    page.bytes("used_memory_rss", facts.resident_bytes);
    page.bytes("used_memory_peak", core.gauges.peak_bytes(used_bytes));
    page.bytes("total_system_memory", facts.system_memory_bytes);
    page.bytes("maxmemory", core.limits.memory_bytes);
    page.field("maxmemory_policy", core.config.maxmemory_policy.name());
}

fn script_memory(totals: &Totals, page: &mut InfoPage) {
    let scripts = &totals.core.scripts;
    let script_vm_bytes = totals.of_cores(|core| core.vms.script_bytes);
    let function_vm_bytes = totals.of_cores(|core| core.vms.function_bytes);
    let script_bytes: usize = scripts.cache.heap_bytes();
    let function_bytes: usize = scripts.libraries.iter().map(|library| library.functions[0].heap_bytes()).sum();
    page.bytes("used_memory_lua", script_vm_bytes as u64);
    page.field("used_memory_vm_eval", script_vm_bytes);
    page.field("used_memory_vm_functions", function_vm_bytes);
    page.bytes("used_memory_vm_total", (script_vm_bytes + function_vm_bytes) as u64);
    page.field("used_memory_scripts_eval", script_bytes);
    page.field("used_memory_functions", function_bytes);
    page.bytes("used_memory_scripts", (script_bytes + function_bytes) as u64);
    page.field("number_of_cached_scripts", scripts.cache.len());
    page.field("number_of_functions", scripts.libraries.function_count());
    page.field("number_of_libraries", scripts.libraries.iter().len());
}

fn ask(call: &mut Call, then: Stage) -> CommandResult {
    ask_for_totals(call, false, then);
    Ok(())
}

fn answer(call: &mut Call, write: fn(&Totals, &mut Reply), reply: &mut Reply) -> CommandResult {
    write(&Totals::of(call), reply);
    Ok(())
}

fn stats(totals: &Totals, reply: &mut Reply) {
    let usage = Usage::of(totals);
    let integers = [
        ("peak.allocated", usage.peak_bytes as i64),
        ("total.allocated", usage.used_bytes as i64),
        ("startup.allocated", 0),
        ("clients.normal", usage.client_bytes as i64),
        ("overhead.total", (usage.used_bytes - usage.dataset_bytes) as i64),
        ("keys.count", usage.keys as i64),
        ("keys.bytes-per-key", usage.used_bytes.checked_div(usage.keys).unwrap_or(0) as i64),
        ("dataset.bytes", usage.dataset_bytes as i64),
        ("fragmentation.bytes", usage.unaccounted_bytes()),
    ];
    let doubles = [
        ("dataset.percentage", 100.0 * ratio(usage.dataset_bytes, usage.used_bytes)),
        ("peak.percentage", 100.0 * ratio(usage.used_bytes, usage.peak_bytes)),
        ("fragmentation", ratio(usage.resident_bytes, usage.used_bytes)),
    ];
    let has_keys = |&db: &usize| totals.of_shards(|shard| shard.databases[db].keys) > 0;
    let databases: Vec<_> = (0..totals.core.config.databases).filter(has_keys).collect();
    reply.map(integers.len() + doubles.len() + databases.len());
    for (name, value) in integers {
        reply.field(name).integer(value);
    }
    for (name, value) in doubles {
        reply.field(name).double(value);
    }
    for db in databases {
        reply.bulk(format!("db.{db}").as_bytes());
        reply.map(2);
        reply.field("overhead.hashtable.main").integer(totals.of_shards(|shard| shard.databases[db].table_bytes));
        // A deadline is stored with its key.
        reply.field("overhead.hashtable.expires").integer(0);
    }
}

fn doctor(totals: &Totals, reply: &mut Reply) {
    let Usage { used_bytes, peak_bytes, resident_bytes, client_bytes, .. } = Usage::of(totals);
    let (limit_bytes, policy) = (totals.core.limits.memory_bytes, totals.core.config.maxmemory_policy);
    let is_large = used_bytes.max(peak_bytes) >= DIAGNOSABLE_BYTES;
    let findings = [
        (
            limit_bytes != 0 && policy == EvictionPolicy::NoEviction && ratio(used_bytes, limit_bytes) > 0.9,
            "Memory is above 90% of maxmemory, and the policy evicts nothing. At the limit, writes get -OOM.",
        ),
        (
            is_large && ratio(peak_bytes, used_bytes) > 1.5,
            "Use was once more than 1.5 times what it is now. Allow for that peak when choosing a limit.",
        ),
        (
            is_large && ratio(resident_bytes, used_bytes + DIAGNOSABLE_BYTES) > 1.4,
            "The process holds far more memory than it uses. MEMORY PURGE gives the free pages back, and activedefrag frees more.",
        ),
        (
            is_large && ratio(client_bytes, used_bytes) > 0.25,
            "Clients' buffers take over a quarter of the memory. See tot-mem in CLIENT LIST, and maxmemory-clients.",
        ),
    ];
    let text: String = findings.iter().filter(|(applies, _)| *applies).map(|(_, text)| format!("{text}\n")).collect();
    reply.verbatim(if text.is_empty() { b"Nothing looks wrong with the use of memory.\n" } else { text.as_bytes() });
}

fn purge(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.ok();
    call.tell_cores(CoreQuery::PurgeMemory);
    Ok(())
}

fn malloc_stats(_: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.bulk(b"Stats not supported for the current allocator");
    Ok(())
}
