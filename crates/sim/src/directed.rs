//! Schedules that random workloads reach too rarely, set up by hand.

mod slots;

use fastrand::Rng;
use hawker_config::Config;
use hawker_engine::{Bounds, ConnectionId, Peer};
use hawker_keyspace::Placement;
use hawker_resp::encode_request;

use crate::cluster::Cluster;
use crate::trace::Trace;

const START_NS: u64 = 1_000_000_000;

#[derive(Clone, Copy, PartialEq)]
struct Client(usize, ConnectionId);

struct Stage {
    cluster: Cluster,
    rng: Rng,
    now_ns: u64,
    received: Vec<(Client, String)>,
}

impl Stage {
    fn new(shards: usize, seed: u64) -> Stage {
        Stage::with_config(Config { multi_exec_squash: false, ..Stage::config(shards) }, seed)
    }

    fn config(shards: usize) -> Config {
        Config { threads: shards, move_keys: false, move_connections: false, ..Config::default() }
    }

    fn with_config(config: Config, seed: u64) -> Stage {
        let cluster = Cluster::new(config, seed, START_NS, None);
        Stage { cluster, rng: Rng::with_seed(seed), now_ns: START_NS, received: Vec::new() }
    }

    fn key_on(&self, shard: usize, prefix: &str) -> String {
        let placement = Placement::new(&Config { threads: self.cluster.cores.len(), ..Config::default() });
        (0..).map(|n| format!("{prefix}{n}")).find(|key| placement.shard_of(key.as_bytes()).index() == shard).unwrap()
    }

    /// Sends commands, separated by commas, on a new connection. The core first gets all that was sent to it before.
    fn send(&mut self, core: usize, commands: &str) -> Client {
        let client = Client(core, self.cluster.cores[core].engine.handle_connect(Peer::default()));
        self.send_more(client, commands);
        client
    }

    fn send_more(&mut self, Client(core, connection): Client, commands: &str) {
        while self.cluster.cores[core].has_mail() {
            self.cluster.deliver(core, None, &mut self.rng, self.now_ns, &mut Trace::off());
        }
        let mut bytes = Vec::new();
        commands.split(", ").for_each(|command| encode_request(&mut bytes, command.split(' ').collect::<Vec<_>>()));
        self.cluster.cores[core].engine.handle_input(connection, &bytes);
    }

    /// Gives all the replies, once everything has come to rest.
    fn exchange(&mut self, client: Client, commands: &str) -> String {
        self.send_more(client, commands);
        self.settle();
        self.received.extract_if(.., |(to, _)| *to == client).map(|(_, text)| text).collect()
    }

    /// A core hears the time, takes one piece of mail, and sends all that it has.
    fn step(&mut self, core: usize) {
        self.now_ns += 1000;
        self.cluster.cores[core].tell_time(self.now_ns);
        self.cluster.deliver(core, None, &mut self.rng, self.now_ns, &mut Trace::off());
        self.cluster.publish(core, self.now_ns, &mut Trace::off());
        self.cluster.send(core, usize::MAX);
        let engine = &mut self.cluster.cores[core].engine;
        while let Some(output) = engine.poll_output() {
            self.received
                .push((Client(core, output.connection), String::from_utf8_lossy(&output.bytes.to_vec()).into()));
            engine.handle_written(output.connection, output.bytes);
        }
    }

    /// Steps any of the cores that have something to do, and tells whether there was one.
    fn step_any(&mut self, cores: std::ops::Range<usize>) -> bool {
        let is_busy = |&core: &usize| self.cluster.cores[core].has_mail() || self.cluster.cores[core].engine.has_work();
        let busy: Vec<_> = cores.filter(is_busy).collect();
        self.rng.choice(busy).map(|core| self.step(core)).is_some()
    }

    fn settle(&mut self) {
        while self.step_any(0..self.cluster.cores.len()) {}
    }

    /// Runs no further than it takes for the client to hear something.
    fn reply_to(&mut self, client: Client) -> String {
        loop {
            if let Some(at) = self.received.iter().position(|(to, _)| *to == client) {
                return self.received.remove(at).1;
            }
            assert!(self.step_any(0..self.cluster.cores.len()), "no reply comes");
        }
    }
}

#[test]
fn the_sweep_spares_a_key_that_an_earlier_ticket_waits_for() {
    let mut stage = Stage::new(2, 0);
    let [lent, near, source, far] =
        [(0, "lent"), (0, "near"), (1, "source"), (1, "far")].map(|(shard, name)| stage.key_on(shard, name));
    stage.send(0, &format!("RPUSH {source} job, SET {near} v PXAT 1050, SET {far} v PXAT 1050"));
    stage.settle();

    // Core 1 stands still with the loan, so the EXISTS waits on core 0 until long after the deadline.
    stage.send(0, &format!("LMOVE {source} {lent} LEFT LEFT"));
    while stage.step_any(0..1) {}
    let reader = stage.send(0, &format!("EXISTS {lent} {near} {far}"));
    while stage.step_any(0..1) {}
    stage.now_ns += 500_000_000;
    stage.step(0);
    assert!(stage.step_any(0..1), "a sweep has begun");
    while stage.step_any(0..1) {}

    // The two keys with one deadline are both alive at its ticket.
    assert_eq!(stage.reply_to(reader), ":3\r\n");
    stage.now_ns += 500_000_000;
    (0..2).for_each(|core| stage.step(core));
    stage.settle();
    let counter = stage.send(0, "DBSIZE");
    assert_eq!(stage.reply_to(counter), ":1\r\n");
}

#[test]
fn eviction_spares_a_key_that_an_earlier_ticket_waits_for() {
    let mut stage = Stage::new(2, 0);
    let [lent, near, large, source] =
        [(0, "lent"), (0, "near"), (0, "large"), (1, "source")].map(|(shard, name)| stage.key_on(shard, name));
    let writer = stage.send(0, "CONFIG SET maxmemory 1mb maxmemory-policy volatile-ttl");
    stage.exchange(writer, &format!("RPUSH {source} job, SET {near} v EX 100"));

    // Core 1 stands still with the loan, so the EXISTS waits while a later write fills the memory.
    stage.send(0, &format!("LMOVE {source} {lent} LEFT LEFT"));
    let reader = stage.send(0, &format!("EXISTS {lent} {near}"));
    while stage.step_any(0..1) {}
    stage.send_more(writer, &format!("SETRANGE {large} 2000000 x, SETRANGE {large} 0 x"));
    while stage.step_any(0..1) {}
    assert_eq!(stage.reply_to(reader), ":2\r\n");
    assert!(stage.reply_to(writer).starts_with(":2000001\r\n-OOM"), "the shard has looked for a key to evict");
}

#[test]
fn a_key_that_moves_takes_its_watchers_along() {
    for seed in 0..20 {
        let mut stage = Stage::with_config(Config { move_keys: true, ..Stage::config(2) }, seed);
        let bounds = Bounds { placement_uses: 1, placement_period_ns: 2000, ..Bounds::default() };
        stage.cluster.cores.iter_mut().for_each(|core| core.engine.set_bounds(bounds));
        let keys = [0, 1].map(|shard| stage.key_on(shard, "list"));
        let watchers = keys.each_ref().map(|key| stage.send(seed as usize % 2, &format!("WATCH {key}")));
        let mover = stage.send(0, "PING");
        // A move from an empty list writes nothing.
        let empty_move = format!("LMOVE {} {} LEFT LEFT, INFO stats", keys[0], keys[1]);
        assert!((0..100).any(|_| !stage.exchange(mover, &empty_move).contains("\nkey_moves:0\r")), "no key moves");
        stage.exchange(mover, &format!("RPUSH {} job, RPUSH {} job", keys[0], keys[1]));
        for watcher in watchers {
            assert_eq!(stage.exchange(watcher, "MULTI, EXEC"), "+OK\r\n+OK\r\n*-1\r\n", "seed {seed}");
        }
    }
}

#[test]
fn a_pusher_is_answered_after_the_whole_chain_of_moves() {
    const SHARDS: usize = 6;
    for seed in 0..60 {
        let mut stage = Stage::new(SHARDS, seed);
        let keys: Vec<_> = (0..SHARDS).map(|shard| stage.key_on(shard, "list")).collect();
        for pair in keys.windows(2) {
            let core = stage.rng.usize(..SHARDS);
            stage.send(core, &format!("BLMOVE {} {} LEFT LEFT 0", pair[0], pair[1]));
        }
        stage.settle();

        let core = stage.rng.usize(..SHARDS);
        let pusher = stage.send(core, &format!("RPUSH {} job", keys[0]));
        if seed % 2 == 1 {
            // This has the first target at hand, and so makes the first move in place of the deferred one.
            stage.send(core, &format!("MULTI, RPUSH {} other, LLEN {}, EXEC", keys[0], keys[1]));
        }
        assert_eq!(stage.reply_to(pusher), ":1\r\n");
        let reader = stage.send(core, &format!("LINDEX {} 0", keys[SHARDS - 1]));
        assert_eq!(stage.reply_to(reader), "$3\r\njob\r\n", "seed {seed}");
    }
}

#[test]
fn requests_that_were_read_together_are_answered_in_one_write() {
    let mut stage = Stage::new(2, 0);
    let [near, far] = [0, 1].map(|shard| stage.key_on(shard, "key"));
    let client = stage.send(0, &format!("INCR {near}, PING, INCR {far}, BLPOP none 0"));
    assert_eq!(stage.reply_to(client), ":1\r\n+PONG\r\n:1\r\n");
}

#[test]
fn replies_do_not_wait_for_a_client_that_keeps_sending() {
    let mut stage = Stage::new(2, 0);
    let client = stage.send(0, &format!("SELECT 0, MULTI, INCR {}, EXEC", stage.key_on(1, "key")));
    while stage.step_any(0..1) {}
    assert!(stage.received.is_empty());
    stage.cluster.cores[0].engine.handle_input(client.1, b"PING\r\n");
    while stage.step_any(0..1) {}
    assert_eq!(stage.received.len(), 1);
}

#[test]
fn a_move_runs_at_a_shard_that_owns_neither_of_its_keys() {
    for seed in 0..60 {
        let mut stage = Stage::new(3, seed);
        let [first, second, third] = [0, 1, 2].map(|shard| stage.key_on(shard, "list"));
        let core = stage.rng.usize(..3);
        // The second move follows the first to shard 0, which owns neither of its keys.
        let moves = format!("LMOVE {first} {second} LEFT LEFT, LMOVE {second} {third} LEFT LEFT");
        let client = stage.send(core, &format!("RPUSH {first} job, {moves}, DBSIZE, SORT {third} BY none*"));
        stage.settle();
        let job = "$3\r\njob\r\n";
        let replies: String =
            stage.received.iter().filter(|(to, _)| *to == client).map(|(_, text)| &text[..]).collect();
        assert_eq!(replies, format!(":1\r\n{job}{job}:1\r\n*1\r\n{job}"), "seed {seed}");
    }
}

#[test]
fn a_string_of_a_gigabyte_is_refused_whatever_the_limits_allow() {
    const LEN: usize = 1 << 30;
    for shards in [1, 2] {
        let mut stage = Stage::new(shards, 0);
        let [near, far] = [(0, "near"), (shards - 1, "far")].map(|(shard, name)| stage.key_on(shard, name));
        let client = stage.send(0, "CONFIG SET proto-max-bulk-len 2gb client-query-buffer-limit 2gb");
        assert_eq!(stage.reply_to(client), "+OK\r\n");
        let bulks = ["MSET", &near, "1", &far].map(|word| format!("${}\r\n{word}\r\n", word.len()));
        let head = format!("*5\r\n{}${LEN}\r\n", bulks.concat());
        // Zeros take no memory until they are copied.
        let mut bytes = vec![0; head.len() + LEN + 2];
        bytes[..head.len()].copy_from_slice(head.as_bytes());
        bytes[head.len() + LEN..].copy_from_slice(b"\r\n");
        stage.cluster.cores[0].engine.handle_input(client.1, &bytes);
        assert!(stage.reply_to(client).starts_with("-ERR string exceeds maximum allowed size"));
        let counter = stage.send(0, "DBSIZE");
        assert_eq!(stage.reply_to(counter), ":0\r\n");
    }
}
