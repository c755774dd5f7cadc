//! How CLIENT LIST and CLIENT KILL choose connections.

use std::mem::discriminant;

use hawker_acl::{UserId, Users};
use hawker_commands::keyword;
use hawker_commands::prelude::*;
use hawker_config::Config;
use hawker_keyspace::DbIndex;
use hawker_resp::parse_integer;

use crate::base::ids::ClientId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClientClass {
    Normal,
    Replica,
    Primary,
    Subscriber,
}

impl ClientClass {
    fn parse(word: &[u8]) -> CommandResult<ClientClass> {
        let classes = [
            ("normal", ClientClass::Normal),
            ("slave", ClientClass::Replica),
            ("replica", ClientClass::Replica),
            ("master", ClientClass::Primary),
            ("primary", ClientClass::Primary),
            ("pubsub", ClientClass::Subscriber),
        ];
        let class = classes.into_iter().find(|(name, _)| is(word, name));
        class.map(|(_, class)| class).ok_or_else(|| CommandError::UnknownClientType(CommandError::excerpt(word)))
    }
}

/// What the names and numbers in a filter are checked against.
type Known<'a> = (&'a Users, &'a Config);

/// The flags that a filter may name, which are Redis's and Valkey's.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";

#[derive(Debug)]
pub(crate) enum Criterion {
    Ids(Vec<ClientId>),
    Class(ClientClass),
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

impl Criterion {
    fn parse((users, config): Known, option: &[u8], value: &[u8]) -> CommandResult<Criterion> {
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
            b"type" => Criterion::Class(ClientClass::parse(value)?),
            b"user" => {
                let user = users.find(value).map(|(id, _)| id);
                Criterion::User(user.ok_or_else(|| CommandError::NoSuchUser(CommandError::excerpt(value)))?)
            }
            b"addr" => Criterion::Address(value.into()),
            b"laddr" => Criterion::LocalAddress(value.into()),
            b"ip" => Criterion::Ip(value.into()),
            b"name" => Criterion::Name(value.into()),
            b"lib-name" => Criterion::LibraryName(value.into()),
            b"lib-ver" => Criterion::LibraryVersion(value.into()),
            b"flags" => Criterion::Flags(letters("flags", FLAG_LETTERS)?),
            b"capa" => Criterion::Capabilities(letters("capa", b"r")?),
            b"db" => {
                let (number, count) =
                    (parse_integer(value).ok_or(CommandError::OptionNotAnInteger("DB"))?, config.databases);
                let too_high =
                    || CommandError::BadFilter(format!("DB number should be between 0 and {}", count - 1).into());
                Criterion::Database(DbIndex::checked(number, count).ok_or_else(too_high)?)
            }
            b"maxage" => Criterion::LeastAgeS(seconds("maxage")?),
            b"idle" => Criterion::LeastIdleS(seconds("idle")?),
            _ => return Err(CommandError::Syntax),
        })
    }
}

/// A client matches if it meets every criterion that is given.
#[derive(Debug, Default)]
pub(crate) struct ClientFilter {
    /// Each with whether it must hold, or must not.
    pub criteria: Vec<(Criterion, bool)>,
    pub except: Option<ClientId>,
}

impl ClientFilter {
    /// From the arguments of CLIENT LIST.
    pub(crate) fn of_list((users, config): Known, args: Args, asker: ClientId) -> CommandResult<ClientFilter> {
        ClientFilter::parse((users, config), args, asker, false)
    }

    /// From the arguments of CLIENT KILL.
    pub(crate) fn of_kill((users, config): Known, args: Args, asker: ClientId) -> CommandResult<ClientFilter> {
        if args.len() == 3 {
            return Ok(ClientFilter { criteria: vec![(Criterion::Address(args.at(2).into()), true)], except: None });
        }
        ClientFilter::parse((users, config), args, asker, true)
    }

    fn parse((users, config): Known, args: Args, asker: ClientId, kills: bool) -> CommandResult<ClientFilter> {
        let (mut words, mut filter) =
            (Words::from(args, 2), ClientFilter { criteria: Vec::new(), except: kills.then_some(asker) });
        while let Some(option) = words.next() {
            let (option, value) = (option.to_ascii_lowercase(), words.value()?);
            let negated = option.strip_prefix(b"not-").filter(|name| !matches!(*name, b"maxage" | b"idle" | b"skipme"));
            let criterion = match negated.unwrap_or(&option) {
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
                    Criterion::Ids(ids)
                }
                name => Criterion::parse((users, config), name, value)?,
            };
            // A later filter takes the place of an earlier one of its kind.
            let kind = (discriminant(&criterion), negated.is_none());
            filter.criteria.retain(|(earlier, must_hold)| (discriminant(earlier), *must_hold) != kind);
            filter.criteria.push((criterion, negated.is_none()));
        }
        Ok(filter)
    }
}
