//! The arguments of EVAL and FCALL, and which keys a script gets.

use hawker_commands::{CommandError, CommandResult, CommandSpec, ScriptSource};
use hawker_config::{Config, ScriptLocality};
use hawker_keyspace::hash_tag;
use hawker_resp::{Args, parse_integer};
use hawker_script::{Proof, Script};

/// The keys that one run of a script may touch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ScriptReach<'a> {
    DeclaredKeys,
    /// Those with this hash tag, by the operator's word.
    Tag(&'a [u8]),
    AnyKey,
}

impl<'a> ScriptReach<'a> {
    /// Every core gives the same answer, since the settings that it reads are fixed.
    pub fn of(config: &Config, script: &Script, keys: Args<'a>) -> ScriptReach<'a> {
        if script.proof() != Proof::Unproven {
            return ScriptReach::DeclaredKeys;
        }
        let is_promised = config.script_locality == ScriptLocality::Hashtag && config.shard_by_hashtag;
        let mut tags = keys.iter().filter(|_| is_promised).map(hash_tag);
        tags.next().filter(|&first| tags.all(|tag| tag == first)).map_or(ScriptReach::AnyKey, ScriptReach::Tag)
    }
}

/// The keys, and the other arguments.
#[inline]
pub(crate) fn split_arguments<'a>(row: &CommandSpec, args: Args<'a>) -> CommandResult<(Args<'a>, Args<'a>)> {
    split_arguments_of(row.script_source.expect("it runs a script"), args)
}

#[inline]
pub(crate) fn split_arguments_of<'a>(source: ScriptSource, args: Args<'a>) -> CommandResult<(Args<'a>, Args<'a>)> {
    let count = parse_integer(args.at(2)).ok_or(match source {
        ScriptSource::Function => CommandError::BadKeyCount,
        ScriptSource::Text | ScriptSource::Sha => CommandError::NotAnInteger,
    })?;
    let count = usize::try_from(count).map_err(|_| CommandError::NegativeKeyCount)?;
    if count > args.len() - 3 {
        return Err(CommandError::TooFewScriptKeys);
    }
    Ok((args.slice(3..3 + count), args.slice(3 + count..)))
}
