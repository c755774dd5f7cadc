//! The commands that subscribe and unsubscribe.

use bytes::Bytes;
use hawker_commands::{CommandError, CommandResult, Flags, KeyFlags, KeySpec};
use hawker_resp::{Args, Reply};

use super::spec::{ANY_TIME, ServerCommand};
use crate::client::call::{Call, InExec};
use crate::client::connection::Connection;
use crate::client::connection::replies::ReplyKind;
use crate::client::pubsub::subscribed_names;
use crate::protocol::event::SubscriptionKind;

pub(crate) const PUBSUB: Flags = ANY_TIME.union(Flags::PUBSUB);

const SHARD_CHANNELS: &[KeySpec] = &[KeySpec::range(1, -1, 1, KeyFlags::NOT_KEY)];

pub(crate) const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("subscribe", -2, PUBSUB, |call, args, reply| {
        subscribe(SubscriptionKind::Channel, call, args, reply)
    })
    .in_exec(InExec::AfterEarlierCommands)
    .docs("2.0.0", "channel [channel ...]", "Listens to channels."),
    ServerCommand::new("psubscribe", -2, PUBSUB, |call, args, reply| {
        subscribe(SubscriptionKind::Pattern, call, args, reply)
    })
    .in_exec(InExec::AfterEarlierCommands)
    .docs("2.0.0", "pattern:pattern [pattern:pattern ...]", "Listens to the channels that match patterns."),
    ServerCommand::new("ssubscribe", -2, PUBSUB, |call, args, reply| {
        subscribe(SubscriptionKind::ShardChannel, call, args, reply)
    })
    .keys(SHARD_CHANNELS)
    .in_exec(InExec::AfterEarlierCommands)
    .docs("7.0.0", "shardchannel [shardchannel ...]", "Listens to shard channels."),
    ServerCommand::new("unsubscribe", -1, PUBSUB, |call, args, reply| {
        unsubscribe(SubscriptionKind::Channel, call, args, reply)
    })
    .in_exec(InExec::AfterEarlierCommands)
    .docs("2.0.0", "[channel [channel ...]]", "Stops listening to some channels, or to all."),
    ServerCommand::new("punsubscribe", -1, PUBSUB, |call, args, reply| {
        unsubscribe(SubscriptionKind::Pattern, call, args, reply)
    })
    .in_exec(InExec::AfterEarlierCommands)
    .docs("2.0.0", "[pattern:pattern [pattern:pattern ...]]", "Stops listening to some patterns, or to all."),
    ServerCommand::new("sunsubscribe", -1, PUBSUB, |call, args, reply| {
        unsubscribe(SubscriptionKind::ShardChannel, call, args, reply)
    })
    .keys(SHARD_CHANNELS)
    .in_exec(InExec::AfterEarlierCommands)
    .docs("7.0.0", "[shardchannel [shardchannel ...]]", "Stops listening to some shard channels, or to all."),
];

fn acknowledge(
    connection: &Connection,
    command: &[u8],
    kind: SubscriptionKind,
    name: Option<&[u8]>,
    reply: &mut Reply,
) {
    reply.push(3);
    reply.bulk(&command.to_ascii_lowercase());
    reply.optional_bulk(name);
    reply.integer(match kind {
        SubscriptionKind::ShardChannel => connection.subscription_count(kind),
        SubscriptionKind::Channel | SubscriptionKind::Pattern => {
            connection.subscription_count(SubscriptionKind::Channel)
                + connection.subscription_count(SubscriptionKind::Pattern)
        }
    });
}

/// The confirmation waits until every core knows of the subscription, so the subscriber misses nothing after it.
fn subscribe(kind: SubscriptionKind, call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if kind == SubscriptionKind::ShardChannel && call.is_in_transaction() {
        return Err(CommandError::ShardSubscribeInMulti);
    }
    for name in args.iter().skip(1) {
        call.clients.pubsub.subscribe(&mut call.clients.connections[call.id], call.core, kind, name);
        acknowledge(call.connection(), args.at(0), kind, Some(name), reply);
    }
    call.kind = ReplyKind::Push;
    call.confirm();
    Ok(())
}

fn unsubscribe(kind: SubscriptionKind, call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let names = if args.len() > 1 {
        args.iter().skip(1).map(Bytes::copy_from_slice).collect()
    } else {
        subscribed_names(call.connection(), kind)
    };
    if names.is_empty() {
        acknowledge(call.connection(), args.at(0), kind, None, reply);
    }
    for name in names {
        call.clients.pubsub.unsubscribe(&mut call.clients.connections[call.id], call.core, kind, &name);
        acknowledge(call.connection(), args.at(0), kind, Some(&name), reply);
    }
    call.kind = ReplyKind::Push;
    call.confirm();
    Ok(())
}
