//! `redis-cli --cluster` and `valkey-cli --cluster`, on Hawkers alone and mixed with each peer.

use hawker_tests::cluster::{Cluster, Node};
use hawker_tests::cluster_tool::{cluster_tool, reshard, tag_of};
use hawker_tests::{Launch, Peer, wait_until};

use super::follower::Follower;

const KEYS: usize = 200;

fn run_every_subcommand(other: &Launch, peer: Option<Peer>) {
    let [first, second, third, added, replica] = [0, 1, 2, 3, 4];
    let mut cluster = Cluster { nodes: [&Launch::hawker(3), other, &Launch::hawker(1)].map(Node::start).into() };
    let (tool, seed) = (|arguments: String| cluster_tool(peer, &arguments), cluster[first].address());
    tool(format!("create {seed} {} {}", cluster[second].address(), cluster[third].address()));
    cluster.wait_until_agreed();

    // These are the lowest slots of each node, which the tool moves first.
    let tags = [0, 1, 5461, 5462, 10923, 10924].map(tag_of);
    let key = |number: usize| format!("{}{number}", tags[number % tags.len()]);
    let mut client = Follower::new(&cluster[first]);
    (0..KEYS).for_each(|number| assert_eq!(client.run(&format!("RPUSH {} {number}", key(number))), "1"));
    let check = |cluster: &mut Cluster| {
        cluster.wait_until_agreed();
        let report = tool(format!("check {seed}"));
        assert!(report.contains("All 16384 slots covered") && report.contains(&format!("{KEYS} keys in")), "{report}");
        let mut client = Follower::new(&cluster[first]);
        (0..KEYS)
            .for_each(|number| assert_eq!(client.run(&format!("LINDEX {} 0", key(number))), format!("\"{number}\"")));
    };
    check(&mut cluster);

    cluster.nodes.push(Node::start(&Launch::hawker(2)));
    tool(format!("add-node {} {seed}", cluster[added].address()));
    cluster.wait_until_agreed();
    cluster.nodes.push(Node::start(other));
    tool(format!(
        "add-node {} {seed} --cluster-slave --cluster-master-id {}",
        cluster[replica].address(),
        cluster[first].id
    ));
    cluster[replica].wait_until_following(&cluster[first]);
    check(&mut cluster);

    reshard(peer, &cluster[first], &cluster[second], 1);
    check(&mut cluster);
    assert_eq!([first, second].map(|node| cluster[node].run("DBSIZE")), ["34", "100"]);
    wait_until("the replica has lost the slot's keys too", || cluster[replica].run("DBSIZE") == "34");

    let added_id = cluster[added].id.clone();
    let options = "--cluster-use-empty-masters --cluster-threshold 0.01";
    let weigh = |weight: &str| tool(format!("rebalance {seed} {options} --cluster-weight {added_id}={weight}"));
    weigh("0.003");
    check(&mut cluster);
    assert_eq!(cluster[added].run("DBSIZE"), KEYS.to_string());

    // A move is broken off with keys on both sides.
    cluster[second].ok(&format!("CLUSTER SETSLOT 1 IMPORTING {added_id}"));
    cluster[added].ok(&format!("CLUSTER SETSLOT 1 MIGRATING {}", cluster[second].id));
    cluster[added].ok(&format!("MIGRATE 127.0.0.1 {} {} 0 5000", cluster[second].port(), key(1)));
    tool(format!("fix {seed}"));
    check(&mut cluster);
    let counts = [second, added].map(|node| cluster[node].run("CLUSTER COUNTKEYSINSLOT 1"));
    assert!(counts == ["34", "0"] || counts == ["0", "34"], "{counts:?}");

    weigh("0");
    wait_until("the empty node has become a replica", || cluster[added].run("ROLE").contains("connected"));
    check(&mut cluster);
    tool(format!("del-node {seed} {added_id}"));
    assert_eq!(cluster.nodes.remove(added).run("CLUSTER SLOTS"), "[]");
    check(&mut cluster);
}

#[test]
fn the_tool_runs_a_cluster_of_hawkers() {
    if Peer::Redis.launch().is_some() {
        run_every_subcommand(&Launch::hawker(2), Some(Peer::Redis));
    }
}

#[test]
fn the_tool_runs_a_cluster_with_redis_7() {
    run_every_subcommand(&Launch::redis(), None);
}

#[test]
fn the_tool_runs_a_cluster_with_redis_8() {
    Peer::Redis.launch().inspect(|redis| run_every_subcommand(redis, Some(Peer::Redis)));
}

#[test]
fn the_tool_runs_a_cluster_with_valkey() {
    Peer::Valkey.launch().inspect(|valkey| run_every_subcommand(valkey, Some(Peer::Valkey)));
}
