//! The calls that a host makes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use hawker_config::{Config, EndpointType};
use hawker_resp::{Args, Reply};

use crate::commands::KeyQuestion;
use crate::error::ClusterError;
use crate::id::{LinkId, NodeId};
use crate::links::{Action, BusStats, Ends, Links};
use crate::node::{Address, Contact, Node, NodeFlags, Viewer};
use crate::nodes_file::{self, DamagedFile};
use crate::slot_set::{Slot, SlotSet};
use crate::state::{ReplicationStatus, State, Time, bus_port};
use crate::topology::{OpenSlot, Topology};
use crate::wire::{self, Body, Header, Malformed, Message, Publication};
use crate::{commands, election, failure, heartbeat, manual_failover, outgoing, ownership, replica_migration, reports};

const TICK_MS: u64 = 100;
const TICKS_PER_EXTRA_PING: u64 = 10;
/// How often a replica looks whether it has caught up with a primary that has paused for it.
const CATCH_UP_POLL_MS: u64 = 2;
/// A primary that restarts stays down for so long, since it may have been replaced.
const RESTART_DELAY_MS: u64 = 2000;
/// Links on which no known node has spoken: how many there may be, and the least time for which they may be silent.
const STRANGERS_MAX: usize = 1024;
const STRANGER_TIMEOUT_MIN_MS: u64 = 10_000;
/// A link keeps a buffer of this size between messages.
const INPUT_KEPT_BYTES: usize = 16 << 10;

/// What the rest of the server must do for this node to play its part.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Routing {
    pub my_id: NodeId,
    pub my_primary: Option<NodeId>,
    /// The host and port from which to replicate.
    pub upstream: Option<(String, u16)>,
    pub is_up: bool,
    pub endpoint_type: EndpointType,
    /// Writes must wait. Once none is under way, call [`Cluster::handle_paused`].
    pub is_paused: bool,
    /// The nodes that own slots, or at which open slots end.
    pub nodes: BTreeMap<NodeId, (Contact, SlotSet)>,
    pub open_slots: BTreeMap<Slot, OpenSlot>,
}

/// The host must keep one rule: after [`Cluster::poll_action`], what [`Cluster::poll_file`] gives is synced to the disk
/// before the action is done. So no node hears of a vote or an epoch that a crash could undo.
pub struct Cluster {
    state: State,
    /// Where the bus listens, which stays when `port` is changed.
    bus_port: u16,
    saved_version: u64,
    next_tick_ms: u64,
    ticks: u64,
}

impl Cluster {
    /// From the contents of `nodes.conf`. If that is empty, the node is new.
    pub fn new(config: Arc<Config>, file: &[u8], seed: u64, time: Time) -> Result<Cluster, DamagedFile> {
        let (mut rng, now_ms) = (fastrand::Rng::with_seed(seed), time.monotonic_ms);
        let topology = if file.is_empty() {
            let (id, shard) = (NodeId::random(&mut rng), NodeId::random(&mut rng));
            Topology::new(Node::new(id, shard, NodeFlags::MYSELF | NodeFlags::PRIMARY, Address::default(), now_ms))
        } else {
            nodes_file::read(file, config.tls_cluster, now_ms, &mut rng)?
        };
        let state = State {
            rejoins_ms: if topology.nodes.len() > 1 { now_ms + RESTART_DELAY_MS } else { 0 },
            config: config.clone(),
            time,
            rng,
            topology,
            links: Links::default(),
            stream_offset: 0,
            synced: None,
            forgotten: BTreeMap::new(),
            election: None,
            manual_failover: None,
            handover: None,
            is_up: false,
            lost_slots: SlotSet::default(),
        };
        let bus_port = bus_port(&config).unwrap_or(0);
        let mut cluster = Cluster { state, bus_port, saved_version: 0, next_tick_ms: now_ms, ticks: 0 };
        cluster.reconfigure(config);
        Ok(cluster)
    }

    pub fn reconfigure(&mut self, config: Arc<Config>) {
        let state = &mut self.state;
        let address = &mut state.topology.myself_mut().contact.address;
        address.bus_port = self.bus_port;
        if config.cluster_announce_ip != state.config.cluster_announce_ip {
            address.ip.clear();
        }
        state.config = config;
        state.announce();
        failure::judge_cluster(state);
    }

    pub fn my_id(&self) -> NodeId {
        self.state.topology.my_id
    }

    /// Sets the time for the calls that follow.
    pub fn set_time(&mut self, time: Time) {
        self.state.time = Time { monotonic_ms: time.monotonic_ms.max(self.state.now_ms()), ..time };
    }

    pub fn set_replication(&mut self, status: ReplicationStatus) {
        self.state.set_replication(status);
    }

    /// When [`Cluster::handle_timeout`] is next due, on the monotonic clock.
    pub fn poll_timeout(&self) -> u64 {
        let manual = self.state.manual_failover.as_ref();
        let is_catching_up = manual.is_some_and(|manual| manual.final_offset.is_some() && !manual.may_start);
        if is_catching_up { self.state.now_ms() + CATCH_UP_POLL_MS } else { self.next_tick_ms }
    }

    /// Does all that is due. It may be called early.
    pub fn handle_timeout(&mut self) {
        let (now_ms, state) = (self.state.now_ms(), &mut self.state);
        manual_failover::advance(state);
        if now_ms < self.next_tick_ms {
            return;
        }
        (self.next_tick_ms, self.ticks) = (now_ms + TICK_MS, self.ticks + 1);
        state.forgotten.retain(|_, until_ms| now_ms < *until_ms);
        let patience_ms = (2 * state.node_timeout_ms()).max(STRANGER_TIMEOUT_MIN_MS);
        let silent =
            state.links.open.iter().filter(|(_, link)| link.node.is_none() && now_ms - link.heard_ms > patience_ms);
        silent.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| state.close(id));
        heartbeat::keep_in_touch(state);
        if self.ticks.is_multiple_of(TICKS_PER_EXTRA_PING) {
            heartbeat::ping_one(state);
        }
        failure::review(state);
        manual_failover::remind_replica(state);
        election::advance(state);
        replica_migration::review(state);
        failure::judge_cluster(state);
    }

    /// Gives the id of a connection that has come in, unless it is to be turned away.
    pub fn handle_accepted(&mut self, local: IpAddr, remote: IpAddr) -> Option<LinkId> {
        let (now_ms, links) = (self.state.now_ms(), &mut self.state.links);
        let has_room = links.open.len() < 2 * self.state.topology.nodes.len() + STRANGERS_MAX;
        has_room.then(|| links.add(None, Some(Ends { local, remote }), now_ms))
    }

    /// An [`Action::Connect`] has succeeded. Here and below, a link that has been closed meanwhile is ignored.
    pub fn handle_connected(&mut self, link: LinkId) {
        heartbeat::greet(&mut self.state, link);
    }

    /// The link has ended, or could not be made. An [`Action::Close`] follows.
    pub fn handle_closed(&mut self, link: LinkId) {
        self.state.close(link);
    }

    pub fn handle_written(&mut self, link: LinkId, bytes: usize) {
        self.state.links.open.entry(link).and_modify(|link| link.unsent_bytes -= bytes);
    }

    pub fn handle_input(&mut self, id: LinkId, bytes: &[u8]) {
        let state = &mut self.state;
        let (now_ms, version) = (state.now_ms(), state.topology.version);
        let Some(link) = state.links.open.get_mut(&id) else { return };
        link.heard_ms = now_ms;
        let mut input = std::mem::take(&mut link.input);
        input.extend_from_slice(bytes);
        match take_messages(state, id, &input) {
            Ok(taken) => _ = input.drain(..taken),
            Err(reason) => {
                tracing::warn!("Closing a link of the cluster bus over a message: {reason}");
                state.close(id);
            }
        }
        if let Some(link) = state.links.open.get_mut(&id) {
            if input.is_empty() {
                input.shrink_to(INPUT_KEPT_BYTES);
            }
            link.input = input;
            link.node.into_iter().for_each(|node| state.topology[node].heard_ms = Some(now_ms));
        }
        if state.topology.version != version || !state.is_up {
            failure::judge_cluster(state);
        }
    }

    /// Runs a subcommand for which [`is_report`](crate::is_report) holds.
    pub fn report(&self, args: Args, viewer: Viewer, reply: &mut Reply) -> Result<(), ClusterError> {
        reports::run(&self.state, args, viewer, reply)
    }

    pub fn keys_in_question(&self, args: Args) -> Option<KeyQuestion> {
        commands::keys_in_question(&self.state.topology, args)
    }

    /// Runs any other subcommand. `has_keys` answers its [`Cluster::keys_in_question`].
    pub fn handle_command(&mut self, args: Args, has_keys: bool, reply: &mut Reply) -> Result<(), ClusterError> {
        commands::run(&mut self.state, args, has_keys, reply)?;
        failure::judge_cluster(&mut self.state);
        Ok(())
    }

    /// Passes on a message that a client of this node has published.
    pub fn publish(&mut self, publication: Publication) {
        outgoing::publish(&mut self.state, publication);
    }

    /// The data has been loaded at the start, and has keys in these slots.
    pub fn handle_loaded(&mut self, filled: &SlotSet) {
        ownership::account_for_keys(&mut self.state, filled);
        failure::judge_cluster(&mut self.state);
    }

    /// Writes have been paused, as [`Routing::is_paused`] asked, and the stream ends at this offset.
    pub fn handle_paused(&mut self, offset: u64) {
        manual_failover::take_paused(&mut self.state, offset);
    }

    /// The bytes that the links hold, coming and going.
    pub fn link_bytes(&self) -> usize {
        self.state.links.open.values().map(|link| link.input.capacity() + link.unsent_bytes).sum()
    }

    pub fn reset_stats(&mut self) {
        self.state.links.stats = BusStats::default();
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.state.links.actions.pop_front()
    }

    /// The new contents of `nodes.conf`, if it is out of date.
    pub fn poll_file(&mut self) -> Option<String> {
        let version = self.version();
        (std::mem::replace(&mut self.saved_version, version) != version).then(|| nodes_file::write(&self.state))
    }

    /// The slots whose keys must be removed, once the present [`Routing`] holds.
    pub fn poll_lost_slots(&mut self) -> SlotSet {
        let topology = &self.state.topology;
        let lost = std::mem::take(&mut self.state.lost_slots).difference(&topology.myself().slots);
        lost.difference(&topology.open_slots.keys().copied().collect())
    }

    /// It grows whenever the file or the [`Routing`] may have changed.
    pub fn version(&self) -> u64 {
        self.state.topology.version
    }

    pub fn routing(&self) -> Routing {
        let topology = &self.state.topology;
        let ends = topology.open_slots.values().map(|open| &topology[open.other_node()]);
        let nodes = topology.nodes.values().filter(|node| !node.slots.is_empty()).chain(ends);
        Routing {
            my_id: topology.my_id,
            my_primary: topology.myself().primary,
            upstream: self.state.upstream(),
            is_up: self.state.is_up,
            endpoint_type: self.state.config.cluster_preferred_endpoint_type,
            is_paused: self.state.handover.is_some(),
            nodes: nodes.map(|node| (node.id, (node.contact.clone(), node.slots.clone()))).collect(),
            open_slots: topology.open_slots.clone(),
        }
    }
}

/// Takes the whole messages at the start of a link's input, and gives their length.
fn take_messages(state: &mut State, id: LinkId, input: &[u8]) -> Result<usize, Malformed> {
    let mut rest = input;
    while let Some(link) = state.links.open.get(&id) {
        // Only a member may make this node hold much. It publishes a channel and a message, each as long as an argument.
        let publish_bytes_max = link.node.map_or(0, |_| (state.config.proto_max_bulk_len as usize).saturating_mul(2));
        let Some(bytes) = wire::message_len(rest, publish_bytes_max)?.and_then(|len| rest.split_off(..len)) else {
            break;
        };
        take_message(state, id, wire::decode(bytes, state.config.tls_cluster)?);
    }
    Ok(input.len() - rest.len())
}

fn take_message(state: &mut State, id: LinkId, Message { header, body }: Message) {
    if let Some(kind) = body.kind() {
        state.links.stats.received[kind as usize] += 1;
    }
    let link = &state.links.open[&id];
    let Some(header) = header else {
        if let (Body::Publish(publication), Some(_)) = (body, link.node) {
            state.links.actions.push_back(Action::Deliver(publication));
        }
        return;
    };
    if let Some(dialled) = link.node.filter(|_| link.accepted.is_none())
        && !heartbeat::identify(state, id, dialled, &header)
    {
        return;
    }
    let is_known = state.topology.nodes.get(&header.sender).is_some_and(Node::is_peer);
    if is_known {
        note_sender(state, id, &header);
    }
    match body {
        Body::Heartbeat(kind, heartbeat) => heartbeat::take(state, id, &header, kind, heartbeat, is_known),
        _ if !is_known => {}
        Body::Fail(failed) => failure::mark_failed(state, failed),
        Body::Publish(publication) => state.links.actions.push_back(Action::Deliver(publication)),
        Body::VoteRequest => election::take_request(state, &header),
        Body::Vote => election::take_vote(state, &header),
        Body::Update(claim) => ownership::take_update(state, &claim),
        Body::PauseRequest => manual_failover::take_pause_request(state, header.sender),
        Body::Other(_) => {}
    }
    if is_known {
        manual_failover::take_header(state, &header);
    }
}

/// Takes what every message says of a member. Its new inbound link replaces the old.
fn note_sender(state: &mut State, id: LinkId, header: &Header) {
    if state.links.open[&id].node.is_none() {
        state.topology[header.sender].inbound.into_iter().for_each(|old| state.close(old));
        state.topology[header.sender].inbound = Some(id);
        state.links.open.entry(id).and_modify(|link| link.node = Some(header.sender));
    }
    state.topology[header.sender].offset = header.offset;
    state.topology.raise_current_epoch(header.current_epoch);
}
