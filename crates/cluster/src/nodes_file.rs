//! The text of `nodes.conf`, whose lines are also those of CLUSTER NODES:
//!
//! ```text
//! ID IP:PORT@BUS-PORT[,HOSTNAME[,NAME=VALUE...]] FLAGS PRIMARY PING-SENT PONG-RECEIVED EPOCH LINK SLOTS...
//! vars currentEpoch N lastVoteEpoch N
//! ```

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::id::NodeId;
use crate::node::{Address, Contact, Node, NodeFlags, Viewer, is_plain};
use crate::slot_set::{SLOT_COUNT, Slot};
use crate::state::{BUS_PORT_OFFSET, State};
use crate::topology::{OpenSlot, Topology};

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::PRIMARY, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DamagedFile {
    #[error("line {0} is not understood")]
    Line(usize),
    #[error("it must have exactly one node with the flag myself")]
    Myself,
}

/// A node's line, for a client or else for the file.
pub(crate) fn describe(state: &State, node: &Node, viewer: Option<Viewer>) -> String {
    let (topology, contact @ Contact { address, names }) = (&state.topology, &node.contact);
    let (ip, port) = viewer.map_or((&*address.ip, address.tcp_port), |it| (contact.ip(it), contact.port(it.is_tls)));
    let mut line = format!("{} {ip}:{port}@{}", node.id, address.bus_port);
    if viewer.is_none() || !names.hostname.is_empty() {
        _ = write!(line, ",{}", names.hostname);
    }
    // Redis refuses a file with a field that it does not know, so Valkey's own are left for gossip to bring again.
    if viewer.is_none() {
        _ = write!(line, ",tls-port={}", address.tls_port);
        if !names.nodename.is_empty() {
            _ = write!(line, ",nodename={}", names.nodename);
        }
        _ = write!(line, ",shard-id={}", shard_for_file(topology, node));
    }
    let flags: Vec<_> = FLAG_NAMES.iter().filter(|(flag, _)| node.is(*flag)).map(|(_, name)| *name).collect();
    let is_connected = node.is(NodeFlags::MYSELF) || state.links.is_connected(node.outbound);
    _ = write!(
        line,
        " {} {} {} {} {} {}{}",
        if flags.is_empty() { "noflags".into() } else { flags.join(",") },
        node.primary.map_or("-".into(), |id| id.to_string()),
        state.time.to_unix_ms(node.ping_sent_ms),
        state.time.to_unix_ms(node.pong_received_ms),
        topology.leader_of(node).config_epoch,
        if is_connected { "connected" } else { "disconnected" },
        node.slots,
    );
    for (slot, open) in topology.open_slots.iter().filter(|_| node.is(NodeFlags::MYSELF)) {
        let arrow = if matches!(open, OpenSlot::MigratingTo(_)) { "->-" } else { "-<-" };
        _ = write!(line, " [{slot}{arrow}{}]", open.other_node());
    }
    line
}

/// The peers refuse a replica in another shard than its primary, even if that is a replica itself for the moment.
fn shard_for_file(topology: &Topology, node: &Node) -> NodeId {
    topology.shard_of(topology.leader_of(node).id)
}

pub(crate) fn write(state: &State) -> String {
    let Topology { nodes, current_epoch, last_vote_epoch, .. } = &state.topology;
    let members = nodes.values().filter(|node| !node.is(NodeFlags::HANDSHAKE));
    let lines: String = members.map(|node| describe(state, node, None) + "\n").collect();
    format!("{lines}vars currentEpoch {current_epoch} lastVoteEpoch {last_vote_epoch}\n")
}

pub(crate) fn read(text: &[u8], is_tls: bool, now_ms: u64, rng: &mut fastrand::Rng) -> Result<Topology, DamagedFile> {
    let mut file = File::default();
    for (index, line) in String::from_utf8_lossy(text).lines().enumerate() {
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        let understood = match &words[..] {
            [] => Some(()),
            ["vars", pairs @ ..] => file.read_vars(pairs),
            _ => file.read_node(&words, is_tls, now_ms, rng),
        };
        understood.ok_or(DamagedFile::Line(index + 1))?;
    }
    let File { nodes, open_slots, current_epoch, last_vote_epoch } = file;
    let own: Vec<_> = nodes.values().filter(|node| node.is(NodeFlags::MYSELF)).map(|node| node.id).collect();
    let &[my_id] = &own[..] else { return Err(DamagedFile::Myself) };
    let current_epoch = nodes.values().map(|node| node.config_epoch).fold(current_epoch, u64::max);
    let mut topology = Topology { my_id, nodes, current_epoch, last_vote_epoch, open_slots, version: 1 };
    topology.open_slots.retain(|_, open| topology.nodes.contains_key(&open.other_node()));
    for (id, primary) in topology.nodes.values().filter_map(|node| Some((node.id, node.primary?))).collect::<Vec<_>>() {
        match topology.nodes.get_mut(&primary).filter(|_| primary != id) {
            Some(primary) => primary.flags |= NodeFlags::WANTS_REPLICAS,
            None => topology[id].primary = None,
        }
    }
    Ok(topology)
}

#[derive(Default)]
struct File {
    nodes: BTreeMap<NodeId, Node>,
    open_slots: BTreeMap<Slot, OpenSlot>,
    current_epoch: u64,
    last_vote_epoch: u64,
}

impl File {
    fn read_vars(&mut self, pairs: &[&str]) -> Option<()> {
        for pair in pairs.chunks(2) {
            match *pair {
                ["currentEpoch", epoch] => self.current_epoch = epoch.parse().ok()?,
                ["lastVoteEpoch", epoch] => self.last_vote_epoch = epoch.parse().ok()?,
                [_, _] => {}
                _ => return None,
            }
        }
        Some(())
    }

    fn read_node(&mut self, words: &[&str], is_tls: bool, now_ms: u64, rng: &mut fastrand::Rng) -> Option<()> {
        let [id, contact, flags, primary, _, _, epoch, _, slots @ ..] = words else { return None };
        let id = NodeId::parse(id.as_bytes())?;
        let mut node = Node::new(id, NodeId::random(rng), read_flags(flags)?, Address::default(), now_ms);
        read_contact(contact, is_tls, &mut node)?;
        if *primary != "-" {
            node.primary = Some(NodeId::parse(primary.as_bytes())?).filter(|_| node.is(NodeFlags::REPLICA));
        }
        // A replica's line has its primary's epoch.
        node.config_epoch = Some(epoch.parse().ok()?).filter(|_| node.primary.is_none()).unwrap_or(0);
        for word in slots {
            if let Some(mark) = word.strip_prefix('[') {
                let (slot, rest) = mark.strip_suffix(']')?.split_once('-')?;
                let open = match rest.split_at_checked(2)? {
                    (">-", to) => OpenSlot::MigratingTo(NodeId::parse(to.as_bytes())?),
                    ("<-", from) => OpenSlot::ImportingFrom(NodeId::parse(from.as_bytes())?),
                    _ => return None,
                };
                self.open_slots.insert(read_slot(slot)?, open);
            } else {
                let (start, end) = word.split_once('-').unwrap_or((word, word));
                (read_slot(start)?..=read_slot(end)?).for_each(|slot| _ = node.slots.insert(slot));
            }
        }
        let is_consistent = !self.nodes.values().any(|other| node.slots.overlaps(&other.slots));
        (is_consistent && self.nodes.insert(id, node).is_none()).then_some(())
    }
}

fn read_slot(word: &str) -> Option<Slot> {
    word.parse().ok().filter(|&slot| usize::from(slot) < SLOT_COUNT)
}

/// A suspicion from before the start says nothing of now.
fn read_flags(word: &str) -> Option<NodeFlags> {
    let flag = |name| match name {
        "noflags" | "fail?" => Some(NodeFlags::empty()),
        "handshake" => None,
        "primary" => Some(NodeFlags::PRIMARY),
        "replica" => Some(NodeFlags::REPLICA),
        _ => FLAG_NAMES.iter().find(|(_, known)| *known == name).map(|(flag, _)| *flag),
    };
    word.split(',').map(flag).collect::<Option<NodeFlags>>().filter(|flags| !flags.contains(NodeFlags::ROLE))
}

fn read_contact(word: &str, is_tls: bool, node: &mut Node) -> Option<()> {
    let (mut fields, Contact { address, names }) = (word.split(','), &mut node.contact);
    let (ip, ports) = fields.next()?.rsplit_once(':').filter(|(ip, _)| is_plain(ip.as_bytes()))?;
    let (port, bus_port) = ports.split_once('@').map_or((ports, None), |(port, bus_port)| (port, Some(bus_port)));
    let port: u16 = port.parse().ok()?;
    address.ip = ip.into();
    address.bus_port = bus_port.map_or(port.checked_add(BUS_PORT_OFFSET), |port| port.parse().ok())?;
    let name = |text: &str| if is_plain(text.as_bytes()) { text.into() } else { String::new() };
    names.hostname = name(fields.next().unwrap_or_default());
    let (mut tcp_port, mut tls_port) = (None, None);
    for field in fields {
        match field.split_once('=')? {
            ("shard-id", id) => node.shard = NodeId::parse(id.as_bytes())?,
            ("nodename", text) => names.nodename = name(text),
            ("tcp-port", port) => tcp_port = Some(port.parse().ok()?),
            ("tls-port", port) => tls_port = Some(port.parse().ok()?),
            _ => {}
        }
    }
    // The first port is the one that no field names. Redis 7.0 names neither, and writes that of the bus's kind.
    (address.tcp_port, address.tls_port) = match (tcp_port, tls_port) {
        (None, None) if is_tls => (0, port),
        (None, tls_port) => (port, tls_port.unwrap_or(0)),
        (Some(tcp_port), tls_port) => (tcp_port, tls_port.unwrap_or(port)),
    };
    Some(())
}
