//! A core's sockets, on their way from one thread's driver to another's.

use std::mem;
use std::time::Duration;

use hawker_engine::ConnectionId;

use super::{Client, CoreSockets, Input, Sockets, slot};
use crate::net::driver::{Detached, Driver, Event, Token, Wait};

#[derive(Default)]
pub struct DetachedSockets {
    sockets: Vec<(Client, Detached)>,
    /// What the old driver had reported and the engine has not heard. Input lies in its core's `carried`.
    events: Vec<(ConnectionId, Event)>,
    own: CoreSockets,
}

impl<D: Driver> Sockets<D> {
    /// Takes every socket out of the driver, and gives each core's. It needs no engine.
    pub fn detach_all(&mut self) -> Vec<DetachedSockets> {
        let mut detached: Vec<DetachedSockets> = self.by_core.iter().map(|_| DetachedSockets::default()).collect();
        for (detached, own) in detached.iter_mut().zip(&mut self.by_core) {
            detached.own = mem::take(own);
            let was_carried = !detached.own.carried.is_empty();
            for (token, event) in mem::take(&mut detached.own.events) {
                let Some(client) = &self.by_token[token.index()] else { continue };
                let event = if was_carried { event } else { detached.own.carry(event, &self.driver) };
                detached.events.push((client.id, event));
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
                let event = detached[client.core].own.carry(event, &self.driver);
                detached[client.core].events.push((client.id, event));
            }
            tokens.retain(|&token| {
                let Some(socket) = self.driver.detach(token) else { return true };
                let client = self.by_token[token.index()].take().expect("the token is in use");
                detached[client.core].sockets.push((client, socket));
                false
            });
        }
        detached
    }

    /// Gives a core's sockets to this driver. The core has to take a turn soon, since it may have events.
    pub fn attach(&mut self, core: usize, DetachedSockets { sockets, events, mut own }: DetachedSockets) {
        own.tokens_by_id.clear();
        own.paused.clear();
        self.by_core[core] = own;
        sockets.into_iter().for_each(|(client, socket)| _ = self.attach_one(client, socket));
        let own = &mut self.by_core[core];
        let token_of = |id: ConnectionId| own.tokens_by_id.get(id.0 as usize).copied().flatten();
        own.events = events.into_iter().filter_map(|(id, event)| Some((token_of(id)?, event))).collect();
    }

    /// A socket that the driver refuses is closed, and its engine hears of that with the next events.
    pub(super) fn attach_one(
        &mut self,
        client: Client,
        Detached { socket, interest, unsent }: Detached,
    ) -> Option<Token> {
        let own = &mut self.by_core[client.core];
        let added = self.driver.add(socket).inspect_err(|error| {
            tracing::warn!("Dropping a connection that cannot be moved to another thread: {error}");
            own.lost.push(client.id);
        });
        let token = added.ok()?;
        self.driver.set_interest(token, interest);
        if let Some(bytes) = unsent {
            self.driver.send(token, bytes);
        }
        if client.leaving.is_some() {
            self.driver.freeze(token);
        }
        own.paused.extend((client.input == Input::Paused).then_some(token));
        *slot(&mut own.tokens_by_id, client.id.0) = Some(token);
        *slot(&mut self.by_token, token.0) = Some(client);
        Some(token)
    }
}
