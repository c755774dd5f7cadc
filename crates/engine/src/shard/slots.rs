//! A shard's work on whole slots of a cluster.

use std::ops::Range;

use hawker_keyspace::{DbIndex, SLOT_COUNT};

use super::Shard;
use crate::base::ids::{ClientId, CoreId};
use crate::protocol::event::CoreEvent;
use crate::protocol::slots::SlotEvent;
use crate::protocol::transaction::TicketTime;
use crate::state::core_state::CoreState;

/// The keys of a lost slot are listed and removed so many at a time, which bounds the list and the journal.
const DROPPED_AT_ONCE: usize = 4096;

impl Shard {
    pub(crate) fn count_slot_keys(&self, slots: Range<usize>) -> Vec<usize> {
        slots.map(|slot| self.keyspace.count_keys_in_slot(slot)).collect()
    }

    pub(crate) fn report_all_slots(&self, core: &mut CoreState, asker: CoreId) {
        core.round.post(asker, CoreEvent::Slots(SlotEvent::Counted(self.id, self.count_slot_keys(0..SLOT_COUNT))));
    }

    /// As in Redis, subscribers are not told of these removals, since the keys live on at another node.
    pub(crate) fn drop_slots(&mut self, core: &mut CoreState, when: TicketTime, slots: &[u16], asker: CoreId) {
        let (slots, here) = (if core.is_replica() { &[] } else { slots }, core.id);
        let mut step = self.step_in_order(core, when);
        for &slot in slots {
            while step.keyspaces[0].count_keys_in_slot(slot.into()) > 0 {
                let mut view = step.view(DbIndex(0));
                let keys: Vec<Vec<u8>> =
                    view.keys_in_slot(slot.into(), DROPPED_AT_ONCE).into_iter().map(Vec::from).collect();
                keys.iter().for_each(|key| _ = view.handle(key).remove_and_log());
                step.read_journal(ClientId::default(), here);
            }
        }
        step.conclude(here, 0);
        core.round.post(asker, CoreEvent::Slots(SlotEvent::Dropped(self.id)));
        core.lap_ns();
    }
}
