//! Redis's and Valkey's own versions of RDB, in files, payloads and full resyncs.

use std::fs;

use hawker_tests::{Client, Contents, Frame, Launch, Peer, Server, wait_until};
use tempfile::TempDir;

use super::{FAR_OFF_MS, LOGGING, fill, hawker, run_repeating, wait_for_rewrite};
use crate::replication::{catch_up, replica_of};

/// Adds what only this peer's latest version holds to the keys of [`fill`].
pub fn add_newest(client: &mut Client, peer: Peer) {
    run_repeating(client, &format!("HPEXPIREAT hash:large {FAR_OFF_MS} FIELDS 100"), "field:#", 100);
    let mut commands = format!("HPEXPIREAT hash:small {FAR_OFF_MS} FIELDS 1 field:0");
    if peer == Peer::Redis {
        run_repeating(client, "ARINSERT array:large", "# element:# #.25 0.# -#.0", 2000);
        commands += " | ARMSET array:sparse 0 -0.0 4096 2305843009213693952 18446744073709551614 last";
        // An id is remembered from its entry's time on, which is far off here.
        commands += &format!(
            " | XADD sent {FAR_OFF_MS} job 0 | XCFGSET sent IDMP-MAXSIZE 7 | XADD sent IDMP mailer a * job 1 \
             | XADD sent IDMPAUTO shop * job 2 kind order | XNACK stream:large workers FAIL IDS 2 4001-2 1-0"
        );
    }
    for command in commands.split(" | ") {
        assert!(!client.run(command).starts_with('-'), "{command}");
    }
}

/// The server must know the ids that [`add_newest`] recorded on any other.
pub fn assert_knows_producers(client: &mut Client) {
    assert_eq!(client.run("XADD sent IDMP mailer a * job 9"), format!("\"{FAR_OFF_MS}-1\""));
    assert_eq!(client.run("XADD sent IDMPAUTO shop * kind order job 2"), format!("\"{FAR_OFF_MS}-2\""));
}

fn filled(launch: &Launch, peer: Peer) -> (Server, Contents) {
    let server = launch.start();
    // Enough for each collection to be shared with a snapshot, not copied.
    fill(&mut server.client(), 6000);
    add_newest(&mut server.client(), peer);
    let contents = Contents::of(&mut server.client());
    (server, contents)
}

fn saved_header(server: &Server, folder: &TempDir) -> String {
    assert_eq!(server.client().run("SAVE"), "+OK");
    String::from_utf8_lossy(&fs::read(folder.path().join("dump.rdb")).unwrap()[..9]).into()
}

fn payload_version(client: &mut Client, key: &str) -> u8 {
    let Frame::Bulk(payload) = client.call(&["DUMP", key]) else { panic!("{key} has a payload") };
    payload[payload.len() - 10]
}

#[test]
fn files_go_from_each_peer_and_back() {
    for (peer, launch) in Peer::each() {
        for flags in [&[][..], &LOGGING] {
            let folder = TempDir::new().unwrap();
            let launch = launch.clone().in_folder(&folder).flags(flags);
            let (mut server, expected) = filled(&launch, peer);
            for is_ours in [true, false] {
                if flags.is_empty() {
                    assert_eq!(
                        saved_header(&server, &folder),
                        if peer == Peer::Redis { "REDIS0014" } else { "VALKEY080" }
                    );
                } else {
                    server.client().run("BGREWRITEAOF");
                    wait_for_rewrite(&mut server.client());
                }
                drop(server);
                server = if is_ours { hawker(3, &folder, flags) } else { launch.start() };
                expected.assert_same(&Contents::of(&mut server.client()), &format!("{peer:?} {flags:?} {is_ours}"));
            }
            if peer == Peer::Redis {
                assert_knows_producers(&mut server.client());
            }
        }
    }
}

#[test]
fn each_replica_gets_its_own_dialect() {
    for (peer, launch) in Peer::each() {
        let launch = launch.flags(["--repl-diskless-sync-delay", "0"]);
        for (primary, replica) in [(&launch, &Launch::hawker(2)), (&Launch::hawker(2), &launch)] {
            let (primary, expected) = filled(primary, peer);
            let replica = replica_of(&primary, replica.clone());
            catch_up(&replica, &primary);
            expected.assert_same(&Contents::of(&mut replica.client()), &format!("{peer:?}"));
        }
    }
}

#[test]
fn a_payload_from_one_peer_reaches_a_replica_that_is_the_other() {
    let peers: Vec<_> = Peer::each().map(|(_, launch)| launch).collect();
    for (source, replica) in peers.iter().zip(peers.iter().rev()) {
        let (source, primary) = (source.start(), Server::start(2));
        let replica = replica_of(&primary, replica.clone());
        source.client().run("RPUSH jobs a b");
        let Frame::Bulk(payload) = source.client().call(&["DUMP", "jobs"]) else { panic!("the list exists") };
        primary.client().call(&[&b"RESTORE"[..], b"jobs", b"0", &payload]);
        catch_up(&replica, &primary);
        assert_eq!(replica.client().run("LRANGE jobs 0 -1"), r#"["a" "b"]"#);
    }
}

#[test]
fn the_dialect_last_loaded_is_kept_until_the_data_outgrows_it_or_a_setting_decides() {
    let folder = TempDir::new().unwrap();
    let server = hawker(3, &folder, &["--rdb-dialect", "valkey"]);
    server.client().run("HSET tasks a 1");
    assert_eq!(saved_header(&server, &folder), "REDIS0010");
    drop(server);

    let server = hawker(2, &folder, &["--save", ""]);
    let mut client = server.client();
    client.run("HEXPIRE tasks 1000 FIELDS 1 a");
    assert_eq!((saved_header(&server, &folder), payload_version(&mut client, "tasks")), ("VALKEY080".into(), 80));
    client.run("XADD jobs IDMP mailer a * job 1");
    assert_eq!((saved_header(&server, &folder), payload_version(&mut client, "jobs")), ("REDIS0013".into(), 13));

    client.run("CONFIG SET rdb-dialect valkey");
    for command in ["SAVE", "DUMP jobs"] {
        let reply = client.run(command);
        assert!(reply.starts_with("-ERR") && reply.contains("the key \"jobs\" has the ids"), "{reply}");
    }
    client.pipeline(&["DEL jobs", "CONFIG SET rdb-dialect redis"]);
    assert_eq!((saved_header(&server, &folder), payload_version(&mut client, "tasks")), ("REDIS0012".into(), 12));
}

#[test]
fn a_replica_that_cannot_read_a_key_is_refused_by_its_name() {
    let server = Server::start(2);
    let mut client = server.client();
    client.pipeline(&["HSET tasks a 1", "HEXPIRE tasks 1000 FIELDS 1 a"]);
    assert!(client.run("REPLCONF version 8.x").starts_with("-ERR Unrecognized version format"));
    assert_eq!(client.run("REPLCONF capa eof version 8.1.0"), "+OK");
    client.send(&[["PSYNC", "?", "-1"]]);
    wait_until("the log names the key", || server.log().contains("the key \"tasks\" has fields with deadlines"));
    assert_eq!(server.client().run("SAVE"), "+OK");
}
