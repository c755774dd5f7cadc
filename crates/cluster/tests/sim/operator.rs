//! One seed's story: a cluster is formed, and then storms of faults take turns with planned work.

use hawker_cluster::SLOT_COUNT;
use hawker_config::Config;

use crate::checks::{all_agree, slot_maps_agree};
use crate::machine::ip_of;
use crate::world::World;

/// In node timeouts, how long the nodes may take to agree. Several elections may fail first, and each takes four.
pub const PATIENCE: u64 = 60;

/// The first machines become the primaries, and the rest are dealt to them. Each is introduced to just one other.
pub fn form(world: &mut World, shards: usize) {
    for index in 0..shards {
        let (start, end) = (SLOT_COUNT * index / shards, SLOT_COUNT * (index + 1) / shards - 1);
        world.command(index, &format!("ADDSLOTSRANGE {start} {end}")).unwrap();
    }
    for index in 1..world.machines.len() {
        let other = world.rng.usize(..index);
        world.command(index, &format!("MEET {} 6379", ip_of(other))).unwrap();
    }
    for index in shards..world.machines.len() {
        let line = format!("REPLICATE {}", world.machines[index % shards].routing.my_id);
        world.run_until(PATIENCE, |world| world.command(index, &line).map(drop));
    }
    world.run_until(PATIENCE, all_agree);
}

/// Gives the number of elections that were won.
pub fn run(seed: u64, count: usize, is_traced: bool) -> usize {
    let mut rng = fastrand::Rng::with_seed(!seed);
    let config = Config {
        cluster_node_timeout: if count > 20 { 4000 } else { rng.u64(1..=4) * 1000 },
        cluster_require_full_coverage: rng.bool(),
        cluster_allow_replica_migration: rng.u8(..4) > 0,
        ..Config::default()
    };
    let mut world = World::new(seed, count, config, is_traced);
    let shards = if count > 20 { count / 2 } else { rng.usize(3..=3.max(count * 2 / 3)) };
    form(&mut world, shards);
    for _ in 0..if count > 20 { 1 } else { 3 } {
        storm(&mut world);
        world.run_until(PATIENCE, all_agree);
        move_a_slot(&mut world);
        hand_over(&mut world);
        replace_a_dead_primary(&mut world);
    }
    world.ledger.winners.len()
}

fn storm(world: &mut World) {
    let count = world.machines.len();
    world.network.delay_max_ms = [5, 50, world.timeout_ms / 5][world.rng.usize(..3)];
    world.voter_crash_odds = [0, 0, 2][world.rng.usize(..3)];
    for _ in 0..world.rng.usize(3..10) {
        let index = world.rng.usize(..count);
        match world.rng.u8(..12) {
            0..3 => {
                let (sides, percent) = (world.rng.u8(2..4), world.rng.u8(10..70));
                let rng = &mut world.rng;
                let sides = (0..count).map(|_| if rng.u8(..100) < percent { rng.u8(1..sides) } else { 0 }).collect();
                world.set_sides(sides);
            }
            3 => world.set_sides(vec![0; count]),
            4..7 => {
                for _ in 0..world.rng.usize(1..4) {
                    let (index, is_power_cut) = (world.rng.usize(..count), world.rng.bool());
                    if world.machines[index].node.is_some() {
                        world.crash(index, is_power_cut)
                    } else {
                        world.restart(index)
                    }
                }
            }
            7 => {
                let duration_ms = world.rng.u64(..3 * world.timeout_ms);
                world.stall(index, duration_ms);
            }
            8 => (0..count).for_each(|index| world.reset_link(index)),
            // Several at once, so that they compete for an epoch.
            _ => {
                let line = ["FAILOVER", "FAILOVER FORCE", "FAILOVER FORCE", "FAILOVER TAKEOVER"][world.rng.usize(..4)];
                for _ in 0..world.rng.usize(1..5) {
                    let index = world.rng.usize(..count);
                    if world.now_ms >= world.machines[index].stalled_until_ms {
                        _ = world.command(index, line);
                    }
                }
            }
        }
        let pause_ms = if world.rng.bool() { world.rng.u64(..200) } else { world.rng.u64(..4 * world.timeout_ms) };
        world.run_for(pause_ms);
    }
    world.voter_crash_odds = 0;
    world.set_sides(vec![0; count]);
    for index in 0..count {
        if world.machines[index].node.is_none() {
            world.restart(index);
        }
    }
    // Until the last stall, delay and manual failover are over.
    world.run_for(world.disturbed_ms.saturating_sub(world.now_ms) + world.timeout_ms.max(6000));
    world.network.delay_max_ms = 20;
}

fn choose(world: &mut World, is_fit: impl Fn(&World, usize) -> bool) -> Option<usize> {
    let fit: Vec<_> = (0..world.machines.len()).filter(|&index| is_fit(world, index)).collect();
    world.rng.choice(fit)
}

/// As `redis-cli` does it, except that only the two ends are told.
fn move_a_slot(world: &mut World) {
    let source = choose(world, |world, index| world.machines[index].has_slots()).unwrap();
    let target = choose(world, |world, index| world.machines[index].has_slots() && index != source).unwrap();
    let [from, to] = [source, target].map(|index| world.machines[index].routing.my_id);
    let slot = world.machines[source].routing.nodes[&from].1.iter().next().unwrap();
    let steps =
        [(target, format!("IMPORTING {from}")), (source, format!("MIGRATING {to}")), (target, format!("NODE {to}"))];
    for (index, step) in steps.into_iter().chain(world.rng.bool().then(|| (source, format!("NODE {to}")))) {
        world.command(index, &format!("SETSLOT {slot} {step}")).unwrap();
        let pause_ms = world.rng.u64(..30);
        world.run_for(pause_ms);
    }
    world.run_until(PATIENCE, all_agree);
    assert!(world.machines[source].routing.nodes[&to].1.contains(slot), "slot {slot} has not moved");
    assert!(world.machines.iter().all(|machine| machine.routing.open_slots.is_empty()));
}

fn choose_replica(world: &mut World) -> Option<(usize, usize)> {
    let is_synced = |world: &World, index: usize| {
        let machine = &world.machines[index];
        machine.synced.is_some_and(|(from, then_ms)| machine.upstream() == Some(from) && world.now_ms - then_ms < 1000)
    };
    choose(world, is_synced).map(|replica| (replica, world.machines[replica].upstream().unwrap()))
}

/// In a calm cluster, CLUSTER FAILOVER succeeds and loses no write.
fn hand_over(world: &mut World) {
    let Some((replica, primary)) = choose_replica(world) else { return };
    world.command(replica, "FAILOVER").unwrap();
    let end_ms = world.now_ms + 5000;
    while !world.machines[replica].has_slots() {
        assert!(world.now_ms < end_ms, "machine {replica} has not taken over");
        world.run_for(1);
    }
    assert!(!world.machines[primary].takes_writes(), "two machines take writes for the same slots");
    assert!(world.machines[replica].offset >= world.machines[primary].offset, "a manual failover has lost writes");
    world.run_until(PATIENCE, all_agree);
}

fn replace_a_dead_primary(world: &mut World) {
    let Some((_, primary)) = choose_replica(world) else { return };
    let is_power_cut = world.rng.bool();
    world.crash(primary, is_power_cut);
    world.run_until(PATIENCE, slot_maps_agree);
    world.restart(primary);
    // It hears that it has been replaced before it takes a write.
    while world.machines[primary].has_slots() {
        assert!(!world.machines[primary].takes_writes(), "machine {primary} takes writes after it was replaced");
        world.run_for(1);
    }
    world.run_until(PATIENCE, all_agree);
}
