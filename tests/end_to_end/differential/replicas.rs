//! The same random requests, to check that each server can follow the stream that the other makes of them.

use hawker_tests::{Contents, Launch, Peer, Server, number_from_env};

use super::generate::{Generator, Step};
use super::{FLAGS, STEPS, Vocabulary};
use crate::replication::{catch_up, redis, replica_of, resyncs};

fn vocabulary_of(launch: &Launch) -> Vocabulary {
    Vocabulary::of(&mut launch.start().client())
}

/// The right data is that of the primary, or of the replica that is the `model`.
fn replicas_get_the_same_data(primary: Launch, replicas: &[Launch], model: Option<usize>, known: &Vocabulary) {
    let primary = primary.flags(FLAGS).start();
    let replicas: Vec<_> = replicas.iter().map(|launch| replica_of(&primary, launch.clone().flags(FLAGS))).collect();
    let has_valkey =
        replicas.iter().chain([&primary]).any(|server| server.client().run("INFO server").contains("valkey_version"));
    let contents = |server: &Server| {
        let mut contents = Contents::of(&mut server.client());
        if has_valkey {
            contents.forget_lags();
        }
        contents
    };
    let first = number_from_env("DIFFERENTIAL_SEED", 0);
    for seed in first..first + number_from_env("DIFFERENTIAL_SEEDS", if first == 0 { 6 } else { 1 }) {
        let (mut client, mut generator) = (primary.client(), Generator::new(seed, known));
        assert_eq!(client.run("FLUSHALL"), "+OK");
        let mut history = String::new();
        for index in 0..STEPS {
            let Step { mut requests, is_transaction } = if index == 0 { generator.prelude() } else { generator.step() };
            if is_transaction {
                requests.insert(0, ["MULTI"].into_iter().collect());
                requests.push(["EXEC"].into_iter().collect());
            }
            client.send(&requests);
            for request in requests {
                client.read();
                history += &format!("    {request:?}\n");
            }
        }
        replicas.iter().for_each(|replica| catch_up(replica, &primary));
        let expected = contents(model.map_or(&primary, |index| &replicas[index]));
        for (index, replica) in replicas.iter().enumerate().filter(|(index, _)| Some(*index) != model) {
            let what = format!("replica {index}, after these requests of seed {seed}\n{history}");
            expected.assert_same(&contents(replica), &what);
        }
    }
    for replica in &replicas {
        // Reading the contents tries databases that do not exist.
        let counts = replica.client().run("INFO commandstats");
        let has_failed = |line: &&str| line.contains("failed_calls") && !line.contains("failed_calls=0");
        let failed: Vec<_> = counts.lines().filter(has_failed).filter(|line| !line.contains("_select:")).collect();
        assert!(failed.is_empty(), "a replica has refused commands of its primary: {failed:?}");
    }
    assert_eq!(resyncs(&primary), [replicas.len() as u64, 0]);
}

#[test]
fn from_hawker() {
    replicas_get_the_same_data(Launch::hawker(3), &[Launch::hawker(2), redis()], None, &vocabulary_of(&redis()));
}

#[test]
fn from_hawker_to_hawker_with_every_command() {
    replicas_get_the_same_data(Launch::hawker(3), &[Launch::hawker(2)], None, Vocabulary::of_hawker());
}

#[test]
fn from_redis() {
    // Redis 7.0's stream leaves out how many entries a group has read.
    replicas_get_the_same_data(
        redis(),
        &[redis(), Launch::hawker(1), Launch::hawker(3)],
        Some(0),
        &vocabulary_of(&redis()),
    );
}

/// Whatever only one peer has, the other must be able to follow too.
#[test]
fn from_hawker_to_each_current_peer() {
    let peers: Vec<_> = Peer::each().map(|(_, launch)| launch).collect();
    let mut known = Vocabulary::of_hawker().clone();
    // Valkey's streams have no place for these.
    known.0.retain(|name, _| !["xcfgset", "xidmprecord", "xnack"].contains(&&**name));
    known.0.entry("xadd".into()).or_default().retain(|keyword| !keyword.starts_with("IDMP"));
    // Nor has it arrays, and the peers are built without their modules.
    known.0.retain(|name, _| !["ar", "json.", "bf."].iter().any(|start| name.starts_with(start)));
    // A trim that leaves gaps has no older form.
    ["xadd", "xtrim"].into_iter().for_each(|name| _ = known.0.entry(name.into()).or_default().remove("ACKED"));
    replicas_get_the_same_data(Launch::hawker(3), &peers, None, &known);
}

#[test]
fn from_hawker_to_the_current_redis() {
    let Some(redis) = Peer::Redis.launch() else { return };
    replicas_get_the_same_data(Launch::hawker(3), std::slice::from_ref(&redis), None, &vocabulary_of(&redis));
}

#[test]
fn from_each_current_peer() {
    for (_, launch) in Peer::each() {
        let launch = launch.flags(["--repl-diskless-sync-delay", "0"]);
        let replicas = [launch.clone(), Launch::hawker(1), Launch::hawker(3)];
        replicas_get_the_same_data(launch.clone(), &replicas, Some(0), &vocabulary_of(&launch));
    }
}
