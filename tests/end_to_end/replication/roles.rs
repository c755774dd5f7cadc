//! Promotion, demotion and FAILOVER.

use std::thread;

use hawker_tests::{Launch, render, wait_until};
use nix::sys::signal::Signal;

use super::load::under_load;
use super::{assert_same_data, catch_up, follow, redis, replica_of, resyncs, wait_for_link, wait_for_text};
use crate::tools::expect;

const DEMOTED: &str = "-UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
/// A ping would put the old primary ahead of the new one.
const NO_PINGS: [&str; 2] = ["--repl-ping-replica-period", "1000"];

#[test]
fn after_a_promotion_the_others_resume_without_a_snapshot() {
    let hawker = Launch::hawker;
    for [old, new, other] in
        [[hawker(3), hawker(2), redis()], [redis(), hawker(1), hawker(3)], [hawker(1), redis(), hawker(2)]]
    {
        let old = old.flags(NO_PINGS).start();
        let [new, other] = [new, other].map(|launch| replica_of(&old, launch));
        let below_new = replica_of(&new, hawker(1));
        under_load(&old, |_| ());
        [&new, &other, &below_new].into_iter().for_each(|replica| catch_up(replica, &old));
        expect(&mut new.client(), "REPLICAOF NO ONE => +OK \n SET promoted 1 => +OK");
        assert_eq!(new.client().info("master_replid2"), old.client().info("master_replid"));
        follow(&other, &new);
        follow(&old, &new);
        under_load(&new, |_| ());
        assert_same_data(&new, &[&old, &other, &below_new]);
        assert_eq!(resyncs(&new), [1, 3]);
    }
}

#[test]
fn a_primary_that_went_its_own_way_takes_a_snapshot_and_releases_its_waiters() {
    for threads in [1, 3] {
        let old = Launch::hawker(threads).flags(NO_PINGS).start();
        let new = replica_of(&old, Launch::hawker(2));
        expect(&mut new.client(), "REPLICAOF NO ONE => +OK \n RPUSH queue job => 1");
        expect(&mut old.client(), "SET lost 1 => +OK");
        let mut waiters = ["BLPOP queue 0", "BLMOVE queue active LEFT LEFT 0", "XREAD BLOCK 0 STREAMS s $", "WAIT 1 0"]
            .map(|command| {
                let mut client = old.client();
                client.send(&[command.split(' ').collect::<Vec<_>>()]);
                client
            });
        old.client().wait_for_info("blocked_clients", 4);
        follow(&old, &new);
        waiters.iter_mut().for_each(|waiter| assert_eq!(waiter.read_until_closed(), [DEMOTED]));
        assert_same_data(&new, &[&old]);
        assert_eq!(resyncs(&new), [1, 0]);
    }
}

#[test]
fn a_write_behind_replicaof_in_one_transaction_does_not_stay() {
    let old = Launch::hawker(2).flags(NO_PINGS).start();
    let new = replica_of(&old, Launch::hawker(2));
    expect(&mut new.client(), "REPLICAOF NO ONE => +OK \n SET kept 1 => +OK");
    let replies =
        old.client().pipeline(&["MULTI", &format!("REPLICAOF 127.0.0.1 {}", new.port), "SET stray 1", "EXEC"]);
    assert_eq!(render(&replies[3]), "[+OK +OK]");
    new.client().wait_for_info("sync_full", 1);
    assert_same_data(&new, &[&old]);
}

#[test]
fn failover_under_writes_loses_none_that_was_answered() {
    let hawker = Launch::hawker;
    for [old, new] in [[hawker(3), hawker(2)], [hawker(1), redis()], [redis(), hawker(3)]] {
        let old = old.start();
        let new = replica_of(&old, new);
        let answered: usize = thread::scope(|scope| {
            let writers = [0, 1, 2].map(|writer| {
                let mut client = old.client();
                scope.spawn(move || {
                    let mut push = |n: &usize| client.run(&format!("RPUSH jobs:{writer} {n}"));
                    (0..).take_while(|n| !push(n).starts_with("-READONLY")).count()
                })
            });
            wait_until("all are writing", || new.client().run("EXISTS jobs:0 jobs:1 jobs:2") == "3");
            assert_eq!(old.client().run("FAILOVER"), "+OK");
            writers.into_iter().map(|writer| writer.join().unwrap()).sum()
        });
        wait_for_link(&old, &new);
        let lengths =
            [0, 1, 2].map(|writer| new.client().run(&format!("LLEN jobs:{writer}")).parse::<usize>().unwrap());
        assert_eq!(lengths.iter().sum::<usize>(), answered);
        assert_same_data(&new, &[&old]);
        assert_eq!((resyncs(&new), old.client().info("master_failover_state")), ([0, 1], "no-failover".into()));
    }
}

#[test]
fn a_failover_that_cannot_end_is_abandoned() {
    let primary = Launch::hawker(2).start();
    let (mut client, mut writer) = (primary.client(), primary.client());
    expect(&mut client, "FAILOVER => -ERR FAILOVER requires connected replicas.");
    let replica = replica_of(&primary, Launch::hawker(2));
    replica.signal(Signal::SIGSTOP);
    expect(&mut client, "SET a 1 => +OK \n FAILOVER TIMEOUT 50 => +OK \n SET a 2 => +OK \n FAILOVER => +OK");
    writer.send(&[["SET", "a", "3"]]);
    client.wait_for_info("blocked_clients", 1);
    expect(
        &mut client,
        r#"GET a => "2"
        FAILOVER => -ERR FAILOVER already in progress.
        REPLICAOF NO ONE => -ERR REPLICAOF not allowed while failing over.
        FAILOVER ABORT => +OK"#,
    );
    assert_eq!(render(&writer.read()), "+OK");

    assert_eq!(client.run(&format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 10 FORCE", replica.port)), "+OK");
    wait_for_text(&mut client, "master_failover_state", "failover-in-progress");
    drop(replica);
    wait_for_text(&mut client, "master_failover_state", "no-failover");
    wait_until("it is a primary again", || client.run("INCR a") == "4");
}
