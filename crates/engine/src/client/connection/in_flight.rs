//! A connection's commands that have been sent, and are not answered yet.

use hawker_keyspace::ShardId;
use hawker_resp::OwnedArgs;

use crate::base::ids::ReplySlotId;
use crate::state::core_state::CoreState;

pub(crate) const AFFINITY_MAX: i32 = 64;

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
    /// The shard to which the last commands went, if they are speculative scripts.
    pub speculating_on: Option<ShardId>,
    /// The requests of those that the shard has given back. The first of them then runs with all shards.
    pub strayed: Vec<(ReplySlotId, OwnedArgs)>,
    pub has_just_strayed: bool,
    /// The shard to which most recent commands went, and how sure that is.
    pub favourite: ShardId,
    pub affinity: i32,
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
            speculating_on: None,
            strayed: Vec::new(),
            has_just_strayed: false,
            favourite: ShardId(0),
            affinity: 0,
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
        if core.placement.shard_count > 1 {
            let follows = |destination, earlier| destination == earlier && destination != Destination::Several;
            let is_ordered = is_ordered(core);
            let must_wait = (is_ordered && !follows(destination, self.destination))
                || publishing_destination
                    .zip(self.publishing_destination)
                    .is_some_and(|(destination, earlier)| !follows(destination, earlier));
            if must_wait && self.count > 0 {
                return false;
            }
            if let Destination::Shard(shard) = destination {
                self.vote(shard);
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

    /// Whether another connection's commands may have the next tickets, and count as coming after these.
    pub fn lets_others_follow(&self, core: &CoreState) -> bool {
        self.count == 0 || !(is_ordered(core) || self.publishing_destination.is_some())
    }

    /// The affinity grows only while over four in five commands go to one shard, so chance alone never raises it far.
    #[inline]
    fn vote(&mut self, shard: ShardId) {
        self.affinity = if shard == self.favourite { AFFINITY_MAX.min(self.affinity + 1) } else { self.affinity - 4 };
        if self.affinity <= 0 {
            (self.favourite, self.affinity) = (shard, 1);
        }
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

#[inline]
fn is_ordered(core: &CoreState) -> bool {
    !core.config.pipeline_squash() || core.is_notifying()
}
