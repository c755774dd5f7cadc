//! One connection's TLS state, for either end. It does no I/O.

use std::io::{BufRead, Write};
use std::mem;

use hawker_config::CertificateField;
use hawker_engine::BufferChain;
use rustls::Connection;

use super::names::names_in;

/// What some bytes from the socket came to.
#[derive(Debug, PartialEq)]
pub enum Received {
    Open,
    /// The peer has said that it will send no more.
    Ended,
    /// An alert may still be waiting to be sent.
    Failed(rustls::Error),
}

pub enum Delivery<'a> {
    Names(&'a [Vec<u8>]),
    Plain(&'a [u8]),
}

/// A socket takes one buffer at a time, and both the engine and TLS itself have things to send. So a session collects
/// its records, and keeps the engine's buffer until they are written.
pub struct Session {
    connection: Connection,
    records: Vec<u8>,
    is_writing: bool,
    has_failed: bool,
    /// The peer is still to be told of the end.
    owes_close: bool,
    plain_buffer: Option<BufferChain>,
    /// Until the handshake is over, the field of the client's certificate that names its user.
    pub user_field: Option<CertificateField>,
}

impl Session {
    pub fn new(mut connection: Connection) -> Self {
        // The engine limits what a client leaves unread.
        connection.set_buffer_limit(None);
        Self {
            connection,
            records: Vec::new(),
            is_writing: false,
            has_failed: false,
            owes_close: false,
            plain_buffer: None,
            user_field: None,
        }
    }

    /// Decrypts bytes from the socket, and hands what they say to `deliver`, after any names in the certificate.
    pub fn receive(&mut self, mut bytes: &[u8], mut deliver: impl FnMut(Delivery)) -> Received {
        while !bytes.is_empty() {
            let read = self.connection.read_tls(&mut bytes).map_err(|error| rustls::Error::General(error.to_string()));
            let state = match read.and_then(|_| self.connection.process_new_packets()) {
                Ok(state) => state,
                Err(error) => {
                    self.has_failed = true;
                    return Received::Failed(error);
                }
            };
            if let Some(field) = self.user_field.take_if(|_| !self.connection.is_handshaking())
                && let Some([certificate, ..]) = self.connection.peer_certificates()
            {
                deliver(Delivery::Names(&names_in(certificate, field)));
            }
            let mut reader = self.connection.reader();
            while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                let len = plain.len();
                deliver(Delivery::Plain(plain));
                reader.consume(len);
            }
            if state.peer_has_closed() {
                return Received::Ended;
            }
        }
        Received::Open
    }

    /// Encrypts the engine's output. [`Session::handle_written`] gives the buffer back.
    pub fn send(&mut self, plain: BufferChain) {
        // The buffer has no limit, so this fails only in a session that is broken, and whose alert is on its way.
        self.has_failed |= plain.slices().any(|slice| self.connection.writer().write_all(slice).is_err());
        self.plain_buffer = Some(plain);
    }

    /// Tells the peer that nothing more will come, once the handshake has let the last output through.
    pub fn close(&mut self) {
        self.owes_close = true;
    }

    pub fn is_handshaking(&self) -> bool {
        !self.has_failed && self.connection.is_handshaking()
    }

    /// The next buffer for the socket, if the socket is free and there is anything to send.
    pub fn poll_records(&mut self) -> Option<Vec<u8>> {
        if self.is_writing {
            return None;
        }
        if !self.is_handshaking() && mem::take(&mut self.owes_close) {
            self.connection.send_close_notify();
        }
        while self.connection.wants_write() {
            self.connection.write_tls(&mut self.records).expect("writing to a Vec cannot fail");
        }
        self.is_writing = !self.records.is_empty();
        self.is_writing.then(|| mem::take(&mut self.records))
    }

    /// The socket has written the last buffer. Gives the engine's, if that is now written too.
    pub fn handle_written(&mut self, mut records: Vec<u8>) -> Option<BufferChain> {
        const KEPT_BYTES: usize = 64 << 10;
        if records.capacity() <= KEPT_BYTES {
            records.clear();
            self.records = records;
        }
        self.is_writing = false;
        self.plain_buffer.take_if(|_| !self.connection.wants_write())
    }

    pub fn is_writing(&self) -> bool {
        self.is_writing
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rustls::server::ResolvesServerCertUsingSni;
    use rustls::{ServerConfig, ServerConnection};

    use super::*;

    #[test]
    fn a_reply_that_comes_after_a_bad_record_is_dropped() {
        let config = ServerConfig::builder_with_provider(Arc::new(crate::net::tls::cryptography()));
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let config = config.with_cert_resolver(Arc::new(ResolvesServerCertUsingSni::new()));
        let mut session = Session::new(ServerConnection::new(Arc::new(config)).unwrap().into());
        assert!(matches!(session.receive(b"no record of TLS", |_| {}), Received::Failed(_)));
        let alert = session.poll_records().unwrap();

        session.send(b"+PONG\r\n".to_vec().into());
        session.close();
        assert_eq!(session.handle_written(alert).unwrap().to_vec(), b"+PONG\r\n");
        assert_eq!(session.poll_records(), None);
    }
}
