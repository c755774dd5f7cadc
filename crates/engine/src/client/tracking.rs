//! Client-side caching: which of this core's clients hold which keys, and telling them of changes.
//!
//! Shards post the keys that a tracking client reads to its core, and a key that changes to the cores that may have it.

use std::sync::Arc;

use bytes::Bytes;
use hawker_resp::Protocol;
use smallvec::SmallVec;

use super::connection::Connection;
use super::connection::replies::ReplyKind;
use super::connection::tracking::{Tracking, TrackingMode};
use super::connections::Connections;
use crate::base::gauges::Gauges;
use crate::base::ids::{ClientId, ConnectionId, CoreId};
use crate::base::key::{Map, Set, registration_bytes};
use crate::protocol::event::{CoreEvent, Topic};
use crate::protocol::query_result::TrackingSizes;
use crate::state::core_state::CoreState;

/// Whatever `tracking-table-max-keys` allows, one core remembers no more than this.
const READERS_BYTES_MAX: usize = 256 << 20;

type Readers = Map<Bytes, SmallVec<[ClientId; 2]>>;

/// Keys that a core no longer tracks. They leave the filter on the thread that frees them.
struct Forgotten(Readers, Arc<Gauges>, CoreId);

impl Drop for Forgotten {
    fn drop(&mut self) {
        self.0.keys().for_each(|key| self.1.cached_keys.remove(key, self.2));
    }
}

#[derive(Default)]
pub(crate) struct Trackers {
    clients: Set<ConnectionId>,
    /// Sorted. A client that has stopped tracking stays listed until the key changes, or until nobody tracks.
    readers: Readers,
    readers_bytes: usize,
    by_prefix: Map<Bytes, Set<ConnectionId>>,
    /// Broadcast clients with changed keys.
    to_tell: Vec<ConnectionId>,
}

impl Trackers {
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty() && self.readers.is_empty() && self.by_prefix.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        self.readers_bytes
    }

    fn forget_readers(&mut self, core: &CoreState) {
        core.host.discard(Box::new(Forgotten(std::mem::take(&mut self.readers), core.gauges.clone(), core.id)));
        self.readers_bytes = 0;
    }

    pub fn sizes(&self) -> TrackingSizes {
        TrackingSizes {
            clients: self.clients.len(),
            keys: self.readers.len(),
            readings: self.readers.values().map(SmallVec::len).sum(),
            prefixes: self.by_prefix.len(),
        }
    }

    /// Turns tracking on, or adds to it.
    pub fn start<'c>(
        &mut self,
        connection: &'c mut Connection,
        core: &mut CoreState,
        prefixes: Vec<Bytes>,
    ) -> &'c mut Tracking {
        let id = connection.id;
        if self.clients.insert(id) {
            core.round.post_to_all(&CoreEvent::Listeners { topic: Topic::Changes, change: 1 });
        }
        let tracking = connection.tracking.get_or_insert_default();
        if tracking.prefixes.is_empty() && !prefixes.is_empty() {
            core.round.post_to_all(&CoreEvent::Listeners { topic: Topic::Broadcasts, change: 1 });
        }
        for prefix in prefixes {
            if self.by_prefix.entry(prefix.clone()).or_default().insert(id) {
                tracking.prefix_bytes += registration_bytes(&prefix);
                tracking.prefixes.push(prefix);
            }
        }
        tracking.prefixes.sort_unstable();
        tracking
    }

    pub fn stop(&mut self, connection: &mut Connection, core: &mut CoreState) {
        let (id, Some(tracking)) = (connection.id, connection.tracking.take()) else { return };
        let Trackers { clients, by_prefix, .. } = self;
        clients.swap_remove(&id);
        for prefix in &tracking.prefixes {
            by_prefix[prefix].swap_remove(&id);
            if by_prefix[prefix].is_empty() {
                by_prefix.swap_remove(prefix);
            }
        }
        if !tracking.prefixes.is_empty() {
            core.round.post_to_all(&CoreEvent::Listeners { topic: Topic::Broadcasts, change: -1 });
        }
        if clients.is_empty() {
            self.forget_readers(core);
        }
        core.round.post_to_all(&CoreEvent::Listeners { topic: Topic::Changes, change: -1 });
    }

    pub fn remember_read(&mut self, connections: &mut Connections, core: &mut CoreState, key: Bytes, by: ClientId) {
        let is_tracking = Self::tracker(connections, by).is_some();
        // The filter counts a key once for as long as it is remembered.
        if !is_tracking || self.readers.contains_key(&key) {
            core.gauges.cached_keys.remove(&key, core.id);
        }
        if is_tracking {
            let key_bytes = registration_bytes(&key);
            let readers = self.readers.entry(key).or_default();
            if let Err(place) = readers.binary_search(&by) {
                let earlier_bytes = if readers.is_empty() { 0 } else { key_bytes + size_of_val(&readers[..]) };
                readers.insert(place, by);
                if readers.spilled() && readers.len() == readers.capacity() {
                    // A key that never changes would else list every client that has ever read it.
                    readers.retain(|reader| connections.find(*reader).is_some());
                    readers.reserve(readers.len());
                }
                self.readers_bytes += key_bytes + size_of_val(&readers[..]);
                self.readers_bytes -= earlier_bytes;
            }
            self.limit_tracked_keys(connections, core);
        }
    }

    /// Invalidates keys early while too many are remembered. Each core that has tracking clients takes an equal share.
    pub fn limit_tracked_keys(&mut self, connections: &mut Connections, core: &mut CoreState) {
        let most =
            (core.config.tracking_table_max_keys as usize).div_ceil(core.subscriptions.trackers.cores().count().max(1));
        while (most > 0 && self.readers.len() > most) || self.readers_bytes > READERS_BYTES_MAX {
            let index = core.rng.usize(..self.readers.len());
            let key = self.readers.get_index(index).expect("the index is in range").0.clone();
            self.tell_readers(connections, core, &key, ClientId::default());
        }
    }

    pub fn invalidate_key(&mut self, connections: &mut Connections, core: &mut CoreState, key: &Bytes, by: ClientId) {
        self.tell_readers(connections, core, key, by);
        let Trackers { by_prefix, to_tell, .. } = self;
        for &id in by_prefix.iter().filter(|(prefix, _)| key.starts_with(prefix)).flat_map(|(_, ids)| ids) {
            let connection = &mut connections[id];
            let tracking = connection.tracking.as_mut().expect("it is tracking");
            if !(tracking.no_loop && connection.client == by)
                && tracking.changed.insert(key.clone())
                && tracking.changed.len() == 1
            {
                to_tell.push(id);
            }
        }
    }

    /// Sends broadcast clients the keys that have changed: one message for each prefix.
    pub fn tell_broadcast_clients(&mut self, connections: &mut Connections, core: &mut CoreState) {
        while let Some(id) = self.to_tell.pop() {
            let Some(tracking) = connections[id].tracking.as_mut() else { continue };
            let changed = std::mem::take(&mut tracking.changed);
            for prefix in tracking.prefixes.clone() {
                let mut keys: Vec<Bytes> = changed.iter().filter(|key| key.starts_with(&prefix)).cloned().collect();
                keys.sort_unstable();
                if !keys.is_empty() {
                    Self::invalidate(connections, core, id, Some(keys));
                }
            }
        }
    }

    pub fn invalidate_all(&mut self, connections: &mut Connections, core: &mut CoreState) {
        self.forget_readers(core);
        self.clients.iter().for_each(|&id| Self::invalidate(connections, core, id, None));
    }

    /// Takes an invalidation that a client of some core has redirected to a client of this one.
    pub fn take_redirected(
        &mut self,
        connections: &mut Connections,
        core: &mut CoreState,
        to: ClientId,
        keys: Option<Vec<Bytes>>,
        (from, tracker): (CoreId, ClientId),
    ) {
        match connections.find(to) {
            Some(id) => Self::push_invalidation(connections, id, keys, true),
            None => core.round.post(from, CoreEvent::RedirectBroken { tracker }),
        }
    }

    pub fn break_redirect(&mut self, connections: &mut Connections, client: ClientId) {
        let Some((id, tracking)) = Self::tracker(connections, client) else { return };
        let Some((_, target)) = tracking.redirect else { return };
        tracking.is_redirect_broken = true;
        if connections[id].protocol == Protocol::Resp3 {
            connections.append(id, ReplyKind::Push, |reply| {
                reply.push(2);
                reply.bulk(b"tracking-redir-broken");
                reply.integer(target.0);
            });
        }
    }

    fn tracker(connections: &mut Connections, client: ClientId) -> Option<(ConnectionId, &mut Tracking)> {
        let id = connections.find(client)?;
        Some((id, connections[id].tracking.as_mut()?))
    }

    fn tell_readers(&mut self, connections: &mut Connections, core: &mut CoreState, key: &Bytes, by: ClientId) {
        let Some(readers) = self.readers.swap_remove(key) else { return };
        core.gauges.cached_keys.remove(key, core.id);
        self.readers_bytes -= registration_bytes(key) + size_of_val(&readers[..]);
        for reader in readers {
            if let Some((id, tracking)) = Self::tracker(connections, reader)
                && tracking.mode != TrackingMode::Broadcast
                && !(tracking.no_loop && reader == by)
            {
                Self::invalidate(connections, core, id, Some(vec![key.clone()]));
            }
        }
    }

    fn invalidate(connections: &mut Connections, core: &mut CoreState, id: ConnectionId, keys: Option<Vec<Bytes>>) {
        let connection = &mut connections[id];
        match connection.tracking.as_ref().and_then(|tracking| tracking.redirect) {
            Some((to_core, to)) => {
                core.round.post(to_core, CoreEvent::Invalidate { to, keys, tracker: connection.client })
            }
            None => Self::push_invalidation(connections, id, keys, false),
        }
    }

    fn push_invalidation(
        connections: &mut Connections,
        id: ConnectionId,
        keys: Option<Vec<Bytes>>,
        is_redirected: bool,
    ) {
        let connection = &mut connections[id];
        let heading: &[&[u8]] = match connection.protocol {
            Protocol::Resp3 => &[b"invalidate"],
            Protocol::Resp2 if is_redirected && connection.subscriptions.is_some() => {
                &[b"message", b"__redis__:invalidate"]
            }
            // RESP2 has no way to tell such a message from a reply.
            Protocol::Resp2 => return,
        };
        connections.append(id, ReplyKind::Push, |reply| {
            reply.push(heading.len() + 1);
            heading.iter().for_each(|word| reply.bulk(word));
            let Some(keys) = keys else { return reply.null() };
            reply.array(keys.len());
            keys.iter().for_each(|key| reply.bulk(key));
        });
    }
}
