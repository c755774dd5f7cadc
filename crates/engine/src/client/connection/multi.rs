//! A connection's transaction: what it has queued, what it watches, and what is left to do of its EXEC.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_acl::Denial;
use hawker_commands::{CommandId, CommandResult, CommandTable, Flags, ReportParts};
use hawker_config::Config;
use hawker_keyspace::DbIndex;
use hawker_resp::OwnedArgs;

use crate::base::ids::{ReplySlotId, ReplyTo};
use crate::base::key::{Key, Set};
use crate::protocol::op::Requests;
use crate::protocol::queued::QueuedCommands;
use crate::protocol::wait::Watch;

#[derive(Default)]
pub(crate) struct MultiState {
    /// There is one from MULTI on.
    pub queue: Option<Box<QueuedCommands>>,
    pub watching: Option<Box<Watching>>,
    /// The rest of an EXEC that has server commands in it.
    pub plan: ExecPlan,
    pub captured: Option<Box<Captured>>,
    /// The answers to its next stages, which are CLUSTER subcommands that have run together with an earlier one.
    pub cluster_answers: VecDeque<CommandResult<Vec<u8>>>,
    /// Says whether the keys of the next command have passed the check of their slot, if a shard was asked.
    pub probe: Option<Arc<Watch>>,
}

pub(crate) type ExecPlan = VecDeque<ExecStage>;

impl MultiState {
    pub fn unwatch(&mut self) {
        if let Some(watching) = self.watching.take() {
            watching.watch.claim.win();
        }
    }
}

#[derive(Default)]
pub(crate) struct Watching {
    pub watch: Arc<Watch>,
    pub keys: Set<Key>,
    /// What they take, here and on their shards.
    pub bytes: usize,
}

/// What decides whether an EXEC that is yet to be sent may run.
pub(crate) struct Condition {
    pub watching: Box<Watching>,
    pub header: ReplySlotId,
    pub length: usize,
    /// Its commands, if their slot is to be judged when they are sent.
    pub routed: Option<Box<QueuedCommands>>,
}

/// One command of an EXEC, with the slot of its reply.
pub(crate) struct Queued {
    pub slot: ReplySlotId,
    pub command: CommandId,
    pub db: DbIndex,
    pub words: OwnedArgs,
}

/// The commands of an EXEC's step, as far as its plan has come.
#[derive(Default)]
pub(crate) struct Captured {
    pub requests: Requests,
    /// The settings at the place of each.
    pub configs: Vec<Arc<Config>>,
    pub reports: ReportParts,
}

/// One stage of an EXEC that has server commands in it. Each starts when the one before is answered.
pub(crate) enum ExecStage {
    Server(Queued),
    /// Adds a command to the step, as the connection and the server would run it now.
    Capture(Queued),
    /// Sends the step. With a condition and no commands, it only finds the verdict.
    Send {
        condition: Option<Condition>,
        holds_lock: bool,
    },
    /// A command that the user may no longer run.
    Denied(ReplySlotId, CommandId, Denial),
    /// The rest runs only if the transaction passed its WATCH.
    Verdict(Arc<Watch>),
    /// No keys means all.
    Lock(Option<Arc<Set<Key>>>, ReplyTo),
    Unlock(ReplyTo),
}

impl ExecStage {
    pub fn may_write(&self, table: &CommandTable) -> bool {
        match self {
            ExecStage::Server(queued) => table[queued.command].flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE),
            stage => matches!(stage, ExecStage::Send { .. }),
        }
    }
}
