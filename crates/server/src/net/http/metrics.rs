//! /metrics: INFO's numbers and the queues in Prometheus's text format.

use std::collections::BTreeMap;

use super::client::Client;
use super::info::Info;
use super::query::Query;
use super::{Response, queue_metrics};

/// For the fields that INFO has one of for each command, error, shard or database: their section, their prefix, and the
/// label for the rest of their name.
const FAMILIES: [(&str, &str, &str); 4] = [
    ("Commandstats", "cmdstat_", "command"),
    ("Errorstats", "errorstat_", "error"),
    ("Shards", "shard", "shard"),
    ("Keyspace", "db", "db"),
];

/// The fields of INFO's stats section that can fall.
const GAUGE_PREFIXES: [&str; 5] = ["instantaneous_", "current_", "latest_", "pubsub", "tracking_"];
const COUNTER_PARTS: [&str; 5] = ["calls", "usec", "rejected_calls", "failed_calls", "count"];

/// The samples of each metric, which have to stand together, by its name and its type.
#[derive(Default)]
pub struct Metrics(BTreeMap<(String, &'static str), String>);

impl Metrics {
    pub fn add(&mut self, name: &str, is_counter: bool, labels: &[(&str, &str)], value: f64) {
        if is_counter {
            let name = format!("{}_total", name.strip_prefix("total_").unwrap_or(name));
            self.add_sample((&name, "counter"), "", labels, value);
        } else {
            self.add_sample((name, "gauge"), "", labels, value);
        }
    }

    /// `suffix` is empty for a quantile.
    pub fn add_to_summary(&mut self, name: &str, suffix: &str, labels: &[(&str, &str)], value: f64) {
        self.add_sample((name, "summary"), suffix, labels, value);
    }

    fn add_sample(&mut self, (name, kind): (&str, &'static str), suffix: &str, labels: &[(&str, &str)], value: f64) {
        let name = format!("hawker_{}", name.replace('-', "_"));
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"");
        let labels: Vec<_> = labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let sample = format!("{name}{suffix}{labels} {value}\n");
        *self.0.entry((name, kind)).or_default() += &sample;
    }
}

/// Queues are left out for a request that may not be shown the names of keys, or whose user may not run QUEUES.
pub(super) fn render(client: &mut Client, query: Query, shows_keys: bool) -> Result<String, Response> {
    let mut metrics = Metrics::default();
    add_info(&mut metrics, &client.info()?);
    let (count, pattern) =
        ((queue_metrics::QUEUES_MAX + 1).to_string(), query.get("match").unwrap_or_else(|| b"*".into()));
    let ask = || client.call(&[b"QUEUES", count.as_bytes(), b"MATCH", &pattern, b"ORDER", b"attention"]).ok();
    let queues = shows_keys.then(ask).flatten();
    metrics.add("queue_series_ok", false, &[], f64::from(queues.is_some()));
    queues.inspect(|queues| queue_metrics::add(&mut metrics, queues));
    Ok(metrics.0.into_iter().map(|((name, kind), samples)| format!("# TYPE {name} {kind}\n{samples}")).collect())
}

fn add_info(metrics: &mut Metrics, info: &Info) {
    let labels = ["hawker_version", "redis_version", "role", "maxmemory_policy"].map(|name| (name, info.text(name)));
    metrics.add("info", false, &labels, 1.0);
    // An id may happen to have only digits, and a file's name may be anything.
    let is_text = |name: &str| name.ends_with("_id") || name.contains("replid") || name.ends_with("_file");
    for field in info.0.iter().filter(|field| !is_text(&field.name)) {
        let is_counter = field.section == "CPU"
            || (field.section == "Stats" && !GAUGE_PREFIXES.iter().any(|prefix| field.name.starts_with(prefix)));
        match (field.value.parse(), field.name.strip_suffix("_status")) {
            (Ok(value), _) => metrics.add(&field.name, is_counter, &[], value),
            (_, Some(name)) => {
                metrics.add(&format!("{name}_ok"), false, &[], f64::from(matches!(&*field.value, "ok" | "up")))
            }
            _ => {}
        }
    }
    for (section, prefix, label) in FAMILIES {
        for (which, field) in info.family(section, prefix) {
            for (part, value) in field.parts() {
                metrics.add(&format!("{label}_{part}"), COUNTER_PARTS.contains(&part), &[(label, which)], value);
            }
        }
    }
    for (command, field) in info.family("Latencystats", "latency_percentiles_usec_") {
        for (percentile, value) in field.parts() {
            metrics.add(
                "command_latency_usec",
                false,
                &[("command", command), ("percentile", &percentile[1..])],
                value,
            );
        }
    }
    for replica in info.replicas() {
        let labels = [("replica", &*replica.address)];
        metrics.add("replica_behind_bytes", false, &labels, replica.behind_bytes);
        metrics.add("replica_silence_seconds", false, &labels, replica.silence_s);
    }
}
