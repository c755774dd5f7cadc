//! Publishing, and asking who listens. Subscribing belongs to a connection, so the engine runs it.

use hawker_config::ClusterMode;

use crate::glob;
use crate::prelude::*;

const QUERY: Flags = flags!(Flags: PUBSUB | LOADING | STALE);
const PUBLISH: Flags = QUERY.union(flags!(Flags: FAST | MAY_REPLICATE));

pub const FAMILY: Family = Family {
    name: "pubsub",
    acl: Acl::empty(),
    commands: &[
        Command::new("publish", 3, PUBLISH, publish::<false>).docs(
            "2.0.0",
            "channel message",
            "Sends a message to a channel's subscribers.",
        ),
        Command::new("spublish", 3, PUBLISH, publish::<true>).keys(&[KeySpec::at(1, KeyFlags::NOT_KEY)]).docs(
            "7.0.0",
            "shardchannel message",
            "Sends a message to a shard channel's subscribers.",
        ),
        Command::container("pubsub").docs("2.8.0", "", "Asks about subscriptions."),
        Command::new("pubsub|channels", -2, QUERY, channels::<false>).docs(
            "2.8.0",
            "[pattern:pattern]",
            "Lists the channels that have subscribers.",
        ),
        Command::new("pubsub|shardchannels", -2, QUERY, channels::<true>).docs(
            "7.0.0",
            "[pattern:pattern]",
            "Lists the shard channels that have subscribers.",
        ),
        Command::new("pubsub|numsub", -2, QUERY, numsub::<false>).docs(
            "2.8.0",
            "[channel [channel ...]]",
            "Counts each channel's subscribers.",
        ),
        Command::new("pubsub|shardnumsub", -2, QUERY, numsub::<true>).docs(
            "7.0.0",
            "[shardchannel [shardchannel ...]]",
            "Counts each shard channel's subscribers.",
        ),
        Command::new("pubsub|numpat", 2, QUERY, numpat).docs("2.8.0", "", "Counts the distinct subscribed patterns."),
        Command::help("pubsub|help"),
    ],
};

fn publish<const SHARDED: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let receivers = db.environment.subscriptions.receivers(args.at(1), SHARDED);
    // In a cluster the bus takes it to the other nodes, and so to the replicas too.
    let is_in_cluster = db.environment.config.cluster_mode == ClusterMode::Enabled;
    if receivers > 0 || is_in_cluster {
        db.publish(args.at(1), args.at(2), SHARDED);
    }
    if !is_in_cluster {
        db.log_for_replicas([if SHARDED { b"SPUBLISH" } else { b"PUBLISH" }, args.at(1), args.at(2)]);
    }
    reply.integer(receivers);
    Ok(())
}

fn channels<const SHARDED: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let mut channels = db.environment.subscriptions.channels(SHARDED);
    channels.retain(|channel| args.get(2).is_none_or(|pattern| glob::matches(pattern, channel)));
    reply.array(channels.len());
    channels.iter().for_each(|channel| reply.bulk(channel));
    Ok(())
}

fn numsub<const SHARDED: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let channels = args.slice(2..);
    reply.array(2 * channels.len());
    for channel in channels.iter() {
        reply.bulk(channel);
        reply.integer(db.environment.subscriptions.subscribers(channel, SHARDED));
    }
    Ok(())
}

fn numpat(db: &mut Context, _: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.environment.subscriptions.pattern_count());
    Ok(())
}
