//! Replication, with Hawker and the real Redis at either end, and failover by the real Sentinel.

mod commands;
mod faults;
mod halts;
mod load;
mod roles;
mod sentinel;
mod streams;

use hawker_tests::{Client, Contents, Launch, Server, wait_until};

/// Redis, without its pause before a snapshot for replicas.
pub fn redis() -> Launch {
    Launch::redis().flags(["--repl-diskless-sync-delay", "0"])
}

/// Starts a replica, and waits until the primary counts it.
#[track_caller]
pub fn replica_of(primary: &Server, launch: Launch) -> Server {
    let replica = launch.start();
    follow(&replica, primary);
    replica
}

#[track_caller]
fn follow(replica: &Server, primary: &Server) {
    assert_eq!(replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "+OK");
    wait_for_link(replica, primary);
}

#[track_caller]
fn wait_for_link(replica: &Server, primary: &Server) {
    let (mut below, mut above) = (replica.client(), primary.client());
    let (link, entry) = (
        format!("master_port:{}\r\nmaster_link_status:up", primary.port),
        format!("port={},state=online", replica.port),
    );
    wait_until("the link is up", || {
        below.run("INFO replication").contains(&link) && above.run("INFO replication").contains(&entry)
    });
}

#[track_caller]
fn wait_for_text(client: &mut Client, field: &str, value: &str) {
    wait_until(&format!("{field} is {value}"), || client.info(field) == value);
}

/// Waits until the replica has run all that the primary has now.
#[track_caller]
pub fn catch_up(replica: &Server, primary: &Server) {
    let (mut below, mut above) = (replica.client(), primary.client());
    wait_until("the replica has caught up", || {
        ["master_replid", "master_repl_offset"].into_iter().all(|field| below.info(field) == above.info(field))
            && below.info("master_link_status") == "up"
    });
}

#[track_caller]
fn assert_same_data(primary: &Server, replicas: &[&Server]) {
    let expected = Contents::of(&mut primary.client());
    assert!(expected.key_count() > 0);
    for replica in replicas {
        catch_up(replica, primary);
        expected.assert_same(&Contents::of(&mut replica.client()), "the replica");
    }
}

/// How many snapshots a primary has had to send, and how many replicas have resumed without one.
pub fn resyncs(primary: &Server) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.client().info_number(field))
}
