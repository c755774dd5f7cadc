//! What INFO and ROLE show of replication, under Redis's names.

use std::fmt::Display;

use hawker_engine::replication::ReplicationFacts;

use super::replicas::ReplicaStage;
use super::roles::{Peers, Roles};
use super::stream::Stream;
use super::upstream::{LinkPhase, Upstream};

#[derive(Default)]
struct Fields(Vec<(String, String)>);

impl Fields {
    fn add(&mut self, name: impl Into<String>, value: impl Display) {
        self.0.push((name.into(), value.to_string()));
    }
}

pub fn of(roles: &Roles, peers: &Peers) -> ReplicationFacts {
    let Stream { store, config, history, write_offset, replicas } = &peers.stream;
    let (now, mut fields) = (store.now(), Fields::default());
    fields.add("role", if roles.primary.is_some() { "slave" } else { "master" });
    let phase = peers.upstream.as_ref().map_or(LinkPhase::Down, |upstream| upstream.phase);
    add_link(roles, peers, phase, &mut fields);
    fields.add("connected_slaves", replicas.0.len());
    if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
        fields.add("min_slaves_good_slaves", roles.told.good_replicas);
    }
    for (index, replica) in replicas.0.iter().enumerate() {
        let (state, lag_s) = match replica.stage {
            ReplicaStage::Waiting | ReplicaStage::Chosen => ("wait_bgsave", 0),
            ReplicaStage::Receiving => ("send_bulk", 0),
            ReplicaStage::Loading | ReplicaStage::Online => ("online", (now - replica.heard).as_secs()),
        };
        let (host, port, offset) = (&replica.address.host, replica.address.port, replica.confirmed[0].unwrap_or(0));
        fields.add(
            format!("slave{index}"),
            format_args!("ip={host},port={port},state={state},offset={offset},lag={lag_s}"),
        );
    }
    let failover_state = match (roles.is_failing_over(), &roles.primary) {
        (false, _) => "no-failover",
        (true, None) => "waiting-for-sync",
        (true, Some(_)) => "failover-in-progress",
    };
    fields.add("master_failover_state", failover_state);
    fields.add("master_replid", &history.id);
    fields.add("master_replid2", format_args!("{:0>40}", history.earlier.as_ref().map_or("", |(id, _)| id)));
    fields.add("master_repl_offset", history.offset);
    fields.add("second_repl_offset", history.earlier.as_ref().map_or(-1, |(_, end)| *end as i64));
    fields.add("repl_backlog_active", u8::from(history.is_kept()));
    fields.add("repl_backlog_size", config.repl_backlog_size);
    fields.add("repl_backlog_first_byte_offset", if history.is_kept() { history.first_kept() } else { 0 });
    fields.add("repl_backlog_histlen", history.backlog_len());

    let state = match phase {
        LinkPhase::Down => "connect",
        LinkPhase::Greeting => "connecting",
        LinkPhase::Syncing => "sync",
        LinkPhase::Up => "connected",
    };
    let online = replicas.0.iter().filter(|replica| replica.stage >= ReplicaStage::Loading);
    ReplicationFacts {
        primary: roles.primary.clone().map(|primary| (primary, state)),
        offset: history.offset,
        synced_at: peers.upstream.as_ref().filter(|_| history.is_kept()).and_then(Upstream::last_heard).map(|at| at.0),
        replicas: online.map(|replica| (replica.address.clone(), replica.confirmed[0].unwrap_or(0))).collect(),
        caught_up: [false, true].map(|is_durable| replicas.count(|replica| replica.has(*write_offset, is_durable))),
        halt_reason: peers.upstream.as_ref().and_then(|upstream| upstream.halts.reason.clone()),
        backlog_bytes: history.backlog_capacity(),
        owed_bytes: replicas.0.iter().map(|replica| replica.owed_bytes()).sum(),
        unapplied_bytes: peers.upstream.as_ref().map_or(0, |upstream| upstream.pending_bytes()),
        fields: fields.0,
    }
}

fn add_link(roles: &Roles, peers: &Peers, phase: LinkPhase, fields: &mut Fields) {
    let (Some(primary), upstream, config) = (&roles.primary, peers.upstream.as_ref(), &peers.stream.config) else {
        return;
    };
    let (now, offset) = (peers.stream.store.now(), peers.stream.history.offset);
    let link = upstream.and_then(|upstream| upstream.link.as_ref()).map(|link| link.state());
    let silence_s = link.map_or(-1, |link| (now - link.heard).as_secs() as i64);
    fields.add("master_host", &primary.host);
    fields.add("master_port", primary.port);
    fields.add("master_link_status", if phase == LinkPhase::Up { "up" } else { "down" });
    fields.add("master_last_io_seconds_ago", if phase == LinkPhase::Up { silence_s } else { -1 });
    fields.add("master_sync_in_progress", u8::from(phase == LinkPhase::Syncing));
    fields.add("slave_read_repl_offset", offset + upstream.map_or(0, |upstream| upstream.pending_bytes()));
    fields.add("slave_repl_offset", offset);
    if let Some((read, total)) = link.filter(|_| phase == LinkPhase::Syncing).map(|link| link.snapshot_bytes) {
        let percent = total.map_or(0.0, |total| 100.0 * read as f64 / total.max(1) as f64);
        fields.add("master_sync_total_bytes", total.unwrap_or(0));
        fields.add("master_sync_read_bytes", read);
        fields.add("master_sync_left_bytes", total.unwrap_or(0) as i64 - read as i64);
        fields.add("master_sync_perc", format_args!("{percent:.2}"));
        fields.add("master_sync_last_io_seconds_ago", silence_s);
    }
    if phase != LinkPhase::Up {
        let down_since = upstream.and_then(|upstream| upstream.down_since);
        fields.add("master_link_down_since_seconds", down_since.map_or(-1, |since| (now - since).as_secs() as i64));
        if let Some(upstream) = upstream.filter(|upstream| !upstream.last_failure.is_empty()) {
            fields.add("master_link_down_reason", upstream.last_failure.replace(['\r', '\n'], " "));
        }
    }
    if let Some((upstream, reason)) = upstream.and_then(|it| Some((it, it.halts.reason.as_ref()?))) {
        fields.add("master_link_halt_reason", reason.replace(['\r', '\n'], " "));
        fields.add("master_link_retry_in_seconds", upstream.time_to_retry().as_secs());
    }
    fields.add("slave_priority", config.replica_priority);
    fields.add("slave_read_only", u8::from(config.replica_read_only));
    fields.add("replica_announced", u8::from(config.replica_announced));
}
