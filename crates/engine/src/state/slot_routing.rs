//! Whether a node of a cluster serves a command, and if not, where it sends the client.

use hawker_commands::{CommandError, CommandResult, CommandSpec, CommandTable, Flags};
use hawker_keyspace::{DbIndex, hash_slot};
use hawker_resp::Args;

use super::core_state::CoreState;
use crate::base::key::KeyRef;
use crate::base::slot_map::{Relation, SlotNode};
use crate::protocol::op::OpFlags;
use crate::protocol::queued::QueuedCommands;
use crate::protocol::slots::KeyRule;

#[inline]
pub(crate) fn slot_of(key: &[u8]) -> u16 {
    hash_slot(key) as u16
}

/// The command itself, or for EXEC those that it would run.
pub(crate) fn commands_of<'a>(
    table: &'static CommandTable,
    row: &CommandSpec,
    args: Args<'a>,
    queue: Option<&'a QueuedCommands>,
) -> impl Iterator<Item = (&'static CommandSpec, Args<'a>)> + use<'a> {
    let queued = queue.filter(|_| row.name == "exec").into_iter().flat_map(move |queue| queue.iter(table));
    std::iter::once((&table[row.id], args)).chain(queued)
}

/// The keys and shard channels that decide where commands run. DEBUG and SUNSUBSCRIBE are about the node that they are sent to.
pub(crate) fn routed_keys<'r, 'a>(
    commands: impl IntoIterator<Item = (&'r CommandSpec, Args<'a>)>,
) -> impl Iterator<Item = KeyRef<'a>> {
    commands.into_iter().filter(|(row, _)| !row.flags.contains(Flags::ADMIN) && row.name != "sunsubscribe").flat_map(
        |(row, args)| {
            row.key_positions(args)
                .into_iter()
                .map(move |position| KeyRef { db: DbIndex(0), name: args.at(position.index) })
        },
    )
}

/// The one slot of all their keys, if they have any.
pub(crate) fn common_slot<'r, 'a>(
    commands: impl IntoIterator<Item = (&'r CommandSpec, Args<'a>)>,
) -> CommandResult<Option<u16>> {
    let mut slots = routed_keys(commands).map(|key| slot_of(key.name));
    let first = slots.next();
    if slots.all(|slot| Some(slot) == first) { Ok(first) } else { Err(CommandError::CrossSlot) }
}

/// The short way: whether a plain command can run here with no further question, while the cluster is up.
#[inline]
pub(crate) fn is_served_at_once(core: &CoreState, row: &CommandSpec, args: Args, client: OpFlags) -> bool {
    let slot = if row.has_one_key { Ok(Some(slot_of(args.at(1)))) } else { common_slot([(row, args)]) };
    let is_served = |slot| matches!(route(core, slot, row.flags, client), Ok(None));
    core.slots.is_up && !client.contains(OpFlags::ASKING) && slot.is_ok_and(|slot| slot.is_none_or(is_served))
}

/// The slot's owner, unless it has none or the cluster is down for commands with these flags.
#[inline]
pub(crate) fn check_state(core: &CoreState, slot: u16, flags: Flags) -> CommandResult<&SlotNode> {
    let Some(owner) = core.slots.owner(slot) else { return Err(CommandError::SlotNotServed) };
    match &*core.config {
        _ if core.slots.is_up => Ok(owner),
        config if flags.contains(Flags::PUBSUB) && config.cluster_allow_pubsubshard_when_down => Ok(owner),
        config if flags.contains(Flags::PUBSUB) || !config.cluster_allow_reads_when_down => {
            Err(CommandError::ClusterDown)
        }
        _ if flags.contains(Flags::WRITE) => Err(CommandError::ClusterDownForWrites),
        _ => Ok(owner),
    }
}

/// Refuses or redirects a command with these flags, or lets it run, perhaps only if its keys pass a rule.
#[inline]
pub(crate) fn route(core: &CoreState, slot: u16, flags: Flags, client: OpFlags) -> CommandResult<Option<KeyRule>> {
    let (owner, is_channel) = (check_state(core, slot, flags)?, flags.contains(Flags::PUBSUB));
    if let Some(target) = core.slots.migration_target(slot) {
        return Ok((!is_channel).then(|| KeyRule::Migrating(CommandError::Ask(address(slot, target, client)))));
    }
    if (client.contains(OpFlags::ASKING) || flags.contains(Flags::ASKING)) && core.slots.is_importing(slot) {
        return Ok((!is_channel).then_some(KeyRule::Importing));
    }
    let may_use_replica = (is_channel || client.contains(OpFlags::READS_REPLICA)) && !flags.contains(Flags::WRITE);
    match owner.relation {
        Relation::Myself => Ok(None),
        Relation::MyPrimary if may_use_replica => Ok(None),
        Relation::MyPrimary | Relation::Other => Err(CommandError::Moved(address(slot, owner, client))),
    }
}

/// The rest of a -MOVED or an -ASK.
#[cold]
pub(crate) fn address(slot: u16, node: &SlotNode, client: OpFlags) -> Box<str> {
    let port = if client.contains(OpFlags::HAS_TLS) { node.tls_port } else { node.port };
    let endpoint = node.ipv6_endpoint.as_ref().filter(|_| client.contains(OpFlags::HAS_IPV6)).unwrap_or(&node.endpoint);
    format!("{slot} {endpoint}:{port}").into()
}
