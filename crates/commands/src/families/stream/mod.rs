//! Streams and their consumer groups.

mod deletion;
mod entries;
mod forecast;
mod groups;
mod ids;
mod info;
mod pending;
mod producers;
mod read;
mod trimming;

pub(crate) use forecast::forecast;
use hawker_collections::cold::Held;
use hawker_collections::stream::{Group, Log, Stream, StreamEntry, StreamId};
use hawker_keyspace::Edit;

use crate::cold_reads::hold;
use crate::error::KeyAndGroup;
use crate::prelude::*;

const QUICK_WRITE: Flags = flags!(Flags: WRITE | FAST);
const ADD: Flags = flags!(Flags: WRITE | DENYOOM);

const INSERT_SECOND: &[KeySpec] = &[KeySpec::at(2, flags!(KeyFlags: RW | INSERT))];
const DELETE_SECOND: &[KeySpec] = &[KeySpec::at(2, flags!(KeyFlags: RW | DELETE))];
const READ_SECOND: &[KeySpec] = &[KeySpec::at(2, KeyFlags::READS)];

pub const FAMILY: Family = Family {
    name: "stream",
    acl: Acl::STREAM,
    commands: &[
        Command::new("xadd", -5, ADD.union(Flags::FAST), entries::xadd).keys(KeySpec::UPDATE).docs("5.0.0", "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMPAUTO pid|IDMP <pid iid>] [<MAXLEN|MINID> [=|~] threshold [LIMIT count:int]] <*|id> field value [field value ...]", "Adds an entry at a stream's end."),
        Command::new("xtrim", -4, Flags::WRITE, trimming::xtrim).keys(KeySpec::DELETE).docs("5.0.0", "key <MAXLEN|MINID> [=|~] threshold [LIMIT count:int] [KEEPREF|DELREF|ACKED]", "Removes a stream's oldest entries."),
        Command::new("xdel", -3, QUICK_WRITE, deletion::xdel).keys(KeySpec::DELETE).docs("5.0.0", "key id [id ...]", "Removes entries by their ids."),
        Command::new("xdelex", -5, QUICK_WRITE, deletion::xdelex).keys(KeySpec::DELETE).docs("8.2.0", "key [KEEPREF|DELREF|ACKED] IDS <numids:int id [id ...]>", "Removes entries by their ids, with regard to the groups that need them."),
        Command::new("xackdel", -6, QUICK_WRITE, deletion::xackdel).keys(&[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE | DELETE))]).docs("8.2.0", "key group [KEEPREF|DELREF|ACKED] IDS <numids:int id [id ...]>", "Acknowledges entries and removes them."),
        Command::new("xcfgset", -2, QUICK_WRITE, producers::xcfgset).keys(KeySpec::UPDATE).docs("8.6.0", "key [IDMP-DURATION idmp-duration:int] [IDMP-MAXSIZE idmp-maxsize:int]", "Sets for how long a stream remembers its producers' ids, and how many."),
        Command::new("xidmprecord", 5, ADD.union(Flags::FAST), producers::xidmprecord).keys(KeySpec::UPDATE).docs("8.6.2", "key pid iid stream-id", "Records a producer's id for an entry that is there already."),
        Command::new("xlen", 2, flags!(Flags: READONLY | FAST), entries::xlen).keys(KeySpec::INSPECT).docs("5.0.0", "key", "Counts a stream's entries."),
        Command::new("xrange", -4, Flags::READONLY, entries::xrange::<false>).keys(KeySpec::READ).docs("5.0.0", "key start end [COUNT count:int]", "Gives the entries between two ids."),
        Command::new("xrevrange", -4, Flags::READONLY, entries::xrange::<true>).keys(KeySpec::READ).docs("5.0.0", "key end start [COUNT count:int]", "Gives the entries between two ids, newest first."),
        Command::new("xsetid", -3, ADD.union(Flags::FAST), entries::xsetid).keys(KeySpec::UPDATE).docs("5.0.0", "key last-id [ENTRIESADDED entries-added:int] [MAXDELETEDID max-deleted-id]", "Sets a stream's last id and its counters."),
        Command::new("xread", -4, flags!(Flags: READONLY | BLOCKING), read::xread::<false>).keys(&[read::key_spec(1)]).key_finder(read::find_keys).docs("5.0.0", "[COUNT count:int] [BLOCK milliseconds:int] STREAMS <key [key ...] id [id ...]>", "Gives the entries after an id in each of some streams, or waits for one."),
        Command::new("xreadgroup", -7, flags!(Flags: WRITE | BLOCKING), read::xread::<true>).keys(&[read::key_spec(4)]).key_finder(read::find_keys).docs("5.0.0", "GROUP <group consumer> [COUNT count:int] [BLOCK milliseconds:int] [CLAIM min-idle-time:int] [NOACK] STREAMS <key [key ...] id [id ...]>", "Hands a consumer its group's next entries or its own pending ones, or waits for one."),
        Command::new("xack", -4, QUICK_WRITE, pending::xack).keys(KeySpec::UPDATE).docs("5.0.0", "key group id [id ...]", "Acknowledges entries, so that they are no longer pending."),
        Command::new("xnack", -7, QUICK_WRITE, pending::xnack).keys(KeySpec::UPDATE).docs("8.8.0", "key group <SILENT|FAIL|FATAL> IDS <numids:int id [id ...]> [RETRYCOUNT count:int] [FORCE]", "Gives pending entries back to their group, for any consumer to claim at once."),
        Command::new("xpending", -3, Flags::READONLY, pending::xpending).keys(KeySpec::READ).docs("5.0.0", "key group [[IDLE min-idle-time:int] start end count:int [consumer]]", "Sums up or lists a group's pending entries."),
        Command::new("xclaim", -6, QUICK_WRITE, pending::xclaim).keys(KeySpec::UPDATE).docs("5.0.0", "key group consumer min-idle-time:int id [id ...] [IDLE ms:int] [TIME unix-time-milliseconds:time] [RETRYCOUNT count:int] [FORCE] [JUSTID] [LASTID last-id]", "Hands pending entries to another consumer, by their ids."),
        Command::new("xautoclaim", -6, QUICK_WRITE, pending::xautoclaim).keys(KeySpec::DELETE).docs("6.2.0", "key group consumer min-idle-time:int start [COUNT count:int] [JUSTID]", "Hands entries that have long been pending to another consumer, a page at a time."),
        Command::container("xgroup").docs("5.0.0", "", "Manages consumer groups."),
        Command::new("xgroup|create", -5, ADD, groups::create).keys(INSERT_SECOND).docs("5.0.0", "key group <id|$> [MKSTREAM] [ENTRIESREAD entries-read:int]", "Adds a consumer group."),
        Command::new("xgroup|setid", -5, Flags::WRITE, groups::setid).keys(&[KeySpec::at(2, flags!(KeyFlags: RW | UPDATE))]).docs("5.0.0", "key group <id|$> [ENTRIESREAD entries-read:int]", "Sets how far a group has read."),
        Command::new("xgroup|destroy", 4, Flags::WRITE, groups::destroy).keys(DELETE_SECOND).docs("5.0.0", "key group", "Removes a consumer group."),
        Command::new("xgroup|createconsumer", 5, ADD, groups::createconsumer).keys(INSERT_SECOND).docs("6.2.0", "key group consumer", "Adds a consumer to a group."),
        Command::new("xgroup|delconsumer", 5, Flags::WRITE, groups::delconsumer).keys(DELETE_SECOND).docs("5.0.0", "key group consumer", "Removes a consumer and forgets its pending entries."),
        Command::help("xgroup|help"),
        Command::container("xinfo").docs("5.0.0", "", "Asks about streams."),
        Command::new("xinfo|stream", -3, Flags::READONLY, info::stream).keys(READ_SECOND).docs("5.0.0", "key [FULL [COUNT count:int]]", "Describes a stream."),
        Command::new("xinfo|groups", 3, Flags::READONLY, info::groups).keys(READ_SECOND).docs("5.0.0", "key", "Describes a stream's consumer groups."),
        Command::new("xinfo|consumers", 4, Flags::READONLY, info::consumers).keys(READ_SECOND).docs("5.0.0", "key group", "Describes a group's consumers."),
        Command::help("xinfo|help"),
    ],
};

fn write_entry(entry: StreamEntry, reply: &mut Reply) {
    reply.array(2);
    write_id_and_fields(entry, reply);
}

fn write_id_and_fields(entry: StreamEntry, reply: &mut Reply) {
    ids::write(entry.id, reply);
    reply.array(2 * entry.fields.len());
    for (name, value) in entry.fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// Writes the first `count` entries within these bounds, or the last.
fn write_entries<const REVERSE: bool>(
    log: &Log,
    bounds: (StreamId, StreamId),
    count: usize,
    reply: &mut Reply,
) -> CommandResult {
    let start = reply.mark();
    let write = |entry: StreamEntry| write_entry(entry, reply);
    let written = if REVERSE { log.reverse_range(bounds, count, write) } else { log.range(bounds, count, write) }?;
    reply.insert_array(start, written);
    Ok(())
}

/// Keeps these entries at hand, for a command that changes something before it has read them all.
fn hold_entries(log: &Log, ids: &[StreamId]) -> CommandResult<Option<Held>> {
    hold(log.has_cold_chunks(), |wanted| log.want_entries(ids.iter().copied(), wanted))
}

/// A count for which zero or less means no limit.
fn limit(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}

/// Opens a stream if it has this group.
fn open_with_group<'a>(db: &'a mut View, key: &'a [u8], group: &[u8]) -> CommandResult<Option<Edit<'a, Stream>>> {
    Ok(db.write::<Stream>(key)?.filter(|stream| stream.group(group).is_some()))
}

/// Changes a group that exists. As in Redis, its bookkeeping is no change to the key for WATCH or a client's cache.
fn change_group<R>(stream: &mut Edit<Stream>, name: &[u8], change: impl FnOnce(&Log, &mut Group) -> R) -> R {
    let result = stream.change_group(name, change).expect("the group was just found");
    stream.unchanged();
    result
}

/// Notes that a consumer was seen, adding it to the group if need be.
fn see_consumer(stream: &mut Edit<Stream>, group: &[u8], consumer: &[u8], now_ms: u64) {
    if change_group(stream, group, |_, group| group.see_consumer(consumer, now_ms)) {
        stream.notify(EventClasses::STREAM, "xgroup-createconsumer");
        stream.changed_quietly();
        stream.log("XGROUP CREATECONSUMER", |effect, _| effect.words([group, consumer]));
    }
}

/// As [`change_group`], for a change that depends on the time. `change` lists the entries that it made pending, or no
/// longer so, and the log says how each of them and the group's position ended up.
fn change_deliveries<R>(
    stream: &mut Edit<Stream>,
    name: &[u8],
    change: impl FnOnce(&Log, &mut Group, &mut Touched) -> R,
) -> R {
    let (position, mut touched) = (|group: &Group| (group.last_delivered, group.entries_read), Touched::new());
    let (before, result, after) =
        change_group(stream, name, |log, group| (position(group), change(log, group, &mut touched), position(group)));
    if before != after || !touched.is_empty() {
        stream.changed_quietly();
    }
    for id in touched {
        match stream.group(name).and_then(|group| group.pending().get(&id)).cloned() {
            Some(pending) => stream.log("XCLAIM", |effect, _| {
                effect.words([name, pending.owner(), b"0", &ids::text(id), b"TIME"]).number(pending.delivered_ms);
                effect.word("RETRYCOUNT").number(pending.deliveries).words(["FORCE", "JUSTID"])
            }),
            None => stream.log("XACK", |effect, _| effect.word(name).word(ids::text(id))),
        }
    }
    if before != after {
        log_position(stream, name, after);
    }
    result
}

fn log_position(stream: &mut Edit<Stream>, group: &[u8], (last_delivered, entries_read): (StreamId, Option<u64>)) {
    let log_added = |stream: &mut Edit<Stream>, count: u64| {
        stream.log("XSETID", |effect, stream| {
            effect.word(ids::text(stream.log.last_id)).word("ENTRIESADDED").number(count)
        })
    };
    let (added, read) = (stream.log.entries_added, entries_read.filter(|&count| count <= i64::MAX as u64));
    // A count that was once set too high goes on beyond the entries added, where SETID alone would not put it.
    let excessive = read.filter(|&read| read > added);
    excessive.into_iter().for_each(|read| log_added(stream, read));
    stream.log("XGROUP SETID", |effect, _| {
        effect
            .word(group)
            .word(ids::text(last_delivered))
            .word("ENTRIESREAD")
            .number(read.map_or(-1, |read| read as i64))
    });
    excessive.into_iter().for_each(|_| log_added(stream, added));
}

/// The count of deliveries stops here. `XNACK FATAL` goes straight to it.
const DELIVERIES_MAX: u64 = i64::MAX as u64;

fn one_more(deliveries: u64) -> u64 {
    DELIVERIES_MAX.min(deliveries + 1)
}

type Touched = smallvec::SmallVec<[StreamId; 8]>;

fn key_and_group(key: &[u8], group: &[u8]) -> Box<KeyAndGroup> {
    Box::new(KeyAndGroup { key: CommandError::excerpt(key), group: CommandError::excerpt(group) })
}
