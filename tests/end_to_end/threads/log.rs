//! The append-only file and the replicas' stream, with several threads at work.

use hawker_tests::{Client, render, wait_until};

use super::{SHARDS, start};
use crate::key_per_shard;
use crate::tools::expect;

#[test]
fn a_read_of_an_untouched_key_does_not_wait_for_another_shard() {
    let (server, keys) = (start(&["--appendonly", "yes", "--busy-reply-threshold", "0"]), key_per_shard(SHARDS));
    // They are dealt to the cores in turn.
    let [mut runner, mut writer, mut reader] = [(); SHARDS].map(|()| server.client());
    let (written, untouched) = (&keys[1], format!("{{{}}}other", keys[1]));
    expect(&mut writer, &format!("SET {untouched} 1 => +OK"));
    let has_answer = |client: &Client| {
        client.socket.set_nonblocking(true).unwrap();
        (client.socket.peek(&mut [0]).is_ok(), client.socket.set_nonblocking(false).unwrap()).0
    };
    // No write can be logged before one with an earlier ticket, and this script might yet make one.
    runner.send(&[["EVAL", "redis.call('GET', KEYS[1]) while true do end", "1", &keys[0]]]);
    wait_until("a write waits for the log", || {
        writer.send(&[["INCR", written]]);
        (0..100).for_each(|_| assert_eq!(reader.run(&format!("GET {untouched}")), r#""1""#));
        !has_answer(&writer) || render(&writer.read()).is_empty()
    });
}

#[test]
fn a_replica_with_several_threads_applies_a_long_stream_in_order() {
    let (primary, keys) = (start(&["--repl-diskless-sync-delay", "0"]), key_per_shard(SHARDS));
    let replica = start(&["--replicaof", &format!("127.0.0.1 {}", primary.port), "--appendonly", "yes"]);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    wait_until("the replica follows", || reader.info("master_link_status") == "up");
    let step = |n: usize| {
        let [a, b] = [n % 3, n / 3 % 3].map(|index| &keys[index]);
        let transaction = ["MULTI".into(), format!("RPUSH {a} {n}"), format!("APPEND text {n}"), "EXEC".into()];
        [format!("SELECT {}", n / 700 % 2), format!("LMOVE {a} {b} LEFT RIGHT")].into_iter().chain(transaction)
    };
    // It then finds the whole stream at once.
    replica.signal(nix::sys::signal::Signal::SIGSTOP);
    writer.pipeline(&(0..4000).flat_map(step).collect::<Vec<_>>());
    replica.signal(nix::sys::signal::Signal::SIGCONT);
    expect(&mut writer, "WAIT 1 0 => 1");
    let digest = writer.run("DEBUG DIGEST");
    expect(&mut reader, &format!("DEBUG DIGEST => {digest} \n DEBUG LOADAOF => +OK \n DEBUG DIGEST => {digest}"));
}
