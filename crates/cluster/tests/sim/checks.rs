//! What must hold all the time, and what must come to hold.

use std::collections::{BTreeMap, BTreeSet};

use hawker_cluster::wire::{self, Kind};
use hawker_cluster::{NodeId, SLOT_COUNT, SlotSet};

use crate::machine::Machine;
use crate::world::World;

/// What has been seen of the elections, from outside the nodes.
#[derive(Default)]
pub struct Ledger {
    /// By epoch and voter, the machine that got the vote, and the slots that the voter took for its own.
    votes: BTreeMap<(u64, usize), (usize, SlotSet)>,
    pub winners: BTreeMap<u64, usize>,
}

/// Tells whether a message that is being sent is a vote.
pub fn note_vote(world: &mut World, voter: usize, candidate: usize, bytes: &[u8]) -> bool {
    if bytes[13] != Kind::Vote as u8 {
        return false;
    }
    let epoch = wire::decode(bytes, false).unwrap().header.unwrap().current_epoch;
    world.trace(format_args!("machine {voter} votes for machine {candidate} in epoch {epoch}"));
    let routing = &world.machines[voter].routing;
    let earlier = world.ledger.votes.insert((epoch, voter), (candidate, routing.nodes[&routing.my_id].1.clone()));
    assert_eq!(earlier, None, "machine {voter} votes twice in epoch {epoch}");
    let saved = format!("lastVoteEpoch {epoch}\n");
    assert!(world.machines[voter].file.ends_with(&saved), "machine {voter} sends a vote that it has not saved");
    true
}

pub fn note_win(world: &mut World, winner: usize) {
    let machine = &mut world.machines[winner];
    let (epoch, shards) = (machine.info("cluster_my_epoch", world.now_ms), machine.info("cluster_size", world.now_ms));
    world.trace(format_args!("machine {winner} wins epoch {epoch}"));
    let votes_for = |machine: usize| {
        let votes = world.ledger.votes.range((epoch, 0)..(epoch + 1, 0)).map(|(_, vote)| vote);
        votes.filter(move |(to, _)| *to == machine).map(|(_, slots)| slots)
    };
    let votes = votes_for(winner).count();
    assert!(votes as u64 > shards / 2, "machine {winner} wins epoch {epoch} with {votes} votes of {shards}");
    // The protocol's one gap: a primary that has not heard of its successor votes as well, so two majorities need not meet.
    if let Some(&rival) = world.ledger.winners.get(&epoch) {
        let has_two_voters = votes_for(winner).any(|ours| votes_for(rival).any(|theirs| ours.overlaps(theirs)));
        assert!(has_two_voters, "epoch {epoch} has two winners");
        println!("{} has two winners of epoch {epoch}, by the votes of a primary and of its successor", world.name);
    }
    world.ledger.winners.insert(epoch, winner);
}

/// It may take half a timeout until a ping is due, a whole one until that is overdue, and a few ticks and delays.
pub fn a_minority_takes_no_writes(world: &World, index: usize) {
    let machine = &world.machines[index];
    let grace_ms = world.timeout_ms * 3 / 2 + 2 * world.network.delay_max_ms + 700;
    if machine.takes_writes() && world.now_ms > world.disturbed_ms + grace_ms {
        let owners = machine.routing.nodes.iter().filter(|(_, (_, slots))| !slots.is_empty());
        let in_reach = world.machines.iter().enumerate().filter(|(other, it)| {
            it.node.is_some()
                && world.network.reaches(index, *other)
                && machine.routing.nodes.contains_key(&it.routing.my_id)
        });
        assert!(in_reach.count() > owners.count() / 2, "machine {index} takes writes in a minority");
    }
}

fn owners(machine: &Machine) -> impl Iterator<Item = (&NodeId, &SlotSet)> {
    machine.routing.nodes.iter().map(|(id, (_, slots))| (id, slots)).filter(|(_, slots)| !slots.is_empty())
}

/// Every running node is up and has the same slot map, in which each slot has a running owner, and every replica follows
/// one of those.
pub fn slot_maps_agree(world: &mut World) -> Result<(), String> {
    let running: Vec<_> = world.machines.iter().enumerate().filter(|(_, machine)| machine.node.is_some()).collect();
    let map: BTreeMap<_, _> = owners(running[0].1).collect();
    let served = running.iter().filter_map(|(_, machine)| map.get(&machine.routing.my_id)).map(|slots| slots.len());
    if served.sum::<usize>() != SLOT_COUNT {
        return Err(format!("some slots have no running owner: {map:?}"));
    }
    for (index, machine) in running {
        if !owners(machine).eq(map.iter().map(|(id, slots)| (*id, *slots))) {
            return Err(format!("the slot map of machine {index} differs"));
        } else if !machine.routing.is_up || machine.routing.is_paused {
            return Err(format!("machine {index} is down or paused"));
        } else if !map.contains_key(&machine.routing.my_primary.unwrap_or(machine.routing.my_id)) {
            return Err(format!("machine {index} is in no shard"));
        }
    }
    Ok(())
}

/// Besides, all know the same of every node, suspect none, and no two primaries share an epoch.
pub fn all_agree(world: &mut World) -> Result<(), String> {
    slot_maps_agree(world)?;
    let (now_ms, count) = (world.now_ms, world.machines.len());
    let mut views = world.machines.iter_mut().map(|machine| {
        let nodes = machine.command("NODES", now_ms).unwrap().replace("myself,", "").replace(",nofailover", "");
        let lines = nodes.lines().map(|line| line.split(' ').collect::<Vec<_>>()).filter(|words| words.len() >= 8);
        lines.map(|words| [0, 1, 2, 3, 6, 7].map(|index| words[index].to_owned())).collect::<Vec<_>>()
    });
    let first = views.next().unwrap();
    let mut epochs = BTreeSet::new();
    let is_well = |[_, _, flags, _, epoch, link]: &[String; 6]| {
        link == "connected" && (flags == "slave" || (flags == "master" && epochs.insert(epoch.clone())))
    };
    if first.len() != count || !first.iter().all(is_well) {
        return Err(format!("machine 0 sees {first:#?}"));
    }
    views.position(|view| view != first).map_or(Ok(()), |index| Err(format!("machine {} sees other nodes", index + 1)))
}
