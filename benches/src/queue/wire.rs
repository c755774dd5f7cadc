//! One connection of the load generator.

use std::io::{Error, Read, Result, Write};
use std::net::{SocketAddr, TcpStream};

use hawker_resp::{Frame, encode_request};

use super::PATIENCE;

/// The socket blocks, so it is read only when epoll says so, or when a reply is due.
pub struct Wire {
    pub socket: TcpStream,
    input: Vec<u8>,
}

impl Wire {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { socket, input: Vec::new() })
    }

    pub fn send(&mut self, bytes: &[u8]) -> Result<()> {
        self.socket.write_all(bytes)
    }

    /// Reads once, and adds the finished replies. An error reply is an error.
    pub fn receive(&mut self, replies: &mut Vec<Frame>) -> Result<()> {
        let mut chunk = [0; 2048];
        match self.socket.read(&mut chunk)? {
            0 => return Err(Error::other("the server closed a connection")),
            len => self.input.extend_from_slice(&chunk[..len]),
        }
        let mut consumed = 0;
        while let Some((reply, len)) = Frame::decode(&self.input[consumed..]).map_err(Error::other)? {
            let parts = if let Frame::Array(parts) = &reply { parts } else { std::slice::from_ref(&reply) };
            if let Some(Frame::Error(text)) = parts.iter().find(|part| matches!(part, Frame::Error(_))) {
                return Err(Error::other(format!("the server said {text:?}")));
            }
            replies.push(reply);
            consumed += len;
        }
        self.input.drain(..consumed);
        Ok(())
    }

    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Frame> {
        let (mut request, mut replies) = (Vec::new(), Vec::new());
        encode_request(&mut request, words);
        self.send(&request)?;
        while replies.is_empty() {
            self.receive(&mut replies)?;
        }
        Ok(replies.swap_remove(0))
    }
}
