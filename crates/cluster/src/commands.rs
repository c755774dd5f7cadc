//! The CLUSTER subcommands that change something. The command table has checked the least number of their arguments.

use std::net::IpAddr;

use hawker_resp::{Args, Reply, parse_integer};

use crate::error::{ClusterError, excerpt};
use crate::id::NodeId;
use crate::manual_failover::{self, Mode};
use crate::node::{Address, Node, NodeFlags};
use crate::slot_set::{SLOT_COUNT, Slot, SlotSet};
use crate::state::{BUS_PORT_OFFSET, State};
use crate::topology::{OpenSlot, Topology};
use crate::{outgoing, ownership};

type Outcome<T = ()> = Result<T, ClusterError>;

/// A subcommand must be told whether this node has any keys, in one slot or at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyQuestion {
    pub slot: Option<Slot>,
    /// The answer stays true only if writes are paused until the subcommand's effects hold.
    pub takes_new_keys: bool,
}

pub(crate) fn subcommand(args: Args) -> String {
    excerpt(args.at(1)).to_ascii_lowercase()
}

/// Whether the subcommand only reads.
pub fn is_report(args: Args) -> bool {
    let reports = [
        "nodes",
        "slots",
        "shards",
        "info",
        "links",
        "replicas",
        "slaves",
        "myid",
        "myshardid",
        "count-failure-reports",
    ];
    reports.contains(&&*subcommand(args))
}

pub(crate) fn keys_in_question(topology: &Topology, args: Args) -> Option<KeyQuestion> {
    let (own, open_slots) = (&topology.myself().slots, &topology.open_slots);
    match &*subcommand(args) {
        "flushslots" | "replicate" | "reset" => {
            Some(KeyQuestion { slot: None, takes_new_keys: !(own.is_empty() && open_slots.is_empty()) })
        }
        "setslot" if args.at(3).eq_ignore_ascii_case(b"node") => {
            let slot = slot(args.at(2)).ok().filter(|&slot| own.contains(slot))?;
            Some(KeyQuestion { slot: Some(slot), takes_new_keys: !open_slots.contains_key(&slot) })
        }
        _ => None,
    }
}

pub(crate) fn run(state: &mut State, args: Args, has_keys: bool, reply: &mut Reply) -> Outcome {
    let option = args.get(2).map(<[u8]>::to_ascii_lowercase);
    match (&*subcommand(args), args.len()) {
        ("meet", 4 | 5) => meet(state, args)?,
        ("forget", _) => forget(state, args.at(2))?,
        ("replicate", _) => replicate(state, args.at(2), has_keys)?,
        ("failover", 2 | 3) => failover(state, option.as_deref())?,
        ("reset", 2 | 3) => reset(state, option.as_deref(), has_keys)?,
        (name @ ("addslotsrange" | "delslotsrange"), len) if len % 2 == 1 => {
            return Err(ClusterError::Arity(name.into()));
        }
        (name @ ("addslots" | "delslots" | "addslotsrange" | "delslotsrange"), _) => {
            change_slots(&mut state.topology, args.slice(2..), name.ends_with("range"), name.starts_with("add"))?
        }
        ("flushslots", _) if has_keys => return Err(ClusterError::FlushWithKeys),
        ("flushslots", _) => state.topology.unassign(&state.topology.myself().slots.clone()),
        ("setslot", _) => set_slot(state, args, has_keys)?,
        ("set-config-epoch", _) => set_config_epoch(&mut state.topology, args.at(2))?,
        ("saveconfig", _) => state.topology.note_change(),
        ("bumpepoch", _) => {
            let outcome = if state.topology.bump_epoch() { "BUMPED" } else { "STILL" };
            reply.status(&format!("{outcome} {}", state.topology.myself().config_epoch));
            return Ok(());
        }
        _ => return Err(ClusterError::Subcommand(excerpt(args.at(1)))),
    }
    reply.ok();
    Ok(())
}

pub(crate) fn find<'a>(topology: &'a Topology, word: &[u8]) -> Outcome<&'a Node> {
    NodeId::parse(word).and_then(|id| topology.nodes.get(&id)).ok_or_else(|| ClusterError::UnknownNode(excerpt(word)))
}

/// A node in a handshake has an id only until that ends, so nothing may refer to it.
fn find_member<'a>(topology: &'a Topology, word: &[u8]) -> Outcome<&'a Node> {
    let node = find(topology, word)?;
    if node.is(NodeFlags::HANDSHAKE) { Err(ClusterError::UnknownNode(excerpt(word))) } else { Ok(node) }
}

fn slot(word: &[u8]) -> Outcome<Slot> {
    let slot = parse_integer(word).filter(|slot| (0..SLOT_COUNT as i64).contains(slot));
    slot.map(|slot| slot as Slot).ok_or(ClusterError::BadSlot)
}

fn meet(state: &mut State, args: Args) -> Outcome {
    let port = parse_integer(args.at(3)).ok_or_else(|| ClusterError::BadPort(excerpt(args.at(3))))?;
    let bus_port = match args.get(4) {
        Some(word) => parse_integer(word).ok_or_else(|| ClusterError::BadBusPort(excerpt(word)))?,
        None => port.saturating_add(BUS_PORT_OFFSET.into()),
    };
    let valid = |port: i64| u16::try_from(port).ok().filter(|&port| port != 0);
    let (Ok(ip), Some(port), Some(bus_port)) = (excerpt(args.at(2)).parse::<IpAddr>(), valid(port), valid(bus_port))
    else {
        return Err(ClusterError::BadAddress(excerpt(args.at(2)), excerpt(args.at(3))));
    };
    let (tcp_port, tls_port) = if state.config.tls_cluster { (0, port) } else { (port, 0) };
    state.begin_handshake(Address { ip: ip.to_string(), tcp_port, tls_port, bus_port }, NodeFlags::MEET);
    Ok(())
}

fn forget(state: &mut State, word: &[u8]) -> Outcome {
    let id = match find(&state.topology, word) {
        // Gossip may have been quicker than a tool that tells every node.
        Err(_) if NodeId::parse(word).is_some_and(|id| state.forgotten.contains_key(&id)) => return Ok(()),
        found => found?.id,
    };
    if id == state.topology.my_id {
        return Err(ClusterError::ForgetsItself);
    } else if Some(id) == state.topology.myself().primary {
        return Err(ClusterError::ForgetsPrimary);
    }
    state.forget(id, state.config.cluster_blacklist_ttl);
    Ok(())
}

fn replicate(state: &mut State, word: &[u8], has_keys: bool) -> Outcome {
    let (primary, myself) = (find_member(&state.topology, word)?, state.topology.myself());
    if primary.id == myself.id {
        return Err(ClusterError::ReplicatesItself);
    } else if primary.is(NodeFlags::REPLICA) {
        return Err(ClusterError::ReplicatesReplica);
    } else if myself.is(NodeFlags::PRIMARY) && (has_keys || !myself.slots.is_empty()) {
        return Err(ClusterError::ReplicatesWithData);
    } else if myself.primary != Some(primary.id) {
        ownership::follow(state, primary.id);
    }
    Ok(())
}

fn failover(state: &mut State, option: Option<&[u8]>) -> Outcome {
    let mode = match option {
        None => Mode::Coordinated,
        Some(b"force") => Mode::Force,
        Some(b"takeover") => Mode::Takeover,
        Some(_) => return Err(ClusterError::Syntax),
    };
    if !state.topology.is_replica() {
        return Err(ClusterError::FailoverOfPrimary);
    }
    let primary = state.topology.my_primary().ok_or(ClusterError::UnknownPrimary)?;
    if mode == Mode::Coordinated && (primary.is(NodeFlags::FAILED) || !state.links.is_connected(primary.outbound)) {
        return Err(ClusterError::PrimaryIsDown);
    }
    manual_failover::begin(state, primary.id, mode);
    Ok(())
}

fn reset(state: &mut State, option: Option<&[u8]>, has_keys: bool) -> Outcome {
    let is_hard = match option {
        None | Some(b"soft") => false,
        Some(b"hard") => true,
        Some(_) => return Err(ClusterError::Syntax),
    };
    if state.topology.is_replica() {
        state.lost_slots = SlotSet::all();
    } else if has_keys {
        return Err(ClusterError::ResetWithKeys);
    }
    // The other nodes' links go too, so that each finds out who is here now.
    state.links.open.keys().copied().collect::<Vec<_>>().into_iter().for_each(|link| state.close(link));
    state.forgotten.clear();
    let (old, now_ms) = (&state.topology, state.now_ms());
    let id = if is_hard { NodeId::random(&mut state.rng) } else { old.my_id };
    let flags = (old.myself().flags & NodeFlags::NO_FAILOVER) | NodeFlags::MYSELF | NodeFlags::PRIMARY;
    let mut myself = Node::new(id, NodeId::random(&mut state.rng), flags, Address::default(), now_ms);
    myself.contact = old.myself().contact.clone();
    let mut new = Topology { version: old.version, ..Topology::new(myself) };
    if !is_hard {
        (new.current_epoch, new.last_vote_epoch) = (old.current_epoch, old.last_vote_epoch);
        new.myself_mut().config_epoch = old.myself().config_epoch;
    }
    tracing::info!("This node has left its cluster, and is now node {id}");
    (state.topology, state.rejoins_ms) = (new, 0);
    state.end_failover();
    Ok(())
}

fn change_slots(topology: &mut Topology, words: Args, are_ranges: bool, adds: bool) -> Outcome {
    let numbers = words.iter().map(slot).collect::<Outcome<Vec<_>>>()?;
    let (assigned, mut chosen) = (topology.assigned_slots(), SlotSet::default());
    for range in numbers.chunks(if are_ranges { 2 } else { 1 }) {
        let (start, end) = (range[0], range[range.len() - 1]);
        if start > end {
            return Err(ClusterError::BackwardRange(start, end));
        }
        for slot in start..=end {
            match assigned.contains(slot) {
                true if adds => return Err(ClusterError::SlotIsAssigned(slot)),
                false if !adds => return Err(ClusterError::SlotIsUnassigned(slot)),
                _ if !chosen.insert(slot) => return Err(ClusterError::RepeatedSlot(slot)),
                _ => {}
            }
        }
    }
    if adds && topology.is_replica() {
        return Err(ClusterError::SlotsForReplica);
    }
    topology.open_slots.retain(|&slot, open| !chosen.contains(slot) || matches!(open, OpenSlot::MigratingTo(_)));
    if adds {
        topology.assign(&chosen, topology.my_id);
    } else {
        topology.unassign(&chosen);
    }
    Ok(())
}

fn set_slot(state: &mut State, args: Args, has_keys: bool) -> Outcome {
    let topology = &mut state.topology;
    if topology.is_replica() {
        return Err(ClusterError::SetSlotOnReplica);
    }
    let slot = slot(args.at(2))?;
    let is_mine = topology.myself().slots.contains(slot);
    let primary =
        |node: &Node| if node.is(NodeFlags::REPLICA) { Err(ClusterError::TargetIsReplica) } else { Ok(node.id) };
    let other_end =
        |word| primary(find_member(topology, word).map_err(|_| ClusterError::UnknownOtherEnd(excerpt(word)))?);
    // Valkey's tools may add how long to wait for the replicas, which are not told here.
    let has_timeout = args.len() > 5 && args.at(args.len() - 2).eq_ignore_ascii_case(b"timeout");
    let open = match (&args.at(3).to_ascii_lowercase()[..], args.len() - if has_timeout { 2 } else { 0 }) {
        (b"migrating", 5) if !is_mine => return Err(ClusterError::NotTheOwner(slot)),
        (b"migrating", 5) => Some(OpenSlot::MigratingTo(other_end(args.at(4))?)),
        (b"importing", 5) if is_mine => return Err(ClusterError::AlreadyTheOwner(slot)),
        (b"importing", 5) => Some(OpenSlot::ImportingFrom(other_end(args.at(4))?)),
        (b"stable", 4) => None,
        (b"node", 5) => {
            let owner = primary(find_member(topology, args.at(4))?)?;
            if is_mine && has_keys && owner != topology.my_id {
                return Err(ClusterError::SlotHasKeys(slot));
            }
            hand_over(state, slot, owner, has_keys);
            return Ok(());
        }
        _ => return Err(ClusterError::SetSlotSyntax),
    };
    match open {
        Some(open) => topology.open_slots.insert(slot, open),
        None => topology.open_slots.remove(&slot),
    };
    topology.note_change();
    Ok(())
}

fn hand_over(state: &mut State, slot: Slot, owner: NodeId, has_keys: bool) {
    let (topology, slots) = (&mut state.topology, SlotSet::from_iter([slot]));
    let open = topology.open_slots.get(&slot).copied();
    if !has_keys && matches!(open, Some(OpenSlot::MigratingTo(_))) {
        topology.open_slots.remove(&slot);
    }
    if owner != topology.my_id {
        return ownership::transfer(state, &slots, owner);
    }
    topology.assign(&slots, owner);
    if matches!(open, Some(OpenSlot::ImportingFrom(_))) {
        // The others take the claim only with a later epoch than the old owner's.
        topology.open_slots.remove(&slot);
        topology.bump_epoch();
        outgoing::announce_to(state, |_| true);
    }
}

fn set_config_epoch(topology: &mut Topology, word: &[u8]) -> Outcome {
    let epoch = parse_integer(word).ok_or(ClusterError::NotAnInteger)?;
    let epoch = u64::try_from(epoch).map_err(|_| ClusterError::BadEpoch(epoch))?;
    if topology.nodes.len() > 1 {
        return Err(ClusterError::EpochInCompany);
    } else if topology.myself().config_epoch != 0 {
        return Err(ClusterError::EpochIsSet);
    }
    topology.raise_config_epoch(topology.my_id, epoch);
    Ok(())
}
