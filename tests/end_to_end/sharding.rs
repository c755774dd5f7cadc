//! The emulated cluster, and several servers behind twemproxy.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use hawker_tests::{Client, Launch, Server, free_port, render, wait_until};

use crate::at_each_shard_count;
use crate::tools::Background;

const EMULATED: &[&str] = &["--cluster-mode", "emulated"];

fn from_script(client: &mut Client, command: &str) -> String {
    let words = ["EVAL", "return redis.pcall(unpack(ARGV))", "0"].into_iter().chain(command.split(' '));
    render(&client.call(&words.collect::<Vec<_>>()))
}

#[test]
fn with_the_mode_off_the_answers_are_those_of_redis() {
    let redis = Launch::redis().start();
    let commands = "CLUSTER SLOTS,CLUSTER SHARDS,CLUSTER NODES,CLUSTER INFO,CLUSTER MYID,CLUSTER KEYSLOT a,CLUSTER HELP,\
        CLUSTER COUNTKEYSINSLOT 1,CLUSTER GETKEYSINSLOT 1 1,CLUSTER MEET 127.0.0.1 1,CLUSTER RESET,READONLY,READWRITE,ASKING";
    at_each_shard_count(&[], |server| {
        let (mut ours, mut theirs) = (server.client(), redis.client());
        for command in commands.split(',') {
            assert_eq!(ours.run(command), theirs.run(command), "{command}");
            assert_eq!(from_script(&mut ours, command), from_script(&mut theirs, command), "{command}");
        }
        assert_eq!([ours.info("cluster_enabled"), ours.info("redis_mode")], ["0", "standalone"]);
    });
}

#[test]
fn the_emulated_cluster_is_one_node_with_every_slot() {
    at_each_shard_count(EMULATED, |server| {
        let (mut client, port) = (server.client(), server.port);
        let id = client.info("run_id");
        let node = format!(
            r#"["id" "{id}" "port" {port} "ip" "127.0.0.1" "endpoint" "127.0.0.1" "role" "master" "replication-offset" 0 "health" "online"]"#
        );
        for (command, reply) in [
            ("CLUSTER MYID", format!("\"{id}\"")),
            ("CLUSTER SLOTS", format!(r#"[[0 16383 ["127.0.0.1" {port} "{id}" []]]]"#)),
            ("CLUSTER SHARDS", format!(r#"[["slots" [0 16383] "nodes" [{node}]]]"#)),
            ("CLUSTER NODES", format!("\"{id} 127.0.0.1:{port}@0 myself,master - 0 0 1 connected 0-16383\n\"")),
            ("CLUSTER KEYSLOT a{foo}", "12182".into()),
            (&format!("CLUSTER REPLICAS {id}"), "[]".into()),
            ("CLUSTER REPLICAS nobody", "-ERR Unknown node nobody".into()),
            ("CLUSTER FLUSHSLOTS", "-ERR The cluster is emulated by one server, and cannot be changed".into()),
            ("READONLY", "+OK".into()),
        ] {
            assert_eq!(client.run(command), reply);
            assert_eq!(from_script(&mut client, command), reply);
        }
        assert_eq!([client.info("cluster_enabled"), client.info("redis_mode")], ["1", "cluster"]);
        assert!(client.run("HELLO").contains(r#""mode" "cluster""#));

        let check = Command::new("redis-cli").args(["--cluster", "check", &format!("127.0.0.1:{port}")]).output();
        let report = String::from_utf8(check.unwrap().stdout).unwrap();
        assert!(report.contains("[OK] All 16384 slots covered"), "{report}");
    });
}

#[test]
fn clients_are_told_the_announced_address() {
    let server = Launch::hawker(2).flags(EMULATED).start();
    let mut client = server.client();
    let id = client.info("run_id");
    let set = "CONFIG SET cluster-announce-ip 192.0.2.1 cluster-announce-port 7 cluster-announce-hostname db.example";
    assert_eq!(client.run(set), "+OK");
    for (preferred, node) in [
        ("ip", format!(r#""192.0.2.1" 7 "{id}" ["hostname" "db.example"]"#)),
        ("hostname", format!(r#""db.example" 7 "{id}" ["ip" "192.0.2.1"]"#)),
        ("unknown-endpoint", format!(r#"nil 7 "{id}" ["ip" "192.0.2.1" "hostname" "db.example"]"#)),
    ] {
        client.run(&format!("CONFIG SET cluster-preferred-endpoint-type {preferred}"));
        assert_eq!(client.run("CLUSTER SLOTS"), format!("[[0 16383 [{node}]]]"));
    }
    assert!(client.run("CLUSTER NODES").contains(" 192.0.2.1:7@0,db.example "));
    assert!(client.run("CONFIG SET cluster-announce-ip a\nb").contains("must be an IP address or a host name"));
}

#[test]
fn a_slots_keys_are_found_on_whichever_shards_hold_them() {
    for by_hashtag in ["--shard-by-hashtag=yes", "--shard-by-hashtag=no"] {
        at_each_shard_count(&["--cluster-mode=emulated", by_hashtag], |server| {
            let mut client = server.client();
            client.pipeline(&(0..20).map(|n| format!("MSET {{foo}}{n} x {{bar}}{n} x")).collect::<Vec<_>>());
            assert_eq!(client.run("CLUSTER COUNTKEYSINSLOT 12182"), "20");
            for (count, found) in [(0, 0), (15, 15), (99, 20)] {
                let keys = client.run(&format!("CLUSTER GETKEYSINSLOT 12182 {count}"));
                assert_eq!((keys.matches("{foo}").count(), keys.matches("{bar}").count()), (found, 0));
            }
            assert_eq!(client.run("CLUSTER COUNTKEYSINSLOT 16384"), "-ERR Invalid slot");
            assert_eq!(client.run("CLUSTER GETKEYSINSLOT 1 -1"), "-ERR Invalid slot or number of keys");
        });
    }
}

#[test]
fn a_node_of_a_real_cluster_can_migrate_its_keys_here() {
    let bus_port = free_port().to_string();
    let redis = Launch::redis().flags(["--cluster-enabled", "yes", "--cluster-port", &bus_port]).start();
    let (server, mut node) = (Server::start(2), redis.client());
    assert_eq!(node.run("CLUSTER ADDSLOTSRANGE 0 16383"), "+OK");
    wait_until("the cluster is up", || node.run("SET greeting hello") == "+OK");
    assert_eq!(node.run(&format!("MIGRATE 127.0.0.1 {} greeting 0 30000", server.port)), "+OK");
    assert_eq!(server.client().run("GET greeting"), "\"hello\"");
}

#[test]
fn twemproxy_spreads_keys_over_servers_with_the_example_configuration() {
    let mut servers = Vec::from([1, 2, 3].map(Server::start));
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let mut config = include_str!("../../config/twemproxy.yml").replace(":22121\n", &format!(":{port}\n"));
    for (server, example_port) in servers.iter().zip(7001..) {
        config = config.replace(&format!(":{example_port}:"), &format!(":{}:", server.port));
    }
    fs::write(folder.path().join("proxy.yml"), config).unwrap();
    let mut proxy = Command::new("nutcracker");
    proxy.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap())).current_dir(&folder);
    proxy.args(["--conf-file=proxy.yml", "--output=log", "--stats-addr=127.0.0.1"]);
    let _proxy = Background(proxy.arg(format!("--stats-port={}", free_port())).spawn().expect("cannot run nutcracker"));
    wait_until("the proxy listens", || TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok());

    let mut client = Client::connect(port);
    let keys: Vec<_> = (0..300).map(|n| format!("key:{n}")).collect();
    client.pipeline(&keys.iter().map(|key| format!("SET {key} {key}")).collect::<Vec<_>>());
    assert_eq!(client.run(&format!("MGET {}", keys.join(" "))), format!("[\"{}\"]", keys.join("\" \"")));
    let sizes: Vec<usize> = servers.iter().map(|server| server.client().run("DBSIZE").parse().unwrap()).collect();
    assert!(sizes.iter().sum::<usize>() == keys.len() && sizes.iter().all(|&size| size > 50), "{sizes:?}");

    for tag in 0..20 {
        let (jobs, working) = (format!("{{{tag}}}jobs"), format!("{{{tag}}}working"));
        client.run(&format!("LPUSH {jobs} job"));
        assert_eq!(client.run(&format!("RPOPLPUSH {jobs} {working}")), "\"job\"");
        let script = "return redis.call('LLEN', KEYS[1]) .. redis.call('LLEN', KEYS[2])";
        assert_eq!(render(&client.call(&["EVAL", script, "2", &jobs, &working])), "\"01\"");
    }
    for refused in ["BLPOP jobs 0", "MULTI", "SUBSCRIBE news", "SCAN 0", "HELLO 3", "XLEN stream"] {
        let mut client = Client::connect(port);
        client.send(&[refused.split(' ').collect::<Vec<_>>()]);
        assert_eq!(client.read_until_closed(), [""; 0], "{refused}");
    }

    servers.pop();
    let failures = keys.iter().filter(|key| client.run(&format!("GET {key}")) != format!("\"{key}\"")).count();
    assert_eq!(failures, sizes[2], "only the keys of the stopped server fail");
}
