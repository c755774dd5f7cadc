//! `cluster-mode emulated`: the server describes itself as a cluster of one primary, which owns every slot.

use std::net::{Ipv4Addr, SocketAddr};

use hawker_commands::prelude::*;
use hawker_commands::{CommandSpec, require_cluster_mode};
use hawker_config::{ClusterMode, Config, EndpointType};
use hawker_keyspace::SLOT_COUNT;

use super::introspection;
use super::page::InfoPage;
use super::spec::ServerCommand;
use crate::client::call::Call;
use crate::state::core_state::{CoreState, StepCall};

const LAST_SLOT: usize = SLOT_COUNT - 1;
const ALWAYS: Flags = flags!(Flags: LOADING | STALE);
const ADMIN: Flags = flags!(Flags: ADMIN | STALE);
const CHANGE: Flags = ADMIN.union(Flags::NO_ASYNC_LOADING);
const REFUSED: &str = "Is refused, since the emulated cluster cannot be changed.";

const fn row(name: &'static str, arity: i32, flags: Flags) -> ServerCommand {
    ServerCommand::new(name, arity, flags, run).in_step(run_in_step)
}

/// A subcommand that would change a real cluster.
const fn refused(name: &'static str, arity: i32, since: &'static str, syntax: &'static str) -> ServerCommand {
    row(name, arity, CHANGE).docs(since, syntax, REFUSED)
}

pub(crate) const COMMANDS: &[ServerCommand] = &[
    row("cluster|slots", 2, ALWAYS).docs("3.0.0", "", "Gives the one range of slots, and this server as its owner."),
    row("cluster|shards", 2, ALWAYS).docs("7.0.0", "", "Gives the cluster's one shard, which is this server."),
    row("cluster|nodes", 2, Flags::STALE).docs("3.0.0", "", "Describes this server in one line."),
    row("cluster|info", 2, Flags::STALE).docs("3.0.0", "", "Gives the cluster's state and size."),
    row("cluster|myid", 2, Flags::STALE).docs("3.0.0", "", "Gives this node's id."),
    row("cluster|myshardid", 2, Flags::STALE).docs("7.2.0", "", "Gives the id of this node's shard."),
    row("cluster|links", 2, Flags::STALE).docs("7.0.0", "", "Lists the links to other nodes, of which there are none."),
    row("cluster|replicas", 3, ADMIN).docs("5.0.0", "node-id", "Lists a node's replicas in the cluster: none."),
    row("cluster|slaves", 3, ADMIN).docs("3.0.0", "node-id", "Is the old name of REPLICAS."),
    row("cluster|count-failure-reports", 3, ADMIN).docs(
        "3.0.0",
        "node-id",
        "Counts the reports that a node is down: 0.",
    ),
    ServerCommand::anywhere("cluster|help", 2, ALWAYS, help).docs("5.0.0", "", "Lists the subcommands."),
    refused("cluster|addslots", -3, "3.0.0", "slot:int [slot:int ...]"),
    refused("cluster|addslotsrange", -4, "7.0.0", "start:int end:int [start:int end:int ...]"),
    refused("cluster|bumpepoch", 2, "3.0.0", ""),
    refused("cluster|delslots", -3, "3.0.0", "slot:int [slot:int ...]"),
    refused("cluster|delslotsrange", -4, "7.0.0", "start:int end:int [start:int end:int ...]"),
    refused("cluster|failover", -2, "3.0.0", "[FORCE|TAKEOVER]"),
    refused("cluster|flushslots", 2, "3.0.0", ""),
    refused("cluster|forget", 3, "3.0.0", "node-id"),
    refused("cluster|meet", -4, "3.0.0", "ip port:int [bus-port:int]"),
    refused("cluster|replicate", 3, "3.0.0", "node-id"),
    row("cluster|reset", -2, ADMIN.union(Flags::NOSCRIPT)).docs("3.0.0", "[HARD|SOFT]", REFUSED),
    refused("cluster|saveconfig", 2, "3.0.0", ""),
    refused("cluster|set-config-epoch", 3, "3.0.0", "epoch:int"),
    refused("cluster|setslot", -4, "3.0.0", "slot:int <IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE>"),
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
    let (row, details) = (call.core.table.find(args)?, &call.connection().details);
    let reached_at = details.peer.local_address.parse().ok();
    answer_cluster(call.core, row, reached_at, args, reply)
}

fn run_in_step(call: &mut StepCall, args: Args, reply: &mut Reply) -> CommandResult {
    answer_cluster(call.core, call.row, None, args, reply)
}

/// Answers a client that has reached the server at this address. A script and a Unix socket have none.
fn answer_cluster(
    core: &CoreState,
    row: &CommandSpec,
    reached_at: Option<SocketAddr>,
    args: Args,
    reply: &mut Reply,
) -> CommandResult {
    require_cluster_mode(&core.config)?;
    let node = Node::new(core, reached_at);
    match row.name.trim_start_matches("cluster|") {
        "slots" => node.write_slots(reply),
        "shards" => node.write_shards(reply),
        "nodes" => reply.verbatim(node.line().as_bytes()),
        "info" => reply.verbatim(info().as_bytes()),
        "myid" | "myshardid" => reply.bulk(node.id.as_bytes()),
        "replicas" | "slaves" | "count-failure-reports" if args.at(2) != node.id.as_bytes() => {
            return Err(CommandError::UnknownNode(CommandError::excerpt(args.at(2))));
        }
        "links" | "replicas" | "slaves" => reply.array(0),
        "count-failure-reports" => reply.integer(0),
        _ => return Err(CommandError::ClusterIsEmulated),
    }
    Ok(())
}

fn info() -> String {
    let fields = [
        ("slots_assigned", SLOT_COUNT),
        ("slots_ok", SLOT_COUNT),
        ("slots_pfail", 0),
        ("slots_fail", 0),
        ("known_nodes", 1),
        ("size", 1),
        ("current_epoch", 1),
        ("my_epoch", 1),
        ("stats_messages_sent", 0),
        ("stats_messages_received", 0),
    ];
    let counts = fields.map(|(name, count)| format!("cluster_{name}:{count}\r\n")).concat();
    format!("cluster_state:ok\r\n{counts}total_cluster_links_buffer_limit_exceeded:0\r\n")
}

/// This server, as one client should reach it.
struct Node<'a> {
    config: &'a Config,
    id: String,
    ip: String,
    port: u16,
    is_tls: bool,
}

impl Node<'_> {
    fn new(core: &CoreState, reached_at: Option<SocketAddr>) -> Node<'_> {
        let config = &*core.config;
        let port = reached_at.map_or(if config.port == 0 { config.tls_port } else { config.port }, |at| at.port());
        let is_tls = port != 0 && port == config.tls_port;
        let announced_port = if is_tls { config.cluster_announce_tls_port } else { config.cluster_announce_port };
        let bound = config.bind.first().and_then(|address| address.ip()).filter(|ip| !ip.is_unspecified());
        let ip = reached_at.map(|at| at.ip()).or(bound).unwrap_or(Ipv4Addr::LOCALHOST.into());
        Node {
            config,
            id: core.host.facts().run_id,
            ip: if config.cluster_announce_ip.is_empty() { ip.to_string() } else { config.cluster_announce_ip.clone() },
            port: if announced_port == 0 { port } else { announced_port },
            is_tls,
        }
    }

    fn hostname(&self) -> Option<&str> {
        Some(&*self.config.cluster_announce_hostname).filter(|name| !name.is_empty())
    }

    fn endpoint(&self) -> Option<&str> {
        match self.config.cluster_preferred_endpoint_type {
            EndpointType::Ip => Some(&self.ip),
            EndpointType::Hostname => Some(self.hostname().unwrap_or("?")),
            EndpointType::Unknown => None,
        }
    }

    fn write_slots(&self, reply: &mut Reply) {
        reply.array(1);
        reply.array(3);
        reply.integer(0);
        reply.integer(LAST_SLOT);
        reply.array(4);
        reply.optional_bulk(self.endpoint().map(str::as_bytes));
        reply.integer(self.port);
        reply.bulk(self.id.as_bytes());
        let preferred = self.config.cluster_preferred_endpoint_type;
        let ip = Some(["ip", &self.ip]).filter(|_| preferred != EndpointType::Ip);
        let hostname = self.hostname().map(|name| ["hostname", name]).filter(|_| preferred != EndpointType::Hostname);
        reply.map(ip.iter().chain(&hostname).count());
        ip.into_iter().chain(hostname).for_each(|pair| write_pair(reply, pair));
    }

    fn write_shards(&self, reply: &mut Reply) {
        reply.array(1);
        reply.map(2);
        reply.bulk(b"slots");
        reply.array_of([0, LAST_SLOT], Reply::integer);
        reply.bulk(b"nodes");
        reply.array(1);
        reply.map(7 + usize::from(self.hostname().is_some()));
        write_pair(reply, ["id", &self.id]);
        reply.bulk(if self.is_tls { b"tls-port" } else { b"port" });
        reply.integer(self.port);
        write_pair(reply, ["ip", &self.ip]);
        write_pair(reply, ["endpoint", self.endpoint().unwrap_or_default()]);
        self.hostname().into_iter().for_each(|name| write_pair(reply, ["hostname", name]));
        write_pair(reply, ["role", "master"]);
        reply.bulk(b"replication-offset");
        reply.integer(0);
        write_pair(reply, ["health", "online"]);
    }

    /// There is no cluster bus, so its port is 0.
    fn line(&self) -> String {
        let Node { id, ip, port, .. } = self;
        let hostname = self.hostname().map(|name| format!(",{name}")).unwrap_or_default();
        format!("{id} {ip}:{port}@0{hostname} myself,master - 0 0 1 connected 0-{LAST_SLOT}\n")
    }
}

fn write_pair(reply: &mut Reply, pair: [&str; 2]) {
    pair.iter().for_each(|word| reply.bulk(word.as_bytes()));
}
