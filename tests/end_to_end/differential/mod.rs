//! Sends seeded random requests to Hawker and to a peer. Replies, data and keyspace events must match.
//!
//! `DIFFERENTIAL_SEEDS=n` runs n sequences in each test, and `DIFFERENTIAL_SEED=n` runs only that one.

mod differences;
mod generate;
mod log;
mod normalize;
mod replicas;
mod streams;
mod vocabulary;
mod words;

use std::collections::BTreeMap;

use generate::{Generator, Request, Step};
use hawker_tests::{Client, Frame, Launch, Peer, Server, number_from_env, render};
use normalize::normalize;
pub use vocabulary::Vocabulary;

use crate::backlog::{SPILL_EVERYTHING, wait_for_spilling};

const DEFAULT_SEEDS: u64 = 40;
const STEPS: usize = 80;
const DATABASES: usize = 3;
/// The limit keeps a random offset from building a huge string.
const FLAGS: [&str; 4] = ["--proto-max-bulk-len", "1mb", "--databases", "3"];

/// Requests that show all of a key, whatever its type.
const PROBES: [&str; 10] = [
    "PEXPIRETIME key",
    "GET key",
    "LRANGE key 0 -1",
    "SMEMBERS key",
    "HGETALL key",
    "HPEXPIRETIME key FIELDS 11 a b c d ab 1 2 3 10 -7 3.5",
    "ZRANGE key 0 -1 WITHSCORES",
    "XINFO STREAM key FULL COUNT 0",
    "ARSCAN key 0 18446744073709551614",
    "ARNEXT key",
];

/// The server whose answers are the right ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Oracle {
    /// Debian's.
    OldRedis,
    Redis,
    /// For what Redis lacks.
    Valkey,
}

fn probes(key: &str, oracle: Oracle) -> impl Iterator<Item = Request> {
    let known = PROBES.iter().filter(move |probe| match oracle {
        Oracle::OldRedis if probe.starts_with("HPEXPIRETIME") => false,
        Oracle::OldRedis | Oracle::Valkey => !probe.starts_with("AR"),
        Oracle::Redis => true,
    });
    known.map(move |probe| probe.split(' ').map(|word| if word == "key" { key } else { word }).collect())
}

/// Two answers that should have been the same.
#[derive(Debug)]
struct Mismatch {
    oracle: Oracle,
    request: Request,
    /// The probe that showed it, if the request's own replies matched.
    probe: Option<Request>,
    ours: String,
    theirs: String,
}

/// Whether the two servers still hold the same data.
#[derive(PartialEq)]
enum Data {
    Same,
    /// They differ, for a known reason.
    Parted,
}

struct Pair {
    oracle: Oracle,
    /// Hawker's, then the peer's.
    clients: [Client; 2],
    history: Vec<Request>,
    /// If Hawker spills everything, the client that waits for that before each step.
    spill_watcher: Option<Client>,
}

impl Pair {
    fn connect(servers: &[Server; 2], oracle: Oracle) -> Pair {
        let mut clients = servers.each_ref().map(Server::client);
        let spill_watcher = (clients[0].info("queue_spill_status") != "off").then(|| servers[0].client());
        Pair { oracle, clients, history: Vec::new(), spill_watcher }
    }

    fn exchange(&mut self, requests: &[Request]) -> [Vec<Frame>; 2] {
        self.clients.iter_mut().for_each(|client| client.send(requests));
        self.clients.each_mut().map(|client| {
            let mut read = |request| match client.try_read() {
                Ok(Some(reply)) => reply,
                failure => panic!("no reply to {request:?} among {requests:?}: {failure:?}"),
            };
            requests.iter().map(&mut read).collect()
        })
    }

    fn prepare(&mut self, command: &str) {
        for reply in self.exchange(&[command.split(' ').collect()]).concat() {
            assert!(!matches!(reply, Frame::Error(_)), "{command}: {reply:?}");
        }
    }

    /// Sends a step in one write, with probes of its keys after each request that may change them.
    fn run(&mut self, step: &Step) -> Result<Data, Mismatch> {
        self.spill_watcher.iter_mut().for_each(wait_for_spilling);
        let mut sent: Vec<(&Request, Option<Request>)> = Vec::new();
        for request in &step.requests {
            sent.push((request, None));
            sent.extend(
                request
                    .written_keys()
                    .iter()
                    .flat_map(|key| probes(key, self.oracle))
                    .map(|probe| (request, Some(probe))),
            );
        }
        let mut requests: Vec<_> =
            sent.iter().map(|(request, probe)| probe.as_ref().unwrap_or(request).clone()).collect();
        self.history.extend(step.requests.iter().cloned());
        if step.is_transaction {
            requests.insert(0, ["MULTI"].into_iter().collect());
            requests.push(["EXEC"].into_iter().collect());
        }
        let mut replies = self.exchange(&requests);
        // If either server refuses a transaction, the replies to queueing are all that can be compared.
        let both_ran = replies.iter().all(|replies| matches!(replies.last(), Some(Frame::Array(_))));
        if step.is_transaction {
            for replies in &mut replies {
                *replies = match replies.pop() {
                    Some(Frame::Array(results)) if both_ran => results,
                    _ => replies.split_off(1),
                };
            }
        }
        let [ours, theirs] = replies;
        assert_eq!((ours.len(), theirs.len()), (sent.len(), sent.len()), "replies to {requests:?}");

        for ((request, probe), replies) in sent.into_iter().zip(ours.into_iter().zip(theirs)) {
            let [ours, theirs] = normalize(probe.as_ref().unwrap_or(request), replies.into(), self.oracle);
            if ours != theirs {
                let [ours, theirs] = [ours, theirs].map(|reply| normalize::describe(&reply));
                let mismatch = Mismatch { oracle: self.oracle, request: request.clone(), probe, ours, theirs };
                if !differences::explain(&mismatch) {
                    return Err(mismatch);
                } else if (request.is_write() && !mismatch.are_both_errors()) || (step.is_transaction && !both_ran) {
                    return Ok(Data::Parted);
                }
            }
        }
        Ok(Data::Same)
    }

    fn compare_all_data(&mut self) -> Result<Data, Mismatch> {
        for db in 0..DATABASES {
            self.prepare(&format!("SELECT {db}"));
            let list: Request = ["KEYS", "*"].into_iter().collect();
            let Frame::Array(keys) = self.clients[1].call(list.as_ref()) else { panic!("KEYS gives an array") };
            let keys: Vec<_> = keys.iter().map(|key| render(key).trim_matches('"').to_owned()).collect();
            let requests = keys.iter().flat_map(|key| probes(key, self.oracle)).chain([list]).collect();
            self.run(&Step { requests, is_transaction: false })?;
        }
        Ok(Data::Same)
    }

    /// Each key's events in order, up to a last message. The events of different shards may interleave in any way.
    fn events(&mut self) -> [BTreeMap<String, Vec<String>>; 2] {
        self.clients.each_mut().map(|client| {
            let mut events = BTreeMap::<_, Vec<_>>::new();
            while let Frame::Array(message) = client.read()
                && let [_, _, channel, event] = &message[..]
                && render(event) != "\"end\""
            {
                events.entry(render(channel)).or_default().push(render(event));
            }
            events
        })
    }
}

fn run_sequence(
    servers: &[Server; 2],
    oracle: Oracle,
    protocol: u8,
    mut generator: Generator,
    seed: u64,
) -> Result<Data, String> {
    let (mut pair, mut listeners) = (Pair::connect(servers, oracle), Pair::connect(servers, oracle));
    // Half of the sequences run with events off, which is the servers' fast path.
    let classes = match oracle {
        _ if seed.is_multiple_of(2) => "",
        Oracle::OldRedis => "KAn",
        Oracle::Redis => "KAnocSTIV",
        // Its hashes send other events than Redis's.
        Oracle::Valkey => "Kg$z",
    };
    let has_events = !classes.is_empty();
    pair.prepare("FLUSHALL");
    pair.prepare(&format!("HELLO {protocol}"));
    pair.prepare(&format!("CONFIG SET notify-keyspace-events {classes}"));
    if has_events {
        listeners.prepare("PSUBSCRIBE __*key*@*");
    }

    let mut outcome = pair.run(&generator.prelude());
    for _ in 0..STEPS {
        if matches!(outcome, Ok(Data::Same)) {
            outcome = pair.run(&generator.step());
        }
    }
    let history: Vec<_> = pair.history.iter().map(|request| format!("    {request:?}\n")).collect();
    let report = |problem: String| format!("seed {seed}: {problem}\n  after:\n{}", history.concat());
    let describe = |Mismatch { request, probe, ours, theirs, .. }| {
        let probe = probe.map_or(String::new(), |probe| format!(", seen by {probe:?}"));
        report(format!("{request:?}{probe}\n  Hawker: {ours}\n  Peer:   {theirs}"))
    };
    if outcome.map_err(describe)? == Data::Parted {
        return Ok(Data::Parted);
    }
    pair.compare_all_data().map_err(describe)?;
    if has_events {
        pair.prepare("PUBLISH __keyspace@ end");
        let [ours, theirs] = listeners.events();
        let excused: Vec<_> =
            pair.history.iter().flat_map(|request| differences::keys_with_other_events(request, oracle)).collect();
        let differs = |channel: &String| {
            ours.get(channel) != theirs.get(channel)
                && !excused.iter().any(|key| channel.ends_with(&format!("__:{key}\"")))
        };
        if let Some(key) = ours.keys().chain(theirs.keys()).find(|&key| differs(key)) {
            let [ours, theirs] = [&ours, &theirs].map(|events| events.get(key).map(|events| events.join(" ")));
            let (ours, theirs) = (ours.unwrap_or_default(), theirs.unwrap_or_default());
            return Err(report(format!("events on {key}\n  Hawker: {ours}\n  Peer:   {theirs}")));
        }
    }
    Ok(Data::Same)
}

fn compare(oracle: Oracle, threads: usize, protocol: u8) {
    compare_with(&[], oracle, threads, protocol);
}

fn compare_with(flags: &[&str], oracle: Oracle, threads: usize, protocol: u8) {
    let peer = match oracle {
        Oracle::OldRedis => Some(Launch::redis()),
        Oracle::Redis => Peer::Redis.launch(),
        Oracle::Valkey => Peer::Redis.launch().and(Peer::Valkey.launch()),
    };
    let Some(peer) = peer else { return };
    let servers = [Launch::hawker(threads).flags(flags), peer].map(|launch| launch.flags(FLAGS).start());
    let known = Vocabulary::of(&mut servers[1].client());
    let redis = (oracle == Oracle::Valkey).then(|| Peer::Redis.launch()).flatten();
    let covered = redis.map(|redis| Vocabulary::of(&mut redis.start().client()));
    // Each test has seeds of its own, so that together they cover more.
    let first = 1_000_000 * (threads as u64 * 10 + u64::from(protocol));
    let seeds = match number_from_env("DIFFERENTIAL_SEED", 0) {
        0 => {
            first
                ..first
                    + number_from_env(
                        "DIFFERENTIAL_SEEDS",
                        DEFAULT_SEEDS / if covered.is_some() || !flags.is_empty() { 4 } else { 1 },
                    )
        }
        seed => seed..seed + 1,
    };
    let (mut failures, mut parted) = (Vec::new(), 0);
    for seed in seeds.clone() {
        match run_sequence(&servers, oracle, protocol, Generator::beyond(seed, &known, covered.as_ref()), seed) {
            Ok(data) => parted += usize::from(data == Data::Parted),
            Err(failure) if failures.len() < 20 => failures.push(failure),
            Err(_) => break,
        }
    }
    assert!(failures.is_empty(), "replay one with DIFFERENTIAL_SEED=n\n{}", failures.join("\n"));
    // What follows a known difference is not compared, so those must stay rare.
    assert!(parted <= 1 + seeds.count() / 3, "{parted} sequences ended at a known difference");
    assert_eq!(servers[0].client().info_number("queue_spill_waits") > 0, !flags.is_empty());
}

#[test]
fn with_everything_spilled() {
    compare_with(&SPILL_EVERYTHING, Oracle::Redis, 1, 3);
    compare_with(&SPILL_EVERYTHING, Oracle::Redis, 3, 2);
}

#[test]
fn one_shard_in_resp2() {
    compare(Oracle::Redis, 1, 2);
}

#[test]
fn one_shard_in_resp3() {
    compare(Oracle::Redis, 1, 3);
}

#[test]
fn four_shards_in_resp2() {
    compare(Oracle::Redis, 4, 2);
}

#[test]
fn four_shards_in_resp3() {
    compare(Oracle::Redis, 4, 3);
}

#[test]
fn against_the_redis_of_debian() {
    compare(Oracle::OldRedis, 1, 2);
    compare(Oracle::OldRedis, 4, 3);
}

#[test]
fn against_valkey_for_what_only_it_has() {
    compare(Oracle::Valkey, 1, 2);
    compare(Oracle::Valkey, 4, 3);
}

#[test]
fn data_that_differs_is_noticed() {
    let servers = [Launch::hawker(1), Launch::redis()].map(|launch| launch.flags(FLAGS).start());
    let mut pair = Pair::connect(&servers, Oracle::OldRedis);
    pair.prepare("RPUSH jobs a b");
    assert_eq!(pair.clients[0].run("LSET jobs 1 c"), "+OK");
    let mismatch = pair.compare_all_data().err().expect("the lists differ");
    assert_eq!(format!("{:?}", mismatch.request), "LRANGE jobs 0 -1");
}
