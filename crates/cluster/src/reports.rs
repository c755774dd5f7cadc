//! The CLUSTER subcommands that describe the cluster.

use std::collections::BTreeMap;
use std::fmt::Write;

use hawker_config::EndpointType;
use hawker_resp::{Args, Reply};

use crate::commands::{find, subcommand};
use crate::error::{ClusterError, excerpt};
use crate::id::NodeId;
use crate::node::{Node, NodeFlags, Viewer};
use crate::nodes_file::describe;
use crate::state::State;
use crate::wire::Kind;

pub fn run(state: &State, args: Args, viewer: Viewer, reply: &mut Reply) -> Result<(), ClusterError> {
    let topology = &state.topology;
    match &*subcommand(args) {
        "myid" => reply.bulk(topology.my_id.as_bytes()),
        "myshardid" => reply.bulk(topology.shard_of(topology.my_id).as_bytes()),
        "nodes" => {
            let lines = topology.nodes.values().map(|node| describe(state, node, Some(viewer)) + "\n");
            reply.verbatim(lines.collect::<String>().as_bytes());
        }
        "replicas" | "slaves" => {
            let primary = find(topology, args.at(2))?;
            if primary.is(NodeFlags::REPLICA) {
                return Err(ClusterError::NotAPrimary);
            }
            let lines = topology.replicas_of(primary.id).map(|node| describe(state, node, Some(viewer)));
            reply.array_of(lines, |reply, line| reply.bulk(line.as_bytes()));
        }
        "count-failure-reports" => reply.integer(find(topology, args.at(2))?.failure_reports.len()),
        "info" => reply.verbatim(info(state).as_bytes()),
        "slots" => write_slots(state, viewer, reply),
        "shards" => write_shards(state, viewer, reply),
        "links" => write_links(state, reply),
        _ => return Err(ClusterError::Subcommand(excerpt(args.at(1)))),
    }
    Ok(())
}

fn info(state: &State) -> String {
    let (topology, stats) = (&state.topology, &state.links.stats);
    let slots = |flags: NodeFlags| -> u64 {
        topology.nodes.values().filter(|node| node.is(flags)).map(|node| node.slots.len() as u64).sum()
    };
    let mut text = format!("cluster_state:{}\r\n", if state.is_up { "ok" } else { "fail" });
    let mut field = |name: &str, value: u64| _ = write!(text, "{name}:{value}\r\n");
    field("cluster_slots_assigned", slots(NodeFlags::all()));
    field("cluster_slots_ok", slots(NodeFlags::all()) - slots(NodeFlags::UNREACHABLE));
    field("cluster_slots_pfail", slots(NodeFlags::SUSPECTED));
    field("cluster_slots_fail", slots(NodeFlags::FAILED));
    field("cluster_known_nodes", topology.nodes.len() as u64);
    field("cluster_size", topology.voters().count() as u64);
    field("cluster_current_epoch", topology.current_epoch);
    field("cluster_my_epoch", topology.leader_of(topology.myself()).config_epoch);
    for (direction, counts) in [("sent", &stats.sent), ("received", &stats.received)] {
        for ((_, name), &count) in Kind::ALL.iter().zip(counts).filter(|(_, count)| **count > 0) {
            field(&format!("cluster_stats_messages_{name}_{direction}"), count);
        }
        field(&format!("cluster_stats_messages_{direction}"), counts.iter().sum());
    }
    field("total_cluster_links_buffer_limit_exceeded", stats.links_over_limit);
    text
}

fn offset_of(state: &State, node: &Node) -> u64 {
    if node.is(NodeFlags::MYSELF) { state.offset() } else { node.offset }
}

/// A replica with no offset has not had its first copy, so clients should not read from it.
fn health(state: &State, node: &Node) -> &'static str {
    if node.is(NodeFlags::FAILED) {
        "fail"
    } else if node.is(NodeFlags::REPLICA) && offset_of(state, node) == 0 {
        "loading"
    } else {
        "online"
    }
}

fn write_slots(state: &State, viewer: Viewer, reply: &mut Reply) {
    let (topology, preferred) = (&state.topology, state.config.cluster_preferred_endpoint_type);
    let mut ranges: Vec<_> =
        topology.nodes.values().flat_map(|node| node.slots.ranges().map(move |range| (range, node))).collect();
    ranges.sort_by_key(|(range, _)| *range.start());
    reply.array_of(ranges, |reply, (range, owner)| {
        let replicas = topology.replicas_of(owner.id).filter(|replica| health(state, replica) == "online");
        let nodes: Vec<_> = std::iter::once(owner).chain(replicas).collect();
        reply.array(2 + nodes.len());
        reply.integer(*range.start());
        reply.integer(*range.end());
        for Node { id, contact, .. } in nodes {
            reply.array(4);
            reply.optional_bulk(contact.endpoint(preferred, viewer).map(str::as_bytes));
            reply.integer(contact.port(viewer.is_tls));
            reply.bulk(id.as_bytes());
            let ip = Some(("ip", contact.ip(viewer))).filter(|_| preferred != EndpointType::Ip);
            let hostname = Some(("hostname", &*contact.names.hostname))
                .filter(|(_, name)| !name.is_empty() && preferred != EndpointType::Hostname);
            reply.map(ip.iter().chain(&hostname).count());
            ip.into_iter().chain(hostname).for_each(|(name, value)| reply.field(name).bulk(value.as_bytes()));
        }
    });
}

fn write_shards(state: &State, viewer: Viewer, reply: &mut Reply) {
    let mut shards: BTreeMap<NodeId, Vec<&Node>> = BTreeMap::new();
    for node in state.topology.nodes.values().filter(|node| !node.is(NodeFlags::HANDSHAKE)) {
        shards.entry(state.topology.shard_of(node.id)).or_default().push(node);
    }
    reply.array_of(shards.into_values(), |reply, mut nodes| {
        // Some clients take the first node for the primary.
        nodes.sort_by_key(|node| (node.slots.is_empty(), node.is(NodeFlags::REPLICA)));
        reply.map(2);
        let bounds = nodes.iter().flat_map(|node| node.slots.ranges()).flat_map(|range| [*range.start(), *range.end()]);
        reply.field("slots").array_of(bounds, Reply::integer);
        reply.field("nodes").array_of(nodes, |reply, node| write_member(state, node, viewer, reply));
    });
}

fn write_member(state: &State, node: &Node, viewer: Viewer, reply: &mut Reply) {
    let (contact, hostname) = (&node.contact, &node.contact.names.hostname);
    let ports = [("port", contact.port(false)), ("tls-port", contact.port(true))];
    let ports = ports.iter().filter(|(_, port)| *port != 0);
    reply.map(6 + ports.clone().count() + usize::from(!hostname.is_empty()));
    reply.field("id").bulk(node.id.as_bytes());
    ports.for_each(|(name, port)| reply.field(name).integer(*port));
    reply.field("ip").bulk(contact.ip(viewer).as_bytes());
    let endpoint = contact.endpoint(state.config.cluster_preferred_endpoint_type, viewer);
    reply.field("endpoint").bulk(endpoint.unwrap_or_default().as_bytes());
    if !hostname.is_empty() {
        reply.field("hostname").bulk(hostname.as_bytes());
    }
    reply.field("role").bulk(if node.is(NodeFlags::REPLICA) { b"replica" } else { b"master" });
    reply.field("replication-offset").integer(offset_of(state, node));
    reply.field("health").bulk(health(state, node).as_bytes());
}

fn write_links(state: &State, reply: &mut Reply) {
    let nodes = state.topology.nodes.values();
    let links = nodes.flat_map(|node| [(node.id, "to", node.outbound), (node.id, "from", node.inbound)]);
    let links = links.filter_map(|(id, direction, link)| Some((id, direction, &state.links.open[&link?])));
    reply.array_of(links.filter(|(_, _, link)| link.is_connected), |reply, (id, direction, link)| {
        reply.map(6);
        reply.field("direction").bulk(direction.as_bytes());
        reply.field("node").bulk(id.as_bytes());
        reply.field("create-time").integer(state.time.to_unix_ms(Some(link.created_ms)));
        reply.field("events").bulk(if link.unsent_bytes > 0 { b"rw" } else { b"r" });
        reply.field("send-buffer-allocated").integer(link.unsent_bytes);
        reply.field("send-buffer-used").integer(link.unsent_bytes);
    });
}
