//! The connection over which an HTTP request asks the engine.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use hawker_resp::{Frame, encode_request, frame_len};

use super::info::Info;
use super::{PATIENCE, Response, read_more};

pub struct Client(UnixStream);

impl Client {
    pub fn new(socket: UnixStream) -> io::Result<Client> {
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Client(socket))
    }

    /// Gives any reply, an error too.
    pub(super) fn exchange(&mut self, words: &[&[u8]]) -> io::Result<Frame> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        // A client that is turned away finds the socket closed, with the reason still to be read.
        _ = self.0.write_all(&request);
        self.read()
    }

    pub(super) fn call(&mut self, words: &[&[u8]]) -> Result<Frame, Response> {
        match self.exchange(words) {
            Ok(Frame::Error(error)) => Err(Response::of_error(&error)),
            Ok(reply) => Ok(reply),
            Err(_) => Err(Response::of_error("The server does not answer. It may be paused, busy or stopping.")),
        }
    }

    pub(super) fn info(&mut self) -> Result<Info, Response> {
        match self.call(&[b"INFO", b"everything"])? {
            Frame::Bulk(text) => Ok(Info::parse(&String::from_utf8_lossy(&text))),
            _ => Err(Response::of_error("INFO has been renamed to another command.")),
        }
    }

    fn read(&mut self) -> io::Result<Frame> {
        let mut input = Vec::new();
        loop {
            read_more(&mut self.0, &mut input)?;
            if frame_len(&input).is_some()
                && let Some((reply, _)) = Frame::decode(&input).map_err(io::Error::other)?
            {
                return Ok(reply);
            }
        }
    }
}
