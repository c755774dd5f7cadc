//! The EXPIRE and TTL families.

use crate::expiry::{self, TimeFormat};
use crate::prelude::*;

pub fn expire(
    db: &mut Context,
    args: Args,
    reply: &mut Reply,
    format: TimeFormat,
    name: &'static str,
) -> CommandResult {
    let mut given = [false; 4];
    for word in args.slice(3..) {
        let option = ["nx", "xx", "gt", "lt"].iter().position(|option| is(word, option));
        given[option.ok_or_else(|| CommandError::UnsupportedOption(CommandError::excerpt(word)))?] = true;
    }
    let [if_none, if_some, if_later, if_sooner] = given;
    if if_none && (if_some || if_later || if_sooner) {
        return Err(CommandError::ExpireNxConflict);
    } else if if_later && if_sooner {
        return Err(CommandError::ExpireGtLtConflict);
    }
    let now_ms = db.now_ms();
    let deadline_ms = format.to_ms(integer(args.at(2))?, now_ms).ok_or(CommandError::InvalidExpireTime(name))?;

    let mut handle = db.handle(args.at(1));
    let is_refused = match handle.deadline_ms().map(|old_ms| old_ms as i64) {
        Some(old_ms) => if_none || (if_later && deadline_ms <= old_ms) || (if_sooner && deadline_ms >= old_ms),
        None => !handle.exists() || if_some || if_later,
    };
    if !is_refused {
        expiry::expire(&mut handle, deadline_ms);
    }
    reply.integer(!is_refused);
    Ok(())
}

pub fn persist(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(expiry::persist(&mut db.handle(args.at(1))));
    Ok(())
}

pub fn ttl(db: &mut Context, args: Args, reply: &mut Reply, format: TimeFormat) -> CommandResult {
    match db.inspect(args.at(1)).map(|entry| entry.deadline_ms()) {
        None => reply.integer(-2),
        Some(None) => reply.integer(-1),
        Some(Some(deadline_ms)) => reply.integer(format.express(deadline_ms, db.now_ms())),
    }
    Ok(())
}
