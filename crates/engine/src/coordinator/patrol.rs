//! What a core does ten times a second while it is in use: the limits that need a look at every connection.

use std::sync::atomic::Ordering::Relaxed;

use super::connection::{Connection, State};
use super::{ConnectionId, Coordinator};
use crate::site::Site;

const PERIOD_NS: u64 = 100_000_000;
/// A lower `maxmemory-clients` would drop the very client that came to raise it.
const CLIENT_LIMIT_MIN_BYTES: u64 = 128 << 10;

#[derive(Default)]
pub(super) struct Patrol {
    last_ns: u64,
    /// Something has happened since the last patrol, or that one left something to watch. An idle core is not woken.
    pub is_wanted: bool,
    /// Some client may be above its soft output limit.
    pub watches_output: bool,
    /// This core's shares of the gauges.
    client_bytes: i64,
    cache_bytes: i64,
    /// The large replies and requests that have come since it was last told.
    grown_bytes: usize,
}

impl Patrol {
    pub fn due_ns(&self) -> Option<u64> {
        self.is_wanted.then_some(self.last_ns + PERIOD_NS)
    }
}

pub(super) fn client_limit_bytes(site: &Site) -> Option<u64> {
    let limit_bytes = site.config.maxmemory_clients.bytes_of(site.memory_limit_bytes);
    (limit_bytes != 0).then_some(limit_bytes.max(CLIENT_LIMIT_MIN_BYTES))
}

impl Coordinator {
    pub(super) fn patrol(&mut self, site: &mut Site) {
        (self.patrol.last_ns, self.patrol.is_wanted) = (site.time.monotonic_ns, false);
        self.rates.sample(site);
        if std::mem::take(&mut self.patrol.watches_output) {
            // The limit is checked where output is handed over.
            let slow = self.connections.iter().filter(|(_, connection)| connection.over_soft_limit_since_ns.is_some());
            slow.map(|(_, connection)| connection.id).collect::<Vec<_>>().into_iter().for_each(|id| self.list(id));
        }
        // Another core's clients may take the total over the limit while the largest is here.
        let limits_clients = client_limit_bytes(site).is_some();
        self.patrol.is_wanted = limits_clients && !self.by_client.is_empty();
        if limits_clients || site.memory_limit_bytes != 0 {
            self.check_clients(site);
        }
    }

    /// The memory of its tracked keys and, on one core, of the scripts, which all cores share.
    pub(super) fn cache_bytes(&self, site: &Site) -> usize {
        self.trackers.heap_bytes() + if site.core.index() == 0 { site.scripts.cache.heap_bytes() } else { 0 }
    }

    /// Brings the gauges up to date, and gives the largest client that may be evicted, with its size.
    fn weigh_clients(&mut self, site: &Site) -> Option<(u64, ConnectionId)> {
        let (mut total_bytes, mut largest) = (0, None);
        let cache_bytes = self.cache_bytes(site);
        site.gauges.cache_bytes.update(&mut self.patrol.cache_bytes, cache_bytes as i64);
        self.patrol.grown_bytes = 0;
        // Evicting keys to make room for a replica's stream would only lengthen that stream.
        let connections = self.by_client.values().map(|id| &self.connections[id.0 as usize]);
        for connection in connections.filter(|connection| connection.link().is_none()) {
            let bytes = connection.heap_bytes() as u64;
            total_bytes += bytes;
            largest = largest.max(Some((bytes, connection.id)).filter(|_| !connection.details.no_evict));
        }
        site.gauges.client_bytes.update(&mut self.patrol.client_bytes, total_bytes as i64);
        site.gauges.largest_client_bytes[site.core.index()].store(largest.map_or(0, |(bytes, _)| bytes), Relaxed);
        largest
    }

    /// Weighs the clients, and drops some while all together are over the limit and the server's largest is here.
    pub(super) fn check_clients(&mut self, site: &mut Site) {
        while let Some((bytes, id)) = self.weigh_clients(site)
            && client_limit_bytes(site).is_some_and(|limit_bytes| site.gauges.client_bytes.total() > limit_bytes)
            && site.gauges.largest_client_bytes.iter().all(|largest| largest.load(Relaxed) <= bytes)
        {
            self.evict_client(site, id);
        }
    }

    /// Weighs the clients early when they may have grown by a good part of `maxmemory-clients`.
    #[inline]
    pub(super) fn note_client_growth(&mut self, site: &mut Site, bytes: usize) {
        if site.limits_output {
            self.patrol.grown_bytes += bytes;
            // The look at every connection is paid for by bytes.
            let least_bytes = self.by_client.len() * size_of::<Connection>();
            let is_due = |limit_bytes| self.patrol.grown_bytes > least_bytes.max(limit_bytes as usize / 8);
            if client_limit_bytes(site).is_some_and(is_due) {
                self.check_clients(site);
            }
        }
    }

    pub(super) fn evict_client(&mut self, site: &mut Site, id: ConnectionId) {
        let connection = self.connection(id);
        let (client, bytes) = (connection.client.0, connection.heap_bytes());
        tracing::warn!(client, bytes, "closing a client for maxmemory-clients");
        site.stats.counters.evicted_clients += 1;
        self.stop(site, id, State::Aborting);
    }
}
