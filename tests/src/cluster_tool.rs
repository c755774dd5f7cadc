//! Running the `--cluster` tool of `redis-cli` and `valkey-cli`.

use std::process::{Command, Stdio};

use crate::Peer;
use crate::cluster::Node;

/// Runs the tool of a peer, or of the `redis-cli` on the path, and gives what it printed.
#[track_caller]
pub fn cluster_tool(peer: Option<Peer>, arguments: &str) -> String {
    let mut command = Command::new("timeout");
    command.arg("600").arg(peer.map_or("redis-cli".into(), |peer| peer.program("cli")));
    command.arg("--cluster").args(arguments.split(' ')).arg("--cluster-yes");
    let output = command.stdin(Stdio::null()).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "--cluster {arguments} failed:\n{text}");
    text
}

/// Moves the source's lowest slots.
#[track_caller]
pub fn reshard(peer: Option<Peer>, source: &Node, target: &Node, slots: usize) {
    let (seed, from, to) = (source.address(), &source.id, &target.id);
    cluster_tool(peer, &format!("reshard {seed} --cluster-from {from} --cluster-to {to} --cluster-slots {slots}"));
}

/// A hash tag, with its braces, whose keys are in this slot.
pub fn tag_of(slot: usize) -> String {
    let mut tags = (0..).map(|number| format!("{{{number}}}"));
    tags.find(|tag| hawker_keyspace::hash_slot(tag.as_bytes()) == slot).unwrap()
}
