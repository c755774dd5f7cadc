//! The rolling upgrade of `docs/upgrading.md`, and the way back. `make test-upgrade` builds the earlier release first.

use std::path::PathBuf;
use std::{env, fs};

use hawker_tests::{Client, Launch, Server, free_port, hawker_binary, wait_until};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Queue, Sentinels};
use crate::replication::{assert_same_data, wait_for_link};

/// A machine, whose files outlast its servers.
struct Node {
    folder: TempDir,
    server: Server,
}

fn start(binary: &PathBuf, folder: &TempDir, port: u16) -> Server {
    let launch = Launch::program(binary).config_file(folder.path().join("hawker.conf")).in_folder(folder);
    let mut server = launch.flags(["--threads", "2", "--port", &port.to_string()]).start();
    server.port = port;
    server
}

impl Node {
    fn new(binary: &PathBuf, settings: &str) -> Node {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("hawker.conf"), format!("appendonly yes\n{settings}")).unwrap();
        Node { server: start(binary, &folder, free_port()), folder }
    }

    fn stop(&mut self) {
        self.server.signal(Signal::SIGTERM);
        assert!(self.server.wait_for_exit().success());
    }

    fn start_again(&mut self, binary: &PathBuf, primary: &Server) {
        self.server = start(binary, &self.folder, self.server.port);
        // Sentinel closes the ordinary clients of a server whose role it changes.
        wait_until("it follows", || self.server.log().contains(&format!("Following 127.0.0.1:{}", primary.port)));
        wait_for_link(&self.server, primary);
    }
}

/// The first node is the primary, before and after.
fn roll(nodes: &mut [Node; 3], binary: &PathBuf, sentinels: &Sentinels, queue: &Queue) {
    let [primary, replicas @ ..] = nodes;
    for replica in &mut *replicas {
        replica.stop();
        replica.start_again(binary, &primary.server);
        queue.go_on();
    }
    primary.stop();
    let mut sentinel = Client::connect(sentinels.ports[0]);
    let mut chosen = None;
    wait_until("a replica is promoted", || {
        let status = sentinel.info("master0");
        chosen = replicas.iter().position(|replica| status.contains(&format!(":{},", replica.server.port)));
        chosen.is_some()
    });
    nodes.swap(0, 1 + chosen.unwrap());
    queue.go_on();
    let [primary, replicas @ ..] = nodes;
    replicas[chosen.unwrap()].start_again(binary, &primary.server);
    replicas.iter().for_each(|replica| wait_for_link(&replica.server, &primary.server));
}

#[test]
#[ignore = "needs the earlier release"]
fn a_rolling_upgrade_and_the_way_back_lose_no_answered_job() {
    let earlier = PathBuf::from(env::var_os("HAWKER_EARLIER_BINARY").expect("`make test-upgrade` sets it"));
    let primary = Node::new(&earlier, "");
    let following = format!("replicaof 127.0.0.1 {}\n", primary.server.port);
    let mut nodes = [primary, Node::new(&earlier, &following), Node::new(&earlier, &following)];
    let versions = |nodes: &[Node; 3]| nodes.each_ref().map(|node| node.server.client().info("hawker_version"));
    let earlier_versions = versions(&nodes);
    let sentinels = Sentinels::watch("127.0.0.1", nodes[0].server.port);
    let queue = Queue::without_wait();
    queue.run_through(&|is_over, step| sentinels.on_primary(is_over, step), || {
        roll(&mut nodes, &hawker_binary().into(), &sentinels, &queue);
        assert_eq!(versions(&nodes), [env!("CARGO_PKG_VERSION"); 3]);
        roll(&mut nodes, &earlier, &sentinels, &queue);
        assert_eq!(versions(&nodes), earlier_versions);
    });
    queue.assert_none_is_lost(&mut nodes[0].server.client());
    assert_same_data(&nodes[0].server, &[&nodes[1].server, &nodes[2].server]);
}
