//! The live page. All of it is rendered here. Its script only fetches it again, and swaps the sections that have changed.

mod attention;
mod chart;
mod heaviest;
mod html;
mod queues;
mod server;
mod words;

use std::thread;
use std::time::Duration;

use hawker_resp::Frame;

use self::html::{Html, element, note, section, text};
use self::server::Readings;
use super::Response;
use super::client::Client;
use super::fields::Fields;
use super::info::Info;
use super::query::Query;

pub const SCRIPT: &str = include_str!("page.js");

/// Rates are the difference between two INFOs this far apart.
const INTERVAL: Duration = Duration::from_millis(250);
/// One name can stand for a queue in each database.
const NAMESAKES_MAX: usize = 1000;

fn ask_for_queues(client: &mut Client, count: usize, options: &[&[u8]]) -> Result<Frame, Response> {
    client.call(&[&[b"QUEUES", count.to_string().as_bytes()], options].concat())
}

/// A pattern in which only the `wildcards` are special.
fn pattern_of(name: &[u8], wildcards: &[u8]) -> Vec<u8> {
    let is_special = |byte: u8| b"*?[]\\".contains(&byte) && !wildcards.contains(&byte);
    name.iter().flat_map(|&byte| is_special(byte).then_some(b'\\').into_iter().chain([byte])).collect()
}

fn one_queue(client: &mut Client, info: &Info, key: &[u8], db: &[u8]) -> Result<Vec<Html>, Response> {
    let reply = ask_for_queues(client, NAMESAKES_MAX, &[b"MATCH", &pattern_of(key, b""), b"HISTORY"])?;
    let queue = Fields::all_in(&reply).find(|queue| queue.number("db").to_string().as_bytes() == db);
    Ok(vec![attention::render(info, queue.into_iter(), "This queue needs no attention."), queues::detail(key, queue)])
}

fn overview(client: &mut Client, readings: &Readings, query: Query) -> Result<Vec<Html>, Response> {
    let (filter, order) = (query.get("filter").unwrap_or_default(), query.get("order").unwrap_or_default());
    let order = queues::ORDERS.into_iter().find(|(name, _)| name.as_bytes() == order).unwrap_or(queues::ORDERS[0]).0;
    let mut ask = |pattern: &[u8], order: &str| {
        ask_for_queues(client, queues::ROWS + 1, &[b"MATCH", pattern, b"ORDER", order.as_bytes(), b"HISTORY"])
    };
    let urgent = ask(b"*", "attention")?;
    let is_chosen = !filter.is_empty() || order != "attention";
    let chosen = is_chosen.then(|| ask(&[b"*", &pattern_of(&filter, b"*")[..], b"*"].concat(), order)).transpose()?;
    let largest = ask_for_queues(client, heaviest::ROWS / 2, &[b"ORDER", b"bytes"])?;
    let clients = client.call(&[b"CLIENT", b"LIST"]).ok();
    let hot_keys = client.call(&[b"HOTKEYS", b"GET"]).ok();
    let slow_log = client.call(&[b"SLOWLOG", b"GET", heaviest::ROWS.to_string().as_bytes()]).ok();
    Ok(vec![
        attention::render(&readings.now, Fields::all_in(&urgent), "Nothing needs attention."),
        queues::filter(&filter, order),
        queues::list(Fields::all_in(chosen.as_ref().unwrap_or(&urgent)), !filter.is_empty()),
        element("div class=\"columns three\"", [readings.replication(), readings.persistence(), readings.memory()]),
        element(
            "div class=columns",
            [heaviest::clients(clients.as_ref()), heaviest::keys(hot_keys.as_ref(), &largest)],
        ),
        heaviest::slow_commands(slow_log.as_ref(), readings.now.number("server_time_usec") / 1e6),
        readings.latency(),
        readings.shards(),
    ])
}

pub(super) fn render(client: &mut Client, query: Query) -> Result<String, Response> {
    let before = client.info()?;
    thread::sleep(INTERVAL);
    let readings = Readings { before, now: client.info()? };
    let main = match query.get("queue") {
        Some(key) => one_queue(client, &readings.now, &key, &query.get("db").unwrap_or_else(|| b"0".into()))?,
        None => overview(client, &readings, query)?,
    };
    let header = element(
        "header",
        [
            element("h1", [text("Hawker")]),
            section("summary", "", [note(readings.summary())]),
            element("button id=pause type=button hidden", []),
        ],
    );
    let body = element("body", [header, element("p id=failure role=alert hidden", []), element("main", main)]);
    let refresh =
        if query.get("still").is_some() { "" } else { "<noscript><meta http-equiv=refresh content=5></noscript>" };
    Ok(format!(
        "<!doctype html><html lang=en><head><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
         {refresh}<title>Hawker</title><link rel=icon href=\"data:,\"><style>{}</style>\
         <script type=module src=page.js></script></head>{}</html>",
        include_str!("page.css"),
        body.into_string()
    ))
}
