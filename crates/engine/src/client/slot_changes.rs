//! Carrying out the host's requests about slots, on the core that it has asked.

use std::collections::VecDeque;
use std::sync::Arc;

use hawker_keyspace::SLOT_COUNT;

use crate::base::ids::CoreId;
use crate::base::slot_map::{SlotAnswer, SlotMap, SlotRequest};
use crate::protocol::batch::Task;
use crate::protocol::event::CoreEvent;
use crate::protocol::slots::SlotEvent;
use crate::state::core_state::CoreState;

/// Requests that every core or shard answers, each in order.
struct Awaited<T>(VecDeque<(Vec<usize>, T)>);

impl<T> Default for Awaited<T> {
    fn default() -> Self {
        Awaited(VecDeque::new())
    }
}

impl<T> Awaited<T> {
    fn push(&mut self, request: T) {
        self.0.push_back((Vec::new(), request));
    }

    /// The oldest request that this core or shard had not answered.
    fn note_answer(&mut self, from: usize) -> &mut T {
        let (answered, request) =
            self.0.iter_mut().find(|(answered, _)| !answered.contains(&from)).expect("each answers once");
        answered.push(from);
        request
    }

    fn pop_answered(&mut self, core: &CoreState) -> Option<T> {
        let is_answered = self.0.front()?.0.len() == core.placement.shard_count;
        is_answered.then(|| self.0.pop_front()).flatten().map(|(_, request)| request)
    }
}

#[derive(Default)]
pub(crate) struct SlotChanges {
    routing: Awaited<(u64, Arc<[u16]>)>,
    dropping: Awaited<u64>,
    counting: Awaited<(u64, Vec<usize>)>,
}

impl SlotChanges {
    pub fn begin(&mut self, core: &mut CoreState, request: SlotRequest) {
        match request {
            SlotRequest::Install { id, map, lost_slots } => {
                self.routing.push((id, lost_slots.into()));
                core.round.post_to_all(&CoreEvent::Slots(SlotEvent::Route(map)));
            }
            SlotRequest::CountKeys { id } => {
                self.counting.push((id, vec![0; SLOT_COUNT]));
                core.round.task_all(|| Task::CountAllSlots);
            }
        }
    }

    /// Gives the old map if the core has a new one, for which the sender awaits its answer.
    pub fn read_event(&mut self, core: &mut CoreState, from: CoreId, event: SlotEvent) -> Option<Arc<SlotMap>> {
        match event {
            SlotEvent::Route(map) => {
                core.slot_loads.reset(|slot| map.is_in_my_shard(slot) != core.slots.is_in_my_shard(slot));
                return Some(std::mem::replace(&mut core.slots, map));
            }
            SlotEvent::Ready => {
                self.routing.note_answer(from.index());
                if let Some((id, lost_slots)) = self.routing.pop_answered(core) {
                    self.dropping.push(id);
                    core.round.task_all(|| Task::DropSlots(lost_slots.clone()));
                }
            }
            SlotEvent::Dropped(shard) => {
                self.dropping.note_answer(shard.index());
                if let Some(id) = self.dropping.pop_answered(core) {
                    core.host.answer_about_slots(SlotAnswer::Installed { id });
                }
            }
            SlotEvent::Counted(shard, counts) => {
                let (_, sums) = self.counting.note_answer(shard.index());
                sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
                if let Some((id, counts)) = self.counting.pop_answered(core) {
                    core.host.answer_about_slots(SlotAnswer::KeyCounts { id, counts });
                }
            }
        }
        None
    }
}
