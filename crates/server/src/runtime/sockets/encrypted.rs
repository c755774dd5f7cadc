//! The way of a TLS connection's bytes between its socket and the engine.

use std::ops::Range;

use hawker_engine::{AfterOutput, BufferChain, ClientIo};

use super::{Input, Sockets};
use crate::net::driver::{Driver, Token};
use crate::net::tls::{Delivery, Received, Session};

impl<D: Driver> Sockets<D> {
    #[inline(never)]
    pub(super) fn decrypt(&mut self, token: Token, range: Range<usize>, engine: &mut (impl ClientIo + ?Sized)) {
        let client = self.by_token[token.index()].as_mut().expect("the token is in use");
        let (id, session) = (client.id, client.tls.as_mut().expect("the connection has TLS"));
        if (client.closes_when_written && !session.is_handshaking()) || client.input == Input::Ended {
            return;
        }
        let deliver = |delivery: Delivery| match delivery {
            Delivery::Names(names) => engine.handle_certificate(id, names),
            Delivery::Plain(plain) => engine.handle_input(id, plain),
        };
        match session.receive(self.by_core[client.core].input(&self.driver, range), deliver) {
            Received::Open => self.pause_if_full(token, engine),
            Received::Ended if session.is_handshaking() => return self.close(token, engine),
            Received::Ended => {
                client.input = Input::Ended;
                engine.handle_end_of_input(id);
            }
            Received::Failed(error) => {
                tracing::debug!("Closing a TLS connection: {error}");
                client.closes_when_written = true;
                // A peer that is not reading would never get the alert.
                if session.is_writing() {
                    return self.close(token, engine);
                }
            }
        }
        self.send_records(token, engine);
    }

    #[inline(never)]
    pub(super) fn encrypt(
        &mut self,
        token: Token,
        bytes: BufferChain,
        then: AfterOutput,
        engine: &mut (impl ClientIo + ?Sized),
    ) {
        self.session(token).send(bytes);
        if then == AfterOutput::Close {
            self.session(token).close();
            self.client(token).closes_when_written = true;
        }
        self.send_records(token, engine);
    }

    #[inline(never)]
    pub(super) fn finish_records(&mut self, token: Token, records: BufferChain, engine: &mut (impl ClientIo + ?Sized)) {
        if let Some(buffer) = self.session(token).handle_written(records.into_buffer()) {
            engine.handle_written(self.client(token).id, buffer);
        }
        self.send_records(token, engine);
    }

    fn send_records(&mut self, token: Token, engine: &mut (impl ClientIo + ?Sized)) {
        if let Some(records) = self.session(token).poll_records() {
            self.driver.send(token, records.into());
        } else if self.client(token).closes_when_written
            && !(self.session(token).is_writing() || self.session(token).is_handshaking())
        {
            self.close(token, engine);
        }
    }

    fn session(&mut self, token: Token) -> &mut Session {
        self.client(token).tls.as_mut().expect("the connection has TLS")
    }
}
