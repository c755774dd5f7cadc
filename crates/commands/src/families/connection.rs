//! Commands that need neither keys nor the connection, so scripts can call them too.

use crate::prelude::*;

pub const FAMILY: Family = Family {
    name: "connection",
    acl: Acl::CONNECTION,
    commands: &[
        Command::new("ping", -1, Flags::FAST, ping).docs("1.0.0", "[message]", "Answers PONG, or the message."),
        Command::new("echo", 2, flags!(Flags: LOADING | STALE | FAST), echo).docs(
            "1.0.0",
            "message",
            "Answers the message.",
        ),
        Command::new("time", 1, flags!(Flags: LOADING | STALE | FAST), time).acl(Acl::empty()).docs(
            "2.6.0",
            "",
            "Gives the server's Unix time, in seconds and microseconds.",
        ),
    ],
};

fn ping(_: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    match args.len() {
        1 => reply.status("PONG"),
        2 => reply.bulk(args.at(1)),
        _ => return Err(CommandError::Arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.bulk(args.at(1));
    Ok(())
}

fn time(db: &mut Context, _: Args, reply: &mut Reply) -> CommandResult {
    let now_us = db.environment.now_us as i64;
    reply.array(2);
    reply.bulk_integer(now_us / 1_000_000);
    reply.bulk_integer(now_us % 1_000_000);
    Ok(())
}
