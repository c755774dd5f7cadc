//! One core's measures for HOTKEYS. While a session runs every command counts as notable, so others pay nothing for it.

use std::sync::Arc;

use hawker_commands::{CommandSpec, HotKeysError, KeyFlags};
use hawker_keyspace::hash_slot;
use hawker_resp::Args;

use super::core_state::CoreState;
use super::latency::{Cost, request_bytes};
use crate::base::key::Map;
use crate::protocol::hot_keys::{CPU, HotKeysOptions, HotKeysQuery, HotKeysReport, NET};
use crate::protocol::query_result::QueryResult;

/// When so many keys are counted, only the heaviest quarter by each measure is kept.
const KEYS_MAX: usize = 4096;
const NAME_BYTES_MAX: usize = 1024;
/// A key may be used on several cores, so each reports more than are asked for.
const REPORTED_KEYS: usize = 256;

pub(crate) struct HotKeys {
    options: Arc<HotKeysOptions>,
    start_unix_ms: u64,
    start_ns: u64,
    start_process_us: [u64; 2],
    /// The time and the process's CPU time at which it was stopped.
    end: Option<(u64, [u64; 2])>,
    totals: [[u64; 2]; 3],
    keys: Map<Vec<u8>, [u64; 2]>,
}

impl HotKeys {
    fn deadline_ns(&self) -> u64 {
        self.options.duration_s.map_or(u64::MAX, |duration_s| self.start_ns + duration_s * 1_000_000_000)
    }

    pub fn is_stopped(&self) -> bool {
        self.end.is_some()
    }

    pub fn is_active(&self, now_ns: u64) -> bool {
        self.end.is_none() && now_ns < self.deadline_ns()
    }

    /// The least measures that the heaviest `count` keys by each have.
    fn thresholds(&self, count: usize) -> [u64; 2] {
        [CPU, NET].map(|metric| {
            let mut all: Vec<u64> = self.keys.values().map(|measures| measures[metric]).collect();
            match all.len().checked_sub(count + 1) {
                _ if !self.options.metrics[metric] => u64::MAX,
                Some(index) => *all.select_nth_unstable(index).1,
                None => 0,
            }
        })
    }

    fn add(&mut self, key: &[u8], measures: [u64; 2]) {
        let key = &key[..key.len().min(NAME_BYTES_MAX)];
        if let Some(sums) = self.keys.get_mut(key) {
            return add(sums, measures);
        }
        if self.keys.len() >= KEYS_MAX {
            let least = self.thresholds(KEYS_MAX / 4);
            self.keys.retain(|_, sums| sums[CPU] > least[CPU] || sums[NET] > least[NET]);
        }
        self.keys.insert(key.to_vec(), measures);
    }

    fn report(&self, now_ns: u64, process_us: [u64; 2]) -> HotKeysReport {
        let ((end_ns, end_us), least) = (self.end.unwrap_or((now_ns, process_us)), self.thresholds(REPORTED_KEYS));
        let mut keys: Vec<_> =
            self.keys.iter().filter(|(_, sums)| sums[CPU] > least[CPU] || sums[NET] > least[NET]).collect();
        // Keys that are all equally heavy are on the threshold.
        let level = self.keys.iter().filter(|(_, sums)| sums[CPU] <= least[CPU] && sums[NET] <= least[NET]);
        keys.extend(level.filter(|(_, sums)| sums[CPU] == least[CPU] || sums[NET] == least[NET]).take(REPORTED_KEYS));
        HotKeysReport {
            options: self.options.clone(),
            is_active: self.end.is_none(),
            start_unix_ms: self.start_unix_ms,
            duration_ms: end_ns.saturating_sub(self.start_ns) / 1_000_000,
            process_us: [0, 1].map(|index| end_us[index].saturating_sub(self.start_process_us[index])),
            totals: self.totals,
            keys: keys.into_iter().map(|(key, sums)| (key.clone(), *sums)).collect(),
        }
    }
}

pub(crate) fn add(sums: &mut [u64; 2], measures: [u64; 2]) {
    *sums = [sums[CPU] + measures[CPU], sums[NET] + measures[NET]];
}

fn process_us(core: &CoreState) -> [u64; 2] {
    let facts = core.host.facts();
    [facts.cpu_user_us, facts.cpu_system_us]
}

/// Tells whether a session was still running at this time.
fn stop(core: &mut CoreState, now_ns: u64) -> bool {
    let Some(session) = core.hot_keys.as_ref().filter(|session| session.end.is_none()) else { return false };
    let (was_active, end) = (session.is_active(now_ns), (now_ns.min(session.deadline_ns()), process_us(core)));
    core.hot_keys.iter_mut().for_each(|session| session.end = Some(end));
    core.choose_notable();
    was_active
}

/// Counts a client's command, if it has keys. They share its cost equally.
pub(crate) fn note_command(core: &mut CoreState, row: &CommandSpec, args: Args, cost: Cost) {
    let now_ns = core.time.monotonic_ns;
    let Some(session) = core.hot_keys.as_mut().filter(|session| session.is_active(now_ns)) else {
        stop(core, now_ns);
        return;
    };
    let (measures, positions) =
        ([cost.duration_ns, (request_bytes(args) + cost.reply_bytes) as u64], row.key_positions(args));
    let keys = || positions.iter().filter(|it| !it.flags.contains(KeyFlags::NOT_KEY)).map(|it| args.at(it.index));
    let Some(first_key) = keys().next() else { return };
    add(&mut session.totals[2], measures);
    let slots = &session.options.slots;
    if !(slots.is_empty() || slots.binary_search(&(hash_slot(first_key) as u16)).is_ok()) {
        return;
    }
    add(&mut session.totals[1], measures);
    if core.rng.u32(..session.options.sample_ratio) == 0 {
        add(&mut session.totals[0], measures);
        let count = keys().count() as u64;
        keys().for_each(|key| session.add(key, measures.map(|measure| measure / count)));
    }
}

/// Every core is asked in the same round, whose `number` is the time, so all give the same verdict.
pub(crate) fn answer_query(core: &mut CoreState, query: &HotKeysQuery, number: u64) -> QueryResult {
    let is_active = core.hot_keys.as_ref().is_some_and(|session| session.is_active(number));
    if !is_active {
        stop(core, number);
    }
    match query {
        HotKeysQuery::Start(_) if is_active => QueryResult::Refused(HotKeysError::AlreadyTracking.into()),
        HotKeysQuery::Reset if is_active => QueryResult::Refused(HotKeysError::StillTracking.into()),
        HotKeysQuery::Start(options) => {
            core.hot_keys = Some(Box::new(HotKeys {
                options: options.clone(),
                start_unix_ms: core.time.unix_us() / 1000,
                start_ns: number,
                start_process_us: process_us(core),
                end: None,
                totals: Default::default(),
                keys: Map::default(),
            }));
            core.choose_notable();
            QueryResult::Count(1)
        }
        HotKeysQuery::Reset => {
            core.hot_keys = None;
            QueryResult::Count(1)
        }
        HotKeysQuery::Stop => QueryResult::Count(stop(core, number).into()),
        HotKeysQuery::Get => core.hot_keys.as_ref().map_or(QueryResult::Done, |session| {
            QueryResult::HotKeys(Box::new(session.report(number, process_us(core))))
        }),
    }
}
