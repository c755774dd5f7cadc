//! One connection's socket, on its way from one core to another.

use std::mem;
use std::ops::Range;

use hawker_engine::Engine;

use super::{Client, Sockets};
use crate::net::driver::{Detached, Driver, Event};

/// What has happened on a socket since it was frozen.
#[derive(Default)]
pub(super) struct HeldEvents {
    events: Vec<Event>,
    input: Vec<u8>,
}

impl HeldEvents {
    #[cold]
    pub fn add<'a>(&mut self, event: Event, input: impl FnOnce(Range<usize>) -> &'a [u8]) {
        let Event::Input(range) = event else { return self.events.push(event) };
        let start = self.input.len();
        self.input.extend_from_slice(input(range));
        self.events.push(Event::Input(start..self.input.len()));
    }
}

impl<D: Driver> Sockets<D> {
    /// Freezes the sockets of the connections that want to move.
    #[inline]
    pub fn begin_departures(&mut self, core: usize, engine: &mut Engine) {
        while let Some(id) = engine.poll_departure() {
            let token = self.by_core[core].tokens_by_id[id.0 as usize].expect("a closed connection does not move");
            if self.client(token).leaving.replace(Box::default()).is_none() {
                self.driver.freeze(token);
                self.by_core[core].leaving.push(id);
            }
        }
    }

    /// Hands over those that have come to rest. Call it right after the core's events are delivered.
    #[inline]
    pub fn end_departures(&mut self, core: usize, engine: &mut Engine) {
        for id in mem::take(&mut self.by_core[core].leaving) {
            let own = &mut self.by_core[core];
            // The socket may have been lost in a move between threads.
            let Some(token) = own.tokens_by_id.get(id.0 as usize).copied().flatten() else { continue };
            let Some(socket) = self.driver.detach(token) else {
                own.leaving.push(id);
                continue;
            };
            let client = self.by_token[token.index()].take().expect("the token is in use");
            (own.tokens_by_id[id.0 as usize], own.gained_count) = (None, own.gained_count - 1);
            engine.handle_departure(id, Box::new((client, socket)));
        }
    }

    /// Takes on the connections that have come from other cores. Call it only while the core has no events waiting.
    #[inline]
    pub fn take_arrivals(&mut self, core: usize, engine: &mut Engine) {
        while let Some((id, parcel)) = engine.poll_arrival() {
            let (client, socket): (Client, Detached) = *parcel.downcast().expect("a driver has sent it");
            let HeldEvents { events, input } = *client.leaving.expect("it was leaving");
            self.by_core[core].gained_count += 1;
            if let Some(token) = self.attach_one(Client { core, id, leaving: None, ..client }, socket) {
                let own = &mut self.by_core[core];
                (own.events, own.carried) = (events.into_iter().map(|event| (token, event)).collect(), input);
            }
            self.deliver_events(core, engine);
        }
    }
}
