//! Logging when writes begin to get -OOM, and when they stop.

use std::sync::atomic::Ordering::Relaxed;

use hawker_commands::CommandError;

use super::core_state::CoreState;

/// Memory that stays close to its limit counts as free again only after this long without a refusal.
const CALM_NS: u64 = 10_000_000_000;

/// Gives the error for a command that is refused for want of memory.
#[cold]
pub(crate) fn out_of_memory(core: &CoreState) -> CommandError {
    let (refusals, now_ns) = (&core.gauges.refusals, core.time.monotonic_ns.max(1));
    refusals.last_oom_ns.store(now_ns, Relaxed);
    if !refusals.is_out_of_memory() && refusals.oom_since_ns.compare_exchange(0, now_ns, Relaxed, Relaxed).is_ok() {
        let (used_bytes, limit_bytes) = (core.gauges.used_bytes(), core.limits.memory_bytes);
        let limit = if core.config.maxmemory == 0 { "the container's allowance" } else { "maxmemory" };
        let policy = core.config.maxmemory_policy.name();
        tracing::warn!(
            "Writes now get -OOM: {used_bytes} bytes are in use, {limit} is {limit_bytes}, and maxmemory-policy {policy} \
             frees nothing"
        );
    }
    CommandError::OutOfMemory
}

/// Notices that memory is free again. Tells whether that has yet to come, and could without a command.
#[inline]
pub(crate) fn review_out_of_memory(core: &CoreState) -> bool {
    core.gauges.refusals.is_out_of_memory() && review(core)
}

#[cold]
fn review(core: &CoreState) -> bool {
    let (refusals, now_ns) = (&core.gauges.refusals, core.time.monotonic_ns);
    let (used_bytes, limit_bytes) = (core.gauges.used_bytes(), core.limits.memory_bytes);
    let is_calm = now_ns >= refusals.last_oom_ns.load(Relaxed) + CALM_NS;
    if limit_bytes != 0 && used_bytes > if is_calm { limit_bytes } else { limit_bytes - limit_bytes / 20 } {
        return !is_calm;
    }
    if let since_ns @ 1.. = refusals.oom_since_ns.swap(0, Relaxed) {
        let (seconds, limit) = (now_ns.saturating_sub(since_ns) / 1_000_000_000, limit_bytes);
        let room = if limit == 0 { "there is no limit".into() } else { format!("the limit is {limit}") };
        tracing::warn!("Writes no longer get -OOM, after {seconds} s: {used_bytes} bytes are in use, and {room}");
    }
    false
}
