//! A replica stops rather than differ from its primary.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use hawker_resp::encode_request;
use hawker_tests::{Client, Frame, Launch, Server, wait_until};
use nix::sys::signal::Signal;

use super::faults::accept_replica;
use super::{assert_same_data, follow, replica_of, resyncs};
use crate::at_each_shard_count;
use crate::tools::{curl, expect, free_port};

/// A replica with the key `balance`, whose primary the test plays.
struct Stage {
    replica: Server,
    client: Client,
    listener: TcpListener,
    http_port: u16,
}

impl Stage {
    fn new(threads: usize) -> Stage {
        let (primary, http_port) = (Launch::hawker(1).start(), free_port());
        expect(&mut primary.client(), "SET balance 100 => +OK");
        let replica = replica_of(&primary, Launch::hawker(threads).flags(["--http-port", &http_port.to_string()]));
        Stage { client: replica.client(), replica, listener: TcpListener::bind("127.0.0.1:0").unwrap(), http_port }
    }

    /// Has the replica come now, and gives the offset that it has.
    fn accept(&mut self) -> (TcpStream, u64) {
        self.client.run(&format!("REPLICAOF 127.0.0.1 {}", self.listener.local_addr().unwrap().port()));
        let (socket, asked) = accept_replica(&self.listener);
        (socket, asked.split(' ').nth(1).unwrap().parse::<u64>().expect("it can resume") - 1)
    }

    #[track_caller]
    fn assert_halted(&mut self, words: &[&str]) {
        wait_until("it has halted", || {
            let info = self.client.run("INFO replication");
            info.contains("master_link_status:down") && words.iter().all(|word| info.contains(word))
        });
        let (status, health) = curl(self.http_port, "/health", &[]);
        for text in [self.client.info("master_link_halt_reason"), health, self.replica.log()] {
            assert!(status == 503 && words.iter().all(|word| text.contains(word)), "{status}: {text}");
        }
    }
}

fn stream_of(commands: &str) -> Vec<u8> {
    let mut stream = Vec::new();
    commands.split(" | ").for_each(|command| encode_request(&mut stream, command.split(' ').collect::<Vec<_>>()));
    stream
}

/// The highest offset that the replica confirms before it hangs up.
fn last_confirmed(socket: TcpStream) -> u64 {
    let lines = BufReader::new(socket).lines().map_while(Result::ok);
    lines.filter_map(|line| line.parse().ok()).max().unwrap_or(0)
}

#[test]
fn it_stops_before_a_write_that_it_does_not_know() {
    for threads in [1, 3] {
        let (mut stage, known) = (Stage::new(threads), stream_of("INCR before"));
        let cases = [
            ("SET balance 50 IFRICH 100", "SET"),
            ("MULTI | INCR after | LEDGER.DEBIT balance 50 | EXEC", "LEDGER.DEBIT"),
            ("XGROUP RENAME balance a b", "XGROUP RENAME"),
            ("RESTORE balance 0 unreadable REPLACE", "RESTORE"),
        ];
        for (turn, (unknown, name)) in (1..).zip(cases) {
            let (mut socket, offset) = stage.accept();
            let rest = stream_of(&format!("{unknown} | INCR after | REPLCONF GETACK *"));
            socket.write_all(&[b"+CONTINUE\r\n", &known[..], &rest].concat()).unwrap();
            assert!(last_confirmed(socket) <= offset + known.len() as u64);
            stage.assert_halted(&[name, "balance"]);
            expect(&mut stage.client, &format!(r#"MGET before balance after => ["{turn}" "100" nil]"#));
            assert_eq!(stage.client.info_number("slave_repl_offset"), offset + known.len() as u64);
            assert!(stage.client.info_number("master_link_retry_in_seconds") > 15 << turn);
        }
        let (mut socket, _) = stage.accept();
        socket.write_all(&[b"+CONTINUE\r\n", &known[..]].concat()).unwrap();
        wait_until("it is well again", || curl(stage.http_port, "/health", &[]).0 == 200);
    }
}

#[test]
fn it_confirms_no_write_that_has_failed() {
    for (threads, failing) in [(1, "RPUSH balance job"), (3, "MULTI | INCR a | LSET balance 0 x | EXEC")] {
        let mut stage = Stage::new(threads);
        let (mut socket, offset) = stage.accept();
        socket.write_all(b"+CONTINUE\r\n").unwrap();
        socket.write_all(&stream_of(&format!("{failing} | REPLCONF GETACK *"))).unwrap();
        assert!(last_confirmed(socket) <= offset);
        stage.assert_halted(&["balance", "WRONGTYPE"]);
        assert_eq!(accept_replica(&stage.listener).1, "? -1");
    }
}

#[test]
fn a_new_snapshot_mends_a_replica_that_differs() {
    at_each_shard_count(&["--replica-read-only", "no"], |replica| {
        let primary = Launch::hawker(1).start();
        follow(replica, &primary);
        expect(&mut replica.client(), "SET jobs local => +OK");
        expect(&mut primary.client(), "RPUSH jobs a => 1 \n WAIT 1 0 => 1");
        expect(&mut replica.client(), "LLEN jobs => 1");
        assert_eq!(resyncs(&primary), [2, 0]);
    });
}

#[test]
fn it_keeps_its_data_when_a_snapshot_cannot_be_loaded() {
    let mut stage = Stage::new(2);
    for (records, reason) in [
        (&b"\x42\x04jobs"[..], "type 66"),
        (b"\x02\x04jobs\x02\x01a\x01a", "a member twice"),
        (b"\xfe\x3f", "database 63"),
        (b"\xf5\x0d#!js name=lib", "#!js"),
    ] {
        let file = [b"REDIS0010\x00\x01k\x01v", records, b"\xff\0\0\0\0\0\0\0\0"].concat();
        let (mut socket, _) = stage.accept();
        socket.write_all(format!("+FULLRESYNC {} 7\r\n${}\r\n", "a".repeat(40), file.len()).as_bytes()).unwrap();
        socket.write_all(&file).unwrap();
        stage.assert_halted(&[reason]);
        expect(&mut stage.client, r#"MGET balance k => ["100" nil]"#);
    }
}

#[test]
fn a_hash_that_moves_with_an_expired_field_is_the_same_on_the_replica() {
    at_each_shard_count(&["--enable-debug-command", "yes"], |primary| {
        let (replica, mut client) = (replica_of(primary, Launch::hawker(2)), primary.client());
        expect(&mut client, "DEBUG SET-ACTIVE-EXPIRE 0 => +OK");
        let mut payloads = Vec::new();
        for (key, fields) in [("a", "1 old"), ("b", "1 old"), ("c", "1 old"), ("d", "1 old"), ("e", "2 old kept")] {
            let (set, expire) = (format!("HSET {key} kept 1 old 1"), format!("HPEXPIRE {key} 5 FIELDS {fields}"));
            let replies = client.pipeline(&["MULTI", &set, &expire, &format!("DUMP {key}"), "EXEC"]);
            let Some(Frame::Array(results)) = replies.last() else { panic!("{replies:?}") };
            let Frame::Bulk(payload) = &results[2] else { panic!("{results:?}") };
            payloads.push(payload.clone());
        }
        wait_until("the last fields are due", || client.run("EXISTS e") == "0");
        client.call(&[&b"RESTORE"[..], b"restored", b"0", &payloads[0]]);
        client.call(&[&b"RESTORE"[..], b"emptied", b"0", &payloads[4]]);
        expect(&mut client, "COPY b copied => 1 \n RENAME c renamed => +OK \n MOVE d 1 => 1");
        for key in ["a", "b", "restored", "emptied", "copied", "renamed"] {
            expect(&mut client, &format!("HSETNX {key} old new => 1"));
        }
        expect(&mut client, "SELECT 1 => +OK \n HSETNX d old new => 1");
        assert_same_data(primary, &[&replica]);
        assert_eq!(resyncs(primary), [1, 0]);
    });
}

#[test]
fn a_script_can_be_killed_while_a_resync_waits_for_it() {
    for threads in [1, 3] {
        let (primary, replica) =
            (Launch::hawker(1).start(), Launch::hawker(threads).flags(["--busy-reply-threshold=20"]).start());
        expect(&mut primary.client(), "SET a 1 => +OK");
        let (mut runner, mut others) = (replica.client(), [(); 3].map(|()| replica.client()));
        // The snapshot comes only once the script has begun.
        primary.signal(Signal::SIGSTOP);
        expect(&mut runner, &format!("REPLICAOF 127.0.0.1 {} => +OK", primary.port));
        runner.send(&[["EVAL_RO", "while true do end", "0"]]);
        wait_until("it is busy", || others[0].run("SCRIPT EXISTS a").starts_with("-BUSY"));
        primary.signal(Signal::SIGCONT);
        wait_until("the load waits", || replica.log().contains("Loading the snapshot"));
        // One of them is on a core that has heard of the load.
        for other in &mut others {
            assert!(!other.run("FUNCTION KILL").starts_with("-LOADING"));
        }
        expect(&mut others[1], "SCRIPT KILL => +OK");
        wait_until("the link is up", || others[1].run("INFO replication").contains("master_link_status:up"));
    }
}
