//! The series of /metrics for each queue, from QUEUES.

use std::collections::HashSet;

use hawker_resp::Frame;

use super::fields::{Fields, readable};
use super::metrics::Metrics;

/// With the tables below, these bound the number of series.
pub const QUEUES_MAX: usize = 250;
const GROUPS_MAX: usize = 500;
const NAME_BYTES_MAX: usize = 1024;

/// Each metric's name after `hawker_queue_`, and its field. One that is null counts as 0.
const GAUGES: [(&str, &str); 11] = [
    ("length", "length"),
    ("backlog", "backlog"),
    ("oldest_seconds", "oldest-ms"),
    ("waiters", "waiters"),
    ("no_worker_seconds", "no-worker-ms"),
    ("stalled_seconds", "stalled-ms"),
    ("abandoned_jobs", "abandoned"),
    ("working_list", "working-list"),
    ("memory_bytes", "bytes"),
    ("memory_compressed_bytes", "compressed-bytes"),
    ("disk_bytes", "spilled-bytes"),
];
/// These have no series while they are null.
const OPTIONAL_GAUGES: [(&str, &str); 2] = [("last_pop_seconds", "last-pop-ms"), ("drain_seconds", "drain-ms")];
const COUNTERS: [(&str, &str); 2] = [("jobs_in", "jobs-in"), ("jobs_out", "jobs-out")];
const QUANTILES: [(&str, &str); 3] = [("0.5", "waited-p50-ms"), ("0.99", "waited-p99-ms"), ("1", "waited-max-ms")];
const PROBLEMS: [&str; 5] = ["no-worker", "quiet-consumer", "abandoned", "growing", "old-job"];
const GROUP_GAUGES: [(&str, &str); 5] = [
    ("lag", "lag"),
    ("pending", "pending"),
    ("quiet_pending", "quiet-pending"),
    ("consumers", "consumers"),
    ("oldest_seconds", "oldest-ms"),
];

/// In seconds, if the field is in milliseconds.
fn value(fields: Fields, name: &str) -> Option<f64> {
    fields.optional(name).map(|value| if name.ends_with("-ms") { value / 1000.0 } else { value })
}

/// `reply` may have one queue more than is shown, which tells that some are left out.
pub fn add(metrics: &mut Metrics, reply: &Frame) {
    // Names that were cut short may be alike, and Prometheus takes each series only once.
    let (mut shown, mut group_count) = (HashSet::new(), 0);
    for queue in Fields::all_in(reply).take(QUEUES_MAX) {
        let (key, db) = (readable(queue.bytes("key"), NAME_BYTES_MAX), queue.number("db").to_string());
        if !shown.insert((key.clone(), db.clone(), None)) {
            continue;
        }
        let labels = [("key", &*key), ("db", &*db)];
        let with = |label| [labels[0], labels[1], label];
        let always = |(name, field)| (name, value(queue, field).unwrap_or(0.0));
        let known = OPTIONAL_GAUGES.into_iter().filter_map(|(name, field)| Some((name, value(queue, field)?)));
        for (name, value) in GAUGES.map(always).into_iter().chain(known) {
            metrics.add(&format!("queue_{name}"), false, &labels, value);
        }
        for (name, value) in COUNTERS.map(always) {
            metrics.add(&format!("queue_{name}"), true, &labels, value);
        }
        for (quantile, field) in QUANTILES {
            let seconds = value(queue, field).unwrap_or(f64::NAN);
            metrics.add_to_summary("queue_wait_seconds", "", &with(("quantile", quantile)), seconds);
        }
        for (suffix, value) in [("_sum", "waited-sum-ms"), ("_count", "waited-count")].map(always) {
            metrics.add_to_summary("queue_wait_seconds", suffix, &labels, value);
        }
        for problem in PROBLEMS.into_iter().filter(|problem| queue.lists("problems", problem)) {
            metrics.add("queue_problem", false, &with(("problem", problem)), 1.0);
        }
        for group in queue.maps("groups") {
            let name = readable(group.bytes("name"), NAME_BYTES_MAX);
            group_count += 1;
            if group_count <= GROUPS_MAX && shown.insert((key.clone(), db.clone(), Some(name.clone()))) {
                for (metric, field) in GROUP_GAUGES {
                    let labels = [labels[0], labels[1], ("group", &name)];
                    metrics.add(&format!("queue_group_{metric}"), false, &labels, value(group, field).unwrap_or(0.0));
                }
            }
        }
    }
    let is_capped = Fields::all_in(reply).count() > QUEUES_MAX || group_count > GROUPS_MAX;
    metrics.add("queue_series_capped", false, &[], f64::from(is_capped));
}
