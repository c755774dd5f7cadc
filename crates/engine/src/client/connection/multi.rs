//! A connection's transaction: what it has queued, what it watches, and what is left to do of its EXEC.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_acl::Denial;
use hawker_commands::{CommandId, CommandTable, Flags};
use hawker_keyspace::DbIndex;
use hawker_resp::OwnedArgs;

use crate::base::ids::ReplySlotId;
use crate::base::key::{Key, Set};
use crate::protocol::queued::QueuedCommands;
use crate::protocol::wait::Watch;

#[derive(Default)]
pub(crate) struct MultiState {
    /// There is one from MULTI on.
    pub queue: Option<Box<QueuedCommands>>,
    pub watching: Option<Box<Watching>>,
    /// The rest of an EXEC that has server commands in it.
    pub plan: ExecPlan,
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

/// The WATCH of an EXEC that is yet to be sent.
pub(crate) struct Condition {
    pub watching: Box<Watching>,
    pub header: ReplySlotId,
    pub length: usize,
}

/// One stage of an EXEC that has server commands in it. Each starts when the one before is answered.
pub(crate) enum ExecStage {
    Server(ReplySlotId, CommandId, OwnedArgs),
    /// All the data commands, as one transaction.
    Data(Vec<(ReplySlotId, CommandId, DbIndex, OwnedArgs)>, Option<Condition>),
    /// A command that the user may no longer run.
    Denied(ReplySlotId, CommandId, Denial),
    /// The rest runs only if the transaction passed its WATCH.
    Verdict(Arc<Watch>),
}

impl ExecStage {
    pub fn may_write(&self, table: &CommandTable) -> bool {
        let may_write = |command: &CommandId| table[*command].flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        match self {
            ExecStage::Server(_, command, _) => may_write(command),
            ExecStage::Data(commands, _) => commands.iter().any(|(_, command, ..)| may_write(command)),
            ExecStage::Denied(..) | ExecStage::Verdict(_) => false,
        }
    }
}
