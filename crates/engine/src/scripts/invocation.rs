//! The arguments of EVAL and FCALL, and which keys a script gets.

use hawker_commands::{CommandError, CommandResult, Row};
use hawker_config::ScriptLocality;
use hawker_keyspace::hash_tag;
use hawker_resp::{Args, parse_integer};
use hawker_script::{Proof, Script};

use crate::command_table;
use crate::site::Site;

/// What a command's first argument is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Text,
    Sha,
    Function,
}

impl Source {
    #[inline]
    pub fn of(row: &Row) -> Source {
        match row.name.as_bytes() {
            [b'f', ..] => Source::Function,
            [_, _, _, _, b's', ..] => Source::Sha,
            _ => Source::Text,
        }
    }
}

/// The keys that one run of a script may touch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach<'a> {
    DeclaredKeys,
    /// Those with this hash tag, by the operator's word.
    Tag(&'a [u8]),
    AnyKey,
}

impl<'a> Reach<'a> {
    /// Every core gives the same answer, since the settings that it reads are fixed.
    pub fn of(site: &Site, script: &Script, keys: Args<'a>) -> Reach<'a> {
        if script.proof() != Proof::Unproven {
            return Reach::DeclaredKeys;
        }
        let is_promised = site.config.script_locality == ScriptLocality::Hashtag && site.placement.by_hashtag;
        let mut tags = keys.iter().filter(|_| is_promised).map(hash_tag);
        tags.next().filter(|&first| tags.all(|tag| tag == first)).map_or(Reach::AnyKey, Reach::Tag)
    }
}

/// The keys, and the other arguments.
#[inline]
pub(crate) fn split_arguments<'a>(row: &Row, args: Args<'a>) -> CommandResult<(Args<'a>, Args<'a>)> {
    let count = parse_integer(args.at(2)).ok_or_else(|| match Source::of(row) {
        Source::Function => CommandError::BadKeyCount,
        Source::Text | Source::Sha => CommandError::NotAnInteger,
    })?;
    let count = usize::try_from(count).map_err(|_| CommandError::NegativeKeyCount)?;
    if count > args.len() - 3 {
        return Err(CommandError::TooFewScriptKeys);
    }
    Ok((args.slice(3..3 + count), args.slice(3 + count..)))
}

/// Why a request came to its shard without a script.
pub(crate) fn refuse(args: Args) -> CommandResult {
    let row = command_table().find(args)?;
    split_arguments(row, args)?;
    Err(match Source::of(row) {
        Source::Text => Script::compile(args.at(1), command_table()).expect_err("a script that compiles is sent along"),
        Source::Sha => CommandError::NoScript,
        Source::Function => CommandError::NoSuchFunction,
    })
}
