//! `maxmemory`, its policies, and `maxmemory-clients`.

use hawker_tests::{Client, Frame, Launch, Server, render, wait_until};

use crate::at_each_shard_count;
use crate::tools::{can_unshare, expect};

const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";
const VALUE_BYTES: usize = 1000;

/// Sets `prefix0` and so on, and gives how many were accepted.
fn fill(client: &mut Client, prefix: &str, count: usize, options: impl Fn(usize) -> String) -> usize {
    let value = "v".repeat(VALUE_BYTES);
    let commands: Vec<_> = (0..count).map(|n| format!("SET {prefix}{n} {value}{}", options(n))).collect();
    let replies = commands.chunks(10).flat_map(|chunk| client.pipeline(chunk));
    replies
        .map(|reply| render(&reply))
        .inspect(|reply| assert!(reply == "+OK" || reply == OOM))
        .filter(|reply| reply != OOM)
        .count()
}

fn lasting(_: usize) -> String {
    String::new()
}

fn survivors(client: &mut Client, prefix: &str, numbers: std::ops::Range<usize>) -> usize {
    let keys: String = numbers.map(|n| format!(" {prefix}{n}")).collect();
    client.run(&format!("EXISTS{keys}")).parse().unwrap()
}

/// Lowers the limit to what is used now, less the room of so many values.
fn squeeze(client: &mut Client, values: usize) {
    let limit = client.info_number("used_memory") - (values * VALUE_BYTES) as u64;
    assert_eq!(client.run(&format!("CONFIG SET maxmemory {limit}")), "+OK");
}

#[test]
fn a_full_server_refuses_what_needs_memory_and_still_pops() {
    at_each_shard_count(&[], |server| {
        let (mut client, mut other) = (server.client(), server.client());
        assert_eq!(client.run("RPUSH queue a b c"), "3");
        assert_eq!(other.pipeline(&["MULTI", "LPOP queue", "SET a 1"]).len(), 3);
        assert_eq!(client.run("CONFIG SET maxmemory 1"), "+OK");
        assert_eq!(other.run("EXEC"), format!("-EXECABORT Transaction discarded because of: {}", &OOM[1..]));
        for command in ["SET a 1", "MSET a 1 b 2 c 3", "RPUSH queue d", "LMOVE queue other LEFT LEFT"] {
            assert_eq!(client.run(command), OOM);
        }
        assert_eq!([client.run("LPOP queue"), client.run("BRPOP none queue 0")], [r#""a""#, r#"["queue" "c"]"#]);
        assert_eq!([client.run("MULTI"), client.run("GET a"), client.run("DISCARD")], ["+OK", OOM, "+OK"]);
        assert_eq!([client.run("DBSIZE"), client.info("errorstat_OOM")], ["1", "count=5"]);
        assert_eq!([client.run("CONFIG SET maxmemory 0"), other.run("SET a 1")], ["+OK", "+OK"]);
    });
}

#[test]
fn one_shard_may_use_the_whole_limit_and_a_pipelined_removal_makes_room() {
    at_each_shard_count(&["--maxmemory", "1mb"], |server| {
        let mut client = server.client();
        assert!((850..1050).contains(&fill(&mut client, "{hot}", 1200, lasting)));
        assert_eq!(client.pipeline(&["FLUSHALL", "SET a 1"]), [Frame::Status("OK".into()), Frame::Status("OK".into())]);
    });
}

#[test]
fn every_policy_holds_the_limit_and_the_volatile_ones_spare_lasting_keys() {
    let orders = ["allkeys-lru", "allkeys-lfu", "allkeys-random", "volatile-lru", "volatile-lfu", "volatile-random"];
    at_each_shard_count(&["--maxmemory", "500kb"], |server| {
        let mut client = server.client();
        for policy in orders.into_iter().chain(["volatile-ttl"]) {
            client.pipeline(&["FLUSHALL", "CONFIG RESETSTAT", &format!("CONFIG SET maxmemory-policy {policy}")]);
            assert_eq!(fill(&mut client, "lasting", 100, lasting), 100);
            assert_eq!(fill(&mut client, "volatile", 1000, |_| " EX 1000".into()), 1000, "{policy}");
            // A client's buffer that has just been measured counts before anything is evicted for it.
            assert!((400_000..545_000).contains(&client.info_number("used_memory")), "{policy}");
            assert_eq!(survivors(&mut client, "lasting", 0..100) == 100, policy.starts_with("volatile"), "{policy}");
            wait_until("the keys add up", || {
                client.run("DBSIZE").parse::<u64>().unwrap() + client.info_number("evicted_keys") == 1100
            });
        }
        assert!(fill(&mut client, "more", 1000, lasting) < 500, "with no volatile key left, writes are refused");
    });
}

/// The valuable keys share a shard, so a policy that looked at each shard alone would take some of them.
fn assert_cold_keys_go_first(server: &Server, policy: &str, make_hot: impl Fn(&mut Client)) {
    let mut client = server.client();
    client.pipeline(&["FLUSHALL", &format!("CONFIG SET maxmemory 0 maxmemory-policy {policy}")]);
    fill(&mut client, "{hot}", 300, |_| " EX 9000".into());
    fill(&mut client, "cold", 300, |n| format!(" EX {}", 1000 + n));
    make_hot(&mut client);
    squeeze(&mut client, 100);
    assert!(survivors(&mut client, "cold", 0..300) < 230, "{policy}");
    assert_eq!(survivors(&mut client, "{hot}", 0..300), 300, "{policy}");
}

#[test]
fn keys_are_compared_across_shards() {
    let read_hot =
        |client: &mut Client| _ = client.pipeline(&(0..300).map(|n| format!("STRLEN {{hot}}{n}")).collect::<Vec<_>>());
    at_each_shard_count(&[], |server| {
        assert_cold_keys_go_first(server, "volatile-ttl", |_| {});
        assert_cold_keys_go_first(server, "allkeys-lfu", |client| (0..50).for_each(|_| read_hot(client)));
        assert_cold_keys_go_first(server, "allkeys-lru", |client| {
            wait_until("the cold keys have aged", || client.run("OBJECT IDLETIME cold299") != "0");
            read_hot(client);
        });
    });
}

#[test]
fn object_reads_the_clock_that_the_policy_keeps() {
    let server = Server::start(1);
    let mut client = server.client();
    client.pipeline(&["CONFIG SET maxmemory-policy allkeys-lfu lfu-log-factor 0 lfu-decay-time 0", "SET a 1"]);
    assert_eq!(client.run("OBJECT FREQ a"), "5");
    client.pipeline(&["GET a", "SET a 2", "TYPE a", "CLIENT NO-TOUCH ON", "GET a"]);
    assert_eq!([client.run("OBJECT FREQ a"), client.run("OBJECT FREQ none")], ["7", "nil"]);
    assert!(client.run("OBJECT IDLETIME a").starts_with("-ERR An LFU maxmemory policy is selected"));
}

#[test]
fn an_eviction_reaches_subscribers_watchers_and_caches() {
    at_each_shard_count(&["--maxmemory-policy", "allkeys-random", "--notify-keyspace-events", "Ee"], |server| {
        let [mut client, mut subscriber, mut watcher, mut cache] = [(); 4].map(|()| server.client());
        client.run("SET a 1");
        subscriber.run("SUBSCRIBE __keyevent@0__:evicted");
        watcher.run("WATCH a");
        cache.pipeline(&["HELLO 3", "CLIENT TRACKING ON", "GET a"]);
        assert_eq!([client.run("CONFIG SET maxmemory 1"), client.run("GET a")], ["+OK", "nil"]);
        assert_eq!([client.run("SET b 1"), client.run("CONFIG SET maxmemory 0")], [OOM, "+OK"]);
        assert_eq!(render(&subscriber.read()), r#"["message" "__keyevent@0__:evicted" "a"]"#);
        assert_eq!(render(&cache.read()), r#"["invalidate" ["a"]]"#);
        assert_eq!([watcher.run("MULTI"), watcher.run("EXEC")], ["+OK", "nil-array"]);
    });
}

#[test]
fn the_largest_client_is_dropped_when_all_together_take_too_much() {
    at_each_shard_count(&["--maxmemory-clients", "5mb"], |server| {
        let [mut small, mut kept, mut large] = [(); 3].map(|()| server.client());
        let begin = |client: &mut Client, bytes| {
            client.send_bytes(format!("*2\r\n$4\r\nECHO\r\n${bytes}\r\n{}", "x".repeat(bytes)).as_bytes());
        };
        assert_eq!(kept.run("CLIENT NO-EVICT ON"), "+OK");
        begin(&mut kept, 1 << 20);
        assert_eq!(small.info_number("evicted_clients"), 0);
        // The server may close the connection before it has taken all this.
        _ = std::io::Write::write_all(
            &mut large.socket,
            format!("*2\r\n$4\r\nECHO\r\n$9000000\r\n{}", "x".repeat(6 << 20)).as_bytes(),
        );
        assert!(large.read_until_closed().is_empty());
        kept.send_bytes(b"\r\n");
        assert!(matches!(kept.read(), Frame::Bulk(echo) if echo.len() == 1 << 20));
        assert_eq!(small.info_number("evicted_clients"), 1);
    });
}

#[test]
fn a_script_on_a_full_server_is_refused_unless_it_has_written_or_allows_that() {
    at_each_shard_count(&[], |server| {
        let transcript = r##"
            CONFIG SET maxmemory 1 => +OK
            EVAL "return redis.call('set', KEYS[1], 1)" 1 a => -OOM command not allowed when used memory > 'maxmemory'. script...
            EVAL "return redis.call('get', KEYS[1])" 1 a => nil
            EVAL "redis.call('del', 'b') return redis.call('set', KEYS[1], 1)" 1 a => +OK
            EVAL "#!lua\n return 1" 0 => -OOM...
            EVAL "#!lua flags=no-writes\n return 1" 0 => 1
            EVAL "#!lua flags=allow-oom\n return redis.call('incr', KEYS[1])" 1 a => 2
        "##;
        expect(&mut server.client(), transcript);
    });
}

#[test]
fn the_memory_limit_of_a_cgroup_stands_in_for_maxmemory() {
    if !can_unshare() {
        return;
    }
    // Only the server sees these files, which are those of both versions of cgroups.
    let limit = r#"mount -t tmpfs none /sys/fs/cgroup && (cd /sys/fs/cgroup && mkdir memory &&
        echo 800000 | tee memory.max > memory/memory.limit_in_bytes) && exec "$@""#;
    let server = Launch::hawker(2).under(["unshare", "-rmC", "sh", "-c", limit, "sh"]).start();
    let mut client = server.client();
    assert_eq!(client.info_number("maxmemory"), 600_000);
    assert!((450..620).contains(&fill(&mut client, "key", 700, lasting)));
    expect(&mut client, "CONFIG SET maxmemory 2mb => +OK \n SET a 1 => +OK");
    assert!(server.log().contains("maxmemory is taken to be 600000"));
}

#[test]
fn an_evicted_key_stays_gone_when_the_log_is_replayed_on_a_full_server() {
    let flags = ["--appendonly", "yes", "--enable-debug-command", "yes", "--maxmemory-policy", "allkeys-random"];
    at_each_shard_count(&flags, |server| {
        let mut client = server.client();
        fill(&mut client, "key", 300, lasting);
        squeeze(&mut client, 100);
        expect(&mut client, "SET last 1 => +OK \n CONFIG SET maxmemory-policy noeviction maxmemory 1 => +OK");
        let digest = client.run("DEBUG DIGEST");
        assert!(client.info_number("evicted_keys") > 50);
        expect(&mut client, &format!("DEBUG LOADAOF => +OK \n DEBUG DIGEST => {digest} \n SET a 1 => -OOM..."));
    });
}

#[test]
fn an_idle_server_gives_back_the_memory_of_deleted_keys() {
    const KEYS: usize = 30_000;
    at_each_shard_count(&[], |server| {
        let (mut client, process) = (server.client(), server.process());
        let limit_bytes = process.resident_bytes() + (KEYS * VALUE_BYTES / 2) as u64;
        for flushes in [false, true] {
            assert_eq!(fill(&mut client, "key", KEYS, lasting), KEYS);
            assert!(process.resident_bytes() > limit_bytes);
            // The shards free these themselves, and leave holes in every page for the thread that frees the rest.
            let deleted: Vec<_> = (0..KEYS).filter(|n| !flushes || n % 2 == 0).map(|n| format!("DEL key{n}")).collect();
            deleted.chunks(1000).for_each(|commands| _ = client.pipeline(commands));
            if flushes {
                expect(&mut client, "FLUSHALL => +OK");
            }
            wait_until("the memory has gone back", || process.resident_bytes() < limit_bytes);
        }
    });
}

#[test]
fn fields_that_expire_together_go_at_once_and_are_freed_unasked() {
    const FIELDS: usize = 20_000;
    at_each_shard_count(&["--enable-debug-command", "yes"], |server| {
        let (mut client, mut watcher) = (server.client(), server.client());
        let names: String = (0..FIELDS).map(|n| format!(" f{n}")).collect();
        let pairs: String = (0..FIELDS).map(|n| format!(" f{n} v")).collect();
        expect(&mut client, "DEBUG SET-ACTIVE-EXPIRE 0 => +OK");
        client.pipeline(&[format!("HSET hash lasting v{pairs}"), format!("HPEXPIRE hash 50 FIELDS {FIELDS}{names}")]);
        wait_until("the fields expire", || client.run("HLEN hash") == "1");
        let full_bytes = client.info_number("used_memory_dataset");
        assert!(full_bytes > 50 * FIELDS as u64, "one lookup frees only a few");
        assert_eq!(client.info_number("expired_subkeys"), FIELDS as u64);
        expect(&mut client, "HGET hash f9999 => nil");
        expect(&mut client, "HTTL hash FIELDS 2 f9999 lasting => [-2 -1]");
        expect(&mut client, r#"HGETALL hash => ["lasting" "v"]"#);
        expect(&mut client, "HINCRBY hash f9998 1 => 1");

        // Freeing them is no change to the hash.
        expect(&mut watcher, "WATCH hash => +OK");
        expect(&mut client, "DEBUG SET-ACTIVE-EXPIRE 1 => +OK");
        wait_until("the sweep frees them", || client.info_number("used_memory_dataset") < full_bytes / 10);
        assert_eq!(render(&watcher.pipeline(&["MULTI", "HLEN hash", "EXEC"])[2]), "[2]");
    });
}
