//! The server commands that are answered inside a step.

use std::sync::Arc;

use hawker_commands::{CommandResult, CommandSpec};
use hawker_config::Config;
use hawker_keyspace::{DbIndex, ShardId};
use hawker_resp::{Args, Reply};

use super::step::{AvailableKeys, BusyHook, Step};
use crate::protocol::op::Requests;
use crate::state::core_state::StepCall;

impl Step<'_> {
    pub fn has_every_shard(&self) -> bool {
        matches!(self.available, AvailableKeys::Everything) || self.core.placement.shard_count == 1
    }

    /// Runs the step of an EXEC that has server commands in it, each command under the settings of its place.
    #[cold]
    pub fn run_mixed(mut self, busy: &mut BusyHook, requests: &Requests, configs: &[Option<Arc<Config>>]) {
        let own_config = self.core.config.clone();
        for (request, config) in requests.list.iter().zip(configs) {
            self.use_config(config.as_ref().unwrap_or(&own_config));
            let (mut op, row) = (request.op, &self.core.table[request.op.command]);
            if row.is_data() {
                assert!(self.run_request(busy, requests, request), "nothing blocks in a transaction");
                continue;
            }
            let mut bytes = Vec::new();
            let mut reply = Reply::new(&mut bytes, op.protocol());
            if let Err(error) = self.call_server(row, requests.args(request), &mut op.db, false, &mut reply) {
                self.core.stats.record_failure(row.id, &error);
                reply.error(error);
            }
            self.answer(op.reply_to, &bytes);
            self.core.lap_ns();
        }
        self.use_config(&own_config);
        self.conclude(requests.list[0].op.reply_to.core, requests.list.len());
    }

    fn use_config(&mut self, config: &Arc<Config>) {
        if !Arc::ptr_eq(config, &self.core.config) {
            self.core.config = config.clone();
            self.core.apply_config();
        }
    }

    /// Runs one of the server commands that need no connection, and wait for nothing.
    #[cold]
    pub fn call_server(
        &mut self,
        row: &CommandSpec,
        args: Args,
        db: &mut DbIndex,
        has_written: bool,
        reply: &mut Reply,
    ) -> CommandResult {
        let (shards, keyspaces, waiters) = (self.core.placement.shard_count as u16, &*self.keyspaces, &*self.waiters);
        let measure =
            || (0..shards).map(ShardId).map(|id| waiters[id.index()].stats_with(id, &keyspaces[id.index()])).collect();
        let measure_shards = self.has_every_shard().then_some(&measure as &dyn Fn() -> _);
        let handler = self.core.step_handlers[row.id.index()].expect("only a command with a handler is sent");
        let outcome = handler(&mut StepCall { core: self.core, row, db, has_written, measure_shards }, args, reply);
        self.core.stats.command(row.id).record(0, false);
        outcome
    }
}
