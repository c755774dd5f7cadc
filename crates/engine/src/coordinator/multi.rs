//! MULTI, EXEC and WATCH.

use std::sync::Arc;

use hawker_acl::{Denial, Place};
use hawker_commands::{CommandError, CommandId, CommandResult, Flags, Row, database};
use hawker_keyspace::DbIndex;
use hawker_resp::{Args, OwnedArgs, Reply, Span};
use smallvec::SmallVec;

use super::call::Call;
use super::connection::{Connection, Pause};
use super::dispatch::Flow;
use super::replies::Sort;
use super::route::{Lane, Need, may_publish, send_transaction, send_work};
use super::{ConnectionId, Coordinator};
use crate::claim::Watch;
use crate::key::{Key, KeyRef, Set, registration_bytes};
use crate::message::{Guard, OpFlags, Request, Requests, SlotId, Work};
use crate::scripts::Retention;
use crate::site::Site;

/// The commands since MULTI.
#[derive(Default)]
pub(super) struct Queue {
    /// Each with the ends of its part of the next two.
    commands: Vec<(CommandId, usize, usize)>,
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// A command was refused, so EXEC will be too.
    pub is_spoilt: bool,
    /// The database of the last SELECT among them.
    pub selected: Option<DbIndex>,
}

impl Queue {
    pub fn push(&mut self, site: &Site, row: &Row, args: Args) {
        if !row.is_data() && row.name == "select" {
            self.selected = database(args.at(1), site.config.databases).ok().or(self.selected);
        }
        if !self.is_spoilt {
            self.bytes.extend_from_slice(args.bytes());
            self.spans.extend_from_slice(args.spans());
            self.commands.push((row.id, self.bytes.len(), self.spans.len()));
        }
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    /// What counts against `client-query-buffer-limit`: the commands, and the room that EXEC needs to send them.
    #[inline]
    pub fn counted_bytes(&self) -> usize {
        let command_bytes = size_of::<(CommandId, usize, usize)>() + size_of::<Request>();
        self.bytes.len() + size_of_val(&self.spans[..]) + self.len() * command_bytes
    }

    pub fn heap_bytes(&self) -> usize {
        let command_bytes = self.commands.capacity() * size_of::<(CommandId, usize, usize)>();
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>() + command_bytes
    }

    fn iter<'a>(&'a self, site: &Site) -> impl Iterator<Item = (&'static Row, Args<'a>)> + Clone + use<'a> {
        let table = site.table;
        self.commands.iter().scan((0, 0), move |starts, &(command, byte_end, span_end)| {
            let (byte_start, span_start) = std::mem::replace(starts, (byte_end, span_end));
            Some((&table[command], Args::new(&self.bytes[byte_start..byte_end], &self.spans[span_start..span_end])))
        })
    }
}

#[derive(Default)]
pub(super) struct Watching {
    pub watch: Arc<Watch>,
    pub keys: Set<Key>,
    /// What they take, here and on their shards.
    pub bytes: usize,
}

/// The WATCH of an EXEC that is yet to be sent.
pub(super) struct Condition {
    watching: Box<Watching>,
    header: SlotId,
    length: usize,
}

/// One stage of an EXEC that has server commands in it. Each starts when the one before is answered.
pub(super) enum AgendaItem {
    Server(SlotId, CommandId, OwnedArgs),
    /// All the data commands, as one transaction.
    Data(Vec<(SlotId, CommandId, DbIndex, OwnedArgs)>, Option<Condition>),
    /// A command that the user may no longer run.
    Denied(SlotId, CommandId, Denial),
    /// The rest runs only if the transaction passed its WATCH.
    Verdict(Arc<Watch>),
}

impl AgendaItem {
    pub fn may_write(&self, site: &Site) -> bool {
        let may_write =
            |command: &CommandId| site.table[*command].flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        match self {
            AgendaItem::Server(_, command, _) => may_write(command),
            AgendaItem::Data(commands, _) => commands.iter().any(|(_, command, ..)| may_write(command)),
            AgendaItem::Denied(..) | AgendaItem::Verdict(_) => false,
        }
    }

    fn is_locked_out(&self, site: &mut Site) -> bool {
        let AgendaItem::Data(commands, _) = self else { return false };
        commands.iter().any(|(_, command, db, words)| site.is_locked_out(&site.table[*command], *db, words.args()))
    }
}

/// These wait until all admitted writes are done, so in an EXEC they come after its own. UNPAUSE keeps its place among them.
const AWAITING_WRITES: [&str; 5] = ["client|pause", "client|unpause", "failover", "debug|reload", "debug|loadaof"];

/// The flags of a command, or of an EXEC and the commands that it would run.
pub(super) struct RunFlags {
    pub any: Flags,
    pub all: Flags,
}

/// The database that a queued command leaves selected.
fn database_after(site: &Site, db: DbIndex, row: &Row, args: Args) -> DbIndex {
    if row.name == "select" { database(args.at(1), site.config.databases).unwrap_or(db) } else { db }
}

impl Connection {
    pub(super) fn flags_of(&self, site: &mut Site, row: &Row, args: Args) -> RunFlags {
        let queued = self.queue.as_ref().filter(|_| row.name == "exec").map(|queue| queue.iter(site));
        let own = site.flags_of(row, args);
        let queued = queued.into_iter().flatten().map(|(row, args)| site.flags_of(row, args));
        queued
            .fold(RunFlags { any: own, all: own }, |sum, flags| RunFlags { any: sum.any | flags, all: sum.all & flags })
    }

    /// Whether a command, or an EXEC with the commands that it would run, might write a key that is being migrated.
    pub(super) fn is_locked_out(&self, site: &mut Site, row: &Row, args: Args) -> bool {
        let Some(queue) = &self.queue else { return site.is_locked_out(row, self.db, args) };
        let mut db = self.db;
        queue.iter(site).any(|(row, args)| {
            db = database_after(site, db, row, args);
            row.is_data() && site.is_locked_out(row, db, args)
        })
    }

    /// Shows MONITOR the commands of a transaction that is being sent.
    #[cold]
    fn show_queue(&self, site: &mut Site, queue: &Queue) {
        let mut db = self.db;
        for (row, args) in queue.iter(site) {
            db = database_after(site, db, row, args);
            self.show_to_monitors(site, db, row, args);
        }
    }

    pub(super) fn unwatch(&mut self) {
        if let Some(watching) = self.watching.take() {
            watching.watch.claim.win();
        }
    }

    /// Why a queued command may no longer run.
    fn denial(&self, site: &Site, db: DbIndex, row: &Row, args: Args) -> Option<Denial> {
        self.login.is_restricted.then(|| site.check_access(self.login.user, db, row, args).err()).flatten()
    }

    /// Writes the length of EXEC's array, or under WATCH reserves a slot for it.
    fn begin_reply(&mut self, queue: &Queue) -> Option<Condition> {
        let Some(watching) = self.watching.take() else {
            let mut header = Vec::new();
            Reply::new(&mut header, self.protocol).array(queue.len());
            self.replies.append(&header, Sort::Reply);
            return None;
        };
        Some(Condition { watching, header: self.replies.reserve(), length: queue.len() })
    }

    fn guard(&mut self, site: &Site, Condition { watching, header, length }: Condition) -> Guard {
        let header = self.expect_answer_in(site.core, header);
        Guard {
            watch: watching.watch,
            keys: watching.keys.into_iter().collect(),
            header,
            length,
            protocol: self.protocol,
        }
    }

    /// Sends a transaction of data commands. Gives false if it has to wait for the commands in flight.
    fn send_exec(&mut self, site: &mut Site, queue: &Queue) -> bool {
        let db = self.db;
        queue.iter(site).for_each(|(row, args)| site.meet_script(row, args));
        let needs: SmallVec<[Need; 8]> = queue.iter(site).map(|(row, args)| Need::of(site, row, db, args)).collect();
        let first_shard = needs.iter().find_map(|need| if let Need::Shard(shard) = need { Some(*shard) } else { None });
        let keyless_shard = first_shard.unwrap_or(site.core);
        let is_one_shard = needs.iter().all(|need| need.lane(keyless_shard) == Lane::Shard(keyless_shard));
        let may_squash = site.config.multi_exec_squash
            && !site.are_writes_observed()
            && needs.iter().all(|need| need.is_independent());
        let is_independent = self.watching.is_none() && (is_one_shard || may_squash);
        let lane = if is_one_shard && (is_independent || site.placement.shard_count == 1) {
            Lane::Shard(keyless_shard)
        } else {
            Lane::Several
        };
        let may_publish = queue.iter(site).any(|(row, args)| may_publish(site, row, args));
        if !self.enter_lane(site, lane, may_publish.then_some(Lane::Several)) {
            return false;
        }

        let guard = self.begin_reply(queue).map(|condition| self.guard(site, condition));
        if is_independent {
            site.round.next_ticket();
            for ((row, args), need) in queue.iter(site).zip(needs) {
                self.add_ops(site, row, db, args, need, keyless_shard, OpFlags::empty());
            }
            site.stats.counters.squashed_batches += if is_one_shard { 0 } else { site.round.parts_of_ticket() as u64 };
        } else {
            let mut requests = Requests::default();
            for (row, args) in queue.iter(site) {
                let reply_to = self.expect_answer(site.core);
                requests.push(self.op(row.id, db, OpFlags::empty(), reply_to), args);
                requests.attach(site.script_of(row, args));
            }
            send_transaction(site, requests, guard);
        }
        true
    }

    /// Plans a transaction that has server commands in it. They cannot run on a shard, so those that come first run
    /// before all the data commands, and the others after them.
    fn plan_exec(&mut self, site: &mut Site, queue: &Queue) {
        let guard = self.begin_reply(queue);
        let (mut db, mut data, mut after, mut last) = (self.db, Vec::new(), Vec::new(), Vec::new());
        for (row, args) in queue.iter(site) {
            let slot = self.replies.reserve();
            if let Some(denial) = self.denial(site, db, row, args) {
                after.push(AgendaItem::Denied(slot, row.id, denial));
                continue;
            }
            if row.is_data() {
                data.push((slot, row.id, db, args.into()));
                continue;
            }
            db = database_after(site, db, row, args);
            if row.name == "script|load" {
                // An EVALSHA behind it may run first. If it fails, it does so again in its own turn.
                _ = site.load_script(args.at(2), Retention::Pinned);
            }
            let item = AgendaItem::Server(slot, row.id, args.into());
            if AWAITING_WRITES.contains(&row.name) {
                last.push(item);
            } else if data.is_empty() && guard.is_none() {
                self.agenda.push_back(item);
            } else {
                after.push(item);
            }
        }
        let verdict = guard.as_ref().map(|condition| AgendaItem::Verdict(condition.watching.watch.clone()));
        if !data.is_empty() || guard.is_some() {
            self.agenda.push_back(AgendaItem::Data(data, guard));
        }
        self.agenda.extend(verdict.into_iter().chain(after).chain(last));
    }
}

impl Coordinator {
    /// Goes on with an EXEC's agenda, even if its client has gone, since a transaction runs whole.
    pub(super) fn run_agenda(&mut self, site: &mut Site, id: ConnectionId) {
        while self.connection(id).in_flight == 0
            && let Some(item) = self.connection(id).agenda.pop_front()
        {
            if item.is_locked_out(site) {
                self.connection(id).agenda.push_front(item);
                return self.connection(id).pause = Pause::Suspended;
            }
            self.connection(id).pause = Pause::InFlight(0);
            self.sending(id, |this| this.run_item(site, id, item));
            self.connection(id).end_command(site);
            self.enforce_output_limit(site, id);
            self.list(id);
        }
    }

    fn run_item(&mut self, site: &mut Site, id: ConnectionId, item: AgendaItem) {
        let connection = self.connection(id);
        match item {
            AgendaItem::Server(slot, command, words) => {
                _ = self.call(site, id, &site.table[command], words.args(), Some(slot))
            }
            AgendaItem::Data(commands, guard) => {
                let guard = guard.map(|condition| connection.guard(site, condition));
                commands
                    .iter()
                    .for_each(|(_, command, _, words)| site.meet_script(&site.table[*command], words.args()));
                let mut requests = Requests::default();
                for (slot, command, db, words) in commands {
                    let reply_to = connection.expect_answer_in(site.core, slot);
                    requests.push(connection.op(command, db, site.memory_flag(), reply_to), words.args());
                    requests.attach(site.script_of(&site.table[command], words.args()));
                }
                site.stats.counters.hops += 1;
                send_transaction(site, requests, guard);
            }
            AgendaItem::Denied(slot, command, denial) => {
                let (error, mut reply) = (denial.error_at_exec(), Vec::new());
                Reply::new(&mut reply, connection.protocol).error(&error);
                connection.replies.fill(slot, &reply, Sort::Reply);
                site.stats.command(command).rejected += 1;
                site.stats.record_error(&error);
                connection.record_refusal(site, denial, Place::Multi);
            }
            AgendaItem::Verdict(watch) if watch.passed.is_taken() => {}
            AgendaItem::Verdict(_) => {
                while let Some(AgendaItem::Server(slot, ..) | AgendaItem::Denied(slot, ..)) =
                    connection.agenda.pop_front()
                {
                    connection.replies.fill(slot, b"", Sort::Reply);
                }
            }
        }
    }
}

pub(super) fn multi(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    let queue = &mut call.connection().queue;
    if queue.is_some() {
        return Err(CommandError::NestedMulti);
    }
    *queue = Some(Box::default());
    reply.ok();
    Ok(())
}

pub(super) fn discard(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.connection().queue.take().ok_or(CommandError::WithoutMulti("DISCARD"))?;
    unwatch(call, args, reply)
}

pub(super) fn exec(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    let connection = call.coordinator.connection(call.id);
    let queue = connection.queue.take().ok_or(CommandError::WithoutMulti("EXEC"))?;
    if queue.is_spoilt {
        connection.unwatch();
        return Err(CommandError::ExecAborted);
    }
    let is_shown = !call.site.audience.monitors.is_empty()
        && connection.watching.as_ref().is_none_or(|watching| !watching.watch.claim.is_taken());
    let is_for_shards =
        |(row, args): (&Row, Args)| row.is_data() && connection.denial(call.site, connection.db, row, args).is_none();
    if !queue.iter(call.site).all(is_for_shards) {
        connection.plan_exec(call.site, &queue);
        call.flow = Flow::Fence;
        call.coordinator.runnable.push(call.id);
    } else if !connection.send_exec(call.site, &queue) {
        connection.queue = Some(queue);
        call.flow = Flow::Retry;
        return Ok(());
    } else if call.site.memory_limit_bytes != 0 && queue.iter(call.site).any(|(row, _)| row.amplifies) {
        // A shard cannot refuse a part of a transaction, so what comes next must find out here how much this one took.
        call.flow = Flow::Fence;
    }
    if is_shown {
        call.coordinator.connection(call.id).show_queue(call.site, &queue);
    }
    Ok(())
}

pub(super) fn watch(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let connection = call.coordinator.connection(call.id);
    if connection.queue.is_some() {
        return Err(CommandError::WatchInMulti);
    }
    let (db, watching) = (connection.db, connection.watching.get_or_insert_default());
    let keys = args.iter().skip(1).map(|name| Key::from(KeyRef { db, name }));
    let keys: Vec<Key> = keys.filter(|key| watching.keys.insert(key.clone())).collect();
    if keys.is_empty() {
        reply.ok();
        return Ok(());
    }
    watching.bytes += keys.iter().map(|key| 2 * registration_bytes(&key.name)).sum::<usize>();
    let watch = watching.watch.clone();
    let reply_to = connection.expect_answer(call.site.core);
    send_work(call.site, keys, Work::Watch { watch, reply_to }, None);
    Ok(())
}

pub(super) fn unwatch(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    call.connection().unwatch();
    reply.ok();
    Ok(())
}
