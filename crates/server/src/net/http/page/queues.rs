//! The list of queues, and the view of one.

use super::super::fields::{Fields, bytes, items};
use super::super::query::encode;
use super::chart;
use super::html::{Html, element, element_with, note, section, table, text, tiles};
use super::words::{NONE, count, counted, duration, name, optional_duration, rate, size};

pub const ROWS: usize = 50;
/// QUEUES' word for each order, and the page's.
pub const ORDERS: [(&str, &str); 6] = [
    ("attention", "Problems first"),
    ("length", "Longest first"),
    ("age", "Oldest job first"),
    ("rate", "Busiest first"),
    ("waiters", "Most workers first"),
    ("bytes", "Largest first"),
];

/// Its name, which leads to its own view.
pub fn link(queue: Fields) -> Html {
    let (key, db) = (queue.bytes("key"), queue.number("db"));
    let link = element_with("a class=key", &[("href", &format!("?queue={}&db={db}", encode(key)))], [text(name(key))]);
    [link].into_iter().chain((db > 0.0).then(|| element("small", [text(format!(" in db {db}"))]))).collect()
}

pub fn oldest(queue: Fields) -> String {
    let is_minimum = queue.number("oldest-is-minimum") > 0.0;
    queue
        .optional("oldest-ms")
        .map_or(NONE.into(), |ms| format!("{}{}", if is_minimum { "≥ " } else { "" }, duration(ms)))
}

fn drain(queue: Fields) -> String {
    if queue.number("backlog") == 0.0 {
        NONE.into()
    } else {
        queue.optional("drain-ms").map_or("never".into(), duration)
    }
}

fn kind(queue: Fields) -> String {
    match queue.bytes("type") {
        _ if queue.number("working-list") > 0.0 => "working list".into(),
        b"none" => "empty".into(),
        b"zset" => "sorted set".into(),
        other => name(other),
    }
}

fn badges(queue: Fields) -> Html {
    let badge = |problem| element("mark", [text(name(bytes(problem)).replace('-', " "))]);
    items(queue.get("problems")).iter().map(badge).collect()
}

/// It stands outside the sections, so that an update leaves what is being typed alone.
pub fn filter(words: &[u8], order: &str) -> Html {
    let value = String::from_utf8_lossy(words);
    let input = "input type=search name=filter placeholder=\"Filter by name\" aria-label=\"Filter by name\"";
    let option = |(value, label)| {
        element_with(if value == order { "option selected" } else { "option" }, &[("value", value)], [text(label)])
    };
    element(
        "form id=filter",
        [
            element("h2", [text("Queues")]),
            element_with(input, &[("value", &value)], []),
            element("select name=order aria-label=Order", ORDERS.map(option)),
        ],
    )
}

pub fn list<'a>(queues: impl Iterator<Item = Fields<'a>> + Clone, is_filtered: bool) -> Html {
    let row = |queue: Fields| {
        let figures = [
            count(queue.number("backlog")),
            oldest(queue),
            format!("{} / {}", rate(queue.number("in-per-second")), rate(queue.number("out-per-second"))),
            count(queue.number("waiters")),
            queue.optional("last-pop-ms").map_or(NONE.into(), |ms| duration(ms) + " ago"),
            drain(queue),
        ];
        let title = [link(queue), element("div", [element("small", [text(kind(queue))]), badges(queue)])];
        [title.into_iter().collect(), chart::small(queue)].into_iter().chain(figures.map(text)).collect()
    };
    let headings = ["Queue", "Last hour", "Jobs", "Oldest", "In / out per s", "Idle workers", "Last pop", "Drains in"];
    let if_empty = if is_filtered { "No queue matches." } else { "No key has been used as a queue yet." };
    let more = (queues.clone().count() > ROWS)
        .then(|| note(format!("These are the first {ROWS}. The filter finds the others.")));
    section("queues", "", [table(&headings, queues.take(ROWS).map(row), if_empty)].into_iter().chain(more))
}

pub fn detail(key: &[u8], queue: Option<Fields>) -> Html {
    let back = element("p", [element("a href=\"?\"", [text("← All queues")])]);
    let title = element("h2 class=key", [text(name(key))]);
    let Some(queue) = queue else {
        return section("queue", "", [back, title, note("This key is not known as a queue, or you may not read it.")]);
    };
    let (number, time) = (|field| queue.number(field), |field| optional_duration(queue.optional(field)));
    let about = format!("{}, db {}, shard {}", kind(queue), number("db"), number("shard"));
    let drains = match queue.optional("drain-ms") {
        _ if number("backlog") == 0.0 => String::new(),
        Some(ms) => format!("drains in {}", duration(ms)),
        None => "it is not draining".into(),
    };
    let last_pop =
        queue.optional("last-pop-ms").map_or("no pop yet".into(), |ms| format!("last pop {} ago", duration(ms)));
    let figures = tiles([
        ("Jobs", count(number("backlog")), format!("length {}", count(number("length")))),
        ("Oldest job", oldest(queue), drains),
        ("In a second", rate(number("in-per-second")), format!("{} in all", count(number("jobs-in")))),
        ("Out a second", rate(number("out-per-second")), format!("{} in all", count(number("jobs-out")))),
        ("Idle workers", count(number("waiters")), last_pop),
        (
            "Median wait",
            time("waited-p50-ms"),
            format!("p99 {}, longest {}", time("waited-p99-ms"), time("waited-max-ms")),
        ),
        ("Memory", size(number("bytes")), format!("{} compressed", size(number("compressed-bytes")))),
        ("Spilled to disk", size(number("spilled-bytes")), String::new()),
    ]);
    let parts = [back, title, element("p class=note", [text(about), badges(queue)]), figures, chart::large(queue)];
    section("queue", "", parts.into_iter().chain((queue.bytes("type") == b"stream").then(|| groups(queue))))
}

fn groups(queue: Fields) -> Html {
    let group_row = |group: Fields| {
        let [lag, pending, consumers] = ["lag", "pending", "consumers"].map(|field| count(group.number(field)));
        let seen = if group.number("no-worker-ms") == 0.0 {
            "now".into()
        } else {
            duration(group.number("no-worker-ms")) + " ago"
        };
        [name(group.bytes("name")), lag, optional_duration(group.optional("oldest-ms")), pending, consumers, seen]
            .map(text)
            .into()
    };
    let holder_rows = queue.maps("groups").flat_map(|group| {
        group.maps("holders").map(move |holder| {
            let held = counted(holder.number("pending"), "entry", "entries");
            [name(holder.bytes("name")), name(group.bytes("name")), held, duration(holder.number("idle-ms"))]
                .map(text)
                .into()
        })
    });
    let headings = ["Group", "Lag", "Oldest unread", "Pending", "Consumers", "Last seen"];
    Html::from_iter([
        element("h2", [text("Groups")]),
        table(&headings, queue.maps("groups").map(group_row), "It has no groups."),
        element("h2", [text("Consumers that hold entries")]),
        table(&["Consumer", "Group", "Holds", "Quiet for"], holder_rows, "No consumer holds an entry."),
    ])
}
