//! The command table, which drives routing, ACL and COMMAND alike.

mod command;
mod flags;
mod keys;
mod reports;
mod short_names;
mod syntax;

use std::ops::{Deref, Index};

pub use command::{Command, Family, Handler, Reach, Route, ScriptSource};
pub use flags::{Acl, Flags, KeyFlags};
use hawker_resp::Args;
pub use keys::{Begin, Find, KeyPosition, KeyPositions, KeySpec};
pub use reports::ReportParts;
pub use syntax::{Argument, ArgumentKind};

use self::short_names::ShortNames;
use crate::{CommandError, absent_feature, is};

const NAME_SLOTS: usize = 2048;

/// A row's place in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommandId(u16);

impl CommandId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A [`Command`] in its table.
#[derive(Clone)]
pub struct CommandSpec {
    command: Command,
    /// What requests call it: its name, unless `rename-command` has changed that, or left it empty.
    pub called: &'static str,
    pub id: CommandId,
    /// The family's name.
    pub group: &'static str,
    /// The command's own categories, its family's, and those that its flags imply.
    pub categories: Acl,
    pub subcommands: Vec<CommandId>,
    /// The first argument is the only key, whatever the others are.
    pub has_one_key: bool,
    /// A data command that no setting guards, as one does DEBUG's, and that waits for no other server.
    pub is_plain: bool,
    /// It can take far more memory than its request does, as SETBIT, COPY and scripts can.
    pub amplifies: bool,
}

impl Deref for CommandSpec {
    type Target = Command;

    #[inline]
    fn deref(&self) -> &Command {
        &self.command
    }
}

pub struct CommandTable {
    rows: Vec<CommandSpec>,
    /// Open addressing over the names of the commands that are not subcommands.
    by_name: Box<[Option<CommandId>; NAME_SLOTS]>,
    short_names: ShortNames<CommandId>,
}

#[inline]
fn name_slot(name: &[u8]) -> usize {
    let folded = name.iter().take(24).fold(0u32, |sum, &byte| sum.rotate_left(5) ^ u32::from(byte | 0x20));
    (folded.wrapping_mul(0x9e37_79b1) >> 16) as usize % NAME_SLOTS
}

impl CommandTable {
    /// A subcommand, named `parent|name`, must come after its parent.
    pub fn new(commands: impl IntoIterator<Item = (&'static str, Acl, Command)>) -> CommandTable {
        let mut table =
            CommandTable { rows: Vec::new(), by_name: Box::new([None; NAME_SLOTS]), short_names: ShortNames::new() };
        for (group, acl, command) in commands {
            assert!(table.by_full_name(command.name.as_bytes()).is_none(), "{} has two rows", command.name);
            let id = CommandId(table.rows.len() as u16);
            if let Some((parent, _)) = command.name.split_once('|') {
                let parent = table.by_name(parent.as_bytes()).expect("a subcommand follows its parent").id;
                table.rows[parent.index()].subcommands.push(id);
            } else {
                table.index_name(command.name, id);
            }
            let family_acl = if matches!(command.handler, Handler::Container) { Acl::empty() } else { acl };
            let categories = command.acl.unwrap_or(family_acl) | command.flags.implied_categories();
            let has_one_key = command.has_one_key();
            let is_plain = command.is_data() && !command.flags.contains(Flags::ADMIN) && !command.migrates;
            let called = command.name;
            table.rows.push(CommandSpec {
                command,
                called,
                id,
                group,
                categories,
                subcommands: Vec::new(),
                has_one_key,
                is_plain,
                amplifies: command.amplifies(),
            });
        }
        table
    }

    fn index_name(&mut self, name: &str, id: CommandId) {
        self.short_names.add(name.as_bytes(), id);
        let mut slots = (name_slot(name.as_bytes())..).map(|slot| slot % NAME_SLOTS);
        self.by_name[slots.find(|&slot| self.by_name[slot].is_none()).expect("slots outnumber rows")] = Some(id);
    }

    /// A copy in which commands answer to other names, or to none. The rows keep their ids, and the names are leaked.
    pub fn with_renames(&self, renames: &[(String, String)]) -> Result<CommandTable, String> {
        let mut table = CommandTable {
            rows: self.rows.clone(),
            by_name: self.by_name.clone(),
            short_names: self.short_names.clone(),
        };
        for (old, new) in renames {
            let refusal = |reason| format!("rename-command {old:?}: {reason}");
            if table.by_name(old.as_bytes()).is_none() && absent_feature(old.as_bytes()).is_some() {
                continue;
            }
            let id = table.by_name(old.as_bytes()).ok_or_else(|| refusal("no such command"))?.id;
            if table.by_name(new.as_bytes()).is_some_and(|row| row.id != id) {
                return Err(refusal("the new name is taken"));
            }
            table.rows[id.index()].called = new.to_ascii_lowercase().leak();
            let named = table.rows.iter().filter(|row| !row.name.contains('|') && !row.called.is_empty());
            let names: Vec<_> = named.map(|row| (row.called, row.id)).collect();
            table.by_name.fill(None);
            table.short_names = ShortNames::new();
            names.into_iter().for_each(|(name, id)| table.index_name(name, id));
        }
        Ok(table)
    }

    /// Every command and subcommand.
    pub fn rows(&self) -> &[CommandSpec] {
        &self.rows
    }

    #[inline]
    pub fn by_name(&self, name: &[u8]) -> Option<&CommandSpec> {
        let mut slot = name_slot(name);
        loop {
            let row = &self[self.by_name[slot]?];
            if is(name, row.called) {
                return Some(row);
            }
            slot = (slot + 1) % NAME_SLOTS;
        }
    }

    /// Finds `get` or `config|get`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&CommandSpec> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.subcommand(self.by_name(&name[..bar])?, &name[bar + 1..]),
            None => self.by_name(name),
        }
    }

    fn subcommand(&self, parent: &CommandSpec, name: &[u8]) -> Option<&CommandSpec> {
        parent.subcommands.iter().map(|&id| &self[id]).find(|row| is(name, &row.name[parent.name.len() + 1..]))
    }

    /// The row of a request that is not empty. Its arity is still to be checked.
    #[inline(always)]
    pub fn find(&self, args: Args) -> Result<&CommandSpec, CommandError> {
        match self.short_names.get(args.at(0)).map(|id| &self[id]) {
            Some(row) if row.subcommands.is_empty() => Ok(row),
            _ => self.find_any(args),
        }
    }

    fn find_any(&self, args: Args) -> Result<&CommandSpec, CommandError> {
        let row = self.by_name(args.at(0)).ok_or_else(|| unknown_command(args))?;
        match args.get(1) {
            Some(name) if !row.subcommands.is_empty() => {
                self.subcommand(row, name).ok_or_else(|| unknown_subcommand(row, args))
            }
            _ => Ok(row),
        }
    }
}

impl Index<CommandId> for CommandTable {
    type Output = CommandSpec;

    #[inline]
    fn index(&self, id: CommandId) -> &CommandSpec {
        &self.rows[id.index()]
    }
}

/// Client libraries look for the usual first words, so the reason follows them.
fn refusal_by_name(full_name: &[u8], word: &[u8]) -> Option<Box<str>> {
    absent_feature(full_name)
        .map(|feature| format!("'{}': Hawker does not have {feature}", CommandError::excerpt(word)).into())
}

#[cold]
fn unknown_subcommand(parent: &CommandSpec, args: Args) -> CommandError {
    let full_name = [parent.name.as_bytes(), b"|", CommandError::excerpt(args.at(1)).as_bytes()].concat();
    CommandError::UnknownSubcommand(
        refusal_by_name(&full_name, args.at(1)).unwrap_or_else(|| CommandError::try_help(args)),
    )
}

#[cold]
fn unknown_command(args: Args) -> CommandError {
    if let Some(refusal) = refusal_by_name(args.at(0), args.at(0)) {
        return CommandError::UnknownCommand(refusal);
    }
    let mut beginning = String::new();
    for word in args.slice(1..).iter() {
        let Some(room @ 1..) = 128usize.checked_sub(beginning.len()) else { break };
        beginning += &format!("'{}' ", CommandError::excerpt(&word[..word.len().min(room)]));
    }
    let name = CommandError::excerpt(args.at(0));
    CommandError::UnknownCommand(format!("'{name}', with args beginning with: {beginning}").into())
}
