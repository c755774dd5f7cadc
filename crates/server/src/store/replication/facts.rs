//! What INFO and ROLE show of replication, under Redis's names.

use std::fmt::Display;

use hawker_engine::replication::Facts;

use super::Replication;
use super::replicas::Stage;
use super::upstream::Phase;

#[derive(Default)]
struct Fields(Vec<(String, String)>);

impl Fields {
    fn add(&mut self, name: impl Into<String>, value: impl Display) {
        self.0.push((name.into(), value.to_string()));
    }
}

impl Replication {
    pub(super) fn facts(&self) -> Facts {
        let (config, history, mut fields) = (&self.config, &self.history, Fields::default());
        fields.add("role", if self.primary.is_some() { "slave" } else { "master" });
        let phase = self.upstream.as_ref().map_or(Phase::Down, |upstream| upstream.phase);
        self.add_link(phase, &mut fields);
        fields.add("connected_slaves", self.replicas.0.len());
        if config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0 {
            fields.add("min_slaves_good_slaves", self.told.good_replicas);
        }
        for (index, replica) in self.replicas.0.iter().enumerate() {
            let (state, lag_s) = match replica.stage {
                Stage::Waiting | Stage::Chosen => ("wait_bgsave", 0),
                Stage::Receiving => ("send_bulk", 0),
                Stage::Loading | Stage::Online => ("online", replica.heard.elapsed().as_secs()),
            };
            let (host, port, offset) = (&replica.address.host, replica.address.port, replica.confirmed[0].unwrap_or(0));
            fields.add(
                format!("slave{index}"),
                format_args!("ip={host},port={port},state={state},offset={offset},lag={lag_s}"),
            );
        }
        let failover_state = match (&self.failover, &self.primary) {
            (None, _) => "no-failover",
            (Some(_), None) => "waiting-for-sync",
            (Some(_), Some(_)) => "failover-in-progress",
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
            Phase::Down => "connect",
            Phase::Greeting => "connecting",
            Phase::Syncing => "sync",
            Phase::Up => "connected",
        };
        let online = self.replicas.0.iter().filter(|replica| replica.stage >= Stage::Loading);
        Facts {
            primary: self.primary.clone().map(|primary| (primary, state)),
            offset: history.offset,
            replicas: online.map(|replica| (replica.address.clone(), replica.confirmed[0].unwrap_or(0))).collect(),
            caught_up: [false, true]
                .map(|is_durable| self.replicas.count(|replica| replica.has(self.write_offset, is_durable))),
            halt_reason: self.upstream.as_ref().and_then(|upstream| upstream.halts.reason.clone()),
            backlog_bytes: history.backlog_capacity(),
            owed_bytes: self.replicas.0.iter().map(|replica| replica.owed_bytes()).sum(),
            unapplied_bytes: self.upstream.as_ref().map_or(0, |upstream| upstream.pending_bytes()),
            fields: fields.0,
        }
    }

    fn add_link(&self, phase: Phase, fields: &mut Fields) {
        let (Some(primary), upstream, config) = (&self.primary, self.upstream.as_ref(), &self.config) else { return };
        let line = upstream.and_then(|upstream| upstream.line.as_ref()).map(|line| line.state());
        let silence_s = line.map_or(-1, |line| line.heard.elapsed().as_secs() as i64);
        fields.add("master_host", &primary.host);
        fields.add("master_port", primary.port);
        fields.add("master_link_status", if phase == Phase::Up { "up" } else { "down" });
        fields.add("master_last_io_seconds_ago", if phase == Phase::Up { silence_s } else { -1 });
        fields.add("master_sync_in_progress", u8::from(phase == Phase::Syncing));
        fields.add(
            "slave_read_repl_offset",
            self.history.offset + upstream.map_or(0, |upstream| upstream.pending_bytes()),
        );
        fields.add("slave_repl_offset", self.history.offset);
        if let Some((read, total)) = line.filter(|_| phase == Phase::Syncing).map(|line| line.snapshot_bytes) {
            let percent = total.map_or(0.0, |total| 100.0 * read as f64 / total.max(1) as f64);
            fields.add("master_sync_total_bytes", total.unwrap_or(0));
            fields.add("master_sync_read_bytes", read);
            fields.add("master_sync_left_bytes", total.unwrap_or(0) as i64 - read as i64);
            fields.add("master_sync_perc", format_args!("{percent:.2}"));
            fields.add("master_sync_last_io_seconds_ago", silence_s);
        }
        if phase != Phase::Up {
            let down_since = upstream.and_then(|upstream| upstream.down_since);
            fields
                .add("master_link_down_since_seconds", down_since.map_or(-1, |since| since.elapsed().as_secs() as i64));
        }
        if let Some((upstream, reason)) = upstream.and_then(|it| Some((it, it.halts.reason.as_ref()?))) {
            fields.add("master_link_halt_reason", reason.replace(['\r', '\n'], " "));
            fields.add("master_link_retry_in_seconds", upstream.time_to_retry().as_secs());
        }
        fields.add("slave_priority", config.replica_priority);
        fields.add("slave_read_only", u8::from(config.replica_read_only));
        fields.add("replica_announced", u8::from(config.replica_announced));
    }
}
