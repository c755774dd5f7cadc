//! The live page. It is rendered here and reloads itself, so it has no script.

use std::thread;
use std::time::Duration;

use hawker_resp::Frame;

use super::Response;
use super::client::Client;
use super::info::{Field, Info};

/// Rates are the difference between two INFOs this far apart.
const INTERVAL: Duration = Duration::from_millis(250);
const ROWS: usize = 10;
const KEY_BYTES_SHOWN: usize = 200;

/// Markup. Text gets in only through [`text`].
#[derive(Default)]
struct Html(String);

fn text(text: impl ToString) -> Html {
    Html(text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;"))
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Html>>(parts: I) -> Html {
        Html(parts.into_iter().map(|part| part.0).collect())
    }
}

/// `tag` may have attributes after its name.
fn element(tag: &'static str, content: impl IntoIterator<Item = Html>) -> Html {
    Html(format!("<{tag}>{}</{}>", Html::from_iter(content).0, tag.split(' ').next().unwrap_or(tag)))
}

fn table(title: &str, note: &str, headings: &[&str], rows: Vec<Vec<Html>>) -> Html {
    let row = |tag, cells: Vec<Html>| element("tr", cells.into_iter().map(|cell| element(tag, [cell])));
    let body = if rows.is_empty() {
        element("p", [text("None.")])
    } else {
        let head = row("th", headings.iter().map(text).collect());
        element("table", [head].into_iter().chain(rows.into_iter().map(|cells| row("td", cells))))
    };
    element("section", [element("h2", [text(title)]), element("p", [text(note)]), body])
}

/// With a comma between thousands.
fn count(number: f64) -> String {
    let digits = format!("{:.0}", number.max(0.0));
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

fn size(bytes: f64) -> String {
    let power = (bytes as u64).checked_ilog(1024).unwrap_or(0).min(4) as usize;
    format!("{:.*} {}", power.min(1), bytes / 1024f64.powi(power as i32), ["B", "KiB", "MiB", "GiB", "TiB"][power])
}

fn duration(us: f64) -> String {
    let units = [(864e8, "d"), (36e8, "h"), (6e7, "min"), (1e6, "s"), (1e3, "ms")];
    let (unit_us, unit) = units.into_iter().find(|(unit_us, _)| us >= *unit_us).unwrap_or((1.0, "µs"));
    format!("{:.1} {unit}", us / unit_us)
}

/// A key's name, with escapes for whatever could not be seen or would disturb its neighbours.
fn key_name(name: &[u8]) -> String {
    let mut shown = String::new();
    for chunk in name[..name.len().min(KEY_BYTES_SHOWN)].utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '"' || c == '\'' { shown.push(c) } else { shown.extend(c.escape_debug()) }
        }
        shown += &chunk.invalid().escape_ascii().to_string();
    }
    if name.len() > KEY_BYTES_SHOWN { shown + "…" } else { shown }
}

/// One row of QUEUES: names and values in turn.
struct Queue<'a>(&'a [Frame]);

impl Queue<'_> {
    fn get(&self, name: &str) -> Option<&Frame> {
        self.0.chunks(2).find(|pair| matches!(&pair[0], Frame::Bulk(it) if it == name.as_bytes()))?.get(1)
    }

    fn number(&self, name: &str) -> f64 {
        if let Some(Frame::Integer(number)) = self.get(name) { *number as f64 } else { 0.0 }
    }

    fn cells(&self) -> Vec<Html> {
        let name = |name| if let Some(Frame::Bulk(bytes)) = self.get(name) { key_name(bytes) } else { String::new() };
        let [db, shard, length, waiters] = ["db", "shard", "length", "waiters"].map(|name| count(self.number(name)));
        let wait = if waiters == "0" { "–".into() } else { duration(self.number("longest-wait-ms") * 1e3) };
        [name("key"), name("type").replace("none", "empty"), db, shard, length, waiters, wait].map(text).into()
    }
}

fn queue_tables(reply: &Frame) -> [Html; 2] {
    fn items(frame: &Frame) -> &[Frame] {
        if let Frame::Array(items) = frame { items } else { &[] }
    }
    let queues: Vec<_> = items(reply).iter().map(|row| Queue(items(row))).collect();
    let most = |field| {
        let mut queues: Vec<_> = queues.iter().filter(|queue| queue.number(field) > 0.0).collect();
        queues.sort_by(|a, b| b.number(field).total_cmp(&a.number(field)));
        queues.into_iter().take(ROWS).map(Queue::cells).collect()
    };
    let headings = ["Key", "Type", "DB", "Shard", "Length", "Waiters", "Longest wait"];
    let found = "Lists, sorted sets and streams. One that grows with no waiters is short of workers. \
                 Among very many keys, a queue may take some reloads to be found.";
    [
        table("Longest queues", found, &headings, most("length")),
        table("Most awaited keys", "Clients are blocked on these until something arrives.", &headings, most("waiters")),
    ]
}

/// The server at two moments.
struct Readings {
    before: Info,
    now: Info,
}

impl Readings {
    fn per_second(&self, growth: f64) -> f64 {
        let elapsed_us = self.now.number("server_time_usec") - self.before.number("server_time_usec");
        growth.max(0.0) * 1e6 / elapsed_us.max(1.0)
    }

    fn rate(&self, name: &str) -> f64 {
        self.per_second(self.now.number(name) - self.before.number(name))
    }

    fn rate_of_part(&self, field: &Field, part: &str) -> f64 {
        self.per_second(field.part(part) - self.before.field(&field.name).map_or(0.0, |field| field.part(part)))
    }

    fn alerts(&self) -> Html {
        let (info, limit_bytes) = (&self.now, self.now.number("maxmemory"));
        let alerts = [
            (info.number("loading") > 0.0, "The data is still being loaded."),
            (info.text("paused_actions") == "write", "CLIENT PAUSE is holding back writes, pops included."),
            (
                limit_bytes > 0.0 && info.number("used_memory") > limit_bytes,
                "Memory is over maxmemory. Unless keys can be evicted, pushes and other writes get -OOM.",
            ),
            (info.number("connected_clients") >= info.number("maxclients"), "The server is at maxclients."),
            (
                info.0.iter().any(|field| field.name.ends_with("_status") && field.value == "err"),
                "Saving to disk has failed.",
            ),
        ];
        alerts.into_iter().filter(|alert| alert.0).map(|alert| element("p class=alert", [text(alert.1)])).collect()
    }

    fn summary(&self) -> Html {
        let info = &self.now;
        let share = |hops: f64, local: f64| {
            if hops + local > 0.0 { format!("{:.0}%", 100.0 * hops / (hops + local)) } else { "–".into() }
        };
        let limit = match info.number("maxmemory") {
            0.0 => "no limit".into(),
            bytes => format!("of {}, {}", size(bytes), info.text("maxmemory_policy")),
        };
        let tiles = [
            (
                "Commands a second",
                count(self.rate("total_commands_processed")),
                format!("{} errors a second", count(self.rate("total_error_replies"))),
            ),
            (
                "Cross-shard work",
                share(self.rate("hops"), self.rate("local_commands")),
                format!("{} overall", share(info.number("hops"), info.number("local_commands"))),
            ),
            (
                "Clients",
                count(info.number("connected_clients")),
                format!("{} blocked", count(info.number("blocked_clients"))),
            ),
            ("Memory", size(info.number("used_memory")), limit),
            (
                "Resident memory",
                size(info.number("used_memory_rss")),
                format!("{} keys evicted", count(info.number("evicted_keys"))),
            ),
        ];
        let tile = |(name, value, note): (&str, String, String)| {
            element("div", [element("dt", [text(name)]), element("dd", [text(value), element("small", [text(note)])])])
        };
        element("dl", tiles.map(tile))
    }

    fn shards(&self) -> Html {
        let row = |(shard, field): (&str, &Field)| {
            let busy = (self.rate_of_part(field, "usec") / 1e6).min(1.0);
            let load = Html(format!("<progress value=\"{busy:.3}\"></progress>{:.0}%", 100.0 * busy));
            let [calls, keys, clients] =
                [self.rate_of_part(field, "calls"), field.part("keys"), field.part("clients")].map(count);
            vec![text(shard), load, text(calls), text(keys), text(size(field.part("memory"))), text(clients)]
        };
        let headings = ["Shard", "Time in commands", "Commands a second", "Keys", "Memory", "Clients"];
        table("Load per shard", "", &headings, self.now.family("Shards", "shard").map(row).collect())
    }

    fn latency(&self) -> Html {
        let mut commands: Vec<_> = self.now.family("Commandstats", "cmdstat_").collect();
        commands.sort_by(|(_, a), (_, b)| b.part("usec").total_cmp(&a.part("usec")));
        let percentiles = |command: &str| {
            self.now.field(&format!("latency_percentiles_usec_{command}")).into_iter().flat_map(Field::parts)
        };
        let names = commands.first().into_iter().flat_map(|(command, _)| percentiles(command)).map(|(name, _)| name);
        let headings: Vec<_> = ["Command", "Calls", "A second"].into_iter().chain(names).collect();
        let row = |&(command, field): &(&str, &Field)| {
            let counts = [command.into(), count(field.part("calls")), count(self.rate_of_part(field, "calls"))];
            counts.into_iter().chain(percentiles(command).map(|(_, us)| duration(us))).map(text).collect()
        };
        let note = "The commands that have taken most time since the counters were reset. Waiting is not counted.";
        table("Latency", note, &headings, commands.iter().take(ROWS).map(row).collect())
    }
}

pub(super) fn render(client: &mut Client, reloads: bool) -> Result<String, Response> {
    let queues = client.call(&[b"QUEUES", ROWS.to_string().as_bytes()])?;
    let before = client.info()?;
    thread::sleep(INTERVAL);
    let readings = Readings { before, now: client.info()? };
    let info = &readings.now;
    let about = format!(
        "{}, port {}, up {}",
        info.text("hawker_version"),
        info.text("tcp_port"),
        duration(info.number("uptime_in_seconds").max(1.0) * 1e6)
    );
    let (refresh, switch) = if reloads {
        ("<meta http-equiv=refresh content=2>", element("a href=\"?still\"", [text("Stop reloading")]))
    } else {
        ("", element("a href=\"?\"", [text("Reload every 2 seconds")]))
    };
    let header = element("header", [element("h1", [text("Hawker")]), element("small", [text(about)]), switch]);
    let [longest, awaited] = queue_tables(&queues);
    let body = element(
        "body",
        [header, readings.alerts(), readings.summary(), longest, awaited, readings.shards(), readings.latency()],
    );
    Ok(format!(
        "<!doctype html><html lang=en><head><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
         {refresh}<title>Hawker</title><style>{}</style></head>{}</html>",
        include_str!("page.css"),
        body.0
    ))
}
