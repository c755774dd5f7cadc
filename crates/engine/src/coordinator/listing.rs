//! How CLIENT LIST and CLIENT KILL choose connections, and how a connection is described.

use hawker_acl::UserId;
use hawker_commands::prelude::*;
use hawker_resp::parse_integer;

use super::connection::{Connection, State};
use super::tracking::Mode;
use crate::Origin;
use crate::audience::Kind;
use crate::message::ClientId;
use crate::site::Site;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Class {
    Normal,
    Replica,
    Primary,
    Subscriber,
}

impl Class {
    fn parse(word: &[u8]) -> CommandResult<Class> {
        let classes = [
            ("normal", Class::Normal),
            ("slave", Class::Replica),
            ("replica", Class::Replica),
            ("master", Class::Primary),
            ("pubsub", Class::Subscriber),
        ];
        let class = classes.into_iter().find(|(name, _)| is(word, name));
        class.map(|(_, class)| class).ok_or_else(|| CommandError::UnknownClientType(CommandError::excerpt(word)))
    }
}

/// A client matches if it meets every condition that is given.
#[derive(Debug, Default)]
pub(crate) struct ClientFilter {
    ids: Vec<ClientId>,
    class: Option<Class>,
    address: Option<Vec<u8>>,
    local_address: Option<Vec<u8>>,
    user: Option<UserId>,
    least_age_s: Option<u64>,
    except: Option<ClientId>,
}

impl ClientFilter {
    /// From the arguments of CLIENT LIST.
    pub(super) fn of_list(args: Args) -> CommandResult<ClientFilter> {
        let mut filter = ClientFilter::default();
        if args.len() == 4 && is(args.at(2), "type") {
            filter.class = Some(Class::parse(args.at(3))?);
        } else if args.len() > 3 && is(args.at(2), "id") {
            let ids = args.iter().skip(3).map(|word| parse_integer(word).map(|id| ClientId(id as u64)));
            filter.ids = ids.collect::<Option<_>>().ok_or(CommandError::BadClientId)?;
        } else if args.len() > 2 {
            return Err(CommandError::Syntax);
        }
        Ok(filter)
    }

    /// From the arguments of CLIENT KILL.
    pub(super) fn of_kill(site: &Site, args: Args, asker: ClientId) -> CommandResult<ClientFilter> {
        if args.len() == 3 {
            return Ok(ClientFilter { address: Some(args.at(2).into()), ..ClientFilter::default() });
        }
        let (mut words, mut filter) =
            (Words::from(args, 2), ClientFilter { except: Some(asker), ..ClientFilter::default() });
        while let Some(option) = words.next() {
            let value = words.value()?;
            let positive = |error| {
                parse_integer(value)
                    .and_then(|number| u64::try_from(number).ok())
                    .filter(|&number| number > 0)
                    .ok_or(error)
            };
            match &option.to_ascii_lowercase()[..] {
                b"id" => filter.ids = vec![ClientId(positive(CommandError::ClientIdNotPositive)?)],
                b"maxage" if parse_integer(value).is_none() => return Err(CommandError::MaxAgeNotAnInteger),
                b"maxage" => filter.least_age_s = Some(positive(CommandError::BadMaxAge)?),
                b"type" => filter.class = Some(Class::parse(value)?),
                b"addr" => filter.address = Some(value.into()),
                b"laddr" => filter.local_address = Some(value.into()),
                b"user" => {
                    let user = site.access.users.find(value).map(|(id, _)| id);
                    filter.user = Some(user.ok_or_else(|| CommandError::NoSuchUser(CommandError::excerpt(value)))?);
                }
                b"skipme" if is(value, "yes") || is(value, "no") => filter.except = is(value, "yes").then_some(asker),
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(filter)
    }

    pub(super) fn matches(&self, site: &Site, connection: &Connection) -> bool {
        let peer = &connection.details.peer;
        (self.ids.is_empty() || self.ids.contains(&connection.client))
            && self.class.is_none_or(|class| class == connection.class())
            && self.address.as_ref().is_none_or(|address| address == peer.address.as_bytes())
            && self.local_address.as_ref().is_none_or(|address| address == peer.local_address.as_bytes())
            && self.least_age_s.is_none_or(|age_s| seconds_since(site, connection.details.created_ns) >= age_s)
            && self.user.is_none_or(|user| user == connection.login.user)
            && self.except != Some(connection.client)
    }
}

fn seconds_since(site: &Site, then_ns: u64) -> u64 {
    site.time.monotonic_ns.saturating_sub(then_ns) / 1_000_000_000
}

impl Connection {
    fn class(&self) -> Class {
        match self.subscriptions {
            _ if self.is_follower() => Class::Primary,
            _ if self.link().is_some() => Class::Replica,
            Some(_) => Class::Subscriber,
            None => Class::Normal,
        }
    }

    fn flag_letters(&self, site: &Site) -> String {
        let tracking = self.tracking.as_deref();
        let flags = [
            ('O', self.details.is_monitor),
            ('S', self.link().is_some()),
            ('M', self.is_follower()),
            ('P', self.subscriptions.is_some()),
            ('x', self.queue.is_some()),
            ('b', self.is_blocked() || self.is_paused(site)),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|tracking| tracking.is_redirect_broken)),
            ('B', tracking.is_some_and(|tracking| tracking.mode == Mode::Broadcast)),
            ('d', self.watching.as_ref().is_some_and(|watching| watching.watch.claim.is_taken())),
            ('c', self.state == State::Closing),
            ('U', self.details.peer.origin == Origin::UnixSocket),
            ('e', self.details.no_evict),
            ('T', self.details.no_touch),
        ];
        let letters: String = flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }

    pub(super) fn redirect_id(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.map_or(0, |(_, client)| client.0 as i64))
    }

    /// Its line in CLIENT LIST.
    pub(super) fn describe(&self, site: &Site) -> String {
        let details = &self.details;
        let [sub, psub, ssub] = Kind::ALL.map(|kind| self.subscription_count(kind));
        let (multi, multi_bytes) =
            self.queue.as_ref().map_or((-1, 0), |queue| (queue.len() as i64, queue.heap_bytes()));
        let (output_room, unsent_bytes) =
            (self.replies.out.heap_bytes() + self.spare_buffer.capacity(), self.unsent_bytes());
        let fields: [(&str, &dyn std::fmt::Display); 30] = [
            ("id", &self.client.0),
            ("addr", &details.peer.address),
            ("laddr", &details.peer.local_address),
            ("fd", &details.peer.fd),
            ("name", &details.name),
            ("age", &seconds_since(site, details.created_ns)),
            ("idle", &seconds_since(site, self.active_ns)),
            ("flags", &self.flag_letters(site)),
            ("db", &self.db.0),
            ("sub", &sub),
            ("psub", &psub),
            ("ssub", &ssub),
            ("multi", &multi),
            ("qbuf", &self.input.len()),
            ("qbuf-free", &(self.input.capacity() - self.input.len())),
            ("argv-mem", &self.in_flight_bytes),
            ("multi-mem", &multi_bytes),
            ("rbs", &output_room),
            ("rbp", &self.replies.out.len()),
            ("obl", &self.replies.out.len()),
            ("oll", &usize::from(self.writing_bytes > 0)),
            ("omem", &unsent_bytes),
            ("tot-mem", &self.heap_bytes()),
            ("events", &if self.writing_bytes > 0 { "rw" } else { "r" }),
            ("cmd", &self.last_command.map_or("NULL", |command| site.table[command].name)),
            ("user", &String::from_utf8_lossy(site.user_name(self.login.user))),
            ("redir", &self.redirect_id()),
            ("resp", &if self.protocol == Protocol::Resp3 { 3 } else { 2 }),
            ("lib-name", &details.library_name),
            ("lib-ver", &details.library_version),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ") + "\n"
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let input_bytes = self.input.capacity() + self.parser.heap_bytes() + self.in_flight_bytes;
        let output_bytes = self.replies.heap_bytes() + self.writing_bytes + self.spare_buffer.capacity();
        let queued_bytes = self.queue.as_ref().map_or(0, |queue| queue.heap_bytes());
        let blocked_bytes = self.wait.as_ref().map_or(0, |wait| wait.keys.heap_bytes());
        size_of::<Connection>() + input_bytes + output_bytes + queued_bytes + blocked_bytes + self.registered_bytes()
    }
}
