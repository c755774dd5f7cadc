//! Connections that delay, stall and break.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::history::NEVER;

/// One direction of a connection.
#[derive(Default)]
pub struct Pipe {
    /// Pieces, with the times at which they arrive. An empty one is the end.
    pieces: VecDeque<(u64, Vec<u8>)>,
    is_closed: bool,
    /// Nothing arrives before this.
    pub stalled_until_ns: u64,
}

impl Pipe {
    /// Sends the bytes in a few pieces.
    pub fn send(&mut self, mut bytes: &[u8], now_ns: u64, delay_ns: u64, rng: &mut Rng) {
        while !bytes.is_empty() && !self.is_closed {
            let (piece, rest) =
                bytes.split_at(if rng.u32(..4) == 0 { rng.usize(1..=bytes.len()) } else { bytes.len() });
            self.pieces.push_back((now_ns + rng.u64(..=delay_ns), piece.into()));
            bytes = rest;
        }
    }

    /// The end comes after all that was sent.
    pub fn close(&mut self) {
        if !std::mem::replace(&mut self.is_closed, true) {
            self.pieces.push_back((0, Vec::new()));
        }
    }

    /// The end comes in place of all that is on its way.
    fn reset(&mut self) {
        (self.pieces, self.is_closed) = ([(0, Vec::new())].into(), true);
    }

    pub fn due_ns(&self) -> u64 {
        self.pieces.front().map_or(NEVER, |(at_ns, _)| self.stalled_until_ns.max(*at_ns))
    }

    /// The next piece, if it has arrived. The end is given again and again.
    pub fn receive(&mut self, now_ns: u64) -> Option<Vec<u8>> {
        let (_, piece) = self.pieces.front().filter(|_| self.due_ns() <= now_ns)?;
        if piece.is_empty() { Some(Vec::new()) } else { self.pieces.pop_front().map(|(_, piece)| piece) }
    }
}

pub struct Connection {
    /// The server that has dialled, if it is not a client.
    pub from: Option<usize>,
    pub to: usize,
    pub to_server: Pipe,
    pub to_dialler: Pipe,
    /// The longest that a piece takes.
    pub delay_ns: u64,
}

#[derive(Clone)]
pub struct SharedConnection(Arc<Mutex<Connection>>);

impl SharedConnection {
    pub fn lock(&self) -> MutexGuard<'_, Connection> {
        self.0.lock().expect("one thread")
    }
}

pub struct Network {
    pub now_ns: u64,
    pub rng: Rng,
    /// The longest delay between two servers.
    delay_ns: u64,
    /// By server: the connections that it has yet to accept, while it listens.
    pub backlogs: Vec<Option<Vec<SharedConnection>>>,
    /// By server: until when it is cut off from the others.
    isolated_until_ns: Vec<u64>,
    /// Those between servers.
    links: Vec<SharedConnection>,
}

const CLIENT_DELAY_NS: u64 = 100_000;

impl Network {
    pub fn new(servers: usize, now_ns: u64, delay_ns: u64, seed: u64) -> Network {
        let (backlogs, isolated_until_ns) = (vec![None; servers], vec![0; servers]);
        Network { now_ns, rng: Rng::with_seed(seed), delay_ns, backlogs, isolated_until_ns, links: Vec::new() }
    }

    pub fn connect(&mut self, from: Option<usize>, to: usize) -> Option<SharedConnection> {
        if from.is_some_and(|from| self.isolated_until_ns[from].max(self.isolated_until_ns[to]) > self.now_ns) {
            return None;
        }
        let delay_ns = if from.is_some() { self.rng.u64(..=self.delay_ns) } else { CLIENT_DELAY_NS };
        let connection = Connection { from, to, to_server: Pipe::default(), to_dialler: Pipe::default(), delay_ns };
        let connection = SharedConnection(Arc::new(Mutex::new(connection)));
        self.backlogs[to].as_mut()?.push(connection.clone());
        self.links.retain(|link| Arc::strong_count(&link.0) > 1);
        self.links.extend(from.map(|_| connection.clone()));
        Some(connection)
    }

    fn for_each_pipe_of(&mut self, server: usize, mut change: impl FnMut(&mut Pipe)) {
        for link in &self.links {
            let link = &mut *link.lock();
            if link.to == server || link.from == Some(server) {
                [&mut link.to_server, &mut link.to_dialler].into_iter().for_each(&mut change);
            }
        }
    }

    /// Nothing passes between it and the other servers, and neither side is told. Its clients still reach it.
    pub fn isolate(&mut self, server: usize, until_ns: u64) {
        self.isolated_until_ns[server] = until_ns;
        self.stall_links(server, until_ns);
    }

    pub fn stall_links(&mut self, server: usize, until_ns: u64) {
        self.for_each_pipe_of(server, |pipe| pipe.stalled_until_ns = until_ns);
    }

    pub fn reset_links(&mut self, server: usize) {
        self.for_each_pipe_of(server, Pipe::reset);
    }

    pub fn heal(&mut self) {
        (0..self.backlogs.len()).for_each(|server| self.isolate(server, 0));
    }
}
