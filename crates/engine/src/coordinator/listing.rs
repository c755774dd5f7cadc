//! How CLIENT LIST and CLIENT KILL choose connections, and how a connection is described.

use std::mem::discriminant;

use hawker_acl::UserId;
use hawker_commands::keyword;
use hawker_commands::prelude::*;
use hawker_keyspace::DbIndex;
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
            ("primary", Class::Primary),
            ("pubsub", Class::Subscriber),
        ];
        let class = classes.into_iter().find(|(name, _)| is(word, name));
        class.map(|(_, class)| class).ok_or_else(|| CommandError::UnknownClientType(CommandError::excerpt(word)))
    }
}

/// The flags that a filter may name, which are Redis's and Valkey's.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";

#[derive(Debug)]
enum Condition {
    Ids(Vec<ClientId>),
    Class(Class),
    User(UserId),
    Address(Vec<u8>),
    LocalAddress(Vec<u8>),
    Ip(Vec<u8>),
    Name(Vec<u8>),
    LibraryName(Vec<u8>),
    LibraryVersion(Vec<u8>),
    Flags(Vec<u8>),
    Capabilities(Vec<u8>),
    Database(DbIndex),
    LeastAgeS(u64),
    LeastIdleS(u64),
}

impl Condition {
    fn parse(site: &Site, option: &[u8], value: &[u8]) -> CommandResult<Condition> {
        let seconds = |name| match parse_integer(value).ok_or(CommandError::OptionNotAnInteger(name))? {
            seconds @ 1.. => Ok(seconds as u64),
            _ => Err(CommandError::OptionNotPositive(name)),
        };
        let letters = |name, known: &[u8]| match value.iter().all(|letter| known.contains(letter)) {
            true => Ok(value.into()),
            false => Err(CommandError::BadFilter(
                format!("Unknown {name} found in the provided filter: {}", CommandError::excerpt(value)).into(),
            )),
        };
        Ok(match option {
            b"type" => Condition::Class(Class::parse(value)?),
            b"user" => {
                let user = site.access.users.find(value).map(|(id, _)| id);
                Condition::User(user.ok_or_else(|| CommandError::NoSuchUser(CommandError::excerpt(value)))?)
            }
            b"addr" => Condition::Address(value.into()),
            b"laddr" => Condition::LocalAddress(value.into()),
            b"ip" => Condition::Ip(value.into()),
            b"name" => Condition::Name(value.into()),
            b"lib-name" => Condition::LibraryName(value.into()),
            b"lib-ver" => Condition::LibraryVersion(value.into()),
            b"flags" => Condition::Flags(letters("flags", FLAG_LETTERS)?),
            b"capa" => Condition::Capabilities(letters("capa", b"r")?),
            b"db" => {
                let (number, count) =
                    (parse_integer(value).ok_or(CommandError::OptionNotAnInteger("DB"))?, site.config.databases);
                let too_high =
                    || CommandError::BadFilter(format!("DB number should be between 0 and {}", count - 1).into());
                Condition::Database(DbIndex::checked(number, count).ok_or_else(too_high)?)
            }
            b"maxage" => Condition::LeastAgeS(seconds("maxage")?),
            b"idle" => Condition::LeastIdleS(seconds("idle")?),
            _ => return Err(CommandError::Syntax),
        })
    }

    fn holds_for(&self, site: &Site, connection: &Connection) -> bool {
        let details = &connection.details;
        match self {
            Condition::Ids(ids) => ids.binary_search_by_key(&connection.client.0, |id| id.0).is_ok(),
            Condition::Class(class) => *class == connection.class(),
            Condition::User(user) => *user == connection.login.user,
            Condition::Address(address) => address == details.peer.address.as_bytes(),
            Condition::LocalAddress(address) => address == details.peer.local_address.as_bytes(),
            Condition::Ip(ip) => details
                .peer
                .address
                .rsplit_once(':')
                .is_some_and(|(own, _)| ip == own.trim_matches(['[', ']']).as_bytes()),
            Condition::Name(name) => name == details.name.as_bytes(),
            Condition::LibraryName(name) => name == details.library_name.as_bytes(),
            Condition::LibraryVersion(version) => version == details.library_version.as_bytes(),
            Condition::Flags(letters) => {
                let own = connection.flag_letters(site);
                letters.iter().all(|letter| own.as_bytes().contains(letter))
            }
            Condition::Capabilities(letters) => letters.is_empty() || details.takes_redirects,
            Condition::Database(db) => *db == connection.db,
            Condition::LeastAgeS(age_s) => seconds_since(site, details.created_ns) >= *age_s,
            Condition::LeastIdleS(idle_s) => seconds_since(site, connection.active_ns) >= *idle_s,
        }
    }
}

/// A client matches if it meets every condition that is given.
#[derive(Debug, Default)]
pub(crate) struct ClientFilter {
    /// Each with whether it must hold, or must not.
    conditions: Vec<(Condition, bool)>,
    except: Option<ClientId>,
}

impl ClientFilter {
    /// From the arguments of CLIENT LIST.
    pub(super) fn of_list(site: &Site, args: Args, asker: ClientId) -> CommandResult<ClientFilter> {
        ClientFilter::parse(site, args, asker, false)
    }

    /// From the arguments of CLIENT KILL.
    pub(super) fn of_kill(site: &Site, args: Args, asker: ClientId) -> CommandResult<ClientFilter> {
        if args.len() == 3 {
            return Ok(ClientFilter { conditions: vec![(Condition::Address(args.at(2).into()), true)], except: None });
        }
        ClientFilter::parse(site, args, asker, true)
    }

    fn parse(site: &Site, args: Args, asker: ClientId, kills: bool) -> CommandResult<ClientFilter> {
        let (mut words, mut filter) =
            (Words::from(args, 2), ClientFilter { conditions: Vec::new(), except: kills.then_some(asker) });
        while let Some(option) = words.next() {
            let (option, value) = (option.to_ascii_lowercase(), words.value()?);
            let negated = option.strip_prefix(b"not-").filter(|name| !matches!(*name, b"maxage" | b"idle" | b"skipme"));
            let condition = match negated.unwrap_or(&option) {
                b"skipme" => {
                    filter.except = keyword(value, &[("yes", Some(asker)), ("no", None)])?;
                    continue;
                }
                b"id" => {
                    let bad_id = if kills { CommandError::ClientIdNotPositive } else { CommandError::BadClientId };
                    let more = words.take_words(words.take_while(|word| parse_integer(word).is_some()).count());
                    let parse_id =
                        |word| parse_integer(word).filter(|&id| id > 0 || !kills).map(|id| ClientId(id as u64));
                    let ids = [value].into_iter().chain(more.into_iter().flatten()).map(parse_id);
                    let mut ids = ids.collect::<Option<Vec<_>>>().ok_or(bad_id)?;
                    ids.sort_unstable_by_key(|id| id.0);
                    Condition::Ids(ids)
                }
                name => Condition::parse(site, name, value)?,
            };
            // A later filter takes the place of an earlier one of its kind.
            let kind = (discriminant(&condition), negated.is_none());
            filter.conditions.retain(|(earlier, must_hold)| (discriminant(earlier), *must_hold) != kind);
            filter.conditions.push((condition, negated.is_none()));
        }
        Ok(filter)
    }

    pub(super) fn matches(&self, site: &Site, connection: &Connection) -> bool {
        self.except != Some(connection.client)
            && self.conditions.iter().all(|(condition, must_hold)| condition.holds_for(site, connection) == *must_hold)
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
            ('r', self.details.reads_from_replica),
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
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
            + if details.takes_redirects { " capa=r\n" } else { "\n" }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let input_bytes = self.input.capacity() + self.parser.heap_bytes() + self.in_flight_bytes;
        let output_bytes = self.replies.heap_bytes() + self.writing_bytes + self.spare_buffer.capacity();
        let queued_bytes = self.queue.as_ref().map_or(0, |queue| queue.heap_bytes());
        let blocked_bytes = self.wait.as_ref().map_or(0, |wait| wait.keys.heap_bytes());
        size_of::<Connection>() + input_bytes + output_bytes + queued_bytes + blocked_bytes + self.registered_bytes()
    }
}
