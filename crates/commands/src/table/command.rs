//! A command's row, as its family writes it.

use hawker_resp::{Args, Reply};

use crate::{Acl, CommandError, CommandResult, Context, Flags, KeyPositions, KeySpec, Merge};

/// The commands of one documentation group.
pub struct Family {
    pub name: &'static str,
    /// The ACL category of each command that does not name its own.
    pub acl: Acl,
    pub commands: &'static [Command],
}

#[derive(Clone, Copy)]
pub enum Handler {
    Data(fn(&mut Context, Args, &mut Reply) -> CommandResult),
    /// Only its subcommands run.
    Container,
    /// Lists its parent's subcommands from their rows.
    Help,
    /// A command about a connection or the server, which the engine runs.
    Server,
}

/// How a data command is spread over shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// It runs once, with all its keys at hand. With no keys it runs anywhere.
    Together,
    /// Its arguments are independent groups of `step` words, each led by a key. Every shard runs the command on
    /// its own groups.
    Split { step: usize, merge: Merge },
    /// It runs once on every shard.
    EveryShard(Merge),
}

/// What a command may touch besides its keys in the selected database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Keys,
    /// The same keys in the database with this number, which need not exist.
    AlsoDatabase(i64),
    /// Keys whose names it works out as it runs.
    AnyKey,
}

/// What the first argument of EVAL, FCALL or one of their kin is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptSource {
    Text,
    Sha,
    Function,
}

#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case. A subcommand is `parent|name`.
    pub name: &'static str,
    /// The number of words with the name, or minus the least number.
    pub arity: i32,
    pub handler: Handler,
    pub flags: Flags,
    pub(crate) acl: Option<Acl>,
    pub key_specs: &'static [KeySpec],
    pub(crate) key_finder: Option<fn(Args, &mut KeyPositions)>,
    pub route: Route,
    pub(crate) reach: Option<fn(Args) -> Reach>,
    pub(crate) expands: bool,
    /// It takes something out of its first key, and puts that into its second.
    pub is_move: bool,
    pub script_source: Option<ScriptSource>,
    /// It is MIGRATE. Outside a transaction the engine runs its parts, so that no shard waits for the other server.
    pub migrates: bool,
    /// The Redis version that brought it.
    pub since: &'static str,
    /// The arguments, as in `key [NX|XX] [EX seconds:int|KEEPTTL] score:double member [score:double member ...]`.
    ///
    /// Upper-case words are keywords. A lower-case word is a key if it is `key` or ends in `:key`, a number if it ends
    /// in `:int` or `:double`, and otherwise a string (`:pattern` and `:time` say what kind). `[ ]` is optional,
    /// `< >` groups, `|` separates choices, and `x [x ...]` repeats.
    pub syntax: &'static str,
    pub summary: &'static str,
}

impl Command {
    pub const fn new(
        name: &'static str,
        arity: i32,
        flags: Flags,
        handler: fn(&mut Context, Args, &mut Reply) -> CommandResult,
    ) -> Command {
        Command::with_handler(name, arity, flags, Handler::Data(handler))
    }

    /// The parent of some subcommands.
    pub const fn container(name: &'static str) -> Command {
        Command::with_handler(name, -2, Flags::empty(), Handler::Container)
    }

    /// The subcommand `parent|help`.
    pub const fn help(name: &'static str) -> Command {
        Command::with_handler(name, 2, Flags::LOADING.union(Flags::STALE), Handler::Help).docs(
            "5.0.0",
            "",
            "Lists the subcommands.",
        )
    }

    pub const fn with_handler(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> Command {
        Command {
            name,
            arity,
            handler,
            flags,
            acl: None,
            key_specs: &[],
            key_finder: None,
            route: Route::Together,
            reach: None,
            expands: false,
            is_move: false,
            script_source: None,
            migrates: false,
            since: "",
            syntax: "",
            summary: "",
        }
    }

    /// Names the ACL categories, in place of the family's. Those that the flags imply are added.
    pub const fn acl(mut self, acl: Acl) -> Command {
        self.acl = Some(acl);
        self
    }

    pub const fn keys(mut self, key_specs: &'static [KeySpec]) -> Command {
        self.key_specs = key_specs;
        self
    }

    /// Finds the keys or their flags where the specifications could be wrong. It must agree exactly with the
    /// handler's own parsing, for any arguments of the right arity.
    pub(crate) const fn key_finder(mut self, finder: fn(Args, &mut KeyPositions)) -> Command {
        self.key_finder = Some(finder);
        self
    }

    pub const fn route(mut self, route: Route) -> Command {
        self.route = route;
        self
    }

    pub const fn reach(mut self, reach: fn(Args) -> Reach) -> Command {
        self.reach = Some(reach);
        self
    }

    /// Says that a short request can make a large value, by an offset or by unpacking.
    pub const fn expands(mut self) -> Command {
        self.expands = true;
        self
    }

    pub const fn moves(mut self) -> Command {
        self.is_move = true;
        self
    }

    pub const fn script(mut self, source: ScriptSource) -> Command {
        self.script_source = Some(source);
        self
    }

    pub(crate) const fn migrates(mut self) -> Command {
        self.migrates = true;
        self
    }

    pub const fn docs(mut self, since: &'static str, syntax: &'static str, summary: &'static str) -> Command {
        (self.since, self.syntax, self.summary) = (since, syntax, summary);
        self
    }

    #[inline]
    pub fn check_arity(&self, args: Args) -> CommandResult {
        let least = self.arity.unsigned_abs() as usize;
        let fits = if self.arity < 0 { args.len() >= least } else { args.len() == least };
        if fits { Ok(()) } else { Err(CommandError::Arity(self.name)) }
    }

    pub(crate) fn has_one_key(&self) -> bool {
        // A finder beside a single specification of this shape only refines the key's flags.
        matches!(self.key_specs, [spec] if *spec == KeySpec::at(1, spec.flags))
            && self.reach.is_none()
            && self.route == Route::Together
    }

    pub(crate) fn amplifies(&self) -> bool {
        let copies_keys = self.flags.contains(Flags::DENYOOM) && self.key_specs.len() > 1 && !self.is_move;
        self.expands || copies_keys || self.runs_script()
    }

    /// Whether the key specifications alone tell every key that it touches.
    pub fn touches_only_specified_keys(&self) -> bool {
        self.has_one_key()
            || (self.key_finder.is_none() && self.reach.is_none() && !matches!(self.route, Route::EveryShard(_)))
    }

    /// Whether it is EVAL, FCALL or one of their kin.
    #[inline]
    pub fn runs_script(&self) -> bool {
        self.script_source.is_some()
    }

    /// The keys of a request of the right arity. There are none if the arguments make no sense.
    pub fn key_positions(&self, args: Args) -> KeyPositions {
        let mut positions = KeyPositions::new();
        if let Some(finder) = self.key_finder {
            finder(args, &mut positions);
        } else if self.key_specs.iter().any(|spec| spec.find_keys(args, &mut positions).is_none()) {
            positions.clear();
        }
        positions
    }

    /// Whether it runs on a shard.
    #[inline]
    pub fn is_data(&self) -> bool {
        matches!(self.handler, Handler::Data(_))
    }

    /// Its name or, for a subcommand, its parent's.
    pub fn top_name(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(parent, _)| parent)
    }

    /// How a proxy should spread the command over servers, in the terms of COMMAND INFO.
    pub fn tips(&self) -> &'static [&'static str] {
        match self.route {
            Route::Together => &[],
            Route::Split { merge: Merge::Same, .. } => &["request_policy:multi_shard", "response_policy:all_succeeded"],
            Route::Split { merge: Merge::Sum, .. } => &["request_policy:multi_shard", "response_policy:agg_sum"],
            Route::Split { .. } => &["request_policy:multi_shard"],
            Route::EveryShard(Merge::Same) => &["request_policy:all_shards", "response_policy:all_succeeded"],
            Route::EveryShard(Merge::Sum) => &["request_policy:all_shards", "response_policy:agg_sum"],
            Route::EveryShard(Merge::ScanPage) => &["nondeterministic_output", "request_policy:special"],
            Route::EveryShard(Merge::AnyOne) => &["request_policy:all_shards", "nondeterministic_output"],
            Route::EveryShard(_) => &["request_policy:all_shards", "nondeterministic_output_order"],
        }
    }

    /// The name and the arguments, as a manual writes them.
    pub fn usage(&self) -> String {
        let kinds = [":key", ":int", ":double", ":pattern", ":time"];
        let syntax = kinds.iter().fold(self.syntax.to_owned(), |syntax, kind| syntax.replace(kind, ""));
        // As in Redis's HELP, a group is in parentheses, and what the user fills in is in angle brackets.
        const MARKS: [char; 6] = ['[', ']', '(', ')', '|', ' '];
        let bracket = |piece: &str| match piece.split_at(piece.trim_end_matches(MARKS).len()) {
            (word, mark) if word.contains(|letter: char| letter.is_ascii_lowercase()) => format!("<{word}>{mark}"),
            _ => piece.into(),
        };
        let syntax: String = syntax.replace('<', "(").replace('>', ")").split_inclusive(MARKS).map(bracket).collect();
        format!("{} {syntax}", self.name.replace('|', " ").to_uppercase())
    }

    pub fn reach_of(&self, args: Args) -> Reach {
        self.reach.map_or(Reach::Keys, |reach| reach(args))
    }
}
