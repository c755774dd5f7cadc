//! Throw-away clusters on loopback, of any mix of Hawker, Redis and Valkey.

use std::ops::{Index, IndexMut, RangeInclusive};

use hawker_resp::Frame;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::{Client, Launch, Server, free_port, wait_until};

/// Long enough that a loaded machine fails no node by accident. A test of failures lowers it when it comes to them.
const NODE_TIMEOUT_MS: &str = "10000";

/// One server with `cluster-enabled`. It keeps its folder and its ports when it is restarted.
#[derive(Debug)]
pub struct Node {
    pub server: Server,
    pub id: String,
    pub bus_port: u16,
    pub folder: TempDir,
}

/// A line of CLUSTER NODES.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeLine {
    pub id: String,
    pub address: String,
    pub flags: Vec<String>,
    pub primary: Option<String>,
    pub epoch: u64,
    pub is_connected: bool,
    /// With the marks of open slots.
    pub slots: String,
}

impl NodeLine {
    pub fn is(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }
}

/// The launch's own flags come last, so that they win.
fn as_node(launch: &Launch, folder: &TempDir, bus_port: u16) -> Launch {
    let flags = format!(
        "--cluster-enabled yes --cluster-port {bus_port} --cluster-node-timeout {NODE_TIMEOUT_MS} \
         --cluster-ping-interval 200 --repl-diskless-sync-delay 0"
    );
    let mut flags: Vec<_> = flags.split_whitespace().collect();
    // Debian's Redis is too old for that setting.
    if launch.is_redis_on_path() {
        flags.drain(6..8);
    }
    launch.clone().defaults(flags).in_folder(folder)
}

impl Node {
    /// A node that knows no other.
    #[track_caller]
    pub fn start(launch: &Launch) -> Node {
        loop {
            let (folder, bus_port) = (TempDir::new().unwrap(), free_port());
            match as_node(launch, &folder, bus_port).try_start() {
                Ok(server) => return Node { id: text(&mut server.client(), "CLUSTER MYID"), server, bus_port, folder },
                // Something else took the bus's port in the meantime.
                Err((_, log)) if log.contains("Address already in use") => {}
                Err((status, log)) => panic!("the node did not start ({status}):\n{log}"),
            }
        }
    }

    pub fn port(&self) -> u16 {
        self.server.port
    }

    /// As `redis-cli --cluster` takes it.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.server.client()
    }

    /// Runs a command on a new connection, as [`Client::run`] does.
    #[track_caller]
    pub fn run(&self, command: &str) -> String {
        self.client().run(command)
    }

    #[track_caller]
    pub fn ok(&self, command: &str) {
        assert_eq!(self.run(command), "+OK", "{command}");
    }

    #[track_caller]
    pub fn meet(&self, other: &Node) {
        self.ok(&format!("CLUSTER MEET 127.0.0.1 {} {}", other.port(), other.bus_port));
    }

    /// A field of CLUSTER INFO.
    #[track_caller]
    pub fn cluster_info(&self, field: &str) -> String {
        let info = text(&mut self.client(), "CLUSTER INFO");
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().into()
    }

    /// The nodes that it knows, in the order of their ids.
    #[track_caller]
    pub fn view(&self) -> Vec<NodeLine> {
        let line = |line: &str| {
            let words: Vec<_> = line.split(' ').collect();
            NodeLine {
                id: words[0].into(),
                address: words[1].into(),
                flags: words[2].split(',').map(String::from).collect(),
                primary: Some(words[3].into()).filter(|id| id != "-"),
                epoch: words[6].parse().unwrap(),
                is_connected: words[7] == "connected",
                slots: words[8..].join(" "),
            }
        };
        let mut lines: Vec<_> = text(&mut self.client(), "CLUSTER NODES").lines().map(line).collect();
        lines.sort();
        lines
    }

    /// What it knows of a node, which may be itself.
    #[track_caller]
    pub fn view_of(&self, other: &Node) -> Option<NodeLine> {
        self.view().into_iter().find(|line| line.id == other.id)
    }

    /// Waits until it is a replica of the other, and has its first copy.
    #[track_caller]
    pub fn wait_until_following(&self, primary: &Node) {
        let expected = format!(r#"["slave" "127.0.0.1" {} "connected""#, primary.port());
        wait_until("the replica follows its primary", || self.run("ROLE").starts_with(&expected));
    }

    #[track_caller]
    pub fn wait_until_primary(&self) {
        wait_until("the node is a primary", || self.view_of(self).is_some_and(|line| line.is("master")));
    }

    #[track_caller]
    pub fn kill(&mut self) {
        self.server.signal(Signal::SIGKILL);
        self.server.wait_for_exit();
    }

    pub fn is_running(&mut self) -> bool {
        !self.server.has_exited()
    }

    /// Starts a server, of this kind or another, in the place of one that has ended.
    #[track_caller]
    pub fn restart(&mut self, launch: &Launch) {
        let launch = as_node(launch, &self.folder, self.bus_port);
        let mut started = None;
        // A connection of another test may have one of its ports for a moment.
        wait_until("the node's ports are free", || {
            started = match launch.try_start_on(self.port()) {
                Err((_, log)) if log.contains("Address already in use") => None,
                other => {
                    Some(other.unwrap_or_else(|(status, log)| panic!("the node did not start ({status}):\n{log}")))
                }
            };
            started.is_some()
        });
        self.server = started.unwrap();
    }
}

#[track_caller]
fn text(client: &mut Client, command: &str) -> String {
    let mut reply = Frame::Null;
    // Redis 7.0 does not describe its cluster while it loads a primary's data.
    wait_until("the node has loaded its data", || {
        reply = client.call(&command.split(' ').collect::<Vec<_>>());
        !matches!(&reply, Frame::Error(error) if error.starts_with("LOADING"))
    });
    match reply {
        Frame::Bulk(bytes) => String::from_utf8(bytes).unwrap(),
        other => panic!("{command} gave {other:?}"),
    }
}

/// Nodes, by the order in which they came.
#[derive(Debug)]
pub struct Cluster {
    pub nodes: Vec<Node>,
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Node {
        &mut self.nodes[index]
    }
}

impl Cluster {
    /// The slots that [`Cluster::start`] gives to one of so many primaries.
    pub fn share(index: usize, primaries: usize) -> RangeInclusive<usize> {
        16384 * index / primaries..=16384 * (index + 1) / primaries - 1
    }

    /// A cluster that is up. The primaries come first and have equal shares, and the replicas are dealt to them in turn.
    #[track_caller]
    pub fn start(primaries: &[&Launch], replicas: &[&Launch]) -> Cluster {
        let shares = (0..primaries.len()).map(|index| (primaries[index], Cluster::share(index, primaries.len())));
        Cluster::with_slots(&shares.collect::<Vec<_>>(), replicas)
    }

    /// The same, with these slots.
    #[track_caller]
    pub fn with_slots(primaries: &[(&Launch, RangeInclusive<usize>)], replicas: &[&Launch]) -> Cluster {
        let launches = primaries.iter().map(|(launch, _)| launch).chain(replicas);
        let mut cluster = Cluster { nodes: launches.map(|launch| Node::start(launch)).collect() };
        for (index, node) in cluster.nodes.iter().enumerate() {
            node.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            if let Some((_, slots)) = primaries.get(index) {
                node.ok(&format!("CLUSTER ADDSLOTSRANGE {} {}", slots.start(), slots.end()));
            }
        }
        // Gossip would introduce them too, but more slowly.
        for (index, node) in cluster.nodes.iter().enumerate() {
            cluster.nodes[..index].iter().for_each(|earlier| node.meet(earlier));
        }
        for index in 0..replicas.len() {
            cluster.replicate(primaries.len() + index, index % primaries.len());
        }
        cluster.wait_until_agreed();
        cluster
    }

    /// Adds a primary without slots, and gives its index once all know it.
    #[track_caller]
    pub fn add(&mut self, launch: &Launch) -> usize {
        let node = Node::start(launch);
        self.running().into_iter().for_each(|other| node.meet(other));
        self.nodes.push(node);
        self.wait_until_agreed();
        self.nodes.len() - 1
    }

    /// Returns once the replica has its first copy.
    #[track_caller]
    pub fn replicate(&self, replica: usize, primary: usize) {
        let command = format!("CLUSTER REPLICATE {}", self[primary].id);
        wait_until("the replica knows its primary", || self[replica].run(&command) == "+OK");
        self[replica].wait_until_following(&self[primary]);
    }

    /// Returns once the replica has replaced its primary without losing a write, and all agree.
    #[track_caller]
    pub fn fail_over(&mut self, replica: usize) {
        self[replica].ok("CLUSTER FAILOVER");
        self[replica].wait_until_primary();
        self.wait_until_agreed();
    }

    /// The nodes whose servers have not ended.
    pub fn running(&mut self) -> Vec<&Node> {
        self.nodes.iter_mut().filter_map(|node| node.is_running().then_some(&*node)).collect()
    }

    /// Sets a setting on every running node.
    #[track_caller]
    pub fn configure(&mut self, name: &str, value: &str) {
        self.running().into_iter().for_each(|node| node.ok(&format!("CONFIG SET {name} {value}")));
    }

    /// Waits until every running node is up, reaches all the others, and gives each the same role and slots.
    #[track_caller]
    pub fn wait_until_agreed(&mut self) {
        let running = self.running();
        let summary = |node: &Node| {
            let lines = node.view();
            let line_of = |other: &&Node| {
                let is_well = |line: &&NodeLine| line.is_connected && !line.is("fail") && !line.is("fail?");
                let line = lines.iter().filter(is_well).find(|line| line.id == other.id)?;
                let slots: String = line.slots.split(" [").take(1).filter(|slots| !slots.starts_with('[')).collect();
                Some((line.primary.clone(), slots))
            };
            let is_up = node.cluster_info("cluster_state") == "ok" && !lines.iter().any(|line| line.is("handshake"));
            running.iter().map(line_of).collect::<Option<Vec<_>>>().filter(|_| is_up)
        };
        wait_until("the nodes agree", || {
            std::thread::sleep(std::time::Duration::from_millis(10));
            summary(running[0])
                .is_some_and(|first| running[1..].iter().all(|node| summary(node).as_ref() == Some(&first)))
        });
    }

    /// The index of the running node that takes a key as its own.
    #[track_caller]
    pub fn owner_of(&mut self, key: &str) -> usize {
        let serves = |node: &mut Node| node.is_running() && !node.run(&format!("EXISTS {key}")).starts_with('-');
        self.nodes.iter_mut().position(serves).unwrap_or_else(|| panic!("no node serves {key}"))
    }
}
