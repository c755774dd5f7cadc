//! Schedules that random faults reach too rarely, or whose outcome they cannot judge.

use hawker_config::Config;

use crate::checks::{all_agree, slot_maps_agree};
use crate::operator::{PATIENCE, form};
use crate::world::World;

/// Three shards, with their primaries on the first machines.
fn on_some_seeds(count: usize, change: fn(&mut Config), test: impl Fn(&mut World)) {
    for seed in 0..10 {
        let mut config = Config { cluster_node_timeout: 1000, ..Config::default() };
        change(&mut config);
        let mut world = World::new(seed, count, config, false);
        form(&mut world, 3);
        world.run_for(2000);
        test(&mut world);
    }
}

fn isolate(world: &mut World, machines: &[usize]) {
    world.set_sides((0..world.machines.len()).map(|index| machines.contains(&index).into()).collect());
}

fn replica_count(world: &World, primary: usize) -> usize {
    world.machines.iter().filter(|machine| machine.node.is_some() && machine.upstream() == Some(primary)).count()
}

#[test]
fn the_replica_with_most_of_the_stream_wins() {
    on_some_seeds(
        9,
        |_| {},
        |world| {
            isolate(world, &[3]);
            world.run_for(2500);
            world.crash(0, false);
            isolate(world, &[]);
            world.run_until(PATIENCE, slot_maps_agree);
            assert!(world.machines[6].has_slots() && world.machines[3].upstream() == Some(6));
        },
    );
}

#[test]
fn a_replica_with_old_data_or_told_not_to_does_not_stand() {
    let stays_down = |world: &mut World| {
        world.crash(0, false);
        isolate(world, &[]);
        world.run_for(20_000);
        assert!(world.ledger.winners.is_empty() && !world.machines[1].routing.is_up);
        world.command(3, "FAILOVER FORCE").unwrap();
        world.run_until(PATIENCE, slot_maps_agree);
    };
    on_some_seeds(4, |config| config.cluster_replica_no_failover = true, stays_down);
    on_some_seeds(
        4,
        |_| {},
        |world| {
            isolate(world, &[3]);
            world.run_for(22_000);
            stays_down(world);
        },
    );
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let lose_a_replica = |world: &mut World| {
        world.crash(5, false);
        world.run_for(15_000);
        [0, 1, 2].map(|primary| replica_count(world, primary))
    };
    on_some_seeds(7, |_| {}, |world| assert_eq!(lose_a_replica(world), [1, 1, 1]));
    on_some_seeds(7, |it| it.cluster_migration_barrier = 2, |world| assert_eq!(lose_a_replica(world), [2, 1, 0]));
    on_some_seeds(
        7,
        |it| it.cluster_allow_replica_migration = false,
        |world| assert_eq!(lose_a_replica(world), [2, 1, 0]),
    );
}

#[test]
fn a_primary_that_returns_is_told_of_a_successor_that_it_cannot_reach() {
    on_some_seeds(
        6,
        |config| config.cluster_require_full_coverage = false,
        |world| {
            world.crash(0, false);
            world.run_until(PATIENCE, slot_maps_agree);
            world.crash(3, false);
            world.restart(0);
            world.run_for(1000);
            assert_eq!(world.machines[0].upstream(), Some(3));
        },
    );
}

#[test]
fn a_shard_that_gives_away_its_last_slot_follows_it() {
    on_some_seeds(
        6,
        |_| {},
        |world| {
            let [from, to] = [0, 1].map(|index| world.machines[index].routing.my_id);
            (0..6).for_each(|index| _ = world.command(index, "DELSLOTSRANGE 1 5460").unwrap());
            world.command(1, "ADDSLOTSRANGE 1 5460").unwrap();
            world.command(1, &format!("SETSLOT 0 IMPORTING {from}")).unwrap();
            world.command(1, &format!("SETSLOT 0 NODE {to}")).unwrap();
            world.run_until(PATIENCE, all_agree);
            assert_eq!(replica_count(world, 1), 3);
        },
    );
}
