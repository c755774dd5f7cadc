//! The server commands that are answered inside a step.

use hawker_commands::{CommandResult, Row};
use hawker_keyspace::DbIndex;
use hawker_resp::{Args, Reply};

use super::step::{AvailableKeys, Step};
use crate::state::core_state::StepCall;

impl Step<'_> {
    pub fn has_every_shard(&self) -> bool {
        matches!(self.available, AvailableKeys::Everything) || self.core.placement.shard_count == 1
    }

    /// Runs one of the server commands that need no connection, and wait for nothing.
    #[cold]
    pub fn call_server(
        &mut self,
        row: &Row,
        args: Args,
        db: &mut DbIndex,
        has_written: bool,
        reply: &mut Reply,
    ) -> CommandResult {
        let (shards, keyspaces, waiters) = (self.core.placement, &*self.keyspaces, &*self.waiters);
        let measure = || shards.shards().map(|id| waiters[id.index()].stats_with(id, &keyspaces[id.index()])).collect();
        let measure_shards = self.has_every_shard().then_some(&measure as &dyn Fn() -> _);
        let handler = self.core.step_handlers[row.id.index()].expect("only a command with a handler is sent");
        let outcome = handler(&mut StepCall { core: self.core, row, db, has_written, measure_shards }, args, reply);
        self.core.stats.command(row.id).record(0, false);
        outcome
    }
}
