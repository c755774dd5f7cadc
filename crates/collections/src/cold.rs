//! The cold middle of long lists and streams: chunks that are compressed, and that may be spilled to a file.
//!
//! A cold chunk never changes its contents, only where they are. Values and their copies share it by reference, so it
//! can be read, spilled and freed from any thread. Nothing here does I/O: the owner of the [`SpillFile`] asks the
//! [`ColdStore`] for [`Job`]s.

mod chunk;
mod fetch;
mod filter;
mod job;
mod space;
mod store;

use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, io};

pub(crate) use chunk::ColdChunk;
pub use fetch::{Fetch, Held, Wanted};
pub use job::{Io, Job};
pub use space::BLOCK_BYTES;
pub use store::{ColdFigures, ColdStore, SpillFile};

use crate::stream::Stream;
use crate::{Entry, List, Value};

/// Which chunks of a list or stream are made cold.
#[derive(Clone)]
pub struct Cooling {
    pub store: Arc<ColdStore>,
    /// So many chunks at each end stay plain.
    pub depth: usize,
    /// Neighbouring chunks are joined into a cold one of at least this size.
    pub run_bytes: usize,
    pub compresses: bool,
    /// Data that does not shrink is made cold too, so that it can be spilled.
    pub spills: bool,
}

impl Cooling {
    /// With chunks of 8 KB, a queue of up to 2 MB stays plain.
    pub const DEPTH: usize = 128;
    pub const RUN_BYTES: usize = 64 << 10;
    /// A command that changes more cold chunks than this lets them leave memory as it goes.
    pub const EDITS_AT_ONCE: usize = 16;
    /// No chunk is joined beyond this.
    const RUN_BYTES_MAX: usize = 4 * Self::RUN_BYTES;

    /// The chunks of a huge value are larger, so that its index stays small.
    pub(crate) fn run_bytes_among(&self, cold_chunks: usize) -> usize {
        self.run_bytes * (1 + cold_chunks / 2048).min(Self::RUN_BYTES_MAX / Self::RUN_BYTES)
    }
}

/// What a value has learnt from data that did not shrink.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backoff {
    /// So many runs are not tried, and twice as many after the next failure.
    skips_left: u8,
    skips: u8,
    /// Some runs were left plain.
    pub has_left_runs: bool,
}

impl Backoff {
    const SKIPS_MAX: u8 = 16;

    fn should_try(&mut self) -> bool {
        let should = self.skips_left == 0;
        self.skips_left = self.skips_left.saturating_sub(1);
        should
    }

    fn note(&mut self, has_shrunk: bool) {
        self.skips = if has_shrunk { 0 } else { (2 * self.skips).clamp(1, Self::SKIPS_MAX) };
        self.skips_left = self.skips;
    }
}

/// A spilled chunk could not be read. It stays where it is, and a later read may succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreadable {
    /// How many elements or entries it holds.
    count: u32,
    cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    Checksum,
    Os(i32),
    Other(io::ErrorKind),
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a chunk of {} elements cannot be read from the spill file: ", self.count)?;
        match self.cause {
            Cause::Checksum => f.write_str("its checksum is wrong"),
            Cause::Os(code) => io::Error::from_raw_os_error(code).fmt(f),
            Cause::Other(kind) => kind.fmt(f),
        }
    }
}

impl std::error::Error for Unreadable {}

/// How much of a list or stream is cold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ColdSize {
    pub memory_bytes: usize,
    pub disk_bytes: usize,
}

impl ColdSize {
    pub(crate) fn of<'a>(chunks: impl Iterator<Item = &'a Arc<ColdChunk>>) -> ColdSize {
        chunks.map(|chunk| chunk.size()).fold(ColdSize::default(), |sum, size| ColdSize {
            memory_bytes: sum.memory_bytes + size.memory_bytes,
            disk_bytes: sum.disk_bytes + size.disk_bytes,
        })
    }
}

impl Entry {
    /// Whether it is a list or a stream that could have a middle.
    pub fn is_long_queue(&self) -> bool {
        match self.as_object() {
            Some(Value::List(list)) => list.is_long(),
            Some(Value::Stream(stream)) => stream.log.is_long(),
            _ => false,
        }
    }

    /// Whether it is such a queue, and has grown enough since it was last asked for [`Entry::cool`] to have work.
    #[inline]
    pub fn take_growth(&mut self) -> bool {
        match self.object_mut::<List>() {
            Some(list) => list.take_growth(),
            None => self.object_mut::<Stream>().is_some_and(|stream| stream.log.take_growth()),
        }
    }

    /// Makes about `budget` bytes cold, which changes nothing that a command can see. Tells whether that was all.
    pub fn cool(&mut self, cooling: &Cooling, budget: &mut usize) -> bool {
        match self.object_mut::<List>() {
            Some(list) => list.cool(cooling, budget),
            None => self.object_mut::<Stream>().is_none_or(|stream| stream.log.cool(cooling, budget)),
        }
    }

    #[inline]
    pub fn has_cold_chunks(&self) -> bool {
        match self.as_object() {
            Some(Value::List(list)) => list.has_cold_chunks(),
            Some(Value::Stream(stream)) => stream.log.has_cold_chunks(),
            _ => false,
        }
    }

    /// [`Entry::heap_bytes`] leaves this out, since the [`ColdStore`] counts it. It takes a step for each chunk.
    pub fn cold_size(&self) -> ColdSize {
        match self.as_object() {
            Some(Value::List(list)) => ColdSize::of(list.cold_chunks()),
            Some(Value::Stream(stream)) => ColdSize::of(stream.log.cold_chunks()),
            _ => ColdSize::default(),
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic stops the process")
}

#[cfg(test)]
pub(crate) mod tests;
