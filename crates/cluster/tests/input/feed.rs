//! Gives any bytes to a node that knows others, as the fuzz target and the tests both do.

use std::net::Ipv4Addr;
use std::sync::Arc;

use hawker_cluster::{Action, Cluster, Time, wire};
use hawker_config::Config;

pub fn id(digit: u8) -> String {
    digit.to_string().repeat(40)
}

/// Nodes 1 and 2 are primaries, and 3 and 4 their replicas.
pub fn file(myself: u8) -> String {
    let line = |node: u8| {
        let (role, primary) = if node > 2 { ("slave", id(node - 2)) } else { ("master", "-".into()) };
        let (own, slots) =
            (if node == myself { "myself," } else { "" }, [" 0-99", " 100-16383", "", ""][node as usize - 1]);
        format!("{} 127.0.0.1:700{node}@1700{node} {own}{role} {primary} 0 0 {node} connected{slots}\n", id(node))
    };
    (1..=4).map(line).collect()
}

/// Nothing panics, what the node sends is well formed, and it can start from the file that it writes.
pub fn feed(file: &[u8], inputs: &[&[u8]]) {
    let config = Arc::new(Config { cluster_node_timeout: 1000, ..Config::default() });
    let Ok(mut node) = Cluster::new(config.clone(), file, 1, Time::default()) else { return };
    let mut links = Vec::new();
    for (step, input) in inputs.iter().chain(&[&[][..]; 2]).enumerate() {
        node.set_time(Time { monotonic_ms: 300 * step as u64, unix_ms: 1_700_000_000_000 });
        node.handle_timeout();
        links.extend(node.handle_accepted(Ipv4Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into()));
        node.handle_input(links[(step + input.len()) % links.len()], input);
        while let Some(action) = node.poll_action() {
            match action {
                Action::Connect { link, .. } => {
                    node.handle_connected(link);
                    links.push(link);
                }
                Action::Send(_, bytes) => _ = wire::decode(&bytes, false).unwrap(),
                Action::Close(closed) => links.retain(|&link| link != closed),
                Action::Deliver(_) => {}
            }
        }
        if let Some(text) = node.poll_file() {
            let restarted = Cluster::new(config.clone(), text.as_bytes(), 1, Time::default()).expect(&text);
            assert_eq!(restarted.routing().open_slots, node.routing().open_slots);
        }
    }
}
