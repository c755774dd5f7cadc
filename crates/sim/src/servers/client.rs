//! A client's end of a connection, and the writers that keep the primary busy.

use fastrand::Rng;
use hawker_resp::{Frame, encode_request};

use super::ledger::{Ledger, Promises, Write, WriteId, element};
use crate::history::NEVER;
use crate::plan::pick;
use crate::store::network::SharedConnection;
use crate::store::{SharedNetwork, lock};

pub const KEYS: [&str; 4] = ["a", "b", "c", "d"];
pub const DATABASES: usize = 2;

pub struct Client {
    connection: SharedConnection,
    input: Vec<u8>,
    pub replies: Vec<Frame>,
    expected: usize,
    pub is_closed: bool,
}

impl Client {
    pub fn connect(network: &SharedNetwork, server: usize) -> Option<Client> {
        let connection = lock(network).connect(None, server)?;
        Some(Client { connection, input: Vec::new(), replies: Vec::new(), expected: 0, is_closed: false })
    }

    pub fn send(&mut self, commands: &[String], now_ns: u64, rng: &mut Rng) {
        let mut bytes = Vec::new();
        commands.iter().for_each(|command| encode_request(&mut bytes, command.split(' ').collect::<Vec<_>>()));
        let connection = &mut *self.connection.lock();
        connection.to_server.send(&bytes, now_ns, connection.delay_ns, rng);
        (self.replies, self.expected) = (Vec::new(), commands.len());
    }

    pub fn due_ns(&self) -> u64 {
        if self.is_closed { NEVER } else { self.connection.lock().to_dialler.due_ns() }
    }

    pub fn receive(&mut self, now_ns: u64) {
        while let Some(piece) = self.connection.lock().to_dialler.receive(now_ns).filter(|_| !self.is_closed) {
            self.is_closed = piece.is_empty();
            self.input.extend(piece);
        }
        while let Some((reply, len)) = Frame::decode(&self.input).expect("a server speaks RESP") {
            self.input.drain(..len);
            self.replies.push(reply);
        }
    }

    pub fn is_waiting(&self) -> bool {
        !self.is_closed && self.replies.len() < self.expected
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.connection.lock().to_server.close();
        }
    }
}

/// What an answer alone promises on a server, as far as its settings and INFO say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogState {
    pub is_whole: bool,
    pub syncs_always: bool,
    /// This changes whenever the log is turned on or off, or the disk fails.
    pub disturbances: u64,
}

struct Request {
    write: WriteId,
    /// Where the write's reply stands. One to WAIT or WAITAOF may follow.
    position: usize,
    log: LogState,
    has_answer: bool,
}

/// It sends one write at a time, often with WAIT or WAITAOF behind it, to the server that was the primary when it came.
#[derive(Default)]
pub struct Writer {
    client: Option<Client>,
    pub server: usize,
    term: u32,
    lineage: u32,
    /// Whether its server was the primary when it last sent. The target of an abandoned FAILOVER may take writes too.
    is_at_primary: bool,
    request: Option<Request>,
    last_answered: Option<WriteId>,
    pub next_ns: u64,
}

impl Writer {
    pub fn due_ns(&self) -> u64 {
        if self.request.is_some() { self.client.as_ref().map_or(0, Client::due_ns) } else { self.next_ns }
    }

    pub fn pending_write(&self) -> Option<WriteId> {
        self.request.as_ref().map(|request| request.write)
    }

    /// Keeps its connection to a former primary for a while, as real clients do.
    pub fn connect(&mut self, network: &SharedNetwork, primary: usize, ledger: &Ledger, rng: &mut Rng) -> bool {
        if self.client.is_none() || (self.term != ledger.term && rng.bool()) {
            let (client, Ledger { term, lineage, .. }) = (Client::connect(network, primary), ledger);
            *self = Writer { client, server: primary, term: *term, lineage: *lineage, ..Writer::default() };
        }
        self.is_at_primary = self.server == primary;
        self.client.is_some()
    }

    /// Gives the commands.
    pub fn send(&mut self, ledger: &mut Ledger, log: LogState, now_ns: u64, rng: &mut Rng) -> Vec<String> {
        let (write, element_count) = (ledger.writes.len(), rng.usize(1..=2));
        let (previous, promises) = (self.last_answered, Promises::default());
        ledger.writes.push(Write { element_count, sent_ns: now_ns, previous, is_on_primary: false, promises });
        let mut commands = vec![format!("SELECT {}", rng.usize(..DATABASES))];
        if rng.u32(..4) == 0 {
            commands.push(format!("LMOVE {} {} LEFT RIGHT", pick(rng, &KEYS), pick(rng, &KEYS)));
        }
        let pushes = (0..element_count).map(|part| format!("RPUSH {} {}", pick(rng, &KEYS), element(write, part)));
        let frame = |word: &str| (element_count > 1).then(|| word.to_owned());
        commands.extend(frame("MULTI").into_iter().chain(pushes).chain(frame("EXEC")));
        self.request = Some(Request { write, position: commands.len() - 1, log, has_answer: false });
        let (replicas, timeout_ms) = (rng.usize(..=2), pick(rng, &[1, 20, 300, 1500]));
        match rng.u32(..4) {
            0 => commands.push(format!("WAIT {} {timeout_ms}", replicas.max(1))),
            1 => commands.push(format!("WAITAOF {} {replicas} {timeout_ms}", rng.u32(..2))),
            _ => {}
        }
        self.client.as_mut().expect("it is connected").send(&commands, now_ns, rng);
        commands
    }

    /// Notes what the replies promise. Gives them once they are all there.
    pub fn receive(&mut self, ledger: &mut Ledger, log: LogState, now_ns: u64) -> Option<Vec<Frame>> {
        let (client, request) = (self.client.as_mut()?, self.request.as_mut()?);
        client.receive(now_ns);
        let (write, is_current) = (&mut ledger.writes[request.write], self.term == ledger.term);
        let has_run = matches!(client.replies.get(request.position), Some(Frame::Integer(_) | Frame::Array(_)));
        if has_run && !std::mem::replace(&mut request.has_answer, true) {
            self.last_answered = Some(request.write);
            write.is_on_primary |= self.is_at_primary && self.lineage == ledger.lineage;
            if is_current && log.is_whole && log == request.log {
                (write.promises.survives_kill, write.promises.survives_power_cut) = (true, log.syncs_always);
            }
        }
        if client.is_waiting() {
            return None;
        }
        let count = |frame: &Frame| if let Frame::Integer(count) = frame { *count as usize } else { 0 };
        match client.replies.get(request.position + 1).filter(|_| has_run && is_current) {
            Some(Frame::Array(counts)) => {
                write.promises.survives_power_cut |= count(&counts[0]) > 0;
                (write.promises.replicas, write.promises.replica_disks) = (count(&counts[1]), count(&counts[1]));
            }
            Some(replicas) => write.promises.replicas = count(replicas),
            None => {}
        }
        let replies = std::mem::take(&mut client.replies);
        self.client.take_if(|client| client.is_closed);
        self.request = None;
        Some(replies)
    }
}
