//! All that a server holds, in a form that is the same for Hawker and for Redis.

use std::collections::BTreeMap;

use crate::{Client, Frame, render};

/// Fields of XINFO that tell of internals, that Redis 7.0 lacks, or that no file format keeps.
const STREAM_INTERNALS: [&str; 4] = ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time"];

/// Each key's deadline and value, by database and name, and the function libraries.
#[derive(Debug, PartialEq, Eq)]
pub struct Contents(BTreeMap<(usize, String), String>);

fn items(reply: Frame) -> Vec<Frame> {
    let Frame::Array(items) = reply else { panic!("an array was expected, not {reply:?}") };
    items
}

fn without_internals(reply: Frame) -> Frame {
    let Frame::Array(items) = reply else { return reply };
    let (mut items, mut kept) = (items.into_iter().peekable(), Vec::new());
    while let Some(item) = items.next() {
        let name = if let Frame::Bulk(name) = &item { str::from_utf8(name).unwrap_or_default() } else { "" };
        if STREAM_INTERNALS.contains(&name)
            || items.peek().is_some_and(|value| Contents::is_unused_field_of_redis_8(name, value))
        {
            items.next();
        } else {
            kept.push(without_internals(item));
        }
    }
    Frame::Array(kept)
}

impl Contents {
    /// The client must speak RESP2. It is left in database 0.
    pub fn of(client: &mut Client) -> Contents {
        let mut all = BTreeMap::new();
        for db in (0..16).rev() {
            if client.run(&format!("SELECT {db}")) != "+OK" {
                continue;
            }
            for key in items(client.call(&["KEYS", "*"])) {
                let Frame::Bulk(name) = &key else { panic!("a key is a string") };
                all.insert((db, render(&key)), describe(client, name));
            }
        }
        let libraries = items(client.call(&["FUNCTION", "LIST", "WITHCODE"])).into_iter().map(items);
        all.extend(libraries.map(|library| ((usize::MAX, render(&library[1])), render(&library[library.len() - 1]))));
        Contents(all)
    }

    /// Whether this is a field of XINFO that only Redis 8 and Hawker have, with the value that it has until it is used.
    pub fn is_unused_field_of_redis_8(field: &str, value: &Frame) -> bool {
        let unused = [("idmp-", 100), ("pids-", 0), ("iids-", 0), ("nacked-", 0)];
        unused.iter().any(|&(start, unused)| field.starts_with(start) && *value == Frame::Integer(unused))
    }

    /// Leaves out the lag of groups, which Valkey works out from the other fields in another way than Redis and Hawker.
    pub fn forget_lags(&mut self) {
        for value in self.0.values_mut() {
            let figure = |c: char| c.is_ascii_digit() || "-nil".contains(c);
            *value = value.split(r#" "lag" "#).map(|rest| rest.trim_start_matches(figure)).collect();
        }
    }

    pub fn key_count(&self) -> usize {
        self.0.len()
    }

    #[track_caller]
    pub fn assert_same(&self, other: &Contents, what: &str) {
        if let Some(key) = self.0.keys().chain(other.0.keys()).find(|key| self.0.get(key) != other.0.get(key)) {
            let [expected, found] = [self, other].map(|all| all.0.get(key).map_or("nothing", String::as_str));
            panic!("{what}: {key:?} should be\n{expected:.2000}\nbut is\n{found:.2000}");
        }
    }
}

fn describe(client: &mut Client, key: &[u8]) -> String {
    let mut ask = |command: &str| {
        client.call(&command.split(' ').map(|word| if word == "_" { key } else { word.as_bytes() }).collect::<Vec<_>>())
    };
    let sorted = |reply, group| {
        let mut groups: Vec<String> =
            items(reply).chunks(group).map(|items| items.iter().map(render).collect()).collect();
        groups.sort_unstable();
        groups.join(" ")
    };
    let value = match render(&ask("TYPE _")).as_str() {
        "+string" => format!("{:?}", ask("GET _")),
        "+list" => render(&ask("LRANGE _ 0 -1")),
        "+set" => sorted(ask("SMEMBERS _"), 1),
        "+hash" => sorted(ask("HGETALL _"), 2) + &field_deadlines(client, key),
        // The two servers spell scores differently.
        "+zset" => {
            let score =
                |text: &Frame| render(text).trim_matches('"').parse::<f64>().expect("a score is a number") + 0.0;
            items(ask("ZRANGE _ 0 -1 WITHSCORES"))
                .chunks(2)
                .map(|pair| format!("{} {} ", render(&pair[0]), score(&pair[1])))
                .collect()
        }
        "+array" => render(&ask("ARSCAN _ 0 18446744073709551614")) + &render(&ask("ARNEXT _")),
        "+ReJSON-RL" => render(&ask("JSON.GET _")),
        "+MBbloom--" => format!("{} {:?}", render(&ask("BF.DEBUG _")), ask("BF.SCANDUMP _ 1")),
        _ => render(&without_internals(ask("XINFO STREAM _ FULL COUNT 0"))),
    };
    format!("until {}: {value}", render(&client.call(&[b"PEXPIRETIME", key])))
}

/// Those fields of a hash that have a deadline, which in Redis 7.0 none has.
fn field_deadlines(client: &mut Client, key: &[u8]) -> String {
    let name = |field| if let Frame::Bulk(name) = field { name } else { panic!("a field is a string") };
    let mut fields: Vec<Vec<u8>> = items(client.call(&[b"HKEYS", key])).into_iter().map(name).collect();
    fields.sort_unstable();
    let head = [b"HPEXPIRETIME".into(), key.into(), b"FIELDS".into(), fields.len().to_string().into_bytes()];
    let Frame::Array(deadlines) = client.call(&[&head[..], &fields].concat()) else { return String::new() };
    let limited = fields.iter().zip(deadlines).filter(|(_, deadline)| *deadline != Frame::Integer(-1));
    limited.map(|(field, deadline)| format!(", {} until {}", field.escape_ascii(), render(&deadline))).collect()
}
