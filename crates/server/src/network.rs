//! Connections that the server itself opens.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use hawker_resp::Frame;

/// Replies to RESTORE are a line each.
const REPLY_BYTES_MAX: usize = 64 * 1024;
const READING: &str = "reading to target instance";

pub fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let mut failure = io::ErrorKind::NotFound.into();
    for address in (host, port).to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, timeout) {
            Ok(socket) => {
                socket.set_nodelay(true)?;
                socket.set_read_timeout(Some(timeout))?;
                return socket.set_write_timeout(Some(timeout)).map(|()| socket);
            }
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Sends requests, and waits for `count` replies. An error says what it was doing, in Redis's words.
pub fn exchange(
    host: &[u8],
    port: &[u8],
    timeout: Duration,
    requests: &[u8],
    count: usize,
) -> Result<Vec<Frame>, &'static str> {
    let (host, port) = (str::from_utf8(host).ok(), str::from_utf8(port).ok().and_then(|port| port.parse().ok()));
    let mut socket =
        host.zip(port).and_then(|(host, port)| connect(host, port, timeout).ok()).ok_or("connecting to the client")?;
    socket.write_all(requests).map_err(|_| "writing to target instance")?;
    let (mut replies, mut input, mut buffer) = (Vec::new(), Vec::new(), [0; 4096]);
    while replies.len() < count {
        match Frame::decode(&input) {
            Ok(Some((reply, len))) => {
                replies.push(reply);
                input.drain(..len);
            }
            Ok(None) if input.len() < REPLY_BYTES_MAX => {
                let len = socket.read(&mut buffer).ok().filter(|&len| len > 0).ok_or(READING)?;
                input.extend(&buffer[..len]);
            }
            _ => return Err(READING),
        }
    }
    Ok(replies)
}
