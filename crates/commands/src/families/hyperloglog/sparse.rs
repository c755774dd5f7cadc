//! The sparse form of the registers: runs of equal values.
//!
//! ```text
//! 00nnnnnn            n + 1 zeros
//! 01nnnnnn nnnnnnnn   n + 1 zeros
//! 1vvvvvnn            n + 1 registers of value v + 1
//! ```

use smallvec::SmallVec;

/// How many registers the runs cover together.
pub const REGISTERS: usize = 1 << 14;
const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;
/// After a change, Redis looks this many runs ahead for neighbours to join. Doing the same gives the same bytes.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// Where its bytes are.
    offset: usize,
    pub size: usize,
}

#[inline(always)]
fn run_at(bytes: &[u8], offset: usize) -> Option<Run> {
    let (value, len, size) = match *bytes.get(offset..)? {
        [byte @ 0x80..=0xff, ..] => ((byte >> 2 & 0x1f) + 1, usize::from(byte & 3), 1),
        [byte @ 0..0x40, ..] => (0, usize::from(byte), 1),
        [high, low, ..] => (0, usize::from(high & 0x3f) << 8 | usize::from(low), 2),
        // A run that is cut short makes the total wrong, which is how damage is found.
        [_] => (0, REGISTERS, 1),
        [] => return None,
    };
    Some(Run { value, len: len + 1, offset, size })
}

pub fn runs(bytes: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::successors(run_at(bytes, 0), |run| run_at(bytes, run.offset + run.size))
}

/// Raises each of `registers` to the runs'. Gives nothing if they are damaged.
pub fn merge_into(bytes: &[u8], registers: &mut [u8; REGISTERS]) -> Option<()> {
    let (mut offset, mut index) = (0, 0);
    while let Some(run) = run_at(bytes, offset) {
        if run.value > 0 {
            registers
                .get_mut(index..index + run.len)?
                .iter_mut()
                .take(MAX_VALUE_RUN)
                .for_each(|it| *it = run.value.max(*it));
        }
        (offset, index) = (offset + run.size, index + run.len);
    }
    (index == REGISTERS).then_some(())
}

pub fn encode(value: u8, len: usize) -> SmallVec<[u8; 8]> {
    match (value, len.wrapping_sub(1)) {
        _ if len == 0 => SmallVec::new(),
        (0, n @ ..MAX_SHORT_ZERO_RUN) => SmallVec::from_slice(&[n as u8]),
        (0, n) => SmallVec::from_slice(&[0x40 | (n >> 8) as u8, n as u8]),
        (_, n) => SmallVec::from_slice(&[0x80 | (value - 1) << 2 | n as u8]),
    }
}

pub enum Raise {
    Raised,
    Unchanged,
    /// The value or the length would be more than this form may hold.
    NeedsDense,
    Damaged,
}

/// Raises a register to `value`. The runs begin at `start`, and `bytes` may grow to `max_bytes`.
pub fn raise(bytes: &mut Vec<u8>, start: usize, index: usize, value: u8, max_bytes: usize) -> Raise {
    if value > MAX_VALUE {
        return Raise::NeedsDense;
    }
    let (mut before, mut previous, mut offset) = (index, start, start);
    let run = loop {
        match run_at(bytes, offset) {
            Some(run) if run.len <= before => {
                (before, previous, offset) = (before - run.len, offset, offset + run.size)
            }
            Some(run) if run.len <= REGISTERS => break run,
            _ => return Raise::Damaged,
        }
    };
    if run.value >= value {
        return Raise::Unchanged;
    }
    let mut pieces = encode(run.value, before);
    pieces.extend(encode(value, 1).into_iter().chain(encode(run.value, run.len - before - 1)));
    if pieces.len() > run.size && bytes.len() + pieces.len() - run.size > max_bytes {
        return Raise::NeedsDense;
    }
    bytes.splice(offset..offset + run.size, pieces);
    join_neighbours(bytes, previous);
    Raise::Raised
}

fn join_neighbours(bytes: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = run_at(bytes, offset) else { return };
        match run_at(bytes, offset + run.size) {
            Some(next) if run.value > 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN => {
                bytes.splice(offset..offset + 2, encode(run.value, run.len + next.len));
            }
            _ => offset += run.size,
        }
    }
}
