//! Joining and leaving, the node's file, and what crosses the bus.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};

use hawker_tests::cluster::{Cluster, Node};
use hawker_tests::{Client, Frame, Launch, Peer, free_port, has_or_skips, render, wait_until};

use super::with_every_peer;
use crate::tls::Certificates;

/// The lines of a reply, in order, without what differs from one observer to the next.
fn shape(node: &Node, command: &str) -> Vec<String> {
    let reply = node.run(command);
    let mut parts: Vec<_> =
        reply.trim_matches(['[', ']']).split("] [").map(|part| part.replace([']', '['], "")).collect();
    parts.sort();
    parts
}

#[test]
fn a_mixed_cluster_agrees_and_passes_on_names_and_messages() {
    with_every_peer(|peer| {
        let named = |launch: &Launch, name: &str| launch.clone().flags(["--cluster-announce-hostname", name]);
        let (hawker, other) = (named(&Launch::hawker(3), "ours.test"), named(peer, "theirs.test"));
        let cluster = Cluster::start(&[&hawker, &other], &[peer, &Launch::hawker(1)]);
        // A replica is listed once it has an offset.
        assert_eq!([cluster[0].run("INCR b"), cluster[1].run("INCR a")], ["1", "1"]);
        for command in ["CLUSTER SLOTS", "CLUSTER COUNT-FAILURE-REPORTS nobody", "CLUSTER REPLICAS nobody"] {
            wait_until(command, || {
                cluster.nodes.iter().all(|node| shape(node, command) == shape(&cluster[0], command))
            });
        }
        assert!(cluster[0].run("CLUSTER SLOTS").contains(r#"["hostname" "theirs.test"]"#));

        let mut subscribers: Vec<_> = cluster.nodes.iter().map(Node::client).collect();
        subscribers.iter_mut().for_each(|subscriber| _ = subscriber.run("SUBSCRIBE news"));
        let large = "x".repeat(3 << 20);
        for (node, payload) in cluster.nodes.iter().zip([&*large, &large, "", "last"]) {
            assert_eq!(node.client().call(&["PUBLISH", "news", payload]), Frame::Integer(1));
            let expected = format!(r#"["message" "news" "{payload}"]"#);
            subscribers.iter_mut().for_each(|subscriber| assert!(render(&subscriber.read()) == expected));
        }
        for (channel, primary, replica) in [("b", 0, 2), ("a", 1, 3)] {
            subscribers[replica].run(&format!("SSUBSCRIBE {channel}"));
            for payload in ["first", "second"] {
                cluster[primary].run(&format!("SPUBLISH {channel} {payload}"));
                assert_eq!(render(&subscribers[replica].read()), format!(r#"["smessage" "{channel}" "{payload}"]"#));
            }
        }
        for node in &cluster.nodes {
            let log = node.server.log().to_lowercase();
            assert!(!["unknown extension", "invalid", "over a message"].iter().any(|text| log.contains(text)), "{log}");
        }
    });
}

#[test]
fn one_cluster_holds_every_kind_of_node() {
    let (Some(redis), Some(valkey)) = (Peer::Redis.launch(), Peer::Valkey.launch()) else { return };
    let hawker = Launch::hawker(2);
    let mut cluster = Cluster::start(&[&Launch::redis(), &redis, &valkey], &[&hawker; 3]);
    for replica in 3..6 {
        cluster.fail_over(replica);
    }
    assert_eq!(["b", "c", "a"].map(|key| cluster.owner_of(key)), [3, 4, 5]);
    // Redis 8 sends a secret where Valkey sends an address.
    assert!(cluster[3].view().iter().all(|line| line.address.starts_with("127.0.0.1:")));
}

#[test]
fn valkey_and_hawker_exchange_their_addresses_for_clients() {
    let Some(valkey) = Peer::Valkey.launch() else { return };
    let flags = |n: u8| format!("--cluster-announce-client-ipv4 192.0.2.{n} --cluster-announce-client-port 700{n}");
    let launches = [Launch::hawker(1).flags(flags(1).split(' ')), valkey.flags(flags(2).split(' '))];
    let cluster = Cluster::start(&[&launches[0], &launches[1]], &[]);
    wait_until("each has the other's", || {
        let moved = [cluster[1].run("GET b"), cluster[0].run("GET a")];
        moved == ["-MOVED 3300 192.0.2.1:7001", "-MOVED 15495 192.0.2.2:7002"]
    });
}

#[test]
fn the_file_of_a_peer_starts_hawker_and_the_reverse() {
    with_every_peer(|peer| {
        let hawker = Launch::hawker(2);
        let mut cluster = Cluster::start(&[peer, &hawker], &[&hawker]);
        cluster[0].ok(&format!("CLUSTER SETSLOT 5 MIGRATING {}", cluster[1].id));
        cluster[0].ok(&format!("CLUSTER SETSLOT 9000 IMPORTING {}", cluster[1].id));
        cluster[0].ok("CLUSTER SAVECONFIG");
        let before = cluster[0].view_of(&cluster[0]);
        for launch in [&hawker, peer] {
            cluster[0].kill();
            cluster[0].restart(launch);
            cluster.wait_until_agreed();
            let after = cluster[0].view_of(&cluster[0]);
            assert_eq!(after.map(|it| (it.slots, it.epoch)), before.clone().map(|it| (it.slots, it.epoch)));
        }
    });
}

#[test]
fn a_forgotten_node_leaves_every_view_and_can_join_again() {
    let hawker = Launch::hawker(1).flags(["--cluster-blacklist-ttl", "600"]);
    let mut cluster = Cluster::start(&[&hawker; 2], &[&hawker]);
    let mut client = cluster[0].client();
    assert_eq!([client.run("INCR b"), client.run("WAIT 1 0")], ["1", "1"]);
    cluster[0].ok(&format!("CLUSTER FORGET {}", cluster[2].id));
    wait_until("gossip has spread it", || cluster[1].view().len() == 2);
    cluster[2].ok("CLUSTER RESET HARD");
    assert_eq!([cluster[2].run("DBSIZE"), cluster[2].cluster_info("cluster_known_nodes")], ["0", "1"]);
    assert!(cluster[2].run("ROLE").starts_with(r#"["master""#) && cluster[2].view_of(&cluster[2]).is_none());

    cluster[2].id = cluster[2].view()[0].id.clone();
    cluster[2].meet(&cluster[1]);
    cluster.wait_until_agreed();
}

#[test]
fn refusals_are_those_of_redis() {
    let Some(redis) = Peer::Redis.launch() else { return };
    let transcripts = [redis, Launch::hawker(3)].map(|launch| {
        let cluster = Cluster::start(&[&launch], &[&launch]);
        let on_both = "MEET nowhere 1; MEET 127.0.0.1 x; MEET 127.0.0.1 1 x; MEET 127.0.0.1 65000; MEET 127.0.0.1 1 2 3; \
            FORGET x; FORGET @0; REPLICATE x; REPLICATE @0; REPLICATE @1; REPLICAS @1; FAILOVER x; FAILOVER FORCE x; \
            RESET x; RESET HARD x; ADDSLOTS 1; ADDSLOTS 16384; ADDSLOTS 1 x; DELSLOTS 1 1; ADDSLOTSRANGE 1 2 3; \
            DELSLOTSRANGE 2 1; DELSLOTSRANGE 1 5 5 6; SETSLOT x STABLE; SETSLOT 1 x; SETSLOT 1 STABLE x; SETSLOT 1 NODE x; \
            SETSLOT 1 NODE @1; SETSLOT 1 MIGRATING x; SETSLOT 1 MIGRATING @1; SETSLOT 1 IMPORTING @1; SETSLOT 1 STABLE; \
            SET-CONFIG-EPOCH x; SET-CONFIG-EPOCH -1; SET-CONFIG-EPOCH 5; FLUSHSLOTS; SAVECONFIG; COUNT-FAILURE-REPORTS @1";
        let on_primary = "FAILOVER; RESET; BUMPEPOCH; BUMPEPOCH; DELSLOTS 7; DELSLOTS 7; SETSLOT 7 MIGRATING @0; ADDSLOTS 7";
        let mut client = cluster[0].client();
        assert_eq!([client.run("INCR b"), client.run("WAIT 1 0")], ["1", "1"]);
        let mut transcript = Vec::new();
        for (node, commands) in [(0, on_both), (1, on_both), (0, on_primary)] {
            for command in commands.split("; ") {
                let filled = command.replace("@0", &cluster[0].id).replace("@1", &cluster[1].id);
                transcript.push(format!("{command}: {}", cluster[node].run(&format!("CLUSTER {filled}"))));
            }
        }
        transcript.extend(["REPLICAOF NO ONE", "REPLICAOF 127.0.0.1 1", "FAILOVER"].map(|command| client.run(command)));
        transcript
    });
    let differences: Vec<_> =
        transcripts[0].iter().zip(&transcripts[1]).filter(|(theirs, ours)| theirs != ours).collect();
    assert!(differences.is_empty(), "{differences:#?}");
}

#[test]
fn a_node_refuses_a_file_that_is_in_use_or_damaged() {
    let hawker = Launch::hawker(1);
    let mut node = Node::start(&hawker);
    let flags = ["--cluster-enabled", "yes", "--cluster-port", &free_port().to_string()];
    let second = hawker.flags(flags).in_folder(&node.folder);
    assert!(second.try_start().unwrap_err().1.contains("another server is using it"));
    node.kill();
    let path = node.folder.path().join("nodes.conf");
    let damaged = fs::read_to_string(&path).unwrap().replace("connected", "connected 16384");
    fs::write(&path, &damaged).unwrap();
    assert!(second.try_start().unwrap_err().1.contains("line 1 is not understood"));
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
    let refusal = second.flags(["--replicaof", "127.0.0.1", "1"]).try_start().unwrap_err().1;
    assert!(refusal.contains("replicaof directive not allowed in cluster mode"));
}

#[test]
fn a_standalone_servers_keys_claim_their_slots() {
    let hawker = Launch::hawker(3).flags(["--cluster-require-full-coverage", "no"]);
    let mut node = Node::start(&hawker);
    node.kill();
    let plain = Launch::hawker(1).in_folder(&node.folder).start();
    assert_eq!([plain.client().run("MSET a 1 b 2"), plain.client().run("SAVE")], ["+OK", "+OK"]);
    node.restart(&hawker);
    assert_eq!(node.view()[0].slots, "3300 15495");
    assert_eq!(node.run("GET b"), r#""2""#);
}

#[test]
fn the_bus_hangs_up_on_nonsense() {
    let node = Node::start(&Launch::hawker(1));
    let huge = [&b"RCmb"[..], &u32::MAX.to_be_bytes(), &[0, 1, 0, 0, 0, 4, 0, 0]].concat();
    for bytes in [&b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"[..], &huge] {
        let mut stranger = Client::connect(node.bus_port);
        stranger.send_bytes(bytes);
        assert_eq!(stranger.read_until_closed(), [""; 0]);
    }
    TcpStream::connect(("127.0.0.1", node.bus_port)).unwrap().write_all(b"RCm").unwrap();
    assert_eq!(node.view().len(), 1);
}

#[test]
fn the_bus_runs_over_tls_and_keeps_strangers_out() {
    let certificates = Certificates::new();
    let with_tls = |launch: &Launch, name: &str| {
        let flags = format!(
            "--tls-port {} --tls-cluster yes --tls-replication yes --tls-auth-clients no --tls-cert-file @{name}.crt \
             --tls-key-file @{name}.key --tls-ca-cert-file @ca.crt",
            free_port()
        );
        launch.clone().flags(certificates.fill(&flags).split(' '))
    };
    with_every_peer(|peer| {
        let hawker = Launch::hawker(2).flags(["--loglevel", "debug"]);
        let cluster = Cluster::start(&[&with_tls(peer, "server"), &with_tls(&hawker, "server")], &[]);
        // A client without TLS is told the port without it.
        assert_eq!(cluster[1].run("GET b"), format!("-MOVED 3300 {}", cluster[0].address()));
        let mut subscriber = cluster[0].client();
        subscriber.run("SUBSCRIBE news");
        let large = "x".repeat(1 << 20);
        cluster[1].client().call(&["PUBLISH", "news", &large]);
        assert!(render(&subscriber.read()) == format!(r#"["message" "news" "{large}"]"#));

        let stranger = Node::start(&with_tls(&Launch::hawker(1), "stranger"));
        stranger.meet(&cluster[1]);
        wait_until("its certificate is refused", || cluster[1].server.log().contains("UnknownIssuer"));
        assert_eq!(cluster[1].view().len(), 2);
    });
}

#[test]
fn a_client_is_redirected_to_the_address_for_its_version_of_ip() {
    if !has_or_skips(TcpListener::bind("[::1]:0").is_ok(), "there is no IPv6") {
        return;
    }
    let hawker =
        Launch::hawker(3).flags(["--bind", "127.0.0.1", "::1", "--cluster-announce-client-ipv6", "2001:db8::1"]);
    let cluster = Cluster::start(&[&hawker; 2], &[]);
    let (mut client, port) = (Client::connect_to("::1", cluster[1].port()), cluster[0].port());
    wait_until("the address has come", || client.run("GET b") == format!("-MOVED 3300 2001:db8::1:{port}"));
    assert_eq!(cluster[1].run("GET b"), format!("-MOVED 3300 127.0.0.1:{port}"));
    assert!(client.run("CONFIG SET cluster-announce-client-ipv6 127.0.0.1").ends_with("Invalid IPv6 address"));
}

#[test]
fn a_setting_holds_for_the_next_redirection() {
    let hawker = Launch::hawker(3).flags(["--cluster-announce-hostname", "ours.test"]);
    let cluster = Cluster::start(&[&hawker; 2], &[]);
    let (mut client, port) = (cluster[1].client(), cluster[0].port());
    for (kind, endpoint) in [("hostname", "ours.test"), ("unknown-endpoint", ""), ("ip", "127.0.0.1")] {
        let replies = client.pipeline(&[&format!("CONFIG SET cluster-preferred-endpoint-type {kind}"), "GET b"]);
        assert_eq!(render(&replies[1]), format!("-MOVED 3300 {endpoint}:{port}"));
    }
}

#[test]
fn a_replica_restarts_from_its_rewritten_settings_and_resumes() {
    let settings = tempfile::NamedTempFile::new().unwrap();
    let replica = Launch::hawker(2).config_file(settings.path());
    let mut cluster = Cluster::start(&[&Launch::hawker(1)], &[&replica]);
    let mut client = cluster[0].client();
    assert_eq!([client.run("INCR b"), client.run("WAIT 1 0")], ["1", "1"]);
    cluster[1].ok("CONFIG REWRITE");
    cluster[1].client().send(&[["SHUTDOWN", "SAVE"]]);
    assert!(cluster[1].server.wait_for_exit().success());
    cluster[1].restart(&replica);
    cluster[1].wait_until_following(&cluster[0]);
    assert_eq!([client.info_number("sync_full"), client.info_number("sync_partial_ok")], [1, 1]);
}

#[test]
fn a_replica_of_valkey_follows_it_through_the_move_of_a_slot() {
    let Some(valkey) = Peer::Valkey.launch() else { return };
    let mut cluster = Cluster::start(&[&valkey; 2], &[&Launch::hawker(3)]);
    let mut client = cluster[0].client();
    assert_eq!([client.run("INCR b"), client.run("WAIT 1 0")], ["1", "1"]);
    // Valkey puts these into its stream, and waits for the replica to confirm them.
    let (from, to) = (&cluster[0].id, &cluster[1].id);
    cluster[1].ok(&format!("CLUSTER SETSLOT 0 IMPORTING {from}"));
    cluster[0].ok(&format!("CLUSTER SETSLOT 0 MIGRATING {to} TIMEOUT 30000"));
    cluster[0].ok(&format!("CLUSTER SETSLOT 0 NODE {to} TIMEOUT 30000"));
    cluster[1].ok(&format!("CLUSTER SETSLOT 0 NODE {to}"));
    assert_eq!([client.run("INCR b"), client.run("WAIT 1 0")], ["2", "1"]);
    cluster.wait_until_agreed();
}
