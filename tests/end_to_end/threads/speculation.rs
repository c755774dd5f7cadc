//! A script with undeclared keys runs on one shard. If it needs another, it is undone and nobody can tell.

use fastrand::Rng;
use hawker_tests::{Client, Launch, render};

use super::{SHARDS, start};
use crate::key_per_shard;
use crate::tools::expect;

const ADD_JOB: &str =
    "local job = ARGV[1] .. redis.call('INCR', KEYS[1]) redis.call('HSET', job, 'data', 1) return job";

fn counts(client: &mut Client) -> [u64; 3] {
    ["scripts_on_one_shard", "scripts_strayed", "scripts_on_all_shards"].map(|field| client.info_number(field))
}

#[test]
fn queues_with_a_tag_or_a_known_prefix_never_gather_the_shards() {
    let server = start(&["--shard-by-prefix", "bull jobs"]);
    let mut client = server.client();
    for prefix in (0..10).flat_map(|n| [format!("bull:mail{n}:"), format!("jobs:{n}:"), format!("other:{{{n}}}:")]) {
        let reply = client.call(&["EVAL", ADD_JOB, "1", &format!("{prefix}id"), &prefix]);
        assert_eq!(render(&reply), format!(r#""{prefix}1""#));
    }
    assert_eq!((counts(&mut client), client.info_number("shard_loans")), ([30, 0, 0], 0));
}

#[test]
fn a_script_that_strays_runs_once_and_before_all_that_was_sent_behind_it() {
    let (server, keys) = (start(&["--notify-keyspace-events", "KA"]), key_per_shard(SHARDS));
    let [mut client, mut subscriber, mut waiter] = [(); 3].map(|()| server.client());
    subscriber.run(&format!("SUBSCRIBE __keyspace@0__:{}", keys[0]));
    waiter.send(&[["BLPOP", &keys[0], "0"]]);
    client.wait_for_info("blocked_clients", 1);
    let push = "redis.call('RPUSH', KEYS[1], ARGV[1]) return redis.call('RPUSH', ARGV[2], ARGV[1])";
    let (here, there) = (format!("{{{}}}log", keys[0]), &keys[1]);
    let eval = |value, other| vec!["EVAL", push, "1", &keys[0], value, other];
    client.send(&[
        eval("a", there),
        eval("b", &here),
        vec!["NOSUCH"],
        eval("c", there),
        vec!["LRANGE", there, "0", "-1"],
    ]);
    client.socket.shutdown(std::net::Shutdown::Write).unwrap();
    let replies = client.read_until_closed();
    assert_eq!([&replies[..2], &replies[3..]].concat(), ["1", "1", "2", r#"["a" "c"]"#]);
    assert_eq!(render(&waiter.read()), format!(r#"["{}" "a"]"#, keys[0]));
    expect(&mut waiter, &format!(r#"LRANGE {0} 0 -1 => ["b" "c"]"#, keys[0]));
    waiter.run(&format!("DEL {}", keys[0]));
    let events = [(); 6].map(|()| render(&subscriber.read()).split('"').nth(5).unwrap().to_owned());
    assert_eq!(events, ["rpush", "lpop", "del", "rpush", "rpush", "del"]);
    assert!(counts(&mut waiter)[1] >= 1);
    assert!(["rpush:calls=6,", "eval:calls=3,"].iter().all(|calls| waiter.run("INFO commandstats").contains(calls)));
}

/// A call on `{t}` keys, which are large enough that only their changed elements are kept.
fn random_call(rng: &mut Rng) -> String {
    let calls = [
        "HSET h fN 7 fN N",
        "HDEL h fN fN",
        "HINCRBY h fN 1",
        "HSETNX h fN 1",
        "SADD s mN mN",
        "SREM s mN",
        "SMOVE s small mN",
        "ZADD z N mN",
        "ZREM z mN mN",
        "ZINCRBY z 2 mN",
        "ZPOPMIN z",
        "ZPOPMAX z 3",
        "ZREMRANGEBYRANK z -3 -2",
        "ZREMRANGEBYRANK z 0 1",
        "ZREMRANGEBYSCORE z (N (N",
        "ZREMRANGEBYSCORE z -inf 5",
        "LPUSH l N N",
        "RPUSHX l N",
        "LPOP l",
        "RPOP l 2",
        "RPOPLPUSH l short",
        "LMOVE short l LEFT RIGHT",
        "LMOVE l l RIGHT LEFT",
        "LREM l 1 N",
        "LTRIM l 1 -2",
        "LPOP one",
        "PEXPIREAT z 9000000000N",
        "PERSIST z",
        "XADD x MAXLEN 500 5-* a N",
        "XDEL x 5-N",
        "XREADGROUP GROUP g c COUNT 2 STREAMS x >",
        "APPEND text N",
        "SETRANGE text N y",
        "DEL short",
        "SET new N",
        "COPY h copy REPLACE",
        "GET due",
        "PUBLISH news N",
    ];
    let call = calls[rng.usize(..calls.len())];
    let word = |word: &str| match word {
        "h" | "s" | "z" | "l" | "x" | "short" | "small" | "one" | "text" | "new" | "copy" | "due" => {
            format!("'{{t}}{word}'")
        }
        _ if word.starts_with(char::is_uppercase) && word != "N" => format!("'{word}'"),
        _ => format!("'{}'", word.replace('N', &rng.u32(100..700).to_string())),
    };
    format!("redis.call({})", call.split(' ').map(word).collect::<Vec<_>>().join(", "))
}

#[test]
fn scripts_that_are_undone_leave_what_one_shard_does() {
    let flags = ["--appendonly", "yes", "--enable-debug-command", "yes"];
    let servers = [Launch::hawker(1).flags(flags).start(), start(&flags)];
    let mut clients = servers.each_ref().map(|server| server.client());
    let mut on_both = |words: &[&str]| {
        let [alone, sharded] = clients.each_mut().map(|client| render(&client.call(words)));
        assert!(alone == sharded && !alone.starts_with("-ERR"), "{words:?}\n{alone}\n{sharded}");
    };
    let fill = "for n = 1, 600 do redis.call('HSET', '{t}h', 'f' .. n, n) redis.call('SADD', '{t}s', 'm' .. n) \
        redis.call('ZADD', '{t}z', n, 'm' .. n) redis.call('RPUSH', '{t}l', n, n, n) redis.call('XADD', '{t}x', '5-*', 'a', n) end \
        redis.call('SETRANGE', '{t}text', 30000, 'x') redis.call('XGROUP', 'CREATE', '{t}x', 'g', 0)";
    on_both(&["EVAL", fill, "0"]);
    on_both(&["DEBUG", "SET-ACTIVE-EXPIRE", "0"]);
    let (rng, others) = (&mut Rng::with_seed(1), key_per_shard(SHARDS).join("', '"));
    for run in 0..300 {
        // These go whole: a large list by one pop, and a key whose time is up by a read.
        let (large, reset) = (
            "y".repeat(3000),
            "redis.call('DEL', '{t}one') redis.call('RPUSH', '{t}one', ARGV[1]) \
            redis.call('PEXPIREAT', '{t}one', 9000000000000) redis.call('SET', '{t}due', 1, 'PXAT', 1)",
        );
        on_both(&["EVAL", reset, "0", &large]);
        let calls: Vec<_> = (0..rng.usize(1..8)).map(|_| random_call(rng)).collect();
        let stray = if run % 4 == 0 { String::new() } else { format!("redis.call('EXISTS', '{others}')") };
        on_both(&[
            "EVAL",
            &format!("local replies = {{{}}} {stray} return replies -- {run}", calls.join(", ")),
            "1",
            "{t}",
        ]);
        on_both(&["PEXPIRETIME", "{t}one"]);
    }
    on_both(&["DEBUG", "DIGEST"]);
    let ([on_one_shard, strayed, _], digest) = (counts(&mut clients[1]), clients[0].run("DEBUG DIGEST"));
    assert!(on_one_shard > 50 && strayed >= 225, "{on_one_shard} {strayed}");
    expect(&mut clients[1], &format!("DEBUG LOADAOF => +OK \n DEBUG DIGEST => {digest}"));
}
