//! Where a command's keys stand among its arguments, in the terms of Redis's key specifications.

use hawker_resp::{Args, parse_integer};
use smallvec::SmallVec;

use crate::{KeyFlags, flags, is};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyPosition {
    pub index: usize,
    pub flags: KeyFlags,
}

pub type KeyPositions = SmallVec<[KeyPosition; 8]>;

/// Where the search for keys begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Begin {
    Index(usize),
    /// After the first such keyword at or after `from`.
    Keyword {
        keyword: &'static str,
        from: usize,
    },
    /// Only the command's `key_finder` can tell.
    Unknown,
}

/// Which arguments are keys, counted from the beginning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Find {
    /// Up to `last`, which counts from the end if negative. A `limit` of 2 takes the first half of the rest.
    Range { last: isize, step: usize, limit: usize },
    /// A count, and then that many groups of `step` words, each led by a key.
    Counted { step: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySpec {
    pub begin: Begin,
    pub find: Find,
    pub flags: KeyFlags,
}

/// The usual cases, in which the first argument is the only key.
impl KeySpec {
    pub const INSPECT: &[KeySpec] = &[KeySpec::at(1, flags!(KeyFlags: RO))];
    pub const READ: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];
    pub const INSERT: &[KeySpec] = &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))];
    pub const UPDATE: &[KeySpec] = &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))];
    pub const READ_UPDATE: &[KeySpec] = &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))];
    pub const DELETE: &[KeySpec] = &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))];
    pub const TAKE: &[KeySpec] = &[KeySpec::at(1, KeyFlags::TAKES)];
    pub const VARIABLE: &[KeySpec] = &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE | VARIABLE_FLAGS))];
}

impl KeySpec {
    /// One key.
    pub const fn at(index: usize, flags: KeyFlags) -> KeySpec {
        KeySpec::range(index, 0, 1, flags)
    }

    /// Keys from `index` to `last`: -1 is the last argument, and a positive number counts from `index`.
    pub const fn range(index: usize, last: isize, step: usize, flags: KeyFlags) -> KeySpec {
        KeySpec { begin: Begin::Index(index), find: Find::Range { last, step, limit: 0 }, flags }
    }

    /// A count at `index`, and then that many keys.
    pub const fn counted(index: usize, flags: KeyFlags) -> KeySpec {
        KeySpec { begin: Begin::Index(index), find: Find::Counted { step: 1 }, flags }
    }

    /// Adds this specification's keys. Gives `None` if the arguments do not fit it.
    pub(crate) fn find_keys(&self, args: Args, positions: &mut KeyPositions) -> Option<()> {
        let begin = match self.begin {
            Begin::Index(index) => index,
            Begin::Keyword { keyword, from } => match (from..args.len() - 1).find(|&i| is(args.at(i), keyword)) {
                Some(index) => index + 1,
                None => return Some(()),
            },
            Begin::Unknown => return Some(()),
        };
        let (first, end, step) = match self.find {
            Find::Range { last, step, .. } if last >= 0 => (begin, begin + last.unsigned_abs() + 1, step),
            Find::Range { last, step, limit } => {
                let len = args.len().checked_sub(begin)? / limit.max(1);
                (begin, (begin + len + 1).checked_add_signed(last)?, step)
            }
            Find::Counted { step } => {
                let count = usize::try_from(parse_integer(args.get(begin)?)?).ok()?;
                (begin + 1, (begin + 1).checked_add(count.checked_mul(step)?)?, step)
            }
        };
        (end <= args.len()).then(|| {
            (first..end).step_by(step).for_each(|index| positions.push(KeyPosition { index, flags: self.flags }));
        })
    }
}
