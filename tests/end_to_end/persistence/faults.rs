//! Damaged files, and a disk that fails.

use std::fs;
use std::path::Path;

use hawker_tests::{Frame, Launch, Server, wait_until};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{LOGGING, hawker, limit_files};

const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// Checks that the server does not start with these bytes in this file, says why, and leaves the file alone.
#[track_caller]
fn assert_refused(folder: &TempDir, name: &str, bytes: &[u8], flags: &[&str], reason: &str) {
    let path = folder.path().join(name);
    fs::write(&path, bytes).unwrap();
    let (status, log) = Launch::hawker(3)
        .in_folder(folder)
        .flags(["--save", "1 1"])
        .flags(flags)
        .try_start()
        .expect_err("it must not start");
    assert!(status.code() == Some(1) && log.contains(name) && log.contains(reason), "{status}: {log}");
    assert!(fs::read(path).unwrap() == bytes);
}

#[test]
fn a_damaged_snapshot_stops_the_start() {
    let folder = TempDir::new().unwrap();
    hawker(1, &folder, &[]).client().pipeline(&["SADD jobs first other", "SAVE"]);
    let good = fs::read(folder.path().join("dump.rdb")).unwrap();
    let record = good.windows(6).position(|window| window == b"\x02\x04jobs").unwrap();
    let with = |offset: usize, bytes: &[u8]| [&good[..offset], bytes, &good[offset + bytes.len()..]].concat();
    let without_checksum = |file: Vec<u8>| [&file[..file.len() - 8], &[0; 8]].concat();
    let cases = [
        (good[..record + 9].to_vec(), format!("at offset {record}, it ends too early")),
        (with(record + 8, b"F"), format!("at offset {}, the checksum is wrong", good.len() - 8)),
        (without_checksum(with(record + 8, b"other")), format!("at offset {record}, a set has a member twice")),
        (with(record, b"\x42"), "a value of type 66 in the key \"jobs\"".into()),
        (b"not a snapshot".to_vec(), "at offset 0, it is not an RDB file".into()),
    ];
    cases.iter().for_each(|(bytes, reason)| assert_refused(&folder, "dump.rdb", bytes, &[], reason));
}

#[test]
fn a_log_may_be_cut_off_but_not_damaged() {
    let folder = TempDir::new().unwrap();
    hawker(3, &folder, &LOGGING).client().pipeline(&["SET whole 1", "MULTI", "SET a 1", "SET b 1", "EXEC"]);
    let good = fs::read(folder.path().join(INCREMENT)).unwrap();
    let (cut, block) =
        (&good[..good.len() - 3], good.windows(13).position(|window| window == b"*1\r\n$5\r\nMULTI").unwrap());
    assert_refused(
        &folder,
        INCREMENT,
        &[&good[..block], b"garbage", &good[block..]].concat(),
        &LOGGING,
        &format!("at offset {block}"),
    );
    assert_refused(
        &folder,
        INCREMENT,
        &[&good[..], b"*1\r\n$8\r\nTOPK.ADD\r\n"].concat(),
        &LOGGING,
        "the command \"TOPK.ADD\"",
    );
    let unknown_option = b"*5\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n2\r\n$6\r\nIFRICH\r\n$1\r\n1\r\n";
    let reason = format!("at offset {}, it has the command \"SET\" on the key \"a\" (ERR syntax error)", good.len());
    assert_refused(&folder, INCREMENT, &[&good[..], unknown_option].concat(), &LOGGING, &reason);
    assert_refused(
        &folder,
        INCREMENT,
        cut,
        &["--appendonly", "yes", "--aof-load-truncated", "no"],
        &format!("at offset {block}, it ends too early"),
    );

    assert_eq!(
        hawker(2, &folder, &LOGGING).client().pipeline(&["EXISTS whole a b", "INCR after"]),
        [1, 1].map(Frame::Integer)
    );
    assert_eq!(hawker(1, &folder, &LOGGING).client().run("EXISTS whole a b after"), "2");
}

#[test]
fn a_log_loads_under_settings_that_would_refuse_its_commands() {
    let folder = TempDir::new().unwrap();
    let server = hawker(2, &folder, &[&LOGGING[..], &["--rename-command", "rpush", "enqueue"]].concat());
    let library = "#!lua name=large\nlocal table = {} for n = 1, 200000 do table[n] = n end \
                   redis.register_function('size', function() return #table end)";
    assert_eq!(server.client().call(&["FUNCTION", "LOAD", library]), Frame::Bulk(b"large".into()));
    server.client().pipeline(&["ENQUEUE jobs a", "SETRANGE text 2000000 x", "SET a 1 EX 1000", "COPY a b DB 3"]);
    drop(server);
    let strict = "--rename-command set put --rename-command copy duplicate --proto-max-bulk-len 1mb --maxmemory 1mb \
                  --script-memory-limit 1mb --requirepass secret --min-replicas-to-write 1";
    let server = hawker(3, &folder, &[&LOGGING[..], &strict.split_whitespace().collect::<Vec<_>>()].concat());
    let mut client = server.client();
    client.run("AUTH secret");
    assert_eq!(client.pipeline(&["LLEN jobs", "STRLEN text", "EXISTS a"]), [1, 2_000_001, 1].map(Frame::Integer));
    assert!(client.run("FUNCTION LIST").contains("size") && client.info("db3").starts_with("keys=1"));
}

#[test]
fn a_second_server_is_kept_from_a_log_that_is_in_use() {
    let folder = TempDir::new().unwrap();
    let first = hawker(2, &folder, &LOGGING);
    let (status, log) = Launch::hawker(1).in_folder(&folder).flags(LOGGING).try_start().expect_err("it is refused");
    assert!(status.code() == Some(1) && log.contains("another server is using it. Stop that server"), "{log}");
    hawker(1, &folder, &[&LOGGING[..], &["--appendfilename", "other.aof"]].concat());

    let second = hawker(1, &folder, &[]);
    let mut client = second.client();
    client.run("BGREWRITEAOF");
    wait_until("the rewrite is refused", || client.run("INFO persistence").contains("another server is using it"));
    assert_eq!(first.client().run("CONFIG SET appendonly no"), "+OK");
    wait_until("it is free", || {
        client.run("BGREWRITEAOF");
        client.info_number("aof_rewrites") > 0
    });
}

#[test]
fn writes_wait_while_the_log_is_far_behind() {
    for threads in [1, 3] {
        let folder = TempDir::new().unwrap();
        let server = hawker(threads, &folder, &LOGGING);
        // The store stops at this, as on a disk that hangs, until somebody opens the other end.
        let next = folder.path().join("appendonlydir/appendonly.aof.2.incr.aof");
        assert!(std::process::Command::new("mkfifo").arg(&next).status().unwrap().success());
        // One connection alone would stop sooner, at its own bound.
        let (mut writers, mut observer) = ([(); 20].map(|()| server.client()), server.client());
        observer.run("BGREWRITEAOF");
        // No reply leaves meanwhile, so the writes count themselves in the server's log.
        let (script, value) =
            ("redis.log(3, 'one more') return redis.call('SET', KEYS[1], ARGV[1])", "x".repeat(1 << 20));
        let count = || server.log().matches("one more").count();
        for sent in 1..=100 {
            writers[sent % 20].send(&[["EVAL", script, "1", "large", &value]]);
            wait_until("it has run", || count() >= sent.min(32));
        }
        assert!(count() < 70, "{} MB wait for the disk", count());
        fs::File::open(&next).unwrap();
        (0..100).for_each(|n| assert_eq!(hawker_tests::render(&writers[n % 20].read()), "+OK"));
        observer.wait_for_info("mem_aof_buffer", 0);
    }
}

fn file_count(folder: &Path) -> usize {
    fs::read_dir(folder).unwrap().count()
}

#[test]
fn a_failed_snapshot_keeps_the_last_and_stops_writes() {
    let folder = TempDir::new().unwrap();
    let mut server = hawker(3, &folder, &["--save", "1000 1"]);
    let mut client = server.client();
    client.pipeline(&["SET old 1", "SAVE", "CONFIG SET rdbcompression no", "SETRANGE large 200000 x"]);
    let good = fs::read(folder.path().join("dump.rdb")).unwrap();
    limit_files(&server, "100000");
    client.run("BGSAVE");
    wait_until("writes are refused", || client.run("SET new 1").starts_with("-MISCONF"));
    assert!(client.info("rdb_last_bgsave_error").contains("File too large") && server.log().contains("File too large"));
    assert!(
        matches!(client.call(&["EVAL", "return redis.call('DEL', 'old')", "0"]), Frame::Error(text) if text.starts_with("MISCONF"))
    );
    assert_eq!(
        [client.run("SHUTDOWN"), client.run("GET old")],
        ["-ERR Errors trying to SHUTDOWN. Check logs.", "\"1\""]
    );
    assert!(fs::read(folder.path().join("dump.rdb")).unwrap() == good && file_count(folder.path()) == 1);

    limit_files(&server, "unlimited");
    wait_until("writes are taken again", || client.run("SET new 2") == "+OK");
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success());
    assert_eq!(hawker(1, &folder, &[]).client().run("GET new"), "\"2\"");
}

#[test]
fn a_full_disk_stops_writes_until_the_log_has_caught_up() {
    let folder = TempDir::new().unwrap();
    let server = hawker(3, &folder, &LOGGING);
    let (mut client, mut pushed) = (server.client(), 0);
    limit_files(&server, "20000");
    wait_until("writes are refused", || {
        let is_refused = client
            .run(&format!("RPUSH jobs {}", "x".repeat(3000)))
            .starts_with("-MISCONF Errors writing to the AOF file");
        pushed += usize::from(!is_refused);
        is_refused
    });
    assert_eq!((client.info("aof_last_write_status"), client.run("LLEN jobs")), ("err".into(), pushed.to_string()));
    assert!(client.info_number("aof_buffer_length") > 3000 && client.info_number("mem_aof_buffer") > 3000);
    limit_files(&server, "unlimited");
    wait_until("writes are taken again", || client.run("SET after 1") == "+OK");
    drop(server);
    assert_eq!(hawker(1, &folder, &LOGGING).client().run("LLEN jobs"), pushed.to_string());
}

#[test]
fn a_shutdown_leaves_no_log_that_lacks_an_answered_write() {
    // The log has yet to get its first base, or it cannot take the write.
    for (threads, flags) in [(3, &[][..]), (1, &LOGGING)] {
        let folder = TempDir::new().unwrap();
        let mut server = hawker(threads, &folder, &[flags, &["--save", "", "--rdbcompression", "no"]].concat());
        let mut client = server.client();
        limit_files(&server, "20000");
        assert_eq!(client.run(&format!("SET large {}", "x".repeat(30_000))), "+OK");
        assert_eq!(client.run("CONFIG SET appendonly yes"), "+OK");
        wait_until("the log has failed", || client.run("INFO persistence").contains("File too large"));
        assert_eq!(client.run("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN. Check logs.");
        limit_files(&server, "unlimited");
        server.signal(Signal::SIGTERM);
        assert!(server.wait_for_exit().success());
        assert_eq!(hawker(2, &folder, &LOGGING).client().run("STRLEN large"), "30000");
    }
}

#[test]
fn with_always_a_write_that_cannot_be_logged_is_never_answered() {
    let folder = TempDir::new().unwrap();
    let mut server = hawker(3, &folder, &["--appendonly", "yes", "--appendfsync", "always"]);
    let (mut pusher, mut waiter) = (server.client(), server.client());
    waiter.send(&[["BLPOP", "jobs", "0"]]);
    pusher.wait_for_info("blocked_clients", 1);
    limit_files(&server, "20000");
    pusher.send(&[["RPUSH", "jobs", &"x".repeat(30_000)]]);
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert_eq!([pusher.read_until_closed(), waiter.read_until_closed()], [[""; 0]; 2]);
}

#[test]
fn a_damaged_payload_is_an_error() {
    let server = Server::start(1);
    let mut client = server.client();
    client.run("RPUSH jobs a b");
    let Frame::Bulk(mut payload) = client.call(&["DUMP", "jobs"]) else { panic!("the key exists") };
    assert_eq!(
        client.call(&[b"RESTORE", &b"jobs"[..], b"0", &payload]),
        Frame::Error("BUSYKEY Target key name already exists.".into())
    );
    payload[1] = 0x3f;
    let reply = client.call(&[b"RESTORE", &b"jobs"[..], b"0", &payload, b"REPLACE"]);
    assert_eq!(
        (reply, client.run("LLEN jobs")),
        (Frame::Error("ERR DUMP payload version or checksum are wrong".into()), "2".into())
    );
}
