//! Client-side caching: which of this core's clients hold which keys, and telling them of changes.
//!
//! Shards keep nothing for this. They post the keys that a tracking client reads to its core, and the keys that change
//! to every core with such clients.

use bytes::Bytes;
use hawker_keyspace::ShardId;
use hawker_resp::Protocol;
use smallvec::SmallVec;

use super::replies::Sort;
use super::{ConnectionId, Coordinator};
use crate::audience::Topic;
use crate::key::{Map, Set, registration_bytes};
use crate::message::{ClientId, Letter};
use crate::site::Site;

/// Whatever `tracking-table-max-keys` allows, one core remembers no more than this.
const READERS_BYTES_MAX: usize = 256 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Mode {
    /// Every key that it reads.
    #[default]
    Reads,
    OptIn,
    OptOut,
    /// Every key with one of its prefixes.
    Broadcast,
}

#[derive(Default)]
pub(super) struct Tracking {
    pub mode: Mode,
    pub prefixes: Vec<Bytes>,
    pub prefix_bytes: usize,
    pub no_loop: bool,
    pub redirect: Option<(ShardId, ClientId)>,
    pub is_redirect_broken: bool,
    /// CLIENT CACHING has made the next command or transaction an exception.
    pub is_marked: bool,
    /// Changed keys with its prefixes, which go out together.
    changed: Set<Bytes>,
}

impl Tracking {
    pub fn wants_reads(&self) -> bool {
        match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.is_marked,
            Mode::OptOut => !self.is_marked,
            Mode::Broadcast => false,
        }
    }
}

#[derive(Default)]
pub(super) struct Trackers {
    clients: Set<ConnectionId>,
    /// Sorted. A client that has stopped tracking stays listed until the key changes, or until nobody tracks.
    readers: Map<Bytes, SmallVec<[ClientId; 2]>>,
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

    fn forget_readers(&mut self, site: &Site) {
        site.host.discard(Box::new(std::mem::take(&mut self.readers)));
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
}

#[derive(Default)]
pub(super) struct TrackingSizes {
    pub clients: usize,
    pub keys: usize,
    /// One for each client that has read each key.
    pub readings: usize,
    pub prefixes: usize,
}

impl Coordinator {
    /// Turns tracking on, or adds to it.
    pub(super) fn track(&mut self, site: &mut Site, id: ConnectionId, prefixes: Vec<Bytes>) -> &mut Tracking {
        if self.trackers.clients.insert(id) {
            site.round.post_to_all(&Letter::Listeners { topic: Topic::Changes, change: 1 });
        }
        let tracking = self.connections[id.0 as usize].tracking.get_or_insert_default();
        if tracking.prefixes.is_empty() && !prefixes.is_empty() {
            site.round.post_to_all(&Letter::Listeners { topic: Topic::Broadcasts, change: 1 });
        }
        for prefix in prefixes {
            if self.trackers.by_prefix.entry(prefix.clone()).or_default().insert(id) {
                tracking.prefix_bytes += registration_bytes(&prefix);
                tracking.prefixes.push(prefix);
            }
        }
        tracking.prefixes.sort_unstable();
        tracking
    }

    pub(super) fn stop_tracking(&mut self, site: &mut Site, id: ConnectionId) {
        let Some(tracking) = self.connection(id).tracking.take() else { return };
        let Trackers { clients, by_prefix, .. } = &mut self.trackers;
        clients.swap_remove(&id);
        for prefix in &tracking.prefixes {
            by_prefix[prefix].swap_remove(&id);
            if by_prefix[prefix].is_empty() {
                by_prefix.swap_remove(prefix);
            }
        }
        if !tracking.prefixes.is_empty() {
            site.round.post_to_all(&Letter::Listeners { topic: Topic::Broadcasts, change: -1 });
        }
        if clients.is_empty() {
            self.trackers.forget_readers(site);
        }
        site.round.post_to_all(&Letter::Listeners { topic: Topic::Changes, change: -1 });
    }

    pub(super) fn remember_read(&mut self, site: &mut Site, key: Bytes, by: ClientId) {
        if self.tracker(by).is_some() {
            let key_bytes = registration_bytes(&key);
            let readers = self.trackers.readers.entry(key).or_default();
            if let Err(place) = readers.binary_search(&by) {
                let earlier_bytes = if readers.is_empty() { 0 } else { key_bytes + size_of_val(&readers[..]) };
                readers.insert(place, by);
                if readers.spilled() && readers.len() == readers.capacity() {
                    // A key that never changes would else list every client that has ever read it.
                    readers.retain(|reader| self.by_client.contains_key(reader));
                    readers.reserve(readers.len());
                }
                self.trackers.readers_bytes += key_bytes + size_of_val(&readers[..]);
                self.trackers.readers_bytes -= earlier_bytes;
            }
            self.limit_tracked_keys(site);
        }
    }

    /// Invalidates keys early while too many are remembered. Each core that has tracking clients takes an equal share.
    pub(super) fn limit_tracked_keys(&mut self, site: &mut Site) {
        let most =
            (site.config.tracking_table_max_keys as usize).div_ceil(site.audience.trackers.cores().count().max(1));
        while (most > 0 && self.trackers.readers.len() > most) || self.trackers.readers_bytes > READERS_BYTES_MAX {
            let index = site.rng.usize(..self.trackers.readers.len());
            let key = self.trackers.readers.get_index(index).expect("the index is in range").0.clone();
            self.tell_readers(site, &key, ClientId::default());
        }
    }

    pub(super) fn invalidate_key(&mut self, site: &mut Site, key: &Bytes, by: ClientId) {
        self.tell_readers(site, key, by);
        let Trackers { by_prefix, to_tell, .. } = &mut self.trackers;
        for &id in by_prefix.iter().filter(|(prefix, _)| key.starts_with(prefix)).flat_map(|(_, ids)| ids) {
            let connection = &mut self.connections[id.0 as usize];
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
    pub fn tell_broadcast_clients(&mut self, site: &mut Site) {
        while let Some(id) = self.trackers.to_tell.pop() {
            let Some(tracking) = self.connection(id).tracking.as_mut() else { continue };
            let changed = std::mem::take(&mut tracking.changed);
            for prefix in tracking.prefixes.clone() {
                let mut keys: Vec<Bytes> = changed.iter().filter(|key| key.starts_with(&prefix)).cloned().collect();
                keys.sort_unstable();
                if !keys.is_empty() {
                    self.invalidate(site, id, Some(keys));
                }
            }
        }
    }

    pub(super) fn invalidate_all(&mut self, site: &mut Site) {
        self.trackers.forget_readers(site);
        self.trackers.clients.clone().into_iter().for_each(|id| self.invalidate(site, id, None));
    }

    /// Takes an invalidation that a client of some core has redirected to a client of this one.
    pub(super) fn take_redirected(
        &mut self,
        site: &mut Site,
        to: ClientId,
        keys: Option<Vec<Bytes>>,
        (core, tracker): (ShardId, ClientId),
    ) {
        match self.by_client.get(&to) {
            Some(&id) => self.push_invalidation(id, keys, true),
            None => site.round.post(core, Letter::RedirectBroken { tracker }),
        }
    }

    pub(super) fn break_redirect(&mut self, client: ClientId) {
        let Some((id, tracking)) = self.tracker(client) else { return };
        let Some((_, target)) = tracking.redirect else { return };
        tracking.is_redirect_broken = true;
        if self.connection(id).protocol == Protocol::Resp3 {
            self.append(id, Sort::Push, |reply| {
                reply.push(2);
                reply.bulk(b"tracking-redir-broken");
                reply.integer(target.0);
            });
        }
    }

    fn tracker(&mut self, client: ClientId) -> Option<(ConnectionId, &mut Tracking)> {
        let id = *self.by_client.get(&client)?;
        Some((id, self.connection(id).tracking.as_mut()?))
    }

    fn tell_readers(&mut self, site: &mut Site, key: &Bytes, by: ClientId) {
        let Some(readers) = self.trackers.readers.swap_remove(key) else { return };
        self.trackers.readers_bytes -= registration_bytes(key) + size_of_val(&readers[..]);
        for reader in readers {
            if let Some((id, tracking)) = self.tracker(reader)
                && tracking.mode != Mode::Broadcast
                && !(tracking.no_loop && reader == by)
            {
                self.invalidate(site, id, Some(vec![key.clone()]));
            }
        }
    }

    fn invalidate(&mut self, site: &mut Site, id: ConnectionId, keys: Option<Vec<Bytes>>) {
        let connection = self.connection(id);
        match connection.tracking.as_ref().and_then(|tracking| tracking.redirect) {
            Some((core, to)) => site.round.post(core, Letter::Invalidate { to, keys, tracker: connection.client }),
            None => self.push_invalidation(id, keys, false),
        }
    }

    fn push_invalidation(&mut self, id: ConnectionId, keys: Option<Vec<Bytes>>, is_redirected: bool) {
        let connection = self.connection(id);
        let heading: &[&[u8]] = match connection.protocol {
            Protocol::Resp3 => &[b"invalidate"],
            Protocol::Resp2 if is_redirected && connection.subscriptions.is_some() => {
                &[b"message", b"__redis__:invalidate"]
            }
            // RESP2 has no way to tell such a message from a reply.
            Protocol::Resp2 => return,
        };
        self.append(id, Sort::Push, |reply| {
            reply.push(heading.len() + 1);
            heading.iter().for_each(|word| reply.bulk(word));
            let Some(keys) = keys else { return reply.null() };
            reply.array(keys.len());
            keys.iter().for_each(|key| reply.bulk(key));
        });
    }
}
