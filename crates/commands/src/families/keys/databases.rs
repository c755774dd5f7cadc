//! Commands on whole databases. Each sees one shard's part.

use hawker_collections::Keyed;
use hawker_resp::{OwnedArgs, parse_integer};

use crate::prelude::*;
use crate::{glob, scan};

pub fn keys(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let keys = db.entries().map(Keyed::key).filter(|key| glob::matches(args.at(1), key));
    reply.array_of(keys, Reply::bulk);
    Ok(())
}

pub fn scan(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let cursor = scan::cursor(args.at(1))?;
    let mut options = scan::Options::parse(args, scan::Subject::Keys)?;
    options.count = options.count.div_ceil(db.shard_count());
    let (mut alive, mut expired, now_ms) = (OwnedArgs::default(), OwnedArgs::default(), db.now_ms());
    let cursor = options.fill_page(cursor, |cursor, seen| {
        db.scan(cursor, |entry| {
            *seen += 1;
            if !options.matches(entry.key()) {
                return;
            }
            if entry.deadline_ms().is_some_and(|deadline_ms| deadline_ms < now_ms) {
                expired.push(entry.key());
            } else if options.type_name.is_none_or(|name| is(name, entry.type_name())) {
                alive.push(entry.key());
            }
        })
    });
    for key in expired.args() {
        // Looking at it removes it.
        db.peek(key);
    }
    scan::begin_page(reply, cursor, alive.args().len());
    alive.args().iter().for_each(|key| reply.bulk(key));
    Ok(())
}

pub fn randomkey(db: &mut Context, _: Args, reply: &mut Reply) -> CommandResult {
    let mut rng = db.rng();
    reply.optional_bulk(db.random_key(&mut rng).as_deref());
    Ok(())
}

pub fn dbsize(db: &mut Context, _: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.key_count());
    Ok(())
}

/// Either way the keys are gone at once, and their memory is freed in the background.
fn check_flush_mode(args: Args) -> CommandResult {
    let mut words = Words::from(args, 1);
    let _ = words.accept("async") || words.accept("sync");
    words.finish()
}

pub fn flushdb(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    check_flush_mode(args)?;
    let selected = db.db();
    db.flush(selected);
    reply.ok();
    Ok(())
}

pub fn flushall(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    check_flush_mode(args)?;
    db.flush_all();
    reply.ok();
    Ok(())
}

pub fn swapdb(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    crate::refuse_in_cluster(db.environment.config, "SWAPDB")?;
    let number = |index, which| {
        let number = parse_integer(args.at(index)).filter(|&number| i32::try_from(number).is_ok());
        number.ok_or(CommandError::InvalidDatabase(which))
    };
    let (first, second) = (number(1, "first")?, number(2, "second")?);
    let (first, second) = db.database(first).zip(db.database(second)).ok_or(CommandError::NoSuchDatabase)?;
    db.swap(first, second);
    reply.ok();
    Ok(())
}
