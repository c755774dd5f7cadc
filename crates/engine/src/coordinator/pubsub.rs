//! This core's subscribers, and the commands that subscribe and unsubscribe.

use bytes::Bytes;
use hawker_commands::{CommandError, CommandResult};
use hawker_resp::{Args, BufferChain, Protocol, Reply};

use super::call::Call;
use super::connection::Connection;
use super::replies::Sort;
use super::{ConnectionId, Coordinator};
use crate::audience::{Kind, Topic};
use crate::key::registration_bytes;
use crate::message::Letter;
use crate::site::Site;

/// A larger payload is shared by its subscribers, and not copied for each.
const COPIED_PAYLOAD_BYTES_MAX: usize = 8 << 10;

/// The name is kept once. The connection, its core and every core's index have an entry for it.
fn subscription_bytes(site: &Site, name: &[u8]) -> usize {
    registration_bytes(name) + (site.placement.shard_count + 1) * registration_bytes(b"")
}

impl Coordinator {
    /// Queues a message for this core's subscribers. One that does not read is cut off at its output limit.
    pub(super) fn deliver(&mut self, channel: &[u8], payload: &Bytes, sharded: bool) {
        for (pattern, subscribers) in self.subscribers.reached(channel, sharded) {
            let message = &mut self.scratch;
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
                let connection = &mut self.connections[id.0 as usize];
                // The two protocols differ in this byte alone.
                message[0] = if connection.protocol == Protocol::Resp3 { b'>' } else { b'*' };
                connection.replies.append(message, Sort::Push);
                if is_shared {
                    let mut rest = BufferChain::default();
                    rest.push(payload.clone());
                    connection.replies.append_large(rest, Sort::Push);
                    connection.replies.append(b"\r\n", Sort::Push);
                }
                if !std::mem::replace(&mut connection.is_listed, true) {
                    self.listed.push(id);
                }
            }
            message.clear();
        }
    }

    pub(super) fn unsubscribe_from_all(&mut self, site: &mut Site, id: ConnectionId) {
        for kind in Kind::ALL {
            self.connection(id).names(kind).iter().for_each(|name| self.remove_subscription(site, id, kind, name));
        }
    }

    fn add_subscription(&mut self, site: &mut Site, id: ConnectionId, kind: Kind, name: &[u8]) {
        let name = Bytes::copy_from_slice(name);
        if self.subscribers.of_mut(kind).entry(name.clone()).or_default().insert(id) {
            self.connection(id).subscription_bytes += subscription_bytes(site, &name);
            self.connection(id).subscriptions.get_or_insert_default().of_mut(kind).insert(name.clone(), ());
            site.round.post_to_all(&Letter::Listeners { topic: Topic::Subscription(kind, name), change: 1 });
        }
    }

    fn remove_subscription(&mut self, site: &mut Site, id: ConnectionId, kind: Kind, name: &[u8]) {
        let subscriptions = &mut self.connection(id).subscriptions;
        let Some((name, ())) = subscriptions.as_mut().and_then(|all| all.of_mut(kind).swap_remove_entry(name)) else {
            return;
        };
        subscriptions.take_if(|all| all.is_empty());
        self.connection(id).subscription_bytes -= subscription_bytes(site, &name);
        let names = self.subscribers.of_mut(kind);
        let subscribers = names.get_mut(&name).expect("the name has this subscriber");
        subscribers.swap_remove(&id);
        if subscribers.is_empty() {
            names.swap_remove(&name);
        }
        site.round.post_to_all(&Letter::Listeners { topic: Topic::Subscription(kind, name), change: -1 });
    }
}

impl Connection {
    fn names(&self, kind: Kind) -> Vec<Bytes> {
        self.subscriptions.iter().flat_map(|all| all.of(kind).keys().cloned()).collect()
    }

    fn acknowledge(&self, command: &[u8], kind: Kind, name: Option<&[u8]>, reply: &mut Reply) {
        reply.push(3);
        reply.bulk(&command.to_ascii_lowercase());
        reply.optional_bulk(name);
        reply.integer(match kind {
            Kind::ShardChannel => self.subscription_count(kind),
            Kind::Channel | Kind::Pattern => {
                self.subscription_count(Kind::Channel) + self.subscription_count(Kind::Pattern)
            }
        });
    }
}

/// The confirmation waits until every core knows of the subscription, so the subscriber misses nothing after it.
pub(super) fn subscribe(kind: Kind, call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if kind == Kind::ShardChannel && call.is_in_transaction() {
        return Err(CommandError::ShardSubscribeInMulti);
    }
    for name in args.iter().skip(1) {
        call.coordinator.add_subscription(call.site, call.id, kind, name);
        call.connection().acknowledge(args.at(0), kind, Some(name), reply);
    }
    call.sort = Sort::Push;
    call.confirm();
    Ok(())
}

pub(super) fn unsubscribe(kind: Kind, call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    let names = if args.len() > 1 {
        args.iter().skip(1).map(Bytes::copy_from_slice).collect()
    } else {
        call.connection().names(kind)
    };
    if names.is_empty() {
        call.connection().acknowledge(args.at(0), kind, None, reply);
    }
    for name in names {
        call.coordinator.remove_subscription(call.site, call.id, kind, &name);
        call.connection().acknowledge(args.at(0), kind, Some(&name), reply);
    }
    call.sort = Sort::Push;
    call.confirm();
    Ok(())
}
