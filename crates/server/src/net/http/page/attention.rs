//! What needs attention, in sentences.

use super::super::fields::{Fields, items};
use super::super::info::Info;
use super::html::{Html, element, note, section, text};
use super::queues::{link, oldest};
use super::words::{count, counted, duration, name, rate, size};

/// How many queues get a sentence.
const QUEUES_MAX: usize = 12;
/// A replica confirms every second.
const REPLICA_SILENCE_S: f64 = 10.0;

pub fn render<'a>(info: &Info, queues: impl Iterator<Item = Fields<'a>>, if_none: &str) -> Html {
    let troubled: Vec<_> = queues.filter(|queue| !items(queue.get("problems")).is_empty()).collect();
    let mut all: Vec<_> = of_server(info).into_iter().map(|sentence| element("li", [text(sentence)])).collect();
    let sentence = |&queue| element("li", [link(queue), text(format!(": {}", of_queue(queue)))]);
    all.extend(troubled.iter().take(QUEUES_MAX).map(sentence));
    if all.is_empty() {
        return section("attention", "", [element("p class=well", [text(if_none)])]);
    }
    let more = (troubled.len() > QUEUES_MAX).then(|| note("More queues need attention. They are marked below."));
    section("attention", "Needs attention", [element("ul class=alerts", all)].into_iter().chain(more))
}

fn of_queue(queue: Fields) -> String {
    let has = |problem| queue.lists("problems", problem);
    let (backlog, is_stream) = (queue.number("backlog"), queue.bytes("type") == b"stream");
    let mut parts = Vec::new();
    if backlog > 0.0 {
        parts.push(if is_stream {
            counted(backlog, "unread entry", "unread entries")
        } else {
            counted(backlog, "job", "jobs")
        });
        parts.extend(queue.optional("oldest-ms").map(|_| format!("oldest {}", oldest(queue))));
    }
    if has("no-worker") {
        let behind = queue.maps("groups").filter(|group| group.number("lag") > 0.0);
        parts.push(match behind.max_by(|a, b| a.number("no-worker-ms").total_cmp(&b.number("no-worker-ms"))) {
            Some(group) => {
                format!(
                    "no worker in group {} for {}",
                    name(group.bytes("name")),
                    duration(group.number("no-worker-ms"))
                )
            }
            None => format!("no worker for {}", duration(queue.number("no-worker-ms"))),
        });
    }
    if has("growing") {
        let growth = queue.number("in-per-second") - queue.number("out-per-second");
        parts.push(format!("growing by {} a second", rate(growth)));
    }
    if has("abandoned") {
        parts.push(format!("{} taken by a worker that has disconnected", count(queue.number("abandoned"))));
    }
    for group in queue.maps("groups").filter(|group| group.number("quiet-pending") > 0.0).take(3) {
        let Some(holder) = group.maps("holders").next() else { continue };
        let others = group.number("quiet-pending") - holder.number("pending");
        parts.push(format!(
            "consumer {} of group {} holds {} and has been quiet for {}{}",
            name(holder.bytes("name")),
            name(group.bytes("name")),
            counted(holder.number("pending"), "entry", "entries"),
            duration(holder.number("idle-ms")),
            if others > 0.0 { format!(" (other quiet consumers hold {})", count(others)) } else { String::new() },
        ));
    }
    parts.join(", ") + "."
}

fn of_server(info: &Info) -> Vec<String> {
    let (used_bytes, limit_bytes, policy) =
        (info.number("used_memory"), info.number("maxmemory"), info.text("maxmemory_policy"));
    let memory = format!("{} of {}, with the policy {policy}", size(used_bytes), size(limit_bytes));
    let can_make_room = policy != "noeviction" || info.text("queue_spill_status") == "ok";
    let mut all = Vec::new();
    if info.number("oom_refusing_writes") > 0.0 || (limit_bytes > 0.0 && used_bytes > limit_bytes && !can_make_room) {
        let figures = if limit_bytes > 0.0 { memory } else { format!("{} are in use", size(used_bytes)) };
        all.push(format!("Memory is full, and pushes and other writes get -OOM: {figures}."));
    } else if limit_bytes > 0.0 && used_bytes > 0.9 * limit_bytes && !can_make_room {
        all.push(format!("Memory is nearly full: {memory}."));
    }
    for (field, what) in [
        ("aof_last_write_error", "The append-only file cannot be written, and writes get -MISCONF"),
        ("rdb_last_bgsave_error", "The last snapshot has failed"),
        ("aof_last_bgrewrite_error", "The last rewrite of the append-only file has failed"),
        ("master_link_halt_reason", "This replica has stopped following its primary"),
    ] {
        all.extend(info.field(field).map(|reason| format!("{what}: {}.", reason.value)));
    }
    if info.text("master_link_status") == "down" && info.field("master_link_halt_reason").is_none() {
        let primary = format!("{}:{}", info.text("master_host"), info.text("master_port"));
        let reason =
            info.field("master_link_down_reason").map_or(String::new(), |reason| format!(": {}", reason.value));
        all.push(match info.number("master_link_down_since_seconds") {
            _ if info.number("master_sync_in_progress") > 0.0 => {
                format!("This replica is still copying the data of {primary}.")
            }
            ..0.0 => format!("This replica has not yet synced with {primary}{reason}."),
            seconds => format!("This replica has had no link to {primary} for {}{reason}.", duration(seconds * 1e3)),
        });
    }
    for replica in info.replicas().filter(|replica| replica.silence_s >= REPLICA_SILENCE_S) {
        let (silence, behind) = (duration(replica.silence_s * 1e3), size(replica.behind_bytes));
        all.push(format!("The replica {} has been silent for {silence}, and is {behind} behind.", replica.address));
    }
    let states = [
        (info.number("loading") > 0.0, "The data is still being loaded."),
        (info.text("paused_actions") == "write", "CLIENT PAUSE is holding back writes, pops included."),
        (info.number("connected_clients") >= info.number("maxclients"), "The server is at maxclients."),
        (info.text("queue_spill_status") == "full", "The spill file is full, so backlogs now fill memory."),
        (info.text("queue_spill_status") == "failing", "The spill file cannot be written."),
    ];
    all.extend(states.iter().filter(|(is_so, _)| *is_so).map(|(_, sentence)| (*sentence).into()));
    all
}
