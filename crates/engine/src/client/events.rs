//! Acting on the numbered events that cores send each other, and answering their queries.

use std::sync::Arc;

use hawker_commands::ReportParts;
use hawker_config::Setting;
use hawker_keyspace::Destinations;

use super::barrier::AfterBarrier;
use super::clients::Clients;
use super::connection::State;
use super::connections::Connections;
use super::eviction::{check_memory, count_eviction};
use super::logins::{log_script_denial, review_logins};
use super::{blocked, listing, redirection};
use crate::base::ids::{ClientId, CoreId, GATHER_CORE, ReplyTo};
use crate::base::replication::ReplicationEvent;
use crate::base::restrictions::Restrictions;
use crate::protocol::client_filter::ClientFilter;
use crate::protocol::event::CoreEvent;
use crate::protocol::latency::LogKind;
use crate::protocol::latency::names_event;
use crate::protocol::message::Content;
use crate::protocol::placement::{PLANNER, PlacementEvent};
use crate::protocol::query::CoreQuery;
use crate::protocol::query_result::{ClientCounts, QueryResult};
use crate::protocol::report::CoreReport;
use crate::protocol::slots::SlotEvent;
use crate::protocol::stats::Stats;
use crate::state::core_state::CoreState;
use crate::state::hot_keys;

pub(crate) fn read_event(clients: &mut Clients, core: &mut CoreState, number: u64, from: CoreId, event: CoreEvent) {
    let Clients { connections, trackers, .. } = clients;
    match event {
        CoreEvent::Published { channel, payload, sharded } => {
            clients.pubsub.deliver(connections, &channel, &payload, sharded)
        }
        CoreEvent::Read { key, by } => trackers.remember_read(connections, core, key, by),
        CoreEvent::Changed { key, by } => trackers.invalidate_key(connections, core, &key, by),
        CoreEvent::Flushed => trackers.invalidate_all(connections, core),
        CoreEvent::Invalidate { to, keys, tracker } => {
            trackers.take_redirected(connections, core, to, keys, (from, tracker))
        }
        CoreEvent::RedirectBroken { tracker } => trackers.break_redirect(connections, tracker),
        CoreEvent::Refused(refusal) => core.acl.log.record(Arc::unwrap_or_clone(refusal), core.config.acllog_max_len),
        CoreEvent::ScriptRefused { client, user, denial } => {
            log_script_denial(connections, core, client, user, *denial)
        }
        CoreEvent::Listeners { topic, change } => {
            core.subscriptions.change(from, topic, change);
            core.restrictions.set(Restrictions::MONITORED, !core.subscriptions.monitors.is_empty());
            core.choose_events();
        }
        CoreEvent::Script(script, retention) => {
            core.scripts.cache.add(script, retention);
            core.stats.counters.evicted_scripts += core.scripts.cache.evict(core.limits.memory_bytes);
        }
        CoreEvent::UnlockKeys(owner) => {
            core.key_locks.unlock(owner, &mut core.outbox, &core.placement, &mut core.round);
            connections.restrict(core, Restrictions::KEYS_LOCKED, !core.key_locks.is_empty());
        }
        CoreEvent::Evicted { has_candidates } => count_eviction(connections, core, has_candidates),
        CoreEvent::Placement(event) => {
            if clients.key_mover.read_event(core, event) {
                // The answer must come behind all that was routed before.
                clients
                    .replay
                    .held_round()
                    .unwrap_or(&mut core.round)
                    .post(PLANNER, CoreEvent::Placement(PlacementEvent::Ready));
            }
        }
        CoreEvent::Slots(event) => {
            if let Some(old_map) = clients.slot_changes.read_event(core, from, event) {
                redirection::follow_map(connections, &mut clients.pubsub, core, &old_map);
                core.round.post(from, CoreEvent::Slots(SlotEvent::Ready));
            }
        }
        CoreEvent::StreamTurn => clients.replay.has_turn = true,
        CoreEvent::Switched => {
            core.log.want(number);
            core.tell_store(ReplicationEvent::RoleChanged(number));
        }
        CoreEvent::Monitored(line) => clients.monitors.show(connections, &line),
        CoreEvent::Slow(command) => clients.slow_log.record(connections, core, *command),
        CoreEvent::ClearLog(kind) => clients.slow_log.clear(kind),
        CoreEvent::Report(parts) => send_report(clients, core, parts),
        CoreEvent::Ask { query, reply_to } => {
            if query.looks_at_all_clients() {
                core.outbox.send_result(reply_to, QueryResult::InTransit(clients.moves.balance));
            }
            if let Some(result) = answer_query(clients, core, &query, reply_to, number) {
                core.outbox.send_result(reply_to, result);
            }
        }
    }
}

fn count(clients: &mut Clients, core: &mut CoreState, with_latency: bool) -> (Stats, ClientCounts) {
    let cache_bytes = clients.cache_bytes(core);
    clients.cron.report_caches(core, cache_bytes);
    clients.cron.limit_clients(&mut clients.connections, core);
    check_memory(&mut clients.connections, core);
    (core.stats.copy(with_latency), clients.count(core))
}

fn send_report(clients: &mut Clients, core: &mut CoreState, parts: ReportParts) {
    let counts =
        parts.contains(ReportParts::COUNTS).then(|| count(clients, core, parts.contains(ReportParts::LATENCY)));
    let all_entries = |kind| clients.slow_log.newest(core, kind, usize::MAX);
    let report = CoreReport { counts, logs: parts.contains(ReportParts::LOGS).then(|| LogKind::ALL.map(all_entries)) };
    if core.id == GATHER_CORE {
        core.reports[GATHER_CORE.index()].update(report);
    } else {
        core.outbox.send(GATHER_CORE, Content::Report(core.id, Box::new(report)));
    }
}

/// Holds data commands back while other cores are far behind with the events that such commands cause.
pub(crate) fn review_event_backlog(connections: &mut Connections, core: &mut CoreState) {
    let is_behind = core.gauges.event_bytes.total() > core.limits.bounds.event_bytes;
    if is_behind != core.restrictions.contains(Restrictions::EVENTS_BEHIND) {
        connections.restrict(core, Restrictions::EVENTS_BEHIND, is_behind);
    }
}

/// Gives the result, unless that is sent later. `number` is the round's.
fn answer_query(
    clients: &mut Clients,
    core: &mut CoreState,
    query: &CoreQuery,
    asker: ReplyTo,
    number: u64,
) -> Option<QueryResult> {
    let connections = &mut clients.connections;
    match query {
        CoreQuery::Confirm => {}
        CoreQuery::Stats { with_latency } => {
            return Some(QueryResult::Core(Box::new(count(clients, core, *with_latency))));
        }
        CoreQuery::ResetStats => {
            core.stats = Stats::new(core.table);
            core.gauges.reset_stats();
            core.slot_loads.reset(|_| true);
        }
        CoreQuery::SlotLoads(slots) => return Some(QueryResult::SlotLoads(core.slot_loads.of(slots.clone()))),
        CoreQuery::Configure(changes) => configure(clients, core, changes, asker),
        CoreQuery::ChangeAccess(change) => {
            let outcome = core.acl.apply(change, &core.config);
            review_logins(connections, core, asker);
            return Some(outcome.map_or_else(QueryResult::Refused, QueryResult::Count));
        }
        CoreQuery::Describe(filter) => {
            let shown = connections.clients().chain(clients.replay.link_to_primary(connections, core));
            let shown = shown.filter(|connection| listing::matches(filter, core, connection));
            return Some(QueryResult::Clients(shown.map(|it| (it.client, listing::describe(it, core))).collect()));
        }
        CoreQuery::ListClients => {
            return Some(QueryResult::Clients(connections.clients().map(|it| (it.client, String::new())).collect()));
        }
        CoreQuery::Kill { filter, asker } => return Some(QueryResult::Count(kill(clients, core, filter, *asker))),
        CoreQuery::Unblock { client, with_error } => {
            return Some(QueryResult::Count(blocked::unblock(connections, core, *client, *with_error).into()));
        }
        CoreQuery::Locate(client) => {
            if let Some(id) = connections.find(*client) {
                // The asker goes on sending to this core.
                connections[id].details.is_pinned = true;
                return Some(QueryResult::Found(core.id));
            }
        }
        CoreQuery::Pause { scope, until_ns } => {
            clients.pause.extend(connections, core, *scope, *until_ns);
            clients.barriers.begin(connections, AfterBarrier::Answer(asker));
            return None;
        }
        CoreQuery::Unpause => clients.pause.end(connections, core),
        CoreQuery::SlowLog { kind, count } => {
            return Some(QueryResult::SlowLog(clients.slow_log.newest(core, *kind, *count)));
        }
        CoreQuery::Spikes { forget } => {
            let spikes = core.latency.spikes.clone();
            core.latency.spikes.retain(|event, _| !forget.as_ref().is_some_and(|names| names_event(names, event)));
            return Some(QueryResult::Spikes(spikes));
        }
        CoreQuery::HotKeys(query) => return Some(hot_keys::answer_query(core, query, number)),
        CoreQuery::PurgeMemory => core.host.purge_memory(),
        CoreQuery::Sleep { until_ns } => core.host.sleep(until_ns.saturating_sub(core.host.stopwatch_ns())),
        CoreQuery::SetActiveExpiry(is_on) => core.expires_actively = *is_on,
        CoreQuery::FlushScripts => core.scripts.flush(),
        CoreQuery::Libraries(change) => {
            if let Err(error) = core.scripts.change_libraries(change) {
                return Some(QueryResult::Refused(error));
            }
            // The asker's core logs it for all.
            let withheld = (asker.core == core.id).then(|| connections[asker.connection].op_flags.withheld());
            if let Some(destinations) = withheld.map(Destinations::complement).filter(|it| !it.is_empty()) {
                change.log(number, destinations, &mut core.journal.effects);
            }
        }
        CoreQuery::LockKeys(keys, slot) => {
            core.key_locks.lock(keys.clone(), *slot, asker, &mut core.outbox);
            core.restrictions.insert(Restrictions::KEYS_LOCKED);
            return None;
        }
    }
    Some(QueryResult::Done)
}

fn configure(clients: &mut Clients, core: &mut CoreState, changes: &[(&Setting, Vec<u8>)], asker: ReplyTo) {
    let config = Arc::make_mut(&mut core.config);
    for (setting, value) in changes {
        setting.set(config, value).expect("the value was checked");
    }
    if asker.core == core.id {
        core.host.reconfigure(config);
    }
    core.apply_config();
    clients.trackers.limit_tracked_keys(&mut clients.connections, core);
    // What was found about memory under the old settings no longer holds.
    (core.oom.passes, core.oom.fruitless_ns) = (0, None);
    core.gauges.cores.iter().for_each(|shard| shard.coldness.forget());
    clients.run_cron(core);
    let connections = &mut clients.connections;
    check_memory(connections, core);
    connections.wake_suspended();
    clients.slow_log.trim(core);
    clients.cron.plan_idle_check(connections, core);
    if changes.iter().any(|(setting, _)| setting.name == "requirepass") {
        core.acl.users.require_password(core.config.requirepass.as_bytes());
        review_logins(connections, core, asker);
    }
}

/// Closes the clients that match, and gives how many. The one that asks is closed after its reply.
fn kill(clients: &mut Clients, core: &mut CoreState, filter: &ClientFilter, asker: ClientId) -> usize {
    let connections = &mut clients.connections;
    let victims = connections.client_ids(|connection| listing::matches(filter, core, connection));
    for &id in &victims {
        connections.stop(core, id, if connections[id].client == asker { State::Closing } else { State::Aborting });
    }
    let link = clients.replay.link_to_primary(connections, core);
    let drops_primary = link.is_some_and(|link| listing::matches(filter, core, link));
    if drops_primary {
        core.tell_store(ReplicationEvent::DropPrimary);
    }
    victims.len() + usize::from(drops_primary)
}
