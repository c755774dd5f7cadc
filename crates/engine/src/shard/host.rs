//! The shards that are on this core, and loans of whole shards.
//!
//! A transaction that may touch any key gathers all shards on one core. They stay there while such transactions keep
//! coming, and their owners forward their input, so one loan serves many.

use std::any::Any;

use hawker_keyspace::{Keyspace, ShardId};

use super::Shard;
use super::eviction::update_gauge;
use super::key_waiters::KeyWaiters;
use super::step::{AvailableKeys, BusyHook, Step};
use crate::base::ids::{CoreId, GATHER_CORE};
use crate::base::store::ToStore;
use crate::protocol::batch::Task;
use crate::protocol::message::{Content, ShardInput};
use crate::state::core_state::CoreState;

/// An owner recalls its shard after this many parts in a row that did not need it at the gathering core, or after this long.
const RECALL_PARTS: usize = 256;
const RECALL_NS: u64 = 2_000_000;

const SWEEP_BEHIND_NS: u64 = 1_000_000;
const SWEEP_NS: u64 = 100_000_000;
/// While there are only waiters and watchers to look after.
const SWEEP_IDLE_NS: u64 = 1_000_000_000;

/// Where this core's own shard is.
enum Own {
    Here,
    Lent {
        recall_at_ns: u64,
        plain_parts: usize,
    },
    /// Its input is kept until it is back.
    Recalled(Vec<ShardInput>),
}

pub(crate) struct ShardHost {
    /// By [`ShardId`]. Only the gathering core has any but its own.
    shards: Vec<Option<Box<Shard>>>,
    /// The shards that are here.
    present: Vec<ShardId>,
    own: Own,
    /// Borrowed shards whose owners want them back.
    recalled: Vec<ShardId>,
    last_sweep_ns: u64,
    /// When the next sweep is due if nothing runs before then.
    next_sweep_ns: Option<u64>,
    /// Room for the contents of all shards, side by side.
    gathered: (Vec<Keyspace>, Vec<KeyWaiters>),
}

impl ShardHost {
    pub fn new(core: &CoreState) -> ShardHost {
        let own = |id| (id == core.id.own_shard()).then(|| Box::new(Shard::new(id, &core.config)));
        ShardHost {
            shards: core.placement.shards().map(own).collect(),
            present: vec![core.id.own_shard()],
            own: Own::Here,
            recalled: Vec::new(),
            last_sweep_ns: core.time.monotonic_ns,
            next_sweep_ns: None,
            gathered: Default::default(),
        }
    }

    /// Takes input for this core's own shard.
    #[inline]
    pub fn deliver_to_own(&mut self, core: &mut CoreState, busy: &mut BusyHook, input: ShardInput) {
        match &mut self.own {
            Own::Here => self.deliver(core, busy, core.id.own_shard(), input),
            Own::Recalled(kept) => kept.push(input),
            Own::Lent { recall_at_ns, plain_parts } => {
                if let ShardInput::Batch(_, batch) = &input {
                    *plain_parts += batch.parts.len();
                    if let Some(after) = batch.parts.iter().rev().position(|part| matches!(part.task, Task::Gather(_)))
                    {
                        (*recall_at_ns, *plain_parts) = (core.time.monotonic_ns + RECALL_NS, after);
                    }
                }
                let is_wanted_back = *plain_parts >= RECALL_PARTS;
                core.outbox.send(GATHER_CORE, Content::Forwarded(core.id.own_shard(), input));
                if is_wanted_back {
                    self.recall_own(core);
                }
            }
        }
    }

    /// Takes input for a shard that is here.
    pub fn deliver(&mut self, core: &mut CoreState, busy: &mut BusyHook, id: ShardId, input: ShardInput) {
        self.shard(id).receive(core, busy, input);
        self.route_shards(core, busy);
    }

    /// Takes in a borrowed shard, or the core's own shard when it comes back.
    pub fn admit(&mut self, core: &mut CoreState, busy: &mut BusyHook, shard: Box<dyn Any + Send>) {
        let mut shard: Box<Shard> = shard.downcast().expect("only shards are sent whole");
        let id = shard.id;
        shard.is_dirty = true;
        if shard.saving.is_logging() {
            core.log.wait_for(shard.saving.awaited_number);
            core.journal.effects.recent.note_write_to_all(shard.saving.awaited_number);
        }
        self.shards[id.index()] = Some(shard);
        self.present.push(id);
        if id == core.id.own_shard() {
            let Own::Recalled(kept) = std::mem::replace(&mut self.own, Own::Here) else { panic!("it was recalled") };
            kept.into_iter().for_each(|input| self.shard(id).receive(core, busy, input));
        }
        self.route_shards(core, busy);
    }

    pub fn recall(&mut self, core: &mut CoreState, busy: &mut BusyHook, id: ShardId) {
        self.recalled.push(id);
        self.route_shards(core, busy);
    }

    /// Starts what is due: a recall, a step of a snapshot or of defragmentation, or a sweep.
    pub fn keep_time(&mut self, core: &mut CoreState) {
        let now_ns = core.time.monotonic_ns;
        if matches!(self.own, Own::Lent { recall_at_ns, .. } if recall_at_ns <= now_ns) {
            self.recall_own(core);
        }
        for id in &self.present {
            if let Some(shard) =
                self.shards[id.index()].as_mut().filter(|shard| shard.snapshot_due_ns(now_ns) == Some(now_ns))
            {
                shard.save_some(core);
            }
            self.shards[id.index()].iter_mut().for_each(|shard| shard.defragment(core));
        }
        if self.sweep_due_ns().is_none_or(|due_ns| due_ns > now_ns) {
            return;
        }
        (self.last_sweep_ns, self.next_sweep_ns) = (now_ns, None);
        for shard in self.shards.iter_mut().flatten() {
            if std::mem::take(&mut shard.is_dirty) {
                core.host.store(ToStore::Changes(shard.id, shard.keyspace.stats.changes));
            }
            shard.is_behind = false;
            shard.look_for_growth(core);
            update_gauge(&mut shard.keyspace, core, 0);
            let has_deadlines = shard.keyspace.has_deadlines() || shard.waiters.minds_time;
            if has_deadlines || !shard.waiters.is_empty() {
                core.round.next_ticket();
                core.round.add_task(shard.id, Task::Sweep);
                let next_ns = now_ns + if has_deadlines { SWEEP_NS } else { SWEEP_IDLE_NS };
                self.next_sweep_ns = Some(self.next_sweep_ns.map_or(next_ns, |other_ns| other_ns.min(next_ns)));
            }
        }
    }

    /// Runs what has waited for the spill file, and makes some more of the long queues cold.
    #[inline]
    pub fn tend_queues(&mut self, core: &mut CoreState, busy: &mut BusyHook) {
        let mut has_run = false;
        for id in &self.present {
            let shard = self.shards[id.index()].as_mut().expect("the shard is here");
            if shard.disk_waits.has_finished() {
                shard.run(core, busy);
                has_run = true;
            }
            shard.cool_some(core);
        }
        if has_run {
            self.route_shards(core, busy);
        }
    }

    pub fn next_deadline_ns(&self, core: &CoreState) -> Option<u64> {
        let now_ns = core.time.monotonic_ns;
        let recall_ns = if let Own::Lent { recall_at_ns, .. } = self.own { Some(recall_at_ns) } else { None };
        self.sweep_due_ns()
            .into_iter()
            .chain(recall_ns)
            .chain(self.here().filter_map(|shard| shard.defragmentation_due_ns(&core.config)))
            .chain(self.here().filter_map(|shard| shard.snapshot_due_ns(now_ns)))
            .chain(self.here().filter_map(|shard| shard.cooling_due_ns(core)))
            .chain(self.here().filter_map(|shard| shard.disk_waits.due_ns(now_ns)))
            .min()
    }

    pub fn awaits_peers(&self) -> bool {
        matches!(self.own, Own::Recalled(_))
            || self.here().any(|shard| !shard.queues.is_empty() || shard.gathering.is_some())
    }

    pub fn holdings(&self) -> [(&'static str, bool); 4] {
        [
            ("a shard on loan", !matches!(self.own, Own::Here) || self.present.len() != 1),
            ("loans or queued parts", self.here().any(|shard| !shard.queues.is_empty())),
            ("a backlog", self.here().any(|shard| !shard.backlog.is_empty() || shard.gathering.is_some())),
            ("waiters or watchers", self.here().any(|shard| !shard.waiters.is_empty())),
        ]
    }

    fn here(&self) -> impl Iterator<Item = &Shard> {
        self.present.iter().filter_map(|id| self.shards[id.index()].as_deref())
    }

    fn shard(&mut self, id: ShardId) -> &mut Shard {
        self.shards[id.index()].as_mut().expect("input goes to where the shard is")
    }

    fn sweep_due_ns(&self) -> Option<u64> {
        let pause_ns = |shard: &Shard| match (shard.is_behind, shard.is_dirty) {
            (true, _) => Some(SWEEP_BEHIND_NS),
            (false, true) => Some(SWEEP_NS),
            (false, false) => None,
        };
        self.here().filter_map(pause_ns).map(|pause_ns| self.last_sweep_ns + pause_ns).chain(self.next_sweep_ns).min()
    }

    fn recall_own(&mut self, core: &mut CoreState) {
        self.own = Own::Recalled(Vec::new());
        core.outbox.send(GATHER_CORE, Content::Recall(core.id.own_shard()));
    }

    fn send(&mut self, core: &mut CoreState, id: ShardId, to: CoreId) {
        self.present.retain(|&present| present != id);
        self.shard(id).saving.awaited_number = core.log.awaited_number(&core.journal.effects);
        core.outbox.send(to, Content::Shard(self.shards[id.index()].take().expect("the shard is here")));
    }

    /// Moves shards to where they are needed, and runs the transactions for which all have been gathered.
    fn route_shards(&mut self, core: &mut CoreState, busy: &mut BusyHook) {
        if core.id != GATHER_CORE {
            if self.here().any(|shard| shard.gathering.is_some()) {
                core.stats.counters.shard_loans += 1;
                self.own = Own::Lent { recall_at_ns: core.time.monotonic_ns + RECALL_NS, plain_parts: 0 };
                self.send(core, core.id.own_shard(), GATHER_CORE);
            }
            return;
        }
        while self.pass_loans_between_shards(core, busy) || self.run_gathered(core, busy) {}
        // A shard that waits for the others stays, or the shards might never be here all at once.
        while let Some(index) =
            self.recalled.iter().position(|&id| self.here().any(|shard| shard.id == id && shard.gathering.is_none()))
        {
            let id = self.recalled.swap_remove(index);
            self.send(core, id, CoreId::owner_of(id));
        }
    }

    /// Hands over the keys that shards here have sent to borrowed shards, which saves them a trip through the owners.
    fn pass_loans_between_shards(&mut self, core: &mut CoreState, busy: &mut BusyHook) -> bool {
        let mut has_passed = false;
        for id in self.present.iter().filter(|&&id| id != GATHER_CORE.own_shard()) {
            if let Some(reply_batch) =
                core.outbox.open_reply_batch(CoreId::owner_of(*id)).filter(|reply_batch| !reply_batch.loans.is_empty())
            {
                let loans = ShardInput::Loans(std::mem::take(&mut reply_batch.loans));
                self.shards[id.index()].as_mut().expect("the shard is here").receive(core, busy, loans);
                has_passed = true;
            }
        }
        has_passed
    }

    fn run_gathered(&mut self, core: &mut CoreState, busy: &mut BusyHook) -> bool {
        if self.present.len() < self.shards.len() || self.here().any(|shard| shard.gathering.is_none()) {
            return false;
        }
        self.shard(GATHER_CORE.own_shard()).choose_effects(core);
        let ticketed = self.shard(GATHER_CORE.own_shard()).gathering.clone().expect("every shard is gathering");
        let (keyspaces, waiters) = &mut self.gathered;
        for shard in self.shards.iter_mut().flatten() {
            let ticket = shard.gathering.take().map(|ticketed| ticketed.when.ticket);
            assert!(ticket == Some(ticketed.when.ticket) && shard.queues.is_empty(), "all shards stand at one ticket");
            keyspaces.push(std::mem::take(&mut shard.keyspace));
            waiters.push(std::mem::take(&mut shard.waiters));
            shard.is_dirty = true;
        }
        core.lap_ns();
        Step::new(core, keyspaces, waiters, ticketed.when, AvailableKeys::Everything)
            .run_transaction(busy, &ticketed.transaction);
        for (shard, contents) in self.shards.iter_mut().flatten().zip(keyspaces.drain(..).zip(waiters.drain(..))) {
            (shard.keyspace, shard.waiters) = contents;
        }
        self.shards.iter_mut().flatten().for_each(|shard| shard.run(core, busy));
        true
    }
}
