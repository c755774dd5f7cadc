//! SLOWLOG and COMMANDLOG. Each core keeps the entries of its own clients, and their ids put them in one order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::connections::Connections;
use crate::protocol::latency::{LogKind, SlowCommand, SlowEntry};
use crate::state::core_state::CoreState;

#[derive(Default)]
struct Entries {
    /// Oldest first.
    list: VecDeque<SlowEntry>,
    /// The log's greatest length at the last trim. Entries that it has pushed out must not come back when it is raised.
    max_len: usize,
}

/// By [`LogKind`].
#[derive(Default)]
pub(crate) struct SlowLog([Entries; 3]);

impl SlowLog {
    /// Drops the entries that are not among the server's newest.
    pub fn trim(&mut self, core: &CoreState) {
        for (kind, log) in LogKind::ALL.into_iter().zip(&mut self.0) {
            let max_len = std::mem::replace(&mut log.max_len, kind.max_len(&core.config)).min(log.max_len);
            let first_id = core.gauges.next_log_ids[kind as usize].load(Relaxed).saturating_sub(max_len as u64);
            log.list.drain(..log.list.partition_point(|entry| entry.id < first_id));
        }
    }

    pub fn newest(&mut self, core: &CoreState, kind: LogKind, count: usize) -> Vec<SlowEntry> {
        self.trim(core);
        self.0[kind as usize].list.iter().rev().take(count).cloned().collect()
    }

    pub fn clear(&mut self, kind: LogKind) {
        self.0[kind as usize].list = VecDeque::new();
    }

    pub fn record(&mut self, connections: &Connections, core: &CoreState, command: SlowCommand) {
        self.trim(core);
        let command = Arc::new(command);
        for (index, (log, measure)) in self.0.iter_mut().zip(command.measures).enumerate() {
            let Some(measure) = measure else { continue };
            // The slowest or largest piece stands for its command.
            let mut recent = log.list.iter_mut().rev().take(core.placement.shard_count);
            if let Some(other) =
                recent.find(|other| command.piece_of.is_some() && other.command.piece_of == command.piece_of)
            {
                if measure > other.measure {
                    (other.measure, other.command) = (measure, command.clone());
                }
                continue;
            }
            let details = connections.find(command.client).map(|id| &connections[id].details);
            let (address, name) = details.map(|it| (it.peer.address.clone(), it.name.clone())).unwrap_or_default();
            let (id, unix_s) = (core.gauges.next_log_ids[index].fetch_add(1, Relaxed), core.time.unix_us() / 1_000_000);
            log.list.push_back(SlowEntry { id, unix_s, measure, command: command.clone(), address, name });
        }
    }
}
