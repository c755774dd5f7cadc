//! Replies, as a client reads them.

use crate::parse_integer;

/// Deeper nesting is refused, to bound the decoder's stack.
const DEPTH_MAX: usize = 256;

/// One decoded RESP2 or RESP3 reply.
#[derive(Clone, Debug, PartialEq)]
pub enum Frame {
    Status(String),
    /// The whole text, beginning with its code.
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Frame>),
    /// RESP2's `$-1`.
    NullBulk,
    /// RESP2's `*-1`.
    NullArray,
    /// RESP3's `_`.
    Null,
    Double(f64),
    Boolean(bool),
    BigNumber(String),
    /// The text without its three-letter format.
    Verbatim(Vec<u8>),
    Map(Vec<(Frame, Frame)>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
}

/// Bytes that are not a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed reply at byte {offset}")]
pub struct FrameError {
    pub offset: usize,
}

impl Frame {
    /// Decodes the reply at the start of `input`, and returns it with its length. `None` means it is unfinished.
    pub fn decode(input: &[u8]) -> Result<Option<(Frame, usize)>, FrameError> {
        // Measure first, so that nothing is allocated for a reply that has only partly arrived.
        let decoded = Reader::new(input).skip().and_then(|len| Ok((Reader::new(input).frame(0)?, len)));
        match decoded {
            Ok(decoded) => Ok(Some(decoded)),
            Err(Stop::Unfinished) => Ok(None),
            Err(Stop::Malformed(error)) => Err(error),
        }
    }
}

/// The length of the first reply in `input`, or `None` if it is unfinished or malformed.
pub fn frame_len(input: &[u8]) -> Option<usize> {
    Reader::new(input).skip().ok()
}

enum Stop {
    Unfinished,
    Malformed(FrameError),
}

/// A scalar with its text, or the header of an aggregate with the number of frames inside it.
struct Token<'a> {
    kind: u8,
    text: &'a [u8],
    children: usize,
}

struct Reader<'a> {
    input: &'a [u8],
    position: usize,
}

impl<'a> Reader<'a> {
    /// Stands for the two RESP2 nulls, whose text is their real kind.
    const NULL_KIND: u8 = 0;

    fn new(input: &'a [u8]) -> Self {
        Self { input, position: 0 }
    }

    #[inline]
    fn token(&mut self) -> Result<Token<'a>, Stop> {
        let malformed = Stop::Malformed(FrameError { offset: self.position });
        let rest = &self.input[self.position..];
        let end = rest.iter().position(|&byte| byte == b'\n').ok_or(Stop::Unfinished)?;
        let [kind, ref line @ .., b'\r'] = rest[..end] else { return Err(malformed) };
        self.position += end + 1;
        let length = || parse_integer(line).and_then(|length| usize::try_from(length).ok());
        match kind {
            b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => Ok(Token { kind, text: line, children: 0 }),
            b'$' | b'*' if line == b"-1" => Ok(Token { kind: Self::NULL_KIND, text: &rest[..1], children: 0 }),
            b'$' | b'=' | b'!' => {
                let Some(length) = length() else { return Err(malformed) };
                let body = rest[end + 1..].get(..length + 2).ok_or(Stop::Unfinished)?;
                self.position += body.len();
                Ok(Token { kind, text: body.strip_suffix(b"\r\n").ok_or(malformed)?, children: 0 })
            }
            b'*' | b'~' | b'>' => Ok(Token { kind, text: line, children: length().ok_or(malformed)? }),
            b'%' => Ok(Token { kind, text: line, children: length().ok_or(malformed)? * 2 }),
            _ => Err(malformed),
        }
    }

    /// Passes over one reply, and returns where it ends.
    fn skip(&mut self) -> Result<usize, Stop> {
        let mut due = 1usize;
        while due > 0 {
            due = (due - 1).saturating_add(self.token()?.children);
        }
        Ok(self.position)
    }

    fn frame(&mut self, depth: usize) -> Result<Frame, Stop> {
        let offset = self.position;
        let malformed = || Stop::Malformed(FrameError { offset });
        if depth > DEPTH_MAX {
            return Err(malformed());
        }
        let Token { kind, text, children } = self.token()?;
        let string = || String::from_utf8_lossy(text).into_owned();
        let items = (0..children).map(|_| self.frame(depth + 1)).collect::<Result<Vec<_>, _>>()?;
        Ok(match (kind, text) {
            (b'+', _) => Frame::Status(string()),
            (b'-' | b'!', _) => Frame::Error(string()),
            (b':', _) => Frame::Integer(parse_integer(text).ok_or_else(malformed)?),
            (b'$', _) => Frame::Bulk(text.to_vec()),
            (b'*', _) => Frame::Array(items),
            (Self::NULL_KIND, b"$") => Frame::NullBulk,
            (Self::NULL_KIND, _) => Frame::NullArray,
            (b'_', b"") => Frame::Null,
            (b',', _) => Frame::Double(string().parse().map_err(|_| malformed())?),
            (b'#', b"t" | b"f") => Frame::Boolean(text == b"t"),
            (b'(', _) => Frame::BigNumber(string()),
            (b'=', [_, _, _, b':', body @ ..]) => Frame::Verbatim(body.to_vec()),
            (b'%', _) => {
                let mut items = items.into_iter();
                Frame::Map(std::iter::from_fn(|| items.next().zip(items.next())).collect())
            }
            (b'~', _) => Frame::Set(items),
            (b'>', _) => Frame::Push(items),
            _ => return Err(malformed()),
        })
    }
}
