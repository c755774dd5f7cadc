//! Workloads that go on while an operator changes their cluster.
//!
//! Job N belongs to the queue with the Nth of the hash tags, in turn, and adds 1 to its field of that tag's hash `done`. A
//! workload adds jobs until the first tag's key `stop` exists, does them all, and leaves their number in its key `added`.

use std::thread;

use hawker_tests::cluster::{Cluster, Node};
use hawker_tests::cluster_tool::{reshard, tag_of};
use hawker_tests::{Frame, Launch, Peer, number_from_env, wait_until};

use crate::SHARDS;

/// Gets the port of a node that lasts, and the tags.
pub type Workload<'a> = &'a (dyn Fn(u16, &[String]) + Sync);

struct Operator {
    cluster: Cluster,
    tags: Vec<String>,
}

impl Operator {
    fn run(&mut self, key: &str, command: &str) -> Frame {
        let owner = self.cluster.owner_of(key);
        self.cluster[owner].client().call(&command.replace('@', key).split(' ').collect::<Vec<_>>())
    }

    /// Waits until the nodes agree, and then until every queue has gone on.
    fn see_progress(&mut self) {
        self.cluster.wait_until_agreed();
        for key in self.tags.iter().map(|tag| format!("{tag}done")).collect::<Vec<_>>() {
            let mut count =
                || if let Frame::Integer(count) = self.run(&key, "HLEN @") { count } else { panic!("{key}") };
            let before = count();
            wait_until("jobs are done", || {
                thread::sleep(std::time::Duration::from_millis(20));
                count() >= before + 5
            });
        }
    }

    fn reshard(&mut self, source: usize, target: usize, slots: usize) {
        reshard(None, &self.cluster[source], &self.cluster[target], slots);
        self.see_progress();
    }

    /// A new server copies a primary, and takes over from it.
    fn replace(&mut self, primary: usize, launch: &Launch) -> usize {
        let successor = self.cluster.add(launch);
        self.cluster.replicate(successor, primary);
        self.cluster.wait_until_agreed();
        self.cluster.fail_over(successor);
        self.see_progress();
        successor
    }

    fn retire(&mut self, node: usize) {
        self.cluster[node].kill();
        let forget = format!("CLUSTER FORGET {}", self.cluster[node].id);
        // One may have heard of it from another already.
        self.cluster.running().into_iter().for_each(|other| _ = other.run(&forget));
    }

    /// Gives the number of jobs, each of which has been done once.
    fn supervise(mut self, workload: Workload, change: impl FnOnce(&mut Operator)) -> usize {
        let (port, tags) = (self.cluster[0].port(), self.tags.clone());
        thread::scope(|scope| {
            scope.spawn(|| workload(port, &tags));
            self.see_progress();
            change(&mut self);
            self.run(&format!("{}stop", tags[0]), "SET @ 1");
        });
        let Frame::Bulk(added) = self.run(&format!("{}added", tags[0]), "GET @") else { panic!("no jobs are counted") };
        let added: usize = String::from_utf8(added).unwrap().parse().unwrap();
        for (index, tag) in tags.iter().enumerate() {
            let (key, jobs) = (format!("{tag}done"), (index..added).step_by(tags.len()));
            for job in jobs.clone() {
                assert_eq!(self.run(&key, &format!("HGET @ {job}")), Frame::Bulk(b"1".into()), "job {job}");
            }
            assert_eq!(self.run(&key, "HLEN @"), Frame::Integer(jobs.count() as i64), "jobs that nobody has added");
        }
        added
    }
}

/// Three primaries with a queue each. The last two have only so many slots, since each takes a while to move.
fn three_primaries(launch: &Launch, few: usize) -> Operator {
    let cluster =
        Cluster::with_slots(&[(launch, 2 * few..=16383), (launch, 0..=few - 1), (launch, few..=2 * few - 1)], &[]);
    Operator { cluster, tags: [2 * few, 0, few].map(tag_of).into() }
}

fn slots_to_move() -> usize {
    number_from_env("HAWKER_TEST_SLOTS", 8) as usize
}

/// The queues move between Hawkers, a primary hands over to its replica, and another is killed.
pub fn reshard_and_fail_over(workload: Workload) -> Option<usize> {
    let hawker = Launch::hawker(SHARDS);
    Some(three_primaries(&hawker, 4).supervise(workload, |operator| {
        operator.reshard(1, 2, 1);
        operator.reshard(0, 1, 1);
        operator.replace(1, &hawker);
        let cluster = &mut operator.cluster;
        let successor = cluster.add(&hawker);
        cluster.replicate(successor, 2);
        cluster.wait_until_agreed();
        // Replication is asynchronous, so a kill at any other moment could lose a job or repeat one.
        cluster[2].ok("CLIENT PAUSE 60000 WRITE");
        let offset = |node: &Node| node.client().info_number("master_repl_offset");
        wait_until("the replica has every write", || offset(&cluster[successor]) == offset(&cluster[2]));
        cluster[2].kill();
        cluster[successor].ok("CLUSTER FAILOVER FORCE");
        cluster[successor].wait_until_primary();
        operator.see_progress();
    }))
}

/// Hawkers take over from three Redis primaries, and one of them then gets every slot.
pub fn move_to_one_hawker(workload: Workload) -> Option<usize> {
    let (redis, hawker, few) = (Peer::Redis.launch()?, Launch::hawker(SHARDS), slots_to_move());
    Some(three_primaries(&redis, few).supervise(workload, |operator| {
        let [last, second, third] = [0, 1, 2].map(|primary| operator.replace(primary, &hawker));
        // The first Redis stays as a replica, which keeps the way back open.
        [1, 2].into_iter().for_each(|node| operator.retire(node));
        for node in [second, third] {
            operator.reshard(node, last, few);
            operator.retire(node);
        }
        operator.see_progress();
        assert_eq!(operator.cluster[last].view_of(&operator.cluster[last]).unwrap().slots, "0-16383");
    }))
}

/// One Hawker gives slots to two Redis primaries, and hands the rest over to a third.
pub fn move_back_to_redis(workload: Workload) -> Option<usize> {
    let (redis, few) = (Peer::Redis.launch()?, slots_to_move());
    // A node that has never met another does not know its own address.
    let hawker = Launch::hawker(SHARDS).flags(["--cluster-announce-ip", "127.0.0.1"]);
    let operator = Operator { cluster: Cluster::start(&[&hawker], &[]), tags: [2 * few, 0, few].map(tag_of).into() };
    Some(operator.supervise(workload, |operator| {
        for _ in 0..2 {
            let node = operator.cluster.add(&redis);
            operator.reshard(0, node, few);
        }
        operator.replace(0, &redis);
        assert!(operator.cluster[0].run("ROLE").starts_with(r#"["slave""#));
    }))
}
