//! What must be true of a history.

mod invariants;
mod listeners;
mod model;
mod recovery;
mod search;
mod waking;

use hawker_config::EvictionPolicy;

use crate::history::History;
use crate::plan::Plan;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The invariants hold, and a serial order explains every reply.
    Linearizable,
    /// The invariants hold, and the history is too long to search.
    InvariantsHold,
    /// The invariants hold, and the search ran out of its budget.
    Undecided,
}

pub fn all(plan: &Plan, history: &History) -> Result<Verdict, String> {
    invariants::waits_end_for_a_reason(history)?;
    invariants::nobody_sleeps_on_an_element(history)?;
    if plan.profile.conserves_elements() {
        invariants::elements_are_conserved(
            history,
            matches!(plan.config.maxmemory_policy, EvictionPolicy::AllKeys(_)),
        )?;
    }
    invariants::pauses_stop_all_writes(history)?;
    listeners::messages_arrive_in_order(history)?;
    listeners::caches_are_current(history)?;
    recovery::answers_follow_the_log(plan, history)?;
    recovery::the_log_keeps_the_order_of_writes(history)?;
    recovery::files_give_the_live_state(plan, history)?;
    if plan.is_small { search::linearize(plan, history) } else { Ok(Verdict::InvariantsHold) }
}
