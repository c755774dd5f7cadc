//! Work that goes on at later tickets, and work that was once quadratic. A quadratic one would outlast the tests' patience.

use hawker_tests::{Client, Frame, Launch, Server, render};
use tempfile::TempDir;

use super::words;
use crate::at_each_shard_count;

fn block_movers(server: &Server, moves: impl Iterator<Item = (String, String)>) -> Vec<Client> {
    let block = |(source, target): (String, String)| {
        let mut mover = server.client();
        mover.send(&[["BLMOVE", &source, &target, "RIGHT", "LEFT", "0"]]);
        mover
    };
    let movers: Vec<_> = moves.map(block).collect();
    server.client().wait_for_info("blocked_clients", movers.len() as u64);
    movers
}

#[test]
fn a_script_takes_many_keys() {
    at_each_shard_count(&[], |server| {
        let head = words("EVAL for\ti=1,#KEYS\tdo\tredis.call('SET',KEYS[i],1)end 60000");
        let keys = (0..60_000).map(|n| format!("key:{n:07}"));
        assert_eq!(server.client().call(&head.into_iter().chain(keys).collect::<Vec<_>>()), Frame::NullBulk);
        assert_eq!(server.client().run("DBSIZE"), "60000");
    });
}

#[test]
fn a_pause_is_answered_only_after_a_chain_of_moves_has_run() {
    at_each_shard_count(&[], |server| {
        let _movers = block_movers(server, (0..400).map(|n| (format!("s{n}"), format!("s{}", n + 1))));
        let (mut producer, mut admin) = (server.client(), server.client());
        producer.send(&[["LPUSH", "s0", "job"]]);
        hawker_tests::wait_until("the chain has begun", || admin.info_number("blocked_clients") < 400);
        assert_eq!(admin.pipeline(&["CLIENT PAUSE 100000 WRITE", "LLEN s400"]).last(), Some(&Frame::Integer(1)));
        assert_eq!(render(&producer.read()), "1");
    });
}

/// Starts an EXEC whose write stands behind many server commands, and returns when the first of those has run.
fn begin_staged_exec(server: &Server) -> Client {
    let (mut writer, mut observer) = (server.client(), server.client());
    let stages = [vec![words("MULTI"), words("CLIENT SETNAME begun")], vec![words("CONFIG SET timeout 0"); 2000]];
    writer.send(&[stages.concat(), vec![words("SET k v"), words("EXEC")]].concat());
    hawker_tests::wait_until("the EXEC has begun", || observer.run("CLIENT LIST").contains("name=begun"));
    writer
}

#[test]
fn a_pause_and_a_shutdown_wait_for_the_writes_of_an_exec_with_server_commands() {
    for threads in [1, 3] {
        let folder = TempDir::new().unwrap();
        let launch = Launch::hawker(threads).in_folder(&folder);
        let mut server = launch.start();
        let _writer = begin_staged_exec(&server);
        let replies = server.client().pipeline(&["CLIENT PAUSE 100000 WRITE", "EXISTS k", "CLIENT UNPAUSE", "DEL k"]);
        assert_eq!(replies[1], Frame::Integer(1));
        server.client().run("CLIENT KILL TYPE normal");

        let _writer = begin_staged_exec(&server);
        server.client().send(&[["SHUTDOWN", "SAVE"]]);
        assert!(server.wait_for_exit().success());
        assert_eq!(launch.start().client().run("GET k"), "\"v\"");
    }
}

#[test]
fn a_pause_inside_exec_holds_from_its_end() {
    at_each_shard_count(&[], |server| {
        let replies = server.client().pipeline(&["MULTI", "CLIENT PAUSE 100000 WRITE", "SET k v", "EXEC", "GET k"]);
        assert_eq!([render(&replies[3]), render(&replies[4])], ["[+OK +OK]", "\"v\""]);
    });
}
