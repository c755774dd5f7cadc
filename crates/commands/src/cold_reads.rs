//! Which cold chunks a command is going to read, so that they can be fetched from the spill file before it runs.
//!
//! This is only a forecast. A command that reads a chunk which was not fetched gets the same answer, and holds its shard
//! while the disk is read.

use std::collections::BTreeMap;

use hawker_collections::cold::{Held, Wanted};
use hawker_collections::stream::StreamId;
use hawker_collections::{End, Entry, Value};

use crate::families::{list, stream};
use crate::prelude::*;

/// The forecast for the commands of one step.
#[derive(Default)]
pub struct ColdReads {
    pub wanted: Wanted,
    /// How many elements the commands so far may take from the front and the back of the list at each address.
    pub(crate) popped: BTreeMap<usize, [usize; 2]>,
}

impl ColdReads {
    /// Whether a command could read the elements of a list or a stream.
    #[inline]
    pub fn concern(row: &crate::CommandSpec) -> bool {
        row.categories.intersects(flags!(Acl: LIST | STREAM | KEYSPACE)) || row.runs_script()
    }

    /// Adds what a command reads of `entry`, the key at `key_index` of its arguments.
    pub fn add(&mut self, row: &Command, args: Args, key_index: usize, entry: &Entry, now_ms: u64) {
        let reads_all = matches!(row.name, "dump" | "migrate");
        // Arguments that make no sense are refused before anything is read.
        match entry.as_object() {
            Some(Value::List(list)) if reads_all => list.want_range(0..list.len(), &mut self.wanted),
            Some(Value::List(list)) if row.runs_script() => {
                [End::Front, End::Back].into_iter().for_each(|end| list.want_end(end, 1, &mut self.wanted));
            }
            Some(Value::List(list)) => _ = list::forecast(row.name, args, key_index, list, self),
            Some(Value::Stream(stream)) if reads_all => {
                stream.log.want_range(StreamId::ALL, usize::MAX, false, &mut self.wanted);
            }
            Some(Value::Stream(stream)) => {
                _ = stream::forecast(row.name, args, key_index, stream, now_ms, &mut self.wanted)
            }
            _ => {}
        }
    }
}

/// Reads the chunks that a command is about to need, so that it cannot fail after it has changed something.
#[inline]
pub(crate) fn hold(has_cold_chunks: bool, want: impl FnOnce(&mut Wanted)) -> CommandResult<Option<Held>> {
    if !has_cold_chunks {
        return Ok(None);
    }
    let mut wanted = Wanted::default();
    want(&mut wanted);
    Ok(Some(wanted.hold()?))
}
