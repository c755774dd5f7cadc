//! Sending messages.

use bytes::Bytes;

use crate::id::{LinkId, NodeId};
use crate::links::Action;
use crate::node::{Address, Dialect, Names, Node, NodeFlags};
use crate::state::State;
use crate::wire::{self, Body, Gossip, Header, Heartbeat, Kind, MessageFlags, Publication};

/// What `cluster-link-sendbuf-limit 0` stands for.
const UNSENT_BYTES_MAX: usize = 2 << 30;
/// Every heartbeat tells of at least so many nodes.
const GOSSIP_ENTRIES_MIN: usize = 3;
/// Keeps a heartbeat within its limit.
const GOSSIP_ENTRIES_MAX: usize = 10_000;

fn header(state: &State, body: &Body) -> Header {
    let (topology, myself) = (&state.topology, state.topology.myself());
    let leader = topology.leader_of(myself);
    let mut flags = MessageFlags::empty();
    flags.set(MessageFlags::PAUSED, state.handover.as_ref().is_some_and(|handover| handover.final_offset.is_some()));
    flags.set(MessageFlags::FORCED, *body == Body::VoteRequest && state.manual_failover.is_some());
    flags.set(MessageFlags::EXTENSIONS, matches!(body, Body::Heartbeat(..)));
    Header {
        sender: myself.id,
        current_epoch: topology.current_epoch,
        config_epoch: leader.config_epoch,
        offset: state.offset(),
        slots: leader.slots.clone(),
        primary: myself.primary,
        address: Address { ip: state.config.cluster_announce_ip.clone(), ..myself.contact.address },
        node_flags: myself.flags | NodeFlags::TAKES_EXTENSIONS | NodeFlags::TAKES_LIGHT,
        is_down: !state.is_up,
        flags,
    }
}

fn encode(state: &State, body: &Body) -> Bytes {
    wire::encode(Some(&header(state, body)), body, state.config.tls_cluster)
}

/// A link that is still connecting takes messages too, and its host sends them once it can.
fn enqueue(state: &mut State, id: LinkId, body: &Body, bytes: Bytes) {
    let Some(link) = state.links.open.get_mut(&id) else { return };
    let limit_bytes = Some(state.config.cluster_link_sendbuf_limit as usize).filter(|&limit| limit > 0);
    if link.unsent_bytes > limit_bytes.unwrap_or(UNSENT_BYTES_MAX) {
        tracing::warn!("Closing a link of the bus with {} bytes unsent, which is over the limit", link.unsent_bytes);
        state.links.stats.links_over_limit += 1;
        return state.close(id);
    }
    link.unsent_bytes += bytes.len();
    state.links.stats.sent[body.kind().expect("only known kinds are sent") as usize] += 1;
    state.links.actions.push_back(Action::Send(id, bytes));
}

pub fn send(state: &mut State, to: NodeId, body: &Body) {
    if let Some(link) = state.topology[to].outbound {
        enqueue(state, link, body, encode(state, body));
    }
}

fn links_to(state: &State, is_chosen: impl Fn(&Node) -> bool) -> Vec<LinkId> {
    let peers = state.topology.nodes.values().filter(|node| node.is_peer() && is_chosen(node));
    peers.filter_map(|node| node.outbound).collect()
}

pub fn broadcast(state: &mut State, body: &Body) {
    let bytes = encode(state, body);
    links_to(state, |_| true).into_iter().for_each(|link| enqueue(state, link, body, bytes.clone()));
}

/// A sharded message goes to this node's shard, and any other to all nodes.
pub fn publish(state: &mut State, publication: Publication) {
    let (is_sharded, body) = (publication.is_sharded, Body::Publish(publication));
    let (mut light, mut full) = (None, None);
    for link in links_to(state, |node| !is_sharded || state.topology.share_shard(node.id, state.topology.my_id)) {
        // The dialect is that of an answer on this very link, so the other end knows whose link it is.
        let bytes = match state.links.open[&link].dialect {
            Dialect::Valkey => light.get_or_insert_with(|| wire::encode(None, &body, state.config.tls_cluster)),
            _ => full.get_or_insert_with(|| encode(state, &body)),
        };
        enqueue(state, link, &body, bytes.clone());
    }
}

pub fn send_heartbeat(state: &mut State, id: LinkId, kind: Kind) {
    let Some(link) = state.links.open.get(&id) else { return };
    let (to, now_ms) = (link.node, state.now_ms());
    let dialect = link.dialect.max(to.map(|to| state.topology[to].dialect).unwrap_or_default());
    if let Some(to) = to.filter(|_| link.accepted.is_none() && kind != Kind::Pong) {
        state.topology[to].ping_sent_ms.get_or_insert(now_ms);
    }
    let mut heartbeat = Heartbeat { gossip: choose_gossip(state, to), ..Heartbeat::default() };
    let names = state.topology.myself().contact.names.clone();
    heartbeat.names = match dialect {
        Dialect::Redis70 => Names { hostname: names.hostname, ..Names::default() },
        Dialect::Redis72 => Names { hostname: names.hostname, nodename: names.nodename, ..Names::default() },
        Dialect::Valkey => names,
    };
    if dialect >= Dialect::Redis72 {
        heartbeat.shard = Some(state.topology.shard_of(state.topology.my_id));
        let remaining = state.forgotten.iter().map(|(&id, until_ms)| (id, until_ms.saturating_sub(now_ms) / 1000));
        heartbeat.forgotten = remaining.filter(|&(_, ttl_s)| ttl_s > 0).collect();
    }
    let body = Body::Heartbeat(kind, heartbeat);
    enqueue(state, id, &body, encode(state, &body));
}

/// Tells some nodes of a change now, with a pong that they did not ask for.
pub fn announce_to(state: &mut State, is_chosen: impl Fn(&Node) -> bool) {
    links_to(state, is_chosen).into_iter().for_each(|link| send_heartbeat(state, link, Kind::Pong));
}

/// All suspected nodes, so that reports of them meet while they are fresh, and a random share of the rest.
fn choose_gossip(state: &mut State, to: Option<NodeId>) -> Vec<Gossip> {
    let nodes = &state.topology.nodes;
    let share = (nodes.len() * state.config.cluster_message_gossip_perc as usize / 100).max(GOSSIP_ENTRIES_MIN);
    let others = nodes.values().filter(|node| node.is_peer() && !node.is(NodeFlags::NO_ADDRESS));
    let (mut chosen, mut rest): (Vec<&Node>, Vec<&Node>) = others.partition(|node| node.is(NodeFlags::SUSPECTED));
    rest.retain(|node| (node.outbound.is_some() || !node.slots.is_empty()) && Some(node.id) != to);
    for _ in 0..share.min(rest.len()) {
        chosen.push(rest.swap_remove(state.rng.usize(..rest.len())));
    }
    let unix_s = |then_ms| (state.time.to_unix_ms(then_ms) / 1000) as u32;
    let entry = |node: &Node| Gossip {
        id: node.id,
        ping_sent_s: unix_s(node.ping_sent_ms),
        pong_received_s: unix_s(node.pong_received_ms),
        address: node.contact.address.clone(),
        flags: node.flags - NodeFlags::MEET,
    };
    chosen.into_iter().take(GOSSIP_ENTRIES_MAX).map(entry).collect()
}
