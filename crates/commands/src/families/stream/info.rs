//! XINFO.

use hawker_collections::cold::Wanted;
use hawker_collections::stream::{Group, Idempotence, Log, Stream, StreamId};

use super::{ids, key_and_group, limit, producers, write_entries, write_entry};
use crate::prelude::*;

/// How many entries of each kind `XINFO STREAM key FULL` lists, unless told otherwise.
const DEFAULT_COUNT: usize = 10;

fn read<'a>(db: &'a mut View, args: Args<'a>) -> CommandResult<&'a Stream> {
    db.read(args.at(2))?.ok_or(CommandError::NoSuchKey)
}

/// With FULL, how many entries of each kind are listed.
fn full_count(args: Args) -> CommandResult<Option<usize>> {
    Ok(match args.len() {
        3 => None,
        4 if is(args.at(3), "full") => Some(DEFAULT_COUNT),
        6 if is(args.at(3), "full") && is(args.at(4), "count") => {
            Some(Some(integer(args.at(5))?).filter(|&count| count >= 0).map_or(DEFAULT_COUNT, limit))
        }
        _ => return Err(CommandError::subcommand_syntax(args)),
    })
}

pub fn forecast(args: Args, stream: &Stream, wanted: &mut Wanted) -> CommandResult {
    stream.log.want_range(StreamId::ALL, full_count(args)?.unwrap_or(1), false, wanted);
    stream.log.want_entries(stream.log.top_id(), wanted);
    Ok(())
}

pub fn stream(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let unused = Idempotence::new(producers::default_limits(db));
    let stream = read(db, args)?;
    let full_count = full_count(args)?;
    let log = &stream.log;
    reply.map(if full_count.is_some() { 15 } else { 16 });
    reply.field("length").integer(log.len());
    // The index is a B-tree of blocks, so these two count its blocks, and its blocks with its root.
    reply.field("radix-tree-keys").integer(log.block_count());
    reply.field("radix-tree-nodes").integer(log.block_count() + 1);
    ids::write(log.last_id, reply.field("last-generated-id"));
    ids::write(log.max_deleted_id, reply.field("max-deleted-entry-id"));
    reply.field("entries-added").integer(log.entries_added);
    ids::write(log.first_id(), reply.field("recorded-first-entry-id"));
    write_idempotence(stream.idempotence.as_deref().unwrap_or(&unused), reply);
    if let Some(count) = full_count {
        write_entries::<false>(log, StreamId::ALL, count, reply.field("entries"))?;
        reply.field("groups").array_of(stream.groups(), |reply, (name, group)| {
            write_full_group(log, name, group, count, reply);
        });
    } else {
        reply.field("groups").integer(stream.group_count());
        for (name, id) in [("first-entry", log.first_id()), ("last-entry", log.top_id().unwrap_or_default())] {
            let reply = reply.field(name);
            if log.get(id, |entry| write_entry(entry, reply))?.is_none() {
                reply.null();
            }
        }
    }
    Ok(())
}

fn write_idempotence(state: &Idempotence, reply: &mut Reply) {
    reply.field("idmp-duration").integer(state.limits().duration_s);
    reply.field("idmp-maxsize").integer(state.limits().ids);
    reply.field("pids-tracked").integer(state.producers().len());
    reply.field("iids-tracked").integer(state.id_count());
    reply.field("iids-added").integer(state.added);
    reply.field("iids-duplicates").integer(state.duplicates);
}

fn write_progress(log: &Log, group: &Group, reply: &mut Reply) {
    ids::write(group.last_delivered, reply.field("last-delivered-id"));
    reply.field("entries-read").optional_integer(group.entries_read);
    reply.field("lag").optional_integer(group.lag(log));
}

fn write_full_group(log: &Log, name: &[u8], group: &Group, count: usize, reply: &mut Reply) {
    let write_pending = |reply: &mut Reply, id: &StreamId, with_consumer: bool| {
        let pending = &group.pending()[id];
        reply.array(3 + usize::from(with_consumer));
        ids::write(*id, reply);
        if with_consumer {
            reply.bulk(pending.owner());
        }
        reply.integer(pending.delivered_ms);
        reply.integer(pending.deliveries);
    };
    reply.map(8);
    reply.field("name").bulk(name);
    write_progress(log, group, reply);
    reply.field("pel-count").integer(group.pending().len());
    reply.field("nacked-count").integer(group.released_len());
    reply.field("pending").array_of(group.pending().keys().take(count), |reply, id| write_pending(reply, id, true));
    reply.field("consumers").array_of(group.consumers(), |reply, consumer| {
        reply.map(5);
        reply.field("name").bulk(consumer.name());
        reply.field("seen-time").integer(consumer.seen_ms);
        reply.field("active-time").integer(consumer.active_ms.map_or(-1, i128::from));
        reply.field("pel-count").integer(consumer.pending().len());
        let pending = consumer.pending().keys().take(count);
        reply.field("pending").array_of(pending, |reply, id| write_pending(reply, id, false));
    });
}

pub fn groups(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let stream = read(db, args)?;
    reply.array_of(stream.groups(), |reply, (name, group)| {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").integer(group.consumer_count());
        reply.field("pending").integer(group.pending().len());
        write_progress(&stream.log, group, reply);
    });
    Ok(())
}

pub fn consumers(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let now_ms = db.now_ms();
    let group = read(db, args)?.group(args.at(3));
    let group = group.ok_or_else(|| CommandError::NoGroup(key_and_group(args.at(2), args.at(3))))?;
    reply.array_of(group.consumers(), |reply, consumer| {
        reply.map(4);
        reply.field("name").bulk(consumer.name());
        reply.field("pending").integer(consumer.pending().len());
        reply.field("idle").integer(now_ms.saturating_sub(consumer.seen_ms));
        reply.field("inactive").integer(consumer.active_ms.map_or(-1, |ms| now_ms.saturating_sub(ms) as i64));
    });
    Ok(())
}
