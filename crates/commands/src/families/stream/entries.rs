//! Adding and listing a stream's entries.

use hawker_collections::stream::{Stream, StreamId};

use super::ids::{self, NewId};
use super::producers::{self, Sender};
use super::trimming::{Trimming, block_limits};
use super::write_entries;
use crate::prelude::*;

pub fn xadd(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut trimming, mut creates, mut sender, mut new_id) = (Trimming::default(), true, None, NewId::Automatic);
    let (mut words, is_replaying) = (Words::from(args, 2), db.is_replaying());
    while let Some(word) = words.next().filter(|&word| word != b"*") {
        if is(word, "nomkstream") {
            creates = false;
        } else if !trimming.accept(word, &mut words)? && !Sender::accept(&mut sender, word, &mut words)? {
            new_id = NewId::parse(word)?;
            if sender.is_some() && !is_replaying {
                return Err(CommandError::InvalidIdempotence("IDMP/IDMPAUTO can be used only with auto-generated IDs"));
            }
            break;
        }
    }
    let (blocks, fields, now_ms, limits) = (block_limits(db), words.rest(), db.now_ms(), producers::default_limits(db));
    let plan = trimming.plan(db)?;
    if fields.is_empty() || fields.len() % 2 == 1 {
        return Err(CommandError::Arity("xadd"));
    } else if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(CommandError::ZeroStreamId);
    }

    let handle = db.handle(args.at(1));
    let existed = handle.exists();
    if !creates && !existed {
        reply.null();
        return Ok(());
    }
    let mut stream = handle.edit_or_create::<Stream>()?;
    let message = sender.map(|sender| sender.identify(fields));
    if let Some(message) = message.as_ref().filter(|_| existed && new_id == NewId::Automatic) {
        // A log has the id of each entry that was added. So this was a duplicate, even if it has been forgotten since.
        if let Some(earlier) = message.earlier_id(&stream).or(is_replaying.then_some(StreamId::MIN)) {
            producers::state_of(&mut stream, limits).duplicates += 1;
            stream.unchanged();
            stream.changed_quietly();
            ids::write(earlier, reply);
            return Ok(());
        }
    }
    let id = new_id.after(stream.log.last_id, now_ms)?;
    let _held = plan.map(|plan| plan.hold(&stream, 1)).transpose()?;
    stream.log.append(id, fields.iter(), blocks);
    if let Some(message) = &message {
        message.record(producers::state_of(&mut stream, limits), id);
    }
    stream.notify(EventClasses::STREAM, "xadd");
    let trimmed = plan.and_then(|plan| plan.run(&mut stream).0);
    if trimmed.is_some() {
        stream.notify(EventClasses::STREAM, "xtrim");
    }
    stream.log("XADD", |effect, stream| {
        message.iter().for_each(|message| message.log(effect));
        trimmed.iter().for_each(|trimmed| trimmed.log(effect, stream));
        effect.word(ids::text(id)).words(fields)
    });
    ids::write(id, reply);
    Ok(())
}

pub fn xlen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.read::<Stream>(args.at(1))?.map_or(0, Stream::len));
    Ok(())
}

/// The bounds and the count of XRANGE or XREVRANGE.
pub fn parse_range(args: Args, is_reverse: bool) -> CommandResult<((StreamId, StreamId), usize)> {
    let (start, end) = if is_reverse { (args.at(3), args.at(2)) } else { (args.at(2), args.at(3)) };
    let bounds = (ids::parse_start(start)?, ids::parse_end(end)?);
    let (mut count, mut words) = (usize::MAX, Words::from(args, 4));
    while words.accept("count") {
        count = words.integer()?.max(0) as usize;
    }
    words.finish()?;
    Ok((bounds, count))
}

pub fn xrange<const REVERSE: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (bounds, count) = parse_range(args, REVERSE)?;
    match db.read::<Stream>(args.at(1))?.map(|stream| &stream.log) {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(log) => write_entries::<REVERSE>(log, bounds, count, reply)?,
    }
    Ok(())
}

pub fn xsetid(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (last_id, mut entries_added, mut max_deleted_id) = (ids::parse(args.at(2))?, None, StreamId::MIN);
    let mut words = Words::from(args, 3);
    while let Some(word) = words.next() {
        if is(word, "entriesadded") {
            entries_added = Some(u64::try_from(words.integer()?).map_err(|_| CommandError::NegativeEntriesAdded)?);
        } else if is(word, "maxdeletedid") {
            max_deleted_id = ids::parse(words.value()?)?;
            if last_id < max_deleted_id {
                return Err(CommandError::SetIdTooSmall("the provided max_deleted_entry_id"));
            }
        } else {
            return Err(CommandError::Syntax);
        }
    }
    // Redis 7.0 lets the last id go back behind a deleted entry, and may then add entries there.
    let may_go_back = db.is_replaying();
    let mut stream = db.write::<Stream>(args.at(1))?.ok_or(CommandError::NoSuchKey)?;
    if last_id < stream.log.max_deleted_id && !may_go_back {
        return Err(CommandError::SetIdTooSmall("current max_deleted_entry_id"));
    } else if stream.log.top_id().is_some_and(|top_id| last_id < top_id) {
        return Err(CommandError::SetIdTooSmall("the target stream top item"));
    } else if entries_added.is_some_and(|added| added < stream.len() as u64) {
        return Err(CommandError::TooFewEntriesAdded);
    }
    let log = &mut stream.log;
    log.last_id = last_id;
    log.entries_added = entries_added.unwrap_or(log.entries_added);
    if max_deleted_id != StreamId::MIN {
        log.max_deleted_id = max_deleted_id;
    }
    stream.notify(EventClasses::STREAM, "xsetid");
    // As in Redis, WATCH does not see this.
    stream.unchanged();
    stream.changed_quietly();
    reply.ok();
    Ok(())
}
