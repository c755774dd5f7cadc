//! Removing, renaming, copying and moving keys.

use hawker_collections::{Entry, Keyed};
use hawker_keyspace::KeyHandle;
use hawker_resp::parse_integer;

use crate::database;
use crate::prelude::*;

/// A large value is always freed off the shard's thread, so this is UNLINK too.
pub fn del(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut removed = 0;
    for key in args.slice(1..) {
        let mut handle = db.handle(key);
        if handle.remove() {
            handle.notify(EventClasses::GENERIC, "del");
            removed += 1;
        }
    }
    reply.integer(removed);
    Ok(())
}

/// Stores `entry` as a new key, even where one of that name exists.
///
/// The command must go on with the result. Another lookup would log the removal of the entry's expired fields ahead of
/// the command that brings them.
pub fn create<'s>(db: &'s mut View, key: &'s [u8], entry: Entry) -> KeyHandle<'s> {
    debug_assert_eq!(key, entry.key());
    let mut handle = db.handle(key);
    handle.remove();
    handle.put(entry);
    handle
}

pub fn rename<const REPLACES: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (source, target) = (args.at(1), args.at(2));
    db.peek(source).ok_or(CommandError::NoSuchKey)?;
    let renames = source != target && (REPLACES || db.peek(target).is_none());
    if renames {
        let entry = db.handle(source).take().expect("the source was just found");
        let (old, new) = (db.peek(target).map(Entry::type_name), entry.type_name());
        create(db, target, entry.renamed(target));
        db.notify(EventClasses::GENERIC, "rename_from", source);
        db.notify(EventClasses::GENERIC, "rename_to", target);
        db.notify_replaced(target, old, new);
    }
    if REPLACES {
        reply.ok()
    } else {
        reply.integer(renames)
    }
    Ok(())
}

fn reach(database: Option<&[u8]>) -> Reach {
    database.and_then(parse_integer).map_or(Reach::Keys, Reach::AlsoDatabase)
}

pub fn copy_reach(args: Args) -> Reach {
    reach(args.slice(3..).iter().rfind(|word| !is(word, "replace")))
}

pub fn copy(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (source, target, source_db) = (args.at(1), args.at(2), db.db());
    let (mut target_db, mut replaces) = (source_db, false);
    let mut words = Words::from(args, 3);
    while let Some(word) = words.next() {
        match word {
            _ if is(word, "replace") => replaces = true,
            _ if is(word, "db") => target_db = database(words.value()?, db.environment.config.databases)?,
            _ => return Err(CommandError::Syntax),
        }
    }
    if (source, source_db) == (target, target_db) {
        return Err(CommandError::SameObject);
    }
    db.select(target_db);
    let old = db.peek(target).map(Entry::type_name);
    let is_allowed = replaces || old.is_none();
    db.select(source_db);
    let copy = db.lookup(source).filter(|_| is_allowed).map(|entry| entry.copied(target));
    reply.integer(copy.is_some());
    if let Some(copy) = copy {
        db.select(target_db);
        let new = copy.type_name();
        create(db, target, copy);
        db.notify(EventClasses::GENERIC, "copy_to", target);
        db.notify_replaced(target, old, new);
    }
    Ok(())
}

pub fn move_reach(args: Args) -> Reach {
    reach(args.get(2))
}

pub fn move_key(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    crate::refuse_in_cluster(db.environment.config, "MOVE")?;
    let (key, source_db, target_db) = (args.at(1), db.db(), database(args.at(2), db.environment.config.databases)?);
    if source_db == target_db {
        return Err(CommandError::SameObject);
    }
    db.select(target_db);
    let is_free = db.peek(key).is_none();
    db.select(source_db);
    let entry = if is_free { db.handle(key).take() } else { None };
    reply.integer(entry.is_some());
    if let Some(entry) = entry {
        db.select(target_db);
        create(db, key, entry);
        for (place, event) in [(source_db, "move_from"), (target_db, "move_to")] {
            db.select(place);
            db.notify(EventClasses::GENERIC, event, key);
        }
    }
    Ok(())
}
