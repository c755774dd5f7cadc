//! Requests that are read into an allocation of their own, in which their main argument then stays.

use hawker_resp::encode_request;
use hawker_tests::{Frame, Launch, render};

use crate::{at_each_shard_count, available_drivers};

fn text(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

#[test]
fn large_arguments_arrive_whole_however_their_requests_are_cut() {
    for (driver, threads) in available_drivers().flat_map(|driver| [(driver, 1), (driver, 3)]) {
        let server = Launch::hawker(threads).flags(["--io", driver]).start();
        let (mut client, rng) = (server.client(), &mut fastrand::Rng::with_seed(1));
        for len in [16_300, 16_384, 16_385, 65_536, 300_000, 1_200_000, 5_000_000] {
            let (a, b, long_key) = (text(rng, len), text(rng, len), text(rng, 400));
            let requests: [(&[&[u8]], &str); 9] = [
                (&[b"SET", b"plain", &a], "+OK"),
                (&[b"SET", b"timed", &b, b"EX", b"1000"], "+OK"),
                (&[b"SETEX", &long_key, b"1000", &a], "+OK"),
                (&[b"MSET", b"first", &a, b"second", &b], "+OK"),
                (&[b"MSET", b"third", &b, &long_key, b"short"], "+OK"),
                (&[b"SETNX", b"plain", &b], "0"),
                (&[b"CLIENT", b"SETINFO", &a[..len.min(20_000)]], "-ERR wrong number"),
                (&[b"SETRANGE", b"plain", b"0", b"edited"], &len.to_string()),
                (&[b"APPEND", b"timed", &a], &(2 * len).to_string()),
            ];
            let mut bytes = Vec::new();
            requests.iter().for_each(|(words, _)| encode_request(&mut bytes, *words));
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let cut = [rng.usize(1..40), rng.usize(1..3 * len)][rng.usize(..2)].min(rest.len());
                client.send_bytes(rest.split_off(..cut).unwrap());
            }
            for (words, expected) in requests {
                let reply = render(&client.read());
                assert!(reply.starts_with(expected), "{} of {len} bytes: {reply}", words[0].escape_ascii());
            }
            let (edited, appended) = ([b"edited", &a[6..]].concat(), [&b[..], &a].concat());
            for (key, value) in
                [("plain", edited), ("timed", appended), ("first", a), ("second", b.clone()), ("third", b)]
            {
                assert!(client.call(&["GET", key]) == Frame::Bulk(value), "{key} of {len} bytes");
            }
            assert_ne!(client.run("TTL timed"), "-1");
        }
    }
}

#[test]
fn a_large_request_that_a_pause_holds_back_runs_once_afterwards() {
    at_each_shard_count(&[], |server| {
        let (mut writer, mut other, value) = (server.client(), server.client(), "v".repeat(100_000));
        assert_eq!(other.run("CLIENT PAUSE 100000 WRITE"), "+OK");
        writer.send(&[["APPEND", "key", &value], ["APPEND", "key", "end"]]);
        other.wait_for_info("blocked_clients", 1);
        assert_eq!(other.run("CLIENT UNPAUSE"), "+OK");
        assert_eq!([render(&writer.read()), render(&writer.read())], ["100000", "100003"]);
    });
}

#[test]
fn a_length_that_is_only_declared_takes_little_memory() {
    at_each_shard_count(&[], |server| {
        let (mut sender, mut other) = (server.client(), server.client());
        sender.send_bytes(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$500000000\r\nthe start");
        hawker_tests::wait_until("room has been made", || other.info_number("mem_clients_normal") > 1 << 20);
        assert!(other.info_number("mem_clients_normal") < 2 << 20);
    });
}

#[test]
fn large_jobs_leave_a_list_whole_at_either_end_and_through_a_blocked_pop() {
    at_each_shard_count(&[], |server| {
        let (mut producer, mut worker, rng) = (server.client(), server.client(), &mut fastrand::Rng::with_seed(2));
        let jobs = [300_000, 5, 16_384, 16_378, 70_000, 20_000].map(|len| text(rng, len));
        let bulk = |job: &Vec<u8>| Frame::Bulk(job.clone());
        worker.send(&[["BLPOP", "jobs", "0"]]);
        producer.wait_for_info("blocked_clients", 1);
        jobs.iter().for_each(|job| _ = producer.call(&[b"RPUSH", &b"jobs"[..], job]));
        assert!(worker.read() == Frame::Array(vec![Frame::Bulk("jobs".into()), bulk(&jobs[0])]));
        assert!(worker.call(&["RPOP", "jobs"]) == bulk(&jobs[5]));
        assert_eq!(worker.run("LLEN jobs"), "4");
        assert!(worker.call(&["LPOP", "jobs", "9"]) == Frame::Array(jobs[1..5].iter().map(bulk).collect()));
        assert_eq!((worker.run("EXISTS jobs"), worker.info_number("used_memory_dataset")), ("0".into(), 0));
    });
}
