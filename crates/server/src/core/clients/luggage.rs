//! A core's sockets, on their way from one thread's driver to another's.

use std::mem;
use std::time::Duration;

use hawker_engine::ConnectionId;

use super::{Client, Clients, Input, Seat, slot};
use crate::driver::{Detached, Driver, Event, Token, Wait};

#[derive(Default)]
pub struct Luggage {
    sockets: Vec<(Client, Detached)>,
    /// What the old driver had reported and the engine has not heard. Input lies in the seat's `carried`.
    events: Vec<(ConnectionId, Event)>,
    seat: Seat,
}

impl<D: Driver> Clients<D> {
    /// Takes every socket out of the driver, and gives each core's. It needs no engine.
    pub fn pack_up(&mut self) -> Vec<Luggage> {
        let mut luggage: Vec<Luggage> = self.seats.iter().map(|_| Luggage::default()).collect();
        for (luggage, seat) in luggage.iter_mut().zip(&mut self.seats) {
            luggage.seat = mem::take(seat);
            let was_carried = !luggage.seat.carried.is_empty();
            for (token, event) in mem::take(&mut luggage.seat.events) {
                let Some(client) = &self.by_token[token.index()] else { continue };
                let event = if was_carried { event } else { luggage.seat.carry(event, &self.driver) };
                luggage.events.push((client.id, event));
            }
        }
        let mut tokens: Vec<_> = (0..self.by_token.len() as u32).map(Token).collect();
        tokens.retain(|token| self.by_token[token.index()].is_some());
        tokens.iter().for_each(|&token| self.driver.freeze(token));
        let mut wait = Wait::No;
        while !tokens.is_empty() {
            self.driver.poll(mem::replace(&mut wait, Wait::AtMost(Duration::from_millis(1))), &mut self.events);
            for (token, event) in self.events.drain(..) {
                let Some(client) = &self.by_token[token.index()] else { continue };
                let event = luggage[client.core].seat.carry(event, &self.driver);
                luggage[client.core].events.push((client.id, event));
            }
            tokens.retain(|&token| {
                let Some(socket) = self.driver.detach(token) else { return true };
                let client = self.by_token[token.index()].take().expect("the token is in use");
                luggage[client.core].sockets.push((client, socket));
                false
            });
        }
        luggage
    }

    /// Gives a core's sockets to this driver. The core has to take a turn soon, since it may have events.
    pub fn unpack(&mut self, core: usize, Luggage { sockets, events, mut seat }: Luggage) {
        seat.tokens_by_id.clear();
        seat.paused.clear();
        for (client, Detached { socket, interest, unsent }) in sockets {
            match self.driver.add(socket) {
                Ok(token) => {
                    self.driver.set_interest(token, interest);
                    if let Some(bytes) = unsent {
                        self.driver.send(token, bytes);
                    }
                    seat.paused.extend((client.input == Input::Paused).then_some(token));
                    *slot(&mut seat.tokens_by_id, client.id.0) = Some(token);
                    *slot(&mut self.by_token, token.0) = Some(client);
                }
                Err(error) => {
                    tracing::warn!("Dropping a connection that cannot be moved to another thread: {error}");
                    seat.lost.push(client.id);
                }
            }
        }
        let token_of = |id: ConnectionId| seat.tokens_by_id.get(id.0 as usize).copied().flatten();
        seat.events = events.into_iter().filter_map(|(id, event)| Some((token_of(id)?, event))).collect();
        self.seats[core] = seat;
    }
}
