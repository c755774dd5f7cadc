//! Joins a driver's sockets to the connections of the cores that its thread carries.

mod detached;
mod encrypted;
mod moving;

use std::mem;
use std::ops::Range;

use hawker_engine::{AfterOutput, ClientIo, ConnectionId, Output};

pub use self::detached::DetachedSockets;
use self::moving::HeldEvents;
use super::busy_poll::Senders;
use crate::net::driver::{Driver, Event, Interest, READ_BYTES, Token, Wait};
use crate::net::listener::Accepted;
use crate::net::tls::Session;

/// Less of a large argument than this is cheaper to copy than to read with a system call of its own.
const DIRECT_READ_BYTES_MIN: usize = 2 * READ_BYTES;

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
    core: usize,
    id: ConnectionId,
    input: Input,
    closes_when_written: bool,
    tls: Option<Box<Session>>,
    /// It is frozen, on its way to another core, which is to hear these.
    leaving: Option<Box<HeldEvents>>,
}

/// One core's share of the sockets.
#[derive(Default)]
struct CoreSockets {
    events: Vec<(Token, Event)>,
    /// If the events were brought from another driver, the input that they name.
    carried: Vec<u8>,
    /// Connections whose socket did not survive a move.
    lost: Vec<ConnectionId>,
    tokens_by_id: Vec<Option<Token>>,
    /// May also name sockets that are no longer paused.
    paused: Vec<Token>,
    /// Connections whose sockets are frozen, and not yet out of the driver.
    leaving: Vec<ConnectionId>,
    /// How many more connections it has than when that was last asked, apart from new ones.
    gained_count: isize,
}

impl CoreSockets {
    /// Makes an event independent of the driver's buffers.
    #[cold]
    fn carry(&mut self, event: Event, driver: &impl Driver) -> Event {
        let Event::Input(range) = event else { return event };
        let start = self.carried.len();
        self.carried.extend_from_slice(driver.input(range));
        Event::Input(start..self.carried.len())
    }

    #[inline]
    fn input<'a>(&'a self, driver: &'a impl Driver, range: Range<usize>) -> &'a [u8] {
        if self.carried.is_empty() { driver.input(range) } else { &self.carried[range] }
    }
}

pub struct Sockets<D> {
    driver: D,
    events: Vec<(Token, Event)>,
    by_token: Vec<Option<Client>>,
    /// By core.
    by_core: Vec<CoreSockets>,
    /// Those that were in the middle of a large argument at some point of this delivery.
    with_large_input: Vec<Token>,
}

impl<D: Driver> Sockets<D> {
    pub fn new(driver: D, core_count: usize) -> Self {
        let by_core = (0..core_count).map(|_| CoreSockets::default()).collect();
        Self { driver, events: Vec::new(), by_token: Vec::new(), by_core, with_large_input: Vec::new() }
    }

    /// Takes a snapshot of the sockets' events. Each core's part must be delivered, or packed up, before the next.
    pub fn poll(&mut self, wait: Wait) -> Senders {
        self.driver.poll(wait, &mut self.events);
        let mut senders = Senders::Nobody;
        for (token, event) in self.events.drain(..) {
            if matches!(event, Event::Input(_)) {
                senders.add(token);
            }
            let client = self.by_token[token.index()].as_ref().expect("a closed socket has no events");
            let own = &mut self.by_core[client.core];
            let event = if own.carried.is_empty() { event } else { own.carry(event, &self.driver) };
            own.events.push((token, event));
        }
        senders
    }

    #[inline]
    pub fn has_events(&self, core: usize) -> bool {
        let CoreSockets { events, lost, leaving, .. } = &self.by_core[core];
        !(events.is_empty() && lost.is_empty() && leaving.is_empty())
    }

    pub fn adopt(
        &mut self,
        core: usize,
        Accepted { socket, peer, tls }: Accepted,
        engine: &mut (impl ClientIo + ?Sized),
    ) {
        match self.driver.add(socket) {
            Ok(token) => {
                tracing::debug!("Accepted {}", peer.address);
                let id = engine.handle_connect(peer);
                *slot(&mut self.by_token, token.0) =
                    Some(Client { core, id, input: Input::Open, closes_when_written: false, tls, leaving: None });
                *slot(&mut self.by_core[core].tokens_by_id, id.0) = Some(token);
            }
            Err(error) => {
                tracing::warn!("Dropping the connection from {}: {error}", peer.address);
                self.by_core[core].gained_count -= 1;
            }
        }
    }

    /// Hands the core's part of the snapshot to its engine, and returns whether there was anything in it.
    pub fn deliver_events(&mut self, core: usize, engine: &mut (impl ClientIo + ?Sized)) -> bool {
        let mut events = mem::take(&mut self.by_core[core].events);
        let has_events = !events.is_empty();
        events.drain(..).for_each(|(token, event)| self.deliver(token, event, engine));
        while let Some(token) = self.with_large_input.pop() {
            if let Some(client) = &self.by_token[token.index()] {
                engine.read_large(client.id, &mut |buffer, limit| self.driver.read_into(token, buffer, limit));
            }
        }
        let own = &mut self.by_core[core];
        (own.events, own.carried) = (events, Vec::new());
        while let Some(id) = own.lost.pop() {
            own.gained_count -= 1;
            engine.handle_close(id);
        }
        has_events
    }

    #[inline]
    fn deliver(&mut self, token: Token, event: Event, engine: &mut (impl ClientIo + ?Sized)) {
        // An earlier event may have closed it.
        let Some(client) = &mut self.by_token[token.index()] else { return };
        if let Some(held) = &mut client.leaving {
            return held.add(event, |range| self.by_core[client.core].input(&self.driver, range));
        }
        match event {
            Event::Input(range) if client.tls.is_some() => self.decrypt(token, range, engine),
            Event::Written(records) if client.tls.is_some() => self.finish_records(token, records, engine),
            Event::EndOfInput if client.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) => {
                self.close(token, engine)
            }
            Event::Input(range) => {
                let may_have_more = range.len() == READ_BYTES;
                engine.handle_input(client.id, self.by_core[client.core].input(&self.driver, range));
                if may_have_more
                    && self.with_large_input.last() != Some(&token)
                    && engine.unread_large_bytes(client.id) >= DIRECT_READ_BYTES_MIN
                {
                    self.driver.expect_large_input(token);
                    self.with_large_input.push(token);
                }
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
    fn pause_if_full(&mut self, token: Token, engine: &(impl ClientIo + ?Sized)) {
        let client = self.client(token);
        if client.input == Input::Open && !engine.wants_input(client.id) {
            client.input = Input::Paused;
            let core = client.core;
            self.by_core[core].paused.push(token);
            self.driver.set_interest(token, Interest::HangUp);
        }
    }

    #[inline]
    fn client(&mut self, token: Token) -> &mut Client {
        self.by_token[token.index()].as_mut().expect("the token is in use")
    }

    pub fn write_outputs(&mut self, core: usize, engine: &mut (impl ClientIo + ?Sized)) {
        while let Some(Output { connection, bytes, then }) = engine.poll_output() {
            let token =
                self.by_core[core].tokens_by_id[connection.0 as usize].expect("a closed connection has no output");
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
    pub fn resume_reading(&mut self, core: usize, engine: &(impl ClientIo + ?Sized)) {
        self.by_core[core].paused.retain(|&token| match &mut self.by_token[token.index()] {
            Some(client) if client.core == core && client.leaving.is_none() && client.input == Input::Paused => {
                if engine.wants_input(client.id) {
                    client.input = Input::Open;
                    self.driver.set_interest(token, Interest::Input);
                }
                client.input == Input::Paused
            }
            _ => false,
        });
    }

    /// How many more connections have moved here than have gone, since the last call.
    pub fn take_gained_count(&mut self, core: usize) -> isize {
        mem::take(&mut self.by_core[core].gained_count)
    }

    fn close(&mut self, token: Token, engine: &mut (impl ClientIo + ?Sized)) {
        let client = self.by_token[token.index()].take().expect("a socket is closed once");
        let own = &mut self.by_core[client.core];
        own.tokens_by_id[client.id.0 as usize] = None;
        own.gained_count -= 1;
        self.driver.close(token);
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
