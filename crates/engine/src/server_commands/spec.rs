//! How a server command is written down: its row in the table, and how it runs.

use hawker_commands::Handler;
use hawker_commands::prelude::*;

use crate::client::call::{Call, InExec, Stage, Timing};
use crate::state::core_state::{StepCall, StepHandler};

#[derive(Clone, Copy)]
pub(crate) struct ServerCommand {
    pub row: Command,
    /// A data command, a container and a HELP have none of their own.
    pub stage: Option<Stage>,
    pub timing: Timing,
    pub in_exec: InExec,
    pub step_handler: Option<StepHandler>,
}

impl ServerCommand {
    pub const fn new(name: &'static str, arity: i32, flags: Flags, stage: Stage) -> ServerCommand {
        let row = Command::with_handler(name, arity, flags, Handler::Server);
        ServerCommand { row, stage: Some(stage), timing: Timing::Fenced, in_exec: InExec::Anywhere, step_handler: None }
    }

    /// One that needs no connection and waits for nothing, so one handler serves clients and scripts.
    pub const fn anywhere(name: &'static str, arity: i32, flags: Flags, handler: StepHandler) -> ServerCommand {
        ServerCommand::new(name, arity, flags, run_step_handler).in_step(handler)
    }

    /// A data command, a container or its help.
    pub const fn of(row: Command) -> ServerCommand {
        ServerCommand { row, stage: None, timing: Timing::AtOnce, in_exec: InExec::Anywhere, step_handler: None }
    }

    pub const fn in_exec(mut self, place: InExec) -> ServerCommand {
        self.in_exec = place;
        self
    }

    /// Lets scripts call it.
    pub const fn in_step(mut self, handler: StepHandler) -> ServerCommand {
        self.step_handler = Some(handler);
        self
    }

    pub const fn timing(mut self, timing: Timing) -> ServerCommand {
        self.timing = timing;
        self
    }

    pub const fn acl(mut self, acl: Acl) -> ServerCommand {
        self.row = self.row.acl(acl);
        self
    }

    pub const fn keys(mut self, key_specs: &'static [KeySpec]) -> ServerCommand {
        self.row = self.row.keys(key_specs);
        self
    }

    pub const fn docs(mut self, since: &'static str, syntax: &'static str, summary: &'static str) -> ServerCommand {
        self.row = self.row.docs(since, syntax, summary);
        self
    }
}

/// The flags of most server commands.
pub(crate) const ANY_TIME: Flags = flags!(Flags: NOSCRIPT | LOADING | STALE);

pub(crate) const ADMIN: Flags = ANY_TIME.union(Flags::ADMIN);

pub(crate) const QUICK: Flags = ANY_TIME.union(flags!(Flags: FAST | ALLOW_BUSY));

pub(crate) fn run_step_handler(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (row, db) = (call.core.table.find(args)?, &mut call.clients.connections[call.id].db);
    let handler = call.core.step_handlers[row.id.index()].expect("the command has one");
    handler(&mut StepCall { core: call.core, row, db, has_written: false, measure_shards: None }, args, reply)
}
