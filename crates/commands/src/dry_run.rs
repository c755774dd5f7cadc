//! Finding out whether Hawker knows all of a command's options, without running it on the data.
//!
//! The only exact judge of a command's arguments is its handler, so that runs on an empty keyspace. This is needed once
//! for each *shape* of a command: which of its words are its keywords, which are numbers, and which are neither.

use std::collections::BTreeSet;

use hawker_config::Config;
use hawker_keyspace::{DbIndex, Expiry, Journal, Keyspace, View};
use hawker_resp::{Args, OwnedArgs, Protocol, Reply, parse_integer};

use crate::{
    ArrayError, CommandError, CommandResult, CommandSpec, CommandTable, Context, Environment, Handler, NoServer, is,
};

const SHAPES_MAX: usize = 4096;

/// What a row's syntax says about the need for a dry run.
struct Grammar {
    keywords: Vec<&'static str>,
    /// One of its numbers says how many words follow.
    has_count: bool,
    /// It has no keyword, number, stream id or JSON value, so only the number of its words can be wrong.
    takes_any_words: bool,
    /// The length of its shortest call, if that holds only such words, as SET's does.
    plain_len: Option<usize>,
    need: Need,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    /// Its arity says all.
    Never,
    OnceForEachShape,
    /// It has a payload, or the number of a database.
    Always,
}

impl Grammar {
    fn of(row: &CommandSpec) -> Grammar {
        let words = row.syntax.split(['[', ']', '<', '>', '|', ' ']).filter(|word| !word.is_empty() && *word != "...");
        let keywords: Vec<_> =
            words.filter(|word| !word.contains(|letter: char| letter.is_ascii_lowercase())).collect();
        let need = if row.runs_script() || !row.is_data() {
            Need::Never
        } else if ["restore", "restore-asking", "bf.loadchunk", "move", "copy", "swapdb"].contains(&row.name) {
            Need::Always
        } else if keywords.is_empty() && row.arity > 0 {
            Need::Never
        } else {
            Need::OnceForEachShape
        };
        let is_plain = |syntax: &str| {
            !(syntax.contains(|letter: char| letter == ':' || letter.is_ascii_uppercase())
                || matches!(row.group, "stream" | "json"))
        };
        let takes_any_words = keywords.is_empty() && is_plain(row.syntax);
        let required = row.syntax.split('[').next().unwrap_or_default();
        let required_len = 1 + required.split_whitespace().count();
        let plain_len =
            (is_plain(required) && required_len == row.arity.unsigned_abs() as usize).then_some(required_len);
        Grammar { keywords, takes_any_words, plain_len, has_count: row.syntax.contains("num"), need }
    }

    #[inline]
    fn shape(&self, row: &CommandSpec, args: Args) -> u64 {
        let mix = |sum: u64, value: usize| (sum.rotate_left(23) ^ value as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let start = mix(mix(1, row.id.index()), args.len());
        if self.takes_any_words {
            return start;
        }
        args.slice(1..).iter().fold(start, |sum, word| {
            let class = if word.first().is_some_and(|first| first.is_ascii_digit() || *first == b'-') {
                let count = parse_integer(word).filter(|&count| self.has_count && (count as usize) < args.len());
                count.map_or(1, |count| 2 + self.keywords.len() + count as usize)
            } else {
                let is_word = |keyword: &&str| word.eq_ignore_ascii_case(keyword.as_bytes());
                self.keywords.iter().position(is_word).map_or(0, |index| 2 + index)
            };
            mix(sum, class)
        })
    }
}

/// Checks the commands of one log or one primary.
pub struct DryRun {
    table: &'static CommandTable,
    config: Config,
    /// By row.
    grammars: Vec<Grammar>,
    known_shapes: BTreeSet<u64>,
}

impl DryRun {
    pub fn new(table: &'static CommandTable, databases: usize) -> DryRun {
        let (config, grammars) = (Config { databases, ..Config::default() }, table.rows().iter().map(Grammar::of));
        DryRun { table, config, grammars: grammars.collect(), known_shapes: BTreeSet::new() }
    }

    /// Gives the error of a command of the right arity that would fail whatever the data is.
    #[inline]
    pub fn check(&mut self, row: &CommandSpec, args: Args) -> CommandResult {
        let grammar = &self.grammars[row.id.index()];
        let shape = match grammar.need {
            Need::Never => return Ok(()),
            Need::OnceForEachShape if grammar.plain_len == Some(args.len()) => return Ok(()),
            Need::OnceForEachShape => Some(grammar.shape(row, args)),
            Need::Always => None,
        };
        if shape.is_some_and(|shape| self.known_shapes.contains(&shape)) {
            return Ok(());
        }
        match self.run(row, args) {
            // With no data, these two can only be about the arguments.
            Err(error @ (CommandError::NotAnInteger | CommandError::NotAFloat)) => return Err(error),
            Err(error) if error.is_about_syntax() => return Err(error),
            _ => {}
        }
        if self.known_shapes.len() == SHAPES_MAX {
            self.known_shapes.clear();
        }
        self.known_shapes.extend(shape);
        Ok(())
    }

    #[cold]
    fn run(&self, row: &CommandSpec, args: Args) -> CommandResult {
        let (mut keyspaces, mut journal) = ([Keyspace::new(self.config.databases)], Journal::default());
        journal.expiry = Expiry::Ignore;
        let environment = Environment {
            client: 0,
            rng: &mut fastrand::Rng::with_seed(0),
            subscriptions: &NoServer,
            network: &NoServer,
            memory: &NoServer,
            config: &self.config,
            now_us: 0,
            can_block: false,
            tracks_reads: false,
            logs: false,
        };
        let mut context = Context::new(View::new(&mut keyspaces, &mut journal, DbIndex(0), 0), environment);
        let mut call = |row: &CommandSpec, args: Args| {
            let Handler::Data(handler) = row.handler else { unreachable!("only data commands are tried") };
            handler(&mut context, args, &mut Reply::new(&mut Vec::new(), Protocol::Resp2))
        };
        // These look for their stream or group before they read their options.
        let key_index = if is(args.at(0), "xgroup") { 2 } else { 1 };
        if matches!(row.name, "xclaim" | "xautoclaim" | "xack" | "xdel" | "xnack" | "xcfgset" | "xgroup|setid") {
            let words = [
                b"XGROUP",
                b"CREATE",
                args.at(key_index),
                args.get(key_index + 1).unwrap_or_default(),
                b"0",
                b"MKSTREAM",
            ];
            let create = self.table.by_full_name(b"xgroup|create").expect("it is in the table");
            call(create, words.into_iter().collect::<OwnedArgs>().args())?;
        }
        call(row, args)
    }
}

impl CommandError {
    /// Whether it says that Hawker cannot take the command's words, whatever the data is.
    pub fn is_about_syntax(&self) -> bool {
        use CommandError::*;
        match self {
            Json(error) => return error.is_about_syntax(),
            Bloom(error) => return error.is_about_syntax(),
            _ => {}
        }
        matches!(
            self,
            Syntax
                | Arity(_)
                | SubcommandSyntax(_)
                | UnsupportedOption(_)
                | UnknownClaimOption(_)
                | UnknownReleaseOption(_)
                | InvalidReleaseMode
                | UnknownLoadOption(_)
                | UnknownPfdebugSubcommand(_)
                | UnknownUnit
                | InvalidStreamId
                | InvalidBitfieldType
                | InvalidOverflow
                | FieldsMissing
                | NumfieldsMismatch
                | UnknownArgument(_)
                | FieldsRepeated
                | Missing(_)
                | WrongNumberOf(_)
                | OptionNotAnInteger(_)
                | OptionNotAFloat(_)
                | UnknownCondition
                | WeightNotAFloat
                | NotPositive
                | NotNumeric(_)
                | FieldCountNotPositive
                | NumfieldsNotPositive
                | InvalidNumberOf(_)
                | InvalidIdCount
                | InvalidReleaseCount
                | InvalidMinIdleTime(_)
                | BadPayload
                | BadPayloadFooter
                | BadLibraryPayload
                | RestorePolicy
                | NoSuchDatabase
                | InvalidDatabase(_)
                | Array(ArrayError::InvalidIndex | ArrayError::InvalidSize)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Argument, ArgumentKind, FAMILIES, Flags};

    fn add_required(argument: &Argument, words: &mut Vec<&'static str>) {
        words.extend(argument.token.filter(|_| !argument.optional));
        match &argument.kind {
            _ if argument.optional => {}
            ArgumentKind::PureToken => {}
            ArgumentKind::OneOf(members) => add_required(&members[0], words),
            ArgumentKind::Block(members) => members.iter().for_each(|member| add_required(member, words)),
            _ => words.push("1"),
        }
    }

    /// A new error for an unknown option must be one that [`CommandError::is_about_syntax`] knows.
    #[test]
    fn every_write_is_refused_wherever_an_unknown_option_makes_it_fail() {
        let rows = FAMILIES.iter().flat_map(|it| it.commands.iter().map(|command| (it.name, it.acl, *command)));
        let table: &CommandTable = Box::leak(Box::new(CommandTable::new(rows)));
        let (mut dry_run, mut refused, mut missed) = (DryRun::new(table, 16), 0, Vec::new());
        // What may block is logged as a command that does not.
        let is_logged =
            |row: &&CommandSpec| row.is_data() && row.flags & (Flags::WRITE | Flags::BLOCKING) == Flags::WRITE;
        for row in table.rows().iter().filter(is_logged) {
            let mut words: Vec<_> = row.name.split('|').collect();
            let name_len = words.len();
            Argument::parse_all(row.syntax).iter().for_each(|argument| add_required(argument, &mut words));
            let usual = dry_run.run(row, words.iter().collect::<OwnedArgs>().args());
            for (place, option) in (name_len + 1..=words.len()).flat_map(|place| [(place, 1), (place, 2)]) {
                let words = [&words[..place], &["SOON", "1"][..option], &words[place..]].concat();
                let args: OwnedArgs = words.iter().collect();
                if row.check_arity(args.args()).is_err() || dry_run.check(row, args.args()).is_err() {
                    refused += 1;
                } else if let Err(error) = dry_run.run(row, args.args())
                    && usual.as_ref().err() != Some(&error)
                {
                    missed.push(format!("{}: {error:?}", words.join(" ")));
                }
            }
        }
        assert!(refused > 200 && missed.is_empty(), "{refused} are refused, but not {missed:#?}");
    }
}
