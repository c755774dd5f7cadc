//! Which cores have clients that listen, and to what. Every core keeps a copy.

use bytes::Bytes;
use hawker_commands::{Subscriptions, glob};
use smallvec::SmallVec;

use crate::base::ids::CoreId;
use crate::base::key::Map;
use crate::protocol::event::{SubscriptionKind, Topic};

/// How many listeners each core has, for the cores that have any.
#[derive(Default)]
pub(crate) struct Listeners(SmallVec<[(CoreId, u32); 2]>);

impl Listeners {
    fn change(&mut self, core: CoreId, change: i32) {
        let index = self.0.iter().position(|&(known, _)| known == core).unwrap_or_else(|| {
            self.0.push((core, 0));
            self.0.len() - 1
        });
        self.0[index].1 = self.0[index].1.checked_add_signed(change).expect("a listener leaves after it came");
        self.0.retain(|&mut (_, count)| count > 0);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn cores(&self) -> impl Iterator<Item = CoreId> {
        self.0.iter().map(|&(core, _)| core)
    }

    pub fn total(&self) -> usize {
        self.0.iter().map(|&(_, count)| count as usize).sum()
    }
}

/// Something kept for each subscribed name of each kind.
pub(crate) struct ByName<T>([Map<Bytes, T>; 3]);

impl<T> Default for ByName<T> {
    fn default() -> Self {
        ByName(Default::default())
    }
}

impl<T> ByName<T> {
    pub fn of(&self, kind: SubscriptionKind) -> &Map<Bytes, T> {
        &self.0[kind as usize]
    }

    pub fn of_mut(&mut self, kind: SubscriptionKind) -> &mut Map<Bytes, T> {
        &mut self.0[kind as usize]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Map::is_empty)
    }

    /// The subscriptions that a message reaches: its channel's, then each pattern's, with that pattern.
    pub fn reached<'a>(&'a self, channel: &'a [u8], sharded: bool) -> impl Iterator<Item = (Option<&'a Bytes>, &'a T)> {
        let patterns = self.of(SubscriptionKind::Pattern).iter().take_while(move |_| !sharded);
        let patterns = patterns.filter(move |(pattern, _)| glob::matches(pattern, channel));
        let by_name = self.of(SubscriptionKind::of_channel(sharded)).get(channel).map(|item| (None, item));
        by_name.into_iter().chain(patterns.map(|(pattern, item)| (Some(pattern), item)))
    }
}

#[derive(Default)]
pub(crate) struct SubscriptionIndex {
    subscribers: ByName<Listeners>,
    pub trackers: Listeners,
    pub broadcast_trackers: Listeners,
    pub monitors: Listeners,
}

impl SubscriptionIndex {
    pub fn change(&mut self, core: CoreId, topic: Topic, change: i32) {
        match topic {
            Topic::Changes => self.trackers.change(core, change),
            Topic::Broadcasts => self.broadcast_trackers.change(core, change),
            Topic::Commands => self.monitors.change(core, change),
            Topic::Subscription(kind, name) => {
                let names = self.subscribers.of_mut(kind);
                let listeners = names.entry(name.clone()).or_default();
                listeners.change(core, change);
                if listeners.is_empty() {
                    names.swap_remove(&name);
                }
            }
        }
    }

    pub fn has_subscribers(&self) -> bool {
        !self.subscribers.is_empty()
    }

    /// How many names of this kind have subscribers.
    pub fn name_count(&self, kind: SubscriptionKind) -> usize {
        self.subscribers.of(kind).len()
    }

    /// The cores to which a message must go.
    pub fn cores(&self, channel: &[u8], sharded: bool) -> SmallVec<[CoreId; 8]> {
        let reached = self.subscribers.reached(channel, sharded);
        let mut cores: SmallVec<_> = reached.flat_map(|(_, listeners)| listeners.cores()).collect();
        cores.sort_unstable();
        cores.dedup();
        cores
    }
}

impl Subscriptions for SubscriptionIndex {
    fn receivers(&self, channel: &[u8], sharded: bool) -> usize {
        self.subscribers.reached(channel, sharded).map(|(_, listeners)| listeners.total()).sum()
    }

    fn subscribers(&self, channel: &[u8], sharded: bool) -> usize {
        self.subscribers.of(SubscriptionKind::of_channel(sharded)).get(channel).map_or(0, Listeners::total)
    }

    fn channels(&self, sharded: bool) -> Vec<&[u8]> {
        self.subscribers.of(SubscriptionKind::of_channel(sharded)).keys().map(|name| &name[..]).collect()
    }

    fn pattern_count(&self) -> usize {
        self.name_count(SubscriptionKind::Pattern)
    }
}
