//! The commands by which a client chooses among the nodes that hold a slot.

use hawker_commands::prelude::*;
use hawker_commands::require_cluster_mode;

use super::spec::ServerCommand;
use crate::client::call::{Call, Timing};
use crate::protocol::op::OpFlags;
use crate::state::core_state::StepCall;

const ALWAYS: Flags = flags!(Flags: LOADING | STALE | FAST);

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("readonly", 1, ALWAYS, |call, _, reply| read_from_replica(call, true, reply))
        .in_step(run_in_script)
        .docs("3.0.0", "", "Allows reads from a cluster's replica."),
    ServerCommand::new("readwrite", 1, ALWAYS, |call, _, reply| read_from_replica(call, false, reply))
        .in_step(run_in_script)
        .docs("3.0.0", "", "Undoes READONLY."),
    ServerCommand::new("asking", 1, Flags::FAST, asking).timing(Timing::AtOnce).in_step(run_in_script).docs(
        "3.0.0",
        "",
        "Says that the next command follows an -ASK redirection.",
    ),
];

fn read_from_replica(call: &mut Call, is_allowed: bool, reply: &mut Reply) -> CommandResult {
    if !call.connection().details.takes_redirects {
        require_cluster_mode(&call.core.config)?;
    }
    call.connection().op_flags.set(OpFlags::READS_REPLICA, is_allowed);
    reply.ok();
    Ok(())
}

fn asking(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    require_cluster_mode(&call.core.config)?;
    let is_in_cluster = call.core.is_in_cluster();
    call.connection().op_flags.set(OpFlags::ASKING, is_in_cluster);
    reply.ok();
    Ok(())
}

/// A script's calls are judged as its client's commands would be, whatever the script says.
fn run_in_script(call: &mut StepCall, _: Args, reply: &mut Reply) -> CommandResult {
    require_cluster_mode(&call.core.config).map(|()| reply.ok())
}
