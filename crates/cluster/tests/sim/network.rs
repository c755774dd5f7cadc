//! TCP between machines. Each direction of a connection keeps its order, and holds its bytes while the way is cut.

use std::collections::VecDeque;

use bytes::Bytes;
use hawker_cluster::LinkId;

pub enum Segment {
    Open,
    Accepted,
    Data(Bytes),
    Close,
}

#[derive(Default)]
pub struct End {
    pub machine: usize,
    /// While the machine has the connection open.
    pub link: Option<LinkId>,
    /// What is on its way to this end, and when each arrives.
    pub incoming: VecDeque<(u64, Segment)>,
    /// Whether an event for the first of those is in the queue.
    pub is_scheduled: bool,
}

/// A connection's number, doubled, and one more for the end that accepted it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EndId(pub usize);

impl EndId {
    pub fn other(self) -> EndId {
        EndId(self.0 ^ 1)
    }
}

pub struct Network {
    pub ends: Vec<End>,
    /// Machines reach each other if they are on the same side.
    pub sides: Vec<u8>,
    pub delay_max_ms: u64,
}

impl Network {
    pub fn connect(&mut self, from: usize, link: LinkId, to: usize) -> EndId {
        self.ends.push(End { machine: from, link: Some(link), ..End::default() });
        self.ends.push(End { machine: to, ..End::default() });
        EndId(self.ends.len() - 2)
    }

    pub fn reaches(&self, a: usize, b: usize) -> bool {
        self.sides[a] == self.sides[b]
    }

    pub fn is_cut(&self, end: EndId) -> bool {
        !self.reaches(self.ends[end.0].machine, self.ends[end.other().0].machine)
    }
}
