//! Large replies, read and unread.

use hawker_tests::{Frame, Launch, wait_until};

use super::{MB, assert_peak_within, run_with_value, words};
use crate::{at_each_shard_count, key_per_shard, on_each_driver};

/// Each asks for 100 MB or more. The keys lie on different shards.
fn greedy_requests() -> Vec<(&'static str, Vec<Vec<String>>)> {
    let keys = key_per_shard(3);
    let each = |form: &str| keys.iter().cycle().take(300).map(|key| words(&form.replace('#', key))).collect::<Vec<_>>();
    let script =
        |body: &str| vec![[vec!["EVAL".into(), body.into(), "100".into()], each("#")[..100].concat()].concat()];
    vec![
        ("shared strings", each("GET #")),
        ("copied strings", each("GETRANGE # 0 -1")),
        ("lists", each("LRANGE {#}list 0 -1")),
        ("MGET", vec![[words("MGET"), each("#").concat()].concat()]),
        ("one command", vec![words("HMGET hash").into_iter().chain(vec!["field".into(); 300]).collect()]),
        ("EXEC", [vec![words("MULTI")], each("LRANGE {#}list 0 -1"), vec![words("EXEC")]].concat()),
        ("WATCH", [vec![words("WATCH a b c"), words("MULTI")], each("GETRANGE # 0 -1"), vec![words("EXEC")]].concat()),
        (
            "a script's result",
            script("local t = {} for i = 1, #KEYS do t[i] = redis.call('GET', KEYS[i]) end return t"),
        ),
        ("a script's call", script("return redis.call('MGET', unpack(KEYS))")),
        ("a server command", vec![words("CLIENT GETNAME"); 300]),
    ]
}

#[test]
fn no_reply_is_built_beyond_the_limit_of_its_client() {
    for (flags, counter) in [
        (["--client-output-buffer-limit", "normal 8mb 0 0"], "client_output_buffer_limit_disconnections"),
        (["--maxmemory-clients", "16mb"], "evicted_clients"),
    ] {
        at_each_shard_count(&flags, |server| {
            let mut client = server.client();
            run_with_value(&mut client, "HSET hash field", MB);
            for key in key_per_shard(3) {
                run_with_value(&mut client, &format!("SET {key}"), MB);
                (0..32).for_each(|_| run_with_value(&mut client, &format!("RPUSH {{{key}}}list"), MB / 32));
            }
            for (closed, (name, requests)) in (1..).zip(greedy_requests()) {
                println!("{name}");
                assert_peak_within(server, 64, || {
                    let mut hoarder = server.client();
                    run_with_value(&mut hoarder, "CLIENT SETNAME", MB);
                    hoarder.send(&requests);
                    client.wait_for_info(counter, closed);
                });
            }
        });
    }
}

#[test]
fn a_reader_gets_large_replies_whole_and_in_order_and_strings_are_not_copied_for_it() {
    on_each_driver(&[], |server| {
        let (mut client, keys) = (server.client(), key_per_shard(3));
        let sizes = [MB, 20_000, 5];
        keys.iter().zip(sizes).for_each(|(key, bytes)| run_with_value(&mut client, &format!("SET {key}"), bytes));
        let expected = sizes.map(|bytes| Frame::Bulk(vec![b'x'; bytes]));
        assert_peak_within(server, 32, || {
            client.send(&keys.iter().cycle().take(300).map(|key| ["GET", key]).collect::<Vec<_>>());
            assert!(expected.iter().cycle().take(300).all(|value| client.read() == *value));
            let names = [&keys[..], &["missing".into()]].concat();
            client.send(&[[words("MGET"), names.iter().cycle().take(40).cloned().collect()].concat()]);
            let values = expected.iter().cloned().chain([Frame::NullBulk]).cycle().take(40);
            assert!(client.read() == Frame::Array(values.collect()));
        });
    });
}

#[test]
fn a_reply_keeps_the_string_that_it_was_given() {
    at_each_shard_count(&[], |server| {
        let mut client = server.client();
        run_with_value(&mut client, "SET k", MB);
        let replies = client.pipeline(&["GET k", "SETRANGE k 0 y", "GETDEL k"]);
        let first_byte = |reply: &Frame| if let Frame::Bulk(bytes) = reply { bytes[0] } else { panic!("{reply:?}") };
        assert_eq!([first_byte(&replies[0]), first_byte(&replies[2])], *b"xy");
    });
}

#[test]
fn a_client_that_is_closed_for_its_limit_has_not_popped_its_whole_pipeline() {
    at_each_shard_count(&["--client-output-buffer-limit", "normal 2mb 0 0"], |server| {
        let (mut client, mut hoarder) = (server.client(), server.client());
        (0..300).for_each(|_| run_with_value(&mut client, "RPUSH jobs", MB / 4));
        hoarder.send(&[["LPOP", "jobs"]; 300]);
        client.wait_for_info("client_output_buffer_limit_disconnections", 1);
        assert!(matches!(client.call(&["LLEN", "jobs"]), Frame::Integer(200..)));
    });
}

#[test]
fn subscribers_share_a_large_message() {
    let server = Launch::hawker(3).start();
    let mut subscribers: Vec<_> = (0..60).map(|_| server.client()).collect();
    subscribers.iter_mut().for_each(|subscriber| _ = subscriber.run("SUBSCRIBE news"));
    assert_peak_within(&server, 80, || {
        run_with_value(&mut server.client(), "PUBLISH news", 8 * MB);
        let bulk = |bytes: &[u8]| Frame::Bulk(bytes.into());
        let message = Frame::Array(vec![bulk(b"message"), bulk(b"news"), bulk(&vec![b'x'; 8 * MB])]);
        assert!(subscribers[..3].iter_mut().all(|subscriber| subscriber.read() == message));
    });
    drop(subscribers);
    wait_until("their memory is free", || server.client().info_number("mem_clients_normal") < MB as u64);
}
