//! One server: its node while it runs, its disk, and a counter that stands for its data.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use hawker_cluster::{Cluster, LinkId, Routing, Time, Viewer, is_report};
use hawker_config::Config;
use hawker_resp::{OwnedArgs, Protocol, Reply};

use crate::network::EndId;

pub struct Machine {
    pub config: Arc<Config>,
    pub node: Option<Cluster>,
    pub file: String,
    pub links: BTreeMap<LinkId, EndId>,
    /// What the node last asked of its server, and its version then.
    pub routing: Routing,
    pub version: u64,
    /// It takes no input before then.
    pub stalled_until_ms: u64,
    /// How far its wall clock is ahead.
    pub skew_ms: u64,
    /// The number of writes that it holds.
    pub offset: u64,
    /// The machine whose data it last copied, and when.
    pub synced: Option<(usize, u64)>,
}

pub fn ip_of(machine: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, machine as u8).into()
}

pub fn machine_at(ip: &str) -> Option<usize> {
    ip.strip_prefix("10.0.0.")?.parse().ok()
}

fn time(now_ms: u64, skew_ms: u64) -> Time {
    Time { monotonic_ms: now_ms, unix_ms: 1_700_000_000_000 + now_ms + skew_ms }
}

impl Machine {
    pub fn new(config: Arc<Config>, seed: u64, skew_ms: u64) -> Machine {
        let node = Cluster::new(config.clone(), b"", seed, time(0, skew_ms)).unwrap();
        let (routing, node, (file, links)) = (node.routing(), Some(node), Default::default());
        Machine {
            config,
            node,
            file,
            links,
            routing,
            version: 0,
            stalled_until_ms: 0,
            skew_ms,
            offset: 0,
            synced: None,
        }
    }

    pub fn restart(&mut self, seed: u64, now_ms: u64) {
        let node = Cluster::new(self.config.clone(), self.file.as_bytes(), seed, time(now_ms, self.skew_ms));
        let node = node.unwrap_or_else(|error| panic!("{error}:\n{}", self.file));
        assert_eq!(node.my_id(), self.routing.my_id);
        (self.routing, self.node, self.version, self.synced) = (node.routing(), Some(node), 0, None);
    }

    pub fn node_at(&mut self, now_ms: u64) -> Option<&mut Cluster> {
        let node = self.node.as_mut()?;
        node.set_time(time(now_ms, self.skew_ms));
        Some(node)
    }

    /// Gives the reply in RESP2, or the error.
    pub fn command(&mut self, line: &str, now_ms: u64) -> Result<String, String> {
        let words: OwnedArgs = ["CLUSTER"].into_iter().chain(line.split(' ')).collect();
        let (node, mut bytes) = (self.node_at(now_ms).ok_or("the machine is down")?, Vec::new());
        let mut reply = Reply::new(&mut bytes, Protocol::default());
        let outcome = match is_report(words.args()) {
            true => node.report(words.args(), Viewer::default(), &mut reply),
            false => node.handle_command(words.args(), false, &mut reply),
        };
        outcome.map(|()| String::from_utf8(bytes).unwrap()).map_err(|error| error.to_string())
    }

    pub fn info(&mut self, field: &str, now_ms: u64) -> u64 {
        let info = self.command("INFO", now_ms).unwrap();
        info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.parse().ok()).unwrap()
    }

    pub fn upstream(&self) -> Option<usize> {
        machine_at(&self.routing.upstream.as_ref()?.0)
    }

    pub fn has_slots(&self) -> bool {
        self.routing.nodes.get(&self.routing.my_id).is_some_and(|(_, slots)| !slots.is_empty())
    }

    pub fn takes_writes(&self) -> bool {
        self.node.is_some() && self.routing.is_up && !self.routing.is_paused && self.has_slots()
    }
}
