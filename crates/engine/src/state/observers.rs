//! Telling the slow log, MONITOR, ACL LOG and the store of a command, wherever it has run.

use hawker_acl::{Denial, Place, Refusal};
use hawker_commands::{CommandError, CommandSpec, Flags, Route};
use hawker_keyspace::DbIndex;
use hawker_persist::DecodeError;
use hawker_resp::Args;

use super::core_state::CoreState;
use super::hot_keys::note_command;
use super::latency::{Cost, request_bytes};
use super::redaction::{monitor_line, redacted};
use super::slot_routing::{routed_keys, slot_of};
use crate::base::ids::Ticket;
use crate::base::replication;
use crate::base::store::{ToStore, describe_command};
use crate::protocol::event::CoreEvent;
use crate::protocol::latency::SlowCommand;
use crate::protocol::op::{Op, OpFlags};
use crate::protocol::slots::SlotLoad;

/// Takes an op that may be notable. An entry for the slow log goes to the client's core, which knows its address and name.
#[cold]
pub(crate) fn note_slow_op(core: &mut CoreState, op: &Op, ticket: Ticket, args: Args, cost: Cost) {
    let row = &core.table[op.command];
    if core.slot_loads.is_counting()
        && !op.flags.intersects(OpFlags::FROM_SCRIPT | OpFlags::REPLAYED)
        && let Some(key) = routed_keys([(row, args)]).next()
    {
        let [request_bytes, reply_bytes] = [request_bytes(args), cost.reply_bytes].map(|bytes| bytes as u64);
        let load = SlotLoad { duration_ns: cost.duration_ns, request_bytes, reply_bytes };
        core.slot_loads.add(slot_of(key.name), load.only(core.config.cluster_slot_stats_enabled));
    }
    if !op.flags.contains(OpFlags::FROM_SCRIPT) {
        note_command(core, row, args, cost);
    }
    if let Some(mut command) = core.latency.note_slow(&core.config, core.time, op.client, row, args, cost) {
        // These are no client's request or reply.
        if op.flags.intersects(OpFlags::FROM_SCRIPT | OpFlags::REPLAYED) {
            command.measures[1..].fill(None);
        }
        let is_piece = row.route != Route::Together && core.placement.shard_count > 1;
        let command = SlowCommand { piece_of: is_piece.then_some((ticket, row.id)), ..command };
        core.round.post(op.reply_to.core, CoreEvent::Slow(Box::new(command)));
    }
}

/// Shows a command to the clients that run MONITOR, if there are any.
#[inline]
pub(crate) fn tell_monitors(core: &mut CoreState, db: DbIndex, source: &str, row: &CommandSpec, args: Args) {
    if !core.subscriptions.monitors.is_empty() && !row.flags.contains(Flags::ADMIN) {
        let event = CoreEvent::Monitored(monitor_line(core.time.unix_us(), db, source, redacted(row, args)));
        core.subscriptions.monitors.cores().for_each(|to| core.round.post(to, event.clone()));
    }
}

/// Counts a refusal, and puts it in every core's log. `client` is its line of CLIENT LIST.
pub(crate) fn record_refusal(core: &mut CoreState, denial: Denial, place: Place, user: Vec<u8>, client: &str) {
    let counters = &mut core.stats.counters;
    *match denial {
        Denial::Command(_) => &mut counters.acl_access_denied_cmd,
        Denial::Key(_) => &mut counters.acl_access_denied_key,
        Denial::Channel(_) => &mut counters.acl_access_denied_channel,
        Denial::Password(_) => &mut counters.acl_access_denied_auth,
        Denial::Database(_) => &mut counters.acl_access_denied_db,
        Denial::Certificate => &mut counters.acl_access_denied_tls_cert,
        Denial::SortOption(_) => return,
    } += 1;
    let (client, unix_ms) = (client.trim_end().into(), core.time.unix_us() / 1000);
    core.round.post_to_all(&CoreEvent::Refused(Refusal { denial, place, user, client, unix_ms }.into()));
}

/// Nobody reads the replies to a log or a primary, so the store is told of an error.
#[cold]
pub(crate) fn report_failed_replay(
    core: &mut CoreState,
    flags: OpFlags,
    row: &CommandSpec,
    args: Args,
    error: &CommandError,
) {
    let what = format!("{} ({})", describe_command(core.table, Some(row), args), error.to_string().escape_debug());
    if !flags.contains(OpFlags::SKIPS_FILE) {
        core.tell_store(replication::ReplicationEvent::ApplyFailed(what));
    } else if error.is_about_syntax() || matches!(error, CommandError::BadScript(_) | CommandError::Unreadable(_)) {
        core.host.store(ToStore::ReplayFailed(DecodeError::Unsupported(what)));
    } else {
        // It is understood, and the file is the only copy that there is.
        tracing::error!("The data may be wrong, since the log has {what}, which has failed");
    }
}
