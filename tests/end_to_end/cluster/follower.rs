//! The smallest cluster client: it follows redirections, and stays with the node that it was last sent to.

use std::collections::BTreeMap;

use hawker_tests::cluster::Node;
use hawker_tests::{Client, Frame, render, wait_until};

pub struct Follower {
    port: u16,
    clients: BTreeMap<u16, Client>,
}

impl Follower {
    pub fn new(node: &Node) -> Follower {
        Follower { port: node.port(), clients: BTreeMap::new() }
    }

    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        render(&self.call(&command.split(' ').collect::<Vec<_>>()))
    }

    #[track_caller]
    pub fn call(&mut self, words: &[&str]) -> Frame {
        let (mut asked, mut reply) = (None, Frame::Null);
        wait_until("a node serves the command", || {
            let port = asked.unwrap_or(self.port);
            let client = self.clients.entry(port).or_insert_with(|| Client::connect(port));
            if asked.take().is_some() {
                client.run("ASKING");
            }
            reply = client.call(words);
            let Frame::Error(error) = &reply else { return true };
            let port = || error.rsplit(':').next().unwrap().parse().unwrap();
            match error.split(' ').next() {
                Some("MOVED") => self.port = port(),
                Some("ASK") => asked = Some(port()),
                code => return code != Some("TRYAGAIN"),
            }
            false
        });
        reply
    }
}
