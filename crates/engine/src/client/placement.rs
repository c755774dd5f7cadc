//! A core's part in moving keys: reporting how they are used, and on the planner's core carrying out its plans.

use std::sync::Arc;

use super::planner::Planner;
use crate::base::restrictions::Restrictions;
use crate::base::store::ToStore;
use crate::protocol::event::CoreEvent;
use crate::protocol::placement::{PLANNER, PlacementEvent, Relocation};
use crate::protocol::transaction::Work;
use crate::state::core_state::CoreState;

/// The planner rests this long for each set that it knows, so that planning takes a small part of its core.
const REST_NS_PER_SET: u64 = 10_000;

#[derive(Default)]
enum Phase {
    #[default]
    Settled,
    /// So many cores have yet to answer.
    Preparing(usize, Relocation),
    /// The keys have their ticket, and this core has yet to read the new placement.
    Moving,
}

#[derive(Default)]
pub(crate) struct KeyMover {
    planner: Planner,
    phase: Phase,
    /// Some keys that are used together are apart.
    has_reason: bool,
    rests_until_ns: u64,
    /// The store waits for all keys to be home.
    must_reset: bool,
    is_resetting: bool,
}

impl KeyMover {
    /// Tells whether the planner waits for this core to answer.
    pub fn read_event(&mut self, core: &mut CoreState, event: PlacementEvent) -> bool {
        match event {
            PlacementEvent::Usage(report) => {
                self.has_reason |=
                    self.planner.add(report, &core.placement, core.time.monotonic_ns, &core.limits.bounds);
            }
            PlacementEvent::Route(placement) => {
                core.placement = Arc::unwrap_or_clone(placement);
                if core.placement.is_changing() {
                    return true;
                }
                self.phase = Phase::Settled;
                self.go_on_resetting(core);
            }
            PlacementEvent::Ready => match std::mem::replace(&mut self.phase, Phase::Moving) {
                Phase::Preparing(1, relocation) => {
                    core.round.post_to_all(&CoreEvent::Placement(PlacementEvent::Route(relocation.placement.clone())));
                    core.round.gather(Vec::new(), Work::Relocate(relocation));
                }
                Phase::Preparing(missing, relocation) => self.phase = Phase::Preparing(missing - 1, relocation),
                Phase::Settled | Phase::Moving => panic!("each core answers once"),
            },
        }
        false
    }

    /// Sends all keys home and tells the store, which is about to load a file straight into the keys' homes.
    pub fn reset(&mut self, core: &mut CoreState) {
        self.must_reset = true;
        self.go_on_resetting(core);
    }

    fn go_on_resetting(&mut self, core: &mut CoreState) {
        if matches!(self.phase, Phase::Settled) && std::mem::take(&mut self.must_reset) {
            let names = self.planner.reset(&core.placement);
            self.is_resetting = true;
            self.begin(core, names);
        }
        if matches!(self.phase, Phase::Settled) && std::mem::take(&mut self.is_resetting) {
            core.host.store(ToStore::Done(Ok(())));
        }
    }

    fn begin(&mut self, core: &mut CoreState, names: Vec<Arc<[u8]>>) {
        if names.is_empty() {
            return;
        }
        let away: Vec<_> = self.planner.away(&core.placement).collect();
        let on_their_way = names.iter().map(|name| (name.clone(), None));
        let changing = core.placement.with_moved(away.iter().cloned().chain(on_their_way));
        core.round.post_to_all(&CoreEvent::Placement(PlacementEvent::Route(changing.into())));
        let relocation = Relocation { names, placement: core.placement.with_moved(away).into() };
        self.phase = Phase::Preparing(core.placement.shard_count, relocation);
    }

    fn plan_due_ns(&self) -> Option<u64> {
        (self.has_reason && matches!(self.phase, Phase::Settled)).then_some(self.rests_until_ns)
    }

    pub fn next_deadline_ns(&self, core: &CoreState) -> Option<u64> {
        self.plan_due_ns().into_iter().chain(core.key_usage.due_ns).min()
    }

    #[inline]
    pub fn keep_time(&mut self, core: &mut CoreState) {
        if self.has_reason || core.key_usage.due_ns.is_some() {
            self.do_what_is_due(core);
        }
    }

    fn do_what_is_due(&mut self, core: &mut CoreState) {
        let (now_ns, bounds) = (core.time.monotonic_ns, core.limits.bounds);
        if core.key_usage.due_ns.is_some_and(|due_ns| due_ns <= now_ns) {
            let report = core.key_usage.take_report();
            core.round.post(PLANNER, CoreEvent::Placement(PlacementEvent::Usage(report)));
        }
        if self.plan_due_ns().is_none_or(|due_ns| due_ns > now_ns) {
            return;
        }
        self.has_reason = false;
        self.rests_until_ns = now_ns + bounds.placement_period_ns + REST_NS_PER_SET * self.planner.set_count() as u64;
        if !core.restrictions.intersects(Restrictions::LOADING | Restrictions::SHUTTING_DOWN) && core.busy().is_none() {
            let names = self.planner.plan(&core.placement, now_ns, &bounds);
            self.begin(core, names);
        }
    }

    pub fn is_settled(&self) -> bool {
        matches!(self.phase, Phase::Settled)
    }
}
