//! The commands that a client has queued since MULTI.

use hawker_commands::{CommandId, CommandSpec, CommandTable, database};
use hawker_config::Config;
use hawker_keyspace::DbIndex;
use hawker_resp::{Args, Span};

use super::op::Request;

#[derive(Clone, Default)]
pub(crate) struct QueuedCommands {
    /// Each with the ends of its part of the next two.
    commands: Vec<(CommandId, usize, usize)>,
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// A command was refused, so EXEC will be too.
    pub has_error: bool,
    /// The database of the last SELECT among them.
    pub selected: Option<DbIndex>,
}

impl QueuedCommands {
    pub fn push(&mut self, config: &Config, row: &CommandSpec, args: Args) {
        if !row.is_data() && row.name == "select" {
            self.selected = database(args.at(1), config.databases).ok().or(self.selected);
        }
        if !self.has_error {
            self.bytes.extend_from_slice(args.bytes());
            self.spans.extend_from_slice(args.spans());
            self.commands.push((row.id, self.bytes.len(), self.spans.len()));
        }
    }

    pub fn clear(&mut self) {
        self.commands.clear();
        self.bytes.clear();
        self.spans.clear();
        (self.has_error, self.selected) = (false, None);
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    /// What counts against `client-query-buffer-limit`: the commands, and the room that EXEC needs to send them.
    #[inline]
    pub fn counted_bytes(&self) -> usize {
        let command_bytes = size_of::<(CommandId, usize, usize)>() + size_of::<Request>();
        self.bytes.len() + size_of_val(&self.spans[..]) + self.len() * command_bytes
    }

    pub fn heap_bytes(&self) -> usize {
        let command_bytes = self.commands.capacity() * size_of::<(CommandId, usize, usize)>();
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>() + command_bytes
    }

    pub fn iter<'a>(
        &'a self,
        table: &'static CommandTable,
    ) -> impl Iterator<Item = (&'static CommandSpec, Args<'a>)> + Clone + use<'a> {
        self.commands.iter().scan((0, 0), move |starts, &(command, byte_end, span_end)| {
            let (byte_start, span_start) = std::mem::replace(starts, (byte_end, span_end));
            Some((&table[command], Args::new(&self.bytes[byte_start..byte_end], &self.spans[span_start..span_end])))
        })
    }
}

/// The database that a queued command leaves selected.
pub(crate) fn database_after(config: &Config, db: DbIndex, row: &CommandSpec, args: Args) -> DbIndex {
    if row.name == "select" { database(args.at(1), config.databases).unwrap_or(db) } else { db }
}
