//! A shard's part of QUEUES: its register, with what the values and their waiters tell.

use std::cmp::Reverse;

use hawker_collections::stream::{Group, Log, Stream};
use hawker_collections::{Entry, Value};
use hawker_keyspace::{Counts, Placement, QueueRecord, jobs_in};

use super::Shard;
use crate::base::ids::{ClientId, ReplyTo};
use crate::base::key::{Key, KeyRef, Map};
use crate::protocol::query_result::QueryResult;
use crate::protocol::queues::{GroupState, Holder, QueueRequest, QueueState, marker_prefix};
use crate::protocol::transaction::TicketTime;
use crate::protocol::wait::Wait;
use crate::state::core_state::CoreState;

/// How many groups of a stream are shown, how many consumers of a group, and how much of their names.
const GROUPS_MAX: usize = 32;
const HOLDERS_MAX: usize = 10;
const NAME_BYTES_MAX: usize = 256;

impl Shard {
    pub(crate) fn report_queues(
        &mut self,
        core: &mut CoreState,
        when: TicketTime,
        reply_to: ReplyTo,
        request: &QueueRequest,
    ) {
        let (rules, blocked, id, now_ms) =
            (&core.journal.queue_rules, &self.waiters.blocked, self.id, when.unix_us() / 1000);
        let is_awaited =
            |db, name: &[u8]| blocked.get(&KeyRef { db, name }).is_some_and(|it| it.queue.live().next().is_some());
        let is_own = |placement: &Placement, name: &[u8]| placement.shard_of(name) == id;
        self.keyspace.refresh_queue_records(now_ms, rules, is_own, is_awaited);

        let known =
            self.keyspace.queue_records().map(|(db, record)| (KeyRef { db, name: record.name() }, Some(record)));
        let others = blocked.keys().filter(|key| self.keyspace.queue_record(key.db, &key.name).is_none());
        let mut queues = Vec::new();
        for (key, record) in known.chain(others.map(|key| (key.borrow(), None))) {
            let (verdict, has_waiters) = (rules.verdict(key.name), is_awaited(key.db, key.name));
            let is_named = verdict == Some(true);
            let is_lasting = |it: &QueueRecord| it.counts().backlog > 0 || it.is_established();
            let is_queue =
                has_waiters || record.is_some_and(|it| is_named || (it.looks_like_queue() && is_lasting(it)));
            if is_queue && verdict != Some(false) && (request.shows(key) || marker_prefix(key.name).is_some()) {
                let mut queue = self.describe_queue(key.into(), record, when, request.stall_ms);
                queue.is_consumed |= is_named;
                queue.find_problems(request.stall_ms);
                queues.push(queue);
            }
        }
        // Only the asking core can tell which of these matter.
        let undecided = |it: &mut QueueState| !it.movers.is_empty() || marker_prefix(&it.key.name).is_some();
        let undecided: Vec<_> = queues.extract_if(.., undecided).collect();
        request.choose(&mut queues);
        queues.extend(undecided);
        for queue in &mut queues {
            if let Some(record) = self.keyspace.queue_record(queue.key.db, &queue.key.name) {
                queue.waits = record.waits();
                queue.history = if request.with_history { record.chart(now_ms) } else { Vec::new() };
            }
        }
        core.outbox.send_result(reply_to, QueryResult::Queues(queues));
        core.lap_ns();
    }

    fn describe_queue(&self, key: Key, record: Option<&QueueRecord>, when: TicketTime, stall_ms: u64) -> QueueState {
        let now_ms = when.unix_us() / 1000;
        let ago = |then_ms: u64| now_ms.saturating_sub(then_ms);
        let entry = self.keyspace.get(key.db, &key.name);
        let entry = entry.filter(|entry| entry.deadline_ms().is_none_or(|deadline_ms| deadline_ms >= now_ms));
        let (value, cold) = (entry.and_then(Entry::as_object), entry.map(Entry::cold_size).unwrap_or_default());
        let waiters = self.waiters.blocked.get(&key).into_iter().flat_map(|waiters| waiters.queue.live());
        let waits: Vec<&Wait> = waiters.map(|wait| &**wait).collect();
        let runs = || record.filter(|_| entry.is_some()).into_iter().flat_map(QueueRecord::runs);
        let arrival_ms = runs().map(|run| run.first_ms).min();
        let is_working_list = record.is_some_and(QueueRecord::is_working_list);
        let mut movers = Map::<ClientId, u64>::default();
        for run in runs().filter(|run| run.mover != 0 && is_working_list) {
            *movers.entry(ClientId(run.mover)).or_default() += run.count;
        }
        let counts = record.map(QueueRecord::counts).unwrap_or_default();
        let mut queue = QueueState {
            shard: self.id,
            type_name: entry.map_or("none", Entry::type_name),
            length: value.and_then(jobs_in).unwrap_or(0),
            waiters: waits.len(),
            longest_wait_ms: waits
                .first()
                .map_or(0, |it| when.ticket.number.saturating_sub(it.ticket.number) / 1_000_000),
            bytes: entry.map_or(0, Entry::heap_bytes) + cold.memory_bytes,
            compressed_bytes: cold.memory_bytes,
            spilled_bytes: cold.disk_bytes,
            counts: Counts { backlog: if entry.is_some() { counts.backlog } else { 0 }, ..counts },
            rates: record.map_or([0.0; 2], |record| record.rates(now_ms)),
            oldest_ms: arrival_ms.map(ago),
            is_oldest_minimum: matches!(value, Some(Value::SortedSet(_)))
                || record.zip(arrival_ms).is_some_and(|(record, arrival_ms)| !record.has_seen_arrival(arrival_ms)),
            last_pop_ms: record.and_then(QueueRecord::last_pop_ms).map(ago),
            no_worker_ms: record.map_or(0, |record| ago(record.last_worker_ms())),
            is_consumed: record.is_none_or(QueueRecord::is_consumed),
            is_established: record.is_some_and(QueueRecord::is_established),
            is_working_list,
            movers: movers.into_iter().collect(),
            abandoned: 0,
            groups: Vec::new(),
            problems: Vec::new(),
            waits: Default::default(),
            history: Vec::new(),
            key,
        };
        if let Some(Value::Stream(stream)) = value {
            describe_stream(&mut queue, stream, &waits, now_ms, stall_ms);
        }
        queue
    }
}

/// A stream's groups know what the register knows of a list, and they keep it through a restart.
fn describe_stream(queue: &mut QueueState, stream: &Stream, waits: &[&Wait], now_ms: u64, stall_ms: u64) {
    for (name, group) in stream.groups() {
        let mut state = describe_group(name, group, &stream.log, now_ms, stall_ms);
        let is_awaited = waits.iter().any(|wait| wait.request.group() == Some(name));
        state.no_worker_ms =
            if is_awaited { 0 } else { seen_ms_ago(group, now_ms).or(state.oldest_ms).unwrap_or(queue.no_worker_ms) };
        queue.groups.push(state);
    }
    let groups = &mut queue.groups;
    queue.counts.backlog = stream.backlog();
    queue.oldest_ms = groups.iter().filter_map(|group| group.oldest_ms).max();
    // A consumer does not remember a read with NOACK.
    queue.last_pop_ms = groups.iter().filter_map(|group| group.last_read_ms).chain(queue.last_pop_ms).min();
    queue.no_worker_ms = groups.iter().map(|group| group.no_worker_ms).min().unwrap_or(queue.no_worker_ms);
    groups.sort_by_key(|group| Reverse((group.quiet_pending, group.lag)));
    groups.truncate(GROUPS_MAX);
}

fn seen_ms_ago(group: &Group, now_ms: u64) -> Option<u64> {
    group.consumers().map(|consumer| now_ms.saturating_sub(consumer.seen_ms)).min()
}

fn describe_group(name: &[u8], group: &Group, log: &Log, now_ms: u64, stall_ms: u64) -> GroupState {
    let ago = |then_ms: u64| now_ms.saturating_sub(then_ms);
    let shown = |name: &[u8]| name[..name.len().min(NAME_BYTES_MAX)].to_vec();
    let mut holders: Vec<_> = group.consumers().filter(|consumer| !consumer.pending().is_empty()).collect();
    holders.sort_by_key(|consumer| consumer.seen_ms);
    let quiet = holders.iter().take_while(|consumer| ago(consumer.seen_ms) >= stall_ms);
    GroupState {
        name: shown(name),
        lag: group.backlog(log),
        pending: group.pending().len(),
        consumers: group.consumer_count(),
        oldest_ms: log.id_after(group.last_delivered).and_then(|id| id.time_ms(now_ms)).map(ago),
        last_read_ms: group.consumers().filter_map(|consumer| consumer.active_ms).max().map(ago),
        no_worker_ms: 0,
        quiet_pending: quiet.map(|consumer| consumer.pending().len()).sum(),
        holders: (holders.iter().take(HOLDERS_MAX))
            .map(|it| Holder { name: shown(it.name()), pending: it.pending().len(), idle_ms: ago(it.seen_ms) })
            .collect(),
    }
}
