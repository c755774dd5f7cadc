//! Adding, removing and listing a stream's entries.

use hawker_collections::stream::{BlockLimits, Stream, StreamId, Threshold, Trim};

use super::ids::{self, NewId};
use super::{limit, write_entries};
use crate::prelude::*;

/// The trimming options of XADD and XTRIM.
#[derive(Default)]
struct Trimming {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl Trimming {
    /// Reads one option, and tells whether `word` began one.
    fn accept(&mut self, word: &[u8], words: &mut Words) -> CommandResult<bool> {
        let count = |words: &mut Words, name| {
            usize::try_from(words.integer()?).map_err(|_| CommandError::NegativeTrimArgument(name))
        };
        if words.rest().is_empty() {
            return Ok(false);
        } else if is(word, "limit") {
            self.limit = Some(count(words, "LIMIT")?);
        } else if is(word, "maxlen") || is(word, "minid") {
            if self.threshold.is_some() {
                return Err(CommandError::TwoTrimStrategies);
            }
            self.is_approximate = words.rest().len() > 1 && !words.accept("=") && words.accept("~");
            self.threshold = Some(if is(word, "maxlen") {
                Threshold::MaxLen(count(words, "MAXLEN")?)
            } else {
                Threshold::MinId(ids::parse(words.value()?)?)
            });
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn thoroughness(&self, db: &Context) -> CommandResult<Trim> {
        let blocks = block_limits(db);
        match self.limit {
            // Redis logs `~` as `=` with the outcome, and leaves the LIMIT standing.
            Some(_) if db.is_replaying() && !self.is_approximate => Ok(Trim::Exact),
            Some(1..) if self.threshold.is_none() => Err(CommandError::LimitWithoutStrategy),
            Some(_) if !self.is_approximate => Err(CommandError::LimitWithoutTilde),
            None if !self.is_approximate => Ok(Trim::Exact),
            Some(count) => Ok(Trim::WholeBlocks { limit: limit(count as i64) }),
            None if blocks.entries == 0 => Ok(Trim::WholeBlocks { limit: 10_000 }),
            None => Ok(Trim::WholeBlocks { limit: blocks.entries.min(10_000) * 100 }),
        }
    }
}

pub fn xadd(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut trimming, mut creates, mut new_id) = (Trimming::default(), true, NewId::Automatic);
    let mut words = Words::from(args, 2);
    while let Some(word) = words.next() {
        if is(word, "nomkstream") {
            creates = false;
        } else if !trimming.accept(word, &mut words)? {
            new_id = NewId::parse(word)?;
            break;
        }
    }
    let (blocks, fields, now_ms) = (block_limits(db), words.rest(), db.now_ms());
    let trim = trimming.thoroughness(db)?;
    if fields.is_empty() || fields.len() % 2 == 1 {
        return Err(CommandError::Arity("xadd"));
    } else if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(CommandError::ZeroStreamId);
    }

    let slot = db.slot(args.at(1));
    if !creates && !slot.exists() {
        reply.null();
        return Ok(());
    }
    let mut stream = slot.edit_or_create::<Stream>()?;
    let id = new_id.after(stream.log.last_id, now_ms)?;
    stream.log.append(id, fields.iter(), blocks);
    stream.notify(EventClasses::STREAM, "xadd");
    let has_trimmed = trimming.threshold.is_some_and(|threshold| stream.log.trim(threshold, trim) > 0);
    if has_trimmed {
        stream.notify(EventClasses::STREAM, "xtrim");
    }
    // How much `~` trims depends on how the entries are stored, so the log gives the exact length.
    stream.log("XADD", |effect, stream| {
        if has_trimmed {
            effect.word("MAXLEN").number(stream.len());
        }
        effect.word(ids::text(id)).words(fields)
    });
    ids::write(id, reply);
    Ok(())
}

fn block_limits(db: &Context) -> BlockLimits {
    let config = db.environment.config;
    BlockLimits { entries: config.stream_node_max_entries as usize, bytes: config.stream_node_max_bytes as usize }
}

pub fn xtrim(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut trimming, mut words) = (Trimming::default(), Words::from(args, 2));
    while let Some(word) = words.next() {
        if !trimming.accept(word, &mut words)? {
            return Err(CommandError::Syntax);
        }
    }
    let threshold = trimming.threshold.ok_or(match trimming.limit {
        Some(1..) => CommandError::LimitWithoutStrategy,
        _ => CommandError::NoTrimStrategy,
    })?;
    let trim = trimming.thoroughness(db)?;
    reply.integer(db.write::<Stream>(args.at(1))?.map_or(0, |mut stream| {
        let removed = stream.log.trim(threshold, trim);
        if removed > 0 {
            stream.log("XTRIM", |effect, stream| effect.word("MAXLEN").number(stream.len()));
        }
        stream.conclude(removed > 0, EventClasses::STREAM, "xtrim");
        removed
    }));
    Ok(())
}

pub fn xdel(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut removed = 0;
    if let Some(mut stream) = db.write::<Stream>(args.at(1))? {
        removed = ids::parse_all(args.slice(2..))?.into_iter().filter(|&id| stream.log.remove(id)).count();
        stream.conclude(removed > 0, EventClasses::STREAM, "xdel");
    }
    reply.integer(removed);
    Ok(())
}

pub fn xlen(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.read::<Stream>(args.at(1))?.map_or(0, Stream::len));
    Ok(())
}

pub fn xrange<const REVERSE: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (start, end) = if REVERSE { (args.at(3), args.at(2)) } else { (args.at(2), args.at(3)) };
    let (start, end) = (ids::parse_start(start)?, ids::parse_end(end)?);
    let (mut count, mut words) = (usize::MAX, Words::from(args, 4));
    while words.accept("count") {
        count = words.integer()?.max(0) as usize;
    }
    words.finish()?;
    match db.read::<Stream>(args.at(1))?.map(|stream| stream.log.range(start, end)) {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(entries) if REVERSE => write_entries(entries.rev().take(count), reply),
        Some(entries) => write_entries(entries.take(count), reply),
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
    } else if stream.log.last().is_some_and(|last| last_id < last.id) {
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
