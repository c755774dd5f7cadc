//! Pings, pongs and meets: when they are sent, how they introduce a node, and what is learnt from them.

use crate::id::{LinkId, NodeId};
use crate::links::Action;
use crate::node::{Address, Dialect, Node, NodeFlags};
use crate::state::State;
use crate::wire::{Header, Heartbeat, Kind, MessageFlags};
use crate::{failure, gossip, outgoing, ownership};

const HANDSHAKE_TIMEOUT_MIN_MS: u64 = 1000;
/// The extra ping of each second goes to the longest unheard of so many nodes.
const SAMPLE: usize = 5;

/// Dials the nodes that have no link, replaces links that seem stuck, and sends the pings that are due.
pub fn keep_in_touch(state: &mut State) {
    let (now_ms, timeout_ms) = (state.now_ms(), state.node_timeout_ms());
    let interval_ms = Some(state.config.cluster_ping_interval).filter(|&ms| ms > 0).unwrap_or(timeout_ms / 2);
    let is_due = |node: &Node| {
        node.ping_sent_ms.is_none() && node.pong_received_ms.is_none_or(|then_ms| now_ms - then_ms > interval_ms)
    };
    let needs_care = |node: &&Node| node.outbound.is_none() || node.ping_sent_ms.is_some() || is_due(node);
    let others = state.topology.nodes.values().filter(|node| !node.is(NodeFlags::MYSELF));
    for id in others.filter(needs_care).map(|node| node.id).collect::<Vec<_>>() {
        let node = &state.topology[id];
        match node.outbound {
            _ if node.is(NodeFlags::HANDSHAKE)
                && now_ms - node.created_ms > timeout_ms.max(HANDSHAKE_TIMEOUT_MIN_MS) =>
            {
                state.remove_node(id)
            }
            None => dial(state, id),
            Some(link) if is_due(node) => outgoing::send_heartbeat(state, link, Kind::Ping),
            Some(link) => {
                // The node's own pings may keep coming while this link is dead, so judge by the link alone.
                let (own, sent_ms) = (&state.links.open[&link], node.ping_sent_ms.unwrap_or(now_ms));
                let is_silent = failure::silence_ms(node, now_ms) > timeout_ms / 2;
                let is_stuck = now_ms - sent_ms.max(own.heard_ms) > 2 * timeout_ms;
                if now_ms - own.created_ms > timeout_ms && (is_silent || is_stuck) {
                    state.close(link);
                }
            }
        }
    }
}

/// A node that cannot be dialled is as silent as one that does not answer.
fn dial(state: &mut State, id: NodeId) {
    let now_ms = state.now_ms();
    let node = &mut state.topology[id];
    node.ping_sent_ms.get_or_insert(now_ms);
    if !node.is(NodeFlags::NO_ADDRESS) {
        let link = *node.outbound.insert(state.links.add(Some(id), None, now_ms));
        let Address { ip, bus_port, .. } = &node.contact.address;
        state.links.actions.push_back(Action::Connect { link, host: ip.clone(), port: *bus_port });
    }
}

/// Sends the first message on a link that has been dialled.
pub fn greet(state: &mut State, id: LinkId) {
    let Some(link) = state.links.open.get_mut(&id) else { return };
    link.is_connected = true;
    let is_stranger = link.node.is_some_and(|node| state.topology[node].is(NodeFlags::MEET));
    outgoing::send_heartbeat(state, id, if is_stranger { Kind::Meet } else { Kind::Ping });
}

/// Keeps gossip flowing, however long the node timeout is.
pub fn ping_one(state: &mut State) {
    let is_idle = |node: &&Node| node.is_peer() && node.outbound.is_some() && node.ping_sent_ms.is_none();
    let sample = state.rng.choose_multiple(state.topology.nodes.values().filter(is_idle), SAMPLE);
    if let Some(link) = sample.into_iter().min_by_key(|node| node.pong_received_ms).and_then(|node| node.outbound) {
        outgoing::send_heartbeat(state, link, Kind::Ping);
    }
}

/// Checks who answers on a link that this node has dialled. Tells whether the link stays.
pub fn identify(state: &mut State, link: LinkId, dialled: NodeId, header: &Header) -> bool {
    if dialled == header.sender {
        return true;
    }
    let node = &state.topology[dialled];
    if !node.is(NodeFlags::HANDSHAKE) {
        tracing::info!("Node {} answers at the address of node {dialled}", header.sender);
        state.set_address(dialled, Address::default());
        return false;
    }
    let address = address_in(header, || node.contact.address.ip.clone());
    if let Some(known) = state.topology.nodes.get(&header.sender) {
        if known.is_peer() {
            state.set_address(header.sender, address);
        }
        state.remove_node(dialled);
        return false;
    }
    tracing::info!("Met node {}", header.sender);
    let mut node = state.topology.remove(dialled);
    (node.id, node.contact.address) = (header.sender, address);
    node.flags -= NodeFlags::HANDSHAKE;
    state.topology.nodes.insert(node.id, node);
    state.links.open.get_mut(&link).expect("a message has come on it").node = Some(header.sender);
    true
}

fn address_in(header: &Header, seen_ip: impl FnOnce() -> String) -> Address {
    let ip = if header.address.ip.is_empty() { seen_ip() } else { header.address.ip.clone() };
    Address { ip, ..header.address }
}

/// Redis 7.0 sets the flag for extensions only if it sends its host name, and later versions always.
fn dialect_of(header: &Header, heartbeat: &Heartbeat) -> Dialect {
    let offers_more = header.flags.contains(MessageFlags::EXTENSIONS) && heartbeat.names.hostname.is_empty();
    if header.node_flags.contains(NodeFlags::TAKES_LIGHT) {
        Dialect::Valkey
    } else if offers_more || heartbeat.shard.is_some() {
        Dialect::Redis72
    } else {
        Dialect::Redis70
    }
}

/// A stranger's ping is answered, but only its meet makes it a member.
pub fn take(state: &mut State, id: LinkId, header: &Header, kind: Kind, mut heartbeat: Heartbeat, is_known: bool) {
    let link = state.links.open.get_mut(&id).expect("a message has come on it");
    link.dialect = dialect_of(header, &heartbeat);
    let (dialect, accepted) = (link.dialect, link.accepted);
    if let Some(ends) = accepted.filter(|_| kind != Kind::Pong) {
        let own_ip = &mut state.topology.myself_mut().contact.address.ip;
        if (own_ip.is_empty() || kind == Kind::Meet) && state.config.cluster_announce_ip.is_empty() {
            *own_ip = ends.local.to_string();
            state.topology.note_change();
        }
        let address = address_in(header, || ends.remote.to_string());
        if is_known {
            state.set_address(header.sender, address);
        } else if kind == Kind::Meet && header.sender != state.topology.my_id {
            state.begin_handshake(address, NodeFlags::empty());
        }
    }
    if is_known {
        take_names(state, header, &mut heartbeat, dialect);
        ownership::take_header(state, header);
        if kind == Kind::Pong && accepted.is_none() {
            failure::take_pong(state, header.sender);
        }
        gossip::take(state, header.sender, heartbeat.gossip);
        take_forgotten(state, header.sender, heartbeat.forgotten);
    }
    if kind != Kind::Pong {
        outgoing::send_heartbeat(state, id, Kind::Pong);
    }
}

fn take_names(state: &mut State, header: &Header, heartbeat: &mut Heartbeat, dialect: Dialect) {
    let node = &mut state.topology[header.sender];
    node.dialect = dialect;
    node.flags.set(NodeFlags::NO_FAILOVER, header.node_flags.contains(NodeFlags::NO_FAILOVER));
    // A node leaves its extensions out until it knows that this one takes them.
    if dialect > Dialect::Redis70 && heartbeat.shard.is_none() {
        return;
    }
    // A replica's shard follows from its primary, and it must not seem to have left the old one before that is seen.
    let shard = heartbeat.shard.filter(|_| header.primary.is_none()).unwrap_or(node.shard);
    if node.contact.names != heartbeat.names || node.shard != shard {
        (node.contact.names, node.shard) = (std::mem::take(&mut heartbeat.names), shard);
        state.topology.note_change();
    }
}

fn take_forgotten(state: &mut State, sender: NodeId, forgotten: Vec<(NodeId, u64)>) {
    for (id, ttl_s) in forgotten {
        let is_needed = id == sender || Some(id) == state.topology.myself().primary;
        if !is_needed && state.topology.nodes.get(&id).is_some_and(Node::is_peer) {
            tracing::info!("Forgetting node {id}, as node {sender} has");
            state.forget(id, ttl_s);
        }
    }
}
