//! A connection's commands that have been sent, and are not answered yet.

use hawker_keyspace::ShardId;

use crate::state::core_state::CoreState;

/// Where a command goes. Commands with the same destination, other than `Several`, run one after the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    Shard(ShardId),
    Gathered,
    Several,
}

pub(crate) struct InFlight {
    /// Answers that are still to come, from shards or to a server command.
    pub count: u32,
    /// How many there may be. It narrows when replies are large, and doubles each time that it is used up.
    pub window: u32,
    /// The size of the requests since there were last none.
    pub bytes: usize,
    /// The last requests were started while earlier ones were in flight.
    pub is_overlapping: bool,
    /// Where the last command went, and where the last one that may publish went.
    destination: Destination,
    publishing_destination: Option<Destination>,
}

impl Default for InFlight {
    fn default() -> InFlight {
        InFlight {
            count: 0,
            window: u32::MAX,
            bytes: 0,
            is_overlapping: false,
            destination: Destination::Several,
            publishing_destination: None,
        }
    }
}

impl InFlight {
    /// Counts a command or EXEC as sent, unless it has to wait for those in flight.
    ///
    /// Tickets order the effects on keys. They do not order which waiters are served first, or the messages that
    /// subscribers get. Where those matter, a command waits unless it goes where the earlier ones went.
    #[inline]
    pub fn note_destination(
        &mut self,
        core: &mut CoreState,
        destination: Destination,
        publishing_destination: Option<Destination>,
    ) -> bool {
        if self.count > 0 && core.placement.shard_count > 1 {
            let follows = |destination, earlier| destination == earlier && destination != Destination::Several;
            let is_ordered = !core.config.pipeline_squash() || core.is_notifying();
            if (is_ordered && !follows(destination, self.destination))
                || publishing_destination
                    .zip(self.publishing_destination)
                    .is_some_and(|(destination, earlier)| !follows(destination, earlier))
            {
                return false;
            }
        }
        self.destination = destination;
        self.publishing_destination = publishing_destination.or(self.publishing_destination);
        let counters = &mut core.stats.counters;
        *if destination == Destination::Shard(core.id.own_shard()) {
            &mut counters.local_commands
        } else {
            &mut counters.hops
        } += 1;
        true
    }

    /// Tells whether those were the last answers.
    #[inline]
    pub fn count_answers(&mut self, count: u32) -> bool {
        self.count -= count;
        if self.count == 0 {
            (self.publishing_destination, self.bytes) = (None, 0);
        }
        self.count == 0
    }
}
