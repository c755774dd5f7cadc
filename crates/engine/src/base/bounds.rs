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
}

impl Default for Bounds {
    fn default() -> Bounds {
        Bounds {
            in_flight_commands: 1024,
            in_flight_bytes: 8 << 20,
            unread_bytes: 64 << 20,
            event_bytes: 64 << 20,
            snapshot_step_bytes: 256 << 10,
        }
    }
}
