//! A queue's primary is cut off, and its successor is killed, in a network of the test's own.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use hawker_tests::cluster::{Cluster, NodeLine};
use hawker_tests::{Client, Launch, render, wait_until};
use redis::Connection;

use crate::confirmed_queue::{Queue, Step};
use crate::tools::{expect, is_in_own_network, lay_cables, set_main_cable};

const OPEN: [&str; 4] = ["--bind", "0.0.0.0", "--protected-mode", "no"];
const TIMEOUT: Duration = Duration::from_millis(700);

/// Repeats a step on whichever of the two nodes takes it.
fn on_either(nodes: [(&str, u16); 2], is_over: &AtomicBool, step: Step) {
    let connect = |address| -> redis::RedisResult<Connection> {
        let connection = redis::Client::open(address)?.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT)).map(|()| connection)
    };
    for address in nodes.into_iter().cycle().take_while(|_| !is_over.load(Relaxed)) {
        if let Ok(mut connection) = connect(address) {
            while !is_over.load(Relaxed) && step(&mut connection).is_ok() {}
        }
        thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn a_partition_and_a_kill_lose_no_confirmed_job() {
    if !is_in_own_network() {
        return;
    }
    let flags = "--cluster-enabled yes --cluster-port 17000 --cluster-node-timeout 2000 --repl-diskless-sync-delay 0";
    let far = Launch::hawker(2).under(["unshare", "-n"]).flags(OPEN).flags(flags.split(' ')).start();
    lay_cables(&far);
    // The side cable stays up, for a client that is stranded with the far node.
    let beside = || Client::connect_to("198.51.100.2", far.port);
    let near = Launch::hawker(2).flags(OPEN).flags(["--cluster-announce-ip", "192.0.2.1"]);
    let mut cluster = Cluster::start(&[&near, &near], &[]);
    let successor = cluster.add(&near);
    let (mut stranded, id) = (beside(), beside().run("CLUSTER MYID").replace('"', ""));
    cluster.nodes.iter().for_each(|node| node.ok(&format!("CLUSTER MEET 192.0.2.2 {} 17000", far.port)));
    wait_until("the far node has joined", || stranded.run("CLUSTER INFO").contains("cluster_state:ok"));
    let (slot, owner) = (stranded.run("CLUSTER KEYSLOT done"), cluster.owner_of("done"));
    expect(&mut stranded, &format!("CLUSTER SETSLOT {slot} IMPORTING {} => +OK", cluster[owner].id));
    expect(&mut stranded, &format!("CLUSTER SETSLOT {slot} NODE {id} => +OK"));
    wait_until("all know its slot", || cluster.nodes.iter().all(|node| node.run("GET done").contains("192.0.2.2")));
    cluster[successor].ok(&format!("CLUSTER REPLICATE {id}"));
    wait_until("its replica follows it", || cluster[successor].run("ROLE").contains("connected"));
    cluster.configure("cluster-node-timeout", "2000");

    let nodes = [("192.0.2.2", far.port), ("192.0.2.1", cluster[successor].port())];
    let (queue, mut waiter) = (Queue::default(), beside());
    waiter.send(&[["BLPOP", "{done}nothing", "0"]]);
    let on_primary = &|is_over: &AtomicBool, step: Step| on_either(nodes, is_over, step);
    // Each time the old primary comes back as a replica, so that WAIT confirms jobs again.
    queue.run_through(on_primary, || {
        set_main_cable(&far, "down");
        wait_until("the lone primary refuses writes", || {
            stranded.run("SET {done}unconfirmed 1").starts_with("-CLUSTERDOWN")
        });
        assert_eq!(render(&waiter.read()), "-CLUSTERDOWN The cluster is down");
        cluster[successor].wait_until_primary();
        set_main_cable(&far, "up");
    });
    queue.assert_none_is_lost(&mut cluster[successor].client());

    let is_replica = |line: &NodeLine| line.id == id && line.is("slave") && !line.is("fail");
    wait_until("all know the new replica", || cluster.nodes.iter().all(|node| node.view().iter().any(is_replica)));
    queue.run_through(on_primary, || {
        cluster[successor].kill();
        wait_until("the first primary is back", || beside().run("LLEN done").parse::<u64>().is_ok());
        cluster[successor].restart(&near);
    });
    queue.assert_none_is_lost(&mut beside());
    expect(&mut beside(), "EXISTS {done}unconfirmed => 0");
}
