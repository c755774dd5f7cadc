//! Running a server command on its coordinator, in stages between which it waits for other cores, shards or the store.

use std::sync::Arc;

use hawker_commands::{CommandId, CommandResult, CommandSpec};
use hawker_resp::{Args, OwnedArgs, Reply};

use super::clients::Clients;
use super::connection::input::Flow;
use super::connection::replies::{BUFFER_KEPT_BYTES, ReplyKind};
use super::connection::{Connection, State};
use crate::base::ids::{ConnectionId, ReplySlotId, ReplyTo, Requester};
use crate::base::key::Map;
use crate::base::replication::{ReplicationEvent, ReplicationRequest};
use crate::base::store::{StoreRequest, ToStore};
use crate::protocol::batch::Task;
use crate::protocol::event::CoreEvent;
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;
use crate::state::core_state::CoreState;
use crate::state::latency::Cost;

/// A server command, or what it does once the results that it asked for have come.
pub(crate) type Stage = fn(&mut Call, Args, &mut Reply) -> CommandResult;

/// When a server command runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timing {
    /// Once the connection's earlier commands are answered, so that it comes after them for every observer.
    Fenced,
    /// At once, since only the connection's later commands can tell.
    AtOnce,
    /// As `Fenced`, and also inside MULTI, where the others are queued.
    FencedControl,
    /// As `AtOnce`, and also inside MULTI.
    Control,
}

impl Timing {
    pub fn skips_queue(self) -> bool {
        matches!(self, Timing::Control | Timing::FencedControl)
    }
}

/// Where a server command runs when it stands in a transaction, whose data commands are one step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InExec {
    /// Before or after the step, in its order among the other server commands.
    Anywhere,
    /// It changes how the commands behind it run, or must not see them, so it goes before the step.
    BeforeLaterCommands,
    /// It reads what the commands ahead of it have done, so it goes after the step.
    AfterEarlierCommands,
    InStep,
    /// It waits until all admitted writes are done, so it goes after everything that could write.
    Last,
}

/// How the coordinator runs a command that it does not simply send to the shards.
#[derive(Clone, Copy)]
pub(crate) struct CallHandler {
    pub stage: Stage,
    pub timing: Timing,
    pub in_exec: InExec,
}

/// What a server command can reach.
pub(crate) struct Call<'a> {
    pub clients: &'a mut Clients,
    pub core: &'a mut CoreState,
    pub handlers: &'static [Option<CallHandler>],
    pub id: ConnectionId,
    /// What the stage before this one asked for.
    pub results: Vec<QueryResult>,
    pub flow: Flow,
    pub kind: ReplyKind,
    /// The time that its stages have taken, without the waits between them.
    pub duration_ns: u64,
    /// The slot of the reply, if one has been reserved.
    slot: Option<ReplySlotId>,
    asked: Option<(usize, Stage)>,
    census: Option<Arc<CoreQuery>>,
}

/// A server command that waits for results.
struct PendingCall {
    missing: usize,
    results: Vec<QueryResult>,
    then: Stage,
    /// Its query that has to find every client, if it has one.
    census: Option<Arc<CoreQuery>>,
    words: OwnedArgs,
    /// What the earlier stages wrote.
    reply: Vec<u8>,
    kind: ReplyKind,
    duration_ns: u64,
}

pub(crate) struct Calls {
    /// By command id. A plain data command has none.
    handlers: &'static [Option<CallHandler>],
    pending: Map<ConnectionId, PendingCall>,
}

impl Call<'_> {
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.clients.connections[self.id]
    }

    pub fn stop(&mut self, state: State) {
        self.clients.connections.stop(self.core, self.id, state);
    }

    /// Puts a query to every core, this one too. `then` runs when all have answered.
    pub fn ask_cores(&mut self, query: CoreQuery, then: Stage) {
        let (query, cores) = (Arc::new(query), self.core.placement.shard_count);
        let reply_to = self.expect_results(if query.looks_at_all_clients() { 2 * cores } else { cores }, then);
        self.census = query.looks_at_all_clients().then(|| query.clone()).or(self.census.take());
        self.core.round.post_to_all(&CoreEvent::Ask { query, reply_to });
    }

    /// Asks every shard for its sizes. `then` runs when all have passed this ticket.
    pub fn ask_shards(&mut self, then: Stage) {
        self.task_shards(Task::ShardStats, then);
    }

    /// Holds the reply back until every shard has passed this ticket.
    pub fn await_shards(&mut self) {
        self.ask_shards(|_, _, _| Ok(()));
    }

    /// Gives every shard a task that ends in a result.
    pub fn task_shards(&mut self, task: impl Fn(ReplyTo) -> Task, then: Stage) {
        let reply_to = self.expect_results(self.core.placement.shard_count, then);
        self.core.round.task_all(|| task(reply_to));
    }

    /// `then` runs when the store has answered.
    pub fn ask_store(&mut self, request: StoreRequest, then: Stage) {
        let reply_to = self.expect_results(1, then);
        self.core.host.store(ToStore::Request(request, Requester(reply_to)));
    }

    /// The same, about replication.
    pub fn ask_replication(&mut self, request: ReplicationRequest, then: Stage) -> Requester {
        let requester = Requester(self.expect_results(1, then));
        self.core.tell_store(ReplicationEvent::Request(request, requester));
        requester
    }

    /// Holds the reply back until every core has read the events posted so far.
    pub fn confirm(&mut self) {
        self.tell_cores(CoreQuery::Confirm);
    }

    /// Holds the reply back until every core has acted on the query.
    pub fn tell_cores(&mut self, query: CoreQuery) {
        self.ask_cores(query, |_, _, _| Ok(()));
    }

    /// Where the results of its earlier stages came to.
    pub fn address(&self) -> ReplyTo {
        ReplyTo { core: self.core.id, connection: self.id, slot: self.slot.expect("it has asked for something") }
    }

    /// Whether the command runs inside EXEC. Ask this in the first stage, before it asks for anything.
    pub fn is_in_transaction(&self) -> bool {
        self.slot.is_some()
    }

    /// The sum of the counts among the results.
    pub fn result_count(&self) -> usize {
        self.results.iter().map(|report| if let QueryResult::Count(count) = report { *count } else { 0 }).sum()
    }

    /// Expects so many more results, and gives the address for them.
    pub fn expect_results(&mut self, results: usize, then: Stage) -> ReplyTo {
        let missing = self.asked.map_or(0, |(missing, _)| missing) + results;
        self.asked = Some((missing, then));
        let slot = *self.slot.get_or_insert_with(|| self.clients.connections[self.id].output.replies.reserve());
        ReplyTo { core: self.core.id, connection: self.id, slot }
    }

    fn record(&mut self, row: &CommandSpec, args: Args, reply_bytes: usize) {
        let (client, core) = (self.connection().client, &mut *self.core);
        core.stats.command(row.id).record(self.duration_ns, core.config.latency_tracking);
        let cost = Cost { duration_ns: self.duration_ns, reply_bytes };
        if core.latency.notable.may_include(args, cost)
            && let Some(command) = core.latency.note_slow(&core.config, core.time, client, row, args, cost)
        {
            self.clients.slow_log.record(&self.clients.connections, core, command);
        }
    }

    /// Runs one stage, and gives the reply, unless the stage has asked for something.
    fn run(&mut self, stage: Stage, command: CommandId, args: Args, mut written: Vec<u8>) -> Option<PendingCall> {
        let mut reply = Reply::new(&mut written, self.connection().protocol);
        let start = reply.mark();
        let started_ns = self.core.host.stopwatch_ns();
        if let Err(error) = stage(self, args, &mut reply) {
            reply.rewind(start);
            reply.error(&error);
            self.core.stats.record_failure(command, &error);
        }
        self.duration_ns += self.core.host.stopwatch_ns().saturating_sub(started_ns);
        if let Some((missing, then)) = self.asked {
            self.connection().pending_call = Some(command);
            let (results, words, kind, duration_ns) = (Vec::new(), args.into(), self.kind, self.duration_ns);
            return Some(PendingCall {
                missing,
                results,
                then,
                census: self.census.take(),
                words,
                reply: written,
                kind,
                duration_ns,
            });
        }
        if self.flow.has_run() {
            self.record(&self.core.table[command], args, written.len());
        }
        let connections = &mut self.clients.connections;
        match self.slot {
            Some(slot) => connections[self.id].output.replies.fill(slot, &written, self.kind),
            None => connections[self.id].output.replies.append(&written, self.kind),
        }
        written.clear();
        written.shrink_to(BUFFER_KEPT_BYTES);
        connections.scratch = written;
        connections.list(self.id);
        None
    }
}

impl Calls {
    pub fn new(handlers: &'static [Option<CallHandler>]) -> Calls {
        Calls { handlers, pending: Map::default() }
    }

    #[inline]
    pub fn timing(&self, row: &CommandSpec) -> Option<Timing> {
        self.handlers[row.id.index()].map(|handler| handler.timing)
    }

    fn call<'a>(
        &self,
        clients: &'a mut Clients,
        core: &'a mut CoreState,
        id: ConnectionId,
        slot: Option<ReplySlotId>,
    ) -> Call<'a> {
        let (handlers, flow, kind) = (self.handlers, Flow::Next, ReplyKind::Reply);
        Call {
            clients,
            core,
            handlers,
            id,
            results: Vec::new(),
            flow,
            kind,
            duration_ns: 0,
            slot,
            asked: None,
            census: None,
        }
    }

    /// Runs a server command. Inside EXEC its reply has a slot already.
    pub fn start(
        &mut self,
        clients: &mut Clients,
        core: &mut CoreState,
        id: ConnectionId,
        row: &CommandSpec,
        args: Args,
        slot: Option<ReplySlotId>,
    ) -> Flow {
        let stage = self.handlers[row.id.index()].expect("it is a server command").stage;
        let written = std::mem::take(&mut clients.connections.scratch);
        let mut call = self.call(clients, core, id, slot);
        let Some(pending) = call.run(stage, row.id, args, written) else { return call.flow };
        self.pending.insert(id, pending);
        clients.connections[id].in_flight.count += 1;
        // The results can take long, so earlier replies do not wait for them.
        clients.connections.list(id);
        Flow::Fence
    }

    pub fn take_result(&mut self, clients: &mut Clients, core: &mut CoreState, reply_to: ReplyTo, result: QueryResult) {
        let id = reply_to.connection;
        let Some(pending) = self.pending.get_mut(&id) else {
            // A core has granted an EXEC its lock.
            return clients.connections.count_answer(id);
        };
        pending.results.push(result);
        if pending.results.len() < pending.missing {
            return;
        }
        if let Some(query) = &pending.census {
            let balances = pending.results.extract_if(.., |result| matches!(result, QueryResult::InTransit(_)));
            let in_transit: i64 =
                balances.map(|it| if let QueryResult::InTransit(count) = it { count } else { 0 }).sum();
            if in_transit != 0 {
                pending.results.retain(|result| !matches!(result, QueryResult::Clients(_) | QueryResult::Core(_)));
                pending.missing = pending.results.len() + 2 * core.placement.shard_count;
                return core.round.post_to_all(&CoreEvent::Ask { query: query.clone(), reply_to });
            }
        }
        let PendingCall { results, then, words, reply, kind, duration_ns, .. } =
            self.pending.swap_remove(&id).expect("it was just seen");
        let command = clients.connections[id].pending_call.take().expect("its connection waits for it");
        let mut call = Call { results, kind, duration_ns, ..self.call(clients, core, id, Some(reply_to.slot)) };
        if let Some(pending) = call.run(then, command, words.args(), reply) {
            self.pending.insert(id, pending);
        } else {
            clients.connections[id].refresh();
            clients.connections.count_answer(id);
        }
    }
}
