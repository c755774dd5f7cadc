//! A blocking RESP client.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use hawker_resp::{Frame, encode_request, format_double};

use crate::{PATIENCE, wait_until};

#[derive(Debug)]
pub struct Client {
    pub socket: TcpStream,
    input: Vec<u8>,
    /// How much of `input` has been decoded.
    consumed: usize,
}

impl Client {
    #[track_caller]
    pub fn connect(port: u16) -> Self {
        Self::connect_to("127.0.0.1", port)
    }

    #[track_caller]
    pub fn connect_to(host: &str, port: u16) -> Self {
        let socket = TcpStream::connect((host, port)).expect("cannot connect");
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { socket, input: Vec::new(), consumed: 0 }
    }

    /// Runs a command whose words are separated by spaces, and returns its reply as [`render`] writes it.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        render(&self.call(&command.split(' ').collect::<Vec<_>>()))
    }

    #[track_caller]
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Frame {
        self.send(&[words]);
        self.read()
    }

    /// Sends commands whose words are separated by spaces in one write, and reads their replies.
    #[track_caller]
    pub fn pipeline(&mut self, commands: &[impl AsRef<str>]) -> Vec<Frame> {
        self.send(&commands.iter().map(|command| command.as_ref().split(' ').collect()).collect::<Vec<Vec<_>>>());
        (0..commands.len()).map(|_| self.read()).collect()
    }

    /// Sends the commands in one write.
    #[track_caller]
    pub fn send<W: AsRef<[u8]>>(&mut self, commands: &[impl AsRef<[W]>]) {
        let mut bytes = Vec::new();
        commands.iter().for_each(|words| encode_request(&mut bytes, words.as_ref()));
        self.send_bytes(&bytes);
    }

    pub fn try_send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.write_all(bytes)
    }

    #[track_caller]
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.try_send_bytes(bytes).expect("cannot send");
    }

    #[track_caller]
    pub fn read(&mut self) -> Frame {
        self.try_read().expect("no reply came").expect("the server closed the connection")
    }

    /// The next reply, or `None` if the server has closed the connection.
    pub fn try_read(&mut self) -> io::Result<Option<Frame>> {
        loop {
            if let Some((frame, len)) = Frame::decode(&self.input[self.consumed..]).map_err(io::Error::other)? {
                self.consumed += len;
                return Ok(Some(frame));
            }
            self.input.drain(..std::mem::take(&mut self.consumed));
            let mut chunk = [0; 16 << 10];
            match self.socket.read(&mut chunk) {
                Ok(0) => return Ok(None),
                Ok(len) => self.input.extend_from_slice(&chunk[..len]),
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return Ok(None),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Reads until the server closes the connection, and renders the replies that came first.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<String> {
        std::iter::from_fn(|| self.try_read().expect("the connection stayed open"))
            .map(|reply| render(&reply))
            .collect()
    }

    /// The value of one of INFO's fields.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        // The default sections first, since the others are long.
        let value = ["INFO", "INFO everything"].into_iter().find_map(|command| {
            self.run(command).lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':').map(String::from))
        });
        value.unwrap_or_else(|| panic!("INFO has no {field}"))
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> u64 {
        self.info(field).parse().expect("the field is not a number")
    }

    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, value: u64) {
        wait_until(&format!("{field} is {value}"), || self.info_number(field) == value);
    }
}

/// A reply in the notation of the scenario files: `+OK`, `-ERR text`, `3`, `"bulk"`, `[a b]`, `nil`, `nil-array` or
/// `null`. RESP3's other scalars are written as statuses, and its aggregates as flat arrays.
pub fn render(reply: &Frame) -> String {
    fn list<'a>(items: impl Iterator<Item = &'a Frame>) -> String {
        format!("[{}]", items.map(render).collect::<Vec<_>>().join(" "))
    }
    match reply {
        Frame::Status(text) | Frame::BigNumber(text) => format!("+{text}"),
        Frame::Double(value) => format!("+{}", format_double(*value)),
        Frame::Boolean(value) => if *value { "+t" } else { "+f" }.into(),
        Frame::Error(text) => format!("-{text}"),
        Frame::Integer(value) => value.to_string(),
        Frame::Bulk(bytes) => format!("\"{}\"", latin1(bytes)),
        Frame::Verbatim(bytes) => format!("\"txt:{}\"", latin1(bytes)),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => list(items.iter()),
        Frame::Map(pairs) => list(pairs.iter().flat_map(|(key, value)| [key, value])),
        Frame::NullBulk => "nil".into(),
        Frame::NullArray => "nil-array".into(),
        Frame::Null => "null".into(),
    }
}

/// One character for each byte, so that different bytes never look alike.
fn latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}
