//! What the commands that a core has run have cost in each slot of a cluster, under `cluster-slot-stats-enabled`.

use std::ops::Range;

use hawker_config::SlotMetrics;
use hawker_keyspace::SLOT_COUNT;

use crate::protocol::slots::SlotLoad;

/// It is empty while nothing is counted.
#[derive(Default)]
pub(crate) struct SlotLoads(Vec<SlotLoad>);

impl SlotLoads {
    /// A figure that is switched off starts from 0 when it is switched on again.
    pub fn configure(&mut self, metrics: SlotMetrics) {
        self.0.resize(if metrics.cpu || metrics.network { SLOT_COUNT } else { 0 }, SlotLoad::default());
        self.0.shrink_to_fit();
        self.0.iter_mut().for_each(|load| *load = load.only(metrics));
    }

    pub fn is_counting(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn add(&mut self, slot: u16, load: SlotLoad) {
        self.0[usize::from(slot)].add(load);
    }

    pub fn of(&self, slots: Range<usize>) -> Vec<SlotLoad> {
        self.0.get(slots).unwrap_or_default().to_vec()
    }

    pub fn reset(&mut self, is_concerned: impl Fn(u16) -> bool) {
        (0..)
            .zip(&mut self.0)
            .filter(|(slot, _)| is_concerned(*slot))
            .for_each(|(_, load)| *load = SlotLoad::default());
    }
}
