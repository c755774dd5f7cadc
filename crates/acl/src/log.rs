//! ACL LOG: the latest refusals, with repeats counted together.

use std::collections::VecDeque;

use crate::Denial;

/// A refusal is counted with a like one among so many of the latest, if that was no longer ago than this.
const GROUPING_DEPTH: usize = 10;
const GROUPING_PERIOD_MS: u64 = 60_000;

/// Where a command came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    TopLevel,
    Multi,
    Script,
}

impl Place {
    pub fn name(self) -> &'static str {
        match self {
            Place::TopLevel => "toplevel",
            Place::Multi => "multi",
            Place::Script => "lua",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub denial: Denial,
    pub place: Place,
    pub user: Vec<u8>,
    /// The client's line of CLIENT LIST.
    pub client: String,
    pub unix_ms: u64,
}

#[derive(Clone, Debug)]
pub struct LogEntry {
    pub id: u64,
    pub count: u64,
    pub created_unix_ms: u64,
    pub latest: Refusal,
}

#[derive(Debug, Default)]
pub struct Log {
    /// The latest first.
    pub entries: VecDeque<LogEntry>,
    next_id: u64,
}

impl Log {
    pub fn record(&mut self, latest: Refusal, length_max: usize) {
        let is_alike = |LogEntry { latest: earlier, .. }: &LogEntry| {
            (&earlier.denial, earlier.place, &earlier.user) == (&latest.denial, latest.place, &latest.user)
                && earlier.unix_ms.abs_diff(latest.unix_ms) <= GROUPING_PERIOD_MS
        };
        let alike = self.entries.iter().take(GROUPING_DEPTH).position(is_alike);
        let entry = match alike.and_then(|index| self.entries.remove(index)) {
            Some(earlier) => LogEntry { count: earlier.count + 1, latest, ..earlier },
            None => {
                self.next_id += 1;
                LogEntry { id: self.next_id - 1, count: 1, created_unix_ms: latest.unix_ms, latest }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(length_max);
    }
}
