//! Commands that race with a change of a cluster's slots.

use std::sync::Arc;

use hawker_config::{ClusterMode, Config};
use hawker_engine::slot_map::{Relation, SlotAnswer, SlotMap, SlotNode, SlotRequest};
use hawker_engine::store::Notice;
use hawker_keyspace::SLOT_COUNT;

use super::{Client, Stage};
use crate::store::lock;

const SHARDS: usize = 4;
const SEEDS: u64 = 40;
/// That of the tag `{foo}`.
const SLOT: u16 = 12182;
const ASK: &str = "-ASK 12182 other:2\r\n";
const MOVED: &str = "-MOVED 12182 other:2\r\n";

#[derive(Clone, Copy, PartialEq)]
enum Slot {
    Stable,
    Migrating,
    Lost,
}

impl Stage {
    /// It owns every slot. For every other seed the keys of one slot are spread over the shards.
    fn node(seed: u64) -> Stage {
        let shard_by_hashtag = seed.is_multiple_of(2);
        let config =
            Config { threads: SHARDS, cluster_mode: ClusterMode::Enabled, shard_by_hashtag, ..Config::default() };
        let mut stage = Stage::with_config(config, seed);
        stage.install(Slot::Stable);
        stage.await_answer();
        stage
    }

    fn install(&mut self, slot: Slot) {
        let mut map = SlotMap::default();
        map.is_up = true;
        let [myself, other] =
            [("myself", 1, Relation::Myself), ("other", 2, Relation::Other)].map(|(name, port, relation)| {
                map.add_node(SlotNode { endpoint: name.into(), ipv6_endpoint: None, port, tls_port: 0, relation })
            });
        (0..SLOT_COUNT as u16).for_each(|slot| map.set_owner(slot, myself));
        match slot {
            Slot::Stable => {}
            Slot::Migrating => map.set_migrating(SLOT, other),
            Slot::Lost => map.set_owner(SLOT, other),
        }
        let lost_slots = Vec::from_iter((slot == Slot::Lost).then_some(SLOT));
        self.ask(SlotRequest::Install { id: 0, map: Arc::new(map), lost_slots });
    }

    fn ask(&mut self, request: SlotRequest) {
        self.cluster.cores[1].engine.handle_notice(Notice::Slots(request));
    }

    /// Runs no further than it takes.
    fn await_answer(&mut self) -> SlotAnswer {
        loop {
            if let Some(answer) = lock(&self.cluster.slot_answers).pop() {
                return answer;
            }
            assert!(self.step_any(0..SHARDS), "no answer comes");
        }
    }

    /// Sends commands to any core, and lets a few steps pass.
    fn race(&mut self, commands: &str) -> Client {
        let core = self.rng.usize(..SHARDS);
        let client = self.send(core, commands);
        (0..self.rng.usize(..3)).for_each(|_| _ = self.step_any(0..SHARDS));
        client
    }

    fn all_replies_to(&mut self, client: Client) -> String {
        self.settle();
        self.received.extract_if(.., |(to, _)| *to == client).map(|(_, replies)| replies).collect()
    }

    fn call(&mut self, commands: &str) -> String {
        let client = self.race(commands);
        self.all_replies_to(client)
    }
}

#[test]
fn a_key_that_has_left_a_migrating_slot_never_comes_back() {
    let pushes = [
        "RPUSH {foo}q job",
        "MULTI, RPUSH {foo}q job, PUBLISH news job, EXEC",
        "MULTI, RPUSH {foo}q job, CLIENT GETNAME, EXEC",
        "WATCH {foo}other, MULTI, RPUSH {foo}q job, EXEC",
        "LMOVE {foo}other {foo}q LEFT LEFT",
        "EVAL return(redis.call('RPUSH',KEYS[1],1)) 1 {foo}q",
        "EVAL return(redis.call('RPUSH',ARGV[1],1)) 1 {foo}other {foo}q",
    ];
    for seed in 0..SEEDS {
        let mut stage = Stage::node(seed);
        stage.call(&format!("RPUSH {{foo}}q job, RPUSH {{foo}}other{}", " job".repeat(20)));
        stage.install(Slot::Migrating);
        stage.await_answer();
        for turn in 0..14 {
            if turn == 7 {
                stage.race("DEL {foo}q");
            }
            let push = stage.rng.choice(pushes).unwrap();
            stage.race(push);
        }
        stage.settle();
        assert_eq!(stage.call("LLEN {foo}q"), ASK, "seed {seed}");
        assert!(stage.call("EXISTS {foo}q {foo}other").starts_with("-TRYAGAIN"), "seed {seed}");
        assert!(stage.call("MULTI, GET {foo}q, EXEC").starts_with(&format!("+OK\r\n{ASK}-EXECABORT")), "seed {seed}");
    }
}

#[test]
fn no_key_outlasts_its_lost_slot_and_no_waiter_sleeps_on_it() {
    for seed in 0..SEEDS {
        let mut stage = Stage::node(seed);
        stage.call("SET kept 1");
        let (mut waiters, mut pushers) = (Vec::new(), Vec::new());
        for turn in 0..12 {
            if turn == 6 {
                stage.install(Slot::Lost);
            }
            waiters.extend([(); 2].map(|()| stage.race("BLMOVE {foo}q {foo}active LEFT LEFT 0")));
            pushers.push(stage.race("RPUSH {foo}q job"));
            stage.race(&format!("MULTI, CLIENT GETNAME, SET {{foo}}{turn} 1, EXEC"));
        }
        stage.await_answer();
        stage.ask(SlotRequest::CountKeys { id: 7 });
        let SlotAnswer::KeyCounts { id: 7, counts } = stage.await_answer() else { panic!("it counts") };
        assert_eq!((counts[usize::from(SLOT)], counts.iter().sum()), (0, 1), "seed {seed}");
        assert_eq!(stage.call("DBSIZE"), ":1\r\n", "seed {seed}");
        let pushed = pushers.into_iter().filter(|&pusher| stage.all_replies_to(pusher) != MOVED).count();
        let replies: Vec<_> = waiters.into_iter().map(|waiter| stage.all_replies_to(waiter)).collect();
        assert!(replies.iter().all(|reply| reply == MOVED || reply == "$3\r\njob\r\n"), "seed {seed}: {replies:?}");
        assert!(replies.iter().filter(|reply| *reply != MOVED).count() <= pushed, "seed {seed}");
    }
}

#[test]
fn a_new_mark_fails_no_script_halfway() {
    for seed in 0..SEEDS {
        let mut stage = Stage::node(seed);
        let mut clients = Vec::new();
        for turn in 0..10 {
            if turn == 5 {
                stage.install(Slot::Migrating);
            }
            let script = "redis.call('SET',KEYS[1],1)return(redis.call('INCR',KEYS[1]..'x'))";
            clients.push(stage.race(&format!("EVAL {script} 1 {{foo}}{turn}")));
        }
        for client in clients {
            let reply = stage.all_replies_to(client);
            assert!(reply == ASK || reply == ":1\r\n", "seed {seed}: {reply}");
        }
    }
}
