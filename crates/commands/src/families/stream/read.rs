//! XREAD and XREADGROUP, with or without waiting.

use hawker_collections::cold::{Held, Unreadable, Wanted};
use hawker_collections::stream::{Group, Log, Stream, StreamEntry, StreamId};
use hawker_keyspace::QueueUse;
use hawker_resp::parse_integer;
use smallvec::SmallVec;

use super::{
    Touched, change_deliveries, ids, key_and_group, limit, one_more, open_with_group, see_consumer, write_entries,
    write_entry, write_id_and_fields,
};
use crate::cold_reads::hold;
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
        let Ok(len) = keyword(word, &[("group", 3), ("count", 2), ("block", 2), ("claim", 2), ("noack", 1)]) else {
            break;
        };
        first += len;
    }
    if args.get(first).is_some_and(|word| is(word, "streams")) && (args.len() - first) % 2 == 1 {
        let keys = first + 1..=first + (args.len() - first) / 2;
        positions.extend(keys.map(|index| KeyPosition { index, flags: KEY_FLAGS }));
    }
}

type Name = SmallVec<[u8; 48]>;

#[derive(Debug)]
struct Reader {
    group: Name,
    consumer: Name,
}

#[derive(Debug)]
struct Read {
    /// Each key, and the id after which to read it. For a group, the highest id stands for `>`.
    sources: SmallVec<[(Name, StreamId); 1]>,
    count: usize,
    reader: Option<Reader>,
    needs_ack: bool,
    /// With CLAIM, entries that have been pending for this long come before the new ones.
    min_idle_ms: Option<u64>,
}

/// The timeout, if the command may wait.
type Wait = Option<Option<u64>>;

/// Gives the request without its sources, and the keys and ids.
fn parse<const IN_GROUP: bool>(args: Args<'_>, now_ms: u64) -> CommandResult<(Read, Wait, Args<'_>)> {
    let mut read =
        Read { sources: SmallVec::new(), count: usize::MAX, reader: None, needs_ack: true, min_idle_ms: None };
    let (mut wait, mut words) = (None, Words::from(args, 1));
    let only_in_group = |option| if IN_GROUP { Ok(()) } else { Err(CommandError::OnlyInXreadgroup(option)) };
    while !words.accept("streams") {
        let word = words.value()?;
        if is(word, "block") {
            wait = Some(number::timeout_from_ms(words.value()?, now_ms)?);
        } else if is(word, "count") {
            read.count = limit(words.integer()?);
        } else if is(word, "group") {
            read.reader = Some(Reader { group: words.value()?.into(), consumer: words.value()?.into() });
            only_in_group("GROUP")?;
        } else if is(word, "claim") {
            let value = words.value()?;
            only_in_group("CLAIM")?;
            let min_idle_ms =
                parse_integer(value).ok_or(CommandError::InvalidClaimTime("is not an integer or out of range"))?;
            read.min_idle_ms =
                Some(min_idle_ms.try_into().map_err(|_| CommandError::InvalidClaimTime("must be a positive integer"))?);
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
    Ok((read, wait, rest))
}

pub fn forecast<const IN_GROUP: bool>(
    args: Args,
    key_index: usize,
    stream: &Stream,
    now_ms: u64,
    wanted: &mut Wanted,
) -> CommandResult {
    let (read, _, rest) = parse::<IN_GROUP>(args, now_ms)?;
    let id = args.get(key_index + rest.len() / 2).ok_or(CommandError::Syntax)?;
    read.want(stream, read_after(id, Some(stream), IN_GROUP)?, (read.count, read.count), now_ms, wanted);
    Ok(())
}

pub fn xread<const IN_GROUP: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut read, wait, rest) = parse::<IN_GROUP>(args, db.now_ms())?;
    let (keys, mut has_cold_chunks) = (rest.slice(..rest.len() / 2), false);
    for (key, id) in keys.iter().zip(rest.slice(keys.len()..)) {
        let stream = db.read::<Stream>(key)?;
        if let Some(reader) = &read.reader {
            stream.and_then(|stream| stream.group(&reader.group)).ok_or_else(|| reader.no_group(key))?;
        }
        read.sources.push((key.into(), read_after(id, stream, IN_GROUP)?));
        has_cold_chunks |= stream.is_some_and(|stream| stream.log.has_cold_chunks());
    }
    let _held = has_cold_chunks.then(|| read.hold(db, |_| true)).transpose()?;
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
        (b"+", false) => Ok(stream.and_then(|stream| stream.log.top_id()?.predecessor()).unwrap_or(last_id)),
        _ => ids::parse(id),
    }
}

/// Where to start reading, if there is an entry after `id`.
fn start_after(log: &Log, id: StreamId) -> Option<StreamId> {
    id.successor().filter(|&start| log.top_id().is_some_and(|top_id| top_id >= start))
}

impl Reader {
    fn no_group(&self, key: &[u8]) -> CommandError {
        CommandError::NoGroupToRead(key_and_group(key, &self.group))
    }
}

impl Read {
    /// Notes what reading a stream takes, for `count` entries, if CLAIM looks at so many `idle` ones.
    fn want(&self, stream: &Stream, after: StreamId, (count, idle): (usize, usize), now_ms: u64, wanted: &mut Wanted) {
        let log = &stream.log;
        let Some((reader, group)) =
            self.reader.as_ref().and_then(|reader| Some((reader, stream.group(&reader.group)?)))
        else {
            let start = after.successor().filter(|_| self.reader.is_none());
            return start.into_iter().for_each(|start| log.want_range((start, StreamId::MAX), count, false, wanted));
        };
        if let Some(start) = after.successor() {
            let pending = group.consumer(&reader.consumer).into_iter().flat_map(|it| it.pending().iter_from(start));
            log.want_entries(pending.take(count).map(|&(id, ())| id), wanted);
        } else {
            log.want_entries(self.idle(group, now_ms).take(idle), wanted);
            let start = start_after(log, group.last_delivered);
            start.into_iter().for_each(|start| log.want_range((start, StreamId::MAX), count, false, wanted));
        }
    }

    /// A group must not move on in any stream unless all that it is to get can be read.
    #[cold]
    fn hold(&self, db: &mut View, is_wanted: impl Fn(&[u8]) -> bool) -> CommandResult<Vec<Held>> {
        let (Some(reader), now_ms, mut held) = (&self.reader, db.now_ms(), Vec::new()) else { return Ok(Vec::new()) };
        for (place, (key, after)) in self.sources.iter().enumerate().filter(|(_, (key, _))| is_wanted(key)) {
            let Some(stream) = db.peek_object::<Stream>(key)?.filter(|it| it.log.has_cold_chunks()) else { continue };
            let Some(group) = stream.group(&reader.group) else { continue };
            // A stream that is named again is read further on.
            let count = self.count.saturating_mul(self.sources[..=place].iter().filter(|(it, _)| it == key).count());
            let idle = self.claimable(&stream.log, group, count, now_ms)?.1;
            held.extend(hold(true, |wanted| self.want(stream, *after, (count, idle), now_ms, wanted))?);
        }
        Ok(held)
    }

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
            let Some((log, start)) = log.and_then(|log| Some((log, start_after(log, after)?))) else {
                return Ok(false);
            };
            return write_entries::<false>(log, (start, StreamId::MAX), self.count, reply).map(|()| true);
        };
        let now_ms = db.now_ms();
        let mut stream = open_with_group(db, key, &reader.group)?.ok_or_else(|| reader.no_group(key))?;
        see_consumer(&mut stream, &reader.group, &reader.consumer, now_ms);
        let mut delivery = QueueUse::Other;
        let has_read = change_deliveries(&mut stream, &reader.group, |log, group, touched| match after.successor() {
            Some(start) => {
                self.deliver_again(log, group, (&reader.consumer, start), now_ms, touched, reply).map(|()| true)
            }
            None => self.deliver_new(log, group, (&reader.consumer, &mut delivery), now_ms, touched, reply),
        });
        stream.used_as(delivery);
        Ok(has_read?)
    }

    fn deliver_new(
        &self,
        log: &Log,
        group: &mut Group,
        (consumer, delivery): (&[u8], &mut QueueUse),
        now_ms: u64,
        touched: &mut Touched,
        reply: &mut Reply,
    ) -> Result<bool, Unreadable> {
        if self.min_idle_ms.is_some() {
            group.index_by_idleness();
        }
        let claimed = self.claimable(log, group, self.count, now_ms)?.0;
        let start = start_after(log, group.last_delivered);
        if claimed.is_empty() && start.is_none() {
            return Ok(false);
        }
        let (header, mut count) = (reply.mark(), claimed.len());
        for id in claimed {
            let pending = &group.pending()[&id];
            let deliveries = pending.deliveries;
            log.get(id, |entry| self.write(entry, pending.idle_ms(now_ms), deliveries, reply))?;
            group.assign(id, consumer, now_ms, one_more(deliveries));
            touched.push(id);
        }
        let deliver = |entry: StreamEntry| {
            group.advance(log, entry.id);
            match delivery {
                QueueUse::Deliver { count, .. } => *count = count.saturating_add(1),
                _ => {
                    *delivery = entry
                        .id
                        .time_ms(now_ms)
                        .map_or(QueueUse::Other, |since_ms| QueueUse::Deliver { since_ms, count: 1 })
                }
            }
            if self.needs_ack {
                group.assign(entry.id, consumer, now_ms, 1);
                touched.push(entry.id);
            }
            self.write(entry, 0, 0, reply);
        };
        count += start.map_or(Ok(0), |start| log.range((start, StreamId::MAX), self.count - count, deliver))?;
        reply.insert_array(header, count);
        if !touched.is_empty() {
            group.mark_active(consumer, now_ms);
        }
        Ok(true)
    }

    /// The pending entries that are idle enough for CLAIM, in turn.
    fn idle(&self, group: &Group, now_ms: u64) -> impl Iterator<Item = StreamId> {
        let latest_ms = self.min_idle_ms.and_then(|min_idle_ms| now_ms.checked_sub(min_idle_ms));
        latest_ms.map(|latest_ms| group.idle_since(latest_ms)).into_iter().flatten()
    }

    /// The first `count` of those that CLAIM takes, and how many it looks at. One that has been deleted stays pending.
    #[inline]
    fn claimable(
        &self,
        log: &Log,
        group: &Group,
        count: usize,
        now_ms: u64,
    ) -> Result<(Vec<StreamId>, usize), Unreadable> {
        let (mut ids, mut looked_at) = (Vec::new(), 0);
        if self.min_idle_ms.is_some() {
            let mut idle = self.idle(group, now_ms);
            while let Some(id) = idle.next().filter(|_| ids.len() < count) {
                ids.extend(log.contains(id)?.then_some(id));
                looked_at += 1;
            }
        }
        Ok((ids, looked_at))
    }

    /// With CLAIM, an entry comes with how long it was idle and how often it had been delivered.
    fn write(&self, entry: StreamEntry, idle_ms: u64, deliveries: u64, reply: &mut Reply) {
        if self.min_idle_ms.is_none() {
            return write_entry(entry, reply);
        }
        reply.array(4);
        write_id_and_fields(entry, reply);
        reply.integer(idle_ms);
        reply.integer(deliveries);
    }

    fn deliver_again(
        &self,
        log: &Log,
        group: &mut Group,
        (consumer, start): (&[u8], StreamId),
        now_ms: u64,
        touched: &mut Touched,
        reply: &mut Reply,
    ) -> Result<(), Unreadable> {
        let pending = group.consumer(consumer).expect("the consumer was just seen").pending();
        let pending: Touched = pending.iter_from(start).take(self.count).map(|&(id, ())| id).collect();
        reply.array(pending.len());
        for id in pending {
            if log.get(id, |entry| write_entry(entry, reply))?.is_some() {
                group.assign(id, consumer, now_ms, one_more(group.pending()[&id].deliveries));
                touched.push(id);
            } else {
                reply.array(2);
                ids::write(id, reply);
                reply.null_array();
            }
        }
        Ok(())
    }
}

impl BlockedRequest for Read {
    fn is_ready(&self, db: &mut View, key: &[u8]) -> bool {
        let now_ms = db.now_ms();
        let stream = db.peek_object::<Stream>(key).unwrap_or(None);
        let has_entry_after = |id| stream.is_some_and(|stream| start_after(&stream.log, id).is_some());
        match &self.reader {
            // A group that is gone ends the wait too, with an error.
            Some(reader) => stream.and_then(|stream| Some((&stream.log, stream.group(&reader.group)?))).is_none_or(
                |(log, group)| {
                    has_entry_after(group.last_delivered)
                        || !self.claimable(log, group, 1, now_ms).is_ok_and(|(ids, _)| ids.is_empty())
                },
            ),
            None => self.sources.iter().any(|(source, after)| **source == *key && has_entry_after(*after)),
        }
    }

    fn serve(&self, db: &mut View, key: &[u8], reply: &mut Reply) -> CommandResult {
        let has_cold_chunks = db.peek(key).is_some_and(|entry| entry.has_cold_chunks());
        let _held = has_cold_chunks.then(|| self.hold(db, |source| source == key)).transpose()?;
        if !self.answer(db, |source| source == key, reply)? {
            // It was woken to be told of a failed read, and the read has now worked.
            assert!(has_cold_chunks, "a waiter is served from a stream that has entries for it");
            reply.null_array();
        }
        Ok(())
    }

    fn group(&self) -> Option<&[u8]> {
        self.reader.as_ref().map(|reader| &reader.group[..])
    }

    fn ends_when_key_is_gone(&self) -> bool {
        self.reader.is_some()
    }

    fn may_end_with_time(&self) -> bool {
        self.min_idle_ms.is_some()
    }
}
