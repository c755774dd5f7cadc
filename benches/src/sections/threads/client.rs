//! A client that costs almost nothing, so that the server has both CPUs. Its pipelines are made in advance, and it
//! searches the replies only for their end.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use fastrand::Rng;
use hawker_resp::{Frame, encode_request, parse_integer};
use hawker_tests::Server;
use memchr::memmem;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use super::loads::{CHANNEL_COUNT, Company, KEY_COUNT, Load, SCRIPT, SERIAL, VALUE};

const PIPELINE: usize = 400;
/// The last command of a pipeline echoes this. A replica's answer to a question for its offset has the other.
const END: &str = "the-end";
const ACK: &str = "ACK";
/// A primary does not wait for its replica, so this many of its pipelines are on their way at once.
const STREAM_DEPTH: usize = 4;
const SUBSCRIBERS: u32 = 16;
/// An empty RDB file, without a checksum.
const EMPTY_SNAPSHOT: &[u8] = b"REDIS0009\xff\0\0\0\0\0\0\0\0";

struct Pipeline {
    bytes: Vec<u8>,
    commands: u64,
    serials: Vec<usize>,
}

struct Connection {
    socket: TcpStream,
    /// There are none for a connection that only listens.
    pipelines: Vec<Pipeline>,
    sent: usize,
    /// For a primary: the offset of its stream at the end of each pipeline that has yet to be confirmed, and of the last.
    offsets: Option<(VecDeque<usize>, usize)>,
    /// The last bytes that were read, since the end may come in two pieces.
    tail: Vec<u8>,
}

pub struct Client {
    connections: Vec<Connection>,
    epoll: Epoll,
    serial: u64,
}

fn pipeline(load: &Load, number: usize, length: usize, sha: &str, rng: &mut Rng) -> Pipeline {
    let (mut bytes, mut commands) = (Vec::new(), 0);
    while commands < length {
        for command in (load.commands)(number, rng) {
            let words: Vec<_> = command.split(' ').map(|word| if word == "SHA" { sha } else { word }).collect();
            encode_request(&mut bytes, words);
            commands += 1;
        }
    }
    let last: &[&str] = if load.company == Company::Primary { &["REPLCONF", "GETACK", "*"] } else { &["ECHO", END] };
    encode_request(&mut bytes, last);
    Pipeline { serials: memmem::find_iter(&bytes, SERIAL).collect(), bytes, commands: commands as u64 }
}

/// Plays the primary's side of the handshake.
fn become_primary_of(server: &Server) -> TcpStream {
    let listener = TcpListener::bind("127.0.0.1:0").expect("cannot listen");
    let port = listener.local_addr().expect("it is bound").port();
    assert_eq!(server.client().run(&format!("REPLICAOF 127.0.0.1 {port}")), "+OK");
    let (mut socket, mut request) = (listener.accept().expect("the replica dials").0, [0; 4096]);
    loop {
        let len = socket.read(&mut request).expect("the replica greets");
        let (request, id) = (&request[..len], "0".repeat(40));
        if memmem::find(request, ACK.as_bytes()).is_some() {
            return socket;
        } else if memmem::find(request, b"PSYNC").is_some() {
            let header = format!("+FULLRESYNC {id} 0\r\n${}\r\n", EMPTY_SNAPSHOT.len());
            socket.write_all(&[header.as_bytes(), EMPTY_SNAPSHOT].concat()).expect("cannot send");
        } else if request.starts_with(b"*") {
            socket.write_all(b"+OK\r\n").expect("cannot send");
        }
    }
}

/// The connections that only listen.
fn listeners(server: &Server, company: Company) -> Vec<TcpStream> {
    let subscribe = |first: u32| {
        let (mut client, channels) = (server.client(), (first..CHANNEL_COUNT).step_by(SUBSCRIBERS as usize));
        client.pipeline(&channels.map(|channel| format!("SUBSCRIBE channel:{channel}")).collect::<Vec<_>>());
        client.socket
    };
    match company {
        Company::Subscribers => (0..SUBSCRIBERS).map(subscribe).collect(),
        Company::Replica => {
            let mut replica = server.client();
            // A replica that asks in the old way is not expected to confirm anything.
            replica.send(&[["SYNC"]]);
            vec![replica.socket]
        }
        Company::Nobody | Company::Primary | Company::Trackers => Vec::new(),
    }
}

impl Client {
    /// The servers take the connections in turn.
    pub fn connect(servers: &[Server], load: &Load, count: usize) -> Client {
        let (mut connections, rng) = (Vec::new(), &mut Rng::with_seed(1));
        let idle = |socket| Connection { socket, pipelines: Vec::new(), sent: 0, offsets: None, tail: Vec::new() };
        let mut sha = String::new();
        for server in servers {
            let Frame::Bulk(name) = server.client().call(&["SCRIPT", "LOAD", SCRIPT]) else { panic!("no SHA-1") };
            sha = String::from_utf8_lossy(&name).into();
            connections.extend(listeners(server, load.company).into_iter().map(idle));
            if load.name == "get" {
                let sets: Vec<_> = (0..KEY_COUNT).map(|key| format!("SET key:{key} {VALUE}")).collect();
                sets.chunks(10_000).for_each(|sets| _ = server.client().pipeline(sets));
            }
        }
        // One stream carries what all the connections would.
        let senders = if load.company == Company::Primary { servers.len() } else { count };
        let length = PIPELINE * count / senders;
        for (number, server) in (0..senders).zip(servers.iter().cycle()) {
            let pipelines = (0..(KEY_COUNT as usize).div_ceil(PIPELINE * count))
                .map(|_| pipeline(load, number, length, &sha, rng))
                .collect();
            connections.push(if load.company == Company::Primary {
                Connection { pipelines, offsets: Some(Default::default()), ..idle(become_primary_of(server)) }
            } else {
                let mut client = server.client();
                if load.company == Company::Trackers {
                    client.pipeline(&["HELLO 3", "CLIENT TRACKING ON"]);
                }
                Connection { pipelines, ..idle(client.socket) }
            });
        }
        let epoll = Epoll::new(EpollCreateFlags::empty()).expect("cannot make an epoll");
        for (index, connection) in connections.iter().enumerate() {
            connection.socket.set_nodelay(true).expect("it is a TCP socket");
            epoll.add(&connection.socket, EpollEvent::new(EpollFlags::EPOLLIN, index as u64)).expect("cannot poll");
        }
        Client { connections, epoll, serial: 0 }
    }

    /// Gives how many requests were answered, and in what time.
    pub fn run(&mut self, duration: Duration) -> (u64, Duration) {
        let (start, mut requests, mut waiting) = (Instant::now(), 0, 0);
        for connection in self.connections.iter_mut().filter(|connection| !connection.pipelines.is_empty()) {
            for _ in 0..if connection.offsets.is_some() { STREAM_DEPTH } else { 1 } {
                requests += connection.send(&mut self.serial);
                waiting += 1;
            }
        }
        let (mut events, mut buffer) = ([EpollEvent::empty(); 256], vec![0; 1 << 20]);
        while waiting > 0 {
            let count = self.epoll.wait(&mut events, 60_000u16).expect("cannot poll");
            assert!(count > 0, "no reply came");
            for event in &events[..count] {
                let connection = &mut self.connections[event.data() as usize];
                for _ in 0..connection.receive(&mut buffer) {
                    if start.elapsed() < duration {
                        requests += connection.send(&mut self.serial);
                    } else {
                        waiting -= 1;
                    }
                }
            }
        }
        (requests, start.elapsed())
    }
}

impl Connection {
    /// Gives the number of requests.
    fn send(&mut self, serial: &mut u64) -> u64 {
        let index = self.sent % self.pipelines.len();
        let Pipeline { bytes, commands, serials } = &mut self.pipelines[index];
        for &at in &*serials {
            *serial += 1;
            write!(&mut bytes[at..], "{serial:010}").expect("there is room");
        }
        self.socket.write_all(bytes).expect("cannot send");
        self.sent += 1;
        if let Some((unconfirmed, offset)) = &mut self.offsets {
            *offset += bytes.len();
            unconfirmed.push_back(*offset);
        }
        *commands
    }

    /// Tells how many pipelines have been answered.
    fn receive(&mut self, buffer: &mut [u8]) -> usize {
        let kept = self.tail.len();
        buffer[..kept].copy_from_slice(&self.tail);
        let len = self.socket.read(&mut buffer[kept..]).expect("cannot read");
        assert!(len > 0, "the server closed the connection");
        let input = &buffer[..kept + len];
        if self.pipelines.is_empty() {
            return 0;
        }
        assert!(self.sent > 1 || memmem::find(input, b"\n-").is_none(), "an error in {}", input.escape_ascii());
        if let Some((unconfirmed, _)) = &mut self.offsets {
            let whole_len = memchr::memrchr(b'\n', input).map_or(0, |end| end + 1);
            let number = |line: &[u8]| parse_integer(line.strip_suffix(b"\r")?);
            let confirmed = input[..whole_len].split(|&byte| byte == b'\n').filter_map(number).max().unwrap_or(0);
            self.tail = input[whole_len..].to_vec();
            return unconfirmed.drain(..unconfirmed.partition_point(|&offset| offset as i64 <= confirmed)).count();
        }
        let is_answered = memmem::rfind(input, END.as_bytes()).is_some();
        self.tail = if is_answered { Vec::new() } else { input[input.len().saturating_sub(END.len())..].to_vec() };
        usize::from(is_answered)
    }
}
