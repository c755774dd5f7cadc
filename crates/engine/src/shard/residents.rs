//! The shards that are on this core, and loans of whole shards.
//!
//! A transaction that may touch any key gathers all shards on one core. They stay there while such transactions keep
//! coming, and their owners forward their mail, so one loan serves many.

use hawker_keyspace::{Keyspace, ShardId};

use super::Shard;
use super::interests::Interests;
use super::step::{AtHand, Step};
use crate::message::{Content, ShardMail, Task};
use crate::site::Site;
use crate::store::ToStore;

/// Where shards are gathered.
const HUB: ShardId = ShardId(0);
/// An owner recalls its shard after this many parts in a row that did not need it at the hub, or after this long.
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
    /// Its mail is kept until it is back.
    Recalled(Vec<ShardMail>),
}

pub(crate) struct Residents {
    /// By [`ShardId`]. Only the hub has any but its own.
    shards: Vec<Option<Box<Shard>>>,
    /// The shards that are here.
    present: Vec<ShardId>,
    own: Own,
    /// Guests whose owners want them back.
    recalled: Vec<ShardId>,
    last_sweep_ns: u64,
    /// When the next sweep is due if nothing runs before then.
    next_sweep_ns: Option<u64>,
    /// Room for the contents of all shards, side by side.
    gathered: (Vec<Keyspace>, Vec<Interests>),
}

impl Residents {
    pub fn new(site: &Site) -> Residents {
        let own = |id| (id == site.core).then(|| Box::new(Shard::new(id, &site.config)));
        Residents {
            shards: site.placement.shards().map(own).collect(),
            present: vec![site.core],
            own: Own::Here,
            recalled: Vec::new(),
            last_sweep_ns: site.time.monotonic_ns,
            next_sweep_ns: None,
            gathered: Default::default(),
        }
    }

    /// Takes mail for this core's own shard.
    #[inline]
    pub fn deliver_to_own(&mut self, site: &mut Site, mail: ShardMail) {
        match &mut self.own {
            Own::Here => self.deliver(site, site.core, mail),
            Own::Recalled(kept) => kept.push(mail),
            Own::Lent { recall_at_ns, plain_parts } => {
                if let ShardMail::Batch(_, batch) = &mail {
                    *plain_parts += batch.parts.len();
                    if let Some(after) = batch.parts.iter().rev().position(|part| matches!(part.task, Task::Gather(_)))
                    {
                        (*recall_at_ns, *plain_parts) = (site.time.monotonic_ns + RECALL_NS, after);
                    }
                }
                let is_wanted_back = *plain_parts >= RECALL_PARTS;
                site.outbox.send(HUB, Content::Forwarded(site.core, mail));
                if is_wanted_back {
                    self.recall_own(site);
                }
            }
        }
    }

    /// Takes mail for a shard that is here.
    pub fn deliver(&mut self, site: &mut Site, id: ShardId, mail: ShardMail) {
        self.shard(id).receive(site, mail);
        self.move_on(site);
    }

    /// Takes in a guest, or the core's own shard when it comes back.
    pub fn admit(&mut self, site: &mut Site, mut shard: Box<Shard>) {
        let id = shard.id;
        shard.is_stirred = true;
        self.shards[id.index()] = Some(shard);
        self.present.push(id);
        if id == site.core {
            let Own::Recalled(kept) = std::mem::replace(&mut self.own, Own::Here) else { panic!("it was recalled") };
            kept.into_iter().for_each(|mail| self.shard(id).receive(site, mail));
        }
        self.move_on(site);
    }

    pub fn recall(&mut self, site: &mut Site, id: ShardId) {
        self.recalled.push(id);
        self.move_on(site);
    }

    /// Starts what is due: a recall, a step of a snapshot, or a sweep.
    pub fn keep_time(&mut self, site: &mut Site) {
        let now_ns = site.time.monotonic_ns;
        if matches!(self.own, Own::Lent { recall_at_ns, .. } if recall_at_ns <= now_ns) {
            self.recall_own(site);
        }
        for id in &self.present {
            if let Some(shard) =
                self.shards[id.index()].as_mut().filter(|shard| shard.snapshot_due_ns(now_ns) == Some(now_ns))
            {
                shard.save_some(site);
            }
        }
        if self.sweep_due_ns().is_none_or(|due_ns| due_ns > now_ns) {
            return;
        }
        (self.last_sweep_ns, self.next_sweep_ns) = (now_ns, None);
        for shard in self.shards.iter_mut().flatten() {
            if std::mem::take(&mut shard.is_stirred) {
                site.host.store(ToStore::Changes(shard.id, shard.keyspace.stats.changes));
            }
            shard.is_behind = false;
            super::eviction::tell_weight(&mut shard.keyspace, site, 0);
            let has_deadlines = shard.keyspace.has_deadlines() || shard.interests.minds_time;
            if has_deadlines || !shard.interests.is_empty() {
                site.round.next_ticket();
                site.round.add_task(shard.id, Task::Sweep);
                let next_ns = now_ns + if has_deadlines { SWEEP_NS } else { SWEEP_IDLE_NS };
                self.next_sweep_ns = Some(self.next_sweep_ns.map_or(next_ns, |other_ns| other_ns.min(next_ns)));
            }
        }
    }

    pub fn next_deadline_ns(&self, now_ns: u64) -> Option<u64> {
        let recall_ns = if let Own::Lent { recall_at_ns, .. } = self.own { Some(recall_at_ns) } else { None };
        self.sweep_due_ns()
            .into_iter()
            .chain(recall_ns)
            .chain(self.here().filter_map(|shard| shard.snapshot_due_ns(now_ns)))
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
            ("waiters or watchers", self.here().any(|shard| !shard.interests.is_empty())),
        ]
    }

    fn here(&self) -> impl Iterator<Item = &Shard> {
        self.present.iter().filter_map(|id| self.shards[id.index()].as_deref())
    }

    fn shard(&mut self, id: ShardId) -> &mut Shard {
        self.shards[id.index()].as_mut().expect("mail goes to where the shard is")
    }

    fn sweep_due_ns(&self) -> Option<u64> {
        let pause_ns = |shard: &Shard| match (shard.is_behind, shard.is_stirred) {
            (true, _) => Some(SWEEP_BEHIND_NS),
            (false, true) => Some(SWEEP_NS),
            (false, false) => None,
        };
        self.here().filter_map(pause_ns).map(|pause_ns| self.last_sweep_ns + pause_ns).chain(self.next_sweep_ns).min()
    }

    fn recall_own(&mut self, site: &mut Site) {
        self.own = Own::Recalled(Vec::new());
        site.outbox.send(HUB, Content::Recall(site.core));
    }

    fn send(&mut self, site: &mut Site, id: ShardId, to: ShardId) {
        self.present.retain(|&present| present != id);
        site.outbox.send(to, Content::Shard(self.shards[id.index()].take().expect("the shard is here")));
    }

    /// Moves shards to where they are needed, and runs the transactions for which all have been gathered.
    fn move_on(&mut self, site: &mut Site) {
        if site.core != HUB {
            if self.here().any(|shard| shard.gathering.is_some()) {
                site.stats.counters.shard_loans += 1;
                self.own = Own::Lent { recall_at_ns: site.time.monotonic_ns + RECALL_NS, plain_parts: 0 };
                self.send(site, site.core, HUB);
            }
            return;
        }
        while self.pass_loans_to_guests(site) || self.run_gathered(site) {}
        // A shard that waits for the others stays, or the shards might never be here all at once.
        while let Some(index) =
            self.recalled.iter().position(|&id| self.here().any(|shard| shard.id == id && shard.gathering.is_none()))
        {
            let id = self.recalled.swap_remove(index);
            self.send(site, id, id);
        }
    }

    /// Hands over the keys that shards here have sent to guests, which saves them a trip through the owners.
    fn pass_loans_to_guests(&mut self, site: &mut Site) -> bool {
        let mut has_passed = false;
        for id in self.present.iter().filter(|&&id| id != HUB) {
            if let Some(parcel) = site.outbox.open_parcel(*id).filter(|parcel| !parcel.loans.is_empty()) {
                let loans = ShardMail::Loans(std::mem::take(&mut parcel.loans));
                self.shards[id.index()].as_mut().expect("the shard is here").receive(site, loans);
                has_passed = true;
            }
        }
        has_passed
    }

    fn run_gathered(&mut self, site: &mut Site) -> bool {
        if self.present.len() < self.shards.len() || self.here().any(|shard| shard.gathering.is_none()) {
            return false;
        }
        self.shard(HUB).choose_effects(site);
        let job = self.shard(HUB).gathering.clone().expect("every shard is gathering");
        let (keyspaces, interests) = &mut self.gathered;
        for shard in self.shards.iter_mut().flatten() {
            let ticket = shard.gathering.take().map(|job| job.moment.ticket);
            assert!(ticket == Some(job.moment.ticket) && shard.queues.is_empty(), "all shards stand at one ticket");
            keyspaces.push(std::mem::take(&mut shard.keyspace));
            interests.push(std::mem::take(&mut shard.interests));
            shard.is_stirred = true;
        }
        site.lap_ns();
        Step::new(site, keyspaces, interests, job.moment, AtHand::Everything).run_transaction(&job.transaction);
        for (shard, contents) in self.shards.iter_mut().flatten().zip(keyspaces.drain(..).zip(interests.drain(..))) {
            (shard.keyspace, shard.interests) = contents;
        }
        self.shards.iter_mut().flatten().for_each(|shard| shard.run(site));
        true
    }
}
