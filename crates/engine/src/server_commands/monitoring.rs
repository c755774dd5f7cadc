//! MONITOR, and the small commands that show something of the server.

use hawker_commands::number;
use hawker_commands::prelude::*;
use hawker_script::REDIS_VERSION;

use super::spec::{ADMIN, ServerCommand};
use crate::client::call::{Call, InExec};
use crate::protocol::batch::Task;
use crate::protocol::query_result::{QueryResult, QueueState};

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("monitor", 1, ADMIN, monitor).docs("1.0.0", "", "Shows every command from now on."),
    ServerCommand::new("queues", -1, ADMIN, queues).in_exec(InExec::AfterEarlierCommands).docs(
        "7.2.0",
        "[count:int]",
        "Gives the most awaited keys and the longest queues.",
    ),
    ServerCommand::of(Command::new("lolwut", -1, flags!(Flags: READONLY | FAST), lolwut)).docs(
        "5.0.0",
        "[VERSION version:int]",
        "Draws a dragonfly, and gives the version.",
    ),
];

fn monitor(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    if call.is_in_transaction() {
        return Err(CommandError::MonitorInTransaction);
    }
    if call.clients.monitors.add(&mut call.clients.connections[call.id], call.core) {
        reply.ok();
        call.confirm();
    }
    Ok(())
}

fn queue_count(args: Args) -> CommandResult<usize> {
    match args.get(1) {
        _ if args.len() > 2 => Err(CommandError::Syntax),
        Some(count) => number::at_least(count, 1, CommandError::CountNotPositive),
        None => Ok(10),
    }
}

fn queues(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let count = queue_count(args)?;
    call.task_shards(|reply_to| Task::Queues(reply_to, count), write_queues);
    Ok(())
}

fn write_queues(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let found = |report| if let QueryResult::Queues(queues) = report { queues } else { Vec::new() };
    let queues = QueueState::busiest(call.results.drain(..).flat_map(found).collect(), queue_count(args)?);
    reply.array_of(queues, |reply, QueueState { key, shard, type_name, length, waiters, longest_wait_ms }| {
        reply.map(7);
        reply.field("key").bulk(&key.name);
        reply.field("type").bulk(type_name.as_bytes());
        reply.field("db").integer(key.db.0);
        reply.field("shard").integer(shard.0);
        reply.field("length").integer(length);
        reply.field("waiters").integer(waiters);
        reply.field("longest-wait-ms").integer(longest_wait_ms);
    });
    Ok(())
}

fn lolwut(_: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    const DRAGONFLY: &str = r"
 (====\ oo /====)
  (====>||<====)
        ||
        ||
        ''
";
    if args.len() >= 3 && is(args.at(1), "version") {
        integer(args.at(2))?;
    }
    let version = env!("CARGO_PKG_VERSION");
    reply.verbatim(format!("{DRAGONFLY}\nHawker {version}, answering as Redis ver. {REDIS_VERSION}\n").as_bytes());
    Ok(())
}
