//! What a key holds, in a few numbers that are the same on Redis, Valkey and Hawker.
//!
//! A large value is read a page at a time, so that no server is held up. If it changes meanwhile, its fingerprint is
//! that of no real state, and the caller reads it again.

use std::collections::{BTreeMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result};
use redis::{Cmd, Value, cmd};

use crate::document;
use crate::report::quoted;
use crate::server::{Key, Server, parse};

const PAGE_LEN: usize = 500;
const PAGE_BYTES: usize = 256 << 10;

type Bytes = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    /// `none` if the key does not exist.
    pub type_name: String,
    pub deadline_ms: i64,
    /// `None` if the key was replaced while it was read.
    pub value: Option<u64>,
}

/// One request for a part of a value.
enum Page {
    String {
        offset: usize,
    },
    List {
        start: usize,
    },
    SortedSet {
        start: usize,
    },
    Set {
        cursor: u64,
    },
    Hash {
        cursor: u64,
    },
    FieldDeadlines(Vec<Bytes>),
    Entries {
        from: String,
    },
    LastId,
    Groups,
    Pending {
        group: Bytes,
        from: String,
    },
    Array {
        start: u64,
    },
    Cursor,
    Document,
    Filter {
        cursor: i64,
    },
    /// Of a type that Hawker does not have.
    Dump,
}

/// The hashes of a value's parts, in no order. A scan may bring a part twice.
#[derive(Default)]
struct Parts(HashSet<u64>);

impl Parts {
    fn add(&mut self, part: impl Hash) {
        let mut hasher = DefaultHasher::new();
        part.hash(&mut hasher);
        self.0.insert(hasher.finish());
    }
}

impl Page {
    fn first(type_name: &str) -> Vec<Page> {
        match type_name {
            "none" => Vec::new(),
            "string" => vec![Page::String { offset: 0 }],
            "list" => vec![Page::List { start: 0 }],
            "zset" => vec![Page::SortedSet { start: 0 }],
            "set" => vec![Page::Set { cursor: 0 }],
            "hash" => vec![Page::Hash { cursor: 0 }],
            "stream" => vec![Page::Entries { from: "-".into() }, Page::LastId, Page::Groups],
            "array" => vec![Page::Array { start: 0 }, Page::Cursor],
            "ReJSON-RL" => vec![Page::Document],
            "MBbloom--" => vec![Page::Filter { cursor: 0 }],
            _ => vec![Page::Dump],
        }
    }

    fn request(&self, key: &[u8]) -> Cmd {
        let on_key = |name| cmd(name).arg(key).clone();
        match self {
            Page::String { offset } => on_key("GETRANGE").arg(offset).arg(offset + PAGE_BYTES - 1).clone(),
            Page::List { start } => on_key("LRANGE").arg(start).arg(start + PAGE_LEN - 1).clone(),
            Page::SortedSet { start } => {
                on_key("ZRANGE").arg(start).arg(start + PAGE_LEN - 1).arg("WITHSCORES").clone()
            }
            Page::Set { cursor } => on_key("SSCAN").arg(cursor).arg("COUNT").arg(PAGE_LEN).clone(),
            Page::Hash { cursor } => on_key("HSCAN").arg(cursor).arg("COUNT").arg(PAGE_LEN).clone(),
            Page::FieldDeadlines(fields) => on_key("HPEXPIRETIME").arg("FIELDS").arg(fields.len()).arg(fields).clone(),
            Page::Entries { from } => on_key("XRANGE").arg(from).arg("+").arg("COUNT").arg(PAGE_LEN).clone(),
            Page::LastId => cmd("XINFO").arg("STREAM").arg(key).clone(),
            Page::Groups => cmd("XINFO").arg("GROUPS").arg(key).clone(),
            Page::Pending { group, from } => on_key("XPENDING").arg(group).arg(from).arg("+").arg(PAGE_LEN).clone(),
            Page::Array { start } => on_key("ARSCAN").arg(start).arg(u64::MAX - 1).arg("LIMIT").arg(PAGE_LEN).clone(),
            Page::Cursor => on_key("ARNEXT"),
            Page::Document => on_key("JSON.GET"),
            Page::Filter { cursor } => on_key("BF.SCANDUMP").arg(cursor).clone(),
            Page::Dump => on_key("DUMP"),
        }
    }

    /// Adds the reply's parts, and gives the pages that follow from it.
    fn absorb(self, reply: Value, parts: &mut Parts) -> Result<Vec<Page>> {
        let field =
            |record: &BTreeMap<String, Value>, name| parse::<Bytes>(record.get(name).cloned().unwrap_or(Value::Nil));
        let mut next = Vec::new();
        match self {
            Page::String { offset } => {
                let bytes: Bytes = parse(reply)?;
                next.extend((bytes.len() == PAGE_BYTES).then_some(Page::String { offset: offset + PAGE_BYTES }));
                parts.add((offset, bytes));
            }
            Page::List { start } => {
                let elements: Vec<Bytes> = parse(reply)?;
                next.extend((elements.len() == PAGE_LEN).then_some(Page::List { start: start + PAGE_LEN }));
                parts.add((start, elements));
            }
            Page::SortedSet { start } => {
                let members: Vec<(Bytes, f64)> = parse(reply)?;
                next.extend((members.len() == PAGE_LEN).then_some(Page::SortedSet { start: start + PAGE_LEN }));
                // Whether a zero keeps its sign depends on the encoding.
                parts.add((
                    start,
                    members.iter().map(|(member, score)| (member, (score + 0.0).to_bits())).collect::<Vec<_>>(),
                ));
            }
            Page::Set { .. } => {
                let (cursor, members): (u64, Vec<Bytes>) = parse(reply)?;
                next.extend((cursor != 0).then_some(Page::Set { cursor }));
                members.iter().for_each(|member| parts.add(member));
            }
            Page::Hash { .. } => {
                let (cursor, pairs): (u64, Vec<(Bytes, Bytes)>) = parse(reply)?;
                next.extend((cursor != 0).then_some(Page::Hash { cursor }));
                pairs.iter().for_each(|pair| parts.add(pair));
                let fields: Vec<_> = pairs.into_iter().map(|(field, _)| field).collect();
                next.extend((!fields.is_empty()).then_some(Page::FieldDeadlines(fields)));
            }
            // Before Redis 7.4 and Valkey 9 no field has one.
            Page::FieldDeadlines(_) if is_error_about(&reply, &["unknown command"]) => {}
            Page::FieldDeadlines(fields) => {
                let deadlines = parse::<Vec<i64>>(reply)?.into_iter().zip(fields);
                deadlines
                    .filter(|&(deadline_ms, _)| deadline_ms != -1)
                    .for_each(|limited| parts.add(("deadline", limited)));
            }
            Page::Entries { .. } => {
                let entries = records::<(String, Vec<Bytes>)>(reply)?;
                next.extend(entries.get(PAGE_LEN - 1).map(|(id, _)| Page::Entries { from: format!("({id}") }));
                parts.add(entries);
            }
            Page::LastId => parts.add(field(&parse(reply)?, "last-generated-id")?),
            Page::Groups => {
                for record in records(reply)? {
                    let group = field(&record, "name")?;
                    parts.add(("group", &group, field(&record, "last-delivered-id")?));
                    next.push(Page::Pending { group, from: "-".into() });
                }
            }
            Page::Pending { group, .. } => {
                let pending = records::<(String, Bytes, i64, i64)>(reply)?;
                pending.iter().for_each(|(id, consumer, _idle_ms, _deliveries)| parts.add((&group, id, consumer)));
                next.extend(pending.get(PAGE_LEN - 1).map(|(id, ..)| Page::Pending { group, from: format!("({id}") }));
            }
            Page::Array { .. } => {
                let elements = records::<(u64, Bytes)>(reply)?;
                let start = elements.get(PAGE_LEN - 1).map(|(index, _)| index + 1);
                next.extend(start.filter(|&start| start < u64::MAX).map(|start| Page::Array { start }));
                parts.add(elements);
            }
            Page::Cursor => parts.add(parse::<Option<u64>>(reply)?),
            Page::Document => {
                let text: Option<Bytes> = parse(reply)?;
                parts.add(
                    text.map(|text| serde_json::from_slice(&text).map(|json| document::hash(&json)).map_err(|_| text)),
                );
            }
            Page::Filter { .. } => {
                let (cursor, chunk): (i64, Bytes) = parse(reply)?;
                next.extend((cursor != 0).then_some(Page::Filter { cursor }));
                // The header has an expansion even for a filter that does not scale, and that may differ.
                let (start, end) = chunk.split_at_checked(16).filter(|_| cursor == 1).unwrap_or((&chunk, &[]));
                parts.add((cursor, start, end.get(4..)));
            }
            Page::Dump => parts.add(parse::<Bytes>(reply)?),
        }
        Ok(next)
    }
}

/// An array of arrays.
fn records<T: redis::FromRedisValue>(reply: Value) -> Result<Vec<T>> {
    parse::<Vec<Value>>(reply)?.into_iter().map(parse).collect()
}

fn is_error_about(reply: &Value, words: &[&str]) -> bool {
    let Value::ServerError(error) = reply else { return false };
    let text = format!("{} {}", error.code(), error.details().unwrap_or_default());
    words.iter().any(|word| text.contains(word))
}

/// The fingerprints of some keys of the selected database. Their pages are asked for together.
pub fn read(server: &mut Server, keys: &[Key]) -> Result<Vec<Fingerprint>> {
    let (types, deadlines) = (server.types(keys)?, server.ask_about::<i64>("PEXPIRETIME", keys)?);
    let mut values: Vec<_> = keys.iter().map(|_| Some(Parts::default())).collect();
    let pages_of = |index: usize, pages: Vec<Page>| pages.into_iter().map(move |page| (index, page));
    let mut pages: Vec<_> =
        types.iter().enumerate().flat_map(|(index, name)| pages_of(index, Page::first(name))).collect();
    while !pages.is_empty() {
        let requests: Vec<_> = pages.iter().map(|(index, page)| page.request(&keys[*index])).collect();
        for ((index, page), reply) in std::mem::take(&mut pages).into_iter().zip(server.ask_each(&requests)?) {
            if is_error_about(&reply, &["WRONGTYPE", "NOGROUP", "no such key", "wrong Redis type", "not found"]) {
                values[index] = None;
            } else if let Some(parts) = &mut values[index] {
                let next = page.absorb(reply, parts);
                pages.extend(pages_of(
                    index,
                    next.with_context(|| format!("cannot read {} on {}", quoted(&keys[index]), server.name))?,
                ));
            }
        }
    }
    let fingerprint = |((type_name, deadline_ms), parts): ((String, i64), Option<Parts>)| Fingerprint {
        type_name,
        deadline_ms,
        value: parts.map(|parts| parts.0.into_iter().fold(0, u64::wrapping_add)),
    };
    Ok(types.into_iter().zip(deadlines).zip(values).map(fingerprint).collect())
}
