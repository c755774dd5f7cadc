//! QUEUES: the shards' registers, merged and put in order.

use std::sync::Arc;

use hawker_commands::prelude::*;
use hawker_commands::{keyword, number};
use hawker_resp::parse_integer;

use super::spec::{ADMIN, ServerCommand};
use crate::base::ids::ClientId;
use crate::base::key::{Key, KeyRef, Map, Set};
use crate::client::call::{Call, InExec};
use crate::protocol::batch::Task;
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::QueryResult;
use crate::protocol::queues::{GroupState, QueueOrder, QueueRequest, QueueState, marker_prefix};

pub(crate) const COMMANDS: &[ServerCommand] =
    &[ServerCommand::new("queues", -1, ADMIN, queues).in_exec(InExec::AfterEarlierCommands).docs(
        "7.2.0",
        "[count:int] [MATCH pattern:pattern] [ORDER <ATTENTION|LENGTH|BYTES|AGE|WAITERS|RATE>] [HISTORY]",
        "Gives the depth, age, rates and problems of the keys that are used as queues.",
    )];

const ORDERS: &[(&str, QueueOrder)] = &[
    ("attention", QueueOrder::Attention),
    ("length", QueueOrder::Length),
    ("bytes", QueueOrder::Bytes),
    ("age", QueueOrder::Age),
    ("waiters", QueueOrder::Waiters),
    ("rate", QueueOrder::Rate),
];

fn parse(call: &mut Call, args: Args) -> CommandResult<QueueRequest> {
    let user = call.connection().login.restricted_user();
    let reader = user.map(|user| call.core.acl.users.get(user).cloned().ok_or(CommandError::NoAuth)).transpose()?;
    let stall_ms = call.core.config.queue_stall_seconds * 1000;
    let mut request = QueueRequest { count: 10, pattern: None, order: None, with_history: false, reader, stall_ms };
    let mut words = Words::from(args, 1);
    while let Some(word) = words.next() {
        match word {
            _ if is(word, "match") => request.pattern = Some(words.value()?.to_vec()),
            _ if is(word, "order") => request.order = Some(keyword(words.value()?, ORDERS)?),
            _ if is(word, "history") => request.with_history = true,
            _ if words.rest().len() + 2 == args.len() && (args.len() == 2 || parse_integer(word).is_some()) => {
                request.count = number::at_least(word, 1, CommandError::CountNotPositive)?;
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    Ok(request)
}

fn queues(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    let request = Arc::new(parse(call, args)?);
    call.ask_cores(CoreQuery::ListClients, write_queues);
    call.task_shards(|reply_to| Task::Queues(reply_to, request.clone()), write_queues);
    Ok(())
}

fn write_queues(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (request, mut queues, mut clients) = (parse(call, args)?, Vec::new(), Set::<ClientId>::default());
    for result in call.results.drain(..) {
        match result {
            QueryResult::Queues(found) => queues.extend(found),
            QueryResult::Clients(found) => clients.extend(found.into_iter().map(|(client, _)| client)),
            _ => {}
        }
    }
    credit_markers(&mut queues);
    queues.retain(|queue| request.shows(queue.key.borrow()));
    for queue in &mut queues {
        queue.abandoned = queue.movers.iter().filter(|(mover, _)| !clients.contains(mover)).map(|(_, jobs)| jobs).sum();
        queue.find_problems(request.stall_ms);
    }
    request.choose(&mut queues);
    reply.array_of(queues, |reply, queue| write_queue(reply, queue, request.with_history));
    Ok(())
}

/// Counts the workers that wait on a marker as those of the queues that it stands for. It holds no jobs itself.
fn credit_markers(queues: &mut Vec<QueueState>) {
    let mut workers = Map::<Key, (usize, u64, u64)>::default();
    for marker in queues.iter().filter(|queue| matches!(queue.type_name, "zset" | "none")) {
        let Some(prefix) = marker_prefix(&marker.key.name) else { continue };
        for suffix in ["wait", "prioritized"] {
            let key = KeyRef { db: marker.key.db, name: &[prefix, suffix.as_bytes()].concat() }.into();
            workers.insert(key, (marker.waiters, marker.longest_wait_ms, marker.no_worker_ms));
        }
    }
    queues.retain_mut(|queue| {
        if let Some(&(waiters, longest_wait_ms, no_worker_ms)) = workers.get(&queue.key) {
            (queue.waiters, queue.is_consumed) = (queue.waiters + waiters, true);
            queue.longest_wait_ms = queue.longest_wait_ms.max(longest_wait_ms);
            queue.no_worker_ms = queue.no_worker_ms.min(no_worker_ms);
        }
        queue.waiters > 0 || marker_prefix(&queue.key.name).is_none() || !matches!(queue.type_name, "zset" | "none")
    });
}

fn write_queue(reply: &mut Reply, queue: QueueState, with_history: bool) {
    reply.map(31 + usize::from(with_history));
    reply.field("key").bulk(&queue.key.name);
    reply.field("type").bulk(queue.type_name.as_bytes());
    reply.field("db").integer(queue.key.db.0);
    reply.field("shard").integer(queue.shard.0);
    reply.field("length").integer(queue.length);
    reply.field("waiters").integer(queue.waiters);
    reply.field("longest-wait-ms").integer(queue.longest_wait_ms);
    reply.field("problems").array_of(&queue.problems, |reply, problem| reply.bulk(problem.name().as_bytes()));
    reply.field("backlog").integer(queue.counts.backlog);
    reply.field("oldest-ms").optional_integer(queue.oldest_ms);
    reply.field("oldest-is-minimum").integer(queue.is_oldest_minimum);
    reply.field("last-pop-ms").optional_integer(queue.last_pop_ms);
    reply.field("no-worker-ms").integer(queue.no_worker_ms);
    reply.field("stalled-ms").integer(queue.stalled_ms());
    reply.field("jobs-in").integer(queue.counts.jobs_in);
    reply.field("jobs-out").integer(queue.counts.jobs_out);
    for (name, rate) in ["in-per-second", "out-per-second"].into_iter().zip(queue.rates) {
        reply.field(name).double((rate * 100.0).round() / 100.0);
    }
    reply.field("drain-ms").optional_integer(queue.drain_ms());
    for (index, name) in ["waited-p50-ms", "waited-p99-ms", "waited-max-ms"].into_iter().enumerate() {
        reply.field(name).optional_integer(queue.waits.recent_ms.map(|waits_ms| waits_ms[index]));
    }
    reply.field("waited-count").integer(queue.waits.count);
    reply.field("waited-sum-ms").integer(queue.waits.sum_ms);
    reply.field("bytes").integer(queue.bytes);
    reply.field("compressed-bytes").integer(queue.compressed_bytes);
    reply.field("spilled-bytes").integer(queue.spilled_bytes);
    reply.field("established").integer(queue.is_established);
    reply.field("working-list").integer(queue.is_working_list);
    reply.field("abandoned").integer(queue.abandoned);
    reply.field("groups").array_of(queue.groups, write_group);
    if with_history {
        reply.field("history").array_of(queue.history, |reply, (unix_ms, counts)| {
            reply.array_of([unix_ms, counts.backlog, counts.jobs_in, counts.jobs_out], Reply::integer);
        });
    }
}

fn write_group(reply: &mut Reply, group: GroupState) {
    reply.map(8);
    reply.field("name").bulk(&group.name);
    reply.field("lag").integer(group.lag);
    reply.field("pending").integer(group.pending);
    reply.field("consumers").integer(group.consumers);
    reply.field("oldest-ms").optional_integer(group.oldest_ms);
    reply.field("no-worker-ms").integer(group.no_worker_ms);
    reply.field("quiet-pending").integer(group.quiet_pending);
    reply.field("holders").array_of(group.holders, |reply, holder| {
        reply.map(3);
        reply.field("name").bulk(&holder.name);
        reply.field("pending").integer(holder.pending);
        reply.field("idle-ms").integer(holder.idle_ms);
    });
}
