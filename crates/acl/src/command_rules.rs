//! Which commands a selector allows.

use hawker_commands::{Acl, CommandId, CommandSpec, CommandTable, absent_feature, is, is_absent_category};
use hawker_resp::Args;

use crate::rule::{BadRule, is_one_word};

/// Commands of which existing rules may name any subcommand, though Hawker has only some.
const ABSENT: &[&str] = &["cluster", "debug", "module"];

#[derive(Clone, Debug)]
pub(crate) struct CommandRules {
    /// Whether the rules start from `+@all`, or from `-@all`.
    starts_with_all: bool,
    /// The rules since, in lower case, to be shown. A later rule replaces those that it makes pointless.
    rules: Vec<Vec<u8>>,
    /// By command id.
    allowed: Vec<bool>,
    /// Commands that are allowed with this first argument alone, as in `+select|0`.
    first_arguments: Vec<(CommandId, Vec<u8>)>,
}

/// The category with this name, in any letter case.
pub fn category(name: &[u8]) -> Option<Acl> {
    Acl::all().iter_names().find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|(_, acl)| acl)
}

/// Whether a rule about this name is only to be remembered, since there is nothing to allow or forbid.
fn is_absent(table: &CommandTable, name: &[u8]) -> bool {
    let parent = name.split(|&byte| byte == b'|').next().unwrap_or_default();
    // A command without subcommands would still run with that first argument.
    let would_run = table.by_name(parent).is_some_and(|row| row.subcommands.is_empty());
    (ABSENT.iter().any(|absent| is(parent, absent)) || absent_feature(name).is_some())
        && !would_run
        && is_one_word(name)
}

impl CommandRules {
    pub fn new(table: &CommandTable, starts_with_all: bool) -> CommandRules {
        let allowed = vec![starts_with_all; table.rows().len()];
        CommandRules { starts_with_all, rules: Vec::new(), allowed, first_arguments: Vec::new() }
    }

    /// Applies `+name` or `-name`, where the name is a command, `command|subcommand` or `@category`.
    pub fn apply(&mut self, table: &CommandTable, is_allowed: bool, name: &[u8]) -> Result<(), BadRule> {
        if let Some(name) = name.strip_prefix(b"@") {
            if is(name, "all") {
                *self = CommandRules::new(table, is_allowed);
                return Ok(());
            }
            let category = category(name).or(is_absent_category(name).then(Acl::empty)).ok_or(BadRule::UnknownName)?;
            let members = table.rows().iter().filter(|row| row.categories.intersects(category));
            members.for_each(|row| self.set(row, is_allowed));
        } else if let Some(row) = table.by_full_name(name) {
            self.set(row, is_allowed);
        } else {
            match if is_allowed { self.allow_first_argument(table, name) } else { Err(BadRule::UnknownName) } {
                Err(BadRule::UnknownName) if is_absent(table, name) => {}
                result => result?,
            }
        }
        let name = name.to_ascii_lowercase();
        self.rules.retain(|rule| !matches!(rule[1..].strip_prefix(&name[..]), Some([] | [b'|', ..])));
        self.rules.push([if is_allowed { b"+" } else { b"-" }, &name[..]].concat());
        Ok(())
    }

    fn allow_first_argument(&mut self, table: &CommandTable, name: &[u8]) -> Result<(), BadRule> {
        let bar = name.iter().rposition(|&byte| byte == b'|').ok_or(BadRule::UnknownName)?;
        let (row, argument) = (table.by_full_name(&name[..bar]).ok_or(BadRule::UnknownName)?, &name[bar + 1..]);
        if row.name.contains('|') {
            return Err(BadRule::FirstArgumentOfSubcommand);
        }
        if argument.is_empty() || !is_one_word(argument) {
            return Err(BadRule::Syntax);
        }
        if !row.subcommands.is_empty() {
            return Err(BadRule::UnknownName);
        }
        let entry = (row.id, argument.to_ascii_lowercase());
        if !self.first_arguments.contains(&entry) {
            self.first_arguments.push(entry);
        }
        Ok(())
    }

    fn set(&mut self, row: &CommandSpec, is_allowed: bool) {
        row.subcommands.iter().chain([&row.id]).for_each(|id| self.allowed[id.index()] = is_allowed);
        self.first_arguments.retain(|&(id, _)| id != row.id);
    }

    pub fn allows(&self, row: &CommandSpec, args: Args) -> bool {
        let is_first = |argument: &[u8]| args.get(1).is_some_and(|first| first.eq_ignore_ascii_case(argument));
        self.allowed[row.id.index()] || self.first_arguments.iter().any(|(id, first)| *id == row.id && is_first(first))
    }

    pub fn allows_all(&self) -> bool {
        !self.allowed.contains(&false)
    }

    pub fn describe(&self) -> Vec<u8> {
        let start = if self.starts_with_all { b"+@all" } else { b"-@all" };
        [&[start.to_vec()], &self.rules[..]].concat().join(&b' ')
    }
}
