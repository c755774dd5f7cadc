//! A client for the loads that redis-benchmark cannot make. In each turn every connection sends, and then every one reads.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use hawker_resp::{encode_request, frame_len};
use hawker_tests::{Client, Server};

use crate::load;

pub struct Connection {
    socket: TcpStream,
    /// It sends these in turn. One that only listens has none.
    pipelines: Vec<Vec<u8>>,
    replies_per_turn: usize,
}

impl Connection {
    /// Each pipeline has the same number of commands, whose words are separated by spaces.
    pub fn sending(server: &Server, pipelines: &[Vec<String>]) -> Connection {
        let encode = |commands: &Vec<String>| {
            let mut bytes = Vec::new();
            commands.iter().for_each(|command| encode_request(&mut bytes, command.split(' ')));
            bytes
        };
        let (socket, replies_per_turn) = (server.client().socket, pipelines[0].len());
        Connection { socket, pipelines: pipelines.iter().map(encode).collect(), replies_per_turn }
    }

    pub fn listening(client: Client, replies_per_turn: usize) -> Connection {
        Connection { socket: client.socket, pipelines: Vec::new(), replies_per_turn }
    }

    fn read_replies(&mut self, buffer: &mut Vec<u8>) -> Result<(), String> {
        let (mut received, mut consumed) = (0, 0);
        for _ in 0..self.replies_per_turn {
            let len = loop {
                if let Some(len) = frame_len(&buffer[consumed..received]) {
                    break len;
                }
                buffer.resize(buffer.len().max(received + (1 << 20)), 0);
                match self.socket.read(&mut buffer[received..]).expect("no reply came") {
                    0 => panic!("the server closed the connection"),
                    len => received += len,
                }
            };
            if buffer[consumed] == b'-' {
                return Err(buffer[consumed..][..len].escape_ascii().to_string());
            }
            consumed += len;
        }
        assert_eq!(consumed, received, "a reply too many came");
        Ok(())
    }
}

/// The server's CPU time for a turn, or else the first error that it answered. One turn comes before the measured ones.
pub fn cpu_ns_per_turn(server: &Server, connections: &mut [Connection], duration: Duration) -> Result<f64, String> {
    let mut buffer = Vec::new();
    let mut turn = |number: usize| {
        for Connection { socket, pipelines, .. } in connections.iter_mut().filter(|one| !one.pipelines.is_empty()) {
            socket.write_all(&pipelines[number % pipelines.len()]).expect("cannot send");
        }
        connections.iter_mut().try_for_each(|connection| connection.read_replies(&mut buffer))
    };
    turn(0)?;
    let (start, mut count) = (Instant::now(), 0);
    let (result, cpu_ns) = load::with_cpu_ns(server, || {
        while count == 0 || start.elapsed() < duration {
            count += 1;
            turn(count)?;
        }
        Ok(())
    });
    result.map(|()| cpu_ns / count as f64)
}
