//! What SCAN, HSCAN, SSCAN and ZSCAN share: the cursor, the options, the size of a page and its reply.

use hawker_collections::CURSOR_BITS;
use hawker_resp::{Args, Reply};

use crate::{CommandError, CommandResult, Words, glob, is};

/// Turns a position in hash space into the cursor that clients see, and back. A table of few buckets uses only the top
/// bits of a position, so with the bits reversed its cursors are small numbers. Some clients keep them in 32 bits.
pub(crate) fn reverse(cursor: u64) -> u64 {
    cursor.reverse_bits() >> (64 - CURSOR_BITS)
}

/// Reads a cursor as C's `strtoul` does, for which a sign or no digits at all are fine.
pub fn cursor(argument: &[u8]) -> CommandResult<u64> {
    let parse = |digits| str::from_utf8(digits).ok()?.parse::<u64>().ok();
    let cursor = match argument {
        [] => Some(0),
        [b'-', b'0'..=b'9', ..] => parse(&argument[1..]).map(u64::wrapping_neg),
        _ => parse(argument),
    };
    cursor.map(reverse).ok_or(CommandError::InvalidCursor)
}

/// What a scan runs over, which decides its options.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Keys,
    Fields,
    Members,
    ScoredMembers,
}

pub struct Options<'a> {
    pattern: Option<&'a [u8]>,
    pub count: usize,
    /// SCAN's TYPE.
    pub type_name: Option<&'a [u8]>,
    /// False with HSCAN's NOVALUES or ZSCAN's NOSCORES.
    pub with_values: bool,
}

impl<'a> Options<'a> {
    /// Reads the options of a whole request. Redis does so only once it has found the key.
    pub fn parse(args: Args<'a>, subject: Subject) -> CommandResult<Options<'a>> {
        let mut options = Options { pattern: None, count: 10, type_name: None, with_values: true };
        let mut words = Words::from(args, if subject == Subject::Keys { 2 } else { 3 });
        while let Some(word) = words.next() {
            if is(word, "count") {
                let count = usize::try_from(words.integer()?).ok();
                options.count = count.filter(|&count| count > 0).ok_or(CommandError::Syntax)?;
            } else if is(word, "match") {
                options.pattern = Some(words.value()?).filter(|&pattern| pattern != b"*");
            } else if is(word, "type") && subject == Subject::Keys {
                options.type_name = Some(words.value()?);
            } else if (is(word, "novalues") && subject == Subject::Fields)
                || (is(word, "noscores") && subject == Subject::ScoredMembers)
            {
                options.with_values = false;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }

    /// Takes steps from `cursor` until the page is full, and gives the cursor for the next page.
    ///
    /// A step adds the number of items that it saw, matching or not, to its second argument, and gives the next cursor.
    pub fn fill_page(&self, mut cursor: u64, mut step: impl FnMut(u64, &mut usize) -> u64) -> u64 {
        let mut seen = 0;
        for _ in 0..self.count.saturating_mul(10) {
            cursor = step(cursor, &mut seen);
            if cursor == 0 || seen >= self.count {
                break;
            }
        }
        cursor
    }
}

/// Begins a page's reply. Its `len` elements must follow.
pub fn begin_page(reply: &mut Reply, cursor: u64, len: usize) {
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(reverse(cursor)).as_bytes());
    reply.array(len);
}
