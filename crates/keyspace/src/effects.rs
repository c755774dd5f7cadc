//! What commands did, as commands that do the same wherever and whenever they are replayed.
//!
//! A command that changes something is logged as it was sent. One whose result depends on the time or on chance, or that
//! may block, says instead what it did.

use std::ops::Range;

use hawker_resp::{Args, Protocol, Reply};

use crate::DbIndex;

/// An effect's place in the one serial order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// These two are the ticket.
    pub number: u64,
    pub place: u32,
    /// The command's place among those of its ticket.
    pub order: u32,
}

bitflags::bitflags! {
    /// Where effects go.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Destinations: u8 {
        /// The append-only file.
        const FILE = 1;
        const REPLICAS = 1 << 1;
    }
}

#[derive(Clone, Debug)]
pub struct Effect {
    pub stamp: Stamp,
    pub destinations: Destinations,
    pub db: DbIndex,
    /// One command in [`Effects::bytes`], as a client would send it.
    pub bytes: Range<usize>,
}

#[derive(Default)]
pub struct Effects {
    /// While this is empty, nothing is logged.
    pub wanted: Destinations,
    /// Where the running command's effects are not to go, such as to the log that it comes from.
    pub withheld: Destinations,
    /// The stamp that new effects get.
    pub stamp: Stamp,
    pub list: Vec<Effect>,
    pub bytes: Vec<u8>,
    pub recent: RecentWrites,
    pub(crate) command: Command,
}

/// For any key, by its hash, a number that is at least that of its last write to the append-only file.
#[derive(Default)]
pub struct RecentWrites {
    by_hash: Vec<u64>,
    to_all: u64,
}

impl RecentWrites {
    const LEN: usize = 4096;

    #[inline]
    pub fn last_write(&self, hash: u64) -> u64 {
        self.by_hash.get(hash as usize % Self::LEN).map_or(self.to_all, |&number| number.max(self.to_all))
    }

    pub fn note_write(&mut self, hash: u64, number: u64) {
        self.by_hash.resize(Self::LEN, 0);
        let last = &mut self.by_hash[hash as usize % Self::LEN];
        *last = number.max(*last);
    }

    pub fn note_write_to_all(&mut self, number: u64) {
        self.to_all = self.to_all.max(number);
    }
}

/// What is known of the running command.
#[derive(Clone, Copy, Default)]
pub(crate) struct Command {
    pub has_changed: bool,
    pub has_logged: bool,
}

/// The words of an effect.
pub struct EffectWords<'a> {
    out: Reply<'a>,
    count: usize,
}

impl EffectWords<'_> {
    pub fn word(&mut self, word: impl AsRef<[u8]>) -> &mut Self {
        self.out.bulk(word.as_ref());
        self.count += 1;
        self
    }

    pub fn words(&mut self, words: impl IntoIterator<Item: AsRef<[u8]>>) -> &mut Self {
        words.into_iter().fold(self, Self::word)
    }

    pub fn number(&mut self, number: impl TryInto<i64>) -> &mut Self {
        self.out.bulk_integer(number.try_into().unwrap_or(i64::MAX));
        self.count += 1;
        self
    }
}

impl Effects {
    #[inline]
    pub(crate) fn are_logged(&self) -> bool {
        !self.withheld.contains(self.wanted)
    }

    #[inline]
    pub(crate) fn log(&mut self, db: DbIndex, write: impl FnOnce(&mut EffectWords)) {
        if self.are_logged() {
            self.write(db, write);
        }
    }

    #[inline(never)]
    fn write(&mut self, db: DbIndex, write: impl FnOnce(&mut EffectWords)) {
        let start = self.bytes.len();
        let mut words = EffectWords { out: Reply::new(&mut self.bytes, Protocol::Resp2), count: 0 };
        let mark = words.out.mark();
        write(&mut words);
        words.out.insert_array(mark, words.count);
        self.finish(db, start);
    }

    /// Logs something that changes no data, and that a file therefore has no use for.
    #[inline]
    pub(crate) fn log_for_replicas(&mut self, db: DbIndex, write: impl FnOnce(&mut EffectWords)) {
        let withheld = self.withheld;
        self.withheld |= Destinations::FILE;
        self.log(db, write);
        self.withheld = withheld;
    }

    /// The running command has changed the key with this hash or, with none, any number of keys.
    #[inline]
    pub(crate) fn note_change(&mut self, hash: Option<u64>) {
        self.command.has_changed = true;
        if self.wanted.contains(Destinations::FILE) && !self.withheld.contains(Destinations::FILE) {
            match hash {
                Some(hash) => self.recent.note_write(hash, self.stamp.number),
                None => self.recent.note_write_to_all(self.stamp.number),
            }
        }
    }

    /// Drops all but the first so many effects.
    pub fn truncate(&mut self, count: usize) {
        self.list.truncate(count);
        self.bytes.truncate(self.list.last().map_or(0, |last| last.bytes.end));
    }

    /// Logs a command as it was sent.
    pub fn log_verbatim(&mut self, db: DbIndex, args: Args) {
        let start = self.bytes.len();
        let mut out = Reply::new(&mut self.bytes, Protocol::Resp2);
        out.array(args.len());
        args.iter().for_each(|word| out.bulk(word));
        self.finish(db, start);
    }

    fn finish(&mut self, db: DbIndex, start: usize) {
        let destinations = self.wanted - self.withheld;
        self.list.push(Effect { stamp: self.stamp, destinations, db, bytes: start..self.bytes.len() });
        self.command.has_logged = true;
    }
}
