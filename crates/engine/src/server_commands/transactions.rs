//! MULTI, EXEC and WATCH.

use hawker_commands::{CommandError, CommandResult, Flags, KeyFlags, KeySpec};
use hawker_resp::{Args, Reply};

use super::spec::{ANY_TIME, QUICK, ServerCommand};
use crate::base::key::{Key, KeyRef, registration_bytes};
use crate::client::call::{Call, Timing};
use crate::client::exec::start_exec;
use crate::client::route::send_work;
use crate::protocol::transaction::Work;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("multi", 1, QUICK, multi).timing(Timing::Control).docs("1.2.0", "", "Starts a transaction."),
    ServerCommand::new("exec", 1, ANY_TIME.union(Flags::SKIP_SLOWLOG), exec).timing(Timing::Control).docs(
        "1.2.0",
        "",
        "Runs the commands since MULTI in one step.",
    ),
    ServerCommand::new("discard", 1, QUICK, discard).timing(Timing::Control).docs(
        "2.0.0",
        "",
        "Drops the commands since MULTI.",
    ),
    ServerCommand::new("watch", -2, QUICK, watch)
        .timing(Timing::Control)
        .keys(&[KeySpec::range(1, -1, 1, KeyFlags::RO)])
        .docs("2.2.0", "key [key ...]", "Makes the next EXEC fail if one of the keys changes."),
    ServerCommand::new("unwatch", 1, QUICK, unwatch).timing(Timing::AtOnce).docs(
        "2.2.0",
        "",
        "Forgets the watched keys.",
    ),
];

fn multi(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    if call.connection().multi.queue.is_some() {
        return Err(CommandError::NestedMulti);
    }
    call.connection().multi.queue = Some(call.clients.connections.spare_queue.take().unwrap_or_default());
    reply.ok();
    Ok(())
}

fn discard(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().multi.queue.take().ok_or(CommandError::WithoutMulti("DISCARD"))?;
    unwatch(call, args, reply)
}

fn exec(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    let multi = &mut call.connection().multi;
    let queue = multi.queue.take().ok_or(CommandError::WithoutMulti("EXEC"))?;
    if queue.has_error {
        multi.unwatch();
        return Err(CommandError::ExecAborted);
    }
    call.flow = start_exec(&mut call.clients.connections, call.core, call.handlers, call.id, queue);
    Ok(())
}

fn watch(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let connection = &mut call.clients.connections[call.id];
    if connection.multi.queue.is_some() {
        return Err(CommandError::WatchInMulti);
    }
    let (db, watching) = (connection.db, connection.multi.watching.get_or_insert_default());
    let keys = args.iter().skip(1).map(|name| Key::from(KeyRef { db, name }));
    let keys: Vec<Key> = keys.filter(|key| watching.keys.insert(key.clone())).collect();
    if keys.is_empty() {
        reply.ok();
        return Ok(());
    }
    watching.bytes += keys.iter().map(|key| 2 * registration_bytes(&key.name)).sum::<usize>();
    let watch = watching.watch.clone();
    let reply_to = connection.expect_answer(call.core.id);
    send_work(call.core, keys, Work::Watch { watch, reply_to }, None);
    Ok(())
}

fn unwatch(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    call.connection().multi.unwatch();
    reply.ok();
    Ok(())
}
