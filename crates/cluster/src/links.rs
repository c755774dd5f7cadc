//! The connections of the bus. A node dials every other, so each pair has two: pings go out on one, and come in on the other.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use bytes::Bytes;

use crate::id::{LinkId, NodeId};
use crate::node::Dialect;
use crate::wire::{Kind, Publication};

/// What the host is to do.
#[derive(Debug)]
pub enum Action {
    Connect {
        link: LinkId,
        host: String,
        port: u16,
    },
    Send(LinkId, Bytes),
    /// What has not been sent is dropped.
    Close(LinkId),
    /// Give a message from another node to this node's subscribers.
    Deliver(Publication),
}

pub(crate) struct Link {
    /// For an inbound link, once a known node has spoken on it.
    pub node: Option<NodeId>,
    /// The addresses of an inbound link's ends.
    pub accepted: Option<Ends>,
    pub is_connected: bool,
    pub created_ms: u64,
    pub heard_ms: u64,
    /// That of the last heartbeat, which may be from a node that is not known.
    pub dialect: Dialect,
    /// The start of a message.
    pub input: Vec<u8>,
    pub unsent_bytes: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Ends {
    pub local: IpAddr,
    pub remote: IpAddr,
}

#[derive(Default)]
pub(crate) struct Links {
    pub open: BTreeMap<LinkId, Link>,
    pub actions: VecDeque<Action>,
    pub stats: BusStats,
    last_id: u64,
}

#[derive(Default)]
pub(crate) struct BusStats {
    /// By [`Kind`].
    pub sent: [u64; Kind::ALL.len()],
    pub received: [u64; Kind::ALL.len()],
    pub links_over_limit: u64,
}

impl Links {
    pub fn add(&mut self, node: Option<NodeId>, accepted: Option<Ends>, now_ms: u64) -> LinkId {
        self.last_id += 1;
        let link = Link {
            node,
            accepted,
            is_connected: accepted.is_some(),
            created_ms: now_ms,
            heard_ms: now_ms,
            dialect: Dialect::default(),
            input: Vec::new(),
            unsent_bytes: 0,
        };
        self.open.insert(LinkId(self.last_id), link);
        LinkId(self.last_id)
    }

    pub fn is_connected(&self, link: Option<LinkId>) -> bool {
        link.is_some_and(|link| self.open[&link].is_connected)
    }
}
