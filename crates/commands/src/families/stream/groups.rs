//! XGROUP.

use hawker_collections::stream::{Group, Stream, StreamId};
use hawker_keyspace::Edit;

use super::{change_group, ids, key_and_group, see_consumer};
use crate::prelude::*;

/// The options of CREATE and SETID.
#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
    /// Valkey takes a count above that of the entries added, and so must its replica.
    takes_any_count: bool,
}

impl Options {
    fn parse(db: &Context, args: Args, is_create: bool) -> CommandResult<Options> {
        let (mut options, mut words) = (Options::default(), Words::from(args, 5));
        options.takes_any_count = db.is_replaying() && db.is_from_valkey();
        while let Some(word) = words.next() {
            if is_create && is(word, "mkstream") {
                options.makes_stream = true;
            } else if is(word, "entriesread") && !words.rest().is_empty() {
                let count = Some(words.integer()?).filter(|&count| count >= -1);
                options.entries_read = count.ok_or(CommandError::InvalidEntriesRead)?.try_into().ok();
            } else {
                return Err(CommandError::subcommand_syntax(args));
            }
        }
        Ok(options)
    }

    fn entries_read_in(&self, stream: &Stream) -> Option<u64> {
        self.entries_read.map(|count| if self.takes_any_count { count } else { count.min(stream.log.entries_added) })
    }

    /// Logs a count that was cut down as it ended up, since older servers would take it as it was sent.
    fn log_if_cut(&self, stream: &mut Edit<Stream>, command: &str, args: Args) {
        if let Some(count) = self.entries_read_in(stream).filter(|&count| Some(count) != self.entries_read) {
            stream.log(command, |effect, _| {
                effect.words(args.slice(3..5)).words(self.makes_stream.then_some("MKSTREAM"));
                effect.word("ENTRIESREAD").number(count)
            });
        }
    }
}

fn open<'a>(db: &'a mut View, args: Args<'a>) -> CommandResult<Edit<'a, Stream>> {
    db.write(args.at(2))?.ok_or(CommandError::GroupNeedsKey)
}

fn open_with_group<'a>(db: &'a mut View, args: Args<'a>) -> CommandResult<Edit<'a, Stream>> {
    let stream = Some(open(db, args)?).filter(|stream| stream.group(args.at(3)).is_some());
    stream.ok_or_else(|| CommandError::NoGroup(key_and_group(args.at(2), args.at(3))))
}

pub fn create(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let options = Options::parse(db, args, true)?;
    let existed = db.peek(args.at(2)).is_some();
    let mut stream = if options.makes_stream { db.write_or_create(args.at(2))? } else { open(db, args)? };
    if args.len() > 8 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let id = if args.at(4) == b"$" { stream.log.last_id } else { ids::parse(args.at(4))? };
    let group = Group::new(id, options.entries_read_in(&stream));
    let added = stream.add_group(args.at(3), group);
    if existed {
        stream.unchanged();
    }
    if !added {
        return Err(CommandError::GroupExists);
    }
    stream.changed_quietly();
    options.log_if_cut(&mut stream, "XGROUP CREATE", args);
    stream.notify(EventClasses::STREAM, "xgroup-create");
    reply.ok();
    Ok(())
}

pub fn setid(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let options = Options::parse(db, args, false)?;
    let mut stream = open_with_group(db, args)?;
    if args.len() > 7 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let id: StreamId = if args.at(4) == b"$" { stream.log.last_id } else { ids::parse_bound(args.at(4), 0)? };
    let entries_read = options.entries_read_in(&stream);
    // This counts as a change, so that the group's waiters wake if it now has entries to read.
    stream.change_group(args.at(3), |_, group| (group.last_delivered, group.entries_read) = (id, entries_read));
    options.log_if_cut(&mut stream, "XGROUP SETID", args);
    stream.notify(EventClasses::STREAM, "xgroup-setid");
    reply.ok();
    Ok(())
}

pub fn destroy(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut stream = open(db, args)?;
    let removed = stream.remove_group(args.at(3));
    // This counts as a change, so that the group's waiters wake to their error.
    stream.conclude(removed, EventClasses::STREAM, "xgroup-destroy");
    reply.integer(removed);
    Ok(())
}

pub fn createconsumer(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let now_ms = db.now_ms();
    let mut stream = open_with_group(db, args)?;
    let is_new = stream.group(args.at(3)).is_some_and(|group| group.consumer(args.at(4)).is_none());
    if is_new {
        see_consumer(&mut stream, args.at(3), args.at(4), now_ms);
    }
    reply.integer(is_new);
    Ok(())
}

pub fn delconsumer(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut stream = open_with_group(db, args)?;
    let pending = change_group(&mut stream, args.at(3), |_, group| group.remove_consumer(args.at(4)));
    if pending.is_some() {
        stream.changed_quietly();
        stream.notify(EventClasses::STREAM, "xgroup-delconsumer");
    }
    reply.integer(pending.unwrap_or(0));
    Ok(())
}
