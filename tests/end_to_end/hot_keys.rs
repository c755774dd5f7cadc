//! HOTKEYS and INFO's `keysizes`, held to Redis.

use hawker_tests::{Client, Frame, Peer, Server, render, wait_until};

use crate::at_each_shard_count;

/// The reply to HOTKEYS GET without the figures of time.
fn session(client: &mut Client) -> String {
    let Frame::Array(mut sessions) = client.call(&["HOTKEYS", "GET"]) else { return "none".into() };
    let Some(Frame::Array(fields)) = sessions.pop() else { panic!("a session is a map") };
    let field = |pair: &[Frame]| match render(&pair[0]) {
        name if name.ends_with("-us\"") || name.ends_with("-ms\"") => name,
        name => format!("{name} {}", render(&pair[1])),
    };
    fields.chunks(2).map(field).collect::<Vec<_>>().join("\n")
}

fn beside_redis(test: impl Fn(&mut Client, &mut Client)) {
    let Some(redis) = Peer::Redis.launch() else { return };
    at_each_shard_count(&[], |server| test(&mut server.client(), &mut redis.start().client()));
}

#[test]
fn hotkeys_answers_as_redis_does() {
    let options = "|METRICS|METRICS 0 CPU|METRICS x CPU|METRICS 3 CPU NET CPU|METRICS 2 CPU|METRICS 2 CPU CPU|METRICS 2 NET NET\
        |METRICS 1 FOO|FOO 1 CPU|METRICS 1 CPU COUNT 0|METRICS 1 CPU COUNT 65|METRICS 1 CPU COUNT|METRICS 1 CPU DURATION 0\
        |METRICS 1 CPU DURATION 1000001|METRICS 1 CPU SAMPLE 0|METRICS 1 CPU SAMPLE x|METRICS 1 CPU SLOTS 1 1\
        |METRICS 1 CPU SLOTS|METRICS 1 CPU FOO|METRICS 1 CPU FOO 1|METRICS 2 CPU FOO SAMPLE 3|METRICS 0";
    let refused = options.split('|').map(|options| format!("HOTKEYS START {options}").trim().to_owned());
    let script = "HOTKEYS RESET|HOTKEYS STOP|HOTKEYS STOP|HOTKEYS RESET|HOTKEYS GET|HOTKEYS GET x|HOTKEYS\
        |HOTKEYS START METRICS 2 NET CPU COUNT 3";
    let commands: Vec<_> = refused.chain(script.split('|').map(String::from)).collect();
    beside_redis(|hawker, redis| {
        for command in &commands {
            assert_eq!(hawker.run(command), redis.run(command), "{command}");
        }
        let [own, expected] = [hawker, redis].map(|client| {
            for command in
                ["SET a 12345", "GET a", "GET a", "MSET {b}1 1 {b}2 22", "GET {b}2", "RPUSH list 1 2 3 4 5 6 7 8 9"]
            {
                client.run(command);
            }
            client.run("PING");
            client.run("HOTKEYS STOP");
            client.run("GET a");
            session(client)
        });
        assert_eq!(own, expected);
    });
}

#[test]
fn a_hot_key_stands_out_among_many_and_a_session_ends_by_itself() {
    let server = Server::start(3);
    let client = &mut server.client();
    client.run("HOTKEYS START METRICS 1 NET COUNT 1");
    for start in (0..20_000).step_by(1000) {
        let key = |n| if n % 100 == 0 { "GET hot".into() } else { format!("GET cold:{n}") };
        client.pipeline(&(start..start + 1000).map(key).collect::<Vec<_>>());
    }
    assert!(session(client).ends_with(r#""by-net-bytes" ["hot" 5400]"#), "{}", session(client));
    client.pipeline(&["HOTKEYS STOP", "HOTKEYS START METRICS 1 NET DURATION 1"]);
    wait_until("the session is over", || client.info("hotkeys-tracking-active") == "0");
    client.run("GET late");
    assert!(session(client).ends_with(r#""by-net-bytes" []"#));
}

#[test]
fn keysizes_are_those_of_redis_after_any_writes() {
    beside_redis(|hawker, redis| {
        let rng = &mut fastrand::Rng::with_seed(1);
        for round in 0..20 {
            let command = |_| {
                let (a, b, n) = (rng.u8(..12), rng.u8(..12), rng.u32(..6));
                let items: String = (0..1 << n).map(|_| format!(" {0} {0}", rng.u8(..40))).collect();
                match rng.u8(..18) {
                    0 => format!("SET k{a} {}", "x".repeat(n as usize + 1)),
                    1 => format!("SETRANGE k{a} {} x", 1 << (4 * n)),
                    2 => format!("APPEND k{a} xyz"),
                    3 | 4 => format!("{} k{a}{items}", ["RPUSH", "SADD", "ZADD", "HSET"][usize::from(b) % 4]),
                    5 => format!("{} k{a}{items}", ["SREM", "ZREM", "HDEL"][usize::from(b) % 3]),
                    6 => format!("LPOP k{a} {n}"),
                    7 => format!("LMOVE k{a} k{b} LEFT RIGHT"),
                    8 => format!("RENAME k{a} k{b}"),
                    9 => format!("COPY k{a} k{b} REPLACE"),
                    10 => format!("SUNIONSTORE k{a} k{b}"),
                    11 => format!("MOVE k{a} {}", b % 2),
                    12 => format!("SELECT {}", b % 2),
                    13 => format!("XADD k{a} * a 1"),
                    14 if b == 0 => "FLUSHDB".into(),
                    14 => "SWAPDB 0 1".into(),
                    _ => format!("DEL k{a}"),
                }
            };
            let commands: Vec<_> = (0..60).map(command).collect();
            let [own, expected] = [&mut *hawker, &mut *redis].map(|client| {
                client.pipeline(&commands);
                client.run("INFO keysizes")
            });
            assert!(own == expected && (round < 19 || own.contains("_distrib_")), "{own}\nis not\n{expected}");
        }
    });
}
