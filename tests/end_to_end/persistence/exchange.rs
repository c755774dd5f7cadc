//! Moving data between Hawker and the real Redis, and from the files of earlier releases and of the peers.

use std::fs;
use std::path::Path;
use std::process::Command;

use hawker_tests::{Client, Contents, Frame, Launch, Peer, Server};
use tempfile::TempDir;

use super::dialects::{add_newest, assert_knows_producers};
use super::{FAR_OFF_MS, LOGGING, fill, hawker, wait_for_rewrite};

const LARGE: usize = 1500;

fn redis(folder: &TempDir, flags: &[&str]) -> Server {
    Launch::redis().in_folder(folder).flags(flags).start()
}

#[track_caller]
fn check_with(tool: &str, file: &Path) {
    let output = Command::new(tool).arg(file).output().unwrap();
    assert!(output.status.success(), "{tool}: {}", String::from_utf8_lossy(&output.stdout));
}

#[test]
fn a_snapshot_goes_to_redis_and_back() {
    let folder = TempDir::new().unwrap();
    let mut server = hawker(3, &folder, &[]);
    fill(&mut server.client(), LARGE);
    // It stays pending.
    server.client().run("XDEL stream:large 4001-2");
    let expected = Contents::of(&mut server.client());
    for turn in 0..3 {
        assert_eq!(server.client().run("SAVE"), "+OK");
        check_with("redis-check-rdb", &folder.path().join("dump.rdb"));
        server = if turn == 0 { redis(&folder, &[]) } else { hawker(turn, &folder, &[]) };
        expected.assert_same(&Contents::of(&mut server.client()), &format!("turn {turn}"));
    }
    assert_eq!(server.client().run("FCALL answer 0"), "42");
}

#[test]
fn an_append_only_file_goes_to_redis_and_back() {
    type Start = fn(&TempDir) -> Server;
    let ours: Start = |folder| hawker(3, folder, &LOGGING);
    let theirs: Start = |folder| redis(folder, &LOGGING);
    let theirs_without_rdb: Start = |folder| redis(folder, &["--appendonly", "yes", "--aof-use-rdb-preamble", "no"]);
    for (turn, (writer, reader)) in [(ours, theirs), (theirs, ours), (theirs_without_rdb, ours)].into_iter().enumerate()
    {
        let folder = TempDir::new().unwrap();
        let mut server = writer(&folder);
        fill(&mut server.client(), LARGE);
        for (stage, next) in [reader, writer, reader].into_iter().enumerate() {
            let mut client = server.client();
            if stage > 0 {
                client.run("BGREWRITEAOF");
                wait_for_rewrite(&mut client);
            }
            client.pipeline(&[
                "MULTI",
                "INCR turns",
                "LMOVE list:large moved LEFT LEFT",
                "SELECT 2",
                "INCR turns",
                "EXEC",
            ]);
            let expected = Contents::of(&mut client);
            drop(server);
            check_with("redis-check-aof", &folder.path().join("appendonlydir/appendonly.aof.manifest"));
            server = next(&folder);
            expected.assert_same(&Contents::of(&mut server.client()), &format!("turn {turn}, stage {stage}"));
        }
    }
}

fn keys(client: &mut Client) -> Vec<Vec<u8>> {
    let Frame::Array(keys) = client.call(&["KEYS", "*"]) else { panic!("KEYS gives an array") };
    keys.into_iter().map(|key| if let Frame::Bulk(key) = key { key } else { panic!("a key is a string") }).collect()
}

#[test]
fn payloads_go_to_redis_and_back() {
    let servers = [Server::start(3), Launch::redis().start()];
    let [mut source, mut target] = servers.each_ref().map(Server::client);
    fill(&mut source, LARGE);
    source.pipeline(&["FUNCTION FLUSH", "SELECT 9", "FLUSHDB", "SELECT 0"]);
    let expected = Contents::of(&mut source);
    for _ in 0..2 {
        for key in keys(&mut source) {
            let (Frame::Bulk(payload), Frame::Integer(deadline_ms)) =
                (source.call(&[b"DUMP", &key[..]]), source.call(&[b"PEXPIRETIME", &key[..]]))
            else {
                panic!("the key exists")
            };
            let reply =
                target.call(&[b"RESTORE", &key[..], deadline_ms.max(0).to_string().as_bytes(), &payload, b"ABSTTL"]);
            assert_eq!(reply, Frame::Status("OK".into()));
        }
        expected.assert_same(&Contents::of(&mut target), "after RESTORE");
        source.run("FLUSHALL");
        std::mem::swap(&mut source, &mut target);
    }
}

#[test]
fn migrate_moves_only_the_keys_that_arrive() {
    let (server, peer) = (Server::start(3), Launch::redis().flags(["--requirepass", "secret"]).start());
    let (mut source, mut target) = (server.client(), peer.client());
    source.pipeline(&["RPUSH a job", "SET b 1 EX 1000", "SET c ours"]);
    target.pipeline(&["AUTH secret", "SELECT 2", "SET c theirs"]);
    let mut migrate = |options: &str| {
        let words = ["MIGRATE", "127.0.0.1", &peer.port.to_string(), "", "2", "5000"].map(String::from);
        hawker_tests::render(
            &source.call(&words.into_iter().chain(options.split(' ').map(String::from)).collect::<Vec<_>>()),
        )
    };
    assert_eq!(migrate("KEYS none"), "+NOKEY");
    assert!(migrate("KEYS a").starts_with("-ERR Target instance replied with error: NOAUTH"));
    assert!(migrate("AUTH secret KEYS a b c").contains("BUSYKEY"));
    assert_eq!(source.run("KEYS *"), r#"["c"]"#);
    assert_eq!([target.run("LPOP a"), target.run("PERSIST b"), target.run("GET c")], ["\"job\"", "1", "\"theirs\""]);
}

#[test]
fn the_older_single_file_is_loaded_and_replaced() {
    let folder = TempDir::new().unwrap();
    let mut file = Vec::new();
    for command in [
        "SELECT 1",
        "RPUSH jobs a b",
        "SET gone 1",
        "PEXPIREAT gone 1000",
        "APPEND gone 2",
        "SET kept 1",
        "EXPIRE kept 1000",
    ] {
        hawker_resp::encode_request(&mut file, command.split(' '));
    }
    fs::write(folder.path().join("appendonly.aof"), file).unwrap();
    for expected in [r#""a""#, r#""b""#] {
        let server = hawker(2, &folder, &LOGGING);
        let mut client = server.client();
        assert_eq!(
            ["SELECT 1", "LPOP jobs", "EXISTS gone kept"].map(|command| client.run(command)),
            ["+OK", expected, "1"]
        );
    }
}

/// Fills a new folder with a snapshot, an append-only file and a list of what they hold.
fn write_files(folder: &Path, launch: Launch, peer: Peer) {
    fs::create_dir_all(folder).unwrap();
    let server = launch.in_folder(folder).flags(LOGGING).start();
    let mut client = server.client();
    fill(&mut client, 150);
    add_newest(&mut client, peer);
    // The peers, which run without their modules, refuse these.
    client.pipeline(&[r#"JSON.SET document $ {"a":[1,2.5,"x"],"b":null}"#, "BF.MADD filter ann bob"]);
    client.pipeline(&["PERSIST relative", "BGREWRITEAOF"]);
    wait_for_rewrite(&mut client);
    client.pipeline(&["MULTI", "RPUSH last a b", "SET key:1 changed", "EXEC", "BLPOP last 0", "SAVE"]);
    fs::write(folder.join("contents.txt"), format!("{:#?}\n", Contents::of(&mut client))).unwrap();
}

/// Each release adds a folder to `tests/data`, by running this with `UPDATE_EXPECT=1`, and so does each new version of
/// a peer. No folder is ever changed.
#[test]
fn the_files_of_every_release_load() {
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join("data");
    let this_release = data.join(env!("CARGO_PKG_VERSION"));
    if std::env::var_os("UPDATE_EXPECT").is_some() {
        let peers = Peer::each().map(|(peer, launch)| {
            let version = launch.start().client().info(&format!("{}_version", peer.name()));
            (data.join(format!("{}-{version}", peer.name())), launch, peer)
        });
        let writers = peers.chain([(this_release.clone(), Launch::hawker(2), Peer::Redis)]);
        writers
            .filter(|(folder, ..)| !folder.exists())
            .for_each(|(folder, launch, peer)| write_files(&folder, launch, peer));
    }
    assert!(this_release.exists(), "run UPDATE_EXPECT=1 cargo test -p hawker-tests every_release");
    for release in fs::read_dir(&data).unwrap().map(|entry| entry.unwrap().path()) {
        for flags in [&[][..], &LOGGING] {
            let folder = TempDir::new().unwrap();
            assert!(Command::new("cp").arg("-rT").arg(&release).arg(folder.path()).status().unwrap().success());
            let server = hawker(3, &folder, flags);
            let mut client = server.client();
            assert!(
                format!("{:#?}\n", Contents::of(&mut client))
                    == fs::read_to_string(release.join("contents.txt")).unwrap(),
                "{release:?} {flags:?}"
            );
            assert_eq!(client.run("HPEXPIRETIME hash:small FIELDS 2 field:0 field:1"), format!("[{FAR_OFF_MS} -1]"));
            if client.run("EXISTS sent") == "1" {
                assert_knows_producers(&mut client);
            }
        }
    }
}
