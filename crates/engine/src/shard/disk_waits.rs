//! Work that waits in its keys' queues while the chunks that it will read come from the spill file.

use std::sync::Arc;

use hawker_collections::cold::{Fetch, Held, Wanted};
use hawker_commands::{ColdReads, Reach, Route};
use hawker_script::Proof;

use super::Shard;
use super::step::BusyHook;
use crate::protocol::batch::Task;
use crate::protocol::op::{OpFlags, Request, Requests};
use crate::protocol::transaction::{TicketTime, TicketedTransaction, Work};
use crate::state::core_state::CoreState;

/// A finished fetch wakes the cores. This is for a shard that was between two of them just then.
const POLL_NS: u64 = 2_000_000;
/// A fetch may hold as much as `maxmemory`, or else this. The command reads the rest itself.
const FETCH_BYTES: u64 = 1 << 30;

struct DiskWait {
    ticketed: TicketedTransaction,
    fetch: Arc<Fetch>,
}

#[derive(Default)]
pub(crate) struct DiskWaits {
    /// Whether anything was spilled or waited for when the shard began to run.
    is_possible: bool,
    waits: Vec<DiskWait>,
    /// The fetch of the work that is running, which holds its chunks.
    running: Option<Arc<Fetch>>,
    /// The same for work that had no need to wait.
    held: Held,
}

impl DiskWaits {
    pub fn due_ns(&self, now_ns: u64) -> Option<u64> {
        (!self.waits.is_empty()).then_some(now_ns + POLL_NS)
    }

    pub fn is_empty(&self) -> bool {
        self.waits.is_empty()
    }

    #[inline]
    pub fn has_finished(&self) -> bool {
        self.waits.iter().any(|wait| wait.fetch.is_done())
    }
}

#[inline(never)]
fn reach_unnamed_keys(core: &CoreState, requests: &Requests, list: &[Request]) -> bool {
    list.iter().any(|request| {
        let row = &core.table[request.op.command];
        match requests.script(request) {
            Some(script) => script.proof() == Proof::Unproven,
            None => {
                !row.is_data()
                    || matches!(row.route, Route::EveryShard(_))
                    || (!row.runs_script() && row.reach_of(requests.args(request)) == Reach::AnyKey)
            }
        }
    })
}

impl Shard {
    /// Whether a task may touch keys that it does not name, while others may be waiting for the disk. With several shards
    /// the routing has seen to that, but a lone shard is sent every command alike. `first` is the task's first request.
    #[inline]
    pub(crate) fn needs_lone_shard(&self, core: &CoreState, task: &Task, requests: &Requests, first: usize) -> bool {
        self.disk_waits.is_possible
            && core.placement.shard_count == 1
            && match task {
                Task::Run { count } => reach_unnamed_keys(core, requests, &requests.list[first..][..*count as usize]),
                Task::Borrow { transaction, .. } => match &transaction.work {
                    Work::Commands { requests, .. } => reach_unnamed_keys(core, requests, &requests.list),
                    _ => false,
                },
                _ => false,
            }
    }

    /// Whether requests that are about to run should queue for their keys instead.
    #[inline]
    pub(crate) fn needs_disk(
        &mut self,
        core: &CoreState,
        when: TicketTime,
        requests: &Requests,
        range: std::ops::Range<usize>,
    ) -> bool {
        self.disk_waits.is_possible && self.lacks(&self.forecast(core, when, requests, &requests.list[range]))
    }

    /// Whether a transaction that has all its keys here must wait before it runs. If so,
    /// [`Shard::resume_after_disk`] brings it up again.
    #[inline]
    pub(crate) fn waits_for_disk(&mut self, core: &CoreState, ticketed: &TicketedTransaction) -> bool {
        self.disk_waits.is_possible && self.fetch_for(core, ticketed)
    }

    /// The same for one that has no place in its keys' queues yet, and should take one.
    #[inline]
    pub(crate) fn transaction_needs_disk(&mut self, core: &CoreState, ticketed: &TicketedTransaction) -> bool {
        self.disk_waits.is_possible && self.lacks(&self.forecast_of(core, ticketed))
    }

    #[inline(never)]
    fn fetch_for(&mut self, core: &CoreState, ticketed: &TicketedTransaction) -> bool {
        let is_same = |wait: &DiskWait| Arc::ptr_eq(&wait.ticketed.transaction, &ticketed.transaction);
        if let Some(index) = self.disk_waits.waits.iter().position(is_same) {
            let is_done = self.disk_waits.waits[index].fetch.is_done();
            self.disk_waits.running = is_done.then(|| self.disk_waits.waits.remove(index).fetch);
            return !is_done;
        }
        let wanted = self.forecast_of(core, ticketed);
        let needs_disk = self.lacks(&wanted);
        if needs_disk {
            let room_bytes = if core.limits.memory_bytes == 0 { FETCH_BYTES } else { core.limits.memory_bytes };
            self.disk_waits
                .waits
                .push(DiskWait { ticketed: ticketed.clone(), fetch: wanted.fetch(room_bytes as usize) });
        }
        needs_disk
    }

    fn lacks(&mut self, wanted: &Wanted) -> bool {
        self.disk_waits.held.clear();
        wanted.needs_disk(&mut self.disk_waits.held)
    }

    fn forecast_of(&self, core: &CoreState, ticketed: &TicketedTransaction) -> Wanted {
        match &ticketed.transaction.work {
            Work::Commands { requests, .. } => self.forecast(core, ticketed.when, requests, &requests.list),
            _ => Wanted::default(),
        }
    }

    #[inline(never)]
    fn forecast(&self, core: &CoreState, when: TicketTime, requests: &Requests, list: &[Request]) -> Wanted {
        let mut reads = ColdReads::default();
        for request in list.iter().filter(|request| !request.op.flags.contains(OpFlags::KEYLESS)) {
            let (row, args) = (&core.table[request.op.command], requests.args(request));
            if !(row.is_data() || row.runs_script()) || !ColdReads::concern(row) {
                continue;
            }
            let mut add = |index: usize| {
                if let Some(entry) = self.keyspace.get(request.op.db, args.at(index)).filter(|it| it.has_cold_chunks())
                {
                    reads.add(row, args, index, entry, when.unix_us() / 1000);
                }
            };
            if row.has_one_key { add(1) } else { row.key_positions(args).iter().for_each(|key| add(key.index)) }
        }
        reads.wanted
    }

    /// Brings up again the work whose chunks have come. Call this before the shard's queues advance.
    #[inline]
    pub(crate) fn resume_after_disk(&mut self, core: &mut CoreState, busy: &mut BusyHook) {
        let waits = &mut self.disk_waits;
        waits.is_possible = core.gauges.spilling.store.has_spilled() || !waits.waits.is_empty();
        if waits.has_finished() {
            let done = waits.waits.iter().filter(|wait| wait.fetch.is_done());
            for ticketed in done.map(|wait| wait.ticketed.clone()).collect::<Vec<_>>() {
                self.retry_queued(core, busy, ticketed.when.ticket, &ticketed.transaction.keys);
            }
            self.is_dirty = true;
        }
    }

    /// Call this when commands have run.
    #[inline]
    pub(crate) fn release_fetched(&mut self) {
        self.disk_waits.running = None;
        self.disk_waits.held.clear();
    }
}
