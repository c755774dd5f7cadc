//! What INFO shows of the store.

use std::time::Duration;

use hawker_config::Config;
use hawker_engine::replication::ReplicationFacts;
use hawker_engine::store::StoreFacts;

use crate::time::Instant;

/// Snapshots, or rewrites.
#[derive(Default)]
pub struct Runs {
    pub started: Option<Instant>,
    pub is_scheduled: bool,
    pub count: u64,
    pub last_duration: Option<Duration>,
    /// When the last one failed, and why.
    pub failure: Option<(Instant, String)>,
}

pub struct Status {
    pub saves: Runs,
    pub rewrites: Runs,
    /// In Unix time.
    pub last_save: Duration,
    pub saved_changes: u64,
    pub wants_log: bool,
    /// The bytes of the whole log and of its base, once it is complete on disk.
    pub log_bytes: Option<(u64, u64)>,
    pub log_failure: Option<String>,
    /// What a write that has failed leaves in memory.
    pub unwritten_bytes: u64,
    pub is_syncing: bool,
    /// The bytes read and all bytes, of the file that is being loaded.
    pub loading_bytes: Option<(u64, u64)>,
    pub loaded_keys: u64,
    pub replication: ReplicationFacts,
}

impl Runs {
    pub fn finish(&mut self, result: &Result<(), String>, now: Instant) {
        self.last_duration = self.started.take().map(|started| now - started);
        self.failure = result.clone().err().map(|reason| (now, reason));
        self.count += u64::from(result.is_ok());
    }
}

impl Status {
    pub fn new(config: &Config, unix_time: Duration) -> Status {
        Status {
            saves: Runs::default(),
            rewrites: Runs::default(),
            last_save: unix_time,
            saved_changes: 0,
            wants_log: config.appendonly,
            log_bytes: None,
            log_failure: None,
            unwritten_bytes: 0,
            is_syncing: false,
            loading_bytes: None,
            loaded_keys: 0,
            replication: ReplicationFacts::default(),
        }
    }

    /// `queued_bytes` are those of the effects that wait for the store.
    pub fn facts(&self, queued_bytes: u64, now: Instant) -> StoreFacts {
        let Status { saves, rewrites, replication, .. } = self;
        let (for_log, for_replicas) = if self.wants_log { (queued_bytes, 0) } else { (0, queued_bytes) };
        let (log_buffer_bytes, owed_bytes) = (for_log + self.unwritten_bytes, replication.owed_bytes);
        let flag = |is_set: bool| u8::from(is_set).to_string();
        let health = |has_failed: bool| if has_failed { "err" } else { "ok" }.to_owned();
        let seconds =
            |duration: Option<Duration>| duration.map_or(-1, |duration| duration.as_secs() as i64).to_string();
        // The rewrite that turns the log on counts as begun with the CONFIG SET.
        let is_starting_log =
            self.wants_log && self.log_bytes.is_none() && rewrites.failure.is_none() && !rewrites.is_scheduled;
        let mut fields = vec![
            ("async_loading", flag(false)),
            ("rdb_bgsave_in_progress", flag(saves.started.is_some())),
            ("rdb_last_bgsave_status", health(saves.failure.is_some())),
            ("rdb_last_bgsave_time_sec", seconds(saves.last_duration)),
            ("rdb_current_bgsave_time_sec", seconds(saves.started.map(|started| now - started))),
            ("rdb_saves", saves.count.to_string()),
            ("rdb_last_load_keys_loaded", self.loaded_keys.to_string()),
            ("aof_enabled", flag(self.wants_log)),
            ("aof_rewrite_in_progress", flag(rewrites.started.is_some() || is_starting_log)),
            ("aof_rewrite_scheduled", flag(rewrites.is_scheduled)),
            ("aof_last_rewrite_time_sec", seconds(rewrites.last_duration)),
            ("aof_current_rewrite_time_sec", seconds(rewrites.started.map(|started| now - started))),
            ("aof_last_bgrewrite_status", health(rewrites.failure.is_some())),
            ("aof_rewrites", rewrites.count.to_string()),
            ("aof_last_write_status", health(self.log_failure.is_some())),
        ];
        let reasons = [
            ("rdb_last_bgsave_error", saves.failure.as_ref().map(|(_, reason)| reason)),
            ("aof_last_bgrewrite_error", rewrites.failure.as_ref().map(|(_, reason)| reason)),
            ("aof_last_write_error", self.log_failure.as_ref()),
        ];
        fields
            .extend(reasons.into_iter().filter_map(|(name, reason)| Some((name, reason?.replace(['\r', '\n'], " ")))));
        if let Some((all, base)) = self.log_bytes {
            fields.extend([("aof_current_size", all.to_string()), ("aof_base_size", base.to_string())]);
        }
        if self.wants_log {
            fields.extend([
                ("aof_pending_rewrite", flag(rewrites.is_scheduled)),
                ("aof_buffer_length", log_buffer_bytes.to_string()),
                ("aof_pending_bio_fsync", flag(self.is_syncing)),
            ]);
        }
        if let Some((read, all)) = self.loading_bytes {
            let percent = format!("{:.2}", 100.0 * read as f64 / all.max(1) as f64);
            fields.extend([
                ("loading_total_bytes", all.to_string()),
                ("loading_loaded_bytes", read.to_string()),
                ("loading_loaded_perc", percent),
            ]);
        }
        StoreFacts {
            last_save_s: self.last_save.as_secs(),
            saved_changes: self.saved_changes,
            fields,
            memory_fields: vec![
                ("mem_replication_backlog", replication.backlog_bytes),
                ("mem_total_replication_buffers", replication.backlog_bytes + owed_bytes + for_replicas),
                ("mem_replica_full_sync_buffer", replication.unapplied_bytes),
                ("mem_clients_slaves", owed_bytes),
                ("mem_aof_buffer", log_buffer_bytes),
            ],
            replication: self.replication.clone(),
        }
    }
}
