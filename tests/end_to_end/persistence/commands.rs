//! When snapshots are taken, and what the log says.

use std::fs;

use hawker_tests::{Contents, Frame, render, wait_until};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{LOGGING, fill, hawker, wait_for_rewrite};

/// The commands in the log's first increment.
fn logged(folder: &TempDir) -> String {
    let file = fs::read(folder.path().join("appendonlydir/appendonly.aof.1.incr.aof")).unwrap();
    let (mut rest, mut commands) = (&file[..], Vec::new());
    while let Some((command, len)) = Frame::decode(rest).unwrap() {
        commands.push(render(&command).replace(['"', '[', ']'], ""));
        rest = &rest[len..];
    }
    commands.join(" | ")
}

#[test]
fn the_log_holds_effects_in_order() {
    for threads in [1, 3] {
        let folder = TempDir::new().unwrap();
        let server = hawker(threads, &folder, &LOGGING);
        let (mut client, mut waiter) = (server.client(), server.client());
        waiter.send(&[["BLPOP", "a", "b", "0"]]);
        client.wait_for_info("blocked_clients", 1);
        client.pipeline(&["RPUSH b job", "GET c", "SADD s m", "SPOP s 1", "DEL none", "SET t v EXAT 4102444800"]);
        client.pipeline(&["MULTI", "INCR a", "INCR b", "INCR c", "FLUSHDB", "INCR b", "EXEC"]);
        client.call(&["EVAL", "redis.call('SET', 'x', 1) redis.call('INCRBYFLOAT', 'x', 0.5)", "0"]);
        assert_eq!(
            logged(&folder),
            "SELECT 0 | RPUSH b job | LPOP b | SADD s m | DEL s | SET t v PXAT 4102444800000 \
             | MULTI | INCR a | INCR b | INCR c | FLUSHDB | INCR b | EXEC | MULTI | SET x 1 | SET x 1.5 KEEPTTL | EXEC"
        );
        client.run("SET e v PX 1");
        wait_until("the expiry is logged", || logged(&folder).ends_with("DEL e"));
    }
}

#[test]
fn a_stream_whose_counters_have_passed_the_highest_integer_comes_back() {
    for flags in [&LOGGING[..], &["--save", "100 1"]] {
        let folder = TempDir::new().unwrap();
        let mut server = hawker(2, &folder, flags);
        let commands = "XADD s 1 f v|XSETID s 1 ENTRIESADDED MAX|XGROUP CREATE s g 1 ENTRIESREAD MAX|XADD s 2 f v|\
            XREADGROUP GROUP g a STREAMS s >|XCLAIM s g a 0 2 RETRYCOUNT MAX|XCLAIM s g b 0 2";
        server.client().pipeline(&commands.replace("MAX", &i64::MAX.to_string()).split('|').collect::<Vec<_>>());
        server.signal(Signal::SIGTERM);
        assert!(server.wait_for_exit().success());

        let server = hawker(2, &folder, flags);
        assert_eq!(server.client().run("XPENDING s g"), r#"[1 "2-0" "2-0" [["b" "1"]]]"#);
        assert_eq!(server.client().run("XREADGROUP GROUP g a STREAMS s >"), "nil-array");
    }
}

#[test]
fn stopping_saves_if_there_are_save_points() {
    let cases = [
        ("", "100 1", true),
        ("", "", false),
        ("SHUTDOWN", "100 1", true),
        ("SHUTDOWN NOSAVE", "100 1", false),
        ("SHUTDOWN SAVE", "", true),
    ];
    for (command, points, is_saved) in cases {
        let folder = TempDir::new().unwrap();
        let mut server = hawker(3, &folder, &["--save", points]);
        let mut client = server.client();
        client.run("RPUSH jobs a");
        if command.is_empty() {
            server.signal(Signal::SIGTERM)
        } else {
            client.send_bytes(format!("{command}\r\n").as_bytes())
        }
        assert!(server.wait_for_exit().success());
        assert_eq!(client.read_until_closed(), [""; 0]);
        assert_eq!(
            hawker(2, &folder, &[]).client().run("LLEN jobs"),
            u8::from(is_saved).to_string(),
            "{command} {points}"
        );
    }
}

#[test]
fn a_save_point_takes_a_snapshot() {
    let folder = TempDir::new().unwrap();
    let server = hawker(3, &folder, &["--save", "1 3"]);
    let mut client = server.client();
    client.run("MSET a 1 b 2 c 3");
    client.wait_for_info("rdb_saves", 1);
    assert_eq!(
        (client.info_number("rdb_changes_since_last_save"), client.run("LASTSAVE")),
        (0, client.info("rdb_last_save_time"))
    );
    assert_eq!(hawker(1, &folder, &[]).client().run("DBSIZE"), "3");
}

#[test]
fn the_log_is_switched_on_and_rewritten_while_the_server_runs() {
    let folder = TempDir::new().unwrap();
    let server = hawker(3, &folder, &["--auto-aof-rewrite-min-size", "20kb"]);
    let mut client = server.client();
    for switch in ["yes", "no", "yes"] {
        assert_eq!(
            client.pipeline(&["INCR switches", &format!("CONFIG SET appendonly {switch}"), "INCR switches"]).len(),
            3
        );
        wait_for_rewrite(&mut client);
    }
    let rewrites = client.info_number("aof_rewrites");
    client.pipeline(&["INCR counter"; 2000]);
    wait_until("the log is rewritten", || client.info_number("aof_rewrites") > rewrites);
    wait_until("the old parts are removed", || fs::read_dir(folder.path().join("appendonlydir")).unwrap().count() == 3);
    drop(server);
    assert_eq!(hawker(2, &folder, &LOGGING).client().run("MGET switches counter"), r#"["6" "2000"]"#);
}

#[test]
fn reloading_changes_nothing() {
    for threads in [1, 3] {
        let folder = TempDir::new().unwrap();
        let server = hawker(threads, &folder, &LOGGING);
        let mut client = server.client();
        fill(&mut client, 500);
        let expected = Contents::of(&mut client);
        for command in ["DEBUG RELOAD", "DEBUG LOADAOF"] {
            assert_eq!(client.run(command), "+OK");
            expected.assert_same(&Contents::of(&mut client), command);
        }
    }
}

#[test]
fn a_snapshot_is_one_moment_across_shards() {
    let folder = TempDir::new().unwrap();
    let server = hawker(3, &folder, &[]);
    let mut client = server.client();
    super::run_repeating(&mut client, "MSET", "account:# 0", 50_000);
    super::run_repeating(&mut client, "RPUSH queue", "job:#", 50_000);
    assert_eq!(client.run("BGSAVE"), "+Background saving started");
    let mut rng = fastrand::Rng::with_seed(1);
    while client.info_number("rdb_bgsave_in_progress") == 1 {
        let mut account = || rng.u32(..50_000);
        client.pipeline(
            &(0..50)
                .map(|_| format!("INCR account:{}", account()))
                .chain(["LMOVE queue done LEFT LEFT".into()])
                .collect::<Vec<_>>(),
        );
    }
    let restarted = hawker(2, &folder, &[]);
    let mut client = restarted.client();
    let sum = "local sum = 0 for n = 0, 49999 do sum = sum + redis.call('GET', 'account:' .. n) end return sum";
    assert_eq!(
        (client.call(&["EVAL", sum, "0"]), client.run("LLEN queue"), client.run("DBSIZE")),
        (Frame::Integer(0), "50000".into(), "50001".into())
    );
}
