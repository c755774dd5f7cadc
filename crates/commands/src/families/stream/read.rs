//! XREAD and XREADGROUP, with or without waiting.

use hawker_collections::stream::{Group, Log, Stream, StreamId};

use super::{
    Touched, change_deliveries, ids, key_and_group, limit, open_with_group, see_consumer, write_entries, write_entry,
};
use crate::prelude::*;
use crate::{Begin, Find, KeyPosition, KeyPositions, keyword, number};

const KEY_FLAGS: KeyFlags = KeyFlags::READS;

pub const fn key_spec(from: usize) -> KeySpec {
    let find = Find::Range { last: -1, step: 1, limit: 2 };
    KeySpec { begin: Begin::Keyword { keyword: "STREAMS", from }, find, flags: KEY_FLAGS }
}

/// Steps over the options, since a group or a consumer may be named `streams`.
pub fn find_keys(args: Args, positions: &mut KeyPositions) {
    let mut first = 1;
    while let Some(word) = args.get(first) {
        let Ok(len) = keyword(word, &[("group", 3), ("count", 2), ("block", 2), ("noack", 1)]) else { break };
        first += len;
    }
    if args.get(first).is_some_and(|word| is(word, "streams")) && (args.len() - first) % 2 == 1 {
        let keys = first + 1..=first + (args.len() - first) / 2;
        positions.extend(keys.map(|index| KeyPosition { index, flags: KEY_FLAGS }));
    }
}

#[derive(Debug)]
struct Reader {
    group: Box<[u8]>,
    consumer: Box<[u8]>,
}

#[derive(Debug)]
struct Read {
    /// Each key, and the id after which to read it. For a group, the highest id stands for `>`.
    sources: Vec<(Box<[u8]>, StreamId)>,
    count: usize,
    reader: Option<Reader>,
    needs_ack: bool,
}

pub fn xread<const IN_GROUP: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut read = Read { sources: Vec::new(), count: usize::MAX, reader: None, needs_ack: true };
    let (mut wait, mut words) = (None, Words::from(args, 1));
    let only_in_group = |option| if IN_GROUP { Ok(()) } else { Err(CommandError::OnlyInXreadgroup(option)) };
    while !words.accept("streams") {
        let word = words.value()?;
        if is(word, "block") {
            wait = Some(number::timeout_from_ms(words.value()?, db.now_ms())?);
        } else if is(word, "count") {
            read.count = limit(words.integer()?);
        } else if is(word, "group") {
            read.reader = Some(Reader { group: words.value()?.into(), consumer: words.value()?.into() });
            only_in_group("GROUP")?;
        } else if is(word, "noack") {
            read.needs_ack = false;
            only_in_group("NOACK")?;
        } else {
            return Err(CommandError::Syntax);
        }
    }
    let rest = words.rest();
    if rest.is_empty() {
        return Err(CommandError::Syntax);
    } else if rest.len() % 2 == 1 {
        return Err(if IN_GROUP { CommandError::UnbalancedXreadgroup } else { CommandError::UnbalancedXread });
    } else if IN_GROUP && read.reader.is_none() {
        return Err(CommandError::MissingGroup);
    }

    let keys = rest.slice(..rest.len() / 2);
    for (key, id) in keys.iter().zip(rest.slice(keys.len()..)) {
        let stream = db.read::<Stream>(key)?;
        if let Some(reader) = &read.reader {
            stream.and_then(|stream| stream.group(&reader.group)).ok_or_else(|| reader.no_group(key))?;
        }
        read.sources.push((key.into(), read_after(id, stream, IN_GROUP)?));
    }
    if !read.answer(db, |_| true, reply)? {
        match wait {
            Some(timeout_ms) if db.can_block() => db.block(keys, timeout_ms, read),
            _ => reply.null_array(),
        }
    }
    Ok(())
}

fn read_after(id: &[u8], stream: Option<&Stream>, in_group: bool) -> CommandResult<StreamId> {
    let last_id = stream.map_or(StreamId::MIN, |stream| stream.log.last_id);
    match (id, in_group) {
        (b">", true) => Ok(StreamId::MAX),
        (b">", false) => Err(CommandError::NewEntriesNeedGroup),
        (b"$", true) => Err(CommandError::LastIdInGroup),
        (b"$", false) => Ok(last_id),
        (b"+", false) => Ok(stream.and_then(|stream| stream.log.last()?.id.predecessor()).unwrap_or(last_id)),
        _ => ids::parse(id),
    }
}

/// Where to start reading, if there is an entry after `id`.
fn start_after(log: &Log, id: StreamId) -> Option<StreamId> {
    id.successor().filter(|&start| log.last().is_some_and(|last| last.id >= start))
}

impl Reader {
    fn no_group(&self, key: &[u8]) -> CommandError {
        CommandError::NoGroupToRead(key_and_group(key, &self.group))
    }
}

impl Read {
    /// Answers with those of the wanted streams that have something to give, and tells whether any had.
    fn answer(&self, db: &mut View, is_wanted: impl Fn(&[u8]) -> bool, reply: &mut Reply) -> CommandResult<bool> {
        let (start, mut answered) = (reply.mark(), 0);
        for (key, after) in self.sources.iter().filter(|(key, _)| is_wanted(key)) {
            let header = reply.mark();
            if reply.protocol() == Protocol::Resp2 {
                reply.array(2);
            }
            reply.bulk(key);
            if self.read_one(db, key, *after, reply)? { answered += 1 } else { reply.rewind(header) }
        }
        match reply.protocol() {
            _ if answered == 0 => {}
            Protocol::Resp2 => reply.insert_array(start, answered),
            Protocol::Resp3 => reply.insert_map(start, answered),
        }
        Ok(answered > 0)
    }

    fn read_one(&self, db: &mut View, key: &[u8], after: StreamId, reply: &mut Reply) -> CommandResult<bool> {
        let Some(reader) = &self.reader else {
            let log = db.peek_object::<Stream>(key)?.map(|stream| &stream.log);
            let entries = log.and_then(|log| Some(log.range(start_after(log, after)?, StreamId::MAX)));
            return Ok(entries.map(|entries| write_entries(entries.take(self.count), reply)).is_some());
        };
        let now_ms = db.now_ms();
        let mut stream = open_with_group(db, key, &reader.group)?.ok_or_else(|| reader.no_group(key))?;
        see_consumer(&mut stream, &reader.group, &reader.consumer, now_ms);
        Ok(change_deliveries(&mut stream, &reader.group, |log, group, touched| match after.successor() {
            Some(start) => {
                *touched = self.deliver_again(log, group, &reader.consumer, start, now_ms, reply);
                true
            }
            None => self.deliver_new(log, group, &reader.consumer, now_ms, touched, reply),
        }))
    }

    fn deliver_new(
        &self,
        log: &Log,
        group: &mut Group,
        consumer: &[u8],
        now_ms: u64,
        touched: &mut Touched,
        reply: &mut Reply,
    ) -> bool {
        let Some(start) = start_after(log, group.last_delivered) else { return false };
        reply.array_of(log.range(start, StreamId::MAX).take(self.count), |reply, entry| {
            group.advance(log, entry.id);
            if self.needs_ack {
                group.assign(entry.id, consumer, now_ms, 1);
                touched.push(entry.id);
            }
            write_entry(entry, reply);
        });
        if self.needs_ack {
            group.mark_active(consumer, now_ms);
        }
        true
    }

    fn deliver_again(
        &self,
        log: &Log,
        group: &mut Group,
        consumer: &[u8],
        start: StreamId,
        now_ms: u64,
        reply: &mut Reply,
    ) -> Touched {
        let pending = group.consumer(consumer).expect("the consumer was just seen").pending();
        let mut pending: Touched = pending.range(start..).take(self.count).copied().collect();
        reply.array(pending.len());
        for &id in &pending {
            if let Some(entry) = log.get(id) {
                group.assign(id, consumer, now_ms, group.pending()[&id].deliveries + 1);
                write_entry(entry, reply);
            } else {
                reply.array(2);
                ids::write(id, reply);
                reply.null_array();
            }
        }
        pending.retain(|id| log.get(*id).is_some());
        pending
    }
}

impl BlockedRequest for Read {
    fn is_ready(&self, db: &mut View, key: &[u8]) -> bool {
        let stream = db.peek_object::<Stream>(key).unwrap_or(None);
        let has_entry_after = |id| stream.is_some_and(|stream| start_after(&stream.log, id).is_some());
        match &self.reader {
            // A group that is gone ends the wait too, with an error.
            Some(reader) => stream
                .and_then(|stream| stream.group(&reader.group))
                .is_none_or(|group| has_entry_after(group.last_delivered)),
            None => self.sources.iter().any(|(source, after)| **source == *key && has_entry_after(*after)),
        }
    }

    fn serve(&self, db: &mut View, key: &[u8], reply: &mut Reply) -> CommandResult {
        assert!(self.answer(db, |source| source == key, reply)?, "a waiter is served from a stream with new entries");
        Ok(())
    }

    fn ends_when_key_is_gone(&self) -> bool {
        self.reader.is_some()
    }
}
