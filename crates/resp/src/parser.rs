//! The incremental request parser.

use crate::{Args, OwnedArgs, Span, parse_integer, split_words};

/// The longest inline command, and the longest line that declares a length.
const LINE_BYTES_MAX: usize = 64 * 1024;
const UNAUTHENTICATED_ARGUMENTS_MAX: i64 = 10;
const UNAUTHENTICATED_BULK_BYTES_MAX: u64 = 16 * 1024;
/// A connection gives back the room for more arguments than this.
const SPANS_KEPT: usize = 1024;
/// The numbers of [`short_number_line`] are below this.
const SHORT_NUMBER_END: u64 = 10_000;

/// What a request may declare.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The longest argument.
    pub bulk_bytes: u64,
    /// The client has yet to give a password, and is held to small requests.
    pub unauthenticated: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self { bulk_bytes: 512 * 1024 * 1024, unauthenticated: false }
    }
}

/// Input that is not a request. The connection cannot go on after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: too big inline request")]
    InlineTooBig,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: too big mbulk count string")]
    CountLineTooBig,
    #[error("Protocol error: invalid multibulk length")]
    InvalidCount,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("Protocol error: too big bulk count string")]
    LengthLineTooBig,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("Protocol error: invalid bulk length")]
    InvalidLength,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedLength,
}

/// Reads one connection's requests, remembering how far it got in an unfinished one.
#[derive(Debug, Default)]
pub struct Parser {
    spans: Vec<Span>,
    /// The unquoted words of the last inline command.
    inline: Option<Box<OwnedArgs>>,
    /// Where the next length line starts; 0 until the argument count is read.
    position: u32,
    /// Arguments whose length line is still to come.
    remaining: u32,
    /// Bytes of the current line that are known not to end it.
    searched: u32,
}

impl Parser {
    pub fn heap_bytes(&self) -> usize {
        self.spans.capacity() * size_of::<Span>() + self.inline.as_ref().map_or(0, |words| words.heap_bytes())
    }

    /// How long the unfinished request is known to be, which may be more than has come.
    #[inline]
    pub fn known_len(&self) -> usize {
        self.position as usize
    }

    /// If one argument is most of the unfinished request, whether others follow it.
    pub fn awaits_main_argument(&self) -> Option<bool> {
        let last = self.spans.last().filter(|_| self.position > 0)?;
        (last.len >= self.position / 2).then_some(self.remaining > 0)
    }

    /// Reads the request at the start of `input`, and returns its arguments and its length in bytes.
    ///
    /// After `None`, call again with the same bytes and more. An empty request has no arguments.
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: &Limits,
    ) -> Result<Option<(Args<'a>, usize)>, ProtocolError> {
        match input.first() {
            Some(b'*') => {
                let len = match self.parse_common(input, limits) {
                    None => self.parse_array(input, limits)?,
                    whole => whole,
                };
                Ok(len.map(|len| (Args::new(&input[..len], &self.spans), len)))
            }
            Some(_) => self.parse_inline(input),
            None => Ok(None),
        }
    }

    /// A short cut for a whole request of a few short words, which leaves all else to [`Parser::parse_array`].
    #[inline(always)]
    fn parse_common(&mut self, input: &[u8], limits: &Limits) -> Option<usize> {
        if self.position | self.searched != 0 || limits.unauthenticated || limits.bulk_bytes < SHORT_NUMBER_END {
            return None;
        }
        let (count, mut position) = short_number_line(input)?;
        if count != self.spans.len() {
            if count > SPANS_KEPT || self.spans.capacity() > SPANS_KEPT {
                return None;
            }
            self.spans.resize(count, Span::default());
        }
        for span in &mut self.spans {
            let line @ [b'$', ..] = input.get(position..)? else { return None };
            let (len, line_len) = short_number_line(line)?;
            *span = Span { start: (position + line_len) as u32, len: len as u32 };
            position += line_len + len + 2;
        }
        (position <= input.len()).then_some(position)
    }

    #[inline(never)]
    fn parse_array(&mut self, input: &[u8], limits: &Limits) -> Result<Option<usize>, ProtocolError> {
        let mut position = self.position as usize;
        let mut remaining = self.remaining;
        if position == 0 {
            let Some((count, len)) = self.number_line(input, ProtocolError::CountLineTooBig)? else { return Ok(None) };
            let count = count.filter(|&count| count <= i32::MAX.into()).ok_or(ProtocolError::InvalidCount)?;
            if limits.unauthenticated && count > UNAUTHENTICATED_ARGUMENTS_MAX {
                return Err(ProtocolError::UnauthenticatedCount);
            }
            if self.spans.capacity() > SPANS_KEPT {
                self.spans = Vec::new();
            }
            self.spans.clear();
            (position, remaining) = (len, count.max(0) as u32);
        }

        // An argument's span is noted as soon as its length is known, so `position` may lie past the input.
        while remaining > 0 && position < input.len() {
            let line = &input[position..];
            let Some((length, len)) = self.number_line(line, ProtocolError::LengthLineTooBig)? else { break };
            if line[0] != b'$' {
                return Err(ProtocolError::ExpectedBulk(line[0]));
            }
            let start = position + len;
            let length = length
                .and_then(|length| u64::try_from(length).ok())
                .filter(|&length| length <= limits.bulk_bytes && start as u64 + length + 2 <= u32::MAX.into())
                .ok_or(ProtocolError::InvalidLength)?;
            if limits.unauthenticated && length > UNAUTHENTICATED_BULK_BYTES_MAX {
                return Err(ProtocolError::UnauthenticatedLength);
            }
            self.spans.push(Span { start: start as u32, len: length as u32 });
            // Like Redis, skip the two bytes after an argument without looking at them.
            position = start + length as usize + 2;
            remaining -= 1;
        }

        let complete = remaining == 0 && position <= input.len();
        self.position = if complete { 0 } else { position as u32 };
        self.remaining = remaining;
        Ok(complete.then_some(position))
    }

    /// Reads a line such as `$12\r\n`: its number, if it is one, and the line's length.
    #[inline(always)]
    fn number_line(
        &mut self,
        line: &[u8],
        too_big: ProtocolError,
    ) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
        let found = match short_number_line(line) {
            Some((number, len)) => (Some(number as i64), len),
            None => match self.find_line_end(line, b'\r', too_big)? {
                Some(end) if end + 2 <= line.len() => (line.get(1..end).and_then(parse_integer), end + 2),
                _ => return Ok(None),
            },
        };
        self.searched = 0;
        Ok(Some(found))
    }

    fn find_line_end(&mut self, line: &[u8], end: u8, too_big: ProtocolError) -> Result<Option<usize>, ProtocolError> {
        let window = &line[..line.len().min(LINE_BYTES_MAX + 1)];
        let from = self.searched as usize;
        // Redis never looks past a NUL, so a line that holds one does not end. Binary noise is thus refused as
        // too big, and not run as commands.
        let stop = memchr::memchr2(end, 0, &window[from..]).map_or(window.len(), |offset| from + offset);
        self.searched = stop as u32;
        if window.get(stop) == Some(&end) {
            Ok(Some(stop))
        } else if window.len() > LINE_BYTES_MAX {
            Err(too_big)
        } else {
            Ok(None)
        }
    }

    fn parse_inline(&mut self, input: &[u8]) -> Result<Option<(Args<'_>, usize)>, ProtocolError> {
        let Some(end) = self.find_line_end(input, b'\n', ProtocolError::InlineTooBig)? else { return Ok(None) };
        self.searched = 0;
        let words = self.inline.get_or_insert_default();
        **words = split_words(&input[..end]).ok_or(ProtocolError::UnbalancedQuotes)?;
        Ok(Some((words.args(), end + 1)))
    }
}

/// The number and the length of a line such as `$12\r\n`, if it has up to four digits and `line` has seven bytes.
#[inline(always)]
fn short_number_line(line: &[u8]) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *line.first_chunk::<7>()? {
        [b'$' | b'*', a @ b'0'..=b'9', b'\r', ..] => Some((digit(a), 4)),
        [b'$' | b'*', a @ b'1'..=b'9', b @ b'0'..=b'9', ref rest @ ..] => {
            let number = digit(a) * 10 + digit(b);
            match *rest {
                [b'\r', ..] => Some((number, 5)),
                [c @ b'0'..=b'9', b'\r', ..] => Some((number * 10 + digit(c), 6)),
                [c @ b'0'..=b'9', d @ b'0'..=b'9', b'\r', _] => Some((number * 100 + digit(c) * 10 + digit(d), 7)),
                _ => None,
            }
        }
        _ => None,
    }
}
