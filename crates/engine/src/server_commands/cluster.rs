//! The CLUSTER subcommands about nodes and who owns each slot. The host's node answers them, or else the emulation.

use std::net::SocketAddr;

use hawker_cluster::{Viewer, is_report};
use hawker_commands::prelude::*;
use hawker_commands::require_cluster_mode;
use hawker_config::{ClusterMode, Config};

use super::page::InfoPage;
use super::spec::ServerCommand;
use super::{cluster_emulation, introspection};
use crate::base::cluster_node::ClusterRequest;
use crate::base::ids::Requester;
use crate::client::call::{Call, InExec};
use crate::client::connection::multi::{ExecStage, Queued};
use crate::client::exec_plan::denial;
use crate::protocol::query_result::QueryResult;
use crate::state::core_state::StepCall;

const ALWAYS: Flags = flags!(Flags: LOADING | STALE);
const ADMIN: Flags = flags!(Flags: ADMIN | STALE);
const CHANGE: Flags = ADMIN.union(Flags::NO_ASYNC_LOADING);

const fn row(name: &'static str, arity: i32, flags: Flags) -> ServerCommand {
    ServerCommand::new(name, arity, flags, run).in_step(run_in_step)
}

/// A change holds only once all admitted commands have run, so none of its own transaction may wait behind it.
const fn change(name: &'static str, arity: i32, flags: Flags) -> ServerCommand {
    row(name, arity, flags).in_exec(InExec::Last)
}

pub(crate) const COMMANDS: &[ServerCommand] = &[
    row("cluster|slots", 2, ALWAYS).docs("3.0.0", "", "Gives each range of slots, with its primary and replicas."),
    row("cluster|shards", 2, ALWAYS).docs("7.0.0", "", "Gives each shard of the cluster, with its slots and nodes."),
    row("cluster|nodes", 2, ALWAYS).docs("3.0.0", "", "Describes each node in one line."),
    row("cluster|info", 2, ALWAYS).docs("3.0.0", "", "Gives the cluster's state and size."),
    row("cluster|myid", 2, ALWAYS).docs("3.0.0", "", "Gives this node's id."),
    row("cluster|myshardid", 2, ALWAYS).docs("7.2.0", "", "Gives the id of this node's shard."),
    row("cluster|links", 2, ALWAYS).docs("7.0.0", "", "Lists the links to and from other nodes."),
    row("cluster|replicas", 3, ADMIN.union(ALWAYS)).docs("5.0.0", "node-id", "Lists a node's replicas."),
    row("cluster|slaves", 3, ADMIN.union(ALWAYS)).docs("3.0.0", "node-id", "Is the old name of REPLICAS."),
    row("cluster|count-failure-reports", 3, ADMIN.union(ALWAYS)).docs(
        "3.0.0",
        "node-id",
        "Counts the primaries that cannot reach a node.",
    ),
    ServerCommand::anywhere("cluster|help", 2, ALWAYS, help).docs("5.0.0", "", "Lists the subcommands."),
    change("cluster|addslots", -3, CHANGE).docs(
        "3.0.0",
        "slot:int [slot:int ...]",
        "Gives this node slots that have no owner.",
    ),
    change("cluster|addslotsrange", -4, CHANGE).docs(
        "7.0.0",
        "start:int end:int [start:int end:int ...]",
        "Gives this node ranges of slots that have no owner.",
    ),
    change("cluster|bumpepoch", 2, CHANGE).docs("3.0.0", "", "Gives this node a new epoch, unless it has the latest."),
    change("cluster|delslots", -3, CHANGE).docs(
        "3.0.0",
        "slot:int [slot:int ...]",
        "Makes this node forget who owns some slots.",
    ),
    change("cluster|delslotsrange", -4, CHANGE).docs(
        "7.0.0",
        "start:int end:int [start:int end:int ...]",
        "Makes this node forget who owns ranges of slots.",
    ),
    change("cluster|failover", -2, CHANGE).docs("3.0.0", "[FORCE|TAKEOVER]", "Makes this replica replace its primary."),
    change("cluster|flushslots", 2, CHANGE).docs("3.0.0", "", "Gives up all slots of a node without keys."),
    change("cluster|forget", 3, CHANGE).docs("3.0.0", "node-id", "Removes a node from the cluster."),
    change("cluster|meet", -4, CHANGE).docs(
        "3.0.0",
        "ip port:int [bus-port:int]",
        "Joins this node and another in one cluster.",
    ),
    change("cluster|replicate", 3, CHANGE).docs("3.0.0", "node-id", "Makes this node a replica of another."),
    change("cluster|reset", -2, ADMIN.union(Flags::NOSCRIPT)).docs(
        "3.0.0",
        "[HARD|SOFT]",
        "Makes this node leave its cluster, and with HARD take a new id.",
    ),
    change("cluster|saveconfig", 2, CHANGE).docs("3.0.0", "", "Writes the cluster-config-file now."),
    change("cluster|set-config-epoch", 3, CHANGE).docs("3.0.0", "epoch:int", "Sets a new node's epoch."),
    change("cluster|setslot", -4, CHANGE).docs(
        "3.0.0",
        "slot:int <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE>",
        "Begins, ends or abandons the move of a slot.",
    ),
];

/// The server's mode, as INFO and HELLO name it.
pub(crate) fn mode_name(config: &Config) -> &'static str {
    match config.cluster_mode {
        ClusterMode::Off => "standalone",
        ClusterMode::Emulated | ClusterMode::Enabled => "cluster",
    }
}

pub(crate) fn write_section(config: &Config, page: &mut InfoPage) {
    page.field("cluster_enabled", u8::from(config.cluster_mode != ClusterMode::Off));
}

fn help(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    require_cluster_mode(&call.core.config)?;
    introspection::help(call, args, reply)
}

fn run(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let (row, host) = (call.core.table.find(args)?, call.core.host.clone());
    // Valkey tells its replicas of a slot's move ahead of time. As a Redis replica does, this one learns of it by gossip.
    if call.connection().is_replaying() {
        reply.ok();
        return Ok(());
    }
    if let Some(answer) = call.connection().multi.cluster_answers.pop_front() {
        return answer.map(|bytes| reply.raw(&bytes));
    }
    let reached_at: Option<SocketAddr> = call.connection().details.peer.local_address.parse().ok();
    let Some(node) = host.cluster_node() else {
        return cluster_emulation::answer(call.core, row, reached_at, args, reply);
    };
    let viewer = Viewer {
        is_tls: reached_at.is_some_and(|at| at.port() == call.core.config.tls_port),
        is_ipv6: reached_at.is_some_and(|at| at.is_ipv6()),
    };
    if is_report(args)
        && let Some(outcome) = node.report(args, viewer, !call.is_in_transaction(), reply)
    {
        return outcome;
    }
    let requester = Requester(call.expect_results(1, |call, _, reply| {
        let Some(QueryResult::Cluster(answers)) = call.results.pop() else { unreachable!("only the node was asked") };
        let left = &mut call.connection().multi.cluster_answers;
        *left = answers.into();
        left.pop_front().expect("each command is answered").map(|bytes| reply.raw(&bytes))
    }));
    // `--cluster fix` takes a slot from its owner and gives it back in one transaction.
    let (connection, core) = (&call.clients.connections[call.id], &mut *call.core);
    let following = connection.multi.plan.iter().map_while(|stage| {
        let ExecStage::Server(Queued { command, db, words, .. }) = stage else { return None };
        let row = &core.table[*command];
        let is_change = COMMANDS.iter().any(|own| own.row.name == row.name && own.row.flags.contains(Flags::ADMIN));
        (is_change && denial(connection, core, *db, row, words.args()).is_none()).then(|| words.clone())
    });
    let commands = std::iter::once(args.into()).chain(following).collect();
    node.submit(ClusterRequest { commands, viewer, protocol: reply.protocol(), requester });
    Ok(())
}

fn run_in_step(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    match call.core.host.cluster_node() {
        None => cluster_emulation::answer(call.core, call.row, None, args, reply),
        Some(node) if is_report(args) => {
            let viewer = Viewer { is_tls: call.core.config.tls_cluster, is_ipv6: false };
            node.report(args, viewer, false, reply).expect("it may not wait")
        }
        Some(_) => Err(CommandError::ClusterChangeInScript),
    }
}
