//! The heaviest clients and keys, and the slow commands. Each takes a reply that the user may not be allowed to have.

use hawker_resp::Frame;

use super::super::fields::{Fields, bytes, items, number, readable};
use super::html::{Html, element, note, section, table, text};
use super::queues::link;
use super::words::{NONE, duration, latency, name, size};

pub const ROWS: usize = 8;
const COMMAND_WORDS_SHOWN: usize = 4;
const WORD_BYTES_SHOWN: usize = 48;

fn needs(command: &str) -> Html {
    note(format!("This needs {command}, which the server has not let this user run."))
}

/// By their traffic over their age, and then by their buffers.
pub fn clients(list: Option<&Frame>) -> Html {
    let Some(list) = list else { return section("clients", "Heaviest clients", [needs("CLIENT LIST")]) };
    let list = String::from_utf8_lossy(bytes(list));
    let field = |line: &str, name: &str| {
        line.split(' ').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap_or_default().to_owned()
    };
    let amount = |line: &str, name: &str| field(line, name).parse::<f64>().unwrap_or(0.0);
    let traffic =
        |line: &str| (amount(line, "tot-net-in") + amount(line, "tot-net-out")) / amount(line, "age").max(1.0);
    // The page's own request is the one that is running CLIENT LIST.
    let mut lines: Vec<_> = list.lines().filter(|line| field(line, "cmd") != "client|list").collect();
    lines.sort_by_cached_key(|line| std::cmp::Reverse((traffic(line) + amount(line, "tot-mem")) as u64));
    let row = |line: &&str| {
        let about = name(["name", "lib-name"].map(|name| field(line, name)).join(" ").trim().as_bytes());
        let who = Html::from_iter([text(field(line, "addr")), element("small", [text(format!(" {about}"))])]);
        let figures = [size(traffic(line)) + "/s", size(amount(line, "tot-mem"))];
        [who, text(field(line, "cmd").replace("NULL", NONE))].into_iter().chain(figures.map(text)).collect()
    };
    let headings = ["Client", "Last command", "Mean traffic", "Buffers"];
    section(
        "clients",
        "Heaviest clients",
        [table(&headings, lines.iter().take(ROWS).map(row), "There is no other client.")],
    )
}

pub fn keys(hot_keys: Option<&Frame>, largest: &Frame) -> Html {
    let row =
        |queue: Fields| vec![link(queue), text(size(queue.number("bytes"))), text(size(queue.number("spilled-bytes")))];
    let largest = Fields::all_in(largest).filter(|queue| queue.number("bytes") > 0.0).map(row);
    let largest = table(&["Largest queues", "Memory", "Spilled"], largest, "No queue holds anything.");
    let hot = match hot_keys.map(|reply| Fields::all_in(reply).next()) {
        None => needs("HOTKEYS GET"),
        Some(None) => note("To see the busiest keys here, run HOTKEYS START METRICS 2 CPU NET DURATION 60."),
        Some(Some(session)) => hot_table(session),
    };
    section("keys", "Heaviest keys", [largest, hot])
}

fn hot_table(session: Fields) -> Html {
    let pairs = |field| items(session.get(field)).chunks_exact(2).map(|pair| (bytes(&pair[0]), number(&pair[1])));
    let mut keys: Vec<_> = pairs("by-cpu-time-us").take(ROWS / 2).map(|(key, _)| key).collect();
    for (key, _) in pairs("by-net-bytes").chain(pairs("by-cpu-time-us")) {
        keys.extend((keys.len() < ROWS && !keys.contains(&key)).then_some(key));
    }
    let row = |key: &[u8]| {
        let show = |field, unit: fn(f64) -> String| {
            pairs(field).find(|pair| pair.0 == key).and_then(|pair| pair.1).map_or(NONE.into(), unit)
        };
        [name(key), show("by-cpu-time-us", latency), show("by-net-bytes", size)].map(text).into()
    };
    let state = if session.number("tracking-active") > 0.0 { "so far" } else { "now stopped" };
    let title = format!("Busiest in {}, {state}", duration(session.number("collection-duration-ms")));
    table(&[&title, "Time", "Traffic"], keys.into_iter().map(row), "HOTKEYS has seen no key yet.")
}

pub fn slow_commands(log: Option<&Frame>, now_s: f64) -> Html {
    let row = |entry| {
        let [_, unix_s, us, words, address, client_name, ..] = items(entry) else { return None };
        let shown = items(words).iter().take(COMMAND_WORDS_SHOWN).map(|word| readable(bytes(word), WORD_BYTES_SHOWN));
        let more = (items(words).len() > COMMAND_WORDS_SHOWN).then(|| "…".into());
        let command = shown.chain(more).collect::<Vec<_>>().join(" ");
        let when = format!("{} ago", duration((now_s - number(unix_s)?).max(1.0) * 1e3));
        let client = name([bytes(address), bytes(client_name)].join(&b' ').trim_ascii());
        Some([command, latency(number(us)?), when, client].map(text).into())
    };
    let rows = |log| {
        table(&["Command", "Took", "When", "Client"], items(log).iter().filter_map(row), "The slow log is empty.")
    };
    section("slow", "Slow commands", [log.map_or_else(|| needs("SLOWLOG GET"), rows)])
}
