//! `cluster-mode emulated`: the server describes itself as a cluster of one primary, which owns every slot.

use std::net::{Ipv4Addr, SocketAddr};

use hawker_commands::prelude::*;
use hawker_commands::{CommandSpec, require_cluster_mode};
use hawker_config::{Config, EndpointType};
use hawker_keyspace::SLOT_COUNT;

use crate::state::core_state::CoreState;

const LAST_SLOT: usize = SLOT_COUNT - 1;

/// Answers a client that has reached the server at this address. A script and a Unix socket have none.
pub(crate) fn answer(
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
