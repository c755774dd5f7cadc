//! States of the server in which commands need more checks than usual.

bitflags::bitflags! {
    /// While none is set, a plain command skips all those checks at the cost of one test.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Restrictions: u32 {
        /// The data is being read from disk.
        const LOADING = 1;
        /// The last snapshot is being taken, so commands wait.
        const SHUTTING_DOWN = 1 << 1;
        /// The disk has failed a snapshot or the append-only file, so writes are refused.
        const DISK_FAILED = 1 << 2;
        /// The server is a replica, so expiry and eviction are left to its primary.
        const REPLICA = 1 << 3;
        const READ_ONLY = 1 << 4;
        /// The link to the primary is down, and `replica-serve-stale-data` is off.
        const STALE = 1 << 5;
        /// There are fewer good replicas than `min-replicas-to-write`.
        const FEW_REPLICAS = 1 << 6;
        /// Too many effects wait for the store, so commands that write wait too.
        const STORE_BEHIND = 1 << 7;
        /// A script or a function, on any core, is past `busy-reply-threshold`.
        const BUSY_SCRIPT = 1 << 14;
        const BUSY_FUNCTION = 1 << 15;
        /// Used memory is above `maxmemory`.
        const MEMORY_FULL = 1 << 8;
        /// CLIENT PAUSE holds back commands that write.
        const WRITES_PAUSED = 1 << 9;
        /// It holds back all others too.
        const ALL_PAUSED = 1 << 10;
        /// Some client, on any core, runs MONITOR.
        const MONITORED = 1 << 11;
        /// MIGRATE is sending some keys, and commands that would write them wait.
        const KEYS_LOCKED = 1 << 12;
        /// Some core is far behind with its published messages and the like, so data commands wait.
        const EVENTS_BEHIND = 1 << 13;
        /// The server is a node of a cluster, and serves only some slots.
        const CLUSTER = 1 << 16;
    }
}

impl Restrictions {
    /// The states in which no key is evicted, or expires actively.
    pub(crate) const KEEPING_KEYS: Restrictions =
        hawker_commands::flags!(Restrictions: LOADING | SHUTTING_DOWN | WRITES_PAUSED | REPLICA);
}
