//! Joins a driver's sockets to an engine's connections.

mod encrypted;

use std::mem;

use hawker_engine::{AfterOutput, ConnectionId, Front, Output};

use crate::driver::{Driver, Event, Interest, Token, Wait};
use crate::listener::Accepted;
use crate::tls::Session;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Open,
    /// The engine has enough for now.
    Paused,
    /// The peer has shut its side. What is left is already in the kernel, and is read even if the engine has
    /// enough, since the end lies behind it.
    Draining,
    Ended,
}

struct Client {
    id: ConnectionId,
    input: Input,
    closes_when_written: bool,
    tls: Option<Box<Session>>,
}

pub struct Clients<D> {
    driver: D,
    events: Vec<(Token, Event)>,
    by_token: Vec<Option<Client>>,
    tokens_by_id: Vec<Option<Token>>,
    /// May also name sockets that are no longer paused.
    paused: Vec<Token>,
    closed_count: usize,
}

impl<D: Driver> Clients<D> {
    pub fn new(driver: D) -> Self {
        let (events, by_token, tokens_by_id, paused) = Default::default();
        Self { driver, events, by_token, tokens_by_id, paused, closed_count: 0 }
    }

    /// Takes a snapshot of the sockets' events.
    pub fn poll(&mut self, wait: Wait) {
        self.driver.poll(wait, &mut self.events);
    }

    /// Must follow [`Clients::deliver_events`] with no write between, or the new socket could get the token of one
    /// that still has events to come.
    pub fn adopt(&mut self, Accepted { socket, peer, tls }: Accepted, engine: &mut (impl Front + ?Sized)) {
        match self.driver.add(socket) {
            Ok(token) => {
                tracing::debug!("Accepted {}", peer.address);
                let id = engine.handle_connect(peer);
                *slot(&mut self.by_token, token.0) =
                    Some(Client { id, input: Input::Open, closes_when_written: false, tls });
                *slot(&mut self.tokens_by_id, id.0) = Some(token);
            }
            Err(error) => {
                tracing::warn!("Dropping the connection from {}: {error}", peer.address);
                self.closed_count += 1;
            }
        }
    }

    /// Hands the snapshot to the engine, and returns whether there was anything in it.
    pub fn deliver_events(&mut self, engine: &mut (impl Front + ?Sized)) -> bool {
        let mut events = mem::take(&mut self.events);
        let has_events = !events.is_empty();
        events.drain(..).for_each(|(token, event)| self.deliver(token, event, engine));
        self.events = events;
        has_events
    }

    #[inline]
    fn deliver(&mut self, token: Token, event: Event, engine: &mut (impl Front + ?Sized)) {
        // An earlier event may have closed it.
        let Some(client) = &mut self.by_token[token.index()] else { return };
        match event {
            Event::Input(range) if client.tls.is_some() => self.decrypt(token, range, engine),
            Event::Written(records) if client.tls.is_some() => self.finish_records(token, records, engine),
            Event::EndOfInput if client.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) => {
                self.close(token, engine)
            }
            Event::Input(range) => {
                engine.handle_input(client.id, self.driver.input(range));
                self.pause_if_full(token, engine);
            }
            Event::HungUp if client.input == Input::Paused => {
                client.input = Input::Draining;
                self.driver.set_interest(token, Interest::Input);
            }
            Event::HungUp => {}
            Event::EndOfInput => {
                client.input = Input::Ended;
                engine.handle_end_of_input(client.id);
            }
            Event::Written(buffer) => {
                engine.handle_written(client.id, buffer);
                if client.closes_when_written {
                    self.close(token, engine);
                }
            }
            Event::Failed => self.close(token, engine),
        }
    }

    #[inline]
    fn pause_if_full(&mut self, token: Token, engine: &(impl Front + ?Sized)) {
        let client = self.client(token);
        if client.input == Input::Open && !engine.wants_input(client.id) {
            client.input = Input::Paused;
            self.driver.set_interest(token, Interest::HangUp);
            self.paused.push(token);
        }
    }

    #[inline]
    fn client(&mut self, token: Token) -> &mut Client {
        self.by_token[token.index()].as_mut().expect("the token is in use")
    }

    pub fn write_outputs(&mut self, engine: &mut (impl Front + ?Sized)) {
        while let Some(Output { connection, bytes, then }) = engine.poll_output() {
            let token = self.tokens_by_id[connection.0 as usize].expect("a closed connection has no output");
            match then {
                _ if then != AfterOutput::Abort && self.client(token).tls.is_some() => {
                    self.encrypt(token, bytes, then, engine)
                }
                AfterOutput::KeepOpen => self.driver.send(token, bytes),
                AfterOutput::Close if !bytes.is_empty() => {
                    self.client(token).closes_when_written = true;
                    self.driver.send(token, bytes);
                }
                AfterOutput::Close | AfterOutput::Abort => self.close(token, engine),
            }
        }
    }

    /// Reads again from the paused sockets for which the engine now has room.
    pub fn resume_reading(&mut self, engine: &(impl Front + ?Sized)) {
        self.paused.retain(|&token| match &mut self.by_token[token.index()] {
            Some(client) if client.input == Input::Paused => {
                if engine.wants_input(client.id) {
                    client.input = Input::Open;
                    self.driver.set_interest(token, Interest::Input);
                }
                client.input == Input::Paused
            }
            _ => false,
        });
    }

    /// How many connections have gone since the last call.
    pub fn take_closed_count(&mut self) -> usize {
        mem::take(&mut self.closed_count)
    }

    fn close(&mut self, token: Token, engine: &mut (impl Front + ?Sized)) {
        let client = self.by_token[token.index()].take().expect("a socket is closed once");
        self.tokens_by_id[client.id.0 as usize] = None;
        self.driver.close(token);
        self.closed_count += 1;
        engine.handle_close(client.id);
    }
}

fn slot<T>(table: &mut Vec<Option<T>>, index: u32) -> &mut Option<T> {
    let index = index as usize;
    if table.len() <= index {
        table.resize_with(index + 1, || None);
    }
    &mut table[index]
}
