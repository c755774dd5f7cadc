//! Slow, silent, lagging and misbehaving peers.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use hawker_tests::{Launch, wait_until};
use nix::sys::signal::Signal;

use super::{assert_same_data, follow, replica_of, resyncs, wait_for_link, wait_for_text};
use crate::at_each_shard_count;
use crate::persistence::{limit_files, wait_for_rewrite};
use crate::tools::expect;

#[test]
fn a_stalled_replica_is_dropped_at_its_limit_while_writers_go_on() {
    at_each_shard_count(&["--client-output-buffer-limit", "replica 2mb 0 0"], |primary| {
        let (replica, mut client) = (replica_of(primary, Launch::hawker(1)), primary.client());
        replica.signal(Signal::SIGSTOP);
        let value = "x".repeat(100_000);
        wait_until("it is dropped", || {
            assert_eq!(client.run(&format!("SET large {value}")), "+OK");
            client.info("connected_slaves") == "0"
        });
        client.wait_for_info("client_output_buffer_limit_disconnections", 1);
        replica.signal(Signal::SIGCONT);
        assert_same_data(primary, &[&replica]);
        assert_eq!((resyncs(primary), client.info_number("sync_partial_err")), ([2, 0], 1));
    });
}

#[test]
fn a_replica_that_does_not_read_its_snapshot_holds_up_neither_saves_nor_a_shutdown() {
    let mut primary = Launch::hawker(2).flags(["--repl-timeout=1", "--enable-debug-command=yes"]).start();
    let mut client = primary.client();
    expect(&mut client, "DEBUG POPULATE 10000 key 3000 => +OK");
    let mut stalled = [primary.client(), primary.client()];
    stalled[0].send_bytes(b"REPLCONF capa eof\r\nPSYNC ? -1\r\n");
    wait_until("the snapshot is on its way", || client.run("INFO replication").contains("send_bulk"));
    expect(&mut client, "SET a 1 => +OK \n SAVE => +OK \n CONFIG SET repl-timeout 1000 => +OK");
    client.wait_for_info("connected_slaves", 0);
    stalled[1].send_bytes(b"SYNC\r\n");
    wait_until("the snapshot is on its way", || client.run("INFO replication").contains("send_bulk"));
    client.send(&[["SHUTDOWN", "NOSAVE"]]);
    assert!(primary.wait_for_exit().success());
}

#[test]
fn either_end_gives_up_on_silence_and_the_link_resumes() {
    let launch = Launch::hawker(2).flags(["--repl-timeout=2", "--repl-ping-replica-period=1"]);
    let primary = launch.start();
    let replica = replica_of(&primary, launch);
    let (mut above, mut below) = (primary.client(), replica.client());
    let offset = below.info_number("slave_repl_offset");
    wait_until("a ping has come", || below.info_number("slave_repl_offset") > offset);
    primary.signal(Signal::SIGSTOP);
    wait_for_text(&mut below, "master_link_status", "down");
    primary.signal(Signal::SIGCONT);
    wait_for_link(&replica, &primary);
    replica.signal(Signal::SIGSTOP);
    above.wait_for_info("connected_slaves", 0);
    expect(&mut above, "SET a 1 => +OK");
    replica.signal(Signal::SIGCONT);
    assert_same_data(&primary, &[&replica]);
    assert_eq!(resyncs(&primary)[0], 1);
}

#[test]
fn an_unused_backlog_is_freed_and_a_later_replica_misses_nothing() {
    let primary = Launch::hawker(2).flags(["--repl-backlog-ttl=1"]).start();
    let (replica, mut client) = (replica_of(&primary, Launch::hawker(2)), primary.client());
    replica.signal(Signal::SIGSTOP);
    expect(&mut client, "CLIENT KILL TYPE replica => 1");
    client.wait_for_info("repl_backlog_active", 0);
    expect(&mut client, "SET uncounted 1 => +OK");
    replica.signal(Signal::SIGCONT);
    client.wait_for_info("sync_full", 2);
    expect(&mut client, "SET counted 1 => +OK \n WAIT 1 0 => 1");
    assert_same_data(&primary, &[&replica]);
}

#[test]
fn resyncs_that_never_end_well_leave_time_for_saves_and_rewrites() {
    let primary = Launch::hawker(2).flags(["--enable-debug-command=yes", "--rdbcompression=no"]).start();
    let mut client = primary.client();
    expect(&mut client, "DEBUG POPULATE 8000 key 3000 => +OK");
    let ask = || {
        let mut replica = primary.client();
        replica.send_bytes(b"REPLCONF capa eof\r\nPSYNC ? -1\r\n");
        replica
    };
    let mut receiving = ask();
    for (setting, count) in [(["save", "1 1"], "rdb_saves"), (["appendonly", "yes"], "aof_rewrites")] {
        client.call(&["CONFIG", "SET", setting[0], setting[1]]);
        // The next replica is always there before the last gives up.
        wait_until(count, || {
            wait_until("one is receiving", || client.run("INFO replication").contains("send_bulk"));
            let next = ask();
            wait_until("one is waiting", || client.run("INFO replication").contains("wait_bgsave"));
            drop(std::mem::replace(&mut receiving, next));
            client.wait_for_info("connected_slaves", 1);
            client.info_number(count) > 0
        });
    }
}

#[test]
fn a_snapshot_with_its_length_first_is_not_held_in_memory() {
    let primary = Launch::hawker(2).flags(["--enable-debug-command=yes", "--rdbcompression=no"]).start();
    let mut client = primary.client();
    expect(&mut client, "DEBUG POPULATE 5000 key 30000 => +OK");
    let (before, mut socket) =
        (client.info_number("used_memory_rss"), TcpStream::connect(("127.0.0.1", primary.port)).unwrap());
    socket.write_all(b"SYNC\r\n").unwrap();
    let header = BufReader::new(&socket).lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
    let length: u64 = header[1..].parse().unwrap();
    assert!(length > 150_000_000 && client.info_number("used_memory_rss") < before + length / 2);

    // What is written meanwhile is held for it, and INFO says so.
    client.call(&["SET", "large", &"x".repeat(3_000_000)]);
    wait_until("it is counted", || client.info_number("mem_clients_slaves") > 3_000_000);
    assert_eq!(client.info_number("mem_replication_backlog"), client.info_number("repl_backlog_size").min(3_000_000));
    assert!(client.info_number("mem_total_replication_buffers") > 4_000_000);
    drop(socket);
    client.wait_for_info("mem_clients_slaves", 0);
}

#[test]
fn a_replica_on_a_new_connection_does_not_count_twice() {
    let primary = Launch::hawker(2).start();
    let (_first, mut client) = (replica_of(&primary, Launch::hawker(1)), primary.client());
    expect(&mut client, "SET a 1 => +OK \n WAIT 1 0 => 1");
    let (id, offset) = (client.info("master_replid"), client.info_number("master_repl_offset"));
    let confirm = format!("REPLCONF ACK {offset}\r\n");
    let mut connections = [primary.client(), primary.client()];
    for (count, connection) in (2..).zip(&mut connections) {
        expect(connection, &format!("REPLCONF listening-port 7000 => +OK \n PSYNC {id} {} => +CONTINUE", offset + 1));
        connection.send_bytes(confirm.as_bytes());
        wait_until("it has confirmed", || {
            client.info_number("connected_slaves") == count && !client.run("INFO replication").contains("offset=0,")
        });
        expect(&mut client, "WAIT 2 0 => 2");
    }
    // Two replicas can share an address, and then both go on speaking.
    connections[0].send_bytes(confirm.as_bytes());
    expect(&mut client, "WAIT 3 0 => 3");
}

#[test]
fn a_shutdown_waits_for_a_lagging_replica() {
    let mut primary = Launch::hawker(2).flags(["--shutdown-timeout=1000", "--save="]).start();
    let (replica, mut client) = (replica_of(&primary, Launch::hawker(2)), primary.client());
    // A replica has its link up a moment before its primary knows, and a shutdown does not wait for a transfer.
    wait_until("the replica is online", || client.info("slave0").contains("state=online"));
    replica.signal(Signal::SIGSTOP);
    // More than the sockets hold.
    client.call(&["SET", "large", &"x".repeat(30_000_000)]);
    client.send(&[["SHUTDOWN"]]);
    wait_until("it waits", || primary.log().contains("Waiting for the replicas"));
    replica.signal(Signal::SIGCONT);
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.client().run("STRLEN large"), "30000000");
}

#[test]
fn a_replica_whose_log_fails_stops_following_until_that_works_again() {
    let primary = Launch::hawker(2).start();
    let replica = replica_of(&primary, Launch::hawker(2).flags(["--appendonly", "yes"]));
    let (mut above, mut below) = (primary.client(), replica.client());
    wait_for_rewrite(&mut below);
    limit_files(&replica, "20000");
    expect(&mut above, &format!("SET large {} => +OK \n WAIT 1 0 => 1", "x".repeat(30_000)));
    wait_for_text(&mut below, "aof_last_write_status", "err");
    expect(&mut above, "INCR later => 1 \n WAIT 1 200 => 0");
    limit_files(&replica, "unlimited");
    expect(&mut above, "WAITAOF 0 1 0 => [0 1]");
    assert_same_data(&primary, &[&replica]);
    assert_eq!(resyncs(&primary), [1, 0]);
}

/// Plays a primary up to the replica's PSYNC, and gives the id and offset that it asks for.
pub fn accept_replica(listener: &TcpListener) -> (TcpStream, String) {
    let (mut socket, _) = listener.accept().unwrap();
    socket.set_read_timeout(Some(hawker_tests::PATIENCE)).unwrap();
    let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
    loop {
        let count: usize = lines.next().unwrap()[1..].parse().unwrap();
        let words: Vec<_> = lines.by_ref().take(2 * count).skip(1).step_by(2).collect();
        if words[0] == "PSYNC" {
            return (socket, words[1..].join(" "));
        }
        socket.write_all(b"+OK\r\n").unwrap();
    }
}

#[test]
fn a_delivery_keeps_the_time_of_a_primary_whose_clock_is_ahead() {
    let (primary, listener) = (Launch::hawker(1).start(), TcpListener::bind("127.0.0.1:0").unwrap());
    primary.client().pipeline(&["XADD jobs 1 a b", "XGROUP CREATE jobs workers 0"]);
    let replica = replica_of(&primary, Launch::hawker(2));
    let (mut client, mut stream) = (replica.client(), b"+CONTINUE\r\n".to_vec());
    client.run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    let claim = "XCLAIM jobs workers ann 0 1 TIME 4102444800000 RETRYCOUNT 1 FORCE JUSTID";
    hawker_resp::encode_request(&mut stream, claim.split(' ').collect::<Vec<_>>());
    let (mut socket, _) = accept_replica(&listener);
    socket.write_all(&stream).unwrap();
    wait_until("it has run the claim", || client.run("XINFO STREAM jobs FULL").contains("ann"));
    assert!(client.run("XINFO STREAM jobs FULL").contains("4102444800000"));
}

#[test]
fn a_broken_primary_costs_no_data_and_half_a_transaction_never_runs() {
    let (primary, listener) = (Launch::hawker(1).start(), TcpListener::bind("127.0.0.1:0").unwrap());
    expect(&mut primary.client(), "SET a 1 => +OK");
    let replica = replica_of(&primary, Launch::hawker(2));
    let mut client = replica.client();
    client.run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    let (id, offset) = (client.info("master_replid"), client.info_number("master_repl_offset"));
    let increment = "*2\r\n$4\r\nINCR\r\n$1\r\na\r\n";
    for (asked, answer, value) in [
        (format!("{id} {}", offset + 1), format!("+FULLRESYNC {id} 7\r\n$1000\r\nREDIS0010"), 1),
        (format!("{id} {}", offset + 1), format!("+CONTINUE\r\n{increment}*1\r\n$5\r\nMULTI\r\n{increment}"), 2),
        (format!("{id} {}", offset + 1 + increment.len() as u64), "+CONTINUE\r\nnot a command\r\n".into(), 2),
        ("? -1".into(), String::new(), 2),
    ] {
        let (mut socket, found) = accept_replica(&listener);
        assert_eq!(found, asked);
        socket.write_all(answer.as_bytes()).unwrap();
        socket.shutdown(std::net::Shutdown::Write).unwrap();
        _ = std::io::copy(&mut socket, &mut std::io::sink());
        wait_until("it has run what was whole", || client.run("GET a") == format!("\"{value}\""));
    }
    assert!(replica.log().contains("its stream is damaged"));
    follow(&replica, &primary);
    assert_same_data(&primary, &[&replica]);
}
