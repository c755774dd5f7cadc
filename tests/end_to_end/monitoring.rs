//! SLOWLOG, LATENCY, MONITOR, MEMORY, DEBUG and QUEUES, and the tools that read INFO.

use std::io::{BufRead, BufReader};

use hawker_tests::{Client, Frame, Launch, Server, render, wait_until};

use crate::at_each_shard_count;
use crate::tools::{Background, curl, expect, free_port, metric, redis_cli};

const WITH_DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];

const WITH_PASSWORDS: [&str; 6] = [
    "AUTH secret",
    "AUTH someone secret",
    "HELLO 2 AUTH someone secret",
    "ACL SETUSER someone >secret",
    "CONFIG SET requirepass secret nonsense 1",
    "MIGRATE 127.0.0.1 1 missing 0 1 AUTH2 someone secret",
];

fn items(frame: Frame) -> Vec<Frame> {
    if let Frame::Array(items) = frame { items } else { panic!("{} is no array", render(&frame)) }
}

/// Newest first, each as its id, command, address and name.
fn slow_log(client: &mut Client) -> Vec<[String; 4]> {
    let entries = items(client.call(&["SLOWLOG", "GET", "-1"])).into_iter().map(items);
    entries.map(|entry| [0, 3, 4, 5].map(|index| render(&entry[index]))).collect()
}

#[test]
fn the_slow_log_is_one_log_for_all_threads() {
    at_each_shard_count(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "4"], |server| {
        let (mut first, mut second) = (server.client(), server.client());
        first.pipeline(&["CLIENT SETNAME first", "GET dropped"]);
        first.run("SET a 1");
        second.run("DBSIZE");
        first.run(&format!("GET {}", "k".repeat(130)));
        second.run("CONFIG SET slowlog-max-len 100");
        let log = slow_log(&mut first);
        let long = format!(r#"["GET" "{}... (2 more bytes)"]"#, "k".repeat(128));
        let address = format!("\"{}\"", first.socket.local_addr().unwrap());
        assert_eq!(log.iter().map(|entry| &entry[0]).collect::<Vec<_>>(), ["5", "4", "3", "2", "1"]);
        assert_eq!([&log[1][1], &log[2][1]], [&long, r#"["DBSIZE"]"#]);
        assert_eq!(log[3][1..], [r#"["SET" "a" "1"]"#, &address, r#""first""#]);
        expect(&mut second, "CONFIG SET slowlog-log-slower-than -1 => +OK \n SLOWLOG LEN => 6");
        expect(&mut second, "SLOWLOG RESET => +OK \n SLOWLOG GET => [] \n SLOWLOG GET -2 => -ERR count should...");
    });
}

#[test]
fn monitor_shows_every_threads_commands_with_those_of_scripts_and_transactions() {
    at_each_shard_count(&[], |server| {
        let mut cli = Background::start(&format!("redis-cli -p {} MONITOR", server.port));
        let mut lines = BufReader::new(cli.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(lines.next().unwrap(), "OK");
        let mut client = server.client();
        client.call(&[&b"MSET"[..], b"a", b"\"\r\n\xff'", b"b", b"2"]);
        client.pipeline(&["CONFIG GET port", "NONSENSE", "MULTI", "SELECT 1", "GET a", "EXEC"]);
        client.send(&[&["EVAL", "redis.call('del', 'c')", "0"][..], &["PING"]]);
        let address = client.socket.local_addr().unwrap().to_string();
        let shown: Vec<_> = lines.take(8).map(|line| line.split_once(' ').unwrap().1.replace(&address, "me")).collect();
        let expected = [
            r#"[0 me] "MSET" "a" "\"\r\n\xff'" "b" "2""#,
            r#"[0 me] "MULTI""#,
            r#"[1 me] "SELECT" "1""#,
            r#"[1 me] "GET" "a""#,
            r#"[0 me] "EXEC""#,
            r#"[1 me] "EVAL" "redis.call('del', 'c')" "0""#,
            r#"[1 lua] "del" "c""#,
            r#"[1 me] "PING""#,
        ];
        assert_eq!(shown, expected);
    });
}

#[test]
fn no_password_reaches_monitor_or_the_slow_log() {
    at_each_shard_count(&["--slowlog-log-slower-than", "0"], |server| {
        let (mut monitor, mut client) = (server.client(), server.client());
        expect(&mut monitor, "MONITOR => +OK \n GET a => -ERR Replica can't interact with the keyspace");
        client.pipeline(&WITH_PASSWORDS);
        let logged = format!("{:?}", slow_log(&mut client));
        monitor.send(&[["RESET"]]);
        let shown: String =
            std::iter::repeat_with(|| render(&monitor.read())).take_while(|line| line != "+RESET").collect();
        for (text, least) in [(logged, 8), (shown, 5)] {
            assert!(!text.contains("secret") && text.matches("(redacted)").count() >= least, "{text}");
        }
        client.run("SET a 1");
        expect(&mut monitor, r#"GET a => "1""#);
    });
}

#[test]
fn latency_tells_of_spikes_and_of_each_commands_durations() {
    at_each_shard_count(&WITH_DEBUG, |server| {
        let (mut client, mut other) = (server.client(), server.client());
        let transcript = r#"
            LATENCY DOCTOR => "Spikes are not recorded...
            LATENCY GRAPH command => -ERR No samples available for event 'command'
            CONFIG SET latency-monitor-threshold 100 => +OK
            DEBUG SLEEP 0.1 => +OK
            MSET a 1 b 2 c 3 => +OK
            MSET d 4 => +OK
        "#;
        expect(&mut client, transcript);
        let spike = items(items(other.call(&["LATENCY", "HISTORY", "command"])).remove(0));
        assert!(matches!(spike[..], [Frame::Integer(1_700_000_000..), Frame::Integer(100..)]));
        let transcript = r#"
            LATENCY LATEST => [["command" ...
            LATENCY GRAPH command => "command - high ...
            LATENCY DOCTOR => "command: spikes in ...
            LATENCY HISTOGRAM mset nonsense => ["mset" ["calls" 2 "histogram_usec" [...
            LATENCY RESET nonsense => 0
            LATENCY RESET command => 1
            LATENCY HISTORY command => []
        "#;
        expect(&mut other, transcript);
    });
}

#[test]
fn a_digest_depends_on_the_data_and_not_on_the_shards() {
    let digests = [1, 3].map(|threads| {
        let server = Launch::hawker(threads).flags(WITH_DEBUG).start();
        let mut client = server.client();
        let mut digests = vec![client.run("DEBUG DIGEST")];
        let members = if threads == 1 { "SADD s a b" } else { "SADD s b a" };
        for change in [
            "DEBUG POPULATE 100",
            members,
            "RPUSH l a b",
            "LMOVE l l LEFT RIGHT",
            "HSET h a b",
            "ZADD z 1 a",
            "ZADD z 2 a",
            "XADD x 1 a b",
            "EXPIRE s 999",
            "MOVE s 1",
        ] {
            client.run(change);
            digests.push(client.run("DEBUG DIGEST"));
        }
        assert_eq!(client.run("DEBUG DIGEST-VALUE none"), format!("[+{}]", "0".repeat(40)));
        expect(&mut client, "COPY l m => 1 \n GET key:99 => \"value:99\" \n DEBUG OBJECT l => +Value at...");
        assert_eq!(client.run("DEBUG DIGEST-VALUE l"), client.run("DEBUG DIGEST-VALUE m"));
        digests
    });
    assert_eq!(digests[0], digests[1]);
    assert_eq!(digests[0].iter().collect::<std::collections::BTreeSet<_>>().len(), 11);
}

#[test]
fn debug_protocol_gives_the_samples_that_redis_gives() {
    let servers = [Launch::hawker(1), Launch::redis()].map(|launch| launch.flags(WITH_DEBUG).start());
    let kinds = "string integer bignum null array set map verbatim true false nonsense".split(' ');
    let commands: Vec<_> = kinds.map(|kind| format!("DEBUG PROTOCOL {kind}")).collect();
    for hello in ["HELLO 2", "HELLO 3"] {
        let [ours, theirs] = servers.each_ref().map(|server| {
            let mut client = server.client();
            client.run(hello);
            client.pipeline(&commands)
        });
        assert_eq!(ours, theirs);
    }
}

#[test]
fn info_and_memory_follow_the_data() {
    at_each_shard_count(&WITH_DEBUG, |server| {
        let mut client = server.client();
        client.pipeline(&["HSET h a 1", "HEXPIRE h 999 FIELDS 1 a", "DEBUG POPULATE 999 key 1000"]);
        assert_eq!(client.info("db0"), "keys=1000,expires=0,avg_ttl=0,subexpiry=1");
        assert!(client.run("MEMORY STATS").contains(r#""keys.count" 1000"#));
        wait_until("the rate shows the commands", || client.info_number("instantaneous_ops_per_sec") > 0);
        expect(&mut client, "FLUSHALL => +OK \n MEMORY PURGE => +OK \n MEMORY DOCTOR => \"Nothing...");
        client.wait_for_info("lazyfreed_objects", 1000);
        assert!(client.info_number("used_memory") < 500_000 && client.info_number("used_memory_peak") > 1_000_000);
        expect(&mut client, "CONFIG SET maxmemory 1 => +OK \n MEMORY DOCTOR => \"Memory is above...");
        wait_until("the time over the limit counts", || client.info_number("current_eviction_exceeded_time") > 0);
        assert!(client.run("LOLWUT").contains("Redis ver. 8.8"));
    });
}

#[test]
fn queues_gives_the_most_awaited_keys_and_then_the_longest() {
    at_each_shard_count(&[], |server| {
        let [mut client, mut first, mut second] = [(); 3].map(|()| server.client());
        client.pipeline(&["RPUSH long 1 2 3", "ZADD short 1 a", "SADD other 1 2 3 4"]);
        first.send(&[["BLPOP", "idle", "less", "0"]]);
        second.send(&[["BLPOP", "idle", "0"]]);
        client.wait_for_info("blocked_clients", 2);
        let rows = items(client.call(&["QUEUES", "1"])).into_iter().map(items);
        let rows: Vec<_> = rows.map(|row| [1, 3, 9, 11].map(|index| render(&row[index])).join(" ")).collect();
        assert_eq!(rows, [r#""idle" "none" 0 2"#, r#""long" "list" 3 0"#]);
    });
}

fn server_with_data() -> Server {
    let server = Server::start(3);
    server.client().pipeline(&[
        "SET small 1",
        "RPUSH jobs a b c",
        "HSET user name Ada",
        "SET large 12345678901234567890",
    ]);
    server
}

#[test]
fn the_modes_of_redis_cli_work() {
    let server = server_with_data();
    let run = |mode| redis_cli(&format!("-p {} {mode}", server.port));
    let (big, memory, latency) = (run("--bigkeys"), run("--memkeys"), run("--latency --raw -i 0.1"));
    assert!(
        big.contains("Sampled 4 keys") && big.contains("jobs\"' has 3 items") && big.contains("has 20 bytes"),
        "{big}"
    );
    assert!(memory.contains("Biggest string found '\"large\"'"), "{memory}");
    assert!(latency.split(' ').filter(|figure| figure.parse::<f64>().is_ok()).count() == 4, "{latency}");
    let mut stat = Background::start(&format!("stdbuf -oL redis-cli -p {} --stat -i 0.1", server.port));
    let row = BufReader::new(stat.0.stdout.take().unwrap()).lines().nth(2).unwrap().unwrap();
    let figures: Vec<_> = row.split_whitespace().collect();
    assert!(figures[0] == "4" && figures[1].ends_with(['B', 'K']) && figures[3] == "0", "{row}");
}

#[test]
fn debians_prometheus_exporter_reads_the_server() {
    let (server, port) = (server_with_data(), free_port());
    let addresses = format!("-redis.addr 127.0.0.1:{} -web.listen-address 127.0.0.1:{port}", server.port);
    let _exporter =
        Background::start(&format!("prometheus-redis-exporter {addresses} -check-keys jobs -export-client-list"));
    wait_until("the exporter listens", || curl(port, "/health", &[]).0 == 200);
    let (_, text) = curl(port, "/metrics", &[]);
    for (name, value) in [
        ("redis_up", 1.0),
        (r#"redis_exporter_last_scrape_error{err=""}"#, 0.0),
        (r#"redis_db_keys{db="db0"}"#, 4.0),
        (r#"redis_key_size{db="db0",key="jobs"}"#, 3.0),
        (r#"redis_commands_total{cmd="set"}"#, 2.0),
        (r#"redis_latency_percentiles_usec_count{cmd="set"}"#, 2.0),
        ("redis_config_maxclients", 10_000.0),
        ("redis_evicted_keys_total", 0.0),
    ] {
        assert_eq!(metric(&text, name), value, "{name}");
    }
    assert!(metric(&text, "redis_memory_used_bytes") > 0.0 && text.contains("\nredis_slowlog_length "));
    assert!(text.contains("redis_connected_clients_details{"), "{text}");
}
