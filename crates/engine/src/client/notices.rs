//! Doing what the store asks.

use std::sync::Arc;

use hawker_cluster::wire::Publication;

use super::barrier::{AfterBarrier, confirm_switch};
use super::blocked::end_wait_for_demotion;
use super::call::Calls;
use super::clients::Clients;
use super::connection::Connection;
use super::replica_links::{close_link, feed_link};
use crate::base::replication::{ReplicationNotice, ReplicationRole};
use crate::base::restrictions::Restrictions;
use crate::base::store::{Notice, ToStore};
use crate::protocol::batch::Task;
use crate::protocol::event::CoreEvent;
use crate::protocol::query_result::QueryResult;
use crate::state::core_state::CoreState;

pub(crate) fn take_notice(clients: &mut Clients, calls: &mut Calls, core: &mut CoreState, notice: Notice) {
    let connections = &mut clients.connections;
    match notice {
        Notice::Restrict(restrictions, is_set) => connections.restrict(core, restrictions, is_set),
        Notice::DiskFailure(reason) => {
            connections.restrict(core, Restrictions::DISK_FAILED, reason.is_some());
            core.disk_failure = reason;
        }
        Notice::Drain => clients.barriers.begin(connections, AfterBarrier::Drain),
        Notice::Snapshot(order) => core.round.task_all(|| Task::Snapshot(order.clone())),
        Notice::StopLogging => core.round.task_all(|| Task::StopLogging),
        Notice::SendKeysHome => clients.key_mover.reset(core),
        Notice::Load(chunk) => {
            core.round.next_ticket();
            core.round.add_task(core.id.own_shard(), Task::Load(Box::new(chunk)));
        }
        Notice::Replay(commands) => clients.replay.run_log(connections, core, &commands),
        Notice::Answer(requester, answer) => calls.take_result(clients, core, requester.0, QueryResult::Stored(answer)),
        Notice::Migrated(requester, delivery) => {
            calls.take_result(clients, core, requester.0, QueryResult::Migrated(delivery))
        }
        Notice::Slots(request) => clients.slot_changes.begin(core, request),
        Notice::Cluster(requester, reply) => calls.take_result(clients, core, requester.0, QueryResult::Cluster(reply)),
        Notice::Published(Publication { channel, payload, is_sharded: sharded }) => {
            for to in core.subscriptions.cores(&channel, sharded) {
                core.round
                    .post(to, CoreEvent::Published { channel: channel.clone(), payload: payload.clone(), sharded });
            }
        }
        Notice::Replication(order) => apply_order(clients, calls, core, order),
    }
}

fn apply_order(clients: &mut Clients, calls: &mut Calls, core: &mut CoreState, order: ReplicationNotice) {
    let connections = &mut clients.connections;
    match order {
        ReplicationNotice::SetRole(role) => set_role(clients, core, role),
        ReplicationNotice::ChangeRole(role) => switch_role(clients, core, role),
        ReplicationNotice::Answer(requester, answer) => {
            calls.take_result(clients, core, requester.0, QueryResult::Replication(answer))
        }
        ReplicationNotice::Feed(link, bytes) => feed_link(connections, &link, bytes),
        ReplicationNotice::Close(link, closing) => close_link(connections, core, &link, closing),
        ReplicationNotice::PrimaryConnected(peer) => clients.replay.connect_primary(connections, core, peer),
        ReplicationNotice::Apply(piece) => clients.replay.add_piece(core, piece),
    }
}

fn set_role(clients: &mut Clients, core: &mut CoreState, role: ReplicationRole) {
    if core.config.replicaof != role.primary {
        Arc::make_mut(&mut core.config).replicaof = role.primary.clone();
    }
    core.role = role;
    core.apply_role();
    clients.pause.apply(&mut clients.connections, core);
}

/// Takes a role of which the store must hear when it holds.
fn switch_role(clients: &mut Clients, core: &mut CoreState, role: ReplicationRole) {
    let is_demoted = role.primary.is_some() && !core.is_replica();
    core.round.task_all(|| Task::Feed(role.is_feeding));
    set_role(clients, core, role);
    let connections = &mut clients.connections;
    for id in connections.client_ids(|_| is_demoted) {
        end_wait_for_demotion(connections, core, id);
    }
    if core.role.is_failing_over {
        // The replica that takes over must get all of every write that was admitted.
        clients.barriers.begin(connections, AfterBarrier::Switch);
    } else {
        confirm_switch(core);
    }
}

/// Tells the store what it waits to hear, as far as that is done. Call it only while no reply waits for the log.
pub(crate) fn confirm_to_store(clients: &mut Clients, core: &mut CoreState) {
    clients.replay.confirm(&clients.connections, core);
    // The client that asked the store for the drain is in a pending call.
    let is_answered = |connection: &Connection| {
        connection.pending_call.is_some() || (connection.in_flight.count == 0 && connection.multi.plan.is_empty())
    };
    if clients.barriers.passed_drains > 0 && clients.connections.all().all(is_answered) {
        (0..std::mem::take(&mut clients.barriers.passed_drains)).for_each(|_| core.host.store(ToStore::Done(Ok(()))));
    }
}
