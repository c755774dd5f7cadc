//! A plain, serial Redis: just the commands of the workloads, and no code in common with the server.

use std::collections::{BTreeMap, VecDeque};

use crate::history::{Answer, Word};

/// A database and a name.
pub type Key = (usize, Word);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Stream,
}

/// Sets are kept in order. A member's score is its own value, or 1 if it came from a set.
#[derive(Clone, Debug, Hash)]
pub struct Value {
    kind: Kind,
    items: VecDeque<Word>,
    unscored: Vec<Word>,
    /// How many entries of a stream its one group has been given.
    group: Option<usize>,
    pub deadline_ms: Option<u64>,
}

impl Value {
    fn new(kind: Kind, items: impl IntoIterator<Item = Word>) -> Value {
        Value { kind, items: items.into_iter().collect(), unscored: Vec::new(), group: None, deadline_ms: None }
    }

    fn order(&mut self) {
        self.items.make_contiguous().sort_by_key(|item| (!self.unscored.contains(item), *item));
    }
}

/// A command is refused.
pub struct Refused;

type Outcome<T = Answer> = Result<T, Refused>;

#[derive(Clone, Debug, Default, Hash)]
pub struct Data {
    pub keys: BTreeMap<Key, Value>,
    pub now_ms: u64,
    /// The keys written since this was last emptied, in order.
    pub written: Vec<Key>,
    /// Whether SWAPDB was among those writes, which readies its keys in no particular order.
    pub has_swapped: bool,
}

/// The keys that a blocking command waits on.
pub fn blocking_keys(command: &[Word]) -> &[Word] {
    match command {
        ["BLPOP" | "BRPOP" | "BZPOPMIN", keys @ .., _]
        | ["BLMPOP", _, _, keys @ .., _, _, _]
        | ["BZMPOP", _, _, keys @ .., _] => keys,
        ["BLMOVE", ..] => &command[1..2],
        ["XREAD", _, _, _, rest @ ..] | ["XREADGROUP", _, _, _, _, _, _, rest @ ..] => &rest[..rest.len() / 2],
        _ => &[],
    }
}

fn count(count: usize) -> Answer {
    Answer::Integer(count as i64)
}

fn ok() -> Answer {
    Answer::text("OK")
}

impl Data {
    fn get(&self, key: Key, kind: Kind) -> Outcome<Option<&Value>> {
        self.keys.get(&key).map(|value| if value.kind == kind { Ok(value) } else { Err(Refused) }).transpose()
    }

    fn items(&self, key: Key, kind: Kind) -> Outcome<Vec<Word>> {
        Ok(self.get(key, kind)?.iter().flat_map(|value| value.items.iter().copied()).collect())
    }

    fn put(&mut self, key: Key, value: Option<Value>) -> bool {
        let value = value.filter(|value| value.kind == Kind::Stream || !value.items.is_empty());
        let is_write = self.keys.remove(&key).is_some() || value.is_some();
        self.keys.extend(value.map(|value| (key, value)));
        self.written.extend(is_write.then_some(key));
        is_write
    }

    fn edit<R>(&mut self, key: Key, kind: Kind, edit: impl FnOnce(&mut Value) -> R) -> Outcome<R> {
        let mut value = self.get(key, kind)?.cloned().unwrap_or(Value::new(kind, []));
        let result = edit(&mut value);
        self.put(key, Some(value));
        Ok(result)
    }

    fn push(&mut self, key: Key, end: &str, item: Word) -> Outcome<usize> {
        self.edit(key, Kind::List, |list| {
            if end.starts_with('L') {
                list.items.push_front(item)
            } else {
                list.items.push_back(item)
            }
            list.items.len()
        })
    }

    fn pop(&mut self, key: Key, end: &str) -> Outcome<Option<Word>> {
        self.edit(
            key,
            Kind::List,
            |list| if end.starts_with('L') { list.items.pop_front() } else { list.items.pop_back() },
        )
    }

    /// Moves the clock on, and removes what has expired by then.
    pub fn advance(&mut self, now_ms: u64) {
        self.now_ms = self.now_ms.max(now_ms);
        let expired = self
            .keys
            .iter()
            .filter(|(_, value)| value.deadline_ms.is_some_and(|deadline_ms| deadline_ms < self.now_ms));
        expired.map(|(&key, _)| key).collect::<Vec<_>>().into_iter().for_each(|key| _ = self.put(key, None));
    }

    /// How far a reader that starts now has seen this stream.
    pub fn stream_len(&self, key: Key) -> usize {
        self.items(key, Kind::Stream).map_or(0, |entries| entries.len())
    }

    /// Whether this key ends the wait of a blocked command.
    pub fn is_ready(&self, command: &[Word], key: Key, seen: usize) -> bool {
        let kind = self.keys.get(&key).map(|value| value.kind);
        match command[0] {
            "XREAD" => self.stream_len(key) > seen,
            "XREADGROUP" => {
                self.keys.get(&key).and_then(|stream| stream.group).is_none_or(|given| given < self.stream_len(key))
            }
            "BZPOPMIN" | "BZMPOP" => kind == Some(Kind::SortedSet),
            _ => kind == Some(Kind::List),
        }
    }

    /// Gives a blocking command what one ready key has for it.
    pub fn serve(&mut self, command: &[Word], key: Key, seen: usize) -> Answer {
        self.take(command, key, seen).unwrap_or(Answer::Error)
    }

    fn take(&mut self, command: &[Word], key: Key, seen: usize) -> Outcome {
        let named = |rest: Vec<Answer>| Answer::Array([vec![Answer::text(key.1)], rest].concat());
        let entries = |items: Vec<Word>, seen: usize| {
            let entry = |(index, item): (usize, &Word)| {
                Answer::Array(vec![Answer::Text(format!("0-{}", index + 1)), Answer::texts(&["job", item])])
            };
            Answer::Array(vec![named(vec![Answer::Array(items.iter().enumerate().skip(seen).map(entry).collect())])])
        };
        Ok(match *command {
            [name @ ("BLPOP" | "BRPOP"), ..] => {
                named(self.pop(key, &name[1..])?.iter().map(|item| Answer::text(item)).collect())
            }
            ["BLMPOP", .., end, _, _] => {
                named(vec![Answer::texts([self.pop(key, end)?, self.pop(key, end)?].iter().flatten())])
            }
            ["LMOVE" | "BLMOVE", _, target, from, to, ..] => {
                self.get((key.0, target), Kind::List)?;
                // A list that is turned over keeps its deadline, even if it has one element.
                let deadline_ms = self.keys[&key].deadline_ms.filter(|_| target == key.1);
                let item = self.pop(key, from)?.expect("the key is ready");
                self.push((key.0, target), to, item)?;
                if deadline_ms.is_some() {
                    self.edit(key, Kind::List, |list| list.deadline_ms = deadline_ms)?;
                }
                Answer::text(item)
            }
            [name @ ("BZPOPMIN" | "BZMPOP"), ..] => {
                let pair = self.edit(key, Kind::SortedSet, |set| {
                    let member = set.items.pop_front().expect("the key is ready");
                    let score = if set.unscored.contains(&member) { "1" } else { member };
                    set.unscored.retain(|&other| other != member);
                    Answer::texts(&[member, score])
                })?;
                named(if name == "BZMPOP" { vec![Answer::Array(vec![pair])] } else { pair.members().to_vec() })
            }
            ["XREAD", ..] => entries(self.items(key, Kind::Stream)?, seen),
            ["XREADGROUP", ..] => {
                let items = self.items(key, Kind::Stream)?;
                let given = self.keys.get_mut(&key).and_then(|stream| stream.group.as_mut()).ok_or(Refused)?;
                let seen = std::mem::replace(given, items.len());
                entries(items, seen)
            }
            _ => panic!("{command:?} does not take from a key"),
        })
    }

    /// Runs a command. `None` is a reply that the model has no opinion on. A command that would block gives nil.
    pub fn run(&mut self, db: usize, command: &[Word]) -> Option<Answer> {
        let is_unchecked =
            matches!(command[0], "SELECT" | "CONFIG" | "HELLO" | "CLIENT" | "PUBLISH" | "SUBSCRIBE" | "PSUBSCRIBE");
        (!is_unchecked).then(|| self.try_run(db, command).unwrap_or(Answer::Error))
    }

    fn try_run(&mut self, db: usize, command: &[Word]) -> Outcome {
        let key = (db, command.get(if command[0] == "XGROUP" { 2 } else { 1 }).copied().unwrap_or_default());
        let string = |data: &Data, name: Word| {
            Ok(data.items((db, name), Kind::String)?.first().map_or(Answer::Nil, |text| Answer::text(text)))
        };
        let in_db = |data: &Data| data.keys.keys().filter(|key| key.0 == db).map(|key| key.1).collect::<Vec<_>>();
        Ok(match *command {
            [name @ ("LPUSH" | "RPUSH"), _, ref items @ ..] => {
                count(items.iter().try_fold(0, |_, item| self.push(key, name, item))?)
            }
            [name @ ("LPOP" | "RPOP"), _] => self.pop(key, name)?.map_or(Answer::Nil, Answer::text),
            ["LRANGE", ..] => Answer::texts(&self.items(key, Kind::List)?),
            ["ZRANGE", ..] => Answer::texts(&self.items(key, Kind::SortedSet)?),
            ["SMEMBERS", _] => Answer::texts(&self.items(key, Kind::Set)?),
            ["XLEN", _] => count(self.items(key, Kind::Stream)?.len()),
            ["LMOVE", ..] if self.get(key, Kind::List)?.is_some() => self.take(command, key, 0)?,
            ["LMOVE", ..] => Answer::Nil,
            ["XREAD", ..] => blocking_keys(command)
                .iter()
                .try_for_each(|&name| self.get((db, name), Kind::Stream).map(drop))
                .map(|()| Answer::Nil)?,
            ["XREADGROUP", ..] => {
                let keys = blocking_keys(command).iter().map(|&name| (db, name));
                keys.clone().try_for_each(|key| {
                    self.get(key, Kind::Stream)?.and_then(|stream| stream.group).map(drop).ok_or(Refused)
                })?;
                let ready: Vec<Key> = keys.filter(|&key| self.is_ready(command, key, 0)).collect();
                let streams: Vec<_> =
                    ready.into_iter().map(|key| self.serve(command, key, 0).members()[0].clone()).collect();
                if streams.is_empty() { Answer::Nil } else { Answer::Array(streams) }
            }
            [name, ..] if name.starts_with('B') => {
                match blocking_keys(command).iter().map(|&name| (db, name)).find(|key| self.keys.contains_key(key)) {
                    Some(key) if self.is_ready(command, key, 0) => self.take(command, key, 0)?,
                    Some(_) => return Err(Refused),
                    None => Answer::Nil,
                }
            }
            ["SORT", _, _, _, ref store @ ..] => {
                let mut items = self.items(key, Kind::List)?;
                items.sort_unstable();
                let [_, target] = store else { return Ok(Answer::texts(&items)) };
                self.put((db, target), Some(Value::new(Kind::List, items.clone())));
                count(items.len())
            }
            ["GET", name] => string(self, name)?,
            ["MGET", ref names @ ..] => {
                Answer::Array(names.iter().map(|name| string(self, name).unwrap_or(Answer::Nil)).collect())
            }
            ["SET" | "MSET", ref pairs @ ..] => {
                pairs.chunks(2).for_each(|pair| _ = self.put((db, pair[0]), Some(Value::new(Kind::String, [pair[1]]))));
                ok()
            }
            ["DEL", ref names @ ..] => count(names.iter().filter(|&&name| self.put((db, name), None)).count()),
            ["EXISTS", ref names @ ..] => {
                count(names.iter().filter(|&&name| self.keys.contains_key(&(db, name))).count())
            }
            ["KEYS", _] => Answer::texts(&in_db(self)),
            ["DBSIZE"] => count(in_db(self).len()),
            ["RENAME", source, target] => {
                let value = self.keys.get(&key).cloned().ok_or(Refused)?;
                if source != target {
                    self.put(key, None);
                    self.put((db, target), Some(value));
                }
                ok()
            }
            ["COPY", source, target] if source == target => return Err(Refused),
            [name @ ("COPY" | "MOVE"), _, to] => {
                let target = if name == "COPY" { (db, to) } else { (1 - db, key.1) };
                let value = self.keys.get(&key).cloned().filter(|_| !self.keys.contains_key(&target));
                let is_done = value.is_some() && self.put(target, value);
                count((is_done && (name == "COPY" || self.put(key, None))).into())
            }
            ["PEXPIREAT", _, deadline_ms] => {
                let (deadline_ms, now_ms) = (deadline_ms.parse().ok(), Some(self.now_ms));
                let value = self
                    .keys
                    .get(&key)
                    .filter(|_| deadline_ms > now_ms)
                    .map(|value| Value { deadline_ms, ..value.clone() });
                count(self.put(key, value).into())
            }
            [name @ ("FLUSHALL" | "FLUSHDB")] => {
                let keys: Vec<Key> =
                    self.keys.keys().copied().filter(|key| name == "FLUSHALL" || key.0 == db).collect();
                keys.into_iter().for_each(|key| _ = self.put(key, None));
                ok()
            }
            ["SWAPDB", ..] => {
                self.keys = std::mem::take(&mut self.keys)
                    .into_iter()
                    .map(|((db, name), value)| ((1 - db, name), value))
                    .collect();
                self.written.extend(self.keys.keys().flat_map(|&(_, name)| [(0, name), (1, name)]));
                self.has_swapped = true;
                ok()
            }
            [name @ ("ZADD" | "SADD"), _, member, ..] => {
                self.add(key, if name == "ZADD" { Kind::SortedSet } else { Kind::Set }, member)?
            }
            ["SMOVE", source, target, member] => {
                let Some(set) = self.get(key, Kind::Set)? else { return Ok(count(0)) };
                let is_member = set.items.contains(&member);
                let is_there = self.items((db, target), Kind::Set)?.contains(&member);
                if is_member && source != target {
                    self.edit(key, Kind::Set, |set| set.items.retain(|&other| other != member))?;
                    if !is_there {
                        self.add((db, target), Kind::Set, member)?;
                    }
                }
                count(is_member.into())
            }
            ["SUNIONSTORE", _, ref names @ ..] => self.store_union(key, Kind::Set, names)?,
            ["ZUNIONSTORE", _, _, ref names @ .., _, _] => self.store_union(key, Kind::SortedSet, names)?,
            ["XADD", .., item] => self.edit(key, Kind::Stream, |stream| {
                stream.items.push_back(item);
                Answer::Text(format!("0-{}", stream.items.len()))
            })?,
            ["XGROUP", ..] if self.get(key, Kind::Stream)?.is_some_and(|stream| stream.group.is_some()) => {
                return Err(Refused);
            }
            ["XGROUP", ..] => {
                match self.keys.get_mut(&key) {
                    // That readies no waiter, so it does not count in the order of writes.
                    Some(stream) => stream.group = Some(0),
                    None => self.edit(key, Kind::Stream, |stream| stream.group = Some(0))?,
                }
                ok()
            }
            _ => panic!("the model lacks {command:?}"),
        })
    }

    fn add(&mut self, key: Key, kind: Kind, member: Word) -> Outcome {
        self.edit(key, kind, |set| {
            set.items.push_back(member);
            set.order();
            count(1)
        })
    }

    fn store_union(&mut self, target: Key, kind: Kind, names: &[Word]) -> Outcome {
        let (mut union, mut scored) = (Value::new(kind, []), Vec::new());
        for source in names.iter().filter_map(|&name| self.keys.get(&(target.0, name))) {
            if source.kind != Kind::Set && source.kind != kind {
                return Err(Refused);
            }
            for &member in &source.items {
                if !union.items.contains(&member) {
                    union.items.push_back(member);
                }
                scored.extend((source.kind == kind && !source.unscored.contains(&member)).then_some(member));
            }
        }
        union.unscored = union.items.iter().copied().filter(|member| !scored.contains(member)).collect();
        union.order();
        let len = union.items.len();
        self.put(target, Some(union));
        Ok(count(len))
    }
}
