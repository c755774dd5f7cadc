//! One piece of background work on cold chunks, with the I/O that it needs.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::chunk::{Body, ColdChunk, Extent, Source};
use super::fetch::Fetch;
use super::store::ColdStore;

/// Whoever takes one does its [`Io`], and then [finishes](Job::finish) it. Jobs may finish in any order.
#[must_use]
pub struct Job(pub(super) Work);

pub(super) enum Work {
    /// For a fetch, with the chunk's place in it, or else ahead of a consumer.
    Unpack(Arc<ColdChunk>, Source, Option<(Arc<Fetch>, usize)>),
    Spill(Arc<ColdChunk>, Body, Extent),
    GiveBack(Arc<ColdStore>, Range<u64>),
    Remove(Arc<ColdStore>),
}

/// What a job needs of the spill file.
#[derive(Debug)]
pub enum Io<'a> {
    Nothing,
    Read {
        offset: u64,
        len: usize,
    },
    /// The first write creates the file.
    Write {
        offset: u64,
        bytes: &'a [u8],
    },
    /// These bytes are no longer needed.
    Discard {
        offset: u64,
        len: u64,
    },
    /// None is. No other job uses the file meanwhile.
    Remove,
}

impl Job {
    pub fn io(&self) -> Io<'_> {
        match &self.0 {
            Work::Unpack(_, Source::File(extent), _) => Io::Read { offset: extent.offset, len: extent.len as usize },
            Work::Unpack(..) => Io::Nothing,
            Work::Spill(_, body, extent) => Io::Write { offset: extent.offset, bytes: body.bytes() },
            Work::GiveBack(_, range) => Io::Discard { offset: range.start, len: range.end - range.start },
            Work::Remove(_) => Io::Remove,
        }
    }

    /// Takes the bytes that were read, or none for other I/O. Tells whether a command may now be able to go on.
    pub fn finish(self, outcome: Result<&[u8], &io::Error>) -> bool {
        match self.0 {
            Work::Unpack(chunk, source, fetch) => {
                let contents = match source {
                    Source::Unpacked(packed) => Some(packed),
                    Source::Compressed(bytes) => Some(chunk.decompress(&bytes)),
                    Source::File(extent) => chunk.decode(extent, outcome).ok(),
                };
                let Some((fetch, place)) = fetch else {
                    contents.into_iter().for_each(|contents| _ = chunk.keep(contents));
                    chunk.set_requested(false);
                    return false;
                };
                fetch.deliver(place, contents);
                fetch.is_done()
            }
            Work::Spill(chunk, body, extent) => {
                drop(body);
                chunk.store.finish_spill(&chunk, extent, outcome.is_ok());
                true
            }
            Work::GiveBack(store, range) => {
                store.finish_giving_back(Some(range));
                false
            }
            Work::Remove(store) => {
                store.finish_giving_back(None);
                false
            }
        }
    }
}
