//! MODULE, which names the built-in types that Redis has as modules, since clients look for them there.

use hawker_commands::prelude::*;

use super::spec::ServerCommand;
use crate::client::call::Call;

/// Each module's name, and its family of commands.
const MODULES: [(&str, &str); 2] = [("ReJSON", "json"), ("bf", "bf")];
/// Those of Redis 8.8.0.
const VERSION: u32 = 80800;

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::of(Command::container("module")).docs("4.0.0", "", "Asks about modules, which Hawker cannot load."),
    ServerCommand::new("module|list", 2, flags!(Flags: ADMIN | NOSCRIPT), list).docs(
        "4.0.0",
        "",
        "Names the modules whose types are built in.",
    ),
    ServerCommand::of(Command::help("module|help")),
];

fn list(_: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply_list(reply);
    Ok(())
}

pub(crate) fn reply_list(reply: &mut Reply) {
    reply.array_of(MODULES, |reply, (name, _)| {
        reply.map(4);
        reply.field("name").bulk(name.as_bytes());
        reply.field("ver").integer(VERSION);
        reply.field("path").bulk(b"");
        reply.field("args").array(0);
    });
}

/// The values of INFO's `module` lines.
pub(crate) fn info_lines() -> impl Iterator<Item = String> {
    MODULES
        .into_iter()
        .map(|(name, _)| format!("name={name},ver={VERSION},api=1,filters=0,usedby=[],using=[],options=[]"))
}

pub(crate) fn family_of(module: &[u8]) -> Option<&'static str> {
    MODULES.into_iter().find(|(name, _)| is(module, name)).map(|(_, family)| family)
}
