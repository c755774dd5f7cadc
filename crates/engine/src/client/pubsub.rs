//! This core's subscribers.

use bytes::Bytes;
use hawker_resp::{BufferChain, Protocol, Reply};

use super::connection::Connection;
use super::connection::replies::ReplyKind;
use super::connections::Connections;
use crate::base::ids::ConnectionId;
use crate::base::key::{Set, registration_bytes};
use crate::protocol::event::{CoreEvent, SubscriptionKind, Topic};
use crate::state::core_state::CoreState;
use crate::state::subscriptions::ByName;

/// A larger payload is shared by its subscribers, and not copied for each.
const COPIED_PAYLOAD_BYTES_MAX: usize = 8 << 10;

/// The name is kept once. The connection, its core and every core's index have an entry for it.
fn subscription_bytes(core: &CoreState, name: &[u8]) -> usize {
    registration_bytes(name) + (core.placement.shard_count + 1) * registration_bytes(b"")
}

#[derive(Default)]
pub(crate) struct PubSub(ByName<Set<ConnectionId>>);

impl PubSub {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Queues a message for this core's subscribers. One that does not read is cut off at its output limit.
    pub fn deliver(&self, connections: &mut Connections, channel: &[u8], payload: &Bytes, sharded: bool) {
        let mut buffer = std::mem::take(&mut connections.scratch);
        for (pattern, subscribers) in self.0.reached(channel, sharded) {
            let message = &mut buffer;
            let mut reply = Reply::new(message, Protocol::Resp2);
            reply.array(3 + usize::from(pattern.is_some()));
            reply.bulk(if sharded {
                b"smessage"
            } else if pattern.is_some() {
                b"pmessage"
            } else {
                b"message"
            });
            pattern.into_iter().map(|pattern| &pattern[..]).chain([channel]).for_each(|word| reply.bulk(word));
            let is_shared = payload.len() > COPIED_PAYLOAD_BYTES_MAX;
            if is_shared {
                reply.raw(format!("${}\r\n", payload.len()).as_bytes())
            } else {
                reply.bulk(payload)
            }
            for &id in subscribers {
                let connection = &mut connections[id];
                // The two protocols differ in this byte alone.
                message[0] = if connection.protocol == Protocol::Resp3 { b'>' } else { b'*' };
                connection.output.replies.append(message, ReplyKind::Push);
                if is_shared {
                    let mut rest = BufferChain::default();
                    rest.push(payload.clone());
                    connection.output.replies.append_large(rest, ReplyKind::Push);
                    connection.output.replies.append(b"\r\n", ReplyKind::Push);
                }
                connections.list(id);
            }
            message.clear();
        }
        connections.scratch = buffer;
    }

    pub fn subscribe(
        &mut self,
        connection: &mut Connection,
        core: &mut CoreState,
        kind: SubscriptionKind,
        name: &[u8],
    ) {
        let name = Bytes::copy_from_slice(name);
        if self.0.of_mut(kind).entry(name.clone()).or_default().insert(connection.id) {
            let subscribed = connection.subscriptions.get_or_insert_default();
            subscribed.bytes += subscription_bytes(core, &name);
            subscribed.names.of_mut(kind).insert(name.clone(), ());
            core.round.post_to_all(&CoreEvent::Listeners { topic: Topic::Subscription(kind, name), change: 1 });
        }
    }

    pub fn unsubscribe(
        &mut self,
        connection: &mut Connection,
        core: &mut CoreState,
        kind: SubscriptionKind,
        name: &[u8],
    ) {
        let Some(subscribed) = &mut connection.subscriptions else { return };
        let Some((name, ())) = subscribed.names.of_mut(kind).swap_remove_entry(name) else { return };
        subscribed.bytes -= subscription_bytes(core, &name);
        connection.subscriptions.take_if(|subscribed| subscribed.names.is_empty());
        let names = self.0.of_mut(kind);
        let subscribers = names.get_mut(&name).expect("the name has this subscriber");
        subscribers.swap_remove(&connection.id);
        if subscribers.is_empty() {
            names.swap_remove(&name);
        }
        core.round.post_to_all(&CoreEvent::Listeners { topic: Topic::Subscription(kind, name), change: -1 });
    }

    pub fn unsubscribe_from_all(&mut self, connection: &mut Connection, core: &mut CoreState) {
        for kind in SubscriptionKind::ALL {
            subscribed_names(connection, kind).iter().for_each(|name| self.unsubscribe(connection, core, kind, name));
        }
    }
}

pub(crate) fn subscribed_names(connection: &Connection, kind: SubscriptionKind) -> Vec<Bytes> {
    connection.subscriptions.iter().flat_map(|subscribed| subscribed.names.of(kind).keys().cloned()).collect()
}
