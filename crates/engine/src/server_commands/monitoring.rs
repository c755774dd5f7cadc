//! MONITOR, and the small commands that show something of the server.

use hawker_commands::prelude::*;
use hawker_script::REDIS_VERSION;

use super::spec::{ADMIN, ServerCommand};
use crate::client::call::Call;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("monitor", 1, ADMIN, monitor).docs("1.0.0", "", "Shows every command from now on."),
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
