//! /metrics: INFO's numbers in Prometheus's text format.

use std::collections::BTreeMap;

use super::info::Info;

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

/// The samples of each metric, which have to stand together, by its name and whether it is a counter.
#[derive(Default)]
struct Metrics(BTreeMap<(String, bool), String>);

impl Metrics {
    fn add(&mut self, name: &str, is_counter: bool, labels: &[(&str, &str)], value: f64) {
        let suffix = if is_counter { "_total" } else { "" };
        let name = format!("hawker_{}{suffix}", name.strip_prefix("total_").filter(|_| is_counter).unwrap_or(name));
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"");
        let labels: Vec<_> = labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let sample = format!("{name}{labels} {value}\n");
        *self.0.entry((name, is_counter)).or_default() += &sample;
    }
}

pub fn render(info: &Info) -> String {
    let mut metrics = Metrics::default();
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
    let write = |((name, is_counter), samples)| {
        format!("# TYPE {name} {}\n{samples}", if is_counter { "counter" } else { "gauge" })
    };
    metrics.0.into_iter().map(write).collect()
}
