//! The bounds on work in flight that no setting names. The simulator lowers them, so that small workloads reach them.

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// A connection's next commands wait while it has so many unanswered, or while their requests take so much.
    pub in_flight_commands: u32,
    pub in_flight_bytes: usize,
    /// They also wait while it has this much left to read, unless an output limit is set for it.
    pub unread_bytes: usize,
    /// Commands wait while published messages, invalidations and the like of this size are on their way between cores.
    pub event_bytes: u64,
    /// About how much of a snapshot a shard takes between two turns.
    pub snapshot_step_bytes: usize,
    /// The effects of a round with fewer ops are not worth pooling.
    pub pooled_ops: u32,
    /// Keys move after so many uses together. A core reports those this often, and so many keys may be away from home.
    pub placement_uses: u32,
    pub placement_period_ns: u64,
    pub moved_keys: usize,
    /// A connection moves after so many commands in a row for one shard.
    pub connection_affinity: i32,
    /// A script that has strayed from its shard gets all shards for at least this long.
    pub stray_pause_ns: u64,
}

impl Default for Bounds {
    fn default() -> Bounds {
        Bounds {
            in_flight_commands: 1024,
            in_flight_bytes: 8 << 20,
            unread_bytes: 64 << 20,
            event_bytes: 64 << 20,
            snapshot_step_bytes: 256 << 10,
            pooled_ops: 16,
            placement_uses: 16,
            placement_period_ns: 50_000_000,
            moved_keys: 16_384,
            connection_affinity: 32,
            stray_pause_ns: 1_000_000,
        }
    }
}
